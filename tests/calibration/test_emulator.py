"""Posteriors in so many dimensions that an emulator guides the sampler, and whose moments are known exactly."""

import numpy as np
import pytest
from scipy import stats

import hivctl as hc

LOOSE = [f"a{k}" for k in range(30)]


def problem(observed, value, error, **priors):
    """One observation of `observed(a, b)`. Each of the a has a standard normal prior, unless it is given another."""
    m = hc.Model()
    m.compartment("X", 1)
    a = [m.parameter(name, 0) for name in LOOSE]
    m.output("seen", observed(a, m.parameter("b", 0)))
    series = hc.Series("seen", [1], [value], hc.noise.Normal(error))
    return m, series, dict.fromkeys(LOOSE, hc.priors.Normal(0, 1)) | priors


def ridge(error, **priors):
    return problem(lambda a, b: b - a[0] ** 2 - a[1] * a[2], 0, error, b=hc.priors.Normal(0, 100), **priors)


@pytest.mark.parametrize(("error", "method"), [(0.5, "emulator"), (0.02, "components")])
def test_a_curved_ridge_is_sampled_rightly_by_the_method_that_suits_its_width(error, method):
    said = []
    skewed = {"a28": hc.priors.Beta(1, 20), "a29": hc.priors.Gamma(2, 3)}
    fit = hc.fit(*ridge(error, **skewed), seed=1, min_ess=2000, walkers=16, progress=said.append)
    draws = fit.draws
    assert fit.converged
    assert method in said[2]
    assert draws[LOOSE[:28]].std().to_numpy() == pytest.approx(1, abs=0.07)
    assert draws["b"].mean() == pytest.approx(1, abs=0.12)
    assert draws["b"].var() == pytest.approx(3 + error**2, rel=0.2)
    assert (draws["b"] - draws["a0"] ** 2 - draws["a1"] * draws["a2"]).std() == pytest.approx(error, rel=0.06)
    for name, exact in (("a28", stats.beta(1, 20)), ("a29", stats.gamma(2, scale=1 / 3))):
        assert stats.kstest(draws[name], exact.cdf).statistic < 0.04


def test_two_modes_get_their_true_weights():
    fit = hc.fit(*problem(lambda a, b: b**2, 4, 0.2, b=hc.priors.Normal(0.3, 1)), seed=1, min_ess=2000, walkers=16)
    assert fit.converged
    assert (fit.draws["b"] > 0).mean() == pytest.approx(1 / (1 + np.exp(-1.2)), abs=0.03)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_resumed_fit_keeps_its_emulator(tmp_path):
    arguments = {"seed": 2, "walkers": 8, "checkpoint": tmp_path / "fit.npz"}
    hc.fit(*ridge(1), max_steps=32, **arguments)
    resumed = hc.fit(*ridge(1), max_steps=64, **arguments)
    assert resumed.draws.equals(hc.fit(*ridge(1), max_steps=64, seed=2, walkers=8, workers=1).draws)
