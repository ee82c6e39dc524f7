"""The result of a fit."""

import html
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import Files, Result, check_count
from hivctl.calibration import _plots
from hivctl.calibration._diagnostics import passes, prior_movement
from hivctl.calibration._posterior import FitProblem, Posterior
from hivctl.calibration._predictive import followed, predictive_check
from hivctl.calibration._storage import Chains, fit_files, read_files
from hivctl.calibration._values import listed
from hivctl.dynamics import ensemble

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_CHECK_DRAWS = 400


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
        found = ensemble(self.model, table, until, outputs, self.params, start=self.start, times=times)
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

    def plot(self, *, prior: bool = False) -> "Figure":
        """Each series beside the model's median, its 95% band and the band for observations.

        Args:
            prior: Use the prior in place of the posterior.

        Returns:
            A Matplotlib figure.
        """
        check = self.check(prior=prior, draws=2000)
        smooth = sorted({one.name for one in self.series if not one.summed})
        times = np.unique(np.linspace(self.start, check["time"].max(), 120))
        paths: Mapping[Any, Any] = self.predict(smooth, times, draws=400, prior=prior) if smooth else {}
        return _plots.plot_check(self.series, check, paths, prior, self._caption)

    def plot_trace(self, names: Sequence[str] | None = None) -> "Figure":
        """Plot the path of each chain through the kept draws.

        Args:
            names: The fitted quantities to show.

        Returns:
            A Matplotlib figure.
        """
        r_hat = pd.Series(self._run.diagnostics[0], self.draws.columns)
        return _plots.plot_trace(self._run.chain, r_hat, names, self._caption)

    def plot_corner(self, names: Sequence[str] | None = None) -> "Figure":
        """Plot each quantity's posterior against its prior, and each pair of quantities.

        Args:
            names: The fitted quantities to show. By default, the 6 most correlated.

        Returns:
            A Matplotlib figure.
        """
        return _plots.plot_corner(self.draws, self.sample(20_000, prior=True), names, self._caption)

    def to_summary(self) -> dict[str, Any]:
        diagnostics = {"converged": self.converged, "r_hat_max": self.r_hat_max, "ess_min": self.ess_min}
        return {"model": self.model.name, "seed": self.seed, "fit": diagnostics}

    def to_files(self) -> Files:
        return fit_files(self)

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
        return _plots.Caption(self.model.name, self.converged)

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
