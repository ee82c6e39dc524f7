"""One number from the values of many draws, with its gradient. Tails are smoothed so that it has one."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

# The width of the smoothing, in standard deviations. It is about the gap between neighbours among 128 draws.
_SMOOTHING = 0.03


def mean(values: np.ndarray) -> tuple[float, np.ndarray]:
    return float(values.mean()), np.full(len(values), 1 / len(values))


def quantile(values: np.ndarray, probability: float) -> tuple[float, np.ndarray]:
    """The level that a share `probability` of the values lie below."""
    if not (width := _width(values)):
        return mean(values)
    level = _level(values, probability, width)
    above = expit((values - level) / width)
    weights = above * (1 - above)
    return _with_width(values, level, weights / weights.sum()) if weights.any() else (level, mean(values)[1])


def tail_mean(values: np.ndarray, share: float) -> tuple[float, np.ndarray]:
    """The mean of the highest `share` of the values (CVaR), in Rockafellar and Uryasev's form."""
    if share >= 1 or not (width := _width(values)):
        return mean(values)
    level = _level(values, 1 - share, width)
    over = (values - level) / width
    return _with_width(values, level + width * np.logaddexp(0, over).mean() / share, expit(over) / (share * len(over)))


def _width(values: np.ndarray) -> float:
    spread = values.std()
    return _SMOOTHING * float(spread) if spread > 1e-12 * np.abs(values).max() else 0.0


def _level(values: np.ndarray, probability: float, width: float) -> float:
    ends = values.min() - 40 * width, values.max() + 40 * width
    return brentq(lambda level: expit((level - values) / width).mean() - probability, *ends, xtol=1e-12 * width)


def _with_width(values: np.ndarray, result: float, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Add the gradient through the width. The result is homogeneous in values and width, so Euler's rule gives it."""
    centred = values - values.mean()
    return float(result), weights + (result - weights @ values) * centred / (centred @ centred)
