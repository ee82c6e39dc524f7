"""Guesses, free end times and progress."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import hivctl as hc


@pytest.fixture(scope="module")
def walk():
    m = hc.Model("walk")
    m.flow(None, m.compartment("x", 0), m.parameter("speed", 1) * m.parameter("u", 0))
    return m


@pytest.mark.parametrize("guess", [-0.9, hc.Curve([0, 1], [-2, -0.5]), pd.Series([-1, -0.8], [0, 1])])
def test_a_guess_chooses_the_valley(walk, guess):
    u = walk["u"]
    problem = {"minimize": hc.integral((u**2 - 1) ** 2 - 0.3 * u), "intervals": 4}
    found = hc.optimize(walk, {"u": (-1.5, 3)}, 1, guess={"u": guess}, **problem)
    assert found.table["u"].to_numpy() == pytest.approx(np.roots([4, 0, -4, -0.3]).min(), abs=1e-4)
    assert hc.optimize(walk, {"u": (-1.5, 3)}, 1, guess={"u": guess}, starts=3, **problem).objective < 0


def test_an_earlier_solution_on_another_grid_saves_work(hiv, effort, best):
    def solve(guess):
        lines = []
        problem = {"minimize": hc.integral("I") + effort, "intervals": 150, "starts": 1}
        found = hc.optimize(hiv, best.statement.controls, 15, guess=guess, progress=lines.append, **problem)
        assert found.objective == pytest.approx(best.objective, rel=1e-5)
        return sum("iteration" in line for line in lines)

    assert solve(best) < solve(None)


@pytest.mark.parametrize(
    ("guess", "message"),
    [(0.3, "guess must be"), ({"v": 1}, "Unknown control"), ({}, "none of the controls"), ({"u": "a"}, "value of 'u'")],
)
def test_a_bad_guess_is_refused(walk, guess, message):
    with pytest.raises(hc.InputError, match=message):
        hc.optimize(walk, {"u": (0, 1)}, 1, minimize=hc.final("x"), guess=guess)


@pytest.mark.parametrize(("until", "end"), [((0.1, 5), 0.5), ((1, 5), 1), ((0, 0.25), 0.25)])
@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_free_end_has_its_closed_form(walk, until, end, kind):
    """To go a distance of 1 in time T costs 4 T + 1 / T."""
    problem = {"minimize": hc.integral(4 + walk["u"] ** 2), "subject_to": hc.final("x") == 1}
    found = hc.optimize(walk, {"u": (0, 10)}, until, intervals=10, kind=kind, **problem)
    assert found.until == pytest.approx(end, rel=1e-4)
    assert found.objective == pytest.approx(4 * end + 1 / end, rel=1e-6)
    assert hc.simulate(walk, params=found.controls, times=[found.until]).table["x"].iloc[-1] == pytest.approx(1, 1e-5)
    assert ("H(T) = 0" in str(found.conditions())) == (end == 0.5)


def test_a_dated_change_keeps_its_date_when_the_end_is_free(walk):
    faster = {"speed": hc.Curve([0, 2], [1, 3], "step")}
    problem = {"minimize": hc.integral(1), "subject_to": hc.final("x") >= 5, "params": faster}
    assert hc.optimize(walk, {"u": (0, 1)}, (1, 8), intervals=20, **problem).until == pytest.approx(3, rel=1e-5)


def test_a_large_model_ends_where_a_search_over_fixed_ends_does(sir):
    m = sir().stratify("town", list("abcdefg"))
    problem = {
        "minimize": hc.integral(0.05 + m["u"] ** 2),
        "subject_to": hc.final(m.total("I")) <= 0.005,
        "intervals": 30,
        "starts": 1,
    }
    free = hc.optimize(m, {"u": (0, 0.5)}, (42, 70), **problem)
    fixed = minimize_scalar(
        lambda end: hc.optimize(m, {"u": (0, 0.5)}, end, guess=free, **problem).objective,
        bounds=(42, 70),
        options={"xatol": 0.2},
    )
    assert free.trusted
    assert free.until == pytest.approx(fixed.x, abs=0.3)
    assert free.objective == pytest.approx(fixed.fun, rel=1e-4)


@pytest.mark.parametrize(("until", "message"), [((1, 2, 3), "earliest, latest"), ((3, 1), "latest end time")])
def test_a_bad_end_is_refused(walk, until, message):
    with pytest.raises(hc.InputError, match=message):
        hc.optimize(walk, {"u": (0, 1)}, until, minimize=hc.final("x"))
