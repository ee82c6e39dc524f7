"""What happens to people on ART, and to those waiting for it, when treatment slots run short."""

from collections.abc import Sequence

import casadi as ca

from hivctl.base import InputError
from hivctl.dynamics import Flow, people
from hivctl.epi import Model
from hivctl.planning._equations import Equations

# Those who lose their slot leave treatment at this yearly rate: their drugs last about two months.
RUNNING_OUT = 6.0
# The share of those who lose ART in a shock who come straight back when it ends. It is an assumption.
RETURNING = 0.9
# Rationing sets in over this yearly flow, as a share of those on ART, so that its gradient is continuous.
_SOFTNESS = 0.02
# With less than this share of people with HIV on ART, the rest leave it more slowly. Otherwise the model turns stiff.
_FEW = 1e-3


def ration(equations: Equations, treated: Sequence[str], slots: ca.SX, plhiv: ca.SX) -> ca.SX:
    """Keep the `treated` within `slots`: starts slow first, and then people lose ART. Returns how many are paid for."""
    model = equations.model
    starts = _starts(model, treated)
    leaving = ca.SX(0)
    for k, flow in enumerate(model.flows):
        if flow.source in treated and flow.target not in treated:
            leaving += flow.rate
        elif flow.target in treated and flow.source not in treated and k not in starts:
            # Those who arrive on ART, such as children who turn 15, cannot be turned away, but do take slots.
            leaving -= flow.rate
    starting = sum((model.flows[k].rate for k in starts), ca.SX(0))
    on_art = people(model, treated)
    room = RUNNING_OUT * (slots - on_art) + leaving
    patients = on_art + _FEW * plhiv + 1e-300
    width = _SOFTNESS * patients
    taken_off = _positive_part(-room, width)
    turned_away = _positive_part(starting - room, width) - taken_off
    admitted = 1 - turned_away / (starting + 1e-9 * width)
    equations.multiply(starts, admitted)
    hazard = taken_off / patients
    for name in treated:
        losing = hazard * model[name]
        for destination, share in _destinations(equations.fitted, name).items():
            model.flows.append(Flow(name, destination, share * losing, infection=False, kind="art_dropout"))
    equations.admitted = admitted if equations.admitted.is_one() else ca.fmin(equations.admitted, admitted)
    equations.taken_off += hazard * on_art
    return ca.fmax(on_art - taken_off / RUNNING_OUT, 0)


def interrupt(equations: Equations, treated: Sequence[str], slots: ca.SX, before: ca.SX) -> ca.SX:
    """The slots that a shock leaves. In the year after it, most who lost ART come back as fast as they left."""
    model = equations.model
    starts = _starts(model, treated)
    waiting = people(model, dict.fromkeys(str(model.flows[k].source) for k in starts))
    missing = ca.fmax((1 - (1 - RETURNING) * equations.depth) * before - people(model, treated), 0)
    after = (equations.depth > 0) * equations.between(equations.shock_ends, equations.shock_ends + 1)
    equations.add_hazard(starts, after * RUNNING_OUT * missing / (ca.fmax(waiting, missing) + 1e-300))
    return slots + (equations.lost > 0) * ca.fmin((1 - equations.lost) * before - slots, 0)


def _starts(model: Model, treated: Sequence[str]) -> list[int]:
    not_waiting = {None, *model.roles.on_art}
    return [k for k, flow in enumerate(model.flows) if flow.target in treated and flow.source not in not_waiting]


def _positive_part(value: ca.SX, width: ca.SX) -> ca.SX:
    """max(value, 0), with its corner rounded between -width and width, and exact elsewhere."""
    rounded = ca.fmin(ca.fmax(value + width, 0), 2 * width)
    return rounded**2 / (4 * width) + ca.fmax(value - width, 0)


def _destinations(model: Model, name: str) -> dict[str, ca.SX | float]:
    """Where people go who lose ART. Among several stages, they divide as the model's own drop-outs do."""
    leaving = [flow for flow in model.flows if flow.source == name]
    leaving = [flow for flow in leaving if flow.target and flow.target not in model.roles.on_art]
    targets = {str(flow.target) for flow in leaving}
    if len(targets) < 2:
        is_plain = targets and targets.isdisjoint(model.roles.aids)
        return {targets.pop() if is_plain else _without_treatment(model, name): 1.0}
    rates: dict[str, ca.SX] = {}
    for flow in leaving:
        per_person = ca.substitute(flow.rate, model[name], ca.SX(1))
        rates[str(flow.target)] = rates.get(str(flow.target), 1e-12) + per_person
    return {destination: rate / sum(rates.values()) for destination, rate in rates.items()}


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
