"""Spreadsheets, with each cell as its author saw it.

calamine gives the stored values. It reads an error such as #REF! as an empty cell, and 6.5% as 0.065, so each format
is scanned for those cells too.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias
from xml.etree.ElementTree import Element, ParseError

from defusedxml import ElementTree

from hivctl.base import InputError

MOST_CELLS = 50_000_000
# Stands for a formula that was saved without its result, as programs other than spreadsheets save them.
NOT_CALCULATED = "#UNCALCULATED!"

# A cell's sheet, row and column, and its error, "%", or _HIDDEN for the whole row.
Mark: TypeAlias = tuple[str, int, int, str]
# The row and column of the first and the last of some merged cells.
Merged: TypeAlias = tuple[tuple[int, int], tuple[int, int]]

_HIDDEN = "hidden"
_IS_HIDDEN = re.compile(rb"""\bhidden\s*=\s*["'](1|true)""")
_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(row|c)([\s/][^<>]*)?>")
_REFERENCE = re.compile(rb"""\br\s*=\s*["']([A-Za-z]{0,3})(\d{1,9})""")
_STYLE = re.compile(rb"""\bs\s*=\s*["'](\d{1,9})""")
_TYPE = re.compile(rb"""\bt\s*=\s*["'](\w+)""")
_FORMULA_AND_VALUE = re.compile(
    rb"\s*(<(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>))?\s*(?:<(?:\w+:)?v\b[^<>]*>([^<]*))?"
)


class Tab(NamedTuple):
    """One sheet of a workbook."""

    name: str
    rows: list[list[Any]]
    hidden: bool
    hidden_rows: frozenset[int]
    merged: tuple[Merged, ...]


def read_workbook(content: bytes, archive: zipfile.ZipFile | None, source: str) -> list[Tab]:
    """The sheets of an xlsx, xls or ods file. `archive` is the same content, if that is a zip."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        # The reader trusts the sizes that an archive declares, and this finds a false one.
        if archive and (damaged := archive.testzip()):
            raise ValueError(f"{damaged} fails its checksum")
        marks = list(_marks(archive, source)) if archive else []
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        tabs = []
        for one in book.sheets_metadata:
            sheet = book.get_sheet_by_name(one.name)
            rows = sheet.to_python(skip_empty_area=False)
            for name, row, column, mark in marks:
                if name == one.name and mark != _HIDDEN:
                    _apply(rows, row, column, mark)
            hidden = frozenset(row for name, row, _, mark in marks if (name, mark) == (one.name, _HIDDEN))
            merged = tuple(sheet.merged_cell_ranges or ())
            tabs.append(Tab(one.name, rows, one.visible != SheetVisibleEnum.Visible, hidden, merged))
    except InputError:
        raise
    except (CalamineError, ParseError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"Cannot read {source} as a workbook ({error}). Save it as xlsx or CSV.") from None
    return tabs


def _marks(archive: zipfile.ZipFile, source: str) -> Iterator[Mark]:
    if "xl/workbook.xml" in archive.namelist():
        yield from _xlsx_marks(archive, source)
    elif "content.xml" in archive.namelist():
        yield from _ods_marks(archive, source)


def _apply(rows: list[list[Any]], row: int, column: int, mark: str) -> None:
    rows.extend([] for _ in range(row + 1 - len(rows)))
    cells = rows[row]
    cells.extend([""] * (column + 1 - len(cells)))
    if mark != "%":
        cells[column] = mark
    elif isinstance(cells[column], int | float):
        cells[column] = f"{cells[column] * 100:.12g}%"


def _is_percent_format(code: str) -> bool:
    """A quoted or escaped sign is only printed after the number, and does not multiply it."""
    return "%" in re.sub(r'"[^"]*"|[\\_].', "", code)


def _check_area(area: int, source: str) -> None:
    if area > MOST_CELLS:
        raise InputError(
            f"{source} spans over the limit of {MOST_CELLS:,} cells. Delete stray cells far from the table."
        )


def _xlsx_marks(archive: zipfile.ZipFile, source: str) -> Iterator[Mark]:
    """This pass also refuses a sheet too vast to lay out in memory."""
    styles = _percent_styles(archive)
    area = 0
    for name, part in _sheet_parts(archive):
        height = width = 0
        for row, column, attributes, error in _filled_cells(archive.read(part)):
            height = max(height, row)
            width = max(width, column)
            if error or (styles and (style := _STYLE.search(attributes)) and int(style[1]) in styles):
                yield name, row - 1, column - 1, error or "%"
        area += height * width
        _check_area(area, source)


def _filled_cells(sheet: bytes) -> Iterator[tuple[int, int, bytes, str]]:
    """Each cell's row and column from 1, its attributes and its error. One with no position follows the last.

    The first cell of a hidden row is also given with _HIDDEN for its error.
    """
    row = column = 0
    hidden = False
    for tag in _ROW_OR_CELL.finditer(sheet):
        kind, attributes = tag.groups(b"")
        reference = _REFERENCE.search(attributes)
        if kind == b"row":
            row = int(reference[2]) if reference else row + 1
            column = 0
            hidden = bool(_IS_HIDDEN.search(attributes))
            continue
        column = _column_number(reference[1]) if reference else column + 1
        if not attributes.endswith(b"/"):
            if hidden:
                yield row, column, attributes, _HIDDEN
                hidden = False
            yield int(reference[2]) if reference else row, column, attributes, _error(sheet, tag.end(), attributes)


def _error(sheet: bytes, start: int, attributes: bytes) -> str:
    content = _FORMULA_AND_VALUE.match(sheet, start)
    formula, value = content.groups(b"") if content else (b"", b"")
    kind = found[1] if (found := _TYPE.search(attributes)) else b""
    if kind == b"e":
        return value.decode(errors="replace") or "#VALUE!"
    return NOT_CALCULATED if formula and not value and kind != b"str" else ""


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number


def _percent_styles(archive: zipfile.ZipFile) -> set[int]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = _BUILT_IN_PERCENT_FORMATS | {
        custom.get("numFmtId", "")
        for custom in styles.iterfind("{*}numFmts/{*}numFmt")
        if _is_percent_format(custom.get("formatCode", ""))
    }
    return {i for i, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")) if style.get("numFmtId") in formats}


def _sheet_parts(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
        yield sheet.get("name", ""), posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")


def _ods_marks(archive: zipfile.ZipFile, source: str) -> Iterator[Mark]:
    """OpenDocument stores a run of equal rows or cells once, with its length."""
    for sheet in ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}spreadsheet/{*}table"):
        name = _attributes(sheet, "name")[0]
        for rows, row in _runs(sheet.findall(".//{*}table-row"), "number-rows-repeated"):
            if {"collapse", "filter"} & set(_attributes(row, "visibility")) and "".join(row.itertext()).strip():
                _check_area(rows.stop, source)
                yield from ((name, i, 0, _HIDDEN) for i in rows)
            for columns, cell in _runs(list(row), "number-columns-repeated"):
                if mark := _ods_mark(cell):
                    _check_area(rows.stop * columns.stop, source)
                    yield from ((name, i, j, mark) for i in rows for j in columns)


def _ods_mark(cell: Element) -> str:
    types = _attributes(cell, "value-type")
    if "error" in types:
        return "".join(cell.itertext()).strip() or "#VALUE!"
    return "%" if "percentage" in types else ""


def _runs(elements: list[Element], attribute: str) -> Iterator[tuple[range, Element]]:
    start = 0
    for element in elements:
        length = int(next(iter(_attributes(element, attribute)), 1))
        yield range(start, start + length), element
        start += length


def _attributes(element: Element, name: str) -> list[str]:
    """The values of the attributes with this name, in any namespace."""
    return [value for key, value in element.items() if key.endswith(f"}}{name}")]
