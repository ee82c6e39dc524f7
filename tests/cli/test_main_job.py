import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import hivctl as hc


@pytest.fixture(scope="module")
def kenya(tmp_path_factory):
    """The main job as a user runs it: a process of its own, with no compiler to be found."""
    home = tmp_path_factory.mktemp("home")
    command = [sys.executable, "-m", "hivctl", "plan", "Kenya", "--json"]
    run = subprocess.run(command, cwd=home, env=os.environ | {"PATH": ""}, capture_output=True, text=True, check=True)
    assert [path.name for path in home.iterdir()] == ["results"]
    assert json.loads(run.stdout) == json.loads((home / "results/kenya/summary.json").read_text(encoding="utf-8"))
    return home / "results/kenya"


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def test_the_plan_is_trusted_within_budget_and_best(kenya):
    found = summary(kenya)
    assert (found["format_version"], found["trusted"], found["fit"]["converged"]) == (1, True, True)
    assert found["fit"]["r_hat_max"] <= 1.01
    assert found["fit"]["ess_min"] >= 1000
    budget, scenarios = found["plan"]["budget"], found["plan"]["scenarios"]
    assert budget == pytest.approx(1.15 * scenarios["status_quo"]["cost"])
    assert scenarios["optimal"]["cost"] <= 1.005 * budget
    assert scenarios["optimal"]["dalys"] <= scenarios["constant"]["dalys"] < scenarios["status_quo"]["dalys"]


def test_the_folder_holds_the_documented_files(kenya):
    documented = re.findall(
        r"^\| `(\w+\.\w{2,4})` \|", Path(__file__).parents[2].joinpath("docs/formats.md").read_text(), re.M
    )
    assert {path.name for path in kenya.iterdir()} == set(documented) - {"comparison.json", "checkpoint.npz"}
    paths = pd.read_csv(kenya / "trajectories.csv")
    assert list(paths) == ["year", "output", "median", "lower", "upper"]
    assert paths.query("output == 'prevalence' and year == 2005")["median"].item() == pytest.approx(0.065, rel=0.1)
    assert pd.read_csv(kenya / "schedule.csv")["year"].tolist() == list(range(2025, 2045))


def test_the_report_stands_alone_and_gives_its_limits(kenya):
    page = (kenya / "report.html").read_text(encoding="utf-8")
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert page.index("The plan costs") < page.index("R-hat")
    for limit in ("ages 15-49 only", "weakly told apart", "unit costs are old", "research tool", "rounded estimates"):
        assert limit in page


def test_a_loaded_plan_saves_as_the_same_results(kenya, tmp_path):
    again = hc.save(hc.load(kenya), tmp_path / "again")
    for name in ("summary.json", "schedule.csv", "trajectories.csv", "scenarios.csv", "report.html"):
        assert (again / name).read_bytes() == (kenya / name).read_bytes()


def test_the_study_file_repeats_the_run(kenya, hivctl):
    assert hivctl("run", kenya / "study.toml", "--json").json == summary(kenya)


def test_every_extra_reaches_the_report(kenya, hivctl):
    Path("own.csv").write_text("year,prep\n2025,0.5\n")
    Path("study.toml").write_text(
        f"country = 'KEN'\n[fit]\nreuse = '{kenya}'\n[plan]\nyears = 6\nyears_after = 10\n"
        "draws = 16\nreport_draws = 64\n"
        "levers = ['prep', 'treatment']\nschedule = 'own.csv'\nfrontier = [1.05, 1.1]\ncombinations = true\n"
        "information = true\n[plan.shock]\nyears = 1\n"
    )
    assert hivctl("run", "study.toml", "--out", "extras").status == 0
    page = Path("extras/report.html").read_text(encoding="utf-8")
    for heading in ("The shock", "Other budgets", "Each lever", "The value of knowing more", "Your own schedule"):
        assert heading in page
    assert 'reuse = "."' in Path("extras/study.toml").read_text()


def test_an_impossible_budget_is_kept_and_marked(kenya, hivctl):
    ran = hivctl("plan", "Kenya", "--fit", kenya, "--budget", 0.2, "--years", 5, "--json")
    assert (ran.status, ran.json["trusted"]) == (3, False)
    assert all(ran.err.count(warning) == 1 for warning in ran.json["warnings"])
    assert "Do not rely on this plan" in Path("results/kenya/report.html").read_text(encoding="utf-8")


def test_a_loaded_plan_can_be_planned_again(kenya):
    earlier = hc.load(kenya)
    again = hc.plan(earlier, years=2, draws=16, report_draws=100)
    assert again.fit is earlier.fit
    assert len(again.schedule) == 2


def test_a_reused_fit_must_be_the_one_asked_for(kenya, hivctl):
    for arguments, message in (
        (["Uganda"], "not of Uganda"),
        (["Kenya", "--model", "sia"], "not sia"),
        (["Kenya", "--until", 2018], "leave out until"),
        (["Kenya", "--out", kenya], "--force"),
    ):
        ran = hivctl("plan", *arguments, "--fit", kenya)
        assert (ran.status, message in ran.err) == (2, True)


@pytest.mark.parametrize("name", ["summary.json", "country.json", "fit.json", "plan.json", "posterior.nc"])
def test_a_damaged_or_newer_result_is_explained(kenya, tmp_path, name):
    file = shutil.copytree(kenya, tmp_path / "copy") / name
    whole = file.read_bytes()
    damages = {whole[: len(whole) // 2]: "damaged"}
    if name.endswith(".json"):
        damages |= {b'{"format_version": 99}': "Upgrade", b'{"format_version": 1}': "damaged|holds no"}
    for content, message in damages.items():
        file.write_bytes(content)
        with pytest.raises(hc.InputError, match=message):
            hc.load(file.parent)
