"""Small files for the readers' tests."""

import warnings

import pytest

import hivctl as hc


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """No test reads the user's cache."""
    monkeypatch.setenv("HIVCTL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def write(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(sheets, formats=None):
        from openpyxl import Workbook

        book = Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for cell, code in (formats or {}).items():
                sheet[cell].number_format = code
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.fixture
def read(write):
    """Read text or a path into tuples of the given columns, with None for what is absent."""

    def rows(content, columns="year value", name="table.csv", **options):
        path = write(content, name) if isinstance(content, str | bytes) else content
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hc.HivctlWarning)
            table = hc.read_data(path, **options)[columns.split()]
        return [tuple(None if cell != cell else cell for cell in row) for row in table.itertuples(index=False)]

    return rows
