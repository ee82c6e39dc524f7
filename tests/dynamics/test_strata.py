import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import fixed_point

import hivctl as hc
from hivctl.dynamics import encode_model
from hivctl.epi import decode_model, flow_kinds

TOTALS = ["population", "plhiv", "prevalence", "incidence", "new_infections"]


def sir():
    m = hc.Model("sir")
    beta = m.parameter("beta", 0.15)
    gamma = m.parameter("gamma", 0.1)
    S = m.compartment("S", 1e6)
    I = m.compartment("I", 0.01, infected=True)
    R = m.compartment("R", 0)
    m.infection(S, I, beta * S * I / m.N)
    m.flow(I, R, gamma * I)
    return m


def awkward():
    """Rates that saturate, sum people by hand, and go through a parameter that depends on the state."""
    m = hc.Model("awkward")
    beta = m.parameter("beta", 0.4)
    mu = m.parameter("mu", 0.03)
    S = m.compartment("S", 1e4)
    I = m.compartment("I", 100, infected=True)
    T = m.compartment("T", 0, infected=True)
    foi = m.parameter("foi", beta * (I + 0.1 * T) / (S + I + T))
    m.flow(None, S, mu * m.N)
    m.infection(S, I, foi * S)
    m.flow(I, T, 200 * (1 - ca.exp(-I / 1000)))
    m.flow(T, I, 0.1 * T / (1 + T / 5000))
    m.flow(I, None, 0.1 * I)
    for people in (S, I, T):
        m.flow(people, None, mu * people)
    m.counter("cases", foi * S)
    m.declare(transmission=beta, mortality=mu, on_art=T)
    return m


def run(model, until=20, outputs=(), **params):
    return hc.simulate(model, until, params, outputs=list(outputs)).table


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(["awkward", *hc.models.names()[:5]]), st.integers(0, 2**31))
def test_strata_without_differences_change_no_total(name, seed):
    random = np.random.default_rng(seed)
    model = split = awkward() if name == "awkward" else hc.models.get(name)
    for dimension in ["one", "two"][: 1 if len(model.compartments) > 20 else random.integers(1, 3)]:
        count = random.integers(2, 4)
        strata = [f"{dimension}{k}" for k in range(count)]
        plain = [key for key, p in split.parameters.items() if isinstance(p.value, float)]
        same = plain[random.integers(len(plain))]
        options = [
            {},
            {"values": {same: [split.parameters[same].value] * count}},
            {"ageing": random.uniform(0, 0.3, count - 1)},
            {"moves": {(strata[-1], strata[0]): 0.2}},
            {"only": split.people[:2]},
        ]
        chosen = options[random.integers(len(options))] | options[random.integers(len(options))]
        split = split.stratify(dimension, strata, shares=random.dirichlet([3] * count), **chosen)
    names = [*TOTALS, *model.outputs, *(key for key in model.compartments if key in split)]
    before = run(model, 5, names)[names]
    np.testing.assert_allclose(run(split, 5, names)[names], before, rtol=1e-6, atol=1e-6)


def test_strata_keep_r0_of_a_rate_that_is_no_multiple_of_its_compartment():
    split = awkward().stratify("sex", ["f", "m"], shares=[0.3, 0.7])
    assert hc.analyze(split).r0 == pytest.approx(hc.analyze(awkward()).r0)


def test_r0_and_final_sizes_match_numpy():
    shares = np.array([0.6, 0.4])
    gamma = np.array([0.2, 0.1])
    mixing = np.array([[2, 1], [0.5, 3]])
    s = sir().stratify("age", ["young", "old"], shares=shares, values={"gamma": gamma}, mixing=mixing)
    generation = 0.15 * shares[:, None] * mixing / shares / gamma
    assert hc.analyze(s).r0 == pytest.approx(max(abs(np.linalg.eigvals(generation))))
    attacked = fixed_point(lambda z: 1 - np.exp(-0.15 * mixing @ (z / gamma)), np.ones(2))
    end = run(s, 600).iloc[-1]
    np.testing.assert_allclose(end[["R_young", "R_old"]] / (1e6 * shares), attacked, rtol=1e-5)


def test_two_mixing_matrices_multiply():
    by_age = np.array([[2, 1], [1, 3]])
    by_sex = np.array([[0, 1], [0.5, 0]])
    s = sir().stratify("age", ["young", "old"], mixing=by_age).stratify("sex", ["f", "m"], mixing=by_sex)
    assert hc.analyze(s).r0 == pytest.approx(1.5 * max(abs(np.linalg.eigvals(np.kron(by_age, by_sex)))))


def test_people_are_conserved_through_ageing_moves_and_partial_strata():
    m = sir()
    mu = m.parameter("mu", 0.02)
    m.flow(None, "S", mu * m.N)
    for name in "SIR":
        m.flow(name, None, mu * m[name])
    s = m.stratify("age", ["15-24", "25-49", "50+"], ageing=[0.1, 0.04], values={"mu": [0.01, 0.02, 0.06]})
    s = s.stratify("risk", ["low", "high"], only={"age": "15-49"}, moves={("high", "low"): 0.3}, others="low")
    np.testing.assert_allclose(run(s, 80, ["N"])["N"], 1e6, rtol=1e-7)
    assert s.select("I", age="25+", risk="low") == ["I_25to49_low", "I_50plus"]
    assert {s.flows[k].target for k in s.select_flows("birth")} == {"S_15to24_low", "S_15to24_high"}


def test_counts_and_outputs_add_up_the_strata():
    m = sir()
    m.counter("cases", m["beta"] * m["S"] * m["I"] / m.N)
    m.output("recoveries", m["gamma"] * m["I"])
    s = m.stratify("age", ["young", "old"], values={"gamma": [0.2, 0.1]}, mixing=[[2, 1], [1, 3]])
    table = run(s, 60)
    np.testing.assert_allclose(table["cases"], 1e6 - table["S"], atol=1e-2)
    np.testing.assert_allclose(table["recoveries"], 0.2 * table["I_young"] + 0.1 * table["I_old"])
    assert "gamma" not in s.parameters


def test_a_derived_parameter_follows_its_stratum():
    m = sir()
    m.flow("R", "S", m.parameter("waning", m["gamma"] / 2) * m["R"])
    table = run(m.stratify("age", ["young", "old"], values={"gamma": [0.2, 0.1]}), 1, ["waning_young", "waning_old"])
    assert list(table.iloc[0][["waning_young", "waning_old"]]) == [0.1, 0.05]


def test_a_stratum_that_starts_empty_can_mix():
    s = sir().stratify("age", ["young", "old"], shares=[1, 0], ageing=[0.1], mixing=[[1, 1], [1, 1]])
    assert run(s, 10)["I_old"].iloc[-1] > 0


def test_roles_carry_over_and_a_lever_scales_its_strata():
    s = hc.models.get("cascade").stratify("sex", ["female", "male"], values={"testing": [0.4, 0.1]})
    assert s.roles.on_art == ("T_L_female", "T_L_male", "T_H_female", "T_H_male")
    assert run(s, 1, ["testing_male"], testing=0.8)["testing_male"].iloc[0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"shares": [0.5, 0.2]}, "add up to 0.7"),
        ({"shares": [1]}, "Give 2"),
        ({"values": {"gama": [1, 2]}}, "Did you mean 'gamma'"),
        ({"values": {"gamma": 3}}, "not a list"),
        ({"mixing": [[1, 2, 3], [1, 2, 3]]}, "Each row of mixing"),
        ({"mixing": [[1, -2], [1, 2]]}, "entry of mixing"),
        ({"mixing": [[1, 1], [1, 1]], "only": ["S"]}, "everyone"),
        ({"ageing": [0.1, 0.1]}, "leaves out the last"),
        ({"moves": {("young", "olde"): 1}}, "Did you mean 'old'"),
        ({"only": {"sex": "male"}}, "Unknown label 'sex'"),
    ],
)
def test_bad_strata_are_refused_with_the_remedy(arguments, words):
    with pytest.raises(hc.InputError, match=words):
        sir().stratify("age", ["young", "old"], **arguments)


def test_unknown_labels_are_refused():
    s = sir().stratify("age", ["15-24", "25+"])
    with pytest.raises(hc.InputError, match="not made of whole bands"):
        s.total(age="15-49")
    with pytest.raises(hc.InputError, match="Choose from 15-24, 25"):
        s.total(age="young")
    with pytest.raises(hc.InputError, match="already split"):
        s.stratify("age", ["a", "b"])


def test_labels_survive_storage_and_pickling():
    s = awkward().stratify("age", ["young", "old"], ageing=[0.1])
    for twin in (decode_model(encode_model(s))[0], pickle.loads(pickle.dumps(s))):
        assert twin.select("I", age="old") == ["I_old"]
        assert twin.people == s.people
        assert flow_kinds(twin) == flow_kinds(s)
        np.testing.assert_allclose(run(twin, 5), run(s, 5), rtol=1e-8)


def with_hazard(hazard):
    m = hc.Model()
    S = m.compartment("S", 990)
    I = m.compartment("I", 10, infected=True)
    m.parameter("total", 1000)
    m.parameter("contact", 0.4 / m["total"])
    m.infection(S, I, S * hazard(m, I))
    return m


FIXED_TOTALS = [
    lambda m, I: 0.4 * I / m["total"],
    lambda m, I: m["contact"] * I,
    lambda m, I: 0.8 * I / (2 * m["total"]),
    lambda m, I: 0.4 * I / 1000,
]


@pytest.mark.parametrize("hazard", FIXED_TOTALS)
@pytest.mark.parametrize("mixing", [[[0.5, 0.5], [0.5, 0.5]], [[0, 1], [1, 0]], [[2, 1], [1, 3]]])
def test_mixing_warns_where_the_total_is_fixed(hazard, mixing):
    with pytest.warns(hc.HivctlWarning, match="Divide by model.N"):
        with_hazard(hazard).stratify("age", ["young", "old"], mixing=mixing)


@pytest.mark.filterwarnings("error::hivctl.HivctlWarning")
@pytest.mark.parametrize(("hazard", "entry"), [(FIXED_TOTALS[0], 1), (lambda m, I: 0.4 * I / m.N, 0.5)])
def test_either_remedy_for_a_fixed_total_leaves_the_totals_alone(hazard, entry):
    whole = with_hazard(hazard)
    split = whole.stratify("age", ["young", "old"], mixing=np.full((2, 2), entry))
    np.testing.assert_allclose(hc.simulate(split, 20).table["I"], hc.simulate(whole, 20).table["I"], rtol=1e-7)


def test_mass_action_is_warned_of_only_with_shares_of_contacts(recwarn):
    model = with_hazard(lambda m, I: 0.0004 * I)
    model.stratify("age", ["young", "old"], mixing=[[2, 1], [1, 3]])
    assert not recwarn
    with pytest.warns(hc.HivctlWarning, match="follows the number infected"):
        model.stratify("age", ["young", "old"], mixing=[[0.8, 0.2], [0.2, 0.8]])


def test_a_total_of_compartments_selects_them_and_divides_a_start_value():
    m = hc.Model()
    m.flow(m.compartment("I", 10), m.compartment("R", 0), m["I"])
    m = m.stratify("age", ["young", "old"], shares=[0.8, 0.2])
    m.output("young", m.total(age="young"))
    m.output("weighted", m["I_young"] + 2 * m["I_old"])
    assert m.select("young") == ["I_young", "R_young"]
    start = hc.simulate(m, params={"I": 50, "R": 6}, times=[0, 1]).table.iloc[0]
    assert start[["I_young", "I_old", "R_young", "R_old"]].tolist() == pytest.approx([40, 10, 3, 3])
    with pytest.raises(hc.InputError, match="weighted"):
        m.select("weighted")
    with pytest.raises(hc.InputError, match="twice"):
        hc.simulate(m, params={"I": 50, "I_old": 1}, times=[0, 1])
