"""Runs of a schedule through CVODES: trial runs that scale a problem, and the independent check of a solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import SolverError, check_number
from hivctl.control._problem import ENDS, Problem, divided, inside, nearest
from hivctl.dynamics import cvodes, run_cvodes

_TIGHT = {"reltol": 1e-11, "abstol": 1e-12}
# Adams' methods need no Jacobian, which in a large model is most of the work. A stiff model soon exhausts their
# steps, and then backward differences take over.
_ADAMS: dict[str, Any] = {
    "linear_multistep_method": "adams",
    "nonlinear_solver_iteration": "functional",
    "max_num_steps": 200,
}
_STIFF: dict[str, Any] = {"max_num_steps": 100_000}
# Where in each cell path constraints are checked. No Radau node of degree above 2 but the last is among them.
_CHECKED = np.linspace(0, 1, 13)
# A state's error is judged against its own size, but at least against this share of its usual size.
ALMOST_EMPTY = 1e-3
# A state that falls below this share of its first size is taken to have died out.
_EXTINCT = 1e-30

# The first trials hold every control at these shares of its range. The ends themselves may be singular.
_SHARES = 0.5, 0.02, 0.98
_ROUGH = {"reltol": 1e-6, "abstol": 1e-12}
# A positive state that ranges over more than this factor is held as its logarithm.
_WIDE_RANGE = 1e3
# However little a row varies, its size is at least this share of its terms'.
_LEAST_SHARE = 1e-3
_FAR_BEYOND = 10
_MIDDLE = np.array([0.5])


class Mapped:
    """A function applied to any number of rows. Its matrices come back as their non-zeros, column by column.

    If `carried`, the first result of each row is the first argument of the next, and only the first of those is given.
    """

    def __init__(self, function: ca.Function, carried: bool = False) -> None:
        self._function = function
        self._carried = carried
        self._inputs = [function.nnz_in(k) for k in range(function.n_in())]
        self._outputs = [function.nnz_out(k) for k in range(function.n_out())]
        self._buffers: dict[int, tuple] = {}

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Each result as (row, element), from each argument as (row, element)."""
        count = len(arguments[-1])
        if count not in self._buffers:
            repeated = self._function.mapaccum(count) if self._carried else self._function.map(count)
            self._buffers[count] = *repeated.buffer(), repeated
        buffer, run, _ = self._buffers[count]
        given = [np.ascontiguousarray(argument, dtype=float).ravel() for argument in arguments]
        results = [np.empty((count, width)) for width in self._outputs]
        for k, values in enumerate(given):
            if self._inputs[k]:
                buffer.set_arg(k, values.data)
        for k, values in enumerate(results):
            if self._outputs[k]:
                buffer.set_res(k, values.reshape(-1).data)
        run()
        return results


@dataclass(frozen=True, eq=False)
class Simulation:
    """`states` at the mesh; each row's value, or its worst on a path; the paths' `excess` by (row, cell)."""

    states: np.ndarray
    values: np.ndarray
    excess: np.ndarray


class CellIntegrator:
    """CVODES, started afresh in each cell, for the states and the mean of some `rates`, read at some `fractions`.

    `units` are the smallest sizes that matter of the states and then of the rates.
    """

    def __init__(
        self, problem: Problem, rates: list[ca.SX], units: np.ndarray, fractions: np.ndarray, accuracy: dict[str, float]
    ) -> None:
        self._problem = problem
        self._units = units
        self._fractions = fractions
        self._count = problem.x.numel()
        self._methods: list[dict[str, Any]] = [_ADAMS | accuracy, _STIFF | accuracy]
        fraction = ca.SX.sym("fraction")
        first_time, last_time, width = ca.SX.sym("times", 3).elements()
        ends = ca.SX.sym("ends", problem.u.numel(), 2)
        now = ca.vertcat(
            problem.x * units[: self._count],
            ends[:, 0] + ca.fmin(fraction, 1) * (ends[:, 1] - ends[:, 0]),
            ca.fmin(first_time + fraction * width, last_time),
        )
        slopes = ca.vertcat(width * problem.rhs, *rates) / units
        self._equations = {
            "x": ca.vertcat(problem.x, ca.SX.sym("total", len(rates))),
            "t": fraction,
            "p": ca.vertcat(first_time, last_time, width, ca.vec(ends), problem.p),
            "ode": ca.densify(ca.substitute(slopes, ca.vertcat(problem.x, problem.u, problem.t), now)),
        }
        self._cell = self._build()

    def __call__(self, starts: np.ndarray, mesh: np.ndarray, schedule: np.ndarray, draw: Any = ()) -> np.ndarray:
        """Values (cell, fraction, state or rate), or NaN if CVODES fails. `starts` is one state, or each cell's."""
        cells = len(mesh) - 1
        controls = (self._problem.spread(mesh, ENDS) @ schedule).reshape(cells, 2 * schedule.shape[1])
        given = np.column_stack([inside(mesh, ENDS), np.diff(mesh), controls, np.tile(draw, (cells, 1))])
        while True:
            repeated = self._cell.mapaccum(cells) if starts.ndim == 1 else self._cell.map(cells)
            results = run_cvodes(repeated, (starts / self._units[: self._count]).T, given.T)
            if results is not None or not self._methods:
                break
            self._cell = self._build()
        if results is None:
            return np.full((cells, len(self._fractions), len(self._units)), np.nan)
        path = results[1].full().T.reshape(cells, -1, len(self._units))
        path[..., self._count :] -= 1
        return path * self._units

    def _build(self) -> ca.Function:
        """One cell, by the next method."""
        integrator = cvodes(self._equations, self._fractions.tolist(), **self._methods.pop(0))
        x = ca.MX.sym("x", self._count)
        given = ca.MX.sym("given", self._equations["p"].numel())
        # Totals start from one, so that the relative tolerance governs them.
        path = integrator(x0=ca.vertcat(x, np.ones(len(self._units) - self._count)), p=given)["xf"]
        return ca.Function("cell", [x, given], [path[: self._count, -1], path])


class Simulator:
    """A problem's rows under any schedule. `units` are the smallest sizes that matter of the states and rates."""

    def __init__(self, problem: Problem, units: np.ndarray) -> None:
        self._problem = problem
        self._count = problem.x.numel()
        self._fractions = _CHECKED if problem.has_paths else ENDS
        self._integrate = CellIntegrator(problem, problem.rates, units, self._fractions[1:], _TIGHT)
        levels = ca.densify(ca.vertcat(ca.SX(0, 1), *problem.levels))
        self._levels = Mapped(ca.Function("levels", [problem.x, problem.u, problem.p, problem.t], [levels]))

    def __call__(self, mesh: np.ndarray, schedule: np.ndarray, first: np.ndarray, draw: Any = ()) -> Simulation:
        """The whole run from state `first`. It holds NaN if CVODES fails."""
        problem = self._problem
        cells = len(mesh) - 1
        path = self._integrate(first, mesh, schedule, draw)
        states = np.vstack([first, path[:, -1, : self._count]])
        totals = path[:, -1, self._count :] * np.diff(mesh)[:, None]
        within = np.concatenate([states[:-1, None], path[..., : self._count]], axis=1)
        times = inside(mesh, self._fractions).ravel()
        controls = problem.spread(mesh, self._fractions) @ schedule
        (levels,) = self._levels(within, controls, np.tile(draw, (len(times), 1)), times)
        levels = levels.T.reshape(len(problem.levels), cells, len(self._fractions))

        values = problem.constants.copy()
        excess = np.zeros((len(problem.rows), cells))
        for row, pieces in enumerate(problem.rows):
            for piece in pieces:
                span = slice(nearest(mesh, piece.start), nearest(mesh, piece.until))
                if piece.kind == "integral":
                    values[row] += piece.weight * totals[span, piece.index].sum()
                elif piece.kind == "final":
                    level = levels[piece.index, span.stop - 1, -1] if span.stop else levels[piece.index, 0, 0]
                    values[row] += piece.weight * level
                else:
                    side = 1 if np.isfinite(problem.ceiling[row]) else -1
                    worst = (side * levels[piece.index, span]).max(axis=1)
                    values[row] = side * worst.max()
                    excess[row, span] = worst - side * problem.constraints[row - 1].bound
        return Simulation(states, values, excess)

    def each_cell(self, mesh: np.ndarray, schedule: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Where each cell ends if it starts from the given state, which shows where errors arise."""
        return self._integrate(states[:-1], mesh, schedule)[:, -1, : self._count]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A schedule, and the `states` that it gives at the times of a `mesh`."""

    schedule: np.ndarray
    mesh: np.ndarray
    states: np.ndarray

    def states_at(self, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(times, self.mesh, column) for column in self.states.T])


@dataclass(frozen=True, eq=False)
class Candidate(Trajectory):
    """Where a method stopped, with the objective minimised. `failure` is empty at an optimum.

    Each row of the problem has a multiplier and a relative violation. `path_multipliers` (row, cell) says where those
    of path constraints arise, and `linear_multipliers` are those of the schedule's own limits. `warm_start` is what
    the method can use again.
    """

    failure: str
    objective: float
    costates: np.ndarray
    multipliers: np.ndarray
    path_multipliers: np.ndarray
    linear_multipliers: np.ndarray
    violations: np.ndarray
    warm_start: Any = None


class Scales:
    """`trials` are the runs of those `schedules` under which the model can be solved.

    `control`, `rates` and `rows` are the sizes of the controls' ranges, of the problem's rates and of its rows.
    """

    def __init__(self, problem: Problem, schedules: Sequence[np.ndarray]) -> None:
        self._problem = problem
        self.first = _first_state(problem)
        self.times = divided(problem.mesh, 2)
        self.trials = self._run(schedules)
        if not self.trials:
            raise SolverError(
                f"Model {problem.system.model.name!r} cannot be simulated up to time {problem.until:g} with the "
                "controls tried. Check it with simulate, or narrow the controls' ranges."
            )
        self._paths = np.array([trial.states for trial in self.trials])
        lower, upper = problem.usual_controls()
        self.control = np.where(upper > lower, upper - lower, 1.0)

        size = np.abs(self._paths).max(axis=0)
        ever_occupied = size.any(axis=0)
        peak = np.where(ever_occupied, size.max(axis=0), size.max() or 1.0)
        # The largest value so far: an epidemic's seed then counts as much as its peak.
        so_far = np.maximum(np.maximum.accumulate(size), 1e-9 * peak)
        self._states = np.where(ever_occupied, so_far, peak)
        self._states[0] = self._states[1]

        rates, levels = self._terms()
        typical = np.abs(rates).mean(axis=1).max(axis=0)
        self.rates = np.where(typical > 0, typical, 1.0)
        pieces = [self._pieces(row, rates, levels) for row in range(len(problem.rows))]
        self.rows = np.array([self._row_size(row, values) or 1.0 for row, values in enumerate(pieces)])
        self._largest_objective = np.abs(pieces[0]).sum(axis=0).max()

    def states(self, times: np.ndarray) -> np.ndarray:
        """The size of each state (time, state)."""
        return self._states[np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)]

    def peaks(self, states: np.ndarray) -> np.ndarray:
        """What each state's error over a whole run (time, state) is judged against."""
        return np.maximum(np.abs(states).max(axis=0), ALMOST_EMPTY * self._states[-1])

    def allow_for(self, objective: float) -> None:
        """An optimum may lie orders of magnitude beyond all the trials, and then sets the objective's size."""
        size = abs(objective - self._problem.constants[0])
        if size > _FAR_BEYOND * self._largest_objective:
            self.rows[0] = size

    @property
    def units(self) -> np.ndarray:
        """The smallest sizes that matter of the states, and then of the rates."""
        return np.append(self._states[0], self.rates)

    @cached_property
    def nonnegative(self) -> bool:
        """Whether no compartment seems able to be drained below zero, as in any true compartmental model."""
        problem = self._problem
        rng = np.random.default_rng(0)
        count = len(self.first)
        empty = np.tile(np.eye(count, dtype=bool), (32, 1))
        states = np.where(empty, 0, self._states[-1] * rng.uniform(size=empty.shape) ** 4)
        controls = rng.uniform(*problem.usual_controls(), (len(states), problem.u.numel()))
        times = rng.uniform(problem.start, problem.until, len(states))
        (slopes,) = Mapped(problem.slopes)(states, controls, times)
        bounded = np.isfinite([problem.lower, problem.upper]).all()
        drained = (slopes[:, :count][empty] < 0).any() or (self._paths < -1e-6 * self._states[-1]).any()
        return bool(bounded and not drained)

    @property
    def positive(self) -> np.ndarray:
        """Which states stay above zero."""
        return (self.first > 0) & self.nonnegative

    def units_for(self, run: Trajectory) -> np.ndarray:
        """`units` that also resolve a state which all but dies out in a run, and then grows again."""
        smallest = (self._states[0] * _regrowth(run.states)).min(axis=0)
        return np.append(smallest, self.rates)

    def exponential(self, run: Trajectory) -> np.ndarray:
        """Which positive states range over orders of magnitude in a run, with no sudden jump at the start."""
        bend = np.diff(np.log(np.maximum(self._paths[:, :3], 1e-300)), 2, axis=1)[:, 0]
        gentle = (np.abs(bend) < 1).all(axis=0)
        paths = np.vstack([*self._paths, run.states])
        return self.positive & gentle & (paths.max(axis=0) > _WIDE_RANGE * paths.min(axis=0))

    def _run(self, schedules: Sequence[np.ndarray]) -> list[Trajectory]:
        problem = self._problem
        units = np.full(len(self.first), _smallest_occupied(self.first))

        @cache
        def integrator(at_one_go: bool) -> CellIntegrator:
            fractions = (self.times[1:] - problem.start) / np.ptp(self.times) if at_one_go else np.array([0.5, 1.0])
            return CellIntegrator(problem, [], units, fractions, _ROUGH)

        trials = []
        for schedule in schedules:
            smooth = not len(problem.breaks) and bool((schedule == schedule[0]).all())
            mesh = problem.mesh[[0, -1]] if smooth else problem.mesh
            path = integrator(smooth)(self.first, mesh, schedule).reshape(-1, len(self.first))
            if np.isfinite(path).all():
                trials.append(Trajectory(schedule, self.times, np.vstack([self.first, path])))
        return trials

    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the levels (trial, cell, which) in the middle of each cell, or zero where undefined."""
        problem = self._problem
        results = [ca.densify(ca.vertcat(ca.SX(0, 1), *group)) for group in (problem.rates, problem.levels)]
        terms = Mapped(ca.Function("terms", [problem.x, problem.u, problem.t], results))
        spread = problem.spread(problem.mesh, _MIDDLE)
        times = inside(problem.mesh, _MIDDLE)
        by_trial = [terms(trial.states[1::2], spread @ trial.schedule, times) for trial in self.trials]
        rates, levels = (np.nan_to_num(np.array(each), posinf=0, neginf=0) for each in zip(*by_trial, strict=True))
        return rates, levels

    def _pieces(self, row: int, rates: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Rough values (piece, trial) of a row's pieces."""
        problem = self._problem
        middles = self.times[1::2]
        values = np.zeros((len(problem.rows[row]), len(self.trials)))
        for k, piece in enumerate(problem.rows[row]):
            within = (piece.start < middles) & (middles < piece.until)
            if piece.kind == "integral":
                values[k] = piece.weight * rates[..., piece.index] @ (np.diff(problem.mesh) * within)
            elif piece.kind == "final":
                values[k] = piece.weight * levels[:, max(within.sum() - 1, 0), piece.index]
            else:
                values[k] = np.abs(levels[:, within, piece.index]).max(axis=1)
        return values

    def _row_size(self, row: int, values: np.ndarray) -> float:
        """How much the objective varies among the trials, or how large a constraint's bound or terms are."""
        gross = np.abs(values).sum(axis=0)
        least = _LEAST_SHARE * gross.min()
        if row == 0:
            return np.clip(np.ptp(values.sum(axis=0)), least, np.median(gross)) or gross.max()
        if bound := abs(self._problem.constraints[row - 1].bound):
            return max(bound, least)
        return np.median(gross) or gross.max()


def local_errors(values: np.ndarray, exact: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The worst relative error at each time, along the first axis. It is infinite where either has failed.

    A state counts as at `least` some size, unless it grows again later, since its error then grows with it.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        sizes = np.maximum(np.abs(exact), least * _regrowth(exact)) + np.finfo(float).tiny
        errors = (np.abs(values - exact) / sizes).reshape(len(values), -1).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


@np.errstate(invalid="ignore", divide="ignore")
def _regrowth(states: np.ndarray) -> np.ndarray:
    """Each state as a share of the most that it will yet be. It is one for a state that is not always positive."""
    shares = states / np.maximum.accumulate(states[::-1])[::-1]
    return np.where((states > 0).all(axis=0), shares, 1).clip(_EXTINCT)


def _first_state(problem: Problem) -> np.ndarray:
    """The state at the start of a problem that has no uncertain values."""
    system = problem.system
    first = ca.Function("first", [system.t], [ca.densify(system.x0)])(problem.start).full().ravel()
    for name, value in zip(system.states, first, strict=True):
        check_number(f"The start value of {name!r}", value)
    return first


def _smallest_occupied(state: np.ndarray) -> float:
    """The smallest compartment that holds anyone, which sets the scale of an absolute tolerance."""
    occupied = state[state > 0]
    return float(max(occupied.min(), 1e-15 * occupied.max())) if occupied.size else 1.0


def constant_schedules(problem: Problem, count: int) -> list[np.ndarray]:
    """Every control in the middle of its range, low and high; and then at random, to make `count` in all."""
    lower, upper = problem.usual_controls()
    random = np.random.default_rng(0).uniform(0.05, 0.95, (max(count - len(_SHARES), 0), len(lower)))
    return [np.broadcast_to(lower + (upper - lower) * share, problem.shape).copy() for share in (*_SHARES, *random)]
