"""Adapting any HIV model to a country: its people, its calendar years, its first cases and its fitted rates.

Only the model's roles, labels and flows are used, so every model is treated alike.
"""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.calibration import priors
from hivctl.country._population import check_effect, population_of
from hivctl.country._priors import fit_rates
from hivctl.country._setup import Defaults, Period, Setup
from hivctl.country._strata import Expressions, add_children, covered_ages, key_populations, usual_ages
from hivctl.dynamics import Curve, Params, System, resolve
from hivctl.epi import ALL, Model, Quantity, children_with_hiv, group_label, indicator_names
from hivctl.readers import CountryData

# People on PrEP at one time, for each who received it in the year: Kenya had 70,000 and 160,000 in 2024.
PREP_YEARS_PER_RECIPIENT = 0.44
# PrEP is taken to have begun this many years before it was first reported.
_PREP_LEAD = 2
# The share of people with HIV who have AIDS at the start. A model with ages fits it, with this as the prior's median.
_AIDS_AT_START = 0.05
# The median and log deviation of the cumulative hazard at the start. Where key populations have epidemics of their
# own, everyone else's may not have begun.
_EXPOSURE = (0.01, 2.0)
_EXPOSURE_BESIDE_GROUPS = (0.001, 3.5)
_OWN_EPIDEMICS = ("msm", "pwid")
_HEAD_START_SPREAD = 1.5
# Children with HIV at the start are this many years' infections, as they are in UNAIDS's estimates for 1990.
_YEARS_OF_CHILDREN = 2.0
# The prevalence at which groups' hazards are compared.
_TRACE = 1e-4


def adapt(
    model: Model,
    data: CountryData,
    period: Period,
    fixed: Params,
    fitted: dict[str, Any],
    observed: Sequence[Quantity] = (),
) -> Setup:
    """Set `model` up for a fit, with an output for each `observed` quantity.

    The user's `fixed` values and `fitted` priors replace whatever would be done with those parameters.
    """
    if not model.roles.transmission or not any(flow.infection for flow in model.flows):
        raise InputError(
            f"Model {model.name!r} cannot be fitted to a country until it has an infection and names its "
            "transmission rate: model.declare(transmission=beta, recruitment=..., mortality=...)."
        )
    roles = model.roles
    if any(name in model.outputs for name in fixed):
        fixed = System(model, fixed).params  # The start value of a split compartment becomes those of its parts.
    taken = {*fixed, *fitted}
    population = population_of(model)
    # No country series measures the rate of starting PrEP, or disruption, so the past has neither.
    absent = [*roles.disruption, *([roles.levers["prep"]] if "prep" in roles.levers else [])]
    setup = Setup(model.copy(), period.start, period.last_year, dict.fromkeys(absent, 0.0) | dict(fixed))
    default = Defaults(model, setup.params, period.start)
    add_children(setup.model, observed)
    fit_rates(setup, default, taken, period.first_report, has_ages=population.has_ages)
    _add_past_prep(setup, data, taken)
    uninfected = population.follow(setup, default, data, taken)
    setup.priors |= fitted
    _seed_epidemic(setup, default, uninfected, fit_aids=population.has_ages)
    _add_outputs(setup, observed)
    if population.has_ages:
        check_effect(setup, taken)
    else:  # Stored checkpoints have the quantities in this order.
        setup.priors = {"start_exposure": None} | setup.priors
    setup.params = {name: value for name, value in setup.params.items() if name not in fitted} | dict(fixed)
    setup.priors |= fitted
    return setup


def _add_outputs(setup: Setup, observed: Sequence[Quantity]) -> None:
    """Any model derives an indicator for all its people. One for only some of them becomes an output."""
    model = setup.model
    expressions = Expressions(model, setup.params)
    for quantity in dict.fromkeys([*observed, *map(Quantity, indicator_names(lambda one: one.prime_ages))]):
        derived = quantity.is_headline and usual_ages(model, quantity.measure) == covered_ages(model)
        if quantity.name not in model and not derived and expressions.has(quantity):
            model.output(quantity.name, expressions.of(quantity))


def _add_past_prep(setup: Setup, data: CountryData, taken: set[str]) -> None:
    """The fit knows of the PrEP that was given, so that a plan does not count its effect again."""
    names = [name for name in setup.model.roles.prep_users if name not in taken]
    rows = data.labelled
    rows = rows[(rows["measure"] == "prep") & (rows["sex"] == ALL) & (rows["group"] == ALL) & (rows["censored"] == "")]
    rows = rows[rows["year"] <= setup.last_year].drop_duplicates("year").sort_values("year")
    if names and len(rows):
        years = np.append(rows["year"].iloc[0] - _PREP_LEAD, rows["year"])
        setup.params[names[0]] = Curve(years, np.append(0, PREP_YEARS_PER_RECIPIENT * rows["value"]))


def _seed_epidemic(setup: Setup, default: Defaults, uninfected: dict[str, ca.SX], *, fit_aids: bool) -> None:
    """Expose each group in proportion to its risk. `uninfected` are its people before HIV."""
    model = setup.model
    apart = [group for group in _OWN_EPIDEMICS if group in key_populations(model)]
    median, spread = _EXPOSURE_BESIDE_GROUPS if apart else _EXPOSURE
    setup.priors["start_exposure"] = priors.LogNormal(math.log(median), spread)
    exposure = model.parameter("start_exposure", 0.01, "mean cumulative hazard of infection at the start")
    with_aids = ca.SX(_AIDS_AT_START)
    if fit_aids and model.roles.aids:
        setup.priors["start_aids"] = priors.LogNormal(math.log(_AIDS_AT_START), 0.5)
        meaning = "share of people with HIV who have AIDS at the start"
        with_aids = model.parameter("start_aids", _AIDS_AT_START, meaning, bounds=(0, 1))
    # Where two sexes infect each other, one generation overshoots what the next corrects. Their mean lasts.
    first = _next_generation(setup, default, uninfected, [ca.SX(1) for _ in default.routes])
    second = _next_generation(setup, default, uninfected, first)
    hazards = _relative(default, uninfected, [ca.sqrt(one * other) for one, other in zip(first, second, strict=True)])
    exposures = [exposure * hazard for hazard in hazards]
    for group in apart:
        exposures = _with_own_start(setup, default, uninfected, exposures, group)

    start = dict.fromkeys(model.compartments, ca.SX(0)) | uninfected
    for (_, flow), exposed in zip(default.routes, exposures, strict=True):
        source = str(flow.source)
        target = str(flow.target)
        infected = start[source] * (1 - ca.exp(-exposed))
        start[source] = start[source] - infected
        sick = _next_with_aids(model, target)
        start[target] = start[target] + infected * (1 - with_aids if sick else 1)
        for name in sick:
            start[name] = start[name] + infected * with_aids / len(sick)
    setup.params |= start | _first_children(setup, start)


def _with_own_start(
    setup: Setup, default: Defaults, uninfected: dict[str, ca.SX], exposures: list[ca.SX], group: str
) -> list[ca.SX]:
    """A group's epidemic may be years ahead of the rest. Its exposure is fitted, about the root of everyone's."""
    model = setup.model
    setup.priors[f"start_{group}"] = priors.LogNormal(0, _HEAD_START_SPREAD)
    factor = model.parameter(f"start_{group}", 1.0, f"relative exposure of {group_label(group)} at the start")
    members = {name: size for name, size in uninfected.items() if name in model.select(group=group)}
    routes = [(str(flow.source), exposed) for (_, flow), exposed in zip(default.routes, exposures, strict=True)]
    mean = sum(exposed * members[source] for source, exposed in routes if source in members) / sum(members.values())
    scale = factor * ca.sqrt(model["start_exposure"]) / mean
    return [scale * exposed if source in members else exposed for source, exposed in routes]


def _first_children(setup: Setup, start: dict[str, ca.SX]) -> dict[str, ca.SX]:
    """Those whom the first adults with HIV have infected."""
    model = setup.model
    children = children_with_hiv(model)
    people = ca.vertcat(model.N, *(model[name] for name in start))
    sizes = ca.vertcat(sum(start.values()), *start.values())
    found: dict[str, ca.SX] = {}
    for flow in model.flows:
        if flow.infection and flow.target in children:
            rate = resolve(model, flow.rate, setup.params, keep=[key for key in setup.priors if isinstance(key, str)])
            infected = _YEARS_OF_CHILDREN * ca.substitute(rate, people, sizes)
            found[str(flow.target)] = found.get(str(flow.target), 0) + infected
    return found


def _next_with_aids(model: Model, compartment: str) -> list[str]:
    """The untreated AIDS that a compartment's people reach in the fewest flows, which keeps them in their stratum."""
    seen = {None, compartment, *model.roles.on_art}
    reached = {compartment}
    while reached and not reached & {*model.roles.aids}:
        reached = {str(flow.target) for flow in model.flows if flow.source in reached and flow.target not in seen}
        seen |= reached
    return sorted(reached & {*model.roles.aids})


def _relative(default: Defaults, uninfected: dict[str, ca.SX], hazards: list[ca.SX]) -> list[ca.SX]:
    """Each route's hazard over everyone's mean."""
    routes = zip(default.routes, hazards, strict=True)
    mean = sum(hazard * uninfected[str(flow.source)] for (_, flow), hazard in routes) / sum(uninfected.values())
    return [hazard / mean for hazard in hazards]


def _next_generation(setup: Setup, default: Defaults, uninfected: dict[str, ca.SX], last: list[ca.SX]) -> list[ca.SX]:
    """Each route's relative hazard, from a few cases spread as the `last` hazards were. It depends on no state."""
    model = setup.model
    state = dict.fromkeys(model.compartments, ca.SX(0)) | uninfected
    for (_, flow), hazard in zip(default.routes, last, strict=True):
        state[str(flow.target)] = state[str(flow.target)] + _TRACE * hazard * uninfected[str(flow.source)]
    rates = ca.vertcat(*(flow.rate / model[str(flow.source)] for _, flow in default.routes))
    # The level of transmission cancels, so its fitted curve is kept out.
    levels = {name: ca.SX(default.value(name)) for name in model.roles.transmission}
    rates = resolve(model, rates, setup.params | levels, keep=[name for name in setup.priors if isinstance(name, str)])
    old = ca.vertcat(model.N, *(model[name] for name in (*state, *levels)))
    new = ca.vertcat(sum(state.values()), *state.values(), *levels.values())
    return _relative(default, uninfected, ca.vertsplit(ca.substitute(rates, old, new)))
