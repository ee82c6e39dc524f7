"""Rewriting the equations, and checking the step in threads."""

import threading

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hivctl as hc
from hivctl.dynamics import BatchSolver, System
from hivctl.kernel import Graph
from hivctl.kernel._graph import collect_terms

X = ca.SX.sym("x", 3)
P = ca.SX.sym("p", 2)


def collected(expression):
    graph = Graph([X, P], [expression], reciprocals=True)
    collect_terms(graph, 0)
    return graph, ca.Function("f", [X, P], [ca.vertcat(*map(graph.expression, graph.outputs[0]))])


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_collecting_terms_changes_no_value(seed):
    random = np.random.default_rng(seed)
    made = [*ca.vertsplit(X), *ca.vertsplit(P), ca.SX(1), ca.SX(0.3)]
    for _ in range(25):
        a, b = (made[i] for i in random.integers(len(made), size=2))
        made.append([a + b, a - b, a * b, -a, 2 * a, a / (2 + ca.sin(b)), ca.fmax(a, b)][random.integers(7)])
    expression = ca.vertcat(*made[-6:])
    point = (random.normal(size=3), random.normal(size=2))
    expected = ca.Function("f", [X, P], [expression])(*point)
    np.testing.assert_allclose(collected(expression)[1](*point), expected, rtol=1e-11, atol=1e-12)


def test_outflows_from_one_compartment_become_one_product():
    graph, _ = collected(-P[0] * X[0] - P[1] * (0.3 * X[0]) - X[0] / 7)
    assert [graph.nodes[i].op for i in graph.needed(graph.outputs[0]) if graph.uses[i] & 1] == ["input", "mul"]


def test_a_small_difference_keeps_its_digits():
    _, function = collected(P[0] * (X[0] - X[1]) + X[2])
    assert float(function([1e15 + 1, 1e15, 0], [0.1, 0])) == 0.1


@pytest.mark.parametrize("kernel", ["native", "off"])
@pytest.mark.filterwarnings("ignore:The vector kernel")
def test_only_the_calling_thread_builds_solvers_or_runs_cvodes(kernel, monkeypatch):
    monkeypatch.setenv("HIVCTL_KERNEL", kernel)
    m = hc.Model()
    x = m.compartment("x", 1.0)
    m.flow(x, None, m.parameter("k", 1.0) * x)
    solver = BatchSolver(System(m, free=["k"]), ["x"], np.array([1.0, 9.0]), 0.0)
    asked = []
    on = solver.on
    cvodes = solver.cvodes
    solver.on = lambda *args: asked.append(("kernel", threading.current_thread())) or on(*args)
    solver.cvodes = lambda sets: asked.append(("cvodes", threading.current_thread())) or cvodes(sets)
    k = np.full((800, 1), 0.1)
    k[[5, 300, 301, 799]] = [[1e6], [3], [1e7], [8]]
    found = solver.checked(k, 1e-6, workers=3)
    np.testing.assert_allclose(found[..., 0], np.exp(-k * [1, 9]), rtol=2e-6, atol=1e-11)
    assert asked[-1][0] == "cvodes"
    assert {thread for _, thread in asked} == {threading.current_thread()}


def test_a_bump_that_two_even_steps_would_both_miss_is_found():
    m = hc.Model()
    x = m.compartment("x", 1.0)
    # Zero at every multiple of 1/4, where the first two grids look, and 1/2 on average.
    m.flow(x, None, 0.1 * ca.sin(4 * np.pi * m.t) ** 2 * x)
    found = hc.ensemble(m, {"x": [1.0]}, times=[16])["x"].item()
    assert found == pytest.approx(np.exp(-0.8), rel=2e-6)


def test_a_long_oscillation_is_refined_on_the_kernel():
    m = hc.Model()
    prey = m.compartment("prey", 3.0)
    hunters = m.compartment("hunters", 1.0)
    m.flow(None, prey, prey)
    m.flow(prey, hunters, prey * hunters)
    m.flow(hunters, None, hunters)
    solver = BatchSolver(System(m), ["prey"], np.arange(1.0, 301), 0.0)
    assert 0 < solver.refine(np.empty((1, 0)), 1e-3) <= 1e-3
    assert 0 < solver.steps < 10_000
