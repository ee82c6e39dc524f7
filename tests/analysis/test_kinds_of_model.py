"""Linear models, a prevalence of one's own, imported infection, and rates that repeat."""

import json
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import hivctl as hc


def outbreak(recovered):
    m = hc.Model("linear")
    X = m.compartment("X", 230, infected=True)
    Y = m.compartment("Y", 94, infected=True)
    m.infection(None, X, m.parameter("spread", 0.5) * X)
    m.flow(X, Y, 0.2 * X)
    m.flow(X, None, 0.1 * X)
    m.flow(Y, m.compartment("R") if recovered else None, 0.135 * Y)
    if recovered:
        m.flow("R", None, 0.02 * m["R"])
    return m


@pytest.mark.parametrize("recovered", [False, True])
def test_a_linear_model_of_an_outbreak(recovered):
    a = hc.analyze(outbreak(recovered))
    assert (a.r0, a.growth_rate, a.threshold("spread")) == approx((0.5 / 0.3, 0.2, 0.3))
    assert "spreads" in a.verdict
    assert a.effective(5).to_numpy() == approx(0.5 / 0.3)


def test_an_r0_that_the_linearised_model_contradicts_is_refused(seir):
    """Those in Y infect nobody, but have infected children by a flow that is not marked."""
    Y = seir.compartment("Y", infected=True)
    seir.flow("I", Y, 0.01 * seir["I"])
    seir.flow(None, Y, 0.3 * Y)
    seir.flow(Y, None, 0.1 * Y)
    with pytest.raises(hc.InputError, match=r"R0 would be 0.3.*grows at a rate of 0.2"):
        hc.analyze(seir, {"beta": 0.1})


def test_infection_that_passes_through_an_unmarked_compartment_is_refused(seir):
    seir.flow("R", "I", seir.parameter("relapse", 0.1) * seir["R"])
    for analyse in (hc.analyze, lambda m: hc.bifurcation(m, "beta", (0.1, 1))):
        with pytest.raises(hc.InputError, match="passes through 'R'"):
            analyse(seir)
    assert hc.analyze(seir, {"relapse": 0}).r0 == approx(0.9 * 0.2 / (0.201 * 0.301))


def test_a_share_that_falls_while_the_number_grows_is_not_said_to_die_out():
    m = hc.models.get("sia-births")
    params = {"b": 0.2, "eta2": 0, "c": 1.8}
    a = hc.analyze(m, params)
    infected = hc.simulate(m, 50, params | {"I": 1e-3, "A": 0}).table["I"]
    assert a.r0 == approx(0.9)
    assert f"number infected grows, at a rate of {np.log(infected[50] / infected[49]):.3g}" in a.verdict


def needles(scale=1):
    """Kaplan's model of shared needles, in which needles are not people."""
    m = hc.Model("needles")
    S = m.compartment("S", 999)
    I = m.compartment("I", 1, infected=True)
    C = m.compartment("C", 2000)
    D = m.compartment("D", 0, infected=True)
    m.infection(S, I, 246.22 * m.parameter("chance", 0.001) * S * D / (C + D))
    m.flow(I, S, 0.15 * I)
    m.infection(C, D, 246.22 * I * C / (C + D))
    m.flow(D, C, 246.22 * 0.25 * S * D / (C + D))
    m.output("prevalence", m.parameter("scale", scale) * I / (S + I))
    return m


def needle_prevalence(chance):
    return (246.22 * chance - 0.15 * 0.25) / (246.22 * chance + 0.15 * 0.75)


@pytest.mark.parametrize(("scale", "words"), [(1, "prevalence of 58.2%."), (100, "prevalence of 58.2.")])
def test_a_models_own_prevalence_is_used_throughout(scale, words):
    m = needles(scale)
    a = hc.analyze(m)
    assert a.equilibria[1].prevalence == approx(scale * needle_prevalence(0.001))
    assert a.verdict.endswith(words)
    slope = np.log(needle_prevalence(0.0010001) / needle_prevalence(0.0009999)) / 2e-4
    assert a.prevalence_elasticities == approx({"chance": slope, "scale": 1})
    branch = hc.bifurcation(m, "chance", (2e-4, 2e-3)).table.query("branch == 1")
    assert branch["prevalence"].to_numpy() == approx(scale * needle_prevalence(branch["value"]).to_numpy(), rel=1e-5)
    draws = pd.DataFrame({"chance": np.linspace(5e-4, 2e-3, 5)})
    posterior = hc.analyze(SimpleNamespace(model=m, params={}, draws=draws)).posterior
    assert posterior["endemic prevalence"].tolist() == approx((scale * needle_prevalence(draws["chance"])).tolist())


def test_a_constant_called_prevalence_is_no_definition(closed_sirs):
    closed_sirs.parameter("prevalence", 0.04)
    assert hc.analyze(closed_sirs).equilibria[1].prevalence == approx(0.2)


@pytest.fixture
def immigrants():
    """Brauer and van den Driessche (2001)."""
    m = hc.Model("immigrants")
    A, p, beta, mu, d = (
        m.parameter(*pair) for pair in {"A": 100, "p": 0.05, "beta": 1e-4, "mu": 0.02, "d": 0.1}.items()
    )
    S = m.compartment("S", 5000)
    I = m.compartment("I", 0, infected=True)
    m.flow(None, S, (1 - p) * A)
    m.flow(None, I, p * A)
    m.infection(S, I, beta * S * I)
    m.flow(S, None, mu * S)
    m.flow(I, None, (mu + d) * I)
    return m


def infected_with_immigrants(A=100, p=0.05, beta=1e-4, mu=0.02, d=0.1):
    linear = beta * A - mu * (mu + d)
    return (linear + np.sqrt(linear**2 + 4 * beta * (mu + d) * mu * p * A)) / (2 * beta * (mu + d))


def test_a_model_with_infected_immigrants_has_no_r0_and_keeps_the_rest(immigrants):
    a = hc.analyze(immigrants)
    assert (a.r0, a.elasticities, a.formula(), a.threshold("beta")) == (None, {}, None, None)
    assert [(e.state["I"], e.stable) for e in a.equilibria] == [(approx(infected_with_immigrants()), True)]
    assert "people enter 'I' even when nobody is infected" in " ".join(repr(a).split())
    other = {"A": 70, "p": 0.3, "beta": 2e-5, "mu": 0.03, "d": 0.2}
    assert float(a.symbolic.endemic["I"].subs(other)) == approx(infected_with_immigrants(**other))
    assert (a.lyapunov.holds, a.lyapunov.evidence, list(a.checks)) == (True, "symbolic", ["positivity", "bound"])
    found = a.sensitivity({"beta": (1e-5, 2e-4), "d": (0.05, 0.2)}, samples=32, seed=1)
    I = infected_with_immigrants(**found.draws)
    assert found.results.iloc[:, 0].tolist() == approx((I / (I + 95 / (0.02 + found.draws["beta"] * I))).tolist())
    b = hc.bifurcation(immigrants, "beta", (1e-6, 2e-4))
    assert (b.threshold, b.table["stable"].all()) == (None, True)
    assert b.states["I"].tolist() == approx(infected_with_immigrants(beta=b.table["value"]).tolist(), rel=1e-6)
    for ask in (lambda: a.sensitivity(output="r0"), lambda: a.sweep({"d": (0, 1)}), lambda: b.plot(against="r0")):
        with pytest.raises(hc.InputError, match="R0"):
            ask()


def seasonal(amplitude=0.8, births=0.0):
    m = hc.Model("seasonal")
    wave = ca.cos(2 * np.pi * m.t)
    beta = m.parameter("beta", 9) * (1 + m.parameter("amplitude", amplitude) * wave)
    S = m.compartment("S", 0.9)
    E = m.compartment("E", 0, infected=True)
    I = m.compartment("I", 0.1, infected=True)
    m.flow(None, S, 2 * (1 + births * ca.sin(2 * np.pi * m.t)))
    m.infection(S, E, beta * S * I)
    m.flow(E, I, 6 * E)
    for people, rate in ((S, 2), (E, 2), (I, m.parameter("gamma", 6.6))):
        m.flow(people, None, rate * people)
    return m


def floquet_r0(amplitude, births, beta=9):
    """By SciPy's own solver, along the disease-free cycle in closed form."""
    w = 2 * np.pi

    def multiplier(r0):
        def slopes(t, y):
            S = 1 + 2 * births * (2 * np.sin(w * t) - w * np.cos(w * t)) / (4 + w**2)
            return (
                np.array([[-8, beta * (1 + amplitude * np.cos(w * t)) * S / r0], [6, -6.6]]) @ y.reshape(2, 2)
            ).ravel()

        end = solve_ivp(slopes, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        return np.abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    return brentq(multiplier, 0.3, 3)


@settings(max_examples=5)
@given(st.floats(0, 1), st.floats(0, 1))
def test_r0_for_seasonal_contacts_and_births_is_that_of_floquet_theory(amplitude, births):
    assert hc.analyze(seasonal(amplitude, births), period=1).r0 == approx(floquet_r0(amplitude, births), rel=1e-7)


def test_the_periodic_r0_is_the_threshold_where_the_average_is_not():
    a = hc.analyze(seasonal(), period=1)
    assert a.r0 < 1 < 9 * 6 / (8 * 6.6)
    assert "would be 1.0227" in a.notes[0]
    infected = hc.simulate(a.model, 60, {"I": 1e-6}).table["I"]
    assert infected[60] < infected[30]
    assert a.threshold("beta", (1, 20)) == approx(9 / a.r0)
    slope = np.log(floquet_r0(0.8008, 0) / floquet_r0(0.7992, 0)) / 0.002
    assert (a.elasticities["beta"], a.elasticities["amplitude"]) == approx((1, slope), abs=1e-5)


def test_a_season_with_sharp_ends_in_a_closed_population(sir):
    """With one infected compartment, R0 is the mean rate of infection over that of recovery."""
    params = {"u": 0.8 * (ca.fmod(sir.t, 365) < sir.parameter("days", 100))}
    a = hc.analyze(sir, params, period=365)
    assert a.r0 == approx(2 * (1 - 0.8 * 100 / 365))
    assert a.elasticities["days"] == approx(-80 / 285, abs=1e-5)


def test_seasonal_births_in_a_growing_population_dilute_infection():
    m = hc.models.get("sia-births")
    a = hc.analyze(m, {"b": 0.05 * ca.exp(ca.cos(m.t)), "eta2": 0}, period=2 * np.pi)
    births = quad(lambda t: 0.05 * np.exp(np.cos(t)), 0, 2 * np.pi)[0] / (2 * np.pi)
    assert a.r0 == approx(1.6 / (0.6 + births))


def test_constant_rates_have_their_r0_with_any_period(host_vector):
    assert hc.analyze(host_vector, period=30).r0 == approx(hc.analyze(host_vector).r0)


@pytest.mark.parametrize(("period", "message"), [(0.7, "do not repeat"), (0, "above 0"), (None, "period=")])
def test_a_wrong_period_is_refused(period, message):
    with pytest.raises(hc.InputError, match=message):
        hc.analyze(seasonal(), period=period)


@pytest.mark.parametrize("at", [0, 0.5])
def test_a_frozen_season_says_nothing_of_the_long_run(at):
    a = hc.analyze(seasonal(), at=at)
    assert (a.r0 > 1) == (at == 0)
    assert "period=" in a.verdict
    assert not any(words in repr(a) for words in ("dies out", "spreads"))
    assert a.lyapunov.holds is None
    assert "go on changing" in hc.bifurcation(a.model, "beta", (1, 60), at=at).verdict


@pytest.mark.parametrize("kind", ["imported", pytest.param("periodic", marks=pytest.mark.slow)])
def test_each_kind_is_saved_with_a_report_and_loaded(kind, immigrants, tmp_path):
    a = hc.analyze(immigrants) if kind == "imported" else hc.analyze(seasonal(), period=1)
    folder = a.save(tmp_path / "out")
    assert hc.load(folder).to_dict() == a.to_dict()
    assert json.loads((folder / "summary.json").read_text())["r0"] == a.r0
    assert a.verdict in (folder / "report.html").read_text(encoding="utf-8")
