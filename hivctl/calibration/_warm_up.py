"""Warm-up: finding a posterior's modes, and learning a mixture from which the walkers then take their proposals."""

import numpy as np

from hivctl.base import SolverError
from hivctl.calibration._checkpoint import State
from hivctl.calibration._maximise import TRIALS_PER_STEP, LevenbergMarquardt
from hivctl.calibration._mixture import ImportanceSample, Mixture, adapt, extend, invert, log_sum
from hivctl.calibration._posterior import Posterior, impossible
from hivctl.calibration._transport import TransportMap, trace_ridge

_LEAST_PRIOR_DRAWS = 2000
_PRIOR_DRAWS_PER_NAME = 50
_CANDIDATES = 512
_ITERATIONS = 80
_RETUNINGS = 3
# There are as many starts, for modes and along ridges, as take about this many solves a step, or else the least.
_START_SOLVES = 160
_LEAST_STARTS = 4
_RIDGE_SOLVES = 512
_LEAST_RIDGE_STARTS = 8
_RIDGE_STEPS = 16
_RIDGE_DAMPING = 50
# The solver is tuned on this many draws about the highest mode.
_AROUND = 32
# A ridge is traced through this many draws, which go a little beyond where it is thought to end.
_RIDGE_DRAWS = 2000
_BEYOND = 1.1
# A new transport map is kept unless this many draws show it to be worse, by more than chance would make it seem.
_TRIAL_DRAWS = 256
_TRIAL_NOISE = 2.0
# A climb ends when a step gains less than this in log density.
_LEAST_GAIN = 1e-3
# Two modes are one if the square of their distance, in standard deviations, is under this.
_SAME_MODE = 4
# A mode with less than exp(-12) of the highest one's mass cannot matter.
_NEGLIGIBLE = 12.0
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


class PosteriorGeometry:
    """The shape of a posterior. Inside, lengths are in units of the prior's spread, so that its curvature is 1."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.posterior = posterior
        space = posterior.space
        count = max(_LEAST_PRIOR_DRAWS, _PRIOR_DRAWS_PER_NAME * len(space.names))
        self._prior = space.unconstrain(space.draw(count, rng)).T
        self._solves_per_step = len(space.names) + TRIALS_PER_STEP
        self._root = np.linalg.cholesky(np.atleast_2d(np.cov(self._prior.T)))
        self._unit = np.linalg.inv(self._root)
        self._search = LevenbergMarquardt(self._whitened, in_box=False)

    def modes(self, rng: np.random.Generator) -> Mixture:
        """A component for each distinct mode, the heaviest first. The solver's step is left tuned to that one."""
        points = self._starts()
        stepper = self.posterior.stepper
        for _ in range(_RETUNINGS):
            most = stepper.most_steps
            points, heights = self.climb(points)
            modes = self._distinct(points, heights)
            around = Mixture(np.ones(1), modes.centres[:1], modes.covariances[:1]).draw(_AROUND, rng)
            stepper.tune(self.posterior.sets(around))
            # A climb that ended near the finest step allowed may have been stopped by it.
            if not most or (stepper.floor and 4 * stepper.stepping.steps.sum() <= most):
                break
        return modes

    def straighten(self, mixture: Mixture, rng: np.random.Generator) -> Mixture:
        """Give the posterior a new transport map about the mixture's heaviest part, if its draws do better under it.

        Returns the mixture in the coordinates that then hold.
        """
        posterior = self.posterior
        old = posterior.transport
        centre = mixture.centres[[mixture.weights.argmax()]]
        sample = old.forward(centre + _BEYOND * (mixture.draw(_RIDGE_DRAWS, rng) - centre))
        before = self._typical_height(centre, rng)

        posterior.transport = TransportMap()
        eigenvalues, axes = np.linalg.eigh(self._search.derivatives(old.forward(centre) @ self._unit.T)[1][0])
        widths = eigenvalues.clip(1) ** -0.5
        with np.errstate(all="ignore"):
            new = trace_ridge(self._residuals, old.forward(centre)[0], self._root @ axes * widths, widths, sample)

        posterior.transport = new
        if not self._typical_height(new.inverse(old.forward(centre)), rng) > before - _TRIAL_NOISE:
            posterior.transport = old
            return mixture
        centres = new.inverse(old.forward(mixture.centres))
        return Mixture(mixture.weights, centres, invert(self.geometry(centres)[1]))

    def _typical_height(self, centre: np.ndarray, rng: np.random.Generator) -> float:
        """The median log density at draws from the curvature at a centre."""
        around = Mixture(np.ones(1), centre, invert(self.geometry(centre)[1]))
        return float(np.median(self.posterior.evaluate(around.draw(_TRIAL_DRAWS, rng))[0]))

    def _residuals(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate(self.posterior.evaluate(points)[1]).T

    def geometry(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the Gauss-Newton curvature at each point."""
        slopes, curvatures = self._search.derivatives(points @ self._unit.T)
        return slopes @ self._unit, self._unit.T @ curvatures @ self._unit

    def along_ridges(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A multistart search along the ridges: prior draws, moved only in the directions that the data fix."""
        starts = rng.choice(
            self._prior, max(_LEAST_RIDGE_STARTS, _RIDGE_SOLVES // self._solves_per_step), replace=False
        )
        return self.climb(self.posterior.transport.inverse(starts), _RIDGE_STEPS, _RIDGE_DAMPING)

    def climb(
        self, points: np.ndarray, steps: int = _ITERATIONS, extra_damping: float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mode above each point, and its log density."""
        found, heights = self._search.maximise(points @ self._unit.T, steps, _LEAST_GAIN, extra_damping=extra_damping)
        return found @ self._root.T, heights

    def _whitened(self, points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, residuals, _ = self.posterior.evaluate(points @ self._root.T)
        return density, np.concatenate(residuals).T

    def _starts(self) -> np.ndarray:
        """The middle of the prior, the best of its draws, and others by chance. Small problems can afford more."""
        posterior = self.posterior
        candidates = np.vstack([np.median(self._prior, axis=0), self._prior[:_CANDIDATES]])
        heights = posterior.evaluate(candidates)[0]
        if np.isinf(heights).mean() > 0.5:
            posterior.stepper.tune(posterior.sets(candidates[:1]))
            heights = posterior.evaluate(candidates)[0]
        if np.isinf(heights).all():
            raise impossible(posterior, posterior.space.constrain(candidates[:16].T), "priors")
        count = max(_LEAST_STARTS, _START_SOLVES // self._solves_per_step)
        chosen = np.union1d(np.arange(count), np.argsort(-heights, kind="stable")[:count])
        return candidates[chosen[np.isfinite(heights[chosen])]]

    def _distinct(self, points: np.ndarray, heights: np.ndarray) -> Mixture:
        curvatures = self.geometry(points)[1]
        covariances = invert(curvatures)
        masses = np.nan_to_num(heights, neginf=-1e300) + 0.5 * np.linalg.slogdet(covariances)[1]
        kept: list[int] = []
        for k in np.argsort(-masses, kind="stable"):
            distances = [(points[k] - points[j]) @ curvatures[j] @ (points[k] - points[j]) for j in kept]
            if masses[k] >= masses.max() - _NEGLIGIBLE and min(distances, default=np.inf) > _SAME_MODE:
                kept.append(int(k))
        # These masses are rough, so every mode gets enough draws to be weighed properly.
        weights = np.exp((masses[kept] - masses.max()) / 4)
        return Mixture(weights / weights.sum(), points[kept], covariances[kept])


class WarmUp:
    """The mixture and the weighted draws that it learns from. Both are kept in `state`."""

    def __init__(self, posterior: Posterior, state: State, straighten: bool = True) -> None:
        self.posterior = posterior
        self.state = state
        self.shape = PosteriorGeometry(posterior, np.random.default_rng([state.seed, 0]))
        self.size = len(posterior.space.names)
        self._straightens = straighten and self.size >= _FEWEST_TO_TRANSPORT
        posterior.transport = state.transport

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
        """The log posterior. Failed solves are counted, and the latest few kept for `step_is_sound`."""
        state = self.state
        density, _, broken = self.posterior.evaluate(points)
        state.solves += len(points)
        state.failures += int(broken.sum())
        state.failed = np.concatenate([points[broken], state.failed])[:_FAILURES_KEPT]
        return density

    def begin(self, rng: np.random.Generator) -> None:
        """The first mixture has a component at each mode."""
        state = self.state
        self.mixture = self.shape.modes(rng)
        state.peak = state.centres[0]
        state.failed = np.empty((0, self.size))
        self.pool = ImportanceSample(np.empty((0, self.size)), np.empty(0), np.empty(0))
        self._straighten(rng)

    def improve(self, rng: np.random.Generator) -> float | None:
        """One round. Once the mixture is ready, returns the share of its proposals that a walker would accept."""
        state = self.state
        weights = self._learn(rng)
        state.adaptations += 1
        if state.adaptations == 1:
            self._straighten(rng)
        even = state.adaptations >= _LEAST_ROUNDS and weights.max() < _HEAVY * weights.mean()
        settled = even or state.adaptations >= self._most_rounds
        if not settled and self.size <= _MOST_TO_SEARCH_RIDGES:
            self._search_ridges(rng)
        if settled and self.posterior.stepper.unrefined:
            self.posterior.stepper.tune(self.posterior.sets(self.resample(_TUNING_DRAWS, rng)))
        if not settled and self._failure_rate <= _MANY_FAILURES:
            return None
        if not self.step_is_sound(self.resample(_CHECKED_DRAWS, rng)):
            state.adaptations = 1
            return None
        return _acceptance(weights) if settled else None

    def reopen(self, rng: np.random.Generator) -> None:
        """The walkers found a region that the mixture misses, so it gets some more rounds."""
        self.state.attempt += 1
        self.state.adaptations = self._most_rounds - _FEW_ROUNDS
        self._search_ridges(rng)

    def remember(self, pools: list[ImportanceSample], rng: np.random.Generator) -> None:
        self.pool = self.pool.join(*pools).thin(2 * self._draws, rng)

    def resample(self, count: int, rng: np.random.Generator, distinct: bool = False) -> np.ndarray:
        """Points that are roughly draws from the posterior."""
        weights = self.pool.weights()
        replace = not distinct or np.count_nonzero(weights) < count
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
    def _draws(self) -> int:
        """In a round. A posterior that has already beaten one mixture gets more."""
        return min((_LEAST_DRAWS + _DRAWS_PER_NAME * self.size) * 2**self.state.attempt, _MOST_DRAWS)

    @property
    def _most_rounds(self) -> int:
        """In many dimensions a transport map does most of the work, and further components of a mixture add little."""
        return _MOST_ROUNDS if self.size < _FEWEST_TO_TRANSPORT else _FEW_ROUNDS

    @property
    def _failure_rate(self) -> float:
        """Since the solver's steps were last checked."""
        state = self.state
        return (state.failures - state.checked_failures) / max(state.solves - state.checked_solves, 1)

    def _learn(self, rng: np.random.Generator) -> np.ndarray:
        """Refit the mixture with some fresh draws of its own. Returns their weights, which sum to 1."""
        mixture = self.mixture
        points = mixture.draw(self._draws, rng)
        density = self.density(points)
        if np.isinf(density).all():
            raise SolverError("The posterior is zero all round its peak. Check the model's units and the priors.")
        log_weights = density - mixture.log_density(points)
        self.state.pool_weights = self.state.pool_weights - _FADING
        self.remember([ImportanceSample(points, density, log_weights)], rng)
        self.mixture = adapt(mixture, self.pool, self.shape.geometry)
        return np.exp(log_weights - log_sum(log_weights))

    def _search_ridges(self, rng: np.random.Generator) -> None:
        self.mixture = extend(self.mixture, self.pool, self.shape.along_ridges(rng), self.shape.geometry)

    def _straighten(self, rng: np.random.Generator) -> None:
        """Trace the ridge through the mixture's draws, and move every kept point into the new coordinates."""
        if not self._straightens:
            return
        state = self.state
        old = self.posterior.transport
        self.mixture = self.shape.straighten(self.mixture, rng)
        new = self.posterior.transport
        state.transport = new
        state.peak = new.inverse(old.forward(state.peak[None]))[0]
        state.pool_points = new.inverse(old.forward(state.pool_points))
        state.failed = new.inverse(old.forward(state.failed))

    def _weight_of_failures(self, failed: np.ndarray, usual: np.ndarray) -> float:
        """The mean weight that failed proposals have under CVODES, relative to that of `usual` points."""
        posterior = self.posterior
        mixture = self.mixture
        of_failed = posterior.evaluate(failed, posterior.stepper.solver.cvodes)[0] - mixture.log_density(failed)
        of_usual = np.median(posterior.evaluate(usual)[0] - mixture.log_density(usual))
        return float(np.exp(np.minimum(of_failed - of_usual, _HIGHEST_LOG_WEIGHT)).mean())


def _acceptance(weights: np.ndarray) -> float:
    """The mean, over all pairs of proposals, of the smaller weight. `weights` sum to 1."""
    count = len(weights)
    pairs_as_smaller = np.arange(2 * count - 1, 0, -2)
    return float(np.sort(weights) @ pairs_as_smaller / count)
