"""A country's figures as the series of a likelihood."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hivctl.base import InputError
from hivctl.calibration import Series, noise
from hivctl.datasets import CountryData
from hivctl.planning.country._setup import ONSET


class Indicator(NamedTuple):
    """How an output is shown, and the standard deviation of its errors without and with published bounds."""

    label: str
    unit: str
    factor: float
    noise: type[noise.Normal]
    sd: float
    least_sd: float


INDICATORS = {
    "prevalence": Indicator("HIV prevalence", "%", 100, noise.LogNormal, 0.08, 0.04),
    "incidence": Indicator("HIV incidence", "per 1,000 a year", 1000, noise.LogNormal, 0.2, 0.1),
    "art_coverage": Indicator("ART coverage", "% of people with HIV", 100, noise.ProbitNormal, 0.1, 0.1),
    "know_status": Indicator("Knowledge of status", "% of people with HIV", 100, noise.ProbitNormal, 0.12, 0.12),
    "plhiv": Indicator("People with HIV", "people", 1, noise.LogNormal, 0.08, 0.04),
    "new_infections": Indicator("New infections", "people a year", 1, noise.LogNormal, 0.2, 0.1),
    "aids_deaths": Indicator("AIDS deaths", "people a year", 1, noise.LogNormal, 0.2, 0.1),
}
# Published series come from another model, so one year's error is much like the last one's.
CORRELATION = 0.9
# A household survey is worth half as many independent people as it tests. Most test about this many.
_DESIGN_EFFECT, _USUAL_SAMPLE = 2, 10_000
_COUNTS = {"plhiv": "prevalence", "new_infections": "incidence", "aids_deaths": None}
_LEAST_FIGURES, _FEW_FIGURES = 2, 10


def usable_rows(data: CountryData, outputs: Collection[str]) -> pd.DataFrame:
    """The figures that a model with these outputs can be fitted to."""
    rows = data.table[data.table["indicator"].isin(outputs)]
    for count, rate in _COUNTS.items():
        # A count for other ages is another quantity, and one whose rate is also given would count twice.
        unfit = (rows["ages"] != "15-49") | (rows["indicator"] == rate).any()
        rows = rows[~((rows["indicator"] == count) & unfit)]
    of_care = rows["indicator"].isin(["art_coverage", "know_status"])
    return rows[~(of_care & (rows["year"] <= ONSET[0]))]


def check_enough(name: str, rows: pd.DataFrame) -> None:
    """Refuse figures that cannot tell the size of an epidemic."""
    size = rows[rows["indicator"].isin(["prevalence", "plhiv"])]
    if (known := int(((size["censored"] == "") & (size["value"] > 0)).sum())) < _LEAST_FIGURES:
        limits = f" ({len(size) - known} more are only limits, such as <0.1)" if len(size) > known else ""
        raise InputError(
            f"{name} has {known} usable figures of HIV prevalence{limits}, and a fit needs {_LEAST_FIGURES}. "
            "Give more years, or unrounded figures, with --data."
        )


def weaknesses(rows: pd.DataFrame, outputs: Collection[str]) -> list[str]:
    """What these figures leave open."""
    have, notes = set(rows["indicator"]), []
    exact = int(((rows["indicator"].isin(["prevalence", "plhiv"])) & (rows["censored"] == "")).sum())
    if exact < _FEW_FIGURES:
        notes.append(f"There are only {exact} exact figures of prevalence, so the priors shape much of this result.")
    if not have & {"incidence", "new_infections"}:
        notes.append("There are no figures of incidence, so recent transmission is inferred from prevalence alone.")
    if "art_coverage" in outputs and "art_coverage" not in have:
        notes.append("ART coverage was not fitted, so today's treatment and its cost rest on the priors.")
    if "know_status" in outputs and "know_status" not in have:
        notes.append(
            "Without figures on knowledge of status, testing and linkage to care are only weakly told apart. "
            "Read any split of effort between the two with care."
        )
    return notes


def to_series(rows: pd.DataFrame) -> list[Series]:
    """One series for each indicator's estimates, and one for household surveys."""
    series = []
    for (name, survey), group in rows.groupby(["indicator", "survey"], sort=False):
        kind, bounded = INDICATORS[str(name)], (group["lower"].notna() & group["upper"].notna()).to_numpy()
        if survey:
            errors: noise.Normal = noise.ProbitNormal(np.where(bounded, 0.01, _survey_sd(group)))
        else:
            errors = kind.noise(np.where(bounded, kind.least_sd, kind.sd), correlation=CORRELATION)
        details = {column: group[column].to_numpy() for column in ("lower", "upper", "censored")}
        details["resolution"] = _resolution(group, errors)
        series.append(Series(str(name), group["year"].to_numpy(), group["value"].to_numpy(), errors, **details))
    return series


def _resolution(rows: pd.DataFrame, errors: noise.Normal) -> np.ndarray:
    """An unrounded 0 or 100% is beyond any model, so it is read as nearer that end than the other figures."""
    distance = np.minimum(rows["value"], errors.domain[1] - rows["value"]).to_numpy()
    step = distance[distance > 0].min(initial=0.01 if errors.domain[1] == 1 else 1.0)
    return np.where((distance == 0) & (rows["resolution"] == 0), step, rows["resolution"])


def _survey_sd(surveys: pd.DataFrame) -> np.ndarray:
    """The binomial standard error, carried to the probit scale."""
    people = surveys["sample_size"].fillna(_USUAL_SAMPLE).to_numpy() / _DESIGN_EFFECT
    share = (surveys["value"].to_numpy() * people + 0.5) / (people + 1)
    return np.sqrt(share * (1 - share) / people * 2 * np.pi) * np.exp(special.ndtri(share) ** 2 / 2)
