"""The result of a maximum-likelihood fit."""

import html
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import Files, Format, Result, Table, number, reading, unknown, warn
from hivctl.calibration import _estimate_plots
from hivctl.calibration._encoding import decode_problem, encode_problem
from hivctl.calibration._posterior import FitProblem, Posterior
from hivctl.calibration._profile import Profile, curve_of
from hivctl.calibration._profiling import trace
from hivctl.calibration._surface import Surface
from hivctl.calibration._values import listed
from hivctl.dynamics import Simulation, simulate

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
        self._solver: Surface | None = None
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
        return (
            f"Estimate for {self.model.name}{self._mark}: log-likelihood "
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
        for one, residuals in zip(self.series, self._at_estimate()[1], strict=True):
            if (misfit := math.sqrt(np.mean(residuals**2))) > _WORST_MISFIT:
                found.append(
                    f"The model does not follow {one.name}: it misses by {misfit:.1f} times the noise, so the "
                    "intervals are too narrow. Change the model, or estimate the size of the noise."
                )
        if caution := self._surface.posterior.observer.solver.timeline.caution:
            found.append(caution)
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
            `verdict`.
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

    def plot(self) -> "Figure":
        """Each series beside the model at the estimate.

        Returns:
            A matplotlib figure.
        """
        times = np.unique(np.linspace(self.start, max(one.times[-1] for one in self.series), _CURVE_POINTS))
        paths = self.simulate(times=times, outputs=[one.name for one in self.series if not one.summed]).table
        title = f"Maximum likelihood: {self.model.name}{self._mark}"
        return _estimate_plots.plot_series(self.series, self._at_estimate()[0], paths, title)

    def plot_profiles(self) -> "Figure":
        """The profile likelihood of every estimated quantity.

        Returns:
            A matplotlib figure.
        """
        return _estimate_plots.plot_profiles([curve_of(profile) for profile in self._traced(list(self.bounds))])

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
    def _mark(self) -> str:
        return "" if self.trusted else " (NOT CONFIRMED)"

    @property
    def _surface(self) -> Surface:
        if self._solver is None:
            self._solver = Surface(Posterior(self._problem, tolerance=TOLERANCE))
            self._solver.tune(self._solver.points(self._maxima.values[:1]), patient=True)
        return self._solver

    def _at_estimate(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each series, the model's values at its points, and the residuals."""
        posterior = self._surface.posterior
        values = self._maxima.values[:1].T
        modelled = posterior.observer.pick(posterior.stepper(self._problem.sets(values)))
        return [column[:, 0] for column in modelled], posterior.likelihood(values)[1]

    def _traced(self, names: Sequence[str]) -> list[Profile]:
        if missing := [name for name in names if name not in self._profiles]:
            points = self._surface.points(self._maxima.values)
            found, _, height = trace(self._surface, points, self._maxima.heights, missing, lambda _: None)
            self._profiles |= found
            if height > self.log_likelihood + SAME_HEIGHT:
                warn(f"A profile reached the higher log-likelihood {height:.3f}. Estimate again, with more starts.")
        return [self._profiles[name] for name in names]

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": [number(value, 4) for value in self.values]}, index=self.values.index)
        if self._profiles:
            table["profile"] = [self._profiles[name].verdict if name in self._profiles else "" for name in table.index]
        return table
