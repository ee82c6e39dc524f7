"""Spectrum's own estimates as labelled rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hivctl.readers._demography import BANDS
from hivctl.readers.spectrum._blocks import Array
from hivctl.readers.spectrum._projection import Projection

Row = dict[str, Any]

SEXES = {"female": slice(0, 1), "male": slice(1, 2), "all": slice(0, 2)}
AGES = {
    "0-14": slice(0, 3),
    "15-24": slice(3, 5),
    "25-34": slice(5, 7),
    "35-49": slice(7, 10),
    "50+": slice(10, None),
    "15-49": slice(3, 10),
    "15+": slice(3, None),
}
# UNAIDS publishes no earlier year. Before it, a file holds little but the seed of its epidemic curve.
_FIRST_PUBLISHED = 1990


def total(people: Array, sex: str, ages: str) -> Array:
    """The yearly sum over a sex and a range of ages."""
    return people[SEXES[sex], AGES[ages]].sum(axis=(0, 1))


def ratio(part: Array, whole: Array) -> Array:
    """`part` over `whole`, and NaN where there is no whole."""
    return part / np.where(whole > 0, whole, np.nan)


def yearly(years: np.ndarray, values: Array, **labels: Any) -> Iterator[Row]:
    """A row for each year that has a value."""
    for year, value in zip(years.tolist(), values.tolist(), strict=True):
        if not np.isnan(value):
            yield {"year": year, "value": value, **labels}


def epidemic_rows(projection: Projection) -> Iterator[Row]:
    """People with HIV, treatment, infections and deaths as counts and, for adults, as rates."""
    years = projection.years
    kept = total(projection.plhiv, "all", "15+") > 0
    if years[-1] > _FIRST_PUBLISHED:
        kept &= years >= _FIRST_PUBLISHED
    stock = projection.stock_offset
    flow = projection.flow_offset
    for ages in AGES:
        for sex in ("all",) if ages == "0-14" else SEXES:
            people = total(projection.population, sex, ages)
            plhiv = total(projection.plhiv, sex, ages)
            on_art = total(projection.on_art, sex, ages)
            infections = _after_first_year(total(projection.new_infections, sex, ages))
            deaths = _after_first_year(total(projection.aids_deaths, sex, ages))
            # Spectrum's incidence is over those who were uninfected a year before.
            at_risk = np.r_[np.nan, (people - plhiv)[:-1]]
            for measure, values, unit, offset in (
                ("prevalence", 100 * ratio(plhiv, people), "%", stock),
                ("plhiv", plhiv, "people", stock),
                ("on_art", on_art, "people", stock),
                ("art_coverage", 100 * np.minimum(ratio(on_art, plhiv), 1), "%", stock),
                ("new_infections", infections, "people", flow),
                ("incidence", 1000 * ratio(infections, at_risk), "per 1000", flow),
                ("aids_deaths", deaths, "people", flow),
            ):
                if ages == "0-14" and measure in ("prevalence", "incidence"):
                    continue
                yield from yearly(
                    years[kept], values[kept], measure=measure, sex=sex, ages=ages, unit=unit, offset=offset
                )


def demography_rows(projection: Projection) -> Iterator[Row]:
    """People and their death rates from all causes by sex and five-year band, and the adults' totals."""
    years = projection.years
    people = projection.population
    person_years = (people[..., 1:] + people[..., :-1]) / 2
    deaths = (projection.other_deaths + projection.aids_deaths)[..., 1:]
    rates = np.nan_to_num(np.minimum(ratio(deaths, person_years), 1))
    # A rate is given for the moment of each count: the mean of the years on either side of it.
    rates = np.pad(rates, [(0, 0), (0, 0), (1, 1)], mode="edge")
    rates = (rates[..., 1:] + rates[..., :-1]) / 2
    offset = projection.stock_offset
    for i, sex in enumerate(("female", "male")):
        for j, ages in enumerate(BANDS):
            labels = {"sex": sex, "ages": ages, "offset": offset}
            yield from yearly(years, people[i, j], measure="population", unit="people", **labels)
            yield from yearly(years, rates[i, j], measure="death_rate", unit="proportion", **labels)
    for sex in SEXES:
        for ages in ("15-49", "15+"):
            labels = {"sex": sex, "ages": ages, "offset": offset}
            yield from yearly(years, total(people, sex, ages), measure="population", unit="people", **labels)


def _after_first_year(events: Array) -> Array:
    """A projection's first year is its starting point, and has no events."""
    return np.r_[np.nan, events[1:]]
