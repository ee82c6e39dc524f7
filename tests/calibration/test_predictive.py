import numpy as np
import pytest
from scipy import stats

import hivctl as hc
from hivctl.calibration import log_predictive, predictive_score, rank_models
from hivctl.calibration._likelihood import likelihood


def forecast(series, known):
    """The exact distribution of the later points of the regression, with its line integrated out."""
    times = series.times
    joint = 4 + np.outer(times, times) + 0.16 * 0.8 ** np.abs(np.subtract.outer(times, times))
    gain = np.linalg.solve(joint[:known, :known], joint[:known, known:]).T
    return gain @ series.values[:known], joint[known:, known:] - gain @ joint[:known, known:]


def test_scores_are_the_exact_predictive_densities(trend_fit, trend):
    scores = predictive_score(log_predictive(trend_fit, trend, after=6))
    mean, covariance = forecast(trend, 6)
    exact = [stats.multivariate_normal(mean[:k], covariance[:k, :k]).logpdf(trend.values[6 : 6 + k]) for k in (1, 2, 3)]
    assert scores.index.tolist() == [7, 8, 10]
    np.testing.assert_allclose(scores.cumsum(), exact, atol=0.03)


@pytest.mark.parametrize(
    ("noise", "reference"),
    [
        (hc.noise.Poisson(), stats.poisson(0.4)),
        (hc.noise.Binomial(30), stats.binom(30, 0.4)),
        (hc.noise.NegativeBinomial(2), stats.nbinom(0.5, 0.5 / 0.9)),
        (hc.noise.LogNormal(0.3), stats.lognorm(0.3, scale=0.4)),
    ],
)
def test_new_observations_follow_their_noise(noise, reference):
    draws = likelihood(hc.Series("x", [1], [1], noise)).draw(np.full((1, 20_000), 0.4), {}, np.random.default_rng(1))
    np.testing.assert_allclose([draws.mean(), draws.std()], [reference.mean(), reference.std()], rtol=0.04)


def test_new_observations_are_correlated_across_gaps(trend):
    draws = likelihood(trend).draw(np.zeros((len(trend), 20_000)), {}, np.random.default_rng(1))
    expected = 0.16 * 0.8 ** np.abs(np.subtract.outer(trend.times, trend.times))
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.005)


def test_prior_and_posterior_checks_have_the_exact_bands(trend_fit):
    prior = trend_fit.check(prior=True, draws=20_000)
    posterior = trend_fit.check()
    np.testing.assert_allclose(prior["upper"], 1.96 * np.sqrt(4 + prior["time"] ** 2 + 0.16), rtol=0.04)
    assert posterior["inside"].all()
    assert (posterior["upper"] - posterior["lower"]).between(1.96 * 0.8, 2.5).all()


def test_trajectories_are_those_of_the_draws(trend_fit):
    found = trend_fit.predict(["x"], [0, 20], draws=50)["x"]
    draws = trend_fit.sample(50)
    np.testing.assert_allclose(found.sel(time=20), draws["level"] + 20 * draws["slope"])


def test_models_are_ranked_with_paired_standard_errors():
    scores = {"worse": [-3.0, -9.0, -5.0], "best": [-2.0, -7.0, -5.5], "impossible": [-1.0, -np.inf, -1.0]}
    table = rank_models(scores)
    assert table.index.tolist() == ["best", "worse", "impossible"]
    assert table["difference"].tolist() == [0, -2.5, -np.inf]
    assert table.loc["worse", "se"] == pytest.approx(3 * stats.sem([-1, -2, 0.5]))
    with pytest.raises(hc.InputError, match="same blocks"):
        rank_models({"a": [1], "b": [1, 2]})


def test_figures_show_every_series_and_name(school_fit):
    assert school_fit.plot().axes[0].get_ylabel() == "$I$"
    assert "Prior" in school_fit.plot(prior=True).get_suptitle()
    assert len(school_fit.plot_trace().axes) == 3
    assert len(school_fit.plot_corner().axes) == 6
    with pytest.raises(hc.InputError, match="Did you mean 'beta'"):
        school_fit.plot_corner(["bet"])


def test_a_fits_draws_go_straight_to_ensemble(line):
    series = hc.Series("x", [0, 1, 2, 3], [1.1, 1.9, 3.2, 3.9], hc.noise.Normal("sd"))
    priors = {"slope": hc.priors.Normal(1, 1), "sd": hc.priors.LogNormal(0, 0.3)}
    draws = hc.fit(line, series, priors, {"level": 1}, seed=1, min_ess=200).draws.sample(5, random_state=0)
    found = hc.ensemble(line, draws, 3, ["x"], {"level": 1})["x"]
    np.testing.assert_allclose(found.sel(time=3), 1 + 3 * draws["slope"])
