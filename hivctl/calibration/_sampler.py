"""Sampling with emcee, in short rounds between which the whole state can be stored."""

import numpy as np

from hivctl.calibration._checkpoint import State
from hivctl.calibration._diagnostics import R_HAT_LIMIT, diagnose, passes, rough_diagnosis
from hivctl.calibration._moves import Ensemble, Moves
from hivctl.calibration._posterior import Posterior
from hivctl.calibration._warm_up import warm_up_for
from hivctl.dynamics import Stepping

LEAST_STEPS = 4

_BURN_IN = 4
# emcee's own moves are local, and take several times the dimension to forget a start. A step has one for each name.
_BURN_IN_OF_LOCAL_MOVES = 50
_STEPS_PER_ROUND = 32
_MOVES_PER_STEP = 2
# After a full diagnosis fails, the next waits until the chains are this many times as long.
_GROWTH_BETWEEN_CHECKS = 1.2
# Each later proposal is allowed this many times the steps for an effective draw.
_LATER_LENIENCE = 1.5
# Below this R-hat, and with a third of the draws in hand, going on is quicker than finding a better proposal.
_NEARLY_CONVERGED = 1.025

# Chains are thinned once they hold more draws than this, or than this multiple of the effective draws asked for.
_MOST_KEPT_DRAWS = 10_000
_KEPT_PER_EFFECTIVE_DRAW = 2.5
_LEAST_KEPT_STEPS = 300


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
        self.warm_up = warm_up_for(posterior, state, straighten=not moves)
        if state.round:
            self._resume()

    def advance(self) -> str:
        """Returns a line that says where things stand."""
        state = self.state
        state.round += 1
        rng = np.random.default_rng([state.seed, state.round])
        if state.round == 1:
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
        points, heights = self.warm_up.geometry.climb(np.array([state.peak, highest_draw]))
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
        if self.warm_up.improve(rng):
            self._start_chains(rng)
        return f"warming up: {self.warm_up.status}"

    def _start_chains(self, rng: np.random.Generator) -> None:
        state = self.state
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
        """Walkers that need many steps for each effective draw have found a region that the proposal misses."""
        state = self.state
        too_early_to_tell = state.steps < 2 * _STEPS_PER_ROUND
        too_late_to_start_again = 3 * state.steps > self._allowed
        nearly_done = r_hat < _NEARLY_CONVERGED and 3 * ess > self.min_ess
        if too_early_to_tell or too_late_to_start_again or nearly_done:
            return False
        steps_per_draw = state.steps * max(self.walkers / max(ess, 1), r_hat - 1)
        return steps_per_draw > self.warm_up.most_steps_per_draw * _LATER_LENIENCE**state.attempt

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
        burn = 0 if state.steps else _BURN_IN_OF_LOCAL_MOVES if self.moves else _BURN_IN
        if self.moves:
            ensemble = Ensemble(self.walkers, warm_up.size, warm_up.density, self.moves)
            chain, density = ensemble.walk(state.walkers, burn + steps, max(warm_up.size, _MOVES_PER_STEP), rng)
        else:
            chain, density = warm_up.walk(state.walkers, burn + steps, _MOVES_PER_STEP, rng)
        self._keep(chain[burn:], density[burn:])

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
