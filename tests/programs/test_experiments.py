"""The experiments of today and of each release. Those of the papers fail if a value no longer agrees with the paper."""

import runpy
import sys
import zipfile
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import hivctl as hc

HERE = Path(__file__).parent
SOURCES = {
    "today": HERE.parents[1] / "experiments",
    "format-2": zipfile.Path(HERE / "format-2.zip", "experiments/"),
    "format-1": zipfile.Path(HERE / "format-1.zip", "experiments/"),
}
PAPERS = ["afassinou_thesis", "kosgei2022", "odebiyi2024", "oriedo2023", "tireito2018"]
KENYA = ["kenya_models", "kenya_overview", "kenya_schedule", "kenya_shock", "kenya_targets"]
TESTED = set()


def versions(*names):
    """A test case for each different version of these scripts. Those of releases are slow tests."""
    TESTED.update(names)
    cases = {}
    for name in names:
        for source, folder in SOURCES.items():
            script = folder / f"{name}.py"
            if script.is_file():
                shared = (folder / "_paper.py").read_bytes() if name in PAPERS else b""
                marks = [] if source == "today" and name in PAPERS else [pytest.mark.slow]
                cases.setdefault(
                    (script.read_bytes(), shared), pytest.param(script, id=f"{name}-{source}", marks=marks)
                )
    return pytest.mark.parametrize("script", cases.values())


@pytest.fixture
def run(script, tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("experiments")
    for file in script.parent.iterdir():
        if file.name.endswith(".py"):
            (folder / file.name).write_bytes(file.read_bytes())

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [str(folder / script.name), *arguments])
        with matplotlib.rc_context():
            runpy.run_path(sys.argv[0], run_name="__main__")

    monkeypatch.syspath_prepend(folder)
    yield run
    sys.modules.pop("_paper", None)


def write_two_countries():
    for name, table in (("estimates", pd.read_excel("estimates.xlsx")), ("population", pd.read_csv("population.csv"))):
        pd.concat([table, table.assign(country="Zambia")]).to_csv(f"{name}.csv", index=False)


@versions(*PAPERS, *KENYA)
def test_an_experiment_runs(run):
    run()
    assert list(Path("results/experiments").rglob("*.png"))


@versions("run_all")
def test_a_named_experiment_is_run(run, capsys):
    with pytest.raises(SystemExit) as stop:
        run("plan_countries")
    assert not stop.value.code
    assert "skipped: it needs arguments" in capsys.readouterr().out


@versions("simulation_based_calibration")
def test_the_check_of_calibration_runs(run, capsys):
    with pytest.raises(SystemExit, match="Not every"):  # No share of two fits is near 90%.
        run("--fits", "2")
    assert "2 of 2 fits converged" in capsys.readouterr().out


@versions("plan_countries")
def test_every_fit_in_a_folder_is_planned(run, capsys):
    hc.save(hc.fit_country("Kenya", seed=1), "fits/kenya")
    run("fits")
    assert "1 of 1 plans pass" in capsys.readouterr().out


@versions("plan_budgets")
def test_plans_at_four_budgets_pass_their_checks(run, small):
    with pytest.raises(SystemExit) as stop:
        run("Kenya")
    assert stop.value.code is None


@versions("outside_results")
def test_outside_results_are_compared(run, small):
    run()
    assert pd.read_csv("results/experiments/outside-results/outside.csv")["hivctl"].notna().any()


@versions("validate_countries")
def test_countries_are_validated(run, capsys):
    write_two_countries()
    run("estimates.csv", "population.csv", "--until", "2018")
    assert "2 of 2 converged" in capsys.readouterr().out


@versions("validate_national")
def test_national_is_validated(run, capsys):
    table = pd.read_excel("estimates.xlsx")
    table["ART coverage (%)"] = [min(85, 5 * (year - 2003)) if year > 2003 else None for year in table["year"]]
    table.to_csv("estimates.csv", index=False)
    run("estimates.csv", "--countries", "TZA", "--until", "2018", "--max-steps", "16")
    assert capsys.readouterr().out.count("median forecast error of prevalence") == 2


@versions("validate_diagnoses")
def test_case_reports_are_set_beside_another_models_infections(run, capsys):
    table = pd.DataFrame({"iso3": "NLD", "year": range(2005, 2017), "new_diagnoses": 900, "ecdc_new_infections": 850})
    table.melt(["iso3", "year"], var_name="indicator").to_csv("diagnoses.csv", index=False)
    run("diagnoses.csv", "--models", "cascade")
    assert "times the ECDC model's" in capsys.readouterr().out


def test_no_experiment_is_left_out():
    scripts = {file.name for folder in SOURCES.values() for file in folder.iterdir()}
    assert {name.removesuffix(".py") for name in scripts if name[0] != "_" and name.endswith(".py")} == TESTED
