"""The futures that a plan must hold up in, and what a schedule does in each."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError
from hivctl.control import Term
from hivctl.dynamics import BatchSolver, Curve, System, Total, people
from hivctl.planning.country import CountryFit
from hivctl.planning.plan._economy import Calendar, Economy, key
from hivctl.planning.plan._levers import FASTEST, HEADROOM
from hivctl.planning.plan._settings import PlanSettings

TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Run:
    """Outputs (draw, time, name) at each year of the plan, at its end and at the last time that counts."""

    values: np.ndarray
    times: list[int]
    names: list[str]

    def __getitem__(self, name: str) -> np.ndarray:
        """(draw, time). A rate is given as its running total."""
        return self.values[..., self.names.index(name)]

    def of(self, draws: np.ndarray) -> "Run":
        return Run(self.values[draws], self.times, self.names)

    def term(self, term: Term) -> np.ndarray:
        """Each draw's value of a term that is made of the economy's outputs."""
        total = np.full(len(self.values), term.constant)
        for part in term.parts:
            course = self[str(part.quantity).removeprefix(key(""))]
            last = course[:, -1 if part.until is None else self.times.index(int(part.until))]
            total += part.weight * (last - (0 if part.start is None else course[:, self.times.index(int(part.start))]))
        return total


class Projector:
    """Runs yearly schedules on the checked vector kernel, apart from the optimiser's own integration."""

    def __init__(self, economy: Economy, columns: list[str]) -> None:
        dates = economy.dates
        knots = [[f"{control}_{year}" for control in economy.controls] for year in dates.years]
        steps = {name: Curve(dates.years, [row[k] for row in knots], "step") for k, name in enumerate(economy.controls)}
        system = System(economy.model, economy.params | steps, [*columns, *(name for row in knots for name in row)])
        self._times, self._names = sorted({*dates.years, dates.end, dates.until}), economy.rates + economy.levels
        outputs = [*(Total(key(name)) for name in economy.rates), *map(key, economy.levels)]
        self._solver = BatchSolver(system, outputs, np.array(self._times, dtype=float), dates.start)
        self._solver.density = 8

    def __call__(self, schedule: np.ndarray, draws: pd.DataFrame) -> Run:
        sets = np.column_stack([draws.to_numpy(), np.tile(schedule.ravel(), (len(draws), 1))])
        return Run(self._solver.checked(sets, TOLERANCE), self._times, self._names)


def capped(fit: CountryFit, draws: pd.DataFrame) -> System:
    """The fitted model, with a ceiling on its rates of testing and linkage."""
    model, params = fit.model.copy(), dict(fit.params)
    for lever in HEADROOM:
        if (name := model.roles.levers.get(lever)) and name not in draws:
            fitted = model.parameter(key(f"fitted_{name}"), params.get(name, model.parameters[name].value))
            params[name] = ca.fmin(fitted, FASTEST)
    return System(model, params, list(draws))


def present(
    fit: CountryFit, system: System, draws: pd.DataFrame, settings: PlanSettings, dates: Calendar
) -> pd.DataFrame:
    """How things stand in each draw when the plan begins: the state, and the rates that plans are measured from."""
    model = system.model
    baseline = (settings.targets and settings.targets.baseline_year) or fit.last_year
    if baseline < fit.start:
        raise InputError(f"targets.baseline_year must be {fit.start:g} or later, when the fit begins.")
    untreated = (name for name, c in model.compartments.items() if c.infected and name not in model.roles.on_art)
    outputs = {name: name for name in system.states}
    outputs |= {key(name): model.roles.levers[name] for name in HEADROOM if name in model.roles.levers}
    outputs |= {key("untreated_before"): people(model, untreated), key("incidence_before"): "incidence"}
    solver = BatchSolver(system, list(outputs.values()), np.unique([baseline, dates.start]).astype(float), fit.start)
    solver.density = 4
    found = solver.checked(draws.to_numpy(), TOLERANCE)
    table = pd.DataFrame(found[:, -1], draws.index, list(outputs))
    return table.assign(**{key("incidence_before"): found[:, 0, -1]})
