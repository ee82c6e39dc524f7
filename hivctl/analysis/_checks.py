"""Positivity, a bound on the population, and Castillo-Chavez's conditions for global stability. Imports SymPy.

Each claim is first tried on sampled states, which can refute it. It is then tried in exact arithmetic, where
a polynomial with no negative coefficient proves it. Either way it is a claim about the given parameter values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from hivctl.analysis._algebra import MOST_STATES, Algebra
from hivctl.analysis._display import MOST_LISTED, listed, shared_labels
from hivctl.analysis._field import random_states
from hivctl.analysis._numerics import pick
from hivctl.analysis._reproduction import Reproduction
from hivctl.analysis._stability import routh_column
from hivctl.dynamics.symbolic import IntractableError, exact, terms

_SAMPLES = 2000
# Beyond these sizes a proof would take minutes.
_MOST_TERMS = 3000
_MOST_STATES_TO_PROVE = 50


@dataclass(frozen=True)
class Check:
    """`evidence` is "symbolic" (a proof), "sampled" (none), "counterexample", or "none" if `holds` is None."""

    claim: str
    holds: bool | None
    evidence: str
    counterexample: dict[str, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        """As plain data."""
        return {name: getattr(self, name) for name in ("claim", "holds", "evidence", "counterexample")}

    def __str__(self) -> str:
        if self.counterexample is not None and len(self.counterexample) > MOST_LISTED:
            return f"{self.claim}: fails, at the state that is given as its counterexample."
        if self.counterexample is not None:
            state = ", ".join(f"{name} = {value:.4g}" for name, value in self.counterexample.items())
            return f"{self.claim}: fails at {state}."
        verdict = {
            "symbolic": "proved symbolically for these values",
            "sampled": "true at every state sampled, but not proved",
        }.get(self.evidence, "not established")
        return f"{self.claim}: {verdict}."


@dataclass(frozen=True)
class _Population:
    members: np.ndarray
    bound: sp.Expr
    fixed: bool


class Checker:
    """The region is that in which each population is at or below its bound."""

    def __init__(self, reproduction: Reproduction, disease_free: np.ndarray | None) -> None:
        self.reproduction = reproduction
        self.field = reproduction.field
        self.has_free = disease_free is not None
        self.free = self.field.size if disease_free is None else disease_free
        self.values = self.field.values[0]
        self.rng = np.random.default_rng(0)
        self.algebra = Algebra(reproduction, self.free, numeric=True)
        self.populations: list[_Population] = []

    def run(self) -> dict[str, Check]:
        """All the checks, by name. H1 and H2 need a disease-free state."""
        groups = np.unique(self.field.same_population, axis=0)[::-1]
        if self.field.proportions:
            groups = np.ones_like(groups[:1])
        bounds = {}
        for members in groups:
            total = self._total(np.array(self.field.states)[members].tolist())
            name = "N" if len(groups) == 1 and members.sum() == len(self.field.model.people) else total
            bounds["bound" if len(groups) == 1 else f"bound on {total}"] = self._bound(members, name)
        checks = {"positivity": self._positivity(), **bounds}
        return checks | {"H1": self._h1(), "H2": self._h2()} if self.has_free else checks

    def _total(self, names: list[str]) -> str:
        """The sum of some compartments, in words if they are many."""
        model = self.field.model
        labels = shared_labels(model, names)
        if len(names) > MOST_LISTED and labels and set(model.select(**labels)) == set(names):
            return f"N ({', '.join(labels.values())})"
        return " + ".join(names) if len(names) <= MOST_LISTED else listed(names, between=" + ")

    def _positivity(self) -> Check:
        count = len(self.field.states)
        x = np.vstack([self._region(), random_states(100 * np.maximum(self.field.size, self.free.max()), _SAMPLES, 8)])
        emptied = np.arange(len(x))[:, None] % count == np.arange(count)
        x = np.where(emptied, 0, x)
        gain, loss = self.field.flux(x, self.values)

        def prove() -> bool:
            rhs = self.algebra.of(self.field.rhs)
            return all(self._never_negative(rhs[k].xreplace({own: sp.S.Zero})) for k, own in enumerate(self.algebra.x))

        return self._test("No compartment can go negative", x, (_excess(loss, gain) * emptied).max(axis=1), prove)

    def _bound(self, members: np.ndarray, name: str) -> Check:
        """Also records the population, with its bound or else its disease-free size."""
        people = [x for x, inside in zip(self.algebra.x, members, strict=True) if inside]
        size = exact(float(f"{self.free[members].sum() or self.field.size[members].max():.14g}"))
        try:
            change = sp.Add(*self.algebra.of(pick(self.field.rhs, np.flatnonzero(members))))
            if len(self.algebra.x) <= MOST_STATES and not change.is_polynomial(*self.algebra.x):
                change = sp.cancel(_fraction(change)[0] / _fraction(change)[1])
            change = sp.expand(change) if terms(change) <= _MOST_TERMS else None
        except IntractableError:
            change = None
        if change == 0:
            self.populations.append(_Population(members, size, True))
            name = "The sum of the proportions" if self.field.proportions else name
            return Check(f"{name} stays at {float(size):.6g}", True, "symbolic")
        exits = [] if change is None else [-change.coeff(x) for x in people]
        if exits and all(rate.is_Number and rate > 0 for rate in exits):
            inflow = sp.expand(change + sum(rate * x for rate, x in zip(exits, people, strict=True)))
            if inflow.is_Number:
                self.populations.append(_Population(members, inflow / min(exits), False))
                return Check(f"{name} ends at or below {float(inflow / min(exits)):.6g}", True, "symbolic")
        self.populations.append(_Population(members, size, self.field.proportions))
        x = random_states(self.field.size, _SAMPLES, 4)
        x[:, members] *= float(size) * 10 ** self.rng.uniform(0, 2, (_SAMPLES, 1)) / x[:, members].sum(1, keepdims=True)
        gain, loss = (side[:, members].sum(axis=1) for side in self.field.flux(x, self.values))
        if _excess(gain, loss).any():
            return Check(f"{name} is bounded", None, "none")
        return Check(f"{name} cannot grow once above {float(size):.6g}", True, "sampled")

    def _h1(self) -> Check:
        """H1: the disease-free state attracts every state without infection."""
        field = self.field
        solver = self.reproduction.disease_free
        claim = "Castillo-Chavez H1, that without infection every start leads to the disease-free state"
        if not solver.healthy.size:
            return Check(claim, True, "symbolic")
        x = self._region(healthy=True)[:100]
        ends = solver.settled(np.tile(self.values, (len(x), 1)), x[:, solver.healthy])
        misses = np.nan_to_num(np.abs(ends - self.free).max(axis=1) / self.free.max(), nan=1.0)
        (slope,) = field.compile(matrices=[ca.jacobian(solver.rhs, solver.u)])(self.free, self.values)
        if (np.linalg.eigvals(solver.laws.restrict(slope)).real > 1e-12 * np.abs(slope).max()).any():
            misses += 1

        def prove() -> bool:
            """The equations are linear, and their matrix is stable by the Routh-Hurwitz criterion."""
            if not field.proportions and not ca.is_linear(solver.rhs, solver.u):
                return False
            matrix = self.algebra.of(solver.rhs).applyfunc(sp.cancel).jacobian(self.algebra.healthy)
            if matrix.free_symbols or matrix.rows > MOST_STATES:
                return False
            coefficients = matrix.charpoly().all_coeffs()
            kept = len(coefficients) - len(solver.laws.pivots)
            column = routh_column([Fraction(c.p, c.q) for c in coefficients[:kept]])
            return not solver.is_family and len(column) == kept - 1 and all(entry > 0 for entry in column)

        return self._test(claim, x, np.where(misses > 1e-6, misses, 0), prove)

    def _h2(self) -> Check:
        """H2: infection never grows faster than it does at the disease-free state."""
        field = self.field
        sick = np.flatnonzero(self.field.infected)
        sizes = " and ".join(f"{float(population.bound):.6g}" for population in self.populations)
        claim = f"Castillo-Chavez H2, that infection grows fastest at the disease-free state (totals up to {sizes})"
        x = self._region()
        slope = field.jacobian(self.reproduction.seeded(self.free), self.values)[0][np.ix_(sick, sick)]
        if (slope - np.diag(slope.diagonal()) < -1e-12 * np.abs(slope).max()).any():
            return Check(claim, None, "none")
        gain, loss = (side[:, sick] for side in field.flux(x, self.values))
        excess = _excess(gain + x[:, sick] @ (-slope).clip(0).T, loss + x[:, sick] @ slope.clip(0).T)

        def prove() -> bool:
            rhs = pick(field.rhs, sick)
            infected = pick(field.x, sick)
            linear = self.algebra.of(ca.jacobian(rhs, infected), self.algebra.disease_free) * self.algebra.of(infected)
            return all(self._never_negative(gap, self.populations) for gap in linear - self.algebra.of(rhs))

        return self._test(claim, x, excess.max(axis=1), prove)

    def _region(self, healthy: bool = False) -> np.ndarray:
        """States throughout the region, many of them near its faces and corners."""
        shape = (_SAMPLES, len(self.free))
        x = self.rng.uniform(size=shape) ** self.rng.choice([1, 3], (_SAMPLES, 1))
        x *= np.where(self.field.infected, self.rng.choice([1, 0.01], (_SAMPLES, 1)), 1)
        if healthy:
            x[:, self.field.infected] = 0
        for population in self.populations:
            share = 1.0 if population.fixed else self.rng.uniform(size=(_SAMPLES, 1)) ** 0.3
            part = x[:, population.members]
            x[:, population.members] = float(population.bound) * share * part / (part.sum(1, keepdims=True) + 1e-300)
        return x

    def _test(self, claim: str, x: np.ndarray, violation: np.ndarray, prove: Callable[[], bool]) -> Check:
        if violation.any():
            worst = dict(zip(self.field.states, x[violation.argmax()].tolist(), strict=True))
            return Check(claim, False, "counterexample", worst)
        try:
            return Check(claim, True, "symbolic" if len(self.free) <= _MOST_STATES_TO_PROVE and prove() else "sampled")
        except IntractableError:
            return Check(claim, True, "sampled")

    def _never_negative(self, expression: sp.Expr, within: Sequence[_Population] = ()) -> bool:
        """Whether its numerator and denominator have coefficients of one sign. False means unproved."""
        if expression == 0:
            return True
        if not expression.is_rational_function(*self.algebra.x) or expression.has(sp.nan, sp.zoo):
            return False
        top, bottom = (sp.Poly(part, *self.algebra.x) for part in _fraction(expression))
        signs = {sp.sign(c) for c in bottom.coeffs()}
        return len(signs) == 1 and any(
            all(c * min(signs) >= 0 for c in form.coeffs()) for form in (top, self._homogeneous(top, within))
        )

    def _homogeneous(self, polynomial: sp.Poly, populations: Sequence[_Population]) -> sp.Poly:
        """Terms of low degree are multiplied by (population + room to spare) / bound, which is 1 in the region."""
        x = self.algebra.x
        rooms = [sp.Dummy() for _ in populations]
        result = sp.S.Zero
        wholes = [
            (sum(np.array(x)[p.members]) + (0 if p.fixed else room)) / p.bound
            for p, room in zip(populations, rooms, strict=True)
        ]
        degrees = np.array([[np.array(powers)[p.members].sum() for p in populations] for powers in polynomial.monoms()])
        for (powers, coefficient), missing in zip(polynomial.terms(), degrees.max(axis=0) - degrees, strict=True):
            result += coefficient * sp.Mul(*map(sp.Pow, [*x, *wholes], [*powers, *map(int, missing)]))
        return sp.Poly(_fraction(result)[0], *x, *rooms)


def _fraction(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    parts = sp.together(expression).as_numer_denom()
    if max(map(terms, parts)) > _MOST_TERMS:
        raise IntractableError
    return parts


def _excess(more: np.ndarray, less: np.ndarray) -> np.ndarray:
    """By what share the first exceeds the second, or 0 if that is within rounding error."""
    with np.errstate(all="ignore"):
        share = (more - less) / (more + less)
    return np.where(share > 1e-9, share, 0)
