"""Finding a table within a sheet: its titles, its header rows, and where its years are."""

import re
from dataclasses import dataclass
from itertools import islice

from hivctl.readers._cells import is_figure, parse_figure, parse_year, split_year
from hivctl.readers._meaning import describe, plain_words
from hivctl.readers._sheets import Sheet, column_letters

# A header is looked for among this many filled rows.
_TOP = 60
# Best first.
_YEAR_HEADINGS = (
    r"(calendar |survey |data |reporting |fiscal |financial )?(years?|yr|annees?|anos?|jahr)( of \w+)?",
    r"(dim |obs |ref |reference )?(time ?period|time|period|periode|periodo)( dim| value)?|year id",
    r"(\w+ )?(years?|date|fecha)( \w+)?|survey|(\w+ )*quarter( label)?",
)
_NOT_THE_YEAR = re.compile(r"modified|updated|access|publi|release|latest|type|per |person|life")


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
