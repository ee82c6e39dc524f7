"""Checks of a fit: whether its chains can be trusted, what they say of the priors, and whether they predict the data.

A chain array is (step, walker, name).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivctl.base import InputError
from hivctl.calibration._likelihood import Fitted, likelihood
from hivctl.calibration._posterior import TOLERANCE, FitProblem, Observer, Posterior, Space, solved_names
from hivctl.calibration._series import Series
from hivctl.dynamics import Params, System

R_HAT_LIMIT = 1.01

_PRIOR_DRAWS = 4000
# A series of at least this many points is not followed if under this share of them are in the predictive band.
_TELLING_POINTS = 4
_LEAST_INSIDE = 0.5


def diagnose(chain: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat, bulk ESS and tail ESS, as (3, name). Each walker is a chain."""
    from arviz_stats.base import array_stats

    draws = np.ascontiguousarray(chain.T)
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(draws, method="rank")
        bulk = array_stats.ess(draws, method="bulk")
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return np.array([np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(bulk), np.nan_to_num(tail)])


def rough_diagnosis(chain: np.ndarray) -> tuple[float, float]:
    """The worst plain split R-hat, and an ESS from the same spread of the half-chains' means. They cost little."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[half : 2 * half]], axis=1)
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(between / within, nan=np.inf).max()
    # The largest of many noisy ratios overstates the truth, and the ESS of the worst name with it.
    return float(np.sqrt(1 - 1 / half + ratio)), float(min(1.3 * halves.shape[1] / ratio, 2 * half * chain.shape[1]))


def passes(diagnostics: np.ndarray, min_ess: float) -> bool:
    return bool(diagnostics[0].max() <= R_HAT_LIMIT and diagnostics[1:].min() >= min_ess)


def stuck_walkers(log_density: np.ndarray) -> np.ndarray:
    """Those that stood still for half of the run while most moved, or that stayed far below the others."""
    steps = np.arange(1, len(log_density))[:, None]
    last_move = np.maximum.accumulate(steps * (np.diff(log_density, axis=0) != 0), axis=0)
    pause = (steps - last_move).max(axis=0)
    low, middle = np.quantile(log_density, [0.25, 0.5])
    sunken = log_density.max(axis=0) < middle - 10 * (middle - low) - 5
    return np.flatnonzero(sunken | (pause > max(len(log_density) / 2, 4 * np.median(pause))))


def valley(values: np.ndarray) -> float | None:
    """A value that parts the draws into separate modes, each with at least 2% of them, if there is one."""
    counts, edges = np.histogram(values, 40, tuple(np.quantile(values, [0.002, 0.998])))
    height = np.convolve(counts, [1, 1, 1], "same")
    peak = np.minimum(np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1])
    share = counts.cumsum() / counts.sum()
    deep = (height < 0.2 * peak) & (peak > 0.015 * len(values)) & (np.abs(share - 0.5) < 0.48)
    return float(edges[np.flatnonzero(deep)[height[deep].argmin()] + 1]) if deep.any() else None


def prior_movement(space: Space, values: np.ndarray) -> pd.DataFrame:
    """How far the data moved each prior, on the scale of sampling. `values` are (name, draw).

    A name is not identified if its posterior is much like its prior, or if it is still wide and the data fix
    only a combination of it and another.
    """
    prior = space.unconstrain(space.draw(_PRIOR_DRAWS, np.random.default_rng(0)))
    posterior = space.unconstrain(values)
    ratio = posterior.std(axis=1) / prior.std(axis=1)
    shift = (posterior.mean(axis=1) - prior.mean(axis=1)) / prior.std(axis=1)
    ties = [np.abs(np.corrcoef(z[:, :: len(z.T) // 1000 + 1].argsort().argsort())) for z in (posterior, prior)]
    tied = np.atleast_2d((ties[0] > 0.95) & (ties[1] < 0.5)).any(axis=1)
    loose = ((ratio > 0.8) & (np.abs(shift) < 1)) | ((ratio > 0.3) & tied)
    return pd.DataFrame({"prior_shift": shift, "prior_sd_ratio": ratio, "identified": ~loose}, index=space.names)


def predictive_check(
    problem: FitProblem, draws: pd.DataFrame, seed: int, posterior: Posterior | None = None
) -> pd.DataFrame:
    """Each observation beside the band that holds 95% of those made anew from `draws`."""
    models, fitted = at_points(problem, problem.series, draws, problem.params, posterior)
    rng = np.random.default_rng(seed)
    tables = []
    for index, (one, model) in enumerate(zip(problem.series, models, strict=True)):
        with np.errstate(all="ignore"):
            made = likelihood(one).draw(model, fitted, rng)
            lower, median, upper = np.nanquantile(made, [0.025, 0.5, 0.975], axis=1, method="nearest")
        slack = 1e-6 * one.resolution
        above_lower = (one.values >= lower - slack) | (one.censored == ">")
        below_upper = (one.values <= upper + slack) | (one.censored == "<")
        table = {"series": index, "name": one.name, "time": one.times, "observed": one.values, "censored": one.censored}
        band = {"lower": lower, "median": median, "upper": upper, "inside": above_lower & below_upper}
        tables.append(pd.DataFrame(table | band))
    return pd.concat(tables, ignore_index=True)


def followed(check: pd.DataFrame) -> pd.DataFrame:
    """For each series: its `name`, its `points`, how many are `inside` the band, and whether it is `followed`."""
    table = check.groupby("series").agg(name=("name", "first"), points=("inside", "size"), inside=("inside", "sum"))
    enough = table["inside"] >= _LEAST_INSIDE * table["points"]
    return table.assign(followed=enough | (table["points"] < _TELLING_POINTS))


def at_points(
    problem: FitProblem,
    series: Sequence[Series],
    table: pd.DataFrame,
    params: Params,
    posterior: Posterior | None = None,
) -> tuple[list[np.ndarray], Fitted]:
    """The model's values at each series' points, and the draws by name. A `posterior` saves compiling again."""
    free = solved_names(problem.model, params, [*problem.series, *series], list(table))
    for one in series:
        for name in one.noise.fitted.keys() - set(table):
            raise InputError(f"The noise of {one.name!r} uses {name!r}, which was not fitted. Give it a number.")
    observer = posterior.observer if posterior else Observer(System(problem.model, params, free), series, problem.start)
    solved = observer.solver.checked(table[free].to_numpy(), TOLERANCE)
    return observer.pick(solved), {name: table[name].to_numpy() for name in table}
