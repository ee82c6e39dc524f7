"""How a model follows a country's population: as one block of ages 15-49, or in each band of age and sex."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.country._setup import FUTURE, Defaults, Setup
from hivctl.country._strata import age_bands, sexes
from hivctl.dynamics import Curve, Flow, Params, age_band, improper_counters, parameters_in, per_person, resolve
from hivctl.epi import ALL, Model, Quantity, children_with_hiv, flow_kinds
from hivctl.readers import CountryData, Demography

# The years between knots: of numbers of people, and of their rates.
_COUNT_SPACING = 5
_RATE_SPACING = 10
# A band that strays from the published number is brought back at this rate a year.
_RETURN = 0.2
# Where fewer than this share of a band are uninfected, they are too few to make up its number.
_FEWEST_UNINFECTED = 0.3
# Mortality from other causes is interpolated between a year before AIDS and one by which it is slight.
_BEFORE_AIDS = 1980
_AFTER_AIDS = 2050
# People with HIV in an open band such as 50+ are taken to be in its first years of age, this many of them.
_OPEN_BAND_YEARS = 20
_OLDEST_EDGE = 75
# Deaths under five come early, so a child of that age has been through this many years of their mean rate.
_INFANT_YEARS_AT_RISK = 3.5


class Population(ABC):
    """All that differs between a model with bands of age and one without.

    Attributes:
        has_ages: Which of the two it is.
        walkers: The sampler's chains, or None for its own choice.
        band_draws: The posterior draws behind each 95% band.
        r0_draws: Those behind the interval of R0.
    """

    has_ages: bool
    walkers: int | None
    band_draws: int
    r0_draws: int

    @abstractmethod
    def year_of(self, years: Any) -> Any:
        """The whole year to which a figure of each date belongs."""

    @abstractmethod
    def follow(self, setup: Setup, default: Defaults, data: CountryData, taken: set[str]) -> dict[str, ca.SX]:
        """Make the model follow the population, and give its people before HIV. The user has set those `taken`."""


def population_of(model: Model) -> Population:
    return AgeBands() if age_bands(model) else OneBlock()


class OneBlock(Population):
    """Ages 15-49, whose recruitment gives the published growth, and whose rate of leaving is fitted."""

    has_ages = False
    walkers = None
    band_draws = 2000
    r0_draws = 400

    def year_of(self, years: Any) -> Any:
        return np.ceil(years)

    def follow(self, setup: Setup, default: Defaults, data: CountryData, taken: set[str]) -> dict[str, ca.SX]:
        model = setup.model
        if not model.roles.recruitment:
            _find_recruitment(model, default, taken)
        _follow_growth(setup, data)
        people = float(data.population(setup.start))
        return {name: ca.SX(people * size / default.size) for name, size in default.uninfected.items()}


class AgeBands(Population):
    """People enter the first band, and age, as the country's do.

    People with HIV die of other causes and migrate at the country's rates. The uninfected make up the published
    number, so deaths from HIV are never made good by more people with HIV.
    """

    has_ages = True
    # Such a model is ten times the work. R-hat falls with the length of each chain, so it gets fewer and longer ones.
    walkers = 16
    band_draws = 800
    r0_draws = 120

    def year_of(self, years: Any) -> Any:
        return np.floor(years)

    def follow(self, setup: Setup, default: Defaults, data: CountryData, taken: set[str]) -> dict[str, ca.SX]:
        model = setup.model
        if (demography := data.demography) is None:
            raise InputError(
                f"Model {model.name!r} needs the population of {data.name} by age and sex, which these stored "
                "figures lack. Fit the country again by its name."
            )
        bands = age_bands(model)
        young = children_with_hiv(model)
        kinds = flow_kinds(model, setup.params)
        model.flows = [
            replace(flow, kind=kind) if kind in ("birth", "ageing") else flow
            for flow, kind in zip(model.flows, kinds, strict=True)
            if flow.kind != "other_death" or flow.source in young
        ]
        setup.params |= dict.fromkeys(model.roles.mortality, 0.0)
        cells = list(product(sexes(model), bands))
        _recruit(setup, demography, bands[0])
        setup.params |= dict.fromkeys(model.roles.births, _births(setup, demography))
        for sex, band in cells:
            _age(setup, demography, sex, band)
            _lose_infected(setup, demography, sex, band)
        start: dict[str, ca.SX] = {}
        for sex, band in cells:
            _balance(setup, demography, sex, band)
            start |= _people_at_start(setup, default, demography, sex, band)
        return start


def acting_parameters(model: Model, params: Params) -> list[str]:
    """The parameters that some flow, start value or output depends on."""
    starts = [ca.SX(params.get(name, compartment.start)) for name, compartment in model.compartments.items()]
    acting = parameters_in(model, ca.vertcat(*starts, *(flow.rate for flow in model.flows), *model.outputs.values()))
    for name in acting:
        uses = parameters_in(model, params.get(name, model.parameters[name].value))
        acting += [other for other in uses if other not in acting]
    return acting


def _find_recruitment(model: Model, default: Defaults, taken: set[str]) -> None:
    """Scale the inflows of uninfected people together, unless the user has set their size.

    Left alone, they would take the country's population to the size that the model was written for.
    """
    rates = default.evaluate(default.system.rates, default.state)
    inflows = [k for k in model.select_flows("birth", role="uninfected") if rates[k] > 0]
    total = resolve(model, sum((model.flows[k].rate for k in inflows), ca.SX(0)), keep=taken)
    chosen = (model[name] for name in taken if name in model.parameters)
    if not inflows or any(ca.substitute(total, symbol, ca.SX(0)).is_zero() for symbol in chosen):
        return
    scale = model.parameter("recruitment_scale", 1.0, "multiple of the model's own inflow")
    for k in inflows:
        model.flows[k] = replace(model.flows[k], rate=scale * model.flows[k].rate)
    model.declare(recruitment=scale)


def _follow_growth(setup: Setup, data: CountryData) -> None:
    """Recruit enough to replace those who leave and give the published growth. A faster fall is emigration."""
    model = setup.model
    if not model.roles.recruitment:
        return
    end = setup.last_year + FUTURE[-1]
    years = np.union1d([setup.start, setup.last_year, end], np.arange(setup.start // 5 * 5 + 5, end, 5))
    rates = np.diff(np.log(data.population(years))) / np.diff(years)
    growth = model.parameter("population_growth", Curve(years[:-1], rates, "step"), "growth of the population")
    people = set(model.people) - set(improper_counters(model))
    net = ca.SX(0)
    for flow in model.flows:
        net += flow.rate * ((flow.target in people) - (flow.source in people))
    kept = _independent_of(setup, model.roles.recruitment)
    net = resolve(model, net, setup.params, kept)
    first, *others = (model[name] for name in model.roles.recruitment)
    without = ca.substitute(net, first, ca.SX(0))
    per_unit = ca.jacobian(net, first)
    if others or per_unit.is_zero() or ca.depends_on(per_unit, first):
        raise InputError(f"The recruitment of model {model.name!r} must be one parameter that scales an inflow.")
    needed = growth * model.N - without
    setup.params[model.roles.recruitment[0]] = ca.fmax(0, needed / per_unit)
    inflow = resolve(model, _sum(f for f in model.flows if f.source is None and f.target in people), setup.params, kept)
    if rates.min() < 0 or not ca.substitute(inflow, first, ca.SX(0)).is_zero():
        emigration = ca.fmax(0, -needed) / model.N
        model.flows += [Flow(name, None, emigration * model[name], False, "migration") for name in sorted(people)]


def _independent_of(setup: Setup, names: tuple[str, ...]) -> list[str]:
    """`names`, and every parameter that is not derived from one of them."""
    model = setup.model
    kept = list(names)
    for name in model.parameters:
        if not set(names) & set(parameters_in(model, resolve(model, model[name], setup.params, keep=names))):
            kept.append(name)
    return kept


def check_effect(setup: Setup, taken: set[str]) -> None:
    """Setting a rate that the country's population has replaced would silently do nothing."""
    model = setup.model
    acting = set(acting_parameters(model, setup.params)) - {*model.roles.recruitment, *model.roles.mortality}
    for name in sorted(taken):
        if name in model.parameters and name not in acting:
            raise InputError(
                f"{name!r} cannot be set in a fit of {model.name!r}, where births, ageing and other deaths follow the "
                "country's population. Leave it out, or give a population of your own with --data."
            )


def _years(setup: Setup, spacing: int) -> np.ndarray:
    end = setup.last_year + FUTURE[-1]
    return np.union1d([setup.start], np.arange(setup.start // spacing * spacing + spacing, end + spacing, spacing))


def _curve(setup: Setup, name: str, sex: str, band: str, curve: Curve) -> ca.SX:
    people = Quantity(name, sex, band)
    return setup.model.parameter(people.name, curve, f"{name.replace('_', ' ')}: {people.people}")


def _edges(band: str) -> tuple[int, float]:
    first, last = age_band(band) or (0, 0)
    return int(first), last


def _turning(demography: Demography, years: np.ndarray, sex: str, age: int) -> np.ndarray:
    """People who reach an age in a year, from the five-year bands on each side of it."""
    above = demography.population(years, sex, f"{min(age, _OLDEST_EDGE)}-{min(age, _OLDEST_EDGE) + 4}")
    below = demography.population(years, sex, f"{age - 5}-{age - 1}") if age else above
    return np.sqrt(above * below) / 5


def _births(setup: Setup, demography: Demography) -> Curve:
    """The children who are under five some years later, with those who have died by then."""
    years = _years(setup, _COUNT_SPACING)
    surviving = np.exp(-_INFANT_YEARS_AT_RISK * demography.death_rate(years, ALL, "0-4"))
    return Curve(years, demography.population(years + 2.5, ALL, "0-4") / 5 / surviving)


def _recruit(setup: Setup, demography: Demography, band: str) -> None:
    model = setup.model
    years = _years(setup, _COUNT_SPACING)
    births = model.select_flows("birth", role="uninfected")
    if not births or births != model.select_flows("birth", role="uninfected", age=band):
        raise InputError(
            f"Model {model.name!r} can follow a country's ages only if people are born into its first band and grow "
            "older. Give it an inflow of uninfected people, and stratify it with ageing=."
        )
    everyone = ca.SX(0)
    for sex in sexes(model):
        entering = _curve(setup, "entering", sex, band, Curve(years, _turning(demography, years, sex, _edges(band)[0])))
        chosen = model.select_flows("birth", role="uninfected", sex=sex)
        written = sum((model.flows[index].rate for index in chosen), ca.SX(0))
        for index in chosen:
            model.flows[index] = replace(model.flows[index], rate=entering * (model.flows[index].rate / written))
        everyone += entering
    setup.params |= dict.fromkeys(model.roles.recruitment, everyone)


def _age(setup: Setup, demography: Demography, sex: str, band: str) -> None:
    model = setup.model
    last = _edges(band)[1]
    if last == math.inf:
        return
    years = _years(setup, _COUNT_SPACING)
    rates = _turning(demography, years, sex, int(last)) / demography.population(years, sex, band)
    hazard = _curve(setup, "ageing_rate", sex, band, Curve(years, rates))
    if uninfected := model.select_flows("ageing", role="uninfected", sex=sex, age=band):
        # People who age faster or slower than the uninfected in the model still do.
        reference = model.flows[uninfected[0]]
        scale = hazard / per_person(reference.rate, model[str(reference.source)])
        for index in model.select_flows("ageing", sex=sex, age=band):
            model.flows[index] = replace(model.flows[index], rate=scale * model.flows[index].rate)
    if band == age_bands(model)[-1]:
        for name in model.select(sex=sex, age=band):
            model.flows.append(Flow(name, None, hazard * model[name], False, "ageing"))


def _lose_infected(setup: Setup, demography: Demography, sex: str, band: str) -> None:
    """Deaths from causes other than HIV, with net migration."""
    model = setup.model
    first, last = _edges(band)
    first = min(first, _OLDEST_EDGE - 5)
    last = int(min(first + _OPEN_BAND_YEARS if last == math.inf else last, _OLDEST_EDGE))
    ages = f"{first}-{last - 1}"
    later_ages = f"{first + 5}-{last + 4}"
    years = _years(setup, _RATE_SPACING)

    ends = np.log(demography.death_rate([_BEFORE_AIDS, _AFTER_AIDS], sex, ages))
    without_aids = np.exp(np.interp(years, [_BEFORE_AIDS, _AFTER_AIDS], ends))
    deaths = np.minimum(demography.death_rate(years, sex, ages), without_aids)
    # Whatever a cohort loses in five years beyond its deaths is migration.
    kept = demography.population(years + 2.5, sex, later_ages) / demography.population(years - 2.5, sex, ages)
    cohort_deaths = np.sqrt(demography.death_rate(years, sex, ages) * demography.death_rate(years, sex, later_ages))
    emigration = -np.log(kept) / 5 - cohort_deaths

    hazard = _curve(setup, "exit_rate", sex, band, Curve(years, deaths + emigration))
    for name in model.select(role="infected", sex=sex, age=band):
        model.flows.append(Flow(name, None, hazard * model[name], False, "other_death"))


def _balance(setup: Setup, demography: Demography, sex: str, band: str) -> None:
    """The uninfected leave, or arrive, at whatever rate keeps the band at its published size."""
    model = setup.model
    years = _years(setup, _COUNT_SPACING)
    people = demography.population(years, sex, band)
    published = _curve(setup, "published_people", sex, band, Curve(years, people))
    growth = _curve(setup, "published_growth", sex, band, Curve(years, [*np.diff(people) / np.diff(years), 0], "step"))
    members = set(model.select(sex=sex, age=band))
    arriving = _sum(flow for flow in model.flows if flow.target in members and flow.source not in members)
    leaving = _sum(flow for flow in model.flows if flow.source in members and flow.target not in members)
    wanted = growth + _RETURN * (published - model.total(sex=sex, age=band))
    uninfected = ca.fmax(model.total(role="uninfected", sex=sex, age=band), _FEWEST_UNINFECTED * published)
    hazard = (arriving - leaving - wanted) / uninfected
    for name in model.select(role="uninfected", sex=sex, age=band):
        model.flows.append(Flow(name, None, hazard * model[name], False, "other_death"))


def _sum(flows: Iterable[Flow]) -> ca.SX:
    return sum((flow.rate for flow in flows), ca.SX(0))


def _people_at_start(setup: Setup, default: Defaults, demography: Demography, sex: str, band: str) -> dict[str, ca.SX]:
    """The band's published people, divided as the model's own start values are."""
    model = setup.model
    names = [name for name in model.select(sex=sex, age=band) if name in default.uninfected]
    if not names:
        raise InputError(f"Model {model.name!r} starts with nobody uninfected aged {band}. Give each band a share.")
    written = {name: ca.SX(setup.params.get(name, model.compartments[name].start)) for name in names}
    people = float(demography.population([setup.start], sex, band)[0])
    return {name: people * (size / sum(written.values())) for name, size in written.items()}
