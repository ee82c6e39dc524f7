"""A place's population and death rates by sex and age, in any year."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import Format, InputError, reading, unknown
from hivctl.epi import SEXES
from hivctl.readers._cohorts import BAND_WIDTH, OPEN_AGE, Array, between
from hivctl.readers._packed import packed_text

BANDS = (*(f"{age}-{age + BAND_WIDTH - 1}" for age in range(0, OPEN_AGE, BAND_WIDTH)), f"{OPEN_AGE}+")
UN_SOURCE = "United Nations, World Population Prospects 2024"

_FORMAT = Format("The stored demography")
_OLDEST = 99  # A range that reaches this age is open-ended.
_TREND_YEARS = 10  # Outside the known years, growth starts at its rate over this many,
_TREND_FADES = 25  # and fades with this time constant (assumed).
_MATCHING_PASSES = 30
_FEWEST_PEOPLE = 0.01  # An empty band has no logarithm.
# The most populous sub-Saharan countries, which together stand in for a place that the UN's table lacks.
_TYPICAL = ("NGA", "ETH", "COD", "TZA", "ZAF", "KEN", "UGA", "AGO", "MOZ", "GHA")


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
        series = _series(figures)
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

    def scaled(self, years: ArrayLike, totals: ArrayLike, source: str, ages: str = "15-49") -> "Demography":
        """This demography with `totals` people of both sexes aged `ages` in `years`. See `matched`."""
        figures = pd.DataFrame({"year": np.atleast_1d(years), "value": np.atleast_1d(totals)})
        return self.matched(figures.assign(sex="all", ages=ages), source)

    def continued(self, like: "Demography") -> "Demography":
        """This demography, carried on outside its own years as each band of `like` changes."""
        earlier = like.years[like.years <= self.years[0] - 1]
        later = like.years[like.years >= self.years[-1] + 1]
        years = np.r_[earlier, self.years, later]
        nearest = np.clip(years, self.years[0], self.years[-1])
        growth = like._people_at(years) / like._people_at(nearest)
        improvement = like._mortality_at(years) / np.maximum(like._mortality_at(nearest), np.finfo(float).tiny)
        mortality = self._mortality_at(nearest) * np.where((years == nearest)[:, None, None], 1.0, improvement)
        source = f"{self.source}, continued as {like.source}"
        return Demography(years, self._people_at(nearest) * growth, mortality, source)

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
                by_sex = [between(*one, gap, elapsed) for one in zip(known[i], known[i + 1], rates, strict=True)]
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
    lines = [line.split(",") for line in _un_lines() if line.startswith(prefix)]
    if not lines:
        return None
    years = sorted({float(line[1]) for line in lines})
    table = np.array([line[4:] for line in lines], dtype=float).reshape(len(years), len(SEXES), 2, len(BANDS))
    return Demography(np.array(years), table[:, :, 0], table[:, :, 1] / 1000, UN_SOURCE)


@cache
def typical_demography() -> Demography:
    """The shape to assume for a place that the UN's table lacks. Its size means nothing until it is `matched`."""
    countries = [country for country in map(un_demography, _TYPICAL) if country]
    people = np.array([country.people for country in countries])
    mortality = np.average([country.mortality for country in countries], weights=people, axis=0)
    source = f"an assumed age structure: that of ten large sub-Saharan countries ({UN_SOURCE})"
    return Demography(countries[0].years, people.sum(axis=0), mortality, source)


@cache
def _un_lines() -> list[str]:
    return packed_text("demography.csv").splitlines()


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
    if match[2] or (match[3] and last >= _OLDEST and first <= OPEN_AGE):
        return first, 10 * _OLDEST
    return (first, last + 1) if last >= first else None


def _whole_bands(first: int, beyond: int) -> bool:
    ends_well = beyond > _OLDEST + 1 or (beyond % BAND_WIDTH == 0 and beyond <= OPEN_AGE)
    return first % BAND_WIDTH == 0 and first <= OPEN_AGE and ends_well


def band_mask(sex: str, ages: str) -> np.ndarray:
    """A mask over (sex, band)."""
    if sex not in (*SEXES, "all"):
        raise unknown("sex", sex, (*SEXES, "all"))
    span = _span(ages)
    if span is None or not _whole_bands(*span):
        raise InputError(f"The ages {ages!r} are not whole five-year bands. Give a range such as '15-24' or '50+'.")
    starts = BAND_WIDTH * np.arange(len(BANDS))
    return np.outer([sex in (one, "all") for one in SEXES], (starts >= span[0]) & (starts < span[1]))


def _series(figures: pd.DataFrame) -> list[tuple[np.ndarray, pd.Series]]:
    """The cells that each series of counts covers, with its counts by year. The widest series come first."""
    counts: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
    parts: dict[tuple[str, str, float], dict[tuple[int, int], float]] = defaultdict(dict)
    for year, sex, ages, value in figures[["year", "sex", "ages", "value"]].dropna().itertuples(index=False):
        span = _span(ages)
        if span and _whole_bands(*span):
            counts[sex or "all", ages][float(year)] = value
        elif span:
            band = BANDS[min(span[0], OPEN_AGE) // BAND_WIDTH]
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
