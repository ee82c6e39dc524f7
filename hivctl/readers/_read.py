"""Reading users' files from end to end."""

import os
from pathlib import Path
from typing import TypeAlias, Unpack

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.base.data_options import ReadingOptions
from hivctl.epi import age_distance
from hivctl.readers._checks import checked
from hivctl.readers._frames import already_read, frame_name, frame_sheet, is_already_read, saved_rows
from hivctl.readers._options import CheckedOptions, check_options
from hivctl.readers._places import asked_place
from hivctl.readers._population import with_summed_population
from hivctl.readers._readers import read_known_format
from hivctl.readers._rows import HEADLINES, age_note, is_demographic
from hivctl.readers._select import holdings, in_order, only_indicator, regional_rows, rows_of
from hivctl.readers._sheets import Sheet, content_sheets, read_bytes
from hivctl.readers._tables import check_columns, read_tables

File: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_MOST_FAULTS_WARNED_OF = 3


def read_data(
    path: File, *, country: str | None = None, until: float | None = None, **options: Unpack[ReadingOptions]
) -> pd.DataFrame:
    """Read a Spectrum file, a publisher's download or a table of your own.

    Whatever cannot be read for certain raises an `InputError` that names the cell.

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
    [(name, rows)] = read_files([path], reading, until)
    if reading.indicator:
        rows = only_indicator(rows, reading.indicator)
    if country is not None:
        rows = _only_place(rows, country, name)
    rows = with_summed_population(checked(rows))
    for note in _cautions(rows, name):
        warn(note)
    table = in_order(rows.assign(measure=rows["measure"].mask(rows["fault"] != "", "")))
    table.attrs["source"] = name
    return table


def read_files(files: list[File], options: CheckedOptions, until: float | None) -> list[tuple[str, pd.DataFrame]]:
    """Each file's name, and its figures with their positions. The figures are not yet checked."""
    names = [_file_name(file) for file in files]
    opened = [_opened(file, name) for file, name in zip(files, names, strict=True)]
    check_columns([sheet for one in opened if isinstance(one, list) for sheet in one], names, options)
    read = []
    for name, one in zip(names, opened, strict=True):
        rows = read_tables(one, name, options, only_file=len(files) == 1) if isinstance(one, list) else one
        read.append((name, _without_projection(rows, until)))
    return read


def _file_name(file: File) -> str:
    if isinstance(file, pd.DataFrame):
        return frame_name(file)
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"Data must be a file's path or a DataFrame, not {type(file).__name__}.")
    return Path(file).name


def _opened(file: File, name: str) -> pd.DataFrame | list[Sheet]:
    """The rows of a source that labels its own figures, or else the sheets in which they have yet to be found."""
    if isinstance(file, pd.DataFrame):
        return already_read(file) if is_already_read(file) else [frame_sheet(file)]
    content = read_bytes(file)
    rows = read_known_format(content, name)
    if rows is not None:
        return rows
    sheets = content_sheets(content, name)
    rows = saved_rows(sheets)
    return sheets if rows is None else rows


def _without_projection(rows: pd.DataFrame, until: float | None) -> pd.DataFrame:
    """A source's projection is not data, unless the user says so. That of the population is always of use."""
    accepted = rows["year"] <= (until or 0)
    rows = rows.assign(projected=rows["projected"] & ~accepted)
    return rows[~rows["projected"] | is_demographic(rows)]


def _only_place(rows: pd.DataFrame, country: str, name: str) -> pd.DataFrame:
    place = asked_place(country)
    chosen = rows_of(rows, place)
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
    faults = [fault for fault in usable["fault"].unique() if fault]
    notes += [f"{fault} That series cannot be used." for fault in faults[:_MOST_FAULTS_WARNED_OF]]
    return list(filter(None, notes))
