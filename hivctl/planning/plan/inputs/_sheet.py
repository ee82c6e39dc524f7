"""A table as planners type it, with its headings in their plain form."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from hivctl.base import InputError, unknown
from hivctl.readers import parse_number, read_records

# A heading this like a known one is taken for a slip.
_NEARLY = 0.8
# Text that a spreadsheet would run as a formula is stored behind an apostrophe.
_GUARDED = re.compile(r"^'(?=[=+\-@])")
_SPELLINGS = {"program": "programme", "dollars": "usd"}


@dataclass(frozen=True)
class TypedTable:
    """`rows` maps each row's number in the file to its cells, under headings in the form of `heading`."""

    name: str
    headings: list[str]
    rows: dict[int, dict[str, str]]
    decimal: str

    def number(self, row: int, column: str) -> float | None:
        """A cell as a number, or None if it is empty."""
        cell = self.rows[row].get(column, "").removeprefix("US").removeprefix("$")
        return parse_number(cell, f"{self.name}, row {row}, {column}", decimal=self.decimal)

    def refuse_unknown(self, known: Collection[str]) -> None:
        """Pass over a column of words, but not over one of numbers, or a heading that may be misspelt."""
        for column in self.headings:
            if column in known:
                continue
            has_numbers = any(re.fullmatch(r"[-+$]?\d[\d.,\s]*%?", cells[column]) for cells in self.rows.values())
            if has_numbers or get_close_matches(column, known, cutoff=_NEARLY):
                raise unknown(f"column in {self.name}:", column, known, "To have it ignored, call it remarks.")


def heading(cell: str) -> str:
    """A heading in its plain form: "Unit cost (US$)" gives "unit_cost"."""
    plain = re.sub(r"\W+", "_", re.sub(r"\(.*?\)", "", cell.casefold())).strip("_")
    return _SPELLINGS.get(plain, plain)


def read_table(path: str | Path, key: str, kept: Collection[str] = ()) -> TypedTable:
    """The table whose headings include `key`. The columns in `kept` are not remarks, though they look like them."""
    records = read_records(path, key, kept)
    headings = [heading(written) for written in records.headings]
    if twice := [column for column in headings if headings.count(column) > 1]:
        raise InputError(f"{records.name} has two columns for {twice[0]}. Remove one.")
    rows = {
        row.number: {heading(written): _GUARDED.sub("", cell.strip()) for written, cell in row.cells.items()}
        for row in records.rows
    }
    return TypedTable(records.name, headings, rows, records.rows[0].decimal if records.rows else ".")
