"""Gathering a place's figures from the user's files, the World Bank and the built-in tables."""

import os
from collections.abc import Iterable, Mapping

import pandas as pd

from hivctl.base import InputError, unknown
from hivctl.datasets._builtin import builtin_countries, builtin_rows
from hivctl.datasets._country import TABLE_TYPES, CountryData
from hivctl.datasets._places import Place, find_place
from hivctl.datasets._read import read_rows
from hivctl.datasets._rows import INDICATORS
from hivctl.datasets._series import choose, surveys

File = str | os.PathLike[str] | pd.DataFrame


class Sources:
    """The user's files, read once, with the built-in figures behind them."""

    def __init__(
        self,
        files: File | Iterable[File] = (),
        *,
        download: bool = False,
        indicator: str | None = None,
        unit: str | Mapping[str, str] | None = None,
        population: float | None = None,
        year_column: str | None = None,
        country_column: str | None = None,
        value_column: str | None = None,
        decimal: str | None = None,
    ) -> None:
        given = [files] if isinstance(files, str | os.PathLike | pd.DataFrame) else list(files)
        self._tables = [read_rows(file) for file in given]

    def countries(self) -> list[str]:
        """Every country with prevalence in the files, or the built-in ones if there are no files."""
        if not self._tables:
            return list(builtin_countries().values())
        rows = pd.concat(self._tables)
        return sorted(rows["country"][(rows["indicator"] == "prevalence") & (rows["iso3"] != "")].unique())

    def country(self, name: str) -> CountryData:
        """The figures for a country, by name or ISO code, or for a district."""
        place = find_place(name)
        own = [table[table["iso3"] == place.iso3] for table in self._tables]
        layers = [pd.concat(own, ignore_index=True)] if own else []
        layers.append(builtin_rows(place.iso3))
        if not any(map(len, layers)):
            raise unknown("country", name, self.countries(), "Give its figures with --data or --download.")
        return _assemble(place, layers, [])


def _assemble(place: Place, layers: list[pd.DataFrame], notes: list[str]) -> CountryData:
    """Take each indicator from the first layer that has it."""
    chosen = {}
    for indicator in INDICATORS:
        for layer in layers:
            rows = layer[(layer["indicator"] == indicator) & ~layer["survey"]]
            if len(rows):
                chosen[indicator] = choose(rows)
                break
    if layers[0]["survey"].any():
        chosen["surveys"] = surveys(layers[0][layers[0]["survey"]])
    if "population" not in chosen:
        raise InputError(f"There is no population for {place.name}. Give it with --data.")
    people = chosen["population"].table.sort_values("year")
    table = pd.concat(
        choice.table.sort_values("year") for name, choice in chosen.items() if name != "population"
    )
    notes = notes + [note for choice in chosen.values() for note in choice.notes]
    return CountryData(
        name=place.name,
        iso3=place.iso3 or None,
        table=table.astype(TABLE_TYPES).reset_index(drop=True),
        population_years=tuple(people["year"]),
        population_values=tuple(people["value"]),
        sources={name: choice.source for name, choice in chosen.items()},
        notes=tuple(dict.fromkeys(filter(None, notes))),
    )
