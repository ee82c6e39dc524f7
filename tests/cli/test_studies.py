"""Study files, `hivctl init`, and the choice of model."""

import tomllib
from pathlib import Path

import pandas as pd
import pytest

import hivctl as hc
from hivctl.study import parse_study, pick_model, read_study, study_text


def edit(file, old, new):
    Path(file).write_text(Path(file).read_text(encoding="utf-8").replace(old, new), encoding="utf-8")


@pytest.mark.parametrize(
    ("given", "model", "reason"),
    [
        ({}, "national", "the data support it"),
        ({"model": "Auto", "format_version": 1}, "national", "the data support it"),
        ({"format_version": 1}, "cascade", "format 1"),
        ({"model": "sia"}, "sia", ""),
        ({"fit": {"params": {"dropout": 0.05}}}, "national", "the data support it"),
        ({"fit": {"params": {"relative_risk": 20}}}, "cascade", "relative_risk"),
        ({"fit": {"params": {"mu": 0.03}}}, "cascade", "'mu'"),
        ({"fit": {"until": 1995}}, "cascade", "national needs"),
        ({"plan": {"costs": {"art": 120}}}, "national", "the data support it"),
        ({"plan": {"costs": {"linkage": 20}}}, "cascade", "costs.linkage"),
        ({"plan": {"levers": ["prep"]}}, "cascade", "levers"),
        ({"plan": {"objective": "effort"}}, "cascade", "effort"),
    ],
)
def test_the_default_model_suits_the_settings_and_says_why(given, model, reason):
    study = parse_study({"country": "Kenya"} | given)
    choice = pick_model(study, study.sources().country("Kenya"))
    assert choice.model.name == model
    assert reason in choice.announcement


def test_init_fills_the_table_in_for_the_country(hivctl):
    assert hivctl("init", "--json").json == {"study": "study.toml", "programmes": "programmes.csv"}
    assert hivctl("init", "za.toml", "--country", "South Africa", "--json").json["programmes"] == "programmes-2.csv"
    assert hivctl("init", "za.xlsx", "--country", "ZAF", "--json").json == {"programmes": "za.xlsx"}
    kenya = pd.read_csv("programmes.csv", index_col="programme")
    south_africa = pd.read_excel("za.xlsx", index_col="programme", engine="calamine")
    assert "Kenya" in kenya.loc["testing", "source"]
    assert float(south_africa.loc["testing", "today"]) > float(kenya.loc["testing", "today"]) > 1e6


def test_init_replaces_only_its_own_table(hivctl):
    Path("programmes.csv").write_text("mine")
    hivctl("init")
    hivctl("init", "--force", "--country", "Malawi")
    assert sorted(path.name for path in Path().iterdir()) == ["programmes-2.csv", "programmes.csv", "study.toml"]
    assert Path("programmes.csv").read_text() == "mine"
    assert "Malawi" in Path("programmes-2.csv").read_text(encoding="utf-8")


def test_a_study_can_be_started_before_its_data_are_at_hand(hivctl):
    ran = hivctl("init", "--country", "Tanzania", "--out", "there")
    assert (ran.status, "general figures" in ran.err) == (0, True)
    assert read_study(Path("there/study.toml")) == parse_study({"country": "Tanzania"})


def test_one_countrys_table_is_never_taken_for_anothers(hivctl):
    hivctl("init")
    edit("study.toml", "Kenya", "Malawi")
    assert read_study(Path("study.toml")).plan.programmes is None
    edit("programmes.csv", "\nart,ART,", "\nart,ART,1")
    assert "filled in for KEN" in hivctl("run", "study.toml").err
    edit("study.toml", "Malawi", "kenya")
    assert read_study(Path("study.toml")).plan.programmes == "programmes.csv"


def test_init_writes_a_study_whose_every_line_is_valid(hivctl):
    assert hivctl("init").status == 0
    assert hivctl("init").status == 2
    assert read_study(Path("study.toml")) == parse_study({"country": "Kenya"})
    table = ""
    keys = 0
    for line in Path("study.toml").read_text().splitlines():
        line = line.removeprefix("# ")
        if line.startswith("["):
            table = line + ("\nincidence_fall = 0.1" if "targets" in line else "")
        elif line.partition(" = ")[0].isidentifier() and " = " in line:
            header = table.split("\n")[0] if line.startswith("incidence_fall") else table
            parse_study({"country": "Kenya"} | tomllib.loads(f"{header}\n{line}"))
            keys += 1
    assert keys > 40


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_study_reads_however_it_was_saved(tmp_path, encoding, ending):
    text = 'Country = "Côte d\'Ivoire"\n\n[PLAN]\nBudget = 1.2\n[fit.params]\nLambda = 2\n'
    (tmp_path / "s.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    study = read_study(tmp_path / "s.toml")
    assert (study.country, study.plan.budget, study.fit.params) == ("Côte d'Ivoire", 1.2, {"Lambda": 2})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('country = "Kenya"\n[plan]\nbudgett = 1.2', "Did you mean 'budget'"),
        ('contry = "Kenya"', "Did you mean 'country'"),
        ('country = "Kenya"\nbudget = 1.2', r"\[plan\]"),
        ('country = "Kenya"\n[plan]\nbudget = 1,2', "line 3"),
        ('format_version = 99\ncountry = "Kenya"\nnovelty = 1', "Upgrade"),
    ],
)
def test_a_faulty_study_is_explained(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(hc.InputError, match=message):
        read_study(tmp_path / "s.toml")


def test_a_studys_paths_follow_the_file(tmp_path):
    given = {"country": "Kenya", "model": f"{tmp_path / 'm.py'}:m", "data": {"files": [str(tmp_path / "d.csv")]}}
    study = parse_study(given | {"plan": {"programmes": str(tmp_path / "p.csv")}})
    folder = tmp_path / "out"
    folder.mkdir()
    (folder / "study.toml").write_text(text := study_text(study, folder))
    assert '"../m.py:m"' in text
    assert '"../p.csv"' in text
    assert read_study(folder / "study.toml") == study


def test_a_study_keeps_the_capitals_of_names(tmp_path):
    text = 'country = "Kenya"\nRegion_Floor = {North = 1}\n[Plan]\nCosts = {PrEP = 80}\nShock = {Depth = 0.2}\n'
    (tmp_path / "s.toml").write_text(text)
    study = read_study(tmp_path / "s.toml")
    assert (study.plan.costs, study.region_floor, study.plan.shock.depth) == ({"PrEP": 80}, {"North": 1}, 0.2)


def test_the_tables_of_money_and_every_schedule_follow_the_file(tmp_path):
    (tmp_path / "s.toml").write_text(
        'country = "Kenya"\n[plan]\nspending = "a.csv"\nfunding = "b.csv"\nschedule = ["c.csv", "d.csv"]\n'
    )
    plan = read_study(tmp_path / "s.toml").plan
    assert [plan.spending, plan.funding, *plan.schedule] == [str(tmp_path / f"{name}.csv") for name in "abcd"]


def test_the_options_of_money_reach_the_study(hivctl, monkeypatch):
    asked = []
    monkeypatch.setattr("hivctl.cli._plan._carry_out", lambda study, *options: asked.append(study.plan))
    schedules = ["--schedule", "a.csv", "--schedule", "b.csv"]
    ran = hivctl("plan", "Kenya", "--total", "1m", "--total=480m,70%", "--fixed", "Staff", *schedules)
    assert (asked[0].total, asked[0].fixed, asked[0].schedule) == ([480e6, "70%"], ["Staff"], ["a.csv", "b.csv"])
    assert "--total is given more than once" in ran.err
    assert "not both" in hivctl("plan", "Kenya", "--total", "70%", "--budget", 0.7).err
