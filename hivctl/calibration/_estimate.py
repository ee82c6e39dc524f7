"""Maximum likelihood from many starts, and its result."""

import html
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from hivctl.base import (
    FigureOptions,
    Files,
    Format,
    InputError,
    Progress,
    Result,
    Table,
    check_count,
    check_seed,
    cores,
    number,
    reading,
    reporter,
    unknown,
    warn,
)
from hivctl.calibration import _plots
from hivctl.calibration._posterior import FitProblem, Posterior, impossible
from hivctl.calibration._profile import (
    DROP_95,
    LikelihoodSurface,
    Profile,
    confidence_region,
    plot_profiles,
    spans,
    trace,
)
from hivctl.calibration._series import Series
from hivctl.calibration._storage import decode_problem, encode_problem
from hivctl.calibration._values import listed
from hivctl.calibration.priors import LogUniform, Prior, Uniform
from hivctl.dynamics import Params, Simulation, as_numbers, simulate, solve_draws
from hivctl.epi import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The solver's relative error. A maximum needs less of it than a posterior does.
TOLERANCE = 1e-7
# Starts that end within this much log-likelihood have found the same maximum, for any purpose of inference.
SAME_HEIGHT = 0.05
# A series is not followed if its residuals are this many standard deviations, as a root mean square.
_WORST_MISFIT = 3.0
_CURVE_POINTS = 200

_FORMAT = Format("The estimate")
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


class Maxima(NamedTuple):
    """Where each start ended, the best first."""

    values: np.ndarray  # (start, name)
    heights: np.ndarray
    seed: int


class Estimate(Result):
    """The parameters that make the data most likely, with the evidence on how well they are fixed.

    Attributes:
        values: The estimate of each quantity, by name. For one that is not identifiable, others fit as well.
        log_likelihood: The log-likelihood there, with all its constants.
        aic: Akaike's criterion: twice the number of estimated quantities, less twice the log-likelihood.
        bic: The Bayesian criterion, in which each quantity costs the log of the number of observations.
        starts: A table of where each start ended, and its `log_likelihood`, the best first.
        found_by: How many starts reached the best log-likelihood.
        trusted: Whether more than one did.
    """

    kind = "estimate"
    trusted: bool

    def __init__(self, problem: FitProblem, maxima: Maxima, profiles: Mapping[str, Profile]) -> None:
        self._problem = problem
        self._maxima = maxima
        self._profiles = dict(profiles)
        self._region: np.ndarray | None = None
        self._solver: LikelihoodSurface | None = None
        self.model = problem.model
        self.series = problem.series
        self.params = problem.params
        self.start = problem.start
        self.seed = maxima.seed
        space = problem.space
        ranges = zip(space.names, space.lower[:, 0].tolist(), space.upper[:, 0].tolist(), strict=True)
        self.bounds = {name: (lower, upper) for name, lower, upper in ranges}
        self.values = pd.Series(maxima.values[0], index=space.names, name="estimate")
        self.log_likelihood = float(maxima.heights[0])
        self.aic = 2 * len(space.names) - 2 * self.log_likelihood
        self.bic = len(space.names) * math.log(sum(map(len, self.series))) - 2 * self.log_likelihood
        self.starts = pd.DataFrame(maxima.values, columns=space.names).assign(log_likelihood=maxima.heights)
        self.found_by = int((maxima.heights > self.log_likelihood - SAME_HEIGHT).sum())
        self.trusted = self.found_by > 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (self._problem, self._maxima, self._profiles)

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([self.headline, self._shown().to_string(), *warnings])

    def _repr_html_(self) -> str:
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings)
        return f"<p>{html.escape(self.headline)}</p>{self._shown().to_html()}{warnings}"

    @property
    def headline(self) -> str:
        """The result in one line."""
        mark = "" if self.trusted else " (NOT CONFIRMED)"
        return (
            f"Estimate for {self.model.name}{mark}: log-likelihood "
            f"{self.log_likelihood:.3f}, AIC {self.aic:.2f}, reached by {self.found_by} of {len(self.starts)} starts"
        )

    @property
    def warnings(self) -> list[str]:
        """Sentences to show with the result, the gravest first."""
        found = []
        if not self.trusted:
            found.append(
                "Only one start reached the best log-likelihood, so there may be a better one. "
                "Raise starts, or narrow the bounds."
            )
        at_estimate = self._surface.posterior.likelihood(self._maxima.values[:1].T)[1]
        for one, residuals in zip(self.series, at_estimate, strict=True):
            if (misfit := math.sqrt(np.mean(residuals**2))) > _WORST_MISFIT:
                found.append(
                    f"The model does not follow {one.name}: it misses by {misfit:.1f} times the noise, so the "
                    "intervals are too narrow. Change the model, or estimate the size of the noise."
                )
        found += self._surface.posterior.cautions
        for name, profile in self._profiles.items():
            if profile.gaps:
                found.append(
                    f"The likelihood has separate peaks in {name}: the data reject {spans(profile.gaps)}, "
                    "between its 95% limits. Report each part, or narrow the bounds to one peak."
                )
        if loose := [name for name, profile in self._profiles.items() if not profile.identifiable]:
            found.append(f"The data do not identify {listed(loose)}: other values within the bounds fit about as well.")
        if edge := [name for name, value in self.values.items() if value in self.bounds[name]]:
            found.append(f"The estimate is at a bound of {listed(edge)}.")
        for name, profile in self._profiles.items():
            if profile.identifiable and profile.bounded_by:
                found.append(f"The interval of {name} depends on the bounds of {listed(profile.bounded_by)}.")
        return found

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one estimated quantity.

        Args:
            name: The quantity.

        Returns:
            A `Profile`. Its `interval` is the 95% confidence interval, or None if the quantity is not identifiable.
        """
        if name not in self.values:
            raise unknown("estimated quantity", name, self.values.index)
        return self._traced([name])[0]

    def summary(self) -> pd.DataFrame:
        """Each quantity's estimate, its 95% interval and whether it is identifiable.

        Returns:
            A table with the columns `estimate`, `lower`, `upper` (NaN if there is no interval), `identifiable` and
            `verdict`, which names the parts of an interval that has gaps.
        """
        rows = [
            (profile.value, *(profile.interval or (np.nan, np.nan)), profile.identifiable, profile.verdict)
            for profile in self._traced(list(self.bounds))
        ]
        return pd.DataFrame(rows, self.values.index, ["estimate", "lower", "upper", "identifiable", "verdict"])

    def simulate(
        self, until: float | None = None, *, times: ArrayLike | None = None, outputs: Sequence[str] = ()
    ) -> Simulation:
        """Run the model at the estimate.

        Args:
            until: The end of the run; by default, the last observation.
            times: The times to report, in place of the whole time units.
            outputs: Further columns, as for `hc.simulate`.

        Returns:
            A `Simulation`.
        """
        if until is None and times is None:
            until = max(one.times[-1] for one in self.series)
        params = {**self.params, **self.values[list(self._problem.system.free)]}
        return simulate(self.model, until, params, start=self.start, times=times, outputs=outputs)

    def plot(self, *, band: bool = True, **options: Unpack[FigureOptions]) -> "Figure":
        """Each series beside the model at the estimate, and its 95% confidence band.

        Args:
            band: Whether to find and draw the band. At each time, it spans the values of the model that are within
                1.92 of the best log-likelihood.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        if band and self._region is None:
            best = self._surface.points(self._maxima.values[self._maxima.heights > self.log_likelihood - DROP_95])
            self._region = self._surface.values(confidence_region(self._surface, best))
        values = self._region if band and self._region is not None else self._maxima.values[:1]
        curves = [
            _plots.Paths(one.times, found) for one, found in zip(self.series, self._modelled(values), strict=True)
        ]
        if smooth := [one.name for one in self.series if not one.summed]:
            draws = pd.DataFrame(values, columns=self.values.index)[list(self._problem.system.free)]
            times = np.unique(np.linspace(self.start, max(one.times[-1] for one in self.series), _CURVE_POINTS))
            paths = solve_draws(self.model, draws, None, smooth, self._problem.fixed, start=self.start, times=times)
            for index, one in enumerate(self.series):
                if not one.summed:
                    curves[index] = _plots.Paths(times, paths.values[one.name].T)
        return _plots.plot_estimate(self.series, curves, self._caption, options)

    def plot_profiles(self, **options: Unpack[FigureOptions]) -> "Figure":
        """The profile likelihood of every estimated quantity.

        Args:
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        return plot_profiles(self._traced(list(self.bounds)), options, self._caption.warning)

    def to_summary(self) -> dict[str, Any]:
        parameters = self.summary().drop(columns="verdict").to_dict("index")
        criteria = {"log_likelihood": self.log_likelihood, "aic": self.aic, "bic": self.bic}
        return {"model": self.model.name, "seed": self.seed, "estimate": criteria | {"parameters": parameters}}

    def to_tables(self) -> list[Table]:
        profiles = {profile.name: profile.table for profile in self._traced(list(self.bounds))}
        return [
            Table("estimates", self.summary().rename_axis("parameter").reset_index()),
            Table("profiles", pd.concat(profiles, names=["parameter"]).reset_index("parameter")),
        ]

    def to_files(self) -> Files:
        return {"estimate.json": _FORMAT.stamp(self.to_dict())}

    @classmethod
    def from_folder(cls, folder: Path) -> "Estimate":
        path = folder / "estimate.json"
        with reading(path):
            return cls.from_dict(_FORMAT.read(path))

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain data."""
        profiles = [vars(profile) | {"table": profile.table.to_dict("list")} for profile in self._profiles.values()]
        for profile in profiles:
            del profile["label"]
        return {**encode_problem(self._problem), **self._maxima._asdict(), "profiles": profiles}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Estimate":
        """The inverse of `to_dict`."""
        problem = decode_problem(data)
        heights = np.array(data["heights"], dtype=float)
        values = np.array(data["values"], dtype=float).reshape(len(heights), len(problem.space.names))
        profiles = {}
        for stored in data["profiles"]:
            restored = {"table": pd.DataFrame(stored["table"], dtype=float), "bounded_by": tuple(stored["bounded_by"])}
            profiles[stored["name"]] = Profile(**stored | restored)
        return cls(problem, Maxima(values, heights, int(data["seed"])), profiles)

    @property
    def _caption(self) -> _plots.Caption:
        return _plots.Caption(self.model, "" if self.trusted else "NOT CONFIRMED")

    @property
    def _surface(self) -> LikelihoodSurface:
        if self._solver is None:
            self._solver = LikelihoodSurface(Posterior(self._problem, tolerance=TOLERANCE))
            self._solver.tune(self._solver.points(self._maxima.values[:1]), patient=True)
        return self._solver

    def _modelled(self, values: np.ndarray) -> list[np.ndarray]:
        """For each series, the model at its points as (point, set), from values (set, name)."""
        posterior = self._surface.posterior
        return posterior.observer.pick(posterior.stepper(self._problem.sets(values.T)))

    def _traced(self, names: Sequence[str]) -> list[Profile]:
        if missing := [name for name in names if name not in self._profiles]:
            points = self._surface.points(self._maxima.values)
            found, _, height = trace(self._surface, points, self._maxima.heights, missing, lambda _: None)
            self._profiles |= found
            if height > self.log_likelihood + SAME_HEIGHT:
                warn(f"A profile reached the higher log-likelihood {height:.3f}. Estimate again, with more starts.")
        return [replace(self._profiles[name], label=self.model.label(name)) for name in names]

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": [number(value, 4) for value in self.values]}, index=self.values.index)
        if self._profiles:
            table["profile"] = [self._profiles[name].verdict if name in self._profiles else "" for name in table.index]
        return table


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
        params: Fixed values that override the model's own. One that has bounds too is estimated, with a warning.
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
        surface = LikelihoodSurface(Posterior(problem, threads, workers, TOLERANCE))
        surface.posterior.warn_of_model()
        points, heights = _search(surface, starts, np.random.default_rng(seed), report)
        for _ in range(_TRACINGS if profiles else 0):
            found, point, height = trace(surface, points, heights, problem.space.names, report)
            if height < heights[0] + _HIGHER:
                break
            found = {}
            polished, higher = surface.search.maximise(point[None], _POLISHING_STEPS, _POLISHING_GAIN)
            points = np.vstack([polished, points])
            heights = np.concatenate([higher, heights])
    result = Estimate(problem, Maxima(surface.values(points), heights, seed), found)
    if not result.trusted:
        warn(result.warnings[0])
    return result


def _search(
    surface: LikelihoodSurface, starts: int, rng: np.random.Generator, report: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Where each start ended and its height, the best first. The solver is left tuned to the best."""
    points = np.empty((0, surface.size))
    heights = np.empty(0)
    for _ in range(_SEARCHES):
        report(f"searching from {starts} starts")
        reached, _ = surface.search.maximise(_starts(surface, starts, rng), _STEPS, _GAIN)
        points = np.vstack([points, reached])
        heights = surface.evaluate(points)[0]
        surface.tune(points[[np.nanargmax(heights)]], patient=True)
        leading = np.argsort(-heights, kind="stable")[: max(2, starts // _ONE_POLISHED_IN)]
        points[leading], heights[leading] = surface.search.maximise(points[leading], _POLISHING_STEPS, _POLISHING_GAIN)
        if (heights > np.nanmax(heights) - SAME_HEIGHT).sum() > 1:
            break
    order = np.argsort(-heights, kind="stable")[: np.isfinite(heights).sum()]
    return points[order], heights[order]


def _starts(surface: LikelihoodSurface, count: int, rng: np.random.Generator) -> np.ndarray:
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
