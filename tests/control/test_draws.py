from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import hivctl as hc
from hivctl.control import Problem, collocate, optimize_draws, statistic, tail_mean

BETAS = 0.5 * np.exp(0.15 * norm.ppf((np.arange(64) + 0.5) / 64))[:, None]


@pytest.fixture(scope="module")
def model(sir):
    return sir(1e6)


def lockdown(m, limits=None, uncertain=("beta",), **options):
    aim = hc.final("R") + hc.integral(3e4 * m["u"] ** 2, discount=0.01)
    limits = [hc.integral("u") <= 6] if limits is None else limits
    options = {"minimize": aim, "intervals": 10, "kind": "step", "uncertain": uncertain} | options
    return Problem(m, {"u": (0, 0.6)}, 60, subject_to=limits, **options)


def final_sizes(m, found):
    steps = hc.Curve(np.arange(10) * 6, found.schedule[:, 0], "step")
    runs = hc.ensemble(m, pd.DataFrame(BETAS, columns=["beta"]), 60, outputs=["R"], params={"u": steps})
    return runs["R"].to_numpy()[:, -1]


def test_one_draw_matches_collocation(model):
    exact = collocate(lockdown(model, uncertain=()), starts=1)
    found = optimize_draws(lockdown(model), [[0.5]])
    assert not found.doubt
    assert found.objective == pytest.approx(exact.objective, rel=1e-4)
    assert found.schedule[:, 0] == pytest.approx(exact.controls["u"].values, abs=2e-3)
    assert found.constraints["shadow_price"].iloc[0] == pytest.approx(
        exact.constraints["shadow_price"].iloc[0], rel=0.01
    )


@pytest.mark.parametrize("terms", [1, 300])
def test_no_nearby_schedule_does_better(sir, terms):
    """The gradients are judged by the optimum that they lead to, with the kernel for a small model and a large one."""
    m = sir(1e6)
    gamma = hc.Curve([0, 40], ["early", 0.3], "log")
    ill = m["I"] * sum((1 + k + m["u"]) / (2 + k + k * m["u"]) for k in range(terms)) / terms
    aim = hc.final("R") + hc.integral(3e4 * m["u"] ** 2 + 0.1 * ill, start=6, until=33) + hc.integral(2e4 * m["u"] ** 2)
    options = {"minimize": aim, "control_intervals": 5}
    draws = np.random.default_rng(1).uniform(0.8, 1.2, (5, 3)) * [0.5, 0.2, 1e4]
    problem = lockdown(m, [], ("beta", "early", "I"), params={"gamma": gamma}, **options)
    found = optimize_draws(problem, draws, tolerance=1e-6)

    def objective(schedule):
        fixed = lockdown(m, [], ("beta", "early", "I"), params={"gamma": gamma}, **options)
        fixed.restrict(np.eye(5), schedule.ravel(), schedule.ravel())
        return optimize_draws(fixed, draws, guess=schedule, steps=found.steps, check=False).objective

    assert not found.doubt
    nearby = (found.schedule + 0.003 * np.vstack([np.eye(5), -np.eye(5)])[..., None]).clip(0, 0.6)
    assert min(map(objective, nearby)) >= found.objective * (1 - 1e-9)


def test_equal_draws_under_a_path_constraint_match_collocation(model):
    limits = [hc.always(model["I"] * (1 + model["u"]) <= 1e5)]
    options = {"minimize": hc.integral(model["u"] ** 2), "intervals": 120, "control_intervals": 10}
    exact = collocate(lockdown(model, limits, uncertain=(), **options), starts=1)
    found = optimize_draws(lockdown(model, limits, **options), [[0.5], [0.5]])
    assert exact.binding[0]
    assert found.objective == pytest.approx(exact.objective, rel=1e-3)


def test_the_mean_and_the_tail_each_win_on_their_own_measure(model):
    def scores(tail):
        found = optimize_draws(lockdown(model, minimize=hc.final("R")), BETAS, tail=tail)
        sizes = np.sort(final_sizes(model, found))
        assert found.objective == pytest.approx(sizes[-round(64 * tail) :].mean(), rel=5e-3)
        return sizes.mean(), sizes[-8:].mean()

    (mean, tail) = scores(1)
    (cautious_mean, cautious_tail) = scores(1 / 8)
    assert mean < cautious_mean
    assert cautious_tail < tail


def test_a_chance_constraint_holds_that_often(model):
    limit = replace(hc.final("R") <= 5e5, probability=0.9)
    found = optimize_draws(lockdown(model, [limit], minimize=hc.integral(model["u"] ** 2)), BETAS)
    assert not found.doubt
    assert (final_sizes(model, found) <= 5e5).mean() == pytest.approx(0.9, abs=0.02)


def test_infeasible_gives_the_nearest_value(model):
    found = optimize_draws(lockdown(model, [hc.integral("u") <= 100, hc.final("R") <= 1e3]), BETAS)
    assert found.schedule[:-1] == pytest.approx(0.6, abs=1e-3)
    assert found.nearest == {"final(R) <= 1000": pytest.approx(final_sizes(model, found).mean(), rel=1e-3)}
    assert "cannot be met" in found.doubt


def test_a_fast_draw_gets_a_finer_step(model):
    slow, fast = (optimize_draws(lockdown(model), [[beta]]) for beta in (0.3, 6))
    assert fast.steps[0] > 2 * slow.steps[0]
    assert fast.checks["cvodes_error"] < 3e-4


def quantile(values, probability):
    return statistic(replace(hc.final(0) <= 0, probability=probability), values)


@given(st.integers(0, 1000), st.floats(0.05, 0.95), st.sampled_from([quantile, tail_mean]))
@settings(derandomize=True, max_examples=30, deadline=None)
def test_risk_gradients(seed, share, measure):
    values, direction = np.random.default_rng(seed).lognormal(size=(2, 50))
    change = (measure(values + 1e-6 * direction, share)[0] - measure(values - 1e-6 * direction, share)[0]) / 2e-6
    assert measure(values, share)[1] @ direction == pytest.approx(change, rel=1e-4)


def test_risk_of_a_normal_law():
    values = norm.ppf((np.arange(4000) + 0.5) / 4000)
    assert quantile(values, 0.9)[0] == pytest.approx(norm.ppf(0.9), abs=0.005)
    assert tail_mean(values, 0.1)[0] == pytest.approx(norm.pdf(norm.ppf(0.9)) / 0.1, abs=0.005)
