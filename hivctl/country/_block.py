"""A model with no bands of age, as a country's people aged 15-49."""

from dataclasses import replace

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.country._curves import FUTURE
from hivctl.country._seed import AIDS_AT_START, add_exposure
from hivctl.country._setup import Defaults, Setup
from hivctl.dynamics import Curve, Model, improper_counters, parameters_in, resolve
from hivctl.readers import CountryData


def place_block(setup: Setup, default: Defaults, data: CountryData, taken: set[str]) -> None:
    """Give the model the country's people at the start, and its growth. The user has set those in `taken`."""
    _seed_epidemic(setup, default, float(data.population(np.array([setup.start]))[0]))
    if not setup.model.roles.recruitment:
        _find_recruitment(setup.model, default, taken)
    _follow_population(setup, data)


def _seed_epidemic(setup: Setup, default: Defaults, population: float) -> None:
    """Start with each uninfected group exposed in proportion to its risk. The amount of exposure is fitted."""
    model = setup.model
    exposure = add_exposure(setup)
    start = dict.fromkeys(model.compartments, ca.SX(0))
    start |= {name: ca.SX(population * size / default.size) for name, size in default.uninfected.items()}
    aids = AIDS_AT_START if model.roles.aids else 0.0
    for (_, flow), share in zip(default.routes, default.shares, strict=True):
        source = str(flow.source)
        target = str(flow.target)
        infected = start[source] * (1 - ca.exp(-exposure * share * default.size / default.uninfected[source]))
        start[source] = start[source] - infected
        start[target] = start[target] + (1 - aids) * infected
        for name in model.roles.aids:
            start[name] = start[name] + aids * infected / len(model.roles.aids)
    setup.params |= start


def _find_recruitment(model: Model, default: Defaults, taken: set[str]) -> None:
    """Scale the inflows of uninfected people together, unless the user has set their size.

    Left alone, they would take the country's population to the size that the model was written for.
    """
    rates = default.evaluate(default.system.rates, default.state)
    inflows = [k for k in model.select_flows("birth", role="uninfected") if rates[k] > 0]
    total = resolve(model, sum((model.flows[k].rate for k in inflows), ca.SX(0)), keep=taken)
    chosen = (model[name] for name in taken if name in model.parameters)
    if not inflows or any(ca.substitute(total, symbol, ca.SX(0)).is_zero() for symbol in chosen):
        return
    scale = model.parameter("recruitment_scale", 1.0, "multiple of the model's own inflow")
    for k in inflows:
        model.flows[k] = replace(model.flows[k], rate=scale * model.flows[k].rate)
    model.declare(recruitment=scale)


def _follow_population(setup: Setup, data: CountryData) -> None:
    """Recruit as many people as replace those who leave and give the population's published growth."""
    model = setup.model
    if not model.roles.recruitment:
        return
    end = setup.last_year + FUTURE[-1]
    years = np.union1d([setup.start, setup.last_year, end], np.arange(setup.start // 5 * 5 + 5, end, 5))
    rates = np.diff(np.log(data.population(years))) / np.diff(years)
    growth = model.parameter("population_growth", Curve(years[:-1], rates, "step"), "growth of the population")
    people = set(model.people) - set(improper_counters(model))
    net = ca.SX(0)
    for flow in model.flows:
        net += flow.rate * ((flow.target in people) - (flow.source in people))
    net = resolve(model, net, setup.params, keep=_independent_of(setup, model.roles.recruitment))
    first, *others = (model[name] for name in model.roles.recruitment)
    without = ca.substitute(net, first, ca.SX(0))
    per_unit = ca.jacobian(net, first)
    if others or per_unit.is_zero() or ca.depends_on(per_unit, first):
        raise InputError(f"The recruitment of model {model.name!r} must be one parameter that scales an inflow.")
    setup.params[model.roles.recruitment[0]] = ca.fmax(0, (growth * model.N - without) / per_unit)


def _independent_of(setup: Setup, names: tuple[str, ...]) -> list[str]:
    """`names`, and every parameter that is not derived from one of them."""
    model = setup.model
    kept = list(names)
    for name in model.parameters:
        if not set(names) & set(parameters_in(model, resolve(model, model[name], setup.params, keep=names))):
            kept.append(name)
    return kept
