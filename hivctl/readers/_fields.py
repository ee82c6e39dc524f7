"""Matching each column of figures with the columns of its bounds and sample size."""

import re
from dataclasses import dataclass, field

from hivctl.base import InputError
from hivctl.readers._cells import EMPTY, parse_figure
from hivctl.readers._columns import Columns, SheetColumn
from hivctl.readers._header import Table
from hivctl.readers._meaning import Meaning, describe, plain_words
from hivctl.readers._places import Place, find_place

_BOUNDS = ("lower", "upper", "range", "error")
# This many rows show which figures a column of bounds can belong to.
_ROWS_COMPARED = 50


@dataclass
class Field:
    """A column of figures. `parts` has the columns that go with it, and `signs` those that hold < or >."""

    column: SheetColumn
    label: str
    place: Place | None
    year_column: int | None = None
    parts: dict[str, int] = field(default_factory=dict)
    signs: dict[str, int] = field(default_factory=dict)

    @property
    def meaning(self) -> Meaning:
        """What the heading says."""
        return describe(self.label)


def find_fields(table: Table, columns: Columns) -> list[Field]:
    """The table's series of figures, from left to right."""
    every = [_field(column) for column in _without_doubles(_headed(table, columns))]
    fields = _without_attributes([one for one in every if not _is_part(one)], columns)
    peers: dict[object, list[Field]] = {}
    for one in fields:
        peers.setdefault(one.column.year, []).append(one)
    # The people who were tested say more of a survey's precision than their weighted number does.
    parts = sorted(filter(_is_part, every), key=lambda one: " weighted" in plain_words(one.label))
    for one in (part for part in parts if part.column.cells):
        if owner := _owner(one, peers.get(one.column.year, []), table, columns):
            slots = owner.signs if one.column.role == "sign" else owner.parts
            slots[one.meaning.part or "value"] = one.column.index
        elif one.meaning.unread and one.column.role == "figure" and not _rows_name_the_series(columns):
            fields.append(one)
        elif one.meaning.part in _BOUNDS and one.column.role == "figure" and not one.meaning.unread:
            where = table.sheet.where(table.header[-1], one.column.index)
            columns.notes.append(f"{where} ({one.label}) is not used, as no column of values fits its heading.")
    fields.sort(key=lambda one: one.column.index)
    for one in fields:
        one.year_column = _year_column(one, fields, columns, table)
    named = [one for one in fields if one.column.role == "named figure"]
    return [one for one in fields if one.column.cells and (not named or one in named or _is_population(one))]


def _is_part(one: Field) -> bool:
    return one.column.role == "sign" or (one.column.role == "figure" and bool(one.meaning.part))


def _rows_name_the_series(columns: Columns) -> bool:
    return any(column.role == "indicator" and column.cells for column in columns.labels)


def _without_attributes(fields: list[Field], columns: Columns) -> list[Field]:
    """Where rows name their indicator and a column is headed "Value" or "Rate", one headed "Precision" is not that."""
    has_value = any(one.meaning._replace(unit="") == Meaning() and one.column.cells and one.label for one in fields)
    if not (has_value and _rows_name_the_series(columns)):
        return fields
    return [one for one in fields if one.column.role != "figure" or not _is_attribute(one)]


def _is_attribute(one: Field) -> bool:
    flag = plain_words(one.label).startswith("is ")
    return flag or (bool(one.meaning.unread) and not (one.meaning.measure or one.meaning.sex or one.meaning.ages))


def _is_population(one: Field) -> bool:
    return one.meaning.indicator == "population"


def _headed(table: Table, columns: Columns) -> list[SheetColumn]:
    """Numbers under no heading are row numbers or a key to sort by, or else a sign that the columns have slipped."""
    figures = columns.figures
    filled = [column for column in figures if column.cells]
    if len(filled) < 2 or any(column.role == "named figure" for column in filled):
        return figures
    kept = []
    for column in figures:
        if column.heading or not column.cells or (table.year_column is None and _has_year(table, column)):
            kept.append(column)
        elif column.index > 0 and not (column is filled[-1] and _is_sort_key(table, column)):
            row = next(row for row in table.body if table.cell(row, column.index))
            fault = f"{table.sheet.where(row, column.index)}: these figures have no heading"
            if not _rows_name_the_series(columns) and not any(describe(one.heading).measure for one in filled):
                raise InputError(
                    f"{fault}. Add one, put quotes around numbers that hold commas, or name the column to read with "
                    "--value-column."
                )
            # Between commas, a row that runs past the header has slipped, and is dealt with by itself.
            if not (table.sheet.comma_separated and column.index >= columns.width):
                columns.notes.append(f"{fault}, and are not read.")
    return kept


def _is_sort_key(table: Table, column: SheetColumn) -> bool:
    """Whole numbers in every row of figures. Cells that slipped at a comma would not be in a workbook, nor rise."""
    rows = [row for row in table.body if sum(map(bool, table.sheet.rows[row])) > 2]
    cells = [table.cell(row, column.index) for row in rows]
    if not table.sheet.comma_separated:
        return all(cell.isdecimal() for cell in cells if cell)
    has_heading_cell = any(len(table.sheet.rows[row]) > column.index for row in table.header)
    return has_heading_cell and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells) > 1


def _has_year(table: Table, column: SheetColumn) -> bool:
    return any(table.cell(row, column.index) for row in table.header)


def _without_doubles(figures: list[SheetColumn]) -> list[SheetColumn]:
    """WHO gives each figure twice, as a number and as printed. The printed one wins if it says more."""
    if any(plain_words(column.heading) == "mean" for column in figures):
        # A model's output may sum each figure up in three ways.
        others = [c for c in figures if plain_words(c.heading) in ("median", "mode") and c.role != "named figure"]
        figures = [column for column in figures if column not in others]
    numeric = [c for c in figures if "numeric" in plain_words(c.heading) and c.role != "named figure"]
    printed = [c for c in figures if plain_words(c.heading) == "value"]
    if not numeric or not printed:
        return figures
    richer = printed[0].role == "named figure" or printed[0].share(lambda cell: re.search(r"[<>\[]", cell))
    return [column for column in figures if column not in (numeric if richer else printed)]


def _field(column: SheetColumn) -> Field:
    """A heading may name a country, alone or as in "Kenya prevalence"."""
    for heading in column.headings:
        if len(heading) > 2 and (place := find_place(heading)).iso3:
            return Field(column, " ".join(h for h in column.headings if h and h != heading), place)
    unread = describe(column.heading).unread
    name = " ".join(unread)
    if len(name) > 3 and (place := find_place(name)).iso3:
        rest = re.sub(rf"\b({'|'.join(unread)})\b", " ", plain_words(column.heading))
        return Field(column, " ".join(rest.split()), place)
    return Field(column, column.heading, None)


def _owner(part: Field, peers: list[Field], table: Table, columns: Columns) -> Field | None:
    """The figures that a bound belongs to: those that its heading names, or else the nearest that it can bound."""
    said = part.meaning
    name = said.part or "value"
    if part.column.role == "sign":
        said = said._replace(unread=())
    free = [f for f in peers if name not in (f.signs if part.column.role == "sign" else f.parts)]
    free = [f for f in free if part.place in (None, f.place)]
    if name in ("size", "effective size"):
        free = [f for f in free if f.meaning.measure == "prevalence"] or [f for f in free if not f.meaning.measure]
    if said.measure or said.ages or said.sex or said.group or said.unread:
        same = [f for f in free if f.meaning.stem == said.stem]
        free = same or [f for f in free if _agrees(said, f.meaning)]
    at = part.column.index
    free.sort(key=lambda f: (f.column.index > at, abs(f.column.index - at)))
    if len(free) > 1 and name in _BOUNDS and part.column.role != "sign":
        free = [f for f in free if _can_bound(part, f, table, columns)] or free
    if len(free) > 1 and name == "error" and len({f.column.index > at for f in free}) == 1:
        # It stands before or after them all, so its position says little. Surveys give errors of prevalence.
        nearest = free[0]
        free.sort(key=lambda f: f.meaning.measure != "prevalence")
        if free[0] is not nearest or nearest.meaning.measure != "prevalence" or free[1].meaning.measure == "prevalence":
            columns.notes.append(
                f"{part.label!r} in {table.sheet.source} is taken as the standard error of {free[0].label!r}. "
                "If it is another column's, put that column's name in its heading."
            )
    return next(iter(free), None)


def _can_bound(part: Field, owner: Field, table: Table, columns: Columns) -> bool:
    """Whether most of a column's values lie between these bounds, or are of a size to have this standard error."""
    name = part.meaning.part
    partner = {"lower": "upper", "upper": "lower"}.get(name)
    at = part.column.index
    beside = [
        one.index for one in columns.figures if abs(one.index - at) == 1 and describe(one.heading).part == partner
    ]
    beside.sort(reverse=name == "lower")
    verdicts = []
    for row in table.body[:: len(table.body) // _ROWS_COMPARED + 1]:
        figure, own, *other = (parse_figure(table.cell(row, i)) or EMPTY for i in (owner.column.index, at, *beside))
        number = own.centre.value
        if name == "range":
            ends = [own.lower.value, own.upper.value]
        elif name == "error":
            ends = [number / 2, number * 1000]
        elif other:
            ends = sorted([number, other[0].centre.value])
        else:
            ends = [number, number * 10] if name == "lower" else [number / 10, number]
        if figure.centre.value > 0 and sum(ends) > 0:
            verdicts.append(ends[0] <= figure.centre.value <= ends[1])
    return 2 * sum(verdicts) >= len(verdicts)


def _agrees(bound: Meaning, figure: Meaning) -> bool:
    """A bound's heading may leave out what its figure's says, but not contradict it."""
    labels = ("measure", "ages", "sex", "group")
    if any(getattr(bound, label) not in ("", getattr(figure, label)) for label in labels):
        return False
    # "Low birthweight" is no bound of the column beside it. "Sample size (adults surveyed)" still is its size.
    return bound.part in ("size", "effective size") or set(bound.unread) <= set(figure.unread)


def _year_column(one: Field, fields: list[Field], columns: Columns, table: Table) -> int | None:
    if table.year_column is None or len(columns.years) < 2:
        return table.year_column
    first_figure = fields[0].column.index
    later = [year.index for year in columns.years if first_figure < year.index < one.column.index]
    return max(later, default=table.year_column)
