"""The terms in which objectives and constraints are written, and their statistics over many draws.

A statistic comes with its gradient by the draws' values, and tails are smoothed so that it has one. `mass` is the share
of the posterior that each draw stands for. By default they are equal.
"""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from hivctl.base import InputError, check_number

Quantity: TypeAlias = ca.SX | str | float

_LONGEST_LABEL = 60
# The width of the smoothing, in standard deviations. It is about the gap between neighbours among 128 draws.
_SMOOTHING = 0.03


@dataclass(frozen=True, eq=False)
class Summand:
    """One quantity, taken in one way. A time of None is that end of the problem."""

    kind: Literal["integral", "final", "always"]
    quantity: Quantity
    weight: float = 1.0
    discount: float = 0.0
    start: float | None = None
    until: float | None = None

    def __str__(self) -> str:
        end = "at" if self.kind == "final" else "until"
        options = {"discount": self.discount or None, "start": self.start, end: self.until}
        arguments = [_shown(self.quantity)]
        arguments += [f"{key}={value:g}" for key, value in options.items() if value is not None]
        call = f"{self.kind}({', '.join(arguments)})"
        return call if self.weight == 1 else f"{self.weight:g}*{call}"


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A number that follows from a whole run. Terms add, subtract and scale, and comparing one gives a constraint."""

    parts: tuple[Summand, ...] = ()
    constant: float = 0.0

    __array_ufunc__ = None  # NumPy's numbers then leave the arithmetic to this class.

    def __repr__(self) -> str:
        summands = [str(part) for part in self.parts]
        if self.constant or not summands:
            summands.append(f"{self.constant:g}")
        return " + ".join(summands)

    def __add__(self, other: "Term | float") -> "Term":
        other = other if isinstance(other, Term) else Term(constant=_number(other))
        return Term(self.parts + other.parts, self.constant + other.constant)

    def __mul__(self, factor: float) -> "Term":
        factor = _number(factor)
        return Term(tuple(replace(part, weight=part.weight * factor) for part in self.parts), self.constant * factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Term":
        return self * -1

    def __sub__(self, other: "Term | float") -> "Term":
        return self + -other

    def __rsub__(self, other: float) -> "Term":
        return -self + other

    def __truediv__(self, divisor: float) -> "Term":
        return self * (1 / _number(divisor))

    def __le__(self, other: "Term | float") -> "Constraint":
        return self._compare("<=", other)

    def __ge__(self, other: "Term | float") -> "Constraint":
        return self._compare(">=", other)

    def __eq__(self, other: "Term | float") -> "Constraint":  # type: ignore[override]
        return self._compare("==", other)

    __lt__ = __le__
    __gt__ = __ge__

    def _compare(self, relation: str, other: "Term | float") -> "Constraint":
        if isinstance(other, Term):
            return Constraint(self - other, relation, 0.0, f"{self} {relation} {other}")
        bound = _number(other)
        return Constraint(self, relation, bound, f"{self} {relation} {bound:g}")


@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """`term relation bound`. Over many draws it binds the mean, or holds with `probability` if that is set."""

    term: Term
    relation: str
    bound: float
    label: str
    probability: float | None = None

    def __repr__(self) -> str:
        return self.label

    def __bool__(self) -> bool:
        raise InputError("A constraint is neither true nor false. Write a <= term <= b as two constraints.")

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest value that the term may take."""
        return -math.inf if self.relation == "<=" else self.bound, math.inf if self.relation == ">=" else self.bound


def integral(rate: Quantity, *, discount: float = 0.0, start: float | None = None, until: float | None = None) -> Term:
    """The integral of a rate over time, for an objective, a constraint or a cost.

    Terms add, subtract and scale by numbers. Comparing one with `<=`, `>=` or `==` gives a constraint.

    Args:
        rate: An expression of the model's symbols, or the name of an output, such as "new_infections".
        discount: A continuous rate of discounting, counted from the start of the run.
        start: When the integral begins. By default, at the start of the run.
        until: When it ends. By default, at the end of the run.

    Returns:
        A term, for `optimize` or for a solution's `value` and `strategies`.

    Example:
        >>> m = hc.models.get("adherence")
        >>> harm = hc.integral("new_infections", discount=0.03)
        >>> budget = hc.integral(m["theta"] ** 2) <= 12
    """
    discount = check_number("discount", discount)
    return Term((Summand("integral", _quantity(rate), 1.0, discount, _time("start", start), _time("until", until)),))


def final(value: Quantity, *, discount: float = 0.0, at: float | None = None) -> Term:
    """The value of a quantity at the end of the run, for an objective, a constraint or a cost.

    Args:
        value: An expression of the model's symbols, or the name of an output, such as "prevalence".
        discount: A continuous rate of discounting, counted from the start of the run.
        at: An earlier time at which to read it.

    Returns:
        A term, which adds, scales and compares as those of `integral` do.

    Example:
        >>> m = hc.models.get("adherence")
        >>> aim = hc.final(m["I"] + m["A"]) + hc.integral(4000 * m["theta"] ** 2)
        >>> milestone = hc.final("prevalence", at=5) <= 0.01
    """
    return Term((Summand("final", _quantity(value), 1.0, check_number("discount", discount), None, _time("at", at)),))


def always(condition: ca.SX, *, start: float | None = None, until: float | None = None) -> Constraint:
    """A constraint that must hold at every time.

    Args:
        condition: One inequality of the model's compartments, controls or both, such as `I <= 0.15`.
        start: From when it must hold. By default, from the start of the run.
        until: Until when. By default, to the end of the run.

    Returns:
        A constraint, for the `subject_to` of `optimize`.

    Example:
        >>> m = hc.models.get("adherence")
        >>> capacity = hc.always(m["theta"] * m["I"] <= 500)
    """
    if not (isinstance(condition, ca.SX) and condition.is_scalar() and condition.op() in (ca.OP_LE, ca.OP_LT)):
        raise InputError("always takes one inequality of the model's symbols, as in always(I <= 0.15).")
    low = condition.dep(0)
    high = condition.dep(1)
    relation = "<="
    if high.is_constant():
        quantity = low
        bound = float(high)
    elif low.is_constant():
        quantity = high
        relation = ">="
        bound = float(low)
    else:
        quantity = low - high
        bound = 0.0
    part = Summand("always", quantity, start=_time("start", start), until=_time("until", until))
    label = f"always({_shown(quantity)} {relation} {bound:g})"
    return Constraint(Term((part,)), relation, check_number("The limit in always", bound), label)


def quantile(values: np.ndarray, probability: float, mass: np.ndarray | None = None) -> tuple[float, np.ndarray]:
    """The level that a share `probability` of the values lie below."""
    mass = masses(values, mass)
    if not (width := _width(values, mass)):
        return float(mass @ values), mass
    level = _level(values, mass, probability, width)
    distance = np.abs(values - level) / width
    weights = mass * np.exp(distance.min() - distance) * expit(distance) ** 2
    return _with_width(values, mass, level, weights / weights.sum())


def tail_mean(values: np.ndarray, share: float, mass: np.ndarray | None = None) -> tuple[float, np.ndarray]:
    """The mean of the highest `share` of the values (CVaR), in Rockafellar and Uryasev's form."""
    mass = masses(values, mass)
    if share >= 1 or not (width := _width(values, mass)):
        return float(mass @ values), mass
    level = _level(values, mass, 1 - share, width)
    over = (values - level) / width
    return _with_width(values, mass, level + width * (mass @ np.logaddexp(0, over)) / share, mass * expit(over) / share)


def statistic(limit: Constraint, values: np.ndarray, mass: np.ndarray | None = None) -> tuple[float, np.ndarray]:
    """What a constraint binds: the mean, or the quantile for its probability on the side of its limit."""
    if limit.probability is None:
        return tail_mean(values, 1, mass)
    return quantile(values, limit.probability if limit.relation == "<=" else 1 - limit.probability, mass)


def masses(values: np.ndarray, mass: np.ndarray | None) -> np.ndarray:
    """Each draw's share of the whole."""
    return np.full(len(values), 1 / len(values)) if mass is None else mass / mass.sum()


def _width(values: np.ndarray, mass: np.ndarray) -> float:
    spread = np.sqrt(mass @ (values - mass @ values) ** 2)
    return _SMOOTHING * float(spread) if spread > 1e-12 * np.abs(values).max() else 0.0


def _level(values: np.ndarray, mass: np.ndarray, probability: float, width: float) -> float:
    ends = values.min() - 40 * width, values.max() + 40 * width
    return brentq(lambda level: mass @ expit((level - values) / width) - probability, *ends, xtol=1e-12 * width)


def _with_width(values: np.ndarray, mass: np.ndarray, result: float, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Add the gradient through the width. The result is homogeneous in values and width, so Euler's rule gives it."""
    centred = values - mass @ values
    return float(result), weights + (result - weights @ values) * mass * centred / (mass @ centred**2)


def _quantity(value: Any) -> Quantity:
    if not isinstance(value, ca.SX | str | numbers.Real):
        raise InputError(f"Expected an expression of the model's symbols or the name of an output, not {value!r}.")
    return value


def _number(value: Any) -> float:
    if isinstance(value, Term | ca.SX):
        raise InputError("A term can be scaled and compared by numbers only. Put symbols inside integral() or final().")
    return check_number("A number beside a term", value)


def _time(name: str, value: float | None) -> float | None:
    return None if value is None else check_number(name, value)


def _shown(quantity: Quantity) -> str:
    text = str(quantity)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - len("...")] + "..."
