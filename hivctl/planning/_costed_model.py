"""A fitted model with its programmes wired in, and with money and health as outputs."""

import math
from collections import defaultdict
from typing import Any

import casadi as ca
import pandas as pd

from hivctl.analysis import effective_number
from hivctl.dynamics import Curve, System, age_band, derived_outputs, measures, people, settable_names
from hivctl.planning import _health, _mechanisms
from hivctl.planning._baseline import Baseline
from hivctl.planning._defaults import full_level
from hivctl.planning._levers import LEVER_EFFECTS, LeverEffect, Pull
from hivctl.planning._mechanisms import Dose, Rationing
from hivctl.planning._programme import Programme
from hivctl.planning._projection import key, of_programme
from hivctl.planning._specification import Specification
from hivctl.planning._targeting import Targeting

# The share of people with HIV whose ART is paid for, in a model that has no treatment.
OUTSIDE_COVERAGE = 0.75
# The share of those who lose ART in a shock who come straight back when it ends. It is an assumption.
RETURNING = 0.9
# The outputs whose course is reported.
TRAJECTORIES = (
    "prevalence",
    "incidence",
    "new_infections",
    "aids_deaths",
    "plhiv",
    "know_status",
    "art_coverage",
    "on_art",
    "suppression",
    "on_prep",
)
# Outputs that are made of flows, with the ages for which a model's own is taken to be given.
_OF_FLOWS = {"new_infections": "all", "aids_deaths": "all", "incidence": "15-49"}


class CostedModel:
    """`model` and `params` extend a fit's.

    During the plan, a programme's level is its `planned` value for the year plus its control. So a schedule can be
    run by setting the first, or sought by setting the second, with one set of equations. `rates` and `levels` list
    the outputs to be integrated and to be read. `inputs` are further values that each draw carries, and `renamed`
    are the fitted names that now stand for the status quo.
    """

    def __init__(self, spec: Specification, baseline: Baseline) -> None:
        self.spec = spec
        self.model = baseline.model.copy()
        self.params = dict(baseline.params)
        self.rates: list[str] = []
        self.levels: list[str] = []
        self.inputs: dict[str, float] = {}
        self.renamed: dict[str, str] = {}
        self.planned: dict[int, list[str]] = {}
        self._baseline = baseline
        self._discount = ca.exp(-math.log1p(spec.settings.discount) * (self.model.t - spec.dates.start))
        self._efforts = ca.SX(0)
        self._shock_ends = math.inf
        self._lost = self._add_shock()
        self._plhiv = (derived_outputs(self.model) | self.model.outputs)["plhiv"]
        self._rate("cost", self._discount * self._add_programmes())
        outputs = self._changed_outputs()
        self._add_health(outputs)
        self._add_targets(outputs)

    def control(self, index: int) -> str:
        """The name of the control of the programme at this place."""
        return key(of_programme("control", self.spec.programmes[index].name))

    def carried(self, draws: pd.DataFrame) -> pd.DataFrame:
        """The draws under the economy's names, with the further inputs that it takes."""
        added = {name: value for name, value in self.inputs.items() if name not in draws}
        unused = [name for name in draws if name.startswith(key("")) and name not in self.inputs]
        return pd.concat(
            [draws.drop(columns=unused).rename(columns=self.renamed), pd.DataFrame(added, draws.index)], axis=1
        )

    def _add_shock(self) -> ca.SX:
        """The share of services lost at each time."""
        if not (shock := self.spec.settings.shock):
            return ca.SX(0)
        begins = shock.year or self.spec.dates.start + 1
        self._shock_ends = begins + shock.years
        lost = self._input("shock", 0.0) * self._between(begins, self._shock_ends)
        for name in self.model.roles.disruption:
            self.params[name] = 1 - (1 - self._so_far(name)) * (1 - lost)
        return lost

    def _between(self, first: float, last: float) -> ca.SX:
        return (self.model.t >= first) * (self.model.t < last)

    def _add_programmes(self) -> ca.SX:
        """Let each programme act, and return what they all spend."""
        programmes = self.spec.programmes
        doses = [self._dose(index) for index in range(len(programmes))]
        responses = {}
        for index, (programme, target) in enumerate(zip(programmes, self._baseline.targets, strict=True)):
            if programme.mechanism == "lever":
                responses[index] = self._pull(programme, target, doses[index])
            elif programme.mechanism == "scaling":
                _mechanisms.multiply(self.model, target.flows, _mechanisms.scaling(doses[index]))
            elif programme.mechanism == "moving":
                _mechanisms.add_hazard(self.model, target.flows, _mechanisms.added_hazard(doses[index]))
        self._protect(doses)
        self._unrationed = self.model.copy()
        art = self._ration(doses[0].level)
        spending = self._pay(programmes[0], art.paid, self._plhiv)
        for index, programme in enumerate(programmes[1:], 1):
            if index not in responses:
                eligible = people(self.model, self._baseline.targets[index].eligible)
                spending += self._pay(programme, doses[index].level * eligible, eligible)
            elif index in self.planned or doses[index].today:
                spending += self._pay_lever(programme, responses[index], art.admitted)
        return spending

    def _dose(self, index: int) -> Dose:
        programme = self.spec.programmes[index]
        today = float(self._baseline.levels[index])
        level = ca.SX(today)
        if not (programme.fixed and programme.mechanism == "lever"):
            years = self.spec.dates.years
            self.planned[index] = [key(of_programme(str(year), programme.name)) for year in years]
            name = key(of_programme("planned", programme.name))
            planned = self.model.parameter(name, Curve(years, self.planned[index], "step"))
            during = self.model.t < self.spec.dates.end
            level = during * (planned + self.model.parameter(self.control(index), 0.0)) + (1 - during) * today
        if programme.mechanism not in ("lever", "places"):
            level *= 1 - self._lost
        if index:
            self._efforts += ((level - today) / (full_level(programme) - today or 1)) ** 2
        effect = self._input(of_programme("effect", programme.name), programme.effect or 0.0)
        return Dose(effect, level, today)

    def _pull(self, programme: Programme, target: Targeting, dose: Dose) -> LeverEffect:
        model = self.model
        (name,) = target.parameters
        absent = ca.SX(0) if model.roles.disruption else self._lost
        acts = not (programme.fixed and absent.is_zero())
        pull = Pull(
            model=model,
            level=dose.level,
            effect=dose.effect,
            today=self._so_far(name) if acts else model[name],
            ceiling=model.parameters[name].bounds[1],
            usual_rate=self._baseline.lever_rates.get(programme.changes, 0.0),
            waiting=people(model, target.eligible),
            lost=self._lost,
            absent=absent,
        )
        response = LEVER_EFFECTS[programme.changes](pull)
        if acts:
            self.params[name] = response.value
        if not programme.fixed:
            self._level(of_programme("rate", programme.name), model[name])
        return response

    def _protect(self, doses: list[Dose]) -> None:
        """Within a family, products add up. Across families, they act independently."""
        acting: dict[tuple[int | str, str], list[int]] = defaultdict(list)
        for index, (programme, target) in enumerate(zip(self.spec.programmes, self._baseline.targets, strict=True)):
            if programme.mechanism == "protection":
                changed: list[int | str] = [*target.flows, *target.parameters]
                for what in changed:
                    acting[what, programme.family or key(programme.name)].append(index)
        factors: dict[tuple[int, ...], ca.SX] = {}
        for (what, _), places in acting.items():
            factor = factors.setdefault(tuple(places), _mechanisms.protection([doses[index] for index in places]))
            if isinstance(what, str):
                self.params[what] = factor * self._so_far(what)
            else:
                _mechanisms.multiply(self.model, [what], factor)

    def _ration(self, level: ca.SX) -> Rationing:
        model = self.model
        if not model.roles.on_art:
            return Rationing(ca.fmin(level, OUTSIDE_COVERAGE) * self._plhiv, ca.SX(0), ca.SX(1))
        places = level * self._plhiv
        if not (self._lost.is_zero() or model.roles.disruption or self.spec.has_levers):
            # Nothing else would let the shock reach those on ART.
            before = self._input("art_before", 0.0)
            places += (self._lost > 0) * ca.fmin((1 - self._lost) * before - places, 0)
            depth = model[key("shock")]
            after = (depth > 0) * self._between(self._shock_ends, self._shock_ends + 1)
            _mechanisms.resume(model, (1 - (1 - RETURNING) * depth) * before, after)
        art = _mechanisms.ration(model, places, self._plhiv)
        # Alone, a total so near zero would ask the solver for needless accuracy.
        self._rate("taken_off_and_plhiv", art.taken_off + self._plhiv)
        return art

    def _pay(self, programme: Programme, served: ca.SX, eligible: ca.SX | None, usd: ca.SX | None = None) -> ca.SX:
        markup = self._input(of_programme("markup", programme.name), 1.0)
        spending = markup * (programme.price * served if usd is None else usd)
        self._rate(of_programme("usd", programme.name), spending)
        self._rate(of_programme("people", programme.name), served)
        if eligible is not None:
            self._rate(of_programme("eligible", programme.name), eligible)
        return spending

    def _pay_lever(self, programme: Programme, response: LeverEffect, admitted: ca.SX) -> ca.SX:
        running = admitted if response.needs_places else 1
        usd = programme.price * response.surcharge * response.served
        if response.tests is not None:
            self._rate("tests_for_treatment", running * response.tests)
            usd += self.spec.test_price * response.tests
        return self._pay(programme, running * response.served, None, running * usd)

    def _changed_outputs(self) -> dict[str, Any]:
        """The model's own outputs were written for its flows as they were, so they move with those flows."""
        model = self.model
        free = list(self._baseline.draws)
        outputs = derived_outputs(model, self._baseline.params, free) | model.outputs
        banded = any(age_band(label) for label in model.dimensions.get("age", ()))
        for name, ages in _OF_FLOWS.items():
            if name in model.outputs:
                labels = {"age": _bands_within(model.dimensions["age"], ages)} if banded else {}
                before = measures(self._baseline.model, labels, self._baseline.params, free).get(name)
                if before is not None:
                    after = measures(model, labels, self._baseline.params, free)[name]
                    outputs[name] = outputs[name] * (after + 1e-300) / (before + 1e-300)
        return outputs

    def _add_health(self, outputs: dict[str, Any]) -> None:
        model = self.model
        settings = self.spec.settings
        deaths = outputs["aids_deaths"]
        rate = math.log1p(settings.discount)
        lost = _health.life_lost(model, deaths, rate, self._baseline.params, list(self._baseline.draws))
        flows = {"infections": outputs["new_infections"], "deaths": deaths}
        flows["dalys"] = _health.disability(model, self._plhiv) + lost
        for name, flow in flows.items():
            self._rate(name, self._discount * flow)
            self._rate(f"plain_{name}", flow)
        if settings.objective == "effort":
            burden = (self._plhiv - people(model, model.roles.on_art)) / self._input("untreated_before", 1.0)
            self._rate("effort", self._discount * (burden + settings.effort_weight * self._efforts))
        for name in TRAJECTORIES:
            if name in outputs:
                self._level(name, outputs[name])

    def _add_targets(self, outputs: dict[str, Any]) -> None:
        model = self.model
        roles = model.roles
        targets = self.spec.settings.targets
        if targets and targets.on_art:
            self._level("treated_share", people(model, roles.on_art) / people(model, roles.diagnosed + roles.on_art))
        if targets and targets.incidence_fall:
            self._level("incidence_fall", 1 - outputs["incidence"] / self._input("incidence_before", 1.0))
        if targets and targets.reproduction_number:
            # It is that of the services as planned, whatever the number of places.
            names = [name for name in settable_names(self._unrationed) if name not in model.compartments]
            system = System(self._unrationed, free=names)
            symbols = ca.vertcat(*(model[name] if name in model.parameters else 0 for name in names))
            self._level("reproduction_number", ca.substitute(effective_number(system), system.p, symbols))

    def _so_far(self, parameter: str) -> ca.SX:
        """The value of a parameter that is about to be replaced."""
        if parameter in self.renamed:
            return self.params[parameter]
        self.renamed[parameter] = key(f"today_{parameter}")
        value = self.params.get(parameter, self.model.parameters[parameter].value)
        return self.model.parameter(self.renamed[parameter], value)

    def _input(self, name: str, value: float) -> ca.SX:
        self.inputs[key(name)] = value
        return self.model.parameter(key(name), value)

    def _rate(self, name: str, expression: ca.SX) -> None:
        self.model.outputs[key(name)] = ca.SX(expression)
        self.rates.append(name)

    def _level(self, name: str, expression: ca.SX) -> None:
        self.model.outputs[key(name)] = ca.SX(expression)
        self.levels.append(name)


def _bands_within(labels: list[str], ages: str) -> list[str]:
    """The bands that begin within a range of ages, or all of them."""
    span = age_band(ages)
    inside = [label for label in labels if span and (band := age_band(label)) and span[0] <= band[0] < span[1]]
    return inside or labels
