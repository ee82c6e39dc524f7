"""Children with HIV: infected by their mothers, treated or not, and joining the adults at 15.

Children without HIV are not followed. The rates are inferred from the defaults of Spectrum 6.
"""

from typing import NamedTuple

import casadi as ca

from hivctl.dynamics import counterpart
from hivctl.epi import Model
from hivctl.models._kinds import SHARE
from hivctl.models._national.care import STAGES, access, add_part


class Band(NamedTuple):
    """Ages, with the yearly rates of death from HIV off and on ART, and the relative rate of starting it."""

    ages: str
    years: int
    untreated_death: float
    art_death: float
    treatment: float


# Narrow bands keep a cohort together, so that those infected at birth turn 15 at about the right time.
_BANDS = [
    Band("0-2", 3, 0.27, 0.08, 1.0),
    Band("3-4", 2, 0.07, 0.025, 0.6),
    Band("5-6", 2, 0.04, 0.008, 0.6),
    Band("7-9", 3, 0.04, 0.008, 0.6),
    Band("10-11", 2, 0.04, 0.008, 0.6),
    Band("12-14", 3, 0.04, 0.008, 0.6),
]
# Births to a woman of each age, relative to ages 25-34: to all women, and to those with HIV.
_FERTILITY = {"15-24": (0.75, 0.95), "25-34": (1.0, 0.9), "35-49": (0.3, 0.21)}
_FERTILITY_BY_STAGE = dict(zip(STAGES, [1, 0.96, 0.83, 0.5], strict=True))
# The chance of transmission at birth, and in each month of breastfeeding.
_UNTREATED = dict(zip(STAGES, [(0.15, 0.0051), (0.15, 0.0051), (0.27, 0.0081), (0.37, 0.0089)], strict=True))
_STARTED_IN_PREGNANCY = (0.014, 0.0011)
_ON_ART = {"V": (0.0026, 0.00023), "T": (0.082, 0.002)}
# The chance of transmission by a mother who is infected while pregnant, and while breastfeeding.
_NEWLY_INFECTED = (0.181, 0.269)
_PREGNANCY_YEARS = 0.75
# Where those who turn 15 join the adults (assumed).
_AT_FIFTEEN = {
    "C": [("D", {"cd4": "350-499"}, 0.5), ("D", {"cd4": "200-349"}, 0.5)],
    "CT": [("V", {"started": "early"}, 0.75), ("T", {"started": "early"}, 0.25)],
}


def add_children(m: Model) -> None:
    """The adults must already have their infections."""
    pregnancy = _pregnancy_rates(m)
    reach = _pmtct_reach(m)
    _add_antenatal_tests(m, pregnancy, reach)
    infections = _from_mothers_with_hiv(m, pregnancy, reach) + _from_newly_infected(m, pregnancy)
    _add_survival(m)
    m.infection(None, m.select("C")[0], m["perinatal"] * infections)


def _pregnancy_rates(m: Model) -> dict[str, tuple[ca.SX, ca.SX]]:
    """For each age, a woman's births a year: without HIV, and with it."""
    women = sum(weight * m.total(sex="female", age=age) for age, (weight, _) in _FERTILITY.items())
    rate = m.output("births", m["yearly_births"], "births a year") / women
    return {age: (rate * usual, rate * m["hiv_fertility"] * hiv) for age, (usual, hiv) in _FERTILITY.items()}


def _pmtct_reach(m: Model) -> ca.SX:
    odds = m["pmtct_uptake"] * access(m["treatment"])
    meaning = "mothers with HIV and not on ART who are tested and treated in pregnancy"
    reach = m.parameter("pmtct_reach", odds / (1 + odds), meaning, **SHARE, source="inferred from pmtct_uptake")
    return ca.fmin(reach, 1)


def _add_antenatal_tests(m: Model, pregnancy: dict[str, tuple[ca.SX, ca.SX]], reach: ca.SX) -> None:
    for age, (_, rate) in pregnancy.items():
        for cd4, fertility in _FERTILITY_BY_STAGE.items():
            for name in m.select("U", sex="female", age=age, cd4=cd4):
                diagnosed = counterpart(m, name, "A" if cd4 == "<200" else "D")
                m.flow(name, diagnosed, reach * rate * fertility * m[name], "antenatal_diagnosis")


def _from_mothers_with_hiv(m: Model, pregnancy: dict[str, tuple[ca.SX, ca.SX]], reach: ca.SX) -> ca.SX:
    def mothers(*states: str, **labels: str) -> ca.SX:
        return sum(rate * m.total(*states, sex="female", age=age, **labels) for age, (_, rate) in pregnancy.items())

    def risk(at_birth: float, monthly: float) -> ca.SX:
        return at_birth + monthly * m["breastfeeding"]

    on_art = {state: mothers(state) for state in _ON_ART}
    off_art = {cd4: fertility * mothers(cd4=cd4) for cd4, fertility in _FERTILITY_BY_STAGE.items()}
    started = reach * sum(off_art.values())
    m.output("pmtct_need", sum(on_art.values()) + sum(off_art.values()), "mothers with HIV a year")
    m.output("pmtct_started", started, "mothers who start ART in pregnancy, a year")
    m.output("pmtct_receiving", sum(on_art.values()) + started, "mothers on ART a year")
    m.output("pmtct_coverage", m["pmtct_receiving"] / (m["pmtct_need"] + 1e-300), "share of mothers with HIV on ART")

    protected = reach * m["pmtct_retention"]
    infections = sum(risk(*_ON_ART[state]) * births for state, births in on_art.items())
    for cd4, births in off_art.items():
        infections += (protected * risk(*_STARTED_IN_PREGNANCY) + (1 - protected) * risk(*_UNTREATED[cd4])) * births
    return infections


def _from_newly_infected(m: Model, pregnancy: dict[str, tuple[ca.SX, ca.SX]]) -> ca.SX:
    while_pregnant, while_breastfeeding = _NEWLY_INFECTED
    risk = _PREGNANCY_YEARS * while_pregnant + m["breastfeeding"] / 12 * while_breastfeeding
    return risk * sum(rate * m.rate("infection", sex="female", age=age) for age, (rate, _) in pregnancy.items())


def _add_survival(m: Model) -> None:
    def children(state: str, meaning: str, band: Band) -> ca.SX:
        name = f"{state}_{band.ages.replace('-', 'to')}"
        return add_part(m, state, name, f"{meaning}, {band.ages}", {"age": band.ages})

    untreated = [children("C", "children with HIV, not on ART", band) for band in _BANDS]
    treated = [children("CT", "children on ART", band) for band in _BANDS]
    treatment = m["child_treatment"] * m["treatment"] / (1 + m["treatment"])
    for band, C, CT in zip(_BANDS, untreated, treated, strict=True):
        m.flow(C, CT, band.treatment * treatment * C, "art_start")
        m.flow(CT, C, m["child_dropout"] * CT, "art_dropout")
        m.flow(C, None, band.untreated_death * m["child_death"] * C, "hiv_death")
        m.flow(CT, None, band.art_death * m["child_death"] * CT, "hiv_death")
    for state, cohort in (("C", untreated), ("CT", treated)):
        m.flow(cohort[0], None, m["child_mortality"] * cohort[0], "other_death")
        for band, younger, older in zip(_BANDS, cohort, cohort[1:], strict=False):
            m.flow(younger, older, younger / band.years, "ageing")
        for adult_state, labels, share in _AT_FIFTEEN[state]:
            for name in m.select(adult_state, age="15-24", group="general", **labels):
                m.flow(cohort[-1], name, share / 2 * cohort[-1] / _BANDS[-1].years, "ageing")
    m.declare(on_art=["T", "V", "CT"])
