"""Warm-up and sampling."""

import emcee
import numpy as np

from hivctl.calibration._diagnostics import diagnose, passes
from hivctl.calibration._mixture import Mixture, fit_mixture
from hivctl.calibration._modes import find_modes
from hivctl.calibration._moves import DifferentialMove, IndependenceMove, Sampler
from hivctl.calibration._posterior import Posterior


def sample(posterior: Posterior, seed: int, walkers: int, min_ess: float, max_steps: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    modes = find_modes(posterior, 1e-4, rng)
    mixture = Mixture(*modes)
    archive = mixture.draw(2048, rng)
    points = archive[np.argsort(-posterior(archive))[:1024:4]]

    def run(points: np.ndarray, steps: int, tries: int) -> tuple[np.ndarray, np.ndarray]:
        moves = [(IndependenceMove(mixture, tries), 0.5), (DifferentialMove(archive), 0.5)]
        sampler = Sampler(points.shape, posterior, moves)
        state = emcee.State(points, random_state=np.random.RandomState(rng.integers(2**32)).get_state())
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        return sampler.get_chain(), sampler.get_log_prob()

    for components in (1, 1, 2, 3, 4, 4):
        chain, _ = run(points, 40, 2)
        points, archive = chain[-1], chain[10:].reshape(-1, points.shape[1])
        mixture = fit_mixture(archive, components, rng)
    posterior.refine(points, 1e-4)
    chain, density = run(points[:walkers], 300, 16)
    thin = 1
    while not passes(diagnose(chain[::thin]), min_ess) and 2 * len(chain) <= max_steps:
        more = run(chain[-1], len(chain), 16)
        chain, density, thin = np.concatenate([chain, more[0]]), np.concatenate([density, more[1]]), 2 * thin
    return chain[::thin], density[::thin], modes.centres[0]
