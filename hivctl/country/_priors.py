"""The rates that are fitted to a country, and their priors: the ordinary ones, or for a region its nation's."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from hivctl.calibration import priors
from hivctl.country._setup import FUTURE, Defaults, Setup, knots, onset
from hivctl.dynamics import Curve
from hivctl.epi import Model

# Standard deviation of a year's change in log transmission, within the data and after them.
TRANSMISSION_STEP = 0.15
FUTURE_STEP = 0.07
# The median and log deviation of transmission at the start. Beside routes that have curves of their own, it may be
# too low to sustain an epidemic.
_FIRST_TRANSMISSION = (0.4, 0.8)
_FIRST_AMONG_ROUTES = (0.2, 1.0)
# No programme reaches the average person in under a month. Without this, odd figures can drive rates to hundreds.
_FASTEST = 12
# For each programme: the rate per year expected before seeing any data, the years between knots, and the standard
# deviations of the log rate's first value and yearly change.
_PROGRAMMES = {
    "testing": ({2000: 0.05, 2010: 0.17, 2017: 0.3}, 8, 0.5, 0.13),
    "treatment": ({2000: 0.02, 2010: 0.3, 2017: 0.7}, 4, 1.0, 0.2),
}
# Case reports show the course of testing, so with them its curve has these knots and this first deviation.
_REPORTED_TESTING = (5, 1.0)
_TRANSMISSION_SPACING = 4.5
_EXIT_SPACING = 17
# A drifting parameter has a knot each time that its log may have moved by about this much.
_DRIFT_PER_KNOT = 0.4
_LEAST_SPACING = 3
# A 95% range spans this many standard deviations.
_RANGE_WIDTH = 3.92
# How far regions differ, as a share of an ordinary prior's spread. Where data are thin, rates follow the nation's
# course in time more closely. Both are assumed.
REGIONAL_SHARE = 0.4
_THIN_COURSE_SHARE = 0.2
_PRIOR_DRAWS = 4000


def future_knots(last_year: int) -> list[str]:
    """The names of the knots of future transmission."""
    return [f"transmission_{last_year + years}" for years in FUTURE]


def fit_rates(setup: Setup, default: Defaults, taken: set[str], first_report: float | None, *, has_ages: bool) -> None:
    """Give a prior to each rate with a role, and to each value with a plausible range, but for those `taken`."""
    roles = setup.model.roles
    plausible = [name for name, parameter in setup.model.parameters.items() if parameter.plausible]
    shared = [name for name in roles.transmission if name not in plausible]
    future = _fit_transmission(setup, default, shared) if shared and not taken & {*shared} else 1
    for names, add in ((() if has_ages else roles.mortality, _fit_exit), (roles.progression, _fit_progression)):
        if names and not set(names) & {*taken, *plausible}:
            add(setup, default)
    for programme, name in care_names(setup.model).items():
        if name not in (*taken, *plausible):
            _fit_programme(setup, programme, name, first_report if programme == "testing" else None)
    for name in plausible:
        if name not in taken:
            _fit_plausible(setup, name)
            if name in roles.transmission and name in setup.params:
                setup.params[name] *= future


def _fit_transmission(setup: Setup, default: Defaults, names: list[str]) -> ca.SX:
    """The curve is infections per newly infected person per year, in an uninfected population.

    Returns its change after the data, which routes with curves of their own share.
    """
    model = setup.model
    alone = len(names) == len(model.roles.transmission)
    median, spread = _FIRST_TRANSMISSION if alone else _FIRST_AMONG_ROUTES
    years = knots(setup.start, setup.last_year, _TRANSMISSION_SPACING)
    future = tuple(setup.last_year + ahead for ahead in FUTURE)
    curve = setup.walk(
        "transmission", years, priors.LogNormal(math.log(median), spread), TRANSMISSION_STEP, tied=future
    )
    newly: dict[Any, float] = {}
    for (_, flow), share in zip(default.routes, default.shares, strict=True):
        newly[flow.target] = newly.get(flow.target, 0.0) + share
    unit = default.infections(newly, 1).sum()
    doubled = default.infections(newly, 2).sum()
    # The power is 1 for mass action, whose rate must shrink as the population grows, and 0 for frequencies.
    crowding = (model.N / default.size) ** round(math.log2(doubled / unit), 3)
    for name in names:
        setup.params[name] = default.value(name) / unit * curve / crowding
    if alone:
        return ca.SX(1)
    last = f"transmission_{years[-1]}"
    ahead = Curve([years[-1], *future], [last, *future_knots(setup.last_year)], "log")
    later = model.parameter("later_transmission", ahead, "transmission after the data")
    return later / model.parameter("latest_transmission", Curve([0], [last]), "transmission at the end of the data")


def _fit_exit(setup: Setup, default: Defaults) -> None:
    """People with HIV grow older as an epidemic matures, so they leave ages 15-49 ever faster."""
    years = knots(setup.start, setup.last_year, _EXIT_SPACING)
    curve = setup.walk("exit", years, priors.LogNormal(math.log(0.018), 0.5), 0.12, 0.02 * np.diff(years))
    setup.params |= dict.fromkeys(setup.model.roles.mortality, curve)


def _fit_progression(setup: Setup, default: Defaults) -> None:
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


def _fit_programme(setup: Setup, programme: str, name: str, first_report: float | None) -> None:
    """`name` rises from nothing, along a fitted curve."""
    arrival = onset(first_report)
    if setup.last_year <= arrival[0]:
        setup.params[name] = 0.0
        return
    expected, spacing, spread, step = _PROGRAMMES[programme]
    if first_report is not None:
        spacing, spread = _REPORTED_TESTING
    years = knots(arrival[1], setup.last_year, spacing)
    path = np.interp(years, list(expected), np.log(list(expected.values())))
    curve = setup.walk(programme, years, priors.LogNormal(path[0], spread), step, np.diff(path))
    arrived = setup.model.parameter(f"{programme}_onset", Curve(arrival, [0, 1]), f"arrival of {programme}")
    setup.params[name] = arrived * curve / ca.sqrt(1 + (curve / _FASTEST) ** 2)


def _fit_plausible(setup: Setup, name: str) -> None:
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


def inherited(own: dict[Any, Any], parent: pd.DataFrame, keep: set[str], thin: bool) -> dict[Any, Any]:
    """A nation's posterior as one joint prior for a region, in place of its `own`.

    The region's values are the nation's, with all their correlations, plus differences that vary as the ordinary
    priors do, but less. Priors in `keep`, and any that the `parent`'s draws lack, stay.
    """
    kept = {}
    names: list[str] = []
    national = []
    differences = []
    for key, prior in own.items():
        logs = None if key in keep else _national_logs(key, parent)
        if logs is None:
            kept[key] = prior
            continue
        is_course = isinstance(key, tuple)
        share = _THIN_COURSE_SHARE if thin and is_course else REGIONAL_SHARE
        names += key if is_course else [key]
        national.append(logs)
        differences.append(share**2 * _log_covariance(prior, len(logs)))
    if not names:
        return kept
    draws = np.concatenate(national)
    joint = priors.JointLogNormal(draws.mean(axis=1), np.cov(draws) + block_diag(*differences))
    return {tuple(names): joint} | kept


def is_inherited(given: Mapping[Any, Any]) -> bool:
    """Whether a fit's priors are its nation's posterior."""
    return any(isinstance(prior, priors.JointLogNormal) for prior in given.values())


def _national_logs(key: str | tuple[str, ...], parent: pd.DataFrame) -> np.ndarray | None:
    """The logs (name, draw) of the nation's values. A course in time is read at the region's own knots."""
    if isinstance(key, str):
        return np.log(parent[[key]].to_numpy().T) if key in parent else None
    stem = key[0].rpartition("_")[0]
    theirs = [name for name in parent if name.rpartition("_")[0] == stem and name.rpartition("_")[2].isdigit()]
    if not theirs:
        return None
    weights = [np.interp(_years(key), _years(theirs), unit) for unit in np.eye(len(theirs))]
    return np.transpose(weights) @ np.log(parent[theirs].to_numpy().T)


def _log_covariance(prior: priors.Prior, size: int) -> np.ndarray:
    uniform = np.random.default_rng(0).random((size, _PRIOR_DRAWS))
    return np.atleast_2d(np.cov(np.log(prior.quantile(uniform))))


def _years(knots: Any) -> list[int]:
    return [int(name.rpartition("_")[2]) for name in knots]
