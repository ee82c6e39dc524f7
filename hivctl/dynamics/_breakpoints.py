"""Breakpoint detection: the times at which a solver must stop, so that it steps over no switch and no brief pulse.

Each nonlinear operation does something of note only as its argument passes certain levels: a comparison jumps at
zero, `floor` at each whole number, a sine turns every quarter period, and `tanh` rises between -8 and 8. So the
equations give a switching function for each operation on time, and the breakpoints are its crossings of those levels.

Times are held as (set, breakpoint). Each row is in order, and a short one is filled out with the end of the run.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from hivctl.kernel import Formula, Graph, inset_for

# From times, and the set that each belongs to, to values.
TimeFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_HUGE = 1e150
# The bits of `Graph.uses`.
_STATE = 1
_TIME = 2
_PARAMETERS = 4
_MOST_DERIVATIVES = 5
_LARGEST_DERIVATIVE = 300  # In operations.
# The most breakpoints that one operation may have: for all parameter sets alike, and for each if they move.
_MOST_SHARED = 100_000
_MOST_OWN = 5_000
# Turning points are sought in this many parts of each stretch between breakpoints.
_PARTS = 16
# A smooth term whose breakpoints are further apart than this share of the run is too broad to be stepped over.
_BROAD = 1 / 16
_NO_PARAMETERS = np.empty((1, 0))


class Levels(NamedTuple):
    """Some `values` in increasing order or, if there are none, every whole number."""

    values: tuple[float, ...] = ()

    def below(self, heights: np.ndarray) -> np.ndarray:
        """The number of the highest level that each height has reached."""
        return np.searchsorted(self.values, heights, side="right") - 1.0 if self.values else np.floor(heights)

    def at(self, numbers: np.ndarray) -> np.ndarray:
        return np.array(self.values)[numbers.astype(int)] if self.values else numbers


class Change(Enum):
    JUMP = "jump"
    KINK = "kink"
    SMOOTH = "smooth"


class Trend(IntEnum):
    """What a term is like between the breakpoints of the operations within it."""

    LEVEL = 0
    STRAIGHT = 1
    MONOTONIC = 2
    WAVY = 3


class _Rule(NamedTuple):
    change: Change
    levels: Levels
    argument: Callable[..., ca.SX]  # Of the operation's arguments.
    relative: bool = False  # Whether levels are multiples of the least size that is reached.


_ZERO = Levels((0.0,))
_WHOLE = Levels()
# Past 16, the exponential tails are below 1e-7. Steps that double keep each stretch well resolved.
_TAILS = Levels((-16.0, -8.0, -4.0, -2.0, 0.0, 2.0, 4.0, 8.0, 16.0))
# A quotient peaks where its divisor is least, and has faded once that is a thousand times greater.
_DIVISORS = Levels((1.001, 1.1, 2.0, 10.0, 1000.0))
_RULES = {
    **dict.fromkeys(("lt", "le", "eq", "ne"), _Rule(Change.JUMP, _ZERO, lambda a, b: a - b)),
    **dict.fromkeys(("floor", "ceil"), _Rule(Change.JUMP, _WHOLE, lambda a: a)),
    **dict.fromkeys(("fmin", "fmax"), _Rule(Change.KINK, _ZERO, lambda a, b: a - b)),
    **dict.fromkeys(("sin", "cos", "tan"), _Rule(Change.SMOOTH, _WHOLE, lambda a: a / (math.pi / 2))),
    **dict.fromkeys(("exp", "expm1", "tanh", "erf", "atan", "cosh"), _Rule(Change.SMOOTH, _TAILS, lambda a: a)),
    **dict.fromkeys(("pow", "constpow"), _Rule(Change.SMOOTH, _TAILS, lambda a, b: b * ca.log(ca.fabs(a)))),
    "sign": _Rule(Change.JUMP, _ZERO, lambda a: a),
    "copysign": _Rule(Change.JUMP, _ZERO, lambda a, b: a * b),
    "atan2": _Rule(Change.JUMP, _ZERO, lambda a, b: a),
    "fmod": _Rule(Change.JUMP, _WHOLE, lambda a, b: a / b),
    "remainder": _Rule(Change.JUMP, _WHOLE, lambda a, b: a / b + 0.5),
    "fabs": _Rule(Change.KINK, _ZERO, lambda a: a),
    "hypot": _Rule(Change.SMOOTH, _TAILS, lambda a, b: a / b),
    "sq": _Rule(Change.SMOOTH, Levels((-0.5, 0.0, 0.5)), lambda a: a),
    "inv": _Rule(Change.SMOOTH, _DIVISORS, lambda a: ca.fabs(a), relative=True),
    "div": _Rule(Change.SMOOTH, _DIVISORS, lambda a, b: ca.fabs(b), relative=True),
}
_LOGIC = {"lt", "le", "eq", "ne", "not", "and", "or", "floor", "ceil", "sign"}
_MAY_TURN = {"sq", "sin", "cos", "tan", "cosh", "hypot", "fabs", "fmin", "fmax"}
_KEEP_TREND = {"neg", "twice", "assign", "fabs", "fmin", "fmax", "if_else_zero"}


@dataclass(frozen=True, eq=False)
class SwitchingFunction:
    """What one operation on time depends on. It has breakpoints where `formula` passes `levels`, and where it turns."""

    change: Change
    moves: bool  # With the free parameters.
    within: frozenset[int]  # The places, in the list of switching functions, of those inside its arguments.
    formula: Formula | float  # A number is the time of the only breakpoint.
    levels: Levels = _ZERO
    straight: bool = True
    relative: bool = False
    derivatives: tuple[Formula, ...] = ()  # Of a formula that may turn, from the highest down to its slope.


class _Detector:
    """Reads from the equations which of their operations on time need a switching function.

    `found` lists inner operations before outer ones. `cautions` says what cannot be detected.

    `curves` are smooth but for their knots, so that smooth functions of them need none.
    """

    def __init__(self, expression: ca.SX, t: ca.SX, p: ca.SX, curves: Sequence[ca.SX]) -> None:
        known = {symbol.element_hash() for symbol in (t, *ca.symvar(p))}
        both = ca.vertcat(ca.vec(expression), *curves)
        states = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(both) if s.element_hash() not in known))
        self._graph = graph = Graph([states, t, p], [expression, ca.vertcat(ca.SX(0, 1), *curves)], calls=True)
        self._t = t
        self._p = p
        self.found: list[SwitchingFunction] = []
        self.cautions: set[str] = set()
        self.jumps_with_state = False
        self._trends: dict[int, Trend] = {}
        self._within: dict[int, frozenset[int]] = {}
        self._direct: set[int] = set()  # Nodes that depend on time other than through a curve.
        self._curves = set(graph.outputs[1])
        for index in graph.needed(graph.outputs[0]):
            if graph.uses[index] & _STATE or graph.nodes[index].op.startswith("call"):
                self._visit_state(index)
            elif graph.uses[index] & _TIME:
                self._visit_time(index)

    def _visit_state(self, index: int) -> None:
        op, args, _ = self._graph.nodes[index]
        direct = not self._direct.isdisjoint(args)
        if direct and op not in _LOGIC:
            self._direct.add(index)
        if op.startswith("call") and self._graph.uses[index] & _TIME:
            self.cautions.add("passes time to another CasADi function, such as a table")
        elif op in _RULES and _RULES[op].change is Change.JUMP:
            self.jumps_with_state = True
            if direct:
                self.cautions.add("has a switch that depends on both time and the compartments")
            elif _RULES[op].levels is _WHOLE:
                self.cautions.add(f"takes {op} of a compartment")

    def _visit_time(self, index: int) -> None:
        op, args, _ = self._graph.nodes[index]
        trends = [self._trends.get(arg, Trend.LEVEL) for arg in args]
        within = frozenset[int]().union(*(self._within.get(arg, ()) for arg in args))
        self._trends[index] = _trend(op, trends)
        if index not in self._curves and (not args or not self._direct.isdisjoint(args)) and self._trends[index]:
            self._direct.add(index)
        if op in _RULES and any(trends) and (function := self._switching_function(index, trends, within)):
            within |= {len(self.found)}
            self.found.append(function)
        elif op in _MAY_TURN and any(trends):
            self._trends[index] = Trend.WAVY
        self._within[index] = within

    def _switching_function(self, index: int, trends: list[Trend], within: frozenset[int]) -> SwitchingFunction | None:
        graph = self._graph
        op, args, _ = graph.nodes[index]
        rule = _RULES[op]
        moves = bool(graph.uses[index] & _PARAMETERS)
        direct = not self._direct.isdisjoint(args)
        if rule.change is Change.SMOOTH and (not direct or index in self._curves or (op == "div" and not trends[1])):
            return None
        if rule.relative and any(self.found[place].levels is _TAILS and self.found[place].straight for place in within):
            return None  # As in a logistic curve, whose exponential has located it already.
        if rule.change is Change.KINK and moves and not direct:
            return None
        if op in ("eq", "ne") and direct:
            self.cautions.add("tests time for equality, which holds only for an instant and so has no effect")
        operands = {graph.nodes[arg].op: graph.nodes[arg].data for arg in args}
        date = operands.get("const")
        if op in ("lt", "le", "fmin", "fmax") and "input" in operands and isinstance(date, float):
            return SwitchingFunction(rule.change, moves, within, date)

        argument = rule.argument(*map(graph.expression, args))
        trend = _trend_of_function(op, trends)
        derivatives = self._derivatives(argument) if trend is Trend.WAVY else ()
        formula = Formula(argument, self._t, self._p)
        straight = trend <= Trend.STRAIGHT
        return SwitchingFunction(rule.change, moves, within, formula, rule.levels, straight, rule.relative, derivatives)

    def _derivatives(self, expression: ca.SX) -> tuple[Formula, ...]:
        """Two turns that are close together have a root of the next derivative between them, which shows them."""
        found = [ca.jacobian(expression, self._t)]
        while len(found) < _MOST_DERIVATIVES:
            higher = ca.jacobian(found[-1], self._t)
            if not ca.depends_on(higher, self._t) or ca.n_nodes(higher) > _LARGEST_DERIVATIVE:
                break
            found.append(higher)
        return tuple(Formula(derivative, self._t, self._p) for derivative in reversed(found))


def _trend(op: str, trends: list[Trend]) -> Trend:
    """Of an operation's result, from those of its arguments."""
    if not trends:
        return Trend.STRAIGHT
    worst = max(trends)
    if op in _LOGIC or not worst:
        return Trend.LEVEL
    if op in _KEEP_TREND or (op in ("add", "sub") and worst is Trend.STRAIGHT):
        return worst
    if len(trends) == 2 and all(trends):
        return Trend.WAVY
    if op in ("add", "sub", "mul") or (op in ("div", "fmod", "remainder", "copysign") and not trends[1]):
        return worst
    return Trend.WAVY if op in ("pow", "constpow") else max(worst, Trend.MONOTONIC)


def _trend_of_function(op: str, trends: list[Trend]) -> Trend:
    """Of an operation's switching function."""
    if op in ("pow", "constpow", "hypot", "copysign"):
        return Trend.WAVY
    if op in ("inv", "div"):
        return max(trends[-1], Trend.MONOTONIC)
    if op in ("fmod", "remainder"):
        return _trend("div", trends)
    return _trend("sub", trends) if len(trends) == 2 and op != "atan2" else trends[0]


class Breakpoints:
    """Where `expression` jumps, has a kink or changes quickly, strictly between `start` and `until`.

    `curves` are the values of the Curves within it, and `ordered` is true where their knots are in order.

    Attributes:
        shared: The times that hold for any value of the free parameters `p`.
        switches: Those of them that are jumps or kinks.
        moves: Whether there are others, which `own` finds for each parameter set.
        jumps_with_state: Whether the expression also jumps at times that depend on the state.
    """

    def __init__(
        self, expression: ca.SX, t: ca.SX, p: ca.SX, start: float, until: float, curves: Sequence[ca.SX], ordered: ca.SX
    ) -> None:
        detector = _Detector(expression, t, p, curves)
        self._ordered = None if ordered.is_constant() else Formula(ordered, t, p)
        self._functions = detector.found
        self._cautions = detector.cautions
        self._start = float(start)
        self._until = float(until)
        self._inset = inset_for(start, until)
        self._fixed: dict[int, np.ndarray] = {}
        for place, function in enumerate(self._functions):
            if not function.moves:
                self._fixed[place], too_many = self._search(function, self._fixed, _NO_PARAMETERS, _MOST_SHARED)
                if too_many.any():
                    self._cautions.add(f"changes over {_MOST_SHARED:,} times")
        switches, pulses = self._sorted(self._fixed)
        self.switches = np.unique(switches[switches < until])
        self.shared = np.union1d(self.switches, pulses[pulses < until])
        self.moves = self._ordered is not None or any(function.moves for function in self._functions)
        self.jumps_with_state = detector.jumps_with_state

    @property
    def caution(self) -> str | None:
        """A warning, if some changes cannot be found."""
        if not self._cautions:
            return None
        return (
            f"The model {', and '.join(sorted(self._cautions))}. A brief campaign written so can be missed. "
            "Write it as a Curve, or as a window of time alone, such as (t >= 5) * (t < 5.1)."
        )

    def defined(self, sets: np.ndarray) -> np.ndarray:
        """Which sets have their curves' knots in order."""
        if self._ordered is None:
            return np.ones(len(sets), dtype=bool)
        return self._ordered(np.full(len(sets), self._start), np.arange(len(sets)), sets) > 0

    def own(self, sets: np.ndarray) -> np.ndarray:
        """Each set's further breakpoints in order, filled out with `until`. NaN if it cannot be solved."""
        breakpoints = dict(self._fixed)
        lost = ~self.defined(sets)
        for place, function in enumerate(self._functions):
            if function.moves:
                breakpoints[place], too_many = self._search(function, breakpoints, sets, _MOST_OWN)
                lost |= too_many
        moving = {place: found for place, found in breakpoints.items() if place not in self._fixed}
        times = _merged(list(self._sorted(moving)), self._until)
        ends = np.full((len(sets), 1), self._until)
        times = np.hstack([np.broadcast_to(times, (len(sets), times.shape[1])), ends])
        times[lost] = np.nan
        return times

    def _search(
        self, function: SwitchingFunction, breakpoints: dict[int, np.ndarray], sets: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The breakpoints of one switching function, given those within it; and which sets have too many."""
        formula = function.formula
        if isinstance(formula, float):
            inside = [formula] if self._start < formula < self._until else []
            return np.array([inside]), np.zeros(1, dtype=bool)
        starts = np.full((len(sets), 1), self._start)
        ends = np.full((len(sets), 1), self._until)
        grid = np.hstack([_merged([starts, *(breakpoints[place] for place in function.within)], self._until), ends])
        turns = self._turns(function, grid, sets)
        grid = np.hstack([_merged([grid, turns], self._until), ends])
        unit = np.ones(len(sets))
        if function.relative:
            sizes = formula(grid, np.arange(len(sets))[:, None], sets)
            unit = np.fmin.reduce(sizes, axis=1).clip(1e-150)

        def values_at(times: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return formula(times, rows, sets) / unit[rows]

        with np.errstate(all="ignore"):
            found, too_many = _crossings(values_at, function.levels, grid, self._inset, function.straight, most)
        return _merged([found, turns] if function.change is Change.SMOOTH else [found], self._until), too_many

    def _turns(self, function: SwitchingFunction, grid: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """Where a switching function turns. The roots of each derivative bracket those of the next."""
        roots = np.empty((1, 0))
        if not function.derivatives:
            return roots
        fine = _subdivided(grid, _PARTS)
        for derivative in function.derivatives:
            brackets = np.hstack([_merged([fine, roots], self._until), grid[:, -1:]])
            values_at = partial(derivative, sets=sets)
            roots, _ = _crossings(values_at, Levels((0.0,)), brackets, self._inset, False, brackets.shape[1])
        return roots

    def _sorted(self, breakpoints: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The breakpoints of jumps and kinks, and those of smooth terms that are not broad."""
        hard = [np.empty((1, 0))]
        smooth = [np.empty((1, 0))]
        for place, found in breakpoints.items():
            (smooth if self._functions[place].change is Change.SMOOTH else hard).append(found)
        pulses = _merged(smooth, self._until)
        gaps = np.diff(np.where(pulses < self._until, pulses, np.nan), axis=1, prepend=np.nan, append=np.nan)
        close = (self._inset < gaps) & (gaps < _BROAD * (self._until - self._start))
        return _merged(hard, self._until), np.where(close[:, :-1] | close[:, 1:], pulses, self._until)


def _crossings(
    values_at: TimeFunction, levels: Levels, grid: np.ndarray, inset: float, straight: bool, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times at which `values_at` passes a level, and which sets have over `most` of them and so get none.

    Between points of `grid` the values_at must be monotonic, and a straight line if `straight`. It may jump at them.
    """
    rows, cells = np.nonzero(np.diff(grid, axis=1) > 2 * inset)
    early = grid[rows, cells] + inset
    late = grid[rows, cells + 1] - inset
    first = values_at(early, rows).clip(-_HUGE, _HUGE)
    last = values_at(late, rows).clip(-_HUGE, _HUGE)
    lowest = levels.below(np.minimum(first, last))
    counts = np.where(np.isnan(first + last), 0, levels.below(np.maximum(first, last)) - lowest)
    too_many = np.bincount(rows, counts, len(grid)) > most
    counts = np.where(too_many[rows], 0, counts).astype(int)

    # A level may also be passed at a point of the grid.
    at_point = np.flatnonzero((levels.below(last[:-1]) != levels.below(first[1:])) & (rows[:-1] == rows[1:]))
    at_point = at_point[~too_many[rows[at_point]]]
    points = _packed(grid[rows, cells + 1][at_point], rows[at_point], len(grid), grid[0, -1])

    cell = np.repeat(np.arange(len(counts)), counts)
    targets = levels.at(lowest[cell] + 1 + _places(counts))
    rows = rows[cell]
    early = early[cell]
    late = late[cell]

    def excess(times: np.ndarray, which: np.ndarray, level: np.ndarray) -> np.ndarray:
        return values_at(times, which).clip(-_HUGE, _HUGE) - level

    if straight or not len(cell):
        slope = (last - first)[cell] / (late - early)
        times = (early - (first[cell] - targets) / slope).clip(early, late)
        times = (times - excess(times, rows, targets) / slope).clip(early, late)  # Removes the rounding error.
    else:
        from scipy.optimize.elementwise import find_root

        times = find_root(excess, (early, late), args=(rows, targets), tolerances={"xatol": inset / 1000}).x
    return np.hstack([points, _packed(times, rows, len(grid), grid[0, -1])]), too_many


def _merged(parts: list[np.ndarray], until: float) -> np.ndarray:
    """All the breakpoints of some parts, of which any may have one row for all sets."""
    sets = max(len(part) for part in parts)
    breakpoints = np.sort(np.hstack([np.broadcast_to(part, (sets, part.shape[1])) for part in parts]), axis=1)
    return breakpoints[:, : (breakpoints < until).sum(axis=1).max()]


def _subdivided(grid: np.ndarray, parts: int) -> np.ndarray:
    """The grid with each cell cut into equal parts."""
    inner = grid[:, :-1, None] + np.diff(grid, axis=1)[..., None] * np.arange(parts) / parts
    return np.hstack([inner.reshape(len(grid), -1), grid[:, -1:]])


def _packed(times: np.ndarray, rows: np.ndarray, sets: int, until: float) -> np.ndarray:
    counts = np.bincount(rows, minlength=sets)
    breakpoints = np.full((sets, counts.max()), until)
    breakpoints[rows, _places(counts)] = np.where(np.isnan(times), until, times)
    return breakpoints


def _places(counts: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... within each of some groups of the given sizes."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
