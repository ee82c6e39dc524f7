"""Warm-up: learning the proposals that the walkers then take, from a mixture or, in many dimensions, an emulator."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import emcee
import numpy as np

from hivctl.base import SolverError
from hivctl.calibration._checkpoint import State
from hivctl.calibration._emulator import Emulator, Network, PriorGradient
from hivctl.calibration._mixture import ImportanceSample, Mixture, adapt, extend, log_sum
from hivctl.calibration._modes import PosteriorGeometry
from hivctl.calibration._moves import DifferentialMove, Ensemble, HamiltonianMove, IndependenceMove, ModeJump
from hivctl.calibration._posterior import Posterior
from hivctl.calibration._transport import TransportMap

_LEAST_ROUNDS = 3
_MOST_ROUNDS = 10
# The rounds given to a mixture that has failed, or to one whose ridge has been straightened.
_FEW_ROUNDS = 4
_LEAST_DRAWS = 500
_DRAWS_PER_NAME = 100
_MOST_DRAWS = 8000
# Each round, the draws of older and poorer mixtures lose this much of their log weight.
_FADING = 0.4
# Warm-up may end once no proposal of a round has this many times the mean weight.
_HEAVY = 20
# With more names than this, ridges are searched only after a mixture has failed.
_MOST_TO_SEARCH_RIDGES = 8
# With fewer names than this, a mixture can follow a curved ridge unaided.
_FEWEST_TO_TRANSPORT = 12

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

# From this many names, independent proposals are too seldom accepted, and an emulator does better. The exception is
# where draws from the curvature fall by the first of these for each name, but by the second once straightened.
_FEWEST_TO_EMULATE = 30
_THIN_RIDGE = 5
_STRAIGHT_RIDGE = 1.5
# The emulator first learns from this many draws, with this share of the variance that the curvature gives.
_FIRST_RUNS = 1024
_NARROWER = 0.5
# Then, in each round, from so many chains of so many steps.
_CHAINS = 128
_CHAIN_STEPS = 12
_LEAST_EMULATOR_ROUNDS = 4
_GOOD_ACCEPTANCE = 0.6
# It keeps the latest runs, but for those that fall below the best by this much for each name.
_MOST_RUNS = 24_000
_IRRELEVANT = 100
# A round's training takes this many steps, and one more for so many runs.
_TRAINING_STEPS = 120
_RUNS_PER_STEP = 50
_JUMP_SHARE = 0.15
_METRIC_MEMORY = 0.1
_QUARTER_ORBIT = 1.7

_NO_SUPPORT = "The posterior is zero all round its peak. Check the model's units and the priors."
# The solver's steps are tuned on this many draws, and checked on this many.
_TUNING_DRAWS = 256
_CHECKED_DRAWS = 64
# They are checked before warm-up ends if this share of the solves fail.
_MANY_FAILURES = 0.02
_FAILURES_KEPT = 8
# The share of the posterior that may lie where the solver gives up.
_LOST = 3e-4
# In judging that share, no failed proposal counts for more than exp of this times a usual one.
_HIGHEST_LOG_WEIGHT = 3


class WarmUp(ABC):
    """What both kinds of warm-up do. All that they learn is kept in `state`.

    `pool` is a weighted sample from the posterior. `mixture` begins with a component at each mode.
    """

    # The proposal is learnt further if an effective draw takes a walker more steps than this.
    most_steps_per_draw: ClassVar[float] = 4
    # Of solving a set again with finer steps, relative to its share of a full vector.
    repeat_cost: ClassVar[float] = 1

    def __init__(self, posterior: Posterior, state: State, geometry: PosteriorGeometry) -> None:
        self.posterior = posterior
        self.state = state
        self.geometry = geometry
        self.size = len(posterior.space.names)

    @property
    @abstractmethod
    def status(self) -> str:
        """How far it has come, in words."""

    @abstractmethod
    def improve(self, rng: np.random.Generator) -> bool:
        """One round. True once the proposal is ready."""

    @abstractmethod
    def reopen(self, rng: np.random.Generator) -> None:
        """The walkers found a region that the proposal misses, so it gets some more rounds."""

    @abstractmethod
    def walk(self, points: np.ndarray, steps: int, thin: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """`Ensemble.walk` with the proposal as it stands. What is solved on the way is kept for `reopen`."""

    @abstractmethod
    def _log_proposal(self, points: np.ndarray) -> np.ndarray:
        """The density with which points are proposed, up to a constant."""

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.state.weights, self.state.centres, self.state.covariances)

    @mixture.setter
    def mixture(self, mixture: Mixture) -> None:
        self.state.weights = mixture.weights
        self.state.centres = mixture.centres
        self.state.covariances = mixture.covariances

    @property
    def pool(self) -> ImportanceSample:
        return ImportanceSample(self.state.pool_points, self.state.pool_density, self.state.pool_weights)

    @pool.setter
    def pool(self, pool: ImportanceSample) -> None:
        self.state.pool_points, self.state.pool_density, self.state.pool_weights = pool

    def density(self, points: np.ndarray) -> np.ndarray:
        """The log posterior."""
        return self._evaluate(points)[0]

    def resample(self, count: int, rng: np.random.Generator, distinct: bool = False) -> np.ndarray:
        """Points that are roughly draws from the posterior."""
        weights = self.pool.weights()
        replace = not distinct or int(np.count_nonzero(weights)) < count
        return rng.choice(self.state.pool_points, count, replace=replace, p=weights)

    def step_is_sound(self, points: np.ndarray) -> bool:
        """Check the kernel with CVODES, at posterior draws and at proposals that failed. If not, refine it."""
        state = self.state
        stepper = self.posterior.stepper
        rate = self._failure_rate
        failed = state.failed
        state.checked_solves = state.solves
        state.checked_failures = state.failures
        state.failed = failed[:0]
        if rate > _LOST / 3 and stepper.ceiling and rate * self._weight_of_failures(failed, points) > _LOST:
            stepper.lift()
            return False
        return stepper.verify(self.posterior.sets(points))

    @property
    def _failure_rate(self) -> float:
        """Since the solver's steps were last checked."""
        state = self.state
        return (state.failures - state.checked_failures) / max(state.solves - state.checked_solves, 1)

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """With the residuals. Failed solves are counted, and the latest few kept for `step_is_sound`."""
        state = self.state
        density, residuals, broken = self.posterior.evaluate(points)
        state.solves += len(points)
        state.failures += int(broken.sum())
        state.failed = np.concatenate([points[broken], state.failed])[:_FAILURES_KEPT]
        return density, residuals

    def _end_round(self, settled: bool, rng: np.random.Generator) -> bool:
        """Whether warm-up is over: the proposal has settled, and the solver's steps, tuned to it, are sound."""
        if settled and self.posterior.stepper.unrefined:
            self._tune_solver(rng)
        if not settled and self._failure_rate <= _MANY_FAILURES:
            return False
        if not self.step_is_sound(self.resample(_CHECKED_DRAWS, rng)):
            self.state.adaptations = 1
            return False
        return settled

    def _tune_solver(self, rng: np.random.Generator) -> None:
        self.posterior.stepper.tune(self.posterior.sets(self.resample(_TUNING_DRAWS, rng)), self.repeat_cost)

    def _weight_of_failures(self, failed: np.ndarray, usual: np.ndarray) -> float:
        """The mean weight that failed proposals have under CVODES, relative to that of `usual` points."""
        posterior = self.posterior
        of_failed = posterior.evaluate(failed, posterior.stepper.solver.cvodes)[0] - self._log_proposal(failed)
        of_usual = np.median(posterior.evaluate(usual)[0] - self._log_proposal(usual))
        return float(np.exp(np.minimum(of_failed - of_usual, _HIGHEST_LOG_WEIGHT)).mean())


class MixtureWarmUp(WarmUp):
    """Adaptive importance sampling with a mixture, from which the walkers then take independent proposals."""

    def __init__(self, posterior: Posterior, state: State, geometry: PosteriorGeometry, straighten: bool) -> None:
        super().__init__(posterior, state, geometry)
        self._straightens = straighten and self.size >= _FEWEST_TO_TRANSPORT

    @property
    def status(self) -> str:
        return f"a proposal of {len(self.state.weights)} components"

    def begin(self, rng: np.random.Generator) -> WarmUp:
        """Find the modes. Returns the warm-up that is to go on from them."""
        state = self.state
        self.mixture = self.geometry.modes(rng)
        state.peak = state.centres[0]
        state.failed = np.empty((0, self.size))
        self.pool = ImportanceSample(np.empty((0, self.size)), np.empty(0), np.empty(0))
        if self.size < _FEWEST_TO_EMULATE:
            self._straighten(rng)
            return self
        # An emulator cannot follow a very thin ridge, which a transport map may well make straight.
        if self._fall(rng) > _THIN_RIDGE * self.size:
            modes = self.mixture
            self._straighten(rng)
            if self._fall(rng) < _STRAIGHT_RIDGE * self.size:
                return self
            self.mixture = modes
            state.peak = state.centres[0]
            state.transport = self.posterior.transport = TransportMap()
        return EmulatorWarmUp(self.posterior, state, self.geometry).begin(rng)

    def improve(self, rng: np.random.Generator) -> bool:
        state = self.state
        weights = self._learn(rng)
        state.adaptations += 1
        if state.adaptations == 1:
            self._straighten(rng)
        even = state.adaptations >= _LEAST_ROUNDS and weights.max() < _HEAVY * weights.mean()
        settled = even or state.adaptations >= self._most_rounds
        if not settled and self.size <= _MOST_TO_SEARCH_RIDGES:
            self._search_ridges(rng)
        if not self._end_round(settled, rng):
            return False
        wanted = _ACCEPTED_PER_MOVE * (1 + state.attempt / 2)
        state.tries = int(np.clip(round(wanted / _acceptance(weights)), _LEAST_TRIES, _MOST_TRIES))
        state.archive = self.resample(_ARCHIVE_POINTS, rng)
        return True

    def walk(self, points: np.ndarray, steps: int, thin: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        state = self.state
        independence = IndependenceMove(self.mixture, state.tries, _BATCH if self.posterior.stepper.floor else 1)
        local = _LOCAL_SHARE_IF_POOR if state.tries == _MOST_TRIES else _LOCAL_SHARE
        moves = [(independence, 1 - local), (DifferentialMove(state.archive), local)]
        walked = Ensemble(len(points), self.size, self.density, moves).walk(points, steps, thin, rng)
        self._remember(independence.pools, rng)
        return walked

    def reopen(self, rng: np.random.Generator) -> None:
        self.state.attempt += 1
        self.state.adaptations = self._most_rounds - _FEW_ROUNDS
        self._search_ridges(rng)

    def _remember(self, pools: list[ImportanceSample], rng: np.random.Generator) -> None:
        self.pool = self.pool.join(*pools).thin(2 * self._draws, rng)

    @property
    def _draws(self) -> int:
        """In a round. A posterior that has already beaten one mixture gets more."""
        return min((_LEAST_DRAWS + _DRAWS_PER_NAME * self.size) * 2**self.state.attempt, _MOST_DRAWS)

    @property
    def _most_rounds(self) -> int:
        """In many dimensions a transport map does most of the work, and further components of a mixture add little."""
        return _MOST_ROUNDS if self.size < _FEWEST_TO_TRANSPORT else _FEW_ROUNDS

    def _log_proposal(self, points: np.ndarray) -> np.ndarray:
        return self.mixture.log_density(points)

    def _fall(self, rng: np.random.Generator) -> float:
        """How far below the highest mode the draws from its curvature lie. If it were normal, half the dimension."""
        peak = self.state.peak[None]
        return float(self.density(peak)[0] - self.geometry.typical_height(peak, rng))

    def _learn(self, rng: np.random.Generator) -> np.ndarray:
        """Refit the mixture with some fresh draws of its own. Returns their weights, which sum to 1."""
        mixture = self.mixture
        points = mixture.draw(self._draws, rng)
        density = self.density(points)
        if np.isinf(density).all():
            raise SolverError(_NO_SUPPORT)
        log_weights = density - mixture.log_density(points)
        self.state.pool_weights = self.state.pool_weights - _FADING
        self._remember([ImportanceSample(points, density, log_weights)], rng)
        self.mixture = adapt(mixture, self.pool, self.geometry.derivatives)
        return np.exp(log_weights - log_sum(log_weights))

    def _search_ridges(self, rng: np.random.Generator) -> None:
        self.mixture = extend(self.mixture, self.pool, self.geometry.along_ridges(rng), self.geometry.derivatives)

    def _straighten(self, rng: np.random.Generator) -> None:
        """Trace the ridge through the mixture's draws, and move every kept point into the new coordinates."""
        if not self._straightens:
            return
        state = self.state
        old = self.posterior.transport
        self.mixture = self.geometry.straighten(self.mixture, rng)
        new = self.posterior.transport
        state.transport = new
        state.peak = new.inverse(old.forward(state.peak[None]))[0]
        state.pool_points = new.inverse(old.forward(state.pool_points))
        state.failed = new.inverse(old.forward(state.failed))


class EmulatorWarmUp(WarmUp):
    """Many short Hamiltonian chains, whose solves train the emulator that guides them, a round at a time.

    The emulator is thus corrected wherever it sends the chains. `state.archive` holds where they stand.
    """

    most_steps_per_draw = 8
    repeat_cost = 4

    @property
    def status(self) -> str:
        return f"an emulator of {len(self.state.training_points):,} runs"

    def begin(self, rng: np.random.Generator) -> WarmUp:
        """The first runs are draws about the modes, and the chains start from the best of them."""
        state = self.state
        modes = self.mixture
        points = Mixture(modes.weights, modes.centres, _NARROWER * modes.covariances).draw(_FIRST_RUNS, rng)
        density, by_series = self._evaluate(points)
        residuals = np.concatenate(by_series).T
        solved = np.isfinite(density) & np.isfinite(residuals).all(axis=1)
        if solved.sum() <= self.size:
            raise SolverError(_NO_SUPPORT)
        residuals = residuals[solved]
        points = points[solved]
        density = density[solved]
        state.archive = points[np.resize(np.argsort(-density, kind="stable"), _CHAINS)]
        deviations = (residuals - np.median(residuals, axis=0)) * self._relevance(density, np.median(density))[:, None]
        apart = modes.centres - state.peak
        state.network = Network.untrained(state.peak, modes.covariances[0] + apart.T @ apart / 4, deviations, rng)
        state.training_points = np.empty((0, self.size), np.float32)
        state.training_targets = np.empty((0, state.network.last.shape[1]), np.float32)
        self._add_runs(points, density, residuals)
        state.metric = np.linalg.cholesky(modes.covariances[0])
        return self

    def improve(self, rng: np.random.Generator) -> bool:
        state = self.state
        level = np.median(state.training_density[-_FIRST_RUNS:])
        relevance = self._relevance(state.training_density, level)
        points = state.peak + state.training_points
        steps = _TRAINING_STEPS + len(points) // _RUNS_PER_STEP
        state.network = state.network.trained(points, state.training_targets, relevance, steps, rng)
        move = HamiltonianMove(self._emulator, state.metric, state.leapfrog_step, state.path, state.longest_path)
        chain, density = self._run(move, state.archive, _CHAIN_STEPS, 1, rng)
        state.leapfrog_step = move.step
        state.path = move.path
        state.archive = chain[-1]
        later = np.concatenate(chain[_CHAIN_STEPS // 4 :])
        distinct, places = np.unique(later, axis=0, return_index=True)
        self.pool = ImportanceSample(distinct, density[_CHAIN_STEPS // 4 :].ravel()[places], np.zeros(len(places)))
        self._fit_metric(later)
        state.adaptations += 1
        if state.adaptations == 1 and self.posterior.stepper.unrefined:
            self._tune_solver(rng)
        accepted = np.mean(np.diff(density, axis=0) != 0)
        good = not state.attempt and state.adaptations >= _LEAST_EMULATOR_ROUNDS and accepted > _GOOD_ACCEPTANCE
        state.tries = int(self._end_round(good or state.adaptations >= _MOST_ROUNDS, rng))
        return bool(state.tries)

    def reopen(self, rng: np.random.Generator) -> None:
        state = self.state
        state.attempt += 1
        state.adaptations = _MOST_ROUNDS - _FEW_ROUNDS
        state.archive = np.concatenate([state.walkers, state.archive])[:_CHAINS]

    def walk(self, points: np.ndarray, steps: int, thin: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        state = self.state
        move = HamiltonianMove(self._emulator, state.metric, state.leapfrog_step, state.path)
        return self._run(move, points, steps, thin, rng)

    @property
    def _emulator(self) -> Emulator:
        return Emulator(self.state.network, self.posterior.space, self._prior_gradient)

    @cached_property
    def _prior_gradient(self) -> PriorGradient:
        return PriorGradient(self.posterior.space, self.state.peak, self.geometry.prior_spread)

    def _log_proposal(self, points: np.ndarray) -> np.ndarray:
        return self._emulator.log_density(points)

    def _relevance(self, density: np.ndarray, level: float) -> np.ndarray:
        """The weight of a run in training, which falls as its density does below the usual level."""
        return 1 / (1 + 2 * (level - density).clip(0) / self.size)

    def _run(
        self, move: HamiltonianMove, points: np.ndarray, steps: int, thin: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Walk, and add what is solved on the way to the training set."""
        solved = []

        def density(proposals: np.ndarray) -> np.ndarray:
            heights, residuals = self._evaluate(proposals)
            solved.append((proposals, heights, np.concatenate(residuals).T))
            return heights

        moves: list[tuple[emcee.moves.Move, float]] = [(move, 1 - _JUMP_SHARE)]
        if len(self.state.weights) > 1:
            moves.append((ModeJump(self.mixture), _JUMP_SHARE))
        walked = Ensemble(len(points), self.size, density, moves).walk(points, steps, thin, rng)
        if solved:
            self._add_runs(*map(np.concatenate, zip(*solved, strict=True)))
        return walked

    def _add_runs(self, points: np.ndarray, density: np.ndarray, residuals: np.ndarray) -> None:
        state = self.state
        usable = (density > density.max() - _IRRELEVANT * self.size) & np.isfinite(residuals).all(axis=1)
        points = points[usable]
        density = density[usable]
        targets = state.network.targets(density - self.posterior.space.log_prior_at(points), residuals[usable])
        offsets = (points - state.peak).astype(targets.dtype)
        state.training_points = np.concatenate([state.training_points, offsets])[-_MOST_RUNS:]
        state.training_targets = np.concatenate([state.training_targets, targets])[-_MOST_RUNS:]
        state.training_density = np.concatenate([state.training_density, density])[-_MOST_RUNS:]

    def _fit_metric(self, points: np.ndarray) -> None:
        """The geometric mean of the draws' covariance and the inverse of their gradients'.

        For a normal posterior the two are equal, and their errors cancel. On a curved ridge the first alone would
        need very short steps. The longest path is about a quarter of an orbit along the widest direction.
        """
        state = self.state
        old = _METRIC_MEMORY * np.eye(self.size)
        of_draws = np.cov(np.linalg.solve(state.metric, points.T)) + old
        of_gradients = np.cov((self._emulator.gradient(points) @ state.metric).T) + old
        root = np.linalg.cholesky(of_gradients)
        variances, axes = np.linalg.eigh(root.T @ of_draws @ root)
        state.metric = state.metric @ np.linalg.solve(root.T, axes * variances**0.25)
        state.longest_path = _QUARTER_ORBIT * variances.max() ** 0.25


def warm_up_for(posterior: Posterior, state: State, straighten: bool) -> WarmUp:
    """The warm-up that a state has reached. A new state is first taken through round one, the search for modes."""
    posterior.transport = state.transport
    geometry = PosteriorGeometry(posterior, np.random.default_rng([state.seed, 0]))
    if len(state.network.last):
        return EmulatorWarmUp(posterior, state, geometry)
    mixture = MixtureWarmUp(posterior, state, geometry, straighten)
    return mixture if state.round else mixture.begin(np.random.default_rng([state.seed, 1]))


def _acceptance(weights: np.ndarray) -> float:
    """The mean, over all pairs of proposals, of the smaller weight. `weights` sum to 1."""
    count = len(weights)
    pairs_as_smaller = np.arange(2 * count - 1, 0, -2)
    return float(np.sort(weights) @ pairs_as_smaller / count)
