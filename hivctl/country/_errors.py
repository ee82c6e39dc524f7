"""How each kind of figure errs, and a country's figures as the series of a likelihood."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from hivctl.calibration import Series, noise
from hivctl.country._strata import quantities
from hivctl.epi import ALL, CHILDREN, Errors, Quantity

_NOISE = {"log": noise.LogNormal, "probit": noise.ProbitNormal}
# A household survey is worth this many independent people, unless it says otherwise (assumed).
USUAL_SAMPLE = 5000
# A few broad bands follow a part of the population less closely than the whole, so its errors are this much larger.
_PART_ERROR = 2.0
# Beyond their sampling error, surveys differ from any smooth model by about this much on the probit scale.
_SURVEY_BIAS = 0.05
# By scale, the scatter of a key population's reports: the medians over 331 series of prevalence and 198 of size in
# UNAIDS's Global AIDS Monitoring, 2011-2018. That is worth this many differences between a series' own reports.
_REPORT_SCATTER = {"probit": 0.17, "log": 0.31}
_REPORT_WEIGHT = 2
# An outlier is judged against the median of this many reports around it.
_NEIGHBOURS = 5
# Reports come from the same few cities, and so share an error that no number of them removes (assumed).
_REPORT_BIAS = {"probit": 0.07, "log": 0.15}
# Early counts of people on ART are small and rough. Their error is at least this share of the highest count.
_EARLY_ART_ERROR = 0.015
# A region's clinics also treat its neighbours, so their counts differ from its residents on ART, by a share that
# changes slowly. Both values are assumed.
_CLINIC_ERROR = 0.25
_CLINIC_CORRELATION = 0.98
# These weights cancel any parabola, and leave independent errors as large as they were.
_THIRD_DIFFERENCE = np.array([-1, 3, -3, 1]) / np.sqrt(20)
# Each year's scatter is judged from the differences within about this many years of it.
_NEARBY_YEARS = 2.0


def to_series(rows: pd.DataFrame, by_clinic: bool = False) -> list[Series]:
    """One series for each indicator's estimates, and one for its surveys."""
    known = quantities(rows)
    series = []
    for (name, survey), group in rows.groupby(["indicator", "survey"], sort=False):
        quantity = known[str(name)]
        declared = quantity.indicator.errors
        assert declared
        values = group["value"].to_numpy()
        details = {column: group[column].to_numpy() for column in ("lower", "upper", "censored")}
        details["scatter"] = group["scatter"].fillna(0).to_numpy() if "scatter" in group else np.zeros(len(group))
        if quantity.group != ALL:
            errors = _report_errors(quantity, group)
        elif survey:
            errors = _survey_errors(quantity, declared, group)
        else:
            errors = _estimate_errors(quantity, declared, group, by_clinic)
        if quantity.group != ALL or (survey and quantity.indicator.is_share and not group["as_published"].all()):
            del details["lower"], details["upper"]  # The errors already hold them.
        if declared.register:
            details["scatter"] = np.fmax(details["scatter"], np.sqrt(values))
        resolution = _resolution(group, errors)
        series.append(Series(str(name), group["time"].to_numpy(), values, errors, resolution=resolution, **details))
    return series


def scatter(rows: pd.DataFrame) -> np.ndarray:
    """The standard deviation of each figure's own error, beyond its rounding.

    Programme counts jump when registers are cleaned or reports are late. Left unallowed for, one jump would outweigh
    all the other data.
    """
    years = rows["year"].to_numpy()
    exact = (rows["censored"] == "").to_numpy()
    span = len(_THIRD_DIFFERENCE)
    middles = []
    squares = []
    for first in range(len(rows) - span + 1):
        run = slice(first, first + span)
        if exact[run].all() and np.allclose(np.diff(years[run]), 1):
            middles.append(years[run].mean())
            squares.append((_THIRD_DIFFERENCE @ rows["value"].to_numpy()[run]) ** 2)
    if not squares:
        return np.zeros(len(rows))
    weights = np.exp(-0.5 * ((years[:, None] - middles) / _NEARBY_YEARS) ** 2)
    variance = weights @ squares / weights.sum(axis=1).clip(1)
    beyond_rounding = variance - rows["resolution"].to_numpy() ** 2 / 12
    return np.where(exact, np.sqrt(beyond_rounding.clip(0)), 0.0)


def _bounded(rows: pd.DataFrame) -> np.ndarray:
    return (rows["lower"].notna() & rows["upper"].notna()).to_numpy()


def _estimate_errors(quantity: Quantity, declared: Errors, rows: pd.DataFrame, by_clinic: bool) -> noise.Normal:
    indicator = quantity.indicator
    kind = _NOISE[declared.scale]
    sd = np.where(_bounded(rows), declared.least_sd, declared.sd)
    # Children have rates of their own, and so can follow their figures as closely as the adults do.
    if quantity.is_part and quantity.ages != CHILDREN and declared.scale == "log":
        sd = np.full(len(rows), _PART_ERROR * declared.sd)
    if indicator.of_care and indicator.is_count:
        counts = rows["value"].to_numpy()
        sd = np.hypot(sd, _EARLY_ART_ERROR * counts.max() / counts.clip(1)).clip(max=2)
        if by_clinic:
            return kind(np.hypot(sd, _CLINIC_ERROR), correlation=_CLINIC_CORRELATION)
    return kind(sd, correlation=declared.correlation)


def _survey_errors(quantity: Quantity, declared: Errors, rows: pd.DataFrame) -> noise.Normal:
    if not quantity.indicator.is_share:
        return noise.LogNormal(_PART_ERROR * declared.sd)
    if not rows["as_published"].all():
        return noise.ProbitNormal(np.hypot(_sampling_error(rows)[1], _SURVEY_BIAS))
    people = rows["sample_size"].fillna(USUAL_SAMPLE).to_numpy()
    share = (rows["value"].to_numpy() * people + 0.5) / (people + 1)
    binomial = _on_probit_scale(share, np.sqrt(share * (1 - share) / people))
    return noise.ProbitNormal(np.where(_bounded(rows), 0.01, binomial))


def _report_errors(quantity: Quantity, rows: pd.DataFrame) -> noise.Normal:
    """Reports on a key population change with the cities and methods of each year, so their errors are independent.

    Their variance is half the mean square of successive differences, shrunk towards the usual one. A report far from
    its neighbours, such as one of other people, has at least its own distance from them as its error.
    """
    stated = _bounded(rows)
    if quantity.indicator.is_share:
        scale = "probit"
        scaled, sampling = _sampling_error(rows)
        stated = stated | rows["sample_size"].notna().to_numpy()
    else:
        scale = "log"
        values = rows["value"].where(rows["value"] > 0)
        scaled = np.log(values.to_numpy())
        sampling = (rows["error"] / values).where(stated).fillna(0).to_numpy()
    bias = _REPORT_BIAS[scale]
    least = np.hypot(sampling, bias)
    usual = np.where(stated, least, _REPORT_SCATTER[scale])
    exact = np.flatnonzero((rows["censored"] == "").to_numpy() & np.isfinite(scaled))
    in_order = exact[np.argsort(rows["time"].to_numpy()[exact], kind="stable")]
    steps = np.diff(scaled[in_order])
    variance = (_REPORT_WEIGHT * usual**2 + (steps**2).sum() / 2) / (_REPORT_WEIGHT + len(steps))
    if len(in_order) >= _NEIGHBOURS:
        medians = np.median(sliding_window_view(scaled[in_order], _NEIGHBOURS), axis=1)
        distance = scaled[in_order] - np.pad(medians, _NEIGHBOURS // 2, mode="edge")
        variance[in_order] = np.fmax(variance[in_order], distance**2)
    return _NOISE[scale](np.sqrt(np.fmax(variance, least**2) + (len(rows) - 1) * bias**2))


def _sampling_error(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Surveyed shares and their standard errors, on the probit scale."""
    error = rows["error"].to_numpy()
    # A survey that found nobody still has an error, which is taken at a share as large as itself.
    share = rows["value"].to_numpy().clip(error, 1 - error)
    return special.ndtri(share), _on_probit_scale(share, error)


def _on_probit_scale(share: np.ndarray, error: np.ndarray) -> np.ndarray:
    return error * np.sqrt(2 * np.pi) * np.exp(special.ndtri(share) ** 2 / 2)


def _resolution(rows: pd.DataFrame, errors: noise.Normal) -> np.ndarray:
    """An unrounded 0 or 100% is beyond any model, so it is read as nearer that end than the other figures."""
    distance = np.minimum(rows["value"], errors.domain[1] - rows["value"]).to_numpy()
    step = distance[distance > 0].min(initial=0.01 if errors.domain[1] == 1 else 1.0)
    return np.where((distance == 0) & (rows["resolution"] == 0), step, rows["resolution"])
