"""Finding figures that cannot be true, by their place in the file."""

import pandas as pd

from hivctl.base import InputError
from hivctl.epi import PRIME_AGES
from hivctl.readers._cells import FIRST_YEAR, LAST_YEAR
from hivctl.readers._rows import COUNT_UNITS, COUNTS, HEADLINES, RATE_UNITS, RATES, SHARES, UNITS

_SAME_SERIES = ["country", "parent", "indicator", "series", "sex", "ages", "group", "survey"]
_SAME_FIGURE = [*_SAME_SERIES, "year"]
# If more than this share of a series is faulty, its unit or its meaning is more likely wrong than its values.
_MOST_SLIPS = 0.2
_MOST_FAULTS_NAMED = 3


def checked(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` without exact repeats, and with a `fault` for each that cannot be used.

    A faulty value costs its own row, and many cost their series. The file is refused if it gives two headline
    values for one year, or if each of its sheets loses as many headline values as it keeps of any kind.
    """
    rows = rows.drop_duplicates([*_SAME_FIGURE, "value", "lower", "upper", "unit", "censored", "sample_size", "fault"])
    rows = rows.reset_index(drop=True)
    measured = rows[rows["measure"] != ""]
    essential = measured["indicator"].isin(HEADLINES) | (
        (measured["measure"] == "population") & (measured["group"] == "all")
    )
    failed = pd.Series("", measured.index)
    for test, found in reversed(_tests(measured).items()):
        failed = failed.mask(found, test)
    faulty = (failed != "") | (measured["fault"] != "")
    faults = measured["fault"].copy()
    rivals = measured[~faulty]
    rivals = rivals[rivals.duplicated(_SAME_FIGURE, keep=False)]
    for _, same in rivals.sort_index().groupby(_SAME_FIGURE, sort=False):
        conflict = _conflict(same.iloc[0], same.iloc[1])
        if essential[same.index].any():
            raise InputError(conflict)
        faults[same.index] = conflict
        faulty[same.index] = True
    if not faulty.any():
        return rows

    def fault_of(index: int) -> str:
        row = measured.loc[index]
        return faults[index] or f"{_where(row)}: {_what(row)} {failed[index].format(**row)}. Correct it, or its unit."

    for _, series in measured.groupby(_SAME_SERIES, sort=False):
        slips = series.index[faulty[series.index]]
        if len(slips) == 0:
            continue
        one_year = series["year"][slips].nunique() == 1 and series["year"][slips].notna().all()
        if len(slips) < len(series) and (one_year or len(slips) <= max(1, _MOST_SLIPS * len(series))):
            rows.loc[slips, "fault"] = [f"{fault_of(index)} That value is left out." for index in slips]
        else:
            rows.loc[series.index, "fault"] = f"{fault_of(slips[0])} That series cannot be used."
    lost = rows["fault"][measured.index] != ""
    sheets = measured["source"]
    if ((lost & essential).groupby(sheets).sum() >= (~lost).groupby(sheets).sum().clip(lower=1)).all():
        raise InputError(fault_of((faulty & essential).idxmax()))
    return rows


def fault_notes(rows: pd.DataFrame) -> list[str]:
    """The first few faults of checked rows, and the number of the rest."""
    faults = [fault for fault in rows["fault"].unique() if fault]
    rest = len(faults) - _MOST_FAULTS_NAMED
    return faults[:_MOST_FAULTS_NAMED] + [f"{rest:,} more values or series have faults, and are left out."] * (rest > 0)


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
        "is far over 100%, and looks like a count of people": measure.isin(SHARES) & (value * scale > 10),
        "is over 100% (its unit is {unit})": measure.isin([*SHARES, "incidence"]) & (value * scale > 1),
        "leaves no one to model": everyone & (value == 0),
        "has a negative lower bound, {lower:.10g}": lower < 0,
        "has an upper bound over 100%, {upper:.10g}": (measure == "prevalence") & (upper * scale > 1),
        "is outside its bounds: it is below the lower one, {lower:.10g}": too_high,
        "is outside its bounds: it is above the upper one, {upper:.10g}": too_low,
        "has a sample size of {sample_size:g}": rows["sample_size"] < 1,
    }


def _conflict(first: pd.Series, second: pd.Series) -> str:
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
