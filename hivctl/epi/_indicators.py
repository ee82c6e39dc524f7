"""The indicators of an epidemic and of its programmes. To add one, add its declaration to `INDICATORS`."""

import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from hivctl.epi._strata import ALL, CHILDREN, KEY_POPULATIONS, group_label

if TYPE_CHECKING:
    import casadi as ca

    from hivctl.epi._people import People


class Unit(NamedTuple):
    """Models hold proportions, rates per person-year and counts. Times `factor`, a value is in the unit `shown`."""

    kind: Literal["share", "rate", "count"]
    shown: str
    factor: float = 1
    counted_in: str = "people"


class Headings(NamedTuple):
    """How publishers head an indicator, as a pattern for lower-case text without accents.

    A `strict` pattern holds only where every other word of the heading is understood, and is tried before the rest.
    Within each kind, patterns are tried in order of `rank`. A pattern that spans other words than its own lists
    its own as `words`, with any that may stand beside them without changing their meaning.
    """

    pattern: str
    strict: bool = True
    rank: int = 0
    words: str = ""


class Errors(NamedTuple):
    """How a published series differs from a model: normally, on the log or probit `scale`.

    `sd` holds where no bounds are published, and `least_sd` is the least that bounds can imply. Most series come from
    another model, so one year's error is much like the last one's. A `register` counts cases, with Poisson error too.
    """

    scale: Literal["log", "probit"]
    sd: float
    least_sd: float
    correlation: float = 0.9
    register: bool = False


@dataclass(frozen=True)
class Indicator:
    """All that readers, fits, plans and reports know of one indicator.

    Attributes:
        name: Its name in tables, and that of a model's output for it.
        label: Its title.
        unit: What kind of number it is, and how it is shown.
        headings: How files name it.
        expression: Its value among some of a model's people. It raises `LookupError` if the model has no such thing.
            Without one, only a model with an output of this name has the indicator.
        errors: Its error model. Without one it is read, and never fitted.
        headline: Whether a model without ages is fitted to its series for all adults.
        core: Whether a fit reports it even where there are no figures of it.
        by_stratum: Whether a fit reports it for each sex, age and key population.
        of_key_populations: Whether key populations' figures of it are even enough to be fitted.
        prime_ages: Whether it is published for ages 15-49, and not for all adults.
        sex: The sex that it is for by definition.
        of_care: Whether it measures testing or treatment, of which a model has none before they began.
        of_diagnoses: Whether it comes from case reports, which show when testing began.
        of_size: Whether it grows with the epidemic, so that two sources which disagree on that cannot be mixed.
        secondary: Whether a fit can miss it, and still have the size of the epidemic and of its treatment right.
        implied_by: The indicator beside which it says nothing new.
        per: For a share, the count that it is a share of. It weights children and adults in a figure for all ages.
        in_children: Its level in children with HIV, relative to adults with HIV, for a model that does not give it.
    """

    name: str
    label: str
    unit: Unit
    headings: Headings
    expression: "Callable[[People], ca.SX] | None" = None
    errors: Errors | None = None
    _: KW_ONLY
    headline: bool = True
    core: bool = False
    by_stratum: bool = False
    of_key_populations: bool = False
    prime_ages: bool = False
    sex: str = ""
    of_care: bool = False
    of_diagnoses: bool = False
    of_size: bool = False
    secondary: bool = False
    implied_by: str = ""
    per: str = ""
    in_children: float | None = None

    @property
    def is_count(self) -> bool:
        return self.unit.kind == "count"

    @property
    def is_share(self) -> bool:
        return self.unit.kind == "share"

    @property
    def is_register(self) -> bool:
        return bool(self.errors and self.errors.register)


def percent(of: str = "") -> Unit:
    return Unit("share", f"% of {of}" if of else "%", 100)


PEOPLE = Unit("count", "people")
PEOPLE_A_YEAR = Unit("count", "people a year")
PER_THOUSAND = Unit("rate", "per 1,000 a year", 1000)

_ART = r"(ha)?art|[ta]?arvs?|anti ?-?retrovirals?"
ON_ART = rf"(on|receiv\w+|sous) ({_ART}|treatment)"
_PMTCT = r"\b(pmtct|ptme|ptmi|(prevent\w* (of )?)?(mother[ -]to[ -]child|vertical) (hiv )?transmission)\b"
_MOTHERS = r"\b(pregnant women|mothers|femmes enceintes|embarazadas|gestantes)\b"
_WITH_HIV = r"\b((living )?with hiv|hiv ?-?positive)\b"
_OF_PMTCT = rf"{_PMTCT}|{_MOTHERS}|{_WITH_HIV}|\b({_ART}|effective|regimens?|medicines?|drugs|prophylaxis|services)\b"
_GIVEN_PMTCT = rf"^(?=.*{_PMTCT}).*\b(receiv\w+|on|coverage|couverture|cobertura)\b|^(?=.*{_MOTHERS}).*\b{ON_ART}\b"
_CD4_UNDER_200 = (
    r"(cd4( cell)?( counts?)?( of)? ?)?(<|under|below|less than) ?200\b( cells)?( ?(/|per) ?(mm ?3?|[uμ]l))?"
)
# Before there is any ART, this share of people with HIV keeps a solver's rounding errors from passing for a ratio.
_NEGLIGIBLE = 1e-6

# The sizes of errors and the levels in children are all assumed.
_DECLARED = (
    Indicator(
        "prevalence",
        "HIV prevalence",
        percent(),
        Headings(r"\b(hiv ?|sero ?-?)?prevalenc\w*|\b(hiv)?prev\b", strict=False, rank=2),
        lambda people: people.ratio(people["plhiv"], people["population"]),
        Errors("log", 0.08, 0.04),
        prime_ages=True,
        of_size=True,
        core=True,
        by_stratum=True,
        of_key_populations=True,
    ),
    Indicator(
        "incidence",
        "HIV incidence",
        PER_THOUSAND,
        Headings(r"\b(hiv)?incidenc\w*|\bincid\b", strict=False, rank=3),
        lambda people: people.ratio(people["new_infections"], people.count("uninfected")),
        Errors("log", 0.2, 0.1),
        prime_ages=True,
        core=True,
        by_stratum=True,
        of_key_populations=True,
    ),
    Indicator(
        "art_coverage",
        "ART coverage",
        percent("people with HIV"),
        Headings(
            r"\b(ha)?art\b|\b[ta]?arvs?\b|\banti ?-?retroviral\w*"
            r"|\b(couverture|cobertura)( \w+)? tar\b|\btreatment coverage|\b(on|receiving) treatment",
            strict=False,
            rank=1,
        ),
        lambda people: people.ratio(people["on_art"], people["plhiv"]),
        Errors("probit", 0.1, 0.1),
        of_care=True,
        implied_by="on_art",
        per="plhiv",
        in_children=0.8,
        core=True,
    ),
    Indicator(
        "know_status",
        "Knowledge of status",
        percent("people with HIV"),
        Headings(
            r"\b(know\w*|aware\w*)( \w+){0,3} status|\bstatus (aware|know)\w*|\bfirst 9[05]|\bdiagnosed\b", strict=False
        ),
        lambda people: people.ratio(people.count("diagnosed"), people["plhiv"]),
        Errors("probit", 0.12, 0.12),
        of_care=True,
        per="plhiv",
        in_children=0.85,
        core=True,
    ),
    Indicator(
        "plhiv",
        "People with HIV",
        PEOPLE,
        Headings(
            r"\bplw?hiv\b|\bplwha?\b|\bpvvih\b|\b(living|infected|people|adults|population) with hiv"
            r"|\bhiv ?-?positive|\bhiv population|\bcases of hiv"
            r"|\b(personnes )?vivant avec le vih|\b(personas )?que viven con (el )?vih"
            r"|\bpessoas (vivendo|que vivem) com (o )?(vih|hiv)",
            strict=False,
            rank=6,
        ),
        lambda people: people.count("infected"),
        Errors("log", 0.08, 0.04),
        of_size=True,
        implied_by="prevalence",
        in_children=1.0,
        core=True,
        by_stratum=True,
    ),
    Indicator(
        "new_infections",
        "New infections",
        PEOPLE_A_YEAR,
        Headings(
            r"\bnew(ly)? ?(hiv |adult |child )*infect\w*|\bnew cases of hiv|\b(nouvelles|nuevas|novas) infec\w+",
            strict=False,
            rank=4,
        ),
        lambda people: people.first_infections(),
        Errors("log", 0.2, 0.1),
        of_size=True,
        implied_by="incidence",
        in_children=3.0,
        core=True,
        by_stratum=True,
    ),
    Indicator(
        "aids_deaths",
        "AIDS deaths",
        PEOPLE_A_YEAR,
        Headings(r"\bdeaths?\b|\bdying\b|\bmortality\b|\b(deces|muertes|mortes)\b", strict=False, rank=5),
        lambda people: people.hiv_deaths(),
        Errors("log", 0.2, 0.1),
        of_size=True,
        in_children=3.0,
        core=True,
        by_stratum=True,
    ),
    Indicator(
        "on_art",
        "People on ART",
        PEOPLE,
        Headings(rf"\b{ON_ART}\b", rank=9),
        lambda people: people.count("on_art"),
        Errors("log", 0.04, 0.04),
        headline=False,
        of_care=True,
        of_size=True,
        in_children=0.8,
        core=True,
        by_stratum=True,
    ),
    Indicator(
        "suppression",
        "Viral suppression",
        percent("people on ART"),
        Headings(
            rf"^(?=.*\b{ON_ART}).*?\b(viral(ly)? )?(load )?suppress\w+( viral loads?)?|^suppression\b(?! [a-z])",
            words=rf"\b({ON_ART}|achiev\w+|third|viral(ly)?|loads?|suppress\w+)\b",
        ),
        lambda people: people.ratio(people.count("suppressed"), people["on_art"] + _NEGLIGIBLE * people["plhiv"]),
        Errors("probit", 0.25, 0.25),
        headline=False,
        of_care=True,
        secondary=True,
        per="plhiv",
        in_children=0.9,
        core=True,
    ),
    Indicator(
        "women_share",
        "Women's share",
        percent("people with HIV"),
        Headings(r"\b(wom[ae]ns?|females?) share\b|\bshare of women (among|in)\b", rank=-1),
        lambda people: people.among(sex="female")["plhiv"] / people["plhiv"],
        Errors("probit", 0.035, 0.035),
        headline=False,
        sex=ALL,
        secondary=True,
    ),
    Indicator(
        "circumcision",
        "Circumcision",
        percent("men"),
        Headings(r"\b(male )?circumcis\w+"),
        lambda people: people.among(circumcised="yes").count() / people.among(circumcised=["no", "yes"]).count(),
        Errors("probit", 0.1, 0.1),
        headline=False,
        sex="male",
        secondary=True,
    ),
    Indicator(
        "new_diagnoses",
        "New diagnoses",
        PEOPLE_A_YEAR,
        Headings(
            r"\bnew (hiv )?diagnos[ei]s\b( of hiv( infection)?)?|(\bhiv |^|\bnumber of )diagnoses\b(?!.*\baids)"
            r"|\bdiagnoses of hiv( infection)?|\b(people |cases )?newly diagnosed( with hiv| hiv| cases| infections)*"
            r"|\b(new(ly)? )?(reported|notified) (new )?(hiv cases|cases of hiv)|\b(new )?hiv cases (reported|notified)"
            r"|\bhiv (case )?(notifications|reports)\b|\b(nouveaux diagnostics|(nuevos|novos) diagnosticos)\b",
            rank=2,
        ),
        lambda people: people.diagnoses(),
        Errors("log", 0.12, 0.12, correlation=0.6, register=True),
        of_diagnoses=True,
        in_children=0.5,
    ),
    Indicator(
        "late_diagnosis",
        "Late diagnosis",
        percent("new diagnoses"),
        Headings(
            r"\blate (hiv )?(diagnosis|presentation)\b|\bdiagnosed late\b|\bdiagnostic(s?|os?) tardi(fs?|os?)\b"
            rf"|^(?=.*(diagnos|initial))(?=.*(%|percent|proportion|share)).*({_CD4_UNDER_200}|\blate (hiv )?diagnoses)",
            words=rf"{_CD4_UNDER_200}|\b(late|new(ly)?|diagnos\w+|presentation|tardi\w+|initial|first)\b",
        ),
        lambda people: people.ratio(people.diagnoses(late=True), people["new_diagnoses"]),
        Errors("probit", 0.15, 0.15, correlation=0.6),
        of_diagnoses=True,
        per="plhiv",
        in_children=1.0,
    ),
    Indicator(
        "pmtct_need",
        "Mothers with HIV",
        PEOPLE_A_YEAR,
        Headings(
            rf"^(?=.*({_PMTCT}|{_MOTHERS})).*\bneed"
            rf"|^(?!.*\b(receiv|on\b))(?=.*{_MOTHERS}).*\b(living|mothers) with hiv",
            words=rf"{_OF_PMTCT}|\bneed\w*",
        ),
        errors=Errors("log", 0.15, 0.1),
        headline=False,
        sex="female",
        secondary=True,
        core=True,
    ),
    Indicator(
        "pmtct_receiving",
        "Mothers on ART",
        PEOPLE_A_YEAR,
        Headings(_GIVEN_PMTCT, words=rf"{_OF_PMTCT}|\breceiv\w+"),
        errors=Errors("log", 0.15, 0.1),
        headline=False,
        sex="female",
        of_care=True,
        secondary=True,
        core=True,
    ),
    Indicator(
        "pmtct_coverage",
        "PMTCT coverage",
        percent("mothers with HIV"),
        Headings(_GIVEN_PMTCT, words=rf"{_OF_PMTCT}|\b(receiv\w+|coverage|couverture|cobertura)\b"),
        errors=Errors("probit", 0.25, 0.25),
        headline=False,
        sex="female",
        of_care=True,
        secondary=True,
        implied_by="pmtct_receiving",
    ),
    Indicator(
        "population",
        "Population",
        PEOPLE,
        Headings(r"\bpopula[ct]\w*|\bpoblacion\b|\bpop\b", strict=False, rank=7),
        lambda people: people.count(),
        Errors("log", 0.25, 0.2),
        core=True,
        by_stratum=True,
        of_key_populations=True,
    ),
    Indicator(
        "on_prep",
        "People on PrEP",
        PEOPLE,
        Headings(""),
        lambda people: people.count("on_prep"),
        headline=False,
    ),
    Indicator(
        "positivity", "Test positivity", percent("tests"), Headings(r"\b(test(ing)? )?positivity\b"), headline=False
    ),
    Indicator(
        "tests",
        "HIV tests",
        Unit("count", "tests a year", counted_in="tests"),
        Headings(r"\btests\b( \(?volume| done| performed| conducted)?"),
        headline=False,
    ),
    Indicator(
        "prep",
        "People who received PrEP",
        PEOPLE_A_YEAR,
        Headings(r"\bprep\b|\bpre-? ?exposure prophylaxis"),
        headline=False,
    ),
    Indicator(
        "spending",
        "HIV spending",
        Unit("count", "US dollars a year", counted_in="dollars"),
        Headings(r"\b(spending|expenditures?)\b( all sources)?"),
        headline=False,
    ),
    Indicator(
        "death_rate",
        "Death rate",
        PER_THOUSAND,
        Headings(r"\b(all[ -]causes? )?(death|mortality) rates?\b|\bmx\b"),
        headline=False,
    ),
)
INDICATORS = {indicator.name: indicator for indicator in _DECLARED}


def indicator_names(test: Callable[[Indicator], object]) -> tuple[str, ...]:
    """The indicators that pass a test, as in ``indicator_names(lambda one: one.is_count)``."""
    return tuple(name for name, indicator in INDICATORS.items() if test(indicator))


def heading_patterns(*, strict: bool) -> dict[str, str]:
    """The patterns of one kind by indicator, in the order in which a heading is tried against them."""
    ranked = sorted(INDICATORS.values(), key=lambda indicator: indicator.headings.rank)
    return {one.name: one.headings.pattern for one in ranked if one.headings.pattern and one.headings.strict == strict}


_PEOPLE_OF_A_SEX = {"female": "women", "male": "men", ALL: "ages"}
_CHILDREN_OF_A_SEX = {"female": "girls", "male": "boys", ALL: "children"}


class Quantity(NamedTuple):
    """An indicator among some people. `ages` is empty for the ages at which the indicator is usually given."""

    measure: str
    sex: str = ALL
    ages: str = ""
    group: str = ALL

    @classmethod
    def named(cls, name: str, groups: Iterable[str] = ()) -> "Quantity":
        """The inverse of `name`, given a model's `groups`. Any other name is a measure of its own."""
        ages = r"all_ages|\d+to\d+|\d+plus"
        choices = "|".join(map(re.escape, [*KEY_POPULATIONS, *groups]))
        match = re.fullmatch(rf"({'|'.join(INDICATORS)})(?:_(female|male))?(?:_({ages}))?(?:_({choices}))?", name)
        if not match:
            return cls(name)
        years = (match[3] or "").removesuffix("_ages").replace("to", "-").replace("plus", "+")
        return cls(match[1], match[2] or ALL, years, match[4] or ALL)

    @property
    def indicator(self) -> Indicator:
        """Its declaration. A model's own output has none, and is shown as it stands."""
        return INDICATORS.get(self.measure) or Indicator(self.measure, self.measure, Unit("rate", ""), Headings(""))

    @property
    def is_headline(self) -> bool:
        return self == Quantity(self.measure)

    @property
    def is_part(self) -> bool:
        """Whether it describes one sex, age or key population."""
        return self.sex != ALL or self.ages not in ("", ALL) or self.group != ALL

    @property
    def name(self) -> str:
        """That of the model's output, such as prevalence_female_15to24."""
        ages = "all_ages" if self.ages == ALL else self.ages.replace("-", "to").replace("+", "plus")
        return "_".join(part for part in (self.measure, self.sex, ages, self.group) if part not in ("", ALL))

    @property
    def label(self) -> str:
        """In words, such as "HIV prevalence, women 15-24"."""
        return self.indicator.label if self.is_headline else f"{self.indicator.label}, {self.people}"

    @property
    def people(self) -> str:
        ages = "of all ages" if self.ages == ALL else self.ages
        if self.group != ALL:
            return f"{group_label(self.group)} {ages}".strip()
        if self.sex == ALL and self.ages == ALL:
            return "with children"
        nouns = _CHILDREN_OF_A_SEX if self.ages == CHILDREN else _PEOPLE_OF_A_SEX
        return f"{nouns[self.sex]} {ages}".strip()
