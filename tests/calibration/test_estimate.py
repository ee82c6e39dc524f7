"""Maximum likelihood, against closed forms, SciPy and a published benchmark."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats

import hivctl as hc

TIMES = np.arange(1.0, 13)
DROP = stats.chi2.ppf(0.95, 1) / 2


def decay(rate):
    m = hc.Model("decay")
    x = m.compartment("x", 100.0)
    m.flow(x, None, rate(m.parameter("a", 0.2), m.parameter("b", 1.0)) * x)
    return m


@pytest.fixture(scope="module")
def regression():
    """In logs, the model is a straight line with normal errors."""
    logs = np.log(100) - 0.2 * TIMES + np.random.default_rng(1).normal(0, 0.1, len(TIMES))
    series = hc.Series("x", TIMES, np.exp(logs), hc.noise.LogNormal("sd"))
    return logs, hc.estimate(decay(lambda a, b: a), series, {"a": (-1, 2), "x": (0, 1e4), "sd": (1e-3, 10)})


def test_a_regression_has_its_closed_form(regression):
    logs, found = regression
    line = stats.linregress(TIMES, logs)
    errors = logs - line.intercept - line.slope * TIMES
    count = len(TIMES)
    assert found.values.tolist() == pytest.approx([-line.slope, np.exp(line.intercept), errors.std()], rel=1e-4)
    assert found.log_likelihood == pytest.approx((stats.norm.logpdf(errors, 0, errors.std()) - logs).sum(), abs=1e-5)
    assert found.aic == pytest.approx(6 - 2 * found.log_likelihood)
    half = line.stderr * np.sqrt((count - 2) * np.expm1(2 * DROP / count))
    assert found.profile("a").interval == pytest.approx((-line.slope - half, -line.slope + half), rel=1e-4)
    assert found.trusted
    assert not found.warnings
    assert found.simulate().table["x"].iloc[-1] == pytest.approx(np.exp(line.intercept + 12 * line.slope), rel=1e-4)


def test_an_estimate_is_saved_loaded_and_pickled(regression, tmp_path):
    found = regression[1]
    folder = hc.save(found, tmp_path / "estimate")
    for again in (hc.load(folder), pickle.loads(pickle.dumps(found))):
        assert repr(again) == repr(found)
        assert again.summary().equals(found.summary())
        assert again.profile("sd").table.equals(found.profile("sd").table)
    assert found.profile("a").verdict in (folder / "report.html").read_text(encoding="utf-8")


def test_a_poisson_rate_has_its_likelihood_ratio_interval():
    m = hc.Model()
    m.flow(None, m.compartment("x"), m.output("cases", m.parameter("rate", 1.0)))
    series = hc.Series("cases", [1, 2, 3], [2, 0, 3], hc.noise.Poisson(), period=1)
    found = hc.estimate(m, series, {"rate": (0, 100)}, profiles=False)

    def excess(rate):
        return 5 * np.log(3 * rate / 5) - 3 * rate + 5 + DROP

    assert found.values["rate"] == pytest.approx(5 / 3, rel=1e-4)
    expected = optimize.brentq(excess, 0.01, 5 / 3), optimize.brentq(excess, 5 / 3, 20)
    assert found.profile("rate").interval == pytest.approx(expected, rel=1e-4)


def observed(rate=0.2):
    return hc.Series("x", TIMES, 100 * np.exp(-rate * TIMES), hc.noise.LogNormal(0.1))


@pytest.mark.parametrize("range_of_b", [(1e-3, 1e3), (0.5, 2), (0.98, 1.02)])
def test_two_rates_seen_only_as_a_product_get_no_interval(range_of_b):
    found = hc.estimate(decay(lambda a, b: a * b), observed(), {"a": (0.01, 10), "b": range_of_b, "x": (1, 1e3)})
    assert found.profile("a").interval is None
    assert found.summary()["identifiable"].tolist() == [False, False, True]
    assert "not identifiable" in repr(found.profile("a"))
    assert "do not identify a and b" in found.warnings[0]


def test_a_rate_that_the_data_limit_on_one_side_says_which():
    profile = hc.estimate(decay(lambda a, b: a), observed(0), {"a": (0, 5)}).profile("a")
    assert profile.interval is None
    assert profile.upper == pytest.approx(stats.norm.ppf(0.975) * 0.1 / np.linalg.norm(TIMES), rel=1e-3)
    assert "at most" in profile.verdict


def test_the_interval_leaves_out_the_gap_between_two_maxima():
    found = hc.estimate(decay(lambda a, b: a**2), observed(0.25), {"a": (-2, 2)})
    inner, outer = np.sqrt(0.25 + stats.norm.ppf([0.025, 0.975]) * 0.1 / np.linalg.norm(TIMES))
    profile = found.profile("a")
    assert profile.interval == pytest.approx((-outer, outer), rel=1e-4)
    assert profile.gaps == [pytest.approx((-inner, inner), rel=1e-4)]
    assert profile.verdict.count(" to ") == 2
    assert "separate peaks in a" in found.warnings[0]


@pytest.mark.parametrize(("bounds", "peaks"), [((0.1, 10), [1, 3, 5, 7, 9]), ((1, 6), [1, 3, 5])])
def test_every_gap_between_several_maxima_is_found(bounds, peaks):
    model = decay(lambda a, b: 0.2 + 0.1 * ca.cos(np.pi * a / 2))
    profile = hc.estimate(model, observed(0.2), {"a": bounds}).profile("a")
    half = np.arcsin(stats.norm.ppf(0.975) / np.linalg.norm(TIMES)) * 2 / np.pi
    np.testing.assert_allclose(profile.gaps, [(peak + half, peak + 2 - half) for peak in peaks[:-1]], rtol=1e-3)


def test_a_value_that_is_both_fixed_and_estimated_is_warned_of():
    with pytest.warns(hc.HivctlWarning, match="params is not used for a,"):
        found = hc.estimate(decay(lambda a, b: a), observed(), {"a": (0.01, 2)}, {"a": 0.5}, starts=4)
    assert "params is not used" in found.warnings[0]


def test_the_band_of_a_regression_has_its_closed_form(regression):
    logs, found = regression
    line = stats.linregress(TIMES, logs)
    band = found.plot().axes[0].collections[0].get_paths()[0].vertices
    times = np.unique(band[:, 0])
    times = times[times >= 1]
    count = len(TIMES)
    error = line.stderr * np.sqrt(TIMES.var() + (times - TIMES.mean()) ** 2)
    half = error * np.sqrt((count - 2) * np.expm1(2 * DROP / count))
    for end, sign in ((np.min, -1), (np.max, 1)):
        drawn = np.log([end(band[band[:, 0] == time, 1]) for time in times])
        np.testing.assert_allclose(drawn - line.intercept - line.slope * times, sign * half, rtol=0.04)


def test_a_model_that_misses_its_data_says_so():
    found = hc.estimate(decay(lambda a, b: a), observed(1), {"a": (0.01, 0.1)})
    assert "does not follow x" in found.warnings[0]
    assert found.warnings[-1] == "The estimate is at a bound of a."


def south_africa():
    """Rahman, Vaidya and Zou (2016), as the PEtab benchmark Rahman_MBS2016."""
    m = hc.Model("south-africa")
    b, r1, r3, al = (m.parameter(name, 0.1) for name in ("b", "r1", "r3", "al"))
    w1, w2, tr, g3, g2 = (m.parameter(name, 0.1) for name in ("w1", "w2", "tr", "g3", "g2"))
    S = m.compartment("S", 17.94e6)
    starts = {"I1": 16300, "I2": 9000, "I3": 11000, "T1": 0, "T2": 0, "T3": 0}
    I1, I2, I3, T1, T2, T3 = infected = [m.compartment(name, start, infected=True) for name, start in starts.items()]
    m.flow(None, S, 1032672)
    m.infection(S, I1, b * S * (r1 * I1 + I2 + r3 * I3 + 0.04 * (T1 + T2 + T3)) / m.N * ca.exp(-al * sum(infected)))
    for source, target, rate in ((I1, I2, w1), (I2, I3, w2), (I3, T3, tr), (T3, T2, g3), (T2, T1, g2)):
        m.flow(source, target, rate * source)
    for people, rate in zip([S, *infected], [0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752], strict=True):
        m.flow(people, None, rate * people)
    m.output("percent", 100 * sum(infected) / m.N)
    rising = [0.3, 0.6, 1.1, 2, 3.3, 5, 7, 9.2, 11.3, 13.2, 14.9, 16.2, 17.1, 17.8, 18.3, 18.5, 18.7, 18.8]
    series = hc.Series("percent", range(23), [*rising, 18.9, 18.9, 18.9, 18.8, 18.9], hc.noise.Normal(1))
    bounds = dict.fromkeys(m.parameters, (1e-4, 1)) | {"r1": (0.1, 1e3), "r3": (0.1, 1e3), "al": (1e-9, 1e-5)}
    return m, series, bounds


def test_south_africa_reaches_the_benchmark_and_is_mostly_not_identifiable():
    found = hc.estimate(*south_africa())
    assert -found.log_likelihood == pytest.approx(21.1535, abs=1e-3)
    assert found.trusted
    assert found.summary()["identifiable"].sum() <= 2
    assert not any("separate peaks" in warning for warning in found.warnings)
    for name in ("w1", "w2", "tr", "g2", "g3"):
        assert found.profile(name).interval is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {}}, "at least one name"),
        ({"bounds": {"a": (2, 1)}}, "lower below upper"),
        ({"bounds": {"a": 0.3}}, "put it in params"),
        ({"bounds": {"a": (0, np.inf)}}, "finite"),
        ({"bounds": {"a": hc.priors.Uniform(0, 1)}}, "call hivctl.fit"),
        ({"bounds": {"aa": (0, 1)}}, "Did you mean 'a'"),
        ({"bounds": {"x": (-2, -1)}}, "outside the range"),
        ({"series": hc.Series("x", [1], [1], hc.noise.Normal("sd"))}, "Add it to bounds"),
        ({"params": {"x": 0}}, "start values and bounds"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"model": decay(lambda a, b: a), "series": observed(), "bounds": {"a": (0, 1)}}
    with pytest.raises(hc.InputError, match=message):
        hc.estimate(**arguments | change)


def test_a_log_uniform_prior_is_flat_in_the_log():
    m = decay(lambda a, b: a)
    fit = hc.fit(m, observed(), {"a": hc.priors.LogUniform(1e-4, 1), "b": hc.priors.LogUniform(1e-6, 1e2)}, seed=1)
    assert np.quantile(np.log10(fit.draws["b"]), [0.1, 0.5, 0.9]) == pytest.approx([-5.2, -2, 1.2], abs=0.2)
    assert fit.draws["a"].mean() == pytest.approx(0.2, abs=3e-4)
