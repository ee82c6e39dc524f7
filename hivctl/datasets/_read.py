"""Reading a user's file from end to end."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.datasets._checks import checked
from hivctl.datasets._columns import classify
from hivctl.datasets._entries import collect
from hivctl.datasets._fields import find_fields
from hivctl.datasets._figures import (
    Found,
    as_rows,
    choose_decimal,
    implied_unit,
    read_series,
    stated_unit,
    unclear_unit,
)
from hivctl.datasets._grid import Sheet, read_sheets, text_rows
from hivctl.datasets._header import find_tables, is_figure
from hivctl.datasets._meaning import plain_words
from hivctl.datasets._naming import Name, name_series
from hivctl.datasets._options import Options, check_options
from hivctl.datasets._places import Place, find_place
from hivctl.datasets._rows import (
    COLUMNS,
    COUNT_UNITS,
    COUNTS,
    INDICATORS,
    PUBLIC,
    age_distance,
    age_note,
    complete,
)

File = str | os.PathLike[str] | pd.DataFrame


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
    rows = read_rows(path, options)
    if options.indicator:
        rows = only_indicator(rows, options.indicator)
    if country is not None:
        chosen = rows_of(rows, place := find_place(str(country)))
        if chosen.empty:
            raise unknown("country", country, rows["country"].unique(), f"{file_name(path)} has no figures for it.")
        rows = chosen.assign(country=place.name, iso3=place.iso3) if not chosen["country"].any() else chosen
    rows = checked(rows)
    for note in _cautions(rows, file_name(path)):
        warn(note)
    table = in_order(rows)
    table.attrs["source"] = file_name(path)
    return table


def read_rows(file: File, options: Options) -> pd.DataFrame:
    """Every figure in a file, with its position. The figures are not yet checked."""
    if isinstance(file, pd.DataFrame) and set(PUBLIC) <= set(file.columns):
        return _already_read(file)
    sheets = [_frame_sheet(file)] if isinstance(file, pd.DataFrame) else read_sheets(file)
    found = _all_series(sheets, options, file_name(file))
    _name_the_unnamed(found, options)
    rows = _rows([one for one in found if one.name.label or one.indicator], options)
    if rows.empty:
        raise InputError(f"{file_name(file)} has years but no figures for them. Give a file with figures.")
    return rows


def file_name(file: File) -> str:
    """What to call a file in messages."""
    if isinstance(file, pd.DataFrame):
        return str(file.attrs.get("source", "the table"))
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"Data must be a file's path or a DataFrame, not {type(file).__name__}.")
    return Path(file).name


def rows_of(rows: pd.DataFrame, place: Place) -> pd.DataFrame:
    """The rows for one place. Those that name none belong to any, and "Nyanza" finds "Kenya, Nyanza"."""
    if place.iso3:
        return rows[(rows["iso3"] == place.iso3) | (rows["country"] == "")]
    names = list(rows["country"][rows["iso3"] == ""].unique())
    matches = [name for name in names if Place(name).key == place.key]
    if not matches:
        matches = [name for name in names if Place(name.partition(", ")[2]).key == place.key]
        if len(matches) > 1:
            raise InputError(f"{place.name!r} could be {' or '.join(map(repr, matches))}. Give the whole name.")
    return rows[rows["country"].isin([*matches, ""])]


def only_indicator(rows: pd.DataFrame, indicator: str) -> pd.DataFrame:
    """The rows of one indicator, or of one series by its heading."""
    chosen = rows[(rows["indicator"] == indicator) | (rows["series"] == indicator)]
    if chosen.empty and indicator not in INDICATORS:
        raise unknown("indicator", indicator, [*INDICATORS, *rows["indicator"].unique()])
    if chosen.empty:
        raise InputError(
            f"{rows['source'].iloc[0]} has no {indicator} for adults of both sexes: it holds {holdings(rows)}. "
            "Give another file, or if a column is that after all, name it with --value-column."
        )
    return chosen


def holdings(rows: pd.DataFrame) -> str:
    """The first few indicators in `rows`, for a message."""
    names = list(rows["indicator"].unique())
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """The public columns, with known indicators first and within each the ages nearest the model's."""
    ranks = {name: rank for rank, name in enumerate(INDICATORS)}
    distances = {ages: age_distance(ages) for ages in rows["ages"].unique()}
    keyed = rows.assign(rank=rows["indicator"].map(ranks), distance=rows["ages"].map(distances))
    keyed = keyed.sort_values(["country", "rank", "indicator", "distance", "survey", "series", "year"])
    return keyed[list(PUBLIC)].reset_index(drop=True)


def _already_read(table: pd.DataFrame) -> pd.DataFrame:
    try:
        rows = complete(
            table[list(PUBLIC)].assign(source=file_name(table), row=range(1, len(table) + 1), column="value")
        )
        for ages in rows["ages"].unique():
            age_distance(ages)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use {file_name(table)} ({error}). Keep the types that read_data gives.") from None
    places = {name: find_place(name) for name in rows["country"].unique()}
    rows["iso3"] = [
        places[name].iso3 or (iso3 if not name else "")
        for name, iso3 in zip(rows["country"], rows["iso3"], strict=True)
    ]
    return rows[rows["value"].notna()]


def _frame_sheet(table: pd.DataFrame) -> Sheet:
    if not isinstance(table.index, pd.RangeIndex):
        table = table.reset_index(allow_duplicates=True)
    header = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
    return Sheet(file_name(table), text_rows([*header, *table.astype(object).to_numpy()]))


def _all_series(sheets: list[Sheet], options: Options, name: str) -> list[Found]:
    found, skipped = [], []
    for sheet in sheets:
        series = _sheet_series(sheet, options)
        found += series
        if not series and sum(is_figure(cell) for row in sheet.rows[:50] for cell in row) > 10:
            skipped.append(sheet.source)
    if not found:
        wanted = f"a column {options.year_column!r} of years" if options.year_column else "years with figures"
        raise InputError(
            f"Cannot find {wanted} in {name}. Give a column headed Year or a header row of years, "
            "or name the columns with --year-column and --value-column."
        )
    for source in skipped:
        warn(f"{source} is not read, because no years were found in it.")
    return found


def _sheet_series(sheet: Sheet, options: Options) -> list[Found]:
    found = []
    for table in find_tables(sheet, options.year_column):
        columns = classify(table, options.country_column, options.value_column)
        fields = find_fields(table, columns)
        alone = len({one.label for one in fields if not one.meaning.measure}) == 1
        for series in collect(table, columns, fields):
            found.append(Found(sheet, series, name_series(series.label, columns.titles, sheet, alone=alone)))
    return found


def _name_the_unnamed(found: list[Found], options: Options) -> None:
    """Apply --indicator to the figures that the file leaves unnamed. A look-alike needs --value-column too."""
    unnamed = [one for one in found if not one.name.meaning.measure and not one.name.meaning.narrowed]
    if options.indicator in INDICATORS:
        named = [one for one in found if one.series.named and (one.series.from_rows == "" or one in unnamed)]
        if not named and not any(one.indicator == options.indicator for one in found):
            by_file_name = [
                one
                for one in found
                if one.name.note and one.name.label == one.series.label.lower() and not one.name.meaning.unread
            ]
            named = unnamed or by_file_name
            if len(labels := {one.name.label for one in named}) > 1:
                raise InputError(
                    f"Several columns of {found[0].sheet.source} could be {options.indicator}: "
                    f"{', '.join(map(repr, sorted(labels)[:5]))}. Name one with --value-column."
                )
        for one in named:
            meaning = one.name.meaning
            ages = meaning.ages if meaning.adult else ""
            meaning = meaning._replace(measure=options.indicator, look_alike=False, sex="", ages=ages)
            one.name = Name(meaning, one.name.label)
    elif len(unnamed) == len(found) and not any(one.name.meaning.unread for one in found):
        if options.indicator:
            raise unknown("indicator", options.indicator, INDICATORS)
        raise InputError(
            f"{found[0].sheet.source} does not say what its figures are. Name them with --indicator "
            f"(indicator= in Python): {', '.join(INDICATORS)}."
        )
    for one in found:
        if not one.indicator and plain_words(one.name.label).replace(" ", "_") in INDICATORS:
            one.name = one.name._replace(label=f"other {one.name.label}")


def _rows(found: list[Found], options: Options) -> pd.DataFrame:
    marks = [one.marks() for one in found]
    proven = set().union(*(own[0] for own in marks))
    series = []
    for one, own in zip(found, marks, strict=True):
        if readings := read_series(one, options.decimal or choose_decimal(one, own, proven)):
            series.append((one, readings, stated_unit(one, readings), implied_unit(one, readings)))
    unclear = {one.indicator for one, _, stated, implied in series if one.indicator and not (stated or implied)}
    unclear -= options.units.keys()
    # One unit for the whole file goes to what is ambiguous, but incidence never shares a unit unasked.
    several = len(unclear) > 1 and "incidence" in unclear
    rows = []
    for one, readings, stated, implied in series:
        given = options.units.get(one.indicator, "") if one.indicator else ""
        if not given and not several and _takes(one.indicator, options.units.get("", ""), unclear, implied):
            given = options.units[""]
        unit = stated or given or implied
        if one.indicator and not unit:
            if options.indicator not in ("", one.indicator) and options.indicator in {f.indicator for f in found}:
                continue
            raise unclear_unit(one, readings, several)
        if stated and given and not unclear and stated != given:
            warn(f"{one.sheet.source} gives {one.indicator} in the unit {stated!r}, so {given!r} is not applied.")
        rows.extend(as_rows(one, readings, unit))
    return complete(pd.DataFrame(rows, columns=list(COLUMNS)))


def _takes(indicator: str, unit: str, unclear: set[str], implied: str) -> bool:
    """Whether a unit that names no indicator is meant for this one."""
    if not indicator or not unit or (unit in COUNT_UNITS) != (indicator in COUNTS):
        return False
    return indicator in unclear if unclear else True


def _cautions(rows: pd.DataFrame, name: str) -> list[str]:
    known = rows[rows["indicator"].isin(INDICATORS)]
    if known.empty:
        return [f"{name} holds {holdings(rows)}, and no indicator that a fit can use."]
    nearest = {str(name): min(ages.unique(), key=age_distance) for name, ages in known.groupby("indicator")["ages"]}
    notes = [*known["note"].unique(), *(age_note(indicator, ages) for indicator, ages in nearest.items())]
    return list(filter(None, notes))
