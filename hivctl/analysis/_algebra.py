"""A model's field in SymPy, and its disease-free state solved exactly. Imports SymPy."""

from functools import cached_property

import casadi as ca
import numpy as np
import sympy as sp

from hivctl.analysis._reproduction import Reproduction
from hivctl.dynamics.symbolic import IntractableError, convert, exact, standing_for, terms, tidy

# Beyond these sizes exact algebra is too slow to wait for.
MOST_STATES = 12
_MOST_TERMS_TO_SOLVE = 60


class Algebra:
    """The field in SymPy: with named parameters, or with their values as exact fractions if `numeric`."""

    def __init__(self, reproduction: Reproduction, disease_free: np.ndarray, numeric: bool) -> None:
        self.reproduction = reproduction
        self.field = reproduction.field
        self.found = disease_free
        values = [exact(value) for value in self.field.values[0]]
        self.x = [sp.Symbol(name) for name in self.field.states]
        self.p = values if numeric else [sp.Symbol(name) for name in self.field.parameters]
        self.values = {} if numeric else dict(zip(self.p, values, strict=True))
        self._number = exact if numeric else self._constant
        self.constants: dict[sp.Symbol, sp.Expr] = {}
        self.healthy = [x for x, sick in zip(self.x, self.field.infected, strict=True) if not sick]

    def of(self, expression: ca.SX, state: list[sp.Expr] | None = None) -> sp.Matrix:
        """An expression of the field's x and p, by default at a general state."""
        known = standing_for(self.field.x, state or self.x) | standing_for(self.field.p, self.p)
        return sp.Matrix(*expression.shape[::-1], convert(expression, known, self._number)).T

    def at_outset(self, expression: ca.SX, state: list[sp.Expr]) -> sp.Matrix:
        """An expression at a state without infection."""
        return self.of(self.reproduction.without_infection(expression), state).applyfunc(self.resolve)

    def shortest(self, expression: sp.Expr) -> sp.Expr:
        """The shorter of it and its tidy form, with (1 - share) rather than -(share - 1)."""

        def upright(product: sp.Expr) -> sp.Expr:
            factors = []
            for base, exponent in (factor.as_base_exp() for factor in product.args):
                flip = base.is_Add and exponent.is_Integer and base.xreplace(self.values).is_negative
                factors += [sp.S.NegativeOne**exponent, (-base) ** exponent] if flip else [base**exponent]
            return sp.Mul(*factors)

        expression = self.resolve(expression)
        forms = (tidy(expression), expression)
        return min((form.replace(lambda part: part.is_Mul, upright) for form in forms), key=sp.count_ops)

    def _constant(self, value: float) -> sp.Expr:
        """A decimal written into a rate goes through the algebra as a symbol, which keeps the formula legible."""
        if value.is_integer():
            return exact(value)
        symbol = sp.Symbol(f"constant {abs(value)!r}")
        self.values[symbol] = exact(abs(value))
        self.constants[symbol] = sp.Float(abs(value), 15)
        return symbol if value > 0 else -symbol

    def resolve(self, expression: sp.Expr) -> sp.Expr:
        """With each choice between cases made as it is at the present values."""

        def chosen(cases: sp.Piecewise) -> sp.Expr:
            return next((case for case, test in cases.args if test.xreplace(self.values) == sp.true), cases)

        return expression.replace(lambda part: isinstance(part, sp.Piecewise), chosen)

    @cached_property
    def without_infection(self) -> sp.Matrix:
        """The equations of the disease-free state."""
        if len(self.healthy) > MOST_STATES:
            raise IntractableError
        return self.of(self.reproduction.disease_free.equations).applyfunc(self.resolve).applyfunc(tidy)

    @cached_property
    def disease_free(self) -> list[sp.Expr]:
        """The exact state, which is the solution that agrees with the one found numerically."""
        empty = {x: sp.S.Zero for x, value in zip(self.x, self.found, strict=True) if value == 0}
        unknowns = [x for x in self.healthy if x not in empty]
        solution = dict(empty)
        remaining = [e for e in self.without_infection.xreplace(empty) if e != 0]
        # Logistic growth and the like: an equation in one unknown is solved on its own.
        for equation in list(remaining):
            if len(own := [x for x in unknowns if equation.has(x)]) == 1:
                solution[own[0]] = self._root(equation.xreplace(solution), own[0])
                unknowns.remove(own[0])
                remaining.remove(equation)
        system = sp.Matrix(len(remaining), 1, remaining).xreplace(solution)
        if unknowns:
            slope = system.jacobian(unknowns).applyfunc(tidy)
            if slope.has(*unknowns) or not slope.is_square:
                raise IntractableError
            found = eliminate(slope, -system.xreplace(dict.fromkeys(unknowns, sp.S.Zero)))
            solution |= dict(zip(unknowns, map(tidy, found), strict=True))
        return [solution[x] for x in self.x]

    def _root(self, equation: sp.Expr, x: sp.Symbol) -> sp.Expr:
        top = sp.together(equation).as_numer_denom()[0]
        if terms(top) > _MOST_TERMS_TO_SOLVE or not top.is_polynomial(x) or len(sp.Poly(top, x).terms()) < 2:
            raise IntractableError
        polynomial = sp.Poly(top, x).terms_gcd()[1]
        for root in sp.roots(polynomial) if polynomial.degree() <= 2 else []:
            value = root.xreplace(self.values)
            if value.is_real and np.isclose(float(value), self.found[self.x.index(x)], rtol=1e-8, atol=0):
                return tidy(root)
        raise IntractableError


def eliminate(matrix: sp.Matrix, right: sp.Matrix) -> sp.Matrix:
    """matrix^-1 @ right by Gauss-Jordan elimination, tidying at each step."""
    rows = matrix.row_join(right).tolist()
    count = matrix.rows
    for k in range(count):
        pivot = next((j for j in range(k, count) if rows[j][k] != 0), None)
        if pivot is None:
            raise IntractableError
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for j in (j for j in range(count) if j != k and rows[j][k] != 0):
            rows[j] = [tidy(a - rows[j][k] * b) if b != 0 else a for a, b in zip(rows[j], rows[k], strict=True)]
    return sp.Matrix(count, right.cols, [entry for row in rows for entry in row[count:]])
