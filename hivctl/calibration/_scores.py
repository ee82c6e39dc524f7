"""Comparing models by how well they forecast."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from hivctl.base import InputError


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
