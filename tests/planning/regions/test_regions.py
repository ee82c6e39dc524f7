"""Regions from their tables to one plan. The figures are invented."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.cli import main
from hivctl.planning._specification import _scaled
from hivctl.readers import Sources

SMALL = {"years": 8, "years_after": 8, "draws": 16, "report_draws": 100, "workers": 1}
YEARS = [1990, 1994, 1998, 2002, 2006, 2010, 2014, 2018, 2021, 2024]
HIGH = [10, 17, 21, 21, 18, 16, 14.5, 12.5, 11, 9.5]
ART = [None, None, None, None, 8, 25, 50, 75, 85, 90]


def write_tables(folder):
    """Lakeside has a series, and Highlands one survey."""
    rows = [
        ("Lakeside", year, high, art, round(900_000 * 1.03 ** (year - 2010)))
        for year, high, art in zip(YEARS, HIGH, ART, strict=True)
    ]
    rows += [("Highlands", year, None, None, people) for year, people in ((2010, 700_000), (2020, 900_000))]
    columns = ["region", "year", "prevalence (%)", "ART coverage (%)", "population 15-49"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "series.csv", index=False)
    (folder / "survey.csv").write_text("district,year,prevalence (%),sample size\nHighlands,2016,3.1,4000\n")
    return [folder / "series.csv", folder / "survey.csv"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("regions")


@pytest.fixture(scope="module")
def fits(home):
    return hc.fit_regions("Malawi", "cascade", data=write_tables(home), seed=1, workers=1, checkpoint=home / "kept")


@pytest.fixture(scope="module")
def plan(fits, home):
    return hc.plan_regions(fits, budget=1.1, checkpoint=home / "kept", **SMALL)


def test_a_region_with_one_survey_takes_its_course_from_the_nation(fits):
    def prevalence(fit):
        return fit.trajectories.query("output == 'prevalence'").set_index("year")["median"]

    thin = prevalence(fits.fits["Highlands"])
    nation = prevalence(fits.nation)
    assert fits.trusted
    assert thin[2016] == pytest.approx(0.031, abs=0.006)
    assert thin[2024] / thin[2016] == pytest.approx(nation[2024] / nation[2016], rel=0.2)
    assert prevalence(fits.fits["Lakeside"])[2024] == pytest.approx(0.095, rel=0.06)
    assert any("of Malawi's adults" in warning for warning in fits.warnings)


def test_one_budget_is_spent_at_one_price(plan):
    outcomes = plan.outcomes
    gains = plan.split["gain_per_dollar"]
    assert plan.trusted
    assert outcomes["cost"]["optimal"] == pytest.approx(1.1 * outcomes["cost"]["status_quo"], rel=0.005)
    assert outcomes["dalys"]["optimal"] < outcomes["dalys"]["pro_rata"]
    assert gains.max() / gains.min() < 1.11


@pytest.mark.parametrize("moved", [-0.04, 0.04])
def test_no_move_of_money_between_separate_plans_does_better(plan, moved):
    usual = {name: own.scenarios["status_quo"]["cost"] for name, own in plan.plans.items()}
    dollars = {"Highlands": moved * usual["Highlands"], "Lakeside": -moved * usual["Highlands"]}
    settings = {name: value for name, value in SMALL.items() if name != "workers"}
    dalys = 0
    for name, own in plan.plans.items():
        other = hc.plan(own.fit, amount=own.budget + dollars[name], **settings)
        dalys += other.scenarios["optimal"]["dalys"]
    assert dalys > plan.scenarios["optimal"]["dalys"] * (1 - 2e-5)


@pytest.mark.slow
def test_a_floor_holds_in_every_year_of_a_budget_in_dollars(fits):
    plan = hc.plan_regions(fits, amount=3.6e7, by_year=True, region_floor={"lakeside": 1.0}, **SMALL)
    usd = plan.allocation.groupby(["scenario", "region", "year"])["usd"].sum()
    assert plan.trusted
    assert (usd["optimal"].groupby("year").sum() <= 3.6e7 * 1.005).all()
    assert (usd["optimal", "Lakeside"] >= 0.99 * usd["status_quo", "Lakeside"]).all()


@pytest.mark.slow
def test_the_nations_tables_of_money_hold_over_its_regions(fits, tmp_path, without_figures):
    files = {
        "spending": "programme,funder,usd\nART,A,24e6\ntesting,B,4e6\ntreatment,B,2e6\nStaff,B,10e6\n",
        "funding": "year,funder,usd,programme\n2025,State,24e6,\n2025,Donor,13e6,\n2025,Donor,1e6,prep\n",
        "own": "year,programme,usd\n2025,testing,3e6\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    given = {
        "spending": tmp_path / "spending.csv",
        "funding": tmp_path / "funding.csv",
        "schedule": tmp_path / "own.csv",
    }
    with pytest.warns(hc.HivctlWarning, match="only part of the country"):
        plan = hc.plan_regions(fits, **given, **SMALL | {"years": 3, "years_after": 3})
    folder = hc.save(plan, tmp_path / "plan")
    usd = pd.read_csv(folder / "budget.csv").set_index(["scenario", "line", "year"])["usd"].sort_index()
    assert plan.trusted
    assert usd["status_quo"][:, 2025][["art", "testing", "Staff"]].tolist() == pytest.approx(
        [24e6, 4e6, 10e6], rel=0.005
    )
    assert usd["optimal"].groupby("year").sum().tolist() == pytest.approx([38e6] * 3, rel=0.005)
    assert usd["optimal", "Staff"].tolist() == pytest.approx([9.5e6] * 3)
    assert (usd["optimal", "prep"] > 0.99e6).all()
    assert usd["own", "testing"].tolist() == pytest.approx([3e6] * 3, rel=0.02)
    assert pd.read_csv(folder / "funding.csv")["Donor"].tolist() == [14e6] * 3
    assert plan.tables["support"].set_index("rule")["support_usd"]["kept"] == pytest.approx(10e6)
    assert hc.load(folder).summary() == plan.summary()


def test_a_stopped_run_resumes_with_the_same_result(fits, plan, home, monkeypatch):
    monkeypatch.setattr("hivctl.base._jobs.attempt", None)  # No job may run, here or in a worker.
    monkeypatch.setattr("hivctl.base._jobs.pickled", None)
    again = hc.fit_regions("Malawi", "cascade", data=write_tables(home), seed=1, checkpoint=home / "kept")
    assert again.fits["Lakeside"].draws.equals(fits.fits["Lakeside"].draws)
    assert hc.plan_regions(again, budget=1.1, checkpoint=home / "kept", **SMALL).summary() == plan.summary()


def test_a_saved_plan_opens_whole(plan, tmp_path):
    folder = hc.save(plan, tmp_path / "plan")
    loaded = hc.load(folder)
    allocation = pd.read_csv(folder / "allocation.csv")
    assert loaded.summary() == plan.summary()
    assert list(allocation) == ["scenario", "year", "region", "programme", "people", "usd"]
    assert set(allocation["region"]) == {"Highlands", "Lakeside"}
    assert "Who gains and who loses" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"region_floor": 1.2}, "Lower the floor"),
        ({"region_floor": {"Lakesid": 0.9}}, "Did you mean 'Lakeside'"),
        ({"region_floor": 90}, "such as 0.9"),
        ({"targets": {"diagnosed": 0.95}}, "cannot have targets"),
        ({"objective": "net_benefit"}, "needs a budget"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(fits, settings, message):
    with pytest.raises(hc.InputError, match=message):
        hc.plan_regions(fits, **settings)


def test_data_without_regions_are_refused():
    with pytest.raises(hc.InputError, match="no regions of Malawi"):
        hc.fit_regions("Malawi")


@pytest.mark.slow
def test_a_failed_region_costs_no_other_its_work(tmp_path, monkeypatch, capsys, without_figures):
    monkeypatch.chdir(tmp_path)
    series, survey = write_tables(tmp_path)
    survey.write_text(survey.read_text() + "Islands,2016,6.0,900\n")

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--json"])
        out, err = capsys.readouterr()
        return stop.value.code, json.loads(out), err

    command = ["fit", "Malawi", "--regions", "--model", "cascade", "--data", "series.csv", "--data", "survey.csv"]
    status, summary, _ = run(*command, "--workers", "2")
    assert (status, list(summary["regions"])) == (3, ["Highlands", "Lakeside"])
    assert "population" in summary["failures"]["Islands"]

    series.write_text(series.read_text() + "Islands,2020,,,40000\n")
    status, summary, said = run(*command)
    assert (status, len(summary["regions"])) == (0, 3)
    assert "2 of them in an earlier run" in said
    assert not Path("results/malawi/regions.checkpoint").exists()

    Path("study.toml").write_text(
        'country = "Malawi"\nregion_floor = 0.9\n[fit]\nreuse = "results/malawi"\n'
        "[plan]\nbudget = 0.95\nyears = 6\nyears_after = 4\ndraws = 8\nreport_draws = 50\n"
    )
    status, summary, _ = run("run", "study.toml", "--workers", "1")
    assert status == 0
    assert min(region["multiple"] for region in summary["plan"]["regions"]) >= 0.9 - 1e-9
    assert hc.load("results/malawi-plan").budget == pytest.approx(
        0.95 * summary["plan"]["scenarios"]["status_quo"]["cost"]
    )


@pytest.mark.slow
def test_a_district_whose_clinics_treat_its_neighbours_keeps_its_own_epidemic(national_plan):
    years = np.arange(2016, 2024)
    tables = [
        pd.DataFrame({"region": "Border", "year": [2018], "prevalence (%)": [4.4], "sample size": [6000]}),
        pd.DataFrame({"region": "Border", "year": [2020], "population 15-49": [400_000]}),
        pd.DataFrame({"region": "Border", "year": years, "on_art_15plus": 27_000 + 900 * (years - 2016)}),
    ]
    fit = hc.fit_country(Sources(tables).region("Kenya", "Border"), "national", parent=national_plan.fit, seed=1)
    model = fit.trajectories.set_index(["output", "year"])["median"]
    assert fit.converged and fit.follows_data and fit.counts_by_clinic
    assert model["prevalence", 2018] == pytest.approx(0.044, abs=0.008)
    assert model["on_art", 2020] < 0.75 * 30_600


def test_regions_that_hold_each_other_are_refused():
    rows = {"region": ["North", "South", "Whole south"], "year": 2020, "prevalence (%)": 8.5, "population": 4_500_000}
    with pytest.raises(hc.InputError, match="regions of one level"):
        hc.fit_regions("Malawi", data=pd.DataFrame(rows))


@pytest.mark.filterwarnings("error")
def test_a_regions_share_of_a_programme_is_stored_without_a_warning():
    half = _scaled(hc.Programme("testing", today=1000), np.float64(0.5))
    assert half.model_dump(mode="json")["today"] == 500
