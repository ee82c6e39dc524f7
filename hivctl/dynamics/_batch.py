"""Solving many parameter sets on the vector kernel, with a step that is checked."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from hivctl.dynamics._accurate import accurate_solver, segment_ends
from hivctl.dynamics._system import Output, System
from hivctl.kernel import integrator

Solve = Callable[[np.ndarray], np.ndarray]

# Past about this many steps, CVODES is the faster solver.
_MOST_STEPS = 40_000
# Halving a fourth-order method's step cuts its error 16-fold, so the finer of two solutions is wrong by a
# fifteenth of their difference. A tenth leaves a margin.
_RICHARDSON = 10
_SPOT_CHECKS = 3


def relative_error(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The worst relative error of each set in (set, time, output), infinite where either has failed.

    Values below a thousandth of their output's peak are judged against that level.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.abs(reference)
        size = np.maximum(size, 1e-3 * size.max(axis=1, keepdims=True) + 1e-300, out=size)
        error = np.subtract(found, reference)
        error = np.divide(np.abs(error, out=error), size, out=error).max(axis=(1, 2))
    return np.where(np.isnan(error), np.inf, error)


class BatchSolver:
    """Maps free values (set, name) to outputs (set, time, output). `times` increase, from `start` or later.

    `density` is how many steps divide each cell of a coarse base grid, or 0 for CVODES. Calling the solver
    uses it unchecked, as a sampler must; `refine` raises it until given sets are accurate; `checked` gives
    each set the step that it needs.
    """

    def __init__(self, system: System, outputs: Sequence[Output], times: np.ndarray, start: float) -> None:
        self.density = 1
        self._problem = system, outputs, times, start
        x, x0, rhs, observed = system.observe(outputs)
        self._ends = segment_ends(start, times, system.breaks(start, times[-1], rhs))
        self._observed = np.isin(self._ends, times)
        self._cells = np.ceil(np.diff(self._ends) / ((times[-1] - start) / 16 or 1) - 1e-9).clip(1).astype(int)
        first = ca.substitute(x0, system.t, ca.SX(start))
        self._on_grid = integrator(x, system.t, system.p, first, rhs, observed)
        self._solvers: dict[int, Solve] = {}

    def __call__(self, sets: np.ndarray) -> np.ndarray:
        return self.at(self.density)(sets)

    @property
    def steps(self) -> int:
        """Runge-Kutta steps per solve; 0 when CVODES is in use."""
        return int(self._cells.sum()) * self.density

    def at(self, density: int) -> Solve:
        """The unchecked solver of a given density."""
        if density not in self._solvers:
            self._solvers[density] = self._stepper(density) if density else accurate_solver(*self._problem)
        return self._solvers[density]

    def refine(self, sets: np.ndarray, tolerance: float) -> float:
        """Raise `density` until all of `sets` are within tolerance, and return the worst error.

        Each set is compared with a finer step, and the worst few with CVODES. Sets that CVODES cannot solve
        either are left out: no step would help them.
        """
        while self.density and len(sets):
            found = self(sets)
            errors = relative_error(found, self.at(2 * self.density)(sets))
            worst = np.argsort(-errors, kind="stable")[:_SPOT_CHECKS]
            exact = self.at(0)(sets[worst])
            if (hopeless := ~np.isfinite(exact).all(axis=(1, 2))).any():
                sets = np.delete(sets, worst[hopeless], axis=0)
                continue
            error = max(errors.max(), relative_error(found[worst], exact).max())
            if error <= tolerance:
                return float(error)
            growth = min(2.0, 1.05 * (error / tolerance) ** 0.25)
            self.density = self._affordable(max(self.density + 1, round(self.density * growth)))
        return 0.0

    def checked(self, sets: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve each set within tolerance, judged against a step twice as long. NaN marks a failure."""
        density = self.density + self.density % 2
        if not density:
            return self.at(0)(sets)
        result = fine = self.at(density)(sets)
        coarse, pending = self.at(density // 2)(sets), np.arange(len(sets))
        while (rough := relative_error(coarse, fine) > _RICHARDSON * tolerance).any():
            pending, coarse, density = pending[rough], fine[rough], self._affordable(2 * density)
            result[pending] = fine = self.at(density)(sets[pending])
            if not density:
                break
        return result

    def _affordable(self, density: int) -> int:
        return density if density <= 4 or density * self._cells.sum() <= _MOST_STEPS else 0

    def _stepper(self, density: int) -> Solve:
        position = np.concatenate([[0], np.cumsum(self._cells * density)])
        grid = np.interp(np.arange(position[-1] + 1), position, self._ends)
        observed = np.zeros(len(grid), dtype=bool)
        observed[position[self._observed]] = True
        return self._on_grid(grid, observed)
