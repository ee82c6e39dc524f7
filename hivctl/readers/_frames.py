"""DataFrames as data files."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError
from hivctl.epi import age_span
from hivctl.readers._meaning import describe
from hivctl.readers._places import find_place
from hivctl.readers._rows import HEADLINES, MEASURES, PUBLIC, complete
from hivctl.readers._sheets import Sheet, text_rows

# The columns that `read_data` has always given. A table that has them all needs no reading.
_ESSENTIAL = list(PUBLIC)[: list(PUBLIC).index("series") + 1]
_NUMBERS = [name for name, default in PUBLIC.items() if isinstance(default, float)]
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64)


def frame_name(frame: pd.DataFrame) -> str:
    """What messages call a DataFrame."""
    return str(frame.attrs.get("source", "the table"))


def is_already_read(frame: pd.DataFrame) -> bool:
    """Whether a table is one that `read_data` returned."""
    return set(_ESSENTIAL) <= set(frame.columns)


def saved_rows(sheets: list[Sheet]) -> pd.DataFrame | None:
    """The rows of a table that `read_data` returned and that was saved as it is, or None for any other sheets."""
    header, *body = sheets[0].rows
    if len(sheets) > 1 or not set(PUBLIC) <= set(header) or any(len(row) != len(header) for row in body):
        return None
    frame = pd.DataFrame(body, columns=header)
    frame.attrs["source"] = sheets[0].source
    try:
        for column, default in PUBLIC.items():
            if isinstance(default, bool):
                frame[column] = frame[column].str.lower().isin(["true", "1"])
            elif isinstance(default, float):
                frame[column] = [float(cell or "nan") for cell in frame[column]]
    except (ValueError, AttributeError):
        return None
    return already_read(frame)


def frame_sheet(frame: pd.DataFrame) -> Sheet:
    """A DataFrame as a sheet of text. Masked and missing values are empty cells, and dates are written out."""
    only_numbered = isinstance(frame.index, pd.RangeIndex) and not frame.index.name
    table = frame if only_numbered else frame.reset_index(allow_duplicates=True)
    header = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
    rows = [[_cell(value, frame) for value in row] for row in (*header, *table.astype(object).to_numpy())]
    return Sheet(frame_name(frame), text_rows(rows))


def already_read(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table that `read_data` returned, and that the user may have edited since."""
    name = frame_name(frame)
    table = frame[[column for column in PUBLIC if column in frame]].copy()
    for column in table.columns.intersection(_NUMBERS):
        table[column] = [_number(value, column, name) for value in table[column].astype(object)]
    try:
        rows = complete(table.assign(source=name, row=range(1, len(table) + 1), column="value"))
        for ages in rows["ages"].unique():
            age_span(ages)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use {name} ({error}). Keep the types that read_data gives.") from None
    places = zip(rows["country"], rows["region"], strict=True)
    rows["iso3"] = ["" if region else find_place(country).iso3 for country, region in places]
    return _with_agreeing_labels(rows[rows["value"].notna()], name)


def _is_missing(value: Any) -> bool:
    return value is np.ma.masked or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def _cell(value: Any, frame: pd.DataFrame) -> Any:
    if _is_missing(value):
        return None
    if isinstance(value, _DURATIONS):
        raise InputError(
            f"{frame_name(frame)} holds a length of time, {value}, which is neither a year nor a figure. "
            "Give calendar years or dates, and leave other times out."
        )
    return str(pd.Timestamp(value)) if isinstance(value, np.datetime64) else value


def _number(value: Any, column: str, name: str) -> Any:
    """A date in the column of years gives its calendar year, as it does in a file."""
    if _is_missing(value):
        return np.nan
    if not isinstance(value, _TIMES):
        return value
    if column != "year" or isinstance(value, _DURATIONS):
        raise InputError(f"The column {column} of {name} holds a date or a length of time, {value}. Give numbers.")
    return pd.Timestamp(value).year if isinstance(value, np.datetime64) else value.year


def _with_agreeing_labels(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """An edit to `indicator` carries over to `measure`, and one to the sex, ages or group carries back."""
    for column, allowed in {"sex": ("female", "male", "all"), "measure": ("", *MEASURES)}.items():
        for value in set(rows[column]) - set(allowed):
            raise InputError(f"The {column} {value!r} in {name} is not one of {', '.join(filter(None, allowed))}.")
    plain = rows["indicator"].isin(HEADLINES)
    narrowed = (rows["sex"] != "all") | (rows["group"] != "all")
    long_names = rows["indicator"] + ", " + rows["sex"] + ", " + rows["group"]
    rows = rows.assign(
        measure=rows["measure"].mask(plain, rows["indicator"]),
        indicator=rows["indicator"].mask(plain & narrowed, long_names),
    )
    unlabelled = (rows["measure"] == "") & (rows["ages"] != "") & (rows["unit"] != "")
    for label in rows["indicator"][unlabelled].unique():
        # Earlier releases gave a population's bands no labels but their heading.
        meaning = describe(label)
        if meaning.usable == "population" and not meaning.group:
            rows.loc[unlabelled & (rows["indicator"] == label), ["measure", "sex"]] = "population", meaning.sex or "all"
    return rows
