import math

import pytest

from hivctl import InputError
from hivctl.readers import decode_text
from hivctl.readers._cells import EMPTY, parse_figure, parse_year

NUMBERS = {
    "4.7": 4.7, "12,5": 12.5, "12.5%": 12.5, "12,5 %": 12.5, "0,125": 0.125, ".5": 0.5, "+3": 3, "1e3": 1000,
    "6.5E-02": 0.065, "1 400 000": 1.4e6, "1\u00a0400\u202f000": 1.4e6, "1,400,000": 1.4e6, "1.400.000": 1.4e6,
    "1'400'000": 1.4e6, "14,00,000": 1.4e6, "1000 000": 1e6, "1.400,5": 1400.5, "1,400.5": 1400.5, "1.4 m": 1.4e6,
    "1,4M": 1.4e6, "1.234 million": 1.234e6, "170k": 170e3, "4.7*": 4.7, "4.7†": 4.7, "4.7²": 4.7, "4.7 [1]": 4.7,
    "4.7 (a)": 4.7, "4.7a": 4.7, "4.7ᵇ": 4.7, "'4.7": 4.7, '="4.7"': 4.7, "~4.7": 4.7,
    "83.45 678": 83.45678, "71.234 56": 71.23456, "\u22123": -3,
}  # fmt: skip


@pytest.mark.parametrize(("cell", "value"), NUMBERS.items())
def test_numbers(cell, value):
    figure = parse_figure(cell)
    assert figure.centre.value == value
    assert math.isnan(figure.lower.value)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("4.7 [4.0\u20135.7]", "4.7 4 5.7"),
        ("4,7 (4,0 - 5,7)", "4.7 4 5.7"),
        ("4.7% (95% CI: 4.0 to 5.7)*", "4.7 4 5.7"),
        ("4.7 [4.0, 5.7]", "4.7 4 5.7"),
        ("4,7 [4,0; 5,7]", "4.7 4 5.7"),
        ("&lt;0.1 [&lt;0.1\u20130.2]", "<0.1 <0.1 0.2"),
        ("95 [81 - >98]", "95 81 >98"),
        ("≥ 98", ">98 nan nan"),
        ("1.4 m [1.2\u20131.6 m]", "1400000 1200000 1600000"),
        ("1.1 m [900 000\u20131.3 m]", "1100000 900000 1300000"),
        ("1,400,000 [1,200,000-1,600,000]", "1400000 1200000 1600000"),
        ("4.7 [... - ...]", "4.7 nan nan"),
    ],
)
def test_bounds_and_censoring(cell, expected):
    assert " ".join(f"{number.censored}{number.value:.10g}" for number in parse_figure(cell)) == expected


@pytest.mark.parametrize("cell", ["", "..", "...", "…", "NA", "n/a", "#N/A", "No data", "NO DATA", "\u2013", "null"])
def test_missing(cell):
    assert parse_figure(cell) is EMPTY


@pytest.mark.parametrize(
    "cell", ["4.7.1", "4 7", "1,40,0", "6.5 (500)", "(4.7)", "inf", "1e999", "4.7 ± 1", "6.S", "1_0"]
)
def test_what_is_not_a_figure(cell):
    assert parse_figure(cell) is None


@pytest.mark.parametrize(
    "cell",
    [
        *("2005", " 2005.0", "2005,0", "2005 [YR2005]", "YR2005", "2005-06", "2005/2006", "2005\u201306 DHS", "2005*"),
        *("2005-07-01", "2005-07-01 00:00:00", "2005-07-01T12:30:00Z", "1/7/2005", "01.07.2005", "1 July 2005"),
        *("20050701", "2,005", "X2005", "FY 2005"),
    ],
)
def test_years(cell):
    assert parse_year(cell) == 2005


@pytest.mark.parametrize("cell", ["205", "20005", "1990-2024", "Source 2005", "1/7/05", "38534", "2005%"])
def test_what_is_not_a_year(cell):
    assert parse_year(cell) is None


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(encoding, end):
    text = 'country = "Côte d\'Ivoire"\nnote = "São Tomé"\n'
    assert decode_text(text.replace("\n", end).encode(encoding), "study.toml") == text


def test_a_cyrillic_code_page():
    text = "Страна;Год;Распространенность вируса среди взрослого населения\nКения;2005;6,5\n"  # noqa: RUF001
    assert decode_text(text.encode("cp1251"), "table.csv") == text


def test_a_stray_byte_does_not_spoil_the_rest():
    assert decode_text("Côte d'Ivoire, São Tomé".encode() + b"\xff", "table.csv").startswith("Côte d'Ivoire")


def test_binary_is_not_text():
    with pytest.raises(InputError, match=r"picture\.png is not a text file"):
        decode_text(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "picture.png")
