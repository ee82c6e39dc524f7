"""Collecting the cells of each series in a table: its column, its bounds, and the place and labels of each row."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hivctl.base import InputError
from hivctl.readers._cells import EMPTY, FIRST_YEAR, LAST_YEAR, is_figure, last_month, parse_figure, parse_year, tidy
from hivctl.readers._files import column_letters
from hivctl.readers._headings import Meaning, describe, plain_words
from hivctl.readers._layout import Columns, SheetColumn, Table, noted_year
from hivctl.readers._places import Place, find_place, is_region, place_of, region_of
from hivctl.readers._rows import label_words

_BOUNDS = ("lower", "upper", "range", "error")
# This many rows show which figures a column of bounds can belong to.
_ROWS_COMPARED = 50

_WHOLE = re.compile(r"(?i)|all( \w+)?|total|national|overall|country|ensemble|n/?a|-")
_NO_SUBGROUP = re.compile(r"all(\W+(races?|ethnicit\w+|transmission|categories|routes|modes|risk|groups))*")
_SEXES = {"f": "female", "w": "female", "m": "male", "h": "male", "t": "", "b": "", "both": "", "all": "", "total": ""}
_SCALES = {"0": "", "1": "", "3": "thousands", "1000": "thousands", "6": "millions", "1000000": "millions"}
# The Global Burden of Disease means a share of all causes by "Percent", and gives rates per 100,000.
_BURDEN_METRICS = {"rate": "per 100,000", "percent": "share of all causes"}

_SUMMARY = re.compile(r"(?i)(grand )?total|average|mean|median|sum|min|max|all years|source|note|last update")


@dataclass
class ValueColumn:
    """A column of figures. `parts` has the columns that go with it, and `signs` those that hold < or >."""

    column: SheetColumn
    label: str
    place: Place | None
    year_column: int | None = None
    parts: dict[str, int] = field(default_factory=dict)
    signs: dict[str, int] = field(default_factory=dict)

    @property
    def meaning(self) -> Meaning:
        """What the heading says."""
        return describe(self.label)


def value_columns(table: Table, columns: Columns) -> list[ValueColumn]:
    """The table's series of figures, from left to right."""
    every = [_value_column(column) for column in _without_duplicates(_headed(table, columns))]
    fields = _without_attributes([one for one in every if not _is_part(one)], columns)
    peers: dict[object, list[ValueColumn]] = {}
    for one in fields:
        peers.setdefault(one.column.year, []).append(one)
    # The people who were tested say more of a survey's precision than their weighted number does.
    parts = sorted(filter(_is_part, every), key=lambda one: " weighted" in plain_words(one.label))
    for one in (part for part in parts if part.column.cells):
        if owner := _owner(one, peers.get(one.column.year, []), table, columns):
            slots = owner.signs if one.column.role == "sign" else owner.parts
            slots[one.meaning.part or "value"] = one.column.index
        elif one.meaning.unread and one.column.role == "figure" and not _rows_name_the_series(columns):
            fields.append(one)
        elif one.meaning.part in _BOUNDS and one.column.role == "figure" and not one.meaning.unread:
            where = table.sheet.where(table.header[-1], one.column.index)
            columns.notes.append(f"{where} ({one.label}) is not used, as no column of values fits its heading.")
    fields.sort(key=lambda one: one.column.index)
    for one in fields:
        one.year_column = _year_column(one, fields, columns, table)
    named = [one for one in fields if one.column.role == "named figure"]
    return [one for one in fields if one.column.cells and (not named or one in named or _is_population(one))]


def _is_part(one: ValueColumn) -> bool:
    return one.column.role == "sign" or (one.column.role == "figure" and bool(one.meaning.part))


def _rows_name_the_series(columns: Columns) -> bool:
    return any(column.role == "indicator" and column.cells for column in columns.labels)


def _without_attributes(fields: list[ValueColumn], columns: Columns) -> list[ValueColumn]:
    """Where rows name their indicator and a column is headed "Value" or "Rate", one headed "Precision" is not that."""
    has_value = any(one.meaning._replace(unit="") == Meaning() and one.column.cells and one.label for one in fields)
    if not (has_value and _rows_name_the_series(columns)):
        return fields
    return [one for one in fields if one.column.role != "figure" or not _is_attribute(one)]


def _is_attribute(one: ValueColumn) -> bool:
    flag = plain_words(one.label).startswith("is ")
    return flag or (bool(one.meaning.unread) and not (one.meaning.measure or one.meaning.sex or one.meaning.ages))


def _is_population(one: ValueColumn) -> bool:
    return one.meaning.indicator == "population"


def _headed(table: Table, columns: Columns) -> list[SheetColumn]:
    """Numbers under no heading are row numbers or a key to sort by, or else a sign that the columns have slipped."""
    figures = columns.figures
    filled = [column for column in figures if column.cells]
    if len(filled) < 2 or any(column.role == "named figure" for column in filled):
        return figures
    kept = []
    for column in figures:
        if column.heading or not column.cells or (table.year_column is None and _has_year(table, column)):
            kept.append(column)
        elif column.index > 0 and not (column is filled[-1] and _is_sort_key(table, column)):
            row = next(row for row in table.body if table.cell(row, column.index))
            fault = f"{table.sheet.where(row, column.index)}: these figures have no heading"
            if not _rows_name_the_series(columns) and not any(describe(one.heading).measure for one in filled):
                raise InputError(
                    f"{fault}. Add one, put quotes around numbers that hold commas, or name the column to read with "
                    "--value-column."
                )
            # Between commas, a row that runs past the header has slipped, and is dealt with by itself.
            if not (table.sheet.comma_separated and column.index >= columns.width):
                columns.notes.append(f"{fault}, and are not read.")
    return kept


def _is_sort_key(table: Table, column: SheetColumn) -> bool:
    """Whole numbers in every row of figures. Cells that slipped at a comma would not be in a workbook, nor rise."""
    rows = [row for row in table.body if sum(map(bool, table.sheet.rows[row])) > 2]
    cells = [table.cell(row, column.index) for row in rows]
    if not table.sheet.comma_separated:
        return all(cell.isdecimal() for cell in cells if cell)
    has_heading_cell = any(len(table.sheet.rows[row]) > column.index for row in table.header)
    return has_heading_cell and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells) > 1


def _has_year(table: Table, column: SheetColumn) -> bool:
    return any(table.cell(row, column.index) for row in table.header)


def _without_duplicates(figures: list[SheetColumn]) -> list[SheetColumn]:
    """WHO gives each figure twice, as a number and as printed. The printed one wins if it says more."""
    if any(plain_words(column.heading) == "mean" for column in figures):
        # A model's output may sum each figure up in three ways.
        others = [c for c in figures if plain_words(c.heading) in ("median", "mode") and c.role != "named figure"]
        figures = [column for column in figures if column not in others]
    numeric = [c for c in figures if "numeric" in plain_words(c.heading) and c.role != "named figure"]
    printed = [c for c in figures if plain_words(c.heading) == "value"]
    if not numeric or not printed:
        return figures
    richer = printed[0].role == "named figure" or printed[0].share(lambda cell: re.search(r"[<>\[]", cell))
    return [column for column in figures if column not in (numeric if richer else printed)]


def _value_column(column: SheetColumn) -> ValueColumn:
    """A heading may name a country, alone or as in "Kenya prevalence"."""
    for heading in column.headings:
        if len(heading) > 2 and (place := find_place(heading)).iso3:
            return ValueColumn(column, " ".join(h for h in column.headings if h and h != heading), place)
    unread = describe(column.heading).unread
    name = " ".join(unread)
    if len(name) > 3 and (place := find_place(name)).iso3:
        rest = re.sub(rf"\b({'|'.join(unread)})\b", " ", plain_words(column.heading))
        return ValueColumn(column, " ".join(rest.split()), place)
    return ValueColumn(column, column.heading, None)


def _owner(part: ValueColumn, peers: list[ValueColumn], table: Table, columns: Columns) -> ValueColumn | None:
    """The figures that a bound belongs to: those that its heading names, or else the nearest that it can bound."""
    said = part.meaning
    name = said.part or "value"
    if part.column.role == "sign":
        said = said._replace(unread=())
    free = [f for f in peers if name not in (f.signs if part.column.role == "sign" else f.parts)]
    free = [f for f in free if part.place in (None, f.place)]
    if name in ("size", "effective size"):
        free = [f for f in free if f.meaning.measure == "prevalence"] or [f for f in free if not f.meaning.measure]
    if said.measure or said.ages or said.sex or said.group or said.unread:
        same = [f for f in free if f.meaning.stem == said.stem]
        free = same or [f for f in free if _agrees(said, f.meaning)]
    at = part.column.index
    free.sort(key=lambda f: (f.column.index > at, abs(f.column.index - at)))
    if len(free) > 1 and name in _BOUNDS and part.column.role != "sign":
        free = [f for f in free if _can_bound(part, f, table, columns)] or free
    if len(free) > 1 and name == "error" and len({f.column.index > at for f in free}) == 1:
        # It stands before or after them all, so its position says little. Surveys give errors of prevalence.
        nearest = free[0]
        free.sort(key=lambda f: f.meaning.measure != "prevalence")
        if free[0] is not nearest or nearest.meaning.measure != "prevalence" or free[1].meaning.measure == "prevalence":
            columns.notes.append(
                f"{part.label!r} in {table.sheet.source} is taken as the standard error of {free[0].label!r}. "
                "If it is another column's, put that column's name in its heading."
            )
    return next(iter(free), None)


def _can_bound(part: ValueColumn, owner: ValueColumn, table: Table, columns: Columns) -> bool:
    """Whether most of a column's values lie between these bounds, or are of a size to have this standard error."""
    name = part.meaning.part
    partner = {"lower": "upper", "upper": "lower"}.get(name)
    at = part.column.index
    beside = [
        one.index for one in columns.figures if abs(one.index - at) == 1 and describe(one.heading).part == partner
    ]
    beside.sort(reverse=name == "lower")
    verdicts = []
    for row in table.body[:: len(table.body) // _ROWS_COMPARED + 1]:
        figure, own, *other = (parse_figure(table.cell(row, i)) or EMPTY for i in (owner.column.index, at, *beside))
        number = own.centre.value
        if name == "range":
            ends = [own.lower.value, own.upper.value]
        elif name == "error":
            ends = [number / 2, number * 1000]
        elif other:
            ends = sorted([number, other[0].centre.value])
        else:
            ends = [number, number * 10] if name == "lower" else [number / 10, number]
        if figure.centre.value > 0 and sum(ends) > 0:
            verdicts.append(ends[0] <= figure.centre.value <= ends[1])
    return 2 * sum(verdicts) >= len(verdicts)


def _agrees(bound: Meaning, figure: Meaning) -> bool:
    """A bound's heading may leave out what its figure's says, but not contradict it."""
    labels = ("measure", "ages", "sex", "group")
    if any(getattr(bound, label) not in ("", getattr(figure, label)) for label in labels):
        return False
    # "Low birthweight" is no bound of the column beside it. "Sample size (adults surveyed)" still is its size.
    return bound.part in ("size", "effective size") or set(bound.unread) <= set(figure.unread)


def _year_column(one: ValueColumn, fields: list[ValueColumn], columns: Columns, table: Table) -> int | None:
    if table.year_column is None or len(columns.years) < 2:
        return table.year_column
    first_figure = fields[0].column.index
    later = [year.index for year in columns.years if first_figure < year.index < one.column.index]
    return max(later, default=table.year_column)


class DescribedRow(NamedTuple):
    """A row of figures, by its index in the sheet, with merged cells filled in."""

    position: int
    cells: list[str]
    place: Place
    label: str
    survey: str


def described_rows(table: Table, columns: Columns, default: Place) -> list[DescribedRow]:
    """Each row of figures. Regions of one name are told apart by their code, or by the region that they lie in."""
    rows = list(_rows_by_name(table, columns, default))
    larger = columns.places.get("province") or (columns.places["name"] if "district" in columns.places else None)
    telling = columns.area or larger
    if telling is None:
        return rows
    marks: dict[Place, set[str]] = {}
    for row in rows:
        if row.place.region and row.cells[telling.index]:
            marks.setdefault(row.place, set()).add(row.cells[telling.index])
    renamed = {}
    for place, found in marks.items():
        # Of coded areas, the one at the highest level keeps its name.
        ordered = sorted(found, key=lambda mark: ([int(digits) for digits in re.findall(r"\d+", mark)], mark))
        for mark in ordered[bool(columns.area) :] if len(found) > 1 else []:
            renamed[place, mark] = place._replace(name=f"{place.name} ({mark})", region=f"{place.region} ({mark})")
    if renamed:
        example = next(iter(renamed.values())).region
        columns.notes.append(f"Areas in {table.sheet.source} share a name, and are told apart as in {example!r}.")
    return [row._replace(place=renamed.get((row.place, row.cells[telling.index]), row.place)) for row in rows]


def _rows_by_name(table: Table, columns: Columns, default: Place) -> Iterator[DescribedRow]:
    """Rows that name no place are for the `default`, or for the country that heads them."""
    keys = [column.index for column in (*columns.places.values(), *columns.labels, *columns.surveys)]
    keys += [column.index for column in (columns.breakdown, columns.area) if column]
    width = 1 + max(keys + [column.index for column in columns.figures + columns.years], default=0)
    above = [""] * width
    section = ""
    merged = _merged_columns(columns)
    seen: dict[tuple[str, ...], tuple[Place, str, str]] = {}
    for row in _rows_with_sections(table):
        cells = table.sheet.rows[row]
        cells = cells + [""] * (width - len(cells))
        lone = max(cells) if len(cells) - cells.count("") == 1 else ""
        for group in merged:
            if not any(cells[index] for index in group):
                for index in group:
                    cells[index] = above[index]
        above = cells
        if lone and not is_figure(lone):
            if len(lone) > 3 and find_place(lone).iso3:
                default = find_place(lone)
            elif _heads_section(lone):
                section = lone if describe(lone).qualifies else ""
            seen = {}
            continue
        key = tuple([cells[index] for index in keys])
        if key not in seen:
            seen[key] = _described(cells, columns, default, section)
        yield DescribedRow(row, cells, *seen[key])


def _described(cells: list[str], columns: Columns, default: Place, section: str) -> tuple[Place, str, str]:
    place = _place(cells, columns, default)
    breakdown = columns.breakdown
    if breakdown and re.search(r"region|province|district", cells[breakdown.index].lower()):
        # In the DHS Program's tables, one column says what the next one holds, and that may be a region.
        holder = next((column for column in columns.labels if column.index > breakdown.index), None)
        if holder:
            place = place if place.region else region_of(place, tidy(cells[holder.index]).lstrip(". "))
            cells = ["" if index == holder.index else cell for index, cell in enumerate(cells)]
    return place, _label(cells, columns, section), _survey(cells, columns)


def _heads_section(text: str) -> bool:
    """As "Women" or "Total" does, but not a remark between the rows."""
    meaning = describe(text)
    remark = not text[0].isalnum() or text.lower().startswith("note") or parse_year(text)
    return not remark and parse_figure(text) is None and len(meaning.unread) <= meaning.qualifies


def _merged_columns(columns: Columns) -> list[list[int]]:
    """A place or an indicator that is merged down several rows is stored in the first of them only."""
    place = [column.index for role, column in columns.places.items() if role in ("name", "code")]
    return [place, [column.index for column in columns.labels if column.role == "indicator"]]


def _rows_with_sections(table: Table) -> list[int]:
    """A lone cell on the left, just under the header, heads the first section of the body."""
    lone = [row for row in table.header[1:] if not any(table.sheet.rows[row][1:])]
    return lone + table.body


def _place(cells: list[str], columns: Columns, default: Place) -> Place:
    """The smallest place that a row names."""
    texts = {role: cells[column.index] for role, column in columns.places.items()}
    name = texts.get("name", "")
    code = texts.get("code", "")
    if not name and not code:
        return default
    if columns.in_united_states and find_place(name).iso3 != "USA":
        own = tidy(name).rstrip("^")
        return Place(own, region=own, parent="USA")
    if find_place(code).iso3 and (_WHOLE.fullmatch(name) or _begins_codes(code, columns.places["code"])):
        return find_place(code)
    place = place_of(name, code)
    if place.iso3 and not code and not columns.places["name"].names_country(name):
        place = Place(tidy(name))
    within = [texts.get(role, "") for role in ("district", "province")]
    parts = [tidy(part) for part in within if _is_within(part, place)]
    if not (place.iso3 or place.region or is_region(name)) and _holds_regions(columns.places["name"]):
        if _WHOLE.fullmatch(name):
            return default
        own = parts[0] if parts else place.name
        return Place(own, region=own, parent=default.iso3)
    return region_of(place, parts[0]) if parts else place


def _begins_codes(code: str, column: SheetColumn) -> bool:
    """Beside MWI_1_2, the code MWI is the whole country's, whatever its row calls it."""
    return any(re.match(rf"{re.escape(code)}[_.-]\d", cell) for cell in column.cells)


def _is_within(name: str, place: Place) -> bool:
    return not (_WHOLE.fullmatch(name) or is_region(name) or find_place(name).key == place.key)


def _holds_regions(column: SheetColumn) -> bool:
    """A column such as "Area" does if it names no country. Under "Country", an unknown name is a slip."""
    if column.role == "district":
        return True
    return column.is_of_regions and not column.share(column.names_country)


def _label(cells: list[str], columns: Columns, section: str) -> str:
    burden = any("cause" in column.heading.lower() for column in columns.labels)
    texts = [_label_text(column, tidy(cells[column.index]), burden) for column in columns.labels]
    label = ", ".join(dict.fromkeys(filter(None, texts)))
    # A row that names an indicator and has no figures is not a heading for the indicators below it.
    if section and not (describe(section).measure and describe(label).measure):
        return f"{section}, {label}" if label else section
    return label


def _label_text(column: SheetColumn, text: str, burden: bool) -> str:
    """A cell in words that keep their meaning away from its column."""
    if parse_figure(text) is EMPTY:
        return ""
    word = plain_words(text).partition(":")[0]
    match column.role:
        case "sex" if word == "m" and {"h", "m"} <= _lowered(column) and "f" not in _lowered(column):
            return "female"  # Hombres and mujeres
        case "sex" if word.isdecimal():
            return f"among sex code {word}"
        case "sex":
            return _SEXES.get(word, text if describe(text).sex or not describe(text).unread else f"among {text}")
        case "age" if column.bands is not None and is_figure(text):
            return f"age {column.bands[text]}" if text in column.bands else f"among an unclear band from {text}"
        case "age" if describe(text).ages == "all" and describe(text).unread == ("unknown",):
            return "all ages"
        case "age":
            return f"age {text}" if describe(f"age {text}").ages else f"among {text}"
        case "scale":
            return _SCALES.get(word, text)
        case "subgroup" if _NO_SUBGROUP.fullmatch(word):
            return ""
        case "subgroup" if describe(text).unread or word == "clients":
            return f"among {text}"
        case "subgroup" if len(word) == 1:
            return f"among category {text}"
        case "qualifier" if column.says_which_bound and not (describe(text).part or describe(text).qualifies):
            return ""
        case "qualifier" if burden:
            return _BURDEN_METRICS.get(word, text)
    return text


def _lowered(column: SheetColumn) -> set[str]:
    return {cell.lower() for cell in column.cells}


def _survey(cells: list[str], columns: Columns) -> str:
    for column in columns.surveys:
        text = tidy(cells[column.index]).lower()
        if column.role == "source":
            # A model's estimates may credit surveys at length, so only a short source counts as one.
            if describe(text).survey and len(text.split()) < 5:
                return text
        elif parse_figure(text) is not EMPTY and not re.search(r"^(false|no|n|0)$|estimate|unaids|spectrum", text):
            return "survey" if text in ("true", "yes", "y", "1") or is_figure(text) else text
    return ""


class Cell(NamedTuple):
    """A cell's text, and its indices in the sheet."""

    text: str
    row: int
    column: int


class Entry(NamedTuple):
    """The cells of one figure, by part: "value", "lower", "upper", "range", "error" and the sample's size.

    `month` ends the part of the year that it is for, if one is given. `fault` says why it cannot be used.
    """

    place: Place
    year: float
    cells: dict[str, Cell]
    survey: str
    month: int = 0
    fault: str = ""


@dataclass
class CellSeries:
    """The figures under one `label`: the column's `heading` with what the rows say, which is `from_rows`.

    It is `named` if the user chose its column. `notes` are cautions about its rows.
    """

    label: str
    heading: str
    from_rows: str
    named: bool
    entries: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class BoundRow(NamedTuple):
    """A bound in a row of its own, with its column's heading, its label, and the label of the figures above it."""

    heading: str
    label: str
    above: str
    entry: Entry


def collect(table: Table, columns: Columns, fields: list[ValueColumn], default: Place) -> list[CellSeries]:
    """Every series in a table. Rows that name no place are for the `default`."""
    rows = described_rows(table, columns, default)
    bounds = _bound_labels({row.label for row in rows})
    found: dict[tuple[str, str], CellSeries] = {}
    bound_rows: list[BoundRow] = []
    last_label = ""
    for row in rows:
        if row.label not in bounds:
            last_label = row.label
        for one in fields:
            entry = _entry(table, columns, one, row)
            if entry is None or (one.meaning.measure == "population" and _has_other_denominator(row.label)):
                continue
            if row.label in bounds:
                bound_rows.append(BoundRow(one.label, row.label, last_label, entry))
                continue
            if (one.label, row.label) not in found:
                found[one.label, row.label] = _new_series(one, row.label)
            found[one.label, row.label].entries.append(entry)
    if bound_rows:
        columns.notes += _attach_bound_rows(found, bound_rows, table)
    for series in found.values():
        series.notes += filter(None, [*columns.notes, _merging_note(table, columns, series)])
    return list(found.values())


def _bound_labels(labels: set[str]) -> set[str]:
    """The labels of rows that hold bounds. "Median birth interval" does not, as no row holds a "median birth"."""
    stems = {describe(label).stem for label in labels if not describe(label).part}
    parts = {label: describe(label) for label in labels if describe(label).part}
    return {label for label, said in parts.items() if not said.unread or said.stem in stems}


def _has_other_denominator(label: str) -> bool:
    """Whether a row is of an indicator beside which a column "Population" may count other people than everyone."""
    said = describe(label)
    of_everyone = said.usable in ("prevalence", "incidence", "plhiv", "new_infections", "new_diagnoses", "aids_deaths")
    return bool(said.measure or said.vague) and not of_everyone


def _new_series(one: ValueColumn, label: str) -> CellSeries:
    said = describe(label)
    if said.measure and one.meaning.measure == "population":
        label = ", ".join(label_words(said.sex, said.ages, said.group))
    sizes_a_group = said.group and "size" in one.label.lower()
    silent = label and one.meaning == Meaning() and not sizes_a_group
    whole = label if silent else ", ".join(filter(None, (label, one.label)))
    return CellSeries(whole, one.label, label, one.column.role == "named figure")


def _entry(table: Table, columns: Columns, one: ValueColumn, row: DescribedRow) -> Entry | None:
    text = row.cells[one.column.index]
    if not text or parse_figure(text) is EMPTY:
        return None
    year = one.column.year
    fault = one.column.fault
    if one.year_column is not None:
        written = table.cell(row.position, one.year_column)
        year = noted_year(written)
        if (
            year is None
            and is_figure(text)
            and not _SUMMARY.match(written or next(filter(None, table.sheet.rows[row.position])))
        ):
            year = math.nan
            fault = (
                f"{table.sheet.where(row.position, one.year_column)}: cannot read {written[:40]!r} as a year. "
                f"Write a year from {FIRST_YEAR} to {LAST_YEAR}, with four digits."
            )
    if year is None:
        return None
    if table.sheet.comma_separated and columns.width and any(row.cells[columns.width :]):
        fault = (
            f"{table.sheet.where(row.position, columns.width)}: the row has more cells than the header. "
            "Put quotes around cells that hold commas, or add the missing heading."
        )
    month = max((last_month(table.cell(row.position, period.index)) for period in columns.periods), default=0)
    return Entry(one.place or row.place, year, _cells(one, row.position, row.cells), row.survey, month, fault)


def _merging_note(table: Table, columns: Columns, series: CellSeries) -> str:
    """A warning if one place's rows differ in a column that is not understood, and so may be different series."""
    for column in columns.unknown:
        first: dict[tuple[Place, str], str] = {}
        for entry in series.entries:
            text = table.cell(entry.cells["value"].row, column.index)
            other = first.setdefault((entry.place, entry.survey), text)
            if text.casefold() != other.casefold():
                return (
                    f"Rows of {table.sheet.source} differ in column {column_letters(column.index)} "
                    f"({column.heading or 'no heading'}), which is not understood, and are read as one series. If they "
                    "are for different people or places, head that column sex, age, group or region."
                )
    return ""


def _cells(one: ValueColumn, row: int, cells: list[str]) -> dict[str, Cell]:
    found = {"value": Cell(cells[one.column.index], row, one.column.index)}
    for part, index in one.parts.items():
        if cells[index]:
            found[part] = Cell(cells[index], row, index)
    for part, index in one.signs.items():
        if part in found and is_figure(cells[index] + found[part].text):
            found[part] = found[part]._replace(text=cells[index] + found[part].text)
    return found


def _attach_bound_rows(found: dict[tuple[str, str], CellSeries], bound_rows: list[BoundRow], table: Table) -> list[str]:
    """A bound in a row of its own belongs to the row that says the same, or else to the one above. Returns cautions."""
    owners: dict[tuple[object, ...], Entry] = {}
    for (heading, label), series in found.items():
        stem = describe(label).stem
        for entry in series.entries:
            owners[heading, stem, entry.place, entry.year] = entry
            if stem.qualifies:
                # The value's row may say "point estimate" in words that are not known.
                owners.setdefault((heading, stem._replace(unread=()), entry.place, entry.year), entry)
    unused = []
    for heading, label, above, bound in bound_rows:
        said = describe(label)
        cell = bound.cells["value"]
        names_its_owner = said.qualifies and not said.unit
        stems = [said.stem] if names_its_owner else [said.stem, describe(above).stem]
        owner = next(filter(None, (owners.get((heading, stem, bound.place, bound.year)) for stem in stems)), None)
        differs = owner and parse_figure(owner.cells.setdefault(said.part, cell).text) != parse_figure(cell.text)
        # Among a publisher's other series, "lower secondary" and the like may pass for bounds, and do no harm.
        if (owner is None or differs) and (said.usable or not said.unread):
            unused.append(table.sheet.where(cell.row, cell.column))
    more = f", and {len(unused) - 1:,} more like it" if unused[1:] else ""
    return [f"{unused[0]}{more}: this bound is not used, as its value is missing or has another."] if unused else []
