"""Placing any HIV model in a country: people, calendar years, and the rates that become fitted curves.

Only the model's declared roles and its flows are used, so every model is treated alike.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.calibration import priors
from hivctl.datasets import CountryData
from hivctl.dynamics import Curve, Model, Params, System

# Years after the data at which future transmission has a knot.
FUTURE = (3, 6, 10, 15, 20, 30, 40)
# Standard deviation of a year's change in log transmission, within the data and after them.
TRANSMISSION_STEP, FUTURE_STEP = 0.15, 0.07
# No programme reaches anyone before the first of these years. Its curve takes over in the second.
ONSET = (1996, 2000)
_AIDS_AT_START = 0.05
# No programme reaches the average person in under a month. Without this, odd figures can drive rates to hundreds.
_FASTEST = 12
# For each programme: the rate per year expected before seeing any data, the years between knots, and the standard
# deviations of the log rate's first value and yearly change.
_PROGRAMMES = {
    "testing": ({2000: 0.05, 2010: 0.17, 2017: 0.3}, 8, 0.5, 0.13),
    "treatment": ({2000: 0.02, 2010: 0.3, 2017: 0.7}, 4, 1.0, 0.2),
}


@dataclass
class Setup:
    """The arguments of `fit`, apart from the data."""

    model: Model
    start: int
    last_year: int
    params: dict[str, Any]
    priors: dict[Any, Any] = field(default_factory=dict)

    def walk(
        self, name: str, years: list[int], first: Any, step: float, drift: Any = 0.0, tied: tuple[int, ...] = ()
    ) -> ca.SX:
        """A new parameter whose log is a fitted random walk. Knots in `tied` years repeat the last value."""
        knots = [f"{name}_{year}" for year in (*years, *tied)]
        fitted, gaps = knots[: len(years)], np.diff(years)
        if len(years) == 1:
            self.priors[fitted[0]] = first
        else:
            self.priors[tuple(fitted)] = priors.RandomWalk(first, step * np.sqrt(gaps), drift=drift)
        self.params |= {knot: Curve([0], fitted[-1:]) for knot in knots[len(years) :]}
        return self.model.parameter(f"fitted_{name}", Curve([*years, *tied], knots, "log"), f"fitted {name}")


def place(model: Model, data: CountryData, start: int, last_year: int, fixed: Params, fitted: dict[str, Any]) -> Setup:
    """Set `model` up for a fit from `start` to `last_year`.

    The user's `fixed` values and `fitted` priors take the place of what would be done with those parameters.
    """
    if not model.roles.transmission or not any(flow.infection for flow in model.flows):
        raise InputError(
            f"Model {model.name!r} cannot be fitted to a country until it has an infection and names its "
            "transmission rate: model.declare(transmission=beta, recruitment=..., mortality=...)."
        )
    roles, taken = model.roles, {*fixed, *fitted}
    # No country series measures PrEP or disruption, so the past has neither.
    absent = [*roles.disruption, *([roles.levers["prep"]] if "prep" in roles.levers else [])]
    setup = Setup(model.copy(), start, last_year, dict.fromkeys(absent, 0.0) | dict(fixed))
    default = _Defaults(System(model, setup.params), start)
    _seed_epidemic(setup, default, float(data.population(np.array([start]))[0]))
    if not roles.recruitment:
        _find_recruitment(setup.model, default, taken)
    _follow_population(setup, data)
    for names, add in (
        (roles.transmission, _fit_transmission),
        (roles.mortality, _fit_exit),
        (roles.progression, _fit_progression),
    ):
        if names and not set(names) & taken:
            add(setup, default)
    for lever in _PROGRAMMES:
        if lever in roles.levers and roles.levers[lever] not in taken:
            _fit_programme(setup, lever)
    setup.params = {name: value for name, value in setup.params.items() if name not in fitted} | dict(fixed)
    setup.priors |= fitted
    return setup


def future_knots(last_year: int) -> list[str]:
    """The names of the knots of future transmission."""
    return [f"transmission_{last_year + years}" for years in FUTURE]


class _Defaults:
    """The model as its author set it, seen just after HIV arrives."""

    def __init__(self, system: System, time: float) -> None:
        model = system.model
        self.system, self.time = system, time
        start = dict(zip(system.states, self.evaluate(system.x0, np.zeros(len(system.states))), strict=True))
        self.uninfected = {
            name: size
            for name, size in start.items()
            if size > 0 and not model.compartments[name].infected and name not in model.roles.on_prep
        }
        self.size = sum(self.uninfected.values())
        self.routes = [(k, f) for k, f in enumerate(model.flows) if f.infection and f.source in self.uninfected]
        trace = {flow.target: 1.0 for _, flow in self.routes}
        if not self.routes or not (rates := self.infections(trace, 1)).sum() > 0:
            raise InputError(
                f"Nobody is infected in model {model.name!r} at its default values. "
                "Give its susceptible compartment a positive start, and its transmission a positive value."
            )
        self.shares = rates / rates.sum()

    def evaluate(self, expression: ca.SX, state: np.ndarray) -> np.ndarray:
        return ca.Function("f", [self.system.x, self.system.t], [expression])(state, self.time).full().ravel()

    def value(self, name: str) -> float:
        state = np.array([self.uninfected.get(key, 0.0) for key in self.system.states])
        return float(self.evaluate(self.system.express(name), state)[0])

    def infections(self, infected: dict[Any, float], scale: float) -> np.ndarray:
        """Infections by each route per infected person, among `scale` times the model's own population."""
        few = 1e-9 * self.size
        people = {name: scale * size for name, size in self.uninfected.items()}
        people |= {name: few * weight / sum(infected.values()) for name, weight in infected.items()}
        state = np.array([people.get(name, 0.0) for name in self.system.states])
        return self.evaluate(self.system.rates, state)[[k for k, _ in self.routes]] / few


def _seed_epidemic(setup: Setup, default: _Defaults, population: float) -> None:
    """Start with each uninfected group exposed in proportion to its risk. The amount of exposure is fitted."""
    model = setup.model
    exposure = model.parameter("start_exposure", 0.01, "mean cumulative hazard of infection at the start")
    setup.priors["start_exposure"] = priors.LogNormal(math.log(0.01), 2.0)
    start = dict.fromkeys(model.compartments, ca.SX(0))
    start |= {name: ca.SX(population * size / default.size) for name, size in default.uninfected.items()}
    aids = _AIDS_AT_START if model.roles.aids else 0.0
    for (_, flow), share in zip(default.routes, default.shares, strict=True):
        source, target = str(flow.source), str(flow.target)
        infected = start[source] * (1 - ca.exp(-exposure * share * default.size / default.uninfected[source]))
        start[source] = start[source] - infected
        start[target] = start[target] + (1 - aids) * infected
        for name in model.roles.aids:
            start[name] = start[name] + aids * infected / len(model.roles.aids)
    setup.params |= start


def _find_recruitment(model: Model, default: _Defaults, taken: set[str]) -> None:
    """Scale the inflows of uninfected people together, unless the user has set their size.

    Left alone, they would take the country's population to the size that the model was written for.
    """
    state = np.array([default.uninfected.get(name, 0.0) for name in default.system.states])
    rates = default.evaluate(default.system.rates, state)
    inflows = [
        k
        for k, flow in enumerate(model.flows)
        if flow.source is None and rates[k] > 0 and not model.compartments[str(flow.target)].infected
    ]
    total = sum((model.flows[k].rate for k in inflows), ca.SX(0))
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
    net = sum(flow.rate * ((flow.source is None) - (flow.target is None)) for flow in model.flows)
    first, *others = (model[name] for name in model.roles.recruitment)
    without = ca.substitute(net, first, ca.SX(0))
    per_unit = ca.jacobian(net, first)
    if others or per_unit.is_zero() or ca.depends_on(per_unit, first):
        raise InputError(f"The recruitment of model {model.name!r} must be one parameter that scales an inflow.")
    setup.params[model.roles.recruitment[0]] = ca.fmax(0, (growth * model.N - without) / per_unit)


def _fit_transmission(setup: Setup, default: _Defaults) -> None:
    """The curve is infections per newly infected person per year, in an uninfected population."""
    years = _knots(setup.start, setup.last_year, 4.5)
    future = tuple(setup.last_year + ahead for ahead in FUTURE)
    curve = setup.walk("transmission", years, priors.LogNormal(math.log(0.4), 0.8), TRANSMISSION_STEP, tied=future)
    newly: dict[Any, float] = {}
    for (_, flow), share in zip(default.routes, default.shares, strict=True):
        newly[flow.target] = newly.get(flow.target, 0.0) + share
    unit, doubled = (default.infections(newly, scale).sum() for scale in (1, 2))
    # The power is 1 for mass action, whose rate must shrink as the population grows, and 0 for frequencies.
    crowding = (setup.model.N / default.size) ** round(math.log2(doubled / unit), 3)
    for name in setup.model.roles.transmission:
        setup.params[name] = default.value(name) / unit * curve / crowding


def _fit_exit(setup: Setup, default: _Defaults) -> None:
    """People with HIV grow older as an epidemic matures, so they leave ages 15-49 ever faster."""
    years = _knots(setup.start, setup.last_year, 17)
    curve = setup.walk("exit", years, priors.LogNormal(math.log(0.018), 0.5), 0.12, 0.02 * np.diff(years))
    setup.params |= dict.fromkeys(setup.model.roles.mortality, curve)


def _fit_progression(setup: Setup, default: _Defaults) -> None:
    """The first progression rate is fitted, and any others keep their ratio to it."""
    first, *others = setup.model.roles.progression
    setup.priors[first] = priors.LogNormal(math.log(0.09), 0.35)
    for name in others:
        setup.params[name] = setup.model[first] * default.value(name) / (default.value(first) or 1.0)


def _fit_programme(setup: Setup, lever: str) -> None:
    name = setup.model.roles.levers[lever]
    if setup.last_year <= ONSET[0]:
        setup.params[name] = 0.0
        return
    expected, spacing, spread, step = _PROGRAMMES[lever]
    years = _knots(ONSET[1], setup.last_year, spacing)
    path = np.interp(years, list(expected), np.log(list(expected.values())))
    curve = setup.walk(lever, years, priors.LogNormal(path[0], spread), step, np.diff(path))
    onset = setup.model.parameter(f"{lever}_onset", Curve(ONSET, [0, 1]), f"arrival of {lever}")
    setup.params[name] = onset * curve / ca.sqrt(1 + (curve / _FASTEST) ** 2)


def _knots(first: int, last: int, spacing: float) -> list[int]:
    """Whole years from first to last, about `spacing` apart."""
    if last <= first:
        return [first]
    gaps = max(1, round((last - first) / spacing))
    return sorted({int(year) for year in np.linspace(first, last, gaps + 1)})
