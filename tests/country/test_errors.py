"""Jumps and unreported years in a series, and the scatter of key populations' reports."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hivctl as hc
from hivctl.calibration._likelihood import likelihood
from hivctl.country._errors import scatter, to_series
from hivctl.country._observations import Selection, without_unreported
from hivctl.readers import Sources

NATIONAL = hc.models.get("national")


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


def reports(values, **columns):
    """The standard deviations given to yearly reports of a key population's prevalence."""
    years = 2011 + np.arange(len(values))
    table = pd.DataFrame({"country": "Peru", "year": years, "group": "MSM", "prevalence (%)": values, **columns})
    (series,) = to_series(Selection(Sources(table).country("Peru"), NATIONAL).rows)
    assert series.noise.correlation == 0
    return series.noise.sd


def test_reports_on_a_key_population_are_allowed_their_scatter():
    scattered = np.array([12.4, 3.0, 15.2, 5.1, 16.4, 4.2, 12.2, 3.0])
    probits = stats.norm.ppf(scattered / 100)
    assert (abs(probits - probits.mean()) < 1.96 * reports(scattered)).all()
    assert reports([12.0, 12.3, 12.1, 12.4, 12.2, 12.0, 12.5, 12.3]).max() < 0.6 * reports(scattered).min()


def test_an_outlying_report_counts_for_less_than_its_neighbours():
    errors = reports([1.0, 1.1, 16.0, 0.9, 1.3, 1.0, 0.8])
    assert errors[2] > 1.9 * np.delete(errors, 2).max()


def test_a_report_with_its_own_bounds_counts_for_more():
    assert reports([12.0], lower=11.0, upper=13.0) < 0.5 * reports([12.0])


def test_no_number_of_reports_removes_their_shared_error():
    assert reports(np.linspace(12, 12.5, 12)).min() / np.sqrt(12) > 0.065
