"""Users' files as sheets of text cells: delimited text, JSON records, a workbook, or a zip of those."""

import codecs
import csv
import io
import json
import lzma
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from hivctl.base import LIMITS, InputError, warn
from hivctl.readers._cells import EMPTY, parse_figure
from hivctl.readers._workbook import Merged, read_workbook

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".json", ".xlsx", ".xlsm", ".xls", ".ods")
_SPECTRUM_PARTS = (".dp", ".pjn", ".xml")
_DOCUMENTATION = re.compile(r"(?i)(.*\W)?meta ?data|read[ _-]?me|licen[cs]e")
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, UnicodeDecodeError)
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
    hidden_rows: frozenset[int] = frozenset()
    merged: tuple[Merged, ...] = ()

    def warn_of_hidden_rows(self) -> None:
        """They are read, as a spreadsheet's own sums count them, but their author may think them gone."""
        if rows := [str(row + 1) for row, cells in enumerate(self.rows) if row in self.hidden_rows and any(cells)]:
            listed = ", ".join(rows[:5]) + (f" and {len(rows) - 5:,} more" if rows[5:] else "")
            warn(f"{self.source} has hidden rows, which are read too: {listed}. To leave them out, delete them.")

    def where(self, row: int, column: int) -> str:
        """A cell's position as a spreadsheet shows it, from indices that start at zero."""
        return f"{self.source}, row {row + 1}, column {column_letters(column)}"


class Member(NamedTuple):
    """A file, on its own or out of a zip. `source` names it in messages."""

    source: str
    name: str
    content: bytes


class Archive:
    """A zip, held to the limits on size."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        with self.reading():
            self.zip = zipfile.ZipFile(io.BytesIO(content))
        # macOS adds a hidden twin of each file.
        files = [one for one in self.zip.infolist() if not one.is_dir()]
        self.files = [one for one in files if not PurePosixPath(one.filename).name.startswith(".")]
        self.size = 0
        self.count(files)

    @property
    def is_workbook(self) -> bool:
        return bool({"[Content_Types].xml", "content.xml"} & set(self.zip.namelist()))

    def named(self, *suffixes: str) -> list[zipfile.ZipInfo]:
        """The files with any of these suffixes."""
        return [one for one in self.files if one.filename.lower().endswith(suffixes)]

    def count(self, files: list[zipfile.ZipInfo]) -> None:
        """Add files to what the zip unpacks to."""
        self.size += sum(one.file_size for one in files)
        if self.size > (most := LIMITS["unpacked bytes"]):
            raise InputError(f"{self.source} unpacks to over the limit of {most // 10**6:,} MB. Give less at a time.")

    def read(self, file: zipfile.ZipInfo) -> bytes:
        if file.file_size > (most := LIMITS["file bytes"]):
            raise InputError(
                f"{file.filename} in {self.source} is over the limit of {most // 10**6:,} MB. Keep only what you need."
            )
        with self.reading(), self.zip.open(file) as stream:
            # The read is bounded, because a damaged archive may hold more than it declares.
            return stream.read(file.file_size + 1)

    @contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise InputError(f"{self.source} is damaged or locked ({error}). Download or save it again.") from None


class SetAside(dict[str, str]):
    """The parts of a file that cannot be read, such as sheets, each with its fault. The rest is read without them."""

    @contextmanager
    def if_faulty(self, part: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.setdefault(part, str(error))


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


def unpack(content: bytes, name: str) -> list[Member]:
    """The data files in a zip. Any other file, such as a workbook or a Spectrum projection, is its own only member."""
    whole = [Member(name, name, content)]
    archive = Archive(content, name) if content.startswith(_ZIP) else None
    if archive is None or archive.is_workbook:
        return whole
    projections = tuple(PurePosixPath(one.filename).stem for one in archive.named(".dp"))
    members = whole if projections else []
    for file in archive.files:
        path = PurePosixPath(file.filename)
        source = f"{name}/{path.name}"
        is_data = path.suffix.lower() in (*_TABLE_SUFFIXES, ".pjnz")
        # Spectrum keeps many files of its own in a projection, and names its tables after it.
        own = path.name.startswith(projections) or (archive.named(".dp", ".pjn") and not is_data)
        if own or not file.file_size or _DOCUMENTATION.match(path.name):
            continue
        if is_data and not (projections and name.lower().endswith(".pjnz")):
            members.append(Member(source, path.name, archive.read(file)))
        else:
            warn(f"{source} is not read. If it holds data, unpack it and give it by itself.")
    for member in members:
        if member.source != name and member.content.startswith(_ZIP):
            with suppress(*_DAMAGE), zipfile.ZipFile(io.BytesIO(member.content)) as inner:
                archive.count([one for one in inner.infolist() if one.filename.lower().endswith(_SPECTRUM_PARTS)])
    return members or whole


def is_spectrum(content: bytes, name: str) -> bool:
    """Whether a file is, or claims to be, a Spectrum projection."""
    zipped = content.startswith(_ZIP)
    return name.lower().endswith(".pjnz") or (zipped and bool(Archive(content, name).named(".dp", ".pjn")))


def content_sheets(content: bytes, name: str) -> list[Sheet]:
    """Every sheet that holds anything, in the content of the file `name`."""
    return [sheet for member in unpack(content, name) for sheet in member_sheets(member)]


def member_sheets(member: Member) -> list[Sheet]:
    """Every sheet of one file that holds anything."""
    sheets = [sheet for sheet in _sheets(*member) if any(map(any, sheet.rows))]
    if not sheets:
        raise InputError(f"{member.source} holds no table. Give a CSV file, a workbook or a zip of those.")
    return sheets


def text_rows(rows: Iterable[Iterable[Any]]) -> list[list[str]]:
    """Typed cells as text."""
    return [[_cell_text(cell) for cell in row] for row in rows]


def column_letters(index: int) -> str:
    """A, B, ..., Z, AA, ..."""
    higher, letter = divmod(index, 26)
    return (column_letters(higher - 1) if higher else "") + chr(ord("A") + letter)


def _sheets(source: str, file_name: str, content: bytes) -> list[Sheet]:
    if content.startswith((_ZIP, _OLD_EXCEL)):
        archive = Archive(content, source) if content.startswith(_ZIP) else None
        if archive and not archive.is_workbook:
            return []
        with archive.reading() if archive else nullcontext():
            tabs = read_workbook(content, archive.zip if archive else None, source)
        return [
            Sheet(
                f"{source}, sheet {tab.name}" if tabs[1:] else source,
                text_rows(tab.rows),
                file_name,
                tab.name,
                hidden=tab.hidden,
                hidden_rows=tab.hidden_rows,
                merged=tab.merged,
            )
            for tab in tabs
        ]
    text = decode_text(content, source)
    if re.match(r'\s*(\[\s*\{|\{\s*")', text):
        return [Sheet(source, _json_rows(text, source), file_name)]
    if re.match(r"(?i)\s*(<[?!]|<html|<table|%pdf)", text):
        raise InputError(f"{source} is a web page, XML or PDF, not a table. Download it as CSV or xlsx.")
    declared = re.match(r'(?i)"?sep=(.)"?\n', text)
    delimiter = declared[1] if declared else _delimiter(text)
    rows = _split(text[declared.end() - 1 :] if declared else text, delimiter, source)
    return [Sheet(source, rows, file_name, comma_separated=delimiter == ",")]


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
    return max(present, key=lambda mark: _delimiter_score(text, mark), default=" ")


def _delimiter_score(text: str, delimiter: str) -> tuple[int, ...]:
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
