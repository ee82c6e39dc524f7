"""Reading a table of any layout, by working out what its rows and columns mean. The reader of last resort."""

import pandas as pd

from hivctl.base import InputError, unknown
from hivctl.epi import INDICATORS
from hivctl.readers._cells import is_figure
from hivctl.readers._columns import Columns, classify
from hivctl.readers._diagnoses import with_late_diagnosis
from hivctl.readers._entries import CellSeries, collect
from hivctl.readers._fields import find_fields
from hivctl.readers._file_names import named_region, named_subdivision, read_file_name
from hivctl.readers._header import find_tables, has_column
from hivctl.readers._indicator_option import apply_indicator
from hivctl.readers._meaning import describe
from hivctl.readers._naming import NamedSeries, Surroundings, name_series
from hivctl.readers._numbers import as_rows, read_numbers
from hivctl.readers._options import CheckedOptions
from hivctl.readers._places import NOWHERE, Place, find_place, region_of
from hivctl.readers._rows import complete
from hivctl.readers._sheets import SetAside, Sheet
from hivctl.readers._units import settle_units

_LABEL_ROLES = {"sex": "sex", "age": "ages"}


def read_tables(
    sheets: list[Sheet], name: str, options: CheckedOptions, aside: SetAside, *, only_file: bool
) -> pd.DataFrame:
    """The figures in the sheets of the file `name`, with their positions. They are not yet checked."""
    found = _all_series(sheets, name, options, aside)
    apply_indicator(found, options.indicator, only_file=only_file)
    if any(one.measure == options.indicator != "" for one in found):
        # A fault in an indicator that was not asked for is no reason to refuse the file.
        found = [one for one in found if one.indicator in (options.indicator, "population", "")]
    every = read_numbers(found, options.decimal)
    if not every:
        raise InputError(f"{name} has years but no figures for them. Give a file with figures.")
    settle_units(every, options.units)
    # An option settles a unit or a decimal mark, so the user is asked for it, unless other sheets can be read.
    unsettled = {one.named.sheet.source: one.fault for one in reversed(every) if one.fault and one.named.essential}
    aside |= unsettled
    rows = [row for series in every if series.named.sheet.source not in unsettled for row in as_rows(series)]
    return with_late_diagnosis(complete(rows))


def check_columns(sheets: list[Sheet], names: list[str], options: CheckedOptions) -> None:
    """Refuse a column that the user names and no sheet has."""
    for option in filter(None, options.columns.values()):
        if sheets and not any(has_column(sheet, option) for sheet in sheets):
            cells = [cell for sheet in sheets for row in sheet.rows[:10] for cell in row]
            headings = dict.fromkeys(cell for cell in cells if 0 < len(cell) < 100 and not is_figure(cell))
            raise unknown("column", option, headings, f"Give a heading in {', '.join(names)}, or a column's letter.")


def _all_series(sheets: list[Sheet], name: str, options: CheckedOptions, aside: SetAside) -> list[NamedSeries]:
    found: list[NamedSeries] = []
    unread = []
    for sheet in sorted(sheets, key=lambda sheet: sheet.hidden):
        series = _sheet_series(sheet, options, aside, only_sheet=len(sheets) == 1)
        if series and sheet.hidden and any(one.measure and not one.sheet.hidden for one in found):
            aside[sheet.source] = f"{sheet.source} is hidden. To have it read, show it."
        elif series:
            found += series
        elif sum(is_figure(cell) for row in sheet.rows[:50] for cell in row) > 3:
            unread.append(sheet.source)
    if not found:
        raise InputError(
            f"Cannot find years with figures in {name}. Give a column headed Year or a header row of years, "
            "or name the columns with --year-column and --value-column."
        )
    for source in unread:
        aside.setdefault(source, f"No series by year was found in {source}.")
    return found


def _sheet_series(sheet: Sheet, options: CheckedOptions, aside: SetAside, only_sheet: bool) -> list[NamedSeries]:
    """A column that the user named applies to the sheets that have it."""
    named = {role: option for role, option in options.columns.items() if option and has_column(sheet, option)}
    tables = find_tables(sheet, named.get("year"))
    found = []
    titles: list[str] = []
    for table in tables:
        with aside.if_faulty(
            f"The table below row {(table.header or table.body)[0] + 1} of {sheet.source}"
            if tables[1:]
            else sheet.source
        ):
            columns = classify(table, named.get("place"), named.get("figure"))
            fields = find_fields(table, columns)
            titles = columns.titles or titles
            # Among several tables, one that is titled with a country's name is for that country.
            names = [] if only_sheet and len(tables) == 1 else [*titles[-1:], sheet.name]
            place = next((find_place(name) for name in names if len(name) > 2 and find_place(name).iso3), NOWHERE)
            every = collect(table, columns, fields, place)
            _place_by_names(every, sheet, titles)
            kinds = {one.meaning._replace(sex="", ages="", group="") for one in fields if not one.meaning.measure}
            around = Surroundings(sheet, titles, _divisions(columns, every), one_kind=len(kinds) == 1)
            found += [NamedSeries(sheet, series, name_series(series.label, around)) for series in every]
    return found


def _divisions(columns: Columns, every: list[CellSeries]) -> frozenset[str]:
    """Which of sex, ages and group a table tells apart by itself."""
    divisions = {_LABEL_ROLES[column.role] for column in columns.labels if column.role in _LABEL_ROLES and column.cells}
    for series in every:
        said = describe(series.label)
        by_definition = said.measure and INDICATORS[said.measure].sex
        stated = {"sex": said.sex and not by_definition, "ages": said.ages and series.from_rows, "group": said.group}
        divisions.update(label for label in stated if stated[label])
    return frozenset(divisions)


def _place_by_names(every: list[CellSeries], sheet: Sheet, titles: list[str]) -> None:
    """Give a table that is for one place the region that only a title, or its sheet's or its file's name, states."""
    places = {entry.place for series in every for entry in series.entries}
    if len(places) != 1:
        return
    [place] = places
    if place.name and not place.iso3:
        return
    said = read_file_name(sheet.file_name)
    country = place if place.name else said.country
    titled = next(filter(None, map(named_region, [*reversed(titles), sheet.name])), "")
    name = titled or said.region or named_subdivision(sheet.file_name, country.iso3)
    if not name:
        return
    # Where only the file's name speaks, a table that names no place can still be fitted under any but a country's.
    unplaced = Place(name if titled else "", region=name, parent=country.iso3)
    region = region_of(place, name) if place.name else unplaced
    for series in every:
        series.entries = [entry._replace(place=region) for entry in series.entries]
        if not titled:
            series.notes.append(
                f"From its name, {sheet.source} is taken to be for the region {name}. If not, rename it."
            )
