import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hivctl as hc
from hivctl.dynamics import check_counters
from hivctl.epi import flow_kinds


def epidemic(aliases=0, merged=False, multiple=False):
    """Always 100 AIDS deaths a year at the start, however the exits are written."""
    m = hc.Model("treat")
    beta = m.parameter("beta", 0.3)
    other = mu = m.parameter("mu", 0.025)
    for depth in range(aliases):
        other = m.parameter(f"mu{depth}", 0.5 * other + mu / 2)
    hiv = m.parameter("delta", 4 * mu if multiple else 0.1)
    S = m.compartment("S", 1e6)
    I = m.compartment("I", 1e3, infected=True)
    m.flow(None, S, 3e4)
    m.infection(S, I, beta * S * I / m.N)
    m.flow(S, None, other * S)
    for rate in [m.parameter("exit", hiv + other)] if merged else [hiv, other]:
        m.flow(I, None, rate * I)
    m.declare(transmission=beta, mortality=mu)
    return m


@settings(max_examples=16, deadline=None, derandomize=True)
@given(st.integers(0, 3), st.booleans(), st.booleans())
def test_how_exits_are_written_does_not_change_aids_deaths(aliases, merged, multiple):
    m = epidemic(aliases, merged, multiple)
    m.output("others", m.rate("other_death", role="infected"))
    first = hc.simulate(m, 1, outputs=["aids_deaths"]).table.iloc[0]
    assert (first["aids_deaths"], first["others"]) == pytest.approx((100, 25))


def test_kinds_are_inferred_from_roles():
    m = hc.models.get("cascade")
    kinds = {(flow.source, flow.target): kind for flow, kind in zip(m.flows, flow_kinds(m), strict=True)}
    assert kinds["U_L", "D_L"] == "diagnosis"
    assert kinds["D_H", "T_H"] == kinds["A", "T_L"] == "art_start"
    assert kinds["T_L", "D_L"] == "art_dropout"
    assert kinds["T_L", "A"] == "progression"
    assert kinds["S_H", "P"] == "prep_start"
    assert [m.flows[k].source for k in m.select_flows("hiv_death")] == ["T_L", "T_H", "A"]


def test_a_counter_dilutes_nothing():
    m = epidemic()
    m.counter("cases", m.rate("infection"))
    table = hc.simulate(m, 400, outputs=["prevalence", "cumulative_infections"]).table.iloc[-1]
    assert table["prevalence"] == pytest.approx(1 - 0.125 / 0.3, rel=1e-4)
    assert table["cases"] == pytest.approx(table["cumulative_infections"])
    with warnings.catch_warnings(action="error"):
        check_counters(m)


def test_a_count_written_as_a_compartment_is_warned_of():
    m = epidemic()
    m.flow(None, m.compartment("money"), 200 * m["I"])
    with pytest.warns(hc.HivctlWarning, match=r"model.counter\('money'"):
        check_counters(m)
