"""Fits to case reports and to a modeller's own series, and whether a fit or its plan can be trusted."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hivctl as hc
from hivctl.readers import un_demography

QUICK = {"seed": 1, "min_ess": 150}
SMALL_PLAN = {"start_year": 2027, "years": 3, "years_after": 2, "draws": 4, "report_draws": 50}
YEARS = np.arange(1996, 2024)


def staged():
    m = hc.Model("staged")
    beta = m.parameter("beta", 0.3)
    births = m.parameter("births", 3e4)
    mu = m.parameter("mu", 0.03)
    testing = m.parameter("testing", 0.2)
    tau = m.parameter("tau", 0.1)
    aids_death = m.parameter("aids_death", 0.4, "death with AIDS")
    S = m.compartment("S", 1e6)
    U = m.compartment("U", 1e3, infected=True)
    D, A, T = (m.compartment(name, 0, infected=True) for name in "DAT")
    m.flow(None, S, births)
    m.infection(S, U, beta * S * (U + D) / m.N)
    m.flow(U, D, testing * U)
    m.flow(D, T, tau * D)
    for people in (U, D):
        m.flow(people, A, 0.1 * people)
    m.flow(A, None, aids_death * A)
    for people in (S, U, D, A, T):
        m.flow(people, None, mu * people)
    m.declare(transmission=beta, recruitment=births, mortality=mu, testing=testing, treatment=tau)
    m.declare(diagnosed=[D, A], on_art=T, aids=A)
    return m


def median(fit, output):
    return fit.trajectories.query("output == @output").set_index("year")["median"]


def test_diagnoses_are_those_who_come_to_know_and_late_ones_have_aids():
    first = hc.simulate(staged(), 1, outputs=["new_diagnoses", "late_diagnosis"]).table.iloc[0]
    assert first["new_diagnoses"] == pytest.approx((0.2 + 0.1) * 1e3)
    assert first["late_diagnosis"] == pytest.approx(1 / 3)


def test_case_reports_alone_recover_the_infections_behind_them():
    """The reports come from a back-calculation model, in which infections are given and nobody transmits."""

    def infections(year):
        return 900 * np.exp(-0.5 * ((year - 2008) / 11) ** 2)

    def testing(year):
        return np.interp(year, [1985, 2023], [0.05, 0.35])

    def change(year, undiagnosed):
        return infections(year) - (testing(year) + 0.1 + 0.02) * undiagnosed

    undiagnosed = solve_ivp(change, (1975, 2023), [0], t_eval=YEARS, rtol=1e-8).y[0]
    reports = {
        "new HIV diagnoses": np.random.default_rng(0).poisson((testing(YEARS) + 0.1) * undiagnosed),
        "late diagnosis (%)": (100 * 0.1 / (testing(YEARS) + 0.1)).round(),
    }
    fit = hc.fit_country("Portugal", staged(), data=pd.DataFrame({"year": YEARS, **reports}), **QUICK)
    assert fit.follows_data
    assert median(fit, "new_infections")[[2000, 2008, 2016]].to_numpy() == pytest.approx(
        infections(np.array([2000, 2008, 2016])), rel=0.2
    )
    assert any("inferred from case reports" in note for note in fit.warnings)


@pytest.fixture(scope="module")
def georgia():
    """A country with no figures but the modeller's: surveys, people in one compartment, and yearly totals."""
    series = [
        hc.Series("prevalence", [2005, 2012, 2018, 2023], [20, 38, 45, 46], hc.noise.Binomial(10_000)),
        hc.Series("T", [2012, 2018, 2023], [1500, 4000, 5200], hc.noise.LogNormal("error")),
        hc.Series("new_diagnoses", [2016, 2020], [1300, 1100], hc.noise.NegativeBinomial(0.02), period=2),
    ]
    priors = {"error": hc.priors.LogNormal(np.log(0.1), 0.3)}
    return hc.fit_country("Georgia", staged(), series=series, priors=priors, until=2020, **QUICK)


def test_a_modellers_own_series_are_fitted_held_back_and_stored(georgia, tmp_path):
    assert georgia.last_year == 2020
    assert median(georgia, "prevalence")[2018] == pytest.approx(0.0045, rel=0.25)
    assert median(georgia, "T")[2018] == pytest.approx(4000, rel=0.2)
    assert median(georgia, "new_diagnoses")[2019] == pytest.approx(550, rel=0.3)
    assert georgia.forecast["figures"].to_dict() == {"prevalence": 1, "T": 1}
    restored = hc.load(hc.save(georgia, tmp_path / "georgia"))
    pd.testing.assert_frame_equal(restored.agreement, georgia.agreement)
    assert restored.warnings == georgia.warnings


def test_a_plan_is_untrusted_where_prevalence_is_low_and_key_populations_have_no_data(georgia):
    with pytest.warns(hc.HivctlWarning, match="no data on key populations"):
        plan = hc.plan(georgia, **SMALL_PLAN)
    assert not plan.trusted
    assert plan.outcomes.loc["optimal", "dalys"] <= plan.outcomes.loc["status_quo", "dalys"]


def test_a_series_for_those_at_high_risk_is_data_on_them():
    series = [
        hc.Series("prevalence", [2010, 2020], [0.003, 0.004], hc.noise.LogNormal(0.1)),
        hc.Series("high_risk_prevalence", [2010, 2020], [0.025, 0.03], hc.noise.LogNormal(0.3)),
    ]
    assert not hc.fit_country("Georgia", series=series, **QUICK).unknown_groups


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ([hc.Series("prevalance", [2010], [0.1], hc.noise.Normal(1))], "Did you mean 'prevalence'"),
        ([hc.Series("prevalence", [0, 5], [0.1, 0.1], hc.noise.Normal(1))], "calendar years"),
        (["estimates.csv"], "Files go in data="),
    ],
)
def test_bad_series_are_refused(series, message):
    with pytest.raises(hc.InputError, match=message):
        hc.fit_country("Kenya", series=series)


@pytest.mark.parametrize(("rate", "trusted"), [(0.45, True), (0.05, False)])
def test_a_fit_is_untrusted_when_the_data_push_a_structural_value_far(rate, trusted):
    model = staged()
    model.output("fatality", model["aids_death"] + 0)
    series = hc.Series("fatality", [2015], [rate], hc.noise.LogNormal(0.05))
    priors = {"aids_death": hc.priors.LogNormal(np.log(0.4), 0.3)}
    fit = hc.fit_country("Malawi", model, series=series, priors=priors, indicators=["prevalence"], **QUICK)
    assert fit.converged
    assert fit.trusted == trusted
    assert trusted or all(words in fit.warnings[0] for words in ("aids_death", "far outside its prior", "--set"))


def test_a_population_that_shrinks_is_followed_without_counting_deaths():
    years = np.arange(1996, 2025, 2)
    figures = pd.DataFrame({"year": years, "prevalence (%)": (2.4 / (1 + np.exp(-0.3 * (years - 2009)))).round(3)})
    fit = hc.fit_country("Georgia", staged(), data=figures, **QUICK)
    runs = hc.ensemble(fit.model, fit.futures(50), 2020, ["N", "A", "aids_deaths"], fit.params, start=fit.start)
    for year in (2000, 2010, 2020):
        published = un_demography("GEO").population([year], ages="15-49")[0]
        assert runs["N"].sel(time=year).to_numpy() == pytest.approx(published, rel=1e-3)
    np.testing.assert_allclose(runs["aids_deaths"], 0.4 * runs["A"], rtol=1e-9)
