"""Spreadsheets, with each cell as its author saw it."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import ParseError

from defusedxml import ElementTree

from hivctl.base import InputError

MOST_CELLS = 50_000_000

_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(row|c)([\s/][^<>]*)?>")
_REFERENCE = re.compile(rb"""\br\s*=\s*["']([A-Za-z]{0,3})(\d{1,9})""")
_STYLE = re.compile(rb"""\bs\s*=\s*["'](\d{1,9})""")


def read_workbook(content: bytes, archive: zipfile.ZipFile | None, source: str) -> dict[str, list[list[Any]]]:
    """The cells of each sheet. One that is formatted as a percentage stores 0.065, and is given as "6.5%"."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        # The reader trusts the sizes that an archive declares, and this finds a false one.
        if archive and (damaged := archive.testzip()):
            raise ValueError(f"{damaged} fails its checksum")
        percents = _percent_cells(archive, source) if archive and "xl/workbook.xml" in archive.namelist() else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets: dict[str, list[list[Any]]] = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names
        }
        for name, cells in percents.items():
            for row, column in cells:
                _show_as_percent(sheets[name], row, column)
    except InputError:
        raise
    except (CalamineError, ParseError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"Cannot read {source} as a workbook ({error}). Save it as xlsx or CSV.") from None
    return sheets


def _show_as_percent(rows: list[list[Any]], row: int, column: int) -> None:
    if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], int | float):
        rows[row][column] = f"{rows[row][column] * 100:.12g}%"


def _percent_cells(archive: zipfile.ZipFile, source: str) -> dict[str, list[tuple[int, int]]]:
    """Where each sheet has percentages. This pass also refuses a sheet too vast to lay out in memory."""
    styles = _percent_styles(archive)
    found: dict[str, list[tuple[int, int]]] = {}
    area = 0
    for name, part in _sheet_parts(archive):
        found[name] = []
        height = width = 0
        for row, column, attributes in _filled_cells(archive.read(part)):
            height = max(height, row)
            width = max(width, column)
            if styles and (style := _STYLE.search(attributes)) and int(style[1]) in styles:
                found[name].append((row - 1, column - 1))
        area += height * width
        if area > MOST_CELLS:
            raise InputError(
                f"{source} spans over the limit of {MOST_CELLS:,} cells. Delete stray cells far from the table."
            )
    return found


def _filled_cells(sheet: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each cell's row and column, from 1, and its attributes. One that gives no position follows the one before."""
    row = column = 0
    for tag in _ROW_OR_CELL.finditer(sheet):
        kind, attributes = tag.groups(b"")
        reference = _REFERENCE.search(attributes)
        if kind == b"row":
            row = int(reference[2]) if reference else row + 1
            column = 0
            continue
        column = _column_number(reference[1]) if reference else column + 1
        if not attributes.endswith(b"/"):
            yield int(reference[2]) if reference else row, column, attributes


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number


def _percent_styles(archive: zipfile.ZipFile) -> set[int]:
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    # A quoted or escaped sign is only printed after the number, and does not multiply it.
    formats = _BUILT_IN_PERCENT_FORMATS | {
        custom.get("numFmtId", "")
        for custom in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in re.sub(r'"[^"]*"|[\\_].', "", custom.get("formatCode", ""))
    }
    return {i for i, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")) if style.get("numFmtId") in formats}


def _sheet_parts(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
        yield sheet.get("name", ""), posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")
