"""An optimal control problem, checked and put in the one form that all the solvers read, and its meshes of time."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy import sparse

from hivctl.base import InputError, SolverError, check_count, check_number, unknown
from hivctl.control._terms import Constraint, Summand, Term
from hivctl.dynamics import Params, System, settable_names, time_points
from hivctl.epi import Model

# Two times that differ by less than this share of the run are one time.
_SAME_TIME = 1e-9

# The clock never quite stops, so that the times of a schedule stay distinct.
_SLOWEST = 1e-6

ENDS = np.array([0.0, 1.0])


@dataclass(frozen=True)
class Piece:
    """`weight` times rate `index` integrated between two times, or level `index` at the end or at every time."""

    kind: str
    index: int
    weight: float
    start: float
    until: float


class Problem:
    """Minimise row 0, keeping each further row within `floor` and `ceiling`, where x' = `rhs`.

    A row is a constant plus pieces, which refer to `rates` and `levels`: expressions of x, u, t and the
    uncertain values p. A schedule is an array (knot, control): the controls at each of `knots` if `kind` is
    "linear", and between each two if it is "step". `mesh` holds every time at which anything jumps or is read.
    `like` is an earlier problem with the same model, parameters and span, whose equations are used again if it has
    the same controls.
    """

    def __init__(
        self,
        model: Model,
        controls: Mapping[str, tuple[float, float]],
        until: float,
        *,
        minimize: Term | None = None,
        maximize: Term | None = None,
        subject_to: Iterable[Constraint] = (),
        params: Params | None = None,
        start: float = 0.0,
        intervals: int = 100,
        control_intervals: int | Sequence[float] | None = None,
        kind: str = "linear",
        max_change: Mapping[str, float] | None = None,
        uncertain: Sequence[str] = (),
        like: "Problem | None" = None,
    ) -> None:
        if kind not in ("linear", "step"):
            raise unknown("kind of control", kind, ["linear", "step"])
        self.kind = kind
        self.start = time_points(start, until, [start])[0]
        self.until = check_number("until", until)
        self.names = _control_names(model, controls, params, uncertain)
        free = (*self.names, *uncertain)
        like = like if like is not None and like.system.free == free else None
        system = System(model, params, free) if like is None else like.system
        self.system: System = system
        self.x = system.x
        self.t = system.t
        self.u = system.p[: len(self.names), :]
        self.p = system.p[len(self.names) :, :]
        self.rhs = system.rhs
        if ca.depends_on(system.x0, self.u):
            raise InputError("A start value depends on a control. Give the start a parameter of its own.")
        allowed = zip(self.names, *system.limits(), strict=False)
        ranges = [_range(name, controls[name], *ends) for name, *ends in allowed]
        self.lower, self.upper = np.reshape(ranges, (-1, 2)).T

        self.sign = 1.0 if maximize is None else -1.0
        self.constraints = constraint_list(subject_to)
        terms = [self.sign * _objective(minimize, maximize), *(c.term for c in self.constraints)]
        self.rates: list[ca.SX] = []
        self.levels: list[ca.SX] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._observed: dict[str | int, tuple[ca.SX, ca.SX, ca.SX, ca.SX]] = {}
        self.rows = [[self._piece(part) for part in term.parts] for term in terms]
        self.constants = np.array([term.constant for term in terms])
        self.floor, self.ceiling = np.array([(-np.inf, np.inf), *(c.limits for c in self.constraints)]).T

        even = np.linspace(self.start, self.until, check_count("intervals", intervals) + 1)
        self.has_free_knots = control_intervals is None and kind == "linear" and not max_change
        self.knots = even if control_intervals is None else self._knots(control_intervals)
        if like is not None and self._known.keys() == like._known.keys():
            self.breaks: np.ndarray = like.breaks
        else:
            self.breaks = system.breaks(self.start, self.until, ca.vertcat(self.rhs, *self.rates, *self.levels))
        self.read = np.array([time for row in self.rows for piece in row for time in (piece.start, piece.until)])
        self.mesh = self._merged(self.breaks, self.knots, self.read, even)
        self._most_change = self._change_limits(max_change)
        self._lay_out_schedule()

    @cached_property
    def slopes(self) -> ca.Function:
        """From x, u and t to x' and then the rates. Only a problem with no uncertain values has it."""
        results = ca.densify(ca.vertcat(self.rhs, *self.rates))
        return ca.Function("slopes", [self.x, self.u, self.t], [results], {"cse": True})

    def restrict(self, matrix: Any, lower: Any, upper: Any) -> None:
        """Keep `matrix` times the flattened schedule between `lower` and `upper`. The knots can then not change."""
        self.has_free_knots = False
        self._add_rows(matrix, lower, upper)

    def with_knots(self, times: np.ndarray) -> "Problem":
        """The same problem with further knots. It must have free knots: no grid or limit of the user's holds them."""
        problem = copy(self)
        problem.mesh = self._merged(self.mesh, times)
        problem.knots = np.union1d(self.knots, [problem.mesh[nearest(problem.mesh, time)] for time in times])
        problem._lay_out_schedule()
        return problem

    def changes(self, control: int) -> Any:
        """The matrix from the flattened schedule to one control's change from each knot to the next."""
        knots, controls = self.shape
        differences = sparse.eye(knots - 1, knots, k=1) - sparse.eye(knots - 1, knots)
        return sparse.kron(differences, np.eye(controls)[[control]], format="csr")

    def spread(self, mesh: np.ndarray, fractions: np.ndarray) -> sparse.csr_matrix:
        """The matrix that turns a schedule into the controls at given fractions of each cell of a mesh."""
        times = (mesh[:-1, None] + np.diff(mesh)[:, None] * fractions).ravel()
        left = np.repeat(np.searchsorted(self.knots, (mesh[:-1] + mesh[1:]) / 2) - 1, len(fractions))
        rows = np.arange(len(times))
        shape = len(times), self.shape[0]
        if self.kind == "step":
            return sparse.csr_matrix((np.ones(len(times)), (rows, left)), shape)
        share = ((times - self.knots[left]) / np.diff(self.knots)[left]).clip(0, 1)
        return sparse.csr_matrix((np.r_[1 - share, share], (np.r_[rows, rows], np.r_[left, left + 1])), shape)

    def knot_shares(self) -> np.ndarray:
        """The share of the run that each knot of a schedule governs."""
        return np.diff(self.mesh) @ self.spread(self.mesh, np.array([0.5])) / (self.until - self.start)

    def clock(self, times: np.ndarray, schedule: np.ndarray) -> np.ndarray:
        """The model's time at some of the problem's times. They differ only if the end is free."""
        return times

    def is_path(self, row: int) -> bool:
        """Whether a row must hold at every time."""
        return any(piece.kind == "always" for piece in self.rows[row])

    @property
    def has_paths(self) -> bool:
        return any(map(self.is_path, range(len(self.rows))))

    def is_mixed(self, piece: Piece) -> bool:
        """Whether a piece's level depends on the controls themselves, and not only through the states."""
        return bool(ca.depends_on(self.levels[piece.index], self.u[: len(self.names)]))

    def may_jump(self, piece: Piece, times: np.ndarray) -> np.ndarray:
        """At which of a path's times, from its first, the level must be read just after the time as well."""
        mixed = self.is_mixed(piece)
        jumps = np.zeros(len(times), dtype=bool)
        if ca.depends_on(self.levels[piece.index], self.t):
            jumps |= np.isin(times, self.breaks)
        if mixed and self.kind == "step":
            jumps |= np.isin(times, self.knots)
        jumps[0] = mixed or times[0] > self.start  # Nothing can change the state at the very start.
        return jumps

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each row's value lies outside its limits."""
        return np.maximum(np.maximum(self.floor - values, values - self.ceiling), 0)

    def usual_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """A finite range for each control, in which to look first."""
        lower = np.where(np.isfinite(self.lower), self.lower, np.minimum(self.upper, 1) - 2)
        return lower, np.where(np.isfinite(self.upper), self.upper, np.maximum(lower, 0) + 1)

    def _lay_out_schedule(self) -> None:
        """Its `shape`, and the `linear` rows that limit it."""
        self.shape = len(self.knots) - (self.kind == "step"), self.u.numel()
        self.linear = sparse.csr_matrix((0, math.prod(self.shape))), np.empty(0), np.empty(0)
        self._limit_changes()

    def _limit_changes(self) -> None:
        for control, limit in self._most_change.items():
            most = limit * np.diff(self.knots)[: self.shape[0] - 1]
            self._add_rows(self.changes(control), -most, most)

    def _add_rows(self, matrix: Any, lower: Any, upper: Any) -> None:
        rows, lowest, highest = self.linear
        self.linear = (
            sparse.vstack([rows, sparse.csr_matrix(matrix)], format="csr"),
            np.append(lowest, np.broadcast_to(lower, matrix.shape[0])),
            np.append(highest, np.broadcast_to(upper, matrix.shape[0])),
        )

    def _piece(self, part: Summand) -> Piece:
        start = self.start if part.start is None else part.start
        until = self.until if part.until is None else part.until
        if not self.start <= start <= until <= self.until or (start == until and part.kind != "final"):
            raise InputError(f"The times in {part} must lie in order between {self.start:g} and {self.until:g}.")
        quantity = part.quantity if isinstance(part.quantity, str) else id(part.quantity)
        if quantity not in self._observed:
            self._observed[quantity] = self.system.observe([part.quantity])
        x, _, rhs, expression = self._observed[quantity]
        kind = part.kind
        if x.numel() > self.x.numel():
            if kind != "final" or part.discount:
                raise InputError(f"{part.quantity!r} is a running total. Use a plain final() of it, or its rate.")
            kind = "integral"
            expression = rhs[-1]
        known = self.rates if kind == "integral" else self.levels
        key = kind == "integral", part.discount, quantity
        if key not in self._known:
            self._known[key] = len(known)
            known.append(ca.densify(expression * ca.exp(-part.discount * (self.t - self.start))))
        return Piece(kind, self._known[key], part.weight, start, until)

    def _knots(self, given: int | Sequence[float]) -> np.ndarray:
        if not isinstance(given, Iterable):
            return np.linspace(self.start, self.until, check_count("control_intervals", given, "intervals") + 1)
        return self._merged(np.array([self.start, self.until]), time_points(self.start, self.until, list(given)))

    def _merged(self, *groups: np.ndarray) -> np.ndarray:
        """All the times in order. Of two that differ by a rounding error, the one from the earlier group stays."""
        times = np.concatenate(groups)
        order = np.argsort(times, kind="stable")
        firsts = np.flatnonzero(np.diff(times[order], prepend=-np.inf) > _SAME_TIME * (self.until - self.start))
        return times[np.minimum.reduceat(order, firsts)]

    def _change_limits(self, max_change: Mapping[str, float] | None) -> dict[int, float]:
        """The largest change per unit time, by the control's position."""
        if max_change is None:
            return {}
        if not isinstance(max_change, Mapping):
            raise InputError("max_change must map controls to their largest change per unit time, as in {'u': 0.1}.")
        limits = {}
        for name, limit in max_change.items():
            if name not in self.names:
                raise unknown("control", name, self.names)
            limits[self.names.index(name)] = check_number(f"max_change of {name!r}", limit, 0)
        return limits


def constraint_list(given: Any) -> list[Constraint]:
    """What `subject_to` was given: nothing, one constraint or several."""
    if given is None:
        return []
    constraints = list(given) if isinstance(given, Iterable) and not isinstance(given, ca.SX) else [given]
    if not all(isinstance(constraint, Constraint) for constraint in constraints):
        raise InputError("subject_to takes constraints such as integral(u) <= 10, final(I) <= 1 or always(I <= 0.15).")
    return constraints


def _control_names(model: Model, controls: Iterable[str], params: Params | None, uncertain: Sequence[str]) -> list[str]:
    settable_names(model)
    for name in controls:
        if name not in model.parameters:
            raise unknown("control", name, model.parameters, "A control is a parameter of the model.")
        if name in uncertain or (isinstance(params, Mapping) and name in params):
            raise InputError(f"{name!r} is a control, so it cannot also be given a value. Remove one of the two.")
    return list(controls)


def _range(name: str, given: Any, least: float, most: float) -> tuple[float, float]:
    pair = tuple(given) if isinstance(given, Iterable) else ()
    if len(pair) != 2 or not all(isinstance(end, numbers.Real) for end in pair) or not pair[0] <= pair[1]:
        raise InputError(f"The range of control {name!r} must be (lowest, highest), not {given!r}.")
    if pair[0] < least or pair[1] > most or pair[0] == math.inf or pair[1] == -math.inf:
        raise InputError(f"Parameter {name!r} can only be from {least:g} to {most:g}. Narrow its range in controls.")
    return float(pair[0]), float(pair[1])


def _objective(minimize: Any, maximize: Any) -> Term:
    if (minimize is None) == (maximize is None):
        raise InputError("Give one objective, as minimize= or as maximize=.")
    objective = maximize if minimize is None else minimize
    if not isinstance(objective, Term) or not objective.parts:
        raise InputError("The objective must be made of integral(...) and final(...), as in minimize=final(R).")
    return objective


class FreeEndProblem(Problem):
    """The end lies between `earliest` and `until`, and nothing has a fixed date after `pivot`.

    Up to `pivot` the problem's time is the model's. After it, the model's clock runs at a speed of at most one. That
    speed is the schedule's last column, and linear rows hold it constant, which keeps the program banded.
    """

    def __init__(self, earliest: float, pivot: float, **arguments: Any) -> None:
        self.pivot = pivot
        super().__init__(**arguments)
        speed = ca.SX.sym("speed")
        pace = ca.if_else(self.t > pivot, speed, 1)
        clock = pivot + pace * (self.t - pivot)
        self.rhs = pace * ca.substitute(self.rhs, self.t, clock)
        self.rates = [pace * ca.substitute(rate, self.t, clock) for rate in self.rates]
        self.levels = [ca.substitute(level, self.t, clock) for level in self.levels]
        if pivot > self.start:
            self.breaks = np.union1d(self.breaks, [pivot])
            if arguments.get("control_intervals") is None:
                self.knots = self._merged(np.array([pivot]), self.knots)
            self.mesh = self._merged(self.breaks, self.knots, self.mesh)

        self.u = ca.vertcat(self.u, speed)
        self.lower = np.append(self.lower, max((earliest - pivot) / (self.until - pivot), _SLOWEST))
        self.upper = np.append(self.upper, 1.0)
        self._lay_out_schedule()

    def clock(self, times: np.ndarray, schedule: np.ndarray) -> np.ndarray:
        return np.where(times > self.pivot, self.pivot + schedule[0, -1] * (times - self.pivot), times)

    def speed_to_end_at(self, time: float) -> float:
        """The speed that ends the run nearest to a time."""
        return float(np.clip((time - self.pivot) / (self.until - self.pivot), self.lower[-1], 1))

    def _limit_changes(self) -> None:
        """The speed is constant. The time between two knots is a fixed part, and a part in proportion to the speed."""
        values, columns = self.shape
        self._add_rows(self.changes(columns - 1), 0, 0)
        fixed = np.diff(np.minimum(self.knots, self.pivot))[: values - 1]
        stretched = np.diff(np.maximum(self.knots, self.pivot))[: values - 1]
        at_full_speed = sparse.kron(sparse.diags(stretched, shape=(values - 1, values)), np.eye(columns)[-1:])
        for control, limit in self._most_change.items():
            for side in (1, -1):
                self._add_rows(side * self.changes(control) - limit * at_full_speed, -np.inf, limit * fixed)


def free_end_problems(earliest: float, latest: float, **arguments: Any) -> list[FreeEndProblem]:
    """A problem for each stretch of the range in which nothing is dated: no jump, no campaign, no listed knot."""
    listed = arguments.pop("control_intervals")
    whole = Problem(until=latest, control_intervals=listed, **arguments)
    dates = np.concatenate([[whole.start], whole.breaks, whole.read[whole.read < latest]])
    if isinstance(listed, Iterable):
        listed = time_points(whole.start, latest, list(listed))
        dates = np.append(dates, listed)
    ends = np.union1d([earliest, latest], dates[(earliest < dates) & (dates < latest)])
    problems = []
    for first, last in pairwise(ends):
        knots = [whole.start, *listed[(whole.start < listed) & (listed < last)]] if np.ndim(listed) else listed
        pivot = dates[dates <= first].max()
        problems.append(FreeEndProblem(first, pivot, until=last, control_intervals=knots, **arguments))
    return problems


class InfeasibleError(SolverError):
    """No schedule was found that meets the constraints. `nearest` maps those at fault to the value in reach."""

    def __init__(self, nearest: dict[str, float]) -> None:
        super().__init__(nearest)
        self.nearest = nearest

    def __str__(self) -> str:
        faults = unmet(self.nearest)
        return f"The problem is infeasible: {faults}. Loosen that or another constraint, or widen the controls."


def unmet(nearest: dict[str, float]) -> str:
    """The constraints at fault and the values in reach, in words."""
    return "; ".join(f"{label} cannot be met, and the nearest is {value:.6g}" for label, value in nearest.items())


def constraint_table(problem: Problem, values: np.ndarray, prices: np.ndarray) -> pd.DataFrame:
    """A row for each constraint, from the values of all the problem's rows."""
    columns = {"value": values[1:], "bound": [c.bound for c in problem.constraints], "shadow_price": prices}
    return pd.DataFrame(columns, index=pd.Index([c.label for c in problem.constraints], name="constraint"))


def nearest(mesh: np.ndarray, time: float) -> int:
    """The position in a mesh of a time that is on it, but for rounding."""
    return int(np.abs(mesh - time).argmin())


def inside(mesh: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Times (cell, fraction), kept just within each cell so that nothing looks across a jump."""
    left = mesh[:-1, None]
    right = mesh[1:, None]
    inset = 8 * np.spacing(np.abs(mesh).max())
    return np.clip(left + (right - left) * fractions, left + inset, right - inset)


def divided(mesh: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """A mesh with each cell cut into so many equal ones."""
    edges = np.append(0, np.cumsum(np.broadcast_to(counts, len(mesh) - 1)))
    return np.interp(np.arange(edges[-1] + 1), edges, mesh)
