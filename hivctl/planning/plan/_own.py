"""A user's own schedule, from a table with a row for each year."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from hivctl.base import InputError, check_number, unknown
from hivctl.datasets import decimal_mark, parse_number, read_grid
from hivctl.planning.plan._economy import Calendar
from hivctl.planning.plan._levers import LEVERS


def read_schedule(path: str, levers: Collection[str], dates: Calendar) -> np.ndarray:
    """Levels (year, lever). Each holds until the next one given; before its first, a lever is as today.

    Columns are `year` and the levers' names. A plan's own schedule.csv, with `testing_level` and so on, also reads.
    """
    name, (header, *rows) = Path(path).name, [row for row in read_grid(path) if any(cell.strip() for cell in row)]
    columns = _columns(name, [cell.strip().casefold() for cell in header], levers)
    decimal = decimal_mark(cell for row in rows for cell in row)
    given: dict[float, dict[str, float | None]] = {}
    for number, row in enumerate(rows, 2):
        cells = {key: row[k] if k < len(row) else "" for key, k in columns.items()}
        values = {
            key: parse_number(cell, f"{name}, row {number}, {key}", decimal=decimal) for key, cell in cells.items()
        }
        year = values.pop("year")
        if year is None or year not in dates.years or year in given:
            raise InputError(
                f"{name}, row {number}: each year must be from {dates.start} to {dates.end - 1} and come once, "
                f"not {cells['year']!r}. Correct it, or change start_year or years."
            )
        given[year] = values
    if not given:
        raise InputError(f"{name} has no rows. Add one for each year in which a level changes.")
    schedule = np.tile([float(LEVERS[lever].today) for lever in levers], (len(dates.years), 1))
    for year in sorted(given):
        for k, lever in enumerate(levers):
            if (level := given[year].get(lever)) is not None:
                label = f"{name}: the level of {lever} in {year:g}"
                schedule[int(year) - dates.start :, k] = check_number(label, level, 0, LEVERS[lever].most)
    return schedule


def _columns(name: str, header: list[str], levers: Collection[str]) -> dict[str, int]:
    exported = any(cell.endswith("_level") for cell in header)
    columns: dict[str, int] = {}
    for k, cell in enumerate(header):
        if not cell or (exported and cell != "year" and not cell.endswith("_level")):
            continue
        column = cell.removesuffix("_level")
        if column in LEVERS and column not in levers:
            raise InputError(
                f"{name} sets {column}, which is not a lever of this plan. Add it to levers, or remove it."
            )
        if column != "year" and column not in levers:
            raise unknown(f"column in {name}:", cell, ["year", *levers])
        if columns.setdefault(column, k) != k:
            raise InputError(f"{name} has two columns for {column}. Remove one.")
    if "year" not in columns or len(columns) < 2:
        raise InputError(f"{name} needs a column year, and one for each lever to set: {', '.join(levers)}.")
    return columns
