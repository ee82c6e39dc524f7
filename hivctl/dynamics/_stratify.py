"""Splitting a model's people into strata. The result is an ordinary model of scalar compartments."""

import math
import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, cast

import casadi as ca

from hivctl.base import InputError, unknown, warn
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._expressions import (
    Probe,
    apply,
    dependents,
    divisors,
    parameters_in,
    per_person,
    resolve,
    substituted,
    without_factor,
)
from hivctl.dynamics._model import EVERYONE, AnyModel, CompartmentalModel, Flow, Parameter, Value

# Shares typed to a few decimals, such as thirds, may miss 1 by this much.
_SHARE_SLACK = 1e-4
Changes = dict[str, tuple[ca.SX, ca.SX]]

# How deep two expressions are compared, to tell whether an output repeats a flow's rate.
_COMPARED_DEPTH = 12
# A fixed divisor within this factor of the population at the start is taken to stand for it.
_LIKE_POPULATION = 10


class Move(NamedTuple):
    """People change stratum, and nothing else, at the rate of a new parameter."""

    source: int
    target: int
    kind: str
    parameter: str
    rate: Value


@dataclass(frozen=True)
class Stratification:
    """`people` are the compartments to split. Births are divided by `birth_shares`, and all else by `shares`."""

    dimension: str
    strata: list[str]
    people: list[str]
    shares: list[ca.SX]
    birth_shares: list[ca.SX]
    values: dict[str, list[Value]]
    mixing: list[list[ca.SX]] | None
    moves: list[Move]
    others: str | None

    def name(self, stem: str, stratum: int) -> str:
        """What a compartment or parameter is called in one stratum."""
        return f"{stem}_{suffix(self.strata[stratum])}"


def suffix(stratum: str) -> str:
    """A stratum as part of a name, in which "15-24" would read as a subtraction."""
    spelt = re.sub(r"(?<=\d)-(?=\d)", "to", stratum).replace("+", "plus").replace("<", "under")
    return re.sub(r"\W+", "_", spelt)


def checked_stratification(
    model: CompartmentalModel,
    dimension: Any,
    strata: Any,
    shares: Any,
    values: Any,
    mixing: Any,
    ageing: Any,
    moves: Any,
    only: Any,
    others: Any,
) -> Stratification:
    """Refuse whatever does not fit the model or the number of strata."""
    if not isinstance(dimension, str) or not dimension.isidentifier() or dimension in ("role", "kind"):
        raise InputError(f"A dimension must be one word, such as 'age', other than role or kind, not {dimension!r}.")
    names = _strata(strata)
    people = _people(model, dimension, only)
    if mixing is not None and len(people) < len(model.people):
        raise InputError("A mixing matrix needs everyone to be in a stratum. Leave out only=, or mixing=.")
    fractions = _shares(model, names, shares)
    first_alone = [ca.SX(1), *(ca.SX(0) for _ in names[1:])]
    return Stratification(
        dimension=dimension,
        strata=names,
        people=people,
        shares=fractions,
        birth_shares=fractions if ageing is None else first_alone,
        values=_values(model, names, values),
        mixing=None if mixing is None else _mixing(model, names, mixing),
        moves=[*_ageing(model, names, ageing), *_moves(model, names, moves)],
        others=None if others is None else str(others),
    )


def _listed(given: Any) -> list[Any] | None:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else None


def _one_each(label: str, given: Any, strata: list[str]) -> list[Any]:
    """From a list in the order of the strata, or a mapping by their names."""
    if isinstance(given, Mapping):
        for stratum in given:
            if str(stratum) not in strata:
                raise unknown(f"stratum in {label}:", stratum, strata)
        by_name = {str(stratum): value for stratum, value in given.items()}
        given = [by_name[stratum] for stratum in strata if stratum in by_name]
    items = _listed(given)
    if items is None or len(items) != len(strata):
        found = "is not a list" if items is None else f"has {len(items)}"
        raise InputError(f"{label} needs one value for each of {', '.join(strata)}, but {found}. Give {len(strata)}.")
    return items


def _strata(strata: Any) -> list[str]:
    names = [str(stratum) for stratum in _listed(strata) or []]
    distinct = len(set(map(suffix, names))) == len(names)
    if not names or not distinct or {"", EVERYONE} & set(names):
        raise InputError(f"The strata must be a list of different names, none of them 'all', not {strata!r}.")
    return names


def _people(model: CompartmentalModel, dimension: str, only: Any) -> list[str]:
    if only is None:
        people = model.people
    elif isinstance(only, Mapping):
        people = model.select(**only)
    else:
        people = model.select(only)
    if not people:
        raise InputError(f"There is nobody to split by {dimension}. Add compartments first, or widen only=.")
    if any(dimension in model.compartments[name].labels for name in people):
        raise InputError(f"These people are already split by {dimension}. Choose another dimension, or use only=.")
    return people


def _amount(model: CompartmentalModel, label: str, value: Any) -> ca.SX:
    checked = model._value(label, value, 0, math.inf)
    if isinstance(checked, Curve):
        raise InputError(f"{label} cannot be a curve. Make the curve a parameter, and give that.")
    return ca.SX(checked)


def _shares(model: CompartmentalModel, strata: list[str], shares: Any) -> list[ca.SX]:
    if shares is None:
        return [ca.SX(1 / len(strata)) for _ in strata]
    fractions = [_amount(model, "A share", share) for share in _one_each("shares", shares, strata)]
    total = sum(fractions, ca.SX(0))
    if not total.is_constant():
        return fractions
    if abs(float(total) - 1) > _SHARE_SLACK:
        raise InputError(f"The shares add up to {float(total):g}. Divide each by that, so that they add up to 1.")
    return [fraction / total for fraction in fractions]


def _values(model: CompartmentalModel, strata: list[str], values: Any) -> dict[str, list[Value]]:
    if not isinstance(values or {}, Mapping):
        raise InputError("values must map parameters to a value in each stratum, as in {'gamma': [0.2, 0.1]}.")
    checked = {}
    for reference, given in (values or {}).items():
        name = model._name("parameter", reference)
        bounds = model.parameters[name].bounds
        each = _one_each(f"values[{name!r}]", given, strata)
        checked[name] = [model._value(f"Parameter {name!r}", value, *bounds) for value in each]
    return checked


def _mixing(model: CompartmentalModel, strata: list[str], mixing: Any) -> list[list[ca.SX]]:
    if hasattr(mixing, "to_numpy"):
        mixing = mixing.to_numpy()
    elif isinstance(mixing, ca.SX | ca.DM):
        mixing = [ca.horzsplit(row) for row in ca.vertsplit(mixing)]
    rows = [_one_each("Each row of mixing", row, strata) for row in _one_each("mixing", mixing, strata)]
    return [[_amount(model, "An entry of mixing", entry) for entry in row] for row in rows]


def _ageing(model: CompartmentalModel, strata: list[str], ageing: Any) -> list[Move]:
    if ageing is None:
        return []
    rates = _one_each("ageing, which leaves out the last stratum,", ageing, strata[:-1])
    moves = []
    for (source, target), rate in zip(pairwise(range(len(strata))), rates, strict=True):
        checked = model._value("A rate of ageing", rate, 0, math.inf)
        moves.append(Move(source, target, "ageing", f"ageing_{suffix(strata[source])}", checked))
    return moves


def _moves(model: CompartmentalModel, strata: list[str], moves: Any) -> list[Move]:
    example = "moves must map pairs of different strata to rates, as in {('low', 'high'): 0.01}."
    if not isinstance(moves or {}, Mapping):
        raise InputError(example)
    checked = []
    for pair, rate in (moves or {}).items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(example)
        for stratum in pair:
            if str(stratum) not in strata:
                raise unknown("stratum in moves:", stratum, strata)
        source, target = (strata.index(str(stratum)) for stratum in pair)
        name = f"{suffix(strata[source])}_to_{suffix(strata[target])}"
        checked.append(Move(source, target, "move", name, model._value("A rate of moving", rate, 0, math.inf)))
    return checked


def stratified(model: AnyModel, plan: Stratification) -> AnyModel:
    """A new model, in which `plan.people` are split."""
    return cast(AnyModel, _Splitter(model, plan).result())


class _Splitter:
    """Builds `new` from `old`. They share the symbols of whatever is not split."""

    def __init__(self, old: CompartmentalModel, plan: Stratification) -> None:
        self.old = old
        self.plan = plan
        self.strata = range(len(plan.strata))
        self.new = old.copy()
        self.new.compartments = {}
        self.new.flows = []
        self.new.outputs = {}
        self.everyone = ca.vertcat(old.N, *(old[name] for name in old.compartments))
        # A parameter that depends on the state, such as a force of infection, must be worked out for each stratum.
        of_state = [name for name, p in old.parameters.items() if self._reads_state(p.value)]
        self.dynamic = [name for name in dependents(old, of_state) if name not in plan.values]
        self.varying = [name for name in dependents(old, plan.values) if name not in self.dynamic]
        self.pieces: dict[int, ca.SX] = {}
        self.summed: dict[int, tuple[ca.SX, ca.SX]] = {}

    def result(self) -> CompartmentalModel:
        self._split_parameters()
        self._split_compartments()
        self._split_flows()
        self._add_inflows()
        self._add_moves()
        self._carry_outputs()
        self.new.roles = self.old.roles.renamed(self._successors)
        return self.new

    def _reads_state(self, value: Value) -> bool:
        return isinstance(value, ca.SX) and ca.depends_on(value, self.everyone)

    def _symbol(self, name: str) -> ca.SX:
        if name in self.old or name in self.new:
            raise InputError(f"Stratifying would use the name {name!r} twice. Rename it, or the stratum.")
        return ca.SX.sym(name)

    def _own_values(self, stratum: int, names: list[str] | None = None) -> Changes:
        names = self.varying if names is None else names
        return {name: (self.old[name], self.new[self.plan.name(name, stratum)]) for name in names}

    def _split_parameters(self) -> None:
        old = self.old
        plan = self.plan
        for name in self.varying:
            for stratum in self.strata:
                meaning = f"{old.parameters[name].meaning or name}, {plan.strata[stratum]}"
                symbol = self._symbol(plan.name(name, stratum))
                self.new.parameters[symbol.name()] = replace(old.parameters[name], symbol=symbol, meaning=meaning)
        for name in self.varying:
            if name in plan.values:
                values = self._given_values(name)
            else:
                values = [self._derived_value(old.parameters[name].value, stratum) for stratum in self.strata]
            for stratum, value in enumerate(values):
                own = self.new.parameters[plan.name(name, stratum)]
                self.new.parameters[plan.name(name, stratum)] = replace(own, value=value, plausible=None, drift=0.0)

    def _given_values(self, name: str) -> list[Value]:
        """A parameter with a role stays, as the scale of its strata, for fits and plans to act on."""
        values: list[Any] = self.plan.values[name]
        if name not in self.old.roles.parameters or not all(isinstance(value, float) for value in values):
            return values
        largest = max(values, key=abs)
        self.new.parameters[name] = replace(self.old.parameters[name], value=largest)
        return [self.old[name] * (value / largest if largest else 1.0) for value in values]

    def _derived_value(self, value: Value, stratum: int) -> Value:
        if isinstance(value, Curve):

            def renamed(knots: tuple[Any, ...]) -> list[Any]:
                return [self.plan.name(knot, stratum) if knot in self.varying else knot for knot in knots]

            return Curve(renamed(value.times), renamed(value.values), value.kind)
        [own] = substituted([ca.SX(value)], self._own_values(stratum))
        return float(own) if own.is_constant() else own

    def _split_compartments(self) -> None:
        plan = self.plan
        for name, compartment in self.old.compartments.items():
            if name not in plan.people:
                labels = dict(compartment.labels)
                if plan.others and not compartment.counter:
                    labels.setdefault(plan.dimension, plan.others)
                self.new.compartments[name] = replace(compartment, labels=labels)
                continue
            for stratum, label in enumerate(plan.strata):
                start = plan.shares[stratum] * self._derived_value(compartment.start, stratum)
                symbol = self._symbol(plan.name(name, stratum))
                self.new.compartments[symbol.name()] = replace(
                    compartment,
                    symbol=symbol,
                    start=float(start) if start.is_constant() else start,
                    meaning=f"{compartment.meaning}, {label}" if compartment.meaning else "",
                    labels={**compartment.labels, plan.dimension: label},
                )
        self.totals: Changes = {}
        for name in plan.people:
            self.totals[name] = self.old[name], sum((self._part(name, k) for k in self.strata), ca.SX(0))

    def _part(self, name: str, stratum: int) -> ca.SX:
        return self.new[self.plan.name(name, stratum)]

    def _size(self, stratum: int) -> ca.SX:
        return sum((self._part(name, stratum) for name in self.plan.people), ca.SX(0))

    def _written_out(self, expression: ca.SX, keep: set[str] | None = None) -> ca.SX:
        static = [name for name in self.old.parameters if name not in self.dynamic]
        return resolve(self.old, expression, keep=[*static, *(keep or ())]) if self.dynamic else expression

    def _split_flows(self) -> None:
        """Each person leaves at the hazard that the whole compartment had, with their own stratum's values."""
        old = self.old
        plan = self.plan
        leaving = {index: flow for index, flow in enumerate(old.flows) if flow.source in plan.people}
        mixed = [index for index, flow in leaving.items() if flow.infection and plan.mixing]
        hazards = {}
        for index, flow in leaving.items():
            rate = self._written_out(flow.rate, None if index in mixed else old.roles.parameters)
            hazards[index] = per_person(rate, old[str(flow.source)])
        if mixed:
            self._check_mixing([hazards[index] for index in mixed])
        at_random = dict(zip(hazards, substituted(list(hazards.values()), self.totals), strict=True))
        within = [self._within([hazards[index] for index in mixed], stratum) for stratum in self.strata]
        for stratum in self.strata:
            own = dict(at_random)
            for row, index in enumerate(mixed):
                weights = (plan.mixing or [])[stratum]
                own[index] = sum((weights[other] * within[other][row] for other in self.strata), ca.SX(0))
            for index, hazard in zip(own, substituted(list(own.values()), self._own_values(stratum)), strict=True):
                flow = leaving[index]
                source = plan.name(str(flow.source), stratum)
                target = plan.name(flow.target, stratum) if flow.target in plan.people else flow.target
                self._add(index, replace(flow, source=source, target=target, rate=hazard * self.new[source]))

    def _check_mixing(self, hazards: list[ca.SX]) -> None:
        """Warn where the matrix seems meant for each stratum's prevalence, while a hazard follows its numbers.

        That is so if its rows are shares of contacts, or if the hazard divides by a fixed total.
        """
        old = self.old
        rows = self.plan.mixing or []
        probe = Probe(old)

        def total(terms: Iterable[ca.SX | float]) -> float:
            return probe(resolve(old, sum(terms, ca.SX(0))))

        def rows_sum_to_one(weights: list[Any]) -> bool:
            return all(abs(total(map(operator.mul, row, weights)) - 1) < _SHARE_SLACK for row in rows)

        if rows_sum_to_one(self.plan.shares):
            return
        population = total(ca.SX(old.compartments[name].start) for name in old.people)
        least = max(1, population / _LIKE_POPULATION)
        for hazard in (resolve(old, hazard) for hazard in hazards):
            halved = ca.substitute(hazard, self.everyone, self.everyone / 2)
            if math.isclose(probe(hazard), probe(halved), rel_tol=_SHARE_SLACK):
                continue
            fixed = [probe(divisor) for divisor in divisors(hazard) if not self._reads_state(divisor)]
            if rows_sum_to_one([1] * len(rows)) or any(least < size < population * _LIKE_POPULATION for size in fixed):
                warn(
                    f"Infection in model {old.name!r} follows the number infected, not their share of model.N. So "
                    f"with a mixing matrix, each stratum of {self.plan.dimension} gives only its part of the hazard, "
                    "and totals change even if the strata are alike. Divide by model.N; or divide each column of the "
                    "matrix by its stratum's share of the people, so that random mixing is all ones."
                )
                return

    def _within(self, hazards: list[ca.SX], stratum: int) -> list[ca.SX]:
        """The hazards that one stratum's people would give by themselves."""
        size = self._size(stratum)
        alone = {name: (self.old[name], self._part(name, stratum)) for name in self.plan.people}
        found = substituted(hazards, alone | {"": (self.old.N, size)})
        if self.plan.shares[stratum].is_zero():
            return [ca.if_else(size > 0, hazard, 0) for hazard in found]
        return found

    def _add(self, index: int, flow: Flow) -> None:
        self.new.flows.append(flow)
        self.pieces[index] = self.pieces.get(index, ca.SX(0)) + flow.rate

    def _add_inflows(self) -> None:
        """Flows from outside the strata: births, counts, and moves of the people who are not split."""
        old = self.old
        plan = self.plan
        outflows = ca.vertcat(ca.SX(0), *(flow.rate for flow in old.flows if flow.source))
        of_people = set(parameters_in(old, resolve(old, outflows, keep=self.varying)))
        rest = {index: flow for index, flow in enumerate(old.flows) if flow.source not in plan.people}
        moving = [index for index, flow in rest.items() if flow.source]
        rates = dict(zip(moving, substituted([rest[index].rate for index in moving], self.totals), strict=True))
        for index in sorted(rest, key=lambda index: index not in moving):
            flow = rest[index]
            if flow.target not in plan.people:
                self._add(index, replace(flow, rate=rates[index] if flow.source else self._overall(flow.rate)))
                continue
            for stratum, share in enumerate(plan.shares if flow.source else plan.birth_shares):
                if share.is_zero():
                    continue
                # Births that replace deaths follow everyone's mortality. A rate of birth is that of the stratum joined.
                joined = self._own_values(stratum, [name for name in self.varying if name not in of_people])
                rate = rates[index] if flow.source else self._overall(substituted([flow.rate], joined)[0])
                self._add(index, replace(flow, target=plan.name(flow.target, stratum), rate=share * rate))

    def _add_moves(self) -> None:
        plan = self.plan
        for move in plan.moves:
            name = move.parameter if move.parameter not in self.new else f"{plan.dimension}_{move.parameter}"
            value = substituted([move.rate], self.totals)[0] if isinstance(move.rate, ca.SX) else move.rate
            meaning = f"moving from {plan.strata[move.source]} to {plan.strata[move.target]}"
            symbol = self._symbol(name)
            self.new.parameters[name] = Parameter(symbol, value, meaning, "per unit time", "assumed", (0.0, math.inf))
            for stem in plan.people:
                source = plan.name(stem, move.source)
                target = plan.name(stem, move.target)
                self.new.flows.append(Flow(source, target, symbol * self.new[source], False, move.kind))

    def _overall(self, expression: ca.SX) -> ca.SX:
        """A quantity of the whole population, such as an output or a count."""
        if not self.varying and not self.plan.mixing:
            return substituted([expression], self.totals)[0]
        return self._summed(self._written_out(expression, self.old.roles.parameters))

    def _summed(self, node: ca.SX) -> ca.SX:
        """Flows and multiples of a compartment are added up over strata. A lone parameter takes its mean."""
        key = node.element_hash()
        if key not in self.summed:
            self.summed[key] = node, self._sum_once(node)
        return self.summed[key][1]

    def _sum_once(self, node: ca.SX) -> ca.SX:
        old = self.old
        if node.is_constant():
            return node
        if node.is_symbolic():
            if node.name() not in self.varying:
                return substituted([node], self.totals)[0]
            weighted = sum((self._size(k) * self._part(node.name(), k) for k in self.strata), ca.SX(0))
            return weighted / sum((self._size(stratum) for stratum in self.strata), ca.SX(0))
        for index, total in self.pieces.items():
            if old.flows[index].source and ca.is_equal(node, self._rate(index), _COMPARED_DEPTH):
                return total
        states = [symbol for symbol in ca.symvar(node) if symbol.name() in self.plan.people]
        factor = without_factor(node, states[0]) if len(states) == 1 else None
        if factor is not None and not self._reads_state(factor):
            name = states[0].name()
            return sum((self._derived_value(factor, k) * self._part(name, k) for k in self.strata), ca.SX(0))
        return apply(node.op(), [self._summed(node.dep(index)) for index in range(node.n_dep())])

    def _rate(self, index: int) -> ca.SX:
        return self._written_out(self.old.flows[index].rate, self.old.roles.parameters)

    def _carry_outputs(self) -> None:
        old = self.old
        new = self.new
        for name, expression in old.outputs.items():
            new.outputs[name] = self._overall(expression)
        for name in self.plan.people:
            if old.compartments[name].base == name:
                new.outputs[name] = self.totals[name][1]
        for name, parameter in new.parameters.items():
            if self._reads_state(parameter.value):
                whole = self._overall(parameter.value) if name in self.dynamic else None
                value = substituted([parameter.value], self.totals)[0] if whole is None else whole
                new.parameters[name] = replace(parameter, value=value)
        self._drop_unused([*self.varying, *self.dynamic])

    def _drop_unused(self, replaced: list[str]) -> None:
        """A parameter that no longer acts must go, or setting it would silently do nothing."""
        new = self.new
        starts = (ca.SX(compartment.start) for compartment in new.compartments.values())
        written = ca.vertcat(*starts, *(flow.rate for flow in new.flows), *new.outputs.values())
        used = [*parameters_in(new, written), *(name for name in new.parameters if name not in replaced)]
        for name in used:
            used += [other for other in parameters_in(new, new.parameters[name].value) if other not in used]
        for name in replaced:
            if name not in used:
                value = new.parameters.pop(name).value
                if name in self.dynamic and isinstance(value, ca.SX):
                    new.outputs[name] = self._overall(self._written_out(self.old[name]))

    def _successors(self, name: str) -> list[str]:
        """What a compartment or a parameter has become."""
        if name in self.new.compartments or name in self.new.parameters:
            return [name]
        return [] if name in self.dynamic else [self.plan.name(name, stratum) for stratum in self.strata]
