"""Fitting a model to series, the result, and what its reader should be told."""

import html
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from hivctl.base import (
    LIMITS,
    FigureOptions,
    Files,
    Progress,
    Result,
    check_count,
    check_number,
    check_seed,
    cores,
    reporter,
    warn,
)
from hivctl.calibration import _plots
from hivctl.calibration._checkpoint import Checkpoint, State
from hivctl.calibration._diagnostics import (
    R_HAT_LIMIT,
    followed,
    passes,
    predictive_check,
    prior_movement,
    stuck_walkers,
    valley,
)
from hivctl.calibration._posterior import FitProblem, Posterior, Priors, fitted_names
from hivctl.calibration._series import Series
from hivctl.calibration._storage import Chains, fit_files, read_files
from hivctl.calibration._values import listed
from hivctl.dynamics import Params, ensemble
from hivctl.epi import Model

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from hivctl.calibration._sampler import Sampler

_CHECK_DRAWS = 400
_WALKERS = 32
_CHECKPOINT_SECONDS = 2.0
# A fit is warned of beyond these: the share of solves that failed, and a prior's move in standard deviations.
_MOST_FAILED = 0.01
_MOST_SHIFT = 4


class Fit(Result):
    """Draws from a posterior, with the evidence on whether they can be trusted.

    Attributes:
        draws: A table with a column for each fitted quantity.
        best: The posterior's peak, on the scale of sampling.
        converged: Whether every quantity has R-hat at most 1.01, and bulk and tail ESS of at least `min_ess`.
        warnings: Sentences to show with the result.
        solves: How many parameter sets were tried.
        failed_solves: How many of them could not be solved, and were rejected.
    """

    kind = "fit"
    warnings: list[str]

    def __init__(self, problem: FitProblem, run: Chains, warnings: Sequence[str] = ()) -> None:
        self._problem = problem
        self._run = run
        self.warnings = list(warnings)
        self.model = problem.model
        self.series = problem.series
        self.priors = problem.priors
        self.params = problem.params
        self.start = problem.start
        self.seed = run.seed
        self.solves = run.solves
        self.failed_solves = run.failed_solves
        names = problem.space.names
        self.draws = pd.DataFrame(run.chain.transpose(1, 0, 2).reshape(-1, len(names)), columns=names)
        self.draws.attrs["noise"] = [name for name in names if name not in problem.system.free]
        self.best = pd.Series(run.best, index=names, name="best")
        self.converged = passes(run.diagnostics, run.min_ess)
        self.r_hat_max = float(run.diagnostics[0].max())
        self.ess_min = float(run.diagnostics[1:].min())

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._problem, self._run, self.warnings)

    def __repr__(self) -> str:
        table = self._shown().to_string()
        return "\n".join([self._headline(), table, *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings)
        return f"<p>{html.escape(self._headline())}</p>{self._shown().to_html()}{warnings}"

    @property
    def trusted(self) -> bool:
        """Whether it has `converged`."""
        return self.converged

    @property
    def unidentified(self) -> list[str]:
        """The fitted quantities about which the data say little, or which they fix only in combination with another."""
        return list(self._movement.index[~self._movement["identified"]])

    @property
    def prior_warning(self) -> str:
        """The one of `warnings` that lists the unidentified quantities, or "" if there are none."""
        if not self.unidentified:
            return ""
        return f"The data do not identify {listed(self.unidentified)}, for which the answer rests on the priors."

    @property
    def unfollowed(self) -> list[str]:
        """The names of the series of which most points lie outside the 95% predictive band."""
        return list(dict.fromkeys(self._followed.loc[~self._followed["followed"], "name"]))

    def summary(self) -> pd.DataFrame:
        """Each fitted quantity's posterior, its diagnostics, and how far the data moved its prior.

        Returns:
            A table with a row for each quantity. `prior_shift` is the move of the mean, in prior standard deviations.
            `prior_sd_ratio` is the posterior's standard deviation over the prior's. Both are on the scale of
            sampling, which is logs for a positive quantity.
        """
        table = self.draws.describe(percentiles=[0.025, 0.5, 0.975]).T.rename(columns={"std": "sd"})
        table[["r_hat", "ess_bulk", "ess_tail"]] = self._run.diagnostics.T
        return table.drop(columns=["count", "min", "max"]).join(self._movement).assign(converged=self.converged)

    def sample(self, draws: int = 1000, *, prior: bool = False) -> pd.DataFrame:
        """Some of the draws, spread evenly over all of them.

        Args:
            draws: The most rows to give.
            prior: Use the prior in place of the posterior.

        Returns:
            A table with a column for each fitted quantity, which `hc.ensemble` takes as it is.
        """
        count = check_count("draws", draws)
        if prior:
            values = self._problem.space.draw(count, np.random.default_rng(self.seed))
            table = pd.DataFrame(values.T, columns=self.draws.columns)
            table.attrs = self.draws.attrs
            return table
        count = min(count, len(self.draws))
        return self.draws.iloc[np.arange(count) * len(self.draws) // count].reset_index(drop=True)

    def predict(
        self,
        outputs: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        *,
        until: float | None = None,
        draws: int = 1000,
        prior: bool = False,
    ) -> "xr.Dataset":
        """The model's trajectories under the posterior, without noise.

        Args:
            outputs: The compartments, outputs and parameters to report. By default, all compartments and model
                outputs.
            times: The times to report. By default, every whole time unit.
            until: The end of the run. By default, the last observation.
            draws: How many draws to solve.
            prior: Use the prior in place of the posterior.

        Returns:
            An xarray Dataset with a (draw, time) variable for each output.
        """
        if times is None and until is None:
            until = max(one.times[-1] for one in self.series)
        table = self.sample(draws, prior=prior)
        found = ensemble(self.model, table, until, outputs, self._problem.fixed, start=self.start, times=times)
        return found.assign_attrs(converged=int(self.converged))

    def check(self, *, prior: bool = False, draws: int = 1000) -> pd.DataFrame:
        """The posterior predictive check: could the model, with its noise, have given each observation?

        Args:
            prior: Use the prior in place of the posterior.
            draws: How many draws to solve.

        Returns:
            A table with a row for each observation, its 95% predictive band, and whether it is `inside`.
        """
        return predictive_check(self._problem, self.sample(draws, prior=prior), self.seed)

    def plot(self, *, prior: bool = False, **options: Unpack[FigureOptions]) -> "Figure":
        """Each series beside the model's median, its 95% band and the band for observations.

        Args:
            prior: Use the prior in place of the posterior.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        check = self.check(prior=prior, draws=2000)
        smooth = sorted({one.name for one in self.series if not one.summed})
        times = np.unique(np.linspace(self.start, check["time"].max(), 120))
        paths: Mapping[Any, Any] = self.predict(smooth, times, draws=400, prior=prior) if smooth else {}
        return _plots.plot_check(self.series, check, paths, prior, self._caption, options)

    def plot_trace(self, names: Sequence[str] | None = None, **options: Unpack[FigureOptions]) -> "Figure":
        """Plot the path of each chain through the kept draws.

        Args:
            names: The fitted quantities to show.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        r_hat = pd.Series(self._run.diagnostics[0], self.draws.columns)
        return _plots.plot_trace(self._run.chain, r_hat, names, self._caption, options)

    def plot_corner(self, names: Sequence[str] | None = None, **options: Unpack[FigureOptions]) -> "Figure":
        """Plot each quantity's posterior against its prior, and each pair of quantities.

        Args:
            names: The fitted quantities to show. By default, the 6 most correlated.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        return _plots.plot_corner(self.draws, self.sample(20_000, prior=True), names, self._caption, options)

    def to_summary(self) -> dict[str, Any]:
        diagnostics = {"converged": self.converged, "r_hat_max": self.r_hat_max, "ess_min": self.ess_min}
        return {"model": self.model.name, "seed": self.seed, "fit": diagnostics}

    def to_files(self) -> Files:
        return fit_files(self._problem, self._run, self.warnings, self.converged)

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        return cls(*read_files(folder))

    @cached_property
    def _followed(self) -> pd.DataFrame:
        return self._follow()

    def _follow(self, posterior: Posterior | None = None) -> pd.DataFrame:
        return followed(predictive_check(self._problem, self.sample(_CHECK_DRAWS), self.seed, posterior))

    @property
    def _caption(self) -> _plots.Caption:
        return _plots.Caption(self.model, "" if self.converged else "NOT CONVERGED")

    @cached_property
    def _movement(self) -> pd.DataFrame:
        return prior_movement(self._problem.space, self.draws.to_numpy().T)

    def _headline(self) -> str:
        return (
            f"Fit of {self.model.name}: {'converged' if self.converged else 'NOT CONVERGED'} (R-hat "
            f"{self.r_hat_max:.3f}, {self.ess_min:,.0f} effective of {len(self.draws):,} draws, seed {self.seed})"
        )

    def _shown(self) -> pd.DataFrame:
        formats = dict.fromkeys(["mean", "sd", "2.5%", "50%", "97.5%"], "{:.4g}")
        formats |= {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
        table = self.summary()
        return pd.DataFrame({column: table[column].map(text.format) for column, text in formats.items()})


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
    moves: Any = None,
) -> Fit:
    """Draw from the posterior distribution of a model's parameters, given observed series.

    Sampling goes on until every fitted parameter has R-hat at most 1.01 and `min_ess` effective draws. A fit that
    has not converged after `max_steps` keeps its draws, and warns.

    Args:
        model: The model to fit.
        series: One `Series` of observations, or a list of them.
        priors: A prior from `hc.priors` for each fitted quantity: a parameter, a compartment (its value at `start`),
            a named value or time of a `Curve`, or a named setting of the noise.
        params: Fixed values that override the model's own. One that has a prior too is fitted, with a warning.
        start: The time of the start values.
        seed: Gives the same draws again, whatever the number of workers. By default a fresh one, kept in the result.
        walkers: The number of chains; by default, 32, or more if `moves` need them.
        min_ess: The effective sample size that every fitted quantity must reach.
        max_steps: The most steps that each chain may take.
        checkpoint: A file that is written every few seconds, and from which the same call resumes. With a larger
            `max_steps`, a fit that gave up goes on from it.
        progress: A function that takes a line of status. None shows that line in a terminal or notebook, True
            anywhere and False nowhere.
        workers: The number of threads; by default, one a core.
        moves: emcee's own moves in place of hivctl's, as a cross-check: one such as ``emcee.moves.StretchMove()``, a
            list, or a list of (move, weight). They act on the scale of sampling, and are much slower to converge.

    Returns:
        A `Fit`, with the `draws`, whether they `converged`, and any `warnings`.

    Example:
        >>> survey = hc.Series("prevalence", [5, 10, 15], [30, 62, 118], hc.noise.Binomial(1000))
        >>> result = hc.fit(hc.models.get("cascade"), survey, {"beta": hc.priors.LogNormal(-1, 0.5)}, seed=1)
        >>> result.summary()
    """
    # emcee is slow to import.
    from hivctl.calibration._moves import checked_moves, least_walkers
    from hivctl.calibration._sampler import LEAST_STEPS, Sampler

    problem = FitProblem.of(model, series, priors, params, start)
    moves = () if moves is None else checked_moves(moves)
    least = least_walkers(moves, len(fitted_names(priors)))
    walkers = max(_WALKERS, 2 * least) if walkers is None else check_count("walkers", walkers, least=least)
    min_ess = math.ceil(check_number("min_ess", min_ess, 1, LIMITS["draws"] / 4))
    settings: dict[str, Any] = {"walkers": walkers, "min_ess": min_ess}
    if moves:
        settings["moves"] = [[type(move).__name__, weight] for move, weight in moves]
    max_steps = check_count("max_steps", max_steps, "steps", least=LEAST_STEPS)
    workers = cores() if workers is None else check_count("workers", workers)
    with ThreadPoolExecutor(workers) as threads, threadpool_limits(1), reporter(progress) as report:
        posterior = Posterior(problem, threads, workers)
        posterior.warn_of_model()
        file = None if checkpoint is None else Checkpoint(checkpoint, posterior, settings)
        state = (file and file.read(seed)) or State(check_seed(seed))
        report("resuming" if state.round else "finding the best fit")
        sampler = Sampler(posterior, state, walkers, min_ess, max_steps, moves)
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
    result.warnings += posterior.cautions
    return result


def review(fit: Fit) -> list[str]:
    """The gravest first."""
    return [*_of_sampling(fit), *_of_data(fit), *_of_priors(fit)]


def _of_sampling(fit: Fit) -> Iterator[str]:
    run = fit._run
    space = fit._problem.space
    if not fit.converged:
        worst = space.names[run.diagnostics[0].argmax()]
        yield (
            f"The fit has not converged, so its draws are not to be trusted: R-hat is {fit.r_hat_max:.3f} for {worst} "
            f"(limit {R_HAT_LIMIT}), with {fit.ess_min:,.0f} effective draws ({run.min_ess:,.0f} needed). "
            "Raise max_steps, narrow the priors or fit fewer quantities."
        )
    if stuck := len(stuck_walkers(run.log_density)):
        yield f"{stuck} of {run.chain.shape[1]} chains were stuck. See plot_trace()."
    coordinates = space.unconstrain(fit.draws.to_numpy().T)
    cuts = {name: (z, valley(z)) for name, z in zip(space.names, coordinates, strict=True)}
    shares = {name: np.mean(z < cut) for name, (z, cut) in cuts.items() if cut is not None}
    if shares and len(run.chain) >= 20:
        share = min(min(share, 1 - share) for share in shares.values())
        yield (
            f"The posterior has separate modes in {listed(list(shares))}, one of them with {share:.0%} of the draws, "
            "so means and intervals can mislead. See plot_corner()."
        )
    if run.failed_solves > _MOST_FAILED * run.solves:
        yield (
            f"The model could not be solved at {run.failed_solves:,} of {run.solves:,} proposals, which were rejected. "
            "If it is undefined for some values, keep the priors away from them."
        )


def _of_data(fit: Fit) -> Iterator[str]:
    for name, points, inside, is_followed in fit._followed.itertuples(index=False):
        if not is_followed:
            yield (
                f"The model does not follow {name}: only {inside} of its {points} points are within the 95% "
                "predictive band."
            )


def _of_priors(fit: Fit) -> Iterator[str]:
    shift = fit._movement["prior_shift"].abs()
    if far := list(shift.index[shift > _MOST_SHIFT]):
        yield (
            f"The data conflict with the prior of {listed(far)}, "
            f"and moved it by over {_MOST_SHIFT} standard deviations."
        )
    if fit.unidentified:
        yield fit.prior_warning
