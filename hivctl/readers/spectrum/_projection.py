"""A projection's place, calendar and results by sex and age."""

import datetime
import re
from dataclasses import dataclass

import numpy as np

from hivctl.base import LIMITS, InputError
from hivctl.readers._demography import BANDS
from hivctl.readers.spectrum._archive import Members
from hivctl.readers.spectrum._blocks import Array, Block, Blocks

# From this version, stocks are for 31 December and flows for the calendar year. Before it, stocks are for mid-year
# and flows for the twelve months up to then.
CALENDAR_YEAR_VERSION = 6.2

_SINGLE_AGES = 81
# For each version of a table by single age: the first rows of women and of men.
_POPULATION_ROWS = {"MV3": (84, 3), "MV2": (246, 3)}
_DEATH_ROWS = {"MV2": (84, 3)}
_DAY_ZERO = datetime.date(1899, 12, 30)


@dataclass(frozen=True, eq=False)
class Projection:
    """One PJNZ. Each array has the axes (sex, five-year band, year), and women come first."""

    source: str
    blocks: Blocks
    iso3: str
    region: str
    version: float
    saved: int | None
    years: np.ndarray
    population: Array
    plhiv: Array
    on_art: Array
    new_infections: Array
    aids_deaths: Array
    other_deaths: Array

    @property
    def stock_offset(self) -> float:
        """The years from the middle of a year to the moment at which its people are counted."""
        return 0.5 if self.version >= CALENDAR_YEAR_VERSION else 0.0

    @property
    def flow_offset(self) -> float:
        """The years from the middle of a year to the middle of the twelve months whose events bear its name."""
        return self.stock_offset - 0.5


def read_projection(members: Members) -> Projection:
    """What every PJNZ holds. A file that lacks any of it is refused."""
    blocks = Blocks(members.dp, members.source)
    iso3, region = _place(Blocks(members.pjn, members.source))
    years = _years(blocks)
    count = len(years)
    population = blocks.require("BigPop", _POPULATION_ROWS)
    deaths = blocks.require("DeathsByAge", _DEATH_ROWS)
    with_hiv = blocks.require("HIV", ["MV"])
    projection = Projection(
        source=members.source,
        blocks=blocks,
        iso3=iso3,
        region=region,
        version=_version(blocks.require("ValidVers", ["MV"])),
        saved=_year_saved(blocks.find("ValidDate")),
        years=years,
        population=_from_single_ages(population, _POPULATION_ROWS[population.version], count),
        plhiv=_from_triples(with_hiv, count),
        on_art=_from_triples(blocks.require("OnART", ["MV"]), count),
        new_infections=_from_triples(blocks.require("NewInfections", ["MV"]), count),
        aids_deaths=_by_sex(blocks.require("AIDSDeaths", ["MV2"]), (22, 4), len(BANDS), count),
        other_deaths=_from_single_ages(deaths, _DEATH_ROWS[deaths.version], count),
    )
    if not (projection.population.sum(axis=1) > 0).all():
        raise population.damaged("has a year with no people")
    if not projection.plhiv.any():
        raise InputError(
            f"{members.source} has nobody with HIV in any year. Open it in Spectrum, display a result of AIM, and "
            "save it again."
        )
    if (projection.plhiv.sum(axis=1) > projection.population.sum(axis=1)).any():
        raise with_hiv.damaged("has more people with HIV than there are people")
    return projection


def _place(description: Blocks) -> tuple[str, str]:
    import pycountry

    code = description.require("Projection Parameters").text()
    country = pycountry.countries.get(numeric=code.zfill(3))
    if country is None:
        raise InputError(
            f"{description.source} has the country code {code!r}, which is not in ISO 3166. Choose the country in "
            "Spectrum's projection manager, and save the file again."
        )
    region = description.find("Projection Parameters - Subnational Region Name2")
    return country.alpha_3, region.text() if region else ""


def _years(blocks: Blocks) -> np.ndarray:
    final = blocks.require("FinalYear", ["MV2"])
    first = blocks.require("FirstYear", ["MV2"]).numbers([2], 1).item()
    last = final.numbers([2], 1).item()
    if not (first >= 1900 and 0 < last - first <= LIMITS["years"]):
        raise final.damaged(f"gives the years {first:g} to {last:g}")
    return np.arange(int(first), int(last) + 1)


def _version(block: Block) -> float:
    """A decimal, so that 6.19 is older than 6.2. A decimal comma may have split it into two cells."""
    match = re.match(r"(\d+)(?:[.,](\d+))?", ",".join(block.cells(2)[:2]))
    if not match:
        raise block.damaged("holds no version")
    return float(f"{match[1]}.{match[2] or 0}")


def _year_saved(block: Block | None) -> int | None:
    """The date stands as text in the local style, and beside it as a count of days."""
    if block is None or len(block.lines) < 3:
        return None
    cells = block.cells(2)
    for cell in cells:
        if days := re.fullmatch(r"(\d{5})([.,]\d*)?", cell):
            return (_DAY_ZERO + datetime.timedelta(int(days[1]))).year
    if year := re.search(r"\b20(\d\d)\b", block.text()) or re.match(r"\d\d?\D\d\d?\D(\d\d)\b", block.text()):
        return 2000 + int(year[1])
    return None


def _complete(block: Block, rows: list[int], count: int) -> Array:
    """Results with no gaps. Spectrum's arithmetic can leave a small group slightly below zero."""
    values = block.numbers(rows, count)
    if np.isnan(values).any():
        raise block.damaged("has empty cells")
    if -values[values < 0].sum() > 0.01 * np.abs(values).sum():
        raise block.damaged("has negative counts")
    return np.maximum(values, 0)


def _by_sex(block: Block, first_rows: tuple[int, int], ages: int, count: int) -> Array:
    rows = [first + age for first in first_rows for age in range(ages)]
    return _complete(block, rows, count).reshape(2, ages, count)


def _from_single_ages(block: Block, first_rows: tuple[int, int], count: int) -> Array:
    return np.add.reduceat(_by_sex(block, first_rows, _SINGLE_AGES, count), np.arange(0, _SINGLE_AGES, 5), axis=1)


def _from_triples(block: Block, count: int) -> Array:
    """From row 5, each band has a row for both sexes, one for men and one for women."""
    rows = [first + 3 * band for first in (7, 6) for band in range(len(BANDS))]
    return _complete(block, rows, count).reshape(2, len(BANDS), count)
