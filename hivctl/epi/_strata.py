"""The sexes, ages and key populations by which figures are published."""

from typing import NamedTuple

ALL = "all"
SEXES = ("female", "male")
CHILDREN = "0-14"
PRIME_AGES = "15-49"
ADULTS = "15+"
OLDEST = 100
# The label of those who are in no key population.
GENERAL = "general"
# A range of ages stands for all adults if it starts by the first of these and reaches the second.
_OLDEST_START = 18
_YOUNGEST_END = 44


class Group(NamedTuple):
    """A key population. `headings` are the patterns that name it, each with the sex that those words imply.

    `sex` is that of the people whom a model means by it. Nobody surveys some groups, which are `known_by` another.
    """

    label: str
    headings: dict[str, str]
    sex: str = ""
    known_by: str = ""


# The first group to match a heading takes its words, so clients come before sex workers.
KEY_POPULATIONS = {
    "clients": Group(
        "sex workers' clients",
        {r"\bclients? of (female )?(sex ?workers?|f?sws?)\b|(?<=among )clients\b(?! [a-z])": ""},
        sex="male",
        known_by="sex_workers",
    ),
    "msm": Group(
        "men who have sex with men",
        {
            r"\b(gay men and other )?men who have sex with men\b|\bmsm\b|\bhsh\b"
            r"|\bmale-to-male sexual contact\b|\bsex between men\b": "male"
        },
        sex="male",
    ),
    "sex_workers": Group(
        "sex workers",
        {
            r"\bfsws?\b|\b(professionnelles|travailleuses) d[ue] sexe\b|\btrabajadoras sexuales\b": "female",
            r"\bsex ?workers?\b|\bsws?\b|\b(professionnels|travailleurs) d[ue] sexe\b": "",
        },
        sex="female",
    ),
    "pwid": Group(
        "people who inject drugs",
        {r"\b(people|persons) who inject drugs\b|\binject(ing|ion) drug use(rs?)?\b|\bpwids?\b|\bidus?\b|\budi\b": ""},
    ),
}


def group_label(group: str) -> str:
    """A group in words, whether it is a key population or a model's own."""
    return KEY_POPULATIONS[group].label if group in KEY_POPULATIONS else group.replace("_", " ")


def age_span(ages: str) -> tuple[int, int]:
    """The first and last age of "15-49", "15+" or "all". Unstated ages are taken as 15-49."""
    if ages == ALL:
        return 0, OLDEST
    first, _, last = (ages or PRIME_AGES).rstrip("+").partition("-")
    return int(first), int(last or OLDEST)


def is_adult(ages: str) -> bool:
    """Whether a range covers most of ages 15-49."""
    first, last = age_span(ages)
    return first <= _OLDEST_START and last >= _YOUNGEST_END


def age_distance(ages: str) -> float:
    """How far a range is from 15-49. Children count double, as they differ most from adults."""
    first, last = age_span(ages)
    return 2 * abs(first - 15) + abs(last - 49) + (0.0 if ages else 0.5)
