"""Single cells: figures as publishers print them, and years."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from hivctl.base import LIMITS

FIRST_YEAR = 1900
LAST_YEAR = FIRST_YEAR + LIMITS["years"]

# AIDSinfo heads a column so when each of its values may be of any year up to the one named.
UNDATED = re.compile(r"(?i)most recent data as of")

_LONGEST = 120
# Most cells are like this, and skip the slow path. Three decimals could be a group of thousands.
_SIMPLE = re.compile(r"[0-9]{1,20}(\.([0-9]{1,2}|[0-9]{4,20}))?")
_MISSING = re.compile(
    r"[-.:*?_ ]*|x|#?n[./]? ?[ad]\.?|<na>|nan|null|none|missing|unknown|(data )?suppressed|no (data|value|estimate)s?"
    r"( available)?|(data )?not (available|applicable|reported)|s[./]d\.?|s(in|em) da[td]os|no(n)? disponible"
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff\u00ad", "")
    | {"\u2019": "'", "≤": "<", "≥": ">"}
)
# These go before Unicode normalisation, which would turn a raised 2 into a digit of the number.
_RAISED = re.compile("[¹²³\u2070-\u207f\u1d2c-\u1d6a\u1d9c-\u1dbf\u02b0-\u02b8†‡§¶*]")
_MARKUP = re.compile(r"<sup>[^<]*</sup>|</?[a-z]+>|\x1b\[[\d;]*m", re.IGNORECASE)
_FOOTNOTE = re.compile(r"\[(?:\d{1,2}|[a-z])\]|\((?:\d|[a-z])\)|(?<=[\d%\])]) ?[a-jp]\b(?![-+]?\d)")
_SCALES = {"k": 3, "thousand": 3, "m": 6, "mn": 6, "mil": 6, "million": 6, "bn": 9, "billion": 9}
# UNAIDS prints a million as "1000 000" now and then.
_DIGITS = r"(?:\d{1,4}(?:[ ']\d{3})+(?!\d)(?:[.,]\d+)?|\d+(?:[.,]\d+)*\.?|[.,]\d+)"
_NUMBER = re.compile(rf"(?:([<>])=?|~|≈)? ?([-+]?)({_DIGITS})(?:e([-+]?\d{{1,3}}))? ?(?:(%)|({'|'.join(_SCALES)})s?)?")
# AIDSinfo groups decimals from the right, as in "83.45 678". The SI groups them from the left.
_SPACED_DECIMALS = re.compile(r"\d+[.,](\d{1,3}( \d{3})+|(\d{3} )+\d{1,2})")
_WITH_BOUNDS = re.compile(r"([^\[(]*)[\[(](?:95 ?% ?[cu]i[:,]?)?(.+)[\])] ?(%|[a-z]*)")
_BETWEEN = (r"(?<=[^e\s]) ?-", r" to ", ";", ", ", ",")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{2,3}(?:\1\d{2,3})*)(?<=\d{3})")
_YEAR = re.compile(r"(?<![\d.,])(?:19\d\d|20\d\d|2100)(?!\d)")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_YEAR_WORDS = re.compile(
    rf"({_MONTHS})[a-z]*|yr|[cf]y|year|mid|end|(est|proj|provis)[a-z]*"
    r"|[a-z]{0,3}(dhs|ais|phia|mics)|st|nd|rd|th|utc|[ap]m|[qxy]"
)


class Number(NamedTuple):
    """A printed number. If `censored` is "<" or ">", `value` is its limit."""

    value: float
    censored: str = ""
    percent: bool = False
    scale: int = 0


ABSENT = Number(math.nan)


class Figure(NamedTuple):
    """What one cell holds. A cell with a range alone has no centre."""

    centre: Number = ABSENT
    lower: Number = ABSENT
    upper: Number = ABSENT


EMPTY = Figure()


def tidy(text: str) -> str:
    """`text` with single plain spaces and plain dashes, and without markup or raised footnote marks."""
    if "</" in text or "\x1b" in text:
        text = _MARKUP.sub("", text)
    if "&" in text:
        text = html.unescape(html.unescape(text))
    if not text.isascii() or "*" in text:
        text = unicodedata.normalize("NFKC", _RAISED.sub("", text)).translate(_PLAIN)
    return " ".join(text.split())


@lru_cache(maxsize=262_144)
def parse_figure(cell: str, decimal: str = ".") -> Figure | None:
    """The figure in a cell, `EMPTY` for a mark of missing data, or None for anything else.

    `decimal` settles only numbers such as 1,400 and 1.400, which can be read in two ways.
    """
    if _SIMPLE.fullmatch(cell):
        return Figure(Number(float(cell)))
    text = _bare(cell)
    if _MISSING.fullmatch(text):
        return EMPTY
    if len(text) > _LONGEST:
        return None
    if number := _number(text, decimal):
        return Figure(number)
    parts = _WITH_BOUNDS.fullmatch(text)
    before, inside, suffix = parts.groups() if parts else ("", text, "")
    centre = _number(before.strip() + suffix, decimal) if before else ABSENT
    bounds = _bounds(inside, decimal)
    if centre is None or bounds is None:
        return None
    figure = Figure(centre, *(_at_scale(bound, centre) for bound in bounds))
    return EMPTY if figure == EMPTY else figure


def is_figure(cell: str) -> bool:
    """Whether a cell holds a number, with or without bounds."""
    figure = parse_figure(cell)
    return figure is not None and figure.centre is not EMPTY.centre


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], list[str]]:
    """The decimal marks that the cells prove to be in use, and the numbers that can be read in two ways."""
    proven = set()
    doubtful = []
    for cell in cells:
        if "." in cell and _SIMPLE.fullmatch(cell):
            proven.add(".")
        elif ("." in cell or "," in cell) and parse_figure(cell):
            for digits, suffix in re.findall(rf"({_DIGITS}) ?([%ekmb]?)", _bare(cell)):
                if _doubtful(digits) and not suffix:
                    doubtful.append(digits)
                elif mark := _decimal_mark(digits, ""):
                    proven.add(mark)
    return proven, doubtful


@lru_cache(maxsize=65_536)
def parse_year(cell: str) -> float | None:
    """The year in a cell. A date gives its calendar year, and a span such as 2008-09 its first."""
    text = _bare(cell)
    if re.fullmatch(r"\d{4}([.,]\d+)?|[12][ ,']\d{3}(\.0+)?", text):
        year = float(re.sub(r"(?<=^\d)[ ,']", "", text).replace(",", "."))
        return year if FIRST_YEAR <= year <= LAST_YEAR else None
    text = re.sub(r"^(\d{4})[01]\d[0-3]\d$|^\d\d?\.\d\d?\.(\d{4})", r"\1\2", text)
    text = re.sub(r"t?\d\d?:\d\d(:\d\d(\.\d+)?)?(z|[-+]\d\d:?\d\d)?", "", text)
    years = [int(year) for year in _YEAR.findall(text)]
    rest = _YEAR.sub(" ", text)
    if not years or re.search(r"\d{3}|[<>%]", rest) or not 0 <= years[-1] - years[0] <= 2:
        return None
    return float(years[0]) if all(map(_YEAR_WORDS.fullmatch, re.findall(r"[^\W\d_]+", rest))) else None


def last_month(cell: str) -> int:
    """The month in which a period such as "CY2020Q4" or "Jan-Mar 2016" ends, or 0 if the cell names none."""
    if quarter := re.search(r"(?i)q([1-4])\b", cell):
        return 3 * int(quarter[1])
    months = re.findall(rf"\b({_MONTHS})", cell.lower())
    return _MONTHS.split("|").index(months[-1]) + 1 if months else 0


def split_year(heading: str) -> tuple[float | None, str]:
    """The one year that a column's heading names, as in "1990_lower", and the rest of the heading."""
    heading = UNDATED.sub("", heading)
    if (year := parse_year(heading)) is not None:
        return year, ""
    found = list(re.finditer(rf"(?i)(?:\[?yr)?({_YEAR.pattern})(?:\.0|[-/]\d\d(?![-\d]))?\]?", heading))
    if len({match[1] for match in found}) != 1:
        return None, heading
    return float(found[0][1]), f"{heading[: found[0].start()]} {heading[found[-1].end() :]}".strip(" _-,")


def _bare(cell: str) -> str:
    text = tidy(cell).lower().removeprefix("=").strip("\"' ")
    text = " ".join(_FOOTNOTE.sub("", text).split())
    return text.replace(" ", "") if _SPACED_DECIMALS.fullmatch(text) else text


def _number(text: str, decimal: str) -> Number | None:
    match = _NUMBER.fullmatch(text)
    if not match:
        return None
    censored, sign, digits, exponent, percent, suffix = match.groups()
    mark = _decimal_mark(digits, "" if exponent or percent or suffix else decimal)
    whole, _, fraction = digits.rpartition(mark) if mark and mark in digits else (digits, "", "")
    if re.search("[.,]", whole) and not _GROUPED.fullmatch(whole):
        return None
    scale = _SCALES.get(suffix, 0)
    value = float(f"{sign}0{re.sub(r'[^0-9]', '', whole)}.{fraction}e{int(exponent or 0) + scale}")
    return Number(value, censored or "", bool(percent), scale) if math.isfinite(value) else None


def _doubtful(digits: str) -> bool:
    return bool(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits))


def _decimal_mark(digits: str, preferred: str) -> str:
    marks = re.findall("[.,]", digits)
    if not marks:
        return ""
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return preferred if preferred and _doubtful(digits) else marks[-1]


def _bounds(text: str, decimal: str) -> list[Number] | None:
    text = text.strip()
    if _MISSING.fullmatch(text):
        return [ABSENT, ABSENT]
    for between in _BETWEEN:
        ends = [end.strip() for end in re.split(between, text)]
        numbers = [ABSENT if end and _MISSING.fullmatch(end) else _number(end, decimal) for end in ends]
        if len(ends) == 2 and all(numbers):
            return list(filter(None, numbers))
    return None


def _at_scale(bound: Number, centre: Number) -> Number:
    """In "1.4 m [1.2-1.6]" the bounds are millions too."""
    if centre.scale and not bound.scale and bound.value * 100 < centre.value:
        return bound._replace(value=float(f"{bound.value}e{centre.scale}"), scale=centre.scale)
    return bound
