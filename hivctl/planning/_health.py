"""Health as infections, deaths and DALYs, of adults and children together."""

import math
from collections.abc import Collection, Iterator, Mapping

import casadi as ca

from hivctl.dynamics import age_band, people, resolve
from hivctl.epi import CHILDREN, Model, People, children_with_hiv, flow_kinds
from hivctl.planning._equations import Equations

# Disability weights.
ON_ART = 0.078
UNTREATED = 0.15
AIDS = 0.582
# The years of life that a death takes, in a model without ages.
YEARS_LOST = 30
# With ages, a death takes the years from the middle of its band to this age, but no fewer than the least.
LIFESPAN = 70
LEAST_YEARS_LOST = 15


def burden(
    equations: Equations, adults: Mapping[str, ca.SX], discount: float, free: Collection[str]
) -> dict[str, ca.SX]:
    """Infections, deaths and DALYs a year, given the `adults`' indicators. Life lost is discounted to the death.

    Deaths are from AIDS, less those from other causes that programmes prevent beyond the status quo.
    """
    model = equations.model
    rate = math.log1p(discount)
    years_lost = years_lost_by_age(model)

    def life(age: str | None) -> float:
        years = years_lost.get(age or "", YEARS_LOST)
        return -math.expm1(-rate * years) / rate if rate else years

    def aged(ages: str) -> People:
        return People(model, {"age": ages}, equations.fitted_params, free)

    infections = adults["new_infections"]
    deaths = adults["aids_deaths"]
    if children_with_hiv(model):
        infections += aged(CHILDREN)["new_infections"]
        deaths += aged(CHILDREN)["aids_deaths"]
    life_lost = life(None) * deaths
    for age in years_lost:
        if (in_band := aged(age).get("aids_deaths")) is not None:
            life_lost += (life(age) - life(None)) * in_band
    for source, prevented in _other_deaths_prevented(equations, free):
        deaths -= prevented
        life_lost -= life(model.compartments[source].labels.get("age")) * prevented
    return {"infections": infections, "deaths": deaths, "dalys": _disability(model) + life_lost}


def years_lost_by_age(model: Model) -> dict[str, float]:
    """The years that a death takes in each age band. Empty if the model's ages are not bands of years."""
    found = {}
    for label in model.dimensions.get("age", ()):
        if (band := age_band(label)) is None:
            return {}
        found[label] = max(LIFESPAN - sum(band) / 2, LEAST_YEARS_LOST)
    return found


def _disability(model: Model) -> ca.SX:
    """Years lived with disability, a year."""
    roles = model.roles
    on_art = people(model, roles.on_art)
    aids = people(model, (name for name in roles.aids if name not in roles.on_art))
    return ON_ART * on_art + AIDS * aids + UNTREATED * (people(model, model.select(role="infected")) - on_art - aids)


def _other_deaths_prevented(equations: Equations, free: Collection[str]) -> Iterator[tuple[str, ca.SX]]:
    """For each exit that is no AIDS death and that a programme changes: its source, and how many fewer take it."""
    fitted = equations.fitted
    model = equations.model
    kinds = flow_kinds(fitted, equations.fitted_params)
    exits = [k for k, flow in enumerate(fitted.flows) if flow.target is None and kinds[k] != "hiv_death"]
    rates = ca.vertcat(ca.SX(0, 1), *(fitted.flows[k].rate for k in exits))
    rates = resolve(fitted, rates, equations.fitted_params, keep=[*free, *equations.renamed])
    changed = ca.vertcat(ca.SX(0, 1), *(model[name] for name in equations.renamed))
    as_today = ca.vertcat(ca.SX(0, 1), *(model[name] for name in equations.renamed.values()))
    for k, rate in zip(exits, ca.vertsplit(rates), strict=True):
        before = fitted.flows[k]
        after = model.flows[k]
        if equations.renamed and ca.depends_on(rate, changed):
            yield str(before.source), ca.substitute(rate, changed, as_today) - after.rate
        elif not ca.is_equal(before.rate, after.rate):
            yield str(before.source), before.rate - after.rate
