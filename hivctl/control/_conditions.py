"""The necessary conditions of Pontryagin's principle, derived in the model's own names.

Importing this module imports SymPy, so others import it late.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import sympy as sp
from sympy.core.parameters import distribute

from hivctl.base import InputError
from hivctl.control._simulation import Mapped
from hivctl.control._solve import Optimum
from hivctl.control._statement import Statement
from hivctl.control._terms import Constraint, Summand, Term
from hivctl.control._typesetting import Line, Note, Sections, abbreviated, as_latex, as_text, rebuilt, rounded_latex
from hivctl.dynamics import System, Total, resolve, symbolic
from hivctl.dynamics.symbolic import IntractableError
from hivctl.epi import derived_outputs

# The end time is at an end of its range if it is within this share of the range.
_AT_LIMIT = 1e-5

_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "="}
_MOST_NODES = 500_000
# Derived outputs add a constant far below this to a divisor, so that nobody over nobody is zero.
_GUARD = 1e-200
# A number such as 2/3 is written as a fraction if its denominator is at most this.
_LARGEST_DENOMINATOR = 12

# A root of the Hamiltonian's slope is the right one if it is mostly within this share of the control's values.
_SAME_CONTROL = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Conditions:
    """The necessary conditions of Pontryagin's principle. Print them for text, or call `latex()`.

    The expressions are SymPy's, in plain symbols: the model's names, `t`, `lambda_S` for the costate of `S`, and `nu_1`
    and so on for the multipliers of the constraints that bind. In print, numbers have six figures, and long sums that
    come often are named `h1`, `h2` and so on.

    Attributes:
        hamiltonian: The running cost plus the costates times the dynamics, plus each multiplier times its constraint.
        adjoints: For each compartment, its costate's rate of change: minus the Hamiltonian's derivative by it.
        transversality: For each compartment, its costate at the end.
        jumps: For each earlier time that a `final` term reads, how far each costate falls then.
        controls: For each control, an expression of the kind that `kinds` gives.
        kinds: "formula" is the control itself, clipped to its range. "switching" is the function whose sign puts it at
            one end of its range. "implicit" is the Hamiltonian's slope, which is zero where it is between the ends.
        values: Every symbol's value along the solution, indexed by time.
        maximised: Whether the controls make the Hamiltonian greatest, as they do under `maximize`, and not least.
        notes: Sentences about the constraints and the end time.
    """

    hamiltonian: sp.Expr
    adjoints: dict[str, sp.Expr]
    transversality: dict[str, sp.Expr]
    jumps: dict[float, dict[str, sp.Expr]]
    controls: dict[str, sp.Expr]
    kinds: dict[str, str]
    values: pd.DataFrame
    maximised: bool
    notes: list[str]
    _sections: Sections
    _notes: list[Note]

    def __repr__(self) -> str:
        return as_text(self._sections, self._notes, self.maximised)

    def latex(self) -> str:
        """Write the conditions for a paper.

        Returns:
            A heading and an `align*` environment for each part. They need the package amsmath.
        """
        return as_latex(self._sections, self._notes, self.maximised)


def derive(statement: Statement, optimum: Optimum) -> Conditions:
    """The conditions of a problem. Its optimum says which constraints bind, and gives the symbols their values."""
    try:
        # SymPy would otherwise turn 0.4 * (1 - u) into 0.4 - 0.4 * u.
        with distribute(False):
            return _derive(Hamiltonian(statement, optimum), statement, optimum.until)
    except IntractableError:
        raise InputError(
            f"Model {statement.model.name!r} or its objective is too large to write out, or uses a function that has "
            "no formula. The solution's costates are the adjoints as numbers."
        ) from None


def _derive(hamiltonian: "Hamiltonian", statement: Statement, until: float) -> Conditions:
    costates = {name: symbol.name for name, symbol in hamiltonian.costates.items()}
    adjoints = hamiltonian.gradient([-term for term in hamiltonian.terms])
    transversality = hamiltonian.gradient(hamiltonian.read_at[None])
    jumps = {time: hamiltonian.gradient(terms) for time, terms in hamiltonian.read_at.items() if time is not None}
    laws = [control_law(hamiltonian, name, limits, statement.sign) for name, limits in statement.controls.items()]

    notes = list(hamiltonian.notes)
    end = hamiltonian.new_symbol("T").name if isinstance(statement.until, tuple) else f"{until:g}"
    at_ends = [Line(costates[name], terms, "value", end) for name, terms in transversality.items()]
    for time, changes in jumps.items():
        at_ends += [Line(costates[name], terms, "jump", f"{time:g}") for name, terms in changes.items() if terms]
    if isinstance(statement.until, tuple):
        earliest, latest = statement.until
        if min(until - earliest, latest - until) <= _AT_LIMIT * (latest - earliest):
            notes.append(Note(f"The end time {end} = {until:.6g} is at a limit of its range."))
        else:
            # Putting the end off must gain nothing.
            notes.append(Note(f"The end time is free, and is {end} = {until:.6g}."))
            drift = derivatives(hamiltonian.read_at[None], hamiltonian.time)
            at_ends.append(Line("H", [-term for term in drift], "value", end))

    sections = {
        "Hamiltonian": [Line("H", hamiltonian.terms), *_population(hamiltonian)],
        "Adjoint equations": [Line(costates[name], terms, "rate") for name, terms in adjoints.items()],
        "Transversality conditions": at_ends,
        "Controls": laws,
    }
    return Conditions(
        hamiltonian=hamiltonian.public({"H": hamiltonian.terms})["H"],
        adjoints=hamiltonian.public(adjoints),
        transversality=hamiltonian.public(transversality),
        jumps={time: hamiltonian.public(changes) for time, changes in jumps.items()},
        controls=hamiltonian.public({law.name: law_terms(law) for law in laws}),
        kinds={law.name: law.form for law in laws},
        values=hamiltonian.values,
        maximised=statement.sign < 0,
        notes=[note.text for note in notes],
        _notes=notes,
        _sections=abbreviated(sections, hamiltonian.new_symbol),
    )


def _population(hamiltonian: "Hamiltonian") -> list[Line]:
    """Its definition, if any term uses it."""
    sums = [hamiltonian.terms, *hamiltonian.read_at.values()]
    if not any(term.has(hamiltonian.everyone) for terms in sums for term in terms):
        return []
    return [Line(hamiltonian.everyone.name, [hamiltonian.symbols[name] for name in hamiltonian.model.people])]


class Hamiltonian:
    """Sums are kept as lists of terms, in the order in which a paper would print them.

    Attributes:
        terms: Those of the Hamiltonian. The population `everyone` stays one symbol in them.
        read_at: The terms that are read at each time, where None is the end.
        notes: Sentences about the constraints.
        values: Every symbol's value along the solution.
    """

    def __init__(self, statement: Statement, optimum: Optimum) -> None:
        self._statement = statement
        self._optimum = optimum
        self.model = model = statement.model
        self._system = System(model, statement.params, list(statement.controls))
        self._taken = {*model.parameters, *model.compartments}
        self.symbols = {name: sp.Symbol(name, real=True) for name in self._taken}
        self.time = self.new_symbol("t")
        self.everyone = self.new_symbol("N")
        self.costates = {name: self.new_symbol(f"lambda_{name}") for name in model.compartments}
        self._known = {model[name].element_hash(): symbol for name, symbol in self.symbols.items()}
        self._known |= {model.t.element_hash(): self.time, model.N.element_hash(): self.everyone}
        steered = ca.vertcat(self._system.x, self._system.p)
        self._fixed = [name for name in model.parameters if not ca.depends_on(self._system.express(name), steered)]
        self._multipliers: dict[str, Any] = {}
        self.notes: list[Note] = []
        self.terms: list[sp.Expr] = []
        self.read_at: dict[float | None, list[sp.Expr]] = defaultdict(list)
        self._add_term(statement.objective, sp.S.One)
        self._add_constraints()
        self._add_dynamics()
        self.values = self._values()

    def gradient(self, terms: list[sp.Expr]) -> dict[str, list[sp.Expr]]:
        """The terms of a sum's derivative by each compartment. What acts through the population is one term."""
        holding: dict[sp.Basic, list[sp.Expr]] = defaultdict(list)
        for term in terms:
            for symbol in term.free_symbols:
                holding[symbol].append(term)
        through_everyone = sp.Add(*derivatives(holding[self.everyone], self.everyone))
        people = set(self.model.people)
        gradient = {}
        for name in self.model.compartments:
            symbol = self.symbols[name]
            gradient[name] = derivatives(holding[symbol], symbol)
            if name in people and through_everyone != 0:
                gradient[name].append(through_everyone)
        return gradient

    def evaluate(self, expression: sp.Expr) -> np.ndarray:
        """Its value at each time of the solution."""
        columns = {symbol: self._column(symbol) for symbol in expression.free_symbols}
        function = sp.lambdify(list(columns), expression, ["scipy", "numpy"], dummify=True, cse=True, docstring_limit=0)
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(*columns.values()), len(self.values))

    def public(self, sums: dict[str, list[sp.Expr]]) -> dict[str, sp.Expr]:
        """Each sum in plain symbols, which equal `sympy.Symbol(name)`, with the population written out."""
        done: dict[sp.Basic, sp.Basic] = {self.everyone: sp.Add(*map(sp.Symbol, self.model.people))}

        def plain(part: sp.Basic) -> sp.Basic:
            if part not in done:
                if isinstance(part, sp.Symbol):
                    done[part] = sp.Symbol(part.name)
                else:
                    done[part] = rebuilt(part, tuple(map(plain, part.args)))
            return done[part]

        return {name: sp.Add(*map(plain, terms)) for name, terms in sums.items()}

    def new_symbol(self, name: str) -> sp.Symbol:
        """With a zero added to the name for as long as it is in use."""
        while name in self._taken:
            name += "0"
        self._taken.add(name)
        return sp.Symbol(name, real=True)

    def _add_term(self, term: Term, factor: sp.Expr) -> None:
        for part in term.parts:
            value, is_total = self._discounted(part, factor)
            if part.kind == "final" and not is_total:
                self.read_at[None if self._is_end(part.until) else part.until].append(value)
            else:
                self.terms += sp.Add.make_args(self._within(part, value))

    def _discounted(self, part: Summand, factor: sp.Expr) -> tuple[sp.Expr, bool]:
        """`_quantity`, times a factor, its weight and its discount."""
        quantity, is_total = self._quantity(part)
        value = factor * constant(part.weight) * quantity
        if part.discount:
            value *= sp.exp(-constant(part.discount) * (self.time - constant(self._statement.start)))
        return value, is_total

    def _add_constraints(self) -> None:
        """A constraint joins with its multiplier. One that does not bind has none, and is only mentioned."""
        statement = self._statement
        paths = iter(self._optimum.path_prices.to_numpy().T)
        prices = self._optimum.constraints["shadow_price"]
        for constraint, binds, price in zip(statement.subject_to, self._optimum.binding, prices, strict=True):
            part = constraint.term.parts[0] if constraint.term.parts else None
            path = next(paths) if part and part.kind == "always" else None
            if not binds:
                self._note(f"{constraint.label} does not bind, so its multiplier is zero.", constraint)
                continue
            multiplier = self.new_symbol(f"nu_{len(self._multipliers) + 1}")
            if part is None or path is None:
                self._add_term(constraint.term, multiplier)
                self._multipliers[multiplier.name] = -price
                self._note(f"{multiplier} = {-price:.6g} is the constant multiplier of {constraint.label}.", constraint)
            else:
                excess = self._quantity(part)[0] - constant(constraint.bound)
                self.terms.append(self._within(part, multiplier * excess))
                self._multipliers[multiplier.name] = -np.append(path, path[-1])
                self._note(
                    f"{multiplier} is the multiplier of {constraint.label}, and is zero off that limit.", constraint
                )
                if not any(excess.has(self.symbols[name]) for name in statement.controls):
                    self._note(f"The adjoints may jump where the run meets or leaves {constraint.label}.", constraint)
        if statement.control_intervals is not None or statement.max_change:
            self.notes.append(Note("control_intervals or max_change hold the schedule back from these controls."))

    def _note(self, text: str, constraint: Constraint) -> None:
        try:
            left = " + ".join(map(self._latex, constraint.term.parts)).replace("+ -", "- ") or "0"
        except IntractableError:
            self.notes.append(Note(text))
        else:
            bound = rounded_latex(constant(constraint.bound - constraint.term.constant))
            self.notes.append(Note(text, constraint.label, f"{left} {_RELATIONS[constraint.relation]} {bound}"))

    def _latex(self, part: Summand) -> str:
        value, is_total = self._discounted(part, sp.S.One)
        formula = rounded_latex(value)
        start = self._statement.start if part.start is None else part.start
        until = self._optimum.until if part.until is None else part.until
        if part.kind == "always":
            return formula
        if part.kind == "final" and not is_total:
            return rf"\left[{formula}\right]_{{t={until:g}}}"
        return rf"\int_{{{start:g}}}^{{{until:g}}} \left({formula}\right) \, dt"

    def _add_dynamics(self) -> None:
        """The costates times the dynamics: each flow, times the costate that it enters less the one that it leaves."""
        flows = self.model.flows
        worth: dict[str | None, Any] = dict([(None, 0), *self.costates.items()])
        for flow, rate in zip(flows, self._convert([flow.rate for flow in flows]), strict=True):
            if rate != 0:
                self.terms.append(rate * (worth[flow.target] - worth[flow.source]))

    def _values(self) -> pd.DataFrame:
        table = self._optimum.table
        times = table.index.to_numpy()
        fixed = ca.densify(ca.vertcat(ca.SX(0, 1), *map(self._system.express, self._fixed)))
        (parameters,) = Mapped(ca.Function("parameters", [self._system.t], [fixed]))(times)
        columns = {self.time.name: times} | dict(zip(self._fixed, parameters.T, strict=True))
        columns |= {symbol.name: self._optimum.costates[name] for name, symbol in self.costates.items()}
        solved = table[[*self.model.compartments, *self._statement.controls]]
        return pd.concat([solved, pd.DataFrame(columns | self._multipliers, table.index)], axis="columns")

    def _column(self, symbol: sp.Basic) -> np.ndarray:
        if symbol == self.everyone:
            return self.values[list(self.model.people)].sum(axis="columns").to_numpy()
        return self.values[str(symbol)].to_numpy()

    def _quantity(self, part: Summand) -> tuple[sp.Expr, bool]:
        """A part's quantity, or its rate if it is a running total; and which of the two it is."""
        named: dict[str, Any] = derived_outputs(self.model)

        def expression(quantity: Any) -> Any:
            if not isinstance(quantity, str):
                return quantity
            return self.model[quantity] if quantity in self.model else named[quantity]

        written = expression(part.quantity)
        is_total = isinstance(written, Total)
        return self._convert([ca.SX(expression(written.rate) if is_total else written)])[0], is_total

    def _convert(self, expressions: list[ca.SX]) -> list[sp.Expr]:
        """A parameter keeps its name unless it hides a compartment or a control."""
        keep = [*self._fixed, *self._statement.controls]
        resolved = resolve(self.model, ca.vertcat(ca.SX(0, 1), *expressions), self._statement.params, keep)
        return symbolic.convert(resolved, self._known, constant, _MOST_NODES)

    def _within(self, part: Summand, value: sp.Expr) -> sp.Expr:
        """`value` between the part's times, and zero outside."""
        limits = []
        if part.start is not None and part.start > self._statement.start:
            limits.append(self.time >= constant(part.start))
        if part.until is not None and not self._is_end(part.until):
            limits.append(self.time < constant(part.until))
        return sp.Piecewise((1, sp.And(*limits)), (0, True)) * value

    def _is_end(self, time: float | None) -> bool:
        return time is None or time >= self._optimum.until


def derivatives(terms: Iterable[sp.Expr], symbol: sp.Symbol) -> list[sp.Expr]:
    """Those that are not zero. Factors that do not hold the symbol stay in front, as they were."""
    nonzero = []
    for term in terms:
        factors = sp.Mul.make_args(term)
        inside = [factor for factor in factors if factor.has(symbol)]
        outside = [factor for factor in factors if factor not in inside]
        derivative = sp.Mul(*outside, sp.Mul(*inside).diff(symbol))
        if derivative != 0:
            nonzero.append(derivative)
    return nonzero


def constant(value: float) -> sp.Expr:
    """A number as a paper would write it."""
    if not np.isfinite(value):
        return sp.oo * int(np.sign(value))
    if abs(value) < _GUARD:
        return sp.S.Zero
    fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    recurs = round(value, _LARGEST_DENOMINATOR) != value
    return sp.Rational(fraction) if recurs and float(fraction) == value else symbolic.readable(value)


def control_law(hamiltonian: Hamiltonian, name: str, limits: tuple[float, float], sign: int) -> Line:
    """The condition on a control with some `limits`, where the Hamiltonian times `sign` is minimised."""
    control = hamiltonian.symbols[name]
    ends = constant(limits[0]), constant(limits[1])
    slope = derivatives(hamiltonian.terms, control)
    fixed, varying = sp.Add(*slope).as_independent(control, as_Add=True)
    curvature = sp.Add(*derivatives(slope, control))
    quadratic = not curvature.has(control, sp.DiracDelta) and not _jumps_with(varying, control)
    if varying == 0 or (quadratic and not (sign * hamiltonian.evaluate(curvature) > 0).any()):
        # The Hamiltonian is best at one end of the range, and its slope midway says which.
        midway = {control: (ends[0] + ends[1]) / 2}
        return Line(name, [term.xreplace(midway) for term in slope], "switching", ends=ends)
    if quadratic:
        at_zero = sp.Add(*(-term.xreplace({control: sp.S.Zero}) for term in slope))
        return Line(name, [sp.factor_terms(at_zero) / sp.factor_terms(curvature)], "formula", ends=ends)
    schedule = hamiltonian.values[name].to_numpy()
    if (root := _root(fixed, varying, control)) is not None:
        misses = np.abs(hamiltonian.evaluate(root).clip(*limits) - schedule)
        if np.isfinite(misses).all() and np.median(misses) <= _SAME_CONTROL * np.abs(schedule).max():
            return Line(name, [root], "formula", ends=ends)
    return Line(name, slope, "implicit", ends=ends)


def law_terms(law: Line) -> list[sp.Expr]:
    """The terms of the expression that stands for a law. A formula is clipped to the control's range."""
    if law.form != "formula":
        return law.terms
    (formula,) = law.terms
    lowest, highest = law.ends
    if lowest.is_finite:
        formula = sp.Max(lowest, formula, evaluate=False)
    if highest.is_finite:
        formula = sp.Min(highest, formula, evaluate=False)
    return [formula]


def _jumps_with(expression: sp.Expr, control: sp.Symbol) -> bool:
    return any(piece.cond.has(control) for cases in expression.atoms(sp.Piecewise) for piece in cases.args)


def _root(fixed: sp.Expr, varying: sp.Expr, control: sp.Symbol) -> sp.Expr | None:
    """Where the slope is zero, if the control comes into it through one power, exponential or logarithm."""
    factor, shape = sp.factor_terms(varying).as_independent(control, as_Add=False)
    if shape.count(control) != 1 or not isinstance(shape, sp.Pow | sp.exp | sp.log):
        return None
    level = sp.factor_terms(-fixed) / factor
    base, exponent = shape.as_base_exp()
    if isinstance(shape, sp.log):
        inner = shape.args[0]
        aim = sp.exp(level)
    elif exponent.has(control):
        inner = exponent
        aim = sp.log(sp.Max(0, level, evaluate=False)) / sp.log(base)
    else:
        inner = base
        aim = sp.Max(0, level, evaluate=False) ** (1 / exponent)
    slope = inner.diff(control)
    return None if slope.has(control) else (aim - inner.subs(control, 0)) / slope
