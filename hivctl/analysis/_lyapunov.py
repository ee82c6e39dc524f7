"""Global stability of the endemic state, by the graph method of Shuai and van den Driessche (2013). Imports SymPy.

The candidate is L = sum of c_i x_i* g(y_i), where y = x / x* and g(y) = y - 1 - ln y, which is never negative. If a
term of x_i' is a flow a at the equilibrium times a function m(y), it adds c_i a (g(m) - g(m / y_i)) to L'. These terms
are the arcs of a weighted graph, and L' is never positive if the weights c make every g's coefficient zero or less.
Around its cycles, that is the balance which Kirchhoff's theorem solves. A linear programme finds such weights for any
number of susceptible classes, and exact fractions then confirm them, and LaSalle's principle.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import sympy as sp

from hivctl.analysis._algebra import Algebra
from hivctl.analysis._checks import Check
from hivctl.analysis._field import VectorField
from hivctl.analysis._numerics import reachable, with_progress
from hivctl.analysis._reproduction import Reproduction
from hivctl.analysis._stability import Equilibrium
from hivctl.dynamics import cvodes, latex_name, run_cvodes
from hivctl.dynamics.latex import aligned
from hivctl.dynamics.symbolic import IntractableError, exact, terms, write

_CLAIM = "The endemic state is globally stable"
_MOST_STATES = 50
_MOST_TERMS = 600
# The equilibrium is rounded to fractions. No flow may need to change by more than this share to make it exact again.
_ROUNDING = 1e-9
# Each run costs about the cube of the states, so a large model gets fewer.
_STARTS = 40
_STARTS_IF_LARGE = 6
# A run lasts so many times the slowest decay near the equilibrium, and has arrived if it is then within this share.
_LENGTHS = (30, 1000)
_ARRIVED = 1e-3


@dataclass(frozen=True, repr=False)
class Lyapunov(Check):
    """Whether there is just one endemic state, which attracts every start at which no compartment is empty.

    Attributes:
        holds: True, False, or None if it is neither shown nor refuted, or if there is no endemic state.
        evidence: "symbolic" for a proof by a Lyapunov function, "sampled" if runs from scattered starts all arrive,
            "counterexample", or "none".
        counterexample: A state that does not lead to the endemic one.
        reason: The evidence in words.
        function: For a proof, the Lyapunov function in SymPy. Compartments that do not act on infection are not in it.
        weights: Its coefficient for each compartment.
    """

    reason: str = ""
    function: sp.Expr | None = None
    weights: dict[str, float] | None = None

    def __str__(self) -> str:
        return f"{super().__str__()} {self.reason}"

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        """As plain data."""
        return super().to_dict() | {"reason": self.reason, "weights": self.weights}

    def latex(self) -> str:
        """The Lyapunov function as a LaTeX `aligned` block. It is empty if there is none."""
        if self.function is None or self.weights is None:
            return ""
        logs = {part.free_symbols.pop().name for part in self.function.atoms(sp.log)}
        parts = []
        for name, weight in self.weights.items():
            x = latex_name(name)
            factor = "" if np.isclose(weight, 1) else write(sp.Float(weight, 5), True)
            term = rf"\left({x} - {x}^{{*}} - {x}^{{*}} \ln \frac{{{x}}}{{{x}^{{*}}}}\right)" if name in logs else x
            parts.append(f"{factor} {term}".strip())
        return aligned([("L", " + ".join(parts))])


def global_stability(reproduction: Reproduction, equilibria: Sequence[Equilibrium], rates_change: bool) -> Lyapunov:
    """Look for a counterexample among the equilibria, then for a proof, and then at runs from many starts."""
    field = reproduction.field
    if rates_change or field.period is not None:
        return Lyapunov(_CLAIM, None, "none", reason="The rates go on changing, so the model never comes to rest.")
    endemic = sorted((e for e in equilibria if e.endemic), key=lambda e: e.stable)
    if not endemic:
        return Lyapunov(_CLAIM, None, "none", reason="No endemic state was found.")
    target = endemic[-1]
    x = np.array([target.state[name] for name in field.states])
    if len(endemic) > 1:
        return _refuted(
            field, np.array([endemic[0].state[name] for name in field.states]), "That is another endemic state."
        )
    if not target.stable and target.eigenvalues[0].real > 0:
        return _refuted(
            field, _with_totals(field, x * np.linspace(1, 1.01, len(x)), x), "It is not even locally stable."
        )
    for other in (e for e in equilibria if e.stable and e.hyperbolic and not e.endemic):
        start = np.array([other.state[name] for name in field.states]) + 1e-9 * x
        return _refuted(field, start, "A small outbreak dies out from there.")
    if not target.hyperbolic:
        return Lyapunov(_CLAIM, None, "none", reason="Its eigenvalues do not show even local stability.")
    if len(x) <= _MOST_STATES:
        with suppress(IntractableError):
            if proof := _proof(reproduction, x):
                return proof
    return _runs(field, x, -1 / target.eigenvalues[0].real)


def _refuted(field: VectorField, x: np.ndarray, reason: str) -> Lyapunov:
    return Lyapunov(_CLAIM, False, "counterexample", dict(zip(field.states, x.tolist(), strict=True)), reason)


class _Term(NamedTuple):
    """A product of powers of the states, over a polynomial with positive coefficients."""

    powers: tuple[int, ...]
    denominator: sp.Expr = sp.S.One

    def times(self, state: int, power: int) -> "_Term":
        return self._replace(powers=tuple(p + power * (k == state) for k, p in enumerate(self.powers)))


# For each state, the terms of its rate of change, each with its size at the equilibrium.
Flows = list[dict[_Term, sp.Rational]]


def _proof(reproduction: Reproduction, found: np.ndarray) -> Lyapunov | None:
    algebra = Algebra(reproduction, found, numeric=True)
    rest = dict(zip(algebra.x, map(exact, found), strict=True))
    for rhs, uses_totals in _equivalent_systems(algebra, rest):
        core = _core(rhs, [algebra.x[k] for k in reproduction.carriers])
        if core is None:
            continue
        with suppress(IntractableError):
            flows = [_flows(rhs[x], x, {x: rest[x] for x in core}) for x in core]
            if (weights := _weights(flows, [rest[x] != 0 for x in core], core)) is None:
                continue
            parts = (x - rest[x].n() * (1 + sp.log(x / rest[x].n())) if rest[x] else x for x in core)
            reason = (
                f"The Lyapunov function is a weighted sum of x - x* - x* ln(x / x*) over {', '.join(map(str, core))}"
            )
            reason += ", with each population at the size that it keeps or tends to." if uses_totals else "."
            return Lyapunov(
                _CLAIM,
                True,
                "symbolic",
                reason=reason + (" The other compartments follow." if len(core) < len(rest) else ""),
                function=sp.Add(*(weight * part for weight, part in zip(weights, parts, strict=True))),
                weights={x.name: weight for x, weight in zip(core, weights, strict=True)},
            )
    return None


def _equivalent_systems(
    algebra: Algebra, rest: dict[sp.Symbol, sp.Expr]
) -> Iterator[tuple[dict[sp.Symbol, sp.Expr], bool]]:
    """The equations, and then the same with each total that is constant, or tends to a constant, put at its value.

    That frees a standard incidence of N, and the susceptible of flows that come back to them from all the others.
    """
    field = algebra.field
    rhs = dict(zip(algebra.x, algebra.of(field.rhs), strict=True))
    if not all(change.is_rational_function(*algebra.x) for change in rhs.values()):
        return
    yield rhs, False
    populations = np.ones((1, len(rhs)), dtype=bool) if field.proportions else np.unique(field.same_population, axis=0)
    fixed = []
    for inside in populations:
        members = [x for x, member in zip(algebra.x, inside, strict=True) if member]
        change = sp.S.Zero if field.proportions else _expanded(sp.Add(*(rhs[x] for x in members)))
        exits = -change.coeff(members[0])
        if exits.is_Number and exits >= 0 and (change + exits * sp.Add(*members)).is_Number:
            fixed.append(members)
    for members in fixed:
        excess = sp.Add(*(x - rest[x] for x in members))

        def without_total(total: sp.Expr, among: list[sp.Symbol] = members, excess: sp.Expr = excess) -> sp.Expr:
            coefficients = total.as_coefficients_dict()
            return total - min((coefficients[x] for x in among), key=abs, default=0) * excess

        rhs = {x: change.replace(lambda part: part.is_Add, without_total) for x, change in rhs.items()}
        for x in (x for x in members if not field.infected[algebra.x.index(x)]):
            rhs[x] = without_total(_expanded(rhs[x]), [other for other in members if other != x])
    if fixed:
        yield rhs, True


def _expanded(expression: sp.Expr) -> sp.Expr:
    if terms(expression) > _MOST_TERMS:
        raise IntractableError
    return sp.expand(expression)


def _core(rhs: dict[sp.Symbol, sp.Expr], carriers: list[sp.Symbol]) -> list[sp.Symbol] | None:
    """The states that act on infection. None unless the others must come to rest once these have."""
    states = list(rhs)
    depends = reachable(np.array([[x in change.free_symbols for x in states] for change in rhs.values()]))
    acts = depends[[states.index(x) for x in carriers]].max(axis=0)
    others = [x for x, inside in zip(states, acts, strict=True) if not inside]
    if others:
        slopes = sp.Matrix([rhs[x] for x in others]).jacobian(others)
        if slopes.free_symbols or np.linalg.eigvals(np.array(slopes, dtype=float)).real.max() >= -1e-12 * max(
            abs(slopes)
        ):
            return None
    return [x for x in states if x not in others]


def _flows(change: sp.Expr, own: sp.Symbol, rest: dict[sp.Symbol, sp.Expr]) -> dict[_Term, sp.Rational]:
    """A state that is empty at the equilibrium has a scale of 1. The other terms are made to sum to exactly zero."""
    states = list(rest)
    scale = {x: size or sp.S.One for x, size in rest.items()}
    found: dict[_Term, sp.Rational] = defaultdict(lambda: sp.S.Zero)
    for part in sp.Add.make_args(_expanded(change)):
        top, bottom = part.as_numer_denom()
        polynomial = sp.Poly(bottom, *states)
        if not polynomial.domain.is_Exact or min(polynomial.coeffs()) <= 0 or not bottom.xreplace(rest):
            raise IntractableError
        for powers, coefficient in sp.Poly(top, *states).terms():
            size = coefficient * sp.Mul(*map(sp.Pow, scale.values(), powers)) / bottom.xreplace(rest)
            found[_Term(powers, polynomial.monic().as_expr())] += size
    if rest[own]:
        sizes = [
            size
            for term, size in found.items()
            if all(rest[x] or not p for x, p in zip(states, term.powers, strict=True))
        ]
        if abs(sum(sizes)) > _ROUNDING * sum(map(abs, sizes)):
            raise IntractableError
        found[_Term(tuple(int(x == own) for x in states))] -= sum(sizes)
    return {term: size for term, size in found.items() if size}


def _weights(flows: Flows, occupied: list[bool], states: list[sp.Symbol]) -> list[float] | None:
    """Those of a Lyapunov function that proves the claim, if there are any."""
    constant = _Term((0,) * len(flows))
    saturating = set()
    rows: dict[_Term, list[sp.Rational]] = defaultdict(lambda: [sp.S.Zero] * len(flows))
    for i, own in enumerate(flows):
        for term, size in own.items():
            for key, part in [(term, size), (term.times(i, -1), -size)][: 1 + occupied[i]]:
                # y / (1 + a y), scaled to be 1 where y is, lies between 1 and y. So its g is below that of y.
                if part > 0 and (k := _saturates(key, states)) is not None and occupied[k]:
                    saturating.add(k)
                    key = constant.times(k, 1)
                rows[key][i] += part
    rows.pop(constant, None)
    weights = _feasible([row for row in rows.values() if max(row) > 0], len(flows))
    if weights is None:
        return None
    coefficients = {key: sum(c * part for c, part in zip(weights, row, strict=True)) for key, row in rows.items()}
    if min(weights) <= 0 or max(coefficients.values(), default=0) > 0:
        return None
    falling = [key for key, coefficient in coefficients.items() if coefficient] + [
        constant.times(k, 1) for k in saturating
    ]
    return [float(c / weights[0]) for c in weights] if _only_rests(flows, falling, occupied, states) else None


def _saturates(term: _Term, states: list[sp.Symbol]) -> int | None:
    """The state x, if the term is x / (h + x)."""
    if sorted(term.powers)[-1:] != [1] or sum(map(abs, term.powers)) != 1:
        return None
    k = term.powers.index(1)
    return k if (term.denominator - states[k]).is_Number else None


def _feasible(rows: list[list[sp.Rational]], count: int) -> list[sp.Rational] | None:
    """Exact weights c for which each row @ c should be zero or less, and below zero wherever it can be."""
    from scipy.optimize import linprog

    if not rows:
        return [sp.S.One] * count
    matrix = np.array(rows, dtype=float)
    scale = np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1)
    matrix /= scale
    matrix /= np.abs(matrix).max(axis=1, keepdims=True)
    # The weights have no scale of their own, so each row that can have any slack can have 1.
    cost = np.concatenate([np.full(count, 1e-9), -np.ones(len(rows))])
    bounds = [(1, None)] * count + [(0, 1)] * len(rows)
    found = linprog(cost, np.hstack([matrix, np.eye(len(rows))]), np.zeros(len(rows)), bounds=bounds)
    if not found.success:
        return None
    weights = list(map(exact, found.x[:count] / scale))
    if tight := [row for row, slack in zip(rows, found.x[count:], strict=True) if slack < 1e-3]:
        reduced, pivots = sp.Matrix(tight).rref()
        for row, pivot in enumerate(pivots):
            weights[pivot] = -sum(reduced[row, k] * weights[k] for k in range(count) if k not in pivots)
    return weights


def _only_rests(flows: Flows, falling: list[_Term], occupied: list[bool], states: list[sp.Symbol]) -> bool:
    """LaSalle's condition: no run but the equilibrium keeps L constant.

    On such a run each `falling` term is 1, or 0 if it holds a state that is empty at the equilibrium. Each is a linear
    equation in ln y. A state that they fix does not change, which gives a further one if it has two kinds of term.
    """
    from scipy.linalg import null_space

    empty = ~np.array(occupied)

    def empties(term: _Term) -> list[int]:
        return np.flatnonzero(np.array(term.powers) * empty).tolist()

    if not all([int(k)] in map(empties, falling) for k in np.flatnonzero(empty)):
        return False
    equations = [np.zeros(len(states)), *np.eye(len(states))[empty]]
    known = None
    while True:
        free = null_space(np.array(equations))
        fixed = {x for x, row in zip(states, free, strict=True) if np.abs(row).max(initial=0) < 1e-9}
        if known == free.shape[1] or not free.shape[1]:
            return not free.shape[1]
        known = free.shape[1]
        equations += [np.array(t.powers) for t in falling if not empties(t) and t.denominator.free_symbols <= fixed]
        for x, own in zip(states, flows, strict=True):
            if x in fixed and all(term.denominator.free_symbols <= fixed for term in own):
                kinds: dict[tuple[float, ...], list[_Term]] = defaultdict(list)
                for term in (term for term in own if not empties(term)):
                    kinds[tuple((term.powers @ free).round(6) + 0.0)].append(term)
                left = [kind[0] for kind in kinds.values() if sum(own[term] for term in kind)]
                if len(left) == 2:
                    equations.append(np.subtract(left[0].powers, left[1].powers))


def _with_totals(field: VectorField, start: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A start, scaled so that its conserved totals are those of the equilibrium."""
    for weights in np.tile(field.laws.weights, (50, 1)):
        gain, loss = (side @ start for side in (weights.clip(0), (-weights).clip(0)))
        total = weights @ x
        side = weights > 0 if total >= 0 else weights < 0
        start = np.where(side, start * ((total + loss) / gain if total >= 0 else (gain - total) / loss), start)
    return start


def _runs(field: VectorField, x: np.ndarray, slowest: float) -> Lyapunov:
    """They are solved in logarithms, so that infection survives the deepest trough."""
    logs = ca.SX.sym("logs", len(x))
    length = ca.SX.sym("length")
    state = ca.exp(ca.fmax(logs, -300))
    rhs = ca.substitute(field.rhs, ca.vertcat(field.x, field.p), ca.vertcat(state, field.values[0]))
    equations = {"x": logs, "t": ca.SX.sym("t"), "p": length, "ode": length * rhs / state}
    solver = cvodes(equations, [1], abstol=1e-7, reltol=1e-9, max_num_steps=30_000)
    rng = np.random.default_rng(0)
    size = np.where(x > 0, x, x[field.infected].sum())
    count = _STARTS if len(x) <= _MOST_STATES else _STARTS_IF_LARGE
    # From a trace of infection to ten times the endemic level, and with every mixture of the compartments.
    levels = np.linspace(-4, 0.5, count)[:, None] * field.infected
    starts = size * 10 ** (levels + rng.uniform(-1.5, 0.5, (count, len(x))))
    for start in with_progress("Running from scattered starts", [_with_totals(field, start, x) for start in starts]):
        for multiple in _LENGTHS:
            end = run_cvodes(solver, x0=np.log(start), p=multiple * slowest)
            if end is not None and (np.abs(np.exp(end["xf"].full().ravel()) - x) < _ARRIVED * size).all():
                break
        else:
            reason = "No Lyapunov function was found, and a run from one start did not arrive. It may cycle."
            return Lyapunov(_CLAIM, None, "none", reason=reason)
    reason = f"No Lyapunov function was found. Runs from {count} scattered starts all arrive."
    return Lyapunov(_CLAIM, True, "sampled", reason=reason)
