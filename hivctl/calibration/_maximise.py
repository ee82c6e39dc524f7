"""The Levenberg-Marquardt method, from many starts at once, for a posterior's modes and for maximum likelihood.

SciPy's `least_squares` takes one start and one trial step at a time, while the kernel solves a batch at little more
than the cost of one set. Nor is a log density only a sum of squares: here the gradient is its own, and the residuals
give just the Gauss-Newton curvature. Each step is also tried with geodesic acceleration, which follows a curved valley
(Transtrum and Sethna 2012, arXiv:1201.5885).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From points (set, name), and the number of the start that each belongs to, to the log density and the residuals
# (set, observation). The log density is not finite where the model fails.
Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_CENTRAL_DIFFERENCE = 1e-5
_FORWARD_DIFFERENCE = 1e-6
# Each step tries these multiples of the last damping that worked.
_DAMPINGS = np.array([1e-3, 0.03, 1, 30, 1e3])
_FIRST_DAMPING = 100.0
_LEAST_DAMPING = 1e-4
_LEAST_DAMPING_WITH_PRIOR = 0.1
_MOST_DAMPING = 1e14
_LONGEST_STEP_IN_BOX = 0.3
# A search ends after this many steps in a row that gain too little.
_PATIENCE = 2
TRIALS_PER_STEP = 2 * len(_DAMPINGS)


class LevenbergMarquardt(NamedTuple):
    """A search within the unit box, or else without bounds and with a prior whose curvature is the identity."""

    objective: Objective
    in_box: bool

    def maximise(
        self, points: np.ndarray, steps: int, gain: float, held: np.ndarray | None = None, extra_damping: float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The maximum above each point and its log density, by steps that each gain at least `gain`.

        `held` is the coordinate of each point that must not move. With `extra_damping`, points move only in the
        directions that have more curvature than that.
        """
        points = points.copy()
        heights, residuals = self.objective(points, np.arange(len(points)))
        fixed = np.zeros(points.shape, dtype=bool) if held is None else np.arange(points.shape[1]) == held[:, None]
        damping = np.full(len(points), _FIRST_DAMPING)
        least_damping = _LEAST_DAMPING if self.in_box else _LEAST_DAMPING_WITH_PRIOR
        idle = np.where(np.isfinite(heights) & ~fixed.all(axis=1), 0, _PATIENCE)
        for _ in range(steps):
            active = np.flatnonzero((idle < _PATIENCE) & (damping < _MOST_DAMPING))
            if not len(active):
                break
            dampings = damping[active, None] * _DAMPINGS + extra_damping
            trials, reached, left = self._trials(points[active], active, residuals[active], fixed[active], dampings)
            rows = np.arange(len(active))
            best = np.where(np.isnan(reached), -np.inf, reached).argmax(axis=1)
            rise = reached[rows, best] - heights[active]
            better = rise > 0
            for kept, tried in ((points, trials), (heights, reached), (residuals, left)):
                kept[active[better]] = tried[rows, best][better]
            chosen = dampings[rows, best % len(_DAMPINGS)].clip(least_damping)
            damping[active] = np.where(better, chosen, 1e3 * dampings[:, -1])
            idle[active] = np.where(rise > gain, 0, idle[active] + better)
        return points, heights

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Gauss-Newton curvature at each point."""
        gradients, jacobian = self._differences(points, np.arange(len(points)))
        return gradients, self._curvature(jacobian)

    def _curvature(self, jacobian: np.ndarray) -> np.ndarray:
        of_data = jacobian @ jacobian.mT
        return of_data if self.in_box else of_data + np.eye(jacobian.shape[1])

    def _trials(
        self, points: np.ndarray, starts: np.ndarray, residuals: np.ndarray, fixed: np.ndarray, dampings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each damping, a plain step and an accelerated one; with their log densities and residuals."""
        gradients, jacobian = self._differences(points, starts)
        if self.in_box:
            fixed = fixed | ((points <= 0) & (gradients < 0)) | ((points >= 1) & (gradients > 0))
        free = ~fixed[:, None]
        jacobian = jacobian * free.mT
        eigenvalues, vectors = np.linalg.eigh(self._curvature(jacobian))
        damped = eigenvalues.clip(0 if self.in_box else 1)[:, None] + dampings[..., None]

        def step(origins: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            moves = ((slopes @ vectors) / damped) @ vectors.mT * free
            if not self.in_box:
                return origins + moves
            longest = np.abs(moves).max(axis=2, keepdims=True).clip(_LONGEST_STEP_IN_BOX)
            return (origins + moves * (_LONGEST_STEP_IN_BOX / longest)).clip(0, 1)

        plain = step(points[:, None], gradients[:, None] * free)
        heights, left = self._evaluate(plain, starts)
        with np.errstate(invalid="ignore", over="ignore"):
            second_order = _finite(left - residuals[:, None] - (plain - points[:, None]) @ jacobian)
        accelerated = step(plain, -second_order @ jacobian.mT)
        more_heights, more_left = self._evaluate(accelerated, starts)
        return np.hstack([plain, accelerated]), np.hstack([heights, more_heights]), np.hstack([left, more_left])

    def _differences(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the log density (set, name) and of the residuals (set, name, observation).

        A maximum likelihood is reported to many digits, and so gets central differences. A mode only starts a sampler.
        """
        size = points.shape[1]
        if self.in_box:
            offsets = _CENTRAL_DIFFERENCE * np.vstack([np.eye(size), -np.eye(size)])
            nearby = (points[:, None] + offsets).clip(0, 1)
            widths = (nearby[:, :size] - nearby[:, size:]).sum(axis=2)
        else:
            nearby = points[:, None] + _FORWARD_DIFFERENCE * np.eye(size + 1, size)
            widths = np.full(points.shape, _FORWARD_DIFFERENCE)
        heights, residuals = self._evaluate(nearby, starts)
        with np.errstate(invalid="ignore", over="ignore"):
            gradients = (heights[:, :size] - heights[:, size:]) / widths
            return _finite(gradients), _finite((residuals[:, :size] - residuals[:, size:]) / widths[..., None])

    def _evaluate(self, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective at several points for each start, as (start, point, name)."""
        heights, residuals = self.objective(np.concatenate(points), np.repeat(starts, points.shape[1]))
        return heights.reshape(points.shape[:2]), residuals.reshape(*points.shape[:2], -1)


def _finite(values: np.ndarray) -> np.ndarray:
    """Zero in place of what is not finite, or would overflow in a product."""
    return np.where(np.abs(values) < 1e100, values, 0)
