"""Fitting a model to series."""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from hivctl.base import LIMITS, Progress, check_count, check_number, check_seed, cores, reporter, warn
from hivctl.calibration._posterior import FitProblem, Posterior
from hivctl.calibration._result import Chains, Fit
from hivctl.calibration._review import review
from hivctl.calibration._series import Series
from hivctl.calibration._space import Priors
from hivctl.calibration._state import Checkpoint, State
from hivctl.dynamics import Params
from hivctl.epi import Model

if TYPE_CHECKING:
    from hivctl.calibration._sampler import Sampler

_WALKERS = 32
_CHECKPOINT_SECONDS = 2.0


def fit(
    model: Model,
    series: Series | Sequence[Series],
    priors: Priors,
    params: Params | None = None,
    *,
    start: float = 0.0,
    seed: int | None = None,
    walkers: int | None = None,
    min_ess: float = 4000,
    max_steps: int = 10_000,
    checkpoint: str | Path | None = None,
    progress: Progress | bool | None = None,
    workers: int | None = None,
) -> Fit:
    """Draw from the posterior distribution of a model's parameters, given observed series.

    Sampling goes on until every fitted parameter has R-hat at most 1.01 and `min_ess` effective draws. A fit that
    has not converged after `max_steps` keeps its draws, and warns.

    Args:
        model: The model to fit.
        series: One `Series` of observations, or a list of them.
        priors: A prior from `hc.priors` for each fitted quantity: a parameter, a compartment (its value at `start`),
            a named value or time of a `Curve`, or a named setting of the noise.
        params: Fixed values that override the model's own.
        start: The time of the start values.
        seed: Gives the same draws again, whatever the number of workers. By default a fresh one, kept in the result.
        walkers: The number of chains; by default, 32.
        min_ess: The effective sample size that every fitted quantity must reach.
        max_steps: The most steps that each chain may take.
        checkpoint: A file that is written every few seconds, and from which the same call resumes. With a larger
            `max_steps`, a fit that gave up goes on from it.
        progress: A function that takes a line of status. None shows that line in a terminal or notebook, True
            anywhere and False nowhere.
        workers: The number of threads; by default, one a core.

    Returns:
        A `Fit`, with the `draws`, whether they `converged`, and any `warnings`.

    Example:
        >>> survey = hc.Series("prevalence", [5, 10, 15], [30, 62, 118], hc.noise.Binomial(1000))
        >>> result = hc.fit(hc.models.get("cascade"), survey, {"beta": hc.priors.LogNormal(-1, 0.5)}, seed=1)
        >>> result.summary()
    """
    from hivctl.calibration._sampler import LEAST_STEPS, Sampler

    problem = FitProblem.of(model, series, priors, params, start)
    settings = {
        "walkers": _WALKERS if walkers is None else check_count("walkers", walkers, least=4),
        "min_ess": math.ceil(check_number("min_ess", min_ess, 1, LIMITS["draws"] / 4)),
    }
    max_steps = check_count("max_steps", max_steps, "steps", least=LEAST_STEPS)
    workers = cores() if workers is None else check_count("workers", workers)
    with ThreadPoolExecutor(workers) as threads, threadpool_limits(1), reporter(progress) as report:
        posterior = Posterior(problem, threads, workers)
        posterior.warn_of_model()
        file = None if checkpoint is None else Checkpoint(checkpoint, problem, settings)
        state = (file and file.read(seed)) or State(check_seed(seed))
        report("resuming" if state.round else "finding the best fit")
        sampler = Sampler(posterior, state, max_steps=max_steps, **settings)
        _run(sampler, file, report)
        result = _conclude(sampler)
    if not result.converged:
        warn(result.warnings[0])
    return result


def _run(sampler: "Sampler", file: Checkpoint | None, report: Progress) -> None:
    written = -math.inf
    while not sampler.state.done:
        status = sampler.advance()
        if file and (sampler.state.done or time.monotonic() - written >= _CHECKPOINT_SECONDS):
            file.write(sampler.state)
            written = time.monotonic()
        report(status)


def _conclude(sampler: "Sampler") -> Fit:
    s = sampler.state
    posterior = sampler.posterior
    run = Chains(
        sampler.values(), s.log_density, sampler.best(), s.diagnostics, s.seed, sampler.min_ess, s.solves, s.failures
    )
    result = Fit(posterior.problem, run)
    result._followed = result._follow(posterior)
    result.warnings = review(result)
    if caution := posterior.observer.solver.timeline.caution:
        result.warnings.append(caution)
    return result
