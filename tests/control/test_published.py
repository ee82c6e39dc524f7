"""Problems from the literature. Values not printed there come from Hermite-Simpson collocation."""

import numpy as np
import pytest

import hivctl as hc


def at(solution, name, times):
    return np.interp(times, solution.table.index, solution.table[name])


def sica(beta):
    """Campos, Silva and Torres (2020), Math. Comput. Appl. 25(1)."""
    m, b = hc.Model("sica"), 2.1 / 69.54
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
    found, times = sica(1.9), [1, 2, 5, 10, 15, 19]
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
    u1, u2, T, V = m.parameter("u1", 0), m.parameter("u2", 0), m.compartment("T", 400), m.compartment("V", 3)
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
