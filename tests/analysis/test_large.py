"""Models with many compartments: the right results, in few words."""

import re
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

import hivctl as hc
from hivctl.analysis import diagram, effective_number, effective_numbers, equations
from hivctl.dynamics import System

AGES = ["15-24", "25-34", "35-49", "50+"]


def split(model, places):
    """Strata that differ in nothing, so every total is that of the model itself."""
    by_age = model.stratify("age", AGES, ageing=[0.1, 0.1, 0.07])
    return by_age.stratify("place", [f"p{k}" for k in range(places)])


def test_two_hundred_compartments_have_the_results_of_ten_and_fit_on_a_page():
    small = hc.analyze(hc.models.get("cascade"), {"beta": 0.3})
    large = hc.analyze(split(small.model, 5), {"beta": 0.3})
    assert len(large.model.compartments) == 200
    assert large.r0 == approx(small.r0)
    assert [e.prevalence for e in large.equilibria] == approx([e.prevalence for e in small.equilibria])
    assert large.prevalence_elasticities["beta"] == approx(small.prevalence_elasticities["beta"])
    lines = repr(large).splitlines()
    assert len(lines) < 70
    assert max(map(len, lines)) <= 100
    stage = next(line.split() for line in lines if line.startswith("T_H "))
    assert float(stage[-1].replace(",", "")) == approx(small.equilibria[1].state["T_H"], rel=1e-4)


def test_both_endemic_states_of_a_backward_bifurcation_are_found_in_a_large_model(leaky_vaccine):
    m = leaky_vaccine.stratify("place", [f"p{k}" for k in range(30)])
    found = hc.analyze(m).equilibria
    assert [e.prevalence for e in found] == approx([0, 0.0248889, 0.1914716], abs=5e-8)
    assert [e.stable for e in found] == [True, False, True]


def test_closed_strata_keep_their_totals(closed_sirs):
    m = closed_sirs.stratify("place", [f"p{k}" for k in range(12)])
    assert [e.prevalence for e in hc.analyze(m).equilibria] == approx([0, 0.2])


def test_intervals_over_the_draws_of_a_large_model(sica):
    draws = pd.DataFrame({"beta": np.linspace(0.1, 0.9, 30)})
    small, large = (hc.analyze(SimpleNamespace(model=m, params={}, draws=draws)) for m in (sica, split(sica, 2)))
    columns = ["r0", "endemic prevalence", "elasticity to etaA"]
    assert large.posterior[columns].to_numpy() == approx(small.posterior[columns].to_numpy())
    effective = large.effective_intervals(40)
    assert effective.loc[40, "median"] == approx(small.effective(40)[40], rel=0.01)
    assert effective.loc[0].tolist() == approx(small.intervals.loc["r0"].tolist(), rel=1e-3)
    assert [label.get_text() for label in large.plot().axes[1].get_yticklabels()] == ["$A$", "$C$", "$I$"]


def test_the_shorthand_of_a_large_model_is_the_model(sica):
    by_sex = sica.stratify("sex", ["female", "male"], values={"beta": [0.9, 0.6]}, mixing=[[0, 1], [1, 0]])
    m = by_sex.stratify("age", AGES, ageing=[0.1, 0.1, 0.07], mixing=np.eye(4) + 0.2)
    system = System(m)
    x = np.random.default_rng(0).uniform(1, 2, len(m.compartments))
    known = {name: p.value for name, p in m.parameters.items()} | dict(zip(m.compartments, x, strict=True))
    for line in equations(m).replace("\n    ", " ").splitlines():
        left, right = line.split(" = ")
        if total := re.fullmatch(r"total\((.*)\)", right):
            words = list(filter(None, total[1].split(", ")))
            labels = dict(word.split("=") for word in words if "=" in word)
            known[left] = sum(known[name] for name in m.select(*(w for w in words if "=" not in w), **labels))
        else:
            known[left] = float(sp.sympify(right, {key: sp.Float(value) for key, value in known.items()}))
    expected = ca.Function("rhs", [system.x], [system.rhs])(x).full().ravel()
    assert [known[f"{name}'"] for name in m.compartments] == approx(expected)
    one = equations(m, where={"sex": "male", "age": "50+"})
    assert re.findall(r"^(\w+)' =", one, re.MULTILINE) == m.select(sex="male", age="50+")


def test_the_diagram_of_a_stratified_model_has_a_box_for_each_stage(sica):
    fig = diagram(split(sica, 10))
    texts = [text.get_text() for text in fig.axes[0].texts]
    assert {text for text in texts if text.startswith("$")} == {"$S$", "$I$", "$C$", "$A$"}
    assert "160 compartments" in " ".join(texts)


@pytest.fixture
def chain():
    """Sixty stages of infection, with no labels."""
    m = hc.Model("chain")
    S = m.compartment("S", 1)
    stages = [m.compartment(f"I{k}", 0.001, infected=True) for k in range(60)]
    m.infection(S, stages[0], m.parameter("beta", 2) * S * sum(stages) / m.N)
    for stage, later in zip(stages, [*stages[1:], S], strict=True):
        m.flow(stage, later, 60 * stage)
    return m


def test_a_large_model_without_labels_is_summarised_too(chain):
    a = hc.analyze(chain)
    assert a.r0 == approx(2)
    assert a.equilibria[1].prevalence == approx(0.5)
    assert len(repr(a).splitlines()) < 40
    assert "46 others" in repr(a)
    assert a.diagram().get_suptitle() == "Flows among 61 compartments"


def test_long_work_reports_its_progress(chain, capsys, monkeypatch):
    monkeypatch.setattr("hivctl.analysis._numerics.QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    repr(hc.analyze(chain))
    printed = capsys.readouterr()
    assert "Searching for equilibria" in printed.err
    assert printed.out == ""


def test_a_small_group_that_sets_r0_is_named(sica):
    risk = {"shares": [0.98, 0.02], "mixing": [[1, 0.01], [0.1, 5]]}
    assert (
        "set almost wholly by risk high, 2.0% of people"
        in hc.analyze(sica.stratify("risk", ["low", "high"], **risk)).notes[0]
    )
    assert hc.analyze(sica.stratify("risk", ["low", "high"], shares=[0.98, 0.02])).notes == []


def test_the_smooth_effective_number_of_a_large_model_is_its_spectral_radius(sica):
    by_sex = sica.stratify("sex", ["female", "male"], values={"beta": [0.9, 0.6]}, mixing=[[0, 1], [1, 0]])
    system = System(by_sex.stratify("age", AGES, ageing=[0.1, 0.1, 0.07], mixing=np.eye(4) + 0.05))
    states = np.random.default_rng(0).uniform(0, 1, (5, len(system.states)))
    smooth = ca.Function("r", [system.x], [effective_number(system)])
    assert [float(smooth(x)) for x in states] == approx(effective_numbers(system, states, 0.0))


def test_the_callers_threads_are_limited_only_during_the_work(sir, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    during = []
    eigvals = np.linalg.eigvals
    monkeypatch.setattr(np.linalg, "eigvals", lambda matrix: during.append(threads()) or eigvals(matrix))
    with threadpool_limits(2):
        before = threads()
        repr(hc.analyze(sir))
        assert threads() == before
    assert during
    assert all(found <= {1} for found in during)
