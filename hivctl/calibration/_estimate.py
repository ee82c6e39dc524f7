"""Maximum likelihood from many starts."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from hivctl.base import InputError, Progress, check_count, check_seed, cores, reporter, warn
from hivctl.calibration._estimate_result import SAME_HEIGHT, TOLERANCE, Estimate, Maxima
from hivctl.calibration._modes import impossible
from hivctl.calibration._posterior import FitProblem, Posterior
from hivctl.calibration._profile import Profile
from hivctl.calibration._profiling import trace
from hivctl.calibration._series import Series
from hivctl.calibration._surface import Surface
from hivctl.calibration.priors import LogUniform, Prior, Uniform
from hivctl.dynamics import Params, as_numbers
from hivctl.epi import Model

# The starts are the best of this many times as many random points, and others by chance.
_CANDIDATES = 16
_FEWEST_CANDIDATES = 256
# The solver's steps are first chosen to suit so many of them.
_TUNING_POINTS = 32
# An ascent ends after so many steps, or when they gain less log-likelihood than this.
_STEPS = 150
_GAIN = 1e-5
# One start in so many, the best, goes on with a longer ascent.
_ONE_POLISHED_IN = 8
_POLISHING_STEPS = 300
_POLISHING_GAIN = 1e-8
# More starts are made, up to this many times, while only one has reached the best height.
_SEARCHES = 3
# Profiles are traced again, up to this many times, if they come upon a point that is higher by this much.
_TRACINGS = 3
_HIGHER = 2e-3


def estimate(
    model: Model,
    series: Series | Sequence[Series],
    bounds: Mapping[str, tuple[float, float]],
    params: Params | None = None,
    *,
    start: float = 0.0,
    starts: int = 64,
    profiles: bool = True,
    seed: int | None = 0,
    progress: Progress | bool | None = None,
    workers: int | None = None,
) -> Estimate:
    """Find the parameters that make the observed series most likely, and how well the data fix each one.

    Args:
        model: The model to fit.
        series: One `Series` of observations, or a list of them.
        bounds: The lowest and highest value of each quantity to estimate: a parameter, a compartment (its value at
            `start`), a named value or time of a `Curve`, or a named setting of the noise.
        params: Fixed values that override the model's own.
        start: The time of the start values.
        starts: From how many points within the bounds to search.
        profiles: Whether to find every profile likelihood now. Otherwise each is found when it is asked for.
        seed: Chooses the starts. None takes a fresh seed, which is kept in the result.
        progress: A function that takes a line of status. None shows that line in a terminal or notebook, True
            anywhere and False nowhere.
        workers: The number of threads; by default, one a core. It does not change the result.

    Returns:
        An `Estimate`, with the `values`, the `log_likelihood`, the `aic` and a `profile` of each quantity.

    Example:
        >>> m = hc.models.get("adherence")
        >>> cases = hc.Series("I", [1, 2, 3, 4], [280, 770, 2200, 5900], hc.noise.LogNormal(0.1))
        >>> e = hc.estimate(m, cases, {"beta": (0.01, 1)})
        >>> lower, upper = e.profile("beta").interval
    """
    problem = FitProblem.of(model, series, _ranges(bounds), params, start)
    _check_ranges(problem)
    starts = check_count("starts", starts, "walkers")
    seed = check_seed(seed)
    workers = cores() if workers is None else check_count("workers", workers)
    found: dict[str, Profile] = {}
    with ThreadPoolExecutor(workers) as threads, threadpool_limits(1), reporter(progress) as report:
        surface = Surface(Posterior(problem, threads, workers, TOLERANCE))
        surface.posterior.warn_of_model()
        points, heights = _search(surface, starts, np.random.default_rng(seed), report)
        for _ in range(_TRACINGS if profiles else 0):
            found, point, height = trace(surface, points, heights, problem.space.names, report)
            if height < heights[0] + _HIGHER:
                break
            found = {}
            polished, higher = surface.ascend(point[None], _POLISHING_STEPS, _POLISHING_GAIN)
            points = np.vstack([polished, points])
            heights = np.concatenate([higher, heights])
    result = Estimate(problem, Maxima(surface.values(points), heights, seed), found)
    if not result.trusted:
        warn(result.warnings[0])
    return result


def _search(surface: Surface, starts: int, rng: np.random.Generator, report: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Where each start ended and its height, the best first. The solver is left tuned to the best."""
    points = np.empty((0, surface.size))
    heights = np.empty(0)
    for _ in range(_SEARCHES):
        report(f"searching from {starts} starts")
        reached, _ = surface.ascend(_starts(surface, starts, rng), _STEPS, _GAIN)
        points = np.vstack([points, reached])
        heights = surface.evaluate(points)[0]
        surface.tune(points[[np.nanargmax(heights)]], patient=True)
        leading = np.argsort(-heights, kind="stable")[: max(2, starts // _ONE_POLISHED_IN)]
        points[leading], heights[leading] = surface.ascend(points[leading], _POLISHING_STEPS, _POLISHING_GAIN)
        if (heights > np.nanmax(heights) - SAME_HEIGHT).sum() > 1:
            break
    order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
    return points[order], heights[order]


def _starts(surface: Surface, count: int, rng: np.random.Generator) -> np.ndarray:
    candidates = surface.scatter(max(_CANDIDATES * count, _FEWEST_CANDIDATES), rng)
    surface.tune(candidates[:_TUNING_POINTS])
    heights = surface.evaluate(candidates)[0]
    possible = np.flatnonzero(np.isfinite(heights))
    if not len(possible):
        raise impossible(surface.posterior, surface.values(candidates[:_CANDIDATES]).T, "bounds")
    best = possible[np.argsort(-heights[possible], kind="stable")[: math.ceil(count / 2)]]
    chosen = np.concatenate([best, np.setdiff1d(possible, best)])[:count]
    return candidates[chosen]


def _ranges(bounds: Mapping[str, tuple[float, float]]) -> dict[str, Prior]:
    """The bounds, as the flat priors of a fitting problem."""
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError("bounds must map at least one name to its range, as in {'beta': (0.01, 10)}.")
    ranges: dict[str, Prior] = {}
    for name, given in bounds.items():
        if isinstance(given, Prior):
            raise InputError(f"The bounds of {name!r} must be (lower, upper). To use a prior, call hivctl.fit.")
        pair = as_numbers(f"The bounds of {name!r}", given)
        if not isinstance(name, str) or pair.shape != (2,) or pair[0] >= pair[1]:
            raise InputError(
                f"The bounds of {name!r} must be (lower, upper) with lower below upper, not {given!r}. "
                "To fix a value, put it in params."
            )
        ranges[name] = (LogUniform if pair[0] > 0 else Uniform)(*pair)
    return ranges


def _check_ranges(problem: FitProblem) -> None:
    for one in problem.series:
        for name in one.noise.fitted.keys() - problem.priors.keys():
            raise InputError(f"The noise of {one.name!r} uses {name!r}, which has no range. Add it to bounds.")
    space = problem.space
    for name, lower, upper in zip(space.names, space.lower[:, 0], space.upper[:, 0], strict=True):
        if lower >= upper:
            raise InputError(f"The bounds of {name!r} lie outside the range that the model allows it. Move them.")
