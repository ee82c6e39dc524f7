"""Ranges of age, as headings and cells give them."""

import re
from collections.abc import Iterable
from itertools import pairwise

from hivctl.epi import ADULTS, CHILDREN, OLDEST, is_adult
from hivctl.readers._cells import parse_figure

_ADULTS_AND_CHILDREN = re.compile(r"adult(e|o)?s?\b.{0,20}\b(child(ren)?|enfants|ninos)\b|\bchildren and adults")
_ALL_AGES = re.compile(
    r"\ball[ -]?ages?\b|\btous ages|\bage:? (all|total)\b|hiv, all\b|(?<!general )population, total|total population"
)
_BETWEEN = re.compile(r"(?<![\d.,/-])(\d\d?) ?(?:-|to|a|t| ) ?(\d\d?)(?![\d%]|[-.,]\d)")
_FROM = (
    re.compile(r"(?<![\d.,])(\d\d?|100) ?(?:years? |ans )?(?:\+|plus|(?:and|or|&|et|y) (?:over|older|above|plus|mas))"),
    re.compile(r"(?:\bover|>=?) ?(\d\d)\b"),
)
_UNDER = re.compile(r"(?:\bunder|<) ?-?(\d\d?)\b")
_SINGLE = re.compile(r"\bage:? (\d\d?)(?!\d)")
# In HIV's statistics, children are those under 15.
_CHILDREN = re.compile(r"(?<!to[ -])\b(child(ren)?s?|pa?ediatric|enfants|ninos|criancas)\b")
_WITH_OTHERS = re.compile(
    r"\b(adult|adolescent|young|wom[ae]n|mother|maternal|infant|exclud|without)|\bchild (health|mortal)"
)
_BAND = 5
# A list of bands that reaches this age is taken to end with an open one.
_OPEN_FROM = 75


def find_ages(text: str) -> str:
    """The range that plain words give, such as "15-49", "15+" or "all". Of several, one that is not adult decides."""
    if _ADULTS_AND_CHILDREN.search(text):
        return "all"
    found = ["all"] if _ALL_AGES.search(text) else []
    called_ages = re.search(r"\bage|years", text)
    for match in _BETWEEN.finditer(text):
        first, last = map(int, match.groups())
        # Two numbers may be a version or a day. Age bands follow fives, or else are called ages.
        if first <= last and (first % _BAND == 0 or (last + 1) % _BAND == 0 or called_ages):
            found.append(f"{first}-{last}")
    text = _BETWEEN.sub(" ", text)
    for pattern in _FROM:
        found += [f"{int(age)}+" for age in pattern.findall(text)]
        text = pattern.sub(" ", text)
    found += [f"0-{max(int(age) - 1, 0)}" for age in _UNDER.findall(text)]
    found += [f"{int(age)}-{int(age)}" for age in _SINGLE.findall(text)]
    found = [_open_ended(ages) for ages in found]
    if {CHILDREN, ADULTS} <= set(found):
        return "all"
    if not found and _CHILDREN.search(text) and not _WITH_OTHERS.search(text):
        return CHILDREN
    return min(found, key=lambda ages: (is_adult(ages), ages == "all"), default="")


def _open_ended(ages: str) -> str:
    """WHO writes 50+ as 50-99, and Naomi writes all ages as 0+."""
    ages = re.sub(r"^([0-7]?\d)-99$", r"\1+", ages)
    return "all" if ages == "0+" else ages


def without_children(text: str) -> str:
    """Plain words without the phrases that mention the young or the old and yet mean everyone."""
    return _ADULTS_AND_CHILDREN.sub("", re.sub(r"(and|or) older", "", text))


def bands_from_starts(cells: Iterable[str]) -> dict[str, str]:
    """The range that each cell stands for, in a column that gives only the first age of each band."""
    numbers = {cell: figure.centre.value for cell in cells if (figure := parse_figure(cell))}
    starts = {cell: int(age) for cell, age in numbers.items() if 0 <= age <= OLDEST and age.is_integer()}
    ages = sorted(set(starts.values()))
    if len(ages) < 2:
        return {}
    bands = {first: f"{first}-{beyond - 1}" for first, beyond in pairwise(ages)}
    last = ages[-1]
    is_open = ages[0] == 0 or last >= _OPEN_FROM
    bands[last] = f"{last}+" if is_open else f"{last}-{2 * last - ages[-2] - 1}"
    return {cell: bands[age] for cell, age in starts.items()}


def are_band_starts(cells: list[str]) -> bool:
    """Whether a column of ages holds several multiples of five and nothing else, so cannot be of single ages."""
    return len(cells) > 3 and all(cell.isdecimal() and int(cell) % _BAND == 0 for cell in cells)
