"""A model with bands of age, following a country's population in each band and sex.

People enter the first band, and age, as the country's do. People with HIV die of other causes and migrate at the
country's rates. The uninfected make up the published number, so deaths from HIV are never made good by more people
with HIV.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.country._coverage import age_bands, sexes
from hivctl.country._curves import FUTURE
from hivctl.country._indicators import Quantity
from hivctl.country._setup import Defaults, Setup
from hivctl.dynamics import Curve, Flow, age_band, flow_kinds, per_person
from hivctl.readers import Demography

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


def follow_ages(setup: Setup, default: Defaults, demography: Demography) -> dict[str, ca.SX]:
    """Replace the model's births, ageing and other deaths. Returns the uninfected people at the start."""
    model = setup.model
    bands = age_bands(model)
    kinds = flow_kinds(model, setup.params)
    model.flows = [
        replace(flow, kind=kind) if kind in ("birth", "ageing") else flow
        for flow, kind in zip(model.flows, kinds, strict=True)
        if flow.kind != "other_death"
    ]
    setup.params |= dict.fromkeys(model.roles.mortality, 0.0)
    cells = list(product(sexes(model), bands))
    _recruit(setup, demography, bands[0])
    for sex, band in cells:
        _age(setup, demography, sex, band)
        _lose_infected(setup, demography, sex, band)
    start: dict[str, ca.SX] = {}
    for sex, band in cells:
        _balance(setup, demography, sex, band)
        start |= _people_at_start(setup, default, demography, sex, band)
    return start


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
