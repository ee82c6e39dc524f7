"""The data that come with the package: six countries, default unit costs, and each country's region and income."""

import csv
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

_CREDITS = {
    "hiv.csv": "built in: The World Bank, World Development Indicators ({code}), from UNAIDS estimates",
    "population.csv": "built in: United Nations, World Population Prospects 2024",
}


@dataclass(frozen=True)
class UnitCost:
    """A price in US dollars, and where it comes from."""

    usd: float
    source: str


@cache
def packed_text(file: str) -> str:
    """A file of the repository's data folder, from the wheel or from a checkout."""
    packed = Path(__file__).parent / "builtin"
    folder = packed if packed.is_dir() else Path(__file__).parents[2] / "data"
    return (folder / file).read_text(encoding="utf-8")


@cache
def packed_lines(file: str) -> list[dict[str, str]]:
    """The lines of a packed CSV file, by heading."""
    return list(csv.DictReader(packed_text(file).splitlines()))


def builtin_countries() -> dict[str, str]:
    """The names of the built-in countries, by ISO code."""
    return {line["iso3"]: line["country"] for line in packed_lines("hiv.csv")}


def unit_costs(iso3: str | None = None) -> dict[str, UnitCost]:
    """Default costs: "test" per test, and "prep", "art", "adherence" and "condoms" per person-year."""
    tables = tomllib.loads(packed_text("costs.toml"))
    costs = tables["default"] | tables.get((iso3 or "").upper(), {})
    return {item: UnitCost(float(cost["usd"]), cost["source"]) for item, cost in costs.items()}


def unaids_region(iso3: str | None) -> str | None:
    """The region in which UNAIDS reports a country, such as "Latin America"."""
    return next((line["region"] for line in packed_lines("regions.csv") if iso3 in line["countries"].split()), None)


def gdp_per_head(iso3: str | None) -> tuple[float, int] | None:
    """A country's latest GDP per head in current US dollars, and its year."""
    return next(
        ((float(line["gdp_per_head"]), int(line["year"])) for line in _lines_of("income.csv", iso3 or "")), None
    )


def builtin_rows(iso3: str) -> pd.DataFrame:
    """The series of a built-in country that every model is fitted to, and its population."""
    rows: list[dict[str, Any]] = []
    for file, credit in _CREDITS.items():
        for line in _lines_of(file, iso3):
            shared = {
                "iso3": iso3,
                "measure": line["indicator"],
                "ages": line["ages"],
                "unit": line["unit"],
                "series": line.get("code", line["indicator"]).lower(),
                "source": credit.format_map(line),
            }
            years = [year for year in line if year.isdigit() and line[year]]
            rows += [shared | {"year": float(year), "value": float(line[year])} for year in years]
    return pd.DataFrame(rows)


def builtin_strata(iso3: str) -> pd.DataFrame:
    """The further series of a built-in country: by sex, age and key population, and of its programmes."""
    rows: list[dict[str, Any]] = []
    for line in _lines_of("strata.csv", iso3):
        shared = line | {"survey": line["survey"] == "yes", "source": f"built in: {line['source']}"}
        for point in line["values"].split():
            year, value = point.split("=")
            censored = value[0] if value[0] in "<>" else ""
            rows.append(shared | {"year": float(year), "value": float(value.lstrip("<>")), "censored": censored})
    return pd.DataFrame(rows)


def _lines_of(file: str, iso3: str) -> list[dict[str, str]]:
    return [line for line in packed_lines(file) if line["iso3"] == iso3]
