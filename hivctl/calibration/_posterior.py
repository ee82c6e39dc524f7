"""A fitting problem, and its log posterior for many parameter sets at once.

The solver's step is checked for every set, so that no stiff corner of a posterior is cut off.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from hivctl.base import InputError, check_number, warn
from hivctl.calibration._likelihood import likelihood
from hivctl.calibration._series import Series
from hivctl.calibration._transport import TransportMap
from hivctl.calibration._values import listed
from hivctl.calibration.priors import JOINT, LogUniform, Prior
from hivctl.dynamics import (
    RICHARDSON,
    BatchSolver,
    Params,
    Stepping,
    System,
    Total,
    as_params,
    check_counters,
    encode_model,
    settable_names,
    tune,
)
from hivctl.epi import Model, decode_model

Priors = Mapping[Any, Prior]

_LEAST_SHARE = 1e-3
TOLERANCE = 1e-4

_FIRST_FLOOR = 2
# A proposal that needs this many times the usual number of steps is taken to be absurd.
_HEADROOM = 32
_SPOT_CHECKS = 2
# Even a small fit solves about this many sets.
_SOLVES = 20_000
Solve = Callable[[np.ndarray], np.ndarray]


def fitted_names(priors: Priors) -> list[str]:
    """The names that `priors` covers, in its order."""
    if not isinstance(priors, Mapping) or not priors:
        raise InputError("priors must map at least one name to a prior: {'beta': hivctl.priors.LogNormal(0, 1)}.")
    names: list[str] = []
    for key, prior in priors.items():
        if not isinstance(prior, Prior):
            raise InputError(
                f"The prior of {key!r} must be one of hivctl.priors, not {prior!r}. To fix a value, put it in params."
            )
        if not key or isinstance(key, tuple) != isinstance(prior, JOINT):
            raise InputError(f"{key!r} cannot have {prior!r}: a joint prior takes a tuple of names, others one name.")
        for name in key if isinstance(key, tuple) else [key]:
            if not isinstance(name, str) or name in names or name in ("chain", "draw"):
                raise InputError(f"Each prior needs a name of its own, in quotes, and {name!r} is not one.")
            names.append(name)
    return names


class Space:
    """Values are (name, set). A coordinate is the value itself, its log from one limit, or its logit between two.

    Under a LogUniform prior, it is the logit of the value's log.
    """

    def __init__(self, priors: Priors, limits: Mapping[str, tuple[float, float]]) -> None:
        self.names = fitted_names(priors)
        self._blocks: list[tuple[slice, Prior]] = []
        supports: list[tuple[float, float]] = []
        for key, prior in priors.items():
            added = prior.supports(key) if isinstance(prior, JOINT) else [prior.support]
            self._blocks.append((slice(len(supports), len(supports) + len(added)), prior))
            supports += added
        ranges = np.array([supports, [limits[name] for name in self.names]])
        self.lower = ranges[..., :1].max(axis=0)
        self.upper = ranges[..., 1:].min(axis=0)
        has_lower = np.isfinite(self.lower[:, 0])
        has_upper = np.isfinite(self.upper[:, 0])
        self._one = np.flatnonzero(has_lower ^ has_upper)
        self._two = np.flatnonzero(has_lower & has_upper)
        self._edge = np.where(has_lower[:, None], self.lower, self.upper)[self._one]
        self._sign = np.where(has_lower, 1.0, -1.0)[self._one, None]
        self._logged = np.array([rows.start for rows, prior in self._blocks if isinstance(prior, LogUniform)], int)
        self._least = self._scaled(self.lower)[self._two]
        self._width = self._scaled(self.upper)[self._two] - self._least
        self._limits = limits

    def constrain(self, z: np.ndarray) -> np.ndarray:
        x = np.array(z, order="C")
        x[self._one] = self._edge + self._sign * np.exp(x[self._one])
        x[self._two] = self._least + self._width * special.expit(x[self._two])
        x[self._logged] = np.exp(x[self._logged]).clip(self.lower[self._logged], self.upper[self._logged])
        return x

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        z = self._scaled(x)
        z[self._one] = np.log(self._sign * (z[self._one] - self._edge))
        z[self._two] = special.logit((z[self._two] - self._least) / self._width)
        return z

    def log_prior(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The density of the coordinates z, whose values are x, up to a constant."""
        terms = np.concatenate([prior.log_density(x[rows]) for rows, prior in self._blocks])
        terms[self._one] += z[self._one]
        terms[self._logged] += np.log(x[self._logged])
        if len(self._two):
            size = np.abs(z[self._two])
            terms[self._two] -= size + 2 * np.log1p(np.exp(-size))
        total = terms.sum(axis=0)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_prior_at(self, points: np.ndarray) -> np.ndarray:
        """The same, from coordinates as (set, name)."""
        with np.errstate(all="ignore"):
            return self.log_prior(points.T, self.constrain(points.T))

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        scaled = x.copy()
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled[self._logged] = np.log(x[self._logged])
        return scaled

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Values from the prior, within the limits."""
        return np.concatenate([self._draw_block(rows, prior, count, rng) for rows, prior in self._blocks])

    def _draw_block(self, rows: slice, prior: Prior, count: int, rng: np.random.Generator) -> np.ndarray:
        names = self.names[rows]
        kept = []
        size = max(count, 100)
        for _ in range(round(1 / _LEAST_SHARE)):
            with np.errstate(over="ignore"):
                x = prior.quantile(rng.random((len(names), size)))
            kept.append(x[:, ((self.lower[rows] < x) & (x < self.upper[rows])).all(axis=0)])
            if sum(part.shape[1] for part in kept) >= count:
                return np.hstack(kept)[:, :count]
        lower, upper = self._limits[names[0]]
        raise InputError(
            f"The prior of {', '.join(names)}, {prior!r}, lies outside the allowed range, {lower:g} to {upper:g}. "
            "Give one within it."
        )


def as_series(series: Series | Sequence[Series]) -> list[Series]:
    """One series or several, as a list."""
    given = [series] if isinstance(series, Series) else series
    if not isinstance(given, list | tuple) or not given or not all(isinstance(one, Series) for one in given):
        raise InputError("series must be a list of at least one hivctl.Series(name, times, values, noise).")
    return list(given)


class Observer:
    """`solver` gives every output that the series need at every time; `pick` sorts its result by series."""

    def __init__(self, system: System, series: Sequence[Series], start: float) -> None:
        edges = [np.array([one.times, one.times - one.period if one.summed else one.times]) for one in series]
        for one, edge in zip(series, edges, strict=True):
            if (edge[1] < start - 1e-9 * (edge[0] - edge[1])).any():
                raise InputError(
                    f"Series {one.name!r} needs the model at time {edge.min():g}, before its start at {start:g}. "
                    "Give an earlier start=, or drop the point."
                )
        edges = [np.maximum(edge, start) for edge in edges]
        times = np.unique(np.hstack(edges))
        keys = list(dict.fromkeys((one.name, one.summed) for one in series))
        self._places = [
            (keys.index((one.name, one.summed)), np.searchsorted(times, edge), one.summed)
            for one, edge in zip(series, edges, strict=True)
        ]
        wanted = np.zeros((len(times), len(keys)), dtype=bool)
        for output, places, _ in self._places:
            wanted[places, output] = True
        outputs: list[str | Total] = [Total(name) if summed else name for name, summed in keys]
        self.solver = BatchSolver(system, outputs, times, start, wanted)

    def pick(self, solved: np.ndarray) -> list[np.ndarray]:
        """From (set, time, output) to a (point, set) array for each series."""
        table = solved.transpose(2, 1, 0)
        return [
            table[output, ends] - table[output, starts] if summed else table[output, ends]
            for output, (ends, starts), summed in self._places
        ]


class ProposalSolver:
    """Maps sets (set, name) to outputs (set, time, output), halving a set's step until it is accurate.

    `floor` and `ceiling` count in halves of the tuned `stepping`. Solves start at the floor. A set that would need
    more than the ceiling is NaN, which keeps absurd proposals cheap. A floor of 0 gives all sets to CVODES, and a
    ceiling of 0 those that the kernel cannot solve.
    """

    def __init__(
        self, solver: BatchSolver, pool: Executor | None = None, threads: int = 1, tolerance: float = TOLERANCE
    ) -> None:
        self.solver = solver
        self.stepping = Stepping(np.ones(solver.cells, dtype=int), solver.no_floors)
        self._tolerance = tolerance
        self._pool = pool
        self._threads = threads
        self.floor = 0
        self.ceiling = 0
        self._start_from(_FIRST_FLOOR)

    def __call__(self, sets: np.ndarray) -> np.ndarray:
        if not self.floor:
            return self.solver.cvodes(sets)
        stepping = self.stepping
        if self.floor > _FIRST_FLOOR:
            stepping = Stepping(stepping.steps * self.floor // 2, stepping.floors)
        most = self.most_steps or self.solver.most_steps
        result, rough = self.solver.halve(sets, stepping, RICHARDSON * self._tolerance, most, self._pool, self._threads)
        if len(rough):
            result[rough] = np.nan if self.ceiling else self.solver.cvodes(sets[rough])
        return result

    @property
    def most_steps(self) -> int:
        """What the ceiling allows a solve; 0 if there is no ceiling."""
        return self.ceiling * self._unit // 2

    @property
    def unrefined(self) -> bool:
        """Whether no check has yet found the tuned steps wanting."""
        return self.floor == _FIRST_FLOOR and self.ceiling == min(_HEADROOM * self.floor, self.finest)

    @property
    def _unit(self) -> int:
        return max(int(self.stepping.steps.sum()), 1)

    @property
    def finest(self) -> int:
        """The highest ceiling."""
        return 2 * self.solver.most_steps // self._unit

    def tune(self, typical: np.ndarray, repeat_cost: float = 1) -> None:
        """Start from about the steps that these sets need."""
        if not self.solver.breakpoints.defined(typical).any():
            return
        stepping = tune(self.solver, typical, self._tolerance, _SOLVES, repeat_cost)
        self.stepping = stepping or self.stepping
        self._start_from(_FIRST_FLOOR if stepping or not self.solver.cells else 0)

    def lift(self) -> None:
        """Go on to finer steps before giving a set up."""
        self.ceiling = min(8 * self.ceiling, self.finest) if self.ceiling < self.finest else 0

    def verify(self, sets: np.ndarray) -> bool:
        """Compare a few sets with CVODES. If they differ, start from a finer step in future, and return False."""
        sets = sets[:: -(-len(sets) // _SPOT_CHECKS)]
        if not self.floor:
            return True
        exact = self.solver.cvodes(sets)
        errors = self.solver.error(self(sets), exact)[np.isfinite(exact).all(axis=(1, 2))]
        if (errors <= RICHARDSON * self._tolerance).all():
            return True
        self._start_from(4 * self.floor)
        return False

    def _start_from(self, floor: int) -> None:
        self.floor = floor if 2 * floor <= self.finest else 0
        self.ceiling = max(min(_HEADROOM * self.floor, self.finest), 0)


def solved_names(model: Model, params: Params, series: Sequence[Series], names: Sequence[str]) -> list[str]:
    """`names` without those that only the noise uses."""
    of_noise = {name for one in series for name in one.noise.fitted} - set(settable_names(model, params))
    return [name for name in names if name not in of_noise]


@dataclass(frozen=True, eq=False)
class FitProblem:
    """Everything that defines a posterior."""

    model: Model
    series: Sequence[Series]
    priors: Priors
    params: Params
    start: float

    @classmethod
    def of(
        cls, model: Model, series: Series | Sequence[Series], priors: Priors, params: Params | None, start: float
    ) -> "FitProblem":
        """From a user's arguments, copied so that later changes to them leave a fit as it was."""
        settable_names(model)  # Refuses what is not a model.
        fitted_names(priors)
        return cls(model.copy(), as_series(series), dict(priors), as_params(params), check_number("start", start))

    def __reduce__(self) -> tuple[Any, ...]:
        """`params` may hold expressions of the model's symbols, so the two travel together."""
        return _restore, (encode_model(self.model, self.params), self.series, self.priors, self.start)

    @property
    def fixed(self) -> Params:
        """Those of `params` that are not fitted."""
        return {name: value for name, value in self.params.items() if name not in self.space.names}

    @cached_property
    def system(self) -> System:
        free = solved_names(self.model, self.params, self.series, fitted_names(self.priors))
        return System(self.model, self.params, free)

    @cached_property
    def space(self) -> Space:
        names = fitted_names(self.priors)
        for one in self.series:
            for name in one.noise.fitted.keys() - set(names):
                raise InputError(f"The noise of {one.name!r} uses {name!r}, which has no prior. Add it to priors.")
        limits = dict(zip(self.system.free, zip(*self.system.limits(), strict=True), strict=True))
        for one in self.series:
            for name, (lower, upper) in one.noise.fitted.items():
                least, most = limits.get(name, (lower, upper))
                limits[name] = max(lower, least), min(upper, most)
        return Space(self.priors, limits)

    def sets(self, values: np.ndarray) -> np.ndarray:
        """From all fitted values (name, set) to what the solver takes."""
        return values[self._free_rows].T

    @cached_property
    def _free_rows(self) -> np.ndarray:
        return np.array([self.space.names.index(name) for name in self.system.free], dtype=int)


def _restore(stored: dict[str, Any], series: Sequence[Series], priors: Priors, start: float) -> FitProblem:
    model, params = decode_model(stored)
    return FitProblem(model, series, priors, params, start)


class Posterior:
    """The log density of coordinates (set, name), up to a constant. A failed solve has density zero.

    Coordinates are unconstrained, and straightened by the `transport` map once a sampler has set it.
    """

    def __init__(
        self, problem: FitProblem, pool: Executor | None = None, threads: int = 1, tolerance: float = TOLERANCE
    ) -> None:
        self.problem = problem
        self.space = problem.space
        self.transport = TransportMap()
        self.observer = Observer(problem.system, problem.series, problem.start)
        self.stepper = ProposalSolver(self.observer.solver, pool, threads, tolerance)
        self.likelihoods = [likelihood(one) for one in problem.series]

    def warn_of_model(self) -> None:
        """Say what is doubtful in how the model is written."""
        check_counters(self.problem.model, [one.name for one in self.problem.series])
        for caution in self.cautions:
            warn(caution)

    @property
    def cautions(self) -> list[str]:
        """Whatever the user gave that does not act as given."""
        found = [self.observer.solver.breakpoints.caution]
        if both := [name for name in self.space.names if name in self.problem.params]:
            found.append(
                f"The value in params is not used for {listed(both)}, which you also asked to have fitted. "
                "To hold a value fixed, leave its name out of the priors or bounds."
            )
        return [caution for caution in found if caution]

    def evaluate(self, z: np.ndarray, solve: Solve | None = None) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The log density, the residuals (point, set) of each series, and which solves failed."""
        z = self.transport.forward(z)
        with np.errstate(all="ignore"):
            values = self.space.constrain(z.T)
            prior = self.space.log_prior(z.T, values)
        density, residuals, broken = self.likelihood(values, solve)
        return density + prior, residuals, broken & np.isfinite(prior)

    def likelihood(
        self, values: np.ndarray, solve: Solve | None = None
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """As `evaluate` without the prior, from values (name, set). Knots out of order are impossible."""
        sets = self.problem.sets(values)
        fitted = dict(zip(self.space.names, values, strict=True))
        density = np.zeros(len(sets))
        residuals = []
        with np.errstate(all="ignore"):
            solved = (solve or self.stepper)(sets)
            for score, model in zip(self.likelihoods, self.observer.pick(solved), strict=True):
                term, misfit = score(model, fitted)
                density += term
                residuals.append(misfit)
        failed = ~np.isfinite(solved[:, -1]).all(axis=1)
        density[failed | ~np.isfinite(density)] = -np.inf
        return density, residuals, failed & self.observer.solver.breakpoints.defined(sets)

    def sets(self, z: np.ndarray) -> np.ndarray:
        """What the solver takes, from coordinates."""
        return self.problem.sets(self.values(z))

    def values(self, z: np.ndarray) -> np.ndarray:
        """The fitted values (name, set), from coordinates."""
        return self.space.constrain(self.transport.forward(z).T)


def impossible(posterior: Posterior, values: np.ndarray, source: str) -> InputError:
    """Name the series and the point that none of `values` (name, set) can explain. They were drawn from `source`."""
    solved = posterior.stepper(posterior.problem.sets(values))
    if not np.isfinite(solved).all(axis=(1, 2)).any():
        return InputError(f"The model cannot be solved at any draw from the {source}. Check it with hivctl.simulate.")
    fitted = dict(zip(posterior.space.names, values, strict=True))
    for series, model in zip(posterior.problem.series, posterior.observer.pick(solved), strict=True):
        for k, time in enumerate(series.times):
            with np.errstate(all="ignore"):
                if np.isfinite(likelihood(series._first(k + 1))(model[: k + 1], fitted)[0]).any():
                    continue
            return InputError(
                f"Series {series.name!r} has {series.values[k]:g} at time {time:g}, where the model gives "
                f"{np.nanmedian(model[k]):.3g}: impossible under {series.noise!r}. "
                f"Check the units, start values and {source}, or drop the point."
            )
    return InputError(
        f"No draw from the {source} can explain all the series at once. Check their units and the {source}."
    )
