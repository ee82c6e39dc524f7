"""Household surveys by sex and age, from the tables against which Spectrum validates its results."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hivctl.readers._demography import BANDS
from hivctl.readers.spectrum._projection import Projection
from hivctl.readers.spectrum._results import SEXES, Row, ratio

Z95 = 1.96
_FIRST_ADULT_BAND = BANDS.index("15-19")
# No household survey has so many people in one band. Some files hold their sample sizes times a hundred.
_LARGEST_SAMPLE = 10_000


class _Layout(NamedTuple):
    measure: str
    prefix: str
    versions: tuple[str, ...]
    rows_per_sex: int


_PREVALENCE = _Layout("prevalence", "PrevSurvey", ("MV3", "MV4", "MV5"), 17)
_ART_COVERAGE = _Layout("art_coverage", "ARTCovSurvey", ("MV", "MV2"), 20)


def prevalence_survey_rows(projection: Projection) -> Iterator[Row]:
    """HIV prevalence among adults in each survey that is in use."""
    return _survey_rows(projection, _PREVALENCE)


def art_survey_rows(projection: Projection) -> Iterator[Row]:
    """ART coverage among adults in each survey that is in use."""
    return _survey_rows(projection, _ART_COVERAGE)


def surveyed_over_estimated(projection: Projection, rows: list[Row]) -> float:
    """The infections that the surveys found, over those that the projection leads one to expect in their samples."""
    found = 0.0
    expected = 0.0
    for row in rows:
        cell = SEXES[row["sex"]], BANDS.index(row["ages"]), int(row["year"] - projection.years[0])
        prevalence = ratio(projection.plhiv[cell].sum(), projection.population[cell].sum())
        found += row["sample_size"] * row["value"] / 100
        expected += row["sample_size"] * float(np.nan_to_num(prevalence))
    return found / expected if expected else math.inf


def _survey_rows(projection: Projection, layout: _Layout) -> Iterator[Row]:
    blocks = projection.blocks
    data = blocks.find(f"{layout.prefix}Data", layout.versions)
    if data is None:
        return
    height = 1 + 3 * layout.rows_per_sex
    slots = (len(data.lines) - 3) // height
    years = blocks.require(f"{layout.prefix}Year").numbers([2], slots)[0]
    used = blocks.require(f"{layout.prefix}Used").numbers([2], slots)[0]
    names = blocks.find(f"{layout.prefix}Name")
    for slot in np.flatnonzero((used == 1) & np.isin(years, projection.years)).tolist():
        name = "".join(names.cells(2)[slot : slot + 1]) if names else ""
        labels = {"measure": layout.measure, "year": years[slot], "series": name or f"survey {years[slot]:.0f}"}
        for band in range(_FIRST_ADULT_BAND, len(BANDS)):
            rows = [4 + slot * height + part * layout.rows_per_sex + band for part in range(3)]
            both, men, women = (_estimate(*cells) for cells in data.numbers(rows, 4, first=1))
            # The same people must not be counted twice.
            estimates = {"male": men, "female": women} if men or women else {"all": both}
            for sex, estimate in estimates.items():
                if estimate:
                    yield labels | estimate | {"sex": sex, "ages": BANDS[band], "unit": "%", "survey": True}


def _estimate(value: float, lower: float, upper: float, size: float) -> Row | None:
    """A cell with its effective sample size, or None if it is empty or its precision is unknown.

    An empty cell is written as 0, like a true zero. Only a true one has an interval or a sample size.
    """
    if not 0 <= value <= 100:
        return None
    estimate: Row = {"value": value}
    if 0 <= lower <= value <= upper <= 100 and lower < upper:
        estimate |= {"lower": lower, "upper": upper}
        if 0 < value < 100:
            # An interval allows for the survey's design, which a count of people does not.
            return estimate | {"sample_size": value * (100 - value) / ((upper - lower) / (2 * Z95)) ** 2}
    return estimate | {"sample_size": size} if 1 <= size <= _LARGEST_SAMPLE else None
