"""The division of money, on curves whose best division is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from hivctl.planning.regions._split import Market, Returns, floor_costs

USUAL = np.array([[100.0, 90.0], [50.0, 48.0], [20.0, 15.0]])
ART = USUAL * np.array([[0.7], [0.8], [0.6]])
FIRST_GAINS = np.array([1.0, 0.15, 2.5])
SCALES = np.array([3.0, 2.0, 1.5])


def gain(k, money):
    return FIRST_GAINS[k] * np.exp(-np.sqrt(money) / SCALES[k])


def health(money):
    """The integral of the gains, in closed form."""
    x = np.sqrt(np.clip(money, 0, None)) / SCALES
    return (2 * FIRST_GAINS * SCALES**2 * (1 - (1 + x) * np.exp(-x))).sum()


def market(budget=1.1, floor=0.0):
    tried = np.array([5.0, 20.0, 60.0])
    curves = [Returns(tried, gain(k, tried)) for k in range(3)]
    return Market(budget * USUAL.sum(axis=0), ART, floor * USUAL, curves)


def searched(budget, floor):
    least = (np.maximum(ART, floor * USUAL) - ART).sum(axis=1)
    total = budget * USUAL.sum() - ART.sum()
    spend_all = {"type": "eq", "fun": lambda x: x.sum() - total}
    bounds = [(each, None) for each in least]
    return minimize(lambda x: -health(x), least + 1, bounds=bounds, constraints=spend_all, tol=1e-12).x


@pytest.mark.parametrize("floor", [0, 0.95])
def test_the_division_is_the_one_that_a_general_optimiser_finds(floor):
    found = market(floor=floor)
    np.testing.assert_allclose(found.beyond_art(found.best()), searched(1.1, floor), rtol=2e-3)


def test_a_floor_costs_the_health_that_it_gives_up():
    costs = floor_costs(market(floor=0.95), USUAL, ["a", "b", "c"], np.full(3, 0.95))
    exact = health(searched(1.1, 0)) - health(searched(1.1, 0.95))
    assert costs["region"].tolist() == ["", "b", "", ""]
    assert costs["cost"][:2].tolist() == pytest.approx([exact, exact], rel=0.01)
    assert costs.set_index("floor")["cost"][0.9] < exact < costs.set_index("floor")["cost"][1.0]


@given(st.floats(0.3, 3), st.floats(0, 1))
def test_every_year_spends_its_budget_and_keeps_its_floors(budget, part):
    found = market(budget, part * budget)
    dollars = found.dollars(found.best())
    np.testing.assert_allclose(dollars.sum(axis=0), found.budget, rtol=1e-5)
    assert (dollars >= found.floors * (1 - 1e-9)).all()
    if (np.maximum(ART, found.floors).sum(axis=0) <= found.budget).all():
        assert (dollars >= ART * (1 - 1e-9)).all()


def test_a_deep_cut_takes_the_same_share_of_art_everywhere():
    found = market(budget=0.5)
    shares = found.dollars(found.best()) / ART
    np.testing.assert_allclose(shares, np.tile(shares[0], (3, 1)))


def test_a_correction_evens_the_gains_and_leaves_the_total():
    found = market()
    extras = found.best()
    nobody = np.zeros(3, dtype=bool)
    assert (found.traded(extras, nobody, 0.05) == extras).all()
    found.curves[2].correct(extras[2], 1.3 * gain(2, extras[2]))
    better = found.traded(extras, nobody, 0.05)
    gains = [curve.log_gain(money) for curve, money in zip(found.curves, better, strict=True)]
    assert better[2] > extras[2]
    assert better.sum() == pytest.approx(extras.sum())
    assert np.ptp(gains) < 0.1
