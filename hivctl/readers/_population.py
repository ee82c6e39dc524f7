"""A place's population: its demography, and the number aged 15-49."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hivctl.epi import PRIME_AGES, SEXES, age_span
from hivctl.readers._demography import BANDS, Demography, typical_demography, un_demography
from hivctl.readers._rows import UNITS, complete, is_demographic

_FIRST_AGE, _LAST_AGE = age_span(PRIME_AGES)
_WHOLE = {"indicator": "population", "measure": "population", "ages": PRIME_AGES, "unit": "people"}
# What a sum of bands takes from the first of them.
_OF_A_SUM = ("country", "iso3", "region", "parent", "year", "unit", "source", "row", "column")
# A number that is given for no year is held over these.
_EVERY_FIFTH_YEAR = range(1970, 2101, 5)


def constant_population(people: float) -> pd.DataFrame:
    """The row for one number of people aged 15-49 that holds in every year."""
    return complete(
        [_WHOLE | {"year": 2000, "value": people, "series": "constant", "source": f"given as {people:,.0f}"}]
    )


def population_rows(demography: Demography) -> pd.DataFrame:
    """The population aged 15-49 in every year of a demography, as rows."""
    years = np.arange(np.ceil(demography.years[0]), demography.years[-1] + 1)
    people = demography.population(years, ages=PRIME_AGES).round()
    return complete(pd.DataFrame({"year": years, "value": people}).assign(**_WHOLE, source=demography.source))


def has_bands(rows: pd.DataFrame) -> bool:
    """Whether any rows count the people of one sex in a part of ages 15-49."""
    people = rows[is_demographic(rows) & (rows["measure"] == "population") & (rows["sex"] != "all")]
    return any(_is_band(ages) and ages != PRIME_AGES for ages in people["ages"].unique())


def with_summed_population(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, and a population for each place and year whose bands cover ages 15-49 exactly once."""
    people = rows[is_demographic(rows) & (rows["measure"] == "population") & (rows["fault"] == "")]
    bands = people[people["ages"].isin(list(filter(_is_band, people["ages"].unique())))]
    has_total = bands["country"][(bands["indicator"] == "population") & (bands["ages"] == PRIME_AGES)]
    bands = bands[~bands["country"].isin(has_total)]
    by_year: dict[tuple[str, float], list[Any]] = {}
    for band in bands[[*_OF_A_SUM, "sex", "ages", "value"]].itertuples(index=False):
        by_year.setdefault((band.country, band.year), []).append(band)
    sums = []
    for of_year in by_year.values():
        first = of_year[0]
        by_sex = {sex: _total([band for band in of_year if band.sex == sex]) for sex in ("all", *SEXES)}
        of_sexes = sum(by_sex[sex] for sex in SEXES) if all(by_sex[sex] for sex in SEXES) else 0.0
        if total := by_sex["all"] or of_sexes:
            shared = {name: getattr(first, name) for name in _OF_A_SUM}
            sums.append(_WHOLE | shared | {"series": "sum of age groups", "value": total / UNITS[first.unit]})
    return pd.concat([rows, complete(sums)], ignore_index=True) if sums else rows


def find_demography(iso3: str, parent: str, layers: list[pd.DataFrame]) -> Demography | None:
    """The UN's demography of a country, reshaped to the first of `layers` that counts its people.

    A region, which has a `parent` and no `iso3`, starts from its country's. There is none without a count.
    """
    shape = un_demography(iso3 or parent)
    demography = shape if iso3 else None
    for rows in layers:
        counts = _counts(rows)
        if len(counts):
            source = ", ".join(counts["source"].unique())
            demography = (shape or typical_demography()).matched(counts, source)
            break
    for rows in layers:
        rates = rows[is_demographic(rows) & (rows["measure"] == "death_rate") & rows["ages"].isin(BANDS)]
        if demography and len(rates):
            return _with_death_rates(demography, rates)
    return demography


def demography_notes(layers: list[pd.DataFrame]) -> list[str]:
    """The cautions on a user's populations and death rates, and a warning for a file whose are all of no use."""
    notes = []
    for rows in layers:
        rows = rows[is_demographic(rows)]
        for (source, measure), given in rows.groupby(["source", "measure"], sort=False):
            usable = given["ages"].isin(BANDS).any() if measure == "death_rate" else len(_counts(given))
            if not usable:
                what = "death rates" if measure == "death_rate" else "counts of people"
                notes.append(f"The {what} in {source} are not for stated five-year bands of age, and shape no strata.")
            notes += list(given["note"].unique())
    return notes


def _is_band(ages: str) -> bool:
    first, last = age_span(ages)
    return bool(ages) and first >= _FIRST_AGE and last <= _LAST_AGE


def _total(bands: list[Any]) -> float:
    """The people aged 15-49, or 0 if there is a gap. Wider bands that repeat narrower ones are left out."""
    counts = []
    for band in bands:
        first, last = age_span(band.ages)
        counts.append((range(first, last + 1), band.value * UNITS[band.unit]))
    covered: set[int] = set()
    total = 0.0
    for ages, people in sorted(counts, key=lambda count: len(count[0])):
        if covered.isdisjoint(ages):
            covered.update(ages)
            total += people
    return total if covered == set(range(_FIRST_AGE, _LAST_AGE + 1)) else 0.0


def _counts(rows: pd.DataFrame) -> pd.DataFrame:
    """The counts of people that a demography can be matched to. Unstated ages are taken as 15-49."""
    people = rows[is_demographic(rows) & (rows["measure"] == "population")]
    if (people["series"] == "constant").any():
        people = pd.concat(people.assign(year=year) for year in _EVERY_FIFTH_YEAR)
    stated = people[people["ages"] != ""]
    people = stated if len(stated) else people[people["sex"] == "all"].assign(ages=PRIME_AGES)
    spans = [age_span(ages) for ages in people["ages"]]
    # A range such as 18+ fits no band. Single ages and the like are added up within theirs.
    fitting = [last - first < 5 or (first % 5 == 0 and (last % 5 == 4 or last >= 99)) for first, last in spans]
    people = people[np.array(fitting, dtype=bool)]
    return _in_model_units(people)


def _with_death_rates(demography: Demography, rates: pd.DataFrame) -> Demography:
    """The demography with these rates, in the bands and the years that they cover."""
    rates = _in_model_units(rates).sort_values("year")
    years = np.union1d(demography.years, rates["year"])

    def grid(read: Callable[..., np.ndarray]) -> np.ndarray:
        return np.array([[read(years, sex, band) for band in BANDS] for sex in SEXES]).transpose(2, 0, 1)

    mortality = grid(demography.death_rate)
    for (sex, ages), series in rates.groupby(["sex", "ages"]):
        covered = (years >= series["year"].min()) & (years <= series["year"].max())
        values = np.interp(years[covered], series["year"], series["value"])
        for index, one in enumerate(SEXES):
            if sex in (one, "all"):
                mortality[covered, index, BANDS.index(str(ages))] = values
    source = f"{demography.source}; death rates from {', '.join(rates['source'].unique())}"
    return Demography(years, grid(demography.population), mortality, source)


def _in_model_units(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(year=rows["year"] + rows["offset"], value=rows["value"] * rows["unit"].map(UNITS).astype(float))
