"""What a heading says: the indicator, for whom, in which unit, and whether it is a bound."""

import re
from functools import lru_cache
from typing import NamedTuple

from hivctl.datasets import _vocabulary as words
from hivctl.datasets._cells import tidy
from hivctl.datasets._places import fold
from hivctl.datasets._rows import COUNT_UNITS, RATE_UNITS, age_span

_LONGEST = 400
_UNITS = {
    "per 100000": r"(per|pour|por|/) ?(100[ ,.]?000|100 ?k|hundred thousand)\b",
    "per 10000": r"(per|pour|por|/) ?10[ ,.]?000\b",
    "per 1000": r"(per|pour|por|/) ?(1[ ,.]?000(?![ ,.]?\d{3})|1 ?k|thousand|mille|mil)(?![a-z]{3})|‰",
    "per 100": r"(per|/) ?(100(?!\d)|hundred)",
    "%": r"%|\bper ?-?cent(age)?s?\b|\bpct\b|\bpcnt\b|\bperc\b|\bpour ?cent\w*|\bporcentaje",
    "proportion": r"\bproportions?\b|\bprop\b|\bfraction\b|\b0 ?(-|to) ?1\b|per person[ -]?year|per capita",
    "thousands": r"\bthousands?\b|\b1?[ ,]?000s\b|\((x ?|in )?1?[ ,]?000\)|\bx ?1[ ,]?000\b|\bmilliers\b",
    "millions": r"\bmillions?\b",
    "people": r"\b(numbers?|counts?|nombre)\b|#",
}
_ALL_AGES = re.compile(
    r"all[ -]?ages?|adults?\b.{0,20}\bchildren|\bage:? (all|total)\b|hiv, all\b|population, total"
    r"|total population"
)
_AGE_PATTERNS = {
    r"(?<![\d.,/-])(\d\d?) ?(?:-|to|a|t| ) ?(\d\d?)(?![\d%]|[-.,]\d)": "{}-{}",
    r"(?<![\d.,])(\d\d?) ?(?:years? )?(?:\+|plus|(?:and|or|&) (?:over|older|above))": "{}+",
    r"(?:over|>=?) ?(\d\d)\b": "{}+",
    r"(?:under|<) ?-?(\d\d?)\b": "0-{}",
    r"\bage:? (\d\d?)(?!\d)": "{0}-{0}",
}
_OLDEST_START, _YOUNGEST_END = 18, 44


class Meaning(NamedTuple):
    """A heading, taken apart. `unread` has the words that were not understood."""

    measure: str = ""
    unit: str = ""
    ages: str = ""
    sex: str = ""
    part: str = ""
    look_alike: bool = False
    survey: bool = False
    unread: tuple[str, ...] = ()

    @property
    def adult(self) -> bool:
        """Whether the ages cover most of the model's."""
        first, last = age_span(self.ages)
        return first <= _OLDEST_START and last >= _YOUNGEST_END

    @property
    def narrowed(self) -> bool:
        """Whether the figure is for a part of the adult population, or is derived from an indicator."""
        return self.look_alike or bool(self.sex) or not self.adult

    @property
    def indicator(self) -> str:
        """The known indicator, or an empty string."""
        return "" if self.narrowed else self.measure

    @property
    def qualifies(self) -> bool:
        """Whether the text says anything about the figures beside it."""
        return bool(self.measure or self.unit or self.ages or self.narrowed)

    @property
    def stem(self) -> "Meaning":
        """What a figure's heading has in common with those of its bounds."""
        return self._replace(part="", unit="")


@lru_cache(maxsize=65_536)
def plain_words(text: str) -> str:
    """`text` in lower case, with names_like_this and NamesLikeThis split into words."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[A-Z]{3})(?=[A-Z][a-z]{2})", " ", tidy(text[:_LONGEST]))
    text = re.sub(r"_|(?<!\d)\.|\.(?!\d)", " ", fold(text).replace("'", ""))
    return " ".join(re.sub(r"(?<=[a-z]{3})(?=\d)|(?<=\d)(?=[a-z]{3})", " ", text).split())


@lru_cache(maxsize=65_536)
def describe(heading: str) -> Meaning:
    """The meaning of a heading, a title or a file's name."""
    text = _without_noise(_without_codes(plain_words(heading)))
    part, text = _part(text)
    unit = next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), "")
    measures = [name for name, pattern in words.MEASURES.items() if re.search(pattern, text)]
    bare = re.sub("|".join(_UNITS.values()), " ", text)
    ages = _ages(bare)
    one_sex = words.BOTH_SEXES.sub(" ", text)
    sex = next((name for name, pattern in words.SEXES.items() if pattern.search(one_sex)), "")
    unread = _unread(text)
    measure = _measure(measures, text, unit, unread)
    look_alike = _is_other(text, ages) or bool(measures and not measure) or _among_others(text, unread)
    survey = bool(words.SURVEY.search(text))
    return Meaning(measure, unit, ages, sex, part, look_alike, survey, unread)


def _without_codes(text: str) -> str:
    if band := re.search(r"\bsp pop (\d\d)(\d\d) (fe|ma)\b(?! 5y)", text):
        return f"population {band[1]}-{band[2]} {'female' if band[3] == 'fe' else 'male'}"
    code = re.search(r"\b(sh (dyn|hiv)|sp pop)( \w{1,4}\b)+", text)
    if code and code[0] in words.WORLD_BANK_CODES:
        return text.replace(code[0], words.WORLD_BANK_CODES[code[0]])
    return text


def _without_noise(text: str) -> str:
    """Drop dates, confidence levels and the like, whose digits and signs would pass for ages and units."""
    text = re.sub(r"\b\d{4}[- ]\d\d[- ]\d\d\b|\b\d\d[-/]\d\d[-/]\d{4}\b|\b(19|20)\d\d[-/]\d\d\b", " ", text)
    text = re.sub(r"9[05][- ]9[05][- ]9[05]( targets?)?|\b9[05] ?%|(?<=2\.5) ?%|(?<=97\.5) ?%|percentile", " ", text)
    text = re.sub(r"\b(15)(19|24|49|64)\b|\by(\d\d?)t(\d\d)\b", r" \1\3-\2\4 ", text)
    text = re.sub(r"\bpop(?=total|(fe)?male)", "pop ", text)
    text = re.sub(r"\by ge ?(\d\d)\b", r"\1+", text)
    return " ".join(text.split())


def _part(text: str) -> tuple[str, str]:
    if not words.NOT_A_BOUND.search(text):
        for part, pattern in words.PARTS.items():
            if re.search(pattern, text):
                return part, re.sub(f"{pattern}|{words.PARTS['range']}", " ", text)
    return "", text


def _ages(text: str) -> str:
    """The age range. Where several are named, one that is not adult decides."""
    found = ["all"] if _ALL_AGES.search(text) else []
    if re.search(r"adults?\b.{0,20}\bchildren", text):
        return "all"
    for pattern, form in _AGE_PATTERNS.items():
        for match in re.finditer(pattern, text):
            ends = [int(age) for age in match.groups()]
            # Two numbers may be a version or a day. Age bands follow fives, or else are called ages.
            banded = len(ends) == 1 or ends[0] % 5 == 0 or ends[1] % 5 == 4 or re.search(r"\bage|years", text)
            if banded and ends == sorted(ends):
                found.append(form.format(*ends))
        text = re.sub(pattern, " ", text)
    return min(found, key=lambda ages: (Meaning(ages=ages).adult, ages == "all"), default="")


def _unread(text: str) -> tuple[str, ...]:
    known = (*words.MEASURES.values(), *_UNITS.values(), words.SURVEY.pattern, words.BOTH_SEXES.pattern)
    for pattern in (*known, *(sex.pattern for sex in words.SEXES.values())):
        text = re.sub(pattern, " ", text)
    return tuple(word for word in re.findall(r"[^\W\d_]+", text) if word not in words.NEUTRAL)


def _is_other(text: str, ages: str) -> bool:
    if words.OTHER_DISEASE.search(text) or words.SUBGROUP.search(text) or words.DERIVED.search(text):
        return True
    young = words.YOUNG.search(re.sub(r"(and|or) older|adults?\b.{0,20}\bchildren", "", text))
    return bool(young) and Meaning(ages=ages).adult


def _among_others(text: str, unread: tuple[str, ...]) -> bool:
    """As in "among truck drivers" and "who were refused care"."""
    clauses = re.findall(r"\b(?:among|amongst|chez|(?:hiv|people|adults) who) ([^,;|(]*)", text)
    return any(word in unread for clause in clauses for word in clause.split())


def _measure(measures: list[str], text: str, unit: str, unread: tuple[str, ...]) -> str:
    """The indicator that the words and the unit agree on."""
    if not measures or {"know_status", "art_coverage"} <= {*measures} or {"prevalence", "incidence"} <= {*measures}:
        return ""
    measure, hiv = measures[0], bool(words.HIV.search(text))
    rate, count = unit in RATE_UNITS, unit in COUNT_UNITS
    share = rate or bool(re.search(r"\bshare\b", text))
    if unread and (measure in ("plhiv", "population") or not (hiv or measure in ("art_coverage", "know_status"))):
        return ""
    if re.search(r"\bper (\d|million)", text) and not rate:
        return ""
    match measure:
        case "know_status":
            return "" if count else measure
        case "art_coverage":
            alone = not {*measures} & {"prevalence", "incidence", "new_infections", "aids_deaths"}
            return measure if alone and not count and (share or re.search(r"\bco[uv]", text)) else ""
        case "prevalence" | "incidence" if count:
            # The Global Burden of Disease gives these as numbers of cases. In a survey, it is the number tested.
            counted = {"prevalence": "plhiv", "incidence": "new_infections"}[measure]
            return counted if "hiv/aids" in text else ""
        case "new_infections" if share or re.search(r"\brate\b", text):
            return "incidence" if unit.startswith("per ") else ""
        case "plhiv" if share:
            of_everyone = re.search(r"population|adults?\b|positive|0 people", text) and "plhiv" not in text
            return "prevalence" if of_everyone else ""
        case "aids_deaths" if not hiv:
            return ""
        case "aids_deaths" | "plhiv" | "population" if share or re.search(r"\brate\b", text):
            return ""
        case "population" if hiv:
            return ""
    return measure
