"""Gathering a place's figures from the user's files, the World Bank and the tables that come with the package."""

import difflib
import os
from collections.abc import Iterable
from typing import Unpack

import pandas as pd

from hivctl.base import InputError, check_number, unknown
from hivctl.base.data_options import ReadingOptions
from hivctl.epi import PRIME_AGES
from hivctl.readers._builtin import builtin_countries, builtin_rows, builtin_strata
from hivctl.readers._country import CountryData
from hivctl.readers._demography import constant_population, with_summed_population
from hivctl.readers._headings import describe, plain_words
from hivctl.readers._merge import Layers, merge
from hivctl.readers._naming import named_subdivision
from hivctl.readers._places import Place, asked_place, country_names, find_place, is_region, region_key
from hivctl.readers._read import File, read_files
from hivctl.readers._rows import (
    cannot_use,
    checked,
    fault_notes,
    in_order,
    is_demographic,
    labelled_rows,
    namesakes,
    only_indicator,
    regional_rows,
    rows_of,
    series_names,
)
from hivctl.readers._tables import check_options


class Sources:
    """The user's files, read once, with the World Bank's data and the built-in ones behind them.

    Args:
        files: Paths of data files, or DataFrames.
        download: Get a country's data from the World Bank. Nothing else uses the network.
        population: A constant number of people aged 15-49, for a place that has no series of them.
        until: Take a file's own projection, such as Spectrum's, as data up to this year.
        **options: The options of `read_data`, which apply to every file.
    """

    def __init__(
        self,
        files: File | Iterable[File] | None = (),
        *,
        download: bool = False,
        population: float | None = None,
        until: float | None = None,
        **options: Unpack[ReadingOptions],
    ) -> None:
        reading = check_options(options)
        given = [files] if isinstance(files, str | os.PathLike | pd.DataFrame) else list(files or ())
        self._download = download
        self._indicator = reading.indicator
        self._population = None if population is None else check_number("population", population, 1, 1e10)
        read = read_files(given, reading, until)
        self._files = [(name, _usable(rows, name)) for name, rows, _ in read]
        self._set_aside = [note for file in read for note in file.notes]
        if self._indicator and self._files:
            every = pd.concat(rows for _, rows in self._files)
            if self._indicator not in set(every["measure"]):
                only_indicator(every, self._indicator)
            self._files = [(name, _narrowed(rows, self._indicator)) for name, rows in self._files]

    def countries(self) -> list[str]:
        """Every country with prevalence in the files, or the built-in ones if there are no files."""
        if not self._files:
            return list(builtin_countries().values())
        rows = pd.concat(rows for _, rows in self._files)
        rows = rows[rows["iso3"] != ""]
        codes = rows["iso3"][rows["indicator"] == "prevalence"].unique()
        if not len(codes):
            codes = rows["iso3"][(rows["measure"] == "prevalence") & (rows["group"] == "all")].unique()
        if not len(codes):
            raise InputError(f"No country has prevalence in {self._names()}. Name the countries that you want.")
        return sorted(find_place(code).name for code in codes)

    def country(self, name: str, *, needs_figures: bool = True) -> CountryData:
        """The data for a country, by name or ISO code, or for a region by its name.

        A caller with series of its own may do with the population alone, and then `needs_figures` is False.
        """
        return self._merged(self._gather(name, needs_figures=needs_figures))

    def regions(self, country: str) -> list[str]:
        """The names of a country's regions in the files, in alphabetical order."""
        place = asked_place(country)
        names: dict[str, str] = {}
        for _, rows in self._files:
            rows = regional_rows(rows, place)
            for name in rows["region"][rows["measure"] != ""].unique():
                names.setdefault(region_key(name), name)
        return sorted(names.values())

    def region(self, country: str, region: str) -> CountryData:
        """The data for one of a country's `regions`. Rows that name no region are not among them."""
        if self._population:
            raise InputError("--population is one place's. Give the regions' in a table with a column of regions.")
        nation = asked_place(country)
        names = {region_key(name): name for name in self.regions(country)}
        if region_key(region) not in names:
            raise unknown(f"region of {nation.name}:", region, names.values())
        name = names[region_key(region)]
        layers = Layers(Place(name, region=name, parent=nation.iso3))
        for file, rows in self._files:
            rows = regional_rows(rows, nation)
            spellings = [one for one in rows["region"].unique() if region_key(one) == region_key(name)]
            if spellings:
                _add_file(layers, file, rows[rows["region"].isin(spellings)])
        if not layers.has_epidemic("on_art"):
            raise self._lacking(layers.place, "prevalence")
        return self._merged(_with_own_joined(layers))

    def nation(self, name: str) -> CountryData:
        """As `country`, but files that hold only the country's regions are passed over without a word."""
        return self._merged(self._gather(name, beside_regions=True))

    def has_nation(self, name: str) -> bool:
        """Whether there are data for the whole of a country, beside any for its regions."""
        place = asked_place(name)
        own = any(rows_of(rows, place)["measure"].isin(["prevalence", "plhiv"]).any() for _, rows in self._files)
        published = Layers(place)
        if not own:
            self._add_published(published)
        return own or published.has_epidemic()

    def check_known(self, name: str) -> None:
        """Refuse a name that is not a country's."""
        if not asked_place(name).iso3:
            raise self._unknown(str(name))

    def published(self, name: str) -> tuple[pd.DataFrame, list[str]]:
        """A country's downloaded or built-in data as `read_data` would give them, and their sources."""
        layers = self._gather(name)
        rows = (layers.own + layers.with_strata)[0]
        rows = only_indicator(rows, self._indicator) if self._indicator else rows
        return in_order(rows), list(rows["source"].unique())

    def _gather(self, name: str, *, beside_regions: bool = False, needs_figures: bool = True) -> Layers:
        place = asked_place(name)
        layers = Layers(place)
        files = self._files
        if beside_regions:
            files = [(file, rows) for file, rows in files if len(rows_of(rows, place)) or rows["region"].eq("").all()]
        for file, rows in files:
            for misspelt in _misspellings(rows, place):
                layers.notes.append(f"The rows for {misspelt!r} in {file} are not taken for {place.name}.")
            chosen = rows_of(rows, place)
            for parent in namesakes(rows, place)["parent"].unique() if chosen.empty else []:
                whole = f"{find_place(parent).name or 'COUNTRY'}, {place.name}"
                layers.notes.append(f"In {file}, {place.name} is a region. To fit that, ask for {whole!r}.")
            if (chosen["country"] == "").any() and (part := named_subdivision(file, place.iso3)):
                layers.notes.append(
                    f"{file} is taken to be for the whole of {place.name}, but its name mentions {part}."
                )
            _add_file(layers, file, chosen)
        if not place.name or not (layers.own or place.iso3 or (self._population and not needs_figures)):
            raise self._unknown(str(name))
        if files and not layers.own:
            raise self._uncovered(layers)
        layers = _with_own_joined(layers)
        if not place.iso3 and layers.own and len(named := layers.own[0].query("country != ''")):
            first = named.iloc[0]
            layers.place = Place(first["country"], region=first["region"], parent=first["parent"])
        if self._population:
            layers.own.insert(0, constant_population(self._population))
        self._add_published(layers)
        if needs_figures and not layers.has_epidemic():
            raise self._lacking(layers.place, "prevalence")
        return layers

    def _merged(self, layers: Layers) -> CountryData:
        layers.notes += self._set_aside
        data = merge(layers)
        if data is None:
            raise self._lacking(layers.place, "population")
        return data

    def _add_published(self, layers: Layers) -> None:
        """Without --download, an earlier download serves only where the files and the built-in data fall short."""
        place = layers.place
        if place.iso3 in builtin_countries():
            layers.prefer(labelled_rows(builtin_rows(place.iso3)), labelled_rows(builtin_strata(place.iso3)))
        given = {indicator for rows in layers.own + layers.published for indicator in rows["indicator"].unique()}
        if place.iso3 and (self._download or {"prevalence", "population"} - given):
            from hivctl.readers._worldbank import world_bank_rows

            downloaded = world_bank_rows(place, download=self._download)
            if downloaded is not None:
                layers.prefer(checked(downloaded.rows), _without_faults(checked(downloaded.strata), layers))
                layers.notes += downloaded.notes

    def _names(self) -> str:
        return ", ".join(name for name, _ in self._files)

    def _uncovered(self, layers: Layers) -> InputError:
        if regions := self.regions(layers.place.name):
            return InputError(
                f"The data in {self._names()} are for regions, such as {regions[0]}, and not for the whole of "
                f"{layers.place.name}. Add --regions, or name one region in place of the country. "
                "If a file's name only seems to be a region's, rename the file."
            )
        return InputError(f"{' '.join(layers.notes)} Give a file that covers it with --data, or leave that option out.")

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
        named = place.iso3 or place.region or any(place.name in set(rows["country"]) for _, rows in self._files)
        if not named and difflib.get_close_matches(place.name.title(), country_names().values(), n=1, cutoff=0.8):
            return self._unknown(place.name)
        ways = ["--data FILE"]
        if indicator == "population":
            ways.append("--population NUMBER")
        if place.iso3:
            ways.append("--download")
        return InputError(
            f"There is no {indicator} of ages {PRIME_AGES} for {place.name}. Give it with {' or '.join(ways)}."
        )


def _usable(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """A file with nothing that a fit can use is a mistake, and is never passed over."""
    if (rows["measure"] == "").all():
        raise InputError(cannot_use(rows, name, "a fit"))
    return rows


def _add_file(layers: Layers, name: str, rows: pd.DataFrame) -> None:
    """Add what one file has for the place, with notes on what is not used."""
    rows = checked(rows)
    measured = rows[rows["measure"] != ""]
    if len(measured) and (measured["fault"] != "").all():
        raise InputError(measured["fault"].iloc[0])
    usable = with_summed_population(_without_faults(measured, layers))
    unread = rows[(rows["measure"] == "") | (rows["fault"] != "")]
    if len(unread):
        layers.unread.append(unread)
    if usable.empty:
        layers.notes.append(f"{name} has nothing for {layers.place.name} that a fit can use.")
        return
    layers.own.append(usable)
    unrecognised = unread[unread["indicator"].isin(list(filter(_is_unrecognised, unread["indicator"].unique())))]
    if len(unrecognised):
        layers.notes.append(f"Not recognised in {name}, and not used: {series_names(unrecognised)}.")
    if len(others := unread[(unread["fault"] == "") & ~unread.index.isin(unrecognised.index)]):
        layers.notes.append(
            f"Not used from {name}, as no model has these people or indicators: {series_names(others)}."
        )


def _without_faults(rows: pd.DataFrame, layers: Layers) -> pd.DataFrame:
    layers.notes += fault_notes(rows)
    return rows[rows["fault"] == ""]


def _with_own_joined(layers: Layers) -> Layers:
    """The user's files make one layer, as none is preferred to another."""
    layers.own = [pd.concat(layers.own, ignore_index=True)] if layers.own else []
    return layers


def _misspellings(rows: pd.DataFrame, place: Place) -> list[str]:
    """Names in a file that may be this country's, mistyped."""
    names = rows["country"][(rows["iso3"] == "") & (rows["parent"] == "")].unique()
    others = [name for name in names if not is_region(name)]
    return difflib.get_close_matches(place.name, others, cutoff=0.8) if place.iso3 else []


def _is_unrecognised(label: str) -> bool:
    """Publishers' files are full of other series. A short heading is more likely one that was meant for the fit."""
    return len(plain_words(label).split()) < 3 and not describe(label).measure


def _narrowed(rows: pd.DataFrame, indicator: str) -> pd.DataFrame:
    """In a file that has the chosen indicator, that and the population. Other files stay whole."""
    chosen = (rows["measure"] == indicator) | (rows["indicator"] == indicator) | (rows["series"] == indicator)
    return rows[chosen | is_demographic(rows)] if chosen.any() else rows
