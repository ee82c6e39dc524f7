"""How a level of coverage changes a model's flows.

The fit already holds today's programmes, so each mechanism is measured from today's level, and does nothing there.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca

from hivctl.base import InputError
from hivctl.dynamics import Flow, Model, people


class Dose(NamedTuple):
    """A programme's effect in a draw, and its coverage under the plan and today."""

    effect: ca.SX
    level: ca.SX
    today: float


class Rationing(NamedTuple):
    """People whose ART is paid for, people taken off it a year, and the share of new patients who are admitted."""

    paid: ca.SX
    taken_off: ca.SX
    admitted: ca.SX


# Those who lose their place leave treatment at this yearly rate: their drugs last about two months.
RUNNING_OUT = 6.0
# Rationing sets in over this yearly flow, as a share of those on ART, so that its gradient is continuous.
_SOFTNESS = 0.02
# With less than this share of people with HIV on ART, the rest leave it more slowly. Otherwise the model turns stiff.
_FEW = 1e-3


def protection(family: Sequence[Dose]) -> ca.SX:
    """What is left of a hazard, against today. The products of a family cover different people, so they add up."""
    left = 1 - sum(dose.effect * dose.level for dose in family)
    left_today = 1 - sum(dose.effect * dose.today for dose in family)
    return ca.fmax(left, 0) / left_today


def scaling(dose: Dose) -> ca.SX:
    """A flow against today's: none without the programme, and `effect` percent more for one percent more volume."""
    multiple = dose.level / dose.today
    return multiple / (dose.effect + (1 - dose.effect) * multiple + 1e-300)


def added_hazard(dose: Dose) -> ca.SX:
    """The yearly rate of moving, less today's. Contacts fall at random, so they reach 1 - exp(-coverage) of people."""
    return dose.effect * (ca.exp(-dose.today) - ca.exp(-dose.level))


def multiply(model: Model, flows: Iterable[int], factor: ca.SX) -> None:
    for k in flows:
        model.flows[k] = replace(model.flows[k], rate=factor * model.flows[k].rate)


def add_hazard(model: Model, flows: Iterable[int], hazard: ca.SX) -> None:
    """Several flows out of one compartment share what is added."""
    chosen = {k: model.flows[k] for k in flows}
    sources = [flow.source for flow in chosen.values()]
    for k, flow in chosen.items():
        added = hazard * model[str(flow.source)] / sources.count(flow.source)
        model.flows[k] = replace(flow, rate=ca.fmax(flow.rate + added, 0))


def resume(model: Model, level: ca.SX, during: ca.SX) -> None:
    """While `during` is 1, people come back to ART as fast as they left it, until `level` are on it."""
    treated = model.roles.on_art
    starts = [k for k, flow in enumerate(model.flows) if flow.target in treated and flow.source not in (None, *treated)]
    waiting = people(model, dict.fromkeys(str(model.flows[k].source) for k in starts))
    missing = ca.fmax(level - people(model, treated), 0)
    add_hazard(model, starts, during * RUNNING_OUT * missing / (ca.fmax(waiting, missing) + 1e-300))


def ration(model: Model, places: ca.SX, plhiv: ca.SX) -> Rationing:
    """Keep the number on ART within `places`: starts slow first, and then people lose treatment."""
    treated = set(model.roles.on_art)
    starts = []
    leaving = ca.SX(0)
    for k, flow in enumerate(model.flows):
        if flow.source in treated and flow.target not in treated:
            leaving += flow.rate
        elif flow.target in treated and flow.source is None:
            # Those who join the population on ART cannot be turned away, but do take places.
            leaving -= flow.rate
        elif flow.target in treated and flow.source not in treated:
            starts.append(k)
    starting = sum((model.flows[k].rate for k in starts), ca.SX(0))
    on_art = people(model, model.roles.on_art)
    room = RUNNING_OUT * (places - on_art) + leaving
    patients = on_art + _FEW * plhiv + 1e-300
    width = _SOFTNESS * patients
    taken_off = _positive_part(-room, width)
    turned_away = _positive_part(starting - room, width) - taken_off
    admitted = 1 - turned_away / (starting + 1e-9 * width)
    destinations = {name: _without_treatment(model, name) for name in model.roles.on_art}
    multiply(model, starts, admitted)
    hazard = taken_off / patients
    for name, destination in destinations.items():
        model.flows.append(Flow(name, destination, hazard * model[name], infection=False, kind="art_dropout"))
    return Rationing(ca.fmax(on_art - taken_off / RUNNING_OUT, 0), hazard * on_art, admitted)


def _positive_part(value: ca.SX, width: ca.SX) -> ca.SX:
    """max(value, 0), with its corner rounded between -width and width, and exact elsewhere."""
    rounded = ca.fmin(ca.fmax(value + width, 0), 2 * width)
    return rounded**2 / (4 * width) + ca.fmax(value - width, 0)


def _without_treatment(model: Model, name: str) -> str:
    """Where people go who lose ART: where its drop-outs go, or else where its patients came from.

    A compartment that has neither follows its neighbours on ART. AIDS is the last resort.
    """
    roles = model.roles
    labels = model.compartments[name].labels
    searched = [name]
    candidates = []
    for treated in searched:
        targets = [flow.target for flow in model.flows if flow.source == treated and flow.target]
        sources = [flow.source for flow in model.flows if flow.target == treated and flow.source]
        for other in (*targets, *sources):
            if other in roles.on_art and other not in searched:
                searched.append(other)
            elif other not in roles.on_art and model.compartments[other].infected:
                candidates.append(other)
    if not candidates:
        raise InputError(
            f"Model {model.name!r} has nobody untreated who leads to {name!r}, so it cannot show a loss of ART. "
            "Add a flow by which people start ART."
        )
    return min(candidates, key=lambda other: (other in roles.aids, model.compartments[other].labels != labels))
