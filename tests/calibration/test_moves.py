"""Each move, with a proposal that is deliberately wrong, must still give the distribution that it is set."""

from types import SimpleNamespace

import emcee
import numpy as np
import pytest
from scipy import stats

from hivctl.calibration._mixture import ImportanceSample, Mixture
from hivctl.calibration._moves import DifferentialMove, Ensemble, HamiltonianMove, IndependenceMove, ModeJump

SHAPE = np.array([[1.0, 0.8], [0.8, 1.0]])


def correlated(z):
    return -0.5 * ((z @ np.linalg.inv(SHAPE)) * z).sum(axis=1)


def banana(z):
    return -0.5 * z[:, 0] ** 2 - 0.5 * ((z[:, 1] - 0.5 * z[:, 0] ** 2) / 0.5) ** 2


def two_modes(z):
    left, right = (-0.5 * ((z[:, 0] - centre) / 0.5) ** 2 for centre in (-3, 3))
    return np.logaddexp(np.log(0.25) + left, np.log(0.75) + right) - 0.5 * z[:, 1] ** 2


def half_plane(z):
    return np.where(z[:, 0] > 0, -0.5 * (z**2).sum(axis=1), -np.inf)


# Each target, and the map that turns its draws into independent uniform ones.
TARGETS = {
    correlated: lambda x, y: stats.norm.cdf([x, (y - 0.8 * x) / 0.6]),
    banana: lambda x, y: stats.norm.cdf([x, (y - 0.5 * x**2) / 0.5]),
    two_modes: lambda x, y: [stats.norm.cdf(x[:, None], [-3, 3], 0.5) @ [0.25, 0.75], stats.norm.cdf(y)],
    half_plane: lambda x, y: [stats.halfnorm.cdf(x), stats.norm.cdf(y)],
}
WRONG = Mixture(np.array([0.7, 0.3]), np.array([[-1.0, 0.0], [2.0, 1.0]]), np.array([4 * np.eye(2), 3 * SHAPE]))
WRONG_EMULATOR = SimpleNamespace(
    log_density=lambda z: -((z - 0.5) ** 2).sum(axis=1) / 8, gradient=lambda z: (0.5 - z) / 4
)
MOVES = {
    "independence": lambda: IndependenceMove(WRONG, tries=3, batch=20_000),
    "differential": lambda: DifferentialMove(WRONG.draw(500, np.random.default_rng(0))),
    "hamiltonian": lambda: HamiltonianMove(WRONG_EMULATOR, np.array([[1.5, 0], [0.3, 1]]), step=0.5, path=1.5),
    "jump": lambda: [ModeJump(WRONG), MOVES["differential"]()],
}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("move", "steps"), [("independence", 100), ("differential", 1000), ("hamiltonian", 300), ("jump", 1200)]
)
def test_a_move_reaches_a_known_distribution(move, steps, target):
    rng = np.random.default_rng(1)
    chain, density = Ensemble(3000, 2, target, MOVES[move]()).walk(rng.uniform(0, 1, (3000, 2)), 1, steps, rng)
    np.testing.assert_allclose(density[-1], target(chain[-1]))
    for uniform in TARGETS[target](*chain[-1].T):
        assert stats.kstest(uniform, "uniform").pvalue > 0.002


@pytest.mark.parametrize("move", MOVES)
def test_a_move_works_in_emcees_own_sampler(move):
    sampler = emcee.EnsembleSampler(40, 2, correlated, moves=MOVES[move](), vectorize=True)
    start = np.random.default_rng(2).normal(size=(40, 2))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(2).get_state()), 600)
    np.testing.assert_allclose(np.cov(sampler.get_chain(flat=True, discard=50).T), SHAPE, atol=0.1)
    assert 0.05 < sampler.acceptance_fraction.mean() < 0.9


def test_the_mixtures_density_is_that_of_scipy():
    points = WRONG.draw(50, np.random.default_rng(3))
    parts = [
        stats.multivariate_t(*pair, df=WRONG._degrees) for pair in zip(WRONG.centres, WRONG.covariances, strict=True)
    ]
    expected = WRONG.weights @ [part.pdf(points) for part in parts]
    np.testing.assert_allclose(np.exp(WRONG.log_density(points)), expected, rtol=1e-7)


def test_thinning_a_pool_keeps_its_weight_and_its_heavy_points():
    rng = np.random.default_rng(4)
    log_weights = np.append(rng.normal(0, 2, 50_000), [12, -np.inf])
    thinned = ImportanceSample(log_weights[:, None], log_weights, log_weights).thin(4000, rng)
    assert len(thinned.points) == pytest.approx(4000, rel=0.05)
    assert thinned.log_weights.max() == 12
    assert np.exp(thinned.log_weights).sum() == pytest.approx(np.exp(log_weights).sum(), rel=0.02)
