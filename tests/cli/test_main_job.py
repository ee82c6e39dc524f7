"""`hivctl plan Kenya`, and what users go on to do with its result."""

import datetime
import json
import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import hivctl as hc

pytestmark = pytest.mark.usefixtures("without_figures")

NEXT_YEAR = datetime.date.today().year + 1
FORMATS = (Path(__file__).parents[2] / "docs" / "formats.md").read_text(encoding="utf-8")


@pytest.fixture
def kenya(main_job):
    return main_job.folder


@pytest.fixture
def summary(kenya):
    return json.loads((kenya / "summary.json").read_text(encoding="utf-8"))


def test_the_model_and_the_first_year_are_said_and_recorded(main_job, kenya):
    assert main_job.out.splitlines()[0] == "Model: national, because the data support it."
    assert [path.name for path in kenya.parents[1].iterdir()] == ["results"]
    study = tomllib.loads((kenya / "study.toml").read_text(encoding="utf-8"))
    assert (study["model"], study["plan"]["start_year"]) == ("national", NEXT_YEAR)
    assert pd.read_csv(kenya / "schedule.csv")["year"].tolist() == list(range(NEXT_YEAR, NEXT_YEAR + 20))


def test_the_plan_is_trusted_within_budget_and_best(summary):
    assert summary["trusted"]
    assert summary["fit"]["r_hat_max"] <= 1.01
    assert summary["fit"]["ess_min"] >= 1000
    budget = summary["plan"]["budget"]
    scenarios = summary["plan"]["scenarios"]
    assert budget == pytest.approx(1.15 * scenarios["status_quo"]["cost"])
    assert scenarios["optimal"]["cost"] <= 1.005 * budget
    for middle in ("pro_rata", "reallocated"):
        assert scenarios["optimal"]["dalys"] < scenarios[middle]["dalys"] < scenarios["status_quo"]["dalys"]


def test_the_folder_holds_the_documented_files(kenya):
    rows = re.findall(r"^\| `(\w+\.\w+)` \| ([^|]*)\| (?:`([\w,]+,\w+)`)?", FORMATS, re.MULTILINE)
    documented = {name: columns for name, where, columns in rows if re.search(r"\b(all|plans)\b", where)}
    assert {path.name for path in kenya.iterdir()} == set(documented)
    for name, columns in documented.items():
        if columns:
            assert list(pd.read_csv(kenya / name)) == columns.split(",")


def test_the_tables_use_the_documented_names(kenya):
    for name in ("trajectories.csv", "scenarios.csv"):
        assert {"prevalence", "incidence", "on_art"} <= set(pd.read_csv(kenya / name)["output"])
    groups = pd.read_csv(kenya / "groups.csv")
    assert set(groups["sex"]) == {"female", "male", "all"}
    assert {"15-24", "15-49", "50+", "15+"} <= set(groups["age"])
    assert {"sex_workers", "msm", "all"} <= set(groups["group"])
    assert {"prevalence", "plhiv", "population"} <= set(groups["output"])
    assert {"art", "testing", "oral_prep_msm"} <= set(pd.read_csv(kenya / "programmes.csv")["programme"])


def test_the_report_stands_alone_and_opens_on_the_decision(kenya):
    page = (kenya / "report.html").read_text(encoding="utf-8")
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert page.index("PrEP, sex workers") < page.index("R-hat")


@pytest.mark.slow
def test_a_study_from_init_takes_an_edited_price_a_later_cut_and_a_schedule(kenya, hivctl):
    hivctl("init")
    table = pd.read_csv("programmes.csv", index_col="programme")
    table.loc["art", "unit_cost"] = 111
    table.to_csv("programmes.csv")
    Path("own.csv").write_text(f"year,programme,people\n{NEXT_YEAR},oral_prep_msm,12000\n")
    short = "years = 4\nyears_after = 2\ndraws = 4\nreport_draws = 50\n"
    asked = f"budget = 0.9\nbudget_from = {NEXT_YEAR + 2}\nschedule = 'own.csv'\n"
    text = Path("study.toml").read_text().replace("[plan]\n", f"[plan]\n{short}{asked}")
    Path("study.toml").write_text(text.replace("[fit]\n", f"[fit]\nreuse = '{kenya}'\n"))

    ran = hivctl("run", "study.toml", "--json")
    assert ran.err.startswith("Model: national, because the fit in")
    assert (ran.status, ran.json["model"]) == (0, "national")
    allocation = pd.read_csv("results/kenya/allocation.csv")
    art = allocation.query("programme == 'art' and scenario == 'status_quo'")
    assert (art["usd"] / art["people"]).tolist() == pytest.approx([111] * 4, rel=0.02)
    spent = allocation.groupby(["scenario", "year"])["usd"].sum()
    assert (spent["optimal"] / spent["status_quo"]).tolist() == pytest.approx([1, 1, 0.9, 0.9], abs=0.01)
    own = allocation.query("programme == 'oral_prep_msm' and scenario == 'own'")
    assert own["people"].tolist() == pytest.approx([12_000] * 4, rel=0.02)


def test_levers_on_a_national_fit_get_a_fit_of_cascade(kenya, hivctl):
    Path("levels.csv").write_text("year,prep\n2025,0.5\n")
    ran = hivctl("plan", "Kenya", "--fit", kenya, "--schedule", "levels.csv", "--years", 3)
    assert ran.status == 0
    assert re.match("Model: cascade, because .*levels.csv.*fitted afresh", ran.out)
    assert "own" in hc.load("results/kenya").scenarios
