"""Equations, closed forms and proofs."""

import casadi as ca
import numpy as np
import pytest
import sympy as sp
from pytest import approx

import hivctl as hc
from hivctl.analysis import equations
from hivctl.dynamics import System


def evidence(analysis):
    return {name: check.evidence for name, check in analysis.checks.items()}


@pytest.mark.parametrize("name", hc.models.names())
def test_the_printed_equations_are_the_model(name):
    m = hc.models.get(name)
    system, x = System(m), np.arange(1.0, len(m.compartments) + 1) * 1e4
    known = {key: p.value for key, p in m.parameters.items()} | dict(zip(m.compartments, x, strict=True))
    for line in equations(m).splitlines():
        left, right = line.split(" = ")
        known[left.strip()] = float(sp.sympify(right, {key: sp.Float(value) for key, value in known.items()}))
    expected = ca.Function("rhs", [system.x], [system.rhs])(x).full().ravel()
    assert [known[f"{key}'"] for key in m.compartments] == approx(expected)


def test_latex(seir):
    a = hc.analyze(seir)
    assert r"\frac{dI}{dt} &= \sigma E - \left(\gamma + \mu\right) I" in a.equations(latex=True)
    assert a.formula(latex=True) == r"\frac{\beta \sigma}{\left(\gamma + \mu\right) \left(\mu + \sigma\right)}"


@pytest.mark.parametrize("name", ["host_vector", "cycling", "capped_treatment", "sica", "leaky_vaccine"])
def test_a_formula_follows_r0_to_other_values(request, name):
    a = hc.analyze(request.getfixturevalue(name))
    other = {key: value * (0.9 - 0.05 * k) for k, (key, value) in enumerate(a.values.items())}
    formula = sp.sympify(a.formula(), {key: sp.Float(value) for key, value in other.items()})
    assert float(formula) == approx(hc.analyze(a.model, other).r0)


def test_a_large_model_has_no_formula():
    assert hc.analyze(hc.models.get("cascade")).formula() is None


def test_what_can_be_proved_is(seir, host_vector):
    assert set(evidence(hc.analyze(seir)).values()) == set(evidence(hc.analyze(host_vector)).values()) == {"symbolic"}
    assert "at or below 144558" in str(hc.analyze(hc.models.get("adherence")).checks["bound"])


def test_what_is_only_sampled_is_not_called_a_proof(capped_treatment, cycling):
    assert "not proved" in str(hc.analyze(capped_treatment).checks["positivity"])
    assert evidence(hc.analyze(cycling)) == {
        "positivity": "symbolic",
        "bound": "none",
        "H1": "sampled",
        "H2": "symbolic",
    }


def test_a_violation_too_small_to_sample_is_not_proved_away(closed_sirs):
    """Infection outgrows its linear rate by a part in 10**12, and only where I is tiny."""
    m = closed_sirs
    m.infection("S", "I", 5e-4 * m["I"] * (m["R"] + (1 + 1e-12) * m["I"]) * m["S"] / 1000)
    assert evidence(hc.analyze(m))["H2"] == "sampled"


def test_a_counterexample_to_h2_is_one(leaky_vaccine):
    a = hc.analyze(leaky_vaccine)
    x, free = a.checks["H2"].counterexample, a.equilibria[0].state
    assert sum(x.values()) <= 1 and min(x.values()) >= 0
    assert x["S"] + 0.1 * x["V"] > free["S"] + 0.1 * free["V"]


def test_a_flow_that_does_not_stop_breaks_positivity(leaky_vaccine):
    leaky_vaccine.flow("S", "V", 1e-5)
    leaky_vaccine.flow("V", None, 2e-5)
    leaky_vaccine.flow("S", "R", 1e-5)
    check = hc.analyze(leaky_vaccine).checks["positivity"]
    assert check.holds is False
    assert 0 in (check.counterexample["S"], check.counterexample["V"])


def test_a_family_of_disease_free_states_breaks_h1(sir):
    assert hc.analyze(sir).checks["H1"].counterexample["R"] > 0
