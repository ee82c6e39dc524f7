"""Walking down a table, and collecting the cells of each series."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from hivctl.base import InputError
from hivctl.readers._cells import EMPTY, FIRST_YEAR, LAST_YEAR, is_figure, parse_figure, parse_year
from hivctl.readers._columns import Columns
from hivctl.readers._fields import Field
from hivctl.readers._header import Table
from hivctl.readers._meaning import Meaning, describe
from hivctl.readers._places import Place
from hivctl.readers._row_labels import DescribedRow, described_rows
from hivctl.readers._sheets import column_letters

_SUMMARY = re.compile(r"(?i)(grand )?total|average|mean|median|sum|min|max|all years|source|note|last update")


class Cell(NamedTuple):
    """A cell's text, and its indices in the sheet."""

    text: str
    row: int
    column: int


class Entry(NamedTuple):
    """The cells of one figure, by part: "value", "lower", "upper", "range", "error" and the sample's size."""

    place: Place
    year: float
    cells: dict[str, Cell]
    survey: str


@dataclass
class CellSeries:
    """The figures under one `label`: the column's `heading` with what the rows say, which is `from_rows`.

    It is `named` if the user chose its column. `notes` are cautions about its rows.
    """

    label: str
    heading: str
    from_rows: str
    named: bool
    entries: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class BoundRow(NamedTuple):
    """A bound in a row of its own, with its column's heading, its label, and the label of the figures above it."""

    heading: str
    label: str
    above: str
    entry: Entry


def collect(table: Table, columns: Columns, fields: list[Field], default: Place) -> list[CellSeries]:
    """Every series in a table. Rows that name no place are for the `default`."""
    rows = list(described_rows(table, columns, default))
    bounds = _bound_labels({row.label for row in rows})
    found: dict[tuple[str, str], CellSeries] = {}
    bound_rows: list[BoundRow] = []
    last_label = ""
    for row in rows:
        if row.label not in bounds:
            last_label = row.label
        for one in fields:
            entry = _entry(table, columns, one, row)
            if entry is None:
                continue
            if row.label in bounds:
                bound_rows.append(BoundRow(one.label, row.label, last_label, entry))
                continue
            if (one.label, row.label) not in found:
                found[one.label, row.label] = _new_series(one, row.label)
            found[one.label, row.label].entries.append(entry)
    if bound_rows:
        _attach_bound_rows(found, bound_rows, table)
    for series in found.values():
        if note := _merging_note(table, columns, series):
            series.notes.append(note)
    return list(found.values())


def _bound_labels(labels: set[str]) -> set[str]:
    """The labels of rows that hold bounds. "Median birth interval" does not, as no row holds a "median birth"."""
    stems = {describe(label).stem for label in labels if not describe(label).part}
    parts = {label: describe(label) for label in labels if describe(label).part}
    return {label for label, said in parts.items() if not said.unread or said.stem in stems}


def _new_series(one: Field, label: str) -> CellSeries:
    sizes_a_group = describe(label).group and "size" in one.label.lower()
    silent = label and one.meaning == Meaning() and not sizes_a_group
    whole = label if silent else ", ".join(filter(None, (label, one.label)))
    return CellSeries(whole, one.label, label, one.column.role == "named figure")


def _entry(table: Table, columns: Columns, one: Field, row: DescribedRow) -> Entry | None:
    text = row.cells[one.column.index]
    if not text or parse_figure(text) is EMPTY:
        return None
    year = one.column.year if one.year_column is None else _year(table, row.position, one.year_column, text)
    if year is None:
        return None
    if columns.width < len(table.sheet.rows[row.position]):
        _refuse_overflow(table, row.position, columns.width)
    return Entry(one.place or row.place, year, _cells(one, row.position, row.cells), row.survey)


def _merging_note(table: Table, columns: Columns, series: CellSeries) -> str:
    """A warning if one place's rows differ in a column that is not understood, and so may be different series."""
    for column in columns.unknown:
        first: dict[tuple[Place, str], str] = {}
        for entry in series.entries:
            text = table.cell(entry.cells["value"].row, column.index)
            other = first.setdefault((entry.place, entry.survey), text)
            if text.casefold() != other.casefold():
                return (
                    f"Rows of {table.sheet.source} differ in column {column_letters(column.index)} "
                    f"({column.heading or 'no heading'}), which is not understood, and are read as one series. If they "
                    "are for different people or places, head that column sex, age, group or region."
                )
    return ""


def _year(table: Table, row: int, column: int, figure: str) -> float | None:
    """The year of a row, or None for a footer."""
    text = table.cell(row, column)
    year = parse_year(text)
    if year is None and is_figure(figure):
        first = next(filter(None, table.sheet.rows[row]))
        if not (_SUMMARY.match(text) or (not text and _SUMMARY.match(first))):
            raise InputError(
                f"{table.sheet.where(row, column)}: cannot read {text[:40]!r} as a year. "
                f"Write a year from {FIRST_YEAR} to {LAST_YEAR}, with four digits."
            )
    return year


def _refuse_overflow(table: Table, row: int, width: int) -> None:
    if width and table.sheet.comma_separated and any(table.sheet.rows[row][width:]):
        raise InputError(
            f"{table.sheet.where(row, width)}: the row has more cells than the header. "
            "Put quotes around cells that hold commas, or add the missing heading."
        )


def _cells(one: Field, row: int, cells: list[str]) -> dict[str, Cell]:
    found = {"value": Cell(cells[one.column.index], row, one.column.index)}
    for part, index in one.parts.items():
        if cells[index]:
            found[part] = Cell(cells[index], row, index)
    for part, index in one.signs.items():
        if part in found and is_figure(cells[index] + found[part].text):
            found[part] = found[part]._replace(text=cells[index] + found[part].text)
    return found


def _attach_bound_rows(found: dict[tuple[str, str], CellSeries], bound_rows: list[BoundRow], table: Table) -> None:
    """A bound in a row of its own belongs to the row that says the same, or else to the one above."""
    owners = {
        (heading, describe(label).stem, entry.place, entry.year): entry
        for (heading, label), series in found.items()
        for entry in series.entries
    }
    for heading, label, above, bound in bound_rows:
        said = describe(label)
        cell = bound.cells["value"]
        owner = owners.get((heading, said.stem, bound.place, bound.year))
        if owner is None and not (said.qualifies and not said.unit):
            owner = owners.get((heading, describe(above).stem, bound.place, bound.year))
        if owner is None:
            continue
        earlier = owner.cells.setdefault(said.part, cell)
        # Among a publisher's other series, "lower secondary" and the like may pass for bounds, and do no harm.
        matters = said.measure or not said.unread
        if matters and parse_figure(earlier.text) != parse_figure(cell.text):
            raise InputError(
                f"{table.sheet.where(cell.row, cell.column)}: this conflicts with row "
                f"{earlier.row + 1}, for the same year. Keep one of them."
            )
