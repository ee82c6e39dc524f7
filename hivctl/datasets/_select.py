"""Picking rows by place and by indicator."""

import textwrap

import pandas as pd

from hivctl.base import InputError, unknown
from hivctl.datasets._places import Place
from hivctl.datasets._rows import INDICATORS, PUBLIC, age_distance


def rows_of(rows: pd.DataFrame, place: Place) -> pd.DataFrame:
    """The rows for one place. Those that name none belong to any, and "Nyanza" finds "Kenya, Nyanza"."""
    if place.iso3:
        return rows[(rows["iso3"] == place.iso3) | (rows["country"] == "")]
    names = list(rows["country"][rows["iso3"] == ""].unique())
    matches = [name for name in names if Place(name).key == place.key]
    if not matches:
        matches = [name for name in names if Place(name.partition(", ")[2]).key == place.key]
        if len(matches) > 1:
            raise InputError(f"{place.name!r} could be {' or '.join(map(repr, matches))}. Give the whole name.")
    return rows[rows["country"].isin([*matches, ""])]


def only_indicator(rows: pd.DataFrame, indicator: str) -> pd.DataFrame:
    """The rows of one indicator, or of one series by its heading."""
    chosen = rows[(rows["indicator"] == indicator) | (rows["series"] == indicator)]
    if chosen.empty and indicator not in INDICATORS:
        raise unknown("indicator", indicator, [*INDICATORS, *rows["indicator"].unique()])
    if chosen.empty:
        raise InputError(
            f"{rows['source'].iloc[0]} has no {indicator} for adults of both sexes: it holds {holdings(rows)}. "
            "Give another file, or if a column is that after all, name it with --value-column."
        )
    return chosen


def holdings(rows: pd.DataFrame) -> str:
    """The first few indicators in `rows`, for a message."""
    names = [textwrap.shorten(name, 100, placeholder="...") for name in rows["indicator"].unique()]
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """The public columns, with known indicators first and within each the ages nearest the model's."""
    ranks = {name: rank for rank, name in enumerate(INDICATORS)}
    distances = {ages: age_distance(ages) for ages in rows["ages"].unique()}
    keyed = rows.assign(rank=rows["indicator"].map(ranks), distance=rows["ages"].map(distances))
    keyed = keyed.sort_values(["country", "rank", "indicator", "distance", "survey", "series", "year"])
    return keyed[list(PUBLIC)].reset_index(drop=True)
