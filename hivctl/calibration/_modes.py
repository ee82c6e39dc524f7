"""The peaks of a posterior and their curvature, by damped Gauss-Newton steps from several starts at once."""

from typing import NamedTuple

import numpy as np

from hivctl.base import InputError
from hivctl.calibration._likelihood import likelihood
from hivctl.calibration._posterior import Posterior

_CANDIDATES, _STARTS, _ITERATIONS = 512, 8, 80
_DIFFERENCE = 1e-6
_DAMPINGS = np.array([0.003, 0.1, 1, 10, 100, 1e4])
# A peak with less than exp(-12) of the highest one's mass cannot matter.
_NEGLIGIBLE = 12.0


class Modes(NamedTuple):
    """Distinct peaks, the heaviest first, with the weights and covariances of a normal approximation."""

    weights: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray


def find_modes(posterior: Posterior, tolerance: float, rng: np.random.Generator) -> Modes:
    """The solver's step is left fine enough for the peaks."""
    prior = posterior.space.unconstrain(posterior.space.draw(max(_CANDIDATES, 20 * len(posterior.space.names)), rng)).T
    root = np.linalg.cholesky(np.atleast_2d(np.cov(prior.T)))
    points = _starts(posterior, prior[:_CANDIDATES])
    while True:
        points, heights, curvatures = _climb(posterior, points, root)
        modes = _distinct(points, heights, curvatures, root)
        if not posterior.refine(modes.centres, tolerance):
            return modes


def _starts(posterior: Posterior, prior: np.ndarray) -> np.ndarray:
    """The middle of the prior, and the best of its draws."""
    middle = np.median(prior, axis=0, keepdims=True)
    posterior.refine(middle, 1e-2)
    candidates = np.concatenate([middle, prior])
    heights = posterior.evaluate(candidates, posterior.solve)[0]
    if np.isinf(heights).all() and posterior.refine(prior[:16], 1e-2):
        heights = posterior.evaluate(candidates, posterior.solve)[0]
    if np.isinf(heights).all():
        raise _impossible(posterior, candidates[:16])
    best = np.union1d([0], np.argsort(-heights, kind="stable")[: _STARTS - 1])
    return candidates[best[np.isfinite(heights[best])]]


def _climb(posterior: Posterior, points: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps and curvatures are in units of the prior's spread, `root`, in which the prior's curvature is 1."""
    points, size = points.copy(), len(root)
    heights, curvatures = np.empty(len(points)), np.empty((len(points), size, size))
    damping, active = np.full(len(points), 100.0), np.arange(len(points))
    for _ in range(_ITERATIONS):
        heights[active], slopes, curvatures[active] = _derivatives(posterior, points[active], root)
        stiffness, axes = np.linalg.eigh(curvatures[active])
        dampings = damping[active, None] * _DAMPINGS
        along = (slopes[:, None] @ axes) / (stiffness.clip(1)[:, None] + dampings[..., None])
        trials = points[active, None] + along @ axes.mT @ root.T
        reached = posterior.evaluate(trials.reshape(-1, size), posterior.solve)[0].reshape(dampings.shape)
        best = np.arange(len(active)), reached.argmax(axis=1)
        gain = reached[best] - heights[active]
        better = gain > 0
        points[active[better]], heights[active[better]] = trials[best][better], reached[best][better]
        damping[active] = np.where(better, dampings[best].clip(0.1), 10 * dampings[:, -1])
        active = active[np.where(better, gain > 1e-3, damping[active] < 1e12)]
        if not len(active):
            break
    return points, heights, curvatures


def _derivatives(
    posterior: Posterior, points: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Height, slope and Gauss-Newton curvature at each point, by finite differences in one batch."""
    count, size = points.shape
    nearby = points[:, None] + _DIFFERENCE * np.vstack([np.zeros(size), root.T])
    density, residuals, _ = posterior.evaluate(nearby.reshape(-1, size), posterior.solve)

    def differences(values: np.ndarray) -> np.ndarray:
        values = values.reshape(count, size + 1, -1)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((values[:, 1:] - values[:, :1]) / _DIFFERENCE, posinf=0, neginf=0)

    jacobian = differences(np.concatenate(residuals).T)
    return density[:: size + 1], differences(density)[..., 0], jacobian @ jacobian.mT + np.eye(size)


def _distinct(points: np.ndarray, heights: np.ndarray, curvatures: np.ndarray, root: np.ndarray) -> Modes:
    stiffness, axes = np.linalg.eigh(curvatures)
    stiffness = stiffness.clip(1, 1e14)
    masses = np.nan_to_num(heights, neginf=-1e300) - 0.5 * np.log(stiffness).sum(axis=1)
    scaled = np.linalg.solve(root, points.T).T
    kept: list[int] = []
    for k in np.argsort(-masses, kind="stable"):
        distances = [(scaled[k] - scaled[j]) @ curvatures[j] @ (scaled[k] - scaled[j]) for j in kept]
        if masses[k] >= masses.max() - _NEGLIGIBLE and min(distances, default=np.inf) > 4:
            kept.append(int(k))
    spread = root @ (axes / np.sqrt(stiffness)[:, None])[kept]
    weights = np.exp(masses[kept] - masses.max())
    return Modes(weights / weights.sum(), points[kept], spread @ spread.mT)


def _impossible(posterior: Posterior, z: np.ndarray) -> InputError:
    """Name the series, and if possible the point, that no draw from the prior can explain."""
    values = posterior.space.constrain(z.T)
    solved = posterior.solve(posterior.problem.sets(values))
    if not np.isfinite(solved).all(axis=(1, 2)).any():
        return InputError("The model cannot be solved at any draw from the priors. Check it with hivctl.simulate.")
    fitted = dict(zip(posterior.space.names, values, strict=True))
    for series, model in zip(posterior.problem.series, posterior.observer.pick(solved), strict=True):
        for k, time in enumerate(series.times):
            early = likelihood(series._first(k + 1))
            with np.errstate(all="ignore"):
                if np.isfinite(early(model[: k + 1], fitted)[0]).any():
                    continue
            return InputError(
                f"Series {series.name!r} has {series.values[k]:g} at time {time:g}, where the model gives "
                f"{np.nanmedian(model[k]):.3g}: impossible under {series.noise!r}. "
                "Check the units, start values and priors, or drop the point."
            )
    return InputError("No draw from the priors can explain all the series at once. Check their units and the priors.")
