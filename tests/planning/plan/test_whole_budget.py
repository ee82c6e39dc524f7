"""Envelopes for the whole response, tables of spending and funding, and advice that can be defended."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

import hivctl as hc
from hivctl.planning._course import course
from hivctl.planning.plan import Plan, default_programmes, parse_settings

pytestmark = pytest.mark.filterwarnings("ignore::hivctl.HivctlWarning")

SMALL = {"years": 8, "years_after": 6, "draws": 8, "report_draws": 50, "knots": 3}
ONE_YEAR = {"objective": "infections", "years": 1, "years_after": 0, "discount": 0.0, "draws": 1, "report_draws": 50}
PREP = {"mechanism": "protection", "effect": 0.8, "unit_cost": 100, "today_coverage": 0.1, "reach": 0.5}


def written(folder, name, text):
    (path := folder / name).write_text(text)
    return path


def cash(plan, scenario="optimal"):
    return plan.lines[plan.lines["scenario"] == scenario].pivot(index="year", columns="line", values="usd")


def levels(plan, scenario="optimal"):
    return plan.schedules[scenario].filter(like="_level").rename(columns=lambda name: name.removesuffix("_level"))


@pytest.fixture(scope="module")
def hazards(fit_of):
    """900,000 people at a hazard of 0.001 and 100,000 at 0.01, from 2014."""
    m = hc.Model("constant hazards")
    hazard = m.parameter("hazard", 0.001)
    S = m.compartment("S", 1e6)
    I = m.compartment("I", 1e4, infected=True)
    m.infection(S, I, hazard * m.parameter("risk", 1) * S)
    m.flow(I, None, 0.1 * I, "hiv_death")
    m.declare(transmission=hazard)
    return fit_of(m.stratify("group", ["low", "high"], shares=[0.9, 0.1], values={"risk": [1, 10]}), 0.0)


def year_of(size, rate, left=1.0):
    """Infections in 2025 and person-years uninfected, with a share `left` of the hazard."""
    infections = size * np.exp(-11 * rate) * (1 - np.exp(-rate * left))
    return infections, infections / (rate * left)


def test_support_and_tied_money_by_hand(hazards, tmp_path):
    """Today's $20m is cut to $16m. Management is fixed, $5m is tied to the worse buy, and the rest fills the better."""
    spending = "programme,funder,usd\nART,state,4000000\nhigh,fund,1000000\nlow,fund,9000000\n"
    spending += "management,state,2000000\nsystems,fund,4000000\n"
    funding = "year,funder,usd,programme\n2025,state,11000000,\n2025,fund,5000000,low\n"
    plan = hc.plan(
        hazards,
        programmes=[hc.Programme("high", group="high", **PREP), hc.Programme("low", group="low", **PREP)],
        spending=written(tmp_path, "spending.csv", spending),
        funding=written(tmp_path, "funding.csv", funding),
        fixed=["management"],
        closing=1,
        **ONE_YEAR,
    )
    today = {"art": 4e6, "high": 1e6, "low": 9e6, "management": 2e6, "systems": 4e6}
    assert cash(plan, "status_quo").iloc[0].to_dict() == pytest.approx(today, rel=1e-4)
    prices = {each.name: each.price for each in plan.programmes}
    assert prices["high"] == pytest.approx(1e6 / (0.1 * year_of(1e5, 0.01)[1]), rel=1e-4)

    # Systems fall by a fifth, to $3.2m. ART's $4m hardly moves, which leaves $1.8m beside the tied $5m.
    spent = cash(plan).iloc[0]
    assert plan.trusted
    assert spent.sum() == pytest.approx(16e6, rel=5e-4)
    assert spent[["management", "systems", "low"]].tolist() == pytest.approx([2e6, 3.2e6, 5e6], rel=5e-4)
    assert spent["high"] == pytest.approx(5.8e6 - spent["art"], rel=3e-3)
    assert spent["art"] == pytest.approx(4e6, rel=0.005)

    def infections(size, rate, name):
        def left(coverage):
            return (1 - 0.8 * coverage) / (1 - 0.8 * 0.1)

        coverage = brentq(lambda c: prices[name] * c * year_of(size, rate, left(c))[1] - spent[name], 0, 1)
        return year_of(size, rate, left(coverage))[0]

    expected = infections(1e5, 0.01, "high") + infections(9e5, 0.001, "low")
    assert plan.scenarios["optimal"]["infections"] == pytest.approx(expected, rel=1e-4)
    gap = {"year": 2025, "need": 20e6, "available": 16e6, "gap": 4e6, "state": 11e6, "fund": 5e6}
    assert plan.funding.iloc[0].to_dict() == pytest.approx(gap, rel=1e-3)
    support = plan.tables["support"].set_index("rule")["support_usd"].to_dict()
    assert support == pytest.approx({"in proportion": 5.2e6, "cut first": 2e6, "kept": 6e6}, rel=1e-3)
    assert set(plan.allocation["programme"]) == {"art", "high", "low"}


def test_aimed_protection_and_cost_effectiveness_by_hand(hazards, tmp_path):
    programmes = [
        hc.Programme("art", unit_cost=0),
        hc.Programme("high", group="high", **PREP),
        hc.Programme("aimed", group="low", aim=3, **PREP),
    ]
    schedule = written(tmp_path, "own.csv", "year,aimed\n2025,0.3\n")
    plan = hc.plan(hazards, programmes=programmes, schedule=schedule, **ONE_YEAR)

    def covered(coverage):
        return 3 * coverage / (1 + 2 * coverage)

    left = (1 - 0.8 * covered(0.3)) / (1 - 0.8 * covered(0.1))
    expected = year_of(1e5, 0.01)[0] + year_of(9e5, 0.001, left)[0]
    assert plan.scenarios["own"]["infections"] == pytest.approx(expected, rel=1e-4)
    # A person-year in the high group averts 0.8 of a hazard that already has a tenth covered.
    table = plan.cost_effectiveness.set_index("programme")
    assert table.loc["high", "cost_per_infection"] == pytest.approx(100 / (0.8 * 0.01 / 0.92), rel=0.01)
    assert table.loc["high", "threshold_price"] == pytest.approx(
        100 * 500 / table.loc["high", "cost_per_daly"], rel=0.01
    )
    assert not table.loc["high", "cost_effective"]


@pytest.mark.parametrize("changes", ["infection; overdose=0.5", "infection; overdose_rate=0.5"])
def test_deaths_from_other_causes_count_and_everyone_served_is_paid_for(fit_of, tmp_path, changes):
    m = hc.Model("overdose")
    hazard = m.parameter("hazard", 1e-9)
    rate = m.parameter("overdose_rate", 0.02)
    S = m.compartment("S", 1e5)
    I = m.compartment("I", 1e5, infected=True)
    m.infection(S, I, hazard * S)
    m.flow(I, None, 1e-9 * I, "hiv_death")
    for people in (S, I):
        m.flow(people, None, rate * people, "overdose")
    m.declare(transmission=hazard)
    therapy = hc.Programme(
        "therapy", mechanism="protection", changes=changes, effect=0.1, unit_cost=9, serves="everyone"
    )
    schedule = written(tmp_path, "own.csv", "year,therapy\n2025,0.4\n")
    plan = hc.plan(fit_of(m, 0.0), programmes=[therapy], schedule=schedule, **ONE_YEAR)
    person_years = quad(lambda t: 2e5 * np.exp(-0.22 - 0.016 * t), 0, 1)[0]
    averted = plan.scenarios["own"]["averted"]
    assert cash(plan, "own")["therapy"].item() == pytest.approx(9 * 0.4 * person_years, rel=1e-4)
    assert averted["deaths"]["mean"] == pytest.approx(0.004 * person_years, rel=1e-3)
    assert averted["dalys"]["mean"] == pytest.approx(30 * 0.004 * person_years, rel=5e-3)


@pytest.fixture(scope="module")
def planner(grouped):
    return hc.Planner(grouped, **SMALL)


@pytest.fixture(scope="module")
def falling(planner):
    return planner.plan(total=["110%", "110%", 17e6, "60%"])


def test_every_dollar_is_in_a_line_and_each_year_keeps_to_its_cash(falling):
    total = np.array([22e6, 22e6, 17e6, *[12e6] * 5])
    today = cash(falling, "status_quo").iloc[0]
    assert falling.trusted
    assert today.sum() == pytest.approx(2e7)
    for scenario in ("optimal", "pro_rata", "art_protected"):
        spent = cash(falling, scenario)
        np.testing.assert_allclose(spent.sum(axis=1), total, rtol=1e-3)
        np.testing.assert_allclose(spent["not itemised"], today["not itemised"] * total / 2e7)
    np.testing.assert_allclose(falling.funding["gap"], cash(falling, "status_quo").sum(axis=1) - total)
    deaths = falling.tables["support"].set_index("rule")["deaths"]
    assert deaths["cut first"] < deaths["in proportion"] < deaths["kept"]


def test_the_minimum_package_goes_only_as_art_does(planner, falling):
    share = next(each.minimum for each in planner.programmes if each.name == "testing")
    package = share * levels(falling, "status_quo")["testing"].iloc[0]
    for scenario in ("optimal", "art_protected"):
        planned = levels(falling, scenario)
        rationed = planned["art"] < 1
        assert rationed.any() and not rationed.all()
        assert (planned.loc[~rationed, "testing"] >= package * (1 - 1e-6)).all()
        assert planned.loc[rationed, "testing"].between(0.4 * package, package).all()
        assert planned[rationed].drop(columns=["art", "testing"]).max(axis=None) == 0
    deaths = falling.outcomes["deaths"]
    assert deaths["optimal"] < deaths["art_protected"] < deaths["pro_rata"]


def test_nothing_is_started_that_the_money_will_soon_stop(falling):
    assert levels(falling)["long_acting_prep_sex_workers"].max() == 0
    closed = falling.conclusions.set_index("programme").loc["tracing"]
    assert closed["closes"] <= 2028
    assert f"closes in {closed['closes']:.0f}" in closed["path"]


def test_a_years_infections_and_deaths_are_its_totals(falling):
    """The cut comes on 1 January 2028, so the rates of that day would show none of its harm."""
    medians = falling.trajectories.query("output == 'aids_deaths'").set_index(["scenario", "year"])["median"]
    means = falling.yearly.query("output == 'deaths'").set_index(["scenario", "year"])["mean"]
    rises = [each["optimal", 2028] / each["optimal", 2027] for each in (medians, means)]
    assert rises[0] == pytest.approx(rises[1], rel=0.02)
    assert rises[0] > 1.2
    assert means["optimal"].sum() == pytest.approx(falling.scenarios["optimal"]["undiscounted"]["deaths"]["mean"])


def test_a_planner_gives_the_numbers_of_a_plan_whatever_it_was_asked_before(grouped, planner, falling, tmp_path):
    asked = {"total": "105%", "fixed": {"testing": 150_000}}
    own = written(tmp_path, "own.csv", "year,programme,people\n2026,testing,100000\n")
    plan = hc.plan(grouped, schedule=own, **asked, **SMALL)
    for scenario, score in (("optimal", planner.optimize(**asked)), ("own", planner.score(own, total="105%"))):
        score = pickle.loads(pickle.dumps(score))
        for table, rows in ((score.allocation, plan.allocation), (score.yearly, plan.yearly)):
            rows = rows[rows["scenario"] == scenario].reset_index(drop=True)
            shared = table.columns.intersection(rows.columns)
            pd.testing.assert_frame_equal(table[shared], rows[shared], rtol=1e-6)
        np.testing.assert_allclose(score.money["envelope"], 21e6)
    np.testing.assert_allclose(plan.schedule["tests"], 150_000, rtol=2e-3)
    pd.testing.assert_frame_equal(plan.cost_effectiveness, falling.cost_effectiveness)
    assert planner.score().totals["averted"].tolist() == [0, 0, 0]
    with pytest.raises(hc.InputError, match="needs a new Planner"):
        planner.optimize(years=3)


def test_health_never_improves_as_money_falls(planner):
    scores = [planner.optimize(total=f"{share}%") for share in (50, 70, 85, 100, 125)]
    assert all(score.trusted for score in scores)
    assert np.diff([score.totals.set_index("output").loc["dalys", "mean"] for score in scores]).max() < 0


def test_the_order_of_the_rows_changes_nothing(grouped, planner):
    rows = default_programmes(grouped.model, grouped.data)
    backwards = hc.Planner(grouped, programmes=rows[::-1], **SMALL)
    one, other = (
        each.optimize(total="110%").allocation.set_index(["year", "programme"]) for each in (planner, backwards)
    )
    # Dollars are added in the table's order, and the search can magnify that rounding up to its own tolerance.
    pd.testing.assert_frame_equal(one.sort_index(), other.sort_index(), rtol=1e-4, atol=1e-6)


def test_prep_for_a_key_population_keeps_its_outreach_open(grouped):
    """On its own merits, this outreach would close."""
    rows = [
        hc.Programme("outreach_sex_workers", effect=0.01),
        hc.Programme("long_acting_prep_sex_workers", unit_cost=5),
    ]
    score = hc.Planner(grouped, programmes=rows, **SMALL).optimize(total="110%")
    planned = score.allocation.pivot(index="year", columns="programme", values="level").iloc[-1]
    assert planned["outreach_sex_workers"] >= 0.99 * planned.filter(like="prep").sum() > 0.3


def test_two_equal_products_are_said_to_tie(hazards):
    rows = [
        hc.Programme(name, group="low", **PREP | {"today_coverage": 0.02, "reach": 0.06}) for name in ("one", "other")
    ]
    plan = hc.plan(hazards, programmes=[hc.Programme("art", unit_cost=0), *rows], budget=1.5, **ONE_YEAR)
    assert {*plan.ties.iloc[0][["programme", "rival"]]} == {"one", "other"}


@pytest.mark.slow
def test_targets_give_a_need_that_pays_for_them(grouped):
    targets = {"year": 2031, "on_art": 0.86}
    planner = hc.Planner(grouped, targets=targets, total="90%", **SMALL)
    short = planner.plan()
    assert short.trusted
    assert any("cannot meet the targets" in line for line in short.warnings)
    assert (levels(short, "targets")["testing"] >= levels(short, "status_quo")["testing"] - 1e-9).all()
    np.testing.assert_allclose(short.funding["need"], cash(short, "targets").sum(axis=1))
    enough = planner.optimize(total=list(1.01 * short.funding["need"]))
    assert enough.trusted
    assert not any("targets" in line for line in enough.warnings)


def test_tied_money_that_cannot_be_used_is_not_spent_elsewhere(planner, tmp_path):
    text = "year,funder,usd,programme\n2025,state,19000000,\n2025,fund,200000,PrEP\n2025,trust,3000000,outreach\n"
    plan = planner.plan(funding=written(tmp_path, "funding.csv", text))
    spent = cash(plan)
    assert plan.trusted
    assert (spent.filter(like="prep").sum(axis=1) >= 0.998 * 200_000).all()
    np.testing.assert_allclose(spent["outreach_sex_workers"] + spent["unallocated"], 3e6, rtol=0.01)
    np.testing.assert_allclose(spent.sum(axis=1), 22.2e6, rtol=1e-3)
    assert any("more than can be used" in line for line in plan.warnings)
    again = Plan.from_dict(json.loads(json.dumps(plan.to_dict(), allow_nan=False)), plan.fit)
    for name in ("lines", "funding", "cost_effectiveness", "yearly"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(plan, name))


def test_money_can_be_tied_to_a_lever(quick, tmp_path):
    text = "year,funder,usd,programme\n2025,state,30000000,\n2025,fund,1000000,PrEP\n"
    plan = quick(funding=written(tmp_path, "funding.csv", text), years=3, costs={"prep": 2000})
    assert (cash(plan)["prep"] >= 0.99e6).all()
    np.testing.assert_allclose(cash(plan).sum(axis=1), 31e6, rtol=2e-3)


def test_a_lever_that_other_lines_pay_for_costs_exactly_nothing_today(country, tmp_path):
    spending = written(tmp_path, "spending.csv", "programme,usd\nART,200m\nTesting,90m")
    planner = hc.Planner(country(), spending=spending, years=3, years_after=2, draws=4, report_draws=50)
    assert (planner.score().allocation.query("programme == 'treatment'")["usd"] == 0).all()


def test_a_partial_table_of_spending_is_still_todays_total(grouped, tmp_path):
    text = "programme,funder,usd\nART,state,9000000\ntesting,fund,1000000\ntracing,fund,0\nsalaries,state,2000000\n"
    plan = hc.plan(grouped, spending=written(tmp_path, "spending.csv", text), total="110%", **SMALL)
    assert plan.whole["today_total"] == pytest.approx(12e6)
    assert cash(plan, "status_quo").iloc[0].sum() == pytest.approx(12e6, rel=1e-4)
    assert levels(plan, "status_quo")["tracing"].max() == 0
    assert (levels(plan)["retention"] >= 0.1 - 1e-9).all()
    assert any("no money for retention" in line for line in plan.warnings)


def test_prices_by_year_and_the_position_after_a_cut(grouped, planner):
    before = planner.score().allocation.set_index(["programme", "year"])
    rows = [hc.Programme("testing", after_cut=80_000), hc.Programme("art", after_cut=40_000)]
    after = hc.Planner(grouped, programmes=rows, costs={"ART": {2028: 90}}, **SMALL)
    now = after.score()
    table = now.allocation.set_index(["programme", "year"])
    assert after.trusted
    assert table["people"][["testing", "art"]].xs(2025, level="year").tolist() == pytest.approx([8e4, 4e4], rel=0.03)
    np.testing.assert_allclose((table["usd"] / table["people"])["art"], [150] * 3 + [90] * 5, rtol=0.01)
    lost = (before["usd"] - table["usd"]).xs(2025, level="year").sum()
    assert after.today_total == pytest.approx(planner.today_total - lost, rel=1e-4)
    assert now.totals["mean"].gt(planner.score().totals["mean"]).all()


def test_what_cannot_be_given_is_said(hazards, tmp_path):
    rows = [
        hc.Programme(name, group="high", mechanism="protection", effect=0.6, unit_cost=0.1, family="prep")
        for name in "ab"
    ]
    schedules = [
        written(tmp_path, "both.csv", "year,a,b\n2025,0.9,0.9\n"),
        written(tmp_path, "many.csv", "year,programme,people\n2025,a,5000000\n"),
    ]
    rows = [hc.Programme("art", today=9e4), *(each.amended(floor=80_000) for each in rows)]
    plan = hc.plan(hazards, programmes=rows, schedule=schedules, **ONE_YEAR)
    assert plan.own_scenarios == ["both", "many"]
    for scenario in ("both", "many", "optimal"):
        assert levels(plan, scenario).sum(axis=1).item() == pytest.approx(1)
    for words in (("both.csv", "two products"), ("many.csv", "too large"), ("floor of b",), ("ART", "is not used")):
        assert any(all(word in line for word in words) for line in plan.warnings), words


def test_an_amount_near_the_reported_total_is_queried(planner):
    with pytest.warns(hc.HivctlWarning, match="give it as total"):
        planner.score(amount=19e6, by_year=True)


def test_fixed_support_that_takes_all_the_money_is_refused(planner):
    with pytest.raises(hc.InputError, match="support that is fixed"):
        planner.optimize(total="30%", fixed=["not itemised"])


@pytest.mark.parametrize(
    ("given", "read"),
    [("70 %", "70%"), ("$480m", 4.8e8), ("480,000,000", 4.8e8), ("100%,1.2bn,5e8", ["100%", 1.2e9, 5e8])],
)
def test_a_total_may_be_typed_freely(given, read):
    assert parse_settings({"total": given}).total == read


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"total": 0.7}, 'write "70%"'),
        ({"total": "plenty"}, "such as 70%"),
        ({"total": "0%"}, "above zero"),
        ({"total": "70%", "budget": 0.7}, "not both"),
        ({"total": "70%", "by_year": False}, "its own cash"),
    ],
)
def test_a_bad_total_is_refused(given, message):
    with pytest.raises(hc.InputError, match=message):
        parse_settings(given)


@pytest.mark.parametrize(
    ("path", "today", "said"),
    [
        ([0.2, 0, 0, 0, 0, 0, 0], 0, ("start", "starts in 2027, then closes in 2028")),
        ([0, 0, 0, 0, 0, 0.1, 0.2], 0, ("start later", "starts in 2032, then rises until 2033")),
        ([0.6, 0.4, 0.2, 0.1, 0, 0, 0], 1, ("stop", "closes in 2031")),
        ([2, 2, 0.5, 0.2, 0.3, 0.2, 0.2], 1, ("expand, then reduce", "rises in 2027, then falls until 2030")),
        ([1, 1.02, 1, 1, 1, 1, 1], 1, ("keep", "stays near today's level")),
    ],
)
def test_a_verdict_describes_the_path(path, today, said):
    assert course(np.array(path, dtype=float), today, range(2027, 2034), range(2027, 2032))[:2] == said


@given(st.lists(st.floats(0, 3), min_size=1, max_size=20), st.sampled_from([0.0, 1.0]))
@settings(derandomize=True, max_examples=200, deadline=None)
def test_any_closure_is_named(path, today):
    years = range(2027, 2027 + len(path))
    said = course(np.array(path), today, years, years[:5])
    if today and min(path) == 0:
        assert said.closes <= years[path.index(0)]
        assert "closes" in said.path
