"""Saying in plain words which parts of a fit the data leave open."""

import pandas as pd

from hivctl.calibration import Fit
from hivctl.country._coverage import age_bands, sexes
from hivctl.country._indicators import ALL, Quantity
from hivctl.dynamics import Model

# The data have said little of a quantity whose posterior keeps this much of its prior's spread.
_LITTLE_NARROWED = 0.8
# Nor have they, unless they moved it by more than this many of the prior's standard deviations.
_LITTLE_MOVED = 1.0
_GENERAL = "general"


def resting_on_priors(fit: Fit, rows: pd.DataFrame) -> list[str]:
    """A sentence for each part of the model without data, and one for the values that data hardly moved."""
    notes = _without_data(fit.model, rows)
    summary = fit.summary()
    unmoved = summary[(summary["prior_sd_ratio"] > _LITTLE_NARROWED) & (summary["prior_shift"].abs() < _LITTLE_MOVED)]
    meanings = [fit.model.parameters[name].meaning or name for name in unmoved.index if name in fit.model.parameters]
    if meanings:
        notes.append(f"The data say little about these, which keep their assumed ranges: {'; '.join(meanings)}.")
    return notes


def _without_data(model: Model, rows: pd.DataFrame) -> list[str]:
    general = rows[rows["group"] == ALL]
    notes = []
    if len(sexes(model)) > 1 and (general["sex"] == ALL).all() and "women_share" not in set(rows["measure"]):
        notes.append("There are no data by sex, so differences between women and men rest on the priors alone.")
    if age_bands(model) and general["ages"].isin(["15-49", "15+", ALL]).all():
        notes.append("There are no data by age, so results for young and older people rest on the priors alone.")
    for group in model.dimensions.get("group", []):
        given = set(rows["measure"][rows["group"] == group])
        missing = [
            word for word, measure in (("number", "population"), ("prevalence", "prevalence")) if measure not in given
        ]
        if missing and group != _GENERAL:
            people = Quantity("prevalence", group=group).people
            verb = "rests" if len(missing) == 1 else "rest"
            notes.append(f"For {people}, the {' and '.join(missing)} {verb} on the priors alone.")
    if "circumcised" in model.dimensions and "circumcision" not in set(rows["measure"]):
        notes.append("There are no data on circumcision, so its coverage rests on the priors alone.")
    if model.roles.suppressed and "suppression" not in set(rows["measure"]):
        notes.append("There are no data on viral suppression, so it rests on the priors alone.")
    return notes
