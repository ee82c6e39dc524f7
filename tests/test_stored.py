"""What earlier releases wrote still opens. The files in stored/ are never regenerated; they lack only the reports."""

import functools
import json
import operator
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.base import digest
from hivctl.dynamics import encode_model
from hivctl.planning.plan import PlanSettings
from hivctl.readers import CountryData
from hivctl.study import read_study
from hivctl.study._fits import FitRequest

STORED = Path(__file__).with_name("stored")


@pytest.fixture(params=sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def stored(request):
    return request.param


def decay_fit(**options):
    m = hc.Model("decay")
    x = m.compartment("x", 10)
    m.flow(x, None, m.parameter("k", 0.2) * x)
    series = hc.Series("x", [1, 2, 4], [8.1, 6.8, 4.4], hc.noise.LogNormal(0.1))
    return hc.fit(m, series, {"k": hc.priors.LogNormal(-1, 1)}, seed=1, min_ess=200, **options)


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def test_a_plan_opens_with_its_fit_and_study(stored, tmp_path):
    folder = stored / "plan"
    plan = hc.load(folder)
    assert plan.scenarios == summary(folder)["plan"]["scenarios"]
    pd.testing.assert_frame_equal(plan.schedule.reset_index(), pd.read_csv(folder / "schedule.csv"))
    then, now = (
        t.query("year <= 2024")["median"] for t in (pd.read_csv(folder / "trajectories.csv"), plan.fit.trajectories)
    )
    np.testing.assert_allclose(now, then, rtol=0.02)
    study = read_study(folder / "study.toml")
    assert PlanSettings(**study.plan_keywords()) == plan.settings
    assert (hc.save(plan, tmp_path / "again") / "report.html").is_file()


def test_a_general_fit_opens(stored):
    fit = hc.load(stored / "fit")
    assert fit.r_hat_max == summary(stored / "fit")["fit"]["r_hat_max"]
    np.testing.assert_allclose(fit.predict(["x"], [2], draws=5)["x"][:, 0], 10 * np.exp(-2 * fit.sample(5)["k"]), 1e-5)


def test_a_general_fit_has_a_report(tmp_path):
    fit = hc.load(STORED / "format-2" / "fit")
    page = (hc.save(fit, tmp_path) / "report.html").read_text(encoding="utf-8")
    assert f"{fit.draws['k'].median():.4g}" in page
    assert str(fit.priors["k"]) in page
    assert page.count("<img") == 3


def test_a_comparison_opens(stored):
    table = hc.load(stored / "comparison").table
    assert table.reset_index().to_dict("records") == summary(stored / "comparison")["models"]


def test_a_checkpoint_resumes(stored, tmp_path):
    said = []
    fit = decay_fit(checkpoint=shutil.copy(stored / "checkpoint.npz", tmp_path), progress=said.append)
    assert "resuming" in said
    assert fit.draws["k"].mean() == pytest.approx(hc.load(stored / "fit").draws["k"].mean(), rel=0.05)


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("country.json", ["data", "name"], "Malawi"),
        ("country.json", ["data", "table", "value", 3], 0.2),
        ("fit.json", ["r_hat", 0], 1.5),
        ("plan.json", ["scenarios", "optimal", "cost"], 1e9),
    ],
)
def test_a_file_from_another_run_is_refused(stored, tmp_path, name, path, value):
    file = shutil.copytree(stored / "plan", tmp_path / "mixed") / name
    content = json.loads(file.read_text(encoding="utf-8"))
    functools.reduce(operator.getitem, path[:-1], content)[path[-1]] = value
    file.write_text(json.dumps(content))
    with pytest.raises(hc.InputError, match="parts of two results"):
        hc.load(file.parent)


def test_a_study_of_format_1_holds_all_of_its_plans_settings():
    folder = STORED / "format-1" / "plan"
    assert read_study(folder / "study.toml").plan == hc.load(folder).settings


def test_a_summary_without_checksums_is_refused_for_another_seed(tmp_path):
    mixed = shutil.copytree(STORED / "format-1" / "plan", tmp_path / "mixed")
    (mixed / "summary.json").write_text(json.dumps(summary(mixed) | {"seed": 2}))
    with pytest.raises(hc.InputError, match="parts of two results"):
        hc.load(mixed)


@pytest.mark.parametrize(
    ("own", "other", "refusal"),
    [("format-1", "format-2", "is missing|parts of two results"), ("format-2", "format-1", "parts of two results")],
)
def test_the_summary_of_another_run_is_refused(tmp_path, own, other, refusal):
    mixed = shutil.copytree(STORED / own / "plan", tmp_path / "mixed")
    shutil.copy(STORED / other / "plan" / "summary.json", mixed)
    with pytest.raises(hc.InputError, match=refusal):
        hc.load(mixed)


def test_a_national_fit_opens_and_plans():
    folder = STORED / "format-2" / "country-fit"
    fit = hc.load(folder)
    then = pd.read_csv(folder / "groups.csv")
    keys = ["year", "output", "sex", "age", "group"]
    both = then.merge(fit.groups, on=keys).query("year <= 2024")
    assert len(both) == len(then.query("year <= 2024"))
    np.testing.assert_allclose(both["median_y"], both["median_x"], rtol=0.02)
    assert hc.plan(fit, budget=0.9, start_year=2027, years=4, years_after=4, draws=4, report_draws=50).trusted


def test_an_estimate_opens():
    folder = STORED / "format-2" / "estimate"
    times, values = np.array([1, 2, 4]), np.array([8.1, 6.8, 4.4])
    slope_through_the_start = times @ np.log(10 / values) / (times @ times)
    assert hc.load(folder).values["k"] == pytest.approx(slope_through_the_start, rel=1e-3)


def test_an_analysis_opens():
    assert hc.load(STORED / "format-2" / "analysis").r0 == pytest.approx(hc.analyze(hc.models.get("prep-awareness")).r0)


def test_a_solution_opens(sir):
    solution = hc.load(STORED / "format-2" / "solution")
    again = hc.optimize(sir, {"u": (0, 0.9)}, 30, minimize=hc.integral(sir["I"] + 0.2 * sir["u"] ** 2))
    assert solution.trusted
    assert solution.objective == pytest.approx(again.objective, rel=1e-3)


def test_regions_open_and_plan():
    folder = STORED / "format-2"
    plan = hc.load(folder / "regional-plan")
    split = pd.read_csv(folder / "regional-plan" / "regions.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(plan.split.reset_index(), split, check_dtype=False)
    fits = hc.load(folder / "regional-fit")
    again = hc.plan_regions(fits, budget=1.1, years=4, years_after=4, draws=8, report_draws=50, workers=1)
    assert again.outcomes["dalys"]["optimal"] == pytest.approx(plan.outcomes["dalys"]["optimal"], rel=1e-3)


@pytest.mark.parametrize("kind", ["analysis", "country-fit", "estimate", "regional-fit", "regional-plan", "solution"])
def test_a_result_of_format_2_is_saved_again_whole(kind, tmp_path, without_figures):
    folder = STORED / "format-2" / kind
    again = hc.save(hc.load(folder), tmp_path / "again")
    assert set(summary(folder)["files"]) <= set(summary(again)["files"])
    assert set(summary(folder)) - {"fingerprint"} <= set(summary(again))  # Only a command knows what it was asked.


def test_an_earlier_fit_to_the_same_figures_is_not_repeated(stored):
    folder = stored / "plan"
    data = json.loads((folder / "country.json").read_text(encoding="utf-8"))["data"]
    model = hc.models.get("cascade")
    earlier = {"fingerprint": digest([data, encode_model(model), {"seed": 1}])}
    figures = CountryData.from_dict(data)
    doubled = replace(figures, labelled=figures.labelled.assign(value=2 * figures.labelled["value"]))
    assert FitRequest(figures, model, {"seed": 1}, folder).matches(earlier)
    assert not FitRequest(figures, model, {"seed": 2}, folder).matches(earlier)
    assert not FitRequest(doubled, model, {"seed": 1}, folder).matches(earlier)
