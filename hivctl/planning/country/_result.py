"""A model calibrated to a country."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hivctl.analysis import reproduction_numbers
from hivctl.base import InputError, SolverError, check_count, check_seed, interval, warn
from hivctl.calibration import Fit
from hivctl.datasets import CountryData
from hivctl.dynamics import Model, Params, System, ensemble
from hivctl.planning.country import _agreement, _figures
from hivctl.planning.country._evidence import INDICATORS, usable_rows, weaknesses
from hivctl.planning.country._setup import FUTURE, FUTURE_STEP, future_knots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAND_DRAWS, _R0_DRAWS, _PROJECTED_YEARS = 2000, 400, 20
_QUANTILES = 0.5, 0.025, 0.975


@dataclass(frozen=True, eq=False, repr=False)
class CountryFit:
    """The posterior for a country. `fit` is the underlying `Fit`, with its diagnostics and checks.

    `model` and `params` are in people and calendar years, and run on past `last_year` with programmes as they
    then stand. Give them to `ensemble`, with rows of `futures`, for any projection.
    """

    data: CountryData
    fit: Fit
    last_year: int
    until: float | None = None

    @property
    def name(self) -> str:
        return self.data.name

    @property
    def model(self) -> Model:
        return self.fit.model

    @property
    def params(self) -> Params:
        return self.fit.params

    @property
    def start(self) -> float:
        return self.fit.start

    @property
    def draws(self) -> pd.DataFrame:
        return self.fit.draws

    @property
    def converged(self) -> bool:
        return self.fit.converged

    def summary(self) -> pd.DataFrame:
        """A row for each fitted quantity, with its diagnostics."""
        return self.fit.summary()

    @property
    def best(self) -> pd.Series:
        """The posterior mode, with future transmission held at its last value."""
        return self._extend(self.fit.best.to_frame().T, np.zeros((1, len(FUTURE)))).iloc[0]

    def futures(self, count: int, seed: int | None = None) -> pd.DataFrame:
        """Posterior draws, each with its own random walk of transmission after the data."""
        count = check_count("count", count, "draws")
        random = np.random.default_rng([self.fit.seed if seed is None else check_seed(seed), count])
        rows = np.resize(random.permutation(len(self.draws)), count)
        steps = random.normal(0, FUTURE_STEP * np.sqrt(np.diff([0, *FUTURE])), (count, len(FUTURE)))
        return self._extend(self.draws.iloc[rows].reset_index(drop=True), steps.cumsum(axis=1))

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        """The median and 95% band of each output by year, on to 20 years after the data at the status quo."""
        outputs = [*self._outputs, "population"]
        end = max(self.last_year + _PROJECTED_YEARS, np.ceil(self.data.table["year"].max()))
        runs = ensemble(
            self.model, self.futures(_BAND_DRAWS), end, outputs, self.params, start=self.start, tolerance=1e-4
        )
        tables = []
        for name in outputs:
            values = runs[name].to_numpy()
            median, lower, upper = np.quantile(values[np.isfinite(values).all(axis=1)], _QUANTILES, axis=0)
            years = runs["time"].to_numpy().astype(int)
            tables.append(
                pd.DataFrame({"year": years, "output": name, "median": median, "lower": lower, "upper": upper})
            )
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The figures that the model can be compared with. `fitted` is False for those held back or left out."""
        rows = usable_rows(self.data, self._outputs)
        used = rows["indicator"].isin([series.name for series in self.fit.series])
        return rows.assign(fitted=used & (rows["year"] <= (np.inf if self.until is None else self.until)))

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """How near the median comes to each fitted series."""
        return _agreement.in_sample(self.observations, self.trajectories)

    @cached_property
    def forecast(self) -> pd.DataFrame:
        """How well the years after `until` were forecast, beside two simple rules. Empty without `until`."""
        return _agreement.held_back(self.observations, self.trajectories)

    @cached_property
    def reproduction(self) -> pd.DataFrame:
        """The median and 95% interval of R0 at the start, and in the last year without and with programmes."""
        levers, year = self.model.roles.levers, self.last_year
        none = {levers[name]: 0.0 for name in ("testing", "treatment") if name in levers}
        settings = {f"{self.start:g}, before any programme": (self.start, self.params)}
        if none:
            settings[f"{year}, if there were no testing or treatment"] = year, {**self.params, **none}
        settings[f"{year}, as things stand"] = year, self.params
        draws, found = self.fit.sample(_R0_DRAWS), {}
        for label, (time, params) in settings.items():
            try:
                kept = draws.drop(columns=[name for name in params if name in draws])
                found[label] = np.nanquantile(reproduction_numbers(self.model, params, kept, time), _QUANTILES)
            except (InputError, SolverError) as error:
                warn(f"There is no R0 for {label}. {error}")
        return pd.DataFrame.from_dict(found, orient="index", columns=["median", "lower", "upper"])

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader should know before relying on this fit."""
        fitted = self.observations[self.observations["fitted"]]
        notes = [*self.fit.warnings, *weaknesses(fitted, self._outputs)]
        if not self.model.roles.recruitment:
            notes.append("The model declares no recruitment, so its population may not follow the country's.")
        return [*notes, *self.data.notes]

    def plot(self, *indicators: str) -> "Figure":
        """The fit and its projection against the data: the named outputs, or all that have figures."""
        return _figures.fit_figure(self, indicators or tuple(self.observations["indicator"].unique()))

    def __repr__(self) -> str:
        fit, verdict = self.fit, "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"{self.name}, model {self.model.name}, data to {self.last_year}: {verdict} "
            f"(R-hat {fit.r_hat_max:.3f}, at least {fit.ess_min:,.0f} effective draws)"
        ]
        lines += [f"  {INDICATORS[name].label}: {self._estimate(name)}" for name in self._outputs[:3]]
        return "\n".join(lines)

    def _estimate(self, output: str) -> str:
        """An output in words, with its 95% interval, in the last year of the data."""
        year, kind = self.last_year, INDICATORS[output]
        row = self.trajectories.set_index(["output", "year"]).loc[(output, year)] * kind.factor
        return f"{interval(*row)} {kind.unit} in {year}"

    @cached_property
    def _outputs(self) -> list[str]:
        return list(filter(System(self.model, self.params, list(self.draws)).has, INDICATORS))

    def _extend(self, draws: pd.DataFrame, log_change: np.ndarray) -> pd.DataFrame:
        knots = future_knots(self.last_year)
        if knots[0] not in self.params:
            return draws
        last = draws[[f"transmission_{self.last_year}"]].to_numpy()
        return draws.assign(**dict(zip(knots, (last * np.exp(log_change)).T, strict=True)))
