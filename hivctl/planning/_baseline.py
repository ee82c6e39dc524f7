"""How things stand when a plan begins."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError, cores
from hivctl.country import CountryFit
from hivctl.dynamics import BatchSolver, Params, System
from hivctl.epi import Model
from hivctl.planning._equations import key, of_programme
from hivctl.planning._levers import with_capped_rates
from hivctl.planning._projection import TOLERANCE
from hivctl.planning._specification import Specification

_COUNTS = ("plhiv", "on_art", "aids_deaths")


@dataclass(frozen=True, eq=False)
class Baseline:
    """`draws` hold each draw's parameters, its state, and the values that plans are measured from.

    `measured` is what each programme asked to know of the draws. `counts` has the median of some counts in past years,
    to be set beside reported ones.
    """

    model: Model
    params: Params
    draws: pd.DataFrame
    measured: dict[str, pd.DataFrame]
    counts: pd.DataFrame

    def calibrate(self, spec: Specification) -> list[str]:
        """Give each programme its level today, and say which volumes could not be taken as given."""
        return [note for each in spec.mechanisms for note in each.calibrate(self.measured[each.programme.name])]


def run_to_start(fit: CountryFit, spec: Specification, draws: pd.DataFrame, past_years: Iterable[int] = ()) -> Baseline:
    """Run each draw up to the plan's start."""
    settings = spec.settings
    baseline = (settings.targets and settings.targets.baseline_year) or fit.last_year
    if baseline < fit.start:
        raise InputError(f"targets.baseline_year must be {fit.start:g} or later, when the fit begins.")
    model, params = with_capped_rates(fit.model, fit.params, draws)
    system = System(model, params, list(draws))
    asked = {each.programme.name: each.measured(model) for each in spec.mechanisms}
    own = {key(of_programme(what, name)): value for name in asked for what, value in asked[name].items()}
    outputs: dict[str, str | ca.SX] = {name: name for name in system.states} | own
    outputs |= {key(name): name for name in (*_COUNTS, "incidence") if system.has(name)}
    years = np.unique(np.clip([baseline, spec.dates.start, *past_years], math.ceil(fit.start), spec.dates.start))
    solver = BatchSolver(system, list(outputs.values()), years.astype(float), fit.start)
    solver.density = 4
    solved = solver.checked(draws.to_numpy(), TOLERANCE, cores())
    found = dict(zip(outputs, solved.transpose(2, 0, 1), strict=True))
    at_start = pd.DataFrame({name: values[:, -1] for name, values in found.items()}, draws.index)
    carried = at_start[[*system.states, *own]].assign(
        **{
            key("untreated_before"): at_start[key("plhiv")] - at_start.get(key("on_art"), 0),
            key("incidence_before"): found[key("incidence")][:, years.searchsorted(baseline)],
        }
    )
    counts = {name: np.nanmedian(found[key(name)], axis=0) for name in _COUNTS if key(name) in found}
    return Baseline(
        model=model,
        params={name: value for name, value in system.params.items() if name not in model.compartments},
        draws=pd.concat([draws.drop(columns=list(system.states), errors="ignore"), carried], axis=1),
        measured={
            name: pd.DataFrame({what: at_start[key(of_programme(what, name))] for what in values})
            for name, values in asked.items()
        },
        counts=pd.DataFrame(counts, years),
    )
