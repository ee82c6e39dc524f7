"""A mixture of Student-t distributions that imitates a posterior, and its adaptation by importance sampling.

Points are (set, name).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Points are taken in blocks that stay in the processor's cache.
_BLOCK_VALUES = 100_000
# In many dimensions, heavy tails put most draws at the wrong distance from the centre, so they are made lighter.
_LEAST_DEGREES = 4
_DEGREES_PER_NAME = 0.6
_JITTER = 1e-10
# From points to the slope of the log posterior at each, and a positive definite curvature.
Geometry = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_NEW_PER_ROUND = 5
# A mixture may have this many components, or more where they cover no more than this many names in all.
_MOST_COMPONENTS = 64
_MOST_NAMES_IN_ALL = 400
# A point gets a component of its own if the mixture proposes it this many times too seldom.
_SHORTFALL = 8.0
_NEW_COMPONENT_WEIGHT = 0.03
_LEAST_WEIGHT = 1e-4
# A new component moves along a ridge by about the posterior's spread, times the root of the dimension over this.
_NEW_COMPONENT_DAMPING = 8
# Points with less than these shares of the mean weight are left out of a refit, and of one component's scatter.
_NEGLIGIBLE_POINT = 0.02
_NEGLIGIBLE_SHARE = 0.05
# A point on a ridge is plausible if it is higher than this share of the posterior.
_PLAUSIBLE = 0.001
_LEAST_EIGENVALUE = 1e-13
# A component's own scatter counts as much as the curvature once it rests on this many draws per dimension.
_DRAWS_PER_DIMENSION = 8.0


class Mixture:
    """Components with `weights`, `centres` and scale matrices `covariances`."""

    def __init__(self, weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> None:
        self.weights = weights
        self.centres = centres
        self.covariances = covariances
        self._size = size = centres.shape[1]
        self._degrees = degrees = _LEAST_DEGREES + _DEGREES_PER_NAME * size
        self._roots = np.linalg.cholesky(covariances * (1 + _JITTER * np.eye(size)))
        # One product takes an offset from the first centre, with a 1 appended, to every component's standard form.
        whiten = np.linalg.inv(self._roots)
        shifts = whiten @ (centres[0] - centres)[..., None]
        self._whiten = np.concatenate([whiten, shifts], axis=2).reshape(-1, size + 1)
        constant = math.lgamma((degrees + size) / 2) - math.lgamma(degrees / 2) - size / 2 * math.log(degrees * math.pi)
        self._levels = constant + np.log(weights) - np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent draws, in random order."""
        stretch = np.sqrt(self._degrees / random.chisquare(self._degrees, (count, 1)))
        ends = random.multinomial(count, self.weights).cumsum()[:-1]
        noise = np.split(stretch * random.standard_normal((count, self._size)), ends)
        parts = [centre + part @ root.T for centre, part, root in zip(self.centres, noise, self._roots, strict=True)]
        return np.concatenate(parts)[random.permutation(count)]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.log_terms(points))

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each component's part of the density, as (component, set)."""
        offsets = np.column_stack([points - self.centres[0], np.ones(len(points))])
        distances = []
        for block in np.array_split(offsets, len(points) * len(self._whiten) // _BLOCK_VALUES + 1):
            white = (self._whiten @ block.T).reshape(len(self.weights), self._size, len(block))
            distances.append(np.einsum("kns,kns->ks", white, white))
        power = (self._degrees + self._size) / 2
        return self._levels[:, None] - power * np.log(1 + np.hstack(distances) / self._degrees)


def log_sum(terms: np.ndarray) -> np.ndarray:
    """Down the first axis. SciPy's logsumexp takes several times as long."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


class ImportanceSample(NamedTuple):
    """An importance sample: points, the log posterior, and the log of its ratio to the density that they came from."""

    points: np.ndarray
    log_density: np.ndarray
    log_weights: np.ndarray

    def join(self, *others: "ImportanceSample") -> "ImportanceSample":
        return ImportanceSample(*(np.concatenate(parts) for parts in zip(self, *others, strict=True)))

    def weights(self) -> np.ndarray:
        """They sum to 1. The largest few are levelled, so that no single point takes over."""
        rank = min(int(np.sqrt(len(self.points)) / 4), np.isfinite(self.log_weights).sum() - 1)
        cap = np.partition(self.log_weights, -1 - rank)[-1 - rank]
        weights = np.exp(np.minimum(self.log_weights - cap, 0))
        return weights / weights.sum()

    def thin(self, size: int, rng: np.random.Generator) -> "ImportanceSample":
        """About `size` points at most, of the same total weight. Light ones are drawn by lot, and heavy ones kept."""
        level = -np.inf
        if len(self.points) > size:
            # The level at which the points below it, shared out, fill just the places that those above it leave.
            lightest = np.logaddexp.accumulate(np.sort(self.log_weights))[-size:]
            level = (lightest - np.log(np.arange(1, size + 1))).min()
        kept = self.log_weights + rng.standard_exponential(len(self.points)) > level
        return ImportanceSample(self.points[kept], self.log_density[kept], np.maximum(self.log_weights[kept], level))


def adapt(mixture: Mixture, pool: ImportanceSample, geometry: Geometry) -> Mixture:
    """Add components where the mixture falls shortest, then refit all by a step of expectation-maximisation."""
    weights = pool.weights()
    useful = weights > _NEGLIGIBLE_POINT / len(weights)
    points = pool.points[useful]
    log_density = pool.log_density[useful]
    weights = weights[useful]
    terms = mixture.log_terms(points)
    covered = log_sum(terms)
    usual = np.average(log_density - covered, weights=weights)
    # A little of the mixture's own spread keeps this invertible when a few points have all the weight.
    spread = np.cov(points.T, aweights=weights, bias=True) + np.tensordot(mixture.weights, mixture.covariances, 1) / 100
    room = max(_MOST_COMPONENTS, _MOST_NAMES_IN_ALL // points.shape[1]) - len(terms)
    for _ in range(min(_NEW_PER_ROUND, room)):
        worst = np.argmax(log_density - covered)
        if log_density[worst] - covered[worst] < usual + np.log(_SHORTFALL):
            break
        term = _new_component(points[worst], spread, geometry).log_terms(points)
        terms = np.concatenate([terms, term])
        covered = np.logaddexp(covered, term[0])
        covered[worst] = max(covered[worst], log_density[worst] - usual)
    return _refit(points, weights * np.exp(terms - log_sum(terms)), geometry)


def extend(
    mixture: Mixture, pool: ImportanceSample, candidates: tuple[np.ndarray, np.ndarray], geometry: Geometry
) -> Mixture:
    """Add a component at each candidate (points, log density) that is plausible, and that the mixture misses."""
    points, heights = candidates
    weights = pool.weights()
    usual = np.average(pool.log_density - mixture.log_density(pool.points), weights=weights)
    lowest = np.quantile(pool.log_density, _PLAUSIBLE, weights=weights, method="inverted_cdf")
    found = points[(heights > lowest) & (heights - mixture.log_density(points) > usual + np.log(_SHORTFALL))]
    if not len(found):
        return mixture
    shares = np.append(mixture.weights, np.full(len(found), _NEW_COMPONENT_WEIGHT))
    covariances = np.concatenate([mixture.covariances, invert(geometry(found)[1])])
    return Mixture(shares / shares.sum(), np.concatenate([mixture.centres, found]), covariances)


def _new_component(point: np.ndarray, spread: np.ndarray, geometry: Geometry) -> Mixture:
    """In many dimensions a draw lies far off its ridge. A damped Newton step goes to the ridge, and not along it."""
    slope, curvature = geometry(point[None])
    damping = _NEW_COMPONENT_DAMPING / len(point) * np.linalg.inv(spread)
    centre = point + np.linalg.solve(curvature[0] + damping, slope[0])
    return Mixture(np.array([_NEW_COMPONENT_WEIGHT]), centre[None], invert(curvature))


def _refit(points: np.ndarray, shares: np.ndarray, geometry: Geometry) -> Mixture:
    """A component in a tail has few draws, so it takes its shape from the curvature at its centre instead."""
    shares = shares[shares.sum(axis=1) > _LEAST_WEIGHT]
    masses = shares.sum(axis=1)
    shares = shares / masses[:, None]
    centres = shares @ points
    draws = 1 / (shares**2).sum(axis=1)
    covariances = invert(geometry(centres)[1])
    evidence = draws / (_DRAWS_PER_DIMENSION * points.shape[1])
    for k, trust in enumerate(1 - 1 / (1 + evidence + evidence**2)):
        near = shares[k] > _NEGLIGIBLE_SHARE / len(points)
        offsets = (points[near] - centres[k]) * np.sqrt(shares[k, near, None])
        covariances[k] += trust * (offsets.T @ offsets - covariances[k])
    # Small components get more than their due: a region proposed too seldom traps walkers, and one proposed
    # too often only wastes some solves.
    return Mixture(np.sqrt(masses) / np.sqrt(masses).sum(), centres, covariances)


def invert(curvatures: np.ndarray) -> np.ndarray:
    """Covariances that are positive definite in spite of rounding, whatever the units of the names."""
    scale = np.sqrt(np.diagonal(curvatures, axis1=1, axis2=2))[..., None]
    eigenvalues, axes = np.linalg.eigh(curvatures / scale / scale.mT)
    root = axes / np.sqrt(eigenvalues.clip(_LEAST_EIGENVALUE))[:, None] / scale
    return root @ root.mT
