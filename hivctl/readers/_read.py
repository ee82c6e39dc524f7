"""Reading users' files from end to end."""

import os
from pathlib import Path
from typing import NamedTuple, TypeAlias, Unpack

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.base.data_options import ReadingOptions
from hivctl.epi import age_distance
from hivctl.readers._checks import checked, fault_notes
from hivctl.readers._frames import already_read, frame_name, frame_sheet, is_already_read, saved_rows
from hivctl.readers._options import CheckedOptions, check_options
from hivctl.readers._places import asked_place
from hivctl.readers._population import with_summed_population
from hivctl.readers._readers import read_known_format
from hivctl.readers._rows import HEADLINES, age_note, complete, is_demographic
from hivctl.readers._select import holdings, in_order, namesakes, only_indicator, regional_rows, rows_of
from hivctl.readers._sheets import Member, SetAside, Sheet, member_sheets, read_bytes, unpack
from hivctl.readers._tables import check_columns, read_tables

File: TypeAlias = str | os.PathLike[str] | pd.DataFrame


class FileRows(NamedTuple):
    """A file's figures with their positions, which are not yet checked, and a note on each part that was set aside."""

    name: str
    rows: pd.DataFrame
    notes: list[str]


def read_data(
    path: File, *, country: str | None = None, until: float | None = None, **options: Unpack[ReadingOptions]
) -> pd.DataFrame:
    """Read a Spectrum file, a publisher's download or a table of your own.

    A faulty value, series or sheet is set aside with a warning that names the cell. If too little is left, that fault
    is raised as an `InputError`.

    Args:
        path: A CSV file, a workbook, JSON records, a PJNZ file, a zip of those, or a DataFrame.
        country: Keep one place. A country that has no rows of its own gives those of its regions.
        until: Take a Spectrum file's own projection as data up to this year.
        indicator: Keep one indicator, or say which a file holds if it does not say so itself.
        unit: Settles an ambiguous unit, as in `"percent"` or `{"incidence": "per 1000"}`.
        year_column: The heading or the letter of the column of years.
        country_column: The heading or the letter of the column of places.
        value_column: The heading or the letter of the column of values.
        decimal: The decimal mark, "." or ",", if it is in doubt.

    Returns:
        A row for each value, in the file's own `unit`, labelled by `country`, `region`, `year`, `measure`, `sex`,
        `ages` and `group`. It can be edited, and passed wherever a data file is taken.

    Example:
        >>> rows = hc.read_data("estimates.xlsx", country="Kenya")
        >>> rows.query("measure == 'prevalence' and sex == 'female'")
    """
    reading = check_options(options)
    [(name, rows, _)] = read_files([path], reading, until)
    if reading.indicator:
        rows = only_indicator(rows, reading.indicator)
    if country is not None:
        rows = _only_place(rows, country, name)
    rows = with_summed_population(checked(rows))
    for note in _cautions(rows, name):
        warn(note)
    rows = rows[
        (rows["fault"] == "") | (~rows["indicator"].isin(HEADLINES) & rows[["year", "value"]].notna().all(axis=1))
    ]
    table = in_order(rows.assign(measure=rows["measure"].mask(rows["fault"] != "", "")))
    table.attrs["source"] = name
    return table


def read_files(files: list[File], options: CheckedOptions, until: float | None) -> list[FileRows]:
    """The figures of each file, from all of its parts that can be read."""
    opened = [_OpenFile(file) for file in files]
    check_columns([sheet for one in opened for sheet in one.sheets], [one.name for one in opened], options)
    read = []
    for one in opened:
        if one.sheets:
            with one.aside.if_faulty(", ".join(dict.fromkeys(sheet.source for sheet in one.sheets))):
                one.tables.append(read_tables(one.sheets, one.name, options, one.aside, only_file=len(files) == 1))
        rows = pd.concat(one.tables, ignore_index=True) if one.tables else complete([])
        if one.aside and (rows["measure"] == "").all():
            raise InputError(next(iter(one.aside.values())))
        notes = [f"{fault} {'That part' if part in fault else part} is set aside." for part, fault in one.aside.items()]
        for note in notes:
            warn(note)
        read.append(FileRows(one.name, _without_projection(rows, until), notes))
    return read


class _OpenFile:
    """The `tables` of the parts of a file that label their own figures, and the `sheets` in which to find the rest."""

    def __init__(self, file: File) -> None:
        self.tables: list[pd.DataFrame] = []
        self.sheets: list[Sheet] = []
        self.aside = SetAside()
        self.name = _file_name(file)
        if not isinstance(file, pd.DataFrame):
            for member in unpack(read_bytes(file), self.name):
                with self.aside.if_faulty(member.source):
                    self._add(member)
            _refuse_rival_projections(self.tables)
        elif is_already_read(file):
            self.tables.append(already_read(file))
        else:
            self.sheets.append(frame_sheet(file))

    def _add(self, member: Member) -> None:
        rows = read_known_format(member.content, member.source)
        if rows is None:
            sheets = member_sheets(member)
            rows = saved_rows(sheets)
            self.sheets += sheets if rows is None else []
        if rows is not None:
            self.tables.append(rows)


def _refuse_rival_projections(tables: list[pd.DataFrame]) -> None:
    sources: dict[str, str] = {}
    for rows in tables:
        if rows["series"].eq("Spectrum").any():
            place, region, source = rows[["country", "region", "source"]].iloc[0]
            if sources.setdefault(place, source) != source:
                raise InputError(
                    f"{sources[place]} and {source} are both for {region or place}. Keep one of them, or name each "
                    "region in Spectrum."
                )


def _file_name(file: File) -> str:
    if isinstance(file, pd.DataFrame):
        return frame_name(file)
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"Data must be a file's path or a DataFrame, not {type(file).__name__}.")
    return Path(file).name


def _without_projection(rows: pd.DataFrame, until: float | None) -> pd.DataFrame:
    """A source's projection is not data, unless the user says so. That of the population is always of use."""
    accepted = rows["year"] <= (until or 0)
    rows = rows.assign(projected=rows["projected"] & ~accepted)
    return rows[~rows["projected"] | is_demographic(rows)]


def _only_place(rows: pd.DataFrame, country: str, name: str) -> pd.DataFrame:
    place = asked_place(country)
    chosen = rows_of(rows, place)
    if chosen.empty and len(namesakes(rows, place)):
        return namesakes(rows, place)
    if chosen.empty and place.iso3:
        chosen = regional_rows(rows, place)
    if chosen.empty:
        raise unknown("country", country, rows["country"].unique(), f"{name} has no figures for it.")
    nameless = chosen["country"] == ""
    national = nameless & (chosen["region"] == "")
    names = chosen["country"].mask(nameless, chosen["region"] if place.iso3 else place.name)
    return chosen.assign(country=names.mask(national, place.name), iso3=chosen["iso3"].mask(national, place.iso3))


def _cautions(rows: pd.DataFrame, name: str) -> list[str]:
    usable = rows[rows["measure"] != ""]
    notes = list(rows["note"].unique())
    if usable.empty:
        notes.append(f"{name} holds {holdings(rows)}, and no indicator that a fit can use.")
    for indicator, ages in usable[usable["indicator"].isin(HEADLINES)].groupby("indicator")["ages"]:
        notes.append(age_note(str(indicator), min(ages.unique(), key=age_distance)))
    return list(filter(None, notes + fault_notes(usable)))
