"""Solving many parameter sets on the vector kernel, with a step that is checked."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import casadi as ca
import numpy as np

from hivctl.dynamics._accurate import TIGHTEST, accurate_solver, segment_ends
from hivctl.dynamics._system import Output, System
from hivctl.kernel import integrator

Solve = Callable[[np.ndarray], np.ndarray]

# Past about this many steps, CVODES is the faster solver.
_MOST_STEPS = 40_000
# Halving a fourth-order method's step cuts its error 16-fold, so the finer of two solutions is wrong by a
# fifteenth of their difference. A tenth leaves a margin.
_RICHARDSON = 10
# Sets are solved and checked in batches that stay in the processor's cache.
_BATCH = 256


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
        x, x0, rhs, observed = system.observe(outputs)
        breaks = system.breaks(start, times[-1], rhs)
        self._cvodes = partial(accurate_solver, system, outputs, times, start, breaks)
        self._ends = segment_ends(start, times, breaks)
        self._shape = len(outputs), len(times)
        self._observed = np.isin(self._ends, times)
        self._cells = np.ceil(np.diff(self._ends) / ((times[-1] - start) / 16 or 1) - 1e-9).clip(1).astype(int)
        first = ca.substitute(x0, system.t, ca.SX(start))
        self._on_grid = integrator(x, system.t, system.p, first, rhs, observed)
        self._solvers: dict[int, Solve] = {}
        self._quick: dict[float, Solve] = {}

    def __call__(self, sets: np.ndarray) -> np.ndarray:
        return self.at(self.density)(sets)

    @property
    def steps(self) -> int:
        """Runge-Kutta steps per solve; 0 when CVODES is in use."""
        return int(self._cells.sum()) * self.density

    def at(self, density: int) -> Solve:
        """The unchecked solver of a given density."""
        if density not in self._solvers:
            self._solvers[density] = self._stepper(density) if density else self._cvodes()
        return self._solvers[density]

    def refine(self, sets: np.ndarray, tolerance: float) -> float:
        """Raise `density` until all of `sets` are within tolerance, and return the worst error.

        Each set is compared with a finer step, and the worst one with CVODES, which shares no grid with them.
        Sets that CVODES cannot solve either are left out: no step would help them.
        """
        before = 1.0
        while self.density and len(sets):
            found = self(sets)
            errors = relative_error(found, self.at(2 * self.density)(sets))
            error, worst = errors.max(), [errors.argmax()]
            # While the error is too large but falling fast, the slow second opinion would change nothing.
            if not tolerance < error < before / 2:
                exact = self._second_opinion(sets[worst], found[worst], tolerance)
                if not np.isfinite(exact).all():
                    sets = np.delete(sets, worst, axis=0)
                    continue
                error = max(error, relative_error(found[worst], exact)[0])
            if error <= tolerance:
                return float(error)
            before, growth = error, min(2.0, 1.05 * (error / tolerance) ** 0.25)
            self.density = self._affordable(max(self.density + 1, round(self.density * growth)))
        return 0.0

    def checked(self, sets: np.ndarray, tolerance: float, workers: int = 1) -> np.ndarray:
        """Solve each set within tolerance, judged against a step twice as long. NaN marks a failure.

        Each round halves the step of the sets that are still rough. Threads run only finished kernels, and
        never CVODES, which is not thread-safe.
        """
        result, pending = np.empty((*self._shape, len(sets))).T, np.arange(len(sets))

        def improve(coarse: Solve | None, fine: Solve, rows: np.ndarray) -> np.ndarray:
            old = coarse(sets[rows]) if coarse else result[rows]
            result[slice(rows[0], rows[-1] + 1) if coarse else rows] = new = fine(sets[rows])
            return rows[relative_error(old, new) > _RICHARDSON * tolerance]

        density = self.density + self.density % 2
        coarse = self.at(density // 2) if density else None
        with ThreadPoolExecutor(workers) as pool:
            while density and len(pending):
                batches = np.split(pending, range(_BATCH, len(pending), _BATCH))
                pending = np.concatenate(list(pool.map(partial(improve, coarse, self.at(density)), batches)))
                coarse, density = None, self._affordable(2 * density)
        if len(pending):
            result[pending] = self.at(0)(sets[pending])
        return result

    def _second_opinion(self, sets: np.ndarray, found: np.ndarray, tolerance: float) -> np.ndarray:
        """CVODES's solution. A quick one is enough to confirm `found`, but may drift too far to contradict it."""
        if tolerance not in self._quick:
            self._quick[tolerance] = self._cvodes(max(TIGHTEST, 1e-3 * tolerance))
        quick = self._quick[tolerance](sets)
        contradicts = tolerance < relative_error(found, quick).max() < np.inf
        return self.at(0)(sets) if contradicts else quick

    def _affordable(self, density: int) -> int:
        return density if density <= 4 or density * self._cells.sum() <= _MOST_STEPS else 0

    def _stepper(self, density: int) -> Solve:
        position = np.concatenate([[0], np.cumsum(self._cells * density)])
        grid = np.interp(np.arange(position[-1] + 1), position, self._ends)
        observed = np.zeros(len(grid), dtype=bool)
        observed[position[self._observed]] = True
        return self._on_grid(grid, observed)
