"""The national model: one cascade of care, split by sex, age, key population and circumcision, and its children."""

from dataclasses import replace
from functools import cache

import casadi as ca

from hivctl.epi import Model, measures
from hivctl.models._national.care import add_cascade
from hivctl.models._national.children import add_children
from hivctl.models._national.parameters import add_parameters
from hivctl.models._national.transmission import AGES, NOBODY, add_infections


def national() -> Model:
    return _built().copy()


@cache
def _built() -> Model:
    m = Model("national", title="Adults by sex, age, key population and CD4, and children", source="hivctl's own.")
    add_parameters(m)
    add_cascade(m)
    m = _by_sex(m)
    m = _by_age(m)
    m = _by_key_population(m)
    m = _by_circumcision(m)
    add_infections(m)
    _age_with_hiv(m)
    _treat_sickest_first(m)
    _name_totals(m)
    add_children(m)
    # As published, these two are for ages 15-49. Counts are for all adults.
    adults = measures(m, {"age": "15-49"})
    m.output("prevalence", adults["prevalence"])
    m.output("incidence", adults["incidence"])
    return m


def _by_sex(m: Model) -> Model:
    values = {
        "sex_testing": [1, m["men_testing"]],
        "sex_treatment": [1, m["men_treatment"]],
        "sex_art_death": [0.8, 1.25],
    }
    return m.stratify("sex", ["female", "male"], values=values)


def _by_age(m: Model) -> Model:
    values = {
        "age_progression": [0.86, 1, 1.27, 1.48],
        "age_art_death": [1.9, 1.2, 0.7, 0.6],
        "age_mortality": [0.25, 0.4, 0.7, 4],
    }
    return m.stratify("age", AGES, shares=[0.36, 0.25, 0.23, 0.16], values=values, ageing=[1 / 10, 1 / 10, 1 / 15])


def _by_key_population(m: Model) -> Model:
    """Time in a key population is a spell in life. People enter as fast as they leave, which keeps its share."""
    women = {"sex_workers": (m["sex_worker_share"], m["sex_work_turnover"])}
    men = {
        "clients": (m["client_share"], m["client_turnover"]),
        "msm": (m["msm_share"], m["msm_turnover"]),
        "pwid": (m["pwid_share"], m["pwid_turnover"]),
    }
    for sex, groups, others in (("female", women, None), ("male", men, "general")):
        general = 1 - sum(share for share, _ in groups.values())
        moves = {}
        for group, (share, turnover) in groups.items():
            leaving = turnover + m["drug_death"] if group == "pwid" else turnover
            moves[group, "general"] = turnover
            moves["general", group] = leaving * share / general
        shares = [general, *(share for share, _ in groups.values())]
        only = {"sex": sex, "age": "15-49"}
        m = m.stratify("group", ["general", *groups], shares=shares, moves=moves, only=only, others=others)
    _multiply(m, m.select_flows("move", role="infected", sex="female", group="general"), m["sex_work_selection"])
    for name in m.select(group="pwid"):
        m.flow(name, None, m["drug_death"] * m[name], "drug_death")
    m.declare(high_risk=m.select(group=["sex_workers", "msm", "pwid"]))
    return m


def _by_circumcision(m: Model) -> Model:
    """It protects only against infection, so men with HIV need not be split by it."""
    share = m["circumcised_share"]
    m = m.stratify("circumcised", ["no", "yes"], shares=[1 - share, share], only=m.select("S", sex="male"))
    for age, uptake in (("15-24", 1), ("25-49", 0.2)):
        before = m.select(age=age, circumcised="no")
        after = m.select(age=age, circumcised="yes")
        for source, target in zip(before, after, strict=True):
            m.flow(source, target, uptake * m["circumcision"] * m[source], "circumcision")
    return m


def _age_with_hiv(m: Model) -> None:
    """Within a band, people with HIV are not of the same ages as the rest, so they leave it at another rate."""
    for age, sex, factor in (
        ("15-24", "female", m["young_ageing"]),
        ("15-24", "male", m["young_ageing"] * m["young_men_ageing"]),
        ("25-34", "male", m["men_ageing"]),
        ("35-49", "all", m["middle_ageing"]),
    ):
        _multiply(m, m.select_flows("ageing", role="infected", age=age, sex=sex), factor)


def _treat_sickest_first(m: Model) -> None:
    """Under CD4 200, those nearest death start ART first. So, as in Spectrum, the rest die more slowly."""
    untreated = m.total(cd4="<200")
    left_out = (untreated + NOBODY) / (untreated + m.total(started="late") + NOBODY)
    least = m["least_aids_death"]
    _multiply(m, m.select_flows("hiv_death", cd4="<200"), least + (1 - least) * left_out)


def _multiply(m: Model, flows: list[int], factor: ca.SX) -> None:
    for index in flows:
        m.flows[index] = replace(m.flows[index], rate=factor * m.flows[index].rate)


def _name_totals(m: Model) -> None:
    """`U`, and `U_female_15to24_general`, are each the sum over the stages. So are those of D, T and V."""
    for state in ("U", "D", "T", "V"):
        totals: dict[str, ca.SX] = {}
        for name in m.select(state):
            _, _stage, people = name.split("_", 2)
            totals[f"{state}_{people}"] = totals.get(f"{state}_{people}", 0) + m[name]
        m.outputs |= {state: m.total(state), **totals}
