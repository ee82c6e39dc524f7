"""Programme tables: read, written, and checked for the slips that planners make."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hivctl.base import InputError, write_csv, write_workbook
from hivctl.planning._mechanisms import FITTED
from hivctl.planning._programme import Programme
from hivctl.readers import Cell, read_table

_FIELDS = [name for name in Programme.model_fields if name != "name"]
_YEARS = ("price_year", "first_year")
_SYNONYMS = dict.fromkeys(["cost", "price", "unit_price", "cost_per_unit", "usd"], "unit_cost")
_SYNONYMS |= dict.fromkeys(["programme_name", "program_name", "intervention"], "programme")
_SYNONYMS |= dict.fromkeys(["current_coverage", "baseline_coverage", "coverage_today"], "today_coverage")
_SYNONYMS |= dict.fromkeys(["max_coverage", "maximum_coverage", "saturation"], "reach")
_SYNONYMS |= {"start_year": "first_year", "efficacy": "effect", "effectiveness": "effect", "change": "changes"}
# Coverage counts contacts with each person in a year. A figure above this is more likely a percentage.
MANY_CONTACTS = 4.0


def _today(cell: Cell) -> float | str | None:
    return FITTED if cell.text.casefold() == FITTED else cell.count()


def _yes_if_fixed(cell: Cell) -> bool | None:
    try:
        return cell.yes()
    except InputError as error:
        raise InputError(f"{error} To fix a volume, give it as both floor and ceiling.") from None


# How each column is read. Any other is a plain number or a percentage.
_READERS: dict[str, Callable[[Cell], Any]] = {
    **dict.fromkeys(["label", "unit", "changes", "among", "source", "sex", "age", "group"], lambda cell: cell.text),
    **dict.fromkeys(["mechanism", "family", "serves"], lambda cell: cell.text.casefold()),
    **dict.fromkeys(["floor", "ceiling", "after_cut"], Cell.count),
    **dict.fromkeys(_YEARS, Cell.year),
    "unit_cost": Cell.dollars,
    "today": _today,
    "fixed": _yes_if_fixed,
}


def read_programmes(path: str | Path) -> list[Programme]:
    """The programmes in a CSV file or a workbook. An empty cell is an argument left out."""
    table = read_table(path, "programme", _FIELDS, _SYNONYMS)
    table.refuse_unknown(["programme", *_FIELDS])
    table.warn_of_unread(["programme", *_FIELDS])
    programmes = []
    for row in table.rows:
        if not row["programme"]:
            raise InputError(f"{row.where} has no programme. Name it, or delete the row.")
        read = {name: _READERS.get(name, Cell.number)(row[name]) for name in _FIELDS if row[name]}
        try:
            given = {name: value for name, value in read.items() if value is not None}
            programmes.append(Programme(row["programme"].name(), **given))
        except InputError as error:
            raise InputError(f"{row.where}. {error}") from None
    if not programmes:
        raise InputError(f"{table.name} has no rows. Add one for each programme.")
    return programmes


def programme_table(programmes: Sequence[Programme]) -> pd.DataFrame:
    """A row for each programme, in the columns that `read_programmes` takes."""
    rows = [
        {name: ("yes" if value else "no") if isinstance(value, bool) else value for name, value in row.items()}
        for row in map(Programme.model_dump, programmes)
    ]
    table = pd.DataFrame(rows, columns=["name", *_FIELDS]).rename(columns={"name": "programme"})
    return table.astype(dict.fromkeys(_YEARS, "Int64"))


def write_programmes(programmes: Sequence[Programme], path: str | Path) -> None:
    """Write the table as CSV, or as a workbook if the name ends in .xlsx."""
    path = Path(path)
    if path.suffix.casefold() == ".xlsx":
        write_workbook(path, {"programmes": programme_table(programmes)})
    else:
        write_csv(path, programme_table(programmes))


def slips(given: Sequence[Programme], chosen: Sequence[Programme], defaults: Sequence[Programme]) -> Iterator[str]:
    """Warnings of what the rows that were `given` probably did not mean. `chosen` is the table that they led to."""
    by_name = {each.name: each for each in chosen}
    for row in given:
        yield from _slips_of_unit(row, by_name[row.name])
    dropped = [each.name for each in defaults if each.name not in by_name]
    is_new = set(by_name) - {each.name for each in defaults}
    # A table of most of the defaults and nothing else was edited from a whole one, and its gaps are meant.
    if dropped and (is_new or len(dropped) > len(defaults) / 2):
        yield (
            f"A table that gives a mechanism is the whole table, so the plan leaves out {', '.join(dropped)}. "
            "To keep one, add a row with its name alone."
        )


def _slips_of_unit(row: Programme, programme: Programme) -> Iterator[str]:
    """Percentages without their sign, and shares where volumes are wanted."""
    for name in ("today", "floor", "ceiling", "after_cut"):
        if isinstance(volume := getattr(row, name), float) and 0 < volume < 1:
            yield f"The {name} of {row.name} is {volume:g} {programme.unit or 'units'} a year. It is not a share."
    if not programme.action.level_is_coverage:
        return
    reach = programme.reach or 1.0
    if row.today_coverage is not None and row.today_coverage > max(2 * reach, 1):
        raise InputError(
            f"Programme {row.name!r}: today_coverage is {row.today_coverage:.0%}, far beyond its reach of {reach:.0%}. "
            f"For {row.today_coverage:g}%, write {row.today_coverage / 100:g}. For a volume, use today."
        )
    limits = {"today_coverage": MANY_CONTACTS, "reach": MANY_CONTACTS, "growth": max(min(reach, MANY_CONTACTS), 1)}
    for name, most in limits.items():
        if (value := getattr(row, name)) is not None and value > most:
            yield (
                f"The {name} of {row.name} is a coverage of {value:.0%}, which is {value:g} for each person a year. "
                f"For {value:g}%, write {value / 100:g}."
            )
