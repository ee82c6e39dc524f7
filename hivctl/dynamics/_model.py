"""The one definition of a model: compartments, parameters, flows and outputs."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError, check_number, literal, unknown
from hivctl.dynamics import _flow_kinds, _labels, _notation
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._labels import Choice
from hivctl.dynamics._parts import Compartment, Flow, Parameter, Params, Reference, Value
from hivctl.dynamics._roles import GROUPS, LEVERS, RATES, Roles

__all__ = ["Compartment", "Flow", "Model", "Parameter", "Params", "Value"]

_MOST_NAMES_SHOWN = 20
_USUAL_MEANINGS = {
    "N": ("population", ""),
    "foi": ("force of infection", ""),
    "plhiv": ("people living with HIV", ""),
    "aids_deaths": ("AIDS deaths", ""),
    "on_art": ("people on ART", ""),
    "art_coverage": ("ART coverage", ""),
    "know_status": ("share who know their status", ""),
    "suppression": ("viral suppression on ART", ""),
    "on_prep": ("people on PrEP", ""),
}


class Model:
    """A compartmental model. Its methods return plain CasADi symbols, from which rates are written.

    `N` is everyone in the model and `t` is time. `model["name"]` gives any symbol or output back.

    Args:
        name: A short name, by which results refer to the model.
        title: A line that describes it.
        source: Where it comes from, such as a paper.
        time_unit: Such as "years", for figures. By default it is read from the units of the parameters.

    Example:
        >>> m = hc.Model("si")
        >>> beta = m.parameter("beta", 0.3)
        >>> S = m.compartment("S", 999)
        >>> I = m.compartment("I", 1, infected=True)
        >>> m.infection(S, I, beta * S * I / m.N)
        >>> m.flow(I, None, 0.1 * I)
    """

    def __init__(self, name: str = "model", *, title: str = "", source: str = "", time_unit: str = "") -> None:
        self.name = str(name)
        self.title = title
        self.source = source
        self.time_unit = time_unit
        self.N = ca.SX.sym("N")
        self.t = ca.SX.sym("t")
        self.parameters: dict[str, Parameter] = {}
        self.compartments: dict[str, Compartment] = {}
        self.flows: list[Flow] = []
        self.outputs: dict[str, ca.SX] = {}
        self.roles = Roles()
        self._meanings: dict[str, tuple[str, str]] = {}

    def __repr__(self) -> str:
        bases = list(dict.fromkeys(compartment.base for compartment in self.compartments.values()))
        shown = ", ".join(bases) if len(bases) <= _MOST_NAMES_SHOWN else f"{len(bases)} compartments"
        if self.dimensions:
            shown += f" by {', '.join(self.dimensions)} ({len(self.compartments)} compartments)"
        return f"<Model {self.name!r}: {shown}; {len(self.parameters)} parameters>"

    def __reduce__(self) -> tuple[Any, ...]:
        from hivctl.dynamics._storage import encode_model, unpickle_model

        return unpickle_model, (encode_model(self),)

    def __copy__(self) -> "Model":
        return self.copy()

    def __deepcopy__(self, memo: object) -> "Model":
        return self.copy()

    def __getitem__(self, name: str) -> ca.SX:
        if name in self.outputs:
            return self.outputs[name]
        if entry := self.compartments.get(name) or self.parameters.get(name):
            return entry.symbol
        raise unknown("name", name, [*self.compartments, *self.parameters, *self.outputs])

    def __contains__(self, name: object) -> bool:
        return name in self.compartments or name in self.parameters or name in self.outputs

    @property
    def people(self) -> list[str]:
        """The compartments that make up `N`: all but the counters."""
        return [name for name, compartment in self.compartments.items() if not compartment.counter]

    @property
    def dimensions(self) -> dict[str, list[str]]:
        """The strata of each dimension by which compartments are labelled."""
        return _labels.dimensions(self)

    def parameter(
        self,
        name: str,
        value: Value,
        meaning: str = "",
        *,
        unit: str = "",
        source: str = "",
        bounds: tuple[float, float] = (-math.inf, math.inf),
        plausible: tuple[float, float] | None = None,
        drift: float = 0.0,
    ) -> ca.SX:
        """Add a parameter.

        Args:
            name: Its name.
            value: A number, a `Curve` or an expression.
            meaning: What it is, for reports.
            unit: Its unit, for reports.
            source: Where the value comes from.
            bounds: Values outside these are refused.
            plausible: A positive 95% range. `fit_country` then fits the parameter, with that range as its prior.
                For a `Curve`, the range is that of a factor by which the whole curve is multiplied.
            drift: With `plausible`, lets the fitted value change in time. It is the standard deviation of a
                year's change in its log.

        Returns:
            The parameter's symbol.
        """
        self._check_new(name)
        lower, upper = (_bound(name, end) for end in bounds)
        value = self._value(f"Parameter {name!r}", value, lower, upper)
        drift = check_number(f"The drift of {name!r}", drift, 0)
        plausible = _checked_range(name, plausible, drift)
        self.parameters[name] = Parameter(
            ca.SX.sym(name), value, meaning, unit, source, (lower, upper), plausible, drift
        )
        return self[name]

    def compartment(
        self,
        name: str,
        start: float | ca.SX = 0.0,
        meaning: str = "",
        *,
        infected: bool = False,
        labels: Mapping[str, str] | None = None,
    ) -> ca.SX:
        """Add a compartment of people.

        Args:
            name: Its name.
            start: Its size at the start: a number, or an expression of parameters.
            meaning: Who is in it, for reports.
            infected: Whether they have HIV.
            labels: Its strata, such as ``{"sex": "female"}``. `stratify` adds these for you.

        Returns:
            The compartment's symbol.
        """
        self._check_new(name)
        if not isinstance(meaning, str):
            raise InputError(f"The meaning of {name!r} must be text. To mark it infected, write infected=True.")
        if not isinstance(labels or {}, Mapping):
            raise InputError(f"The labels of {name!r} must map dimensions to strata, as in {{'sex': 'female'}}.")
        strata = {str(dimension): str(stratum) for dimension, stratum in (labels or {}).items()}
        start = self._start(name, start)
        self.compartments[name] = Compartment(ca.SX.sym(name), start, bool(infected), meaning, name, strata)
        return self[name]

    def counter(self, name: str, rate: float | ca.SX, meaning: str = "") -> ca.SX:
        """Add a running total, such as of cases or money. It starts at zero, and is no part of `N`.

        Args:
            name: Its name.
            rate: What is added to it per unit time.
            meaning: What it counts, for reports.

        Returns:
            The counter's symbol.
        """
        rate = self._expression(f"The rate of counter {name!r}", rate)
        self.compartment(name, 0.0, meaning)
        self.compartments[name] = replace(self.compartments[name], counter=True)
        self.flows.append(Flow(None, name, rate, infection=False, kind="count"))
        return self[name]

    def flow(self, source: Reference | None, target: Reference | None, rate: float | ca.SX, kind: str = "") -> None:
        """Move people from one compartment to another.

        Args:
            source: The compartment that they leave, or None for a birth.
            target: The compartment that they join, or None for a death.
            rate: How many move per unit time.
            kind: What the flow is, such as "diagnosis", "art_start", "art_dropout", "hiv_death" or "other_death".
                If none is given, it is inferred from the model's roles.
        """
        if not isinstance(kind, str) or kind == "infection":
            raise InputError(f"A flow's kind cannot be {kind!r}. Give a word, or for infections use model.infection.")
        self.flows.append(replace(self._flow(source, target, rate, infection=False), kind=kind))

    def infection(self, source: Reference | None, target: Reference, rate: float | ca.SX) -> None:
        """Add a flow of new infections. R0 and incidence are derived from these.

        Args:
            source: The compartment that is exposed, or None for infection at birth.
            target: The infected compartment that they join.
            rate: How many are infected per unit time.
        """
        flow = self._flow(source, target, rate, infection=True)
        if flow.target is None or not self.compartments[flow.target].infected:
            raise InputError(
                f"An infection must lead to an infected compartment, and {flow.target!r} is not one. "
                "Mark every compartment that holds infected people with infected=True."
            )
        self.flows.append(flow)

    def output(self, name: str, expression: float | ca.SX, meaning: str = "", *, unit: str = "") -> ca.SX:
        """Name a quantity, so that it can be reported and fitted.

        Args:
            name: Its name.
            expression: Its value, in the model's symbols.
            meaning: What it is, for figures.
            unit: Its unit, for figures.

        Returns:
            The expression.
        """
        self._check_new(name)
        self.outputs[name] = self._expression(f"Output {name!r}", expression)
        if meaning or unit:
            self._meanings[name] = str(meaning), str(unit)
        return self[name]

    def label(self, name: str, *, short: bool = False) -> str:
        """What a figure calls a quantity: its meaning, its symbol and its unit.

        Args:
            name: A parameter, a compartment, an output, or "time".
            short: Give the symbol alone, for a tick or a key. A name that is a word gives its meaning.

        Returns:
            Text for Matplotlib, such as "Recruitment, $b$ (people per year)".
        """
        if name == "time":
            unit = self.time_unit or _notation.implied_time_unit(p.unit for p in self.parameters.values())
            return f"Time ({literal(unit)})" if unit and not short else "Time"
        return _notation.label(name, *self._meaning_and_unit(name), short=short)

    def _meaning_and_unit(self, name: str) -> tuple[str, str]:
        if name in self.parameters:
            return self.parameters[name].meaning, self.parameters[name].unit
        if name in self.compartments:
            return self.compartments[name].meaning, ""
        return self._meanings.get(name) or _USUAL_MEANINGS.get(name, ("", ""))

    def declare(self, **roles: Reference | Sequence[Reference]) -> None:
        """Say what the parts mean for HIV, so that the model can be fitted to a country and planned.

        Args:
            **roles: Compartments, one or a list: `on_art`, `suppressed` (of those on ART), `diagnosed` (those on
                ART count too), `on_prep`, `aids`, `high_risk`.
                Parameters, one or a list: `transmission`, `recruitment`, `mortality` (exit for reasons other than
                HIV), `progression`, `disruption`.
                Levers, one parameter each: `prep`, `testing`, `treatment`, `condoms`, and `adherence`, which is
                the rate of dropping out of treatment or failing it.
                For a model that is planned with programmes and has no levers: `diagnosis` and `linkage`, the rates
                of diagnosis and of starting ART, and `prep_users`, the number of people on PrEP.
        """
        for role, given in roles.items():
            if role not in (*GROUPS, *RATES, *LEVERS):
                raise unknown("role", role, (*GROUPS, *RATES, *LEVERS))
            references = _as_list(given)
            if role in GROUPS:
                names = tuple(name for reference in references for name in self._members(reference))
            else:
                names = tuple(self._name("parameter", reference) for reference in references)
            if role in LEVERS and len(names) != 1:
                raise InputError(f"The {role} lever must be one parameter, not {len(names)}.")
            change: Any = {"levers": {**self.roles.levers, role: names[0]}} if role in LEVERS else {role: names}
            self.roles = replace(self.roles, **change)

    def select(self, *names: Reference, **labels: Choice) -> list[str]:
        """Pick compartments of people.

        Args:
            *names: Compartments. The name that one had before stratifying stands for all its strata.
                With none, everyone is considered.
            **labels: For each dimension a stratum, a list of strata, "all", or a range of ages such as "15-49".
                `role` picks "infected", "uninfected", or a declared role such as "on_art".

        Returns:
            The names of the compartments that match all of these.
        """
        return _labels.select(self, names, labels)

    def total(self, *names: Reference, **labels: Choice) -> ca.SX:
        """Count people, as in ``m.total("I", age="young")``.

        Args:
            *names: Compartments, as for `select`.
            **labels: Strata and roles, as for `select`.

        Returns:
            The sum of the compartments that match.
        """
        return sum((self[name] for name in self.select(*names, **labels)), ca.SX(0))

    def select_flows(self, kind: Choice, **labels: Choice) -> list[int]:
        """Pick flows.

        Args:
            kind: A kind of flow, a list of them, or "all".
            **labels: The people whom the flows leave, as for `select`. A birth is matched by those whom it joins.

        Returns:
            Their positions in `flows`.
        """
        return _flow_kinds.select_flows(self, kind, labels)

    def rate(self, kind: Choice, **labels: Choice) -> ca.SX:
        """Add up flows, as in ``m.rate("infection", sex="female")``.

        Args:
            kind: A kind of flow, as for `select_flows`.
            **labels: The people whom the flows leave, as for `select`.

        Returns:
            How many people they move per unit time.
        """
        return _flow_kinds.total_rate(self, kind, labels)

    def stratify(
        self,
        dimension: str,
        strata: Sequence[str],
        *,
        shares: Sequence[float | ca.SX] | None = None,
        values: Mapping[str, Sequence[Value]] | None = None,
        mixing: Sequence[Sequence[float | ca.SX]] | None = None,
        ageing: Sequence[Value] | None = None,
        moves: Mapping[tuple[str, str], Value] | None = None,
        only: Mapping[str, Choice] | Sequence[Reference] | None = None,
        others: str | None = None,
    ) -> "Model":
        """Split people by age, sex or anything else. With no differences between strata, no total changes.

        Compartment `I` becomes `I_young` and `I_old`, and `I` itself an output that adds them up.

        Args:
            dimension: What people are split by, such as "age".
            strata: The names of its strata. Bands such as "15-24" and "50+" can later be selected by range.
            shares: How start values and newcomers are divided. They add up to 1, and are equal by default.
            values: For some parameters, a value in each stratum: `gamma` becomes `gamma_young` and `gamma_old`.
                A flow takes the value of the stratum that it leaves. A parameter with a role also keeps its own
                name, as the largest of its values, and setting that scales them all.
            mixing: The hazard of infection in stratum i is the sum over j of ``mixing[i][j]`` times the hazard
                that the people of stratum j alone would give. By default, everyone mixes at random.
            ageing: The rate of moving on from each stratum but the last. Births then enter the first.
            moves: Other rates of moving, as in ``{("low", "high"): 0.01, ("high", "low"): 0.2}``.
            only: The people who are split: labels as for `select`, or a list of compartments. By default, all.
            others: A label in this dimension for the people who are not split.

        Returns:
            A new model, with the same roles. This one is unchanged.

        Example:
            >>> s = m.stratify("age", ["young", "old"], shares=[0.6, 0.4], mixing=[[2, 1], [1, 3]], ageing=[1 / 15])
            >>> young_ill = s.output("young_ill", s.total("I", age="young"))
        """
        from hivctl.dynamics._stratification import checked_stratification
        from hivctl.dynamics._stratify import stratified

        plan = checked_stratification(self, dimension, strata, shares, values, mixing, ageing, moves, only, others)
        return stratified(self, plan)

    def copy(self) -> "Model":
        """A model with the same symbols, which can be extended without changing this one."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin.parameters = dict(self.parameters)
        twin.compartments = dict(self.compartments)
        twin.flows = list(self.flows)
        twin.outputs = dict(self.outputs)
        twin._meanings = dict(self._meanings)
        return twin

    def _members(self, reference: Any) -> list[str]:
        """A compartment, or by its earlier name all those that it was split into."""
        if isinstance(reference, str) and reference not in self.compartments:
            return self.select(reference)
        return [self._name("compartment", reference)]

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
        if None not in ends and any(self.compartments[str(end)].counter for end in ends):
            raise InputError(f"People cannot flow from {ends[0]} to {ends[1]}, as one is a counter. Use None for it.")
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
        for symbol in ca.symvar(start) if isinstance(start, ca.SX) else []:
            compartment = self.compartments.get(symbol.name())
            if ca.is_equal(symbol, self.N) or (compartment and ca.is_equal(symbol, compartment.symbol)):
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
        numeric = isinstance(value, ca.SX | ca.DM | numbers.Real) and not isinstance(value, np.timedelta64)
        if not numeric or ca.SX(value).shape != (1, 1):
            raise InputError(f"{label} must be one number or one expression of the model's symbols, not {value!r}.")
        expression = ca.densify(ca.SX(value))
        for symbol in ca.symvar(expression):
            name = symbol.name()
            entry = self.compartments.get(name) or self.parameters.get(name)
            if not any(ca.is_equal(symbol, own) for own in (entry.symbol if entry else self.t, self.N, self.t)):
                remedy = f"Use this model's own: model[{name!r}]." if entry else "Declare it with model.parameter."
                raise InputError(f"{label} uses a symbol {name!r} that is not from model {self.name!r}. {remedy}")
        if _holds_nan(expression):
            raise InputError(f"{label} holds a NaN. Use casadi.exp and the like on symbols, not math.exp.")
        return expression


def _bound(name: str, end: Any) -> float:
    if isinstance(end, float) and math.isinf(end):
        return end
    return check_number(f"Each bound of {name!r}", end)


def _checked_range(name: str, plausible: Any, drift: float) -> tuple[float, float] | None:
    if plausible is None:
        if drift:
            raise InputError(f"Parameter {name!r} can drift only if it is fitted. Give it a plausible range too.")
        return None
    ends = [check_number(f"The plausible range of {name!r}", end) for end in _as_list(plausible)]
    if len(ends) != 2 or not 0 < ends[0] < ends[1]:
        raise InputError(f"The plausible range of {name!r} must be two positive numbers, the smaller first.")
    return ends[0], ends[1]


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _holds_nan(expression: ca.SX) -> bool:
    """math.exp of a symbol gives NaN without complaint."""
    listing = ca.Function("f", ca.symvar(expression), [expression]).str(True)
    return re.search(r"= -?nan\b", listing) is not None
