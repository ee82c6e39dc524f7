"""Reading users' files and DataFrames from end to end.

To add a format, write a `Reader` and list it in `READERS`. A file that no reader claims is taken for a table.
"""

import datetime
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, Unpack

import numpy as np
import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.base.data_options import ReadingOptions
from hivctl.epi import age_distance, age_span, is_adult
from hivctl.readers._demography import with_summed_population
from hivctl.readers._files import Member, SetAside, Sheet, member_sheets, read_bytes, text_rows, unpack
from hivctl.readers._headings import describe, plain_words
from hivctl.readers._places import asked_place, find_place
from hivctl.readers._rows import (
    HEADLINES,
    MEASURES,
    PUBLIC,
    age_note,
    checked,
    complete,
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
from hivctl.readers._spectrum import read_spectrum
from hivctl.readers._tables import Options, check_columns, check_options, read_tables

# Takes a file's content and its name. Returns None for a file of another format, and otherwise the rows that
# `labelled_rows` describes. A file of its own format that it cannot read raises an `InputError`.
Reader: TypeAlias = Callable[[bytes, str], pd.DataFrame | None]

READERS: list[Reader] = [read_spectrum]

File: TypeAlias = str | os.PathLike[str] | pd.DataFrame

# The columns that `read_data` has always given. A table that has them all needs no reading.
_ALWAYS_GIVEN = list(PUBLIC)[: list(PUBLIC).index("series") + 1]
_NUMBERS = [name for name, default in PUBLIC.items() if isinstance(default, float)]
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64)

# How a register heads its diagnoses by stage.
_STAGES = {
    "aids": r"diagnos\w+ with (concurrent )?aids",
    "low": r"diagnos.*cd4.*((under|below|<) ?200\b|\b0[ -]199\b)",
    "higher": r"diagnos.*cd4.*(\b(200|350)[ -](349|350|499|500)\b|\b(200|350|500) ?(\+|plus)"
    r"|(>=?|over) ?(200|350|500)\b)",
}
# A year says too little if a smaller share of its diagnoses have a CD4 count (assumed).
_LEAST_KNOWN = 0.25
_SAME_PEOPLE = ["source", "country", "iso3", "region", "parent", "sex", "ages", "group", "year"]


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
    # Faulty figures are shown without a measure, unless they could still be taken for a headline series.
    can_be_shown = ~rows["indicator"].isin(HEADLINES) & rows["year"].notna() & rows["value"].notna()
    rows = rows[(rows["fault"] == "") | can_be_shown]
    table = in_order(rows.assign(measure=rows["measure"].mask(rows["fault"] != "", "")))
    table.attrs["source"] = name
    return table


def read_files(files: list[File], options: Options, until: float | None) -> list[FileRows]:
    """The figures of each file, from all of its parts that can be read."""
    opened = [_OpenFile(file) for file in files]
    check_columns([sheet for one in opened for sheet in one.sheets], [one.name for one in opened], options)
    read = []
    for one in opened:
        if one.sheets:
            with one.aside.if_faulty(", ".join(dict.fromkeys(sheet.source for sheet in one.sheets))):
                found = read_tables(one.sheets, one.name, options, one.aside, only_file=len(files) == 1)
                one.tables.append(_with_late_diagnosis(found))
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
        if isinstance(file, pd.DataFrame):
            self.name = _frame_name(file)
            if set(_ALWAYS_GIVEN) <= set(file.columns):
                self.tables.append(_already_read(file))
            else:
                self.sheets.append(_frame_sheet(file))
            return
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"Data must be a file's path or a DataFrame, not {type(file).__name__}.")
        self.name = Path(file).name
        for member in unpack(read_bytes(file), self.name):
            with self.aside.if_faulty(member.source):
                self._add(member)
        _refuse_rival_projections(self.tables)

    def _add(self, member: Member) -> None:
        for reader in READERS:
            if (rows := reader(member.content, member.source)) is not None:
                self.tables.append(labelled_rows(rows, member.source))
                return
        sheets = member_sheets(member)
        if (rows := _saved_rows(sheets)) is not None:
            self.tables.append(rows)
        else:
            self.sheets += sheets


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
        notes.append(f"{name} holds {series_names(rows)}, and no indicator that a fit can use.")
    for indicator, ages in usable[usable["indicator"].isin(HEADLINES)].groupby("indicator")["ages"]:
        notes.append(age_note(str(indicator), min(ages.unique(), key=age_distance)))
    return list(filter(None, notes + fault_notes(usable)))


def _frame_name(frame: pd.DataFrame) -> str:
    """What messages call a DataFrame."""
    return str(frame.attrs.get("source", "the table"))


def _saved_rows(sheets: list[Sheet]) -> pd.DataFrame | None:
    """The rows of a table that `read_data` returned and that was saved as it is, or None for any other sheets."""
    header, *body = sheets[0].rows
    if len(sheets) > 1 or not set(PUBLIC) <= set(header) or any(len(row) != len(header) for row in body):
        return None
    frame = pd.DataFrame(body, columns=header)
    frame.attrs["source"] = sheets[0].source
    try:
        for column, default in PUBLIC.items():
            if isinstance(default, bool):
                frame[column] = frame[column].str.lower().isin(["true", "1"])
            elif isinstance(default, float):
                frame[column] = [float(cell or "nan") for cell in frame[column]]
    except (ValueError, AttributeError):
        return None
    return _already_read(frame)


def _frame_sheet(frame: pd.DataFrame) -> Sheet:
    """A DataFrame as a sheet of text. Masked and missing values are empty cells, and dates are written out."""
    only_numbered = isinstance(frame.index, pd.RangeIndex) and not frame.index.name
    table = frame if only_numbered else frame.reset_index(allow_duplicates=True)
    header = [table.columns.get_level_values(level) for level in range(table.columns.nlevels)]
    rows = [[_cell(value, frame) for value in row] for row in (*header, *table.astype(object).to_numpy())]
    return Sheet(_frame_name(frame), text_rows(rows))


def _already_read(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table that `read_data` returned, and that the user may have edited since."""
    name = _frame_name(frame)
    table = frame[[column for column in PUBLIC if column in frame]].copy()
    for column in table.columns.intersection(_NUMBERS):
        table[column] = [_number(value, column, name) for value in table[column].astype(object)]
    try:
        rows = complete(table.assign(source=name, row=range(1, len(table) + 1), column="value"))
        for ages in rows["ages"].unique():
            age_span(ages)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use {name} ({error}). Keep the types that read_data gives.") from None
    places = zip(rows["country"], rows["region"], strict=True)
    rows["iso3"] = ["" if region else find_place(country).iso3 for country, region in places]
    return _with_agreeing_labels(rows[rows["value"].notna()], name)


def _is_missing(value: Any) -> bool:
    return value is np.ma.masked or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def _cell(value: Any, frame: pd.DataFrame) -> Any:
    if _is_missing(value):
        return None
    if isinstance(value, _DURATIONS):
        raise InputError(
            f"{_frame_name(frame)} holds a length of time, {value}, which is neither a year nor a figure. "
            "Give calendar years or dates, and leave other times out."
        )
    return str(pd.Timestamp(value)) if isinstance(value, np.datetime64) else value


def _number(value: Any, column: str, name: str) -> Any:
    """A date in the column of years gives its calendar year, as it does in a file."""
    if _is_missing(value):
        return np.nan
    if not isinstance(value, _TIMES):
        return value
    if column != "year" or isinstance(value, _DURATIONS):
        raise InputError(f"The column {column} of {name} holds a date or a length of time, {value}. Give numbers.")
    return pd.Timestamp(value).year if isinstance(value, np.datetime64) else value.year


def _with_agreeing_labels(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """An edit to `indicator` carries over to `measure`, and one to the sex, ages or group carries back."""
    for column, allowed in {"sex": ("female", "male", "all"), "measure": ("", *MEASURES)}.items():
        for value in set(rows[column]) - set(allowed):
            raise InputError(f"The {column} {value!r} in {name} is not one of {', '.join(filter(None, allowed))}.")
    plain = rows["indicator"].isin(HEADLINES)
    narrowed = (rows["sex"] != "all") | (rows["group"] != "all")
    long_names = rows["indicator"] + ", " + rows["sex"] + ", " + rows["group"]
    rows = rows.assign(
        measure=rows["measure"].mask(plain, rows["indicator"]),
        indicator=rows["indicator"].mask(plain & narrowed, long_names),
    )
    unlabelled = (rows["measure"] == "") & (rows["ages"] != "") & (rows["unit"] != "")
    for label in rows["indicator"][unlabelled].unique():
        # Earlier releases gave a population's bands no labels but their heading.
        meaning = describe(label)
        if meaning.usable == "population" and not meaning.group:
            rows.loc[unlabelled & (rows["indicator"] == label), ["measure", "sex"]] = "population", meaning.sex or "all"
    return rows


def _with_late_diagnosis(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with `late_diagnosis` in place of any counts of diagnoses by CD4.

    As in ECDC's model, those counts leave out people diagnosed with AIDS, and people whose CD4 is not known are taken
    to be like those whose is.
    """
    stages = {label: _stage(label) for label in rows["indicator"].unique()}
    stage = (
        rows["indicator"].map(stages).where(rows["measure"] == "", "").mask(rows["measure"] == "new_diagnoses", "all")
    )
    counted = (stage != "") & (rows["unit"] != "%") & (rows["censored"] == "") & (rows["fault"] == "")
    if not {"low", "higher"} <= set(stage[counted]) or (rows["measure"] == "late_diagnosis").any():
        return rows
    counts = rows[counted].assign(stage=stage).pivot_table("value", _SAME_PEOPLE, "stage", aggfunc="sum")
    with_aids = counts["aids"].fillna(0) if "aids" in counts else 0.0
    bands = rows[counted & (stage == "higher")].groupby(_SAME_PEOPLE).size()
    known = counts["low"] + counts["higher"].where(bands.reindex(counts.index) == bands.max())
    everyone = (known + with_aids).clip(lower=counts.get("all"))
    late = (with_aids + (everyone - with_aids) * counts["low"] / known) / everyone
    shares = (100 * late[known >= everyone * _LEAST_KNOWN]).dropna().rename("value").reset_index()
    plain = (shares["sex"] == "all") & (shares["group"] == "all") & shares["ages"].map(is_adult)
    shares["indicator"] = plain.map({True: "late_diagnosis", False: "late diagnoses, from counts by cd4"})
    shares = shares.assign(measure="late_diagnosis", unit="%", series="late diagnoses, from counts by cd4")
    return pd.concat([rows[~counted | (stage == "all")], complete(shares)], ignore_index=True)


def _stage(label: str) -> str:
    if describe(label).unit not in ("", "people"):
        return ""
    return next((stage for stage, pattern in _STAGES.items() if re.search(pattern, plain_words(label))), "")
