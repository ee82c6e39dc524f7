"""A model's names as a reader would see them: as symbols in LaTeX, and as the labels of figures."""

import re
import unicodedata
from collections.abc import Iterable

from hivctl.base import literal

# The names of the 24 letters, from Unicode, which spells one of them "lamda".
_GREEK = {unicodedata.name(chr(code)).split()[-1].lower() for code in range(0x3B1, 0x3CA)} - {"lamda"} | {"lambda"}
# TeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = "Alpha Beta Epsilon Zeta Eta Iota Kappa Mu Nu Omicron Rho Tau Chi"
_AS_LATIN = {name: rf"\mathrm{{{latin}}}" for name, latin in zip(_LIKE_LATIN.split(), "ABEZHIKMNOPTX", strict=True)}
_AS_LATIN["omicron"] = "o"
_NO_UNIT = ("", "proportion", "ratio", "share", "dimensionless")


def latex_name(name: str) -> str:
    """A letter is set as mathematics, with the rest of the name below it: beta1, etaC, S_H, lambda_S_H or μ_A.

    Names that are words are set as upright text.
    """
    head, rest = _head_and_rest(name)
    if head is None:
        return _upright(name)
    if not rest:
        return head
    if name.startswith("lambda_"):
        return head + "_{" + latex_name(rest) + "}"
    below = [latex_name(part) if _head_and_rest(part)[1] == "" else _upright(part) for part in rest.split("_") if part]
    return head + "_{" + ",".join(below) + "}"


def label(name: str, meaning: str = "", unit: str = "", *, short: bool = False) -> str:
    """Matplotlib's text for a quantity, as in "Natural death, $\\mu$ (per year)".

    The short form is the symbol alone, or the meaning if the name is a word.
    """
    symbol = f"${latex_name(name)}$" if _head_and_rest(name)[0] else ""
    words = literal(meaning if meaning or symbol else name.replace("_", " "))
    if words.split(" ")[0].islower():
        words = words[0].upper() + words[1:]
    if short:
        return symbol or words
    text = ", ".join(part for part in (words, symbol) if part)
    return text if unit in _NO_UNIT else f"{text} ({literal(unit)})"


def implied_time_unit(units: Iterable[str]) -> str:
    """The one unit of time that the units of rates name: "years" for "per year". Empty if there is not just one."""
    named = {found for unit in units for found in re.findall(r"(?:per |/ ?)(year|month|week|day|hour)\b", unit.lower())}
    return f"{named.pop()}s" if len(named) == 1 else ""


def _head_and_rest(name: str) -> tuple[str | None, str]:
    """The Latin or Greek letter that a name begins with, in LaTeX, and what follows. None if it begins with a word."""
    if letter := _greek(name[:1]):
        return letter, name[1:].removeprefix("_")
    if found := re.fullmatch(r"([A-Za-z][a-z]*)((?:[A-Z\d_].*)?)", name):
        word, rest = found.groups()
        if word.lower() in _GREEK:
            return _command(word), rest.removeprefix("_")
        if len(word) == 1 and not rest[:1].isalpha():
            return word, rest.removeprefix("_")
    return None, ""


def _command(letter: str) -> str:
    return _AS_LATIN.get(letter, f"\\{letter}")


def _greek(character: str) -> str:
    """The LaTeX for a Greek letter, and "" for anything else."""
    described = unicodedata.name(unicodedata.normalize("NFKC", character)[0], "") if character else ""
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", described)
    letter = found[2].lower().replace("lamda", "lambda") if found else ""
    if not found or letter not in _GREEK:
        return ""
    return _command(letter if found[1] == "SMALL" else letter.capitalize())


def _upright(word: str) -> str:
    """Letters outside ASCII are left for the document's own encoding."""
    if word.isdecimal():
        return word
    pieces = []
    for character in word:
        if letter := _greek(character):
            pieces.append("{" + letter + "}")
        elif not character.isalnum():
            pieces.append(r"\_")
        else:
            pieces.append(character if character.isascii() else r"\text{" + character + "}")
    return r"\mathrm{" + "".join(pieces) + "}"
