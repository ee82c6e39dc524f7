"""Walking down a table, and collecting the cells of each series."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from hivctl.readers._cells import EMPTY, FIRST_YEAR, LAST_YEAR, is_figure, last_month, parse_figure
from hivctl.readers._columns import Columns
from hivctl.readers._fields import Field
from hivctl.readers._header import Table, noted_year
from hivctl.readers._labels import whom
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
    """The cells of one figure, by part: "value", "lower", "upper", "range", "error" and the sample's size.

    `month` ends the part of the year that it is for, if one is given. `fault` says why it cannot be used.
    """

    place: Place
    year: float
    cells: dict[str, Cell]
    survey: str
    month: int = 0
    fault: str = ""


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
    rows = described_rows(table, columns, default)
    bounds = _bound_labels({row.label for row in rows})
    found: dict[tuple[str, str], CellSeries] = {}
    bound_rows: list[BoundRow] = []
    last_label = ""
    for row in rows:
        if row.label not in bounds:
            last_label = row.label
        for one in fields:
            entry = _entry(table, columns, one, row)
            if entry is None or (one.meaning.measure == "population" and _has_other_denominator(row.label)):
                continue
            if row.label in bounds:
                bound_rows.append(BoundRow(one.label, row.label, last_label, entry))
                continue
            if (one.label, row.label) not in found:
                found[one.label, row.label] = _new_series(one, row.label)
            found[one.label, row.label].entries.append(entry)
    if bound_rows:
        columns.notes += _attach_bound_rows(found, bound_rows, table)
    for series in found.values():
        series.notes += filter(None, [*columns.notes, _merging_note(table, columns, series)])
    return list(found.values())


def _bound_labels(labels: set[str]) -> set[str]:
    """The labels of rows that hold bounds. "Median birth interval" does not, as no row holds a "median birth"."""
    stems = {describe(label).stem for label in labels if not describe(label).part}
    parts = {label: describe(label) for label in labels if describe(label).part}
    return {label for label, said in parts.items() if not said.unread or said.stem in stems}


def _has_other_denominator(label: str) -> bool:
    """Whether a row is of an indicator beside which a column "Population" may count other people than everyone."""
    said = describe(label)
    of_everyone = said.usable in ("prevalence", "incidence", "plhiv", "new_infections", "new_diagnoses", "aids_deaths")
    return bool(said.measure or said.vague) and not of_everyone


def _new_series(one: Field, label: str) -> CellSeries:
    said = describe(label)
    if said.measure and one.meaning.measure == "population":
        label = ", ".join(whom(said.sex or "all", said.ages, said.group or "all"))
    sizes_a_group = said.group and "size" in one.label.lower()
    silent = label and one.meaning == Meaning() and not sizes_a_group
    whole = label if silent else ", ".join(filter(None, (label, one.label)))
    return CellSeries(whole, one.label, label, one.column.role == "named figure")


def _entry(table: Table, columns: Columns, one: Field, row: DescribedRow) -> Entry | None:
    text = row.cells[one.column.index]
    if not text or parse_figure(text) is EMPTY:
        return None
    year = one.column.year
    fault = one.column.fault
    if one.year_column is not None:
        written = table.cell(row.position, one.year_column)
        year = noted_year(written)
        if (
            year is None
            and is_figure(text)
            and not _SUMMARY.match(written or next(filter(None, table.sheet.rows[row.position])))
        ):
            year = math.nan
            fault = (
                f"{table.sheet.where(row.position, one.year_column)}: cannot read {written[:40]!r} as a year. "
                f"Write a year from {FIRST_YEAR} to {LAST_YEAR}, with four digits."
            )
    if year is None:
        return None
    if table.sheet.comma_separated and columns.width and any(row.cells[columns.width :]):
        fault = (
            f"{table.sheet.where(row.position, columns.width)}: the row has more cells than the header. "
            "Put quotes around cells that hold commas, or add the missing heading."
        )
    month = max((last_month(table.cell(row.position, period.index)) for period in columns.periods), default=0)
    return Entry(one.place or row.place, year, _cells(one, row.position, row.cells), row.survey, month, fault)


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


def _cells(one: Field, row: int, cells: list[str]) -> dict[str, Cell]:
    found = {"value": Cell(cells[one.column.index], row, one.column.index)}
    for part, index in one.parts.items():
        if cells[index]:
            found[part] = Cell(cells[index], row, index)
    for part, index in one.signs.items():
        if part in found and is_figure(cells[index] + found[part].text):
            found[part] = found[part]._replace(text=cells[index] + found[part].text)
    return found


def _attach_bound_rows(found: dict[tuple[str, str], CellSeries], bound_rows: list[BoundRow], table: Table) -> list[str]:
    """A bound in a row of its own belongs to the row that says the same, or else to the one above. Returns cautions."""
    owners: dict[tuple[object, ...], Entry] = {}
    for (heading, label), series in found.items():
        stem = describe(label).stem
        for entry in series.entries:
            owners[heading, stem, entry.place, entry.year] = entry
            if stem.qualifies:
                # The value's row may say "point estimate" in words that are not known.
                owners.setdefault((heading, stem._replace(unread=()), entry.place, entry.year), entry)
    unused = []
    for heading, label, above, bound in bound_rows:
        said = describe(label)
        cell = bound.cells["value"]
        names_its_owner = said.qualifies and not said.unit
        stems = [said.stem] if names_its_owner else [said.stem, describe(above).stem]
        owner = next(filter(None, (owners.get((heading, stem, bound.place, bound.year)) for stem in stems)), None)
        differs = owner and parse_figure(owner.cells.setdefault(said.part, cell).text) != parse_figure(cell.text)
        # Among a publisher's other series, "lower secondary" and the like may pass for bounds, and do no harm.
        if (owner is None or differs) and (said.usable or not said.unread):
            unused.append(table.sheet.where(cell.row, cell.column))
    more = f", and {len(unused) - 1:,} more like it" if unused[1:] else ""
    return [f"{unused[0]}{more}: this bound is not used, as its value is missing or has another."] if unused else []
