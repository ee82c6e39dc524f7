"""Reading a table in the tidy layout."""

from pathlib import Path
from typing import Any

import pandas as pd

from hivctl.datasets._places import find_place
from hivctl.datasets._rows import COUNTS, PUBLIC, complete


def read_data(path: Any) -> pd.DataFrame:
    """A row per figure, in the file's own units."""
    return read_rows(path)[list(PUBLIC)]


def read_rows(path: Any) -> pd.DataFrame:
    """A row per figure, with its provenance."""
    if isinstance(path, pd.DataFrame):
        return complete(path)
    table = pd.read_csv(path, dtype=str).fillna("")
    if "population_15_49" in table:
        table = table.assign(
            indicator="population_15_49", value=table["population_15_49"], lower="", upper=""
        )
    if "survey" in table:
        table = table.assign(indicator="prevalence", value=table["prevalence"], survey=True)
    else:
        table["series"] = table["indicator"]
        parts = table["indicator"].str.extract(r"(.*?)_(15_49|15plus|all_ages)")
        table["indicator"] = parts[0]
        table["ages"] = parts[1].map({"15_49": "15-49", "15plus": "15+", "all_ages": "all"})
    for name, flag in {"value": "censored", "lower": "lower_censored", "upper": "upper_censored"}.items():
        table[flag] = table[name].str.extract("([<>])")[0]
        table[name] = pd.to_numeric(table[name].str.lstrip("<>"))
    units = dict.fromkeys(COUNTS, "people") | {"incidence": "per 1000"}
    table["unit"] = table["indicator"].map(units).fillna("%")
    table["country"] = [find_place(code).name for code in table["iso3"]]
    return complete(table.assign(source=Path(path).name, row=table.index + 2))
