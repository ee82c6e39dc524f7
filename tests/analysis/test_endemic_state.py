"""The endemic state and the centre manifold as formulas, and global stability."""

import casadi as ca
import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hivctl as hc
from hivctl.dynamics import System


@pytest.fixture
def model(request, name):
    return hc.models.get(name) if name in hc.models.names() else request.getfixturevalue(name)


def at(formula, values):
    return float(formula.xreplace({sp.Symbol(name): sp.Float(value) for name, value in values.items()}))


@pytest.mark.parametrize("name", ["adherence", "prep-awareness", "sia-births", "host_vector", "leaky_vaccine"])
def test_the_formulas_hold_at_other_values(model):
    a = hc.analyze(model)
    found = a.symbolic
    other = {key: value * (1.06 if a.elasticities[key] > 0 else 0.97) for key, value in a.values.items()}
    state = hc.analyze(model, other).equilibria[-1].state
    assert {key: at(size, other) for key, size in found.endemic.items()} == approx(state)
    threshold = at(found.threshold, other)
    b = hc.bifurcation(model, found.parameter, (0.99 * threshold, 1.01 * threshold), other)
    assert (threshold, at(found.a, other), at(found.b, other)) == approx((b.threshold, b.a, b.b), rel=1e-6, abs=0)


def test_the_endemic_state_is_that_of_the_thesis_even_while_r0_is_below_one():
    found = hc.analyze(hc.models.get("sia"), {"c": 0.01}).symbolic
    pi, mu, delta, rho1 = sp.symbols("pi mu delta rho1")
    expected = (
        pi * (mu + delta) * (found.r0 - 1) / (mu * (mu + rho1 + delta) * found.r0 + delta * rho1 * (found.r0 - 1))
    )
    assert sp.cancel(found.endemic["I"] - expected) == 0


def test_a_flow_of_infection_for_each_stage_is_one_force_of_infection(seir):
    seir.infection("S", "E", seir.parameter("early", 0.1) * seir["S"] * seir["E"] / seir.N)
    a = hc.analyze(seir)
    assert at(a.symbolic.endemic["S"], a.values) == approx(1000 / (0.1 / 0.201 + 0.9 * 0.2 / (0.201 * 0.301)))
    assert "foi = (E*early + I*beta)/N" in a.equations()


def test_the_endemic_state_is_printed_in_terms_of_r0():
    found = hc.analyze(hc.models.get("interference")).symbolic
    assert "S = Lambda/(R0*mu)" in repr(found)
    assert r"S^{*} &= \frac{\Lambda}{\mu \mathcal{R}_0}" in found.latex()


@pytest.mark.parametrize("name", ["capped_treatment", pytest.param("eleven", marks=pytest.mark.slow)])
def test_a_kink_or_a_cubic_has_no_formula(model):
    assert hc.analyze(model).symbolic.endemic is None


@pytest.fixture
def saturating():
    m = hc.Model()
    S = m.compartment("S", 100)
    I = m.compartment("I", 1, infected=True)
    m.flow(None, S, 10)
    m.infection(S, I, 0.02 * S * I / (1 + 0.3 * I))
    m.flow(S, None, 0.1 * S)
    m.flow(I, None, 0.4 * I)
    return m


@pytest.fixture
def two_groups(within_host):
    return within_host.stratify("organ", ["blood", "gut"], shares=[0.3, 0.7], values={"delta": [0.7, 0.2]})


@pytest.fixture
def weak_second_strain(two_strains):
    two_strains.flow("I2", None, two_strains["I2"])
    return two_strains


@pytest.mark.parametrize("name", ["interference", "prep-screening", "saturating", "two_groups", "weak_second_strain"])
def test_a_proved_lyapunov_function_falls_everywhere(model):
    a = hc.analyze(model)
    assert (a.lyapunov.holds, a.lyapunov.evidence) == (True, "symbolic")
    system = System(model)
    symbols = [sp.Symbol(name) for name in system.states]
    rest = np.array(list(a.equilibria[-1].state.values()))
    rng = np.random.default_rng(0)
    x = np.where(rest > 0, rest, 1) * np.exp(rng.normal(size=(3000, len(rest))) * rng.uniform(0, 3, (3000, 1)))
    change = ca.Function("rhs", [system.x], [system.rhs])(x.T).full()
    parts = [
        sp.lambdify(symbols, a.lyapunov.function.diff(s))(*x.T) * row for s, row in zip(symbols, change, strict=True)
    ]
    assert (np.sum(parts, axis=0) <= 1e-9 * np.abs(parts).sum(axis=0)).all()


@pytest.mark.parametrize("name", ["seir", "host_vector", "sia-births"])
def test_a_population_of_fixed_size_is_proved_stable(model):
    a = hc.analyze(model)
    assert (a.lyapunov.holds, a.lyapunov.evidence) == (True, "symbolic")
    assert "size that it keeps" in a.lyapunov.reason


def test_standard_incidence_is_proved_only_without_deaths_from_aids():
    m = hc.models.get("adherence")
    assert [hc.analyze(m, {"d": d}).lyapunov.evidence for d in (0, 1e-12, 0.1)] == ["symbolic", "sampled", "sampled"]


@pytest.mark.parametrize("name", ["leaky_vaccine", "two_strains", "convex", "capped_treatment"])
def test_two_endemic_states_refute_global_stability(model):
    found = hc.analyze(model).lyapunov
    assert (found.holds, found.evidence, found.function) == (False, "counterexample", None)
    end = hc.simulate(model, 1, found.counterexample).table.iloc[-1]
    assert {name: end[name] for name in found.counterexample} == approx(found.counterexample)


def test_a_limit_cycle_refutes_it_and_no_endemic_state_leaves_it_open(cycling):
    assert hc.analyze(cycling, {"K": 4}).lyapunov.holds is False
    found = hc.analyze(cycling, {"beta": 0.1}).lyapunov
    assert (found.holds, found.evidence) == (None, "none")


def test_a_stable_state_inside_a_limit_cycle_is_not_called_globally_stable():
    """In logarithms, runs turn about the equilibrium, and those beyond a radius of 0.5 move out to one of 2."""
    m = hc.Model()
    S = m.compartment("S", 1)
    I = m.compartment("I", 1, infected=True)
    radius = ca.log(S + 1e-30) ** 2 + ca.log(I + 1e-30) ** 2
    push = -0.2 * (radius - 0.25) * (radius - 4) / (1 + radius**2)
    m.flow(None, S, S * (push * ca.log(S + 1e-30) - ca.log(I + 1e-30)) + 5 * S)
    m.flow(S, None, 5 * S)
    m.infection(None, I, I * (push * ca.log(I + 1e-30) + ca.log(S + 1e-30)) + 5 * I)
    m.flow(I, None, 5 * I)
    a = hc.analyze(m)
    assert [e.stable for e in a.equilibria if e.endemic] == [True]
    assert a.lyapunov.holds is not True
