import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.country._errors import to_series
from hivctl.readers import Sources


@pytest.fixture(scope="module", params=Sources().countries())
def fit(request):
    return hc.fit_country(request.param, seed=1)


def median(fit, output):
    return fit.trajectories.query("output == @output").set_index("year")["median"]


def published(fit, indicator):
    return fit.data.table.query("indicator == @indicator").set_index("year")["value"]


def test_each_built_in_country_converges_and_is_followed(fit):
    summary = fit.summary()
    assert fit.converged
    assert summary["r_hat"].max() <= 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 1000
    prevalence = published(fit, "prevalence")
    error = np.sqrt(((median(fit, "prevalence") - prevalence) ** 2).mean()) / prevalence.max()
    assert error < 0.06
    assert fit.agreement.loc["prevalence", "rmse_of_peak"] == pytest.approx(error)
    assert (median(fit, "art_coverage") - published(fit, "art_coverage")).abs().mean() < 0.04
    assert any("weakly told apart" in line for line in fit.warnings)
    assert not any("does not follow" in line for line in fit.warnings)


def test_projections_widen(fit):
    band = fit.trajectories.query("output == 'incidence'").set_index("year")
    width = np.log(band["upper"] / band["lower"])
    assert width[2024] < width[2030] < width[2044]
    assert width[2044] > 2 * width[2024]


def test_only_the_bands_after_the_data_allow_for_the_models_discrepancy(fit):
    times = [fit.start, 2024, 2030]
    runs = hc.ensemble(fit.model, fit.futures(2000), None, ["prevalence"], fit.params, start=fit.start, times=times)
    centre, upper = np.log(runs["prevalence"].quantile([0.5, 0.975], "draw").to_numpy())
    band = np.log(fit.trajectories.query("output == 'prevalence'").set_index("year").loc[times, ["median", "upper"]])
    misses = np.log(published(fit, "prevalence") / median(fit, "prevalence")).loc[2015:]
    added = 1.96 * max(np.sqrt((misses**2).mean()), 0.04) * np.sqrt([0, 0, 1 - 0.9**12])
    assert band["median"].to_numpy() == pytest.approx(centre, abs=1e-3)
    assert band["upper"].to_numpy() == pytest.approx(centre + np.hypot(upper - centre, added), abs=1e-3)


def test_programmes_lower_r0(fit):
    _, without, now = fit.reproduction["median"]
    assert now < without


def district(tmp_path, values, **columns):
    table = pd.DataFrame({"year": range(2024 - len(values) + 1, 2025), "prevalence (%)": values, **columns})
    table.to_csv(tmp_path / "district.csv", index=False)
    return Sources([tmp_path / "district.csv"], population=400_000).country("Lakeside")


def test_held_back_years_do_not_reach_the_fit(tmp_path):
    early = [5.0, 5.2, 5.3, 5.3, 5.2, 5.0, 4.9, 4.7]
    fits = [
        hc.fit_country(district(tmp_path, early + late), "sia", until=2022, seed=2) for late in ([4.5, 4.3], [9, 9])
    ]
    pd.testing.assert_frame_equal(fits[0].draws, fits[1].draws)
    good, bad = (fit.forecast.loc["prevalence"] for fit in fits)
    assert (good["in_band"], bad["in_band"]) == (1, 0)
    assert good["no_change_error"] == pytest.approx((0.2 / 4.5 + 0.4 / 4.3) / 2)
    assert good["line_error"] == pytest.approx((0.08 / 4.5 + 0.16 / 4.3) / 2)
    assert any("only 8 exact figures" in line for line in fits[0].warnings)


def test_only_censored_figures_are_refused(tmp_path):
    with pytest.raises(hc.InputError, match="only limits"):
        hc.fit_country(district(tmp_path, ["<0.1"] * 20))


def test_a_survey_pulls_the_fit(tmp_path):
    survey = tmp_path / "survey.csv"
    survey.write_text("country,year,survey,ages,prevalence (%),lower,upper\nUganda,2016,Test,15-49,8.0,7.8,8.2\n")
    without, with_survey = (hc.fit_country("Uganda", "sia", data=data, seed=1) for data in ([], [survey]))
    assert median(without, "prevalence")[2016] < 0.071 < 0.075 < median(with_survey, "prevalence")[2016]


def test_a_model_that_cannot_follow_the_data_says_so():
    # Its ART fails at 0.72 a year, so coverage cannot rise to Kenya's.
    fit = hc.fit_country("Kenya", "dual-protection", seed=1, max_steps=300)
    assert any("does not follow art_coverage" in line for line in fit.warnings)
    assert not fit.trusted


def test_comparison_prefers_the_model_that_can_make_the_data(tmp_path):
    frozen = hc.models.get("sia")
    frozen.name = "stuck"
    frozen.output("prevalence", 0.02 + 1e-3 * frozen["I"] / frozen.N)
    values = np.round(8 * np.exp(-0.04 * np.arange(14)), 1)
    result = hc.compare(district(tmp_path, values), ["sia", frozen], seed=1, workers=1)
    assert list(result.table.index) == ["sia", "stuck"]
    assert result.cutoffs == [2014, 2019]
    assert result.table["score"].to_dict() == pytest.approx(result.scores.sum().to_dict())
    assert result.table.loc["stuck", "se"] > 0
    restored = hc.load(hc.save(result, tmp_path / "out"))
    pd.testing.assert_frame_equal(restored.table, result.table)
    pd.testing.assert_frame_equal(restored.scores, result.scores)


@pytest.mark.parametrize("coverage", [[0.0] * 4, [0.0, 12.345678, 61.234567, 100.0]])
def test_unrounded_coverage_at_either_end_can_be_fitted(coverage):
    rows = pd.DataFrame({"indicator": "art_coverage", "year": range(2010, 2014), "value": np.divide(coverage, 100)})
    rows = rows.assign(measure=rows["indicator"], sex="all", stated_ages="", group="all", time=rows["year"])
    (series,) = to_series(rows.assign(lower=np.nan, upper=np.nan, censored="", resolution=0.0, survey=False))
    assert series.resolution.tolist() == [0.01 if value in (0, 100) else 0 for value in coverage]
