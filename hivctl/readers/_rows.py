"""The table that every source is read into: a row per figure, in the source's own unit."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

SHARES = ("prevalence", "art_coverage", "know_status", "suppression", "women_share", "circumcision", "positivity")
RATES = (*SHARES, "incidence", "death_rate")
COUNTS = ("plhiv", "new_infections", "aids_deaths", "population", "on_art", "tests", "prep", "spending")
# What a figure can measure, for any sex, age or group.
MEASURES = (*RATES, *COUNTS)
# The measures that a model without strata is fitted to, when they are for all adults.
INDICATORS = (
    "prevalence",
    "incidence",
    "art_coverage",
    "know_status",
    "plhiv",
    "new_infections",
    "aids_deaths",
    "population",
)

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

MODEL_AGES = "15-49"
OLDEST = 100
# A range of ages stands for all adults if it starts by the first of these and reaches the second.
_OLDEST_START = 18
_YOUNGEST_END = 44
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


def age_span(ages: str) -> tuple[int, int]:
    """The first and last age of "15-49", "15+" or "all". Unstated ages are taken as the model's."""
    if ages == "all":
        return 0, OLDEST
    first, _, last = (ages or MODEL_AGES).rstrip("+").partition("-")
    return int(first), int(last or OLDEST)


def is_adult(ages: str) -> bool:
    """Whether a range of ages covers most of the model's."""
    first, last = age_span(ages)
    return first <= _OLDEST_START and last >= _YOUNGEST_END


def is_demographic(rows: pd.DataFrame) -> pd.Series:
    """Which rows count the general population or its deaths."""
    return rows["measure"].isin(["population", "death_rate"]) & (rows["group"] == "all")


def age_distance(ages: str) -> float:
    """How far an age range is from the model's. Children count double, as they differ most from adults."""
    first, last = age_span(ages)
    return 2 * abs(first - 15) + abs(last - 49) + (0.0 if ages else 0.5)


def age_note(indicator: str, ages: str) -> str:
    """The warning for a series that is not for ages 15-49, or an empty string."""
    if ages in ("", MODEL_AGES):
        return ""
    covered = "all ages" if ages == "all" else f"ages {ages}"
    return f"The {indicator} figures are for {covered}, and a model without age bands is for ages {MODEL_AGES}."
