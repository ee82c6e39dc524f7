"""The classical Runge-Kutta method on a given mesh, for many parameter sets at once.

The kernel is one loop over vectors of parameter sets, around one over the rows of a timetable.
Work is sorted by how often it must be done. What depends on time alone is tabulated once for all lanes;
what depends on the parameters alone is computed once per solve; what depends on both (a fitted curve) twice
per step; and only what depends on the state at each of the four stages. Where each set stops at times of its own,
each lane has its own clock, and nothing is tabulated.
"""

from collections.abc import Callable
from functools import partial, reduce
from threading import Lock
from typing import NamedTuple

import casadi as ca
import numpy as np

from hivctl.kernel import _jit
from hivctl.kernel._graph import Graph, UnsupportedError, collect_terms
from hivctl.kernel._ir import Allocator, Index, Value, Vectors, Writer
from hivctl.kernel._operations import Given, evaluate, readers
from hivctl.kernel._rk4 import RK4_FRACTIONS, Column, Mesh, inset_for, rk4_change, timetable

# CasADi is not thread-safe, so threads take turns with it.
_CASADI = Lock()
# A tabulated value that changes by less than this share of its size is level, but for rounding.
_LEVEL = 1e-13
# A change that is this many times as steep as those nearby is a jump.
_STEEPER = 10
# Emits the right-hand side, and calls its argument with each state's number and slope.
_Slopes = Callable[[Callable[[int, Value], None]], None]

_POINTERS = ("given", "breakpoints", "table", "span", "floors", "found", "errors", "scales", "work")
ARGUMENTS = ", ".join([*(f"ptr %{name}" for name in _POINTERS), "i64 %count", "i64 %rows", "i64 %own"])

_TIME = 2
_PARAMETERS = 4
# A state's errors are judged against its size, but never against less than this share of its peak.
_SMALL = 1e-3
# Up to these numbers of states, a kernel has twice the lanes, and leaves it to LLVM to keep states in registers.
_FEW_STATES = 6
_MOST_IN_REGISTERS = 16
_TINY = 1e-300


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


# From parameter sets (set, parameter), each state's floor, and the sets' own breakpoints if they move.
Solve = Callable[[np.ndarray, np.ndarray, np.ndarray | None], Solved]


def build_kernel(equations: Equations, moving: bool = False) -> "Compiled | Interpreted | None":
    """Machine code if there can be any, or else a warning. None if `moving` breakpoints cannot be followed."""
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

        def solve(sets: np.ndarray, floors: np.ndarray, breakpoints: np.ndarray | None = None) -> Solved:
            if sets.ndim != 2 or sets.shape[1] != self._inputs or not len(sets):
                raise ValueError(f"Expected rows of {self._inputs} values, not an array of shape {sets.shape}.")
            if floors.shape != (states,) or (self._moving and (breakpoints is None or len(breakpoints) != len(sets))):
                raise ValueError("Expected a floor for each state, and breakpoints for each set.")
            given = _jit.columns(sets, lanes)
            own = given if breakpoints is None else _jit.columns(breakpoints, lanes)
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

        def solve(sets: np.ndarray, floors: np.ndarray, breakpoints: np.ndarray | None = None) -> Solved:
            with _CASADI:
                values = whole.map(len(sets))(sets.T).full().T.reshape(len(sets), len(points), -1)
            return Solved(values, np.full((len(mesh.steps), len(sets)), np.inf), np.zeros((len(floors), len(sets))))

        return solve


class _RunningSums:
    """The arithmetic of a step for a small model, whose few arrays can stay in registers."""

    def __init__(self, w: Writer, memory: Allocator, states: int) -> None:
        self._w = w
        self._for_each_state = partial(memory.for_each, states)
        self.step = memory.array(states)  # The state at the start of the step.
        self.check = memory.array(states)  # The sum that becomes the error of a pair of steps.
        self._stage = memory.array(states)  # The state at this stage.
        self._slope = memory.array(states)
        self._total = memory.array(states)  # The sum that becomes the next step's start.

    def start(self, i: Index) -> None:
        self._stage[i] = self._total[i] = self.step[i]

    def state(self, row: str) -> Vectors:
        return self._stage

    def advance(self, row: str, slopes: _Slopes, factor: Callable[[Column], str]) -> None:
        w = self._w
        slopes(self._slope.__setitem__)
        weight, reach, check = map(factor, (Column.WEIGHT, Column.REACH, Column.CHECK))

        def update(i: Index) -> None:
            slope = self._slope[i]
            self._total[i] = w.add(self._total[i], w.mul(weight, slope))
            self._stage[i] = w.add(self.step[i], w.mul(reach, slope))
            self.check[i] = w.add(self.check[i], w.mul(check, slope))

        self._for_each_state(update)

    def commit(self, row: str, width: int) -> None:
        def settle(i: Index) -> None:
            self._stage[i] = self.step[i] = self._total[i]

        self._for_each_state(settle)


class _StoredStages:
    """The same for a large model, which waits on memory, and so must pass over its states as seldom as it can.

    Each stage writes only the state of the next. The slopes are recovered from those once, when the step ends.
    """

    def __init__(self, w: Writer, memory: Allocator, states: int) -> None:
        self._w = w
        self._states = states
        self._memory = memory
        self.step = memory.array(5 * states)  # The state at the start of the step, then after each stage.
        self.check = memory.array(states)

    def start(self, i: Index) -> None:
        pass

    def state(self, row: str) -> Vectors:
        return self.step.skipping(self._w.index(self._w.load_whole(row, Column.STAGE), self._states))

    def advance(self, row: str, slopes: _Slopes, factor: Callable[[Column], str]) -> None:
        w = self._w
        following = self.state(row).skipping(self._states)
        reach = factor(Column.REACH)
        slopes(lambda i, slope: following.__setitem__(i, w.add(self.step[i], w.mul(reach, slope))))

    def commit(self, row: str, width: int) -> None:
        w = self._w
        rows = [w.address(row, (stage - 3) * width) for stage in range(4)]
        stages = [self.step.skipping((stage + 1) * self._states) for stage in range(4)]
        weights, checks = (
            [w.div(w.broadcast(one, column), w.broadcast(one, Column.REACH)) for one in rows]
            for column in (Column.WEIGHT, Column.CHECK)
        )

        def settle(i: Index) -> None:
            start = self.step[i]
            changes = [w.sub(stage[i], start) for stage in stages]
            self.step[i] = w.add(start, reduce(w.add, map(w.mul, weights, changes)))
            self.check[i] = reduce(w.add, map(w.mul, checks, changes), self.check[i])

        self._memory.for_each(self._states, settle)


class Stages:
    """`w` holds the kernel of a graph from (x, t, p) to (start, rhs, outputs)."""

    def __init__(self, graph: Graph, moving: bool) -> None:
        self.graph = graph
        self._moving = moving
        self.fixed = self._frontier({_PARAMETERS})
        self.tabulated = [] if moving else self._frontier({_TIME})
        self.driven = self._frontier({_TIME, _TIME | _PARAMETERS} if moving else {_TIME | _PARAMETERS})
        self._states = states = len(graph.outputs[0])
        self.w = w = _jit.writer(small=states <= _FEW_STATES)
        self.memory = memory = Allocator(w, in_registers=states <= _MOST_IN_REGISTERS)
        self._method = (_RunningSums if states <= _MOST_IN_REGISTERS else _StoredStages)(w, memory, states)
        self._step = self._method.step
        self._check = self._method.check
        self._scale = memory.array(states)
        self._worst = w.variable()  # Of the states' errors.
        self._begin = w.variable()  # Of the piece of a cell that each lane is crossing.
        self._stop = w.variable()
        self._time = w.variable()
        self._write()

    def _frontier(self, uses: set[int]) -> list[int]:
        """The nodes with one of these dependencies that are results, or that feed a node with others."""
        graph = self.graph
        results = [index for output in graph.outputs for index in output]
        feeding = [a for i in graph.needed(results) if graph.uses[i] not in uses for a in graph.nodes[i].args]
        return sorted({index for index in results + feeding if graph.uses[index] in uses})

    def _write(self) -> None:
        w = self.w
        graph = self.graph
        fixed = self.memory.array(len(self.fixed))
        driven = self.memory.array(len(self.driven))
        width = len(Column) + len(self.tabulated)
        with w.loop("%count", w.lanes) as lane:
            given = readers(graph, 2, lambda column: w.load("%given", w.index(column, "%count", lane)))
            given = self._keep(self.fixed, fixed, given)
            evaluate(w, graph, graph.outputs[0], given, self._step.__setitem__)
            self._for_each_state(self._start)
            w.store(w.broadcast("%span", 0), self._stop)
            with w.loop("%rows") as number:
                row = w.address("%table", w.index(number, width))
                if self._moving:
                    self._set_clock(row, lane)
                    given |= readers(graph, 1, lambda _: w.load(self._time))
                given |= {i: partial(w.broadcast, row, len(Column) + k) for k, i in enumerate(self.tabulated)}
                with w.when_positive(w.load_scalar(row, Column.REFRESH)):
                    given |= self._keep(self.driven, driven, given)
                given |= readers(graph, 0, self._method.state(row).__getitem__)
                with w.when_positive(w.load_scalar(row, Column.OBSERVE)):
                    self._observe(row, lane, given)
                with w.when_positive(w.load_scalar(row, Column.WEIGHT)):
                    self._advance(row, given)
                with w.when_positive(w.load_scalar(row, Column.COMMIT)):
                    self._method.commit(row, width)
                    with w.when_positive(w.load_scalar(row, Column.JUDGE)):
                        self._judge(row, lane)
                if self._moving:
                    unfinished = w.compare("olt", w.load(self._stop), w.broadcast(row, Column.END))
                    w.go_back(w.load_whole(row, Column.BACK), unfinished)
            self._for_each_state(lambda i: w.store(self._scale[i], "%scales", w.index(i, "%count", lane)))

    def _for_each_state(self, body: Callable[[Index], None]) -> None:
        self.memory.for_each(self._states, body)

    def _keep(self, nodes: list[int], kept: Vectors, given: Given) -> Given:
        """Compute some nodes into an array, from which later code reads them."""
        evaluate(self.w, self.graph, nodes, given, kept.__setitem__)
        return {index: partial(kept.__getitem__, place) for place, index in enumerate(nodes)}

    def _start(self, i: Index) -> None:
        w = self.w
        self._method.start(i)
        self._check[i] = 0.0
        self._scale[i] = w.select(w.compare("oeq", self._step[i], 0.0), w.broadcast("%floors", i), _TINY)

    def _set_clock(self, row: str, lane: str) -> None:
        """Each lane's time at this row. A piece ends at the lane's next breakpoint, or else with the cell."""
        w = self.w
        inset = w.broadcast("%span", 1)
        with w.when_positive(w.load_scalar(row, Column.OPEN)):
            w.store(w.load(self._stop), self._begin)
            w.store(w.broadcast(row, Column.END), self._stop)
            after = w.add(w.load(self._begin), w.mul(inset, 0.5))
            with w.loop("%own") as number:
                time = w.load("%breakpoints", w.index(number, "%count", lane))
                sooner = w.compare("olt", w.add(time, w.mul(inset, 0.5)), w.load(self._stop))
                chosen = w.logic("and", w.compare("ogt", time, after), sooner)
                w.store(w.select(chosen, time, w.load(self._stop)), self._stop)
        time = w.add(w.load(self._begin), w.mul(w.broadcast(row, Column.SHARE), self._length()))
        time = w.larger(time, w.add(w.load(self._begin), inset))
        latest = w.sub(w.load(self._stop), inset)
        w.store(w.select(w.compare("olt", time, latest), time, latest), self._time)
        with w.when_positive(w.load_scalar(row, Column.OBSERVE)):
            w.store(w.broadcast(row, Column.TIME), self._time)

    def _length(self) -> str:
        return self.w.sub(self.w.load(self._stop), self.w.load(self._begin))

    def _observe(self, row: str, lane: str, given: Given) -> None:
        w = self.w
        outputs = self.graph.outputs[2]
        first = w.index(w.load_whole(row, Column.SLOT), len(outputs))
        found = w.address("%found", w.index(first, "%count", lane))
        evaluate(w, self.graph, outputs, given, lambda k, value: w.store(value, found, w.index(k, "%count")))

    def _advance(self, row: str, given: Given) -> None:
        def factor(column: Column) -> str:
            value = self.w.broadcast(row, column)
            return self.w.mul(value, self._length()) if self._moving else value

        self._method.advance(row, partial(evaluate, self.w, self.graph, self.graph.outputs[1], given), factor)

    def _judge(self, row: str, lane: str) -> None:
        """Add the largest relative error of the last two steps to that of their cell."""
        w = self.w

        def weigh(i: Index) -> None:
            size = w.intrinsic("fabs", self._step[i])
            self._scale[i] = scale = w.larger(w.mul(size, _SMALL), self._scale[i])
            error = w.div(w.intrinsic("fabs", self._check[i]), w.add(size, scale))
            w.store(w.larger(error, w.load(self._worst)), self._worst)
            self._check[i] = 0.0

        w.store(0.0, self._worst)
        self._for_each_state(weigh)
        error = w.mul(w.load(self._worst), w.broadcast(row, Column.JUDGE))
        place = w.index(w.load_whole(row, Column.SLOT), "%count", lane)
        w.store(w.add(w.load("%errors", place), error), "%errors", place)
