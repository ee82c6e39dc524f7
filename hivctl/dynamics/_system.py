"""A model with every parameter settled: the form that all the tools work on."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from hivctl.base import InputError, unknown
from hivctl.dynamics._breakpoints import Breakpoints
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._model import CompartmentalModel, Params, Total, Value, parts_of

Output: TypeAlias = str | ca.SX | Total

# Beyond the times of any model, whether in years or days.
_FAR = 1e5


def as_params(params: Params | None) -> dict[str, Value]:
    """A copy of the user's `params`."""
    if params is not None and not hasattr(params, "keys"):
        raise InputError(f"params must map names to values, as in {{'beta': 0.4}}, not {params!r}.")
    return {} if params is None else dict(params)


def settable_names(model: CompartmentalModel, params: Params | None = None) -> list[str]:
    """What can be set, fitted or drawn: parameters, compartments (their start values) and named knots."""
    if not isinstance(model, CompartmentalModel):
        raise InputError(f"Expected a Model, not {model!r}. For a built-in one, use hivctl.models.get(name).")
    values = {name: parameter.value for name, parameter in model.parameters.items()} | dict(params or {})
    knots = [name for value in values.values() if isinstance(value, Curve) for name in value.names]
    return list(dict.fromkeys([*model.parameters, *model.compartments, *knots]))


def _with_totals_divided(model: CompartmentalModel, params: dict[str, Value]) -> dict[str, Value]:
    """A start value for a compartment that was split is divided as its parts' own are, or else equally."""
    divided: dict[str, Value] = {}
    for name, value in params.items():
        if not (parts := parts_of(model, name)):
            divided[name] = value
            continue
        if twice := [part for part in parts if part in params or part in divided]:
            raise InputError(f"{twice[0]!r} is part of {name!r}, so its start value is given twice. Leave one out.")
        starts = [ca.SX(model.compartments[part].start) for part in parts]
        total = sum(starts, ca.SX(0))
        for part, start in zip(parts, starts, strict=True):
            divided[part] = model._start(name, value) * (ca.SX(1 / len(parts)) if total.is_zero() else start / total)
    return divided


class System:
    """x' = rhs(x, t, p) from x = x0(t, p), where p holds the `free` names and all else has its value.

    A name that is both free and in `params` is free. `states` names the elements of x, and `free` those of p.
    """

    def __init__(self, model: CompartmentalModel, params: Params | None = None, free: Sequence[str] = ()) -> None:
        self.params = as_params(params)
        valid = settable_names(model, self.params)
        self.params = _with_totals_divided(model, self.params)
        if not model.compartments:
            raise InputError(f"Model {model.name!r} has no compartments. Add them with model.compartment.")
        for name in (*self.params, *free):
            if name not in valid:
                raise unknown("parameter", name, valid)
        self.model = model
        self.free = tuple(free)
        self.states = tuple(model.compartments)
        self.x = ca.vertcat(*(model[name] for name in self.states))
        self.t = model.t
        self.p = ca.SX.sym("p", len(self.free))
        self._everyone = ca.sum1(ca.vertcat(ca.SX(0), *(model[name] for name in model.people)))
        self._derived_outputs: dict[str, ca.SX | Total | None] = {}
        self._curves: list[ca.SX] = []
        self.ordered = ca.SX(1)  # Whether the knots of every curve are in order, in terms of p.
        given = self._checked_starts()
        given |= {name: self._given(name) for name in valid if name not in given}
        values = self._settle(given)
        self._old = ca.vertcat(model.N, *(model[name] for name in model.parameters))
        self._new = ca.vertcat(self._everyone, *(values[name] for name in model.parameters))
        # Start values have much in common, which is kept if they are substituted together.
        self.x0 = self.substitute(ca.vertcat(*(ca.SX(given[name]) for name in self.states)))
        if ca.depends_on(self.x0, self.x):
            raise InputError("A start value uses a parameter that depends on the state. Give it a number.")
        self.rates = self.substitute(ca.vertcat(ca.SX(0, 1), *(flow.rate for flow in model.flows)))
        net = dict.fromkeys((*self.states, None), ca.SX(0))
        for flow, rate in zip(model.flows, ca.vertsplit(self.rates) if model.flows else (), strict=True):
            net[flow.source] -= rate
            net[flow.target] += rate
        self.rhs = ca.vertcat(*(net[name] for name in self.states))

    @cached_property
    def _knots(self) -> dict[str, tuple[str, Curve]]:
        """For each named knot, the first parameter whose curve has it, and that curve."""
        knots: dict[str, tuple[str, Curve]] = {}
        for key, parameter in self.model.parameters.items():
            curve = self.params.get(key, parameter.value)
            if isinstance(curve, Curve):
                knots = dict.fromkeys(curve.names, (key, curve)) | knots
        return knots

    def substitute(self, expression: ca.SX) -> ca.SX:
        """An expression (or a matrix of them) of the model's symbols, in terms of x, t and p."""
        return ca.substitute(expression, self._old, self._new)

    def has(self, name: str) -> bool:
        """Whether `name` is a compartment, a parameter, an output or a derived output."""
        return name in self.model or self._derived(name) is not None

    def express(self, output: Output) -> ca.SX:
        """A name, or a scalar expression of the model's symbols, in terms of x, t and p."""
        return self.substitute(self._rate(output))

    def observe(self, outputs: Iterable[Output]) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """x, x0 and rhs with a further state for each running total, and the outputs in those terms."""
        totals = []
        rates = []
        observed = []
        for found in map(self._find, outputs):
            if isinstance(found, Total):
                totals.append(ca.SX.sym("total"))
                rates.append(self._rate(found.rate))
            observed.append(totals[-1] if isinstance(found, Total) else found)
        x = ca.vertcat(self.x, *totals)
        x0 = ca.vertcat(self.x0, ca.DM.zeros(len(totals)))
        rhs = ca.vertcat(self.rhs, self.substitute(ca.vertcat(ca.SX(0, 1), *rates)))
        return x, x0, rhs, self.substitute(ca.vertcat(ca.SX(0, 1), *observed))

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest value that each free name may take."""
        lower, upper = np.array([self._bounds(name) for name in self.free]).reshape(-1, 2).T
        return lower, upper

    def breaks(self, start: float, until: float, expression: ca.SX | None = None) -> np.ndarray:
        """Times strictly between the two at which rhs (or `expression`) may jump, have a kink or change quickly.

        Times that move with the free names are left out. An endless span gives only jumps and kinks.
        """
        if np.isfinite([start, until]).all():
            return self.breakpoints(start, until, expression).shared
        return self.breakpoints(max(start, -_FAR), min(until, _FAR), expression).switches

    def breakpoints(self, start: float, until: float, expression: ca.SX | None = None) -> Breakpoints:
        """All that is known of when rhs (or `expression`) changes. A state that only counts time stands for it."""
        changing = self.rhs if expression is None else expression
        varying = ca.which_depends(self.rhs, ca.vertcat(self.x, self.t), 1, True)
        clocks = [k for k, varies in enumerate(varying) if not varies and not self.rhs[k].is_zero()]
        if clocks:
            first = ca.substitute(self.x0[clocks], self.t, ca.SX(start))
            changing = ca.substitute(changing, self.x[clocks], first + self.rhs[clocks] * (self.t - start))
        return Breakpoints(changing, self.t, self.p, start, until, self._curves, self.ordered)

    def _rate(self, output: Output) -> ca.SX:
        found = self._find(output)
        if isinstance(found, Total):
            raise InputError(f"{output!r} is a running total, which cannot be used here. Use its rate.")
        return found

    def _find(self, output: Output) -> ca.SX | Total:
        if isinstance(output, Total):
            return output
        if not isinstance(output, str):
            return self.model._expression("The expression", output)
        model = self.model
        if output in model:
            return model[output]
        if (found := self._derived(output)) is None:
            derived = filter(self.has, model._derived_names())
            raise unknown("output", output, [*derived, *model.parameters, *self.states, *model.outputs])
        return found

    def _derived(self, name: str) -> ca.SX | Total | None:
        if name not in self._derived_outputs:
            self._derived_outputs[name] = self.model._derived_output(name, self.params, self.free)
        return self._derived_outputs[name]

    def _bounds(self, name: str) -> tuple[float, float]:
        model = self.model
        if name in model.parameters:
            return model.parameters[name].bounds
        if name in model.compartments:
            return 0.0, np.inf
        key, curve = self._knots[name]
        if name in curve.times:
            return curve._between(name)
        lower, upper = model.parameters[key].bounds
        return max(lower, 0.0) if curve.kind == "log" else lower, upper

    def _checked_starts(self) -> dict[str, Value]:
        """The start values that `params` gives as expressions, if they are all sound.

        They have much in common, so their sum is checked. If it fails, each is left to be checked and named.
        """
        starts: dict[str, Any] = {}
        for name in self.states:
            value = self.params.get(name)
            if name not in self.free and isinstance(value, ca.SX) and value.is_scalar(True) and not value.is_constant():
                starts[name] = value
        try:
            self.model._start("all", sum(starts.values(), ca.SX(0)))
        except InputError:
            return {}
        return starts

    def _given(self, name: str) -> Value:
        model = self.model
        if name in self.free:
            return self.p[self.free.index(name)]
        if name in model.compartments:
            return model._start(name, self.params[name]) if name in self.params else model.compartments[name].start
        if name in self.params:
            return model._value(f"Parameter {name!r}", self.params[name], *self._bounds(name))
        if name in model.parameters:
            return model.parameters[name].value
        raise InputError(f"The knot {name!r} has no value. Give it one in params, or a prior.")

    def _require_order(self, name: str, times: list[ca.SX]) -> None:
        for earlier, later in pairwise(times):
            gap = later - earlier
            if gap.is_constant() and float(gap) <= 0:
                raise InputError(f"The times of the curve {name!r} must increase, but {later} follows {earlier}.")
            if not gap.is_constant() and not ca.depends_on(gap, ca.vertcat(self.x, self.t)):
                self.ordered *= gap > 0

    def _settle(self, given: Mapping[str, Value]) -> dict[str, ca.SX]:
        """Each parameter and knot in terms of x, t and p. They may refer to one another, though not in a circle."""
        model = self.model

        def needs(value: Value) -> list[str]:
            if isinstance(value, Curve):
                return value.names
            symbols = ca.symvar(value) if isinstance(value, ca.SX) else []
            return [s.name() for s in symbols if s.name() in model.parameters and ca.is_equal(s, model[s.name()])]

        needed = {name: needs(value) for name, value in given.items() if name not in model.compartments}
        for name in model.compartments.keys() & set().union(*needed.values()):
            needed[name] = needs(given[name])
        values: dict[Any, Any] = {}
        try:
            for name in TopologicalSorter(needed).static_order():
                value = given[name]
                if isinstance(value, Curve):
                    values[name] = value._expression(self.t, values.__getitem__)
                    self._curves.append(values[name])
                    if any(isinstance(time, str) for time in value.times):
                        self._require_order(name, [ca.SX(values.get(time, time)) for time in value.times])
                elif isinstance(value, ca.SX):
                    old = ca.vertcat(model.N, *(model[other] for other in needed[name]))
                    new = ca.vertcat(self._everyone, *(values[other] for other in needed[name]))
                    values[name] = ca.substitute(value, old, new)
                else:
                    values[name] = ca.SX(value)
        except CycleError as error:
            circle = " > ".join(error.args[1])
            raise InputError(f"Parameters are defined by each other ({circle}). Give one a number.") from None
        return values
