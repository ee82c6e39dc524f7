"""A place's population and death rates by sex and age, in any year: the UN's, reshaped to a user's counts."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hivctl.base import Format, InputError, reading, unknown
from hivctl.epi import PRIME_AGES, SEXES, age_span
from hivctl.readers._builtin import packed_text
from hivctl.readers._rows import UNITS, complete, is_demographic

_BAND_WIDTH = 5
_OPEN_AGE = 80
BANDS = (*(f"{age}-{age + _BAND_WIDTH - 1}" for age in range(0, _OPEN_AGE, _BAND_WIDTH)), f"{_OPEN_AGE}+")
_UN_SOURCE = "United Nations, World Population Prospects 2024"

_FORMAT = Format("The stored demography")
_OLDEST = 99  # A range that reaches this age is open-ended.
_TREND_YEARS = 10  # Outside the known years, growth starts at its rate over this many,
_TREND_FADES = 25  # and fades with this time constant (assumed).
_MATCHING_PASSES = 30
_FEWEST_PEOPLE = 0.01  # An empty band has no logarithm.
# The most populous sub-Saharan countries, which together stand in for a place that the UN's table lacks.
_TYPICAL = ("NGA", "ETH", "COD", "TZA", "ZAF", "KEN", "UGA", "AGO", "MOZ", "GHA")
_EDGES = np.arange(0, _OPEN_AGE + 1, _BAND_WIDTH, dtype=float)
_AGES = np.arange(_OPEN_AGE) + 0.5

Array = NDArray[np.float64]

_FIRST_AGE, _LAST_AGE = age_span(PRIME_AGES)
_WHOLE = {"indicator": "population", "measure": "population", "ages": PRIME_AGES, "unit": "people"}
# What a sum of bands takes from the first of them.
_OF_A_SUM = ("country", "iso3", "region", "parent", "year", "unit", "source", "row", "column")
# A number that is given for no year is held over these.
_EVERY_FIFTH_YEAR = range(1970, 2101, 5)


@dataclass(frozen=True, eq=False)
class Demography:
    """People and their death rates, by sex and five-year age band from 0-4 to 80+.

    Between the known years, people are followed along their birth cohorts. Outside them, each band's growth
    fades to nothing and death rates stay as they last were.

    Args:
        years: The known years, rising. A whole number is the middle of that year.
        people: People, with axes (year, sex, band). Women come first.
        mortality: Deaths from all causes per person-year, with the same axes.
        source: Where the figures come from.
    """

    years: Array
    people: Array
    mortality: Array
    source: str

    def __post_init__(self) -> None:
        for name in ("years", "people", "mortality"):
            values = np.array(getattr(self, name), dtype=float)
            if not np.isfinite(values).all() or (values < 0).any():
                raise InputError(f"The {name} of a demography must be numbers that are not negative.")
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        if self.years.ndim != 1 or self.years.size == 0 or (np.diff(self.years) <= 0).any():
            raise InputError("The years of a demography must rise, and there must be at least one.")
        shape = (len(self.years), len(SEXES), len(BANDS))
        if self.people.shape != shape or self.mortality.shape != shape:
            raise InputError(f"People and mortality must have the shape {shape}: years, sexes and age bands.")

    def population(self, years: ArrayLike, sex: str = "all", ages: str = "15+") -> Array:
        """The number of people in each of `years`.

        `sex` is "female", "male" or "all". `ages` is "all", or whole bands such as "15-24" or "50+".
        """
        return self._people_at(years)[..., band_mask(sex, ages)].sum(axis=-1)

    def death_rate(self, years: ArrayLike, sex: str = "all", ages: str = "15+") -> Array:
        """Deaths from all causes, AIDS included, per person-year. The arguments are those of `population`."""
        cells = band_mask(sex, ages)
        people = self._people_at(years)[..., cells]
        return np.average(self._mortality_at(years)[..., cells], weights=people, axis=-1)

    def matched(self, figures: pd.DataFrame, source: str) -> "Demography":
        """This demography, reshaped to agree with counts of people.

        Args:
            figures: Counts, with columns `year`, `sex`, `ages` and `value`. They may be for any years and be as
                coarse or fine as they come: one total, five-year bands by sex, or single ages. Where they
                disagree, the finer win. An age range that cuts through a band, such as "18+", is passed over.
            source: Where the counts come from.

        Returns:
            A demography that takes from this one whatever the counts leave open: the split within their ranges,
            the growth outside their years, and the death rates.
        """
        series = _count_series(figures)
        if not series:
            raise InputError(
                f"No population in {source} can be used. Give positive counts for ages that are whole five-year "
                "bands, such as 15-19, 15-49 or 50+."
            )
        years = np.union1d(self.years, np.concatenate([counts.index for _, counts in series]))
        people = self._people_at(years)

        def correction(cells: np.ndarray, counts: pd.Series) -> Array:
            now = people[np.searchsorted(years, counts.index)][:, cells].sum(axis=1)
            return np.exp(np.interp(years, counts.index, np.log(counts.to_numpy() / now)))[:, None]

        # Bands that no count covers take the scale of those that are covered.
        covered = np.any([cells for cells, _ in series], axis=0)
        unmatched = people[:, covered].sum(axis=1)
        for _ in range(_MATCHING_PASSES):
            for cells, counts in series:
                people[:, cells] *= correction(cells, counts)
        people[:, ~covered] *= (people[:, covered].sum(axis=1) / unmatched)[:, None]
        return Demography(years, people, self._mortality_at(years), f"{source}, completed from {self.source}")

    def to_dict(self) -> dict[str, Any]:
        """Plain data that strict JSON holds, and that `from_dict` reads back."""
        arrays = {name: getattr(self, name).tolist() for name in ("years", "people", "mortality")}
        return _FORMAT.stamp({"source": self.source, **arrays})

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Demography":
        """The inverse of `to_dict`."""
        content = _FORMAT.upgrade(content)
        with reading("The stored demography"):
            return cls(content["years"], content["people"], content["mortality"], content["source"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demography) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<Demography {self.years[0]:g}-{self.years[-1]:g}: {self.source}>"

    @cached_property
    def _yearly(self) -> tuple[Array, Array]:
        """Years no more than one apart, and the logarithm of the people in each."""
        known = np.maximum(self.people, _FEWEST_PEOPLE)
        years = [self.years[:1]]
        people = [known[:1]]
        for i, gap in enumerate(np.diff(self.years)):
            elapsed = np.linspace(0, gap, math.ceil(gap) + 1)[1:-1]
            if elapsed.size:
                rates = self.mortality[i : i + 2].mean(axis=0)
                by_sex = [_along_cohorts(*one, gap, elapsed) for one in zip(known[i], known[i + 1], rates, strict=True)]
                years.append(self.years[i] + elapsed)
                people.append(np.stack(by_sex, axis=1))
            years.append(self.years[i + 1 : i + 2])
            people.append(known[i + 1 : i + 2])
        return np.concatenate(years), np.log(np.concatenate(people))

    def _people_at(self, years: ArrayLike) -> Array:
        at = np.asarray(years, dtype=float)
        known, logs = self._yearly
        result = _interpolated(at, known, logs)
        span = min(_TREND_YEARS, known[-1] - known[0])
        if span > 0:
            for end, outwards in ((0, -1), (-1, 1)):
                growth = (logs[end] - _interpolated(known[end] - outwards * span, known, logs)) / span
                beyond = np.maximum(outwards * (at - known[end]), 0)
                result = result + np.multiply.outer(-_TREND_FADES * np.expm1(-beyond / _TREND_FADES), growth)
        return np.exp(result)

    def _mortality_at(self, years: ArrayLike) -> Array:
        return _interpolated(years, self.years, self.mortality)


@cache
def un_demography(iso3: str | None) -> Demography | None:
    """The UN's estimates and medium projection for the country with this ISO code, or None if they are not held."""
    prefix = f"{(iso3 or '').upper()},"
    lines = [line.split(",") for line in packed_text("demography.csv").splitlines() if line.startswith(prefix)]
    if not lines:
        return None
    years = sorted({float(line[1]) for line in lines})
    table = np.array([line[4:] for line in lines], dtype=float).reshape(len(years), len(SEXES), 2, len(BANDS))
    return Demography(np.array(years), table[:, :, 0], table[:, :, 1] / 1000, _UN_SOURCE)


@cache
def typical_demography() -> Demography:
    """The shape to assume for a place that the UN's table lacks. Its size means nothing until it is `matched`."""
    countries = [country for country in map(un_demography, _TYPICAL) if country]
    people = np.array([country.people for country in countries])
    mortality = np.average([country.mortality for country in countries], weights=people, axis=0)
    source = f"an assumed age structure: that of ten large sub-Saharan countries ({_UN_SOURCE})"
    return Demography(countries[0].years, people.sum(axis=0), mortality, source)


def _interpolated(at: ArrayLike, known: Array, values: Array) -> Array:
    """`values`, whose first axis is `known`, on straight lines between those years and level outside them."""
    position = np.interp(np.asarray(at, dtype=float), known, np.arange(len(known)))
    below = np.floor(position).astype(int)
    above = np.minimum(below + 1, len(known) - 1)
    weight = np.asarray(position - below)[..., None, None]
    return (1 - weight) * values[below] + weight * values[above]


def _span(ages: str) -> tuple[int, int] | None:
    """The first age of a range, and the first beyond it. None if `ages` is not a range."""
    match = re.fullmatch(r"(\d+)(?:(\+)|-(\d+))?", "0+" if ages == "all" else str(ages))
    if not match:
        return None
    first = int(match[1])
    last = int(match[3] or first)
    if match[2] or (match[3] and last >= _OLDEST and first <= _OPEN_AGE):
        return first, 10 * _OLDEST
    return (first, last + 1) if last >= first else None


def _whole_bands(first: int, beyond: int) -> bool:
    ends_well = beyond > _OLDEST + 1 or (beyond % _BAND_WIDTH == 0 and beyond <= _OPEN_AGE)
    return first % _BAND_WIDTH == 0 and first <= _OPEN_AGE and ends_well


def band_mask(sex: str, ages: str) -> np.ndarray:
    """A mask over (sex, band)."""
    if sex not in (*SEXES, "all"):
        raise unknown("sex", sex, (*SEXES, "all"))
    span = _span(ages)
    if span is None or not _whole_bands(*span):
        raise InputError(f"The ages {ages!r} are not whole five-year bands. Give a range such as '15-24' or '50+'.")
    starts = _BAND_WIDTH * np.arange(len(BANDS))
    return np.outer([sex in (one, "all") for one in SEXES], (starts >= span[0]) & (starts < span[1]))


def _count_series(figures: pd.DataFrame) -> list[tuple[np.ndarray, pd.Series]]:
    """The cells that each series of counts covers, with its counts by year. The widest series come first."""
    counts: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
    parts: dict[tuple[str, str, float], dict[tuple[int, int], float]] = defaultdict(dict)
    for year, sex, ages, value in figures[["year", "sex", "ages", "value"]].dropna().itertuples(index=False):
        span = _span(ages)
        if span and _whole_bands(*span):
            counts[sex or "all", ages][float(year)] = value
        elif span:
            band = BANDS[min(span[0], _OPEN_AGE) // _BAND_WIDTH]
            parts[sex or "all", band, float(year)][span] = value
    for (sex, band, year), pieces in parts.items():
        starts, ends = zip(*sorted(pieces), strict=True)
        if starts[1:] == ends[:-1] and (starts[0], ends[-1]) == _span(band):
            counts[sex, band].setdefault(year, sum(pieces.values()))
    series = []
    for (sex, ages), by_year in counts.items():
        values = pd.Series(by_year, dtype=float).sort_index()
        if (values > 0).any():
            series.append((band_mask(sex, ages), values[values > 0]))
    return sorted(series, key=lambda one: -one[0].sum())


def _along_cohorts(before: Array, after: Array, rates: Array, gap: float, elapsed: Array) -> Array:
    """People by band, `elapsed` years after the count `before`, which is `gap` years older than the count `after`.

    The counts and the death `rates` are of one sex, in five-year bands that end with 80+. Each cohort shrinks by the
    death rates, and what they leave unexplained (migration, mostly) is spread evenly over the gap. The result has a
    row for each of `elapsed`.
    """
    hazard = np.interp(_AGES, _EDGES, np.r_[0.0, np.cumsum(rates[:-1] * _BAND_WIDTH)])
    # The size of each cohort had nobody died, as a logarithm.
    first = np.log(_single_ages(before)) + hazard
    last = np.log(_single_ages(after)) + hazard
    weight = elapsed[:, None] / gap
    age_before = _AGES - elapsed[:, None]
    age_after = age_before + gap
    forwards = np.interp(age_before, _AGES, first)
    backwards = np.interp(age_after, _AGES, last)
    # A cohort that is unborn at the first count, or in the open band at the second, is seen only once.
    unborn = age_before < 0
    too_old = age_after > _OPEN_AGE
    size = (1 - weight) * forwards + weight * backwards
    size = np.where(unborn, backwards, np.where(too_old, forwards, size))
    size = np.where(unborn & too_old, (1 - weight) * first + weight * last, size)
    closed = np.exp(size - hazard).reshape(len(elapsed), -1, _BAND_WIDTH).sum(axis=2)
    oldest = before[-1] ** (1 - weight) * after[-1] ** weight
    return np.hstack([closed, oldest])


def _single_ages(bands: Array) -> Array:
    """People at each age below 80: smooth, positive, and with the same total in each band."""
    from scipy.interpolate import PchipInterpolator

    younger_than = PchipInterpolator(_EDGES, np.r_[0.0, np.cumsum(bands[:-1])])
    return np.diff(younger_than(np.arange(_OPEN_AGE + 1.0)))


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
