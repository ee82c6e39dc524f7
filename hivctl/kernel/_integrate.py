"""The classical Runge-Kutta method on a given grid, for many parameter sets at once.

Work is sorted by how often it must be done. What depends on time alone is tabulated once for all lanes;
what depends on the parameters alone is computed once per solve; what depends on both (a fitted curve) twice
per step; and only what depends on the state at each of the four stages.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Lock

import casadi as ca
import numpy as np

from hivctl.kernel import _jit
from hivctl.kernel._collect import collect_terms
from hivctl.kernel._graph import Graph, UnsupportedError
from hivctl.kernel._ir import Value
from hivctl.kernel._operations import Given, evaluate, readers

Solve = Callable[[np.ndarray], np.ndarray]
OnGrid = Callable[[np.ndarray, np.ndarray], Solve]

_STATE, _TIME, _PARAMETERS = 1, 2, 4
# A row of the timetable is one stage or one observation. These columns come before the tabulated values.
_WEIGHT, _REACH, _REFRESH, _COMMIT, _OBSERVE, _SLOT, _FIRST_VALUE = range(7)
# Variables that fit in no register go on the stack, of which a thread may have only a megabyte.
_MOST_VARIABLES = 8000
# CasADi is not thread-safe, so threads take turns with it.
_CASADI = Lock()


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
    Both functions may be called from several threads at once.
    """
    equations = _Equations(x, t, p, start, rhs, outputs)
    try:
        return _Compiled(equations).on_grid
    except UnsupportedError as reason:
        _jit.fall_back(reason)

    def on_grid(grid: np.ndarray, observed: np.ndarray) -> Solve:
        with _CASADI:
            return _interpreted(equations, grid, observed)

    return on_grid


def _stage_times(grid: np.ndarray) -> np.ndarray:
    """Start, middle and end of each step, a few rounding errors inside it so as to stay clear of jumps."""
    inset = 4 * np.spacing(np.abs(grid))
    return np.column_stack([(grid + inset)[:-1], (grid[:-1] + grid[1:]) / 2, (grid - inset)[1:]])


class _Compiled:
    def __init__(self, e: _Equations) -> None:
        self.graph = graph = Graph([e.x, e.t, e.p], [e.start, e.rhs, e.outputs], reciprocals=True)
        collect_terms(graph, 0)
        self.inputs, self.width = e.p.numel(), e.outputs.numel()
        results = [index for output in graph.outputs for index in output]
        self.driven = self._frontier(results, _TIME | _PARAMETERS)
        self.fixed = self._frontier(results, _PARAMETERS)
        self.tabulated = self._frontier(results, _TIME)
        driving = set(graph.needed(self.driven, self.tabulated))
        self.drives = np.array([index in driving for index in self.tabulated], dtype=bool)
        values = ca.vertcat(ca.SX(0, 1), *(graph.expression(index) for index in self.tabulated))
        self.clock = ca.Function("clock", [e.t], [values])
        if 3 * e.x.numel() + len(self.fixed) + len(self.driven) > _MOST_VARIABLES:
            raise UnsupportedError("the model is too large")
        self.w = _jit.writer()
        self._write()
        pointers = ", ".join(f"ptr noalias %{name}" for name in ("given", "found", "table"))
        self.run = _jit.build(self.w, f"{pointers}, i64 %count, i64 %rows")

    def on_grid(self, grid: np.ndarray, observed: np.ndarray) -> Solve:
        table, times, lanes = self._timetable(grid, observed), int(observed.sum()), self.w.lanes

        def solve(sets: np.ndarray) -> np.ndarray:
            if sets.ndim != 2 or sets.shape[1] != self.inputs or not len(sets):
                raise ValueError(f"Expected rows of {self.inputs} values, not an array of shape {sets.shape}.")
            given = _jit.columns(sets, lanes)
            count = given.shape[1]
            found = _jit.aligned(times * self.width, count)
            self.run(*(array.ctypes.data for array in (given, found, table)), count, len(table))
            return found.reshape(times, self.width, count)[:, :, : len(sets)].transpose(2, 0, 1)

        return solve

    def _frontier(self, results: list[int], uses: int) -> list[int]:
        """The nodes with exactly these dependencies that are results, or that feed a node with more."""
        graph = self.graph
        feeding = [a for i in graph.needed(results) if graph.uses[i] != uses for a in graph.nodes[i].args]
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
        with _CASADI:
            values = self.clock(times[None]).full().T.reshape(len(times), len(self.tabulated))
        drivers = values[:, self.drives]
        with np.errstate(invalid="ignore"):
            scale = np.where(np.isfinite(drivers), np.abs(drivers), 0).max(axis=0)
            same = np.abs(np.diff(drivers, axis=0)) <= 1e-11 * scale
        rows[:, _REFRESH] = np.concatenate([[True], ~same.all(axis=1)])
        return np.ascontiguousarray(np.hstack([rows, values]))

    def _write(self) -> None:
        """One loop over vectors of parameter sets, around one over the rows of the timetable."""
        w, graph = self.w, self.graph
        start, rhs, outputs = graph.outputs
        # The state at this stage and at the start of the step, and the sum that becomes the next step's start.
        stage, step, total = ([w.variable() for _ in start] for _ in range(3))
        fixed, driven = ([w.variable() for _ in nodes] for nodes in (self.fixed, self.driven))

        def settle(i: int, value: Value) -> None:
            for copy in (stage, step, total):
                w.store(value, copy[i])

        def keep(nodes: list[int], variables: list[str], given: Given) -> Given:
            evaluate(w, graph, nodes, given, lambda k, value: w.store(value, variables[k]))
            return {index: partial(w.load, variable) for index, variable in zip(nodes, variables, strict=True)}

        with w.loop("%count", w.lanes) as lane:
            given = readers(graph, 2, lambda column: w.load("%given", w.index(column, "%count", lane)))
            given = keep(self.fixed, fixed, given)
            evaluate(w, graph, start, given, settle)
            with w.loop("%rows") as number:
                row = w.address("%table", w.index(number, _FIRST_VALUE + len(self.tabulated)))
                given |= {i: partial(w.broadcast, row, _FIRST_VALUE + k) for k, i in enumerate(self.tabulated)}
                with w.when_positive(w.load_scalar(row, _REFRESH)):
                    given |= keep(self.driven, driven, given)
                given |= readers(graph, 0, lambda i: w.load(stage[i]))

                with w.when_positive(w.load_scalar(row, _OBSERVE)):
                    slot = w.emit(f"fptosi double {w.load_scalar(row, _SLOT)} to i64")
                    found = w.address("%found", w.index(w.index(slot, self.width), "%count", lane))
                    evaluate(w, graph, outputs, given, lambda k, y: w.store(y, found, w.index(k, "%count")))

                with w.when_positive(w.load_scalar(row, _WEIGHT)):
                    slopes: list[Value] = []
                    evaluate(w, graph, rhs, given, lambda _, slope: slopes.append(slope))
                    weight, reach = w.broadcast(row, _WEIGHT), w.broadcast(row, _REACH)
                    for i, slope in enumerate(slopes):
                        w.store(w.add(w.load(total[i]), w.mul(weight, slope)), total[i])
                        w.store(w.add(w.load(step[i]), w.mul(reach, slope)), stage[i])

                with w.when_positive(w.load_scalar(row, _COMMIT)):
                    for i, variable in enumerate(total):
                        settle(i, w.load(variable))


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

    def solve(sets: np.ndarray) -> np.ndarray:
        with _CASADI:
            return whole.map(len(sets))(sets.T).full().T.reshape(len(sets), len(points), -1)

    return solve
