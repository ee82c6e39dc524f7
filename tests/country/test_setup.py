"""A model adapted to a country, before any fitting."""

import casadi as ca
import numpy as np
import pytest

import hivctl as hc
from hivctl.country._adapt import adapt
from hivctl.country._setup import Period
from hivctl.readers import Sources

KENYA = Sources().country("Kenya")
BLOCKS = [name for name in hc.models.names() if name != "national"]


def adapted(model, **values):
    setup = adapt(model, KENYA, Period(1990, 2024), {}, {})
    names = [name for key in setup.priors for name in ([key] if isinstance(key, str) else key)]
    return setup.model, setup.params | {name: 0.3 if "transmission" in name else 0.05 for name in names} | values


@pytest.mark.parametrize("name", BLOCKS)
def test_every_model_follows_the_population(name):
    model, params = adapted(hc.models.get(name))
    years = np.arange(1990, 2051, 5)
    table = hc.simulate(model, params=params, start=1990, times=years, outputs=["N"]).table
    np.testing.assert_allclose(table["N"], KENYA.population(years), rtol=1e-7)


@pytest.mark.parametrize("name", BLOCKS)
def test_fitted_transmission_means_the_same_in_every_model(name):
    model, params = adapted(hc.models.get(name), start_exposure=1e-7)
    first = hc.simulate(model, 1991, params, start=1990, outputs=["new_infections", "plhiv"]).table.iloc[0]
    # A twentieth start with AIDS, which in these models is between not infectious and as infectious as the rest.
    assert 0.3 * 0.95 * (1 - 1e-4) <= first["new_infections"] / first["plhiv"] <= 0.3 * (1 + 1e-4)


def test_mass_action_becomes_the_same_epidemic_as_frequency_dependence():
    def prevalence(contact, size):
        m = hc.Model()
        S = m.compartment("S", size)
        I = m.compartment("I", 1, infected=True)
        beta = m.parameter("beta", 1e-3)
        inflow = m.parameter("inflow", 5)
        mu = m.parameter("mu", 0.02)
        m.infection(S, I, beta * S * I * contact(m))
        m.flow(None, S, inflow)
        for people in (S, I):
            m.flow(people, None, mu * people)
        m.declare(transmission=beta, recruitment=inflow, mortality=mu)
        model, params = adapted(m)
        return hc.simulate(model, 2024, params, start=1990, outputs=["prevalence"]).table["prevalence"]

    np.testing.assert_allclose(prevalence(lambda m: ca.SX(1), 500), prevalence(lambda m: 1 / m.N, 1e8), rtol=1e-6)


def test_inflows_follow_the_population_without_being_declared():
    m = hc.Model()
    S = m.compartment("S", 1e4)
    V = m.compartment("V", 0)
    I = m.compartment("I", 1, infected=True)
    beta = m.parameter("beta", 0.3)
    inflow = m.parameter("inflow", 200)
    share = m.parameter("share", 0.1)
    m.infection(S, I, beta * S * I / m.N)
    m.flow(None, S, (1 - share) * inflow)
    m.flow(None, V, share * inflow)
    for people in (S, V, I):
        m.flow(people, None, 0.02 * people)
    m.declare(transmission=beta)
    model, params = adapted(m)
    years = np.arange(1990, 2051, 5)
    table = hc.simulate(model, params=params, start=1990, times=years, outputs=["N"]).table
    np.testing.assert_allclose(table["N"], KENYA.population(years), rtol=1e-7)
    assert not m.roles.recruitment
    assert adapt(m, KENYA, Period(1990, 2024), {"share": 0.2}, {}).model.roles.recruitment
    assert not adapt(m, KENYA, Period(1990, 2024), {"inflow": 5e5}, {}).model.roles.recruitment


def test_the_users_values_and_priors_take_precedence():
    prior = hc.priors.Uniform(0.01, 0.05)
    setup = adapt(hc.models.get("cascade"), KENYA, Period(1990, 2024), {"progression": 0.2}, {"mu": prior})
    assert setup.params["progression"] == 0.2
    assert "progression" not in setup.priors
    assert setup.priors["mu"] is prior
    assert "fitted_exit" not in setup.model


def test_a_model_without_roles_is_told_what_to_declare(sir):
    with pytest.raises(hc.InputError, match=r"declare\(transmission"):
        hc.fit_country("Kenya", sir)


@pytest.mark.parametrize("labelled", [True, False])
def test_groups_that_differ_only_in_size_start_alike(labelled):
    m = hc.Model()
    beta = m.parameter("beta", 0.3)
    groups = {"": 1} if labelled else {"_many": 0.99, "_few": 0.01}
    S = {group: m.compartment(f"S{group}", 1e6 * share) for group, share in groups.items()}
    I = {group: m.compartment(f"I{group}", 1, infected=True) for group in groups}
    A = {group: m.compartment(f"A{group}", 0, infected=True) for group in groups}
    for group in groups:
        m.infection(S[group], I[group], beta * S[group] * sum(I.values()) / m.N)
        m.flow(I[group], A[group], 0.1 * I[group])
    m.declare(transmission=beta, aids=list(A.values()))
    model, params = adapted(m.stratify("risk", ["many", "few"], shares=[0.99, 0.01]) if labelled else m)
    start = hc.simulate(model, 1991, params, start=1990).table.iloc[0]
    for state in "SIA":
        assert start[f"{state}_many"] / start[f"{state}_few"] == pytest.approx(99)
