"""Any table file as sheets of text cells: delimited text, JSON records, a workbook, or a zip of those."""

import codecs
import csv
import io
import json
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from hivctl.base import LIMITS, InputError
from hivctl.readers._cells import EMPTY, parse_figure
from hivctl.readers._workbook import read_workbook

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods"}
_DELIMITERS = "\t;,|"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = ("cp1252", "mac_roman", "cp850")
_LIKELY = set("éèêôçãáàâíóúñüöäÉ\u2013\u2014\u2019\u00a0…†‰")
_SAMPLE = 100_000


class Sheet(NamedTuple):
    """A grid of cells. `source` names it in messages, and `name` is its tab in a workbook."""

    source: str
    rows: list[list[str]]
    file_name: str = ""
    name: str = ""
    comma_separated: bool = False
    hidden: bool = False

    def where(self, row: int, column: int) -> str:
        """A cell's position as a spreadsheet shows it, from indices that start at zero."""
        return f"{self.source}, row {row + 1}, column {column_letters(column)}"


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a user's file, within the limit on size."""
    most = LIMITS["file bytes"]
    try:
        with Path(path).expanduser().open("rb") as file:
            # A pipe reports no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= most and len(content := file.read(most + 1)) <= most:
                return content
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Give the path of a file.") from None
    raise InputError(f"{path} is over the limit of {most // 10**6:,} MB. Keep only the rows that you need.")


def decode_text(content: bytes, name: str) -> str:
    """Text with plain line feeds and no byte-order mark, from UTF-8, UTF-16 or a legacy code page."""
    declared = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    try:
        text = content.decode(declared or _unmarked_utf16(content) or "utf-8")
    except UnicodeDecodeError:
        if declared:
            raise InputError(f"{name} is damaged: it is not valid {declared}. Save it again.") from None
        text = content.decode(_code_page(content), errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def content_sheets(content: bytes, name: str) -> list[Sheet]:
    """Every sheet that holds anything, in the content of the file `name`."""
    sheets = [sheet for sheet in _sheets(content, name, name) if any(map(any, sheet.rows))]
    if not sheets:
        raise InputError(f"{name} holds no table. Give a CSV file, a workbook or a zip of those.")
    return sheets


def text_rows(rows: Iterable[Iterable[Any]]) -> list[list[str]]:
    """Typed cells as text."""
    return [[_cell_text(cell) for cell in row] for row in rows]


def column_letters(index: int) -> str:
    """A, B, ..., Z, AA, ..."""
    higher, letter = divmod(index, 26)
    return (column_letters(higher - 1) if higher else "") + chr(ord("A") + letter)


def _sheets(content: bytes, source: str, file_name: str) -> list[Sheet]:
    if content.startswith(_ZIP):
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                return _archive_sheets(archive, content, source, file_name)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise InputError(f"{source} is damaged or locked ({error}). Download or save it again.") from None
    if content.startswith(_OLD_EXCEL):
        return _workbook_sheets(content, None, source, file_name)
    text = decode_text(content, source)
    if re.match(r'\s*(\[\s*\{|\{\s*")', text):
        return [Sheet(source, _json_rows(text, source), file_name)]
    if re.match(r"(?i)\s*(<[?!]|<html|<table|%pdf)", text):
        raise InputError(f"{source} is a web page, XML or PDF, not a table. Download it as CSV or xlsx.")
    declared = re.match(r'(?i)"?sep=(.)"?\n', text)
    delimiter = declared[1] if declared else _delimiter(text)
    rows = _split(text[declared.end() - 1 :] if declared else text, delimiter, source)
    return [Sheet(source, rows, file_name, comma_separated=delimiter == ",")]


def _archive_sheets(archive: zipfile.ZipFile, content: bytes, source: str, file_name: str) -> list[Sheet]:
    most = LIMITS["unpacked bytes"]
    names = archive.namelist()
    if sum(member.file_size for member in archive.infolist()) > most:
        raise InputError(f"{source} unpacks to over the limit of {most // 10**6:,} MB. Give a smaller table.")
    if "[Content_Types].xml" in names or "content.xml" in names:
        return _workbook_sheets(content, archive, source, file_name)
    if source != file_name:
        raise InputError(f"{source} is a zip within a zip. Unpack it, and give the table itself.")
    sheets = []
    for name in names:
        member = PurePosixPath(name)
        if member.suffix.lower() in _TABLE_SUFFIXES and not member.name.lower().startswith((".", "metadata")):
            if archive.getinfo(name).file_size > LIMITS["file bytes"]:
                raise InputError(
                    f"{name} in {source} is over the limit of {LIMITS['file bytes'] // 10**6:,} MB. "
                    "Keep only the rows that you need."
                )
            sheets += _sheets(archive.read(name), f"{source}/{member.name}", member.name)
    return sheets


def _workbook_sheets(content: bytes, archive: zipfile.ZipFile | None, source: str, file: str) -> list[Sheet]:
    tabs = read_workbook(content, archive, source)
    return [
        Sheet(f"{source}, sheet {name}" if len(tabs) > 1 else source, text_rows(rows), file, name, hidden=hidden)
        for name, rows, hidden in tabs
    ]


def _cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else str(cell).strip()
    if math.isnan(cell):
        return ""
    text = f"{cell:.15g}"
    # A stored 1.234 is not in doubt, and a further zero keeps it from being taken for 1234.
    return text + "0" if text[-4:-3] == "." else text


def _json_rows(text: str, source: str) -> list[list[str]]:
    """A list of records, bare or wrapped as the World Bank's and WHO's services wrap it."""
    try:
        content = json.loads(text)
        if isinstance(content, dict):
            content = next(part for part in content.values() if isinstance(part, list))
        records = content[-1] if isinstance(content[-1], list) else content
        names = list(dict.fromkeys(name for record in records for name in record))
        cells = ([record.get(name) for name in names] for record in records)
        return text_rows([names, *([c.get("value") if isinstance(c, dict) else c for c in r] for r in cells)])
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration, RecursionError):
        raise InputError(f"{source} is not a JSON list of records. Give the table as CSV.") from None


def _delimiter(text: str) -> str:
    """Spaces occur within names and numbers, so they divide only a table that has nothing else."""
    present = [mark for mark in _DELIMITERS if mark in text]
    return max(present, key=lambda mark: _fitness(text, mark), default=" ")


def _fitness(text: str, delimiter: str) -> tuple[int, ...]:
    """The right delimiter leaves rows with numbers in them, and no tab or semicolon inside the cells."""
    lines = text[:100_000].split("\n")[:100]
    rows = [row[:100] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if len(row) > 1]
    numbers = [sum(parse_figure(cell.strip()) not in (None, EMPTY) for cell in row) for row in rows]
    whole = [n for n, row in zip(numbers, rows, strict=True) if not re.search(r"(?i)\t|(?<!&[lg]t);", " ".join(row))]
    return sum(map(bool, whole)), len(whole), sum(whole), sum(numbers), sum(map(len, rows))


def _split(text: str, delimiter: str, source: str, strict: bool = True) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows: list[list[str]] = []
    try:
        rows.extend([cell.strip() for cell in row] for row in reader)
    except csv.Error as error:
        # Text after a closing quote is harmless, but a quote left open would swallow the rows below it.
        if "expected after" not in str(error):
            raise InputError(
                f"{source}, row {len(rows) + 1}: a quotation mark is never closed, or the cell is far too "
                "long. Mend that row."
            ) from None
        rows = _split(text, delimiter, source, strict=False)
        _refuse_swallowed_rows(rows, delimiter, source)
    return rows


def _refuse_swallowed_rows(rows: list[list[str]], delimiter: str, source: str) -> None:
    for number, row in enumerate(rows, 1):
        if any("\n" in cell and cell.count(delimiter) >= len(row) - 1 > 0 for cell in row):
            raise InputError(f"{source}, row {number}: a quotation mark is never closed. Mend that row.")


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of mostly Latin text is zero."""
    start = content[:1000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _code_page(content: bytes) -> str:
    """Statistical detection needs whole foreign words. For a few accents, the likeliest letters decide."""
    as_utf8 = re.findall(r"[^\x00-\x7f]", content.decode(errors="replace"))
    if as_utf8.count("\ufffd") <= len(as_utf8) / 2:
        return "utf-8"  # with a stray byte
    if re.search(rb"[\xa1-\xff]{4}", content[:_SAMPLE]):
        from charset_normalizer import from_bytes

        if best := from_bytes(content[:_SAMPLE]).best():
            return best.encoding
    accents = content.translate(None, bytes(range(128)))[:_SAMPLE]
    return max(_WESTERN, key=lambda page: sum(c in _LIKELY for c in accents.decode(page, errors="replace")))
