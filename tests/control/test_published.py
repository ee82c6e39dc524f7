"""Problems from the literature. Values not printed there come from Hermite-Simpson collocation."""

import casadi as ca
import numpy as np
import pytest

import hivctl as hc


def at(solution, name, times):
    return np.interp(times, solution.table.index, solution.table[name])


def sica(beta):
    """Campos, Silva and Torres (2020), Math. Comput. Appl. 25(1)."""
    m = hc.Model("sica")
    b = 2.1 / 69.54
    u = m.parameter("u", 0)
    s, i, c, a = (m.compartment(name, start) for name, start in zip("sica", (0.6, 0.2, 0.1, 0.1), strict=True))
    m.flow(None, s, b)
    m.flow(s, i, (1 - u) * beta * (i + 0.015 * c + 1.3 * a) * s)
    for source, target, rate in ((i, c, 1), (i, a, 0.1), (a, i, 0.33), (c, i, 0.09), (a, None, 1)):
        m.flow(source, target, rate * source)
    for share in (s, i, c, a):
        m.flow(share, None, (b - a) * share)
    return hc.optimize(m, {"u": (0, 0.5)}, 20, maximize=hc.integral(s - i - u**2), starts=1)


def test_sica_prevention_matches_the_published_path():
    found = sica(1.9)
    times = [1, 2, 5, 10, 15, 19]
    assert found.objective == pytest.approx(2.050275, rel=1e-5)
    assert at(found, "s", times) == pytest.approx(
        [0.502671, 0.443999, 0.339771, 0.224442, 0.171077, 0.151089], abs=2e-4
    )
    assert at(found, "i", times) == pytest.approx(
        [0.177221, 0.133740, 0.095193, 0.093117, 0.090189, 0.089416], abs=2e-4
    )
    assert at(found, "u", [*times, 20]) == pytest.approx([0.5, 0.5, 0.2780, 0.1449, 0.0809, 0.0250, 0], abs=2e-3)
    assert found.trusted
    assert found.checks["pontryagin_residual"] < 1e-3


def test_sica_with_lower_transmission():
    found = sica(1.6)
    assert found.objective == pytest.approx(3.225350, rel=1e-5)
    assert found.table.iloc[-1, :4].tolist() == pytest.approx([0.191716, 0.088001, 0.713797, 0.006487], abs=2e-4)


@pytest.mark.parametrize(("most", "objective", "cells"), [(5, 29514.4477, 988.414), (3, 29506.5995, 992.925)])
def test_two_drugs(most, objective, cells):
    """Joshi (2002), as in Betts' book, and with a limit on the virus that binds."""
    m = hc.Model("immunology")
    u1 = m.parameter("u1", 0)
    u2 = m.parameter("u2", 0)
    T = m.compartment("T", 400)
    V = m.compartment("V", 3)
    m.flow(None, T, 2 - 1.5 * V / (14 + V) + u1 * T)
    m.flow(T, None, 0.002 * T + 2.5e-4 * V * T)
    m.flow(None, V, 30 * (1 - u2) * V / (1 + V))
    m.flow(V, None, 0.007 * V * T)
    found = hc.optimize(
        m,
        {"u1": (0, 0.02), "u2": (0, 0.9)},
        50,
        maximize=hc.integral(T - 2.5e5 * u1**2 - 75 * u2**2),
        subject_to=[hc.always(T <= 1200), hc.always(V >= 0.05), hc.always(most >= V)],
        intervals=400,
        starts=1,
    )
    assert found.objective == pytest.approx(objective, rel=1e-6)
    assert found.table["T"].iloc[-1] == pytest.approx(cells, rel=1e-4)
    assert found.trusted
    assert found.table["V"].max() <= most * (1 + 1e-6)


def test_lockdown_is_one_block(sir):
    """EpiPolicies' SIR lockdown, whose continuous solution is u = 0.5 from 14.18 to 34.18."""
    m = sir()
    found = hc.optimize(
        m,
        {"u": (0, 0.5)},
        100,
        minimize=hc.final("cumulative_infections"),
        subject_to=[hc.integral(m["u"]) <= 10],
        intervals=400,
        starts=1,
    )
    assert found.objective == pytest.approx(0.5949025, abs=1e-5)
    assert at(found, "u", [5, 13.5, 15, 25, 33.5, 35, 80]) == pytest.approx([0, 0, 0.5, 0.5, 0.5, 0, 0], abs=1e-3)


@pytest.mark.parametrize(("groups", "objective"), [(3, 1.1001974), (9, 1.1004007)])
def test_an_epidemic_in_age_groups(groups, objective):
    """The objectives are those of collocation with every state unknown, which takes a minute for nine groups."""
    ages = np.arange(groups) / groups
    sizes = 1e6 * np.exp(-2 * ages)
    contacts = (1.5 * np.exp(-6 * np.abs(ages[:, None] - ages)) + 0.5) * np.exp(-ages)
    contacts *= 14.5 / np.abs(np.linalg.eigvals(contacts)).max()
    m = hc.Model("ages")
    u = m.parameter("u", 0)
    ill = ca.vertcat(*(m.compartment(f"I{k}", 1e-5 * size, infected=True) for k, size in enumerate(sizes)))
    hazards = 0.04 * (1 - u) * (contacts @ (ill / sizes))
    for k, size in enumerate(sizes):
        S = m.compartment(f"S{k}", (1 - 1e-5) * size)
        m.infection(S, ill[k], hazards[k] * S)
        m.flow(ill[k], m.compartment(f"R{k}", 0), ill[k] / 2.6)
    found = hc.optimize(m, {"u": (0, 0.5)}, 150, minimize=hc.integral(ca.sum1(ill) / sizes.sum() + 0.1 * u**2))
    assert found.trusted
    assert found.objective == pytest.approx(objective, rel=1e-7)


@pytest.mark.slow
def test_two_drugs_and_the_immune_response():
    """Adams, Banks, Kwon and Tran (2004). Full doses give -1.88e7, and plain single shooting reaches -2.80e10."""
    m = hc.Model("immune-response")
    e1 = m.parameter("e1", 0)
    e2 = m.parameter("e2", 0)
    starts = {"T1": 1e6, "T2": 3198, "I1": 1e-4, "I2": 1e-4, "V": 1, "E": 10}
    T1, T2, I1, I2, V, E = (m.compartment(name, start) for name, start in starts.items())
    first = (1 - e1) * 8e-7 * V * T1
    second = (1 - 0.34 * e1) * 1e-4 * V * T2
    I = I1 + I2
    for target, infected, supply, infections in ((T1, I1, 1e4, first), (T2, I2, 31.98, second)):
        m.flow(None, target, supply)
        m.flow(target, None, 0.01 * target)
        m.flow(target, infected, infections)
        m.flow(infected, None, (0.7 + 1e-5 * E) * infected)
    m.flow(None, V, 70 * (1 - e2) * I)
    m.flow(V, None, 13 * V + first + second)
    m.flow(None, E, 1 + 0.3 * I / (I + 100) * E)
    m.flow(E, None, (0.25 * I / (I + 500) + 0.1) * E)
    cost = hc.integral(0.1 * V + 2e4 * (e1**2 + e2**2) - 1000 * E)
    found = hc.optimize(m, {"e1": (0, 0.7), "e2": (0, 0.3)}, 400, minimize=cost)
    assert found.trusted
    assert found.objective <= -2.80e10
    assert found.value(cost, {"e1": 0.7, "e2": 0.3}) == pytest.approx(-1.88e7, rel=3e-3)


def test_prep_under_a_cap_on_enrolment():
    """After Silva and Torres (2018). The control has corners, so finer grids come nearer to 995.2414."""
    m = hc.Model("prep")
    u = m.parameter("u", 0)
    starts = {"S": 1e4, "I": 200, "C": 0, "A": 0, "E": 0}
    S, I, C, A, E = people = [m.compartment(name, start) for name, start in starts.items()]
    m.flow(None, S, m.N / 69.54)
    m.flow(S, I, 0.582 * (I + 0.04 * C + 1.35 * A) * S / m.N)
    for source, target, rate in ((I, C, 1), (I, A, 0.1), (A, I, 0.33), (C, I, 0.09), (S, E, u), (E, S, 0.001)):
        m.flow(source, target, rate * source)
    for group in people:
        m.flow(group, None, group / 69.54)
    found = hc.optimize(m, {"u": (0, 1)}, 25, minimize=hc.integral(I + u**2), subject_to=[hc.always(S * u <= 2000)])
    assert found.trusted
    assert found.objective == pytest.approx(995.2414, rel=1e-4)
    assert (found.table["S"] * found.table["u"]).max() == pytest.approx(2000, rel=1e-3)
    assert found.checks["pontryagin_residual"] < 1e-3


@pytest.mark.parametrize("until", [(0.5, 3), (0, 10)])
def test_a_tumour_is_treated_for_the_best_time(until):
    """Ledzewicz and Schaettler (2008), as in Betts' book."""
    m = hc.Model("tumour")
    u = m.parameter("u", 0)
    capacity = (5.83 / 0.00873) ** 1.5
    p = m.compartment("p", capacity / 2)
    q = m.compartment("q", capacity / 4)
    m.flow(p, None, 0.084 * p * ca.log(p / q))
    m.flow(None, q, q * (5.83 - 0.00873 * p ** (2 / 3) - 0.15 * u))
    found = hc.optimize(m, {"u": (0, 75)}, until, minimize=hc.final(p), subject_to=[hc.integral(u) <= 15])
    assert found.trusted
    assert found.objective == pytest.approx(7571.67158, rel=2e-6)
    assert found.until == pytest.approx(1.196, abs=2e-3)
