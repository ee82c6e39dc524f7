"""Tables for people to read. Each keeps its numbers for a workbook, and rounds them for a page or a terminal."""

import datetime
import io
import math
import zipfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from hivctl.base._words import dollars, number, whole

if TYPE_CHECKING:
    import pandas as pd

Kind = Literal["plain", "count", "estimate", "usd", "price", "ratio", "percent"]

_USD = "US$"
# From this many dollars, a table is in millions.
_MILLIONS_FROM = 5e6
_EXCEL_FORMATS = {"price": "#,##0.00", "percent": "0.0%"}
_ENDS = {"lower": "95% interval from", "upper": "95% interval to"}
# With one date throughout, the same tables give the same bytes.
_WORKBOOK_DATE = datetime.datetime(2000, 1, 1)
# Widths are in characters, and heights in points.
_NARROWEST_COLUMN = 15
_WIDEST_COLUMN = 70
_NOTE_WIDTH = 90
_LINE_HEIGHT = 15
_LONGEST_TITLE = 31


class Column(NamedTuple):
    """A value is a number, some words, None, or a mapping with a `mean`, and perhaps a `lower` and an `upper` end.

    On a page, a count or a price has three significant figures, an estimate or a cost ratio two, and sums
    in usd share one unit.
    """

    heading: str
    values: Sequence[Any]
    kind: Kind = "plain"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table with plain headings and units, and a note that says how to read it.

    Attributes:
        title: What it shows.
        columns: Each with its `heading`, `values` and `kind`. The first names the rows.
        note: What the figures count, and what they are measured against.
        totals: The names of the rows that add others up.
    """

    title: str
    columns: Sequence[Column]
    note: str = ""
    totals: Collection[str] = ()

    @classmethod
    def of(cls, title: str, table: "pd.DataFrame", note: str = "") -> "Sheet":
        """The sheet of a table whose headings are already plain.

        Args:
            title: What it shows.
            table: Its index is left out.
            note: How to read it.

        Returns:
            The sheet.
        """
        return cls(title, [Column(str(name), values.tolist()) for name, values in table.items()], note)

    @property
    def numbers(self) -> "pd.DataFrame":
        """The table unrounded, with a column for each end of an interval."""
        return _frame((column.heading, column.values) for column in self._with_ends())

    @property
    def text(self) -> "pd.DataFrame":
        """The table rounded to what is known. An interval is on a second line of its cell."""
        sums = [_mean(value) for column in self.columns if column.kind == "usd" for value in column.values]
        largest = max((abs(value) for value in sums if _is_number(value)), default=0)
        scale, unit = (1e6, "million") if largest >= _MILLIONS_FROM else (1e3, "thousand")
        columns = []
        for index, (heading, values, kind) in enumerate(self.columns):
            if kind == "usd" or (sums and not index):
                heading = heading.replace(_USD, f"{_USD} {unit}")
            columns.append((heading, [_cell_text(value, kind, scale) for value in values]))
        return _frame(columns)

    def __repr__(self) -> str:
        table = self.text.map(lambda cell: cell.replace("\n", " "))
        table = table.set_index(table.columns[0]).rename_axis(index=None, columns=table.columns[0])
        return table.to_string()

    def _with_ends(self) -> list[Column]:
        columns = []
        for heading, values, kind in self.columns:
            columns.append(Column(heading, [_mean(value) for value in values], kind))
            for end, words in _ENDS.items():
                ends = [value.get(end) if isinstance(value, Mapping) else None for value in values]
                if any(map(_is_number, ends)):
                    columns.append(Column(f"{heading}: {words}", ends, kind))
        return columns


def _frame(columns: Iterable[tuple[str, Sequence[Any]]]) -> "pd.DataFrame":
    """Headings may repeat, since users name scenarios and funders."""
    import pandas as pd

    return pd.concat([pd.Series(list(values), name=heading) for heading, values in columns], axis=1)


def _mean(value: Any) -> Any:
    return value["mean"] if isinstance(value, Mapping) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _cell_text(value: Any, kind: Kind, scale: float) -> str:
    if isinstance(value, Mapping):
        mean, lower, upper = (_cell_text(value.get(name), kind, scale) for name in ("mean", *_ENDS))
        return f"{mean}\n({lower} to {upper})" if lower != upper else mean
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not _is_number(value):
        return value if isinstance(value, str) else ""
    match kind:
        case "count":
            return whole(value)
        case "estimate":
            return whole(value, 2)
        case "usd":
            return _scaled(value / scale)
        case "price":
            return dollars(value)
        case "ratio":
            return dollars(value, 2)
        case "percent":
            return f"{value:.0%}"
    return str(value) if isinstance(value, int) else number(value, 4)


def _scaled(amount: float) -> str:
    if abs(amount) < 0.05:
        return "<0.1" if amount > 1e-4 else "0"
    return f"{amount:,.{0 if abs(amount) >= 1000 else 1}f}"


def write_workbook(path: Path, sheets: "Mapping[str, Sheet | pd.DataFrame]") -> None:
    """A worksheet for each, with its headings in the first row and its note below. Text is never a formula."""
    from openpyxl import Workbook
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.created = _WORKBOOK_DATE
    book.properties.modified = _WORKBOOK_DATE
    for name, sheet in sheets.items():
        _fill(book.create_sheet(name[:_LONGEST_TITLE]), sheet if isinstance(sheet, Sheet) else Sheet.of(name, sheet))
    content = io.BytesIO()
    ExcelWriter(book, zipfile.ZipFile(content, "w")).save()
    with zipfile.ZipFile(content) as written, zipfile.ZipFile(path, "w") as dated:
        for name in written.namelist():
            entry = zipfile.ZipInfo(name, _WORKBOOK_DATE.timetuple()[:6])
            dated.writestr(entry, written.read(name), zipfile.ZIP_DEFLATED)


def _fill(worksheet: Any, sheet: Sheet) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side

    bold = Font(bold=True)
    wrapped = Alignment(wrap_text=True, vertical="top")
    names = sheet.columns[0].values if sheet.columns else []
    widths = []
    for index, (heading, values, kind) in enumerate(sheet._with_ends(), 1):
        for row, (name, value) in enumerate(zip(names, values, strict=True), 2):
            cell = _put(worksheet.cell(row, index), value, kind)
            if name in sheet.totals:
                cell.font = bold
            if isinstance(value, str) and len(value) > _WIDEST_COLUMN:
                cell.alignment = wrapped
        top = _put(worksheet.cell(1, index), heading)
        top.font = bold
        top.border = Border(bottom=Side("thin"))
        top.alignment = Alignment(wrap_text=True, horizontal="left" if kind == "plain" else "right")
        words = [*heading.split(), *(value for value in values if isinstance(value, str))]
        widths.append(min(max([_NARROWEST_COLUMN, *(len(word) + 2 for word in words)]), _WIDEST_COLUMN))
        worksheet.column_dimensions[top.column_letter].width = widths[-1]
    worksheet.freeze_panes = "B2"
    if sheet.note:
        _put_note(worksheet, len(names) + 3, sheet.note, widths)


def _put_note(worksheet: Any, row: int, note: str, widths: list[int]) -> None:
    """Excel does not fit a row's height to merged cells."""
    from openpyxl.styles import Alignment, Font

    spanned = next((count for count in range(1, len(widths)) if sum(widths[:count]) >= _NOTE_WIDTH), len(widths))
    cell = _put(worksheet.cell(row, 1), f"Note: {note}")
    cell.font = Font(italic=True)
    cell.alignment = Alignment(wrap_text=True, vertical="top")
    worksheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=spanned)
    worksheet.row_dimensions[row].height = _LINE_HEIGHT * (1 + math.ceil(len(note) / sum(widths[:spanned])))


def _put(cell: Any, value: Any, kind: Kind = "plain") -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if isinstance(value, str) and value:
        cell.value = ILLEGAL_CHARACTERS_RE.sub("", value)
        cell.data_type = "s"
    elif isinstance(value, bool) or (_is_number(value) and kind == "plain"):
        cell.value = value
    elif _is_number(value):
        cell.value = round(value, {"price": 2, "percent": 4}.get(kind))
        cell.number_format = _EXCEL_FORMATS.get(kind, "#,##0")
    return cell
