from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.country import CountryFit


class MadeUp(CountryFit):
    """A posterior that needs neither sampling nor data."""

    follows_data = True
    conflicts = ()
    unknown_groups = ""


def as_fit(model, spread=0.1, times=1, reported=None):
    """A model at its own values from 2014, with a log-normal posterior for transmission."""
    rate = model.roles.transmission[0]
    levers = model.roles.levers
    params = dict.fromkeys([*model.roles.disruption, *([levers["prep"]] if "prep" in levers else [])], 0.0)
    best = pd.Series({rate: times * model.parameters[rate].value})
    draws = pd.DataFrame({rate: best[rate] * np.exp(np.random.default_rng(0).normal(0, spread, 400))})
    fit = SimpleNamespace(model=model, params=params, start=2014, draws=draws, best=best, seed=1, converged=True)
    rows = pd.DataFrame((reported or {}).items(), columns=["measure", "value"])
    labelled = rows.assign(sex="all", ages="all", group="all", year=2024.0, censored="")
    return MadeUp(SimpleNamespace(name="Testland", iso3=None, parent=None, labelled=labelled), fit, 2024)


@cache
def made_up(name="cascade", spread=0.1):
    return as_fit(hc.models.get(name), spread, 2 if name == "cascade" else 1)


def two_groups():
    """The cascade through suppression, for a general population and sex workers. It has no levers."""
    m = hc.Model("two groups")
    beta = m.parameter("beta", 0.09)
    mu = m.parameter("mu", 0.02)
    S = m.compartment("S", 950_000)
    starts = {"U": 10_000, "D": 8_000, "T": 4_000, "V": 26_000, "A": 2_000}
    U, D, T, V, A = (m.compartment(name, start, infected=True) for name, start in starts.items())
    m.flow(None, S, 25_000)
    m.infection(S, U, beta * S * (U + D + A + 0.5 * T) / m.N)
    for source, target, rate in ((U, D, 0.4), (D, T, 0.6), (T, V, 2), (V, T, 0.12), (T, D, 0.15), (V, D, 0.04)):
        m.flow(source, target, rate * source)
    for source, target, rate in ((U, A, 0.1), (D, A, 0.1), (A, T, 0.4), (A, None, 0.35), (T, None, 0.02)):
        m.flow(source, target, rate * source)
    for people in (S, U, D, T, V, A):
        m.flow(people, None, mu * people)
    m.declare(transmission=beta, mortality=mu, diagnosed=[D, A], on_art=[T, V], suppressed=V, aids=A)
    return m.stratify("group", ["general", "sex_workers"], shares=[0.98, 0.02], mixing=[[1, 0.3], [8, 2]])


@pytest.fixture(scope="session")
def country():
    return made_up


@pytest.fixture(scope="session")
def fit_of():
    return as_fit


@pytest.fixture(scope="session")
def grouped():
    return as_fit(two_groups(), reported={"tests": 200_000, "prep": 2_000, "spending": 2e7})


@pytest.fixture(scope="session")
def quick():
    """Plans ten years on few draws."""
    small = {"years": 10, "years_after": 10, "draws": 16, "report_draws": 100}
    return lambda name="cascade", **settings: hc.plan(made_up(name), **small | settings)
