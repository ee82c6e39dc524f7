"""A cell of a table that planners edit: its number, in the unit that the cell or its heading states, or its label."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

from hivctl.base import InputError, warn
from hivctl.readers._cells import EMPTY, Figure, decimal_marks, parse_figure, parse_year, tidy
from hivctl.readers._headings import describe, plain_words
from hivctl.readers._places import fold
from hivctl.readers._workbook import NOT_CALCULATED

DOLLARS = "USD"

_ERROR = re.compile(r"#(N/A|[A-Z][\w/]*[!?])|Err:\d+|#{3,}")
_DOLLARS = re.compile(r"(?i)(?<![a-z])(usd|u\.?s\.? ?\$|\$ ?usd?|(u\.?s\.? )?dollars?)(?![a-z]{3})|(?<![a-z])\$")
_OTHER_CURRENCY = re.compile(
    r"(?i)[€£¥₦₹₵₱₽]|\b(?!us)[a-z]{1,3}\$|\b(canadian|australian|namibian|zimbabwe(an)?|zim|jamaican) dollars?"
    r"|\b(euros?|pounds?|sterling|rands?|kwachas?|shillings?|[ktu]shs?|naira|f?cfa|francs?|rupees?|rupiah|pesos?|birr"
    r"|cedis?|meticais|metical|pula|reais|soles|baht|hryvnias?|r[ou]+bles?|local currency|lcu)(?![a-z])"
)
# These ISO 4217 codes are also words, or the field's abbreviations.
_NOT_CURRENCIES = {"ALL", "TOP", "TRY", "CUP", "MAD", "GEL", "SOS", "PEN", "CHW", "CHE", "STD", "BAM", "MOP", "USD"}
_SCALES = {
    1e9: r"\b(billions?|bn|milliards?)\b",
    1e6: r"\b(millions?|millones|mill?|mln|mn|mm|m)\b|\b0{3}[ ,]0{3}s?\b",
    1e3: r"\b(thousands?|milliers|k)\b|(?<![\d,.])(x ?)?1?[ ,']?000'?s?\b",
}
_PERCENT = re.compile(r"%|\b(per ?cent(age)?s?|pct)\b")
# Everything is by the year and for one person, so these change what a number means.
_OTHER_BASIS = re.compile(r"(\bper |(?<!\d)/ ?)(\d[\d, ]*|month|quarter|week|day|hundred|thousand)|\b(month|quarter)ly")
_ANSWERS = dict.fromkeys(["yes", "y", "true", "x", "1", "oui", "si", "sim"], True)
_ANSWERS |= dict.fromkeys(["no", "n", "false", "0", "non", "nao"], False)
_EVERYONE = re.compile(r"all|any|both( sexes)?|every(one|body)|total|all (ages|groups|sexes)")
_SEX_LETTERS = {"f": "female", "w": "female", "m": "male"}


class Unit(NamedTuple):
    """What a heading says of its numbers. `symbol` is "%", "USD", another currency as it was written, or empty."""

    symbol: str = ""
    scale: float = 1.0
    basis: str = ""


def split_unit(text: str) -> tuple[Unit, str]:
    """The unit that a heading or a title states, and its other words in lower case."""
    currency, text = _split_currency(tidy(text).replace("_", " "))
    text = fold(text)
    basis = found[0].strip() if (found := _OTHER_BASIS.search(text)) else ""
    text, percent = _PERCENT.subn(" ", _OTHER_BASIS.sub(" ", text))
    scale = next((scale for scale, pattern in _SCALES.items() if re.search(pattern, text)), 1.0)
    text = re.sub(_SCALES[scale], " ", text) if scale != 1 else text
    return Unit("%" if percent else currency, scale, basis), " ".join(text.split())


@dataclass(frozen=True)
class Cell:
    """A cell, which is false if it is empty. Each way of reading it gives None if it is, and refuses what is unclear.

    Attributes:
        text: What it holds.
        where: Its file, row and column, to start a message with.
        stated: The unit in its heading.
        decimal: The table's decimal mark, or an empty string if nothing settles it.
        caution: A warning to give if its number is used, such as of words in its heading that were not understood.
        doubt: Why a count or a sum of money cannot be taken from it, such as a title that may give another unit.
    """

    text: str
    where: str
    stated: Unit = Unit()  # noqa: RUF009
    decimal: str = "."
    caution: str = ""
    doubt: str = ""

    def __bool__(self) -> bool:
        return bool(self.text)

    @property
    def unit(self) -> str:
        """The cell's own mark or else its heading's: "%", "USD", another currency, or an empty string."""
        return "%" if "%" in self.text else _split_currency(tidy(self.text))[0] or self.stated.symbol

    def name(self) -> str:
        """The text on one line, without a terminal's colour codes."""
        return " ".join(re.sub(r"\x1b\[[\d;]*m", "", self.text).split())

    def count(self) -> float | None:
        """A number of people, tests or the like."""
        return self._value("a number of people or items", ("",), sized=True)

    def dollars(self) -> float | None:
        """A sum in US dollars."""
        return self._value("a sum in US dollars", ("", DOLLARS), sized=True)

    def number(self) -> float | None:
        """A factor or a rate, with 12.5% as 0.125."""
        return self._value("a plain number or a percentage", ("", "%"))

    def share(self, most: float = 1.0) -> float | None:
        """As `number`, but one over `most` with no sign is refused, as it is probably a percentage."""
        value = self.number()
        if value is not None and value > most and self.unit != "%":
            raise self.error(f"{self.text} would be {100 * value:,.6g}%. Write {value:g}% or {value / 100:g}.")
        return value

    def year(self) -> int | None:
        """A calendar year. A span such as 2027/28 gives its first."""
        self.check()
        if is_several_years(self.text):
            raise self.error(f"{self.text} is several years. Give each year its own row and figure.")
        year = parse_year(self.text)
        if self and not (year and year.is_integer()):
            raise self.error(f"cannot read {self.text[:40]!r} as a year. Write it with four digits.")
        return int(year) if year else None

    def yes(self) -> bool | None:
        """An answer of yes or no."""
        answer = _ANSWERS.get(fold(self.text))
        if self and answer is None:
            raise self.error(f"write yes or no, not {self.text[:40]!r}.")
        return answer

    def label(self, kind: Literal["sex", "age", "group"]) -> str:
        """The standard spelling, such as "female", "15-24", "msm" or "all". Other text is given as it is."""
        words = plain_words(self.text)
        if _EVERYONE.fullmatch(words):
            return "all"
        if kind == "sex" and words in _SEX_LETTERS:
            return _SEX_LETTERS[words]
        said = describe(f"{'age' if kind == 'age' else 'among'} {self.text}")
        found = {"sex": said.sex, "age": said.ages, "group": said.group}
        standard = found.pop(kind)
        # A key population's name may imply its sex. Any other second label would be lost.
        says_more = said.unread or said.look_alike or found.get("age") or found.get("group")
        if says_more or (kind == "age" and (said.sex or len(re.findall(r"\d+", words)) > 2)):
            return self.text
        if kind == "sex" and re.search(r"\b(and|et|y)\b|[&+]", words):
            return self.text if standard else "all"
        return standard or self.text

    def check(self) -> None:
        """Refuse a spreadsheet's error, such as #REF!."""
        if self.text == NOT_CALCULATED:
            raise self.error("its formula has no stored result. Open the file in a spreadsheet, and save it.")
        if _ERROR.fullmatch(self.text):
            raise self.error(f"it holds the spreadsheet error {self.text}. Mend its formula, or type the value.")

    def error(self, fault: str) -> InputError:
        """An error that starts with the cell's place."""
        return InputError(f"{self.where}: {fault}")

    def _value(self, wanted: str, units: tuple[str, ...], sized: bool = False) -> float | None:
        self.check()
        figure = self._figure(sized)
        if figure is EMPTY:
            return None
        if self.unit not in units:
            remedy = (
                "Convert it to US dollars." if DOLLARS in units and self.unit != "%" else "Correct it, or its unit."
            )
            raise self.error(f"{self.text} is in {self.unit}, where {wanted} is needed. {remedy}")
        if self.stated.basis:
            raise self.error(f"figures {self.stated.basis!r} are not converted. Give them for one person or one year.")
        if self.doubt and sized:
            raise self.error(self.doubt)
        if self.caution:
            warn(self.caution)
        scale = 0.01 if self.unit == "%" else 1.0 if figure.centre.scale else self.stated.scale
        return float(f"{figure.centre.value * scale:.15g}")

    def _figure(self, sized: bool) -> Figure:
        text = bare_number(self.text)
        if text == "-":
            warn(f"{self.where}: the dash is read as an empty cell. If it stands for none, write 0.")
        figure = parse_figure(text, self.decimal or self._likely_mark(text, sized))
        if figure is None or figure != Figure(figure.centre) or figure.centre.censored:
            raise self.error(f"cannot read {self.text[:40]!r} as a number. Write one number, such as 0.25.")
        return figure

    def _likely_mark(self, text: str, sized: bool) -> str:
        """Shares and millions have decimals, and people come whole. In money, 1.400 may be either."""
        _, doubtful = decimal_marks([text])
        mark = doubtful[0][-4] if doubtful else "."
        if not doubtful or not sized or self.stated.scale >= 1e6:
            return mark
        if mark == "." and not text.endswith("00"):
            raise self.error(f"{text} can be read in two ways. Write it without a separator, or with four decimals.")
        return "," if mark == "." else "."


def is_several_years(text: str) -> bool:
    """Whether it names a span such as 2027-29, which is longer than a financial year such as 2027/28."""
    span = re.search(r"(?<!\d)20(\d\d)(?:/\d\d)? ?(?:-|to|/) ?(?:FY ?)?(?:20)?(\d\d)(?![-\d])", tidy(text))
    return span is not None and int(span[2]) - int(span[1]) > 1


def bare_number(text: str) -> str:
    """A cell without its currency, and with the accountant's "$-" and "(120)" as 0 and -120."""
    currency, text = _split_currency(tidy(text))
    text = re.sub(r"^- +(?=\d)", "-", text.strip())
    text = re.sub(r"(?i)(?<=\d)( ?(/ ?|per |a )(year|yr|annum|person|patient|client))+$", "", text)
    if currency and re.fullmatch(r"-+\?*", text):
        return "0"
    text = re.sub(r"^\( ?([\d.,' ]+)\)$", r"-\1", text)
    return re.sub(r"(?i)(?<=\d) ?b$", "bn", text).strip()


def _split_currency(text: str) -> tuple[str, str]:
    """The currency, as "USD" or else as it was written, and the rest of the text."""
    codes = (word for word in re.finditer(r"(?<![A-Za-z])[A-Za-z]{3}(?![A-Za-z])", text) if _is_code(word[0]))
    # A lone R or K before a number is the rand or the kwacha.
    if other := _OTHER_CURRENCY.search(text) or next(codes, None) or re.match(r"(R|K|N|MK)(?= ?\d)", text):
        return other[0], f"{text[: other.start()]} {text[other.end() :]}".replace("$", " ")
    text, found = _DOLLARS.subn(" ", text)
    return DOLLARS if found else "", text


def _is_code(word: str) -> bool:
    return word.upper() not in _NOT_CURRENCIES and word.upper() in _currency_codes()


@cache
def _currency_codes() -> frozenset[str]:
    import pycountry

    return frozenset(currency.alpha_3 for currency in pycountry.currencies)
