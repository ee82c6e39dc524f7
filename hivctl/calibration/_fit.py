"""Fitting a model to series."""

from collections.abc import Callable, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from hivctl.base import check_number, check_seed
from hivctl.calibration._diagnostics import diagnose
from hivctl.calibration._observer import as_series
from hivctl.calibration._posterior import Posterior, Problem
from hivctl.calibration._predictive import predictive_check
from hivctl.calibration._result import Fit, Run
from hivctl.calibration._review import review
from hivctl.calibration._series import Series
from hivctl.calibration._space import Priors
from hivctl.dynamics import Model, Params


def fit(
    model: Model,
    series: Series | Sequence[Series],
    priors: Priors,
    params: Params | None = None,
    *,
    start: float = 0.0,
    seed: int | None = None,
    walkers: int | None = None,
    min_ess: float = 2000,
    max_steps: int = 5000,
    checkpoint: str | Path | None = None,
    progress: Callable[[str], object] | bool | None = None,
    workers: int | None = None,
) -> Fit:
    """Draw from the posterior of the names in `priors`, given the `series`."""
    from hivctl.calibration._sampler import sample

    problem = Problem(model, as_series(series), priors, dict(params or {}), check_number("start", start))
    seed, space = check_seed(seed), problem.space
    posterior = Posterior(problem)
    with threadpool_limits(1):
        chain, density, best = sample(posterior, seed, walkers or 32, min_ess, max_steps)
    values = space.constrain(chain.reshape(-1, len(best)).T).T.reshape(chain.shape)
    best = space.constrain(best[:, None])[:, 0]
    result = Fit(
        problem, Run(values, density, best, diagnose(values), seed, int(min_ess), posterior.solves, posterior.failures)
    )
    result.warnings = review(result, predictive_check(result, result.sample(400), posterior.observer))
    return result
