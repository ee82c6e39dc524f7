"""A user's own schedule: levels in a column for each programme, or volumes or dollars in a row for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hivctl.base import InputError, check_number, unknown
from hivctl.planning._defaults import LEVERS, highest_level
from hivctl.planning._programme import Programme
from hivctl.planning._settings import Calendar
from hivctl.planning._spreadsheets import TypedTable, heading, read_table

_MEASURES = ("people", "usd")


@dataclass(frozen=True, eq=False)
class OwnSchedule:
    """Arrays (year, programme). In each cell at most one is given, and the others are NaN."""

    levels: np.ndarray
    people: np.ndarray
    usd: np.ndarray


@dataclass(frozen=True)
class _ScheduleCell:
    row: int
    year: int
    programme: int
    measure: str
    value: float


def read_schedule(path: str, programmes: Sequence[Programme], dates: Calendar) -> OwnSchedule:
    """Each figure holds until the next one given. Before its first, a programme is as in the status quo.

    A plan's own schedule.csv and allocation.csv also read.
    """
    names = ", ".join(each.name for each in programmes if not each.fixed)
    needs = f"needs a column year, and either programme with people or usd, or one for each level to set: {names}."
    table = read_table(path, "year")
    if not table.rows:
        raise InputError(f"{table.name} has no rows. Add one for each year in which something changes.")
    read = _volumes if "programme" in table.headings else _levels
    entries = read(table, programmes, dates)
    if not entries:
        raise InputError(f"{table.name} {needs}")
    arrays = {name: np.full((len(dates.years), len(programmes)), np.nan) for name in ("levels", *_MEASURES)}
    seen = set()
    for entry in sorted(entries, key=lambda each: each.year):
        if (entry.year, entry.programme) in seen:
            name = programmes[entry.programme].name
            raise InputError(f"{table.name}, row {entry.row}: {entry.year} must come once for {name}. Remove one.")
        seen.add((entry.year, entry.programme))
        for measure, values in arrays.items():
            values[entry.year - dates.start :, entry.programme] = entry.value if measure == entry.measure else np.nan
    return OwnSchedule(**arrays)


def sets_levers(path: str) -> bool:
    """Whether a schedule has a column for each of some levers, and for no other programme."""
    headings = read_table(path, "year").headings
    exported = [column.removesuffix("_level") for column in headings if column.endswith("_level")]
    if exported:
        return set(exported) <= {"art", *LEVERS}
    return "programme" not in headings and any(column in LEVERS for column in headings)


def _levels(table: TypedTable, programmes: Sequence[Programme], dates: Calendar) -> list[_ScheduleCell]:
    exported = any(column.endswith("_level") for column in table.headings)
    suffix = "_level" if exported else ""
    columns = {heading(each.name) + suffix: k for k, each in enumerate(programmes)}
    others = [column for column in table.headings if exported and not column.endswith(suffix)]
    table.refuse_unknown(["year", *columns, *others])
    entries = []
    for column in (column for column in table.headings if column in columns):
        programme = programmes[columns[column]]
        if programme.fixed and programme.mechanism == "lever":
            raise InputError(
                f"{table.name} sets {programme.name}, which is not a lever of this plan. "
                "Add it to levers, or remove it."
            )
        for row in table.rows:
            if (level := table.number(row, column)) is not None:
                year = _year(table, row, dates)
                label = f"{table.name}: the level of {programme.name} in {year}"
                level = check_number(label, level, 0, highest_level(programme))
                entries.append(_ScheduleCell(row, year, columns[column], "levels", level))
    return entries


def _volumes(table: TypedTable, programmes: Sequence[Programme], dates: Calendar) -> list[_ScheduleCell]:
    table.refuse_unknown(["year", "programme", "scenario", "region", *_MEASURES])
    places = {heading(each.title): k for k, each in enumerate(programmes)}
    places |= {heading(each.name): k for k, each in enumerate(programmes)}
    several = len({cells.get("scenario") for cells in table.rows.values()}) > 1
    entries = []
    for row, cells in table.rows.items():
        if several and cells["scenario"] != "optimal":
            continue
        if (index := places.get(heading(cells["programme"]))) is None:
            names = [each.name for each in programmes]
            raise unknown(f"programme in {table.name}, row {row}:", cells["programme"], names)
        for measure in _MEASURES:
            if (value := table.number(row, measure)) is not None:
                value = check_number(f"{table.name}, row {row}: {measure}", value, 0)
                entries.append(_ScheduleCell(row, _year(table, row, dates), index, measure, value))
                break
    return entries


def _year(table: TypedTable, row: int, dates: Calendar) -> int:
    year = table.number(row, "year")
    if year is None or year not in dates.years:
        raise InputError(
            f"{table.name}, row {row}: each year must be from {dates.start} to {dates.end - 1}, "
            f"not {table.rows[row]['year']!r}. Correct it, or change start_year or years."
        )
    return int(year)
