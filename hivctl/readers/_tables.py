"""Reading a table of any layout, from its sheets to rows of numbers with their units. The reader of last resort."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.base.data_options import READING_OPTIONS, ReadingOptions
from hivctl.epi import CHILDREN, INDICATORS
from hivctl.readers._cells import ABSENT, EMPTY, Figure, Number, decimal_marks, is_figure, parse_figure
from hivctl.readers._files import SetAside, Sheet, column_letters
from hivctl.readers._headings import describe, plain_words
from hivctl.readers._layout import Columns, classify, find_tables, has_column
from hivctl.readers._naming import (
    Context,
    NamedSeries,
    apply_indicator,
    name_series,
    named_region,
    named_subdivision,
    read_file_name,
)
from hivctl.readers._places import NOWHERE, Place, find_place, region_of
from hivctl.readers._rows import (
    COUNT_UNITS,
    COUNTS,
    INTERVAL_ERRORS,
    MEASURES,
    RATE_UNITS,
    RATES,
    SHARES,
    UNITS,
    complete,
)
from hivctl.readers._series_cells import Cell, CellSeries, Entry, collect, value_columns

_LABEL_ROLES = {"sex": "sex", "age": "ages"}

_SIZES = ("size", "effective size")
_SURVEYED = ("prevalence", "circumcision")

# Some layouts have no column of units: as with the World Bank's codes, their indicators' names imply them.
_UNITS_BY_NAME = {
    r"prevalence_15_49$|(art_coverage|know_status|suppressed_on_art)_(15plus|all_ages|0_14)": "%",
    r"incidence_15_49$": "per 1000",
    r"hiv prevalence among (general population|women|men|young)": "%",  # The DHS Program's
}
_UN_IN_THOUSANDS = r"WPP\d{4}_POP_F\d|(?i:wpp).*: Pop(Male|Female|Total)$"
_NAOMI_AGES = r"\bY0\d\d_\d{3}\b"
_UNITS_TO_OFFER = {
    "share": ("percent", "proportion"),
    "rate": ("per-1000", "percent", "proportion"),
    "count": ("people", "thousands", "millions"),
}
# No population in thousands is this large.
_SURELY_PEOPLE = 2e6


@dataclass(frozen=True)
class Options:
    """The reading options in standard spelling. `units` is by measure, with "" for a unit that names none."""

    indicator: str
    units: dict[str, str]
    columns: dict[str, str | None]
    decimal: str | None


def check_options(options: ReadingOptions) -> Options:
    """The options as users give them, checked."""
    for name in options.keys() - READING_OPTIONS.keys():
        raise unknown("option for reading data", name, READING_OPTIONS)
    decimal = options.get("decimal")
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    columns = {
        "year": options.get("year_column"),
        "place": options.get("country_column"),
        "figure": options.get("value_column"),
    }
    return Options(_measure(options.get("indicator") or ""), _units(options.get("unit")), columns, decimal)


def _units(given: str | Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(given, Mapping):
        settings = re.split(r"[;,]\s*(?=[A-Za-z_ ]+=)", str(given)) if given else []
        given = dict(setting.rpartition("=")[::2] for setting in settings)
    units = {_measure(name) if name else "": _unit(text) for name, text in given.items()}
    for name in units.keys() - {"", *MEASURES}:
        raise unknown("indicator", name, MEASURES, "Write the unit as in incidence=per-1000.")
    return units


def _measure(text: str) -> str:
    """A known measure's name. Any other text may yet be a heading in the file."""
    name = re.sub(r"[ -]", "_", plain_words(str(text)))
    return name if name in MEASURES else " ".join(str(text).lower().split())


def _unit(text: str) -> str:
    words = plain_words(str(text)).replace("-", " ")
    if unit := (words if words in UNITS else describe(words).unit):
        return unit
    raise unknown("unit", text, ["percent", *(name.replace(" ", "-") for name in UNITS if name != "%")])


def read_tables(sheets: list[Sheet], name: str, options: Options, aside: SetAside, *, only_file: bool) -> pd.DataFrame:
    """The figures in the sheets of the file `name`, with their positions. They are not yet checked."""
    found = _all_series(sheets, name, options, aside)
    apply_indicator(found, options.indicator, only_file=only_file)
    if any(one.measure == options.indicator != "" for one in found):
        # A fault in an indicator that was not asked for is no reason to refuse the file.
        found = [one for one in found if one.indicator in (options.indicator, "population", "")]
    every = _read_numbers(found, options.decimal)
    if not every:
        raise InputError(f"{name} has years but no figures for them. Give a file with figures.")
    _settle_units(every, options.units)
    # An option settles a unit or a decimal mark, so the user is asked for it, unless other sheets can be read.
    unsettled = {one.named.sheet.source: one.fault for one in reversed(every) if one.fault and one.named.essential}
    aside |= unsettled
    rows = [row for series in every if series.named.sheet.source not in unsettled for row in _as_rows(series)]
    return complete(rows)


def check_columns(sheets: list[Sheet], names: list[str], options: Options) -> None:
    """Refuse a column that the user names and no sheet has."""
    for option in filter(None, options.columns.values()):
        if sheets and not any(has_column(sheet, option) for sheet in sheets):
            cells = [cell for sheet in sheets for row in sheet.rows[:10] for cell in row]
            headings = dict.fromkeys(cell for cell in cells if 0 < len(cell) < 100 and not is_figure(cell))
            raise unknown("column", option, headings, f"Give a heading in {', '.join(names)}, or a column's letter.")


def _all_series(sheets: list[Sheet], name: str, options: Options, aside: SetAside) -> list[NamedSeries]:
    found: list[NamedSeries] = []
    unread = []
    for sheet in sorted(sheets, key=lambda sheet: sheet.hidden):
        series = _sheet_series(sheet, options, aside, only_sheet=len(sheets) == 1)
        if series and sheet.hidden and any(one.measure and not one.sheet.hidden for one in found):
            aside[sheet.source] = f"{sheet.source} is hidden. To have it read, show it."
        elif series:
            sheet.warn_of_hidden_rows()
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


def _sheet_series(sheet: Sheet, options: Options, aside: SetAside, only_sheet: bool) -> list[NamedSeries]:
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
            fields = value_columns(table, columns)
            titles = columns.titles or titles
            # Among several tables, one that is titled with a country's name is for that country.
            names = [] if only_sheet and len(tables) == 1 else [*titles[-1:], sheet.name]
            place = next((find_place(name) for name in names if len(name) > 2 and find_place(name).iso3), NOWHERE)
            every = collect(table, columns, fields, place)
            _place_by_names(every, sheet, titles)
            kinds = {one.meaning._replace(sex="", ages="", group="") for one in fields if not one.meaning.measure}
            around = Context(sheet, titles, _divisions(columns, every), one_kind=len(kinds) == 1)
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


class Observation(NamedTuple):
    """An entry's figure, with its sample size and its standard error where it has them."""

    entry: Entry
    figure: Figure
    size: float
    error: float


@dataclass
class ReadSeries:
    """A series as numbers, with its unit. `fault` says why none of it can be used, and an entry's why that cannot."""

    named: NamedSeries
    observations: list[Observation] = field(default_factory=list)
    unreadable: list[Entry] = field(default_factory=list)
    unit: str = ""
    fault: str = ""


def _read_numbers(found: list[NamedSeries], decimal: str | None) -> list[ReadSeries]:
    """The series of a file that hold anything. Without a `decimal` mark, it is worked out for each."""
    marks = [decimal_marks(dict.fromkeys(cell.text for cell in _figure_cells(one))) for one in found]
    in_file = set().union(*(proven for proven, _ in marks))
    every = []
    for one, (proven, doubtful) in zip(found, marks, strict=True):
        series = ReadSeries(one)
        mark = decimal or _decimal(series, proven, doubtful, in_file)
        for entry in _one_a_year(one):
            try:
                if observation := _observation(one, entry, mark):
                    series.observations.append(observation)
            except InputError as error:
                series.unreadable += [entry._replace(fault=str(error))] if one.measure else []
        if series.observations or series.unreadable:
            every.append(series)
    return every


def _one_a_year(named: NamedSeries) -> list[Entry]:
    """Of several quarters, the last stands for the year. Events that are counted by quarter stand for none."""
    entries = named.series.entries
    months: dict[tuple[object, ...], set[int]] = {}
    for entry in entries:
        if entry.month:
            months.setdefault((entry.place, entry.year, entry.survey), set()).add(entry.month)
    if not named.measure or all(len(some) == 1 for some in months.values()):
        return entries
    if INDICATORS[named.measure].unit.shown.endswith("a year") and named.measure in COUNTS:
        fault = f"{named.where(entries[0].cells['value'])}: these counts are by quarter. Give each year's total."
        return [entry._replace(fault=fault) for entry in entries]
    named.series.notes.append(f"{named.sheet.source} has several quarters of a year, of which the last is read.")
    return [one for one in entries if one.month == max(months.get((one.place, one.year, one.survey), [0]))]


def _as_rows(series: ReadSeries) -> Iterator[dict[str, Any]]:
    """A row for each figure of a series whose unit is settled."""
    named = series.named
    meaning = named.name.meaning
    indicator = named.indicator or named.name.label
    notes = [named.name.note, *named.series.notes] if named.measure else [named.name.note]
    shared = {
        "indicator": indicator,
        "measure": named.measure,
        "sex": meaning.sex or "all",
        "ages": "" if _counts_all_mothers(named) else meaning.ages,
        "group": meaning.group or "all",
        "source": named.sheet.source,
        "note": " ".join(filter(None, notes)),
        "asked": named.name.by_option,
    }
    unreadable = [Observation(entry, EMPTY, math.nan, math.nan) for entry in series.unreadable]
    for entry, figure, size, error in series.observations + unreadable:
        unit = "%" if figure.centre.percent else series.unit
        centre, lower, upper = (_in_unit(number, unit) for number in figure)
        if error > 0 and lower is upper is ABSENT:
            ceiling = 1 / UNITS[unit] if unit and named.measure in SHARES else math.inf
            lower = Number(round(max(centre.value - INTERVAL_ERRORS * error, 0.0), 12))
            upper = Number(round(min(centre.value + INTERVAL_ERRORS * error, max(ceiling, centre.value)), 12))
        survey = named.measure in _SURVEYED and bool(entry.survey or meaning.survey or not math.isnan(size))
        label = named.name.label or indicator
        cell = entry.cells["value"]
        yield shared | {
            "country": entry.place.name,
            "iso3": entry.place.iso3,
            "region": entry.place.region,
            "parent": entry.place.parent,
            "year": entry.year,
            "value": centre.value,
            "lower": lower.value,
            "upper": upper.value,
            "unit": unit,
            "censored": centre.censored,
            "lower_censored": lower.censored,
            "upper_censored": upper.censored,
            "sample_size": size,
            "effective": "effective size" in entry.cells and not math.isnan(size),
            "survey": survey,
            "series": f"{label}, {entry.survey}" if survey and entry.survey not in label else label,
            "row": cell.row + 1,
            "column": column_letters(cell.column),
            "fault": (entry.fault or series.fault) if named.measure else "",
        }


def _counts_all_mothers(named: NamedSeries) -> bool:
    """Mothers are published beside "all ages" or their children's, neither of which narrows them down."""
    meaning = named.name.meaning
    of_mothers = bool(named.measure) and INDICATORS[named.measure].sex == "female"
    return of_mothers and (meaning.adult or meaning.ages == CHILDREN)


def _in_unit(number: Number, unit: str) -> Number:
    """A cell such as "1.4 m" gives people, even in a column of thousands."""
    return number._replace(value=number.value / COUNT_UNITS.get(unit, 1.0)) if number.scale else number


def _observation(series: NamedSeries, entry: Entry, decimal: str) -> Observation | None:
    if entry.fault:
        raise InputError(entry.fault)
    cells = entry.cells
    figure = _figure(series, cells["value"], decimal)
    if figure.centre is ABSENT:
        return None
    if len(cells) == 1:
        return Observation(entry, figure, math.nan, math.nan)
    span = _figure(series, cells.get("range"), decimal, is_range=True)
    # A bound in the cell itself comes before one in its own column, and that before a range.
    apart = Figure(ABSENT, *(_figure(series, cells.get(end), decimal).centre for end in ("lower", "upper")))
    _, lower, upper = (
        next((n for n in given if n is not ABSENT), ABSENT) for given in zip(figure, apart, span, strict=True)
    )
    if "effective size" in cells:
        size = _figure(series, cells["effective size"], decimal).centre
    else:
        # People come whole, so any mark in a sample size groups its thousands.
        cell = cells.get("size")
        size = _figure(series, cell, "," if cell and "." in cell.text else ".").centre
    error = _figure(series, cells.get("error"), decimal).centre
    return Observation(entry, Figure(figure.centre, lower, upper), size.value or math.nan, error.value)


def _figure_cells(named: NamedSeries) -> Iterator[Cell]:
    return (cell for entry in named.series.entries for part, cell in entry.cells.items() if part not in _SIZES)


def _decimal(series: ReadSeries, proven: set[str], doubtful: list[str], in_file: set[str]) -> str:
    """The decimal mark by which to read numbers such as 1,400 and 1.400."""
    if len(proven) == 1:
        return next(iter(proven))
    if not doubtful:
        return "."
    named = series.named
    mark = doubtful[0][-4]
    unit = named.name.meaning.unit
    if unit == "millions" or (named.measure in RATES and unit not in ("per 10000", "per 100000")):
        return mark
    # People come whole, so a comma before three digits groups thousands, unless the file says otherwise.
    people = unit in ("", "people") and named.name.meaning.measure in COUNTS
    if people and (all(text.endswith("00") for text in doubtful) or (mark == "," and in_file != {","})):
        return "," if mark == "." else "."
    usual = in_file or ({"."} if named.sheet.comma_separated else set())
    if len(usual) == 1 and not (people and usual == {mark}):
        return next(iter(usual))
    cell = next(cell for cell in _figure_cells(named) if mark in cell.text)
    series.fault = (
        f"{named.where(cell)}: {doubtful[0]} can be read in two ways. Give the decimal mark with "
        "--decimal . or --decimal , (decimal= in Python)."
    )
    return "."


def _figure(series: NamedSeries, cell: Cell | None, decimal: str, is_range: bool = False) -> Figure:
    if cell is None:
        return EMPTY
    figure = parse_figure(cell.text, decimal)
    if figure is not None and (figure is EMPTY or is_range == (figure.centre is ABSENT)):
        return figure
    wanted = "a range, such as 4.0-5.7" if is_range else "a number, such as 4.7 or 4.7 [4.0-5.7]"
    raise InputError(f"{series.where(cell)}: cannot read {cell.text[:40]!r}. Write {wanted}, or leave it empty.")


def _settle_units(every: list[ReadSeries], given: dict[str, str]) -> None:
    """Set the unit of each series. `given` is by measure, and one given for none goes to what is ambiguous."""
    stated = [_stated(series) for series in every]
    implied = _implied_units(every)
    unsettled = [
        series.named
        for series, *known in zip(every, stated, implied, strict=True)
        if series.observations and series.named.measure not in ("", *given) and not any(known)
    ]
    ambiguous = {named.measure for named in unsettled if named.essential} or {named.measure for named in unsettled}
    # Incidence is seldom in the unit of anything else, so one unit does not answer for both.
    several = len(ambiguous) > 1 and "incidence" in ambiguous
    for series, in_file, only_possible in zip(every, stated, implied, strict=True):
        measure = series.named.measure
        shared = "" if several or (ambiguous and measure not in ambiguous) else given.get("", "")
        fitting = (shared in COUNT_UNITS) == (measure in COUNTS)
        choice = given.get(measure, shared if fitting else "") if measure else ""
        if in_file and choice not in ("", in_file) and not ambiguous:
            warn(f"{series.named.sheet.source} gives {measure} in the unit {in_file!r}, so {choice!r} is not applied.")
        series.unit = in_file or choice or only_possible
        if measure and series.observations and not (series.unit or series.fault):
            series.fault = _ambiguous(series, several or measure not in ambiguous)


def _stated(series: ReadSeries) -> str:
    """The unit that the heading or the cells give, or an empty string."""
    named = series.named
    unit = named.name.meaning.unit
    if named.measure and unit not in (COUNT_UNITS if named.measure in COUNTS else RATE_UNITS):
        unit = ""
    if unit == "proportion" and "proportion of" in named.name.label and _largest(series.observations) > 1:
        return "%"
    centres = [observation.figure.centre for observation in series.observations]
    signed = [centre.value for centre in centres if centre.percent]
    if signed and not unit:
        bare = [centre.value for centre in centres if not centre.percent and not centre.censored]
        return "" if bare and max(bare) <= 1 and min(signed) > 2 else "%"
    return unit


def _implied_units(every: list[ReadSeries]) -> list[str]:
    """The only unit that each series can be in. The sexes and ages of one measure in a sheet share theirs."""
    strata: dict[tuple[str, str, bool], list[Observation]] = defaultdict(list)

    def key(series: ReadSeries) -> tuple[str, str, bool]:
        return series.named.sheet.source, series.named.measure, bool(series.named.name.meaning.group)

    for series in every:
        if not series.named.name.meaning.unit:
            strata[key(series)] += series.observations
    pooled = {
        (source, measure, grouped): _by_size(measure, some) for (source, measure, grouped), some in strata.items()
    }
    units = []
    for series in every:
        named = series.named
        if by_name := _by_name(series):
            units.append(by_name)
            continue
        own = _by_size(named.measure, series.observations)
        shares_a_column = named.name.meaning.narrowed or bool(named.series.from_rows and not own)
        if named.measure == "population" and not named.name.meaning.group and own:
            own = pooled.get(key(series), own)
        elif shares_a_column:
            own = own or pooled.get(key(series), "")
        units.append(own)
    return units


def _by_name(series: ReadSeries) -> str:
    named = series.named
    if named.measure == "spending":
        return "dollars" if "country-reported" in named.name.label else ""
    if named.measure == "population" and named.name.meaning.group:
        return "people" if _largest(series.observations) > 100 else ""
    if named.measure == "population" and re.match(_UN_IN_THOUSANDS, f"{named.sheet.file_name}: {named.series.heading}"):
        return "thousands"
    if re.search(_NAOMI_AGES, named.series.from_rows) and named.measure:
        return "people" if named.measure in COUNTS else "proportion" if _largest(series.observations) <= 1 else ""
    code = named.series.from_rows.lower() if named.measure else ""
    return next((unit for pattern, unit in _UNITS_BY_NAME.items() if re.match(pattern, code)), "")


def _by_size(measure: str, observations: list[Observation]) -> str:
    largest = _largest(observations)
    if measure in SHARES:
        # A value over 100 is a fault in any unit, and so says nothing of the others.
        possible = [one for one in observations if one.figure.centre.value <= 100] or observations
        return "%" if _largest(possible) > 1 else ""
    match measure:
        case "population":
            # The UN's files count in thousands without saying so.
            whole = all(observation.figure.centre.value.is_integer() for observation in observations)
            return "people" if whole or largest > _SURELY_PEOPLE else ""
        case "death_rate":
            return "proportion" if largest < 1 else ""
        case "on_art":
            # "On ART" may head a percentage too.
            return "people" if largest > 100 else ""
        case "spending":
            return ""
    return INDICATORS[measure].unit.counted_in if measure in COUNTS else ""


def _ambiguous(series: ReadSeries, by_measure: bool) -> str:
    """The message that names the option that settles a unit."""
    measure = series.named.measure
    prefix = f"{measure}=" if by_measure else ""
    kind, _, _, counted_in = INDICATORS[measure].unit
    choices = _UNITS_TO_OFFER[kind] if counted_in == "people" else (counted_in,)
    options = " or ".join(f"--unit {prefix}{unit}" for unit in choices)
    bare = (observation for observation in series.observations if not observation.figure.centre.percent)
    example = next(bare, series.observations[0])
    return (
        f"{series.named.where(example.entry.cells['value'])}: the unit of {measure} {example.figure.centre.value:g} "
        f"is ambiguous. Put it in the heading, or give {options} (unit= in Python)."
    )


def _largest(observations: list[Observation]) -> float:
    centres = (observation.figure.centre for observation in observations)
    return max((centre.value for centre in centres if not centre.percent), default=0.0)
