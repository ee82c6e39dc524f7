"""Matching each column of figures with the columns of its bounds and sample size."""

import re
from dataclasses import dataclass, field

from hivctl.base import InputError
from hivctl.datasets._columns import Column, Columns
from hivctl.datasets._header import Table
from hivctl.datasets._meaning import Meaning, describe, plain_words
from hivctl.datasets._places import Place, find_place


@dataclass
class Field:
    """A column of figures. `parts` has the columns that go with it, and `signs` those that hold < or >."""

    column: Column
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
    every = [_field(column) for column in _without_doubles(_headed(table, columns.figures))]
    is_part = [f.column.role == "sign" or (f.column.role == "figure" and bool(f.meaning.part)) for f in every]
    fields = [f for f, part in zip(every, is_part, strict=True) if not part]
    peers: dict[object, list[Field]] = {}
    for one in fields:
        peers.setdefault(one.column.year, []).append(one)
    for one in (f for f, part in zip(every, is_part, strict=True) if part and f.column.cells):
        if owner := _owner(one, peers.get(one.column.year, [])):
            slots = owner.signs if one.column.role == "sign" else owner.parts
            slots[one.meaning.part or "value"] = one.column.index
    for one in fields:
        one.year_column = _year_column(one, fields, columns, table)
    named = [one for one in fields if one.column.role == "named figure"]
    return [one for one in fields if one.column.cells and (not named or one in named or _is_population(one))]


def _is_population(one: Field) -> bool:
    return one.meaning.indicator == "population"


def _headed(table: Table, figures: list[Column]) -> list[Column]:
    """Numbers under no heading are row numbers, or else a sign that the columns have slipped."""
    filled = [column for column in figures if column.cells]
    if len(filled) < 2 or any(column.role == "named figure" for column in filled):
        return figures
    kept = []
    for column in figures:
        if column.heading or not column.cells or (table.year_column is None and _has_year(table, column)):
            kept.append(column)
        elif column.index > 0:
            row = next(row for row in table.body if table.cell(row, column.index))
            raise InputError(
                f"{table.sheet.where(row, column.index)}: these figures have no heading. Add one, put quotes "
                "around numbers that hold commas, or name the column to read with --value-column."
            )
    return kept


def _has_year(table: Table, column: Column) -> bool:
    return any(table.cell(row, column.index) for row in table.header)


def _without_doubles(figures: list[Column]) -> list[Column]:
    """WHO gives each figure twice, as a number and as printed. The printed one wins if it says more."""
    numeric = [c for c in figures if "numeric" in plain_words(c.heading) and c.role != "named figure"]
    printed = [c for c in figures if plain_words(c.heading) == "value"]
    if not numeric or not printed:
        return figures
    richer = printed[0].role == "named figure" or printed[0].share(lambda cell: re.search(r"[<>\[]", cell))
    return [column for column in figures if column not in (numeric if richer else printed)]


def _field(column: Column) -> Field:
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


def _owner(part: Field, peers: list[Field]) -> Field | None:
    """The figures that a bound belongs to: those that its heading names, or else the nearest on its left."""
    name, said = part.meaning.part or "value", part.meaning
    free = [f for f in peers if name not in (f.signs if part.column.role == "sign" else f.parts)]
    free = [f for f in free if part.place in (None, f.place)]
    if name == "size":
        free = [f for f in free if f.meaning.measure == "prevalence"] or [f for f in free if not f.meaning.measure]
    if said.measure or said.ages or said.sex or said.unread:
        same = [f for f in free if f.meaning.stem == said.stem]
        free = same or [f for f in free if _agrees(said, f.meaning)]
    at = part.column.index
    return min(free, key=lambda f: (f.column.index > at, abs(f.column.index - at)), default=None)


def _agrees(bound: Meaning, figure: Meaning) -> bool:
    """A bound's heading may leave out what its figure's says, but not contradict it."""
    stated = zip((bound.measure, bound.ages, bound.sex), (figure.measure, figure.ages, figure.sex), strict=True)
    return all(ours in ("", theirs) for ours, theirs in stated)


def _year_column(one: Field, fields: list[Field], columns: Columns, table: Table) -> int | None:
    if table.year_column is None or len(columns.years) < 2:
        return table.year_column
    first_figure = fields[0].column.index
    later = [year.index for year in columns.years if first_figure < year.index < one.column.index]
    return max(later, default=table.year_column)
