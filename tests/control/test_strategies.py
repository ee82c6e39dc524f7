import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import simpson

import hivctl as hc
from hivctl.control._strategies import ranked

INFECTIONS = hc.integral("new_infections")


def table_of(**points):
    rows = {name: (cost, -averted, True) for name, (cost, averted) in points.items()}
    return ranked(pd.DataFrame.from_dict(rows, orient="index", columns=["cost", "effect", "trusted"]))


def test_a_term_has_its_value_under_any_schedule(hiv, effort, best):
    times = np.linspace(0, 15, 1501)
    ramp = hc.Curve([0, 15], [0, 0.6])
    for schedule, params in ((None, best.controls), ({}, {}), ({"treat": ramp}, {"treat": ramp})):
        run = hc.simulate(hiv, params=params, times=times).table
        assert best.value(hc.integral(hiv["I"]), schedule) == pytest.approx(simpson(run["I"], x=times), rel=1e-6)
    assert best.value(effort, {"treat": ramp}) == pytest.approx(1000 * 0.6**2 * 15 / 3)
    assert best.value(hc.integral("I") + effort) == pytest.approx(best.objective, rel=1e-8)
    assert best.value(hc.always(hiv["T"] <= 0)) == pytest.approx(best.table["T"].max(), rel=1e-4)


def test_each_strategy_is_the_optimum_of_its_own_controls(hiv, effort, best):
    table = best.strategies(cost=effort, effect=INFECTIONS)
    assert set(table.index) == {"none", "prevent", "treat", "prevent + treat"}
    alone = hc.optimize(hiv, {"treat": (0, 1)}, 15, minimize=hc.integral("I") + effort, intervals=100)
    averted = alone.value(INFECTIONS, {}) - alone.value(INFECTIONS)
    expected = [alone.objective, alone.value(effort), averted, alone.value(effort) / averted]
    assert table.loc["treat", ["objective", "cost", "averted", "acer"]].tolist() == pytest.approx(expected, rel=1e-4)
    assert table["objective"].idxmin() == "prevent + treat"
    assert len(best.plot_strategies().legends[0].get_texts()) == 4


def test_strategies_can_be_chosen_and_given_another_comparator(effort, best):
    table = best.strategies(effort, INFECTIONS, only=[["treat"]], unused={"prevent": 0.1})
    assert list(table.index) == ["none", "treat"]
    assert table.loc["none", "effect"] == pytest.approx(best.value(INFECTIONS, {"prevent": 0.1}))


def test_a_strategy_that_cannot_meet_the_constraints_is_marked(hiv, effort):
    controls = {"prevent": (0, 0.05), "treat": (0, 1)}
    found = hc.optimize(hiv, controls, 10, minimize=effort, subject_to=hc.final("I") <= 500, intervals=20, starts=1)
    table = found.strategies(effort, INFECTIONS)
    assert table.loc["prevent", "dominance"] == "infeasible"
    assert table.loc["treat", "cost"] > found.objective


def test_dominance_and_ratios_worked_by_hand():
    table = table_of(none=(0, 0), a=(100, 10), b=(300, 12), c=(400, 20), d=(450, 15), e=(900, 25))
    assert table["dominance"].tolist() == ["", "", "extendedly dominated", "", "dominated", ""]
    assert table["icer"].dropna().to_dict() == {"a": 10, "c": 30, "e": 100}
    assert table.loc["d", "acer"] == 30


def test_a_strategy_that_saves_money_dominates_doing_nothing():
    table = table_of(none=(50, 0), a=(20, 5), b=(80, 8))
    assert table["dominance"].to_dict() == {"a": "", "none": "dominated", "b": ""}
    assert table.loc["b", "icer"] == 20


@given(st.integers(0, 10_000))
@settings(derandomize=True, max_examples=25, deadline=None)
def test_the_frontier_holds_the_best_net_benefit_at_every_price(seed):
    points = np.random.default_rng(seed).uniform(-0.2, 1, (7, 2))
    table = table_of(none=(0, 0), **{f"s{k}": point for k, point in enumerate(points)})
    prices = np.logspace(-5, 5, 20_001)
    benefits = np.outer(prices, table["averted"]) - table["cost"].to_numpy()
    assert set(table.index[benefits.argmax(axis=1)]) == set(table.index[table["dominance"] == ""])


def test_a_benefit_given_as_the_effect_is_pointed_out(effort, best):
    with pytest.warns(hc.HivctlWarning, match="put a minus before a benefit"):
        best.strategies(effort, hc.final("S"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": 3}, "cost must be made of"),
        ({"effect": INFECTIONS <= 1}, "no <= or >="),
        ({"only": "treat"}, "list of strategies"),
        ({"only": [["treet"]]}, "Did you mean 'treat'"),
        ({"unused": {"beta": 0}}, "Unknown control"),
    ],
)
def test_bad_strategies_are_refused(effort, best, change, message):
    with pytest.raises(hc.InputError, match=message):
        best.strategies(**{"cost": effort, "effect": INFECTIONS} | change)


def test_the_efficiency_index_is_the_share_of_the_effect_averted(hiv, effort, best):
    table = best.strategies(effort, INFECTIONS)
    untreated, treated = (
        hc.simulate(hiv, 15, params, outputs=["cumulative_infections"]).table["cumulative_infections"].iloc[-1]
        for params in ({}, best.controls)
    )
    assert table.loc["none", "efficiency_index"] == 0
    assert table.loc["prevent + treat", "efficiency_index"] == pytest.approx(100 * (1 - treated / untreated), rel=1e-5)
    assert table_of(none=(0, 0), a=(1, 2))["efficiency_index"].isna().all()


def test_the_table_comes_as_latex(effort, best):
    table = best.strategies(effort, INFECTIONS)
    rows = [row.split(" & ") for row in best.strategies_latex().splitlines() if " & " in row]
    (both,) = (row for row in rows if "prevent" in row[0] and "treat" in row[0])
    assert len(rows) == 1 + len(table)
    assert f"${table.loc['prevent + treat', 'efficiency_index']:.1f}$" in both[3]


def test_the_plot_has_the_run_with_no_control(hiv, best):
    for unused, options in (({}, {}), ({"treat": 0.2}, {"unused": {"treat": 0.2}})):
        figure = best.plot("I", width="single", **options)
        optimal, without = figure.axes[0].lines
        expected = hc.simulate(hiv, params=unused, times=best.table.index).table["I"]
        assert optimal.get_ydata() == pytest.approx(best.table["I"].to_numpy())
        assert without.get_ydata() == pytest.approx(expected.to_numpy(), rel=1e-6)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Optimal control", "No control"]
    assert figure.axes[0].get_ylabel() == hiv.label("I")
    assert len(best.plot("I", compare=False).axes[0].lines) == 1
