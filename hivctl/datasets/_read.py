"""Reading users' files from end to end."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.datasets._checks import checked
from hivctl.datasets._columns import classify
from hivctl.datasets._entries import collect
from hivctl.datasets._fields import find_fields
from hivctl.datasets._figures import as_rows, choose_decimals, read_series
from hivctl.datasets._grid import Sheet, read_sheets, text_rows
from hivctl.datasets._header import find_tables, has_column, is_figure
from hivctl.datasets._naming import Found, apply_indicator, name_series
from hivctl.datasets._options import Options, check_options
from hivctl.datasets._places import NOWHERE, asked_place, find_place
from hivctl.datasets._rows import COLUMNS, INDICATORS, PUBLIC, age_distance, age_note, complete
from hivctl.datasets._select import holdings, in_order, only_indicator, rows_of
from hivctl.datasets._units import settle_units

File: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_data(
    path: File,
    *,
    country: str | None = None,
    indicator: str | None = None,
    unit: str | Mapping[str, str] | None = None,
    year_column: str | None = None,
    country_column: str | None = None,
    value_column: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a publisher's download or a table of your own: CSV, a workbook, a zip, JSON or a DataFrame.

    The result has a row per figure, in the file's own unit. `country` keeps one place. `indicator` keeps one
    indicator, or names the figures of a file that does not. `unit` settles an ambiguous unit, as in
    ``"percent"`` or ``{"incidence": "per 1000"}``. The `_column` arguments take a heading or a column's letter,
    and `decimal` is "." or ",". Whatever cannot be read for certain raises an `InputError`.
    """
    options = check_options(indicator, unit, year_column, country_column, value_column, decimal)
    [(name, rows)] = read_files([path], options)
    if options.indicator:
        rows = only_indicator(rows, options.indicator)
    if country is not None:
        place = asked_place(country)
        chosen = rows_of(rows, place)
        if chosen.empty:
            raise unknown("country", country, rows["country"].unique(), f"{name} has no figures for it.")
        nameless = chosen["country"] == ""
        rows = chosen.assign(
            country=chosen["country"].mask(nameless, place.name), iso3=chosen["iso3"].mask(nameless, place.iso3)
        )
    rows = checked(rows)
    for note in _cautions(rows, name):
        warn(note)
    table = in_order(rows)
    table.attrs["source"] = name
    return table


def read_files(files: list[File], options: Options) -> list[tuple[str, pd.DataFrame]]:
    """Each file's name, and its figures with their positions. The figures are not yet checked."""
    names, sheets = [_file_name(file) for file in files], [_sheets(file) for file in files]
    every = [sheet for group in sheets for sheet in group]
    for option in filter(None, options.columns.values()):
        if every and not any(has_column(sheet, option) for sheet in every):
            cells = [cell for sheet in every for row in sheet.rows[:10] for cell in row]
            headings = dict.fromkeys(cell for cell in cells if 0 < len(cell) < 100 and not is_figure(cell))
            raise unknown("column", option, headings, f"Give a heading in {', '.join(names)}, or a column's letter.")
    return [
        (name, _rows(group, name, options, len(files) == 1) if group else _already_read(file, name))
        for file, name, group in zip(files, names, sheets, strict=True)
    ]


def _file_name(file: File) -> str:
    if isinstance(file, pd.DataFrame):
        return str(file.attrs.get("source", "the table"))
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"Data must be a file's path or a DataFrame, not {type(file).__name__}.")
    return Path(file).name


def _sheets(file: File) -> list[Sheet]:
    """There are none for a table that `read_data` returned, as it needs no reading."""
    if not isinstance(file, pd.DataFrame):
        return read_sheets(file)
    if set(PUBLIC) <= set(file.columns):
        return []
    table = file if isinstance(file.index, pd.RangeIndex) else file.reset_index(allow_duplicates=True)
    header = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
    return [Sheet(_file_name(file), text_rows([*header, *table.astype(object).to_numpy()]))]


def _already_read(file: File, name: str) -> pd.DataFrame:
    table = pd.DataFrame(file)[list(PUBLIC)]
    try:
        rows = complete(table.assign(source=name, row=range(1, len(table) + 1), column="value"))
        for ages in rows["ages"].unique():
            age_distance(ages)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use {name} ({error}). Keep the types that read_data gives.") from None
    rows["iso3"] = [find_place(country).iso3 for country in rows["country"]]
    return rows[rows["value"].notna()]


def _rows(sheets: list[Sheet], name: str, options: Options, only_file: bool) -> pd.DataFrame:
    found = _all_series(sheets, name, options)
    apply_indicator(found, options.indicator, only_file=only_file)
    if any(one.indicator == options.indicator != "" for one in found):
        # A fault in an indicator that was not asked for is no reason to refuse the file.
        found = [one for one in found if one.indicator in (options.indicator, "population", "")]
    decimals = [options.decimal] * len(found) if options.decimal else choose_decimals(found)
    series = [(one, read_series(one, decimal)) for one, decimal in zip(found, decimals, strict=True)]
    series = [(one, readings) for one, readings in series if readings]
    if not series:
        raise InputError(f"{name} has years but no figures for them. Give a file with figures.")
    units = settle_units(series, options.units)
    rows = [row for (one, readings), unit in zip(series, units, strict=True) for row in as_rows(one, readings, unit)]
    return complete(pd.DataFrame(rows, columns=list(COLUMNS)))


def _all_series(sheets: list[Sheet], name: str, options: Options) -> list[Found]:
    by_sheet = [_sheet_series(sheet, options, only_sheet=len(sheets) == 1) for sheet in sheets]
    if not any(by_sheet):
        raise InputError(
            f"Cannot find years with figures in {name}. Give a column headed Year or a header row of years, "
            "or name the columns with --year-column and --value-column."
        )
    for sheet, found in zip(sheets, by_sheet, strict=True):
        if not found and sum(is_figure(cell) for row in sheet.rows[:50] for cell in row) > 3:
            warn(f"{sheet.source} is not read, because no years were found in it.")
    return [one for found in by_sheet for one in found]


def _sheet_series(sheet: Sheet, options: Options, only_sheet: bool) -> list[Found]:
    """A column that the user named applies to the sheets that have it."""
    named = {role: option for role, option in options.columns.items() if option and has_column(sheet, option)}
    tables = find_tables(sheet, named.get("year"))
    found, titles = [], list[str]()
    for table in tables:
        columns = classify(table, named.get("place"), named.get("figure"))
        fields = find_fields(table, columns)
        titles = columns.titles or titles
        # Among several tables, one that is titled with a country's name is for that country.
        names = [] if only_sheet and len(tables) == 1 else [*titles[-1:], sheet.name]
        place = next((find_place(name) for name in names if len(name) > 2 and find_place(name).iso3), NOWHERE)
        alone = len({one.label for one in fields if not one.meaning.measure}) == 1
        for series in collect(table, columns, fields, place):
            found.append(Found(sheet, series, name_series(series.label, titles, sheet, alone=alone)))
    return found


def _cautions(rows: pd.DataFrame, name: str) -> list[str]:
    known = rows[rows["indicator"].isin(INDICATORS)]
    if known.empty:
        return [f"{name} holds {holdings(rows)}, and no indicator that a fit can use."]
    nearest = {str(name): min(ages.unique(), key=age_distance) for name, ages in known.groupby("indicator")["ages"]}
    notes = [*known["note"].unique(), *(age_note(indicator, ages) for indicator, ages in nearest.items())]
    return list(filter(None, notes))
