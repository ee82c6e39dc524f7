"""The words in which publishers head their tables. Patterns match lower-case text without accents."""

import re

# Codes stand for the headings that the World Bank publishes them under.
WORLD_BANK_CODES = {
    "sh dyn aids zs": "hiv prevalence 15-49 %",
    "sh hiv incd zs": "hiv incidence 15-49 per 1000",
    "sh hiv incd tl p3": "hiv incidence all ages per 1000",
    "sh hiv artc zs": "art coverage all ages %",
    "sh dyn aids": "living with hiv 15+",
    "sh hiv incd": "new hiv infections 15-49",
    "sh hiv incd tl": "new hiv infections all ages",
    "sp pop totl": "population all ages",
}

# In order: the first that matches says what a heading measures.
MEASURES = {
    "know_status": r"(know\w*|known|aware\w*)( \w+){0,3} status|status (aware|know)\w*|first 9[05]|\bdiagnosed\b",
    "art_coverage": r"\b(ha)?art\b|\b[ta]?arvs?\b|anti ?-?retroviral\w*"
    r"|treatment coverage|(on|receiving) treatment",
    "prevalence": r"\b(sero ?-?)?prevalenc\w*|\b(hiv)?prev\b",
    "incidence": r"\bincidenc\w*|\bincid\b",
    "new_infections": r"\bnew(ly)? ?(hiv |adult )*infect\w*|new cases of hiv",
    "aids_deaths": r"\bdeaths?\b|\bdying\b|\bmortality\b",
    "plhiv": r"\bplw?hiv\b|\bplwha?\b|(living|infected|people|adults|population) with hiv"
    r"|hiv ?-?positive|hiv population|cases of hiv",
    "population": r"\bpopula[ct]\w*|\bpoblacion\b|\bpop\b",
}
HIV = re.compile(r"hiv|\baids\b|\bvih\b|\bsida\b|\bplwha?\b")

# What makes a figure something other than the indicator that it resembles.
OTHER_DISEASE = re.compile(
    r"\b(tb|tuberculosis|malaria|hepatitis|h[bc]v|hsv|hpv|syphilis|stis?|covid|cancer|diabetes|an(a?)emia)\b"
)
SUBGROUP = re.compile(
    r"\b(pregnan\w*|mothers?|pmtct|anc|antenatal|sex ?work\w*|f?sw|msm|gay|inject\w*|pwid|idus?|drugs?|prison\w*"
    r"|inmates|transgender|key pop\w*|risk|urban|rural|orphan\w*|couples|quintile|patients|donors|clients)\b"
)
DERIVED = re.compile(
    r"\b(ratio|change|decline|reduction|increase|growth|difference|averted|cumulative|targets?|goals?|gap"
    r"|suppress\w*|viral|resistan\w*|retention|adherence|prep|prophylaxis|spending|costs?|expenditure|se|sd"
    r"|std|error|variance|deviation|standardi[sz]ed|log|logit|probit|rank|not|non|without|un(diagnosed|aware|treated)"
    r"|newly diagnosed|late|initiat\w*|start\w*|need\w*|eligible|all causes?|(share|%) of (all |total )?deaths)\b"
)
YOUNG = re.compile(r"\b(child\w*|p(a?)ediatric|infants?|young|youths?|adolescents?|teen\w*|older|elderly)\b")
BOTH_SEXES = re.compile(r"(wo)?men (and|&) (wo)?men|(fe)?males? ?(and|&|\+) ?(fe)?males?|both sexes")
SEXES = {
    "female": re.compile(r"\b(females?|wom[ae]ns?|girls?|fmle|femmes|mujeres|agyw)\b"),
    "male": re.compile(r"\b(males?|m[ae]ns?|boys?|mle|hommes|hombres)\b"),
}

PARTS = {
    "lower": r"\b(lower|low|lo|min|minimum|l[bl]|lc[il]|nl|cil|ci l|l95|inferieure?|inferior|p?2\.5|q0?25)\b",
    "upper": r"\b(upper|high|higher|hi|up|max|maximum|u[bl]|uc[il]|nu|ciu|ci u|u95"
    r"|superieure?|superior|p?97\.5|q975)\b",
    "size": r"sample ?size|\bsample\b|^n$|\b(n|no|number|people|persons) (of \w+ )?tested"
    r"|^tested$|denominator|respondents",
    "range": r"\b(ci|ui|cri|range|interval|bounds|uncertainty|limits)\b",
}
NOT_A_BOUND = re.compile(r"\b(low|lower|high|higher|upper)[ -](risk|income|middle|burden|east|west)|\bup to\b")
SURVEY = re.compile(r"\b(surveys?|[a-z]{0,2}dhs|[a-z]{0,2}ais|[a-z]{0,4}phia|mics|sabssm|naiis)\b")

# Words that say nothing of what is measured.
NEUTRAL = frozenset(
    """a about actual adult adulte adultes adultos adults age aged ages aids aidsinfo all among an and annual ans
    anos antiretroviral are as at bank both bound bounds btsx by cascade caused cause central chez children
    ci confidence count country coverage credible current currently data de del des du due during each en
    epidemic est estimate estimated estimates estimation fact figure figures for from general gho have hiv
    in indicator individuals infected infection interval is january july la le les level limit living mean
    median medium mid modeled modelled n national new no none num number numbers numeric obs observation
    observed of old older on or over overall people per percent period person persons plus point pop
    population populations positive prefix projected projection py pyar rate rates receiving related reported
    result series sex sexes share sida size spectrum status t taux tasa that the their therapy to total
    treatment un unaids uncertainty uninfected unit units val valeur valor value values variant vih wdi who
    whole with world wpp year yearly years yr yrs""".split()  # noqa: SIM905
)


def first_measure(text: str) -> str:
    """The measure that plain words mention, whether or not they turn out to mean it."""
    return next((name for name, pattern in MEASURES.items() if re.search(pattern, text)), "")
