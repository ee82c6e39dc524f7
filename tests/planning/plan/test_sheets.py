"""What a reader gets from a plan: its first page, its tables and its workbook."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hivctl as hc
from hivctl.base import write_workbook
from hivctl.planning._course import advised

SMALL = {"years": 6, "years_after": 10, "draws": 8, "report_draws": 64, "start_year": 2025}


@pytest.fixture(scope="module")
def plan(grouped, tmp_path_factory):
    """Today's $20 million falls to $18 million, with support, two funders, two schedules and a ladder."""
    home = tmp_path_factory.mktemp("request")
    files = {
        "spending": "programme,funder,usd\nART,State,9e6\ntesting,Donor,3e6\nPrEP,Donor,1e6\n=Management,Donor,7e6\n",
        "funding": "year,funder,usd\n2025,State,10e6\n2025,Donor,8e6\n",
        "keep": "year,programme,people\n2025,testing,200000\n",
        "halve": "year,programme,people\n2025,testing,100000\n",
    }
    for name, text in files.items():
        (home / f"{name}.csv").write_text(text)
    money = {name: home / f"{name}.csv" for name in ("spending", "funding")}
    with pytest.warns(hc.HivctlWarning):
        return hc.plan(grouped, **money, schedule=[home / "keep.csv", home / "halve.csv"], frontier=[0.8, 1], **SMALL)


def numbers(plan, name):
    table = plan.sheets[name].numbers
    return table.set_index(table.columns[0])


def test_cash_adds_up_to_the_funders_money(plan):
    cash = numbers(plan, "cash")
    funding = numbers(plan, "funding")
    lines = cash.drop(index=list(plan.sheets["cash"].totals), errors="ignore")
    np.testing.assert_allclose(lines.sum(), cash.loc["Total"])
    np.testing.assert_allclose(cash.loc["Total"], [18e6] * 6 + [108e6], rtol=0.005)
    np.testing.assert_allclose(cash.loc["=Management", "2025"], 0.9 * 7e6)
    np.testing.assert_allclose(funding.loc[["State", "Donor", "Need", "Gap"], "2025"], [10e6, 8e6, 20e6, 2e6])


def test_scenarios_stand_side_by_side_with_the_sums_of_their_years(plan):
    table = numbers(plan, "scenarios")
    deaths = numbers(plan, "deaths").sum(axis=1)
    assert list(table.index[:5]) == ["Status quo", "ART paid first", "Keep", "Halve", "This plan"]
    np.testing.assert_allclose(table["AIDS deaths"], deaths)
    np.testing.assert_allclose(table["AIDS deaths averted, against the status quo"][1:], deaths.iloc[0] - deaths[1:])
    assert deaths["Halve"] > deaths["Keep"]
    assert numbers(plan, "people_by_scenario").loc["Testing (tests)", "Halve"] == pytest.approx(1e5, rel=0.01)


def test_the_first_page_names_each_baseline_and_rounds(plan):
    page = plan.overview
    deaths = numbers(plan, "deaths").sum(axis=1)
    assert "$18.0 million a year in 2025-2029, 10% less than today" in page.question
    assert "the whole response" in page.coverage
    for figure, words, baseline in (
        (page.figures[1], "status quo", "Status quo"),
        (page.figures[3], "ART", "ART paid first"),
    ):
        change = deaths[baseline] - deaths["This plan"]
        assert float(figure.figure.replace(",", "")) == round(float(f"{abs(change):.2g}"))
        assert figure.meaning.startswith("fewer" if change > 0 else "more")
        assert words in figure.meaning
    assert any(line.startswith("Support is cut too") for line in page.caveats)
    assert any("short of keeping today's coverage" in line for line in page.caveats)


def test_a_budget_for_programmes_is_set_beside_the_whole(grouped):
    plan = hc.plan(grouped, budget=0.9, **SMALL)
    share = plan.schedules["status_quo"]["total_usd"].iloc[0] / 2e7
    assert "10% less than their cost today" in plan.overview.question
    assert f"{share:.0%} of today's spending" in plan.overview.coverage


def test_other_budgets_give_a_cut_no_credit_for_better_choices(plan):
    table = numbers(plan, "frontier")
    dalys = plan.tables["frontier"].set_index("budget")["dalys"]
    assert plan.tables["frontier"]["dalys_averted"].iloc[1] > 0
    assert table["DALYs averted"].tolist() == pytest.approx([dalys[1] - dalys[0.8], 0], abs=1e-6)
    assert table["DALYs averted"][0.8] < 0
    ladder = numbers(plan, "ladder")
    halved = ladder["80%"] < ladder["100%"] / 2
    assert (ladder["Halved or gone"] == "At 80%").equals(halved)
    assert halved.iloc[0] and not halved["ART"]


def test_a_verdict_respects_the_threshold(plan):
    table = plan.conclusions.merge(plan.cost_effectiveness[["programme", "cost_per_daly"]])
    fails = ~(table["cost_per_daly"] <= plan.settings.threshold)
    assert fails.any()
    assert table["verdict"].str.startswith("not cost-effective").equals(fails)


def test_a_verdict_tells_of_a_later_closure():
    names = {"programme": ["a", "b", "c"]}
    courses = pd.DataFrame(names | {"verdict": ["start", "expand", "stop"], "closes": [2030, np.nan, 2028]})
    table = advised(courses, pd.DataFrame(names | {"cost_effective": [True, False, False]}))
    expected = ["start, then stop", "not cost-effective, but funded: expand", "not cost-effective: stop"]
    assert table["verdict"].tolist() == expected


def test_the_workbook_can_be_pasted_from(plan, tmp_path):
    write_workbook(tmp_path / "plan.xlsx", {sheet.title: sheet for sheet in plan.to_sheets()})
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")
    for sheet in book.worksheets[:-1]:
        assert not [cell.value for cell in sheet[1] if re.search(r"\w_\w", cell.value)]
        assert not [cell for row in sheet for cell in row if cell.data_type == "f"]
    rows = {row[0]: row[1:] for row in book["Need, funding and gap"].values}
    assert (rows["US$"][0], rows["Donor"][0]) == ("2025", 8_000_000)
    assert list(rows)[-1].startswith("Note: The need is")
    assert "Infections: 95% interval from" in [cell.value for cell in book["Scenarios side by side"][1]]
