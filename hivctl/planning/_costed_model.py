"""A fitted model with its programmes acting in it, and with money and health as outputs."""

import math
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.analysis import effective_number
from hivctl.control import Problem
from hivctl.dynamics import Curve, System, age_band, people, settable_names
from hivctl.epi import derived_outputs, measures
from hivctl.planning import _health
from hivctl.planning._baseline import Baseline
from hivctl.planning._equations import Equations, key, of_programme
from hivctl.planning._mechanisms import Dose, Mechanism
from hivctl.planning._programme import Programme
from hivctl.planning._specification import Specification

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
# These are reported as each year's total, and the others at the start of the year.
YEARS_TOTALS = ("new_infections", "aids_deaths")
# Outputs that are made of flows, with the ages for which a model's own is taken to be given, if not all adults.
_OF_FLOWS = {"new_infections": "", "aids_deaths": "", "incidence": "15-49"}


class CostedModel(Equations):
    """During the plan, a programme's level is its `planned` value for the year plus its control.

    So a schedule can be run by setting the first, or sought by setting the second, with one set of equations.
    """

    def __init__(self, spec: Specification, baseline: Baseline) -> None:
        super().__init__(baseline.model, baseline.params)
        self._spec = spec
        self._free = list(baseline.draws)
        self.planned = [
            [key(of_programme(str(year), each.name)) for year in spec.dates.years] for each in spec.programmes
        ]
        # The latest control problem on these equations, whose compiled form the next one reuses.
        self.compiled: Problem | None = None
        self.controls = [key(of_programme("control", each.name)) for each in spec.programmes]
        if shock := spec.settings.shock:
            begins = shock.year or spec.dates.start + 1
            self.add_shock(begins, begins + shock.years)
        self._discount = ca.exp(-math.log1p(spec.settings.discount) * (self.model.t - spec.dates.start))
        doses = {spec.mechanisms[index]: self._dose(index) for index in spec.by_name}
        for kind in sorted({type(each) for each in doses}, key=lambda kind: (kind.stage, kind.__name__)):
            kind.act_together(self, {each: dose for each, dose in doses.items() if type(each) is kind})
        self.rate("cost", self._discount * sum(self._pay(each, dose) for each, dose in doses.items()))
        outputs = self._changed_outputs()
        self._add_health(outputs, doses)
        self._add_targets(outputs)

    def carried(self, draws: pd.DataFrame) -> pd.DataFrame:
        """The draws under this model's names, with the further inputs that it takes."""
        added = {name: value for name, value in self.inputs.items() if name not in draws}
        unused = [name for name in draws if name.startswith(key("")) and name not in self.inputs]
        return pd.concat(
            [draws.drop(columns=unused).rename(columns=self.renamed), pd.DataFrame(added, draws.index)], axis=1
        )

    def _dose(self, index: int) -> Dose:
        model = self.model
        dates = self._spec.dates
        mechanism = self._spec.mechanisms[index]
        programme = mechanism.programme
        name = key(of_programme("planned", programme.name))
        planned = model.parameter(name, Curve(dates.years, self.planned[index], "step"))
        during = model.t < dates.end
        level = during * (planned + model.parameter(self.controls[index], 0.0)) + (1 - during) * mechanism.today
        effect = self.input(of_programme("effect", programme.name), programme.effect or 0.0)
        return Dose(effect, mechanism.delivered(self, level))

    def _pay(self, mechanism: Mechanism, dose: Dose) -> ca.SX:
        programme = mechanism.programme
        price = self._price(programme)
        cost = mechanism.cost(self, dose, price)
        if programme.name in self._spec.prepaid:
            cost = self._beyond_today(mechanism, dose, price)
        spending = self.input(of_programme("markup", programme.name), 1.0) * cost
        self.rate(of_programme("usd", programme.name), spending)
        self.rate(of_programme("people", programme.name), mechanism.volume(self, dose))
        self.rate(of_programme("eligible", programme.name), mechanism.pool(self.model))
        mechanism.report(self, dose)
        return spending

    def _beyond_today(self, mechanism: Mechanism, dose: Dose, price: ca.SX) -> ca.SX:
        """The cost less that at today's level, by the midpoint rule, exact while a cost is at most quadratic.

        A difference of two costs would be pure rounding error at today's level, which no step size can resolve.
        """
        today = mechanism.delivered(self, ca.SX(mechanism.today))
        level = ca.SX.sym("level")
        slope = ca.jacobian(mechanism.cost(self, dose._replace(level=level), price), level)
        return (dose.level - today) * ca.substitute(ca.densify(slope), level, (dose.level + today) / 2)

    def _price(self, programme: Programme) -> ca.SX:
        """The unit cost, times the scale that today's spending may set, until the user's own prices take over."""
        spec = self._spec
        price = programme.price * self.input(of_programme("scale", programme.name), 1.0)
        own = spec.own_prices.get(programme.name)
        if own is None or (own == programme.price).all():
            return price
        name = key(of_programme("price", programme.name))
        given = self.model.parameter(name, Curve(spec.dates.years, np.nan_to_num(own).tolist(), "step"))
        if np.isnan(own[0]):
            return given + price * (self.model.t < spec.dates.start + int(np.isnan(own).sum()))
        return given

    def _changed_outputs(self) -> dict[str, Any]:
        """The model's own outputs were written for its flows as they were, so they move with those flows."""
        model = self.model
        outputs = derived_outputs(model, self.fitted_params, self._free) | model.outputs
        banded = any(age_band(label) for label in model.dimensions.get("age", ()))
        for name, ages in _OF_FLOWS.items():
            if name in model.outputs:
                labels = {"age": _bands_within(model.dimensions["age"], ages)} if banded and ages else {}
                before = measures(self.fitted, labels, self.fitted_params, self._free).get(name)
                if before is not None:
                    after = measures(model, labels, self.fitted_params, self._free)[name]
                    outputs[name] = outputs[name] * (after + 1e-300) / (before + 1e-300)
        return outputs

    def _add_health(self, outputs: dict[str, Any], doses: dict[Mechanism, Dose]) -> None:
        model = self.model
        settings = self._spec.settings
        for name, flow in _health.burden(self, outputs, settings.discount, self._free).items():
            self.rate(name, self._discount * flow)
            self.rate(f"plain_{name}", flow)
        for name in YEARS_TOTALS:
            self.rate(f"total_{name}", outputs[name])
        if model.roles.on_art:
            # Alone, a total so near zero would ask the solver for needless accuracy.
            self.rate("taken_off_and_plhiv", self.taken_off + people(model, model.select(role="infected")))
        if settings.objective == "effort":
            burden = (outputs["plhiv"] - outputs.get("on_art", 0)) / self.input("untreated_before", 1.0)
            efforts = sum(
                ((dose.level - each.today) / (each.full - each.today or 1)) ** 2
                for each, dose in doses.items()
                if not each.is_art
            )
            self.rate("effort", self._discount * (burden + settings.effort_weight * efforts))
        for name in TRAJECTORIES:
            if name in outputs:
                self.level(name, outputs[name])

    def _add_targets(self, outputs: dict[str, Any]) -> None:
        model = self.model
        targets = self._spec.settings.targets
        if targets and targets.on_art:
            self.level("treated_share", outputs["art_coverage"] / outputs["know_status"])
        if targets and targets.incidence_fall:
            self.level("incidence_fall", 1 - outputs["incidence"] / self.input("incidence_before", 1.0))
        if targets and targets.reproduction_number:
            # It is that of the services as planned, whatever the number of treatment slots.
            names = [name for name in settable_names(self.unrationed) if name not in model.compartments]
            system = System(self.unrationed, free=names)
            symbols = ca.vertcat(*(model[name] if name in model.parameters else 0 for name in names))
            self.level("reproduction_number", ca.substitute(effective_number(system), system.p, symbols))


def _bands_within(labels: list[str], ages: str) -> list[str]:
    """The bands that begin within a range of ages, or all of them."""
    span = age_band(ages)
    inside = [label for label in labels if span and (band := age_band(label)) and span[0] <= band[0] < span[1]]
    return inside or labels
