"""The table that every source is read into, with a row for each figure: completing, checking and picking its rows."""

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from hivctl.base import InputError, unknown
from hivctl.epi import PRIME_AGES, age_distance, indicator_names, is_adult
from hivctl.readers._cells import FIRST_YEAR, LAST_YEAR
from hivctl.readers._places import NOWHERE, Place, find_place, region_key, region_of

# What a figure can measure, for any sex, age or group.
MEASURES = indicator_names(lambda one: one.headings.pattern)
COUNTS = indicator_names(lambda one: one.is_count)
SHARES = indicator_names(lambda one: one.is_share)
RATES = indicator_names(lambda one: not one.is_count)
# The measures that a model without strata is fitted to, when they are for all adults.
HEADLINES = indicator_names(lambda one: one.headline)

# What a figure is multiplied by to give the model's unit.
RATE_UNITS = {
    "%": 1e-2,
    "proportion": 1.0,
    "per 100": 1e-2,
    "per 1000": 1e-3,
    "per 10000": 1e-4,
    "per 100000": 1e-5,
}
COUNT_UNITS = {"people": 1.0, "thousands": 1e3, "millions": 1e6, "tests": 1.0, "dollars": 1.0}
UNITS = RATE_UNITS | COUNT_UNITS

# A household survey is worth half as many independent people as it tests (assumed).
DESIGN_EFFECT = 2
# Standard errors on each side of a 95% interval.
INTERVAL_ERRORS = 1.96

# Each column, and what it holds where the source says nothing.
PUBLIC = {
    "country": "",
    "year": math.nan,
    "indicator": "",
    "value": math.nan,
    "lower": math.nan,
    "upper": math.nan,
    "unit": "",
    "iso3": "",
    "ages": "",
    "censored": "",
    "lower_censored": "",
    "upper_censored": "",
    "sample_size": math.nan,
    "survey": False,
    "series": "",
    "measure": "",
    "sex": "all",
    "group": "all",
    "region": "",
    "parent": "",
    "effective": False,
    "projected": False,
    "offset": 0.0,
}
# How a figure was read. Users' tables leave these out, so that how a file was saved changes nothing.
# `note` is a caution, `fault` says why the figure cannot be used, and `asked` that --indicator named it.
PROVENANCE = {"source": "", "row": 0, "column": "", "note": "", "fault": "", "asked": False}
COLUMNS = PUBLIC | PROVENANCE

_SAME_SERIES = ["country", "parent", "indicator", "series", "sex", "ages", "group", "survey"]
_SAME_FIGURE = [*_SAME_SERIES, "year"]
# If more than this share of a series is faulty, its unit or its meaning is more likely wrong than its values.
_MOST_FAULTY = 0.2
# A message names this many faults or series.
_MOST_NAMED = 3


def complete(rows: pd.DataFrame | Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """`rows` with every column, in order and of its proper type."""
    table = pd.DataFrame(rows).reset_index(drop=True)
    columns = {}
    for name, default in COLUMNS.items():
        column = table[name] if name in table else pd.Series(default, index=table.index)
        if column.hasnans:
            column = column.astype(object).where(column.notna(), default)
        columns[name] = column.astype(type(default))
    return pd.DataFrame(columns)


def is_demographic(rows: pd.DataFrame) -> pd.Series:
    """Which rows count the general population or its deaths."""
    return rows["measure"].isin(["population", "death_rate"]) & (rows["group"] == "all")


def age_note(indicator: str, ages: str) -> str:
    """The warning for a series that is not for ages 15-49, or an empty string."""
    if ages in ("", PRIME_AGES):
        return ""
    covered = "all ages" if ages == "all" else f"ages {ages}"
    return f"The {indicator} figures are for {covered}, and a model without age bands is for ages {PRIME_AGES}."


def labelled_rows(given: pd.DataFrame, source: str = "") -> pd.DataFrame:
    """Rows with every column, from those of a source that knows what its figures are.

    Args:
        given: A row for each figure, with `iso3`, `year`, `measure`, `value` and `unit`. It may have `region`
            (`iso3` is then the country that the region lies in), `sex`, `ages`, `group`, `lower`, `upper`,
            `censored`, `survey`, the effective `sample_size`, a name as `series`, a caution as `note`, its own
            `source`, `projected` for a year that is a projection and not data, and as `offset` the years from the
            middle of `year` to the time for which the figure holds.
        source: The source of the rows that name none.
    """
    rows = complete(given)
    places = [_place(iso3, region) for iso3, region in zip(rows["iso3"], rows["region"], strict=True)]
    labels = rows[["measure", "sex", "ages", "group"]].itertuples(index=False)
    indicators = pd.Series([_indicator(*label) for label in labels], dtype=str)
    return complete(
        rows.assign(
            country=[place.name for place in places],
            iso3=[place.iso3 for place in places],
            parent=[place.parent for place in places],
            indicator=indicators,
            series=rows["series"].mask(rows["series"] == "", indicators),
            source=rows["source"].mask(rows["source"] == "", source),
            effective=rows["sample_size"].notna(),
        )
    )


def label_words(sex: str, ages: str = "", group: str = "") -> list[str]:
    """The labels that narrow a figure down, in words."""
    words = [label.replace("_", " ") for label in (group, sex) if label not in ("", "all")]
    if ages:
        words.append("all ages" if ages == "all" else f"age {ages}")
    return words


def _place(iso3: str, region: str) -> Place:
    country = find_place(iso3) if iso3 else NOWHERE
    if not region:
        return country
    return region_of(country, region) if iso3 else Place(region, region=region)


def _indicator(measure: str, sex: str, ages: str, group: str) -> str:
    """Only a figure for all adults has an indicator's plain name, so that no other is taken for one."""
    if measure in HEADLINES and sex == group == "all" and is_adult(ages):
        return measure
    return ", ".join([measure, *label_words(sex, ages, group)])


def checked(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` without exact repeats, and with a `fault` for each that cannot be used.

    A faulty value costs its own row, and many cost their series. Two values for one year cost that year, or their
    series if most years have two. The file is refused if each of its sheets loses as many headline values as it
    keeps of any kind.
    """
    rows = rows.drop_duplicates([*_SAME_FIGURE, "value", "lower", "upper", "unit", "censored", "sample_size", "fault"])
    rows = rows.reset_index(drop=True)
    measured = rows[rows["measure"] != ""]
    people = (measured["measure"] == "population") & (measured["group"] == "all")
    essential = measured["indicator"].isin(HEADLINES) | people
    faults = _faults(measured)
    sound = measured[faults == ""]
    rivals = sound[sound.duplicated(_SAME_FIGURE, keep=False)]
    for _, same in rivals.groupby(_SAME_FIGURE, sort=False):
        faults[same.index] = _conflict(same.iloc[0], same.iloc[1])
    if (faults == "").all():
        return rows
    number = measured.groupby(_SAME_SERIES, sort=False).ngroup()
    for _, series in measured.assign(fault=faults)[number.isin(number[faults != ""])].groupby(number):
        bad = series[series["fault"] != ""]
        one_year = bad["year"].nunique() == 1 and bad["year"].notna().all()
        if bad.index.isin(rivals.index).all() and 2 * bad["year"].nunique() <= series["year"].nunique():
            rows.loc[bad.index, "fault"] = bad["fault"] + " That year is left out."
        elif len(bad) < len(series) and (one_year or len(bad) <= max(1, _MOST_FAULTY * len(series))):
            rows.loc[bad.index, "fault"] = bad["fault"] + " That value is left out."
        else:
            rows.loc[series.index, "fault"] = bad["fault"].iloc[0] + " That series cannot be used."
    lost = rows["fault"][measured.index] != ""
    # Rival values say nothing against the rest of their sheet.
    counted = lost & essential & (~measured.index.isin(rivals.index) | lost.all())
    by_sheet = pd.DataFrame({"lost": counted, "kept": ~lost}).groupby(measured["source"]).sum()
    if (by_sheet["lost"] >= by_sheet["kept"].clip(lower=1)).all():
        raise InputError(faults[essential & (faults != "")].iloc[0])
    return rows


def fault_notes(rows: pd.DataFrame) -> list[str]:
    """The first few faults of checked rows, and the number of the rest."""
    faults = [fault for fault in rows["fault"].unique() if fault]
    rest = len(faults) - _MOST_NAMED
    return faults[:_MOST_NAMED] + [f"{rest:,} more values or series have faults, and are left out."] * (rest > 0)


def _faults(rows: pd.DataFrame) -> pd.Series:
    """The first thing that is wrong with each figure, or an empty string."""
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
    tests = {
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
    faults = rows["fault"].copy()
    for test, failed in tests.items():
        for row in rows[failed & (faults == "")].reset_index().to_dict("records"):
            faults[row["index"]] = f"{_where(row)}: {_what(row)} {test.format_map(row)}. Correct it, or its unit."
    return faults


def _conflict(first: pd.Series, second: pd.Series) -> str:
    other = _where(first).removeprefix(f"{second['source']}, ")
    return (
        f"{_where(second)}: {_what(second)} conflicts with {first['value']:.10g} in {other}. "
        "Keep one of them, or add a column that tells them apart (place, ages, sex, group or survey)."
    )


def _where(row: Any) -> str:
    heading = f" ({row['series']})" if row["series"] else ""
    position = f", row {row['row']}, column {row['column']}" if row["row"] else ""
    return f"{row['source']}{position}{heading}"


def _what(row: Any) -> str:
    place = f"{row['country']} in " if row["country"] else ""
    return f"{row['measure']} {row['censored']}{row['value']:.10g} for {place}{row['year']:g}"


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
        f"{rows['source'].iloc[0]} has no {indicator} for adults of both sexes: it holds {series_names(rows)}. {remedy}"
    )


def series_names(rows: pd.DataFrame) -> str:
    """The first few indicators in `rows`, for a message."""
    names = [textwrap.shorten(name, 100, placeholder="...") for name in rows["indicator"].unique()]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(repr, names[:_MOST_NAMED])) + more


def cannot_use(rows: pd.DataFrame, name: str, user: str) -> str:
    """The message for a file that holds nothing for a `user`, such as "a fit"."""
    return (
        f"{name} holds {series_names(rows)}, which {user} cannot use. It needs one of {', '.join(HEADLINES)}, "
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
