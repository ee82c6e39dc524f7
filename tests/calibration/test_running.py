"""Seeds, checkpoints, fits that fall short, and bad arguments."""

import json
import pickle

import emcee
import numpy as np
import pandas as pd
import pytest

import hivctl as hc
from hivctl.calibration import _fit, _sampler, noise, priors
from hivctl.calibration._diagnostics import diagnose, passes, stuck_walkers, valley
from hivctl.dynamics import _batch


def stop_after(rounds):
    """A progress function that acts as Ctrl-C."""
    seen = []

    def progress(status):
        seen.append(status)
        if len(seen) > rounds:
            raise KeyboardInterrupt

    return progress


def test_a_seed_gives_the_same_draws_on_any_number_of_workers(school, school_fit, monkeypatch):
    monkeypatch.setattr(_batch, "_THREAD_WORK", 1500)
    for workers in (1, 3):
        pd.testing.assert_frame_equal(
            hc.fit(**school, seed=1, workers=workers).draws, school_fit.draws, check_exact=True
        )
    assert not np.isin(hc.fit(**school, seed=2, min_ess=100).draws, school_fit.draws).any()


def test_a_fit_stopped_after_every_round_resumes_to_the_same_draws(school, school_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(_fit, "_CHECKPOINT_SECONDS", 0)
    for stops in range(50):
        try:
            fit = hc.fit(**school, seed=None if stops else 1, checkpoint=tmp_path / "state", progress=stop_after(1))
            break
        except KeyboardInterrupt:
            continue
    assert stops > 5
    pd.testing.assert_frame_equal(fit.draws, school_fit.draws, check_exact=True)
    assert (fit.seed, fit.solves, fit.r_hat_max) == (1, school_fit.solves, school_fit.r_hat_max)


@pytest.mark.parametrize(
    "moves", [emcee.moves.StretchMove(), [(emcee.moves.DEMove(), 0.8), (emcee.moves.GaussianMove(0.01), 0.2)]]
)
def test_emcees_own_moves_give_the_same_posterior(school, school_fit, moves):
    check = hc.fit(**school, seed=2, moves=moves, min_ess=1000)
    assert check.converged
    assert check.solves / check.ess_min > 3 * school_fit.solves / school_fit.ess_min
    ours = np.log(school_fit.draws)
    theirs = np.log(check.draws)
    assert ((theirs.mean() - ours.mean()).abs() < 0.12 * ours.std()).all()
    np.testing.assert_allclose(theirs.std(), ours.std(), rtol=0.1)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_fit_with_emcees_moves_resumes_to_the_same_draws(school, tmp_path):
    arguments = school | {"seed": 1, "moves": emcee.moves.StretchMove()}
    hc.fit(**arguments, max_steps=32, checkpoint=tmp_path / "state")
    resumed = hc.fit(**arguments, max_steps=64, checkpoint=tmp_path / "state")
    assert resumed.draws.equals(hc.fit(**arguments, max_steps=64).draws)


def test_a_value_that_is_both_fixed_and_varied_is_warned_of(school):
    with pytest.warns(hc.HivctlWarning, match="params is not used for beta"):
        fit = hc.fit(**school, params={"beta": 1.0, "S": 760}, seed=1, min_ess=100)
    assert any("not used for beta," in warning for warning in fit.warnings)
    with pytest.warns(hc.HivctlWarning, match="params is not used for gamma:"):
        hc.ensemble(fit.model, fit.sample(8), 3, params={"gamma": 0})


def test_a_checkpoint_of_another_fit_is_refused(school, tmp_path):
    arguments = school | {"seed": 1, "checkpoint": tmp_path / "state"}
    with pytest.raises(KeyboardInterrupt):
        hc.fit(**arguments, progress=stop_after(1))
    leaky = school["model"].copy()
    leaky.flow("R", "S", 0.01 * leaky["R"])
    for change, word in [
        ({"series": school["series"][0].until(13)}, "data"),
        ({"model": leaky}, "model"),
        ({"params": {"S": 700}}, "model"),
        ({"priors": school["priors"] | {"q": priors.Exponential(4)}}, "priors"),
        ({"seed": 2}, "seed"),
        ({"walkers": 8}, "walkers"),
        ({"moves": emcee.moves.StretchMove()}, "moves"),
    ]:
        with pytest.raises(hc.InputError, match=f"the {word} changed"):
            hc.fit(**arguments | change)
    whole = arguments["checkpoint"].read_bytes()
    for content in (b"", b"text", whole[:900]):
        arguments["checkpoint"].write_bytes(content)
        with pytest.raises(hc.InputError, match="damaged"):
            hc.fit(**arguments)


def test_a_released_checkpoint_goes_on_if_its_model_is_only_written_otherwise(tmp_path):
    seen = hc.Series("X", [1, 2, 3, 4], [75, 54, 41, 30], noise.LogNormal(0.1))

    def fit(rate):
        m = hc.Model("decay")
        X = m.compartment("X", 100)
        m.flow(X, None, rate(m.parameter("k", 0.3)) * X)
        return hc.fit(m, seen, {"k": priors.LogNormal(-1, 1)}, seed=1, min_ess=200, checkpoint=tmp_path / "state")

    fit(lambda k: k)
    with np.load(tmp_path / "state") as file:
        stored = dict(file)
    stored["header"] = json.dumps(json.loads(str(stored["header"])) | {"format_version": 2})
    with (tmp_path / "state").open("wb") as handle:
        np.savez(handle, **stored)
    with pytest.raises(hc.InputError, match="the model changed"):
        fit(lambda k: 1.02 * k)
    assert fit(lambda k: (3 * k + k) / 4).solves == stored["solves"]


@pytest.mark.parametrize("steps", [4, 20])
def test_a_fit_that_has_not_converged_keeps_its_draws_and_says_so(school, steps):
    with pytest.warns(hc.HivctlWarning, match="not converged"):
        fit = hc.fit(**school, seed=1, max_steps=steps, walkers=8)
    assert not fit.converged
    assert len(fit.draws) == 8 * steps
    assert not fit.summary()["converged"].any()
    for text in (repr(fit), fit._repr_html_(), fit.plot_trace().get_suptitle()):
        assert "NOT CONVERGED" in text


def test_a_fit_that_gave_up_goes_on_when_given_more_steps(school, tmp_path):
    arguments = school | {"seed": 1, "checkpoint": tmp_path / "state"}
    with pytest.warns(hc.HivctlWarning, match="not converged"):
        short = hc.fit(**arguments, max_steps=20)
    with pytest.warns(hc.HivctlWarning, match="not converged"):
        assert hc.fit(**arguments, max_steps=10).draws.equals(short.draws)
    longer = hc.fit(**arguments)
    assert longer.converged
    np.testing.assert_array_equal(longer._run.chain[:20], short._run.chain)


def test_a_fit_and_a_simulation_can_be_pickled(school):
    model = school["model"]
    priors_left = {name: prior for name, prior in school["priors"].items() if name != "gamma"}
    fit = hc.fit(**school | {"priors": priors_left}, params={"gamma": model["beta"] / 3.2}, seed=1, min_ess=100)
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit)
    assert again.predict(draws=5).identical(fit.predict(draws=5))
    assert again.unfollowed == fit.unfollowed == []
    run = hc.simulate(model, 3)
    assert pickle.loads(pickle.dumps(run)).table.equals(run.table)


def test_each_point_can_have_its_own_period(tmp_path):
    m = hc.Model()
    m.flow(None, m.compartment("x"), m.output("cases", m.parameter("rate", 1.0)))
    days = np.array([31, 28, 31, 30])
    counts = [np.nan, 61, 58, 66]
    series = hc.Series("cases", days.cumsum()[::-1], counts[::-1], noise.Poisson(), period=days[::-1])
    assert series.until(90).period.tolist() == [28, 31]
    fit = hc.fit(m, series, {"rate": priors.Gamma(2, 1)}, seed=1)
    assert fit.draws["rate"].mean() == pytest.approx((2 + 185) / (1 + 89), rel=0.005)  # The conjugate posterior.
    assert hc.load(fit.save(tmp_path / "fit")).series[0].period.tolist() == [28, 31, 30]
    assert fit.plot().axes[0].get_ylabel() == "Cases per period"
    with pytest.raises(hc.InputError, match="at time 2: its period must be above 0"):
        hc.Series("cases", [1, 2], [1, 1], noise.Poisson(), period=[1, 0])


def test_a_long_run_is_thinned_and_diagnosed_as_it_is_kept(school, monkeypatch):
    monkeypatch.setattr(_sampler, "R_HAT_LIMIT", 0)  # It never looks converged, so it runs to the last step.
    fit = hc.fit(**school, seed=1, max_steps=350)
    assert len(fit.draws) == 32 * 175
    assert fit.ess_min == diagnose(fit.draws.to_numpy().reshape(32, 175, 3).swapaxes(0, 1))[1:].min()


def test_progress_is_shown_only_where_it_is_wanted(school, capsys):
    hc.fit(**school, min_ess=100)
    assert capsys.readouterr() == ("", "")
    hc.fit(**school, min_ess=100, progress=True)
    assert "R-hat" in capsys.readouterr().err


def test_diagnostics_tell_good_chains_from_bad():
    rng = np.random.default_rng(1)
    good = rng.normal(size=(400, 16, 1))
    assert passes(diagnose(good), 4000)
    assert not passes(diagnose(good + (np.arange(16) == 0)[:, None]), 1)
    assert not passes(diagnose(np.repeat(good[::10], 10, axis=0)), 4000)
    assert not passes(diagnose(0 * good), 1)

    density = good[..., 0].copy()
    assert not len(stuck_walkers(density))
    density[100:, 3] = 0.5
    density[:, 7] = density[:, 7] - 50
    assert stuck_walkers(density).tolist() == [3, 7]

    for draws in (rng.normal(size=2000), rng.standard_t(2, 2000), rng.exponential(size=2000), rng.random(2000)):
        assert valley(draws) is None
    assert 2 < valley(np.append(rng.normal(size=1900), rng.normal(9, 1, 100))) < 7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "sir"}, "Expected a Model"),
        ({"series": []}, "at least one"),
        ({"series": hc.Series("i", [1], [1], noise.Poisson()), "priors": {"beta": priors.Gamma(1, 1)}}, "mean 'I'"),
        ({"priors": {}}, "at least one name"),
        ({"priors": {"beta": priors.Gamma(1, 1)}}, "'q', which has no prior"),
        ({"priors": {"bta": priors.Gamma(1, 1), "q": priors.Gamma(1, 1)}}, "Did you mean 'beta'"),
        ({"params": [1]}, "params must map"),
        ({"start": 2}, "before its start"),
        ({"params": {"I": 0}}, "has 3 at time 1, where the model gives 0"),
        ({"seed": -1}, "seed must be"),
        ({"walkers": 1}, "walkers must be"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"min_ess": float("nan")}, "min_ess must be"),
        ({"moves": "stretch"}, "one of emcee's moves"),
        ({"moves": emcee.moves.StretchMove}, "one of emcee's moves"),
        ({"moves": [(emcee.moves.DEMove(), 0)]}, "weight of a move"),
        ({"moves": emcee.moves.StretchMove(), "walkers": 5}, "walkers must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_arguments_are_refused(school, change, message):
    with pytest.raises(hc.InputError, match=message):
        hc.fit(**school | change)
