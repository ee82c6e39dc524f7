"""Programmes as a spreadsheet, read and written."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hivctl.base import InputError, write_csv, write_workbook
from hivctl.planning.plan.inputs._programme import FITTED, Programme
from hivctl.planning.plan.inputs._sheet import TypedTable, read_table

_FIELDS = [name for name in Programme.model_fields if name != "name"]
_TEXT = ("label", "unit", "changes", "among", "source")
_WORDS = ("mechanism", "sex", "age", "group", "family")
_YEARS = ("price_year", "first_year")
_ANSWERS = dict.fromkeys(["yes", "y", "true", "x", "1"], True) | dict.fromkeys(["no", "n", "false", "0"], False)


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
