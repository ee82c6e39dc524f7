"""Picking rows by place and by indicator."""

import textwrap

import pandas as pd

from hivctl.base import InputError, unknown
from hivctl.epi import age_distance
from hivctl.readers._places import Place, find_place, region_key
from hivctl.readers._rows import HEADLINES, MEASURES, PUBLIC

_MOST_NAMED = 3


def rows_of(rows: pd.DataFrame, place: Place) -> pd.DataFrame:
    """The rows for one place. Those that name none belong to any, and "Nyanza" finds "Kenya, Nyanza"."""
    nameless = rows["country"] == ""
    if place.iso3:
        return rows[(rows["iso3"] == place.iso3) | (nameless & (rows["region"] == ""))]
    named = rows[(rows["iso3"] == "") & ~nameless]
    if place.parent:
        named = named[named["parent"].isin([place.parent, ""])]
    known = named[["country", "region", "parent"]].drop_duplicates()
    matches = known[[Place(name).key == place.key for name in known["country"]]] if len(known) else known
    if matches.empty and len(known):
        parts = [region or name.partition(", ")[2] for name, region, _ in known.itertuples(index=False)]
        matches = known[[region_key(part) == region_key(place.region or place.name) for part in parts]]
    if matches["parent"].nunique() > 1 or len({Place(name).key for name in matches["country"]}) > 1:
        names = [_full_name(*match) for match in matches.itertuples(index=False)]
        raise InputError(f"{place.name!r} could be {' or '.join(map(repr, names))}. Give the whole name.")
    return rows[nameless | (rows["country"].isin(matches["country"]) & rows["parent"].isin(matches["parent"]))]


def regional_rows(rows: pd.DataFrame, country: Place) -> pd.DataFrame:
    """The rows for a country's regions. A region whose country is not stated belongs to any."""
    return rows[(rows["region"] != "") & rows["parent"].isin([country.iso3, ""])]


def namesakes(rows: pd.DataFrame, country: Place) -> pd.DataFrame:
    """The rows for another country's region that has this one's name, as Georgia does."""
    return rows[(rows["region"] == country.name) & (rows["parent"] != country.iso3) & bool(country.iso3)]


def only_indicator(rows: pd.DataFrame, indicator: str) -> pd.DataFrame:
    """The rows of one indicator, or of one series by its heading."""
    chosen = (rows["indicator"] == indicator) | (rows["series"] == indicator) | rows["asked"]
    if indicator not in HEADLINES or (indicator == "population" and not chosen.any()):
        chosen |= rows["measure"] == indicator
    if chosen.any():
        return rows[chosen]
    if indicator not in MEASURES:
        raise unknown("indicator", indicator, [*MEASURES, *rows["indicator"].unique()])
    if (rows["measure"] == indicator).any():
        remedy = "Leave out --indicator to read it by sex, age and group."
    else:
        remedy = "Give another file, or if a column is that after all, name it with --value-column."
    raise InputError(
        f"{rows['source'].iloc[0]} has no {indicator} for adults of both sexes: it holds {holdings(rows)}. {remedy}"
    )


def holdings(rows: pd.DataFrame) -> str:
    """The first few indicators in `rows`, for a message."""
    names = [textwrap.shorten(name, 100, placeholder="...") for name in rows["indicator"].unique()]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(repr, names[:_MOST_NAMED])) + more


def cannot_use(rows: pd.DataFrame, name: str, user: str) -> str:
    """The message for a file that holds nothing for a `user`, such as "a fit"."""
    return (
        f"{name} holds {holdings(rows)}, which {user} cannot use. It needs one of {', '.join(HEADLINES)}, "
        "for adults of both sexes. If a column is one of those, name it with --value-column and --indicator."
    )


def in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """The public columns, with known indicators first and within each the ages nearest the model's."""
    ranks = {name: rank for rank, name in enumerate(HEADLINES)}
    distances = {ages: age_distance(ages) for ages in rows["ages"].unique()}
    keyed = rows.assign(rank=rows["indicator"].map(ranks), distance=rows["ages"].map(distances))
    keyed = keyed.sort_values(["country", "rank", "indicator", "distance", "survey", "series", "year"])
    return keyed[list(PUBLIC)].reset_index(drop=True)


def _full_name(name: str, region: str, parent: str) -> str:
    return f"{find_place(parent).name}, {region}" if parent else name
