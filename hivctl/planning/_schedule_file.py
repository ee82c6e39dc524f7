"""Users' own schedules: levels in a column for each programme, or volumes or dollars in a row for each."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hivctl.base import InputError, unknown, warn
from hivctl.planning._programme import Programme
from hivctl.planning._programme_names import programme_named
from hivctl.planning._settings import Calendar
from hivctl.planning._spreadsheets import MANY_CONTACTS
from hivctl.readers import Cell, Row, Table, plain_name, read_table

OWN = "own"

# The scenarios that a plan makes itself.
_BUILT_IN = {"status_quo", "pro_rata", "art_protected", "reallocated", "constant", "optimal", "best_fit", OWN}
_BUILT_IN |= {"targets", "shock_status_quo", "shock_unchanged", "shock_recovery"}
_MEASURES = {
    **dict.fromkeys(["people", "persons", "volume", "number", "units", "people_reached", "quantity"], "people"),
    **dict.fromkeys(["usd", "dollars", "spending", "budget", "cost", "amount", "money", "cash"], "usd"),
    **dict.fromkeys(["level", "coverage"], "level"),
}
# Figures that stand under a year and nothing else get this heading.
_FIGURE = "figure"
_SYNONYMS = _MEASURES | {"intervention": "programme", "unit": "measure", "option": "scenario"}
_SYNONYMS |= {"value": _FIGURE, "target": _FIGURE}
_COLUMNS = ("year", "programme", "scenario", "region", "measure", "people", "usd", "level", _FIGURE)
_IN_PEOPLE = re.compile(r"(?i)\((number of )?(people|persons|tests|number)\b")
# Prices are drawn about their unit costs, so dollars are this close to people times price and no closer.
_SAME_MONEY = 0.03


@dataclass(frozen=True, eq=False)
class OwnSchedule:
    """Arrays (year, programme). In each cell at most one of the first three is given, and the others are NaN.

    `usd_beside` has the dollars that were written beside people, as in a plan's own allocation.csv.
    """

    levels: np.ndarray
    people: np.ndarray
    usd: np.ndarray
    usd_beside: np.ndarray
    source: str

    def disagreement(self, programmes: Sequence[Programme], years: range, prices: np.ndarray) -> Iterator[str]:
        """A warning for each programme whose dollars are not its people at `prices`, by (year, programme)."""
        cost = self.people * prices
        differs = np.abs(self.usd_beside - cost) > _SAME_MONEY * cost + 1
        for k in np.flatnonzero(differs.any(axis=0)).tolist():
            first = differs[:, k].argmax()
            yield (
                f"{self.source} gives both people and usd for {programmes[k].name}, and they disagree. In "
                f"{years[first]} its people cost ${cost[first, k]:,.0f}, not ${self.usd_beside[first, k]:,.0f}. "
                "The people are scored. To score the dollars, empty the people."
            )


class _Entry(NamedTuple):
    row: Row
    programme: int
    measure: str
    value: float
    usd_beside: float = np.nan


def read_schedules(paths: Sequence[str], programmes: Sequence[Programme], dates: Calendar) -> dict[str, OwnSchedule]:
    """Schedules by name: that of a column `scenario`, or else their file's. One alone is called "own".

    Each figure holds until the next one given. Before its first, a programme is as in the status quo.
    """
    schedules: dict[str, OwnSchedule] = {}
    for path in paths:
        table = _table(path)
        for scenario, rows in _scenarios(table).items():
            name = scenario or Path(path).stem
            if name in schedules:
                raise InputError(f"Two schedules are called {name!r}. Rename one's file, or its scenario.")
            schedules[name] = _schedule(table, rows, programmes, dates)
    if len(schedules) == 1:
        return {OWN: next(iter(schedules.values()))}
    for name in schedules:
        check_scenario_name(name)
    return schedules


def check_scenario_name(name: str, others: Iterable[str] = ()) -> None:
    """Refuse a name that a schedule's file could not tell from one of the plan's own, or from `others`."""
    if not plain_name(name) or plain_name(name) in {*map(plain_name, others), *_BUILT_IN - {OWN}}:
        raise InputError(f"The plan has a scenario called {name!r} already, or cannot use that name. Choose another.")


def schedule_headings(path: str) -> list[str]:
    """The columns of a schedule's file."""
    return _table(path).headings


def _table(path: str) -> Table:
    table = read_table(path, ("year", "programme"), _COLUMNS, _SYNONYMS).years_down(_FIGURE)
    if "year" not in table.headings:
        raise InputError(f"{table.name} needs a column year, or a column for each year.")
    if not table.rows:
        raise InputError(f"{table.name} has no rows. Add one for each year in which something changes.")
    return table


def _scenarios(table: Table) -> dict[str, list[Row]]:
    """The rows of each scenario. A plan's own allocation.csv gives its `optimal`, which takes the file's name."""
    names = {plain_name(row["scenario"].text): row["scenario"].name() for row in reversed(table.rows)}
    names.pop("", None)
    if "optimal" in names:
        left_out = [name for name in _BUILT_IN - {"optimal"} if names.pop(name, None)]
        names["optimal"] = ""
        if left_out:
            warn(f"{table.name}: the rows of optimal are scored, and not those of {', '.join(sorted(left_out))}.")
    scenarios: dict[str, list[Row]] = {}
    above = next(iter(names.values()), "") if len(names) < 2 else None
    for row in table.rows:
        written = plain_name(row["scenario"].text)
        if written and written not in names:
            continue
        if not written and len(names) > 1 and above is not None:
            warn(f"{table.name}: a row with no scenario is taken for part of the scenario above it.")
        above = names.get(written, above)
        if above is None:
            raise row["scenario"].error("it is empty. Name the row's scenario.")
        scenarios.setdefault(above, []).append(row)
    return scenarios


def _schedule(table: Table, rows: list[Row], programmes: Sequence[Programme], dates: Calendar) -> OwnSchedule:
    read = _by_row if "programme" in table.headings else _by_column
    dated = [(_year(entry.row, dates), entry) for entry in read(table, rows, programmes)]
    if not dated:
        names = ", ".join(each.name for each in programmes if not each.fixed)
        raise InputError(
            f"{table.name} needs a column year, and either programme with people or usd, "
            f"or one for each level to set: {names}."
        )
    measures = ("level", "people", "usd")
    *arrays, beside = np.full((len(measures) + 1, len(dates.years), len(programmes)), np.nan)
    seen = set()
    for year, entry in sorted(dated, key=lambda each: each[0]):
        if (year, entry.programme) in seen:
            name = programmes[entry.programme].name
            raise InputError(f"{entry.row.where}: {year} must come once for {name}. Remove one.")
        seen.add((year, entry.programme))
        for measure, values in zip(measures, arrays, strict=True):
            values[year - dates.start :, entry.programme] = entry.value if measure == entry.measure else np.nan
        beside[year - dates.start, entry.programme] = entry.usd_beside
    return OwnSchedule(arrays[0], arrays[1], arrays[2], beside, table.name)


def _by_column(table: Table, rows: list[Row], programmes: Sequence[Programme]) -> Iterator[_Entry]:
    """A column holds a programme's levels, unless it says dollars or people. A plan's schedule.csv gives its levels."""
    headings = [name for name in table.headings if name not in ("year", "scenario", "total")]
    if exported := [name for name in headings if name.endswith("_level")]:
        if len(exported) < len(headings):
            warn(f"{table.name}: only the columns that end in _level are read. For people or usd, edit allocation.csv.")
        headings = exported
    columns = {name: _index(name.removesuffix("_level"), programmes) for name in headings}
    others = set(table.headings) - {name for name, index in columns.items() if index is None}
    table.refuse_unknown([*others, *(each.name for each in programmes)])
    table.warn_of_unread(others)
    for name, index in columns.items():
        measure = "people" if _IN_PEOPLE.search(table.as_written.get(name, "")) else "level"
        for row in rows:
            if index is not None:
                yield from _entry(row, row[name], "usd" if row[name].unit == "USD" else measure, programmes, index)


def _by_row(table: Table, rows: list[Row], programmes: Sequence[Programme]) -> Iterator[_Entry]:
    table.refuse_unknown(_COLUMNS)
    table.warn_of_unread(_COLUMNS)
    if len({row["region"].text for row in rows} - {""}) > 1:
        raise InputError(f"{table.name} has several regions. Keep the rows of one, or add them up.")
    for row in rows:
        if (index := _index(row["programme"].text, programmes)) is None:
            raise unknown(f"programme in {row.where}:", row["programme"].text, [each.name for each in programmes])
        cells = [(measure, row[measure]) for measure in ("people", "usd", "level")]
        said = _MEASURES.get(plain_name(row["measure"].text))
        if said and not row[said] and any(cell for _, cell in cells):
            raise row["measure"].error(f"it says {said}, and the figure's heading does not. Call that column value.")
        cells += [(_measure(table, row), row[_FIGURE])] if row[_FIGURE] else []
        entries = [entry for measure, cell in cells for entry in _entry(row, cell, measure, programmes, index)]
        if [entry.measure for entry in entries] == ["people", "usd"]:
            entries = [entries[0]._replace(usd_beside=entries[1].value)]
        if len(entries) > 1:
            raise InputError(f"{row.where} has a {entries[-1].measure} and another figure. Keep one.")
        if not entries and any(name in table.headings for name in ("people", "usd", "level")):
            warn(f"{row.where} has no figure, so the one before it holds. To stop the programme, write 0.")
        yield from entries


def _measure(table: Table, row: Row) -> str:
    """What a figure under a year counts: its row or its unit may say."""
    said = row["measure"]
    if said.unit == "USD" or row[_FIGURE].unit not in ("", "%"):
        return "usd"
    if said.unit == "%" or row[_FIGURE].unit == "%":
        return "level"
    if plain_name(said.text) in ("", "thousands", "millions"):
        warn(f"{table.name}: figures with no unit are read as people. For dollars, put US$ in its title.")
    return _MEASURES.get(plain_name(said.text), "people")


def _entry(row: Row, cell: Cell, measure: str, programmes: Sequence[Programme], index: int) -> Iterator[_Entry]:
    """The cell's figure, if it has one."""
    programme = programmes[index]
    value = {"level": cell.number, "people": cell.count, "usd": cell.dollars}[measure]()
    if value is None:
        return
    if measure == "level" and not 0 <= value <= programme.action.highest:
        raise cell.error(
            f"the level of {programme.name} must be from 0 to {programme.action.highest:g}, not {cell.text}. "
            "For volumes or dollars, use the columns year, programme, and people or usd."
        )
    if value < 0:
        raise cell.error(f"{measure} cannot be below zero. Correct {cell.text}.")
    is_typed = "_level" not in "".join(row.cells) and cell.unit != "%"
    if measure == "level" and programme.action.level_is_coverage and value > MANY_CONTACTS and is_typed:
        warn(f"{cell.where}: {cell.text} is a coverage of {value:.0%}. For {value:g}%, write {value / 100:g}.")
    one_unit = {"people": 1, "usd": programme.price, "level": 0}[measure]
    # A plan's own allocation.csv, which has both people and usd, may hold tiny amounts.
    if 0 < value < one_unit and not (row["people"] and row["usd"]):
        warn(f"{cell.where}: {cell.text} is less than one unit of {programme.name}. Is it a share, or in millions?")
    yield _Entry(row, index, measure, value)


def _index(text: str, programmes: Sequence[Programme]) -> int | None:
    name = programme_named(text, programmes)
    return next((k for k, each in enumerate(programmes) if each.name == name), None)


def _year(row: Row, dates: Calendar) -> int:
    year = row["year"].year()
    if year is None or year not in dates.years:
        raise InputError(
            f"{row.where}: each year must be from {dates.start} to {dates.end - 1}, "
            f"not {row['year'].text!r}. Correct it, or change start_year or years."
        )
    return year
