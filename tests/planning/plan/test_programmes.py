"""Plans of programmes, for a model with labels and no levers."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.planning.plan import (
    Plan,
    PlanProblem,
    default_programmes,
    parse_settings,
    read_programmes,
    with_start_year,
    write_programmes,
)
from hivctl.readers import Sources

SMALL = {"years": 8, "years_after": 6, "draws": 8, "report_draws": 50, "knots": 3}


@pytest.fixture(scope="module")
def planner(grouped):
    return PlanProblem(grouped, parse_settings(SMALL | {"frontier": [0.5, 0.75, 1.0, 1.25]}))


@pytest.fixture(scope="module")
def cut(planner):
    return planner.plan(budget=0.75)


def by_year(plan, scenario, column="usd"):
    rows = plan.allocation[plan.allocation["scenario"] == scenario]
    return rows.pivot(index="year", columns="programme", values=column)


def test_today_is_what_is_reported(cut):
    today = cut.today.set_index("measure")
    assert today.loc["tests", "model"] == pytest.approx(200_000, rel=0.02)
    assert today.loc["prep", "model"] == pytest.approx(0.44 * 2_000, rel=0.05)
    assert cut.other_spending == pytest.approx(2e7 - by_year(cut, "status_quo").iloc[0].sum())


def test_every_budget_has_an_answer_and_less_is_never_better(cut):
    table = cut.tables["frontier"]
    assert table["trusted"].all()
    assert (table["cost"] <= 1.005 * table["budget"] * cut.scenarios["status_quo"]["cost"]).all()
    assert table["dalys"].is_monotonic_decreasing
    assert (table["fewer_on_art"] > 0).tolist() == [True, True, False, False]
    assert cut.tables["ladder"].query("budget == 0.5 and usd > 0")["programme"].tolist() == ["art", "testing"]


def test_a_budget_holds_in_each_year_and_art_goes_last(cut):
    usual = by_year(cut, "status_quo")
    spent = by_year(cut, "optimal")
    assert cut.trusted
    assert (spent.sum(axis=1) <= 1.005 * 0.75 * usual.sum(axis=1)).all()
    assert spent.drop(columns=["art", "testing"]).loc[cut.losing_art["years"]].max(axis=None) == 0
    assert cut.losing_art["years"][0] == 2025


def test_a_cut_pro_rata_keeps_the_proportions_and_adds_deaths(cut):
    ratios = (by_year(cut, "pro_rata") / by_year(cut, "status_quo")).dropna(axis=1)
    np.testing.assert_allclose(ratios, 0.75, rtol=0.03)
    assert cut.comparisons["money_pro_rata"]["averted"]["deaths"]["upper"] < 0


def test_money_and_choices_add_up_by_either_route(cut):
    dalys = {name: each["averted"]["dalys"]["mean"] for name, each in cut.comparisons.items()}
    whole = cut.scenarios["optimal"]["averted"]["dalys"]["mean"]
    assert dalys["money"] + dalys["choices_today"] == pytest.approx(whole)
    assert dalys["money_pro_rata"] + dalys["choices"] == pytest.approx(whole)


def test_prices_are_drawn_about_their_unit_cost(cut):
    spent = by_year(cut, "status_quo")["testing"] / by_year(cut, "status_quo", "people")["testing"]
    np.testing.assert_allclose(spent, 6, rtol=0.005)
    cost = cut.scenarios["status_quo"]["intervals"]["cost"]
    assert cost["upper"] / cost["lower"] > 1.5


def test_a_price_for_the_dollar_gives_the_budget_that_has_that_price(grouped):
    """The rules that steady a schedule depend on its budget, so they are lifted."""
    planner = PlanProblem(grouped, parse_settings(SMALL | {"closing": 1.0}))
    offer = planner.offer(1.1)
    assert planner.offer_at(offer.gain).cost == pytest.approx(offer.cost, rel=0.015)


def test_a_cut_that_comes_and_ends(grouped):
    plan = hc.plan(grouped, budget=0.6, budget_from=2027, budget_until=2028, **SMALL)
    ratio = plan.schedule["total_usd"] / plan.schedules["status_quo"]["total_usd"]
    assert ratio.loc[2025:2028].tolist() == pytest.approx([1, 1, 0.6, 0.6], abs=0.005)
    assert 0.7 < ratio[2029] < 1.005
    assert plan.losing_art["years"] == [2027, 2028]


def test_limits_in_the_table_are_kept_and_money_that_buys_nothing_is_left(grouped):
    rows = {each.name: each for each in default_programmes(grouped.model, grouped.data)}
    rows["testing"] = rows["testing"].amended(ceiling=220_000)
    rows["tracing"] = rows["tracing"].amended(fixed=True)
    rows["retention"] = rows["retention"].amended(floor=9_000, ceiling=9_000)
    rows["useless"] = hc.Programme("useless", mechanism="protection", effect=0, unit_cost=1, today_coverage=0.1)
    plan = hc.plan(grouped, budget=3, programmes=list(rows.values()), **SMALL)
    levels = plan.schedule
    assert plan.trusted
    np.testing.assert_allclose(levels["tests"], 220_000, rtol=0.005)
    np.testing.assert_allclose(levels["retention_people"], 9_000, rtol=0.005)
    assert "tracing_level" not in levels
    assert levels["useless_level"].iloc[[0, 1, -1]].tolist() == pytest.approx([0.1 * 2 / 3, 0.1 * 4 / 9, 0], abs=1e-6)
    long_acting = levels["long_acting_prep_sex_workers_level"]
    assert long_acting.loc[:2026].max() == 0 < long_acting[2027]
    assert long_acting.diff().max() <= 0.1 + 1e-6
    assert (long_acting + levels["oral_prep_sex_workers_level"]).max() <= 0.5 + 1e-6
    assert plan.scenarios["optimal"]["cost"] < 0.5 * plan.budget
    assert any("left unspent" in line for line in plan.findings)
    assert plan.scenarios["pro_rata"]["cost"] <= 1.005 * plan.scenarios["optimal"]["cost"]


def test_art_may_be_given_up_for_something_better_if_the_user_says_so(grouped):
    vaccine = hc.Programme("vaccine", mechanism="protection", effect=0.95, unit_cost=1)
    settings = SMALL | {"budget": 1.0, "objective": "infections", "programmes": [vaccine]}
    protected = hc.plan(grouped, **settings)
    free = hc.plan(grouped, protect_art=False, **settings)
    assert free.trusted
    assert protected.losing_art["most_fewer"] == 0 < free.losing_art["most_fewer"]
    assert free.scenarios["optimal"]["infections"] < protected.scenarios["optimal"]["infections"]


def test_suppression_at_least_cost_and_an_own_schedule_in_people_and_dollars(grouped, tmp_path):
    (path := tmp_path / "own.csv").write_text(
        "year,programme,people,usd\n2026,testing,300000,\n2025,long_acting_prep_sex_workers,,230000\n2028,art,50000,\n"
    )
    plan = hc.plan(grouped, targets={"year": 2031, "suppressed": 0.92}, schedule=path, **SMALL)
    reached = plan.trajectories.query("output == 'suppression' and year == 2031").set_index("scenario")["median"]
    assert plan.trusted
    assert reached["status_quo"] < 0.91 < reached["optimal"] < 0.93
    people = by_year(plan, "own", "people")
    np.testing.assert_allclose(people["testing"].loc[2026:], 300_000, rtol=0.005)
    np.testing.assert_allclose(people["long_acting_prep_sex_workers"], 2_000, rtol=0.01)
    np.testing.assert_allclose(people["art"].loc[2028:], 50_000, rtol=0.005)
    assert plan.schedules["own"]["tracing_level"].tolist() == [0.3] * 8


def test_most_who_lose_art_in_a_shock_come_back_when_it_ends(grouped):
    plan = hc.plan(grouped, shock={"year": 2026, "years": 1, "depth": 0.8}, **SMALL | {"years": 4})
    on_art = plan.trajectories.query("output == 'on_art'").set_index(["scenario", "year"])["median"]
    before = on_art["status_quo", 2025]
    assert on_art["shock_status_quo", 2027] == pytest.approx(0.2 * before, rel=0.05)
    assert 0.9 * before < on_art["shock_status_quo", 2028] < on_art["status_quo", 2028]


def test_a_large_gap_from_what_is_reported_is_not_trusted(grouped, fit_of):
    fit = fit_of(grouped.model, reported={"on_art": 10_000})
    with pytest.warns(hc.HivctlWarning, match="People on ART: the model has .*reports 10,000.*Check the data"):
        assert not hc.plan(fit, **SMALL | {"years": 1, "years_after": 0}).trusted


def test_advice_that_rests_on_priors_says_so(cut):
    gaps = cut.conclusions.set_index("programme")["no_data_on"]
    assert gaps["oral_prep_sex_workers"] == "the number of sex workers or prevalence among sex workers"
    assert gaps["tracing"] == ""
    assert any("priors alone" in line and "oral PrEP, sex workers" in line for line in cut.findings)


def test_volumes_that_are_not_reported_are_assumed_aloud(grouped, fit_of):
    plan = hc.plan(fit_of(grouped.model, reported={"prevalence": 0.02}), **SMALL | {"years": 1, "years_after": 0})
    assert plan.trusted
    assert plan.schedules["status_quo"]["testing_level"].item() == pytest.approx(0.12)
    assert [line.split(":")[0] for line in plan.warnings] == ["Tests a year", "People on PrEP"]
    assert "assumes none" in plan.warnings[1]


def test_a_target_out_of_reach_does_not_buy_what_hardly_helps(grouped):
    faint = hc.Programme("faint", mechanism="protection", changes="rebound", effect=1e-3, unit_cost=1000)
    programmes = [*default_programmes(grouped.model, grouped.data), faint]
    with pytest.warns(hc.HivctlWarning, match="Set a later year"):
        plan = hc.plan(grouped, targets={"year": 2028, "suppressed": 0.99}, programmes=programmes, **SMALL)
    reached = plan.trajectories.query("output == 'suppression' and year == 2028").set_index("scenario")["median"]
    nearest = float(re.search(r"nearest in reach is (0\.\d+)", plan.warnings[0])[1])
    assert plan.schedule["faint_level"].max() == 0
    assert reached["optimal"] - reached["status_quo"] > 0.85 * (nearest - reached["status_quo"]) > 0


def test_collocation_confirms_the_plan_for_the_best_fit(grouped):
    plan = hc.plan(grouped, risk="best_fit", **SMALL)
    check = plan.checks.set_index("check").loc["shortfall from direct collocation"]
    assert plan.trusted
    assert abs(check["value"]) < 1e-3


def test_a_plan_of_programmes_survives_strict_json(cut):
    again = Plan.from_dict(json.loads(json.dumps(cut.to_dict(), allow_nan=False)), cut.fit)
    assert (again.programmes, again.summary(), repr(again)) == (cut.programmes, cut.summary(), repr(cut))
    pd.testing.assert_frame_equal(again.allocation, cut.allocation)


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
@pytest.mark.parametrize("model", ["cascade", "national"])
def test_a_countrys_table_reads_back(tmp_path, model, name):
    programmes = default_programmes(hc.models.get(model), Sources().country("South Africa"))
    write_programmes(programmes, tmp_path / name)
    assert read_programmes(tmp_path / name) == programmes


def test_the_national_table_starts_from_reported_volumes():
    model = hc.models.get("national")
    rows = {each.name: each for each in default_programmes(model, Sources().country("Nigeria"))}
    assert rows["testing"].today == 12_438_953
    assert sum(each.today or 0 for each in rows.values() if each.family == "prep") == pytest.approx(0.44 * 390_000)
    assert rows["circumcision"].fixed
    assert len(rows) == 19
    assert with_start_year(parse_settings({}), model, 2024).start_year > 2025
    assert with_start_year(parse_settings({}), hc.models.get("cascade"), 2024).start_year is None


def test_a_table_may_be_typed_freely(tmp_path):
    (path := tmp_path / "mine.csv").write_text(
        "Prices for the grant\n\nProgramme;Unit cost (US$);Effect;Mechanism;Sex;Age;Fixed;Remarks\n"
        "art;$120,50;;;;;;new tender\nring;90;30%;Protection;female;25-34;Yes;\nNote: draft\n"
    )
    ring = hc.Programme("ring", unit_cost=90, effect=0.3, mechanism="protection", sex="female", age="25-34", fixed=True)
    assert read_programmes(path) == [hc.Programme("art", unit_cost=120.5), ring]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("programme,unit_cots\nart,5", "Did you mean 'unit_cost'"),
        ("programme,unit_cost\nart,cheap", "row 2, column B"),
        ("programme,unit_cost\nart,5\nART,6", "is taken"),
        ("programme,unit_cost\nring,5", "needs a mechanism"),
        ("programme,cost_high_times\nart,225", "multiple of unit_cost"),
        ("programme,floor,ceiling\ntesting,9,5", "above its ceiling"),
        ("programme,fixed\ntesting,5000", "both floor and ceiling"),
        ("programme,mechanism,unit_cost,effect\nring,protection,5,60", "from 0 to 1"),
        ("programme,mechanism,unit_cost,effect\nring,protecton,5,0.6", "Did you mean 'protection'"),
        ("programme,mechanism,unit_cost,effect,group\nring,protection,5,0.6,sex_wrkers", "Did you mean 'sex_workers'"),
        ("programme,mechanism,unit_cost,effect,changes\nx,moving,5,0.6,circumcision", "Nobody whom it serves"),
        ("programme,mechanism,unit_cost,effect,changes\nx,scaling,5,0.6,diagnosis", "use moving"),
        ("name,unit_cost\nart,5", "needs a column programme"),
    ],
)
def test_a_bad_table_gets_one_line(grouped, tmp_path, text, message):
    (path := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(hc.InputError, match=message) as caught:
        hc.plan(grouped, programmes=path)
    assert "\n" not in str(caught.value)
