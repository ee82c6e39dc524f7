"""The one definition of a model: compartments, parameters, flows and outputs, and the one way to select people."""

import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, TypeVar

import casadi as ca
import numpy as np

from hivctl.base import InputError, check_number, literal, unknown
from hivctl.dynamics import _notation
from hivctl.dynamics._curves import Curve

Value: TypeAlias = float | Curve | ca.SX
Params = Mapping[str, Value]
Reference: TypeAlias = ca.SX | str
AnyModel = TypeVar("AnyModel", bound="CompartmentalModel")

_MOST_NAMES_SHOWN = 20
Choice: TypeAlias = str | Sequence[str]

EVERYONE = "all"
_BAND = re.compile(r"(\d+)(?:-(\d+)|\+)")


@dataclass(frozen=True, eq=False)
class Parameter:
    """`plausible` is a 95% range, and `drift` the standard deviation of a year's change in the log of the value."""

    symbol: ca.SX
    value: Value
    meaning: str
    unit: str
    source: str
    bounds: tuple[float, float]
    plausible: tuple[float, float] | None = None
    drift: float = 0.0


@dataclass(frozen=True, eq=False)
class Compartment:
    """`base` is its name before any stratifying. A `counter` holds a running total, and no people."""

    symbol: ca.SX
    start: Value
    infected: bool
    meaning: str
    base: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    counter: bool = False


@dataclass(frozen=True, eq=False)
class Flow:
    """`kind` is empty where the author gave none. It can then be inferred from the model's roles."""

    source: str | None
    target: str | None
    rate: ca.SX
    infection: bool
    kind: str = ""


@dataclass(frozen=True, eq=False)
class Total:
    """The integral of a rate (a name or an expression) since the start."""

    rate: str | ca.SX


class BaseRoles:
    """What selecting, stratifying and storing need of the roles that a model's parts play. By default, none do."""

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The compartments that have each role."""
        return {}

    @property
    def parameters(self) -> set[str]:
        """Every parameter that has a role."""
        return set()

    def renamed(self, successors: Callable[[str], list[str]]) -> Self:
        """The same roles, with each part replaced by those that it has been split into."""
        return self

    def to_dict(self) -> dict[str, Any]:
        """As plain data."""
        return {}


class CompartmentalModel:
    """Compartments, parameters, flows and outputs, of no disease in particular. Users have `hivctl.Model`."""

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
        self.roles = BaseRoles()
        self._labelled: tuple[list[Compartment], dict[str, dict[str, list[str]]]] = [], {}
        self._meanings: dict[str, tuple[str, str]] = {}

    def __repr__(self) -> str:
        bases = list(dict.fromkeys(compartment.base for compartment in self.compartments.values()))
        shown = ", ".join(bases) if len(bases) <= _MOST_NAMES_SHOWN else f"{len(bases)} compartments"
        if self.dimensions:
            shown += f" by {', '.join(self.dimensions)} ({len(self.compartments)} compartments)"
        return f"<Model {self.name!r}: {shown}; {len(self.parameters)} parameters>"

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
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
        return {dimension: list(strata) for dimension, strata in self._members_by_label.items()}

    @property
    def _members_by_label(self) -> dict[str, dict[str, list[str]]]:
        """The compartments in each stratum of each dimension. It is worked out again once any of them has changed."""
        compartments = list(self.compartments.values())
        if self._labelled[0] != compartments:
            found: dict[str, dict[str, list[str]]] = {}
            for name, compartment in self.compartments.items():
                for dimension, stratum in compartment.labels.items():
                    found.setdefault(dimension, {}).setdefault(stratum, []).append(name)
            self._labelled = compartments, found
        return self._labelled[1]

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
            infected: Whether they are infected.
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
        return self._meanings.get(name) or ("population" if name == "N" else "", "")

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
        return select(self, names, labels)

    def total(self, *names: Reference, **labels: Choice) -> ca.SX:
        """Count people, as in ``m.total("I", age="young")``.

        Args:
            *names: Compartments, as for `select`.
            **labels: Strata and roles, as for `select`.

        Returns:
            The sum of the compartments that match.
        """
        return sum((self[name] for name in self.select(*names, **labels)), ca.SX(0))

    def copy(self) -> Self:
        """A model with the same symbols, which can be extended without changing this one."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin.parameters = dict(self.parameters)
        twin.compartments = dict(self.compartments)
        twin.flows = list(self.flows)
        twin.outputs = dict(self.outputs)
        twin._meanings = dict(self._meanings)
        return twin

    def _derived_output(self, name: str, params: Params | None, free: Collection[str]) -> "ca.SX | Total | None":
        """An output that follows from the model's structure, if there is one of this name."""
        return self.N if name == "N" else None

    def _derived_names(self) -> list[str]:
        """The names that `_derived_output` may know."""
        return ["N"]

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


def select(model: CompartmentalModel, names: Iterable[Any], labels: Mapping[str, Choice]) -> list[str]:
    """The compartments of people that have one of `names`, if any are given, and match every label."""
    chosen = model.people
    if wanted := {name for reference in names for name in _named(model, reference)}:
        chosen = [name for name in chosen if name in wanted]
    for dimension, choice in labels.items():
        values = as_values(choice)
        if EVERYONE in values:
            continue
        if dimension == "role":
            members = {name for role in values for name in _with_role(model, role)}
        else:
            strata = {stratum for value in values for stratum in _strata_within(model, dimension, value)}
            members = {name for stratum in strata for name in model._members_by_label[dimension][stratum]}
        chosen = [name for name in chosen if name in members]
    return chosen


def counterpart(model: CompartmentalModel, name: str, base: str, without: Sequence[str] = ()) -> str:
    """The compartment called `base` that has the labels of `name`, apart from the dimensions in `without`."""
    labels = {key: value for key, value in model.compartments[name].labels.items() if key not in without}
    for other, compartment in model.compartments.items():
        if compartment.base == base and compartment.labels == labels:
            return other
    raise InputError(f"Model {model.name!r} has no compartment {base!r} with the labels {labels}.")


def age_band(label: str) -> tuple[float, float] | None:
    """The exact ages at which "15-24" or "50+" begins and ends: 15 and 25, or 50 and infinity."""
    if not (match := _BAND.fullmatch(label)):
        return None
    return float(match[1]), float(match[2]) + 1 if match[2] else math.inf


def as_values(choice: Any) -> list[str]:
    """One value or several, as a list."""
    several = isinstance(choice, Iterable) and not isinstance(choice, str)
    return [str(value) for value in choice] if several else [str(choice)]


def _named(model: CompartmentalModel, reference: Any) -> list[str]:
    """A compartment, or all those that it was split into."""
    if isinstance(reference, list | tuple):
        return [name for one in reference for name in _named(model, one)]
    name = str(reference) if isinstance(reference, ca.SX) else reference
    found = [key for key in model.people if name in (key, model.compartments[key].base)]
    if not (found := found or parts_of(model, name)):
        bases = dict.fromkeys(model.compartments[key].base for key in model.people)
        raise unknown("compartment", name, bases)
    return found


def parts_of(model: CompartmentalModel, name: Any) -> list[str]:
    """The compartments that an output adds up, as one that was split does. Any other name has none."""
    if not isinstance(name, str) or name not in model.outputs:
        return []
    parts = []
    terms = [model.outputs[name]]
    for term in terms:
        if term.is_op(ca.OP_ADD):
            terms += [term.dep(0), term.dep(1)]
        else:
            parts.append(term.name() if term.is_symbolic() else "")
    people = [key for key in model.people if key in parts]
    return people if len(people) == len(parts) else []


def _with_role(model: CompartmentalModel, role: str) -> Sequence[str]:
    if role in ("infected", "uninfected"):
        return [name for name in model.people if model.compartments[name].infected == (role == "infected")]
    if role not in (groups := model.roles.groups):
        raise unknown("role", role, ["infected", "uninfected", *groups])
    return groups[role]


def _strata_within(model: CompartmentalModel, dimension: str, value: str) -> list[str]:
    """The stratum itself, or the bands that together make up a range such as "15-49"."""
    strata = list(model._members_by_label.get(dimension, ()))
    if not strata:
        raise unknown("label", dimension, model.dimensions, "Add one with model.stratify.")
    if value in strata:
        return [value]
    bands = {stratum: band for stratum in strata if (band := age_band(stratum))}
    if not bands or not (span := age_band(value)):
        raise unknown(dimension, value, strata)
    inside = {stratum: band for stratum, band in bands.items() if span[0] <= band[0] and band[1] <= span[1]}
    starts = {band[0] for band in inside.values()}
    ends = {band[1] for band in inside.values()}
    if span[0] not in starts or span[1] not in ends:
        raise InputError(
            f"The {dimension} range {value!r} is not made of whole bands. Join some of {', '.join(strata)}."
        )
    return list(inside)


def people(model: CompartmentalModel, names: Iterable[str]) -> ca.SX:
    """Everyone in some compartments."""
    return sum((model[name] for name in dict.fromkeys(names)), ca.SX(0))
