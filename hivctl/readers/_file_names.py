"""What a file's name says of the people and the place that its figures are for."""

import re
from functools import cache, lru_cache
from pathlib import PurePath
from typing import NamedTuple

from hivctl.epi import age_span
from hivctl.readers import _vocabulary as words
from hivctl.readers._ages import without_children
from hivctl.readers._meaning import describe, mentioned_measure, plain_words
from hivctl.readers._places import DIVISIONS, NOWHERE, Place, find_place, is_region, region_key

_LONGEST_COUNTRY = 5
_ALSO_COMMON_NOUNS = {"state", "zone"}
# Words that may stand before "district" without being a district's name.
_NO_NAME = frozenset(
    "my our your one single every other some any this test example sample sub health hiv art".split()  # noqa: SIM905
)
# A region is taken to have a name of one word, unless that goes with one of these.
_FIRST_OF_TWO = r"(?:north|south|east|west)(?:ern)?|upper|lower|greater|far|new|haute?|bas"
_SECOND_OF_TWO = r"north|south|east|west|nord|sud|est|ouest|bay|cape|coast|valley|river|hills|natal"
# AIDSinfo names a file after its topic, its indicator and a breakdown, as in "Topic_Indicator_Population_ Males".
_AIDSINFO = re.compile(
    r"(?i)^(combination prevention|treatment cascade|hiv expenditure)_|_(population|funding source)_ "
)
_FILLER = re.compile(
    rf"\b({'|'.join(DIVISIONS)}|districts|regions|provinces|counties|subnational|[a-z]|v\d+"
    r"|five[ -]year|single|select|broad|copy|final|export|download|table)\b(?!\+)"
)


class FileName(NamedTuple):
    """A file's name, taken apart. `text` is what is left of it without the names of places."""

    text: str
    sex: str = ""
    ages: str = ""
    group: str = ""
    other_people: bool = False
    country: Place = NOWHERE
    region: str = ""


@lru_cache(maxsize=256)
def read_file_name(name: str) -> FileName:
    """The labels that a file's name gives. It may say much else, so only what is unmistakable counts."""
    country, text = _without_country(plain_words(_AIDSINFO.sub(" ", PurePath(name).stem)))
    # The UN numbers its files, as in "POP_F02_1_POPULATION_5-YEAR_AGE_GROUPS".
    region, text = _without_region(re.sub(r"\bf\d\d( [\da-z]\b)?|\b5[ -]year", " ", text))
    said = describe(text)
    ungrouped = re.sub("|".join(pattern for _, _, pattern in words.GROUPS), " ", text)
    both = words.BOTH_SEXES.search(ungrouped) or all(sex.search(ungrouped) for sex in words.SEXES.values())
    ages = said.ages if mentioned_measure(text) or _is_plainly_ages(said.ages, text) else ""
    young = not ages and words.YOUNG.search(without_children(text))
    several_groups = len({group for group, _, pattern in words.GROUPS if re.search(pattern, text)} - {"clients"}) > 1
    return FileName(
        text=" ".join(_FILLER.sub(" ", text).split()) if not ages else text,
        sex="" if both else said.sex,
        ages=ages,
        group=said.group,
        other_people=bool(young or several_groups or words.PLAIN_SUBGROUP.search(text)),
        country=country,
        region=region,
    )


def named_region(title: str) -> str:
    """The region in a title or a sheet's name such as "Northern Province", or an empty string."""
    region, rest = _without_region(_without_country(plain_words(title))[1])
    return "" if describe(rest).unread else region


def named_subdivision(name: str, iso3: str) -> str:
    """The province or the like, of the country with this code, that a file's name mentions, or an empty string."""
    text = read_file_name(name).text
    if not iso3 or not describe(text).unread or is_region(text):
        return ""
    spaced = f" {' '.join(re.findall(r'[a-z]+', text))} "
    found = [one for key, one in _subdivisions(iso3).items() if f" {key} " in spaced and key not in words.NEUTRAL]
    return max(found, key=len, default="")


@cache
def _subdivisions(iso3: str) -> dict[str, str]:
    """A country's parts in ISO 3166-2, by their keys."""
    import pycountry

    country = pycountry.countries.get(alpha_3=iso3)
    parts = pycountry.subdivisions.get(country_code=country.alpha_2) if country else None
    names = {region_key(part.name): part.name for part in parts or ()}
    return {key: name for key, name in names.items() if len(key) > 2}


def _is_plainly_ages(ages: str, text: str) -> bool:
    """Other pairs of numbers are more likely a version or a date."""
    first, last = age_span(ages)
    banded = first % 5 == 0 and last % 5 == 4
    return (
        (banded and bool(re.search(r"\d", text)))
        or not ages[-1:].isdigit()
        or bool(re.search(r"\b(ages?|aged|years|ans)\b", text))
    )


def _without_country(text: str) -> tuple[Place, str]:
    """The first country that plain words name in full, and the other words."""
    tokens = list(re.finditer(r"[a-z]+", text))
    for length in range(_LONGEST_COUNTRY, 0, -1):
        for first, last in zip(tokens, tokens[length - 1 :], strict=False):
            name = text[first.start() : last.end()]
            plain_ends = first[0] not in words.NEUTRAL or length > 1
            if len(name) > 3 and plain_ends and not re.search(r"\d", name):
                place = find_place(name, translate=False)
                if place.iso3:
                    return place, f"{text[: first.start()]} {text[last.end() :]}".strip()
    return NOWHERE, text


def _without_region(text: str) -> tuple[str, str]:
    """The region in "Kisumu county" or "province du Nord", and the other words."""
    kinds = "|".join(DIVISIONS - _ALSO_COMMON_NOUNS)
    unread = set(describe(text).unread) - _NO_NAME - DIVISIONS
    name = "|".join(sorted(word for word in unread | {"central"} if len(word) > 2))
    one = rf"(?:(?:{_FIRST_OF_TWO})[ -])?(?:{name})(?:[ -](?:{_SECOND_OF_TWO}))?"
    match = re.search(rf"\b({one})[ -](?:{kinds})\b|\b(?:{kinds})[ -](?:of|du|de|de la|do|da)[ -]({one})\b", text)
    if not match or is_region(match[0]):
        return "", text
    return (match[1] or match[2]).title(), f"{text[: match.start()]} {text[match.end() :]}".strip()
