"""The likelihood within bounds, and its profiles, which are traced outwards from the best point in shared batches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, FigureOptions, Panels, Progress, literal, number
from hivctl.calibration._maximise import LevenbergMarquardt
from hivctl.calibration._posterior import Posterior, Solve
from hivctl.calibration._values import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A range that starts at 0 is on a log scale down to this share of its top.
_NEAR_ZERO = 1e-5
# Half the 95th percentile of chi-squared with one degree of freedom.
DROP_95 = 1.920729410347062
# Distances are roots of twice the drop in log-likelihood, which count standard errors if the profile is a parabola.
_LIMIT = math.sqrt(2 * DROP_95)
_FURTHEST = 2.4
_STRIDE = 0.4
_PRECISION = 1e-3
# Steps, as shares of a parameter's range.
_LONGEST = 0.08
_SHORTEST = 1e-9
_MOST_ROUNDS = 240
_ASCENT_STEPS = 40
_ASCENT_GAIN = 1e-4
# A point below the limit is sought again from this many other maxima, in case its own is only local.
_SECOND_OPINIONS = 6
_FEWEST_OPINIONS = 4
# A limit is not the data's if the curvature alone would put it this many times as far out, and another parameter's
# bound is what stops it.
_FLAT = 10
# A parameter is at a bound if it is within this share of its range.
_AT_BOUND = 1e-4
# A profile whose values span this ratio is drawn on a log scale.
_WIDE = 20
_DEEPEST_SHOWN = -4.0
# A confidence band's ends are sought at this many points of each series, in so many rounds at most.
_BAND_POINTS = 8
_BAND_ROUNDS = 12
_FIRST_OFFSET = 0.05
# The pseudo-observation that holds a prediction has this share of its offset as its error.
_FIRMNESS = 0.05
_BAND_PRECISION = 0.005


class LikelihoodSurface:
    """Points are (set, name) in the unit box, whose sides are on a log scale unless they include negative values."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self.lower = posterior.space.lower[:, 0]
        self.upper = posterior.space.upper[:, 0]
        self.size = len(self.lower)
        self.search = LevenbergMarquardt(lambda points, _: self.evaluate(points), in_box=True)
        self._logged = self.lower >= 0
        self._shift = np.where(self.lower == 0, _NEAR_ZERO * self.upper, 0)
        self._least = self._scaled(self.lower)
        self._width = self._scaled(self.upper) - self._least

    def values(self, points: np.ndarray) -> np.ndarray:
        """In the user's units."""
        values = self._least + self._width * points
        values[..., self._logged] = np.exp(values[..., self._logged]) - self._shift[self._logged]
        return np.where(points <= 0, self.lower, np.where(points >= 1, self.upper, values))

    def points(self, values: np.ndarray) -> np.ndarray:
        return ((self._scaled(values) - self._least) / self._width).clip(0, 1)

    def scatter(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random points, of which one in four is even in the values rather than in their logs."""
        points = rng.random((count, self.size))
        points[::4] = self.points(self.lower + (self.upper - self.lower) * points[::4])
        return points

    def evaluate(self, points: np.ndarray, solve: Solve | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood and the residuals (set, observation). It is NaN where the solver gives up."""
        heights, residuals, broken = self.posterior.likelihood(self.values(points).T, solve)
        heights[broken] = np.nan
        return heights, np.concatenate(residuals).T

    def tune(self, points: np.ndarray, patient: bool = False) -> None:
        """Suit the solver's steps to these points. If `patient`, it takes as many as the kernel can for others."""
        stepper = self.posterior.stepper
        stepper.tune(self.posterior.problem.sets(self.values(points).T))
        if patient and stepper.floor:
            stepper.ceiling = stepper.finest

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        scaled = values + self._shift
        scaled[..., self._logged] = np.log(scaled[..., self._logged])
        return scaled


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The best log-likelihood at each value of one parameter, with all the others estimated again.

    Attributes:
        name: The parameter.
        value: Its estimate.
        table: The columns `value` and `log_likelihood`, in order of value.
        threshold: The log-likelihood at the ends of the 95% interval.
        lower: The lower 95% limit, or None if the data set none within the bounds.
        upper: The upper one, or None.
        bounded_by: The other parameters that are held at a bound of their own at one of these limits.
        label: What its figure calls the parameter.
    """

    name: str
    value: float
    table: pd.DataFrame
    threshold: float
    lower: float | None
    upper: float | None
    bounded_by: tuple[str, ...] = ()
    label: str = ""

    def __repr__(self) -> str:
        return f"Profile of {self.name}, estimated at {number(self.value, 4)}: {self.verdict}"

    @property
    def identifiable(self) -> bool:
        """Whether the data limit the parameter on both sides."""
        return self.interval is not None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The 95% confidence interval as (lower, upper), or None if the parameter is not identifiable.

        These are the outermost limits. Where the likelihood has separate peaks, see `gaps`.
        """
        if self.lower is None or self.upper is None:
            return None
        return self.lower, self.upper

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The ranges between separate peaks that the data reject, and so are no part of the 95% confidence set."""
        ends = self._crossings()[0 if self.table["log_likelihood"].dropna().iloc[0] >= self.threshold else 1 :]
        return list(zip(ends[::2], ends[1::2], strict=False))

    def _crossings(self) -> list[float]:
        """The values at which the profile passes its threshold."""
        values, heights = self.table.dropna()[["value", "log_likelihood"]].to_numpy().T
        excess = np.sqrt(2 * (self.threshold + DROP_95 - heights).clip(0)) - _LIMIT
        before = np.flatnonzero(np.diff(excess > 0))
        share = np.nan_to_num(excess[before] / (excess[before] - excess[before + 1]), nan=1)
        return (values[before] + share * np.diff(values)[before]).tolist()

    def _parts(self) -> list[tuple[float, float]]:
        """The interval, less its gaps."""
        if self.interval is None:
            return []
        ends = [self.interval[0], *(end for gap in self.gaps for end in gap), self.interval[1]]
        return list(zip(ends[::2], ends[1::2], strict=True))

    @property
    def verdict(self) -> str:
        """The interval in words, or why there is none."""
        if self.identifiable:
            return f"95% interval{'s' if self.gaps else ''} {spans(self._parts())}"
        rejected = f", but not {spans(self.gaps)}" if self.gaps else ""
        if self.lower is not None:
            return f"not identifiable: at least {number(self.lower, 3)}{rejected}"
        if self.upper is not None:
            return f"not identifiable: at most {number(self.upper, 3)}{rejected}"
        return f"not identifiable: {'any value' if self.gaps else 'flat'}{rejected}"

    def plot(self, **options: Unpack[FigureOptions]) -> "Figure":
        """The profile, with the level that sets the 95% limits.

        Args:
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        return plot_profiles([self], options)

    def _draw(self, ax: Any) -> None:
        blue, red = COLOURS[:2]
        values = self.table["value"]
        top = self.table["log_likelihood"].max()
        ax.plot(values, (self.table["log_likelihood"] - top).clip(2 * _DEEPEST_SHOWN), color=blue, label="Profile")
        ax.axhline(self.threshold - top, color=red, lw=1, ls="--", label="95% level")
        ax.plot([self.value], [0], "o", color=blue, ms=4, label="Estimate")
        for part in self._parts():
            ax.axvspan(*part, color=blue, alpha=0.12, lw=0, label="95% interval")
        if values.min() > 0 and values.max() > _WIDE * values.min():
            ax.set_xscale("log")
        else:
            ax.locator_params("x", nbins=4)
        ax.set(xlabel=self.label or literal(self.name), ylabel="Relative log-likelihood", ylim=(_DEEPEST_SHOWN, 0.3))
        ax.set_title(spans(self._parts()) if self.identifiable else self.verdict.capitalize())


def plot_profiles(profiles: Sequence[Profile], options: FigureOptions, warning: str = "") -> "Figure":
    """A panel for each."""
    panels = Panels(len(profiles), 3, (3.6, 2.6) if len(profiles) > 1 else (4.6, 3.2), **options)
    for ax, profile in zip(panels, profiles, strict=True):
        profile._draw(ax)
    return panels.finish(warning=warning, legend=True)


def spans(ranges: Sequence[tuple[float, float]]) -> str:
    """As in "1 to 2 and 4 to 5"."""
    return listed([f"{number(lower, 4)} to {number(upper, 4)}" for lower, upper in ranges])


class _Side:
    """One half of a profile. `path` holds (offset from the best point, distance, point), in order of offset."""

    def __init__(self, index: int, sign: int, best: np.ndarray, first_step: float, maxima: np.ndarray) -> None:
        self.index = index
        self.sign = sign
        self.path = [(0.0, 0.0, best)]
        self._origin = best[index]
        self._room = 1 - self._origin if sign > 0 else self._origin
        self._step = first_step
        # Other maxima that fit nearly as well lie at these offsets, so the profile may come up again.
        self._maxima = maxima
        self._peaks = sign * (maxima[:, index] - self._origin)

    def wanted(self) -> float | None:
        """The next offset to try, or None if the side is finished."""
        offset, distance, _ = self.path[-1]
        if offset < self._room and (distance < _FURTHEST or offset < self._peaks.max()):
            return min(offset + self._step, self._room)
        for (near, before, _), (far, after, _) in reversed(list(pairwise(self.path))):
            passed_over = self._peaks[(near < self._peaks) & (self._peaks < far)]
            if len(passed_over) and not (before <= _LIMIT or after <= _LIMIT):
                return float(passed_over[0])
            coarse = max(before, after) < _LIMIT + _PRECISION and abs(after - before) > 2 * _STRIDE
            if coarse and far - near > _PRECISION * far:
                return (near + far) / 2
            crosses = before <= _LIMIT < after or after <= _LIMIT < before
            found = min(abs(before - _LIMIT), abs(after - _LIMIT)) < _PRECISION
            if crosses and not found and far - near >= max(_SHORTEST, 1e-4 * far):
                share = (_LIMIT - before) / (after - before) if np.isfinite(before + after) else 0.5
                return near + (far - near) * min(max(share, 0.02), 0.98)
        return None

    def guesses(self, offset: float) -> np.ndarray:
        """The nearest point on the inner side, and where the path was heading from there."""
        inner = [entry for entry in self.path if entry[0] < offset]
        last, _, point = inner[-1]
        before, _, earlier = inner[-2] if len(inner) > 1 else (-np.inf, 0, point)
        return self._placed(np.array([point, point + (point - earlier) * (offset - last) / (last - before)]), offset)

    def second_guesses(self, others: np.ndarray, offset: float) -> np.ndarray:
        """Some other maxima, and the nearest."""
        return self._placed(np.vstack([others, self._maxima[np.abs(self._peaks - offset).argmin()]]), offset)

    def _placed(self, points: np.ndarray, offset: float) -> np.ndarray:
        moved = points.copy()
        moved[:, self.index] = self._origin + self.sign * offset
        return moved.clip(0, 1)

    def add(self, offset: float, distance: float, point: np.ndarray) -> None:
        last, before, _ = self.path[-1]
        if offset > last:
            change = abs(distance - before) if before < _FURTHEST else 0
            growth = min(max(_STRIDE / max(change, 1e-9), 0.2), 2.5)
            self._step = min(max((offset - last) * growth, _SHORTEST), _LONGEST)
        self.path.append((offset, distance, point))
        self.path.sort(key=lambda entry: entry[0])

    def limit(self) -> np.ndarray | None:
        """The point at which the profile last falls through the limit, if it does."""
        last = max(k for k, (_, distance, _) in enumerate(self.path) if distance <= _LIMIT)
        # Where the solver gave up, the distance is NaN, and the data have set no limit.
        if last == len(self.path) - 1 or np.isnan(self.path[last + 1][1]):
            return None
        (_, inner, near), (_, outer, far) = self.path[last : last + 2]
        return near + (far - near) * (_LIMIT - inner) / (outer - inner)


def trace(
    surface: LikelihoodSurface, maxima: np.ndarray, heights: np.ndarray, names: Sequence[str], report: Progress
) -> tuple[dict[str, Profile], np.ndarray, float]:
    """The profiles of `names`, and the highest point that was met, with its height. `maxima` has the best first."""
    every = surface.posterior.space.names
    best = maxima[0]
    top = heights[0]
    errors = _standard_errors(surface.search.derivatives(best[None])[1][0])
    rivals = maxima[heights > top - DROP_95]
    sides = [
        _Side(index, sign, best, min(_STRIDE * errors[index], _LONGEST / 4), rivals)
        for index in map(every.index, names)
        for sign in (-1, 1)
    ]
    pool = max(len(rivals), min(len(maxima), _FEWEST_OPINIONS))
    others = maxima[np.unique(np.linspace(0, pool - 1, _SECOND_OPINIONS).astype(int))]
    highest = best, top
    for _ in range(_MOST_ROUNDS):
        wanted = [(side, offset) for side in sides if (offset := side.wanted()) is not None]
        if not wanted:
            break
        report(f"profiling: {len(sides) - len(wanted)} of {len(sides)} limits found")
        points, found = _best_of(surface, wanted, [side.guesses(offset) for side, offset in wanted])
        low = np.flatnonzero(~(found > top - DROP_95))
        if len(low):
            doubted = [wanted[k] for k in low]
            again, higher = _best_of(
                surface, doubted, [side.second_guesses(others, offset) for side, offset in doubted]
            )
            won = (higher > found[low]) | np.isnan(found[low])
            points[low[won]] = again[won]
            found[low[won]] = higher[won]
        for (side, offset), point, height in zip(wanted, points, found, strict=True):
            side.add(offset, math.sqrt(2 * np.maximum(top - height, 0)), point)
            if height > highest[1]:
                highest = point, height
    pairs = zip(names, sides[::2], sides[1::2], strict=True)
    return {name: _profile(surface, name, top, errors, below, above) for name, below, above in pairs}, *highest


def _best_of(
    surface: LikelihoodSurface, wanted: list[tuple[_Side, float]], guesses: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each side, the highest point that is reached from its guesses."""
    held = np.repeat([side.index for side, _ in wanted], len(guesses[0]))
    points, heights = surface.search.maximise(np.concatenate(guesses), _ASCENT_STEPS, _ASCENT_GAIN, held)
    heights = heights.reshape(len(wanted), -1)
    chosen = np.arange(len(wanted)), np.where(np.isnan(heights), -np.inf, heights).argmax(axis=1)
    return points.reshape(*heights.shape, -1)[chosen], heights[chosen]


def _standard_errors(curvature: np.ndarray) -> np.ndarray:
    """As shares of the ranges, and huge in a flat direction."""
    eigenvalues, axes = np.linalg.eigh(curvature)
    return np.sqrt(axes**2 @ (1 / eigenvalues.clip(1e-6)))


def _profile(
    surface: LikelihoodSurface, name: str, top: float, errors: np.ndarray, below: _Side, above: _Side
) -> Profile:
    every = surface.posterior.space.names
    index = below.index
    best = below.path[0][2]
    path = [*below.path[:0:-1], *above.path]
    values = surface.values(np.array([point for _, _, point in path]))[:, index]
    table = pd.DataFrame({"value": values, "log_likelihood": [top - distance**2 / 2 for _, distance, _ in path]})
    ends = [below.limit(), above.limit()]
    span = (1 if ends[1] is None else ends[1][index]) - (0 if ends[0] is None else ends[0][index])
    flat = 2 * _LIMIT * errors[index] > _FLAT * span
    limits: list[float | None] = []
    bounded_by: list[str] = []
    for end in ends:
        at_bounds = [] if end is None else np.flatnonzero(np.minimum(end, 1 - end) < _AT_BOUND).tolist()
        stopped = [every[k] for k in at_bounds if k != index]
        if end is None or (flat and stopped):
            limits.append(None)
        else:
            limits.append(float(surface.values(end)[index]))
            bounded_by += stopped
    value = float(surface.values(best)[index])
    return Profile(name, value, table, top - DROP_95, limits[0], limits[1], tuple(dict.fromkeys(bounded_by)))


def confidence_region(surface: LikelihoodSurface, maxima: np.ndarray) -> np.ndarray:
    """Points within the 95% limit whose runs span the confidence band of each series. `maxima[0]` is first.

    This is the prediction profile likelihood (Kreutz, Raue and Timmer 2012, doi:10.1186/1752-0509-6-120). A firm
    pseudo-observation holds the model's value at one time above or below its best, and all is estimated again. Its
    offset is then moved until the real data's log-likelihood has fallen to the limit.
    """
    posterior = surface.posterior

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        solved = posterior.stepper(posterior.problem.sets(surface.values(points).T))
        modelled = [one[_spread(len(one))] for one in posterior.observer.pick(solved)]
        return *surface.evaluate(points, lambda _: solved), np.concatenate(modelled)

    [top], _, best = evaluate(maxima[:1])
    # The arcsinh is a log but for values near zero, so offsets are relative.
    units = _FIRST_OFFSET * np.tile(np.where(best != 0, np.abs(best), np.abs(best).max() or 1)[:, 0], 2)
    centres = np.arcsinh(np.tile(best[:, 0], 2) / units)
    signs = np.repeat([-1, 1], len(best))
    offsets = np.full(len(signs), _FIRST_OFFSET)
    inside = np.zeros(len(signs))
    outside = np.full(len(signs), np.inf)
    active = np.arange(len(signs))

    def held(points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = active[starts]
        heights, residuals, modelled = evaluate(points)
        values = np.arcsinh(modelled[ends % len(best), np.arange(len(points))] / units[ends])
        misses = ((values - centres[ends]) / offsets[ends] - signs[ends]) / _FIRMNESS
        return heights - misses**2 / 2, np.column_stack([residuals, misses])

    points = np.tile(maxima[0], (len(signs), 1))
    found = [maxima]
    for _ in range(_BAND_ROUNDS):
        reached, _ = LevenbergMarquardt(held, in_box=True).maximise(points[active], _ASCENT_STEPS, _ASCENT_GAIN)
        distances = np.sqrt(2 * (top - surface.evaluate(reached)[0]).clip(0))
        ratios = np.nan_to_num(distances / _LIMIT, nan=np.inf)
        within = ratios < 1 + _BAND_PRECISION
        found.append(reached[within])
        points[active[within]] = reached[within]
        inside[active[within]] = offsets[active[within]]
        outside[active[~within]] = offsets[active[~within]]
        offsets[active] /= ratios.clip(1 / 4, 100)
        strayed = (offsets <= inside) | (offsets >= outside)
        offsets[strayed] = ((inside + outside) / 2)[strayed]
        active = active[np.abs(ratios - 1) > _BAND_PRECISION]
        if not len(active):
            break
    return np.concatenate(found)


def _spread(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _BAND_POINTS).round().astype(int))
