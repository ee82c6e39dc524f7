"""The one controller of step size, for any method and any norm.

A run is cut into cells, each with a number of equal steps. A cell's error falls as its step to the power of the
method's order, so the fewest steps for a given total are those that make every step's error the same
(equidistribution).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Halving a fourth-order method's step cuts its error 16-fold, so the finer of two solutions is wrong by a
# fifteenth of their difference. A tenth leaves a margin.
RICHARDSON = 10
# Errors are known only roughly, so a refinement aims this far within the tolerance, and grows by a limited factor.
_SAFETY = 0.8
_MOST_GROWTH = 4
# Nothing is known of the cells after one that fails, though they may well fail too.
_BLIND_GROWTH = 1.25


class StepError(NamedTuple):
    """The error of a run in the caller's norm, infinite if it fails.

    `cells` says where it arises, in any unit, with infinity from where the run fails. Without it, all steps are
    taken to be equally at fault.
    """

    overall: float
    cells: np.ndarray | None = None


def equidistributed(steps: np.ndarray, errors: np.ndarray, aim: float | np.ndarray, order: int = 4) -> np.ndarray:
    """The fewest steps in each cell, not rounded, whose errors add up to `aim`. At `steps` they are `errors`."""
    shape = steps * (errors / steps) ** (1 / (order + 1))
    return shape * (shape.sum() / aim) ** (1 / order)


def growth(steps: np.ndarray, error: StepError, tolerance: float, order: int = 4) -> np.ndarray:
    """By what factor each cell's steps should grow, for a run that misses the tolerance to meet it."""
    cells = steps if error.cells is None else error.cells
    if (failed := ~np.isfinite(cells)).any():
        first = failed.argmax()
        # An instability can grow for several cells before it overflows, and then no steps in the last of them help.
        if first and steps[first] >= _MOST_GROWTH**2 * steps[:first].min():
            return np.where(np.arange(len(steps)) < first, 2.0, 1.0)
        return np.concatenate([np.ones(first), [_MOST_GROWTH], np.full(len(steps) - first - 1, _BLIND_GROWTH)])
    if not np.isfinite(error.overall) or not cells.any():
        return np.full(len(steps), 2.0)
    wanted = equidistributed(steps, cells * (error.overall / cells.sum()), _SAFETY * tolerance, order)
    return (wanted / steps).clip(1, _MOST_GROWTH)


def refine(
    steps: np.ndarray, measure: Callable[[np.ndarray], StepError], tolerance: float, most: int, order: int = 4
) -> np.ndarray | None:
    """Steps for each cell, no fewer than `steps`, whose error is within tolerance. None if that takes over `most`.

    The last call of `measure` is on the steps that are returned.
    """
    while steps.sum() <= most:
        error = measure(steps)
        if error.overall <= tolerance:
            return steps
        steps = np.ceil(steps * growth(steps, error, tolerance, order) - 1e-9).astype(int)
    return None


def relative_error(found: np.ndarray, reference: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
    """The usual norm: the worst relative error of each set in (set, time, output), infinite where either has failed.

    Values below a thousandth of their output's peak are judged against that level. If a mask (time, output) of
    the `wanted` values is given, the others do not count.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.abs(reference)
        size = np.maximum(size, 1e-3 * size.max(axis=1, keepdims=True) + 1e-300, out=size)
        error = np.subtract(found, reference)
        error = np.divide(np.abs(error, out=error), size, out=error)
        error = error.max(axis=(1, 2)) if wanted is None else error[:, wanted].max(axis=1)
    return np.where(np.isnan(error), np.inf, error)
