"""Whom a model covers, and its expression for an indicator among some of them."""

import math
from itertools import pairwise

import casadi as ca

from hivctl.base import InputError
from hivctl.country._indicators import ALL, OF_PRIME_AGES, PRIME_AGES, Quantity
from hivctl.dynamics import Curve, Model, Params, age_band, measures

SEXES = ("female", "male")
_BAND_WIDTH = 5
_OLDEST_START = 80
CHILDREN = "children"
# Relative to their share of people with HIV, children have this much of each indicator. All are assumed.
_CHILD_WEIGHTS = {"plhiv": 1.0, "on_art": 0.8, "new_infections": 3.0, "aids_deaths": 3.0}
# Children's level of each share of the cascade, relative to adults'. All are assumed.
_CHILD_LEVELS = {"art_coverage": 0.8, "know_status": 0.85, "suppression": 0.9}


def age_bands(model: Model) -> list[str]:
    """The model's bands of years of age, youngest first. A model with none stands for ages 15-49 as one block."""
    spans = {label: age_band(label) for label in model.dimensions.get("age", [])}
    known = {label: span for label, span in spans.items() if span}
    if not known or len(known) < len(spans):
        return []
    bands = sorted(known, key=known.__getitem__)
    edges = {edge for span in known.values() for edge in span} - {math.inf}
    joined = all(known[young][1] == known[old][0] for young, old in pairwise(bands))
    whole = all(edge % _BAND_WIDTH == 0 and edge <= _OLDEST_START for edge in edges)
    everyone = _labels_everyone(model, "age")
    if not (joined and whole and everyone and {15, 50} <= edges):
        raise InputError(
            f"The ages of model {model.name!r} ({', '.join(bands)}) cannot be set beside a country's. Put everyone in "
            "bands that follow on from each other, begin at multiples of 5, and have edges at 15 and 50."
        )
    return bands


def _labels_everyone(model: Model, dimension: str) -> bool:
    return all(compartment.counter or dimension in compartment.labels for compartment in model.compartments.values())


def covered_ages(model: Model) -> str:
    """The ages of everyone in the model, such as "15+"."""
    bands = age_bands(model)
    if not bands:
        return PRIME_AGES
    first = bands[0].split("-")[0].rstrip("+")
    return f"{first}+" if bands[-1].endswith("+") else f"{first}-{bands[-1].split('-')[1]}"


def sexes(model: Model) -> tuple[str, ...]:
    """The two sexes if everyone is labelled by them, or else "all"."""
    labelled = set(model.dimensions.get("sex", [])) == set(SEXES)
    return SEXES if labelled and _labels_everyone(model, "sex") else (ALL,)


def usual_ages(model: Model, measure: str) -> str:
    """The ages for which an indicator is given when none are named."""
    return PRIME_AGES if measure in OF_PRIME_AGES else covered_ages(model)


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
        self._found: dict[tuple[str, ...], dict[str, ca.SX]] = {}

    def has(self, quantity: Quantity) -> bool:
        if quantity.ages == ALL:
            known = quantity.measure in (*_CHILD_WEIGHTS, *_CHILD_LEVELS)
            return known and covered_ages(self._model) == "15+" and self.has(quantity._replace(ages=""))
        return self.of(quantity) is not None

    def of(self, quantity: Quantity) -> ca.SX | None:
        """A figure for all ages adds children to the adults, and so needs `add_children` first."""
        model = self._model
        if quantity.name in model:
            return model[quantity.name]
        if quantity.ages == ALL:
            return _with_children(quantity.measure, self.of(quantity._replace(ages="")), model[CHILDREN])
        if (labels := labels_of(model, quantity)) is None:
            return None
        if quantity.measure == "women_share":
            if sexes(model) != SEXES:
                return None
            return self._measures(labels | {"sex": "female"})["plhiv"] / self._measures(labels)["plhiv"]
        if quantity.measure == "circumcision":
            if set(model.dimensions.get("circumcised", [])) != {"no", "yes"}:
                return None
            return model.total(**labels, circumcised="yes") / model.total(**labels, circumcised=["no", "yes"])
        return self._measures(labels).get(quantity.measure)

    def _measures(self, labels: dict[str, str]) -> dict[str, ca.SX]:
        key = tuple(labels.values())
        if key not in self._found:
            self._found[key] = measures(self._model, labels, self._params)
        return self._found[key]


def add_children(model: Model) -> None:
    """Children are not modelled. Where a figure includes them, their number is fitted beside the adults'."""
    model.parameter(
        CHILDREN,
        Curve([2010, 2024, 2040], [0.11, 0.05, 0.02]),
        "children with HIV for each adult, in figures for all ages",
        unit="ratio",
        source="assumed; fitted to each country",
        bounds=(0, math.inf),
        plausible=(0.4, 2.2),
    )


def _with_children(measure: str, adults: ca.SX, children: ca.SX) -> ca.SX:
    if measure in _CHILD_WEIGHTS:
        return adults * (1 + _CHILD_WEIGHTS[measure] * children)
    return adults * (1 + _CHILD_LEVELS[measure] * children) / (1 + children)
