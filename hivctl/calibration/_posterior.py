"""A fitting problem, and its log posterior for many parameter sets at once."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hivctl.base import InputError, check_number, warn
from hivctl.calibration._bend import Bend
from hivctl.calibration._likelihood import likelihood
from hivctl.calibration._observer import Observer, as_series
from hivctl.calibration._series import Series
from hivctl.calibration._space import Priors, Space, fitted_names
from hivctl.calibration._stepper import TOLERANCE, ProposalSolver
from hivctl.dynamics import Params, System, as_params, check_counters, encode_model, settable_names
from hivctl.epi import Model, decode_model

Solve = Callable[[np.ndarray], np.ndarray]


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

    Coordinates are unconstrained, and straightened by `bend` once a sampler has set it.
    """

    def __init__(
        self, problem: FitProblem, pool: Executor | None = None, threads: int = 1, tolerance: float = TOLERANCE
    ) -> None:
        self.problem = problem
        self.space = problem.space
        self.bend = Bend()
        self.observer = Observer(problem.system, problem.series, problem.start)
        self.stepper = ProposalSolver(self.observer.solver, pool, threads, tolerance)
        self.likelihoods = [likelihood(one) for one in problem.series]

    def warn_of_model(self) -> None:
        """Say what is doubtful in how the model is written."""
        check_counters(self.problem.model, [one.name for one in self.problem.series])
        if caution := self.observer.solver.timeline.caution:
            warn(caution)

    def evaluate(self, z: np.ndarray, solve: Solve | None = None) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The log density, the residuals (point, set) of each series, and which solves failed."""
        z = self.bend.curved(z)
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
        return density, residuals, failed & self.observer.solver.timeline.defined(sets)

    def sets(self, z: np.ndarray) -> np.ndarray:
        """What the solver takes, from coordinates."""
        return self.problem.sets(self.values(z))

    def values(self, z: np.ndarray) -> np.ndarray:
        """The fitted values (name, set), from coordinates."""
        return self.space.constrain(self.bend.curved(z).T)
