"""Reading the cells of a series as numbers, in a unit that is stated and never guessed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hivctl.base import InputError
from hivctl.datasets._cells import ABSENT, EMPTY, Figure, Number, decimal_marks, parse_figure
from hivctl.datasets._entries import Cell, Entry, Series
from hivctl.datasets._grid import Sheet, column_letters
from hivctl.datasets._naming import Name
from hivctl.datasets._rows import COUNT_UNITS, COUNTS, RATE_UNITS, RATES, SHARES

# The tidy layout has no column of units: as with the World Bank's codes, its indicators' names imply them.
_TIDY_UNITS = {"prevalence_15_49": "%", "incidence_15_49": "per 1000"}
_TIDY_SHARES = ("art_coverage_15plus", "art_coverage_all_ages", "know_status_15plus")

Reading = tuple[Entry, Figure, float]


@dataclass
class Found:
    """A series, where it is, and what it means."""

    sheet: Sheet
    series: Series
    name: Name

    @property
    def indicator(self) -> str:
        """The known indicator, or an empty string."""
        return self.name.meaning.indicator

    def where(self, cell: Cell | None = None) -> str:
        """The position of a cell, by default the series' first."""
        cell = cell or self.series.entries[0].cells["value"]
        return self.sheet.where(cell.row, cell.column)

    def marks(self) -> tuple[set[str], list[str]]:
        """The decimal marks that the series proves, and its numbers that can be read in two ways."""
        cells = (cell for entry in self.series.entries for part, cell in entry.cells.items() if part != "size")
        return decimal_marks(dict.fromkeys(cell.text for cell in cells))


def choose_decimal(found: Found, own: tuple[set[str], list[str]], elsewhere: set[str]) -> str:
    """The decimal mark by which to read numbers such as 1,400 and 1.400."""
    proven, doubtful = own
    if not doubtful:
        return "."
    if len(proven) == 1:
        return next(iter(proven))
    mark, unit = doubtful[0][-4], found.name.meaning.unit
    other = "," if mark == "." else "."
    if found.indicator in RATES and unit not in ("per 10000", "per 100000"):
        return mark
    # People come whole, so a comma before three digits groups thousands, unless the file says otherwise.
    people = unit in ("", "people") and found.name.meaning.measure in COUNTS
    if people and (all(text.endswith("00") for text in doubtful) or (mark == "," and elsewhere != {","})):
        return other
    if len(elsewhere) == 1 and not (people and elsewhere == {mark}):
        return next(iter(elsewhere))
    if not found.indicator:
        return "."
    cell = next(c for entry in found.series.entries for c in entry.cells.values() if mark in c.text)
    raise InputError(
        f"{found.where(cell)}: {doubtful[0]} can be read in two ways. Give the decimal mark with "
        "--decimal . or --decimal , (decimal= in Python)."
    )


def read_series(found: Found, decimal: str) -> list[Reading]:
    """Each entry with its figure and its sample size. What is not a known indicator is read leniently."""
    readings = []
    for entry in found.series.entries:
        cells = entry.cells
        figure = _figure(found, cells["value"], decimal)
        if figure.centre is ABSENT:
            continue
        size = ABSENT
        if len(cells) > 1:
            span = _figure(found, cells.get("range"), decimal, is_range=True)
            lower, upper = (_figure(found, cells.get(part), decimal).centre for part in ("lower", "upper"))
            figure = Figure(
                figure.centre, _first(figure.lower, lower, span.lower), _first(figure.upper, upper, span.upper)
            )
            if "size" in cells:
                size = _figure(found, cells["size"], "," if "." in cells["size"].text else ".").centre
        readings.append((entry, figure, size.value))
    return readings


def stated_unit(found: Found, readings: list[Reading]) -> str:
    """The unit that the heading or the cells give, or an empty string."""
    unit, indicator = found.name.meaning.unit, found.indicator
    if indicator and unit not in (COUNT_UNITS if indicator in COUNTS else RATE_UNITS):
        unit = ""
    if unit == "proportion" and "proportion of" in found.name.label and _largest(readings) > 1:
        return "%"
    signed = [figure.centre.value for _, figure, _ in readings if figure.centre.percent]
    if signed and not unit:
        bare = [f.centre.value for _, f, _ in readings if not f.centre.percent and not f.centre.censored]
        return "" if bare and max(bare) <= 1 and min(signed) > 2 else "%"
    return unit


def implied_unit(found: Found, readings: list[Reading]) -> str:
    """The only unit that the figures can be in, or an empty string."""
    indicator, code = found.indicator, found.series.from_rows.lower()
    if code in _TIDY_UNITS or code.startswith(_TIDY_SHARES):
        return _TIDY_UNITS.get(code, "%")
    if indicator in SHARES:
        return "%" if _largest(readings) > 1 else ""
    if indicator == "population":
        # The UN's files count in thousands without saying so.
        whole = all(figure.centre.value.is_integer() for _, figure, _ in readings)
        return "people" if whole or _largest(readings) > 2e6 else ""
    return "people" if indicator in COUNTS else ""


def unclear_unit(found: Found, readings: list[Reading], several: bool) -> InputError:
    """The error that names the option that settles a unit."""
    choices = {"incidence": ("per-1000", "percent", "proportion"), "population": ("people", "thousands", "millions")}
    prefix = f"{found.indicator}=" if several else ""
    options = " or ".join(f"--unit {prefix}{unit}" for unit in choices.get(found.indicator, ("percent", "proportion")))
    entry, figure, _ = next((reading for reading in readings if not reading[1].centre.percent), readings[0])
    return InputError(
        f"{found.where(entry.cells['value'])}: the unit of {found.indicator} {figure.centre.value:g} is "
        f"ambiguous. Put it in the heading, or give {options} (unit= in Python)."
    )


def as_rows(found: Found, readings: list[Reading], unit: str) -> Iterator[tuple[Any, ...]]:
    """The series in the order of `COLUMNS`."""
    meaning, label, note = found.name
    indicator, source = found.indicator or label, found.sheet.source
    can_be_survey, scale = found.indicator == "prevalence", COUNT_UNITS.get(unit, 1.0)
    for entry, (centre, lower, upper), size in readings:
        if scale > 1:
            centre, lower, upper = (n._replace(value=n.value / scale) if n.scale else n for n in (centre, lower, upper))
        cell, series = entry.cells["value"], label or indicator
        survey = can_be_survey and bool(entry.survey or meaning.survey or not math.isnan(size))
        if survey and entry.survey and entry.survey not in series:
            series = f"{series}, {entry.survey}"
        yield (
            *(entry.place.name, entry.year, indicator, centre.value, lower.value, upper.value),
            *("%" if centre.percent else unit, entry.place.iso3, meaning.ages),
            *(centre.censored, lower.censored, upper.censored, size, survey, series),
            *(source, cell.row + 1, column_letters(cell.column), note),
        )


def _figure(found: Found, cell: Cell | None, decimal: str, is_range: bool = False) -> Figure:
    figure = parse_figure(cell.text, decimal) if cell else EMPTY
    if figure is not None and (figure is EMPTY or is_range == (figure.centre is ABSENT)):
        return figure
    if cell is None or not found.indicator:
        return EMPTY
    wanted = "a range, such as 4.0-5.7" if is_range else "a number, such as 4.7 or 4.7 [4.0-5.7]"
    raise InputError(f"{found.where(cell)}: cannot read {cell.text[:40]!r}. Write {wanted}, or leave it empty.")


def _first(*numbers: Number) -> Number:
    return next((number for number in numbers if number is not ABSENT), ABSENT)


def _largest(readings: list[Reading]) -> float:
    return max((figure.centre.value for _, figure, _ in readings if not figure.centre.percent), default=0.0)
