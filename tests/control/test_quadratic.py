import numpy as np
import pytest
from scipy import sparse

from hivctl.control._sqp import LowRankHessian, StepLimits, solve_quadratic


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size", [60, 300])
def test_a_tiny_step_along_a_binding_budget_is_found(seed, size):
    """Near an optimum the gradient is almost all the budget's price, and rounding must not hide what is left."""
    random = np.random.default_rng(seed)
    diagonal = np.geomspace(0.1, 2e4, size)
    steps = random.normal(size=(40, size))
    changes = steps * diagonal * random.uniform(0.5, 2, size)
    hessian = LowRankHessian(diagonal, steps, changes)
    prices = random.uniform(0.1, 1, size)
    unfunded = random.random(size) < 0.5
    best = np.where(unfunded, 0, 1e-6 * random.normal(size=size))
    gradient = -(hessian @ best) - 1.25 * prices + unfunded * random.uniform(0.1, 1, size)
    limits = StepLimits(
        dense=prices[None],
        banded=sparse.csr_matrix((0, size)),
        lower=np.append(np.where(unfunded, 0.0, -1.0), -np.inf),
        upper=np.append(np.ones(size), prices @ best),
    )
    step, multipliers = solve_quadratic(hessian, gradient, limits)
    np.testing.assert_allclose(step, best, atol=1e-9)
    assert multipliers[-1] == pytest.approx(1.25)


@pytest.mark.parametrize("size", [5, 300])
def test_limits_that_conflict_are_broken_as_little_as_they_can_be(size):
    hessian = LowRankHessian(np.ones(size), np.empty((0, size)), np.empty((0, size)))
    lower = np.append(np.zeros(size), 2 * size)
    limits = StepLimits(np.ones((1, size)), sparse.csr_matrix((0, size)), lower, np.append(np.ones(size), np.inf))
    assert solve_quadratic(hessian, np.ones(size), limits)[0] == pytest.approx(1, abs=1e-4)
