"""emcee moves that treat all walkers in one batch."""

from typing import Any

import emcee
import numpy as np

from hivctl.calibration._mixture import Mixture


class IndependenceMove(emcee.moves.Move):
    """`tries` Metropolis-Hastings steps in a row, with proposals from a fixed mixture.

    The proposals do not depend on where the walkers are, so all of them are evaluated in one batch.
    """

    def __init__(self, mixture: Mixture, tries: int = 1) -> None:
        self.mixture, self.tries = mixture, tries
        self.proposed = self.accepted = 0

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        walkers = len(state.coords)
        proposals = self.mixture.draw(walkers * self.tries, model.random)
        points = np.concatenate([state.coords, proposals])
        density = np.concatenate([state.log_prob, model.compute_log_prob_fn(proposals)[0]])
        weights = density - self.mixture.log_density(points)
        bids = weights[walkers:] + model.random.standard_exponential(len(proposals))
        held = np.arange(walkers)
        for offered in np.arange(len(proposals)).reshape(self.tries, walkers):
            won = bids[offered] > weights[held]
            held = np.where(won, offered + walkers, held)
            self.accepted += int(np.count_nonzero(won))
        self.proposed += len(proposals)
        return emcee.State(points[held], log_prob=density[held]), held >= walkers


class DifferentialMove(emcee.moves.Move):
    """Differential evolution: a step along the difference of two points from a fixed `archive`."""

    def __init__(self, archive: np.ndarray) -> None:
        self.archive = archive

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        (walkers, size), random = state.coords.shape, model.random
        one, other = self.archive[random.randint(len(self.archive), size=(2, walkers))]
        length = 2.38 / np.sqrt(2 * size) * np.exp(random.uniform(-1.5, 0.3, (walkers, 1)))
        proposals = state.coords + length * (one - other)
        density = model.compute_log_prob_fn(proposals)[0]
        won = density + random.standard_exponential(walkers) > state.log_prob
        return emcee.State(
            np.where(won[:, None], proposals, state.coords), log_prob=np.where(won, density, state.log_prob)
        ), won


class Sampler(emcee.EnsembleSampler):
    """emcee's sampler without its loop over the results of a vectorised density, which costs more than a solve."""

    def __init__(self, shape: tuple[int, ...], density: Any, moves: Any) -> None:
        super().__init__(*shape, density, moves=moves, vectorize=True)
        self._density = density

    def compute_log_prob(self, coords: np.ndarray) -> tuple[np.ndarray, None]:
        return self._density(coords), None
