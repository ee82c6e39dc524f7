"""The mechanism of a lever: a parameter that a model such as `cascade` declares as one of five services.

A level is a multiple of today's effort, or a share of the lever's reach. The forms are assumptions.
"""

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError, dollars, unknown
from hivctl.dynamics import Params, people, resolve
from hivctl.epi import Model
from hivctl.planning._equations import Equations, key, of_programme
from hivctl.planning._mechanisms import ASSUMED, MOST_CONTACTS, SETTING, Dose, Mechanism, Range, Row, not_known_infected
from hivctl.readers import unit_costs

if TYPE_CHECKING:
    from hivctl.planning._programme import Programme
    from hivctl.planning._settings import PlanSettings
    from hivctl.planning._specification import Specification

# A wait of under a month counts as a month. Data cannot tell faster rates apart, and they make a model stiff.
_FASTEST = 12.0
# At level 1, the yearly rate of starting PrEP, in a model that follows those on it.
_PREP_RATE = 0.5
# Where one rate covers diagnosis and return to care, no more of it than this is taken to come from tests.
_MOST_TESTING = 0.35
# A lever at more than this multiple of today's effort is what a plan leans on.
_RELIED_ON = 1.5
_MAIN = {"prep", "testing", "treatment"}


class Lever(Mechanism):
    """Each subclass is one `role`, whose `effect` is explained by its `meaning`.

    `item` names its price in costs.toml, and `column` its volume in a schedule.
    """

    name = "lever"
    highest = 1.0
    optional = False
    level_is_coverage = False
    closes_gradually = False
    under_shock = "each lever, and raises drop-out by that share"

    role: ClassVar[str]
    label: ClassVar[str]
    item: ClassVar[str]
    unit: ClassVar[str] = "person-years"
    column: ClassVar[str]
    effect: ClassVar[float]
    meaning: ClassVar[str]
    status_quo: ClassVar[float] = 0.0
    usual: ClassVar[Range] = Range(0.0, 0.0, 1.0)
    unlike_today: ClassVar[float] = 0.2

    @classmethod
    def of(cls, programme: "Programme") -> type[Mechanism]:
        return LEVERS.get(programme.changes, cls)

    def _reach(self, model: Model) -> list[str]:
        programme = self.programme
        if programme.changes not in model.roles.levers:
            raise unknown("lever", programme.changes, model.roles.levers)
        if programme.labels or any(
            each is not None for each in (programme.today, programme.today_coverage, programme.after_cut)
        ):
            raise InputError("A lever takes its people and today's level from the model. Empty those cells.")
        self.parameter = model.roles.levers[programme.changes]
        self.changed = {programme.changes: [self.parameter]}
        self.fitted = self.today = self.status_quo
        return []

    def measured(self, model: Model) -> dict[str, ca.SX]:
        return {"rate": model[self.parameter]}

    def calibrate(self, measured: pd.DataFrame) -> Iterator[str]:
        """A country's number of tests is one fact, so volumes come from the median. Draws differ in what they find."""
        self._usual_rate = float(measured["rate"].median())
        yield from ()

    def delivered(self, equations: Equations, level: ca.SX) -> ca.SX:
        return level

    def act(self, equations: Equations, dose: Dose) -> None:
        model = equations.model
        # Its people are those who leave by a flow that it drives, however that flow's rate is written.
        flows = equations.fitted.flows
        rates = ca.vertcat(*(flow.rate for flow in flows))
        rates = resolve(equations.fitted, rates, equations.fitted_params, keep=[self.parameter])
        driven = [
            flow for k, flow in enumerate(flows) if flow.source and ca.depends_on(rates[k], model[self.parameter])
        ]
        self.eligible = list(dict.fromkeys(str(flow.source) for flow in driven))
        closed = ca.SX(0) if model.roles.disruption else equations.lost
        equations.params[self.parameter] = self._value(model, equations.so_far(self.parameter), dose, closed)
        equations.shock_reaches_art = True

    def _value(self, model: Model, today: ca.SX, dose: Dose, closed: ca.SX) -> ca.SX:
        """The parameter, given its value in the status quo and the share of services that are closed."""
        return (today + dose.level * dose.effect * (1 - today)) * (1 - closed)

    def volume(self, equations: Equations, dose: Dose) -> ca.SX:
        return (1 - equations.lost) * dose.level * self.pool(equations.model)

    def cost(self, equations: Equations, dose: Dose, price: ca.SX | float) -> ca.SX:
        """The last people are the dearest to reach."""
        return (1 + dose.level) * super().cost(equations, dose, price)

    def report(self, equations: Equations, dose: Dose) -> None:
        if not self.programme.fixed:
            equations.level(of_programme("rate", self.programme.name), equations.model[self.parameter])

    @property
    def full(self) -> float:
        return self.usual.upper if self.programme.reach is None else super().full

    @property
    def probe(self) -> float:
        return self.unlike_today

    def range(self, settings: "PlanSettings") -> Range:
        return self.usual._replace(upper=self.full)

    def check_limits(self, settings: "PlanSettings", lowest: float, highest: float) -> None:
        super().check_limits(settings, lowest, highest)
        if lowest > self.status_quo + self.growth(settings):
            raise InputError(
                f"{self.programme.name} cannot grow to its lowest level, {lowest:g}, in one year. "
                "Loosen growth or limits."
            )

    def free_years(self, settings: "PlanSettings") -> int:
        if settings.uneven:
            return settings.years
        return settings.years + 1 - max(min(settings.steady_years, settings.years // 2), 1)

    def _rising_years(self, spec: "Specification") -> int:
        """A late rise would only exploit the status quo's return after the plan."""
        settings = spec.settings
        if settings.scale_up_years is not None:
            return settings.scale_up_years
        if spec.yearly and settings.limited:
            return settings.years
        return max(settings.years // 2, settings.targets.year - spec.dates.start if settings.targets else 0)

    def steps(self, spec: "Specification", before: np.ndarray, now: np.ndarray, earlier: int, year: int) -> list[Row]:
        settings = spec.settings
        if spec.dates.start + year in (spec.budget_years.start, spec.budget_years.stop):
            return []
        rows = []
        if settings.change < 1:
            rows.append((now - (1 - settings.change) ** (year - earlier) * before, 0.0, np.inf))
        if year >= self._rising_years(spec):
            rows.append((now - before, -np.inf, 0.0))
        elif math.isinf(self.growth(settings)) and settings.change < 1 and not (spec.yearly and settings.limited):
            rows.append((now - (1 + settings.change) ** (year - earlier) * before, -np.inf, 0.0))
        return rows

    def entry_paths(self, spec: "Specification") -> list[np.ndarray]:
        years = np.arange(spec.settings.years)
        steady = self.free_years(spec.settings)
        paths = [np.ones(len(years))]
        for first in {0, int(np.clip(self._rising_years(spec), 1, steady)) - 1}:
            for kept in (1, 1 - spec.settings.change):
                paths.append((years >= first) * kept ** (np.minimum(years, steady - 1) - first).clip(0))
        return paths

    @property
    def shown(self) -> bool:
        return bool(self.status_quo) or not self.programme.fixed

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def describe(self, settings: "PlanSettings") -> Iterator[str]:
        lowest, highest = settings.limits.get(self.programme.name, (self.usual.lower, self.full))
        yield f"{self.meaning}: {self.programme.effect:g} (assumed)"
        yield f"Levels from {lowest:g} to {highest:g}, where today is {self.status_quo:g}"

    def rules(self, spec: "Specification") -> Iterator[tuple[str, str, str]]:
        settings = spec.settings
        yield "Fastest status-quo diagnosis or linkage", f"{_FASTEST:g} a year, a wait of one month", ASSUMED
        yield "Price of a lever", "It rises with the level, except for a test, which finds ever fewer", ASSUMED
        move = "fall" if settings.growth or spec.yearly else "change"
        steady = self.free_years(settings)
        pace = (
            f"Levers may rise in the first {min(self._rising_years(spec), steady)} years, {move} by at most "
            f"{settings.change:.0%} a year, and stay the same from {spec.dates.start + steady - 1}"
        )
        yield "Shape of the schedule", pace, SETTING

    def caveats(self, levels: np.ndarray) -> Iterator[str]:
        programme = self.programme
        if programme.source.startswith(ASSUMED) and self.today and levels.mean() > _RELIED_ON * self.today:
            yield (
                f"{programme.title} gets {levels.mean() / self.today:.1f} times today's effort. That rests on an "
                f"assumed effect, and an assumed price of {dollars(programme.price)}: give local ones in programmes."
            )


class PrepLever(Lever):
    role = item = "prep"
    label = "PrEP"
    column = "people_on_prep"
    effect = 0.3
    meaning = "At level 1, the share covered, where PrEP is a share"

    def pool(self, model: Model) -> ca.SX:
        group = model.roles.high_risk or model.people
        return people(model, (name for name in group if not model.compartments[name].infected))

    def _value(self, model: Model, today: ca.SX, dose: Dose, closed: ca.SX) -> ca.SX:
        if not model.roles.on_prep:
            return super()._value(model, today, dose, closed)
        ceiling = model.parameters[self.parameter].bounds[1]
        return (today + dose.level * ca.fmin(_PREP_RATE, ceiling - today)) * (1 - closed)

    def volume(self, equations: Equations, dose: Dose) -> ca.SX:
        if on_prep := equations.model.roles.on_prep:
            # Closed services cost nothing, but those still on PrEP must be paid for.
            return people(equations.model, on_prep)
        return dose.effect * super().volume(equations, dose)


class _Effort(Lever):
    """A rate rises in proportion to effort at first, and then ever less: the last people are the hardest to find."""

    highest = MOST_CONTACTS
    status_quo = 1.0

    def _value(self, model: Model, today: ca.SX, dose: Dose, closed: ca.SX) -> ca.SX:
        room = ca.fmax(ca.fmin(dose.effect, model.parameters[self.parameter].bounds[1] - today), 1e-9)
        proportional = dose.level * today
        return proportional * (room + today) / (room + proportional) * (1 - closed)


class TestingLever(_Effort):
    role = label = "testing"
    item = "test"
    unit = column = "tests"
    effect = 1.0
    meaning = "The most that effort can add to the yearly rate of diagnosis"
    usual = Range(0.0, 0.25, 10.0)
    unlike_today = 0.6

    def pool(self, model: Model) -> ca.SX:
        return self._usual_rate * people(model, not_known_infected(model))

    def cost(self, equations: Equations, dose: Dose, price: ca.SX | float) -> ca.SX:
        """A test costs the same however many are done, but finds fewer."""
        return price * self.volume(equations, dose)

    def range(self, settings: "PlanSettings") -> Range:
        usual = super().range(settings)
        if self._usual_rate and self.programme.reach is None and settings.targets is None:
            return usual._replace(upper=min(usual.upper, max(1 / self._usual_rate, self.today)))
        return usual

    def describe(self, settings: "PlanSettings") -> Iterator[str]:
        yield from super().describe(settings)
        yield "Unless targets or limits ask for more, at most 1 a person a year"


class TreatmentLever(_Effort):
    """It never falls below today's, so that nobody is refused ART while there are slots, and it stops without them.

    Where the model's one rate includes diagnosis, it also pays for tests, at `test_price`.
    """

    role = "treatment"
    label = "linkage to care"
    item = "linkage"
    unit = "attempts"
    column = "linkage_attempts"
    effect = 2.0
    meaning = "The most that effort can add to the yearly rate of starting ART"
    usual = Range(1.0, 1.0, 10.0)
    unlike_today = 4.0
    test_price: float | None = None

    def pool(self, model: Model) -> ca.SX:
        return self._usual_rate * people(model, self.eligible)

    def volume(self, equations: Equations, dose: Dose) -> ca.SX:
        return equations.admitted * super().volume(equations, dose)

    def cost(self, equations: Equations, dose: Dose, price: ca.SX | float) -> ca.SX:
        test_price = unit_costs()["test"].usd if self.test_price is None else self.test_price
        return super().cost(equations, dose, price / 2) + test_price * self._tests(equations, dose)

    def report(self, equations: Equations, dose: Dose) -> None:
        super().report(equations, dose)
        if not (tests := self._tests(equations, dose)).is_zero():
            equations.rate("tests_for_treatment", tests)

    def _tests(self, equations: Equations, dose: Dose) -> ca.SX:
        model = equations.model
        if "testing" in model.roles.levers or model.roles.diagnosed:
            return ca.SX(0)
        rate = equations.admitted * (1 - equations.lost) * dose.level * min(self._usual_rate, _MOST_TESTING)
        return rate * people(model, not_known_infected(model))


class AdherenceLever(Lever):
    role = item = "adherence"
    label = "adherence support"
    column = "people_supported"
    effect = 0.5
    meaning = "At level 1, the drop-out prevented"

    def pool(self, model: Model) -> ca.SX:
        return people(model, model.roles.on_art)

    def _value(self, model: Model, today: ca.SX, dose: Dose, closed: ca.SX) -> ca.SX:
        return today * (1 - dose.effect * dose.level) * (1 + closed)


class CondomsLever(Lever):
    role = item = "condoms"
    label = "condom supply"
    column = "people_given_condoms"
    effect = 0.3
    meaning = "At level 1, the share covered"

    def pool(self, model: Model) -> ca.SX:
        return model.N

    def volume(self, equations: Equations, dose: Dose) -> ca.SX:
        return dose.effect * super().volume(equations, dose)


LEVERS: dict[str, type[Lever]] = {
    each.role: each for each in (PrepLever, TestingLever, TreatmentLever, AdherenceLever, CondomsLever)
}


def lever_rows(model: Model, iso3: str | None) -> dict[str, dict[str, Any]]:
    """The default programmes of a model that declares levers: ART, and one for each lever."""
    costs = unit_costs(iso3)
    rows: dict[str, dict[str, Any]] = {"art": {"label": "ART", "unit": "person-years", "mechanism": "places"}}
    prices = {"art": costs["art"]}
    has_main = set(model.roles.levers) >= _MAIN
    for role, lever in LEVERS.items():
        if role in model.roles.levers:
            about: dict[str, Any] = {"label": lever.label, "unit": lever.unit, "effect": lever.effect}
            rows[role] = about | {"mechanism": Lever.name, "changes": role, "fixed": has_main and role not in _MAIN}
            prices[role] = costs[lever.item]
    return {name: row | {"unit_cost": prices[name].usd, "source": prices[name].source} for name, row in rows.items()}


def with_capped_rates(model: Model, params: Params, free: Collection[str]) -> tuple[Model, Params]:
    """A copy of a fitted model in which the rates that effort multiplies are not too fast."""
    model = model.copy()
    params = dict(params)
    for role in (TestingLever.role, TreatmentLever.role):
        if (name := model.roles.levers.get(role)) and name not in free:
            fitted = model.parameter(key(f"fitted_{name}"), params.get(name, model.parameters[name].value))
            params[name] = ca.fmin(fitted, _FASTEST)
    return model, params
