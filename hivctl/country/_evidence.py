"""A country's figures as the series of a likelihood."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import special

from hivctl.base import InputError
from hivctl.calibration import Series, noise
from hivctl.country._indicators import ALL, INDICATORS, Quantity
from hivctl.country._rows import DESIGN_EFFECT, USUAL_SAMPLE, quantities
from hivctl.readers import CountryData

# Published series come from another model, so one year's error is much like the last one's.
CORRELATION = 0.9
# A few broad bands follow a part of the population less closely than the whole, so its errors are this much larger.
_PART_ERROR = 2.0
# Beyond their sampling error, surveys differ from any smooth model by about this much on the probit scale.
_SURVEY_BIAS = 0.05
_KEY_POPULATION_BIAS = 0.07
# Early counts of people on ART are small and rough. Their error is at least this share of the highest count.
_EARLY_ART_ERROR = 0.015
# A region's clinics also treat its neighbours, so their counts differ from its residents on ART, by a share that
# changes slowly. Both values are assumed.
_CLINIC_ERROR = 0.25
_CLINIC_CORRELATION = 0.98
_LEAST_FIGURES = 2
_FEW_FIGURES = 10


def sizes(rows: pd.DataFrame) -> pd.DataFrame:
    """The figures that tell the size of the epidemic in the general population."""
    return rows[rows["measure"].isin(["prevalence", "plhiv"]) & (rows["group"] == ALL)]


def is_thin(rows: pd.DataFrame) -> bool:
    """Whether too few years have a figure of the epidemic's size for its course to be seen."""
    size = sizes(rows)
    return size["year"][size["censored"] == ""].nunique() < _FEW_FIGURES


def counted_by_clinic(data: CountryData, rows: pd.DataFrame) -> bool:
    """Whether people on ART were counted where they are treated. A region's own estimates allow for that already."""
    return bool(data.parent) and is_thin(rows) and bool((rows["measure"] == "on_art").any())


def check_enough(name: str, rows: pd.DataFrame, least: int = _LEAST_FIGURES) -> None:
    """Refuse figures that cannot tell the size of an epidemic."""
    size = sizes(rows)
    if (known := int(((size["censored"] == "") & (size["value"] > 0)).sum())) < least:
        limits = f" ({len(size) - known} more are only limits, such as <0.1)" if len(size) > known else ""
        raise InputError(
            f"{name} has {known} usable figures of HIV prevalence{limits}, and a fit needs {least}. "
            "Give more years, or unrounded figures, with --data."
        )


def weaknesses(rows: pd.DataFrame, outputs: Collection[str]) -> list[str]:
    """What these figures leave open."""
    have = set(rows["measure"])
    notes = []
    exact = int((sizes(rows)["censored"] == "").sum())
    if exact < _FEW_FIGURES:
        notes.append(f"There are only {exact} exact figures of prevalence, so the priors shape much of this result.")
    if not have & {"incidence", "new_infections"}:
        notes.append("There are no figures of incidence, so recent transmission is inferred from prevalence alone.")
    if "art_coverage" in outputs and not have & {"art_coverage", "on_art"}:
        notes.append("ART coverage was not fitted, so today's treatment and its cost rest on the priors.")
    if "know_status" in outputs and "know_status" not in have:
        notes.append(
            "Without figures on knowledge of status, testing and linkage to care are only weakly told apart. "
            "Read any split of effort between the two with care."
        )
    return notes


def to_series(rows: pd.DataFrame, by_clinic: bool = False) -> list[Series]:
    """One series for each indicator's estimates, and one for its surveys."""
    known = quantities(rows)
    series = []
    for (name, survey), group in rows.groupby(["indicator", "survey"], sort=False):
        quantity = known[str(name)]
        details = {column: group[column].to_numpy() for column in ("lower", "upper", "censored")}
        errors = _survey_errors(quantity, group) if survey else _estimate_errors(quantity, group, by_clinic)
        if survey and _has_own_errors(quantity, group):
            del details["lower"], details["upper"]
        details["resolution"] = _resolution(group, errors)
        if "scatter" in group:
            details["scatter"] = group["scatter"].fillna(0).to_numpy()
        series.append(Series(str(name), group["time"].to_numpy(), group["value"].to_numpy(), errors, **details))
    return series


def _bounded(rows: pd.DataFrame) -> np.ndarray:
    return (rows["lower"].notna() & rows["upper"].notna()).to_numpy()


def _estimate_errors(quantity: Quantity, rows: pd.DataFrame, by_clinic: bool) -> noise.Normal:
    kind = INDICATORS[quantity.measure]
    sd = np.where(_bounded(rows), kind.least_sd, kind.sd)
    if quantity.is_part and kind.noise is noise.LogNormal and quantity.measure != "population":
        sd = np.full(len(rows), _PART_ERROR * kind.sd)
    if quantity.measure == "on_art":
        counts = rows["value"].to_numpy()
        sd = np.hypot(sd, _EARLY_ART_ERROR * counts.max() / counts.clip(1)).clip(max=2)
        if by_clinic:
            return kind.noise(np.hypot(sd, _CLINIC_ERROR), correlation=_CLINIC_CORRELATION)
    return kind.noise(sd, correlation=CORRELATION)


def _has_own_errors(quantity: Quantity, rows: pd.DataFrame) -> bool:
    """Labelled surveys of a share come with a standard error."""
    is_share = INDICATORS[quantity.measure].factor == 100
    return is_share and "error" in rows and bool(rows["error"].notna().all())


def _survey_errors(quantity: Quantity, rows: pd.DataFrame) -> noise.Normal:
    if _has_own_errors(quantity, rows):
        error = rows["error"].to_numpy()
        # A survey that found nobody still has an error, which is taken at a share as large as itself.
        share = rows["value"].to_numpy().clip(error, 1 - error)
        bias = _SURVEY_BIAS if quantity.group == ALL else _KEY_POPULATION_BIAS
        return noise.ProbitNormal(np.hypot(_on_probit_scale(share, error), bias))
    if "error" in rows and rows["error"].notna().all():
        return noise.LogNormal(_PART_ERROR * INDICATORS[quantity.measure].sd)
    people = rows["sample_size"].fillna(USUAL_SAMPLE).to_numpy() / DESIGN_EFFECT
    share = (rows["value"].to_numpy() * people + 0.5) / (people + 1)
    binomial = np.sqrt(share * (1 - share) / people * 2 * np.pi) * np.exp(special.ndtri(share) ** 2 / 2)
    return noise.ProbitNormal(np.where(_bounded(rows), 0.01, binomial))


def _on_probit_scale(share: np.ndarray, error: np.ndarray) -> np.ndarray:
    return error * np.sqrt(2 * np.pi) * np.exp(special.ndtri(share) ** 2 / 2)


def _resolution(rows: pd.DataFrame, errors: noise.Normal) -> np.ndarray:
    """An unrounded 0 or 100% is beyond any model, so it is read as nearer that end than the other figures."""
    distance = np.minimum(rows["value"], errors.domain[1] - rows["value"]).to_numpy()
    step = distance[distance > 0].min(initial=0.01 if errors.domain[1] == 1 else 1.0)
    return np.where((distance == 0) & (rows["resolution"] == 0), step, rows["resolution"])
