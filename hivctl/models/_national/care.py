"""The course of HIV in an adult: four stages of CD4 count, and the cascade of care.

The stages are Spectrum's seven, merged so that mean survival is kept.
"""

from dataclasses import replace
from itertools import pairwise

import casadi as ca

from hivctl.dynamics import Curve
from hivctl.epi import Model
from hivctl.models._kinds import RATIO, SHARE
from hivctl.models._national.parameters import ASSUMED, SPECTRUM

STAGES = ["500+", "350-499", "200-349", "<200"]
# The share of new infections that begin in each stage.
AT_INFECTION = dict(zip(STAGES, [0.574, 0.219, 0.158, 0.049], strict=True))
# The rate of leaving each stage but the last, as a multiple of `progression`.
_PACE = [1.74, 2.72, 2.5]
# The stages to which people return on leaving ART, by their state on it and by when it began. As in Spectrum,
# half of those who began under 200 and did well are a stage higher. The rest is assumed.
_RELAPSE = {
    ("V", "early"): {"350-499": 1.0},
    ("T", "early"): {"200-349": 1.0},
    ("V", "late"): {"200-349": 0.5, "<200": 0.5},
    ("T", "late"): {"<200": 1.0},
}
# The years over which ART came to be offered in each stage. Before them, some had it for pregnancy or illness.
_OFFERED = {"500+": (2015, 2017), "350-499": (2013, 2015), "200-349": (2009, 2012)}
_ELIGIBLE_EARLIER = 0.15
_IN_NAMES = {"500+": "500plus", "350-499": "350to499", "200-349": "200to349", "<200": "under200"}
# The rate of starting ART, in a year, at which people with AIDS have half of their eventual access to it.
_HALF_ACCESS = 0.15

People = dict[str, ca.SX]


def add_cascade(m: Model) -> None:
    """Everyone's compartments and flows, apart from infection, before they are split by sex, age and group."""
    S = m.compartment("S", 990_000, "susceptible")
    U = {cd4: _in_stage(m, "U", cd4, "undiagnosed", 10_000 * AT_INFECTION[cd4]) for cd4 in STAGES}
    D = {cd4: _in_stage(m, "D", cd4, "diagnosed, not on ART") for cd4 in STAGES[:-1]}
    D["<200"] = m.compartment("A", 0, "diagnosed, not on ART, CD4 <200", infected=True, labels={"cd4": "<200"})
    T = {started: _on_art(m, "T", started, "on ART, not suppressed") for started in ("early", "late")}
    V = {started: _on_art(m, "V", started, "on ART, suppressed") for started in ("early", "late")}

    m.flow(None, S, m["recruitment"], "birth")
    _add_progression(m, U, D)
    _add_diagnosis(m, U, D)
    _add_treatment(m, D, T, V)
    _add_deaths_on_art(m, T, V)
    other_death = m["mu"] * _factor(m, "age_mortality", "death from other causes", ASSUMED)
    for name in m.people:
        m.flow(name, None, other_death * m[name], "other_death")

    m.declare(diagnosed=["D", "A"], on_art=["T", "V"], suppressed="V", aids=m.select(cd4="<200"))
    m.declare(transmission=["beta", "sex_work_transmission", "msm_transmission", "injecting_transmission"])
    m.declare(recruitment="recruitment", mortality="mu", progression="progression")
    m.declare(diagnosis="testing", linkage="treatment", prep_users="prep_users", births="yearly_births")


def access(treatment: ca.SX) -> ca.SX:
    """ART went to the sickest first, so their access to it rose well before everyone else's."""
    return treatment / (treatment + _HALF_ACCESS)


def add_part(m: Model, state: str, name: str, meaning: str, labels: dict[str, str], start: float = 0) -> ca.SX:
    """A compartment of people with HIV, which `m.select(state)` picks."""
    symbol = m.compartment(name, start, meaning, infected=True, labels=labels)
    m.compartments[name] = replace(m.compartments[name], base=state)
    return symbol


def _in_stage(m: Model, state: str, cd4: str, meaning: str, start: float = 0) -> ca.SX:
    return add_part(m, state, f"{state}_{_IN_NAMES[cd4]}", f"{meaning}, CD4 {cd4}", {"cd4": cd4}, start)


def _on_art(m: Model, state: str, started: str, meaning: str) -> ca.SX:
    return add_part(m, state, f"{state}_{started}", f"{meaning}, started {started}", {"started": started})


def _factor(m: Model, name: str, meaning: str, source: str) -> ca.SX:
    """It is 1 until the model is split by sex and age."""
    return m.parameter(name, 1, f"relative rate of {meaning}", **RATIO, source=source)


def _add_progression(m: Model, U: People, D: People) -> None:
    by_age = _factor(m, "age_progression", "progression", SPECTRUM)
    for untreated in (U, D):
        for (cd4, lower), pace in zip(pairwise(STAGES), _PACE, strict=True):
            m.flow(untreated[cd4], untreated[lower], pace * by_age * m["progression"] * untreated[cd4], "progression")
        m.flow(untreated["<200"], None, by_age * m["aids_death"] * untreated["<200"], "hiv_death")


def _add_diagnosis(m: Model, U: People, D: People) -> None:
    testing = m["testing"] * _factor(m, "sex_testing", "diagnosis", ASSUMED)
    for cd4 in STAGES:
        m.flow(U[cd4], D[cd4], testing * U[cd4], "diagnosis")
    m.flow(U["<200"], D["<200"], m["symptomatic_testing"] * U["<200"], "symptomatic_diagnosis")


def _add_treatment(m: Model, D: People, T: People, V: People) -> None:
    treatment = m["treatment"] * _factor(m, "sex_treatment", "starting ART", ASSUMED)
    for cd4 in STAGES[:-1]:
        starting = _eligibility(m, cd4) * treatment * D[cd4]
        m.flow(D[cd4], V["early"], m["early_suppression"] * starting, "art_start")
        m.flow(D[cd4], T["early"], (1 - m["early_suppression"]) * starting, "art_start")
    starting = (treatment + m["aids_linkage"] * access(treatment)) * D["<200"]
    m.flow(D["<200"], V["late"], m["late_suppression"] * starting, "art_start")
    m.flow(D["<200"], T["late"], (1 - m["late_suppression"]) * starting, "art_start")
    m.flow(V["late"], V["early"], m["recovery"] * V["late"], "recovery")
    for started in ("early", "late"):
        m.flow(T[started], V[started], m["suppression_rate"] * T[started], "suppression")
        m.flow(V[started], T[started], m["rebound"] * V[started], "rebound")
        for state, people in (("T", T[started]), ("V", V[started])):
            for cd4, share in _RELAPSE[state, started].items():
                m.flow(people, D[cd4], share * m["dropout"] * people, "art_dropout")


def _eligibility(m: Model, cd4: str) -> ca.SX:
    return m.parameter(
        f"eligible_{_IN_NAMES[cd4]}",
        Curve(_OFFERED[cd4], [_ELIGIBLE_EARLIER, 1]),
        f"share of those with CD4 {cd4} who are offered ART",
        **SHARE,
        source="assumed, from the years in which WHO's guidelines raised the threshold",
    )


def _add_deaths_on_art(m: Model, T: People, V: People) -> None:
    suppressed = m["art_death"] * _factor(m, "sex_art_death", "death on ART", SPECTRUM)
    suppressed *= _factor(m, "age_art_death", "death on ART", SPECTRUM)
    unsuppressed = m["unsuppressed_death"] * suppressed
    for people, rate in (
        (V["early"], suppressed),
        (V["late"], m["late_start_death"] * suppressed),
        (T["early"], unsuppressed),
        (T["late"], m["advanced_death"] * unsuppressed),
    ):
        m.flow(people, None, rate * people, "hiv_death")
