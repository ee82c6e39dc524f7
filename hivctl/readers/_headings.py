"""What a heading says: the measure, for label_words, in which unit, and whether it is a bound.

Patterns match lower-case text without accents. Those for indicators and key populations are declared in `hivctl.epi`.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from hivctl.epi import (
    ADULTS,
    ALL,
    CHILDREN,
    INDICATORS,
    KEY_POPULATIONS,
    OLDEST,
    PRIME_AGES,
    heading_patterns,
    is_adult,
)
from hivctl.readers._cells import parse_figure, tidy
from hivctl.readers._places import fold
from hivctl.readers._rows import COUNT_UNITS, COUNTS, HEADLINES, RATE_UNITS, RATES, label_words


class BankSeries(NamedTuple):
    """What one of the World Bank's codes stands for."""

    measure: str
    unit: str
    ages: str
    sex: str = ALL


BANK_SERIES = {
    "SH.DYN.AIDS.ZS": BankSeries("prevalence", "%", PRIME_AGES),
    "SH.HIV.INCD.ZS": BankSeries("incidence", "per 1000", PRIME_AGES),
    "SH.HIV.ARTC.ZS": BankSeries("art_coverage", "%", ALL),
    "SH.HIV.1524.FE.ZS": BankSeries("prevalence", "%", "15-24", "female"),
    "SH.HIV.1524.MA.ZS": BankSeries("prevalence", "%", "15-24", "male"),
    "SH.DYN.AIDS": BankSeries("plhiv", "people", ADULTS),
    "SH.HIV.0014": BankSeries("plhiv", "people", CHILDREN),
    "SH.HIV.INCD.14": BankSeries("new_infections", "people", CHILDREN),
    "SH.HIV.PMTC.ZS": BankSeries("pmtct_coverage", "%", "", "female"),
    "SH.DYN.AIDS.FE.ZS": BankSeries("women_share", "%", ADULTS),
    "SH.HIV.INCD": BankSeries("new_infections", "people", PRIME_AGES),
    "SH.HIV.INCD.YG": BankSeries("new_infections", "people", "15-24"),
    "SH.HIV.INCD.YG.P3": BankSeries("incidence", "per 1000", "15-24"),
    "SH.HIV.INCD.50.P3": BankSeries("incidence", "per 1000", "50+"),
    "SH.HIV.ARTC.FE.ZS": BankSeries("art_coverage", "%", ADULTS, "female"),
    "SH.HIV.ARTC.MA.ZS": BankSeries("art_coverage", "%", ADULTS, "male"),
    "SH.HIV.INCD.TL": BankSeries("new_infections", "people", ALL),
    "SH.HIV.INCD.TL.P3": BankSeries("incidence", "per 1000", ALL),
    "SP.POP.TOTL": BankSeries("population", "people", ALL),
}
# Naomi's names for its indicators.
_NAOMI_CODES = {
    r"\bart (current|number)\W+residents\)?|\bart current\b(?!.*attending)": "number on art",
    r"\binfections, new infections\b|(?<=\d{3}, )infections$": "new infections",
    r"\baware plhiv prop\b|\bproportion plhiv aware\b": "proportion who know status",
}

# In order: the first that matches says what a heading measures.
_HEADINGS = heading_patterns(strict=False)
# These are taken only from a heading whose every other word is understood.
_STRICT_HEADINGS = heading_patterns(strict=True)
HIV = re.compile(r"(?<![a-z])(plw?)?hiv|hiv\b|\baids\b|\b(pv)?vih\b|\bsida\b|\bplwha?\b")
# Where the word AIDS does not mean the last stage of HIV: beside HIV's own name, or in an institution's.
_NOT_THE_STAGE = re.compile(
    r"\b(hiv|vih)\W*((and|et|y|e|or)\W+)?(aids|sida)\b|\b(aids|sida)\W*(hiv|vih)\b"
    r"|\b(national|global|un|onu) (aids|sida)|\bcontr[ae] \w+ sida"
    r"|\baids (indicator|impact|monitoring|council|commission|control|program|update|report\b|info)"
)
_AIDS = re.compile(r"\b(aids|sida)\b")
_CASES_OF_AIDS = re.compile(
    r"\bstage (3|iii)\b|\baids (cases?|incidence|prevalence|diagnos|notification|classification|detection|rates?\b)"
    r"|\b(incidenc|prevalenc|cas|diagnos|living|vivant|viven|detec|notifica|tasa|taxa|taux)\w* "
    r"(of|de|d[ou]|del|with|avec le|co[nm]) (aids|sida)\b"
)
# Deaths and late diagnoses are rightly said to be of AIDS.
_RIGHTLY_OF_AIDS = re.compile(r"death|dying|mort|deces|muert|obito|\blate\b|tardi")
_ABBREVIATED = re.compile(r"\b(prev|incid)\b")

# Key populations that the models know, each with the sex that its name implies. The first to match takes its words.
GROUPS = [(name, sex, pattern) for name, group in KEY_POPULATIONS.items() for pattern, sex in group.headings.items()]

# What makes a figure something other than the indicator that it resembles.
OTHER_DISEASE = re.compile(
    r"\b(tb|tuberculosis|malaria|hepatitis|h[bc]v|hsv|hpv|syphilis|stis?|covid|cancer|diabetes|an(a?)emia)\b"
)
# Few words in a file's name are safe to take for a subgroup. A heading has no such doubts.
PLAIN_SUBGROUP = re.compile(
    r"\b(pregnan\w*|enceintes|pmtct|anc|antenatal|prison\w*|detenus|inmates|transgen\w*|key pop\w*|urba[i]?n|rural)\b"
)
SUBGROUP = re.compile(
    rf"{PLAIN_SUBGROUP.pattern}|\b(mothers?|sex ?work\w*|gay|inject\w*|drugs?|priority pop\w*"
    r"|risk|orphan\w*|ovc|couples|quintile|patients|donors|clients)\b"
)
_DERIVED = re.compile(
    r"\b(ratio|change|decline|reduction|increase|growth|difference|averted|cumulative|targets?|goals?|gap"
    r"|suppress\w*|viral|resistan\w*|retention|adherence|prep|prophylaxis|spending|costs?|expenditure|se|sd"
    r"|std|error|variance|deviation|standardi[sz]ed|log|logit|probit|rank|not|non|without|un(diagnosed|aware|treated)"
    r"|newly diagnosed|late|initiat\w*|start\w*|need\w*|eligible|all causes?|(share|%) of (all |total )?deaths)\b"
)
# PEPFAR's codes count the clients of its own programmes. PP_PREV is prevention, and not prevalence.
_PROGRAMME_CODE = re.compile(r"\b(pp|kp|tx|hts|vmmc|agyw|gend|cxca|prep) (prev|curr|new|tst|pvls|circ|ct|gbv|mat)\b")
YOUNG = re.compile(
    r"\b(child\w*|enfants?|p(a?)ediatric|infants?|young|jeunes|youths?|adolescents?|teen\w*|older|elderly)\b"
)
SEX_WORDS = {
    "female": re.compile(r"\b(females?|wom[ae]ns?|girls?|fmle|femmes?|filles|fem[ie]nin[eoa]?s?|mujer(es)?"
                         r"|mulher(es)?|agyw)\b"),
    "male": re.compile(r"\b(males?|m[ae]ns?|boys?|mle|hommes?|garcons|masculin[eoa]?s?|hombres?|home(m|ns))\b"),
}  # fmt: skip
_EITHER = "|".join(sex.pattern for sex in SEX_WORDS.values())
BOTH_SEXES = re.compile(
    rf"({_EITHER}) ?(and|et|y|e|&|\+) ?({_EITHER})|both sexes( combined)?|(les )?deux sexes|ambos( los| os)? sexos"
    r"|\b(fe)?males?, (fe)?males?\b(, unknown)?"
)

_PARTS = {
    "error": r"\b(standard|std) ?err(or)?s?\b|^se\b|\bse$|\berr(eur|or|o)[ -](type|standard|estandar|tipico|padrao)\b"
    r"|^(ee|stderr)$",
    "lower": r"\b(lower|low|lo|min|minimum|l[bl]|lc[il]|nl|cil|ci ?low(er)?|ci l|l95|li|inferieure?s?|inferior(es)?"
    r"|basse|baj[oa]|baix[oa]|minim[oa]|minimale?|((?<=ic )|(?<=lim )|(?<=limite )|(?<=borne )|^)inf(?=\W*$)"
    r"|p?2\.5|q0?25)\b",
    "upper": r"\b(upper|high|higher|hi|up|max|maximum|u[bl]|uc[il]|nu|ciu|ci ?(high|upper)|ci u|u95"
    r"|ls|superieure?s?|superior(es)?|haute|alt[oa]|maxim[oa]|maximale?"
    r"|((?<=ic )|(?<=lim )|(?<=limite )|(?<=borne )|^)sup(?=\W*$)|p?97\.5|q975)\b",
    "effective size": r"\bn ?eff\b|\beff(ective)? (n|sample( ?size)?)\b|\bess\b",
    "size": r"sample ?size|\bsample\b|^n$|\b(n|no|number|people|persons) (of \w+ )?tested"
    r"|^tested$|\bdenominator( (un)?weighted)?|\brespondents|^n obs\w*"
    r"|\b(taille|tamano|tamanho) \w+ (l ?a? ?)?(echantillon|muestra|amostra)",
    "range": r"\b(ci|ui|cri|range|interval|bounds|uncertainty|limits|ic|interval(le|o)s?|fourchette|rango)\b",
}
# What else the heading of a bound may say.
_BOUND_WORDS = re.compile(
    r"\b(plausib\w+|cl|conf|bnd|lim|limites?|bornes?|cota|confian(ce|za|ca)|incert\w+|end|band|hdi|hpd|pi|quantile|margin|wald"
    r"|wilson|exact|(un)?weighted|\d*se|q|p)\b"
)
_NOT_A_BOUND = re.compile(
    r"\b(low|lower|high|higher|upper)[ -](risk|income|middle|burden|east|west)|\bri(esgo|sco|sque)\b|\bup to\b"
)
_SURVEY = re.compile(r"\b(surveys?|[a-z]{0,2}dhs|(?![pm]ais)[a-z]{0,2}ais|[a-z]{0,4}phia|mics|sabssm|naiis)\b")
ADDRESS = re.compile(r"(?i)\b(https?://|ftp://|www\.)\S+")
# "By five-year age group, region and country" says how a table is laid out.
_BREAKDOWN = re.compile(
    r"\b(by|par)(,? (and|or|et|of|five[ -]years?|single|5[ -]years?|broad|ages?|groups?|sexe?|(sub)?regions?|country"
    r"|funding|sources?|area|districts?|provinces?|county|year))+\b"
)

# Words that say nothing of what is measured.
NEUTRAL = frozenset(
    """a about above actual adult adulte adultes adultos adults age aged ages aids aidsinfo all ambos among an and
    annual anos ans antiretroviral are as at au bank best both bound bounds btsx by cascade cause caused central
    centrale chez child children ci com con confidence count country coverage credible current currently da das
    data de del des do dos du due during e each edad edades el em en ensemble entre epidemic est estimacion
    estimaciones estimada estimadas estimado estimados estimate estimated estimates estimation estimativa
    estimativas estime estimee et fact figure figures for from general generale gho group groups habitantes
    habitants have hiv idade idades in indicator individuals infected infection interval is january july la las
    le les level lies limit living los mean media median mediana medium mid modeled modelled moyenne n national
    new no none num number numbers numeric numero obs observation observed of old older on or over overall
    people per percent period person personas personnes persons pessoas plus point ponctuelle pontual pop
    population populations por positive prefix projected projection puntual py pyar rate rates receive receiving
    related reported result series sex sexes share sida size spectrum status t tasa taux that the their therapy
    to todas todos total tous treatment un unaids uncertainty uninfected unit units val valeur valor valores
    value values variant vih wdi who whole with world wpp y year yearly years yr yrs""".split()  # noqa: SIM905
)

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
        *_HEADINGS.values(),
        *_UNITS.values(),
        _SURVEY.pattern,
        BOTH_SEXES.pattern,
        *(sex.pattern for sex in SEX_WORDS.values()),
    )
]


def first_measure(text: str) -> str:
    """The measure that plain words mention, whether or not they turn out to mean it."""
    return next((name for name, pattern in _HEADINGS.items() if re.search(pattern, text)), "")


def _find_ages(text: str) -> str:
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


class Meaning(NamedTuple):
    """A heading, taken apart.

    A `look_alike` resembles a measure and is something else, or is for people label_words no model tells apart. It is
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
    text = tidy(ADDRESS.sub(" ", text)[:_LONGEST]).replace("PrEP", "Prep")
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
    ages = _find_ages(_ANY_UNIT.sub(" ", text))
    if not is_adult(ages):
        text = YOUNG.sub(" ", text)
    said = Meaning(unit=unit, ages=ages, part=part, survey=bool(_SURVEY.search(text)))
    said = said._replace(sex=_sex(text) or implied_sex, group=groups[0] if groups else "")
    of_aids = is_of_aids(text)
    if len(groups) < 2 and not of_aids and (strict := _strict_measure(text, said)):
        return strict
    unread = _unread(text)
    mentioned = [name for name, pattern in _HEADINGS.items() if re.search(pattern, text)]
    measure = _measure(mentioned, text, unit, unread)
    other = of_aids or len(groups) > 1 or _is_other(text, ages) or _among_others(text, unread)
    vague = bool(mentioned) and not measure and not other
    return said._replace(measure=measure, look_alike=other or vague, vague=vague, unread=unread)


def mentioned_measure(heading: str) -> str:
    """The measure that a heading means or, failing that, mentions."""
    return describe(heading).measure or first_measure(plain_words(heading))


def is_of_aids(text: str) -> bool:
    """Whether plain words speak of cases of AIDS, which are far fewer than those of HIV, and come years later."""
    text = _NOT_THE_STAGE.sub(" hiv ", text)
    if _RIGHTLY_OF_AIDS.search(text):
        return False
    only_aids = _AIDS.search(text) and not HIV.search(_AIDS.sub(" ", text))
    return bool(_CASES_OF_AIDS.search(text) or (only_aids and re.search("prevalen|incid|diagnos|infect", text)))


def could_be(heading: str, measure: str) -> bool:
    """Whether nothing in a heading speaks against its being this measure, though it may not say enough."""
    said = describe(heading)
    headings = INDICATORS[measure].headings
    rest = re.sub(headings.words or headings.pattern, " ", plain_words(heading))
    other_unit = said.unit in (RATE_UNITS if measure in COUNTS else COUNT_UNITS)
    other = describe(rest).look_alike and not describe(rest).vague
    return not (other_unit or other or said.usable not in ("", measure) or is_of_aids(plain_words(heading)))


def _without_codes(text: str) -> str:
    for pattern, meaning in _NAOMI_CODES.items():
        text = re.sub(pattern, meaning, text)
    if band := re.search(r"\bsp pop (\d\d) ?(\d\d|up) (fe|ma)\b(?! 5y)", text):
        ages = f"{band[1]}+" if band[2] == "up" else f"{band[1]}-{band[2]}"
        return f"population {ages} {'female' if band[3] == 'fe' else 'male'}"
    code = re.search(r"\b(sh (dyn|hiv)|sp pop)( \w{1,4}\b)+", text)
    if code and (series := BANK_SERIES.get(code[0].upper().replace(" ", "."))):
        measure = series.measure if series.measure == "population" else f"hiv {series.measure}"
        return text.replace(
            code[0], plain_words(" ".join([measure, *label_words(series.sex, series.ages), series.unit]))
        )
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
    return " ".join(_BREAKDOWN.sub(" ", text).split())


def _coded_band(first: str, last: str | None) -> str:
    """Naomi writes ages 15-49 as Y015_049, and 15+ as Y015_999."""
    return f"{int(first)}-{int(last)}" if last else f"{int(first)}+"


def _part(text: str) -> tuple[str, str]:
    """The part that a heading names, and the rest of it."""
    if not _NOT_A_BOUND.search(text):
        for part, pattern in _PARTS.items():
            if re.search(pattern, text):
                return part, _BOUND_WORDS.sub(" ", re.sub(f"{pattern}|{_PARTS['range']}", " ", text))
    return "", text


def _groups(text: str) -> tuple[list[str], str, str]:
    """The key populations that a heading names, the sex that they imply, and the rest of it."""
    groups: list[str] = []
    implied_sex = ""
    for group, sex, pattern in GROUPS:
        text, found = re.subn(pattern, " ", text)
        if found and group not in groups:
            groups.append(group)
            implied_sex = sex
    return groups, implied_sex, text


def _with_sex_spelt_out(text: str) -> str:
    """As in "prevalence (F)" and "prev_m". Beside a count, M may stand for millions."""
    measure = first_measure(text)
    letter = r"(?<![\w/-]){}(?![\w/:-])"
    if measure:
        text = re.sub(letter.format("f"), "female", text)
    return re.sub(letter.format("m"), "male", text) if measure in RATES else text


def _sex(text: str) -> str:
    one_sex = BOTH_SEXES.sub(" ", text)
    return next((name for name, pattern in SEX_WORDS.items() if pattern.search(one_sex)), "")


def _unread(text: str) -> tuple[str, ...]:
    for pattern in _UNDERSTOOD:
        text = pattern.sub(" ", text)
    text = re.sub(r"\bet plus\b|\by mas\b|\bunder\b", " ", text)
    return tuple(word for word in re.findall(r"[^\W\d_]+", text) if word not in NEUTRAL)


def _is_other(text: str, ages: str) -> bool:
    patterns = (OTHER_DISEASE, SUBGROUP, _DERIVED, _PROGRAMME_CODE)
    if any(pattern.search(text) for pattern in patterns):
        return True
    return bool(YOUNG.search(without_children(text))) and is_adult(ages)


def _among_others(text: str, unread: tuple[str, ...]) -> bool:
    """As in "among truck drivers" and "who were refused care"."""
    clauses = re.findall(r"\b(?:among|amongst|chez|(?:hiv|people|adults) who) ([^,;|(]*)", text)
    return any(word in unread for clause in clauses for word in clause.split())


def _strict_measure(text: str, said: Meaning) -> Meaning | None:
    """The meaning of a heading that names a programme's figure or the like, and says nothing else of substance."""
    if said.group and re.search(r"\bsize\b", text) and not HIV.search(text) and not _unread(text):
        return said._replace(measure="population") if said.unit not in RATE_UNITS else None
    for measure, pattern in _STRICT_HEADINGS.items():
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
    others = {name for name, pattern in _HEADINGS.items() if re.search(pattern, rest)}
    about_hiv = bool(HIV.search(rest))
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
    is_rate = measure in COUNTS and re.search(r"\b(share|rate)\b", rest)
    return others <= {"population"} and not is_rate and not re.search(r"\b(positive|new|co[uv]erage)\b", rest)


def _measure(mentioned: list[str], text: str, unit: str, unread: tuple[str, ...]) -> str:
    """The indicator that the words and the unit agree on."""
    names = set(mentioned)
    if not names or any(pair <= names for pair in _INCOMPATIBLE):
        return ""
    measure = mentioned[0]
    hiv = bool(HIV.search(text))
    rate = unit in RATE_UNITS
    count = unit in COUNT_UNITS
    share = rate or bool(re.search(r"\bshare\b", text))
    if unread and not _allows_unread_words(measure, text, hiv=hiv):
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
            of_those_with_hiv = re.search(_STRICT_HEADINGS["women_share"], text)
            return "prevalence" if of_everyone and not of_those_with_hiv else ""
        case "aids_deaths" if not hiv:
            return ""
        case "aids_deaths" | "plhiv" | "population" if share or re.search(r"\brate\b", text):
            return ""
        case "population" if hiv:
            return ""
    return measure


def _allows_unread_words(measure: str, text: str, *, hiv: bool) -> bool:
    """Whether a measure is named so clearly that words which are not understood leave it standing."""
    if measure in ("plhiv", "population"):
        return False
    spelt_out = re.search(r"prevalenc|incidenc|\bhiv (prev|incid)\b|\b(prev|incid) hiv\b", text)
    if _ABBREVIATED.search(text) and not spelt_out:
        return False
    return hiv or measure in ("art_coverage", "know_status")
