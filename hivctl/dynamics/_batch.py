"""Solving many parameter sets on the vector kernel, with a step that is checked."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from threading import Lock
from typing import Any

import casadi as ca
import numpy as np

from hivctl.dynamics._cvodes import accurate_solver, segment_ends
from hivctl.dynamics._step_control import RICHARDSON, relative_error
from hivctl.dynamics._stepping import Stepping, tune
from hivctl.dynamics._system import Output, System
from hivctl.kernel import Equations, Mesh, Solved, build_kernel

Solve = Callable[[np.ndarray], np.ndarray]

# Past about this many steps, CVODES is the faster solver.
_MOST_STEPS = 40_000
# No cell is longer than this share of the run.
_LONGEST_CELL = 1 / 16
# With fewer sets than this, tuning the steps costs more than it saves.
_WORTH_TUNING = 1000
# A batch's results stay in the processor's cache, and it is short enough for Ctrl-C to be heard.
_BATCH_VALUES = 100_000
_BATCH_STEPS = 500_000
# Below this many steps of one state, a thread costs more than it saves.
_THREAD_WORK = 250_000
# Meshes are kept for reuse until they have this many steps in all.
_KEPT_STEPS = 20_000


class BatchSolver:
    """Maps free values (set, name) to outputs (set, time, output). `times` increase, from `start` or later.

    The run is cut into cells at the times, and wherever the equations change. `checked` gives each set the steps
    that it needs. Calling the solver takes `density` steps in each cell unchecked, or uses CVODES if that is 0.
    If only some values will be read, `wanted` is their mask (time, output), and only they are held to a tolerance.
    """

    def __init__(
        self,
        system: System,
        outputs: Sequence[Output],
        times: np.ndarray,
        start: float,
        wanted: np.ndarray | None = None,
    ) -> None:
        x, x0, rhs, observed = system.observe(outputs)
        first = ca.substitute(x0, system.t, ca.SX(start))
        self.timeline = system.timeline(start, times[-1], rhs)
        self.kernel = build_kernel(Equations(x, system.t, system.p, first, rhs, observed), self.timeline.moves)
        self.density = 1 if self.kernel else 0
        self._ends = _cell_ends(segment_ends(start, times, self.timeline.shared))
        self.cells = len(self._ends) - 1
        self.most_steps = max(_MOST_STEPS, 8 * self.cells) if self.kernel else -1
        self.no_floors = np.zeros(x.numel())
        self._build_cvodes = partial(accurate_solver, system, outputs, times, start, self.timeline)
        self._reference: Solve | None = None
        self._turns = Lock()
        self._wanted = wanted
        self._shape = len(outputs), len(times)
        self._observed = np.isin(self._ends, times)
        self._meshes: dict[bytes, Callable[..., Solved]] = {}
        self._kept_steps = 0

    def __call__(self, sets: np.ndarray) -> np.ndarray:
        return self.at(self.density)(sets)

    @property
    def steps(self) -> int:
        """Runge-Kutta steps in an unchecked solve; 0 when CVODES is in use."""
        return self.cells * self.density

    def error(self, found: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The worst relative error of each set."""
        return relative_error(found, reference, self._wanted)

    def cvodes(self, sets: np.ndarray) -> np.ndarray:
        """The reference solution. CVODES is not thread-safe, so callers take turns."""
        with self._turns:
            self._reference = self._reference or self._build_cvodes()
            return self._reference(sets)

    def at(self, density: int) -> Solve:
        """The unchecked solver of a given density."""
        if not density or not self.kernel:
            return self.cvodes
        solve = self.on(np.full(self.cells, density), self.no_floors)
        return lambda sets: solve(sets).values

    def on(self, steps: np.ndarray, floors: np.ndarray) -> Callable[[np.ndarray], Solved]:
        """The kernel with a number of steps for each cell. The result may be called from several threads."""
        assert self.kernel is not None
        key = steps.tobytes()
        on_mesh = self._meshes.get(key)
        if on_mesh is None:
            if self._kept_steps > _KEPT_STEPS:
                self._meshes.clear()
                self._kept_steps = 0
            self._kept_steps += int(steps.sum())
            on_mesh = self._meshes[key] = self.kernel.on(Mesh(self._ends, steps, self._observed))

        def solve(sets: np.ndarray) -> Solved:
            if not self.timeline.moves:
                return on_mesh(sets, floors, None)
            marks = self.timeline.own(sets)
            solved = on_mesh(sets, floors, marks)
            solved.values[np.isnan(marks[:, -1])] = np.nan
            return solved

        return solve

    def refine(self, sets: np.ndarray, tolerance: float) -> float:
        """Raise `density` until all of `sets` that can be solved are within tolerance; return the worst error."""
        exact = self.checked(sets, tolerance / 100)
        solvable = np.isfinite(exact).all(axis=(1, 2))
        while self.density and solvable.any():
            error = float(self.error(self(sets[solvable]), exact[solvable]).max())
            if error <= tolerance:
                return error
            growth = min(2.0, 1.05 * (error / tolerance) ** 0.25)
            self.density = max(self.density + 1, round(self.density * growth))
            if self.steps > self.most_steps:
                self.density = 0
        return 0.0

    def checked(self, sets: np.ndarray, tolerance: float, workers: int = 1) -> np.ndarray:
        """Solve each set within the relative tolerance. NaN marks a failure."""
        if not self.density:
            return self.cvodes(sets)
        stepping = tune(self, sets, tolerance, len(sets)) if len(sets) >= _WORTH_TUNING else None
        if stepping is None:
            stepping = Stepping(np.full(self.cells, -(-self.density // 2)), self.no_floors)
        # Across a jump that no step ends on, the error falls only as fast as the step.
        agreement = tolerance if self.timeline.jumps_with_state else RICHARDSON * tolerance
        with ThreadPoolExecutor(workers) as pool:
            result, rough = self.halve(sets, stepping, agreement, self.most_steps, pool, workers)
        if len(rough):
            result[rough] = self.cvodes(sets[rough])
        return result

    def halve(
        self,
        sets: np.ndarray,
        stepping: Stepping,
        agreement: float,
        most_steps: int,
        pool: Executor | None = None,
        workers: int = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve once, then halve the steps of each doubtful set until two of its solutions agree.

        Returns the results, and the sets that would need over `most_steps`. A set's result depends neither on
        the others nor on the workers.
        """
        result = np.empty((*self._shape, len(sets))).T

        def first(solve: Callable[[np.ndarray], Solved], rows: np.ndarray) -> np.ndarray:
            span = slice(rows[0], rows[-1] + 1)
            solved = solve(sets[span])
            result[span] = solved.values
            sound = stepping.accepts(solved.errors) & np.isfinite(solved.values[:, -1]).all(axis=1)
            return rows[~sound & self.timeline.defined(sets[span])]

        def again(solve: Callable[[np.ndarray], Solved], rows: np.ndarray) -> np.ndarray:
            chosen: Any = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
            finer = solve(sets[chosen]).values
            rough = self.error(result[chosen], finer) > agreement
            result[chosen] = finer
            return rows[rough]

        pending = np.arange(len(sets))
        steps = stepping.steps
        work = first
        while len(pending) and steps.sum() <= most_steps:
            batches = self._batches(pending, int(steps.sum()), workers)
            apply: Callable[..., Iterable[np.ndarray]] = map
            if pool and workers > 1 and len(batches) > 1:
                apply = pool.map
            pending = np.concatenate(list(apply(partial(work, self.on(steps, stepping.floors)), batches)))
            if not self.cells:
                return result, pending[:0]
            steps = 2 * steps
            work = again
        return result, pending

    def _batches(self, rows: np.ndarray, steps: int, workers: int) -> list[np.ndarray]:
        """Whole vectors of sets, in at least as many batches as the work can keep threads busy."""
        threads = min(workers, len(rows) * steps * len(self.no_floors) // _THREAD_WORK + 1)
        size = min(_BATCH_VALUES // math.prod(self._shape), _BATCH_STEPS // max(steps, 1))
        size = max(1, min(size, -(-len(rows) // threads)))
        size += -size % (32 if size > 32 else 8)
        return [rows[first : first + size] for first in range(0, len(rows), size)]


def _cell_ends(ends: np.ndarray) -> np.ndarray:
    """The ends, with long cells cut into equal parts."""
    longest = _LONGEST_CELL * (ends[-1] - ends[0]) or 1
    parts = np.ceil(np.diff(ends) / longest - 1e-9).clip(1).astype(int)
    position = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(position[-1] + 1), position, ends)
