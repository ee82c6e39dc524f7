"""The classical Runge-Kutta method on a given grid, for many parameter sets at once.

Work is sorted by how often it must be done. What depends on time alone is tabulated once for all lanes;
what depends on the parameters alone is computed once per solve; what depends on both (a fitted curve) twice
per step; and only what depends on the state at each of the four stages.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from hivctl.kernel import _jit
from hivctl.kernel._graph import Graph, UnsupportedError
from hivctl.kernel._ir import Value
from hivctl.kernel._operations import evaluate, readers

Solve = Callable[[np.ndarray], np.ndarray]
OnGrid = Callable[[np.ndarray, np.ndarray], Solve]

_STATE, _TIME, _PARAMETERS = 1, 2, 4
# A row of the timetable is one stage or one observation. These columns come before the tabulated values.
_WEIGHT, _REACH, _REFRESH, _COMMIT, _OBSERVE, _SLOT, _FIRST_VALUE = range(7)


@dataclass(frozen=True)
class _Equations:
    x: ca.SX
    t: ca.SX
    p: ca.SX
    start: ca.SX
    rhs: ca.SX
    outputs: ca.SX


def integrator(x: ca.SX, t: ca.SX, p: ca.SX, start: ca.SX, rhs: ca.SX, outputs: ca.SX) -> OnGrid:
    """Compile x' = rhs(x, t, p) from x = start(p), observing outputs(x, t, p).

    The result takes a grid and a mask of its observed points, and returns a function from parameter sets
    (set, parameter) to observations (set, time, output). The equations may jump at points of the grid.
    """
    equations = _Equations(x, t, p, start, rhs, outputs)
    try:
        return _Compiled(equations).on_grid
    except UnsupportedError as reason:
        _jit.fall_back(reason)
        return partial(_interpreted, equations)


def _stage_times(grid: np.ndarray) -> np.ndarray:
    """Start, middle and end of each step, a few rounding errors inside it so as to stay clear of jumps."""
    inset = 4 * np.spacing(np.abs(grid))
    return np.column_stack([(grid + inset)[:-1], (grid[:-1] + grid[1:]) / 2, (grid - inset)[1:]])


class _Compiled:
    def __init__(self, e: _Equations) -> None:
        self.graph = graph = Graph([e.x, e.t, e.p], [e.start, e.rhs, e.outputs], reciprocals=True)
        self.size, self.inputs, self.width = e.x.numel(), e.p.numel(), e.outputs.numel()
        results = [index for output in graph.outputs for index in output]
        self.driven = self._frontier(results, _TIME | _PARAMETERS)
        self.fixed = self._frontier(results, _PARAMETERS)
        self.tabulated = self._frontier(results, _TIME)
        driving = set(graph.needed(self.driven, self.tabulated))
        self.drives = np.array([index in driving for index in self.tabulated], dtype=bool)
        values = ca.vertcat(ca.SX(0, 1), *(graph.expression(index) for index in self.tabulated))
        self.clock = ca.Function("clock", [e.t], [values])
        self.slots = 3 * self.size + len(self.fixed) + len(self.driven)
        self.w = _jit.writer()
        self._write()
        pointers = ", ".join(f"ptr noalias %{name}" for name in ("given", "found", "table", "memory"))
        self.run = _jit.build(self.w, f"{pointers}, i64 %count, i64 %rows")

    def on_grid(self, grid: np.ndarray, observed: np.ndarray) -> Solve:
        table, times, lanes = self._timetable(grid, observed), int(observed.sum()), self.w.lanes

        def solve(sets: np.ndarray) -> np.ndarray:
            if sets.ndim != 2 or sets.shape[1] != self.inputs or not len(sets):
                raise ValueError(f"Expected rows of {self.inputs} values, not an array of shape {sets.shape}.")
            given = _jit.columns(sets, lanes)
            count = given.shape[1]
            found, memory = _jit.aligned(times * self.width, count), _jit.aligned(self.slots, lanes)
            self.run(*(array.ctypes.data for array in (given, found, table, memory)), count, len(table))
            return found.reshape(times, self.width, count)[:, :, : len(sets)].transpose(2, 0, 1)

        return solve

    def _frontier(self, results: list[int], uses: int) -> list[int]:
        """The nodes with exactly these dependencies that are results, or that feed a node with more."""
        graph = self.graph
        feeding = [a for i, node in enumerate(graph.nodes) if graph.uses[i] != uses for a in node.args]
        return sorted({index for index in results + feeding if graph.uses[index] == uses})

    def _timetable(self, grid: np.ndarray, observed: np.ndarray) -> np.ndarray:
        steps = np.diff(grid)[:, None]
        times, rows = np.zeros((len(grid), 5)), np.zeros((len(grid), 5, _FIRST_VALUE))
        times[:, 0], times[:-1, 1:] = grid, _stage_times(grid)[:, [0, 1, 1, 2]]
        rows[:, 0, _OBSERVE], rows[:, 0, _SLOT] = 1, np.cumsum(observed) - 1
        rows[:-1, 1:, _WEIGHT] = steps * [1 / 6, 1 / 3, 1 / 3, 1 / 6]
        rows[:-1, 1:, _REACH] = steps * [1 / 2, 1 / 2, 1, 0]
        rows[:-1, 4, _COMMIT] = 1
        used = (rows[..., _WEIGHT] > 0) | ((rows[..., _OBSERVE] > 0) & observed[:, None])
        rows, times = rows[used], times[used]
        values = self.clock(times[None]).full().T.reshape(len(times), len(self.tabulated))
        drivers = values[:, self.drives]
        with np.errstate(invalid="ignore"):
            scale = np.where(np.isfinite(drivers), np.abs(drivers), 0).max(axis=0)
            same = np.abs(np.diff(drivers, axis=0)) <= 1e-11 * scale
        rows[:, _REFRESH] = np.concatenate([[True], ~same.all(axis=1)])
        return np.ascontiguousarray(np.hstack([rows, values]))

    def _write(self) -> None:
        """Memory holds three copies of the state (stage, step, running sum), then the shared values."""
        w, graph, size = self.w, self.graph, self.size
        start, rhs, outputs = graph.outputs
        stage, step, total, fixed = 0, size, 2 * size, 3 * size
        driven = fixed + len(self.fixed)

        def load(slot: int) -> str:
            return w.load("%memory", slot * w.lanes)

        def store(first: int, offset: int, value: Value) -> None:
            w.store(value, "%memory", (first + offset) * w.lanes)

        def settle(i: int, value: Value) -> None:
            for copy in (stage, step, total):
                store(copy, i, value)

        with w.loop("%count", w.lanes) as lane:
            given = readers(graph, 2, lambda column: w.load("%given", w.index(column, "%count", lane)))
            evaluate(w, graph, self.fixed, given, partial(store, fixed))
            given = {index: partial(load, fixed + k) for k, index in enumerate(self.fixed)}
            evaluate(w, graph, start, given, settle)
            with w.loop("%rows") as number:
                row = w.address("%table", w.index(number, _FIRST_VALUE + len(self.tabulated)))
                given |= {i: partial(w.broadcast, row, _FIRST_VALUE + k) for k, i in enumerate(self.tabulated)}
                with w.when_positive(w.load_scalar(row, _REFRESH)):
                    evaluate(w, graph, self.driven, given, partial(store, driven))
                given |= {index: partial(load, driven + k) for k, index in enumerate(self.driven)}
                given |= readers(graph, 0, load)

                with w.when_positive(w.load_scalar(row, _OBSERVE)):
                    slot = w.emit(f"fptosi double {w.load_scalar(row, _SLOT)} to i64")
                    found = w.address("%found", w.index(w.index(slot, self.width), "%count", lane))
                    evaluate(w, graph, outputs, given, lambda k, y: w.store(y, found, w.index(k, "%count")))

                with w.when_positive(w.load_scalar(row, _WEIGHT)):
                    slopes: list[Value] = []
                    evaluate(w, graph, rhs, given, lambda _, slope: slopes.append(slope))
                    weight, reach = w.broadcast(row, _WEIGHT), w.broadcast(row, _REACH)
                    for i, slope in enumerate(slopes):
                        store(total, i, w.add(load(total + i), w.mul(weight, slope)))
                        store(stage, i, w.add(load(step + i), w.mul(reach, slope)))

                with w.when_positive(w.load_scalar(row, _COMMIT)):
                    for i in range(size):
                        settle(i, load(total + i))


def _interpreted(e: _Equations, grid: np.ndarray, observed: np.ndarray) -> Solve:
    rhs = ca.Function("rhs", [e.x, e.t, e.p], [ca.densify(e.rhs)])
    when, h = ca.SX.sym("when", 3), ca.SX.sym("h")
    k1 = rhs(e.x, when[0], e.p)
    k2 = rhs(e.x + h / 2 * k1, when[1], e.p)
    k3 = rhs(e.x + h / 2 * k2, when[1], e.p)
    k4 = rhs(e.x + h * k3, when[2], e.p)
    step = ca.Function("step", [e.x, when, h, e.p], [e.x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])
    p = ca.MX.sym("p", e.p.numel())
    path = ca.Function("start", [e.p], [ca.densify(e.start)])(p)
    if len(grid) > 1:
        path = ca.horzcat(path, step.mapaccum(len(grid) - 1)(path, _stage_times(grid).T, np.diff(grid)[None], p))
    points = np.flatnonzero(observed).tolist()
    observe = ca.Function("observe", [e.x, e.t, e.p], [ca.densify(e.outputs)]).map(len(points))
    whole = ca.Function("solve", [p], [ca.vec(observe(path[:, points], grid[observed][None], p))])
    return lambda sets: whole.map(len(sets))(sets.T).full().T.reshape(len(sets), len(points), -1)
