"""The national model by itself, against Spectrum's figures and sums done by hand."""

import numpy as np
import pytest

import hivctl as hc
from hivctl.epi import measures

NATIONAL = hc.models.get("national")
AT_INFECTION = {"500+": 0.574, "350-499": 0.219, "200-349": 0.158, "<200": 0.049}
NOTHING_ELSE = dict.fromkeys(
    ["beta", "testing", "treatment", "mu", "recruitment", "yearly_births", "child_mortality"], 0
)


def run(start, times, outputs, **params):
    """From 2020, with these people and next to nobody else. Nothing happens but what `params` allows."""
    m = NATIONAL.copy()
    for name, expression in outputs.items():
        m.output(name, expression)
    people = dict.fromkeys(m.compartments, 0) | dict.fromkeys(m.select("S"), 1e-3) | start
    settings = people | NOTHING_ELSE | params
    return hc.simulate(m, params=settings, start=2020, times=2020 + np.array(times), outputs=list(outputs)).table


def woman(state, age="25-34", **labels):
    (name,) = NATIONAL.select(state, sex="female", age=age, group="general", **labels)
    return name


def children(measure):
    return measures(NATIONAL, {"age": "0-14"})[measure]


@pytest.mark.parametrize(("age", "years"), [("15-24", 13.9), ("25-34", 11.7), ("50+", 8.8)])
def test_untreated_survival_is_near_spectrums(age, years):
    """Spectrum 6's mean survival after infection at 20, 30 and 50, with no other cause of death."""
    cohort = {woman("U", age, cd4=cd4): share for cd4, share in AT_INFECTION.items()}
    times = np.arange(0, 120, 0.25)
    alive = run(cohort, times, {"alive": NATIONAL.total(role="infected")})["alive"]
    assert np.trapezoid(alive, times) == pytest.approx(years, rel=0.1)


def test_those_who_began_art_late_relapse_quickly():
    def dead_in_a_year(started):
        cohort = {woman("V", started=started): 1}
        return 1 - run(cohort, [0, 1], {"alive": NATIONAL.total(role="infected")}, dropout=50)["alive"].iloc[-1]

    # Half are back under CD4 200, where a quarter die in a year. The others must first progress.
    assert dead_in_a_year("late") == pytest.approx(0.5 * 0.22 + 0.5 * 0.028, rel=0.15)
    assert dead_in_a_year("early") < 0.005


@pytest.mark.parametrize(
    ("state", "labels", "reach", "risk"),
    [
        ("V", {"started": "early"}, 0, 0.0026 + 18 * 0.00023),
        ("D", {"cd4": "200-349"}, 0, 0.27 + 18 * 0.0081),
        ("D", {"cd4": "200-349"}, 1, 0.8 * (0.014 + 18 * 0.0011) + 0.2 * (0.27 + 18 * 0.0081)),
    ],
)
def test_a_childs_risk_follows_the_mothers_state(state, labels, reach, risk):
    outputs = {"infected": children("new_infections"), "mothers": NATIONAL["pmtct_need"]}
    now = run({woman(state, **labels): 1000}, [0, 1], outputs, yearly_births=100, pmtct_reach=reach).iloc[0]
    assert now["infected"] / now["mothers"] == pytest.approx(risk)


def test_mothers_who_are_newly_infected_infect_their_children():
    (men,) = NATIONAL.select("U", sex="male", age="25-34", group="general", cd4="500+")
    outputs = {"children": children("new_infections"), "women": NATIONAL.rate("infection", sex="female")}
    now = run({woman("S"): 1000, men: 1000}, [0, 1], outputs, yearly_births=100, beta=0.01).iloc[0]
    assert now["children"] / now["women"] == pytest.approx(0.1 * (0.75 * 0.181 + 1.5 * 0.269), rel=1e-3)


def test_children_survive_as_in_spectrum_and_join_the_adults_at_fifteen():
    outputs = {"children": children("plhiv"), "adults": NATIONAL.total(role="infected", age="15+")}
    times = np.arange(0, 80, 0.1)
    untreated = run({"C_0to2": 1}, times, outputs, child_death=1, aids_death=0).to_numpy()[:, -2:]
    # Spectrum has 30% alive at five of those infected at birth, and 52% to 92% of those infected later.
    assert 0.4 < untreated[50].sum() < 0.55
    immortal = run({"C_0to2": 1}, times, outputs, child_death=0, aids_death=0)
    assert np.trapezoid(immortal["children"], times) == pytest.approx(15, rel=1e-3)
    assert immortal["adults"].iloc[-1] == pytest.approx(1, rel=1e-3)


def test_headline_counts_are_the_adults():
    table = hc.simulate(NATIONAL, params={"C_0to2": 500}, times=[0, 1], outputs=["plhiv"]).table
    assert table["plhiv"].iloc[0] == pytest.approx(10_000)


@pytest.mark.slow
@pytest.mark.parametrize(("group", "route"), [("msm", "msm"), ("pwid", "injecting")])
def test_a_route_has_its_own_transmission_and_a_prevalence_that_follows_it_gently(group, route):
    def prevalence(rate):
        m = NATIONAL.copy()
        m.output("in_group", measures(m, {"group": group})["prevalence"])
        params = {"beta": 1e-6, "treatment": 0, f"{route}_transmission": rate}
        return hc.simulate(m, params=params, times=[0, 50], outputs=["in_group"]).table["in_group"].iloc[-1]

    usual = prevalence(1.0)
    assert 0.02 < usual < 0.4
    assert 1.2 < prevalence(1.2) / usual < 2


def test_the_names_from_before_cd4_stages_stand_for_their_parts():
    name = "D_female_25to34_general"
    table = hc.simulate(NATIONAL, params={name: 300}, times=[0, 2], outputs=[name, "D", "U"]).table
    assert table[[name, "D", "U"]].iloc[0].tolist() == pytest.approx([300, 300, 10_000])
    assert len(NATIONAL.select(name)) == 3
    assert table[name].iloc[-1] == pytest.approx(table[NATIONAL.select(name)].iloc[-1].sum())
