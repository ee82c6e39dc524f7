"""A posterior's modes, its curvature, and the ridges that run from them."""

import numpy as np

from hivctl.calibration._maximise import TRIALS_PER_STEP, LevenbergMarquardt
from hivctl.calibration._mixture import Mixture, invert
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
# A climb ends when steps gain less than this in log density, for each name. A typical draw is lower by a half.
_LEAST_GAIN = 3e-4
# Two modes are one if the square of their distance, in standard deviations, is under this.
_SAME_MODE = 4
# A mode with less than exp(-12) of the highest one's mass cannot matter.
_NEGLIGIBLE = 12.0


class PosteriorGeometry:
    """The shape of a posterior. Inside, lengths are in units of the prior's spread, so that its curvature is 1."""

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.posterior = posterior
        space = posterior.space
        count = max(_LEAST_PRIOR_DRAWS, _PRIOR_DRAWS_PER_NAME * len(space.names))
        self._prior = space.unconstrain(space.draw(count, rng)).T
        self.prior_spread = self._prior.std(axis=0)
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
        before = self.typical_height(centre, rng)

        posterior.transport = TransportMap()
        eigenvalues, axes = np.linalg.eigh(self._search.derivatives(old.forward(centre) @ self._unit.T)[1][0])
        widths = eigenvalues.clip(1) ** -0.5
        with np.errstate(all="ignore"):
            new = trace_ridge(self._residuals, old.forward(centre)[0], self._root @ axes * widths, widths, sample)

        posterior.transport = new
        if not self.typical_height(new.inverse(old.forward(centre)), rng) > before - _TRIAL_NOISE:
            posterior.transport = old
            return mixture
        centres = new.inverse(old.forward(mixture.centres))
        return Mixture(mixture.weights, centres, invert(self.derivatives(centres)[1]))

    def typical_height(self, centre: np.ndarray, rng: np.random.Generator) -> float:
        """The median log density at draws from the curvature at a centre."""
        around = Mixture(np.ones(1), centre, invert(self.derivatives(centre)[1]))
        return float(np.median(self.posterior.evaluate(around.draw(_TRIAL_DRAWS, rng))[0]))

    def _residuals(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate(self.posterior.evaluate(points)[1]).T

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        gain = _LEAST_GAIN * points.shape[1]
        found, heights = self._search.maximise(points @ self._unit.T, steps, gain, extra_damping=extra_damping)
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
        curvatures = self.derivatives(points)[1]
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
