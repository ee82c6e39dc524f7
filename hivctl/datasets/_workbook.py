"""Spreadsheets, with each cell as its author saw it."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from hivctl.base import InputError

MOST_CELLS = 50_000_000

_BUILT_IN_PERCENT_FORMATS = {"9", "10"}
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c\s([^<>]*[^/<>])>")
_REFERENCE = re.compile(rb"""\br=["']([A-Z]{1,3})(\d{1,9})""")
_STYLE = re.compile(rb"""\bs=["'](\d{1,9})""")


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
    except (CalamineError, ElementTree.ParseError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"Cannot read {source} as a workbook ({error}). Save it as xlsx or CSV.") from None
    return sheets


def _show_as_percent(rows: list[list[Any]], row: int, column: int) -> None:
    if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], int | float):
        rows[row][column] = f"{rows[row][column] * 100:.12g}%"


def _percent_cells(archive: zipfile.ZipFile, source: str) -> dict[str, list[tuple[int, int]]]:
    """Where each sheet has percentages. This pass also refuses a sheet too vast to lay out in memory."""
    styles, found, area = _percent_styles(archive), {}, 0
    for name, part in _sheet_parts(archive):
        cells, height, width = [], 0, 0
        for tag in _FILLED_CELL.finditer(archive.read(part)):
            if reference := _REFERENCE.search(tag[1]):
                row, column = int(reference[2]), 0
                for letter in reference[1]:
                    column = 26 * column + letter - ord("A") + 1
                height, width = max(height, row), max(width, column)
                if styles and (style := _STYLE.search(tag[1])) and int(style[1]) in styles:
                    cells.append((row - 1, column - 1))
        found[name], area = cells, area + height * width
        if area > MOST_CELLS:
            raise InputError(
                f"{source} spans over the limit of {MOST_CELLS:,} cells. Delete stray cells far from the table."
            )
    return found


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
