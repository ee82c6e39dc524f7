"""Refusing figures that cannot be true, by their place in the file."""

import pandas as pd

from hivctl.base import InputError
from hivctl.datasets._cells import FIRST_YEAR, LAST_YEAR
from hivctl.datasets._rows import COUNT_UNITS, COUNTS, INDICATORS, RATE_UNITS, RATES, UNITS

_SAME_FIGURE = ["country", "year", "indicator", "series", "ages", "survey"]


def checked(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` without exact repeats, if every figure of a known indicator is possible."""
    rows = _without_repeats(rows)
    known = rows[rows["indicator"].isin(INDICATORS)]
    value, lower, upper, indicator = known["value"], known["lower"], known["upper"], known["indicator"]
    scale = known["unit"].map(UNITS).astype(float)
    rate, count = indicator.isin(RATES), indicator.isin(COUNTS)
    # A limit says only on which side the figure lies, so it cannot exclude anything on that side.
    too_high = (lower > value) & (known["lower_censored"] != "<") & (known["censored"] != ">")
    too_low = (upper < value) & (known["upper_censored"] != ">") & (known["censored"] != "<")
    faults = {
        "cannot be in the unit {unit!r}": (rate & ~known["unit"].isin(RATE_UNITS))
        | (count & ~known["unit"].isin(COUNT_UNITS)),
        f"is not for a year from {FIRST_YEAR} to {LAST_YEAR}": ~known["year"].between(FIRST_YEAR, LAST_YEAR),
        "is negative": value < 0,
        "is not a finite number": ~(value < float("inf")),
        "is over 100% (its unit is {unit})": rate & (value * scale > 1),
        "leaves no one to model": (indicator == "population") & (value == 0),
        "has a negative lower bound, {lower:.10g}": lower < 0,
        "has an upper bound over 100%, {upper:.10g}": (indicator == "prevalence") & (upper * scale > 1),
        "is outside its bounds: it is below the lower one, {lower:.10g}": too_high,
        "is outside its bounds: it is above the upper one, {upper:.10g}": too_low,
        "has a sample size of {sample_size:g}": known["sample_size"] < 1,
    }
    for fault, found in faults.items():
        if found.any():
            row = known[found].iloc[0]
            raise InputError(f"{_where(row)}: {_what(row)} {fault.format(**row)}. Correct it, or its unit.")
    _refuse_conflicts(known)
    return rows


def _without_repeats(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop_duplicates([*_SAME_FIGURE, "value", "lower", "upper", "unit", "censored", "sample_size"])


def _refuse_conflicts(rows: pd.DataFrame) -> None:
    repeated = rows.duplicated(_SAME_FIGURE)
    if repeated.any():
        second = rows[repeated].iloc[0]
        first = rows[(rows[_SAME_FIGURE] == second[_SAME_FIGURE]).all(axis=1)].iloc[0]
        other = _where(first).removeprefix(f"{second['source']}, ")
        raise InputError(
            f"{_where(second)}: {_what(second)} conflicts with {first['value']:.10g} in {other}. "
            "Keep one of them, or add a column that tells them apart (place, ages, sex or survey)."
        )


def _where(row: pd.Series) -> str:
    heading = f" ({row['series']})" if row["series"] else ""
    return f"{row['source']}, row {row['row']}, column {row['column']}{heading}"


def _what(row: pd.Series) -> str:
    place = f"{row['country']} in " if row["country"] else ""
    return f"{row['indicator']} {row['censored']}{row['value']:.10g} for {place}{row['year']:g}"
