from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.planning.country import CountryFit


@cache
def made_up(name="cascade", spread=0.1):
    """A model at its own values from 2014, with a log-normal posterior for transmission. No sampling is needed."""
    model = hc.models.get(name)
    rate = model.roles.transmission[0]
    levers = model.roles.levers
    params = dict.fromkeys([*model.roles.disruption, *([levers["prep"]] if "prep" in levers else [])], 0.0)
    best = pd.Series({rate: model.parameters[rate].value * (2 if name == "cascade" else 1)})
    draws = pd.DataFrame({rate: best[rate] * np.exp(np.random.default_rng(0).normal(0, spread, 400))})
    fit = SimpleNamespace(model=model, params=params, start=2014, draws=draws, best=best, seed=1, converged=True)
    return CountryFit(SimpleNamespace(name="Testland", iso3=None), fit, 2024)


@pytest.fixture(scope="session")
def country():
    return made_up


@pytest.fixture(scope="session")
def quick():
    """Plans ten years on few draws."""
    small = {"years": 10, "years_after": 10, "draws": 16, "report_draws": 100}
    return lambda name="cascade", **settings: hc.plan(made_up(name), **small | settings)
