"""Reading the cells of a series as numbers."""

import math
from collections.abc import Iterator
from typing import Any

from hivctl.base import InputError
from hivctl.datasets._cells import ABSENT, EMPTY, Figure, Number, decimal_marks, parse_figure
from hivctl.datasets._entries import Cell, Entry
from hivctl.datasets._grid import column_letters
from hivctl.datasets._naming import Found
from hivctl.datasets._rows import COUNT_UNITS, COUNTS, RATES

Reading = tuple[Entry, Figure, float]


def choose_decimals(found: list[Found]) -> list[str]:
    """For each series of a file, the decimal mark by which to read numbers such as 1,400 and 1.400."""
    marks = [decimal_marks(dict.fromkeys(cell.text for cell in _figure_cells(one))) for one in found]
    in_file = set().union(*(proven for proven, _ in marks))
    return [_decimal(one, *own, in_file) for one, own in zip(found, marks, strict=True)]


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


def as_rows(found: Found, readings: list[Reading], unit: str) -> Iterator[tuple[Any, ...]]:
    """The series in the order of `COLUMNS`."""
    meaning, label, note, _ = found.name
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


def _figure_cells(found: Found) -> Iterator[Cell]:
    return (cell for entry in found.series.entries for part, cell in entry.cells.items() if part != "size")


def _decimal(found: Found, proven: set[str], doubtful: list[str], in_file: set[str]) -> str:
    if not doubtful:
        return "."
    if len(proven) == 1:
        return next(iter(proven))
    mark, unit = doubtful[0][-4], found.name.meaning.unit
    if unit == "millions" or (found.indicator in RATES and unit not in ("per 10000", "per 100000")):
        return mark
    # People come whole, so a comma before three digits groups thousands, unless the file says otherwise.
    people = unit in ("", "people") and found.name.meaning.measure in COUNTS
    if people and (all(text.endswith("00") for text in doubtful) or (mark == "," and in_file != {","})):
        return "," if mark == "." else "."
    usual = in_file or ({"."} if found.sheet.comma_separated else set())
    if len(usual) == 1 and not (people and usual == {mark}):
        return next(iter(usual))
    if not found.quantity:
        return "."
    cell = next(cell for cell in _figure_cells(found) if mark in cell.text)
    raise InputError(
        f"{found.where(cell)}: {doubtful[0]} can be read in two ways. Give the decimal mark with "
        "--decimal . or --decimal , (decimal= in Python)."
    )


def _figure(found: Found, cell: Cell | None, decimal: str, is_range: bool = False) -> Figure:
    figure = parse_figure(cell.text, decimal) if cell else EMPTY
    if figure is not None and (figure is EMPTY or is_range == (figure.centre is ABSENT)):
        return figure
    if cell is None or not found.quantity:
        return EMPTY
    wanted = "a range, such as 4.0-5.7" if is_range else "a number, such as 4.7 or 4.7 [4.0-5.7]"
    raise InputError(f"{found.where(cell)}: cannot read {cell.text[:40]!r}. Write {wanted}, or leave it empty.")


def _first(*numbers: Number) -> Number:
    return next((number for number in numbers if number is not ABSENT), ABSENT)
