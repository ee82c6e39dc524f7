"""The posterior samples that a plan must hold up in, each with its own costs and effects.

In a few draws the epidemic grows again, and those dominate any mean. Plain random sets would therefore disagree, so
the sets are matched and stratified.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from hivctl.base import SolverError
from hivctl.planning import _cost_effectiveness
from hivctl.planning._equations import key, of_programme
from hivctl.planning._projection import Projector, Run
from hivctl.planning._specification import Specification

# A cost or an effect has a beta distribution over its range, with its stated value as the mean. This is the sum of
# the two shapes. In the middle of a range it gives a parabola.
_CONCENTRATION = 4.0
# A plan needs at least this share of the draws to be solvable.
_SOLVED = 0.95
# How much more it matters that two sets match in their results than in any one parameter.
_RESULTS_WEIGHT = 5
# How often each stratum's draw is chosen again, given the others.
_SWEEPS = 6


@dataclass(frozen=True, eq=False)
class Samples:
    """A schedule is sought on `training`, a few of the `tuning` draws with weights `mass`, and shown on `reported`.

    `best` is the best fit, and `usual` the status quo over the reported draws. `lost` draws could not be solved.
    `steps` are the mean parts of each programme's cost-effectiveness, over the tuning draws.
    """

    best: pd.DataFrame
    training: pd.DataFrame
    mass: np.ndarray
    tuning: pd.DataFrame
    reported: pd.DataFrame
    usual: Run
    lost: int
    steps: np.ndarray


def choose_samples(
    spec: Specification,
    draws: pd.DataFrame,
    project: Projector,
    priced: Callable[[pd.DataFrame, Run], dict[str, float]],
) -> Samples:
    """Divide the draws, of which the last is the best fit. Given the status quo, `priced` sets inputs in them all."""
    today = spec.today
    posterior = draws.iloc[:-1]
    usual = project(today, posterior)
    unlike_today = np.tile([each.probe for each in spec.mechanisms], (len(today), 1))
    tuning, reported = halves(usual, project(unlike_today, posterior), posterior.to_numpy())
    shown = _with_ranges(posterior.iloc[reported], np.ones(len(reported)), spec)
    status_quo = usual.of(reported) if shown.equals(posterior.iloc[reported]) else project(today, shown)
    if inputs := priced(shown, status_quo):
        draws = draws.assign(**inputs)
        shown = shown.assign(**inputs)
        status_quo = project(today, shown)
    steps = _cost_effectiveness.steps(spec, draws.iloc[tuning], usual.of(tuning), project)
    chosen, mass = representatives(usual.of(tuning), steps[spec.by_name], min(spec.draws, len(tuning)))
    training = draws.iloc[tuning[chosen]]
    if spec.settings.risk == "best_fit":
        training = draws.iloc[-1:]
        mass = np.ones(1)
    elif spec.settings.risk == "cvar" or getattr(spec.settings.targets, "probability", None):
        # A mean is nearly linear in costs and effects, so in a few draws their ranges would add only noise.
        training = _with_ranges(training, mass, spec)
    return Samples(
        best=draws.iloc[-1:],
        training=training,
        mass=mass,
        tuning=_with_ranges(draws.iloc[tuning], np.ones(len(tuning)), spec, stream=1),
        reported=shown,
        usual=status_quo,
        lost=int((~np.isfinite(usual.values).all(axis=(1, 2))).sum()),
        steps=np.nanmean(steps, axis=2),
    )


def _with_ranges(draws: pd.DataFrame, mass: np.ndarray, spec: Specification, stream: int = 0) -> pd.DataFrame:
    """Each cost and effect has its own random numbers, so neither the order of the rows nor other rows change them."""
    drawn = {}
    for programme in spec.programmes:
        ranges = {"markup": (1.0, *programme.cost_range), "effect": (programme.effect or 0, *programme.effect_range)}
        for what, (mean, low, high) in ranges.items():
            if low < high:
                column = key(of_programme(what, programme.name))
                random = np.random.default_rng([spec.settings.seed or 0, stream, *column.encode()])
                drawn[column] = _spread_over(mean, low, high, mass, random)
    return draws.assign(**drawn)


def _spread_over(mean: float, low: float, high: float, mass: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One value from each slice of the distribution, in random order. Few draws then still have the right mean."""
    order = random.permutation(len(mass))
    middles = (np.cumsum(mass[order]) - mass[order] / 2) / mass.sum()
    centre = np.clip((mean - low) / (high - low), 0.01, 0.99)
    values = np.empty(len(mass))
    values[order] = low + (high - low) * betaincinv(_CONCENTRATION * centre, _CONCENTRATION * (1 - centre), middles)
    return (values + mean - np.average(values, weights=mass)).clip(low, high)


def halves(usual: Run, probe: Run, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two sets that match in their parameters and in two runs, each set in order of its status-quo infections.

    Neighbours in that order are split between the sets, whichever way round keeps the sets' means closer.
    """
    solved = np.flatnonzero(np.isfinite(usual.values + probe.values).all(axis=(1, 2)))
    if len(solved) < _SOLVED * len(draws):
        raise SolverError("Over 5% of the posterior cannot be projected. Check the fit, or shorten years.")
    in_order = solved[np.argsort(usual["infections"][solved, -1], kind="stable")]
    pairs = in_order[len(solved) % 2 :].reshape(-1, 2)
    times = [usual.years // 2, usual.years, -1]
    courses = np.column_stack([run[name][:, times] for run in (usual, probe) for name in ("cost", "infections")])
    features = [_RESULTS_WEIGHT * _standard(courses[solved], courses), _standard(draws[solved], draws)]
    gaps = np.subtract(*np.hstack(features)[pairs.T])
    imbalance = np.zeros(gaps.shape[1])
    for k in np.argsort(-np.square(gaps).sum(axis=1), kind="stable"):
        if imbalance @ gaps[k] > 0:
            pairs[k] = pairs[k, ::-1].copy()
            gaps[k] = -gaps[k]
        imbalance += gaps[k]
    return pairs[:, 0], pairs[:, 1]


def strata(usual: Run, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`count` of the draws, which are in order of their infections, and how many each stands for.

    Strata are narrower where the epidemic is larger, since that is where a plan gains or loses most.
    """
    infections = usual["infections"][:, -1]
    importance = np.cumsum(1 + infections / (infections.mean() or 1))
    edges = np.searchsorted(importance, np.linspace(0, importance[-1], count + 1), side="right")
    # No stratum may be empty, even where one draw outweighs several of them.
    spare = np.arange(count + 1)
    edges = np.minimum.accumulate((edges - spare)[::-1])[::-1].clip(0) + spare
    return (edges[:-1] + edges[1:]) // 2, np.diff(edges).astype(float)


def representatives(usual: Run, steps: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """One draw from each of the `strata`, and its weight, such that each programme does on average as in all the draws.

    Otherwise which programme wins would depend on which few draws were chosen.
    """
    chosen, mass = strata(usual, count)
    times = [usual.years // 2, usual.years, -1]
    courses = [usual[name][:, times].T for name in ("cost", "infections", "dalys")]
    values = np.nan_to_num(np.vstack([*courses, *steps]).T)
    errors = (values - values.mean(axis=0)) / np.abs(values).mean(axis=0).clip(1e-30)
    edges = np.cumsum([0, *mass]).astype(int)
    weights = mass / mass.sum()
    for _ in range(_SWEEPS):
        for k, weight in enumerate(weights):
            others = weights @ errors[chosen] - weight * errors[chosen[k]]
            chosen[k] = edges[k] + np.square(others + weight * errors[edges[k] : edges[k + 1]]).sum(axis=1).argmin()
    return chosen, mass


def _standard(reference: np.ndarray, values: np.ndarray) -> np.ndarray:
    spread = reference.std(axis=0)
    varies = spread > 1e-9 * np.abs(reference).max(axis=0)
    return values[:, varies] / spread[varies]
