"""How things stand when a plan begins."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError, cores, rounded
from hivctl.country import CountryFit
from hivctl.dynamics import BatchSolver, Model, Params, System, people
from hivctl.planning._defaults import LEVERS, OPEN, highest_level
from hivctl.planning._programme import FITTED, Programme
from hivctl.planning._projection import TOLERANCE, key, of_programme
from hivctl.planning._specification import Specification
from hivctl.planning._targeting import Targeting, targeting

# A wait of under a month counts as a month. Data cannot tell faster rates apart, and they make a model stiff.
FASTEST = 12.0
_RATE_LEVERS = ("testing", "treatment")
_COUNTS = ("plhiv", "on_art", "aids_deaths")
# Today's coverage is kept below this share of what is possible, so that it has an effect to measure from.
_NEARLY_ALL = 0.95


@dataclass(frozen=True, eq=False)
class Baseline:
    """`draws` hold each draw's parameters, its state, and the rates that plans are measured from.

    `targets` and `levels` say whom each programme reaches, and its level today. `counts` has the median of some
    counts in past years, to be set beside reported ones, and `notes` says which volumes could not be taken as given.
    """

    model: Model
    params: Params
    draws: pd.DataFrame
    targets: list[Targeting]
    levels: np.ndarray
    lever_rates: dict[str, float]
    counts: pd.DataFrame
    notes: list[str]


def run_to_start(fit: CountryFit, spec: Specification, draws: pd.DataFrame, past_years: Iterable[int] = ()) -> Baseline:
    """Run each draw up to the plan's start."""
    settings = spec.settings
    baseline = (settings.targets and settings.targets.baseline_year) or fit.last_year
    if baseline < fit.start:
        raise InputError(f"targets.baseline_year must be {fit.start:g} or later, when the fit begins.")
    system = _with_capped_rates(fit, draws)
    model = system.model
    unset = {name: value for name, value in fit.params.items() if name not in draws}
    targets = [targeting(fit.model, each, unset) for each in spec.programmes]
    outputs = _outputs(system, spec.programmes, targets)
    years = np.unique(np.clip([baseline, spec.dates.start, *past_years], math.ceil(fit.start), spec.dates.start))
    solver = BatchSolver(system, list(outputs.values()), years.astype(float), fit.start)
    solver.density = 4
    solved = solver.checked(draws.to_numpy(), TOLERANCE, cores())
    found = dict(zip(outputs, solved.transpose(2, 0, 1), strict=True))
    at_start = pd.DataFrame({name: values[:, -1] for name, values in found.items()}, draws.index)
    carried = at_start[list(system.states)].assign(
        **{
            key("untreated_before"): at_start[key("plhiv")] - at_start.get(key("on_art"), 0),
            key("art_before"): at_start.get(key("on_art"), 0.0),
            key("incidence_before"): found[key("incidence")][:, years.searchsorted(baseline)],
        }
    )
    notes: list[str] = []
    levels = [_level(each, target, at_start, notes) for each, target in zip(spec.programmes, targets, strict=True)]
    counts = {name: np.nanmedian(found[key(name)], axis=0) for name in _COUNTS if key(name) in found}
    return Baseline(
        model=model,
        params={name: value for name, value in system.params.items() if name not in model.compartments},
        draws=pd.concat([draws.drop(columns=list(system.states), errors="ignore"), carried], axis=1),
        targets=targets,
        levels=np.array(levels),
        lever_rates={role: float(at_start[key(role)].median()) for role in _RATE_LEVERS if key(role) in at_start},
        counts=pd.DataFrame(counts, years),
        notes=notes,
    )


def _with_capped_rates(fit: CountryFit, draws: pd.DataFrame) -> System:
    model = fit.model.copy()
    params = dict(fit.params)
    for role in _RATE_LEVERS:
        if (name := model.roles.levers.get(role)) and name not in draws:
            fitted = model.parameter(key(f"fitted_{name}"), params.get(name, model.parameters[name].value))
            params[name] = ca.fmin(fitted, FASTEST)
    return System(model, params, list(draws))


def _outputs(system: System, programmes: list[Programme], targets: list[Targeting]) -> dict[str, str | ca.SX]:
    model = system.model
    outputs: dict[str, str | ca.SX] = {name: name for name in system.states}
    outputs |= {key(name): name for name in (*_COUNTS, "incidence") if system.has(name)}
    outputs |= {key(role): model.roles.levers[role] for role in _RATE_LEVERS if role in model.roles.levers}
    for programme, target in zip(programmes, targets, strict=True):
        if programme.today == FITTED:
            flows = [model.flows[k] for k in target.flows]
            sources = people(model, (str(flow.source) for flow in flows))
            outputs[of_programme("hazard", programme.name)] = sum(flow.rate for flow in flows) / (sources + 1e-300)
    return outputs


def _level(programme: Programme, target: Targeting, at_start: pd.DataFrame, notes: list[str]) -> float:
    """Today's volume for each eligible person."""
    if programme.mechanism == "places":
        return OPEN
    if programme.mechanism == "lever":
        return LEVERS[programme.changes].today
    if programme.today == FITTED:
        hazard = float(at_start[of_programme("hazard", programme.name)].mean())
        if programme.mechanism == "scaling":
            return hazard
        return -math.log1p(-min(hazard / (programme.effect or 1), _NEARLY_ALL))
    if not isinstance(programme.today, float):
        return min(programme.today_coverage or 0.0, _NEARLY_ALL * highest_level(programme))
    eligible = float(at_start[list(target.eligible)].sum(axis=1).mean())
    most = _NEARLY_ALL * highest_level(programme) * eligible
    if programme.today > most:
        notes.append(
            f"Today's volume of {programme.title}, {rounded(programme.today)}, is too large for the "
            f"{rounded(eligible)} people whom the model has for it, so {rounded(most)} is used."
        )
    return min(programme.today, most) / eligible if eligible > 0 else 0.0
