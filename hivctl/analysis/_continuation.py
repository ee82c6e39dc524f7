"""Following a branch of equilibria round its folds, by pseudo-arclength continuation.

A point is the logarithms of the occupied states and then the parameter, scaled to run from 0 to `_SPAN`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from hivctl.analysis._equilibria import EquilibriumSearch, expand
from hivctl.analysis._numerics import least_squares
from hivctl.analysis._stability import spectrum
from hivctl.base import Progress

_SPAN = 12.0
_LONGEST_STEP = 0.12
_SHORTEST_STEP = 1e-7
_MOST_POINTS = 4000


@dataclass(frozen=True, eq=False)
class Point:
    """`unstable` counts eigenvalues with a positive real part. `kind` names a bifurcation."""

    z: np.ndarray
    tangent: np.ndarray
    eigenvalues: np.ndarray
    kind: str = ""

    @property
    def unstable(self) -> int:
        return int((self.eigenvalues.real > 0).sum())


class Axis:
    """A parameter's range, on a logarithmic scale if it is wide."""

    def __init__(self, name: str, lower: float, upper: float) -> None:
        self.name = name
        self.lower = lower
        self.upper = upper
        self.logarithmic = lower > 0 and upper > 50 * lower
        self._width = np.log(upper / lower) if self.logarithmic else upper - lower

    def value(self, share: float) -> float:
        """The parameter, a share of the way along."""
        along = share * self._width
        return float(self.lower * np.exp(along) if self.logarithmic else self.lower + along)

    def share(self, value: float) -> float:
        return float((np.log(value / self.lower) if self.logarithmic else value - self.lower) / self._width)

    def slope(self, share: float) -> float:
        return float(self._width * (self.value(share) if self.logarithmic else 1))


class Branch:
    """The connected curve through one equilibrium. `complete` is false if it could not be followed to its ends."""

    def __init__(self, search: EquilibriumSearch, axis: Axis, x: np.ndarray, value: float, say: Progress) -> None:
        self.search = search
        self.axis = axis
        self.face = x > 0
        self.complete = True
        self._say = say
        self._column = search.field.parameters.index(axis.name)
        self._by_parameter = search.field.compile([ca.jacobian(search.balance, search.field.p[self._column])])
        z = self._locate(x, value)
        tangent = np.linalg.svd(self._linearise(z)[1])[2][-1]
        first = self._point(z, tangent)
        ahead = self._follow(first)
        is_loop = len(ahead) > 1 and ahead[-1] is first
        behind = [] if is_loop else self._follow(self._point(z, -tangent))[:0:-1]
        self.points = [Point(p.z, -p.tangent, p.eigenvalues) for p in behind] + ahead
        marked = [point for a, b in pairwise(self.points) for point in (*self._events(a, b), b)]
        self.points = self.points[:1] + marked

    def state(self, point: Point) -> np.ndarray:
        return expand(point.z[:-1], self.face)

    def value(self, point: Point) -> float:
        return self.axis.value(point.z[-1] / _SPAN)

    def holds(self, x: np.ndarray, value: float) -> bool:
        """Whether an equilibrium lies on this branch."""
        if not np.array_equal(x > 0, self.face):
            return False
        path = np.array([point.z for point in (*self.points, self.points[-1])])
        return _distance(self._locate(x, value), path[:-1], path[1:]) < 0.02

    def _locate(self, x: np.ndarray, value: float) -> np.ndarray:
        return np.append(np.log(x[self.face]), _SPAN * self.axis.share(value))

    def _values(self, z: np.ndarray) -> np.ndarray:
        values = self.search.field.values[0].copy()
        values[self._column] = self.axis.value(z[-1] / _SPAN)
        return values

    def _linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._values(z)
        search = self.search
        residual, jacobian = search.linearise(z[:-1], self.face, values)
        slope = self._by_parameter(expand(z[:-1], self.face), values)[0][search.equations(self.face)]
        return residual, np.column_stack([jacobian, slope * self.axis.slope(z[-1] / _SPAN) / _SPAN])

    def _point(self, z: np.ndarray, heading: np.ndarray) -> Point:
        bordered = np.vstack([self._linearise(z)[1], heading])
        tangent = least_squares(bordered, np.eye(len(bordered))[-1])
        eigenvalues = spectrum(self.search.field, expand(z[:-1], self.face), self._values(z))[1]
        return Point(z, tangent / np.linalg.norm(tangent), eigenvalues)

    def _correct(self, z: np.ndarray, normal: np.ndarray) -> Point | None:
        """The point of the branch in the plane through z with the given normal."""
        for _ in range(8):
            residual, jacobian = self._linearise(z)
            step = least_squares(np.vstack([jacobian, normal]), np.append(residual, 0))
            if not np.abs(step).max() < 1:
                return None
            z = z - step
            if np.abs(step).max() < 1e-7 and np.abs(residual).max() < 1e-7:
                return self._point(z, normal)
        return None

    def _follow(self, first: Point) -> list[Point]:
        """Points up to an end of the range, a compartment running empty, or a return to the first."""
        points = [first]
        length = _LONGEST_STEP / 4
        while len(points) < _MOST_POINTS:
            last = points[-1]
            self._say(f"Following a branch: at {self.axis.name} = {self.value(last):.4g}")
            leaves_below = last.z[-1] < 1e-12 and last.tangent[-1] < -1e-3
            leaves_above = last.z[-1] > _SPAN - 1e-12 and last.tangent[-1] > 0
            if leaves_below or leaves_above:
                return points
            new = self._advance(last, length) if length > _SHORTEST_STEP else self._turn_corner(last)
            if new is None and length <= _SHORTEST_STEP:
                break
            if new is None:
                length /= 3
                continue
            passes_first = _distance(first.z, last.z[None], new.z[None]) < 0.01 and new.tangent @ first.tangent > 0.01
            if len(points) > 5 and passes_first:
                return [*points, first]
            points.append(new)
            if self._empties_a_compartment(last) and self._empties_a_compartment(new):
                return points
            length = min(max(length, 1e-4) * 1.5, _LONGEST_STEP)
        self.complete = False
        return points

    def _advance(self, last: Point, length: float) -> Point | None:
        z = last.z + length * last.tangent / np.abs(last.tangent).max()
        new = self._correct(z, last.tangent)
        if new is None or not new.tangent @ last.tangent > 0.99 or np.abs(new.z - z).max() > length:
            return None
        if 0 <= new.z[-1] <= _SPAN:
            return new
        share = (np.clip(new.z[-1], 0, _SPAN) - last.z[-1]) / (new.z[-1] - last.z[-1])
        return self._correct(last.z + share * (new.z - last.z), np.eye(len(z))[-1] * np.sign(new.z[-1]))

    def _turn_corner(self, last: Point) -> Point | None:
        """Where a rate has a kink, such as a cap on treatment, the states carry on while the parameter may turn."""
        heading = np.append(last.tangent[:-1], 0) / (np.linalg.norm(last.tangent[:-1]) or 1)
        new = self._correct(last.z + 1e-5 * heading, heading)
        return new if new is not None and 0 <= new.z[-1] <= _SPAN else None

    def _empties_a_compartment(self, point: Point) -> bool:
        """In logarithms, a branch that empties a compartment runs on for ever at one value of the parameter."""
        share = point.z[-1] / _SPAN
        slope = self.axis.slope(share)
        return abs(point.tangent[-1]) * slope / _SPAN < 1e-7 * (abs(self.axis.value(share)) + 1e-3 * slope)

    def _events(self, a: Point, b: Point) -> Iterator[Point]:
        """The bifurcations between two neighbouring points."""
        crossings = []
        if folds := a.tangent[-1] * b.tangent[-1] < 0:
            fold = self._bisect(a, b, lambda point: point.tangent[-1] > 0)[1]
            crossings.append(Point(fold.z, fold.tangent, fold.eigenvalues, "fold"))
        start = a
        while start.unstable != b.unstable and len(crossings) < 4:
            start = self._bisect(start, b, lambda point: point.unstable)[1]
            critical = start.eigenvalues[np.abs(start.eigenvalues.real).argmin()]
            if abs(critical.imag) > 1e3 * abs(critical.real):
                crossings.append(Point(start.z, start.tangent, start.eigenvalues, "hopf"))
            elif not folds and abs(start.tangent[-1]) > 1e-4:
                crossings.append(Point(start.z, start.tangent, start.eigenvalues, "branch point"))
            else:
                break
        yield from sorted(crossings, key=lambda point: point.z @ a.tangent)

    def _bisect(self, a: Point, b: Point, side: Callable[[Point], object]) -> tuple[Point, Point]:
        for _ in range(36):
            middle = self._correct((a.z + b.z) / 2, a.tangent + b.tangent)
            if middle is None:
                break
            a, b = (middle, b) if side(middle) == side(a) else (a, middle)
        return a, b


def _distance(z: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> float:
    """From a point to the nearest of some segments."""
    along = ends - starts
    share = (((z - starts) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)).clip(0, 1)
    return float(np.abs(starts + share[:, None] * along - z).max(axis=1).min())
