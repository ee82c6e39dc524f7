"""Solving many parameter sets on the vector kernel, with a step that is checked.

The kernel estimates each set's local error in each cell as it goes. How much that matters to the outputs depends on
the model and on the cell, so `tune` measures it on a pilot of sets, each solved again with half the step.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hivctl.dynamics._cvodes import accurate_solver, segment_ends
from hivctl.dynamics._step_control import RICHARDSON, StepError, equidistributed, refine, relative_error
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
_HALVING_GAIN = 16

# The steps are chosen for this many sets, spread over the table. The sets at each column's extremes join the pilot.
_TYPICAL = 32
# Below this, errors fall as the fourth power of the step.
_REGULAR = 0.05
# Below this, they are lost in rounding.
_ROUNDING = 1e-12
# The estimate is trusted with a margin over the pilot's worst ratio of error to estimate. The margin is the lead of
# that ratio over the upper quartile, and at least this much.
_LEAST_MARGIN = 1.5
# A wider margin than this shows that the estimate says too little of the error, and every set is solved twice.
_WIDEST_MARGIN = 10.0
# The influence of one more stretch of the run is measured, on a few sets, for every so many solves to come,
# or for every so many steps of one state if that gives fewer. It then adds about a twentieth to the work.
_SOLVES_A_STRETCH = 200
_WORK_A_STRETCH = 500_000
_FEW = 8
# No cell is taken to have less than this share of the usual influence: other sets may be unstable there.
_LEAST_INFLUENCE = 0.25
# Steps are chosen again, a few times at most, while that promises to save this share of the work.
_WORTH_SAVING = 0.08
_ROUNDS = 4
# A choice that comes up again is replaced by this many times the present steps.
_MORE_STEPS = 1.2
_TOTAL_LOADS = np.geomspace(1 / 16, 4, 32)


class Stepping(NamedTuple):
    """The `steps` in each cell, and the `floors` of the states' scales.

    A solve need not be repeated if its cells' estimated errors, times their `weights`, sum to 1 or less. Without
    weights, every solve is repeated.
    """

    steps: np.ndarray
    floors: np.ndarray
    weights: np.ndarray = np.empty(0)

    def accepts(self, estimates: np.ndarray) -> np.ndarray:
        """Which sets pass, given their estimates as (cell, set)."""
        if not len(self.weights):
            return np.zeros(estimates.shape[1], dtype=bool)
        return np.einsum("c,cs->s", self.weights, estimates) <= 1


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
        self.breakpoints = system.breakpoints(start, times[-1], rhs)
        self.kernel = build_kernel(Equations(x, system.t, system.p, first, rhs, observed), self.breakpoints.moves)
        self.density = 1 if self.kernel else 0
        self._ends = _cell_ends(segment_ends(start, times, self.breakpoints.shared))
        self.cells = len(self._ends) - 1
        self.most_steps = max(_MOST_STEPS, 8 * self.cells) if self.kernel else -1
        self.no_floors = np.zeros(x.numel())
        self._build_cvodes = partial(accurate_solver, system, outputs, times, start, self.breakpoints)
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
            if not self.breakpoints.moves:
                return on_mesh(sets, floors, None)
            own_times = self.breakpoints.own(sets)
            solved = on_mesh(sets, floors, own_times)
            solved.values[np.isnan(own_times[:, -1])] = np.nan
            return solved

        return solve

    def refine(self, sets: np.ndarray, tolerance: float) -> float:
        """Raise `density` until all of `sets` that can be solved are within tolerance; return the worst error."""
        exact = self.checked(sets, tolerance / 100)
        solvable = np.isfinite(exact).all(axis=(1, 2))
        if not self.density or not solvable.any():
            return 0.0
        errors = []

        def measure(density: np.ndarray) -> StepError:
            errors.append(float(self.error(self.at(density.item())(sets[solvable]), exact[solvable]).max()))
            return StepError(errors[-1])

        found = refine(np.array([self.density]), measure, tolerance, self.most_steps // max(self.cells, 1))
        self.density = 0 if found is None else found.item()
        return errors[-1] if self.density else 0.0

    def checked(self, sets: np.ndarray, tolerance: float, workers: int = 1) -> np.ndarray:
        """Solve each set within the relative tolerance. NaN marks a failure."""
        if not self.density:
            return self.cvodes(sets)
        stepping = tune(self, sets, tolerance, len(sets)) if len(sets) >= _WORTH_TUNING else None
        if stepping is None:
            stepping = Stepping(np.full(self.cells, -(-self.density // 2)), self.no_floors)
        # Across a jump that no step ends on, the error falls only as fast as the step.
        agreement = tolerance if self.breakpoints.jumps_with_state else RICHARDSON * tolerance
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
            return rows[~sound & self.breakpoints.defined(sets[span])]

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


class _Trial(NamedTuple):
    steps: np.ndarray
    floors: np.ndarray
    values: np.ndarray
    errors: np.ndarray  # Of each set's outputs.
    estimates: np.ndarray  # (cell, set)


def tune(
    solver: BatchSolver, sets: np.ndarray, tolerance: float, solves: int, repeat_cost: float = 1
) -> Stepping | None:
    """The steps for about `solves` sets like these. None if most are too stiff for the kernel, or cannot be solved.

    In small batches, a set that is solved again takes up a whole vector, so its `repeat_cost` is over 1.
    """
    sets = sets[solver.breakpoints.defined(sets)] if solver.breakpoints.moves else sets
    if not len(sets) or not solver.cells:
        return None
    typical = np.linspace(0, len(sets) - 1, min(len(sets), _TYPICAL)).astype(int)
    extremes = np.setdiff1d([sets.argmin(axis=0), sets.argmax(axis=0)], typical)
    pilot = sets[np.concatenate([typical, extremes])]
    steps = np.full(solver.cells, 2)
    influence = None
    tried: list[tuple[float, Stepping]] = []
    while 2 * steps.sum() <= solver.most_steps and len(tried) < _ROUNDS:
        trial = _try(solver, pilot, steps)
        if np.sort(trial.errors[: len(typical)])[len(typical) // 2] > _REGULAR:
            # A cut in the steps has gone past the limit of stability, or that has yet to be reached.
            steps = steps + -(-steps // 2) if tried else 2 * steps
            continue
        if influence is None:
            work = solves * int(steps.sum()) * len(trial.floors)
            influence = _influence(solver, pilot, trial, min(solves // _SOLVES_A_STRETCH, work // _WORK_A_STRETCH))
        limit = None if solver.breakpoints.jumps_with_state else _trusted(trial, influence, tolerance)
        weights = np.empty(0) if limit is None else influence / limit
        loads = _loads(trial, influence, limit, tolerance)[:, : len(typical)]
        choices = _choices(steps, loads)
        costs = _costs(choices, steps, loads, solved_twice=limit is None, repeat_cost=repeat_cost)
        tried.append((costs[0], Stepping(steps, trial.floors, weights)))
        if costs.min() > (1 - _WORTH_SAVING) * costs[0]:
            break
        best = choices[costs.argmin()]
        is_repeat = any(np.array_equal(best, earlier.steps) for _, earlier in tried)
        # Long steps can spoil the estimates. Rather than go back to a choice that was left, try shorter ones.
        steps = np.ceil(_MORE_STEPS * steps).astype(int) if is_repeat else best
    return min(tried, key=lambda pair: pair[0])[1] if tried else None


def _try(solver: BatchSolver, sets: np.ndarray, steps: np.ndarray) -> _Trial:
    fine = solver.on(2 * steps, solver.no_floors)(sets)
    floors = np.median(np.nan_to_num(fine.scales), axis=1)
    coarse = solver.on(steps, floors)(sets)
    return _Trial(steps, floors, coarse.values, _richardson(solver, coarse.values, fine.values), coarse.errors)


def _richardson(solver: BatchSolver, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """The error of the coarse solution."""
    return solver.error(coarse, fine) * _HALVING_GAIN / (_HALVING_GAIN - 1)


def _influence(solver: BatchSolver, pilot: np.ndarray, trial: _Trial, stretches: int) -> np.ndarray:
    """For each cell, the error of the outputs per unit of its estimate, relative to that of the whole run.

    An error early in an epidemic grows, and one in a quick compartment is soon forgotten. So the run is cut into
    stretches, and the step is halved in each alone.
    """
    chosen = np.flatnonzero((trial.errors < _REGULAR) & np.isfinite(trial.estimates).all(axis=0))[:_FEW]
    stretches = min(stretches, solver.cells)
    if stretches < 2 or not len(chosen):
        return np.ones(solver.cells)
    stretch = np.arange(solver.cells) * stretches // solver.cells
    members = stretch == np.arange(stretches)[:, None]
    sets = pilot[chosen]
    finer = np.concatenate([solver.on(trial.steps * (1 + cells), trial.floors)(sets).values for cells in members])
    errors = _richardson(solver, np.tile(trial.values[chosen], (stretches, 1, 1)), finer).reshape(stretches, -1)
    errors = errors.clip(_ROUNDING, _REGULAR)
    estimates = (members @ trial.estimates[:, chosen]).clip(_ROUNDING)
    usual = np.median(errors.sum(axis=0) / estimates.sum(axis=0))
    return (np.median(errors / estimates, axis=1) / usual).clip(_LEAST_INFLUENCE)[stretch]


def _trusted(trial: _Trial, influence: np.ndarray, tolerance: float) -> float | None:
    """The largest weighted estimate that can be trusted to mean an error within tolerance, if any can."""
    totals = influence @ trial.estimates
    usable = (trial.errors < _REGULAR) & np.isfinite(totals)
    if not usable.any():
        return None
    ratios = np.maximum(trial.errors[usable], _ROUNDING) / np.maximum(totals[usable], _ROUNDING)
    margin = max(_LEAST_MARGIN, ratios.max() / np.sort(ratios)[3 * (len(ratios) - 1) // 4])
    # A set that is badly wrong must not pass, whatever the ratios of the others.
    wrong = totals[~usable & np.isfinite(trial.errors) & np.isfinite(totals)].min(initial=np.inf)
    if margin > _WIDEST_MARGIN or not wrong:
        return None
    return float(min(tolerance / ratios.max(), wrong, _REGULAR) / margin)


def _loads(trial: _Trial, influence: np.ndarray, limit: float | None, tolerance: float) -> np.ndarray:
    """What each (cell, set) uses of the error that is allowed. A set passes if its loads sum to 1 or less."""
    weighted = influence[:, None] * np.nan_to_num(trial.estimates, nan=1).clip(_ROUNDING**2, 1)
    if limit is not None:
        return weighted / limit
    return weighted / weighted.sum(axis=0) * np.minimum(trial.errors, _REGULAR) / (RICHARDSON * tolerance)


def _choices(steps: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The present steps, then others as (choice, cell): for each of a range of total loads, the fewest that give it.

    A cell's load falls as the fourth power of its step.
    """
    wanted = equidistributed(steps, np.sort(loads)[:, 3 * loads.shape[1] // 4], _TOTAL_LOADS[:, None])
    others = np.round(wanted.clip(steps / 2, 8 * steps) + 0.2).clip(2).astype(int)
    return np.vstack([steps, others])


def _costs(
    choices: np.ndarray, steps: np.ndarray, loads: np.ndarray, solved_twice: bool, repeat_cost: float
) -> np.ndarray:
    """For each choice, the steps that a set would take on average, with its repeats."""
    totals = (steps / choices) ** 4 @ loads
    halvings = np.ceil(np.log(totals.clip(1)) / np.log(_HALVING_GAIN)) + (1 if solved_twice else 0)
    repeats = 2 ** (halvings + 1) - 2
    return choices.sum(axis=1) * (1 + np.minimum(repeat_cost * repeats.mean(axis=1), repeats.max(axis=1)))
