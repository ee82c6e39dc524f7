"""The words in which publishers head their tables. Patterns match lower-case text without accents."""

import re

from hivctl.epi import KEY_POPULATIONS, heading_patterns

# Codes stand for the headings that the World Bank publishes them under.
WORLD_BANK_CODES = {
    "sh dyn aids zs": "hiv prevalence 15-49 %",
    "sh hiv 1524 fe zs": "hiv prevalence female 15-24 %",
    "sh hiv 1524 ma zs": "hiv prevalence male 15-24 %",
    "sh hiv incd zs": "hiv incidence 15-49 per 1000",
    "sh hiv incd tl p3": "hiv incidence all ages per 1000",
    "sh hiv incd yg p3": "hiv incidence 15-24 per 1000",
    "sh hiv incd 50 p3": "hiv incidence 50+ per 1000",
    "sh hiv artc zs": "art coverage all ages %",
    "sh dyn aids": "living with hiv 15+",
    "sh dyn aids fe zs": "womens share of people living with hiv 15+ %",
    "sh hiv 0014": "living with hiv 0-14",
    "sh hiv incd 14": "new hiv infections 0-14",
    "sh hiv pmtc zs": "pmtct coverage %",
    "sh hiv incd": "new hiv infections 15-49",
    "sh hiv incd yg": "new hiv infections 15-24",
    "sh hiv incd tl": "new hiv infections all ages",
    "sp pop totl": "population all ages",
}

# Naomi's names for its indicators.
NAOMI_CODES = {
    r"\bart (current|number)\W+residents\)?|\bart current\b(?!.*attending)": "number on art",
    r"\binfections, new infections\b|(?<=\d{3}, )infections$": "new infections",
    r"\baware plhiv prop\b|\bproportion plhiv aware\b": "proportion who know status",
}

# In order: the first that matches says what a heading measures.
MEASURES = heading_patterns(strict=False)
# These are taken only from a heading whose every other word is understood.
WHOLE_MEASURES = heading_patterns(strict=True)
HIV = re.compile(r"(?<![a-z])(plw?)?hiv|hiv\b|\baids\b|\b(pv)?vih\b|\bsida\b|\bplwha?\b")
# Where the word AIDS does not mean the last stage of HIV: beside HIV's own name, or in an institution's.
NOT_THE_STAGE = re.compile(
    r"\b(hiv|vih)\W*((and|et|y|e|or)\W+)?(aids|sida)\b|\b(aids|sida)\W*(hiv|vih)\b"
    r"|\b(national|global|un|onu) (aids|sida)|\bcontr[ae] \w+ sida"
    r"|\baids (indicator|impact|monitoring|council|commission|control|program|update|report\b|info)"
)
AIDS = re.compile(r"\b(aids|sida)\b")
CASES_OF_AIDS = re.compile(
    r"\bstage (3|iii)\b|\baids (cases?|incidence|prevalence|diagnos|notification|classification|detection|rates?\b)"
    r"|\b(incidenc|prevalenc|cas|diagnos|living|vivant|viven|detec|notifica|tasa|taxa|taux)\w* "
    r"(of|de|d[ou]|del|with|avec le|co[nm]) (aids|sida)\b"
)
# Deaths and late diagnoses are rightly said to be of AIDS.
RIGHTLY_OF_AIDS = re.compile(r"death|dying|mort|deces|muert|obito|\blate\b|tardi")
ABBREVIATED = re.compile(r"\b(prev|incid)\b")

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
DERIVED = re.compile(
    r"\b(ratio|change|decline|reduction|increase|growth|difference|averted|cumulative|targets?|goals?|gap"
    r"|suppress\w*|viral|resistan\w*|retention|adherence|prep|prophylaxis|spending|costs?|expenditure|se|sd"
    r"|std|error|variance|deviation|standardi[sz]ed|log|logit|probit|rank|not|non|without|un(diagnosed|aware|treated)"
    r"|newly diagnosed|late|initiat\w*|start\w*|need\w*|eligible|all causes?|(share|%) of (all |total )?deaths)\b"
)
# PEPFAR's codes count the clients of its own programmes. PP_PREV is prevention, and not prevalence.
PROGRAMME_CODE = re.compile(r"\b(pp|kp|tx|hts|vmmc|agyw|gend|cxca|prep) (prev|curr|new|tst|pvls|circ|ct|gbv|mat)\b")
YOUNG = re.compile(
    r"\b(child\w*|enfants?|p(a?)ediatric|infants?|young|jeunes|youths?|adolescents?|teen\w*|older|elderly)\b"
)
SEXES = {
    "female": re.compile(r"\b(females?|wom[ae]ns?|girls?|fmle|femmes?|filles|fem[ie]nin[eoa]?s?|mujer(es)?"
                         r"|mulher(es)?|agyw)\b"),
    "male": re.compile(r"\b(males?|m[ae]ns?|boys?|mle|hommes?|garcons|masculin[eoa]?s?|hombres?|home(m|ns))\b"),
}  # fmt: skip
_EITHER = "|".join(sex.pattern for sex in SEXES.values())
BOTH_SEXES = re.compile(
    rf"({_EITHER}) ?(and|et|y|e|&|\+) ?({_EITHER})|both sexes( combined)?|(les )?deux sexes|ambos( los| os)? sexos"
    r"|\b(fe)?males?, (fe)?males?\b(, unknown)?"
)

PARTS = {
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
BOUND_WORDS = re.compile(
    r"\b(plausib\w+|cl|conf|bnd|lim|limites?|bornes?|cota|confian(ce|za|ca)|incert\w+|end|band|hdi|hpd|pi|quantile|margin|wald"
    r"|wilson|exact|(un)?weighted|\d*se|q|p)\b"
)
NOT_A_BOUND = re.compile(
    r"\b(low|lower|high|higher|upper)[ -](risk|income|middle|burden|east|west)|\bri(esgo|sco|sque)\b|\bup to\b"
)
SURVEY = re.compile(r"\b(surveys?|[a-z]{0,2}dhs|(?![pm]ais)[a-z]{0,2}ais|[a-z]{0,4}phia|mics|sabssm|naiis)\b")
ADDRESS = re.compile(r"(?i)\b(https?://|ftp://|www\.)\S+")
# "By five-year age group, region and country" says how a table is laid out.
BREAKDOWN = re.compile(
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


def first_measure(text: str) -> str:
    """The measure that plain words mention, whether or not they turn out to mean it."""
    return next((name for name, pattern in MEASURES.items() if re.search(pattern, text)), "")
