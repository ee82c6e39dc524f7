"""The Runge-Kutta step and the controller of its size, against closed forms."""

import casadi as ca
import numpy as np
import pytest

from hivctl.dynamics import StepError, equidistributed, refine
from hivctl.kernel import rk4_change


@pytest.mark.parametrize("array", [np.array, ca.DM])
def test_a_step_is_the_taylor_polynomial_of_growth_and_simpsons_rule_for_a_rate(array):
    change = rk4_change(lambda x, fraction: array([float(x[0]), (0.5 * fraction) ** 3]), array([1.0]), 0.5)
    assert np.ravel(change) == pytest.approx([0.5 + 0.5**2 / 2 + 0.5**3 / 6 + 0.5**4 / 24, 0.5**4 / 4])


@pytest.mark.parametrize("order", [1, 4, 9])
def test_equidistributed_steps_meet_the_aim_with_the_same_error_in_each(order):
    steps = np.array([2, 5, 3])
    errors = np.array([1e-2, 1e-5, 3e-3])
    wanted = equidistributed(steps, errors, 1e-6, order)
    after = errors * (steps / wanted) ** order
    assert after.sum() == pytest.approx(1e-6)
    assert after / wanted == pytest.approx(after[0] / wanted[0])


def decay_errors(steps, rates=(0.1, 30.0, 0.1)):
    """Each cell lasts one unit of time. The error is in the log of the state."""
    errors = []
    for count, rate in zip(steps, rates, strict=True):
        factor = 1 + rk4_change(lambda x, _, rate=rate: -rate * x, np.ones(1), 1 / count)[0]
        errors.append(abs(count * np.log(factor) + rate) if factor < 1 else np.inf)
    return StepError(sum(errors), np.array(errors))


def test_steps_go_to_the_fast_cell_even_from_an_unstable_start():
    steps = refine(np.ones(3, dtype=int), decay_errors, 1e-5, most=10_000)
    assert 1e-6 < decay_errors(steps).overall <= 1e-5
    assert steps[1] > 50 * max(steps[0], steps[2])


def test_an_instability_that_overflows_later_is_mended_where_it_begins():
    def errors(steps):
        return StepError(0.0) if steps[0] >= 4 else StepError(np.inf, np.array([0.1, 0.1, np.inf, np.inf]))

    assert refine(np.ones(4, dtype=int), errors, 1e-5, most=200) is not None


def test_a_tolerance_out_of_reach_gives_none():
    assert refine(np.ones(3, dtype=int), decay_errors, 1e-5, most=100) is None
