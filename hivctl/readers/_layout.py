"""Finding the tables in a sheet: their titles, their header rows, their years, and what each column is for."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise

from hivctl.readers._cells import EMPTY, UNDATED, is_figure, parse_figure, parse_year, split_year
from hivctl.readers._files import Sheet, column_letters
from hivctl.readers._headings import (
    ADDRESS,
    are_band_starts,
    bands_from_starts,
    describe,
    mentioned_measure,
    plain_words,
)
from hivctl.readers._places import find_place, is_namesake, is_region

# A header is looked for among this many filled rows.
_TOP = 60
# Best first.
_YEAR_HEADINGS = (
    r"(calendar |survey |data |reporting |fiscal |financial )?(years?|yr|annees?|anos?|jahr)( of \w+)?",
    r"(dim |obs |ref |reference )?(time ?period|time|period|periode|periodo)( dim| value)?|year id",
    r"(\w+ )?(years?|date|fecha)( \w+)?|survey|(\w+ )*quarter( label)?",
)
_NOT_THE_YEAR = re.compile(r"modified|updated|access|publi|release|latest|type|per |person|life")

_SAMPLE = 300
_SIGNS = {"<", ">", "≤", "≥", "<=", ">=", "&lt;", "&gt;"}
# The first pattern that matches a whole heading gives the column's role.
_ROLES = {
    "kind of people": r"(population|pop|kp|group|risk) (type|category)|type (of|de) (population|group|groupe)"
    r"|routes?( of \w+)?|(mode|route|category) of transmission|(transmission|exposure)( (mode|route|category|group))?"
    r"|res(idence)? type|races?(/ethnicity)?|ethnicity"
    r"|(wealth )?quintiles?|occupations?|professions?|education|strat(um|a)",
    "source": r"(data )?sources?( type| name)?|type|kind|method",
    "ignored": r".*\b(foot ?notes?|notes?|comments?|remarks?|flags?|uuid|formatted|display value|parent|modified"
    r"|updated|status code|obs status|latest|decimals?|type|version|language|income ?group)\b.*|unnamed.*"
    r"|index|no|row|line|month|quarter|day|#|age ?grp ?span|age (to|end)|(area|admin) level.*"
    r"|.*\b(urls?|links?|partners?|agency)\b.*",
    "survey": r"survey( name| id)?",
    "age start": r"age ?(grp ?)?(from|start)|(from|start) age",
    "age": r"(dim )?ages?( ?(groups?|grp|ranges?|bands?|name|label|class(es)?|category))*|ages? \(years\)"
    r"|(tranches?|groupes?|classes?) (d ?)?ages?|(grupos? (de )?)?(edad(es)?|idades?)|(faixas?|grupos?) etari[ao]s?",
    "sex": r"(dim )?(sex|sexe|sexo|gender|genre|genero)(s|es)?( name| label)?",
    "scale": r"(unit )?(multiplier|mult|scale)",
    "indicator": r"(indicator|indicateur|indicador|ind|series|measure|variable|cause|disease|item|outcome)(s|es)?"
    r"( name| label)?",
    "indicator code": r"(indicator|series) (code|g?id)",
    "qualifier": r"units?( of)?( measure\w*)?|metric( name)?|statistic|stat|bound|variant",
    "breakdown": r"characteristic category",
    "subgroup": r"(sub ?-?|sous[ -]|population |risk |key |target )?(group|groupe|grupo|population|pop)s?"
    r"( cibles?| cles?)?"
    r"|kps?|cibles?|dim ?\d|dimension( \(?name\)?)?|residences?|milieux?|(characteristics?|by variable)( label)?"
    r"|breakdowns?|disaggregations?|categor(y|ies?)",
    "district": r"(.* )?((district|province|state|region|zone|departe?ment|departamento|provincia|distrito|psnu|lga"
    r"|governorate|gouvernorat|prefecture|wilaya|municipio|commune|estado)s?|count(y|ies)|municipalit(y|ies)|regioes"
    r"|cit(y|ies)|regiones|regiao|admin ?\d?|snu ?\d?|sub ?-?national)( name| sanitaires?| de sante)?",
    "place": r"(.*\b)?(country|countries|entity|location|area|geo|geography|nation|economy|territory|setting"
    r"|place|pays|pais|iso ?[23]?c?|spatial ?dim)\b.*|code|name",
    "code": r".*\b([gu]?id|geoid|p?code|order|m49|fips)",
}
# Columns that tell apart areas of the same name.
_AREA_CODE = r"(\w+ )?fips( code)?|geoid|(area|region|district|county|province|psnu|adm(in)? ?\d?) (u?id|p?code)"
_TOPIC = r"(chart|graph|topic|theme|section|data ?set)( name| title)?"
_AREA_LEVEL = r"(area|admin) level.*"
# A column of numbers under a longer heading holds figures, whatever words such as "country" it contains.
_MOST_WORDS_OF_A_KEY = 4
_LABELS = ("indicator", "qualifier", "subgroup", "age", "sex", "scale")
_SEX_LETTERS = ({"f", "m"}, {"f", "h"})
# A code for one of these tells rows apart as surely as a name does.
_CODED_LABEL = re.compile(r"\b(sex|gender|age|group)\b")


@dataclass(frozen=True)
class Table:
    """Rows of a sheet, by index: `above` the main header row, the `header` from there on, and the `body`."""

    sheet: Sheet
    above: list[int]
    header: list[int]
    body: list[int]
    year_column: int | None

    def cell(self, row: int, column: int) -> str:
        """A cell, or an empty string past the end of a short row."""
        cells = self.sheet.rows[row]
        return cells[column] if column < len(cells) else ""


def find_tables(sheet: Sheet, year_column: str | None = None) -> list[Table]:
    """The tables in a sheet, from the top down."""
    rows = [index for index, cells in enumerate(sheet.rows) if any(cells)]
    tables: list[Table] = []
    start = 0
    while found := _find(sheet, rows[start : start + 2 * _TOP], year_column):
        main, first, column = found
        if tables and main == first:
            break
        main += start
        first += start
        end = _end(sheet, rows, first, column, rows[main])
        tables.append(Table(sheet, rows[start:main], rows[main:first], rows[first:end], column))
        start = end
    return tables


def noted_year(cell: str) -> float | None:
    """The year in a cell, with any remark, such as "(provisional)", that leaves the figures' meaning as it is."""
    if (year := parse_year(cell)) is not None:
        return year
    parts = re.fullmatch(r"([^(\[]*\d[^\w(\[]*)([(\[][^\W\d].*|(?<= )[^\W\d]\D*)", cell)
    if parts is None or not (year := parse_year(parts[1])):
        return None
    remark = describe(re.sub(r"(?i)covid(\W?19)?", "", parts[2]))
    return None if remark.qualifies or remark.part else year


def year_heading_rank(heading: str) -> int | None:
    """How surely a heading names the year, 0 being surest, or None if it does not."""
    text = " ".join(re.findall(r"[a-z]+", re.sub(r"\(.*\)", "", plain_words(heading))))
    if _NOT_THE_YEAR.search(text) or split_year(heading)[0]:
        return None
    return next((rank for rank, pattern in enumerate(_YEAR_HEADINGS) if re.fullmatch(pattern, text)), None)


def names_column(option: str, heading: str, column: int = -1) -> bool:
    """Whether an option's value is this column's heading, or its letter."""
    return plain_words(option) == plain_words(heading) != "" or (column >= 0 and option == column_letters(column))


def has_column(sheet: Sheet, option: str) -> bool:
    """Whether an option's value names any column near the top of a sheet."""
    return any(names_column(option, cell, at) for row in sheet.rows[: 2 * _TOP] for at, cell in enumerate(row))


def _find(sheet: Sheet, rows: list[int], option: str | None) -> tuple[int, int, int | None] | None:
    """Positions in `rows` of the main header row and the first row of data, and the year column if any."""
    grid = [sheet.rows[row] for row in rows]
    named = _under_year_heading(grid, option)
    if option:
        return named
    across = _years_across(grid[: named[0] + 1] if named else grid, least=2)
    if named and (not across or across[0] == across[1] - 1 == named[0]):
        return named
    return (across and _years_across(grid, least=2)) or _unheaded_years(grid) or _years_across(grid, least=1)


def _under_year_heading(grid: list[list[str]], option: str | None) -> tuple[int, int, int] | None:
    for main, cells in enumerate(grid[:_TOP]):
        ranks = [
            (0 if names_column(option, cell, column) else None) if option else year_heading_rank(cell)
            for column, cell in enumerate(cells)
        ]
        for _, column in sorted((rank, column) for column, rank in enumerate(ranks) if rank is not None):
            below = [(at, row) for at, row in enumerate(grid) if at > main and column < len(row)]
            if any(noted_year(row[column]) for _, row in below[:10]) and sum(map(bool, cells)) + main > 1:
                return main, next(at for at, row in below if _starts_data(row, column)), column
    return None


def _starts_data(cells: list[str], column: int) -> bool:
    """A row of figures with a mistyped year counts too, so that it is refused and not taken for a heading."""
    return parse_year(cells[column]) is not None or any(map(is_figure, cells))


def _years_across(grid: list[list[str]], least: int) -> tuple[int, int, None] | None:
    for main, cells in enumerate(grid[:_TOP]):
        years = {column: year for column, cell in enumerate(cells) if (year := _year_heading(cell))}
        stray = sum(is_figure(cell) for column, cell in enumerate(cells) if column not in years)
        if len(set(years.values())) < least or stray > len(years) / 5:
            continue
        columns = [column for column in years if column or least > 1]
        # Counts can look like years, but then the first of them heads a column of years, and no column of places.
        if columns and (_heads_places(cells) or not _mostly_years(grid[main:], min(years))):
            for first, row in islice(enumerate(grid), main + 1, None):
                if _has_data(row, columns) and (least > 1 or first <= main + 2):
                    return main, _first_body_row(grid, main, first, columns), None
    return None


def _heads_places(cells: list[str]) -> bool:
    return any(re.match(r"countr|entity|location|area|indicator|series", plain_words(cell)) for cell in cells)


def _first_body_row(grid: list[list[str]], main: int, first: int, columns: list[int]) -> int:
    """Below the years, only rows with words under them are part of the header."""
    return next((at for at in range(main + 1, first) if not _has_words(grid[at], columns)), first)


def _year_heading(cell: str) -> float | None:
    year, rest = split_year(cell)
    is_remark = "note" in rest.lower() or (cell.endswith(")") and noted_year(cell))
    return year if year and (is_remark or not describe(rest).unread) else None


def _unheaded_years(grid: list[list[str]]) -> tuple[int, int, int] | None:
    for first, cells in enumerate(grid[:_TOP]):
        for column, cell in enumerate(cells):
            beside = any(map(is_figure, cells[:column] + cells[column + 1 :]))
            if parse_year(cell) and beside and _mostly_years(grid[first:], column):
                # A row of figures with a mistyped year is data to be refused, not a heading.
                while first and 2 * sum(map(is_figure, grid[first - 1])) > sum(map(bool, grid[first - 1])):
                    first -= 1
                return max(first - 1, 0), first, column
    return None


def _mostly_years(grid: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in grid if column < len(row) and re.search(r"\d", row[column])]
    return len(cells) > 1 and sum(parse_year(cell) is not None for cell in cells) > 0.8 * len(cells)


def _has_data(cells: list[str], columns: list[int]) -> bool:
    return any(is_figure(cells[column]) for column in columns if column < len(cells))


def _has_words(cells: list[str], columns: list[int]) -> bool:
    return any(parse_figure(cells[column]) is None for column in columns if column < len(cells))


def _end(sheet: Sheet, rows: list[int], first: int, column: int | None, main: int) -> int:
    """Where the next table's titles start: a second header must not be read as if the first still held."""
    end = first
    for at in range(first, len(rows)):
        cells = sheet.rows[rows[at]]
        if at > first and _is_header(cells, column, sheet.rows[main]):
            return end
        if len(cells) - cells.count("") > 1 and any(map(is_figure, reversed(cells))):
            end = at + 1
    return len(rows)


def _is_header(cells: list[str], column: int | None, main: list[str]) -> bool:
    if column is not None:
        cell = cells[column] if column < len(cells) else ""
        return not noted_year(cell) and year_heading_rank(cell) is not None and not any(map(is_figure, cells))
    if cells[0] and cells[0] == main[0] and any(map(_year_heading, cells)):
        return True
    # Counts can look like years, but hardly three consecutive ones and nothing else.
    years = []
    for cell in cells:
        if year := parse_year(cell):
            years.append(year)
        elif is_figure(cell):
            return False
    return len(years) > 2 and years == [years[0] + step for step in range(len(years))]


@dataclass
class SheetColumn:
    """A column, its headings from the top down, and a sample of its distinct cells.

    `bands` has the range of ages for each cell, if the cells give only its first. `fault` says why it cannot be used.
    """

    index: int
    headings: list[str]
    cells: list[str]
    role: str = ""
    year: float | None = None
    bands: dict[str, str] | None = None
    fault: str = ""

    @property
    def heading(self) -> str:
        """The headings as one line."""
        return " ".join(dict.fromkeys(filter(None, self.headings)))

    def share(self, test: Callable[[str], object]) -> float:
        """The share of the sampled cells that pass."""
        return sum(bool(test(cell)) for cell in self.cells) / max(len(self.cells), 1)

    def names_country(self, cell: str) -> bool:
        """Whether a cell of this column is a country, and not a region of the same name."""
        if not find_place(cell).iso3:
            return False
        return not (
            (self.role == "district" or (len(cell) > 3 and self.is_of_regions)) and is_namesake(cell, self.cells)
        )

    @cached_property
    def says_which_bound(self) -> bool:
        """Whether its cells are "lower", "upper" and a word for the estimate, whatever its heading."""
        parts = sorted(describe(cell).part for cell in self.cells) if len(self.cells) == 3 else []
        return parts == ["", "lower", "upper"] and sum(map(_is_plain_part, self.cells)) == 2

    @cached_property
    def is_of_regions(self) -> bool:
        """Whether neither the heading nor most of the cells speak of countries."""
        of_countries = re.search(r"countr|pays|pais|nation|iso", plain_words(self.heading))
        return not of_countries and self.share(lambda cell: find_place(cell).iso3) <= 0.5


@dataclass
class Columns:
    """The columns of a table by role, and the titles above it.

    `breakdown` says what kind of thing the next column holds. `unknown` are those of text that is not understood.
    `area` tells apart regions of one name, and `periods` may give a part of the year. `notes` are cautions.
    """

    figures: list[SheetColumn]
    labels: list[SheetColumn]
    surveys: list[SheetColumn]
    years: list[SheetColumn]
    titles: list[str]
    places: dict[str, SheetColumn] = field(default_factory=dict)
    width: int = 0
    breakdown: SheetColumn | None = None
    unknown: list[SheetColumn] = field(default_factory=list)
    area: SheetColumn | None = None
    periods: list[SheetColumn] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def in_united_states(self) -> bool:
        """Whether the places have FIPS codes, as CDC's do."""
        return bool(self.area and "fips" in self.area.heading.lower() and self.area.share(is_figure) > 0.5)


def classify(table: Table, country_column: str | None, value_column: str | None) -> Columns:
    """Give every column a role, from its heading and its cells."""
    columns = _columns(table)
    for column in columns:
        column.role = _role(column, table)
    for option, role in ((country_column, "named place"), (value_column, "named figure")):
        for column in _named(columns, option, table) if option else []:
            column.role = role

    def having(*roles: str) -> list[SheetColumn]:
        return [column for column in columns if column.role in roles]

    def headed(pattern: str) -> list[SheetColumn]:
        return [column for column in columns if column.cells and re.fullmatch(pattern, plain_words(column.heading))]

    if any(column.share(mentioned_measure) for column in headed(_ROLES["indicator"])):
        # A dashboard also gives the title of the chart that each figure is drawn in.
        for column in having("indicator") + headed(_TOPIC):
            column.role = column.role if column in headed(_ROLES["indicator"]) else "ignored"
    for column in having("age", "age start"):
        if are_band_starts(column.cells) or (column.role == "age start" and not having("age")):
            column.role = "age"
            column.bands = bands_from_starts(column.cells)
    titles = _add_upper_headings(table, having("figure", "named figure", "sign"))
    figures = having("figure", "named figure", "sign")
    _name_single_ages(figures)
    named = any(column.cells for column in having("indicator"))
    labels = having(*_LABELS) + ([] if named else having("indicator code"))
    coded = [column for column in having("code") if _CODED_LABEL.search(plain_words(column.heading))]
    found = Columns(
        figures=figures if table.year_column is not None else _with_years(figures, table),
        labels=labels,
        surveys=having("survey", "source") + [c for c in having("year") if "survey" in c.heading.lower()],
        years=having("year"),
        titles=titles,
        places=_places(table, having("named place") or having("place", "district")),
        breakdown=next(iter(having("breakdown")), None),
        unknown=having("unknown") + coded,
        width=max((len(table.sheet.rows[row]) for row in table.above[-1:] + table.header), default=0),
        area=next(iter(headed(_AREA_CODE) + headed(_AREA_LEVEL)), None),
        periods=headed(r".*\b(quarter|period)( label)?"),
        notes=list(_cautions(table, headed)),
    )
    for column in headed("rate") if found.in_united_states else []:
        column.headings[-1] += " per 100,000"
    return found


def _cautions(table: Table, headed: Callable[[str], list[SheetColumn]]) -> Iterator[str]:
    source = table.sheet.source
    undated = any(UNDATED.search(cell) for row in table.header for cell in table.sheet.rows[row])
    if undated or any("no" in map(str.lower, column.cells) for column in headed("dated")):
        yield f"Values in {source} are undated, and are given the year of the file."
    if any(re.match(r"(?i)part|sub|local", cell) for one in headed("extent|(geographic )?scope") for cell in one.cells):
        yield f"Some values in {source} are for only a part of their place, and are read as for the whole."
    if any(len(set(column.cells) - {"0", "Country"}) > 1 for column in headed(_AREA_LEVEL)):
        yield f"{source} has areas at several levels, which overlap. To fit regions, keep the rows of one level."


def _name_single_ages(figures: list[SheetColumn]) -> None:
    """Headings that count up in ones, as the UN's do, are ages."""
    numbered = [column for column in figures if re.fullmatch(r"\d\d?", column.heading)]
    if len(numbered) > 12 and all(int(b.heading) == int(a.heading) + 1 for a, b in pairwise(numbered)):
        for column in numbered:
            column.headings = [heading and f"age {heading}" for heading in column.headings]


def _columns(table: Table) -> list[SheetColumn]:
    rows = [table.sheet.rows[row] for row in table.body]
    rows = [cells for cells in rows if len(cells) - cells.count("") > 1]
    width = max(map(len, rows + [table.sheet.rows[row] for row in table.header]), default=0)
    columns = []
    for index in range(width):
        distinct = list(dict.fromkeys(cells[index] for cells in rows if index < len(cells)))
        sample = [cell for cell in distinct[:: len(distinct) // _SAMPLE + 1] if parse_figure(cell) is not EMPTY]
        columns.append(SheetColumn(index, [_heading(table.cell(row, index)) for row in table.header], sample))
    return columns


def _heading(cell: str) -> str:
    """A dash in a row of units says nothing, and nor does a tag of the Humanitarian Data Exchange."""
    return "" if re.fullmatch(r"-+|#[a-z]+(\+\w+)*", cell) else cell


def _named(columns: list[SheetColumn], option: str, table: Table) -> list[SheetColumn]:
    """The first column with this heading or, failing that, this letter."""
    rows = table.header + table.above[-1:]
    headed = [c for c in columns if any(names_column(option, table.cell(row, c.index)) for row in rows)]
    return (headed or [column for column in columns if names_column(option, "", column.index)])[:1]


def _role(column: SheetColumn, table: Table) -> str:
    heading = column.heading
    if column.index == table.year_column or _is_second_year(column, table):
        return "year"
    if not heading and table.above:
        heading = table.cell(table.above[-1], column.index)
    text = plain_words(split_year(heading)[1])
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, text)), "")
    role = "subgroup" if role == "kind of people" else role
    meaning = describe(heading)
    if column.cells and set(column.cells) <= _SIGNS:
        return "sign"
    if role in ("age", "age start", "sex", "scale"):
        return role
    if column.share(ADDRESS.match) > 0.5:
        return "ignored"
    if not role and {cell.lower() for cell in column.cells} in _SEX_LETTERS:
        return "sex"
    # Low, middle and high may also be classes of people.
    if column.says_which_bound and role not in ("subgroup", "district", "place", "indicator"):
        return "qualifier"
    numeric = column.share(is_figure)
    surely_figures = meaning.measure or meaning.part or re.fullmatch(r"((data|obs) )?value", text)
    if numeric > (0 if surely_figures else 0.5) or (column.cells and _holds_ranges(column)):
        aside = role and not meaning.measure and role not in ("qualifier", "survey")
        aside = aside and len(text.split()) <= _MOST_WORDS_OF_A_KEY
        if aside and role in ("code", "subgroup", "district"):
            return "code" if role == "code" else "unknown"
        return "ignored" if aside or _holds_dates(column) else "figure"
    if not column.cells:
        return role or "figure"
    if not role and _holds_dates(column):
        return "ignored"
    if role and role not in ("code", "place"):
        return role
    if role == "place" or column.share(lambda cell: len(cell) > 2 and find_place(cell).iso3) >= 0.5:
        return "place"
    if meaning.measure or split_year(heading)[0]:
        return "figure"
    if column.share(lambda cell: describe(cell).measure):
        return "indicator code" if role == "code" else "indicator"
    if role:
        return role
    says_more = column.share(lambda cell: describe(cell).qualifies or _is_plain_part(cell))
    return "qualifier" if says_more else "unknown"


def _is_plain_part(cell: str) -> bool:
    return bool(describe(cell).part) and not describe(cell).unread


def _is_second_year(column: SheetColumn, table: Table) -> bool:
    """Tables set side by side each have their own years."""
    return table.year_column is not None and year_heading_rank(column.heading) == 0 and column.share(parse_year) > 0.5


def _holds_dates(column: SheetColumn) -> bool:
    named = re.search(r"year|time|date|quarter", column.heading.lower()) and not describe(column.heading).measure
    return bool(named) and not split_year(column.heading)[0] and column.share(parse_year) > 0.5


def _holds_ranges(column: SheetColumn) -> bool:
    return describe(column.heading).part == "range" and column.share(parse_figure) > 0.5


def _add_upper_headings(table: Table, figures: list[SheetColumn]) -> list[str]:
    """Put the rows that group columns into their headings, and return the other rows as titles."""
    titles: list[str] = []
    for row in reversed(table.above):
        # Past a title, a row is a heading only if the columns still have no name.
        names_some = sum(bool(describe(cell).measure) for cell in table.sheet.rows[row]) > 1
        wanted = not titles or (names_some and not any(describe(column.heading).measure for column in figures))
        if figures and wanted and _groups_columns(table, row, figures[0].index):
            for column in figures:
                column.headings.insert(0, table.cell(row, column.index))
        else:
            titles.insert(0, " ".join(filter(None, table.sheet.rows[row])))
    _spread_merged(figures)
    return titles


def _groups_columns(table: Table, row: int, first_figure: int) -> bool:
    filled = [index for index, cell in enumerate(table.sheet.rows[row]) if cell]
    if filled[-1] < first_figure or (len(filled) == 1 and filled[0] <= first_figure):
        return False
    # A label and its text, such as "Source:" and a name, stand over headings of their own.
    over_keys = any(table.cell(main, i) for main in table.header[:1] for i in filled if i < first_figure)
    return len(filled) > 2 or not over_keys


def _spread_merged(figures: list[SheetColumn]) -> None:
    """A merged heading is stored in its first cell only."""
    for left, column in pairwise(figures):
        own = describe(column.heading).measure
        for level, heading in enumerate(column.headings[:-1]):
            theirs = describe(left.headings[level]).measure
            if heading not in ("", left.headings[level]) or (own and theirs and own != theirs):
                break
            if any(column.headings[level + 1 :]):
                column.headings[level] = left.headings[level]


def _with_years(figures: list[SheetColumn], table: Table) -> list[SheetColumn]:
    """In a wide table, move each column's year out of its headings. Bounds may rely on their neighbour's."""
    year = None
    main = -len(table.header)
    for column in figures:
        column.year, rest = split_year(column.headings[main])
        if column.year is None and is_figure(rest) and column.cells:
            where = table.sheet.where(table.header[0], column.index)
            column.fault = f"{where}: cannot read {rest!r} as a year. Write it with four digits."
            column.year = math.nan
        is_remark = rest.startswith("(") and noted_year(column.headings[main])
        column.headings[main] = "" if column.fault or is_remark else rest
        if column.year is None and (describe(column.heading).part or not column.heading):
            column.year = year
        year = column.year
    return [column for column in figures if column.year is not None]


def _places(table: Table, candidates: list[SheetColumn]) -> dict[str, SheetColumn]:
    """The columns of the place's "name", its "code", a "district" within it and a "province" between the two."""

    def countries(column: SheetColumn) -> float:
        return column.share(column.names_country)

    def coded(column: SheetColumn) -> bool:
        short = column.share(lambda cell: len(cell) <= 3) > 0.5 and countries(column) > 0
        return short or bool(re.search(r"\b(code|id|iso)", plain_words(column.heading)))

    filled = [column for column in candidates if column.cells]
    filled.sort(key=lambda column: (-countries(column), column.role == "district", _fineness(column)))
    names = [column for column in filled if not coded(column)]
    codes = [column for column in filled if coded(column)]
    if names and codes and not countries(names[0]) and countries(codes[0]) and names[0].role == "district":
        names.insert(0, codes.pop(0))
    places = dict(zip(["name"], names or codes, strict=False))
    if names and codes:
        places["code"] = codes[0]
    parts = [column for column in names[1:] if column.role == "district" or countries(column) < 0.5]
    within = [column for column in parts if _divides(table, names[0], column)]
    finest_first = sorted(within, key=lambda column: -len(column.cells))
    return places | dict(zip(["district", "province"], finest_first, strict=False))


def _fineness(column: SheetColumn) -> int:
    """Of two columns of regions, the one with fewer names holds the other's."""
    return len(column.cells) if column.role == "district" else 0


def _divides(table: Table, country: SheetColumn, other: SheetColumn) -> bool:
    """Whether `other` holds parts of countries, and not groups of them."""
    pairs = {(table.cell(row, country.index), table.cell(row, other.index)) for row in table.body}
    pairs = {pair for pair in pairs if all(pair) and not is_region(pair[1])}
    countries = {pair[0] for pair in pairs}
    parts = {pair[1] for pair in pairs}
    return bool(pairs) and (len(pairs) > len(countries) or len(parts) == len(countries))
