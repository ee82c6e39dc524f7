"""Our moves for emcee. Each treats all walkers in one batch, and leaves them independent of one another."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import emcee
import numpy as np

from hivctl.base import InputError
from hivctl.calibration._emulator import Emulator
from hivctl.calibration._mixture import ImportanceSample, Mixture
from hivctl.calibration._values import positive

Moves = Sequence[tuple[emcee.moves.Move, float]]

# The best step on a normal posterior, in standard deviations over the root of the dimension.
_BEST_LENGTH = 2.38
# Other posteriors need shorter ones, so the log of a step's length, relative to that, is drawn from this range.
_LOG_LENGTHS = (-1.5, 0.3)
_WHOLE_SHARE = 0.1
# Each walker's leapfrog step is the tuned one times exp of a number from this range. For some of them it is from the
# second, as short paths are the way out of a place where the emulator is poor.
_LOG_STEPS = (-0.6, 0.2)
_LOG_SHORT_STEPS = (-2.5, -0.6)
_SHORT_SHARE = 0.15
# In this share of the moves, twice as many steps of half the length pass through narrow places.
_FINE_SHARE = 0.25
_MOST_LEAPFROGS = 64
# A path whose kinetic energy changes by more than this, plus the dimension, has diverged. Its end is not solved.
_DIVERGED = 30.0
# The step is tuned for the first share of paths to be accepted on the emulator. Paths are shortened only if under the
# second share are accepted on the posterior.
_EMULATED_ACCEPTANCE = 0.87
_LEAST_ACCEPTANCE = 0.25
_TUNING_RATE = 0.7


class IndependenceMove(emcee.moves.Move):
    """`tries` Metropolis-Hastings steps in a row, with proposals from a fixed mixture.

    The proposals do not depend on where the walkers are, so they are prefetched, at least `batch` at a time.
    `pools` keeps them all, for a later mixture to learn from.
    """

    def __init__(self, mixture: Mixture, tries: int = 1, batch: int = 1) -> None:
        self.mixture = mixture
        self.tries = tries
        self.batch = batch
        self.pools: list[ImportanceSample] = []
        self._left = 0

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        walkers = len(state.coords)
        now = ImportanceSample(state.coords, state.log_prob, state.log_prob - self.mixture.log_density(state.coords))
        points, density, weights = now.join(self._take(model, walkers * self.tries))
        # A proposal is accepted if its log weight, plus an exponential variate, beats that of the point held.
        bids = weights + model.random.standard_exponential(len(weights))
        held, *offers = np.arange(len(weights)).reshape(-1, walkers)
        for offered in offers:
            held = np.where(bids[offered] > weights[held], offered, held)
        return emcee.State(points[held], log_prob=density[held]), held >= walkers

    def _take(self, model: Any, count: int) -> ImportanceSample:
        if self._left < count:
            self._left = count * max(1, self.batch // count)
            points = self.mixture.draw(self._left, np.random.default_rng(model.random.randint(2**31, size=4)))
            density = model.compute_log_prob_fn(points)[0]
            self.pools.append(ImportanceSample(points, density, density - self.mixture.log_density(points)))
        self._left -= count
        return ImportanceSample(*(column[self._left : self._left + count] for column in self.pools[-1]))


class DifferentialMove(emcee.moves.Move):
    """Differential evolution: a step of random length along the difference of two points from a fixed `archive`.

    One step in ten takes the whole difference, which can carry a walker from one mode to another.
    """

    def __init__(self, archive: np.ndarray) -> None:
        self.archive = archive

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        walkers, size = state.coords.shape
        random = model.random
        one, other = self.archive[random.randint(len(self.archive), size=(2, walkers))]
        length = _BEST_LENGTH / np.sqrt(2 * size) * np.exp(random.uniform(*_LOG_LENGTHS, walkers))
        length[random.uniform(size=walkers) < _WHOLE_SHARE] = 1
        proposals = state.coords + length[:, None] * (one - other)
        return _metropolis(model, state, proposals, np.zeros(walkers))


class HamiltonianMove(emcee.moves.Move):
    """Hamiltonian Monte Carlo on an emulator's gradient, with the end of each path accepted on the true posterior.

    Leapfrog steps are reversible and keep volumes under any force, so the draws are exact however poor the emulator
    (Neal 2011, arXiv:1206.1901, section 5.5). A path costs one solve. `metric` is a root of the inverse mass matrix.
    Given the `longest` path that is wanted, each move tunes `step` and `path`, as only warm-up may.
    """

    def __init__(self, emulator: Emulator, metric: np.ndarray, step: float, path: float, longest: float = 0) -> None:
        self.emulator = emulator
        self.metric = metric
        self.step = step
        self.path = path
        self.longest = longest

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        walkers = len(state.coords)
        random = model.random
        short = random.uniform(size=walkers) < _SHORT_SHARE
        logs = np.where(short, random.uniform(*_LOG_SHORT_STEPS, walkers), random.uniform(*_LOG_STEPS, walkers))
        momentum = random.standard_normal(state.coords.shape)
        parts = 2 if random.uniform() < _FINE_SHARE else 1
        count = parts * min(math.ceil(self.path / self.step), _MOST_LEAPFROGS)
        steps = self.step / parts * np.exp(logs)[:, None]
        with np.errstate(all="ignore"):
            ends, last_momentum = self._leapfrog(state.coords, momentum, steps, count)
            log_ratio = (momentum**2 - last_momentum**2).sum(axis=1) / 2
        log_ratio[~(np.abs(log_ratio) < _DIVERGED + momentum.shape[1])] = -np.inf
        moved, accepted = _metropolis(model, state, ends, log_ratio)
        if self.longest and parts == 1:
            self._tune(state.coords[~short], ends[~short], log_ratio[~short], accepted[~short])
        return moved, accepted

    def _tune(self, starts: np.ndarray, ends: np.ndarray, log_ratio: np.ndarray, accepted: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            log_chance = self.emulator.log_density(ends) - self.emulator.log_density(starts) + log_ratio
        emulated = np.nan_to_num(np.exp(log_chance.clip(max=0))).mean()
        self.step *= math.exp(_TUNING_RATE * (emulated - _EMULATED_ACCEPTANCE))
        self.path *= math.exp(_TUNING_RATE * (accepted.mean() - _LEAST_ACCEPTANCE))
        self.path = max(min(self.path, self.longest), self.step)

    def _leapfrog(
        self, points: np.ndarray, momentum: np.ndarray, steps: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        force = self.emulator.gradient(points) @ self.metric
        for _ in range(count):
            momentum = momentum + steps / 2 * force
            points = points + steps * momentum @ self.metric.T
            force = self.emulator.gradient(points) @ self.metric
            momentum = momentum + steps / 2 * force
        return points, momentum


class ModeJump(emcee.moves.Move):
    """From a walker's nearest mode to another, keeping its place relative to the curvature at each.

    The jump back must be possible, so one that ends nearer to a third mode is refused.
    """

    def __init__(self, modes: Mixture) -> None:
        self.modes = modes
        self._roots = np.linalg.cholesky(modes.covariances)
        self._log_volumes = np.linalg.slogdet(self._roots)[1]

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, np.ndarray]:
        modes = self.modes
        here = modes.log_terms(state.coords).argmax(axis=0)
        there = (here + model.random.randint(1, len(modes.weights), size=len(here))) % len(modes.weights)
        standard = np.linalg.solve(self._roots[here], (state.coords - modes.centres[here])[..., None])
        proposals = modes.centres[there] + (self._roots[there] @ standard)[..., 0]
        reversible = modes.log_terms(proposals).argmax(axis=0) == there
        log_ratio = np.where(reversible, self._log_volumes[there] - self._log_volumes[here], -np.inf)
        return _metropolis(model, state, proposals, log_ratio)


def _metropolis(
    model: Any, state: emcee.State, proposals: np.ndarray, log_ratio: np.ndarray
) -> tuple[emcee.State, np.ndarray]:
    """Accept or reject each proposal. Where Hastings's `log_ratio` is minus infinity, it is not solved."""
    possible = np.isfinite(log_ratio)
    density = np.full(len(proposals), -np.inf)
    if possible.any():
        density[possible] = model.compute_log_prob_fn(proposals[possible])[0]
    won = density + log_ratio + model.random.standard_exponential(len(proposals)) > state.log_prob
    points = np.where(won[:, None], proposals, state.coords)
    return emcee.State(points, log_prob=np.where(won, density, state.log_prob)), won


class Ensemble(emcee.EnsembleSampler):
    """emcee's sampler without its loop over the results of a vectorised density, which costs as much as a solve."""

    def __init__(self, walkers: int, size: int, density: Callable[[np.ndarray], np.ndarray], moves: Any) -> None:
        super().__init__(walkers, size, density, moves=moves, vectorize=True)
        self._density = density

    def compute_log_prob(self, coords: np.ndarray) -> tuple[np.ndarray, None]:
        return self._density(coords), None

    def walk(self, points: np.ndarray, steps: int, thin: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The chain and its log density after each of `steps` times `thin` moves."""
        state = emcee.State(points, random_state=np.random.RandomState(rng.integers(2**32, size=4)).get_state())
        self.run_mcmc(state, steps, thin_by=thin, skip_initial_state_check=True)
        return self.get_chain(), self.get_log_prob()


def checked_moves(moves: Any) -> Moves:
    """Each move with its weight, from any of the forms that emcee takes."""
    listed = moves if isinstance(moves, list | tuple) else [moves]
    pairs = [entry if isinstance(entry, list | tuple) else (entry, 1.0) for entry in listed]
    if not pairs or not all(len(pair) == 2 and isinstance(pair[0], emcee.moves.Move) for pair in pairs):
        raise InputError(
            "moves must be one of emcee's moves, such as emcee.moves.StretchMove(), a list of them, "
            f"or a list of (move, weight), not {moves!r}."
        )
    return [(move, positive("The weight of a move", weight)) for move, weight in pairs]


def least_walkers(moves: Moves, size: int) -> int:
    """Most of emcee's moves build a proposal from other walkers, which must then span the space twice over."""
    of_others = any(isinstance(move, emcee.moves.RedBlueMove) and not move.live_dangerously for move, _ in moves)
    return max(2 * size, 4) if of_others else 4
