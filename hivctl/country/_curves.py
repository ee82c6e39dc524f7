"""The rates that are fitted to a country, and their priors."""

import math
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from hivctl.calibration import priors
from hivctl.country._setup import Defaults, Setup, knots
from hivctl.dynamics import Curve, Model

# Years after the data at which future transmission has a knot.
FUTURE = (3, 6, 10, 15, 20, 30, 40)
# Standard deviation of a year's change in log transmission, within the data and after them.
TRANSMISSION_STEP = 0.15
FUTURE_STEP = 0.07
# No programme reaches anyone before the first of these years. Its curve takes over in the second.
ONSET = (1996, 2000)
# No programme reaches the average person in under a month. Without this, odd figures can drive rates to hundreds.
_FASTEST = 12
# For each programme: the rate per year expected before seeing any data, the years between knots, and the standard
# deviations of the log rate's first value and yearly change.
_PROGRAMMES = {
    "testing": ({2000: 0.05, 2010: 0.17, 2017: 0.3}, 8, 0.5, 0.13),
    "treatment": ({2000: 0.02, 2010: 0.3, 2017: 0.7}, 4, 1.0, 0.2),
}
_TRANSMISSION_SPACING = 4.5
_EXIT_SPACING = 17
# A drifting parameter has a knot each time that its log may have moved by about this much.
_DRIFT_PER_KNOT = 0.4
_LEAST_SPACING = 3
# A 95% range spans this many standard deviations.
_RANGE_WIDTH = 3.92


def future_knots(last_year: int) -> list[str]:
    """The names of the knots of future transmission."""
    return [f"transmission_{last_year + years}" for years in FUTURE]


def fit_transmission(setup: Setup, default: Defaults) -> None:
    """The curve is infections per newly infected person per year, in an uninfected population."""
    years = knots(setup.start, setup.last_year, _TRANSMISSION_SPACING)
    future = tuple(setup.last_year + ahead for ahead in FUTURE)
    curve = setup.walk("transmission", years, priors.LogNormal(math.log(0.4), 0.8), TRANSMISSION_STEP, tied=future)
    newly: dict[Any, float] = {}
    for (_, flow), share in zip(default.routes, default.shares, strict=True):
        newly[flow.target] = newly.get(flow.target, 0.0) + share
    unit = default.infections(newly, 1).sum()
    doubled = default.infections(newly, 2).sum()
    # The power is 1 for mass action, whose rate must shrink as the population grows, and 0 for frequencies.
    crowding = (setup.model.N / default.size) ** round(math.log2(doubled / unit), 3)
    for name in setup.model.roles.transmission:
        setup.params[name] = default.value(name) / unit * curve / crowding


def fit_exit(setup: Setup, default: Defaults) -> None:
    """People with HIV grow older as an epidemic matures, so they leave ages 15-49 ever faster."""
    years = knots(setup.start, setup.last_year, _EXIT_SPACING)
    curve = setup.walk("exit", years, priors.LogNormal(math.log(0.018), 0.5), 0.12, 0.02 * np.diff(years))
    setup.params |= dict.fromkeys(setup.model.roles.mortality, curve)


def fit_progression(setup: Setup, default: Defaults) -> None:
    """The first progression rate is fitted, and any others keep their ratio to it."""
    first, *others = setup.model.roles.progression
    setup.priors[first] = priors.LogNormal(math.log(0.09), 0.35)
    for name in others:
        setup.params[name] = setup.model[first] * default.value(name) / (default.value(first) or 1.0)


def care_names(model: Model) -> dict[str, str]:
    """The parameters for diagnosis and for starting ART, whether or not they are levers."""
    roles = model.roles
    named = {"testing": roles.diagnosis, "treatment": roles.linkage}
    found = {programme: names[0] for programme, names in named.items() if names}
    return found | {programme: roles.levers[programme] for programme in _PROGRAMMES if programme in roles.levers}


def fit_programme(setup: Setup, programme: str, name: str) -> None:
    """`name` rises from nothing, along a fitted curve."""
    if setup.last_year <= ONSET[0]:
        setup.params[name] = 0.0
        return
    expected, spacing, spread, step = _PROGRAMMES[programme]
    years = knots(ONSET[1], setup.last_year, spacing)
    path = np.interp(years, list(expected), np.log(list(expected.values())))
    curve = setup.walk(programme, years, priors.LogNormal(path[0], spread), step, np.diff(path))
    onset = setup.model.parameter(f"{programme}_onset", Curve(ONSET, [0, 1]), f"arrival of {programme}")
    setup.params[name] = onset * curve / ca.sqrt(1 + (curve / _FASTEST) ** 2)


def fit_plausible(setup: Setup, name: str) -> None:
    """A parameter is fitted within the range that its author gave."""
    model = setup.model
    parameter = model.parameters[name]
    is_curve = isinstance(parameter.value, Curve)
    prior = _prior(parameter.plausible, is_share=parameter.bounds == (0, 1) and not is_curve and not parameter.drift)
    if not parameter.drift and not is_curve:
        setup.priors[name] = prior
        return
    if parameter.drift:
        spacing = max((_DRIFT_PER_KNOT / parameter.drift) ** 2, _LEAST_SPACING)
        fitted = setup.walk(name, knots(setup.start, setup.last_year, spacing), prior, parameter.drift)
    else:
        fitted = model.parameter(f"{name}_factor", 1.0, parameter.meaning, bounds=(0, math.inf))
        setup.priors[f"{name}_factor"] = prior
    shape = model.parameter(f"{name}_trend", parameter.value, f"assumed course of {name}") if is_curve else 1
    setup.params[name] = fitted * shape


def _prior(plausible: Any, is_share: bool) -> priors.Prior:
    """Log-normal, or for a share the beta distribution whose logit has about that range."""
    is_share = is_share and plausible[1] < 1
    low, high = special.logit(plausible) if is_share else np.log(plausible)
    centre = (low + high) / 2
    spread = (high - low) / _RANGE_WIDTH
    if is_share:
        return priors.Beta((1 + math.exp(centre)) / spread**2 + 0.5, (1 + math.exp(-centre)) / spread**2 + 0.5)
    return priors.LogNormal(centre, spread)
