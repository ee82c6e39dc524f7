"""The classical Runge-Kutta method on a given mesh, for many parameter sets at once."""

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import casadi as ca
import numpy as np

from hivctl.kernel import _jit
from hivctl.kernel._collect import collect_terms
from hivctl.kernel._graph import Graph, UnsupportedError
from hivctl.kernel._mesh import Column, Mesh, inset_for, timetable
from hivctl.kernel._rk4 import RK4_FRACTIONS, rk4_change
from hivctl.kernel._stages import ARGUMENTS, Stages

# CasADi is not thread-safe, so threads take turns with it.
_CASADI = Lock()
# A tabulated value that changes by less than this share of its size is level, but for rounding.
_LEVEL = 1e-13
# A change that is this many times as steep as those nearby is a jump.
_STEEPER = 10


class Equations(NamedTuple):
    """x' = rhs(x, t, p) from x = start(p), observing outputs(x, t, p)."""

    x: ca.SX
    t: ca.SX
    p: ca.SX
    start: ca.SX
    rhs: ca.SX
    outputs: ca.SX


class Solved(NamedTuple):
    """What a solve gives.

    `errors` sums, over each cell's steps, the largest of the states' local errors. Each is relative to the state's
    size plus its scale, which is a thousandth of its peak so far, and at least its floor if it starts empty.
    """

    values: np.ndarray  # (set, time, output)
    errors: np.ndarray  # (cell, set)
    scales: np.ndarray  # (state, set), at the end.


# From parameter sets (set, parameter), each state's floor, and each set's own marks (set, mark) if they move.
Solve = Callable[[np.ndarray, np.ndarray, np.ndarray | None], Solved]


def build_kernel(equations: Equations, moving: bool = False) -> "Compiled | Interpreted | None":
    """Machine code if there can be any, and otherwise a warning. None if `moving` marks cannot then be followed."""
    try:
        return Compiled(equations, moving)
    except UnsupportedError as reason:
        _jit.fall_back(reason)
    return None if moving else Interpreted(equations)


class Compiled:
    """The equations as machine code. With `moving`, each set also stops at times of its own.

    Raises UnsupportedError where that cannot be done. Its solvers may be called from several threads at once.
    """

    def __init__(self, equations: Equations, moving: bool = False) -> None:
        x, t, p, *results = equations
        graph = Graph([x, t, p], results, reciprocals=True)
        collect_terms(graph, 0)
        self.stages = stages = Stages(graph, moving)
        self._moving = moving
        self._inputs = p.numel()
        driving = set(graph.needed(stages.driven, stages.tabulated))
        self._drives = np.array([index in driving for index in stages.tabulated], dtype=bool)
        self._clock = ca.Function("clock", [t], [ca.vertcat(ca.SX(0, 1), *map(graph.expression, stages.tabulated))])
        self._run = _jit.build(stages.w, ARGUMENTS)

    def on(self, mesh: Mesh) -> Solve:
        """The solver for one mesh."""
        table = timetable(mesh, self._moving)
        if not self._moving:
            table = self._with_values(table)
        span = np.array([mesh.ends[0], inset_for(mesh.ends[0], mesh.ends[-1])])
        times = int(mesh.observed.sum())
        lanes = self.stages.w.lanes
        states, _, width = map(len, self.stages.graph.outputs)

        def solve(sets: np.ndarray, floors: np.ndarray, marks: np.ndarray | None = None) -> Solved:
            if sets.ndim != 2 or sets.shape[1] != self._inputs or not len(sets):
                raise ValueError(f"Expected rows of {self._inputs} values, not an array of shape {sets.shape}.")
            if floors.shape != (states,) or (self._moving and (marks is None or len(marks) != len(sets))):
                raise ValueError("Expected a floor for each state, and marks for each set.")
            given = _jit.columns(sets, lanes)
            own = given if marks is None else _jit.columns(marks, lanes)
            count = given.shape[1]
            found = _jit.aligned(times * width, count)
            errors = np.zeros((len(mesh.steps), count))
            scales = np.empty((states, count))
            work = _jit.aligned(self.stages.memory.size, lanes)
            arrays = given, own, table, span, np.ascontiguousarray(floors, dtype=float), found, errors, scales, work
            self._run(*(array.ctypes.data for array in arrays), count, len(table), len(own))
            values = found.reshape(times, width, count)[:, :, : len(sets)].transpose(2, 0, 1)
            return Solved(values, errors[:, : len(sets)], scales[:, : len(sets)])

        return solve

    def _with_values(self, rows: np.ndarray) -> np.ndarray:
        """The timetable with the terms in time alone, and refreshed only where one that matters has changed."""
        fresh = rows[:, Column.REFRESH] > 0
        times = np.ascontiguousarray(rows[fresh, Column.TIME])
        values = np.zeros((len(times), len(self._drives)))
        if values.size:
            with _CASADI:
                buffer, evaluate = self._clock.map(len(times)).buffer()
                buffer.set_arg(0, times.data)
                buffer.set_res(0, values.ravel().data)
                evaluate()
        drivers = values[:, self._drives]
        with np.errstate(invalid="ignore"):
            rounding = _LEVEL * np.where(np.isfinite(drivers), np.abs(drivers), 0).max(axis=0)
            _join(drivers, times, rows[fresh, Column.OBSERVE] > 0, rounding)
            same = np.abs(np.diff(drivers, axis=0)) <= rounding
        values[:, self._drives] = drivers
        rows[fresh, Column.REFRESH] = np.concatenate([[True], ~same.all(axis=1)])
        return np.ascontiguousarray(np.hstack([rows, values[np.cumsum(fresh) - 1]]))


def _join(values: np.ndarray, times: np.ndarray, observed: np.ndarray, rounding: np.ndarray) -> None:
    """Where the terms do not jump at the end of a cell, give its two sides the same values, to save a refresh."""
    if len(times) < 2:
        return
    gaps = np.diff(times)
    changes = np.abs(np.diff(values, axis=0))
    instant = gaps <= 3 * inset_for(times[0], times[-1])
    slopes = np.pad(np.where(instant[:, None], 0, changes / gaps.clip(1e-300)[:, None]), ((2, 2), (0, 0)))
    pairs = np.flatnonzero(instant)
    nearby = np.max([slopes[pairs + shift] for shift in range(5)], axis=0)
    pairs = pairs[(changes[pairs] <= _STEEPER * nearby * gaps[pairs, None] + rounding).all(axis=1)]
    # An observation's own values are exact, and so are the ones to keep.
    before = pairs[observed[pairs + 1]]
    after = pairs[~observed[pairs + 1]]
    values[before] = values[before + 1]
    values[after + 1] = values[after]


class Interpreted:
    """The same steps taken by CasADi, where there can be no machine code. It gives no estimate of its errors."""

    def __init__(self, equations: Equations) -> None:
        x, t, p, start, rhs, outputs = equations
        slope = ca.Function("rhs", [x, t, p], [ca.densify(rhs)])
        when = ca.SX.sym("when", 4)
        h = ca.SX.sym("h")
        change = rk4_change(lambda stage, fraction: slope(stage, when[RK4_FRACTIONS.index(fraction)], p), x, h)
        self._step = ca.Function("step", [x, when, h, p], [x + change])
        self._start = ca.Function("start", [p], [ca.densify(start)])
        self._observe = ca.Function("observe", [x, t, p], [ca.densify(outputs)])

    def on(self, mesh: Mesh) -> Solve:
        """The solver for one mesh."""
        rows = timetable(mesh)
        when = rows[rows[:, Column.WEIGHT] > 0, Column.TIME].reshape(-1, 4)
        lengths = np.repeat(np.diff(mesh.ends) / mesh.steps, mesh.steps)
        points = np.concatenate([[0], np.cumsum(mesh.steps)])[mesh.observed].tolist()
        with _CASADI:
            p = ca.MX.sym("p", self._start.numel_in(0))
            path = self._start(p)
            if len(when):
                path = ca.horzcat(path, self._step.mapaccum(len(when))(path, when.T, lengths[None], p))
            observed = self._observe.map(len(points))(path[:, points], mesh.ends[mesh.observed][None], p)
            whole = ca.Function("solve", [p], [ca.vec(observed)])

        def solve(sets: np.ndarray, floors: np.ndarray, marks: np.ndarray | None = None) -> Solved:
            with _CASADI:
                values = whole.map(len(sets))(sets.T).full().T.reshape(len(sets), len(points), -1)
            return Solved(values, np.full((len(mesh.steps), len(sets)), np.inf), np.zeros((len(floors), len(sets))))

        return solve
