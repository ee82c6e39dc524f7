"""What each row of a table says of its figures: their place, their label and their survey."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hivctl.readers._cells import EMPTY, is_figure, parse_figure, parse_year, tidy
from hivctl.readers._columns import Columns, SheetColumn
from hivctl.readers._header import Table
from hivctl.readers._meaning import describe, plain_words
from hivctl.readers._places import Place, find_place, is_region, place_of, region_of

_WHOLE = re.compile(r"(?i)|all( \w+)?|total|national|overall|country|ensemble|n/?a|-")
_NO_SUBGROUP = re.compile(r"all(\W+(races?|ethnicit\w+|transmission|categories|routes|modes|risk|groups))*")
_SEXES = {"f": "female", "w": "female", "m": "male", "h": "male", "t": "", "b": "", "both": "", "all": "", "total": ""}
_SCALES = {"0": "", "1": "", "3": "thousands", "1000": "thousands", "6": "millions", "1000000": "millions"}
# The Global Burden of Disease means a share of all causes by "Percent", and gives rates per 100,000.
_BURDEN_METRICS = {"rate": "per 100,000", "percent": "share of all causes"}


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
    parts = [tidy(part) for part in within if _is_part(part, place)]
    if not (place.iso3 or place.region or is_region(name)) and _holds_regions(columns.places["name"]):
        if _WHOLE.fullmatch(name):
            return default
        own = parts[0] if parts else place.name
        return Place(own, region=own, parent=default.iso3)
    return region_of(place, parts[0]) if parts else place


def _begins_codes(code: str, column: SheetColumn) -> bool:
    """Beside MWI_1_2, the code MWI is the whole country's, whatever its row calls it."""
    return any(re.match(rf"{re.escape(code)}[_.-]\d", cell) for cell in column.cells)


def _is_part(name: str, place: Place) -> bool:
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
