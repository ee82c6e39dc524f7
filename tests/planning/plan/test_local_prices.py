"""Default prices and thresholds outside sub-Saharan Africa."""

from types import SimpleNamespace

import pandas as pd
import pytest

import hivctl as hc
from hivctl.planning.plan import default_programmes, parse_settings, with_threshold


def country(iso3, *figures):
    rows = pd.DataFrame(figures, columns=["measure", "year", "value"])
    labelled = rows.assign(sex="all", ages="all", group="all", censored="")
    return SimpleNamespace(name=iso3, iso3=iso3, parent=None, labelled=labelled)


def prices(data, model="national"):
    return {each.name: each.unit_cost for each in default_programmes(hc.models.get(model), data)}


def test_africa_and_unknown_places_keep_the_default_prices():
    assert prices(country("GAB")) == prices(country(None)) == prices(None)
    assert with_threshold(parse_settings({}), country("GAB")).willingness_to_pay == 500


@pytest.mark.parametrize("model", ["national", "cascade"])
def test_art_follows_income_where_no_spending_is_reported(model):
    assert prices(country("ESP"), model)["art"] == pytest.approx(0.5 * 1800 * 7**0.52, rel=0.005)


def test_scaled_prices_agree_with_studies_that_did_not_set_them():
    # Oral PrEP costs $223 to $311 a year in Thailand (Suraratdecha et al. 2018, doi:10.1002/jia2.25129).
    assert 223 < prices(country("THA"))["oral_prep_msm"] < 311


def test_reported_spending_comes_first_and_is_divided_by_that_years_patients():
    data = country("PER", ("spending", 2019, 65e6), ("on_art", 2019, 1e5), ("on_art", 2024, 2e5))
    assert prices(data)["art"] == 325
    assert prices(data)["testing"] == prices(None)["testing"]


def test_the_threshold_is_half_of_income_unless_it_is_given():
    assert with_threshold(parse_settings({}), country("PER")).willingness_to_pay == 4250
    assert with_threshold(parse_settings({"willingness_to_pay": 500}), country("PER")).willingness_to_pay == 500
