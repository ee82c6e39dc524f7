"""Models that are not built in, against their closed forms."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import hivctl as hc


def summary(analysis):
    return [(list(e.state.values()), e.stable) for e in analysis.equilibria]


def test_cape_verde(sica):
    a = hc.analyze(sica)
    assert (a.r0, a.threshold("beta")) == approx((4.09832631, 0.18348954), abs=5e-9)
    assert summary(a)[1] == (approx([133109.780, 38707.410, 370830.921, 2879.201], abs=5e-4), True)
    assert a.equilibria[1].eigenvalues == approx([-0.020455, -0.071875, -0.903587, -1.464299], abs=5e-7)
    assert hc.analyze(sica, {"beta": 0.695, "etaC": 0.04, "etaA": 1.35}).r0 == approx(4.530400, abs=5e-7)
    cases = hc.simulate(sica, 27).table["cases"]
    assert cases[[10, 20, 27]].tolist() == approx([474.839, 1914.473, 5030.769], abs=5e-4)


@pytest.mark.parametrize(
    ("sigma", "r0", "infected", "stable"),
    [
        (0.08, 0.755690, [0], [True]),
        (0.10, 0.921731, [0, 0.0248889, 0.1914716], [True, False, True]),
        (0.15, 1.336833, [0, 0.2715756], [False, True]),
        (0.22988012, 2, [0, 0.3100433], [False, True]),
    ],
)
def test_a_leaky_vaccine(leaky_vaccine, sigma, r0, infected, stable):
    a = hc.analyze(leaky_vaccine, {"sigma": sigma})
    assert a.r0 == approx(r0, abs=5e-7)
    assert a.equilibria[0].state["S"] == approx(0.0109045, abs=5e-8)
    assert [e.state["I"] for e in a.equilibria] == approx(infected, abs=5e-8)
    assert [e.stable for e in a.equilibria] == stable


@settings(max_examples=25)
@given(st.floats(-3, -0.5), st.floats(-6, -2), st.floats(-2, 0), st.floats(-7, -0.7), st.sampled_from([-1, 1]))
def test_every_root_of_the_leaky_vaccines_quadratic_is_found(sigma, d, nu, gap, side):
    """Close to the threshold, where one root is tiny."""
    sigma, d, nu, alpha, phi, theta, gamma = 10**sigma, 10**d, 10**nu, 0.9, 0.05, 5e-4, 0.05
    exposure = d + theta + sigma * phi - d * alpha * (1 - sigma)
    beta = (1 + side * 10**gap) * (d + gamma) * (d + theta + phi) / exposure
    m = hc.Model()
    S, V, R = (m.compartment(name, 0.3) for name in "SVR")
    I = m.compartment("I", 0.1, infected=True)
    m.infection(S, I, beta * S * I)
    m.infection(V, I, sigma * beta * V * I)
    for flow in [(None, S, (1 - alpha) * d), (None, V, alpha * d), (S, V, phi * S), (V, S, theta * V)]:
        m.flow(*flow)
    for flow in [(I, R, gamma * I), (R, S, nu * R), *((x, None, d * x) for x in (S, V, R, I))]:
        m.flow(*flow)
    linear = sigma * beta - (d + theta + sigma * (d + gamma + phi)) - gamma * (d + theta + sigma * phi) / (d + nu)
    constant = beta * exposure - (d + gamma) * (d + theta + phi)
    roots = np.roots([-sigma * beta**2 * (d + nu + gamma) / (d + nu), beta * linear, constant])
    expected = sorted(root.real for root in roots if root.real > 0 and not root.imag)
    assert [e.state["I"] for e in hc.analyze(m).equilibria[1:]] == approx(expected, rel=1e-5, abs=0)


def test_a_conserved_total_is_kept_and_adds_no_eigenvalue(seir):
    a = hc.analyze(seir)
    assert a.r0 == approx(0.9 * 0.2 / (0.201 * 0.301))
    endemic = a.equilibria[1]
    assert (endemic.state["S"], sum(endemic.state.values())) == approx((1000 / a.r0, 1000))
    assert (endemic.stable, endemic.hyperbolic, len(endemic.eigenvalues)) == (True, True, 3)
    assert np.abs(np.linalg.eigvals(a.F @ np.linalg.inv(a.V))).max() == approx(a.r0)


def test_a_closed_population_returns_its_recovered_to_the_susceptible(closed_sirs):
    assert summary(hc.analyze(closed_sirs)) == [(approx([1000, 0, 0]), False), (approx([400, 200, 400]), True)]
    assert hc.analyze(closed_sirs, {"S": 1900}).r0 == approx(5)


@pytest.mark.parametrize(("beta", "stable"), [(0.5, False), (0.2, True)])
def test_an_outbreak_that_nothing_replenishes(sir, beta, stable):
    a = hc.analyze(sir, {"beta": beta})
    assert (a.r0, a.elasticities) == (approx(4 * beta), approx({"beta": 1, "gamma": -1, "u": 0}))
    assert summary(a) == [([1, 0, 0], stable)]


@pytest.mark.parametrize("vectors", [5e3, 1e13])
def test_host_and_vector(host_vector, vectors):
    a = hc.analyze(host_vector, {"vectors": vectors})
    squared = 0.09 * 0.2 * vectors / 1000 / 0.005
    assert a.r0 == approx(squared**0.5)
    assert (a.elasticities["a"], a.elasticities["vectors"], a.elasticities["g"]) == approx((1, 0.5, -0.5))
    assert a.r0_by_group == approx({"Sh": a.r0 / 2, "Sv": a.r0 / 2})
    assert a.equilibria[1].state["Sh"] == approx(1000 * 2.2 / (squared + 1.2), rel=1e-8, abs=0)
    assert a.equilibria[1].stable


def test_two_strains_alone_and_together(two_strains):
    assert [e.state["I1"] for e in hc.analyze(two_strains).equilibria if e.stable] == approx([0.75])
    a = hc.analyze(two_strains, {"takeover": 2})
    assert summary(a) == [
        ([1, 0, 0], False),
        (approx([2 / 3, 0, 1 / 3]), False),
        (approx([4 / 9, 1 / 6, 7 / 18]), True),
        (approx([1 / 4, 3 / 4, 0]), False),
    ]
    assert (a.r0, a.elasticities["b1"], a.elasticities["b2"]) == approx((4, 1, 0))
    assert a.formula() == "Max(b1/mu, b2/mu)"


def test_states_ten_orders_of_magnitude_apart(within_host):
    a = hc.analyze(within_host)
    cells = 0.7 * 23 / 0.01
    infected = (100 - 0.01 * cells) / 0.7
    assert a.r0 == approx(1e4 / cells)
    assert summary(a)[1] == (approx([cells, infected, 1e11 * infected / 23]), True)


def test_counters_do_not_hide_an_equilibrium(counted):
    a = hc.analyze(counted)
    assert (a.r0, a.equilibria[1].state, a.equilibria[1].stable) == (approx(2), approx({"S": 25, "I": 25}), True)
    assert a.notes[0].startswith("C, D")


def test_a_counter_fed_as_an_infection_is_still_a_counter(closed_sirs):
    m = closed_sirs
    m.infection(None, m.compartment("cases", infected=True), m["beta"] * m["S"] * m["I"])
    a = hc.analyze(m)
    assert (a.r0, a.equilibria[1].state["I"]) == approx((2.5, 200))


def test_logistic_growth_has_two_disease_free_states(cycling):
    a = hc.analyze(cycling, {"K": 4, "S": 1e-6})
    assert summary(a) == [(approx([4, 0]), False), ([0, 0], False), (approx([1, 1.5]), False)]
    assert (a.r0, a.elasticities["K"]) == approx((1.6, 0.2))
    assert "oscillate" in repr(a)


def test_infection_that_lasts_with_r0_at_zero(convex):
    a = hc.analyze(convex)
    root = 0.05**0.5
    assert a.r0 == 0
    assert [(e.state["I"], e.stable) for e in a.equilibria] == [
        (0, True),
        (approx(0.5 - root), False),
        (approx(0.5 + root), True),
    ]


@pytest.mark.parametrize("K", [2, 4])
def test_routh_hurwitz_in_two_dimensions(cycling, K):
    e = hc.analyze(cycling, {"K": K}).equilibria[-1]
    trace = np.trace(e.jacobian)
    determinant = np.linalg.det(e.jacobian)
    assert e.polynomial == approx([1, -trace, determinant])
    assert e.routh_hurwitz == approx([-trace, -trace * determinant])
    assert (e.routh_hurwitz > 0).all() == e.stable


def test_routh_hurwitz_in_four_dimensions(sica):
    e = hc.analyze(sica).equilibria[1]
    _, a1, a2, a3, a4 = e.polynomial
    third = a1 * a2 * a3 - a3**2 - a1**2 * a4
    assert e.routh_hurwitz == approx([a1, a1 * a2 - a3, third, a4 * third])


@pytest.mark.parametrize("name", ["interference", "sia-births"])
def test_elasticities_of_prevalence_match_differences(name):
    a = hc.analyze(hc.models.get(name))
    for key in ("rho1", "mu"):
        up, down = (hc.analyze(a.model, {key: a.values[key] * k}).equilibria[1].prevalence for k in (1.0001, 0.9999))
        assert a.prevalence_elasticities[key] == approx(np.log(up / down) / 2e-4, abs=1e-6)


def test_r0_of_exactly_one_is_decided_by_the_centre_manifold(closed_sirs, leaky_vaccine):
    (forward,) = hc.analyze(closed_sirs, {"gamma": 0.5}).equilibria
    assert (forward.stable, forward.hyperbolic) == (True, False)
    backward = hc.analyze(leaky_vaccine, {"sigma": hc.analyze(leaky_vaccine).threshold("sigma")})
    assert [(e.state["I"], e.stable) for e in backward.equilibria] == [(0, False), (approx(0.2176194), True)]
    assert "exactly at the threshold" in repr(backward)


def test_no_transmission_gives_zeros_and_says_why(seir):
    a = hc.analyze(seir, {"beta": 0})
    assert (a.r0, set(a.elasticities.values()), summary(a)) == (0, {0}, [([1000, 0, 0, 0], True)])
    assert "undefined" in a.notes[0]


def test_a_parameter_that_changes_in_time_must_be_frozen(sir):
    params = {"beta": hc.Curve([0, 10], [0.5, 1.0])}
    with pytest.raises(hc.InputError, match=r"'beta' changes in time.*at="):
        hc.analyze(sir, params)
    a = hc.analyze(sir, params, at=5)
    assert (a.r0, a.elasticities["beta"]) == approx((3, 1))


def test_a_parameter_that_is_a_formula_passes_its_elasticity_on(sir):
    a = hc.analyze(sir, {"beta": 8 * sir["gamma"] ** 2})
    assert a.elasticities == approx({"gamma": 1, "u": 0})
    assert (a.threshold("gamma"), a.threshold("beta")) == approx((0.125, 0.25))


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("adherence", {"Lambda": 0}, "becomes empty"),
        ("adherence", {"mu": 0, "d": 0}, "never settles"),
        ("prep-screening", {"mu": 0, "d": 0}, "never settles"),
        ("adherence", {"bta": 1}, "Did you mean 'beta'"),
        ("adherence", {"beta": 2}, "from 0 to 1"),
    ],
)
def test_values_with_no_r0_are_explained(name, params, message):
    with pytest.raises(hc.InputError, match=message):
        hc.analyze(hc.models.get(name), params)


def test_models_with_no_r0_are_explained(sir):
    with pytest.raises(hc.InputError, match="infection in 'I' never ends"):
        hc.analyze(sir, {"gamma": 0})
    with pytest.raises(hc.InputError, match="negative"):
        hc.analyze(sir, {"u": 2})
    with pytest.raises(hc.InputError, match="no finite slope"):
        hc.analyze(sir, {"beta": 1 / ca.sqrt(sir["I"])})
    m = hc.Model()
    m.compartment("S", 1)
    with pytest.raises(hc.InputError, match="no infected compartment"):
        hc.analyze(m)
    m.compartment("I", 1, infected=True)
    with pytest.raises(hc.InputError, match="no flow of new infections"):
        hc.analyze(m)


def growing(births=0.05, arrivals=0.0, mass_action=True):
    m = hc.Model("growing")
    S = m.compartment("S", 1000)
    I = m.compartment("I", 10, infected=True)
    m.flow(None, S, m.parameter("b", births) * m.N + arrivals)
    m.infection(S, I, 5e-4 * S * I if mass_action else 0.5 * S * I / m.N)
    m.flow(S, None, 0.02 * S)
    m.flow(I, None, 0.12 * I)
    return m


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"births": 0.2}, "grows for ever at a rate of 0.18.*from 'S' to 'I' grows faster.*Divide its rate by model.N"),
        ({"births": 0.01}, "shrinks for ever at a rate of 0.01.*from 'S' to 'I' grows faster"),
        ({"births": 0.2, "arrivals": 5, "mass_action": False}, "grows for ever.*into 'S' does not keep up"),
        ({"births": 0, "arrivals": -5}, "leave 'S' even when it is empty"),
    ],
)
def test_the_remedy_for_a_population_that_never_settles_names_the_flow_at_fault(arguments, message):
    with pytest.raises(hc.InputError, match=message):
        hc.analyze(growing(**arguments))


def test_a_population_that_only_infection_holds_in_check_has_an_endemic_state_and_no_r0():
    a = hc.analyze(growing())
    assert a.r0 is None
    assert summary(a) == [(approx([240, 240 * 0.03 / 0.07]), True)]
    assert "Divide its rate by model.N" in a.notes[0]


def test_each_remedy_for_mass_action_in_a_growing_population_works():
    assert hc.analyze(growing(mass_action=False)).r0 == approx(0.5 / 0.15)
    assert hc.analyze(growing(births=0, arrivals=40)).r0 == approx(1 / 0.12)
    assert hc.analyze(growing(births=0.02)).r0 == approx(0.505 / 0.12)


def test_curves_in_calendar_years_are_frozen_where_they_end(sir):
    params = {"beta": hc.Curve([1990, 2020], [0.5, 1.0]), "u": hc.Curve([2000, 2030], [0, 0.5], "step")}
    a = hc.analyze(sir, params)
    assert a.at == 2030
    assert a.r0 == approx(2)
    assert hc.bifurcation(sir, "gamma", (0.1, 1), params).threshold == approx(0.5)
    with pytest.raises(hc.InputError, match="changes in time"):
        hc.analyze(sir, params | {"gamma": 1 + ca.sin(sir.t) / 2})
