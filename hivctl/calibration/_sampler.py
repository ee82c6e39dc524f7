"""Sampling with emcee, in short rounds between which the whole state can be stored.

Our two moves treat all walkers in one batch, and leave them independent of one another.
"""

from collections.abc import Callable, Sequence
from typing import Any

import emcee
import numpy as np

from hivctl.base import InputError
from hivctl.calibration._checkpoint import State
from hivctl.calibration._diagnostics import R_HAT_LIMIT, diagnose, passes, rough_diagnosis
from hivctl.calibration._mixture import ImportanceSample, Mixture
from hivctl.calibration._posterior import Posterior
from hivctl.calibration._values import positive
from hivctl.calibration._warm_up import WarmUp
from hivctl.dynamics import Stepping

# The best step on a normal posterior, in standard deviations over the root of the dimension.
_BEST_LENGTH = 2.38
# Other posteriors need shorter ones, so the log of a step's length, relative to that, is drawn from this range.
_LOG_LENGTHS = (-1.5, 0.3)
_WHOLE_SHARE = 0.1
Moves = Sequence[tuple[emcee.moves.Move, float]]

LEAST_STEPS = 4

_BURN_IN = 4
# emcee's own moves are local, and take several times the dimension to forget a start. A step has one for each name.
_BURN_IN_OF_LOCAL_MOVES = 50
_STEPS_PER_ROUND = 32
_MOVES_PER_STEP = 2
# An independence move makes enough tries for a walker to accept about this many of them.
_ACCEPTED_PER_MOVE = 1.8
_LEAST_TRIES = 2
_MOST_TRIES = 16
# Its proposals are solved this many at a time.
_BATCH = 2048
# The share of moves that are differential, and the share where even the most tries are too few.
_LOCAL_SHARE = 0.1
_LOCAL_SHARE_IF_POOR = 0.4
_ARCHIVE_POINTS = 1000

# After a full diagnosis fails, the next waits until the chains are this many times as long.
_GROWTH_BETWEEN_CHECKS = 1.2
# A mixture is given up if an effective draw takes a walker more steps than this. Each later one is allowed more.
_STEPS_PER_DRAW = 4
_LATER_LENIENCE = 1.5
# Below this R-hat, and with a third of the draws in hand, going on is quicker than finding a better mixture.
_NEARLY_CONVERGED = 1.025

# Chains are thinned once they hold more draws than this, or than this multiple of the effective draws asked for.
_MOST_KEPT_DRAWS = 10_000
_KEPT_PER_EFFECTIVE_DRAW = 2.5
_LEAST_KEPT_STEPS = 300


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
        density = model.compute_log_prob_fn(proposals)[0]
        won = density + random.standard_exponential(walkers) > state.log_prob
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


class Sampler:
    """`advance` does one round on `state`, until `state.done`.

    The user's own `moves` replace ours. They are a cross-check, so warm-up gives them only the walkers' starts.
    """

    def __init__(
        self, posterior: Posterior, state: State, walkers: int, min_ess: int, max_steps: int, moves: Moves = ()
    ) -> None:
        self.moves = moves
        self.posterior = posterior
        self.state = state
        self.walkers = walkers
        self.min_ess = min_ess
        self.max_steps = max_steps
        self.warm_up = WarmUp(posterior, state, straighten=not moves)
        if state.round:
            self._resume()

    def advance(self) -> str:
        """Returns a line that says where things stand."""
        state = self.state
        state.round += 1
        rng = np.random.default_rng([state.seed, state.round])
        if state.round == 1:
            self.warm_up.begin(rng)
            status = "warming up"
        elif state.tries:
            status = self._sample(rng)
        else:
            status = self._adapt(rng)
        stepper = self.posterior.stepper
        state.floor = stepper.floor
        state.ceiling = stepper.ceiling
        state.cell_steps, state.floors, state.cell_weights = stepper.stepping
        return status

    def values(self) -> np.ndarray:
        """The kept chain, in the user's units."""
        chain = self.state.chain
        return self.posterior.values(np.concatenate(chain)).T.reshape(chain.shape)

    def best(self) -> np.ndarray:
        """The highest peak. The walkers may have found a higher one than the first search did."""
        state = self.state
        highest_draw = np.concatenate(state.chain)[state.log_density.argmax()]
        points, heights = self.warm_up.shape.climb(np.array([state.peak, highest_draw]))
        return self.posterior.values(points[[heights.argmax()]])[:, 0]

    def _resume(self) -> None:
        state = self.state
        stepper = self.posterior.stepper
        stepper.floor = state.floor
        stepper.ceiling = state.ceiling
        if len(state.cell_steps) == stepper.solver.cells:
            stepper.stepping = Stepping(state.cell_steps, state.floors, state.cell_weights)
        # A fit that gave up goes on if it is now allowed more steps.
        if state.done and not passes(state.diagnostics, self.min_ess) and state.steps < self._allowed:
            state.done = False

    @property
    def _allowed(self) -> int:
        """Steps in this attempt."""
        return max(self.max_steps - self.state.discarded, LEAST_STEPS)

    def _adapt(self, rng: np.random.Generator) -> str:
        acceptance = self.warm_up.improve(rng)
        if acceptance is not None:
            self._start_chains(acceptance, rng)
        return f"warming up: a proposal of {len(self.state.weights)} components"

    def _start_chains(self, acceptance: float, rng: np.random.Generator) -> None:
        state = self.state
        wanted = _ACCEPTED_PER_MOVE * (1 + state.attempt / 2)
        state.tries = int(np.clip(round(wanted / acceptance), _LEAST_TRIES, _MOST_TRIES))
        state.archive = self.warm_up.resample(_ARCHIVE_POINTS, rng)
        state.walkers = self.warm_up.resample(self.walkers, rng, distinct=bool(self.moves))
        state.chain = np.empty((0, *state.walkers.shape))
        state.log_density = np.empty((0, self.walkers))
        state.steps = 0
        state.thin = 1
        state.next_check = 0

    def _sample(self, rng: np.random.Generator) -> str:
        state = self.state
        if state.steps < self._allowed:
            self._walk(min(_STEPS_PER_ROUND, self._allowed - state.steps), rng)
        exhausted = state.steps >= self._allowed
        r_hat, ess = rough_diagnosis(state.chain)
        hopeful = r_hat <= R_HAT_LIMIT and ess >= self.min_ess and state.steps >= state.next_check
        if hopeful or exhausted:
            state.diagnostics = diagnose(self.values())
            state.next_check = round(_GROWTH_BETWEEN_CHECKS * state.steps)
            r_hat = state.diagnostics[0].max()
            ess = state.diagnostics[1:].min()
            if exhausted or passes(state.diagnostics, self.min_ess):
                return self._finish(r_hat, ess)
        if not self.moves and self._needs_better_proposal(r_hat, ess):
            state.discarded += state.steps
            state.tries = 0
            self.warm_up.reopen(rng)
            return "improving the proposal"
        draws = f"about {ess:,.0f} of {self.min_ess:,} effective draws"
        return f"sampling, step {state.steps}: R-hat {r_hat:.3f}, {draws}"

    def _needs_better_proposal(self, r_hat: float, ess: float) -> bool:
        """Walkers that need many steps for each effective draw have found a region that the mixture misses."""
        state = self.state
        too_early_to_tell = state.steps < 2 * _STEPS_PER_ROUND
        too_late_to_start_again = 3 * state.steps > self._allowed
        nearly_done = r_hat < _NEARLY_CONVERGED and 3 * ess > self.min_ess
        if too_early_to_tell or too_late_to_start_again or nearly_done:
            return False
        steps_per_draw = state.steps * max(self.walkers / max(ess, 1), r_hat - 1)
        return steps_per_draw > _STEPS_PER_DRAW * _LATER_LENIENCE**state.attempt

    def _finish(self, r_hat: float, ess: float) -> str:
        state = self.state
        if not self.warm_up.step_is_sound(state.walkers):
            state.tries = 0
            state.adaptations = 1
            return "starting again with a finer step"
        state.done = True
        return f"sampled: R-hat {r_hat:.3f}, {ess:,.0f} effective draws"

    def _walk(self, steps: int, rng: np.random.Generator) -> None:
        state = self.state
        warm_up = self.warm_up
        if self.moves:
            ensemble = Ensemble(self.walkers, warm_up.size, warm_up.density, self.moves)
            burn = 0 if state.steps else _BURN_IN_OF_LOCAL_MOVES
            chain, density = ensemble.walk(state.walkers, burn + steps, max(warm_up.size, _MOVES_PER_STEP), rng)
            self._keep(chain[burn:], density[burn:])
            return
        batch = _BATCH if self.posterior.stepper.floor else 1
        independence = IndependenceMove(warm_up.mixture, state.tries, batch)
        local = _LOCAL_SHARE_IF_POOR if state.tries == _MOST_TRIES else _LOCAL_SHARE
        moves = [(independence, 1 - local), (DifferentialMove(state.archive), local)]
        ensemble = Ensemble(self.walkers, warm_up.size, warm_up.density, moves)
        burn = 0 if state.steps else _BURN_IN
        chain, density = ensemble.walk(state.walkers, burn + steps, _MOVES_PER_STEP, rng)
        self._keep(chain[burn:], density[burn:])
        warm_up.remember(independence.pools, rng)

    def _keep(self, chain: np.ndarray, density: np.ndarray) -> None:
        """Add every `thin`th step to the stored chain, and halve that when it grows too long."""
        state = self.state
        kept = slice(-state.steps % state.thin, None, state.thin)
        state.chain = np.concatenate([state.chain, chain[kept]])
        state.log_density = np.concatenate([state.log_density, density[kept]])
        state.walkers = chain[-1]
        state.steps += len(chain)
        most_draws = max(_MOST_KEPT_DRAWS, _KEPT_PER_EFFECTIVE_DRAW * self.min_ess)
        if len(state.chain) > max(most_draws / self.walkers, _LEAST_KEPT_STEPS):
            state.chain = state.chain[::2].copy()
            state.log_density = state.log_density[::2].copy()
            state.thin *= 2
