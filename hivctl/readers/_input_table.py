"""Small tables that planners edit by hand: programmes, schedules, spending and funding."""

import math
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from hivctl.base import InputError, unknown, warn
from hivctl.readers._cells import decimal_marks, is_figure, parse_figure, parse_year, split_year, tidy
from hivctl.readers._files import Sheet, content_sheets, read_bytes
from hivctl.readers._input_cell import DOLLARS, Cell, Unit, bare_number, is_several_years, split_unit
from hivctl.readers._places import fold

# A heading this like a known one is taken for a slip.
_NEARLY = 0.8
# Printed totals are rounded, and may be this far from the sum of their rows.
_ROUNDING = 0.01
_SYNONYMS = {"program": "programme", "programs": "programme", "programmes": "programme", "gender": "sex"}
_SYNONYMS |= dict.fromkeys(["years", "annee", "ano", "calendar_year", "fiscal_year", "financial_year"], "year")
_SYNONYMS |= dict.fromkeys(["ages", "age_group"], "age")
_SYNONYMS |= dict.fromkeys(["no", "s_n", "sn", "s_no", "sr_no", "serial_no"], "no")
_SCALE_WORDS = {1.0: "", 1e3: "thousands", 1e6: "millions", 1e9: "billions"}
_REMARKS = re.compile(
    r"(.*_)?(remarks?|(foot)?notes?|comments?|descriptions?|details|explanations?|rationale|reasons?|sources?"
    r"|remarques?|commentaires?|observations?|notas?|comentarios?)(_.*)?"
)
_NOTE = re.compile(r"(?i)[#*†]+(\s|$)|(notes?|sources?|remarks?|comments?|n\.?b\.?)\s*\d*\s*(:|$)")
_TOTAL = re.compile(r"(grand_|sub_?)?(total|sum)s?(_(all|hiv|spending|budget|costs?|funding|programmes|funders))*")
# Text that a spreadsheet would run as a formula is stored behind an apostrophe.
_GUARDED = re.compile(r"^'(?=[=+\-@])")
# These may stand beside a unit without changing it.
_PLAIN_WORDS = re.compile(
    r"\b(in|of|a|an|per|or|to|all|are|figures|values|amounts|years?|yr|yearly|annual|persons?|people|patients?|clients?"
    r"|tests?|units?|each|number|share|proportion|fraction|optional|estimated?|planned|total|cash|[cf]y|0|1)\b"
)


def plain_name(text: str) -> str:
    """A name in lower case with underscores, so that "Oral PrEP" and "oral-prep" are one."""
    return re.sub(r"[\W_]+", "_", fold(tidy(text))).strip("_")


@dataclass(frozen=True)
class Row:
    """A row: its `number` as a spreadsheet shows it, `where` it is for a message, and its cells by plain heading."""

    number: int
    where: str
    cells: dict[str, Cell]

    def __getitem__(self, heading: str) -> Cell:
        """The cell under a heading, which is empty if the table lacks it. A spreadsheet's error is refused."""
        cell = self.cells.get(heading, Cell("", f"{self.where}, {heading}"))
        cell.check()
        return cell


@dataclass(frozen=True)
class Table:
    """A table's `name` for messages, its plain `headings`, and its `rows`.

    A heading that names a year ends with it, as in "usd_2027". `wrong_totals` are warnings that the caller gives.
    """

    name: str
    headings: list[str]
    rows: list[Row]
    as_written: Mapping[str, str] = field(default_factory=dict)
    wrong_totals: Sequence[str] = ()

    def written(self, heading: str) -> str:
        """A heading in the user's own spelling, without its brackets."""
        return re.sub(r"\s*[(\[].*?[)\]]", "", self.as_written.get(heading, heading.replace("_", " ")))

    def has_numbers(self, heading: str) -> bool:
        return any(_is_number(row.cells[heading].text) for row in self.rows if heading in row.cells)

    def refuse_unknown(self, known: Collection[str]) -> None:
        """Pass over a column of words, but not over one of numbers, or a heading that may be misspelt."""
        for heading in self.headings:
            if heading not in (*known, "no") and (
                self.has_numbers(heading) or get_close_matches(heading, known, 1, _NEARLY)
            ):
                raise unknown(f"column in {self.name}:", heading, known, "To have it ignored, call it remarks.")

    def warn_of_unread(self, known: Collection[str]) -> None:
        """Name the columns of words that are passed over, as they may have been meant to choose or to limit."""
        for heading in self.headings:
            if heading not in (*known, "no") and any(row.cells.get(heading) for row in self.rows):
                warn(f"{self.name}: the column {self.written(heading)!r} is not read. To confirm it, call it remarks.")

    def years_down(self, name: str) -> "Table":
        """This table with a column "year" and a row for each, if its years run across the top.

        Args:
            name: The heading for figures that stand under a year and nothing else.
        """
        matches = {heading: re.fullmatch(r"(?:(.+)_)?(\d{4})", heading) for heading in self.headings}
        dated = {heading: (match[1] or name, match[2]) for heading, match in matches.items() if match}
        if "year" in self.headings or not dated:
            return self
        # A last column may add the years up.
        others = [heading for heading in self.headings if heading not in dated and not _TOTAL.fullmatch(heading)]
        if any(what == name for what, _ in dated.values()):
            dated = {heading: its for heading, its in dated.items() if not its[0].startswith("total")}
        rows = []
        for row in self.rows:
            for year in dict.fromkeys(year for _, year in dated.values()):
                figures = {what: row.cells[heading] for heading, (what, its) in dated.items() if its == year}
                if any(figures.values()):
                    cells = {heading: row.cells[heading] for heading in others} | {"year": Cell(year, row.where)}
                    rows.append(replace(row, cells=cells | figures))
        return replace(self, headings=[*others, "year", *dict.fromkeys(what for what, _ in dated.values())], rows=rows)


class _Column(NamedTuple):
    """`unread` has the words beside the name that are not understood."""

    position: int
    written: str
    name: str
    unit: Unit
    unread: str


def read_table(
    path: str | os.PathLike[str],
    key: str | Sequence[str],
    columns: Collection[str] = (),
    synonyms: Mapping[str, str] | None = None,
    *,
    one_unit: bool = False,
    subtotals: bool = False,
) -> Table:
    """Read a table with one row of headings, without the titles above it, its totals, or the remarks around it.

    Args:
        path: A text table or a workbook. The first visible sheet that has the `key` is read.
        key: The plain heading by which the row of headings is known, or several of which any will do.
        columns: Plain headings to take as they are, even if they look like those of remarks or name a unit.
        synonyms: Other spellings of headings, in plain form, each with the heading that it stands for.
        one_unit: Whether all its figures are of one kind, such as money, so that a title's unit is theirs.
        subtotals: Whether some rows may add up others, so that the caller must judge its `wrong_totals`.

    Returns:
        The rows that hold anything. A heading that the caller does not know is left for it to refuse.
    """
    keys = [key] if isinstance(key, str) else list(key)
    names = _SYNONYMS | dict(synonyms or {}) | {name: name for name in (*keys, *columns)}
    sheets = content_sheets(read_bytes(path), Path(path).name)
    found = [(sheet, header) for sheet in sheets if (header := _header(sheet, keys, names)) is not None]
    if not found:
        raise InputError(f"{Path(path).name} needs a column {' or '.join(keys)}. Put that word in the row of headings.")
    (sheet, header), *others = [one for one in found if not one[0].hidden] or found
    if sheet.hidden:
        raise InputError(f"{sheet.source} is hidden, and no other sheet has a column {keys[0]}. Show it, or add one.")
    for other, _ in others:
        warn(f"Only {sheet.source} is read, and not the sheet {other.name}. To use that one, put it first.")
    sheet.warn_of_hidden_rows()
    table = _table(sheet, header, names, one_unit)
    for fault in () if subtotals else table.wrong_totals:
        warn(fault)
    return table


def _header(sheet: Sheet, keys: list[str], names: dict[str, str]) -> int | None:
    """The row of headings. A title may be the key's very word, so a row with several headings comes first."""
    rows = [
        index
        for index, row in enumerate(sheet.rows[:200])
        if any(_column(0, cell, names).name in keys for cell in row if cell and not cell.endswith(":"))
    ]
    return min(rows, key=lambda index: sum(map(bool, sheet.rows[index])) < 2, default=None)


def _column(position: int, written: str, names: dict[str, str]) -> _Column:
    """A heading such as "Unit cost (US$ thousands)", taken apart."""
    if "%" not in written and "$" not in written and plain_name(written) in names:
        return _Column(position, written, names[plain_name(written)], split_unit(written)[0], "")
    unit, rest = split_unit(written)
    outside = re.sub(r"[(\[].*?[)\]]", " ", rest)
    inside = " ".join(re.findall(r"[(\[](.*?)[)\]]", rest))
    year, outside = split_year(outside)
    name = plain_name(outside)
    if name not in names:
        name = re.sub(r"(^|_)(in|fy|per_(year|person((_per)?_year)?))$|^fy_", "", name)
    name = names.get(name, name) or ("usd" if unit.symbol == DOLLARS else "" if year else plain_name(written))
    unread = " ".join(re.findall(r"\w+", _PLAIN_WORDS.sub(" ", inside)))
    if unit.symbol == DOLLARS:
        unread = re.sub(r"^(constant )?20\d\d( prices)?$|^(current|constant)$", "", unread)
    return _Column(position, written, "_".join(filter(None, [name, f"{year:.0f}" if year else ""])), unit, unread)


def _table(sheet: Sheet, header: int, names: dict[str, str], one_unit: bool) -> Table:
    written, first = _two_rows_of_headings(sheet, header, names) or _with_unit_row(sheet, header)
    columns = _columns(sheet, written, names)
    sheet = _unmerged(sheet, first, columns)
    body, totals, notes = _sorted_rows(sheet, first, columns)
    _check_unheaded(sheet, written, body)
    texts = {row: {column.name: _text(sheet, row, column.position) for column in columns} for row in body}
    proven, _ = decimal_marks(bare_number(text) for cells in texts.values() for text in cells.values())
    decimal = next(iter(proven)) if len(proven) == 1 else "." if sheet.comma_separated or sheet.name or proven else ""
    around = [" ".join(filter(None, row)) for row in sheet.rows[:header]] + notes
    numeric = [
        one for one in columns if one.name != "year" and any(_is_number(row[one.name]) for row in texts.values())
    ]
    columns, doubt = _with_unit_of_title(columns, numeric, around, one_unit)
    rows = []
    for row, cells in texts.items():
        currency = split_unit(cells.pop("currency", ""))[0]
        read = {
            column.name: _cell(sheet, row, column, cells[column.name], decimal, doubt, currency)
            for column in columns
            if column.name in cells
        }
        rows.append(Row(row + 1, f"{sheet.source}, row {row + 1}", _with_unit_of_row(read, one_unit)))
    wrong = list(_wrong_totals(sheet, totals[0], body, numeric, decimal or ".")) if len(totals) == 1 else []
    headings = {column.name: column.written for column in columns if column.name != "currency"}
    return Table(sheet.source, list(headings), rows, headings, wrong)


def _unmerged(sheet: Sheet, first: int, columns: list[_Column]) -> Sheet:
    """A label that is merged down is each row's. A merged figure may be each cell's, or their sum."""
    rows = [list(row) for row in sheet.rows]
    read = {column.position: column.name for column in columns}
    for (top, left), (bottom, right) in sheet.merged:
        if not first <= top < len(rows) or left not in read or not (text := _text(sheet, top, left)):
            continue
        if not _is_number(text) or read[left] in ("year", "no", "code"):
            for row in rows[top + 1 : bottom + 1]:
                if len(row) > left and any(row):
                    row[left] = text
        elif any(map(any, rows[top + 1 : bottom + 1])) or any(left < position <= right for position in read):
            warn(f"{sheet.where(top, left)}: {text} is in merged cells, and is read for the first only. Unmerge them.")
    return sheet._replace(rows=rows)


def _with_unit_of_row(cells: dict[str, Cell], one_unit: bool) -> dict[str, Cell]:
    """A column of units may give the currency or the scale of its row's figures."""
    said = cells.get("measure") or cells.get("unit") or Cell("", "")
    unit, rest = split_unit(said.text)
    if unit == Unit() or (unit.scale == 1 and unit.symbol in ("", "%") and _has_words(rest)):
        return cells
    if not one_unit and "measure" not in cells:
        if unit == Unit(DOLLARS) or _has_words(rest):
            return cells
        doubt = f"its row's unit is {said.text!r}. Give it in US dollars or people a year, and correct the unit."
        return {name: replace(cell, doubt=doubt) for name, cell in cells.items()}

    def in_unit(cell: Cell) -> Cell:
        own = cell.stated
        if own.symbol not in ("", DOLLARS):
            return cell
        if len({own.scale, unit.scale} - {1.0}) > 1:
            return replace(cell, doubt=f"its row's unit, {said.text!r}, is not its heading's. Keep one.")
        return replace(
            cell, stated=Unit(unit.symbol or own.symbol, max(own.scale, unit.scale), unit.basis or own.basis)
        )

    return {name: in_unit(cell) for name, cell in cells.items()}


def _has_words(text: str) -> bool:
    return bool(re.search(r"\w", _PLAIN_WORDS.sub("", text)))


def _two_rows_of_headings(sheet: Sheet, header: int, names: dict[str, str]) -> tuple[list[str], int] | None:
    """The headings and the first row of the body, if a heading such as a year stands over several narrower ones."""
    pairs = list(zip_longest(*sheet.rows[header : header + 2], fillvalue="")) if sheet.rows[header + 1 :] else []
    lower = [below for _, below in pairs if below]
    if len(lower) < 2 or any(_is_number(text) and not parse_year(text) for text in lower):
        return None
    if next(below for above, below in pairs if above) or not any(below and not above for above, below in pairs[1:]):
        return None
    headings = []
    wide = ""
    for above, below in pairs:
        wide = above or wide
        column = _column(0, wide, names)
        says_what = parse_year(below) and column.name in names.values() and column.name != "year"
        if not below:
            headings.append(above)
        elif says_what or lower.count(below) > 1 or re.search(r"\d{4}$", column.name):
            headings.append(f"{below} {wide}")
        else:
            unit = " ".join(filter(None, [column.unit.symbol, _SCALE_WORDS[column.unit.scale], column.unit.basis]))
            headings.append(f"{below} ({unit})" if unit else below)
    return headings, header + 2


def _cell(sheet: Sheet, row: int, column: _Column, text: str, decimal: str, doubt: str, currency: Unit) -> Cell:
    """A column of currencies speaks for the row's sums of money, and so only matters if it is not plain dollars."""
    if currency not in (Unit(), Unit(DOLLARS)):
        doubt = "its row is in another currency or scale. Convert it to US dollars, and change its currency."
    caution = column.unread and (
        f"In {sheet.source}, {column.unread!r} in the heading {column.written!r} is not understood, and is not applied."
    )
    return Cell(text, f"{sheet.where(row, column.position)} ({column.written})", column.unit, decimal, caution, doubt)


def _with_unit_row(sheet: Sheet, header: int) -> tuple[list[str], int]:
    """The headings, with the units that a row beneath them gives, and the first row of the body."""
    headings = sheet.rows[header]
    below = sheet.rows[header + 1] if header + 1 < len(sheet.rows) else []
    units = [split_unit(cell) for cell in below if cell]
    only_units = not any(map(_is_number, below)) and not any(_has_words(rest) for _, rest in units)
    if not (only_units and any(unit != Unit() for unit, _ in units)):
        return headings, header + 1
    below = below + [""] * len(headings)
    return [f"{a} ({b.strip('()')})" if a and b else a for a, b in zip(headings, below, strict=False)], header + 2


def _columns(sheet: Sheet, written: list[str], names: dict[str, str]) -> list[_Column]:
    columns: dict[str, _Column] = {}
    for column in (_column(position, text, names) for position, text in enumerate(written)):
        wanted = column.name in names.values() or (column.name and not _REMARKS.fullmatch(column.name))
        if wanted and is_several_years(column.written):
            if re.search(r"(?i)\btotal\b", column.written) and any(map(_names_one_year, written)):
                continue
            raise InputError(f"{sheet.source}: {column.written!r} is several years. Give each year its own column.")
        if wanted and columns.setdefault(column.name, column) != column:
            raise InputError(f"{sheet.source} has two columns for {column.name}. Remove one.")
    return list(columns.values())


def _names_one_year(heading: str) -> bool:
    return bool(split_year(heading)[0]) and not is_several_years(heading)


def _sorted_rows(sheet: Sheet, first: int, columns: list[_Column]) -> tuple[list[int], list[int], list[str]]:
    """The rows of the body, those of totals, and the text of the notes among them."""
    body = []
    totals = []
    notes = []
    for row in range(first, len(sheet.rows)):
        filled = [text for column in columns if (text := _text(sheet, row, column.position))]
        words = [text for text in filled if not _is_number(text)]
        if not any(map(str.isalnum, "".join(filled))):
            continue
        if words and _TOTAL.fullmatch(plain_name(split_unit(words[0])[1])) and len(words) == 1:
            totals.append(row)
        elif _NOTE.match(filled[0]) and (filled == words or not filled[0].startswith(("#", "*", "†"))):
            notes.append(" ".join(sheet.rows[row]))
        elif len(columns) > 1 and filled == words and len(words) == 1 and _is_sentence(sheet, row, words[0]):
            notes.append(words[0])
        else:
            body.append(row)
    return body, totals, notes


def _is_sentence(sheet: Sheet, row: int, text: str) -> bool:
    """A few words alone may be a programme's name or a mistyped year, which must not be passed over."""
    words = len(text.split())
    set_apart = not any(sheet.rows[row - 1]) and not any(map(any, (cells[1:] for cells in sheet.rows[row + 1 :])))
    return (
        words > 6 or (words > 1 and text.startswith(("#", "*", "†"))) or (words > 2 and (set_apart or text[-1] == "."))
    )


def _check_unheaded(sheet: Sheet, written: list[str], body: list[int]) -> None:
    """Numbers under no heading are workings beside the table or, between commas, a number that was split."""
    for row, position in _unheaded_numbers(sheet, written, body):
        if sheet.comma_separated and position >= len(written):
            raise InputError(
                f"{sheet.where(row, position)}: the row has more cells than the header. "
                "Put quotes around cells that hold commas, or add the missing heading."
            )
        warn(f"{sheet.where(row, position)}: this column has no heading, and is not read.")
        return


def _unheaded_numbers(sheet: Sheet, written: list[str], body: list[int]) -> Iterator[tuple[int, int]]:
    """The first column may number the rows."""
    for row in body:
        for position, text in list(enumerate(sheet.rows[row]))[1:]:
            if not any(written[position : position + 1]) and _is_number(text):
                yield row, position


def _with_unit_of_title(
    columns: list[_Column], numeric: list[_Column], lines: list[str], one_unit: bool
) -> tuple[list[_Column], str]:
    """Give a title's unit to the figures, if they are of one kind. Otherwise return why they are in doubt."""
    for line in lines:
        unit = _unit_of_title(line)
        bare = [column for column in numeric if column.unit.scale == 1 and column.unit.symbol != "%"]
        if unit in (Unit(), Unit(DOLLARS)) or not bare or any(column.unit.scale != 1 for column in numeric):
            continue
        kinds = {re.sub(r"_?\d{4}$", "", column.name) for column in bare if not _TOTAL.fullmatch(column.name)}
        if len(kinds) > 1 and not one_unit:
            return columns, f"{line[:80]!r} may give its unit. Move that into the headings that it is for."
        titled = {one: one._replace(unit=unit._replace(symbol=unit.symbol or one.unit.symbol)) for one in bare}
        return [titled.get(column, column) for column in columns], ""
    return columns, ""


def _unit_of_title(line: str) -> Unit:
    """Only what stands in brackets, after "in" or after a comma, and holds no figure such as "$400 million"."""
    for phrase in re.findall(r"(?i)(?:[(\[,:]|\b(?:in|en)\b|^)([^()\[\],:;]*?)(?=[()\[\],:;]|\b(?:in|en)\b|$)", line):
        unit, rest = split_unit(phrase)
        rest = re.sub(r"\b(\d{4}|de|us|constant|current|prices)\b", "", _PLAIN_WORDS.sub("", rest))
        if unit != Unit() and unit.symbol != "%" and not re.search(r"\w", rest):
            return unit._replace(basis="")
    return Unit()


def _wrong_totals(sheet: Sheet, total: int, body: list[int], columns: list[_Column], decimal: str) -> Iterator[str]:
    """A total that its rows do not reach may mean that one of them was lost."""

    def value(row: int, column: _Column) -> float:
        figure = parse_figure(bare_number(_text(sheet, row, column.position)), decimal)
        return figure.centre.value if figure else math.nan

    for column in columns:
        added = sum(number for row in body if not math.isnan(number := value(row, column)))
        if abs(added - value(total, column)) > _ROUNDING * abs(added):
            yield f"{sheet.where(total, column.position)}: this total is not used. Its rows add up to {added:,.10g}."


def _text(sheet: Sheet, row: int, position: int) -> str:
    return _GUARDED.sub("", "".join(sheet.rows[row][position : position + 1]))


def _is_number(text: str) -> bool:
    return is_figure(bare_number(text))
