"""Which model the command line uses when none is named."""

from collections.abc import Collection

from hivctl import models
from hivctl.base import unknown
from hivctl.country._evidence import sizes
from hivctl.country._rows import usable_rows
from hivctl.dynamics import Model, settable_names
from hivctl.readers import CountryData

# With fewer exact figures of the epidemic's size than this, the national model's results would be its priors.
_LEAST_SIZES = 10


def choose_model(data: CountryData, mentioned: Collection[str] = (), until: float | None = None) -> tuple[str, str]:
    """The model, and the reason as a clause to follow "because".

    `mentioned` are the parameters and compartments that the user sets. Data after `until` are held back.
    """
    national = models.get("national")
    if mentioned:
        in_cascade = settable_names(models.get("cascade"))
        in_national = _settable_in_a_country(national)
        for name in mentioned:
            if name in in_national:
                continue
            if name not in in_cascade:
                raise unknown("parameter", name, dict.fromkeys([*in_cascade, *sorted(in_national)]))
            return "cascade", f"the options set {name!r}, which only it allows"
    if data.demography is None:
        return "cascade", "the population is not known by age and sex"
    rows = usable_rows(data, national)
    if until is not None:
        rows = rows[rows["year"] < until + 1]
    exact = int((sizes(rows)["censored"] == "").sum())
    if exact < _LEAST_SIZES:
        return "cascade", f"there are {exact} exact figures of prevalence, and national needs {_LEAST_SIZES}"
    if not rows["measure"].isin(["art_coverage", "on_art"]).any():
        return "cascade", "there are no figures for ART, which national needs"
    return "national", "the data support it"


def _settable_in_a_country(model: Model) -> set[str]:
    """In a model with ages, births and other deaths follow the country's population."""
    return set(settable_names(model)) - {*model.roles.recruitment, *model.roles.mortality}
