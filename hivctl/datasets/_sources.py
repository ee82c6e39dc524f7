"""Gathering a place's figures from the user's files, the World Bank and the built-in tables."""

import difflib
import os
from collections.abc import Iterable, Mapping

import pandas as pd

from hivctl.base import InputError, check_number
from hivctl.datasets._builtin import builtin_countries, builtin_rows
from hivctl.datasets._checks import checked
from hivctl.datasets._country import CountryData
from hivctl.datasets._meaning import describe, plain_words
from hivctl.datasets._merge import merge
from hivctl.datasets._options import check_options
from hivctl.datasets._places import Place, asked_place, country_names, find_place, is_region
from hivctl.datasets._population import with_summed_population
from hivctl.datasets._read import File, read_files
from hivctl.datasets._rows import INDICATORS, MODEL_AGES, complete
from hivctl.datasets._select import holdings, in_order, only_indicator, rows_of


class Sources:
    """The user's files, read once, with the World Bank's figures and the built-in ones behind them.

    Only `download` uses the network. `population` is a constant number of people aged 15-49, for a place that
    has no series of them. The other arguments are those of `read_data`, and apply to every file.
    """

    def __init__(
        self,
        files: File | Iterable[File] | None = (),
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
        options = check_options(indicator, unit, year_column, country_column, value_column, decimal)
        given = [files] if isinstance(files, str | os.PathLike | pd.DataFrame) else list(files or ())
        self._download, self._indicator = download, options.indicator
        self._population = None if population is None else check_number("population", population, 1, 1e10)
        self._files = [(name, _usable(rows, name)) for name, rows in read_files(given, options)]
        if options.indicator and self._files:
            only_indicator(pd.concat(rows for _, rows in self._files), options.indicator)
            self._files = [(name, _narrowed(rows, options.indicator)) for name, rows in self._files]

    def countries(self) -> list[str]:
        """Every country with prevalence in the files, or the built-in ones if there are no files."""
        if not self._files:
            return list(builtin_countries().values())
        rows = pd.concat(rows for _, rows in self._files)
        codes = rows["iso3"][(rows["indicator"] == "prevalence") & (rows["iso3"] != "")].unique()
        if not len(codes):
            names = ", ".join(name for name, _ in self._files)
            raise InputError(f"No country has prevalence in {names}. Name the countries that you want.")
        return sorted(find_place(code).name for code in codes)

    def country(self, name: str) -> CountryData:
        """The figures for a country, by name or ISO code, or for a district."""
        place, layers, notes = self._gather(name)
        return merge(place, layers, notes)

    def published(self, name: str) -> tuple[pd.DataFrame, list[str]]:
        """A country's downloaded or built-in figures as `read_data` would give them, and their sources."""
        rows = self._gather(name)[1][0]
        rows = only_indicator(rows, self._indicator) if self._indicator else rows
        return in_order(rows), list(rows["source"].unique())

    def _gather(self, name: str) -> tuple[Place, list[pd.DataFrame], list[str]]:
        """The place, its figures in layers from the most to the least preferred, and any cautions."""
        place = asked_place(name)
        own, notes = self._own(place)
        if not place.name or not (own or place.iso3):
            raise self._unknown(str(name))
        if self._files and not own:
            raise InputError(f"{' '.join(notes)} Give a file that covers it with --data, or leave that option out.")
        layers = [pd.concat(own, ignore_index=True)] if own else []
        if not place.iso3 and (names := [name for name in layers[0]["country"].unique() if name]):
            place = Place(names[0])
        if self._population:
            layers.insert(0, _constant_population(self._population))
        layers += self._behind(place, layers)
        if not any((rows["indicator"] == "prevalence").any() for rows in layers):
            raise self._lacking(place, "prevalence")
        if not any((rows["indicator"] == "population").any() for rows in layers):
            raise self._lacking(place, "population")
        return place, layers, notes

    def _own(self, place: Place) -> tuple[list[pd.DataFrame], list[str]]:
        """The place's rows in each file that has any, and notes on what is not used."""
        own, notes = [], []
        for name, rows in self._files:
            notes += [
                f"The rows for {slip!r} in {name} are not taken for {place.name}." for slip in _slips(rows, place)
            ]
            rows = with_summed_population(checked(rows_of(rows, place)))
            known = rows["indicator"].isin(INDICATORS)
            strange = rows[rows["indicator"].isin([n for n in rows["indicator"][~known].unique() if _is_strange(n)])]
            if not known.any():
                notes.append(f"{name} has nothing for {place.name} that a fit can use.")
                continue
            own.append(rows[known])
            if len(strange):
                notes.append(f"Not recognised in {name}, and not used: {holdings(strange)}.")
        return own, notes

    def _behind(self, place: Place, layers: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """Without --download, an earlier download serves only where there would otherwise be no result."""
        builtin = [builtin_rows(place.iso3)] if place.iso3 in builtin_countries() else []
        given = {indicator for rows in layers + builtin for indicator in rows["indicator"].unique()}
        if not place.iso3 or not (self._download or {"prevalence", "population"} - given):
            return builtin
        from hivctl.datasets._worldbank import world_bank_rows

        downloaded = world_bank_rows(place, download=self._download)
        return builtin if downloaded is None else [checked(downloaded), *builtin]

    def _unknown(self, name: str) -> InputError:
        names = {*country_names().values(), *(n for _, rows in self._files for n in rows["country"].unique())}
        folded = {known.casefold(): known for known in sorted(names) if known}
        close = difflib.get_close_matches(name.casefold(), folded, n=3, cutoff=0.7)
        close = close or [known for known in folded if len(name) > 3 and name.casefold() in known][:3]
        hint = f" Did you mean {' or '.join(repr(folded[known]) for known in close)}?" if close else ""
        return InputError(
            f"Unknown country {name!r}.{hint} Built in are {', '.join(builtin_countries().values())}; "
            "for others use --download, or --data FILE."
        )

    def _lacking(self, place: Place, indicator: str) -> InputError:
        if not self._files and place.iso3:
            return InputError(
                f"{place.name} is not built in (those are {', '.join(builtin_countries().values())}). "
                "Get its figures from the World Bank with --download, or give them with --data FILE."
            )
        if not place.iso3 and not any(place.name in set(rows["country"]) for _, rows in self._files):
            close = difflib.get_close_matches(place.name.title(), country_names().values(), n=1, cutoff=0.8)
            if close:
                return self._unknown(place.name)
        ways = ["--data FILE", *["--population NUMBER"] * (indicator == "population")]
        ways += ["--download"] * bool(place.iso3)
        return InputError(
            f"There is no {indicator} of ages {MODEL_AGES} for {place.name}. Give it with {' or '.join(ways)}."
        )


def _usable(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """A file with nothing that a fit can use is a mistake, and is never passed over."""
    if not any(label in INDICATORS or _counts_people(label) for label in rows["indicator"].unique()):
        raise InputError(
            f"{name} holds {holdings(rows)}, which a fit cannot use. It needs one of {', '.join(INDICATORS)}, "
            "for adults of both sexes. If a column is one of those, name it with --value-column and --indicator."
        )
    return rows


def _counts_people(label: str) -> bool:
    return describe(label).measure == "population"


def _slips(rows: pd.DataFrame, place: Place) -> list[str]:
    """Names in a file that may be this country's, mistyped."""
    others = [name for name in rows["country"][rows["iso3"] == ""].unique() if not is_region(name)]
    return difflib.get_close_matches(place.name, others, cutoff=0.8) if place.iso3 else []


def _is_strange(label: str) -> bool:
    """Publishers' files are full of other series. A short heading is more likely one that was meant for the fit."""
    return len(plain_words(label).split()) < 3 and not describe(label).measure


def _narrowed(rows: pd.DataFrame, indicator: str) -> pd.DataFrame:
    """In a file that has the chosen indicator, that and the population. Other files stay whole."""
    chosen = (rows["indicator"] == indicator) | (rows["series"] == indicator)
    people = rows["indicator"].isin(list(filter(_counts_people, rows["indicator"].unique())))
    return rows[chosen | people] if chosen.any() else rows


def _constant_population(people: float) -> pd.DataFrame:
    row = {"indicator": "population", "year": 2000, "value": people, "unit": "people", "ages": MODEL_AGES}
    return complete([row | {"source": f"given as {people:,.0f}"}])
