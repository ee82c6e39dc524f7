"""Writing the same equations another way, counting, or storing an analysis changes none of its results."""

import json
import pickle
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import hivctl as hc

MODELS = ["adherence", "dual-protection", "interference", "prep-awareness", "sia-births"]


def rewritten(model, seed):
    """With aliases, rates held in parameters, flows in pieces, N as a sum, a counter, and all in another order."""
    rng = np.random.default_rng(seed)
    new = hc.Model(model.name)
    meanings = {}
    for name, parameter in model.parameters.items():
        symbol = new.parameter(name, parameter.value, bounds=parameter.bounds)
        if rng.random() < 0.6:
            symbol = new.parameter(f"{name}_again", 1.0 * symbol)
        if rng.random() < 0.3:
            symbol = 4 * new.parameter(f"{name}_quarter", symbol / 4)
        meanings[name] = symbol
    for name in map(str, rng.permutation(list(model.compartments))):
        compartment = model.compartments[name]
        meanings[name] = new.compartment(name, compartment.start, infected=compartment.infected)
    everyone = new.parameter("everyone", sum(new[name] for name in new.people)) if rng.random() < 0.5 else new.N
    old = ca.vertcat(model.N, *(model[name] for name in meanings))
    for k in rng.permutation(len(model.flows)):
        flow = model.flows[k]
        rate = ca.substitute(flow.rate, old, ca.vertcat(everyone, *meanings.values()))
        if rng.random() < 0.4:
            rate = new.parameter(f"rate_{k}", rate)
        for share in (0.25, 0.75) if rng.random() < 0.3 else (1,):
            (new.infection if flow.infection else new.flow)(flow.source, flow.target, share * rate)
        if rng.random() < 0.3:
            new.counter(f"count_{k}", rate)
    return new


def assert_same(found, expected):
    assert found.r0 == approx(expected.r0)
    for name in ("elasticities", "prevalence_elasticities", "r0_by_compartment", "r0_by_group", "r0_by_strain"):
        assert getattr(found, name) == approx(getattr(expected, name), abs=1e-8), name
    assert found.notes == expected.notes
    for one, other in zip(found.equilibria, expected.equilibria, strict=True):
        assert one.state == approx(other.state)
        assert one.prevalence == approx(other.prevalence)
        assert one.eigenvalues == approx(other.eigenvalues)


@settings(max_examples=8)
@given(st.sampled_from(MODELS), st.integers(0, 1000))
def test_rewriting_a_model_changes_no_analysis(name, seed):
    expected = hc.analyze(hc.models.get(name))
    found = hc.analyze(rewritten(expected.model, seed))
    assert_same(found, expected)
    strongest = max(expected.elasticities, key=expected.elasticities.get)
    assert found.threshold(strongest) == approx(expected.threshold(strongest))
    assert found.effective(10).to_numpy() == approx(expected.effective(10).to_numpy(), rel=1e-5)
    assert {key: check.holds for key, check in found.checks.items()} == {
        key: check.holds for key, check in expected.checks.items()
    }
    assert set(found.sensitivity(samples=32, seed=1).ranges) == set(expected.sensitivity(samples=32, seed=1).ranges)


def test_rewriting_changes_no_formula_or_bifurcation(leaky_vaccine):
    other = rewritten(leaky_vaccine, 1)
    assert hc.bifurcation(other, "sigma", (0.05, 0.25)).folds == approx([0.08913055])
    a = hc.analyze(other)
    assert float(a.symbolic.r0.subs(a.values)) == approx(0.921731, abs=5e-7)


def test_a_rate_held_in_a_parameter_is_among_the_equations(sir):
    hazard = sir.parameter("hazard", 2 * sir.parameter("share", sir["I"] / sir.N))
    sir.infection("S", "I", hazard * sir["S"])
    lines = [" ".join(line.split()) for line in hc.analyze(sir).equations().splitlines()]
    assert lines[:4] == ["N = I + R + S", "share = I/N", "hazard = 2*share", "foi = I*beta*(1 - u)/N + hazard"]


def test_a_counter_is_no_part_of_an_equilibrium_or_its_picture(seir):
    expected = hc.analyze(seir.copy())
    seir.counter("cases", seir["sigma"] * seir["E"])
    found = hc.analyze(seir)
    assert_same(found, expected)
    assert "cases" not in repr(found)
    assert not any("cases" in text.get_text() for text in found.diagram().axes[0].texts)
    assert "N      = E + I + R + S" in found.equations()


def test_an_improper_counter_in_n_is_named_with_its_remedy(seir):
    seir.flow(None, seir.compartment("cases"), seir["sigma"] * seir["E"])
    assert "model.counter" in " ".join(hc.analyze(seir).notes)


@pytest.fixture
def fitted(closed_sirs):
    """Its params hold a formula, whose symbols must stay those of the model."""
    draws = pd.DataFrame({"beta": np.linspace(3e-4, 6e-4, 21)})
    params = {"nu": closed_sirs["gamma"] / 2, "gamma": hc.Curve([0, 10], [0.1, 0.3])}
    return hc.analyze(SimpleNamespace(model=closed_sirs, params=params, draws=draws, converged=False), at=5)


def test_results_pickle(fitted):
    fresh = pickle.loads(pickle.dumps(fitted))
    expected = fitted.to_dict()
    assert fresh.to_dict() == pickle.loads(pickle.dumps(fitted)).to_dict() == expected
    others = [
        hc.bifurcation(fitted.model, "gamma", (0.1, 1)),
        fitted.sweep({"beta": (0, 1e-3)}),
        fitted.sensitivity(samples=32, seed=1),
        fitted.symbolic,
        fitted.checks,
    ]
    assert repr(pickle.loads(pickle.dumps(others))) == repr(others)


def test_an_analysis_is_saved_with_its_report_and_loaded(fitted, tmp_path):
    folder = hc.save(fitted, tmp_path / "out")
    again = hc.load(folder)
    assert again.to_dict() == fitted.to_dict()
    assert again.threshold("beta") == approx(0.2 / 1000)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["trusted"] is False
    assert "not converged" in (folder / "report.html").read_text(encoding="utf-8")
    (folder / "analysis.json").write_text('{"format_version": 1}')
    with pytest.raises(hc.InputError, match="damaged"):
        hc.load(folder)
