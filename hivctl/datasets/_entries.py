"""Walking down a table, and collecting the cells of each series."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hivctl.base import InputError
from hivctl.datasets._cells import EMPTY, FIRST_YEAR, LAST_YEAR, parse_figure, parse_year, tidy
from hivctl.datasets._columns import Column, Columns
from hivctl.datasets._fields import Field
from hivctl.datasets._header import Table, is_figure
from hivctl.datasets._meaning import Meaning, describe, plain_words
from hivctl.datasets._places import Place, find_place, is_region, place_of

_WHOLE = re.compile(r"(?i)|all( \w+)?|total|national|overall|country|n/?a|-")
_SUMMARY = re.compile(r"(?i)(grand )?total|average|mean|median|sum|min|max|all years|source|note|last update")
_SEXES = {"f": "female", "w": "female", "m": "male", "t": "", "b": "", "both": "", "all": "", "total": ""}
_SCALES = {"0": "", "1": "", "3": "thousands", "1000": "thousands", "6": "millions", "1000000": "millions"}
# The Global Burden of Disease means a share of all causes by "Percent", and gives rates per 100,000.
_BURDEN_METRICS = {"rate": "per 100,000", "percent": "share of all causes"}


class Cell(NamedTuple):
    """A cell's text, and its indices in the sheet."""

    text: str
    row: int
    column: int


class Entry(NamedTuple):
    """The cells of one figure, by part: "value", "lower", "upper", "range" and "size"."""

    place: Place
    year: float
    cells: dict[str, Cell]
    survey: str


@dataclass
class Series:
    """The figures under one label, which is the column's heading with what the row says."""

    label: str
    from_rows: str
    named: bool
    entries: list[Entry] = field(default_factory=list)


def collect(table: Table, columns: Columns, fields: list[Field], default: Place) -> list[Series]:
    """Every series in a table. Rows that name no place are for the `default`."""
    found: dict[tuple[str, str], Series] = {}
    bound_rows: list[tuple[Field, str, str, Entry]] = []
    last_label = ""
    for row, cells, place, label, survey in _described_rows(table, columns, default):
        is_bound = bool(label and describe(label).part)
        last_label = last_label if is_bound else label
        for one in fields:
            text = cells[one.column.index]
            if not text or parse_figure(text) is EMPTY:
                continue
            year = one.column.year if one.year_column is None else _year(table, row, one.year_column, text)
            if year is None:
                continue
            if columns.width < len(table.sheet.rows[row]):
                _refuse_overflow(table, row, columns.width)
            entry = Entry(one.place or place, year, _cells(one, row, cells), survey)
            if is_bound:
                bound_rows.append((one, label, last_label, entry))
                continue
            if (series := found.get((one.label, label))) is None:
                silent = label and one.meaning == Meaning()
                whole = label if silent else ", ".join(filter(None, (label, one.label)))
                series = found[one.label, label] = Series(whole, label, one.column.role == "named figure")
            series.entries.append(entry)
    if bound_rows:
        _attach_bound_rows(found, bound_rows, table)
    return list(found.values())


def _described_rows(table: Table, columns: Columns, default: Place) -> Iterator[tuple[int, list[str], Place, str, str]]:
    """Each row of figures with its place, its label and its survey's name."""
    keys = [column.index for column in (*columns.places.values(), *columns.labels, *columns.surveys)]
    width = 1 + max(keys + [column.index for column in columns.figures + columns.years], default=0)
    above, section = [""] * width, ""
    merged = _merged_columns(columns)
    seen: dict[tuple[str, ...], tuple[Place, str, str]] = {}
    for row in _rows_with_sections(table):
        cells = table.sheet.rows[row]
        cells = cells + [""] * (width - len(cells))
        lone = max(cells) if len(cells) - cells.count("") == 1 else ""
        for group in merged:
            if not any(cells[index] for index in group):
                for index in group:
                    cells[index] = above[index]
        above = cells
        if lone and not is_figure(lone):
            if len(lone) > 3 and find_place(lone).iso3:
                default, seen = find_place(lone), {}
            elif _heads_section(lone):
                section, seen = (lone if describe(lone).qualifies else ""), {}
            continue
        key = tuple([cells[index] for index in keys])
        if key not in seen:
            place = _place(cells, columns) or default
            seen[key] = (place, _label(cells, columns, section), _survey(cells, columns))
        yield row, cells, *seen[key]


def _heads_section(text: str) -> bool:
    """As "Women" or "Total" does, but not a remark between the rows."""
    meaning = describe(text)
    remark = not text[0].isalnum() or text.lower().startswith("note") or parse_year(text)
    return not remark and parse_figure(text) is None and len(meaning.unread) <= meaning.qualifies


def _merged_columns(columns: Columns) -> list[list[int]]:
    """A place or an indicator that is merged down several rows is stored in the first of them only."""
    place = [column.index for role, column in columns.places.items() if role != "district"]
    return [place, [column.index for column in columns.labels if column.role == "indicator"]]


def _rows_with_sections(table: Table) -> list[int]:
    """A lone cell on the left, just under the header, heads the first section of the body."""
    lone = [row for row in table.header[1:] if not any(table.sheet.rows[row][1:])]
    return lone + table.body


def _place(cells: list[str], columns: Columns) -> Place | None:
    name, code, district = (
        cells[columns.places[role].index] if role in columns.places else "" for role in ("name", "code", "district")
    )
    if not name and not code:
        return None
    place = place_of(name, code)
    if _WHOLE.fullmatch(district) or is_region(district) or find_place(district).key == place.key:
        return place
    return Place(f"{place.name}, {tidy(district)}")


def _label(cells: list[str], columns: Columns, section: str) -> str:
    burden = any("cause" in column.heading.lower() for column in columns.labels)
    texts = [_label_text(column, tidy(cells[column.index]), burden) for column in columns.labels]
    label = ", ".join(dict.fromkeys(filter(None, texts)))
    # A row that names an indicator and has no figures is not a heading for the indicators below it.
    if section and not (describe(section).measure and describe(label).measure):
        return f"{section}, {label}" if label else section
    return label


def _label_text(column: Column, text: str, burden: bool) -> str:
    """A cell in words that keep their meaning away from its column."""
    if parse_figure(text) is EMPTY:
        return ""
    word = plain_words(text).partition(":")[0]
    match column.role:
        case "sex":
            return _SEXES.get(word, text if describe(text).sex or not describe(text).unread else f"among {text}")
        case "age":
            return f"age {text}" if describe(f"age {text}").ages else f"among {text}"
        case "scale":
            return _SCALES.get(word, text)
        case "subgroup" if describe(text).unread:
            return f"among {text}"
        case "qualifier" if burden:
            return _BURDEN_METRICS.get(word, text)
    return text


def _survey(cells: list[str], columns: Columns) -> str:
    for column in columns.surveys:
        text = tidy(cells[column.index]).lower()
        if column.role == "source":
            # A model's estimates may credit surveys at length, so only a short source counts as one.
            if describe(text).survey and len(text.split()) < 5:
                return text
        elif parse_figure(text) is not EMPTY and not re.search(r"^(false|no|n|0)$|estimate|unaids|spectrum", text):
            return "survey" if text in ("true", "yes", "y", "1") or is_figure(text) else text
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


def _attach_bound_rows(
    found: dict[tuple[str, str], Series], bound_rows: list[tuple[Field, str, str, Entry]], table: Table
) -> None:
    """A bound in a row of its own belongs to the row that says the same, or else to the one above."""
    owners = {
        (heading, describe(label).stem, entry.place, entry.year): entry
        for (heading, label), series in found.items()
        for entry in series.entries
    }
    for one, label, above, bound in bound_rows:
        said, cell = describe(label), bound.cells["value"]
        owner = owners.get((one.label, said.stem, bound.place, bound.year))
        if owner is None and not (said.qualifies and not said.unit):
            owner = owners.get((one.label, describe(above).stem, bound.place, bound.year))
        if owner and parse_figure(owner.cells.setdefault(said.part, cell).text) != parse_figure(cell.text):
            raise InputError(
                f"{table.sheet.where(cell.row, cell.column)}: this conflicts with row "
                f"{owner.cells[said.part].row + 1}, for the same year. Keep one of them."
            )
