"""Sweeps, global sensitivity, posteriors and the effective reproduction number."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import hivctl as hc
from hivctl.analysis import effective_number, effective_numbers, reproduction_numbers
from hivctl.dynamics import System


def test_a_sweep_over_two_parameters(sir):
    table = hc.analyze(sir).sweep({"beta": (0, 1), "gamma": (0.1, 1)}, points=7).table
    assert len(table) == 49
    assert table["r0"].to_numpy() == approx((table["beta"] / table["gamma"]).to_numpy())


def test_sobol_indices_of_a_product(sir):
    """R0 is 4 beta (1 - u). With both factors uniform on (0, 1), each has indices 3/7 and 4/7."""
    table = hc.analyze(sir).sensitivity({"beta": (0, 1), "u": (0, 1), "S": (1, 2)}, method="sobol", seed=1).table
    assert table["first"].tolist() == approx([3 / 7, 3 / 7, 0], abs=0.01)
    assert table["total"].tolist() == approx([4 / 7, 4 / 7, 0], abs=0.01)
    assert (table["first_lower"].iloc[:2] < 3 / 7).all() and (table["first_upper"].iloc[:2] > 3 / 7).all()


def test_prcc_matches_regression_on_ranks(sir):
    ranges = {"beta": (0.3, 0.6), "gamma": (0.1, 0.4), "S": (1, 2)}
    table = hc.analyze(sir).sensitivity(ranges, samples=2000, seed=1).table
    x = np.random.default_rng(0).uniform(*np.array(list(ranges.values())).T, (50_000, 3))
    ranks = stats.zscore(stats.rankdata(np.column_stack([x, x[:, 0] / x[:, 1]]), axis=0))
    for k, (_, row) in enumerate(table.iterrows()):
        others = np.delete(ranks[:, :3], k, axis=1)
        pair = ranks[:, [k, 3]]
        expected = np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1]
        assert row["prcc_lower"] < expected < row["prcc_upper"] < row["prcc_lower"] + 0.1


def test_prcc_through_time_over_priors_against_the_closed_form(sir):
    """With no transmission, I is I(0) exp(-gamma t), whatever u is."""
    priors = {"gamma": hc.priors.LogNormal(-2, 0.3), "I": (0.01, 0.03), "u": hc.priors.Beta(2, 5)}
    found = hc.analyze(sir, {"beta": 0}).sensitivity(priors, output="I", until=[2, 20], samples=200, seed=1)
    assert found.table.index.tolist() == [(name, time) for name in priors for time in (2, 20)]
    assert stats.kstest(found.draws["gamma"], stats.lognorm(0.3, scale=np.exp(-2)).cdf).statistic <= 1 / 200
    for (name, time), row in found.table.iterrows():
        ranks = found.draws.assign(y=found.draws["I"] * np.exp(-found.draws["gamma"] * time)).rank().assign(one=1)
        x = ranks.drop(columns="y")
        slopes, squares = np.linalg.lstsq(x, ranks["y"])[:2]
        k = list(x).index(name)
        t = slopes[k] / np.sqrt(squares[0] / 196 * np.linalg.inv(x.T @ x)[k, k])
        assert row["prcc"] == approx(t / np.sqrt(t**2 + 196))
        assert row["p_value"] == approx(2 * stats.t.sf(abs(t), 196), rel=1e-6, abs=0)
    points = found.plot_scatter("gamma", time=2).axes[0].lines[0].get_xydata()
    assert np.corrcoef(points.T)[0, 1] == approx(found.table["prcc"]["gamma", 2])
    assert len(found.plot().axes[0].get_legend().get_texts()) == 3


def test_a_joint_prior_keeps_its_correlation(sir):
    both = hc.priors.JointLogNormal([-1, -2], [[0.04, 0.03], [0.03, 0.04]])
    found = hc.analyze(sir).sensitivity({("beta", "gamma"): both, "u": stats.beta(2, 9)}, samples=400, seed=1)
    assert np.log(found.draws).corr()["beta"]["gamma"] == approx(0.75, abs=0.05)
    assert found.results.iloc[:, 0].tolist() == approx(found.draws.eval("beta * (1 - u) / gamma").tolist())
    with pytest.raises(hc.InputError, match="independent"):
        hc.analyze(sir).sensitivity({("beta", "gamma"): both}, method="sobol")


def test_a_prior_beyond_a_parameters_bounds_is_refused():
    with pytest.raises(hc.InputError, match=r"'beta' must be from 0 to 1.*Beta"):
        hc.analyze(hc.models.get("adherence")).sensitivity({"beta": hc.priors.LogNormal(-0.5, 1)})


def test_a_time_at_which_all_runs_agree_has_no_index(sir):
    table = (
        hc.analyze(sir).sensitivity({"beta": (0.3, 0.6)}, output="I", until=[0, 5], method="sobol", samples=64).table
    )
    assert table["total"].tolist() == approx([np.nan, 1], nan_ok=True, abs=0.1)


def test_sensitivity_of_an_output_in_time(sir):
    """With no transmission, I decays whatever S is."""
    a = hc.analyze(sir, {"beta": 0})
    found = a.sensitivity({"gamma": (0.1, 0.5), "S": (1, 2)}, method="sobol", output="I", until=4, samples=256, seed=2)
    assert found.table["total"].tolist() == approx([1, 0], abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "morris"}, "Unknown method"),
        ({"output": "ill"}, "until="),
        ({"ranges": {"S": (1, 2)}}, "same in every run"),
        ({"ranges": {"u": (0, 2)}}, "Narrow the ranges"),
    ],
)
def test_bad_sensitivity_requests(sir, arguments, message):
    with pytest.raises(hc.InputError, match=message):
        hc.analyze(sir).sensitivity(**arguments)


def test_r0_for_draws_of_a_curve_in_a_growing_population():
    m = hc.models.get("adherence")
    rng = np.random.default_rng(0)
    draws = pd.DataFrame({"early": rng.uniform(2, 4, 200), "late": rng.uniform(0.5, 2, 200), "noise": 1.0})
    follows = (0.02 + m["mu"]) * m.N + m["d"] * m["A"]
    params = {"c": hc.Curve([1990, 2010], ["early", "late"], "log"), "Lambda": follows}
    expected = 0.5 * np.sqrt(draws["early"] * draws["late"]) / (0.125 + 0.333 + 0.01562 + 0.02)
    assert reproduction_numbers(m, params, draws, at=2000) == approx(expected.to_numpy())


def test_draws_with_no_r0_are_marked(sir):
    with pytest.warns(hc.HivctlWarning, match="1 of 2 draws"):
        found = reproduction_numbers(sir, None, pd.DataFrame({"gamma": [0.1, 0]}))
    assert found == approx([5, np.nan], nan_ok=True)


def test_intervals_over_a_posterior(closed_sirs):
    beta = np.linspace(1e-4, 6e-4, 201)
    fit = SimpleNamespace(model=closed_sirs, params={}, draws=pd.DataFrame({"beta": beta, "sd": 1}), converged=False)
    a = hc.analyze(fit)
    r0 = 5000 * beta
    assert a.r0 == approx(1.75)
    assert a.intervals.loc["r0"].tolist() == approx(np.quantile(r0, [0.5, 0.025, 0.975]))
    assert a.posterior["endemic prevalence"].to_numpy() == approx((1 - 1 / r0).clip(0) / 3, abs=1e-9)
    assert a.intervals.loc["elasticity to gamma"].tolist() == approx([-1, -1, -1])
    assert "not converged" in a.notes[0]
    assert hc.analyze(fit, {"gamma": 0.4}).intervals.loc["r0", "median"] == approx(0.875)


def test_effective_r_falls_with_the_susceptible_and_follows_a_curve(sir):
    params = {"u": hc.Curve([0, 10], [0, 0.5], "step")}
    table = hc.simulate(sir, 40, params, outputs=["u"]).table
    assert hc.analyze(sir, params, at=0).effective(40).to_numpy() == approx((2 * table["S"] * (1 - table["u"])).values)


@pytest.mark.parametrize("name", ["host_vector", "leaky_vaccine", "capped_treatment", "cascade", "sia-births"])
def test_effective_r_is_r0_without_infection_and_one_at_endemic_states(request, name):
    m = hc.models.get(name) if name in hc.models.names() else request.getfixturevalue(name)
    a = hc.analyze(m)
    system = System(m)
    states = [list(e.state.values()) for e in a.equilibria]
    expected = approx([a.r0] + [1] * (len(states) - 1))
    assert effective_numbers(system, states, 0.0) == expected
    symbolic = ca.Function("r", [system.x], [effective_number(system)])
    assert [float(symbolic(x)) for x in states] == expected


def test_effective_r_follows_a_repeating_campaign(sir):
    params = {"u": 0.8 * (ca.fmod(sir.t, 5) < 1)}
    times = [0.5, 3, 5.5, 8]
    susceptible = hc.simulate(sir, 10, params, times=times).table["S"].to_numpy()
    found = hc.analyze(sir, params, at=2).effective(times=times)
    assert found.to_numpy() == approx(2 * susceptible * [0.2, 1, 0.2, 1])
