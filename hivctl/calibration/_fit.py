"""Fitting a model to series."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from hivctl.base import LIMITS, InputError, check_count, check_number, check_seed, cores, warn
from hivctl.calibration._posterior import Posterior, Problem
from hivctl.calibration._predictive import predictive_check
from hivctl.calibration._result import Fit, Run
from hivctl.calibration._review import review
from hivctl.calibration._series import Series
from hivctl.calibration._space import Priors
from hivctl.calibration._state import Checkpoint, State
from hivctl.dynamics import Model, Params

if TYPE_CHECKING:
    from hivctl.calibration._sampler import Sampler

Progress = Callable[[str], object]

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
    """Draw from the posterior of the names in `priors`, given the `series`.

    A name is a parameter, a compartment (its value at `start`), a knot of a curve or a setting of the noise.
    `params` fixes others. Sampling goes on until every name has R-hat at most 1.01 and `min_ess` effective draws,
    or for `max_steps` steps; a fit that has not converged by then keeps its draws, and warns.

    The same `seed` gives the same draws, whatever the number of `workers` (threads; by default, one a core).
    `checkpoint` names a file that is written every few seconds, and from which the same call resumes. `progress`
    takes a line of status; None shows it in a terminal or notebook, True anywhere and False nowhere.
    """
    from hivctl.calibration._sampler import Sampler

    problem = Problem.of(model, series, priors, params, start)
    settings = {
        "walkers": _WALKERS if walkers is None else check_count("walkers", walkers, least=4),
        "min_ess": math.ceil(check_number("min_ess", min_ess, 1, LIMITS["draws"] / 4)),
        "max_steps": check_count("max_steps", max_steps, "steps", least=4),
    }
    workers = cores() if workers is None else check_count("workers", workers)
    with ThreadPoolExecutor(workers) as threads, threadpool_limits(1), _reporter(progress) as report:
        posterior = Posterior(problem, threads, workers)
        file = None if checkpoint is None else Checkpoint(checkpoint, problem, settings)
        state = (file and file.read(seed)) or State(check_seed(seed))
        report("resuming" if state.round else "finding the best fit")
        sampler = Sampler(posterior, state, **settings)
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
    s, posterior = sampler.state, sampler.posterior
    run = Run(
        sampler.values(), s.log_density, sampler.best(), s.diagnostics, s.seed, sampler.min_ess, s.solves, s.failures
    )
    result = Fit(posterior.problem, run)
    result.warnings = review(result, predictive_check(result, result.sample(400), posterior))
    return result


@contextmanager
def _reporter(progress: Progress | bool | None) -> Iterator[Progress]:
    """By default, one line on standard error that is overwritten and then cleared."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not isinstance(progress, bool) and not callable(progress):
        raise InputError(f"progress must be True, False or a function that takes a line of text, not {progress!r}.")

    def show(status: str) -> None:
        if progress:
            print(f"{status:<79}", end="\r", file=sys.stderr, flush=True)

    if callable(progress):
        yield progress
        return
    try:
        yield show
    finally:
        show("")
