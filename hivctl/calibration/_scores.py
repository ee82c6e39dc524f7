"""Comparing models by how well they forecast."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from hivctl.base import InputError, check_number
from hivctl.calibration._diagnostics import at_points
from hivctl.calibration._fit import Fit
from hivctl.calibration._likelihood import likelihood
from hivctl.calibration._posterior import as_series
from hivctl.calibration._series import Series
from hivctl.dynamics import Params, draw_table


def log_predictive(
    fit: Fit,
    series: Series | Sequence[Series],
    *,
    after: float,
    draws: int | pd.DataFrame = 4000,
    params: Params | None = None,
) -> pd.DataFrame:
    """The log density of the points later than `after`, with a row for each draw and a column for each time.

    `series` hold the earlier points too. Each entry is conditional on all that went before its time, so a row
    sums to the joint density of the later points. `draws` is how many of the fit's draws to use, or a table of
    draws; with `params` in place of the fit's own, a table can carry further knots of a curve into the future.
    """
    series = as_series(series)
    after = check_number("after", after)
    times = np.unique(np.concatenate([one.times[one.times > after] for one in series]))
    if not len(times):
        raise InputError(f"No series has a point after {after:g}. Give the whole series, or an earlier time.")
    table = draw_table(draws) if isinstance(draws, pd.DataFrame) else fit.sample(draws)
    models, fitted = at_points(fit._problem, series, table, fit.params if params is None else params)
    totals = np.zeros((len(times) + 1, models[0].shape[1]))
    with np.errstate(all="ignore"):
        for one, model in zip(series, models, strict=True):
            for k, time in enumerate([after, *times]):
                if (early := one.until(time)) is not None:
                    totals[k] += likelihood(early)(model[: len(early)], fitted)[0]
        terms = np.diff(totals, axis=0).T
    terms = np.where(np.isfinite(terms), terms, -np.inf)
    return pd.DataFrame(terms, columns=pd.Index(times, name="time")).rename_axis("draw")


def predictive_score(log_densities: pd.DataFrame) -> pd.Series:
    """Average the result of `log_predictive` over its draws: a log score for each time, given all before it.

    The scores sum to the log of the joint predictive density of the whole block. Higher is better.
    """
    joint = special.logsumexp(log_densities.to_numpy().cumsum(axis=1), axis=0) - np.log(len(log_densities))
    with np.errstate(invalid="ignore"):
        scores = np.where(np.isfinite(joint), np.diff(joint, prepend=0), -np.inf)
    return pd.Series(scores, index=log_densities.columns, name="score")


def rank_models(scores: Mapping[str, ArrayLike]) -> pd.DataFrame:
    """Rank models, the best first, by the sum of their log scores on the same blocks of data.

    `difference` is from the best model. Its standard error, `se`, comes from the spread of the differences
    between blocks, which must not overlap. It is NaN with one block, and rough with a few.
    """
    blocks = {name: np.atleast_1d(np.asarray(values, dtype=float)) for name, values in scores.items()}
    if len({values.shape for values in blocks.values()}) != 1 or any(np.isnan(v).any() for v in blocks.values()):
        raise InputError("Every model needs a score for each of the same blocks.")
    table = pd.DataFrame(blocks)
    totals = table.sum().sort_values(ascending=False, kind="stable")
    with np.errstate(invalid="ignore"):
        differences = table.sub(table[totals.index[0]], axis=0)
        se = np.sqrt(len(table)) * differences.std(skipna=False)
    ranked = pd.DataFrame({"score": totals, "difference": totals - totals.iloc[0], "se": se}, index=totals.index)
    return ranked.assign(rank=range(1, len(ranked) + 1)).rename_axis("model")
