"""The one definition of a model: compartments, parameters, flows and outputs."""

import copy
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import casadi as ca

from hivctl.base import InputError, check_number, unknown
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._roles import GROUPS, LEVERS, RATES, Roles

Value: TypeAlias = float | Curve | ca.SX
Params = Mapping[str, Value]
Reference: TypeAlias = ca.SX | str


@dataclass(frozen=True, eq=False)
class Parameter:
    symbol: ca.SX
    value: Value
    meaning: str
    unit: str
    source: str
    bounds: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Compartment:
    symbol: ca.SX
    start: Value
    infected: bool
    meaning: str


@dataclass(frozen=True, eq=False)
class Flow:
    source: str | None
    target: str | None
    rate: ca.SX
    infection: bool


class Model:
    """A compartmental model. Its methods return plain CasADi symbols, from which rates are written.

    `N` is the sum of all compartments and `t` is time. `model["name"]` gives any symbol or output back.
    """

    def __init__(self, name: str = "model", *, title: str = "", source: str = "") -> None:
        self.name, self.title, self.source = str(name), title, source
        self.N, self.t = ca.SX.sym("N"), ca.SX.sym("t")
        self.parameters: dict[str, Parameter] = {}
        self.compartments: dict[str, Compartment] = {}
        self.flows: list[Flow] = []
        self.outputs: dict[str, ca.SX] = {}
        self.roles = Roles()

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self.compartments)}; {len(self.parameters)} parameters>"

    def __getitem__(self, name: str) -> ca.SX:
        if name in self.outputs:
            return self.outputs[name]
        if entry := self.compartments.get(name) or self.parameters.get(name):
            return entry.symbol
        raise unknown("name", name, [*self.compartments, *self.parameters, *self.outputs])

    def __contains__(self, name: object) -> bool:
        return name in self.compartments or name in self.parameters or name in self.outputs

    def parameter(
        self,
        name: str,
        value: Value,
        meaning: str = "",
        *,
        unit: str = "",
        source: str = "",
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> ca.SX:
        """Add a parameter: a number, a `Curve` or an expression. Values outside `bounds` are refused."""
        self._check_new(name)
        lower, upper = map(float, bounds)
        value = self._value(f"Parameter {name!r}", value, lower, upper)
        self.parameters[name] = Parameter(ca.SX.sym(name), value, meaning, unit, source, (lower, upper))
        return self[name]

    def compartment(self, name: str, start: float | ca.SX = 0.0, meaning: str = "", *, infected: bool = False) -> ca.SX:
        """Add a compartment. Its start value is a number or an expression of parameters."""
        self._check_new(name)
        if not isinstance(meaning, str):
            raise InputError(f"The meaning of {name!r} must be text. To mark it infected, write infected=True.")
        start = self._start(name, start)
        self.compartments[name] = Compartment(ca.SX.sym(name), start, bool(infected), meaning)
        return self[name]

    def flow(self, source: Reference | None, target: Reference | None, rate: float | ca.SX) -> None:
        """Move `rate` people per unit time. None as the source is a birth, and as the target a death."""
        self.flows.append(self._flow(source, target, rate, infection=False))

    def infection(self, source: Reference | None, target: Reference, rate: float | ca.SX) -> None:
        """A flow of new infections. R0 and incidence are derived from these."""
        flow = self._flow(source, target, rate, infection=True)
        if flow.target is None or not self.compartments[flow.target].infected:
            raise InputError(
                f"An infection must lead to an infected compartment, and {flow.target!r} is not one. "
                "Mark every compartment that holds infected people with infected=True."
            )
        self.flows.append(flow)

    def output(self, name: str, expression: float | ca.SX) -> ca.SX:
        """Name a quantity, so that it can be reported and fitted."""
        self._check_new(name)
        self.outputs[name] = self._expression(f"Output {name!r}", expression)
        return self[name]

    def declare(self, **roles: Reference | Sequence[Reference]) -> None:
        """Say what the parts mean for HIV, so that the model can be fitted to a country and planned.

        Compartments, one or a list: `on_art`, `diagnosed` (those on ART count too), `on_prep`, `aids`,
        `high_risk`. Parameters, one or a list: `transmission`, `recruitment`, `mortality` (exit for reasons
        other than HIV), `progression`, `disruption`. Levers, one parameter each: `prep`, `testing`,
        `treatment`, `condoms`, and `adherence`, which is the rate of dropping out of treatment or failing it.
        """
        for role, given in roles.items():
            if role not in (*GROUPS, *RATES, *LEVERS):
                raise unknown("role", role, (*GROUPS, *RATES, *LEVERS))
            kind = "compartment" if role in GROUPS else "parameter"
            names = tuple(self._name(kind, r) for r in (given if isinstance(given, list | tuple) else [given]))
            if role in LEVERS and len(names) != 1:
                raise InputError(f"The {role} lever must be one parameter, not {len(names)}.")
            change: Any = {"levers": {**self.roles.levers, role: names[0]}} if role in LEVERS else {role: names}
            self.roles = replace(self.roles, **change)

    def copy(self) -> "Model":
        """A model with the same symbols, which can be extended without changing this one."""
        twin = copy.copy(self)
        twin.parameters, twin.compartments = dict(self.parameters), dict(self.compartments)
        twin.flows, twin.outputs = list(self.flows), dict(self.outputs)
        return twin

    def _check_new(self, name: str) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A name must be some text, not {name!r}.")
        if name in self:
            raise InputError(f"The name {name!r} is used twice in model {self.name!r}. Choose another.")
        if name in ("time", "draw", "chain"):
            raise InputError(f"The name {name!r} is kept for an axis of results. Choose another.")

    def _flow(self, source: Any, target: Any, rate: Any, infection: bool) -> Flow:
        ends = [None if end is None else self._name("compartment", end) for end in (source, target)]
        if ends[0] == ends[1]:
            raise InputError(f"A flow must join two different places, but both of its ends are {ends[0]}.")
        return Flow(ends[0], ends[1], self._expression(f"The rate from {ends[0]} to {ends[1]}", rate), infection)

    def _name(self, kind: str, reference: Any) -> str:
        """The name of the compartment or parameter that a symbol or a name stands for."""
        entries = self.compartments if kind == "compartment" else self.parameters
        if isinstance(reference, ca.SX):
            reference = str(self._expression(f"The {kind} {reference}", reference))
        if not isinstance(reference, str) or reference not in entries:
            raise unknown(kind, reference, entries)
        return reference

    def _start(self, name: str, value: Any) -> Value:
        start = self._value(f"The start value of {name!r}", value, 0, math.inf)
        if isinstance(start, Curve):
            raise InputError(f"The start value of {name!r} must be a number, not a curve.")
        states = ca.vertcat(self.N, *(c.symbol for c in self.compartments.values()))
        if isinstance(start, ca.SX) and ca.depends_on(start, states):
            raise InputError(f"The start value of {name!r} depends on a compartment. Use only parameters.")
        return start

    def _value(self, label: str, value: Any, lower: float, upper: float) -> Value:
        if isinstance(value, Curve):
            for knot in value.values:
                if not isinstance(knot, str):
                    check_number(label, knot, lower, upper)
            return value
        if isinstance(value, ca.SX | ca.DM | ca.MX):
            value = self._expression(label, value)
            if not value.is_constant():
                return value
            value = float(value)
        return check_number(label, value, lower, upper)

    def _expression(self, label: str, value: Any) -> ca.SX:
        """`value` as a scalar expression of this model's symbols."""
        if not isinstance(value, ca.SX | ca.DM | numbers.Real) or ca.SX(value).shape != (1, 1):
            raise InputError(f"{label} must be one number or one expression of the model's symbols, not {value!r}.")
        expression = ca.densify(ca.SX(value))
        for symbol in ca.symvar(expression):
            name = symbol.name()
            entry = self.compartments.get(name) or self.parameters.get(name)
            if not any(ca.is_equal(symbol, own) for own in (self.N, self.t, entry.symbol if entry else self.t)):
                remedy = f"Use this model's own: model[{name!r}]." if entry else "Declare it with model.parameter."
                raise InputError(f"{label} uses a symbol {name!r} that is not from model {self.name!r}. {remedy}")
        if _holds_nan(expression):
            raise InputError(f"{label} holds a NaN. Use casadi.exp and the like on symbols, not math.exp.")
        return expression


def _holds_nan(expression: ca.SX) -> bool:
    """math.exp of a symbol gives NaN without complaint."""
    f = ca.Function("f", ca.symvar(expression), [expression])
    constants = (k for k in range(f.n_instructions()) if f.instruction_id(k) == ca.OP_CONST)
    return any(math.isnan(f.instruction_constant(k)) for k in constants)
