"""What a heading says: the measure, for whom, in which unit, and whether it is a bound."""

import re
from functools import lru_cache
from typing import NamedTuple

from hivctl.epi import ALL, INDICATORS, is_adult
from hivctl.readers import _vocabulary as words
from hivctl.readers._ages import find_ages, without_children
from hivctl.readers._cells import tidy
from hivctl.readers._places import fold
from hivctl.readers._rows import COUNT_UNITS, COUNTS, HEADLINES, RATE_UNITS, RATES

_LONGEST = 400
_UNITS = {
    "per 100000": r"(\bper|\bpour|\bpor|/) ?(100[ ,.]?000|100 ?k|hundred thousand)\b",
    "per 10000": r"(\bper|\bpour|\bpor|/) ?10[ ,.]?000\b",
    "per 1000": r"(\bper|\bpour|\bpor|/) ?(1[ ,.]?000(?![ ,.]?\d{3})|1 ?k|thousand|mille|mil)(?![a-z]{3})|‰",
    "per 100": r"(\bper|/) ?(100(?!\d)|hundred)",
    "%": r"%|\bper ?-?cent(age)?s?\b|\bpct\b|\bpcnt\b|\bperc\b|\bpour ?cent\w*|\bporcentaje",
    "proportion": r"\bproportions?\b|\bprop\b|\bfraction\b|(?<!age )\b0 ?(-|to) ?1\b|per person[ -]?year|per capita",
    "thousands": r"\bthousands?\b|\b1?[ ,]?000s\b|\((x ?|in )?1?[ ,]?000\)|\bx ?1[ ,]?000\b|\bmilliers\b",
    "millions": r"\bmillions?\b",
    "dollars": r"\b(usd|us ?\$|(us )?dollars)|\$",
    "people": r"\b(numbers?|counts?|nombre|cases|casos)\b|#",
}
# A heading that mentions both is neither, as with "deaths among the diagnosed".
_INCOMPATIBLE = ({"know_status", "art_coverage"}, {"know_status", "aids_deaths"}, {"prevalence", "incidence"})
_ANY_UNIT = re.compile("|".join(_UNITS.values()))
_UNDERSTOOD = [
    re.compile(pattern)
    for pattern in (
        *words.MEASURES.values(),
        *_UNITS.values(),
        words.SURVEY.pattern,
        words.BOTH_SEXES.pattern,
        *(sex.pattern for sex in words.SEXES.values()),
    )
]


class Meaning(NamedTuple):
    """A heading, taken apart.

    A `look_alike` resembles a measure and is something else, or is for people whom no model tells apart. It is
    `vague` if it merely fails to say enough. `part` is "lower", "size" and so on for what accompanies a figure.
    `unread` has the words that were not understood.
    """

    measure: str = ""
    unit: str = ""
    ages: str = ""
    sex: str = ""
    group: str = ""
    part: str = ""
    look_alike: bool = False
    vague: bool = False
    survey: bool = False
    unread: tuple[str, ...] = ()

    @property
    def adult(self) -> bool:
        """Whether the ages cover most of the model's."""
        return is_adult(self.ages)

    @property
    def narrowed(self) -> bool:
        """Whether the figure is for a part of the adult population, or is derived from an indicator."""
        return self.look_alike or bool(self.sex or self.group) or not self.adult

    @property
    def usable(self) -> str:
        """The measure, if a model with strata can use the figure, or an empty string."""
        return "" if self.look_alike else self.measure

    @property
    def indicator(self) -> str:
        """The measure, if a model without strata can use the figure, or an empty string."""
        return self.measure if self.measure in HEADLINES and not self.narrowed else ""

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
    """`text` in lower case, with names_like_this and NamesLikeThis split into words, and without web addresses."""
    text = tidy(words.ADDRESS.sub(" ", text)[:_LONGEST]).replace("PrEP", "Prep")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[A-Z]{3})(?=[A-Z][a-z]{2})", " ", text)
    text = re.sub(r"_|(?<!\d)\.|\.(?!\d)", " ", fold(text).replace("'", ""))
    return " ".join(re.sub(r"(?<=[a-z]{3})(?=\d)|(?<=\d)(?=[a-z]{3})", " ", text).split())


@lru_cache(maxsize=65_536)
def describe(heading: str) -> Meaning:
    """The meaning of a heading, a title or a file's name."""
    text = _without_noise(_without_codes(plain_words(heading)))
    part, text = _part(text)
    groups, implied_sex, text = _groups(text)
    unit = next((unit for unit, pattern in _UNITS.items() if re.search(pattern, text)), "")
    text = _with_sex_spelt_out(text)
    ages = find_ages(_ANY_UNIT.sub(" ", text))
    if not is_adult(ages):
        text = words.YOUNG.sub(" ", text)
    said = Meaning(unit=unit, ages=ages, part=part, survey=bool(words.SURVEY.search(text)))
    said = said._replace(sex=_sex(text) or implied_sex, group=groups[0] if groups else "")
    of_aids = is_of_aids(text)
    if len(groups) < 2 and not of_aids and (whole := _whole_measure(text, said)):
        return whole
    unread = _unread(text)
    mentioned = [name for name, pattern in words.MEASURES.items() if re.search(pattern, text)]
    measure = _measure(mentioned, text, unit, unread)
    other = of_aids or len(groups) > 1 or _is_other(text, ages) or _among_others(text, unread)
    vague = bool(mentioned) and not measure and not other
    return said._replace(measure=measure, look_alike=other or vague, vague=vague, unread=unread)


def mentioned_measure(heading: str) -> str:
    """The measure that a heading means or, failing that, mentions."""
    return describe(heading).measure or words.first_measure(plain_words(heading))


def is_of_aids(text: str) -> bool:
    """Whether plain words speak of cases of AIDS, which are far fewer than those of HIV, and come years later."""
    text = words.NOT_THE_STAGE.sub(" hiv ", text)
    if words.RIGHTLY_OF_AIDS.search(text):
        return False
    only_aids = words.AIDS.search(text) and not words.HIV.search(words.AIDS.sub(" ", text))
    return bool(words.CASES_OF_AIDS.search(text) or (only_aids and re.search("prevalen|incid|diagnos|infect", text)))


def could_be(heading: str, measure: str) -> bool:
    """Whether nothing in a heading speaks against its being this measure, though it may not say enough."""
    said = describe(heading)
    headings = INDICATORS[measure].headings
    rest = re.sub(headings.words or headings.pattern, " ", plain_words(heading))
    other_unit = said.unit in (RATE_UNITS if measure in COUNTS else COUNT_UNITS)
    other = describe(rest).look_alike and not describe(rest).vague
    return not (other_unit or other or said.usable not in ("", measure) or is_of_aids(plain_words(heading)))


def _without_codes(text: str) -> str:
    for code, meaning in words.NAOMI_CODES.items():
        text = re.sub(code, meaning, text)
    if band := re.search(r"\bsp pop (\d\d) ?(\d\d|up) (fe|ma)\b(?! 5y)", text):
        ages = f"{band[1]}+" if band[2] == "up" else f"{band[1]}-{band[2]}"
        return f"population {ages} {'female' if band[3] == 'fe' else 'male'}"
    code = re.search(r"\b(sh (dyn|hiv)|sp pop)( \w{1,4}\b)+", text)
    if code and code[0] in words.WORLD_BANK_CODES:
        return text.replace(code[0], words.WORLD_BANK_CODES[code[0]])
    return text


def _without_noise(text: str) -> str:
    """Drop dates, confidence levels and the like, whose digits and signs would pass for ages and units."""
    text = re.sub(r"\b\d{4}[- ]\d\d[- ]\d\d\b|\b\d\d([-/ ])\d\d\1\d{4}\b(?<!\b15 [246][49] \d{4})", " ", text)
    text = re.sub(r"\b(19|20)\d\d[-/]\d\d\b", " ", text)
    text = re.sub(r"9[05][- ]9[05][- ]9[05]( targets?)?|percentile", " ", text)
    text = re.sub(
        r"(\b|(?<=ic|ci|ui))9[05] ?%|(?<=\bic|\bci)9[05]|(?<=2\.5) ?%|(?<=97\.5) ?%",
        " ",
        text,
    )
    text = re.sub(r"\b(15)(19|24|49|64)\b|\by(\d\d?)t(\d\d)\b", r" \1\3-\2\4 ", text)
    text = text.replace("undiagnosed and diagnosed", " ").replace("diagnosed and undiagnosed", " ")
    text = re.sub(r"\bpop(?=total|(fe)?male)", "pop ", text)
    text = re.sub(r"\by0(\d\d) (?:0(\d\d)|999)\b", lambda band: _coded_band(*band.groups()), text)
    text = re.sub(r"\by ge ?(\d\d)\b", r"\1+", text)
    return " ".join(words.BREAKDOWN.sub(" ", text).split())


def _coded_band(first: str, last: str | None) -> str:
    """Naomi writes ages 15-49 as Y015_049, and 15+ as Y015_999."""
    return f"{int(first)}-{int(last)}" if last else f"{int(first)}+"


def _part(text: str) -> tuple[str, str]:
    """The part that a heading names, and the rest of it."""
    if not words.NOT_A_BOUND.search(text):
        for part, pattern in words.PARTS.items():
            if re.search(pattern, text):
                return part, words.BOUND_WORDS.sub(" ", re.sub(f"{pattern}|{words.PARTS['range']}", " ", text))
    return "", text


def _groups(text: str) -> tuple[list[str], str, str]:
    """The key populations that a heading names, the sex that they imply, and the rest of it."""
    groups: list[str] = []
    implied_sex = ""
    for group, sex, pattern in words.GROUPS:
        text, found = re.subn(pattern, " ", text)
        if found and group not in groups:
            groups.append(group)
            implied_sex = sex
    return groups, implied_sex, text


def _with_sex_spelt_out(text: str) -> str:
    """As in "prevalence (F)" and "prev_m". Beside a count, M may stand for millions."""
    measure = words.first_measure(text)
    letter = r"(?<![\w/-]){}(?![\w/:-])"
    if measure:
        text = re.sub(letter.format("f"), "female", text)
    return re.sub(letter.format("m"), "male", text) if measure in RATES else text


def _sex(text: str) -> str:
    one_sex = words.BOTH_SEXES.sub(" ", text)
    return next((name for name, pattern in words.SEXES.items() if pattern.search(one_sex)), "")


def _unread(text: str) -> tuple[str, ...]:
    for pattern in _UNDERSTOOD:
        text = pattern.sub(" ", text)
    text = re.sub(r"\bet plus\b|\by mas\b|\bunder\b", " ", text)
    return tuple(word for word in re.findall(r"[^\W\d_]+", text) if word not in words.NEUTRAL)


def _is_other(text: str, ages: str) -> bool:
    patterns = (words.OTHER_DISEASE, words.SUBGROUP, words.DERIVED, words.PROGRAMME_CODE)
    if any(pattern.search(text) for pattern in patterns):
        return True
    return bool(words.YOUNG.search(without_children(text))) and is_adult(ages)


def _among_others(text: str, unread: tuple[str, ...]) -> bool:
    """As in "among truck drivers" and "who were refused care"."""
    clauses = re.findall(r"\b(?:among|amongst|chez|(?:hiv|people|adults) who) ([^,;|(]*)", text)
    return any(word in unread for clause in clauses for word in clause.split())


def _whole_measure(text: str, said: Meaning) -> Meaning | None:
    """The meaning of a heading that names a programme's figure or the like, and says nothing else of substance."""
    if said.group and re.search(r"\bsize\b", text) and not words.HIV.search(text) and not _unread(text):
        return said._replace(measure="population") if said.unit not in RATE_UNITS else None
    for measure, pattern in words.WHOLE_MEASURES.items():
        if re.search(pattern, text):
            indicator = INDICATORS[measure]
            rest = re.sub(indicator.headings.words or pattern, " ", text)
            if not _unread(rest) and not _is_other(rest, said.ages) and _agrees(measure, rest, said):
                return said._replace(measure=measure, sex="" if indicator.sex == ALL else indicator.sex or said.sex)
    return None


def _agrees(measure: str, rest: str, said: Meaning) -> bool:
    """Whether the unit and the other words of a heading allow it to be this measure."""
    if said.unit in (RATE_UNITS if measure in COUNTS else COUNT_UNITS):
        return False
    others = {name for name, pattern in words.MEASURES.items() if re.search(pattern, rest)}
    about_hiv = bool(words.HIV.search(rest))
    match measure:
        case "women_share":
            return others <= {"plhiv", "population"} and (about_hiv or not others)
        case "circumcision":
            return others <= {"prevalence", "population"} and not about_hiv
        case "on_art":
            is_share = re.search(r"\b(share|rate|co[uv]\w+)\b", rest)
            return others <= {"plhiv", "art_coverage"} and not is_share
        case "suppression":
            # "People with HIV who are on ART and suppressed" has another denominator.
            return others <= {"plhiv", "art_coverage"} and not re.search(r"\band\b", rest)
        case "death_rate":
            return not about_hiv and others <= {"population"}
        case "spending":
            in_dollars = bool(re.search(_UNITS["dollars"], rest))
            return not others and (in_dollars or (not said.unit and (about_hiv or not rest.strip(" ()"))))
    is_share = measure in COUNTS and re.search(r"\b(share|rate)\b", rest)
    return others <= {"population"} and not is_share and not re.search(r"\b(positive|new|co[uv]erage)\b", rest)


def _measure(mentioned: list[str], text: str, unit: str, unread: tuple[str, ...]) -> str:
    """The indicator that the words and the unit agree on."""
    names = set(mentioned)
    if not names or any(pair <= names for pair in _INCOMPATIBLE):
        return ""
    measure = mentioned[0]
    hiv = bool(words.HIV.search(text))
    rate = unit in RATE_UNITS
    count = unit in COUNT_UNITS
    share = rate or bool(re.search(r"\bshare\b", text))
    if unread and not _bears_other_words(measure, text, hiv=hiv):
        return ""
    if unit == "dollars" or (re.search(r"\bper (\d|million)", text) and not rate):
        return ""
    match measure:
        case "know_status":
            return "" if count or (len(unread) > 1 and not share) else measure
        case "art_coverage":
            alone = not names & {"prevalence", "incidence", "new_infections", "aids_deaths"}
            return measure if alone and not count and (share or re.search(r"\bco[uv]", text)) else ""
        case "prevalence" | "incidence" if count:
            # The Global Burden of Disease and CDC give these as numbers of cases. In a survey, it is the number tested.
            counted = {"prevalence": "plhiv", "incidence": "new_infections"}[measure]
            return counted if re.search(r"hiv/aids|\bcas[eo]s\b", text) else ""
        case "new_infections" if share or re.search(r"\brate\b", text):
            return "incidence" if unit.startswith("per ") else ""
        case "plhiv" if share:
            of_everyone = re.search(r"population|adults?\b|positive|0 people", text) and "plhiv" not in text
            # "Women's share of the population living with HIV" is not their prevalence.
            of_those_with_hiv = re.search(words.WHOLE_MEASURES["women_share"], text)
            return "prevalence" if of_everyone and not of_those_with_hiv else ""
        case "aids_deaths" if not hiv:
            return ""
        case "aids_deaths" | "plhiv" | "population" if share or re.search(r"\brate\b", text):
            return ""
        case "population" if hiv:
            return ""
    return measure


def _bears_other_words(measure: str, text: str, *, hiv: bool) -> bool:
    """Whether a measure is named so clearly that words which are not understood leave it standing."""
    if measure in ("plhiv", "population"):
        return False
    spelt_out = re.search(r"prevalenc|incidenc|\bhiv (prev|incid)\b|\b(prev|incid) hiv\b", text)
    if words.ABBREVIATED.search(text) and not spelt_out:
        return False
    return hiv or measure in ("art_coverage", "know_status")
