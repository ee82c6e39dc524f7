"""Finding figures that cannot be true, by their place in the file."""

from collections.abc import Iterator

import pandas as pd

from hivctl.base import InputError
from hivctl.epi import PRIME_AGES
from hivctl.readers._cells import FIRST_YEAR, LAST_YEAR
from hivctl.readers._rows import COUNT_UNITS, COUNTS, HEADLINES, RATE_UNITS, RATES, SHARES, UNITS

_SAME_SERIES = ["country", "parent", "indicator", "series", "sex", "ages", "group", "survey"]
_SAME_FIGURE = [*_SAME_SERIES, "year"]


def checked(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` without exact repeats.

    An impossible figure of an indicator or of the general population is refused. In any other series it sets the
    `fault` of that whole series, because a file may hold many series that are not wanted.
    """
    rows = rows.drop_duplicates([*_SAME_FIGURE, "value", "lower", "upper", "unit", "censored", "sample_size"])
    rows = rows.reset_index(drop=True)
    usable = rows[(rows["measure"] != "") & (rows["fault"] == "")]
    general_population = (usable["measure"] == "population") & (usable["group"] == "all")
    essential = usable["indicator"].isin(HEADLINES) | general_population
    for _, fault in _faults(usable[essential]):
        raise InputError(fault)
    faults: dict[tuple[object, ...], str] = {}
    for row, fault in _faults(usable[~essential]):
        faults.setdefault(tuple(row[_SAME_SERIES]), fault)
    if faults:
        series = rows[_SAME_SERIES].itertuples(index=False, name=None)
        rows["fault"] = [faults.get(key, earlier) for key, earlier in zip(series, rows["fault"], strict=True)]
    return rows


def _faults(rows: pd.DataFrame) -> Iterator[tuple[pd.Series, str]]:
    """The first row of each series that fails each test, with the message for it."""
    for fault, found in _tests(rows).items():
        if found.any():
            for _, row in rows[found].drop_duplicates(_SAME_SERIES).iterrows():
                yield row, f"{_where(row)}: {_what(row)} {fault.format(**row)}. Correct it, or its unit."
    repeated = rows.duplicated(_SAME_FIGURE)
    if repeated.any():
        firsts = rows[~repeated].set_index(_SAME_FIGURE, drop=False).sort_index()
        for _, second in rows[repeated].drop_duplicates(_SAME_SERIES).iterrows():
            yield second, _conflict(firsts.loc[tuple(second[_SAME_FIGURE])], second)


def _tests(rows: pd.DataFrame) -> dict[str, pd.Series]:
    """What can be wrong with a figure, and the rows that it is wrong with."""
    value = rows["value"]
    lower = rows["lower"]
    upper = rows["upper"]
    measure = rows["measure"]
    scale = rows["unit"].map(UNITS).astype(float)
    bad_rate = measure.isin(RATES) & ~rows["unit"].isin(RATE_UNITS)
    bad_count = measure.isin(COUNTS) & ~rows["unit"].isin(COUNT_UNITS)
    # A limit says only on which side the figure lies, so it cannot exclude anything on that side.
    too_high = (lower > value) & (rows["lower_censored"] != "<") & (rows["censored"] != ">")
    too_low = (upper < value) & (rows["upper_censored"] != ">") & (rows["censored"] != "<")
    everyone = (rows["indicator"] == "population") & rows["ages"].isin(["", PRIME_AGES, "15+", "all"])
    return {
        "cannot be in the unit {unit!r}": bad_rate | bad_count,
        f"is not for a year from {FIRST_YEAR} to {LAST_YEAR}": ~rows["year"].between(FIRST_YEAR, LAST_YEAR),
        "is negative": value < 0,
        "is not a finite number": ~(value < float("inf")),
        "is over 100% (its unit is {unit})": measure.isin([*SHARES, "incidence"]) & (value * scale > 1),
        "leaves no one to model": everyone & (value == 0),
        "has a negative lower bound, {lower:.10g}": lower < 0,
        "has an upper bound over 100%, {upper:.10g}": (measure == "prevalence") & (upper * scale > 1),
        "is outside its bounds: it is below the lower one, {lower:.10g}": too_high,
        "is outside its bounds: it is above the upper one, {upper:.10g}": too_low,
        "has a sample size of {sample_size:g}": rows["sample_size"] < 1,
    }


def _conflict(first: pd.Series | pd.DataFrame, second: pd.Series) -> str:
    assert isinstance(first, pd.Series)
    other = _where(first).removeprefix(f"{second['source']}, ")
    return (
        f"{_where(second)}: {_what(second)} conflicts with {first['value']:.10g} in {other}. "
        "Keep one of them, or add a column that tells them apart (place, ages, sex, group or survey)."
    )


def _where(row: pd.Series) -> str:
    heading = f" ({row['series']})" if row["series"] else ""
    position = f", row {row['row']}, column {row['column']}" if row["row"] else ""
    return f"{row['source']}{position}{heading}"


def _what(row: pd.Series) -> str:
    place = f"{row['country']} in " if row["country"] else ""
    return f"{row['measure']} {row['censored']}{row['value']:.10g} for {place}{row['year']:g}"
