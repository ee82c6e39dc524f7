"""Small tables that people write by hand, such as a schedule or a list of programmes."""

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from hivctl.base import InputError
from hivctl.readers._cells import decimal_mark, is_figure, parse_number, tidy
from hivctl.readers._sheets import Sheet, content_sheets, read_bytes

_REMARKS = re.compile(
    r"(.*[ _])?(remarks?|(foot)?notes?|comments?|descriptions?|details|explanations?|rationale|reasons?|sources?"
    r"|remarques?|commentaires?|observations?|notas?|comentarios?)([ _].*)?"
)
_FOOTER = re.compile(r"(?i)[#*†]|(notes?|sources?|remarks?|comments?|total)\b")


@dataclass(frozen=True)
class Record:
    """A row: its `number` as a spreadsheet shows it, `where` it is for a message, and its `cells` by heading."""

    number: int
    where: str
    cells: dict[str, str]
    decimal: str

    def number_in(self, heading: str) -> float | None:
        """The number under a heading, with 12.5% as 0.125, or None if there is none."""
        return parse_number(self.cells.get(heading, ""), f"{self.where}, {heading}", decimal=self.decimal)


@dataclass(frozen=True)
class Records:
    """A table's `name` for messages, its `headings` in lower case, and its `rows`."""

    name: str
    headings: list[str]
    rows: list[Record]


def read_records(path: str | os.PathLike[str], key: str, columns: Collection[str] = ()) -> Records:
    """Read a table with one header row, without the titles above it or the remarks beside and below it.

    Args:
        path: A CSV file or a workbook. The first sheet that has the `key` is read.
        key: The heading, in lower case, by which the header row is known.
        columns: Headings to keep even if they look like those of remarks, such as "source".

    Returns:
        The rows that hold anything. A heading that the caller does not know is left for it to refuse.
    """
    name = Path(path).name
    for sheet in content_sheets(read_bytes(path), name):
        headers = [index for index, row in enumerate(sheet.rows) if key in map(_heading, row)]
        # A title may be the key's very word.
        headers.sort(key=lambda index: sum(map(bool, sheet.rows[index])) < 2)
        if headers:
            return _records(sheet, headers[0], key, columns)
    raise InputError(f"{name} needs a column {key}. Put that word in the row of headings.")


def _heading(cell: str) -> str:
    return tidy(cell).casefold()


def _records(sheet: Sheet, header: int, key: str, known: Collection[str]) -> Records:
    headings = [_heading(cell) for cell in sheet.rows[header]]
    kept: dict[str, int] = {}
    for index, heading in enumerate(headings):
        wanted = heading == key or heading in known or (heading and not _REMARKS.fullmatch(heading))
        if wanted and kept.setdefault(heading, index) != index:
            raise InputError(f"{sheet.source} has two columns for {heading}. Remove one.")
    body = {}
    for number, row in enumerate(sheet.rows[header + 1 :], header + 2):
        if sheet.comma_separated and any(map(is_figure, row[len(headings) :])):
            raise InputError(
                f"{sheet.where(number - 1, len(headings))}: the row has more cells than the header. "
                "Put quotes around cells that hold commas, or add the missing heading."
            )
        cells = {heading: row[index] if index < len(row) else "" for heading, index in kept.items()}
        if not _is_remark(list(cells.values()), cells[key]):
            body[number] = cells
    decimal = decimal_mark(cell for cells in body.values() for cell in cells.values())
    rows = [Record(number, f"{sheet.source}, row {number}", cells, decimal) for number, cells in body.items()]
    return Records(sheet.source, list(kept), rows)


def _is_remark(cells: list[str], key: str) -> bool:
    """A lone word may be a programme's name or a mistyped year, which must be refused and not passed over."""
    filled = [cell for cell in cells if any(map(str.isalnum, cell))]
    if not filled or _FOOTER.match(filled[0]):
        return True
    return len(filled) == 1 and not is_figure(filled[0]) and (not key or len(key.split()) > 2)
