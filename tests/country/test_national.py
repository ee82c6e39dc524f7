"""The national model, and other models with strata, in a country."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hivctl as hc
from hivctl.country import Quantity, choose_model
from hivctl.country._adapt import adapt
from hivctl.country._expected import expected_key_populations, relations
from hivctl.country._observations import Selection
from hivctl.country._setup import Period
from hivctl.readers import Sources

KENYA = Sources().country("Kenya")
NATIONAL = hc.models.get("national")
COLUMNS = ["country", "year", "indicator", "sex", "age", "value"]


@pytest.fixture(scope="module")
def kenya(national_plan):
    return national_plan.fit


def estimate(fit, output, sex="all", age="15+", group="all", year=2024):
    return fit.groups.set_index(["output", "sex", "age", "group", "year"])["median"][output, sex, age, group, year]


def with_file(tmp_path, rows, country="Tanzania"):
    path = tmp_path / "data.csv"
    pd.DataFrame([(country, *row) for row in rows], columns=COLUMNS).to_csv(path, index=False)
    return Sources([path]).country(country)


def yearly(indicator, values, sex="all", age="15-49", first=2005):
    return [(first + k, indicator, sex, age, value) for k, value in enumerate(values)]


def test_kenya_is_the_country_that_unaids_publishes(kenya):
    """UNAIDS's 2025 estimates for 2024, and a survey of sex workers."""
    assert kenya.converged
    assert kenya.follows_data
    assert estimate(kenya, "plhiv") == pytest.approx(1_300_000, rel=0.1)
    assert estimate(kenya, "on_art") == pytest.approx(1_110_000, rel=0.08)
    assert estimate(kenya, "plhiv", age="50+") == pytest.approx(370_000, rel=0.15)
    assert estimate(kenya, "aids_deaths") == pytest.approx(18_000, rel=0.3)
    assert estimate(kenya, "plhiv", "female") / estimate(kenya, "plhiv") == pytest.approx(0.662, abs=0.03)
    assert estimate(kenya, "prevalence", "female", "15-24") == pytest.approx(0.014, rel=0.25)
    assert estimate(kenya, "prevalence", "male", "15-24") == pytest.approx(0.009, rel=0.25)
    assert estimate(kenya, "prevalence", "female", "15-49", "sex_workers") == pytest.approx(0.275, rel=1 / 3)
    assert kenya.agreement.loc["prevalence", "rmse_of_peak"] < 0.06


def test_people_on_art_do_not_vanish_at_fifty(kenya):
    assert estimate(kenya, "on_art", year=2044) > 0.75 * estimate(kenya, "on_art")
    assert estimate(kenya, "plhiv", age="50+", year=2044) > estimate(kenya, "plhiv", age="50+")


@pytest.mark.parametrize("year", [1990, 2005, 2025, 2040])
def test_each_sex_and_age_follows_the_published_population(kenya, year):
    for sex in ("female", "male"):
        for age in ("15-24", "25-34", "35-49", "50+"):
            published = KENYA.demography.population([year], sex, age)[0]
            assert estimate(kenya, "population", sex, age, year=year) == pytest.approx(published, rel=2e-3)


def test_a_fit_says_what_rests_on_priors_and_can_be_pickled(kenya):
    assert any("clients" in note for note in kenya.priors_alone)
    assert not any("no data by sex" in note for note in kenya.priors_alone)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(kenya)).groups, kenya.groups)


def test_kenyas_children_are_those_that_unaids_publishes(kenya):
    assert estimate(kenya, "plhiv", age="0-14") == pytest.approx(62_000, rel=0.15)
    assert estimate(kenya, "new_infections", age="0-14") == pytest.approx(4_300, rel=0.25)
    assert estimate(kenya, "aids_deaths", age="0-14") == pytest.approx(2_500, rel=0.4)
    assert estimate(kenya, "plhiv", age="0-14", year=1990) == pytest.approx(61_000, rel=0.25)


def test_mothers_who_lose_art_show_as_infected_children(kenya):
    def children_infected(**changes):
        params = kenya.params | kenya.best.to_dict() | changes
        run = hc.simulate(kenya.model, params=params, start=1990, times=[1990, 2027], outputs=["new_infections_0to14"])
        return run.table["new_infections_0to14"].iloc[-1]

    usual = children_infected()
    assert children_infected(dropout=hc.Curve([1990, 2025], [kenya.best["dropout"], 0.5], "step")) > 1.5 * usual


def test_a_figure_for_all_ages_is_the_adults_with_children():
    rows = Selection(KENYA, NATIONAL).rows
    assert set(rows["indicator"][rows["measure"] == "on_art"]) == {"on_art_all_ages", "on_art_0to14"}
    everyone = [Quantity("plhiv", ages="all")]
    assert "children_factor" not in adapt(NATIONAL, KENYA, Period(1990, 2024), {}, {}, everyone).priors
    assert "children_factor" in adapt(by_age(treat()), KENYA, Period(1990, 2024), {}, {}, everyone).priors


def test_births_are_the_uns():
    """World Population Prospects 2024 has these for Kenya."""
    births = adapt(NATIONAL, KENYA, Period(1990, 2024), {}, {}).params["yearly_births"]
    assert np.interp([2000, 2020], births.times, births.values) == pytest.approx([1_233_000, 1_451_000], rel=0.05)


@pytest.mark.parametrize(("country", "least", "most"), [("KAZ", 0.004, 0.015), ("SEN", 0.0003, 0.0015)])
def test_the_share_expected_to_inject_follows_the_region(country, least, most):
    setup = adapt(NATIONAL, KENYA, Period(1990, 2024), {}, {})
    rows = pd.DataFrame({"group": ["msm"], "measure": ["prevalence"]})
    expected = {one.name: one.values[0] for one in expected_key_populations(setup, rows, country)}
    assert least < special.expit(expected["log_odds_of_being_pwid"]) < most
    assert "excess_log_odds_msm" not in expected


@pytest.mark.parametrize("country", ["KEN", "SEN", "EGY", "PAK", "KAZ", "PER", "JAM", "ESP", None])
def test_every_region_has_an_expected_size_and_prevalence_for_three_groups(country):
    assert len({(one.group, one.measure) for one in relations(country)}) == 6


def test_a_count_is_not_fitted_beside_its_own_rate(tmp_path):
    data = with_file(tmp_path, yearly("prevalence", [5.0] * 12) + yearly("people living with HIV", [1e6] * 12))
    assert set(Selection(data, NATIONAL).rows["indicator"]) == {"prevalence"}


def test_five_year_bands_are_joined_into_the_models(tmp_path):
    parts = [(2010, "people living with HIV", "female", age, n) for age, n in (("15-19", 30_000), ("20-24", 70_000))]
    rows = Selection(with_file(tmp_path, yearly("prevalence", [5.0] * 12) + parts), NATIONAL).rows
    assert rows["value"][rows["indicator"] == "plhiv_female_15to24"].tolist() == [100_000]


def test_the_default_model_depends_on_the_data(tmp_path):
    prevalence = yearly("prevalence", [5.0] * 12)
    art = yearly("ART coverage", [10, 20, 30, 40], age="15+")
    assert choose_model(with_file(tmp_path, prevalence + art))[0] == "national"
    assert choose_model(with_file(tmp_path, prevalence))[0] == "cascade"
    assert choose_model(with_file(tmp_path, prevalence[:4] + art))[0] == "cascade"
    assert choose_model(KENYA, ["relative_risk"])[0] == "cascade"


@pytest.mark.slow
def test_a_country_with_two_series_has_believable_key_populations(tmp_path):
    prevalence = yearly("prevalence", np.linspace(2.0, 1.2, 20).round(2))
    art = yearly("ART coverage", np.linspace(4, 80, 20).round(), age="15+")
    with pytest.warns(hc.HivctlWarning, match="converged"):  # A few steps are enough for a median.
        fit = hc.fit_country(with_file(tmp_path, prevalence + art), "national", seed=1, max_steps=8)
    assert fit.follows_data
    assert any("For sex workers, the number and prevalence rest" in note for note in fit.priors_alone)
    for sex, group in (("female", "sex_workers"), ("male", "msm")):
        excess = special.logit(estimate(fit, "prevalence", sex, "15-49", group)) - special.logit(0.012)
        assert 2 < np.exp(excess) < 15


def treat(derived=False):
    m = hc.Model("treat")
    beta = m.parameter("beta", 0.3)
    births = m.parameter("births", 3e4)
    mu = m.parameter("mu", 0.03)
    rho = m.parameter("rho", 0.1)
    tau = m.parameter("tau", 0.1)
    S = m.compartment("S", 1e6)
    I = m.compartment("I", 1e3, infected=True)
    T = m.compartment("T", 0, infected=True)
    leaving = m.parameter("leaving", 1.0 * mu) if derived else mu
    m.flow(None, S, births)
    m.infection(S, I, beta * S * (I + 0.07 * T) / m.N)
    m.flow(I, T, tau * I)
    m.flow(T, I, 0.04 * T)
    m.flow(I, None, rho * I)
    for people in (S, I, T):
        m.flow(people, None, leaving * people)
    m.declare(transmission=beta, recruitment=births, mortality=mu, progression=rho, on_art=T, treatment=tau)
    return m


def by_age(m):
    return m.stratify("age", ["15-24", "25-49", "50+"], shares=[0.35, 0.45, 0.2], ageing=[1 / 10, 1 / 25])


def run_in_kenya(model):
    setup = adapt(model, KENYA, Period(1990, 2024), {}, {})
    names = [name for key in setup.priors for name in ([key] if isinstance(key, str) else key)]
    params = setup.params | {name: 0.3 if "transmission" in name else 0.05 for name in names}
    outputs = ["N", "prevalence", "aids_deaths", "on_art"]
    return hc.simulate(setup.model, params=params, start=1990, times=[1990, 2010, 2025], outputs=outputs).table


def test_a_users_model_with_ages_follows_the_population_however_it_is_written():
    plain = run_in_kenya(by_age(treat()))
    assert plain["N"].to_numpy() == pytest.approx(KENYA.demography.population(plain.index, "all", "15+"), rel=2e-3)
    pd.testing.assert_frame_equal(run_in_kenya(by_age(treat(derived=True))), plain, rtol=1e-6)


def test_a_papers_model_split_by_sex_is_fitted_by_sex_and_planned():
    model = hc.models.get("interference").stratify("sex", ["female", "male"], mixing=[[0, 1.4], [0.7, 0]])
    fit = hc.fit_country("Kenya", model, seed=1)
    assert fit.converged
    women = estimate(fit, "prevalence", "female", "15-49")
    assert women > 1.2 * estimate(fit, "prevalence", "male", "15-49")
    plan = hc.plan(fit, budget=1.1, years=10, draws=16, report_draws=64)
    assert plan.trusted
    assert plan.outcomes.loc["optimal", "dalys"] < plan.outcomes.loc["status_quo", "dalys"]


def test_a_model_that_has_everyone_from_birth_is_fitted_to_children_and_to_all_ages(tmp_path):
    model = treat().stratify("age", ["0-14", "15-49", "50+"], shares=[0.4, 0.5, 0.1], ageing=[1 / 15, 1 / 35])
    counts = yearly("people living with HIV", [9e4] * 2, age="0-14") + yearly("AIDS deaths", [8e4] * 2, age="all ages")
    rows = Selection(with_file(tmp_path, yearly("prevalence", [5.0] * 12) + counts), model).rows
    assert set(rows["indicator"]) == {"prevalence", "plhiv_0to14", "aids_deaths"}
    assert run_in_kenya(model)["N"][2010] == pytest.approx(KENYA.demography.population([2010], ages="all")[0], rel=2e-3)
