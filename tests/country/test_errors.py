"""Jumps and unreported years in a series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hivctl as hc
from hivctl.calibration._likelihood import likelihood
from hivctl.country._errors import scatter
from hivctl.country._observations import without_unreported


def rows(values, measure="on_art", resolution=0.0):
    years = 2000 + np.arange(len(values))
    return pd.DataFrame({"year": years, "value": values, "measure": measure, "censored": "", "resolution": resolution})


def test_a_smooth_series_has_no_scatter():
    years = np.arange(20.0)
    assert scatter(rows(50 + 3 * years + years**2)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("sd", [1, 30])
def test_scatter_recovers_independent_errors(sd):
    values = 1000 + 20 * np.arange(600) + np.random.default_rng(0).normal(0, sd, 600)
    assert np.sqrt(np.mean(scatter(rows(values)) ** 2)) == pytest.approx(sd, rel=0.1)


def test_one_jump_loosens_only_the_years_near_it():
    values = 100 + 10.0 * np.arange(30)
    values[20] -= 100
    found = scatter(rows(values))
    assert found[20] > 30
    assert found[:10].max() < 1


def test_zeros_before_a_sudden_coverage_are_unreported_years():
    assert without_unreported(rows([0, 0, 0.19, 0.3], "art_coverage"))["year"].tolist() == [2002, 2003]
    assert len(without_unreported(rows([0, 0, 0.01, 0.3], "art_coverage"))) == 4


def test_scatter_adds_to_the_diagonal_of_the_covariance():
    times = np.array([0, 1, 3, 4.0])
    values = np.array([1, 2.5, 2, 4])
    own = np.array([0.1, 0, 0.7, 0.3])
    series = hc.Series("X", times, values, hc.noise.Normal(0.5, correlation=0.9), scatter=own)
    model = np.array([1.2, 2, 3, 3.5])
    covariance = 0.25 * 0.9 ** np.abs(times[:, None] - times) + np.diag(own**2)
    expected = stats.multivariate_normal(model, covariance).logpdf(values)
    assert likelihood(series)(model[:, None], {})[0][0] == pytest.approx(expected)
