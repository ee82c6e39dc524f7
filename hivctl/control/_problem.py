"""An optimal control problem, checked and put in the one form that both solvers read."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from hivctl.base import InputError, check_count, check_number, unknown
from hivctl.control._terms import Constraint, Part, Term
from hivctl.dynamics import Model, Params, System, settable_names, time_points


@dataclass(frozen=True)
class Piece:
    """`weight` times rate `index` integrated between two times, or level `index` at the end or at every time."""

    kind: str
    index: int
    weight: float
    start: float
    until: float


class Problem:
    """Minimise row 0, keeping each further row within `floor` and `ceiling`.

    A row is a constant plus pieces, which refer to `rates` and `levels`: expressions of x, u, t and the
    uncertain values p. A schedule is an array (knot, control): the controls at each of `knots` if `kind` is
    "linear", and between each two if it is "step". `mesh` holds every time at which anything jumps or is read.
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
    ) -> None:
        if kind not in ("linear", "step"):
            raise unknown("kind of control", kind, ["linear", "step"])
        self.start, self.until = time_points(start, until, [start])[0], check_number("until", until)
        self.kind, self.names = kind, _control_names(model, controls, params, uncertain)
        self.system = system = System(model, params, [*self.names, *uncertain])
        self.u, self.p = system.p[: len(self.names), :], system.p[len(self.names) :, :]
        if ca.depends_on(system.x0, self.u):
            raise InputError("A start value depends on a control. Give the start a parameter of its own.")
        limits = zip(self.names, *system.limits(), strict=False)
        self.lower, self.upper = np.array([_range(name, controls[name], *allowed) for name, *allowed in limits]).T

        self.sign, self.constraints = 1.0 if maximize is None else -1.0, _constraints(subject_to)
        terms = [self.sign * _objective(minimize, maximize), *(c.term for c in self.constraints)]
        self.rates: list[ca.SX] = []
        self.levels: list[ca.SX] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self.rows = [[self._piece(part) for part in term.parts] for term in terms]
        self.constants = np.array([term.constant for term in terms])
        self.floor, self.ceiling = np.array([(-np.inf, np.inf), *(c.limits for c in self.constraints)]).T

        even = np.linspace(self.start, self.until, check_count("intervals", intervals) + 1)
        self.knots = even if control_intervals is None else self._knots(control_intervals)
        read = [time for row in self.rows for piece in row for time in (piece.start, piece.until)]
        breaks = system.breaks(self.start, self.until, ca.vertcat(system.rhs, *self.rates, *self.levels))
        self.mesh = self._merged(breaks, self.knots, np.array(read), even)
        self.shape = len(self.knots) - (kind == "step"), len(self.names)
        self.linear = sparse.csr_matrix((0, math.prod(self.shape))), np.empty(0), np.empty(0)
        self._limit_changes(max_change or {})

    def restrict(self, matrix: Any, lower: Any, upper: Any) -> None:
        """Keep `matrix` times the flattened schedule between `lower` and `upper`."""
        old, count = self.linear, matrix.shape[0]
        lower, upper = (
            np.append(old[1], np.broadcast_to(lower, count)),
            np.append(old[2], np.broadcast_to(upper, count)),
        )
        self.linear = sparse.vstack([old[0], sparse.csr_matrix(matrix)], format="csr"), lower, upper

    def spread(self, mesh: np.ndarray, fractions: np.ndarray) -> sparse.csr_matrix:
        """The matrix that turns a schedule into the controls at given fractions of each cell of a mesh."""
        times = (mesh[:-1, None] + np.diff(mesh)[:, None] * fractions).ravel()
        left = np.repeat(np.searchsorted(self.knots, (mesh[:-1] + mesh[1:]) / 2) - 1, len(fractions))
        rows, shape = np.arange(len(times)), (len(times), self.shape[0])
        if self.kind == "step":
            return sparse.csr_matrix((np.ones(len(times)), (rows, left)), shape)
        share = ((times - self.knots[left]) / np.diff(self.knots)[left]).clip(0, 1)
        return sparse.csr_matrix((np.r_[1 - share, share], (np.r_[rows, rows], np.r_[left, left + 1])), shape)

    def is_path(self, row: int) -> bool:
        """Whether a row must hold at every time."""
        return any(piece.kind == "always" for piece in self.rows[row])

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each row's value lies outside its limits."""
        return np.maximum(np.maximum(self.floor - values, values - self.ceiling), 0)

    def usual_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """A finite range for each control, in which to look first."""
        lower = np.where(np.isfinite(self.lower), self.lower, np.minimum(self.upper, 1) - 2)
        return lower, np.where(np.isfinite(self.upper), self.upper, np.maximum(lower, 0) + 1)

    def _piece(self, part: Part) -> Piece:
        start = self.start if part.start is None else part.start
        until = self.until if part.until is None else part.until
        if not self.start <= start <= until <= self.until or (start == until and part.kind != "final"):
            raise InputError(f"The times in {part} must lie in order between {self.start:g} and {self.until:g}.")
        x, _, rhs, expression = self.system.observe([part.quantity])
        kind = part.kind
        if x.numel() > self.system.x.numel():
            if kind != "final" or part.discount:
                raise InputError(f"{part.quantity!r} is a running total. Use a plain final() of it, or its rate.")
            kind, expression = "integral", rhs[-1]
        known = self.rates if kind == "integral" else self.levels
        key = kind == "integral", part.discount, part.quantity if isinstance(part.quantity, str) else id(part.quantity)
        if key not in self._known:
            self._known[key] = len(known)
            known.append(ca.densify(expression * ca.exp(-part.discount * (self.system.t - self.start))))
        return Piece(kind, self._known[key], part.weight, start, until)

    def _knots(self, given: int | Sequence[float]) -> np.ndarray:
        if not isinstance(given, Iterable):
            return np.linspace(self.start, self.until, check_count("control_intervals", given, "intervals") + 1)
        return self._merged(np.array([self.start, self.until]), time_points(self.start, self.until, list(given)))

    def _merged(self, *groups: np.ndarray) -> np.ndarray:
        """All the times in order. Of two that differ by a rounding error, the one from the earlier group stays."""
        times = np.concatenate(groups)
        order = np.argsort(times, kind="stable")
        firsts = np.flatnonzero(np.diff(times[order], prepend=-np.inf) > 1e-9 * (self.until - self.start))
        return times[np.minimum.reduceat(order, firsts)]

    def _limit_changes(self, max_change: Mapping[str, float]) -> None:
        if not isinstance(max_change, Mapping):
            raise InputError("max_change must map controls to their largest change per unit time, as in {'u': 0.1}.")
        count, gaps = self.shape[0], np.diff(self.knots)[: self.shape[0] - 1]
        for name, limit in max_change.items():
            if name not in self.names:
                raise unknown("control", name, self.names)
            most = check_number(f"max_change of {name!r}", limit, 0) * gaps
            change = sparse.eye(count - 1, count, k=1) - sparse.eye(count - 1, count)
            self.restrict(sparse.kron(change, np.eye(len(self.names))[[self.names.index(name)]]), -most, most)


def nearest(mesh: np.ndarray, time: float) -> int:
    """The position in a mesh of a time that is on it, but for rounding."""
    return int(np.abs(mesh - time).argmin())


def inside(mesh: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Times (cell, fraction), kept just within each cell so that nothing looks across a jump."""
    left, right, inset = mesh[:-1, None], mesh[1:, None], 8 * np.spacing(np.abs(mesh).max())
    return np.clip(left + (right - left) * fractions, left + inset, right - inset)


def _control_names(model: Model, controls: Any, params: Params | None, uncertain: Sequence[str]) -> list[str]:
    if not isinstance(controls, Mapping) or not controls:
        raise InputError("controls must map at least one parameter to its range, as in {'u': (0, 0.5)}.")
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


def _constraints(given: Any) -> list[Constraint]:
    constraints = list(given) if isinstance(given, Iterable) and not isinstance(given, ca.SX) else [given]
    if given is not None and not all(isinstance(constraint, Constraint) for constraint in constraints):
        raise InputError("subject_to takes constraints such as integral(u) <= 10, final(I) <= 1 or always(I <= 0.15).")
    return [] if given is None else constraints
