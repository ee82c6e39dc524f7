"""The values of the national model, each with its source.

A value with a `plausible` range is fitted to each country, with that range as its prior.
"""

import casadi as ca

from hivctl.dynamics import Curve
from hivctl.epi import Model
from hivctl.models._kinds import INFLOW, PEOPLE, RATE, RATIO, SHARE

ASSUMED = "assumed"
FITTED = "assumed; fitted to each country"
FOLLOWS = "assumed; follows each country's population"
SPECTRUM = "inferred from the defaults of Spectrum 6 (Avenir Health)"
FROM_SURVEYS = "assumed, with household surveys of five countries in view"
FAZITO = "people inject for 6 to 21 years, by region (Fazito et al. 2012, doi:10.1136/sextrans-2012-050647)"
MATHERS = (
    "assumed, from non-AIDS deaths of 1.6 to 2.7 per 100 a year, less other people's "
    "(Mathers et al. 2014, doi:10.1097/QAD.0000000000000435)"
)


def add_parameters(m: Model) -> None:
    _add_transmission(m)
    _add_key_populations(m)
    _add_routes(m)
    _add_prevention(m)
    _add_natural_history(m)
    _add_care(m)
    _add_children(m)
    _add_demography(m)


def _add_transmission(m: Model) -> None:
    m.parameter("beta", 0.25, "transmission between men and women", **RATE, source=FITTED)
    m.parameter(
        "sex_ratio",
        1.7,
        "women's risk of infection relative to men's, with partners equally infectious",
        **RATIO,
        source=f"{FITTED}; it changes in time, as in Spectrum",
        plausible=(1.0, 3.0),
        drift=0.06,
    )
    m.parameter("sexual_risk", 1, "risk in all sex, relative to today's use of condoms", **RATIO, source=ASSUMED)
    for name, value, people, plausible in (
        ("young_women_risk", 0.75, "women aged 15-24", (0.4, 1.6)),
        ("young_men_risk", 0.33, "men aged 15-24", (0.12, 0.9)),
        ("middle_age_risk", 0.63, "people aged 35-49", (0.38, 1.15)),
        ("older_risk", 0.2, "people aged 50 and over", (0.08, 0.45)),
    ):
        meaning = f"risk of infection in {people}, relative to ages 25-34"
        m.parameter(name, value, meaning, **RATIO, source=f"{SPECTRUM}; range assumed", plausible=plausible)
    m.parameter(
        "suppressed_infectiousness",
        0.1,
        "infectiousness of those counted as suppressed, relative to untreated",
        **RATIO,
        source="assumed, so that ART as a whole lowers transmission by Spectrum's 0.8 to 0.87",
        plausible=(0.05, 0.2),
    )
    m.parameter("unsuppressed_infectiousness", 0.6, "infectiousness on ART, not suppressed", **RATIO, source=ASSUMED)


def _add_key_populations(m: Model) -> None:
    together = "assumed; key populations together are 1.2% of ages 15-49 in sub-Saharan Africa (Stevens et al. 2024)"
    for name, value, meaning, kind, source, plausible in (
        ("sex_worker_share", 0.012, "share of women under 50 who sell sex", SHARE, together, (0.002, 0.05)),
        ("msm_share", 0.01, "share of men under 50 who have sex with men", SHARE, together, (0.0012, 0.09)),
        ("pwid_share", 0.003, "people who inject drugs, as a share of men under 50", SHARE, FITTED, (0.0002, 0.04)),
        (
            "client_risk",
            0.014,
            "a client's risk from sex work, relative to a sex worker's",
            RATIO,
            ASSUMED,
            (0.009, 0.021),
        ),
        ("sex_work_turnover", 0.07, "rate of leaving sex work", RATE, ASSUMED, (0.04, 0.12)),
        ("msm_turnover", 0.05, "rate of ceasing to have sex with men", RATE, ASSUMED, (0.02, 0.12)),
        ("pwid_turnover", 0.09, "rate of ceasing to inject", RATE, f"assumed; {FAZITO}", (0.045, 0.18)),
    ):
        m.parameter(name, value, meaning, **kind, source=source, plausible=plausible)
    m.parameter(
        "sex_work_selection",
        2.5,
        "rate of entering sex work with HIV, relative to without",
        **RATIO,
        source=ASSUMED,
        plausible=(1.7, 3.6),
    )
    m.parameter("drug_death", 0.017, "death from overdose and other harms of injecting", **RATE, source=MATHERS)
    m.parameter("client_share", 0.1, "share of men under 50 who buy sex", **SHARE, source=ASSUMED)
    m.parameter(
        "pwid_clients", 0.5, "contact with sex workers of men who inject, relative to clients'", **RATIO, source=ASSUMED
    )
    m.parameter("client_turnover", 0.1, "rate of ceasing to buy sex", **RATE, source=ASSUMED)
    m.parameter("msm_women", 0.5, "their contact with women, relative to other men's", **RATIO, source=ASSUMED)


def _add_routes(m: Model) -> None:
    """Each route has a curve of its own. Programmes act on its risk, which is relative to `beta`."""
    for route, value, words, plausible, drift in (
        ("sex_work", 1.2, "to sex workers from their clients", (0.55, 2.6), 0.1),
        ("msm", 0.65, "in sex between men", (0.28, 1.5), 0.13),
        ("injecting", 0.9, "by injecting", (0.35, 2.3), 0.14),
    ):
        meaning = f"transmission {words}"
        rate = m.parameter(
            f"{route}_transmission", value, meaning, **RATE, source=FITTED, plausible=plausible, drift=drift
        )
        relative = rate / ca.fmax(m["beta"], 1e-12)
        source = f"inferred from {route}_transmission and beta"
        m.parameter(f"{route}_risk", relative, f"risk {words}, relative to others' risk", **RATIO, source=source)
    meaning = "prevalence beyond which risk between men and by injecting falls, as the most exposed have HIV"
    m.parameter("saturation", 0.02, meaning, **RATIO, source=ASSUMED)


def _add_prevention(m: Model) -> None:
    m.parameter(
        "circumcised_share",
        0.5,
        "share of men circumcised by age 15",
        **SHARE,
        source=FITTED,
        plausible=(0.05, 0.95),
    )
    m.parameter(
        "circumcision",
        Curve([2008, 2014], [0, 0.03]),
        "rate of medical circumcision at ages 15-24",
        **RATE,
        source=FITTED,
        plausible=(0.6, 1.7),
    )
    orange_farm = "printed for the Orange Farm trial in Kahn et al. 2006, doi:10.1371/journal.pmed.0030517"
    m.parameter("circumcision_efficacy", 0.6, "protection of men by circumcision", **SHARE, source=orange_farm)
    m.parameter(
        "prep_users", 0, "people on PrEP at one time", **PEOPLE, source="assumed; follows each country's reports"
    )
    m.parameter("prep_efficacy", 0.6, "protection by oral PrEP as it is really taken", **SHARE, source=ASSUMED)


def _add_natural_history(m: Model) -> None:
    m.parameter(
        "progression",
        0.105,
        "one over the mean years from infection to CD4 200, at ages 25-34, untreated",
        **RATE,
        source=f"{SPECTRUM}; fitted to each country",
        plausible=(0.07, 0.15),
        drift=0.07,
    )
    m.parameter("aids_death", 0.25, "death under CD4 200 at ages 25-34, untreated", **RATE, source=SPECTRUM)
    meaning = "what is left of that rate when nearly all who fall under CD4 200 are on ART"
    m.parameter(
        "least_aids_death", 0.3, meaning, **SHARE, source="assumed; the built-in countries' deaths give 0.2 to 0.4"
    )
    m.parameter(
        "art_death",
        Curve([2000, 2005, 2010, 2015, 2020], [0.004 * factor for factor in (2.72, 1.84, 1.18, 1.01, 0.93)]),
        "death from HIV while suppressed on ART that began early",
        **RATE,
        source=f"{SPECTRUM} for East Africa, with its trend in time; range assumed",
        plausible=(0.4, 2.2),
    )
    m.parameter("unsuppressed_death", 4, "death on ART without suppression, relative to with", **RATIO, source=ASSUMED)
    for name, value, people in (("late_start_death", 2.2, "with"), ("advanced_death", 4, "without")):
        meaning = f"death on ART {people} suppression, if it began under CD4 200, relative to earlier"
        m.parameter(name, value, meaning, **RATIO, source=SPECTRUM)


def _add_care(m: Model) -> None:
    m.parameter("testing", 0.2, "diagnosis", **RATE, source=FITTED)
    m.parameter("treatment", 0.5, "starting ART, or returning to it", **RATE, source=FITTED)
    for name, value, meaning, kind, plausible in (
        ("men_testing", 0.65, "men's rate of diagnosis, relative to women's", RATIO, (0.38, 1.4)),
        ("men_treatment", 0.8, "men's rate of starting ART, relative to women's", RATIO, (0.48, 1.4)),
        ("symptomatic_testing", 0.7, "added rate of diagnosis under CD4 200, from illness", RATE, (0.3, 1.6)),
        ("aids_linkage", 0.5, "added rate of starting ART under CD4 200, once it is offered", RATE, (0.15, 1.5)),
        ("dropout", 0.04, "rate of leaving ART", RATE, (0.018, 0.08)),
    ):
        m.parameter(name, value, meaning, **kind, source=ASSUMED, plausible=plausible)
    m.parameter(
        "rebound",
        Curve([2012, 2022], [0.08, 0.03]),
        "rate of losing viral suppression",
        **RATE,
        source=FITTED,
        plausible=(0.22, 10.0),
    )
    m.parameter("suppression_rate", 0.8, "gaining viral suppression on ART", **RATE, source=ASSUMED)
    m.parameter("late_suppression", 0.5, "those starting ART under CD4 200 who soon do well", **SHARE, source=ASSUMED)
    m.parameter(
        "recovery",
        0.06,
        "rate at which suppression undoes a late start",
        **RATE,
        source="assumed, to give the 41% of late starters on ART in 2019 that Malawi's Spectrum file has",
    )
    m.parameter("early_suppression", 0.9, "those starting ART who are soon suppressed", **SHARE, source=ASSUMED)


def _add_children(m: Model) -> None:
    for name, value, meaning, kind, plausible, drift in (
        ("hiv_fertility", 1.0, "births to women with HIV, relative to Spectrum's pattern", RATIO, (0.65, 1.5), 0.06),
        ("perinatal", 1.0, "transmission from mother to child, relative to Spectrum's", RATIO, (0.6, 1.5), 0.12),
        ("child_treatment", 0.5, "infants' rate of starting ART, once adults' is high", RATE, (0.2, 1.3), 0.08),
    ):
        m.parameter(name, value, meaning, **kind, source=FITTED, plausible=plausible, drift=drift)
    m.parameter(
        "child_death",
        Curve([2005, 2015], [1, 0.75]),
        "children's death from HIV, relative to Spectrum's without cotrimoxazole",
        **RATIO,
        source=FITTED,
        plausible=(0.6, 1.7),
        drift=0.12,
    )
    m.parameter(
        "pmtct_uptake",
        Curve([2003, 2010, 2014], [0, 1.2, 2.5]),
        "odds that a mother with HIV who is not on ART is tested and treated, once ART is offered",
        **RATIO,
        source=FITTED,
        plausible=(0.15, 5.0),
    )
    m.parameter("pmtct_retention", 0.8, "those of them who go on with it until weaning", **SHARE, source=ASSUMED)
    m.parameter("child_mortality", 0.02, "death from other causes at ages 0-2", **RATE, source=ASSUMED)
    m.parameter("child_dropout", 0.08, "children's rate of leaving ART", **RATE, source=ASSUMED)
    source = "assumed, from 15 to 22 in Spectrum's files for Malawi and Zimbabwe"
    m.parameter("breastfeeding", 18, "time of breastfeeding", unit="months", bounds=(0, 36), source=source)


def _add_demography(m: Model) -> None:
    m.parameter("recruitment", 30_000, "turning 15", **INFLOW, source=FOLLOWS)
    m.parameter("yearly_births", 35_000, "births to all women", **INFLOW, source=FOLLOWS)
    m.parameter("mu", 0.01, "death from other causes", **RATE, source=FOLLOWS)
    m.parameter(
        "young_ageing",
        Curve([2010, 2022], [1.8, 1.45]),
        "rate of turning 25 with HIV, relative to without: it is caught late in youth, unless at birth",
        **RATIO,
        source=ASSUMED,
    )
    m.parameter(
        "young_men_ageing",
        Curve([2005, 2018], [1.9, 0.9]),
        "men's rate of turning 25 with HIV, relative to women's: they catch it later, unless they were born with it",
        **RATIO,
        source=FROM_SURVEYS,
    )
    m.parameter(
        "men_ageing", 1.35, "men's rate of turning 35 with HIV, relative to without", **RATIO, source=FROM_SURVEYS
    )
    m.parameter(
        "middle_ageing",
        Curve([2000, 2024, 2035], [0.52, 1.15, 1.35]),
        "rate of turning 50 with HIV, relative to without: it rises as people with HIV grow older",
        **RATIO,
        source=FITTED,
        plausible=(0.7, 1.4),
    )
