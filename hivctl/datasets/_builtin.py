"""The figures that come with the package."""

import csv
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd

from hivctl.datasets._rows import complete

_CREDITS = {
    "hiv.csv": "built in: The World Bank, World Development Indicators ({code}), from UNAIDS estimates",
    "population.csv": "built in: United Nations, World Population Prospects 2024",
}


@dataclass(frozen=True)
class UnitCost:
    """A price in US dollars, and where it comes from."""

    usd: float
    source: str


def unit_costs(iso3: str | None = None) -> dict[str, UnitCost]:
    """Default costs: "test" per test, and "prep", "art", "adherence" and "condoms" per person-year."""
    tables = tomllib.loads(_text("costs.toml"))
    costs = tables["default"] | tables.get((iso3 or "").upper(), {})
    return {item: UnitCost(float(cost["usd"]), cost["source"]) for item, cost in costs.items()}


def builtin_countries() -> dict[str, str]:
    """The names of the built-in countries, by ISO code."""
    return {line["iso3"]: line["country"] for line in _lines("hiv.csv")}


def builtin_rows(iso3: str) -> pd.DataFrame:
    """A country's built-in figures. There are no rows if it has none."""
    return complete(
        [
            {name: line[name] for name in ("country", "iso3", "indicator", "ages", "unit")}
            | {"year": float(year), "value": float(value), "source": credit.format_map(line)}
            | {"series": line.get("code", line["indicator"]).lower()}
            for file, credit in _CREDITS.items()
            for line in _lines(file)
            if line["iso3"] == iso3
            for year, value in line.items()
            if year.isdigit() and value
        ]
    )


@cache
def _lines(file: str) -> list[dict[str, str]]:
    return list(csv.DictReader(_text(file).splitlines()))


def _text(file: str) -> str:
    packed = Path(__file__).parent / "builtin"
    folder = packed if packed.is_dir() else Path(__file__).parents[2] / "data"
    return (folder / file).read_text(encoding="utf-8")
