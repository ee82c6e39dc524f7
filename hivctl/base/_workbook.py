"""Writing tables as one xlsx workbook."""

import datetime
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# With one date throughout, the same tables give the same bytes.
_DATE = datetime.datetime(2000, 1, 1)
_NARROWEST = 12
_WIDEST = 60
_WHOLE_FROM = 1000


def write_workbook(path: Path, sheets: Mapping[str, "pd.DataFrame"]) -> None:
    """A sheet for each table, without its index. Text is always text, and never a formula."""
    from openpyxl import Workbook
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook()
    book.remove(book.worksheets[0])
    book.properties.created = _DATE
    book.properties.modified = _DATE
    for title, table in sheets.items():
        _fill(book.create_sheet(title), table)
    content = io.BytesIO()
    ExcelWriter(book, zipfile.ZipFile(content, "w")).save()
    with zipfile.ZipFile(content) as written, zipfile.ZipFile(path, "w") as dated:
        for name in written.namelist():
            dated.writestr(zipfile.ZipInfo(name, _DATE.timetuple()[:6]), written.read(name), zipfile.ZIP_DEFLATED)


def _fill(sheet: Any, table: "pd.DataFrame") -> None:
    import pandas as pd
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    sheet.freeze_panes = "B2"
    for column, name in enumerate(table, 1):
        values = [name, *table[name].tolist()]
        for row, value in enumerate(values, 1):
            if isinstance(value, str):
                if value:
                    sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("", value)).data_type = "s"
            elif not pd.isna(value):
                cell = sheet.cell(row, column, value)
                if isinstance(value, float) and abs(value) >= _WHOLE_FROM:
                    cell.number_format = "#,##0"
        top = sheet.cell(1, column)
        top.font = Font(bold=True)
        longest = max(len(value) for value in values if isinstance(value, str))
        sheet.column_dimensions[top.column_letter].width = min(max(longest + 2, _NARROWEST), _WIDEST)
