"""A transport map: coordinates in which a posterior's curved ridge is straight.

Where the data fix a few combinations of many parameters tightly, the posterior lies along a thin, curved ridge that
no small mixture of ellipsoids can follow. The map shifts each point across the ridge, by a polynomial in its place
along the ridge. The shift leaves that place as it is, so volumes are kept and the density needs no correction.
Parno and Marzouk (2018, doi:10.1137/17M1134640) describe the use of such maps in MCMC.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

# From points (set, name) to their residuals (set, observation), which are not finite where the model fails.
Residuals = Callable[[np.ndarray], np.ndarray]

# A direction may run along the ridge if the data leave it at least this share of the prior's spread.
_LOOSE = 0.12
_MOST_DIRECTIONS = 24
_MOST_TERMS = 300
_HIGHEST_DEGREE = 4
# Beyond this many standard deviations along the ridge, the shift grows no more.
_REACH = 4.0
_PROBES = 12
_PROBE_STEP = 1e-4
# A draw counts half as much once it misses the ridge by this many standard deviations.
_HALF_WEIGHT_MISS = 2.0
_REWEIGHTINGS = 3


class TransportMap(NamedTuple):
    """Points are (set, name). With no `terms`, it changes nothing.

    `directions` take an offset from `centre` to a place along the ridge. Each row of `terms` lists the directions
    whose product is one term, with 0 for none, and the same row of `shifts` is what that term adds to a point.
    """

    centre: np.ndarray = np.empty(0)
    directions: np.ndarray = np.empty(0)
    terms: np.ndarray = np.empty(0)
    shifts: np.ndarray = np.empty(0)

    def forward(self, points: np.ndarray) -> np.ndarray:
        """From straight coordinates to the posterior's own."""
        return points + self.products(points) @ self.shifts if len(self.terms) else points

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """The reverse of `forward`."""
        return points - self.products(points) @ self.shifts if len(self.terms) else points

    def products(self, points: np.ndarray) -> np.ndarray:
        """Each term's value, as (set, term)."""
        places = (self.directions @ (points - self.centre).T).clip(-_REACH, _REACH)
        factors = np.vstack([np.ones(len(points)), places])
        products = factors[self.terms[:, 0]]
        for column in self.terms.T[1:]:
            products *= factors[column]
        return products.T


def trace_ridge(
    residuals: Residuals, centre: np.ndarray, axes: np.ndarray, widths: np.ndarray, sample: np.ndarray
) -> TransportMap:
    """The map under which the residuals change with each direction as they do at `centre`, a point on the ridge.

    The columns of `axes` are the principal axes there, one standard deviation long, and `widths` are their lengths
    as shares of the prior's. `sample` has points from all along the ridge.
    """
    to_axes = np.linalg.inv(axes)
    offsets = (sample - centre) @ to_axes.T
    at_centre, slopes = _linearise(residuals, centre, axes)
    loose = widths > _LOOSE
    turns = [_linearise(residuals, point, axes[:, loose])[1] - slopes[loose] for point in sample[:_PROBES]]
    along, importance = _curving_directions(np.array(turns) @ slopes.T, offsets[:, loose])
    if not len(importance):
        return TransportMap()
    directions = np.zeros((len(along), len(centre)))
    directions[:, loose] = along
    transport = TransportMap(centre, directions @ to_axes, _leading_terms(importance))

    # A Gauss-Newton step from each point to where a straight ridge would have it, less its part along the ridge.
    misses = (residuals(sample) - at_centre - offsets @ slopes) @ slopes.T
    basis = np.linalg.qr(directions.T)[0]
    misses -= misses @ basis @ basis.T
    return transport._replace(shifts=-_regress(transport.products(sample), misses) @ axes.T)


def _linearise(residuals: Residuals, point: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals at a point, and their slopes (axis, observation). A slope that cannot be found is 0."""
    nearby = residuals(np.vstack([point, point + _PROBE_STEP * axes.T]))
    slopes = (nearby[1:] - nearby[0]) / _PROBE_STEP
    return nearby[0], np.where(np.isfinite(slopes), slopes, 0)


def _curving_directions(turns: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions (direction, axis) along which the ridge turns most, and how much it does.

    `turns` (probe, axis, axis) are changes of slope. Each direction is scaled to the spread of `offsets` along it.
    """
    if not offsets.shape[1]:
        return np.empty(0), np.empty(0)
    spread = np.linalg.cholesky(np.atleast_2d(np.cov(offsets.T)))
    sizes, vectors = np.linalg.eigh(spread.T @ (turns @ turns.mT).mean(axis=0) @ spread)
    kept = np.flatnonzero(sizes > 0)[::-1][:_MOST_DIRECTIONS]
    return vectors[:, kept].T @ np.linalg.inv(spread), np.sqrt(sizes[kept])


def _leading_terms(importance: np.ndarray) -> np.ndarray:
    """The products of directions that are likely to matter most. Each further factor counts for less."""
    factors = np.append(1.0, importance / (2 * importance[0]))
    terms = np.array(list(combinations_with_replacement(range(len(factors)), _HIGHEST_DEGREE)))
    order = np.argsort(-factors[terms].prod(axis=1), kind="stable")
    return terms[order[:_MOST_TERMS]]


def _regress(products: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Least squares with a unit ridge penalty, in which draws that fail, or miss by far, count for little."""
    solved = np.isfinite(misses).all(axis=1)
    products = products[solved]
    misses = misses[solved]
    left = misses
    for _ in range(_REWEIGHTINGS):
        weights = 1 / (1 + (left**2).sum(axis=1) / _HALF_WEIGHT_MISS**2)
        weighted = products.T * weights / weights.mean()
        coefficients = np.linalg.solve(weighted @ products + np.eye(len(weighted)), weighted @ misses)
        left = misses - products @ coefficients
    return coefficients
