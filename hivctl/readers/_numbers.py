"""Reading the cells of a series as numbers, and giving them as rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hivctl.base import InputError
from hivctl.epi import INDICATORS
from hivctl.readers._cells import ABSENT, EMPTY, Figure, Number, decimal_marks, parse_figure
from hivctl.readers._entries import Cell, Entry
from hivctl.readers._naming import NamedSeries
from hivctl.readers._rows import COUNT_UNITS, COUNTS, INTERVAL_ERRORS, RATES, SHARES, UNITS
from hivctl.readers._sheets import column_letters

_SIZES = ("size", "effective size")
_SURVEYED = ("prevalence", "circumcision")


class Observation(NamedTuple):
    """An entry's figure, with its sample size and its standard error where it has them."""

    entry: Entry
    figure: Figure
    size: float
    error: float


@dataclass
class ReadSeries:
    """A series as numbers, with its unit. `fault` says why none of it can be used, and an entry's why that cannot."""

    named: NamedSeries
    observations: list[Observation] = field(default_factory=list)
    unreadable: list[Entry] = field(default_factory=list)
    unit: str = ""
    fault: str = ""


def read_numbers(found: list[NamedSeries], decimal: str | None) -> list[ReadSeries]:
    """The series of a file that hold anything. Without a `decimal` mark, it is worked out for each."""
    marks = [decimal_marks(dict.fromkeys(cell.text for cell in _figure_cells(one))) for one in found]
    in_file = set().union(*(proven for proven, _ in marks))
    every = []
    for one, (proven, doubtful) in zip(found, marks, strict=True):
        series = ReadSeries(one)
        mark = decimal or _decimal(series, proven, doubtful, in_file)
        for entry in _one_a_year(one):
            try:
                if observation := _observation(one, entry, mark):
                    series.observations.append(observation)
            except InputError as error:
                series.unreadable += [entry._replace(fault=str(error))] if one.measure else []
        if series.observations or series.unreadable:
            every.append(series)
    return every


def _one_a_year(named: NamedSeries) -> list[Entry]:
    """Of several quarters, the last stands for the year. Events that are counted by quarter stand for none."""
    entries = named.series.entries
    months: dict[tuple[object, ...], set[int]] = {}
    for entry in entries:
        if entry.month:
            months.setdefault((entry.place, entry.year, entry.survey), set()).add(entry.month)
    if not named.measure or all(len(some) == 1 for some in months.values()):
        return entries
    if INDICATORS[named.measure].unit.shown.endswith("a year") and named.measure in COUNTS:
        fault = f"{named.where(entries[0].cells['value'])}: these counts are by quarter. Give each year's total."
        return [entry._replace(fault=fault) for entry in entries]
    named.series.notes.append(f"{named.sheet.source} has several quarters of a year, of which the last is read.")
    return [one for one in entries if one.month == max(months.get((one.place, one.year, one.survey), [0]))]


def as_rows(series: ReadSeries) -> Iterator[dict[str, Any]]:
    """A row for each figure of a series whose unit is settled."""
    named = series.named
    meaning = named.name.meaning
    indicator = named.indicator or named.name.label
    notes = [named.name.note, *named.series.notes] if named.measure else [named.name.note]
    shared = {
        "indicator": indicator,
        "measure": named.measure,
        "sex": meaning.sex or "all",
        "ages": meaning.ages,
        "group": meaning.group or "all",
        "source": named.sheet.source,
        "note": " ".join(filter(None, notes)),
        "asked": named.name.by_option,
    }
    unreadable = [Observation(entry, EMPTY, math.nan, math.nan) for entry in series.unreadable]
    for entry, figure, size, error in series.observations + unreadable:
        unit = "%" if figure.centre.percent else series.unit
        centre, lower, upper = (_in_unit(number, unit) for number in figure)
        if error > 0 and lower is upper is ABSENT:
            ceiling = 1 / UNITS[unit] if unit and named.measure in SHARES else math.inf
            lower = Number(round(max(centre.value - INTERVAL_ERRORS * error, 0.0), 12))
            upper = Number(round(min(centre.value + INTERVAL_ERRORS * error, max(ceiling, centre.value)), 12))
        survey = named.measure in _SURVEYED and bool(entry.survey or meaning.survey or not math.isnan(size))
        label = named.name.label or indicator
        cell = entry.cells["value"]
        yield shared | {
            "country": entry.place.name,
            "iso3": entry.place.iso3,
            "region": entry.place.region,
            "parent": entry.place.parent,
            "year": entry.year,
            "value": centre.value,
            "lower": lower.value,
            "upper": upper.value,
            "unit": unit,
            "censored": centre.censored,
            "lower_censored": lower.censored,
            "upper_censored": upper.censored,
            "sample_size": size,
            "effective": "effective size" in entry.cells and not math.isnan(size),
            "survey": survey,
            "series": f"{label}, {entry.survey}" if survey and entry.survey not in label else label,
            "row": cell.row + 1,
            "column": column_letters(cell.column),
            "fault": (entry.fault or series.fault) if named.measure else "",
        }


def _in_unit(number: Number, unit: str) -> Number:
    """A cell such as "1.4 m" gives people, even in a column of thousands."""
    return number._replace(value=number.value / COUNT_UNITS.get(unit, 1.0)) if number.scale else number


def _observation(series: NamedSeries, entry: Entry, decimal: str) -> Observation | None:
    if entry.fault:
        raise InputError(entry.fault)
    cells = entry.cells
    figure = _figure(series, cells["value"], decimal)
    if figure.centre is ABSENT:
        return None
    if len(cells) == 1:
        return Observation(entry, figure, math.nan, math.nan)
    span = _figure(series, cells.get("range"), decimal, is_range=True)
    lower = _first(figure.lower, _figure(series, cells.get("lower"), decimal).centre, span.lower)
    upper = _first(figure.upper, _figure(series, cells.get("upper"), decimal).centre, span.upper)
    if "effective size" in cells:
        size = _figure(series, cells["effective size"], decimal).centre
    else:
        # People come whole, so any mark in a sample size groups its thousands.
        cell = cells.get("size")
        size = _figure(series, cell, "," if cell and "." in cell.text else ".").centre
    error = _figure(series, cells.get("error"), decimal).centre
    return Observation(entry, Figure(figure.centre, lower, upper), size.value or math.nan, error.value)


def _figure_cells(named: NamedSeries) -> Iterator[Cell]:
    return (cell for entry in named.series.entries for part, cell in entry.cells.items() if part not in _SIZES)


def _decimal(series: ReadSeries, proven: set[str], doubtful: list[str], in_file: set[str]) -> str:
    """The decimal mark by which to read numbers such as 1,400 and 1.400."""
    if len(proven) == 1:
        return next(iter(proven))
    if not doubtful:
        return "."
    named = series.named
    mark = doubtful[0][-4]
    unit = named.name.meaning.unit
    if unit == "millions" or (named.measure in RATES and unit not in ("per 10000", "per 100000")):
        return mark
    # People come whole, so a comma before three digits groups thousands, unless the file says otherwise.
    people = unit in ("", "people") and named.name.meaning.measure in COUNTS
    if people and (all(text.endswith("00") for text in doubtful) or (mark == "," and in_file != {","})):
        return "," if mark == "." else "."
    usual = in_file or ({"."} if named.sheet.comma_separated else set())
    if len(usual) == 1 and not (people and usual == {mark}):
        return next(iter(usual))
    cell = next(cell for cell in _figure_cells(named) if mark in cell.text)
    series.fault = (
        f"{named.where(cell)}: {doubtful[0]} can be read in two ways. Give the decimal mark with "
        "--decimal . or --decimal , (decimal= in Python)."
    )
    return "."


def _figure(series: NamedSeries, cell: Cell | None, decimal: str, is_range: bool = False) -> Figure:
    if cell is None:
        return EMPTY
    figure = parse_figure(cell.text, decimal)
    if figure is not None and (figure is EMPTY or is_range == (figure.centre is ABSENT)):
        return figure
    wanted = "a range, such as 4.0-5.7" if is_range else "a number, such as 4.7 or 4.7 [4.0-5.7]"
    raise InputError(f"{series.where(cell)}: cannot read {cell.text[:40]!r}. Write {wanted}, or leave it empty.")


def _first(*numbers: Number) -> Number:
    return next((number for number in numbers if number is not ABSENT), ABSENT)
