"""A population between two counts of it, found by following each birth cohort."""

import numpy as np
from numpy.typing import NDArray

BAND_WIDTH = 5
OPEN_AGE = 80
_EDGES = np.arange(0, OPEN_AGE + 1, BAND_WIDTH, dtype=float)
_AGES = np.arange(OPEN_AGE) + 0.5

Array = NDArray[np.float64]


def between(before: Array, after: Array, rates: Array, gap: float, elapsed: Array) -> Array:
    """People by band, `elapsed` years after the count `before`, which is `gap` years older than the count `after`.

    The counts and the death `rates` are of one sex, in five-year bands that end with 80+. Each cohort shrinks by the
    death rates, and what they leave unexplained (migration, mostly) is spread evenly over the gap. The result has a
    row for each of `elapsed`.
    """
    hazard = np.interp(_AGES, _EDGES, np.r_[0.0, np.cumsum(rates[:-1] * BAND_WIDTH)])
    # The size of each cohort had nobody died, as a logarithm.
    first = np.log(_single_ages(before)) + hazard
    last = np.log(_single_ages(after)) + hazard
    weight = elapsed[:, None] / gap
    age_before = _AGES - elapsed[:, None]
    age_after = age_before + gap
    forwards = np.interp(age_before, _AGES, first)
    backwards = np.interp(age_after, _AGES, last)
    # A cohort that is unborn at the first count, or in the open band at the second, is seen only once.
    unborn = age_before < 0
    too_old = age_after > OPEN_AGE
    size = (1 - weight) * forwards + weight * backwards
    size = np.where(unborn, backwards, np.where(too_old, forwards, size))
    size = np.where(unborn & too_old, (1 - weight) * first + weight * last, size)
    closed = np.exp(size - hazard).reshape(len(elapsed), -1, BAND_WIDTH).sum(axis=2)
    oldest = before[-1] ** (1 - weight) * after[-1] ** weight
    return np.hstack([closed, oldest])


def _single_ages(bands: Array) -> Array:
    """People at each age below 80: smooth, positive, and with the same total in each band."""
    from scipy.interpolate import PchipInterpolator

    younger_than = PchipInterpolator(_EDGES, np.r_[0.0, np.cumsum(bands[:-1])])
    return np.diff(younger_than(np.arange(OPEN_AGE + 1.0)))
