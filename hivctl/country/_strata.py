"""The ages, sexes and groups that a model has, and its expression for an indicator among some of them."""

import math
from collections.abc import Sequence
from itertools import pairwise

import casadi as ca
import pandas as pd

from hivctl.base import InputError
from hivctl.dynamics import Curve, Params, age_band
from hivctl.epi import ADULTS, ALL, CHILDREN, GENERAL, PRIME_AGES, SEXES, Model, People, Quantity, children_with_hiv

_BAND_WIDTH = 5
_OLDEST_START = 80
# The parameter that stands in for children in a model without them.
_CHILDREN_PER_ADULT = "children"


def age_bands(model: Model) -> list[str]:
    """The bands of age that hold a whole population, youngest first. A model with none stands for ages 15-49."""
    labels = _labels(model, "age")
    spans = {label: age_band(label) for label in labels if label}
    known = {label: span for label, span in spans.items() if span}
    if not known or len(known) < len(spans):
        return []
    bands = sorted(known, key=known.__getitem__)
    edges = {edge for span in known.values() for edge in span} - {math.inf}
    joined = all(known[young][1] == known[old][0] for young, old in pairwise(bands))
    whole = all(edge % _BAND_WIDTH == 0 and edge <= _OLDEST_START for edge in edges)
    if not (joined and whole and "" not in labels and {15, 50} <= edges):
        raise InputError(
            f"The ages of model {model.name!r} ({', '.join(bands)}) cannot be set beside a country's. Put everyone in "
            "bands that follow on from each other, begin at multiples of 5, and have edges at 15 and 50."
        )
    return bands


def _labels(model: Model, dimension: str) -> set[str]:
    """Those of the population, with "" if some have none. Children with HIV, on their own, are no population."""
    people = {*model.people} - {*children_with_hiv(model)}
    return {model.compartments[name].labels.get(dimension, "") for name in people}


def covered_ages(model: Model) -> str:
    """The ages of the model's population, such as "15+"."""
    bands = age_bands(model)
    if not bands:
        return PRIME_AGES
    first = bands[0].split("-")[0].rstrip("+")
    return f"{first}+" if bands[-1].endswith("+") else f"{first}-{bands[-1].split('-')[1]}"


def sexes(model: Model) -> tuple[str, ...]:
    """The two sexes if everyone is labelled by them, or else "all"."""
    return SEXES if _labels(model, "sex") == set(SEXES) else (ALL,)


def key_populations(model: Model) -> list[str]:
    return [group for group in model.dimensions.get("group", []) if group != GENERAL]


def sex_of(model: Model, group: str) -> str:
    """That of a group's members, or "all" if they differ."""
    found = {model.compartments[name].labels.get("sex", ALL) for name in model.select(group=group)}
    return found.pop() if len(found) == 1 else ALL


def has_children(model: Model) -> bool:
    """Whether children with HIV are in the model."""
    return bool(children_with_hiv(model)) or covered_ages(model).startswith("0")


def usual_ages(model: Model, measure: str) -> str:
    """The ages for which an indicator is given when none are named."""
    return PRIME_AGES if Quantity(measure).indicator.prime_ages else covered_ages(model)


def quantities(rows: pd.DataFrame) -> dict[str, Quantity]:
    """What each indicator in `rows` is."""
    labels = rows[["indicator", "measure", "sex", "stated_ages", "group"]].drop_duplicates("indicator")
    return {name: Quantity(*fields) for name, *fields in labels.itertuples(index=False)}


def labels_of(model: Model, quantity: Quantity) -> dict[str, str] | None:
    """The selector for a quantity's people, or None if the model cannot tell them from the rest."""
    labels = {"sex": quantity.sex, "group": quantity.group}
    ages = quantity.ages or usual_ages(model, quantity.measure)
    if age_bands(model):
        labels["age"] = ALL if quantity.group != ALL and not quantity.ages else ages
    elif ages != PRIME_AGES:
        return None
    try:
        return labels if model.select(**labels) else None
    except InputError:
        return None


class Expressions:
    """A model's expression for any quantity that it has. `params` are those that it will be run with."""

    def __init__(self, model: Model, params: Params | None = None) -> None:
        self._model = model
        self._params = params
        self._people: dict[tuple[str, ...], People] = {}

    def has(self, quantity: Quantity) -> bool:
        if self._adds_children(quantity):
            return quantity.indicator.in_children is not None and self.has(quantity._replace(ages=""))
        return self._modelled(quantity) is not None

    def of(self, quantity: Quantity) -> ca.SX | None:
        """A figure for all ages needs `add_children` first."""
        if not self._adds_children(quantity):
            return self._modelled(quantity)
        if not self.has(quantity):
            return None
        adults = self._modelled(quantity._replace(ages=""))
        per_adult = self._children_per_adult()
        with_children = adults * (1 + quantity.indicator.in_children * per_adult)
        return with_children if quantity.indicator.is_count else with_children / (1 + per_adult)

    def _modelled(self, quantity: Quantity) -> ca.SX | None:
        model = self._model
        if quantity.name in model:
            return model[quantity.name]
        if quantity.indicator.expression is None or (labels := labels_of(model, quantity)) is None:
            return None
        if labels.get("age") == quantity.ages == ALL and not has_children(model):
            return None
        key = tuple(labels.values())
        if key not in self._people:
            self._people[key] = People(model, labels, self._params)
        return self._people[key].get(quantity.measure)

    def _adds_children(self, quantity: Quantity) -> bool:
        """Whether it is for all ages, and the model has it for adults alone."""
        return quantity.ages == ALL and covered_ages(self._model) == ADULTS and self._modelled(quantity) is None

    def _children_per_adult(self) -> ca.SX:
        model = self._model
        if (modelled := self._modelled(Quantity("plhiv", ages=CHILDREN))) is not None:
            return People.ratio(modelled, self._modelled(Quantity("plhiv")))
        return model[_CHILDREN_PER_ADULT]


def add_children(model: Model, observed: Sequence[Quantity]) -> None:
    """Where a figure includes children and the model has none, their number is fitted beside the adults'."""
    if any(each.ages == ALL for each in observed) and not Expressions(model).has(Quantity("plhiv", ages=CHILDREN)):
        model.parameter(
            _CHILDREN_PER_ADULT,
            Curve([2010, 2024, 2040], [0.11, 0.05, 0.02]),
            "children with HIV for each adult, in figures for all ages",
            unit="ratio",
            source="assumed; fitted to each country",
            bounds=(0, math.inf),
            plausible=(0.4, 2.2),
        )
