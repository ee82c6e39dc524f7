"""A fitted model with its levers as controls, and with money and health as outputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca

from hivctl.analysis import effective_number
from hivctl.base import InputError
from hivctl.datasets import UnitCost, unit_costs
from hivctl.dynamics import Model, Params, System, derived_outputs, people, settable_names
from hivctl.planning.plan import _levers
from hivctl.planning.plan._levers import LEVERS
from hivctl.planning.plan._settings import PlanSettings

# Disability weights, and the years of life that an AIDS death takes.
ON_ART, UNTREATED, AIDS, YEARS_LOST = 0.078, 0.15, 0.582, 30
# The share of people with HIV whose ART is paid for, in a model that has no treatment.
OUTSIDE_COVERAGE = 0.75
# Where one rate covers diagnosis and return to care, no more of it than this is taken to come from tests.
_MOST_TESTING = 0.35
_LINKAGE = UnitCost(50.0, "Assumption: tracing and counselling one person who is diagnosed but not on ART")
# The outputs whose course is reported.
COURSES = (
    "prevalence",
    "incidence",
    "new_infections",
    "aids_deaths",
    "plhiv",
    "know_status",
    "art_coverage",
    "on_art",
    "on_prep",
)


def key(name: str) -> str:
    """The model's name for something that planning adds, which no model's own name is likely to be."""
    return f"plan:{name}"


@dataclass(frozen=True)
class Calendar:
    """A plan runs from `start` to `end`, and what it leaves behind is counted up to `until`."""

    start: int
    end: int
    until: int

    @property
    def years(self) -> range:
        return range(self.start, self.end)


def calendar(settings: PlanSettings, last_year: int) -> Calendar:
    """The plan's years, with every other date in the settings checked against them."""
    start = settings.start_year or last_year + 1
    end, targets, shock = start + settings.years, settings.targets, settings.shock
    if start < last_year:
        raise InputError(f"start_year must be {last_year} or later, as the data run to {last_year}.")
    if targets and not start < targets.year <= end:
        raise InputError(f"targets.year ({targets.year}) must be from {start + 1} to {end}. Change it, or years.")
    if targets and (targets.baseline_year or start) > start:
        raise InputError(f"targets.baseline_year must be {start} or earlier, before the plan has any effect.")
    if shock and not start <= (shock.year or start + 1) <= end - 1 - shock.years:
        raise InputError(f"The shock must begin in {start} or later and be over by {end - 1}. Move or shorten it.")
    return Calendar(start, end, end + settings.years_after)


def prices(settings: PlanSettings, iso3: str | None) -> dict[str, UnitCost]:
    """The unit costs: the user's own, and else the defaults."""
    own: dict[str, UnitCost] = {item: UnitCost(usd, "Your own") for item, usd in settings.costs.items()}
    return {"linkage": _LINKAGE} | unit_costs(iso3) | own


class Economy:
    """`model` and `params` extend a fit's. `controls` are the chosen levers' levels, which apply during the plan.

    `rates` and `levels` list the outputs to be integrated and to be read. `inputs` are further values that each
    draw carries, and `renamed` are the fitted names that now stand for the status quo.
    """

    def __init__(
        self,
        model: Model,
        params: Params,
        settings: PlanSettings,
        dates: Calendar,
        costs: Mapping[str, UnitCost],
        usual_rates: Mapping[str, float],
    ) -> None:
        self.model, self.settings, self.dates = model.copy(), settings, dates
        self.params = {name: value for name, value in params.items() if name not in model.compartments}
        self.ranges = _levers.chosen_levers(settings, model)
        self.controls = [key(f"{name}_level") for name in self.ranges]
        self.rates: list[str] = []
        self.levels: list[str] = []
        self.inputs: dict[str, float] = {}
        self.renamed: dict[str, str] = {}
        self.prices: dict[str, UnitCost] = {}
        self._costs = costs
        self._derived: dict[str, Any] = derived_outputs(model) | model.outputs
        self._discount = ca.exp(-math.log1p(settings.discount) * (model.t - dates.start))
        self._lost, self._efforts = self._add_shock(), ca.SX(0)
        treated = self._derived.get("on_art", OUTSIDE_COVERAGE * self._derived["plhiv"])
        spending = {"art": self._price("art") * treated}
        spending |= {name: self._add_lever(name, usual_rates) for name in LEVERS if name in model.roles.levers}
        self.programmes = [name for name, rate in spending.items() if not rate.is_zero()]
        for name in self.programmes:
            self._rate(f"{name}_usd", spending[name])
        self._rate("cost", self._discount * sum(spending.values()))
        self._add_health()
        self._add_targets()

    def _add_shock(self) -> ca.SX:
        """The share of services lost at each time."""
        if not (shock := self.settings.shock):
            return ca.SX(0)
        begins, t = shock.year or self.dates.start + 1, self.model.t
        lost = self._input("shock", 0.0) * (t >= begins) * (t < begins + shock.years)
        for name in self.model.roles.disruption:
            self.params[name] = 1 - (1 - self._today(name)) * (1 - lost)
        return lost

    def _add_lever(self, name: str, usual_rates: Mapping[str, float]) -> ca.SX:
        """Wire a lever to its parameter, and return its spending."""
        model, lever, parameter = self.model, LEVERS[name], self.model.roles.levers[name]
        level, markup, lost = ca.SX(lever.today), 1.0, ca.SX(0) if model.roles.disruption else self._lost
        if name in self.ranges:
            control = model.parameter(key(f"{name}_level"), lever.today)
            level += (model.t < self.dates.end) * (control - lever.today)
            markup = self._input(f"{name}_markup", 1.0)
            self._efforts += ((level - lever.today) / ((lever.usual[1] - lever.today) or 1)) ** 2
        if name in self.ranges or not lost.is_zero():
            value = _levers.effect(model, name, level, self._today(parameter))
            self.params[parameter] = value * (1 + lost if name == "adherence" else 1 - lost)
        if name in self.ranges:
            self._level(f"{name}_rate", model[parameter])
        elif not lever.today:
            return ca.SX(0)
        # Closed services cost nothing, but those still on PrEP must be paid for.
        open_ = 1 if name == "prep" and model.roles.on_prep else 1 - self._lost
        served = open_ * _levers.served(model, name, level, usual_rates.get(name, 0.0))
        self._rate(f"{name}_served", served)
        spending = self._price(lever.item) * _levers.surcharge(name, level) * served
        if name == "treatment" and "testing" not in model.roles.levers and not model.roles.diagnosed:
            # Such a model's treatment rate includes diagnosis.
            rate = level * min(usual_rates[name], _MOST_TESTING)
            self._rate("testing_served", tests := open_ * _levers.tests(model, rate))
            spending += self._price("test") * tests
        return markup * spending

    def _add_health(self) -> None:
        model, roles, rate = self.model, self.model.roles, math.log1p(self.settings.discount)
        infections, deaths, plhiv = (self._derived[name] for name in ("new_infections", "aids_deaths", "plhiv"))
        on_art = people(model, roles.on_art)
        aids = people(model, (name for name in roles.aids if name not in roles.on_art))
        disability = ON_ART * on_art + AIDS * aids + UNTREATED * (plhiv - on_art - aids)
        years_lost = -math.expm1(-rate * YEARS_LOST) / rate if rate else YEARS_LOST
        for name, flow in (("infections", infections), ("deaths", deaths), ("dalys", disability + years_lost * deaths)):
            self._rate(name, self._discount * flow)
            self._rate(f"plain_{name}", flow)
        if roles.on_art:
            self._rate("art_served", on_art)
            self._rate("plhiv_years", plhiv)
        if self.settings.objective == "effort":
            burden = (plhiv - on_art) / self._input("untreated_before", 1.0)
            self._rate("effort", self._discount * (burden + self.settings.effort_weight * self._efforts))
        for name in COURSES:
            if name in self._derived:
                self._level(name, self._derived[name])

    def _add_targets(self) -> None:
        model, roles, targets = self.model, self.model.roles, self.settings.targets
        if targets and targets.on_art:
            self._level("treated_share", people(model, roles.on_art) / people(model, roles.diagnosed + roles.on_art))
        if targets and targets.incidence_fall:
            self._level("incidence_fall", 1 - self._derived["incidence"] / self._input("incidence_before", 1.0))
        if targets and targets.reproduction_number:
            names = [name for name in settable_names(model) if name not in model.compartments]
            system = System(model, free=names)
            symbols = ca.vertcat(*(model[name] if name in model.parameters else 0 for name in names))
            self._level("reproduction_number", ca.substitute(effective_number(system), system.p, symbols))

    def _today(self, parameter: str) -> ca.SX:
        """A new parameter that keeps the status quo of one that is about to be replaced."""
        self.renamed[parameter] = name = key(f"today_{parameter}")
        return self.model.parameter(name, self.params.get(parameter, self.model.parameters[parameter].value))

    def _price(self, item: str) -> float:
        self.prices[item] = self._costs[item]
        return self.prices[item].usd

    def _input(self, name: str, value: float) -> ca.SX:
        self.inputs[key(name)] = value
        return self.model.parameter(key(name), value)

    def _rate(self, name: str, expression: ca.SX) -> None:
        self.model.output(key(name), expression)
        self.rates.append(name)

    def _level(self, name: str, expression: ca.SX) -> None:
        self.model.output(key(name), expression)
        self.levels.append(name)
