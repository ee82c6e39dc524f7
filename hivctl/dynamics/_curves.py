"""Parameters that change in time."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Literal

import casadi as ca

from hivctl.base import InputError, check_number, unknown

_KINDS = ("linear", "log", "step")


class Curve:
    """A value that passes through knots, and stays level before the first and after the last.

    A knot's value is a number or a name. A name is a parameter of the model, or a new quantity that gets its
    value from `params`, a prior or a column of draws. Between knots the curve is a straight line ("linear"),
    changes at a constant relative rate ("log"), or holds the earlier value ("step").
    """

    def __init__(
        self,
        times: Iterable[float],
        values: Iterable[float | str],
        kind: Literal["linear", "log", "step"] = "linear",
    ) -> None:
        if kind not in _KINDS:
            raise unknown("kind of curve", kind, _KINDS)
        if not isinstance(times, Iterable) or not isinstance(values, Iterable):
            raise InputError("A curve takes a list of times and a list of values: Curve([0, 10], [0.5, 0.2]).")
        self.kind = kind
        self.times = tuple(check_number("A curve's time", time) for time in times)
        self.values = tuple(v if isinstance(v, str) else check_number("A curve's value", v) for v in values)
        if not self.times or len(self.times) != len(self.values):
            raise InputError(
                f"A curve needs one value for each time, but has {len(self.times)} times and {len(self.values)} values."
            )
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("A curve's times must increase. For a jump, use kind='step'.")
        if kind == "log" and any(not isinstance(v, str) and v <= 0 for v in self.values):
            raise InputError("A log curve's values must be positive. To reach zero, use kind='linear'.")

    def __repr__(self) -> str:
        return f"Curve({list(self.times)}, {list(self.values)}, kind={self.kind!r})"

    @property
    def names(self) -> list[str]:
        """The knots that are given by name."""
        return [value for value in self.values if isinstance(value, str)]

    def _expression(self, t: ca.SX, lookup: Callable[[str], ca.SX]) -> ca.SX:
        """A weighted sum of the knots. The weights depend on time alone, so the kernel can tabulate them."""
        values = [lookup(value) if isinstance(value, str) else ca.SX(value) for value in self.values]
        if len(values) == 1:
            return values[0]
        if self.kind == "step":
            passed = [t >= time for time in self.times[1:]]
        else:
            passed = [(ca.fmin(t, b) - ca.fmin(t, a)) / (b - a) for a, b in pairwise(self.times)]
        weights = ca.vertcat(*(a - b for a, b in pairwise([1, *passed, 0])))
        if self.kind == "log":
            return ca.exp(ca.dot(weights, ca.log(ca.vertcat(*values))))
        return ca.dot(weights, ca.vertcat(*values))
