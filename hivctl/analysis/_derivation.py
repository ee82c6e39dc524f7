"""The endemic state and the centre-manifold coefficients as formulas, derived as they are by hand. Imports SymPy.

Sums of parameters get abbreviations, each force of infection becomes an unknown, and the unknowns are eliminated one at
a time until a linear or a quadratic equation is left. Every step checks the size of its work beforehand, which bounds
SymPy's time and memory.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import count

import casadi as ca
import numpy as np
import sympy as sp
from sympy.polys.rings import PolyElement

from hivctl.analysis._algebra import Algebra
from hivctl.analysis._equations import force_names, hazards, joined_infections
from hivctl.analysis._equilibria import EquilibriumSearch
from hivctl.analysis._field import ConservationLaws
from hivctl.analysis._numerics import pick, reachable
from hivctl.analysis._stability import centre_manifold
from hivctl.dynamics import latex_name
from hivctl.dynamics.latex import escaped
from hivctl.dynamics.symbolic import IntractableError, exact, terms, tidy, write

Lines = list[tuple[sp.Symbol, sp.Expr]]
Equations = dict[sp.Symbol, sp.Expr]

_MOST_STATES = 16
_MOST_TERMS = 1500
_MOST_ABBREVIATIONS = 150
_MOST_VERSIONS = 3
# The operations in all the expressions that one model's derivations may simplify.
_MOST_WORK = 2500
# In operations: the longest formula that is returned, that is printed, and that is worth trying to shorten.
_LONGEST = 20_000
_LONGEST_PRINTED = 250
_LONGEST_TO_SHORTEN = 60
_LONGEST_TO_CANCEL = 25
# An abbreviation of so few operations is written out. So is a state, if that adds no more than the second number.
_SHORT = 2
_LITTLE_LONGER = 4


@dataclass(frozen=True)
class Working:
    """The steps of the derivations: as paragraphs of text, and as the two sides of each equation in LaTeX."""

    paragraphs: list[str] = field(default_factory=list)
    equations: list[tuple[str, str]] = field(default_factory=list)


class Derivation:
    """Holds the abbreviations. Signs and equalities are judged at `generic` values, near the model's own."""

    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra
        self.field = algebra.field
        values = self.field.values[0]
        nudges = np.random.default_rng(0).uniform(0.01, 0.03, len(values))
        self.generic = np.where(values == 0, nudges, values * (1 - nudges))
        # The line that defines R0, once a formula uses it.
        self.r0: Lines = []
        self.sections: dict[str, Lines] = {}
        self.latex_names: dict[sp.Symbol, str] = {}
        self._values = {p: sp.Float(value) for p, value in zip(algebra.p, self.generic, strict=True)}
        self._abbreviations: dict[sp.Symbol, sp.Expr] = {}
        self._in_full: dict[sp.Symbol, sp.Expr] = {}
        self._products: dict[sp.Expr, sp.Expr] = {}
        self._work = 0

    def symbol(self, name: str, latex: str = "") -> sp.Symbol:
        """A new one, with that name unless the model has taken it."""
        if name in self.field.model:
            latex = latex or rf"\tilde{{{latex_name(name)}}}"
        while name in self.field.model:
            name += "_"
        if latex:
            self.latex_names[sp.Symbol(name)] = latex
        return sp.Symbol(name)

    def value(self, expression: sp.Expr) -> float:
        """At the generic values."""
        found = expression.xreplace(self.algebra.constants | self._values)
        if not sp.S(found).is_number or not np.isfinite(number := complex(found)):
            raise IntractableError
        return number.real

    def define(self, lines: Lines) -> None:
        """Let later steps treat some solved unknowns as constants."""
        for symbol, formula in lines:
            self._values[symbol] = sp.Float(self.value(formula))

    def written_out(self, expression: sp.Expr) -> sp.Expr:
        """Without abbreviations."""
        return expression.xreplace(self._in_full)

    def length(self, formulas: Sequence[sp.Expr]) -> int:
        """The operations in some formulas, and in the abbreviations that they use."""
        used = sp.Tuple(*formulas).free_symbols & self._in_full.keys()
        return sum(map(_size, [*formulas, *(self._in_full[symbol] for symbol in used)]))

    def abbreviated(self, expression: sp.Expr, unknowns: Iterable[sp.Symbol] = ()) -> sp.Expr:
        """With each part that is free of the unknowns as a product of single symbols."""
        unknowns = set(unknowns)
        if expression.is_Atom:
            return expression
        if expression.free_symbols & unknowns:
            return expression.func(*(self.abbreviated(part, unknowns) for part in expression.args))
        if expression not in self._products:
            self._products[expression] = self._as_product(expression)
        return self._products[expression]

    def collected(self, equation: sp.Expr, unknowns: list[sp.Symbol], positive: bool) -> sp.Expr:
        """As a polynomial with abbreviated coefficients. A factor that is a `positive` unknown is dropped."""
        if not equation.is_polynomial(*unknowns):
            if not equation.is_rational_function(*unknowns):
                raise IntractableError
            equation = sp.together(equation).as_numer_denom()[0]
        if terms(equation) > _MOST_TERMS:
            raise IntractableError
        parts: dict[sp.Expr, list[sp.Expr]] = {}
        for term in sp.Add.make_args(sp.expand(equation)):
            coefficient, monomial = term.as_independent(*unknowns, as_Add=False)
            parts.setdefault(monomial, []).append(coefficient)
        found = {monomial: total for monomial, part in parts.items() if (total := self.abbreviated(sp.Add(*part))) != 0}
        shared = (x ** min((monomial.as_powers_dict()[x] for monomial in found), default=0) for x in unknowns)
        common = sp.Mul(*shared) if positive else 1
        return sp.Add(*(coefficient * monomial / common for monomial, coefficient in found.items()))

    def solve(self, equations: Equations, last: Sequence[sp.Symbol] = ()) -> tuple[Lines, sp.Poly | None]:
        """Eliminate unknowns, each by its own equation if possible. Those in `last` are positive and go last.

        The result has each in terms of those before it, and the equation of the one that is left, if `last` has any.
        """
        unknowns = list(equations)
        positive = bool(last)
        remaining = {x: self.collected(self.abbreviated(e, unknowns), unknowns, positive) for x, e in equations.items()}
        steps: Lines = []
        while step := _constant_pivot(remaining, unknowns, last):
            key, x = step
            slope = remaining[key].coeff(x)
            formula = sp.Add(*(-term / slope for term in sp.Add.make_args(remaining.pop(key)) if not term.has(x)))
            steps.append((x, formula))
            unknowns.remove(x)
            for other in [other for other, equation in remaining.items() if equation.has(x)]:
                remaining[other] = self.collected(remaining[other].xreplace({x: formula}), unknowns, positive)
        if not last:
            if unknowns:
                raise IntractableError
            return steps[::-1], None
        later, final = _eliminate(remaining, unknowns, last)
        return (steps + later)[::-1], final

    def working(self) -> Working:
        """The sections, after the abbreviations that they need. Those that are short, or used once, are written out."""
        sections = self.sections
        kept: dict[sp.Symbol, sp.Expr] = {}
        for symbol, meaning in reversed(self._abbreviations.items()):
            formulas = [*kept.values(), *(formula for lines in sections.values() for _, formula in lines)]
            uses = sum(formula.count(symbol) for formula in formulas if symbol in formula.free_symbols)
            full = self._in_full[symbol]
            if uses and (_size(full) <= _SHORT or full.free_symbols <= self.algebra.constants.keys()):
                meaning = full
            elif uses > 1 or (uses and _size(meaning) > 4 * _SHORT):
                kept[symbol] = meaning
                continue
            kept = {key: formula.xreplace({symbol: meaning}) for key, formula in kept.items()}
            sections = {title: _replaced(lines, {symbol: meaning}) for title, lines in sections.items()}
        free = (name for k in count(1) if (name := f"k{k}") not in self.field.model)
        names = {symbol: sp.Symbol(next(free)) for symbol in reversed(kept)} | self.algebra.constants
        if kept:
            sections = {"Abbreviations": list(reversed(kept.items()))} | sections
        working = Working()
        for title, lines in sections.items():
            lines = _replaced(lines, names)
            text = (f"  {write(left, False)} = {write(right, False)}" for left, right in lines)
            working.paragraphs.append("\n".join([f"{title}:", *text]))
            heading = escaped(title.partition(",")[0]).replace("R0", r"$\mathcal{R}_0$")
            working.equations.append(("", rf"\text{{{heading}:}}"))
            working.equations.extend(
                (write(a, True, self.latex_names), write(b, True, self.latex_names)) for a, b in lines
            )
        return working

    def in_parameters(self, lines: Lines) -> dict[sp.Symbol, sp.Expr]:
        """Each line's formula in the model's parameters alone."""
        found: dict[sp.Symbol, sp.Expr] = {}
        for symbol, formula in lines:
            _check_size(formula, _LONGEST_PRINTED)
            found[symbol] = self.written_out(formula).xreplace(found)
            _check_size(found[symbol], _LONGEST)
            if _size(found[symbol]) <= _LONGEST_TO_SHORTEN:
                found[symbol] = self.algebra.shortest(found[symbol])
        return {symbol: sp.S(formula.xreplace(self.algebra.constants)) for symbol, formula in found.items()}

    def evaluate(self, formulas: Iterable[sp.Expr]) -> np.ndarray:
        """Formulas of the parameters, at the model's own values."""
        known = {p: sp.Float(value, 30) for p, value in self.algebra.values.items()}

        @cache
        def number(part: sp.Expr) -> sp.Expr:
            return part.func(*map(number, part.args)) if part.args else known.get(part, part)

        try:
            return np.array([number(formula) for formula in formulas], dtype=complex)
        except (TypeError, ZeroDivisionError):
            raise IntractableError from None

    def _as_product(self, expression: sp.Expr) -> sp.Expr:
        if all(
            factor.as_base_exp()[0].is_Atom and factor.as_base_exp()[1].is_Integer
            for factor in sp.Mul.make_args(expression)
        ):
            return expression
        self._work += _size(expression)
        if self._work > _MOST_WORK:
            raise IntractableError
        parts = [self.value(term) for term in sp.Add.make_args(expression)]
        if abs(sum(parts)) <= 1e-12 * sum(map(abs, parts)):
            return sp.S.Zero
        _check_size(expression, _LONGEST_PRINTED)
        functions = sorted(expression.atoms(sp.Function), key=str)
        joined = sp.factor_terms(sp.together(expression.xreplace({f: self._abbreviation(f) for f in functions})))
        # Terms may cancel once written out, as in (mu + alpha) (mu + epsilon) - alpha epsilon.
        if (
            joined.free_symbols & self._in_full.keys()
            and _size(full := self.written_out(joined)) <= _LONGEST_TO_CANCEL
            and not full.atoms(sp.Function)
        ):
            joined = min(tidy(full), joined, key=lambda form: _size(form) - 2 * (form is not joined))
        factors = []
        for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(joined)):
            whole = not exponent.is_Integer
            factors.append(self._abbreviation(base**exponent) if whole else self._abbreviation(base) ** exponent)
        return sp.Mul(*factors)

    def _abbreviation(self, part: sp.Expr) -> sp.Expr:
        """A symbol for a positive quantity, with a sign."""
        if part.is_Atom:
            return part
        value = self.value(part)
        sign = 1 if value > 0 else -1
        for symbol in self._abbreviations:
            if abs(float(self._values[symbol]) - abs(value)) <= 1e-13 * abs(value):
                return sign * symbol
        if len(self._abbreviations) >= _MOST_ABBREVIATIONS:
            raise IntractableError
        symbol = sp.Symbol(f"abbreviation {len(self._abbreviations):03}")
        self._in_full[symbol] = self.written_out(sign * part)
        _check_size(self._in_full[symbol], _LONGEST)
        self._abbreviations[symbol] = sign * part
        self._values[symbol] = sp.Float(abs(value))
        return sign * symbol


def _constant_pivot(
    equations: Equations, unknowns: list[sp.Symbol], last: Sequence[sp.Symbol]
) -> tuple[sp.Symbol, sp.Symbol] | None:
    """An equation that is linear with constant coefficients, and the unknown to solve it for.

    Unknowns on which few others depend go first, so that each is written in terms of those that feed it.
    """
    options = []
    for key, equation in equations.items():
        monomials = [term.as_independent(*unknowns, as_Add=False)[1] for term in sp.Add.make_args(equation)]
        if key not in last and all(monomial.is_Atom for monomial in monomials):
            solvable = [x for x in unknowns if x in monomials and x not in last]
            options += [
                ((x != key, sum(e.has(x) for e in equations.values()), len(monomials)), key, x) for x in solvable
            ]
    return min(options, key=lambda option: option[0])[1:] if options else None


def _eliminate(equations: Equations, unknowns: list[sp.Symbol], last: Sequence[sp.Symbol]) -> tuple[Lines, sp.Poly]:
    """By substitution from equations that are linear in one unknown, all of which are positive."""
    numerators = [sp.together(equation).as_numer_denom()[0] for equation in equations.values()]
    ring = sp.ring(sorted({*unknowns, *sp.Tuple(*numerators).free_symbols}, key=str), sp.QQ)[0]
    remaining = {key: _stripped(ring(top), []) for key, top in zip(equations, numerators, strict=True)}
    generators = {x: ring(x) for x in unknowns}
    steps: Lines = []
    nonzero: list[PolyElement] = []
    while len(generators) > 1:
        options = [
            ((x in last, x != key, len(p) * sum(len(q) for q in remaining.values() if q.degree(gen) > 0)), key, x)
            for key, p in remaining.items()
            for x, gen in generators.items()
            if p.degree(gen) == 1 and p.coeff_wrt(gen, 0)
        ]
        if not options:
            raise IntractableError
        _, key, x = min(options, key=lambda option: option[0])
        gen = generators.pop(x)
        equation = remaining.pop(key)
        top = -equation.coeff_wrt(gen, 0)
        bottom = equation.coeff_wrt(gen, 1)
        steps.append((x, top.as_expr() / bottom.as_expr()))
        nonzero += [_stripped(part, nonzero) for part in (top, bottom)]
        for other, p in remaining.items():
            if (degree := p.degree(gen)) > 0:
                if len(p) * max(len(top), len(bottom)) ** degree > _MOST_TERMS:
                    raise IntractableError
                parts = (p.coeff_wrt(gen, k) * top**k * bottom ** (degree - k) for k in range(degree + 1))
                remaining[other] = _stripped(sum(parts, ring.zero), nonzero)
    (x,) = generators
    (final,) = (p.as_expr() for p in remaining.values())
    if sp.degree(final, x) > 1 and _size(final) < 2 * _LONGEST_PRINTED:
        # Every symbol is positive, so a factor whose terms all have one sign has no root.
        factors = [base for base, _ in (factor.as_base_exp() for factor in sp.Mul.make_args(tidy(final)))]
        final = sp.Mul(*(factor for factor in factors if factor.has(x) and all(_by_sign(sp.expand(factor)))))
    polynomial = sp.Poly(final, x, domain=sp.EXRAW)
    if polynomial.degree() not in (1, 2):
        raise IntractableError
    return steps, polynomial


def _stripped(polynomial: PolyElement, nonzero: list[PolyElement]) -> PolyElement:
    """Without the factors that cannot be zero."""
    if not polynomial:
        return polynomial
    common = tuple(map(min, zip(*polynomial.monoms(), strict=True)))
    polynomial = polynomial.quo_term((common, sp.QQ.one))
    for factor in (factor for factor in nonzero if len(factor) > 1):
        while (quotient := _exact_quotient(polynomial, factor)) is not None:
            polynomial = quotient
    return polynomial


def _exact_quotient(polynomial: PolyElement, factor: PolyElement) -> PolyElement | None:
    """A long division that fails can take very long, so it is first tried with whole numbers for the symbols."""
    numbers = [1009 + 60 * k**2 for k in range(polynomial.ring.ngens)]
    whole, part = (
        sum(
            int(c.numerator) * int(np.prod([n**e for n, e in zip(numbers, m, strict=True)], dtype=object))
            for m, c in p.terms()
        )
        for p in (polynomial.clear_denoms()[1], factor.clear_denoms()[1].primitive()[1])
    )
    if not part or whole % part:
        return None
    quotient, remainder = polynomial.div(factor)
    return None if remainder else quotient


def _by_sign(total: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A sum as its positive terms and its negative ones, both made positive."""
    negative = sp.Add(*(term for term in sp.Add.make_args(total) if term.could_extract_minus_sign()))
    return total - negative, -negative


def _size(expression: sp.Expr) -> int:
    """Its operations. Unlike `count_ops`, this is quick however often a part is repeated."""

    @cache
    def operations(part: sp.Expr) -> int:
        return max(len(part.args) - 1, 1) + sum(map(operations, part.args)) if part.args else 0

    return operations(expression)


def _check_size(expression: sp.Expr, most: int) -> None:
    if _size(expression) > most:
        raise IntractableError


def _replaced(lines: Lines, meanings: Mapping[sp.Symbol, sp.Expr]) -> Lines:
    return [(left.xreplace(meanings), right.xreplace(meanings)) for left, right in lines]


def _neat(expression: sp.Expr) -> sp.Expr:
    """The shorter of it and its tidy form, with no sum that is negative throughout."""
    forms = [expression, sp.factor_terms(expression)]
    if _size(expression) <= _LONGEST_TO_SHORTEN:
        forms.insert(0, tidy(expression))
    return min(forms, key=_size)


def _root(
    derivation: Derivation, coefficients: list[sp.Expr], x: sp.Symbol, near: float | None, stem: str = "c"
) -> Lines:
    """That of a line, or the root of a quadratic that is `near` a value at the model's own, or else its larger one."""
    if len(coefficients) == 2:
        return [(x, _neat(-coefficients[1] / coefficients[0]))]
    sign = 1 if derivation.value(derivation.written_out(coefficients[0])) > 0 else -1
    lines = [(derivation.symbol(f"{stem}{2 - k}"), _neat(sign * c)) for k, c in enumerate(coefficients)]
    a, b, c = (symbol for symbol, _ in lines)
    square_root = sp.sqrt(b**2 - 4 * a * c)
    # The last form holds even where the quadratic's first coefficient is zero.
    roots = [(square_root - b) / (2 * a), -(square_root + b) / (2 * a), -2 * c / (square_root + b)]
    for root in roots:
        with suppress(IntractableError):
            found = derivation.evaluate([derivation.in_parameters([*derivation.r0, *lines, (x, root)])[x]])[0]
            if np.isfinite(found) and (near is None or np.isclose(found, near, rtol=1e-6, atol=0)):
                return [*lines, (x, root)]
    raise IntractableError


def endemic_state(derivation: Derivation, found: np.ndarray | None) -> dict[str, sp.Expr]:
    """The formula of the endemic state that was `found`, or if none was, of the one that R0 above 1 would give."""
    algebra = derivation.algebra
    field = derivation.field
    if len(field.states) > _MOST_STATES:
        raise IntractableError
    occupied = np.ones(len(field.states), dtype=bool)
    if found is not None:
        occupied = EquilibriumSearch(field).fill(found[None] > 0, derivation.generic)[0]
    state = [x if inside else sp.S.Zero for x, inside in zip(algebra.x, occupied, strict=True)]
    equations, forces = _equilibrium_equations(derivation, state)
    steps, final = derivation.solve(equations, last=list(forces) or [x for x in state if x != 0][-1:])
    assert final is not None
    coefficients, shorter = _in_terms_of_r0(derivation, final.all_coeffs())
    near = None
    if found is not None:
        sizes = {x: sp.Float(size) for x, size in zip(algebra.x, found, strict=True)}
        near = derivation.evaluate([forces.get(final.gen, final.gen).xreplace(sizes)])[0].real
    versions = []
    for meanings in [{}, *shorter[:_MOST_VERSIONS]]:
        lines = _root(derivation, [c.xreplace(meanings) for c in coefficients], final.gen, near)
        versions.append(_back_substituted(lines, _replaced(steps, meanings)))
    lines = min(versions, key=lambda lines: derivation.length([formula for _, formula in lines]))
    formulas = derivation.in_parameters(derivation.r0 + lines)
    result = [formulas.get(x, sp.S.Zero) for x in algebra.x]
    _check_equilibrium(derivation, result, found)
    needed = {*algebra.x, *(symbol for _, formula in lines for symbol in formula.free_symbols)}
    lines = [(symbol, formula) for symbol, formula in lines if symbol in needed]
    forces_used = [(symbol, formula) for symbol, formula in forces.items() if symbol in needed]
    names = force_names(field.model, forces)
    for symbol in (*algebra.x, *forces):
        derivation.latex_names[symbol] = f"{names.get(symbol) or latex_name(symbol.name)}^{{*}}"
    if forces_used:
        derivation.sections[
            "Forces of infection" if all("foi" in x.name for x, _ in forces_used) else "Rates per head"
        ] = forces_used
    heading = "Endemic proportions" if field.proportions else "Endemic state"
    derivation.sections[heading + (", where they are positive" if found is None else "")] = lines
    return dict(zip(field.states, result, strict=True))


def _equilibrium_equations(derivation: Derivation, state: list[sp.Expr]) -> tuple[Equations, Equations]:
    """An equation for each occupied state and for each force of infection, and the meanings of those forces."""
    algebra = derivation.algebra
    field = derivation.field
    flows = field.model.flows
    occupied = np.array([x != 0 for x in state])
    people = [x for x in state if x != 0]
    used = np.flatnonzero(field.stoichiometry[occupied].any(axis=0))
    rates = joined_infections([flows[k] for k in used], algebra.of(pick(field.rates, used), state))
    if field.proportions:
        rates = [rate.xreplace({sp.Add(*people): sp.S.One}) for rate in rates]
    moves = sp.Matrix(field.stoichiometry[np.ix_(occupied, used)].astype(int))
    growth = sp.S.Zero
    if field.proportions:
        growth = sp.expand(sum(moves * sp.Matrix(rates)))
        growth = sp.expand(growth - growth.coeff(people[0]) * (sp.Add(*people) - 1))
    sources = {k: sp.Symbol(flows[j].source or "") for k, j in enumerate(used)}
    found = hazards(rates, {k: x for k, x in sources.items() if x in people}, set(people))
    forces = {}
    for number, (formula, factors) in enumerate(found.items(), 1):
        stem = "foi" if any(flows[used[k]].infection for k in factors) else "h"
        symbol = sp.Symbol(stem if len(found) == 1 else f"{stem}{number}")
        # The model's own output of that name may differ by a factor, but is nowhere in these formulas.
        symbol = symbol if symbol.name in field.model.outputs else derivation.symbol(symbol.name)
        forces[symbol] = formula
        for k, factor in factors.items():
            rates[k] = factor * symbol * sources[k]
    equations = {x: change - growth * x for x, change in zip(people, moves * sp.Matrix(rates), strict=True)}
    start = pick(field.start, np.flatnonzero(occupied))
    for weights, pivot in _laws(field.laws_among(occupied), ~field.infected[occupied]):
        total = 1 if field.proportions else algebra.of(ca.dot(ca.SX(ca.DM(weights)), start))[0]
        equations[people[pivot]] = _weighted(weights, people) - total
    for symbol, formula in forces.items():
        top, bottom = sp.together(formula).as_numer_denom() if formula.has(sp.Pow) else (formula, 1)
        equations[symbol] = symbol * bottom - top
    return equations, forces


def _laws(laws: ConservationLaws, healthy: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Each conserved total, and the state whose equation it replaces: if possible, its first uninfected one."""
    for weights, pivot in zip(laws.weights, laws.pivots, strict=True):
        own = np.flatnonzero((weights != 0) & ((laws.weights != 0).sum(axis=0) == 1) & healthy)
        yield weights, own[0] if own.size else pivot


def _weighted(weights: np.ndarray, parts: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(exact(weight) * part for weight, part in zip(weights, parts, strict=True)))


def _in_terms_of_r0(derivation: Derivation, coefficients: list[sp.Expr]) -> tuple[list[sp.Expr], list[Equations]]:
    """The last equation's constant term is zero where R0 is 1, so it often has a factor R0 - 1, or R0**2 - 1.

    The result has the coefficients with that factor, and each way in which R0 can then replace one of their symbols.
    """
    r0 = derivation.algebra.reproduction.numbers(derivation.generic[None])[0]
    constant = coefficients[-1]
    for form in (sp.factor_terms(constant), _neat(constant)):
        for factor in (factor for factor in sp.Mul.make_args(form) if factor.is_Add):
            more, less = _by_sign(factor)
            for power, (top, bottom, sign) in ((n, way) for n in (1, 2) for way in ((more, less, 1), (less, more, -1))):
                if np.isclose(derivation.value(top), r0**power * derivation.value(bottom), rtol=1e-9, atol=0):
                    symbol = derivation.symbol("R0", r"\mathcal{R}_0")
                    derivation.r0 = [(symbol, (top / bottom) ** sp.Rational(1, power))]
                    derivation.define(derivation.r0)
                    factors = [z for z in sp.Mul.make_args(sp.factor_terms(top)) if z.is_Symbol and not bottom.has(z)]
                    shorter = [{z: symbol**power * bottom / (sp.factor_terms(top) / z)} for z in factors]
                    return [*coefficients[:-1], sign * form / factor * bottom * (symbol**power - 1)], shorter
    return coefficients, []


def _back_substituted(solved: Lines, steps: Lines) -> Lines:
    """Each step is in terms of the earlier ones, unless it is hardly longer without them."""
    closed = dict(solved) if len(solved) == 1 else {}
    lines = list(solved)
    for x, formula in steps:
        formula = _neat(formula)
        if _size(whole := formula.xreplace(closed)) <= _LONGEST_TO_SHORTEN:
            closed[x] = _neat(whole) if closed else formula
            if len(solved) == 1 and _size(closed[x]) <= _size(formula) + _LITTLE_LONGER:
                formula = closed[x]
        lines.append((x, formula))
    return lines


def _check_equilibrium(derivation: Derivation, formulas: list[sp.Expr], found: np.ndarray | None) -> None:
    """It must be the state that was found, or with none, a root of the equations that may lie out of range."""
    x = derivation.evaluate(formulas)
    if found is not None:
        agrees = np.allclose(x, found, rtol=1e-6, atol=1e-12 * found.max())
    else:
        field = derivation.field
        state = [sp.Float(size.real) + sp.I * size.imag if np.isfinite(size) else sp.nan for size in x]
        rates = derivation.evaluate(derivation.algebra.of(field.rates, state))
        growth = derivation.evaluate(derivation.algebra.of(field.growth, state))
        change = field.stoichiometry @ rates - growth * x
        agrees = bool((np.abs(change) <= 1e-8 * (np.abs(field.stoichiometry) @ np.abs(rates))).all())
    if not agrees:
        raise IntractableError


def centre_manifold_formulas(derivation: Derivation, parameters: list[str]) -> tuple[str, sp.Expr, sp.Expr, sp.Expr]:
    """The first parameter that acts only on new infections and has a threshold; that threshold; and a and b there."""
    reproduction = derivation.algebra.reproduction
    field = derivation.field

    def only_infects(name: str) -> bool:
        """Whether it leaves V and the disease-free state alone, and can take R0 below 1."""
        values = field.rows({name: field.value_of(name) * np.array([1, 1e-9])})
        x = reproduction.disease_free.states(values)
        kept = (x, reproduction.matrices(x, values)[1])
        same = all(np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max()) for a, b in kept)
        return same and bool(reproduction.numbers(values)[1] < 1)

    usable = list(filter(only_infects, parameters if len(field.states) <= _MOST_STATES else []))
    # A threshold with a square root, as that of a biting rate has, is the last resort.
    attempts = [(name, 1) for name in usable[:2]] + [(name, 2) for name in usable[:1]]
    for name, degree in attempts:
        if found := _centre_manifold(derivation, name, degree):
            return name, *found
    raise IntractableError


def _centre_manifold(derivation: Derivation, name: str, degree: int) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """The null vectors w and v are 1 at a compartment that new infections enter.

    The result is None unless the threshold solves an equation of that degree.
    """
    algebra = derivation.algebra
    reproduction = algebra.reproduction
    field = derivation.field
    carriers = reproduction.carriers.tolist()
    pair = reproduction.eigenpair(field.values)
    entry = int((pair.left[0] * pair.right[0] * reproduction.infects.any(axis=1)).argmax())
    leads = reachable(reproduction.infects | reproduction.moves_to)
    parameter = sp.Symbol(name)
    critical = derivation.symbol(f"{name}_critical", f"{{{latex_name(name)}}}^{{*}}")
    w, v = (
        [derivation.symbol(f"{letter}_{x}", f"{letter}_{{{latex_name(x)}}}") for x in field.states] for letter in "wv"
    )
    right = [x if k not in carriers or leads[carriers.index(k), entry] else 0 for k, x in enumerate(w)]
    left = [x if k in carriers and leads[entry, carriers.index(k)] else 0 for k, x in enumerate(v)]
    first = carriers[entry]
    right[first] = left[first] = 1

    outset = [derivation.abbreviated(size) for size in algebra.disease_free]

    def at_threshold(expression: ca.SX) -> sp.Matrix:
        found = algebra.at_outset(expression, outset).xreplace({parameter: critical})
        return found.applyfunc(lambda part: derivation.abbreviated(part, [critical, *w]))

    jacobian = at_threshold(ca.jacobian(field.rhs, field.x))
    rows = jacobian * sp.Matrix(right)
    equations = {critical if k == first else w[k]: rows[k] for k in carriers if right[k] != 0}
    steps, final = derivation.solve(equations, last=[critical])
    if final is None or final.gen != critical or final.degree() != degree:
        return None
    lines = _root(derivation, final.all_coeffs(), critical, None, "q") + [(x, _neat(formula)) for x, formula in steps]
    derivation.define(lines)
    others = {w[k]: rows[k] for k in range(len(w)) if k not in carriers}
    for weights, pivot in _laws(field.laws, ~field.infected):
        others[w[pivot]] = _weighted(weights, right)
    columns = sp.Matrix(left).T * jacobian
    for equations in (others, {v[k]: columns[k] for k in carriers if left[k] not in (0, 1)}):
        solved = [(x, _neat(formula)) for x, formula in derivation.solve(equations)[0]] if equations else []
        derivation.define(solved)
        lines += solved

    direction = ca.vertcat(*(ca.SX.sym(x.name) if isinstance(x, sp.Symbol) else x for x in right))
    curvature = ca.jtimes(ca.jtimes(field.rhs, field.x, direction), field.x, direction)
    second = at_threshold(pick(curvature, carriers))
    overlap = sum(left[k] * right[k] for k in carriers)
    a, b = (derivation.symbol(letter) for letter in "ab")
    top = sum(left[k] * part for k, part in zip(carriers, second, strict=True))
    lines.append((a, _neat(sp.factor_terms(sp.together(top))) / (overlap * sum(right[k] for k in carriers))))
    lines.append((b, _neat(sp.S((sp.Matrix(left).T * rows.diff(critical))[0])) / overlap))
    formulas = derivation.in_parameters(lines)
    found = derivation.evaluate([formulas[critical], formulas[a], formulas[b]]).real
    values = field.rows({name: found[:1]})
    at_one = np.isclose(reproduction.numbers(values)[0], 1, rtol=1e-8)
    expected = centre_manifold(reproduction, values[0]) if at_one else None
    if not expected or not np.allclose(found[1:], [expected[0], expected[1][field.parameters.index(name)]], 1e-6, 0):
        raise IntractableError
    ones = [(w[first], sp.S.One), (v[first], sp.S.One)]
    derivation.sections[f"Centre manifold where R0 is 1, along {name}"] = ones + lines
    return formulas[critical], formulas[a], formulas[b]
