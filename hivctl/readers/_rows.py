"""The table that every source is read into: a row per figure, in the source's own unit."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from hivctl.epi import PRIME_AGES, indicator_names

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
