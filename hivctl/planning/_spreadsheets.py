"""Programme tables, read and written."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from hivctl.base import InputError, unknown, write_csv, write_workbook
from hivctl.planning._programme import FITTED, Programme
from hivctl.readers import parse_number, read_records

# A heading this like a known one is taken for a slip.
_NEARLY = 0.8
# Text that a spreadsheet would run as a formula is stored behind an apostrophe.
_GUARDED = re.compile(r"^'(?=[=+\-@])")
_SPELLINGS = {"program": "programme", "dollars": "usd"}
_FIELDS = [name for name in Programme.model_fields if name != "name"]
_TEXT = ("label", "unit", "changes", "among", "source")
_WORDS = ("mechanism", "sex", "age", "group", "family")
_YEARS = ("price_year", "first_year")
_ANSWERS = dict.fromkeys(["yes", "y", "true", "x", "1"], True) | dict.fromkeys(["no", "n", "false", "0"], False)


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


def read_programmes(path: str | Path) -> list[Programme]:
    """The programmes in a CSV file or a workbook. An empty cell is an argument left out."""
    table = read_table(path, "programme", _FIELDS)
    table.refuse_unknown(["programme", *_FIELDS])
    programmes = []
    for row, cells in table.rows.items():
        given = {name: _value(table, row, name) for name in _FIELDS if cells.get(name)}
        if not cells["programme"]:
            raise InputError(f"{table.name}, row {row} has no programme. Name it, or delete the row.")
        try:
            programmes.append(Programme(cells["programme"], **given))
        except InputError as error:
            raise InputError(f"{table.name}, row {row}. {error}") from None
    if not programmes:
        raise InputError(f"{table.name} has no rows. Add one for each programme.")
    return programmes


def programme_table(programmes: Sequence[Programme]) -> pd.DataFrame:
    """A row for each programme, in the columns that `read_programmes` takes."""
    rows = [each.model_dump() | {"fixed": "yes" if each.fixed else "no"} for each in programmes]
    table = pd.DataFrame(rows, columns=["name", *_FIELDS]).rename(columns={"name": "programme"})
    return table.astype(dict.fromkeys(_YEARS, "Int64"))


def write_programmes(programmes: Sequence[Programme], path: str | Path) -> None:
    """Write the table as CSV, or as a workbook if the name ends in .xlsx."""
    path = Path(path)
    if path.suffix.casefold() == ".xlsx":
        write_workbook(path, {"programmes": programme_table(programmes)})
    else:
        write_csv(path, programme_table(programmes))


def _value(table: TypedTable, row: int, name: str) -> Any:
    cell = table.rows[row][name]
    if name in _TEXT:
        return cell
    if name in _WORDS:
        return cell.casefold() if name in ("mechanism", "family") else cell
    if name == "today" and cell.casefold() == FITTED:
        return FITTED
    if name != "fixed":
        return table.number(row, name)
    if cell.casefold() not in _ANSWERS:
        raise InputError(
            f"{table.name}, row {row}: fixed must be yes or no, not {cell!r}. "
            "To fix a volume, give it as both floor and ceiling."
        )
    return _ANSWERS[cell.casefold()]
