"""A model calibrated to a country."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import Files, Format, InputError, Result, SolverError, Table, check_count, check_seed, interval, warn
from hivctl.calibration import Fit
from hivctl.country import _agreement, _figures, _projection
from hivctl.country._coverage import age_bands, covered_ages, usual_ages
from hivctl.country._curves import FUTURE, FUTURE_STEP, care_names, future_knots
from hivctl.country._evidence import counted_by_clinic, weaknesses
from hivctl.country._indicators import INDICATORS, Quantity
from hivctl.country._priors_alone import resting_on_priors
from hivctl.country._projection import QUANTILES
from hivctl.country._rows import BLOCK_INDICATORS, passed_over, quantities, usable_rows
from hivctl.dynamics import Model, Params, System
from hivctl.readers import CountryData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT = Format("The country's fit")
_BAND_DRAWS = 2000
# A model with ages is ten times the work. Its 95% bands then rest on 20 draws at each end.
_BAND_DRAWS_WITH_AGES = 800
_R0_DRAWS = 400
_R0_DRAWS_WITH_AGES = 120
_PROJECTED_YEARS = 20
# A fit that misses more than this share of its series does not describe the country, whichever they are.
_MOST_UNFOLLOWED = 1 / 3
# A region's clinics can treat up to this many times its residents on ART, or as few. It is assumed.
_MOST_TRAVEL = 3.0
# Missing one of these is warned of, but leaves the size of the epidemic and of its treatment as they are.
_SECONDARY = {"suppression", "women_share", "circumcision"}


@dataclass(frozen=True, eq=False, repr=False)
class CountryFit(Result):
    """The posterior for a country.

    `model` and `params` are in people and calendar years, and run on past `last_year` with programmes as they
    then stand. Give them to `ensemble`, with rows of `futures`, for any projection.

    Attributes:
        data: What is known of the country.
        fit: The underlying `Fit`, with its diagnostics and checks.
        last_year: The last year that was fitted.
        until: The year after which data were held back, if any were.
    """

    kind = "country-fit"

    data: CountryData
    fit: Fit
    last_year: int
    until: float | None = None

    @property
    def name(self) -> str:
        """The country's or region's name."""
        return self.data.name

    @property
    def model(self) -> Model:
        """The model as it was placed in the country."""
        return self.fit.model

    @property
    def params(self) -> Params:
        """The fixed values and fitted curves that `model` is run with."""
        return self.fit.params

    @property
    def start(self) -> float:
        """The year in which the run begins."""
        return self.fit.start

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each posterior draw, and a column for each fitted quantity."""
        return self.fit.draws

    @property
    def converged(self) -> bool:
        """Whether every fitted quantity has R-hat at most 1.01, and enough effective draws."""
        return self.fit.converged

    @property
    def ages(self) -> str:
        """The ages that its counts of people are for, such as "15+"."""
        return covered_ages(self.model)

    @cached_property
    def has_ages(self) -> bool:
        """Whether the model has bands of age, rather than being one block of ages 15-49."""
        return bool(age_bands(self.model))

    def ages_of(self, indicator: str) -> str:
        """The ages that an output in `trajectories` is for.

        Args:
            indicator: The output's name, such as "prevalence".

        Returns:
            A range, such as "15-49" or "15+".
        """
        return usual_ages(self.model, indicator)

    @cached_property
    def sources(self) -> dict[str, str]:
        """Where each series came from, by its title."""
        if not self.has_ages:
            titles = {name: INDICATORS[name].label for name in INDICATORS}
            return {titles.get(name, name.capitalize()): source for name, source in self.data.sources.items()}
        found = {}
        for name, given in self.observations.groupby("indicator", sort=False)["source"]:
            found[self.quantities[str(name)].label] = "; ".join(given.unique())
        return found | {"Population": self.data.demography.source if self.data.demography else ""}

    @cached_property
    def follows_data(self) -> bool:
        """False if the fit misses a series that plans rest on, or over a third of all its series."""
        missed = set(self.fit.unfollowed) - self._explained_by_travel
        fitted = {series.name for series in self.fit.series} & set(self.quantities)
        of_everyone = {self.quantities[name].measure for name in missed if not self.quantities[name].is_part}
        return not of_everyone - _SECONDARY and len(missed) <= _MOST_UNFOLLOWED * len(fitted)

    @property
    def counts_by_clinic(self) -> bool:
        """Whether this is a region whose figures count people on ART where they are treated, not where they live."""
        return bool(self.data.parent) and counted_by_clinic(self.data, self.observations[self.observations["fitted"]])

    def summary(self) -> pd.DataFrame:
        """A row for each fitted quantity, with its diagnostics."""
        return self.fit.summary()

    @property
    def best(self) -> pd.Series:
        """The posterior mode, with future transmission held at its last value."""
        return self._extend(self.fit.best.to_frame().T, np.zeros((1, len(FUTURE)))).iloc[0]

    def futures(self, count: int, seed: int | None = None) -> pd.DataFrame:
        """Posterior draws, each with its own random walk of transmission after the data.

        Args:
            count: How many.
            seed: By default, the fit's own.

        Returns:
            A row for each draw, for `ensemble`.
        """
        count = check_count("count", count, "draws")
        random = np.random.default_rng([self.fit.seed if seed is None else check_seed(seed), count])
        rows = np.resize(random.permutation(len(self.draws)), count)
        steps = random.normal(0, FUTURE_STEP * np.sqrt(np.diff([0, *FUTURE])), (count, len(FUTURE)))
        return self._extend(self.draws.iloc[rows].reset_index(drop=True), steps.cumsum(axis=1))

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        """The median and 95% band of each output by year, on to 20 years after the data at the status quo."""
        shown = self._projected["output"].isin([*self._outputs, "population"])
        return self._projected[shown].reset_index(drop=True)

    @cached_property
    def groups(self) -> pd.DataFrame:
        """As `trajectories`, for each sex, age and key population. It is empty for a model without these."""
        return _projection.groups_table(self._projected, self._parts)

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The data that the model can be compared with. `fitted` is False for those held back or left out."""
        rows = usable_rows(self.data, self.model, self._system)
        rows = rows[rows["indicator"].map(self._system.has).astype(bool)]
        used = rows["indicator"].isin([series.name for series in self.fit.series])
        seen = np.floor(rows["year"]) if self.has_ages else rows["year"]
        return rows.assign(fitted=used & (seen <= (np.inf if self.until is None else self.until)))

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """What each series in `observations`, and each output in `trajectories`, describes."""
        return {name: Quantity(name) for name in self._outputs} | quantities(self.observations)

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """How near the median comes to each fitted series."""
        return _agreement.in_sample(self.observations, self._projected)

    @cached_property
    def forecast(self) -> pd.DataFrame:
        """How well the years after `until` were forecast, beside two simple rules. Empty without `until`."""
        return _agreement.held_back(self.observations, self._projected)

    @cached_property
    def reproduction(self) -> pd.DataFrame:
        """The median and 95% interval of R0 at the start, and in the last year without and with programmes."""
        from hivctl.analysis import reproduction_numbers

        year = self.last_year
        no_care = dict.fromkeys(care_names(self.model).values(), 0.0)
        settings = {f"{self.start:g}, before any programme": (self.start, self.params)}
        if no_care:
            settings[f"{year}, if there were no testing or treatment"] = year, {**self.params, **no_care}
        settings[f"{year}, as things stand"] = year, self.params
        draws = self.fit.sample(_R0_DRAWS_WITH_AGES if self.has_ages else _R0_DRAWS)
        found = {}
        for label, (time, params) in settings.items():
            try:
                kept = draws.drop(columns=[name for name in params if name in draws])
                found[label] = np.nanquantile(reproduction_numbers(self.model, params, kept, time), QUANTILES)
            except (InputError, SolverError) as error:
                warn(f"There is no R0 for {label}. {error}")
        return pd.DataFrame.from_dict(found, orient="index", columns=["median", "lower", "upper"])

    @cached_property
    def priors_alone(self) -> list[str]:
        """In plain words, the parts of the model that the data say little about."""
        return resting_on_priors(self.fit, self.observations[self.observations["fitted"]])

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader should know before relying on this fit."""
        fitted = self.observations[self.observations["fitted"]]
        if self.has_ages:
            notes = [note for note in self.fit.warnings if note != self.fit.prior_warning]
            notes += passed_over(self.data, self.observations)
            return [*notes, *weaknesses(fitted, self._outputs), *self.data.labelled_notes]
        notes = [*self.fit.warnings, *weaknesses(fitted, self._outputs)]
        if not self.model.roles.recruitment:
            notes.append("The model declares no recruitment, so its population may not follow the country's.")
        return [*notes, *self.data.notes]

    @property
    def trusted(self) -> bool:
        """Whether the fit has `converged`."""
        return self.converged

    def to_summary(self) -> dict[str, Any]:
        latest = self.trajectories[self.trajectories["year"] == self.last_year]
        general = self.fit.to_summary()
        details = {
            "follows_data": self.follows_data,
            "last_year": self.last_year,
            "until": self.until,
            "latest": latest.drop(columns="year").set_index("output").to_dict("index"),
            "agreement": self.agreement.to_dict("index"),
            "forecast": self.forecast.to_dict("index"),
            "r0": self.reproduction.rename_axis("setting").reset_index().to_dict("records"),
        }
        country = {"country": self.name, "iso3": self.data.iso3, "sources": self.data.sources}
        return country | general | {"fit": general["fit"] | details}

    def to_tables(self) -> list[Table]:
        groups = [Table("groups", self.groups)] if len(self.groups) else []
        return [Table("trajectories", self.trajectories), *groups]

    def to_files(self) -> Files:
        content = {"last_year": self.last_year, "until": self.until, "data": self.data.to_dict()}
        return self.fit.to_files() | {"country.json": _FORMAT.stamp(content)}

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        content = _FORMAT.read(folder / "country.json")
        data = CountryData.from_dict(content["data"])
        return cls(data, Fit.from_folder(folder), int(content["last_year"]), content["until"])

    def plot(self, *indicators: str) -> "Figure":
        """The fit and its projection against the data.

        Args:
            *indicators: Outputs, or series in `agreement`. By default, those of the whole population that have data.

        Returns:
            A Matplotlib figure with a panel for each.
        """
        observed = [name for name in self.observations["indicator"].unique() if not self.quantities[name].is_part]
        panels = _figures.Panels(self._projected, self.observations, self.quantities, self.last_year)
        return _figures.fit_figure(panels, indicators or observed, "" if self.converged else self.name)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"{self.name}, model {self.model.name}, data to {self.last_year}: {verdict} "
            f"(R-hat {self.fit.r_hat_max:.3f}, at least {self.fit.ess_min:,.0f} effective draws)"
        ]
        lines += [f"  {INDICATORS[name].label}: {self._estimate(name)}" for name in self._outputs[:3]]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        """Symbols are left out, and made again when they are needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_system", "_parts")}

    def _estimate(self, output: str) -> str:
        """An output in words, with its 95% interval, in the last year of the data."""
        kind = INDICATORS[output]
        row = self.trajectories.set_index(["output", "year"]).loc[(output, self.last_year)] * kind.factor
        return f"{interval(*row)} {kind.unit} in {self.last_year}"

    @property
    def _explained_by_travel(self) -> set[str]:
        """A region's counts of people on ART, where the model misses them by no more than travel to clinics can."""
        if not self.counts_by_clinic:
            return set()
        fitted = self.observations[self.observations["fitted"]]
        ratios = _agreement.ratios(fitted[fitted["measure"] == "on_art"], self._projected)
        return set(ratios.index[ratios.between(1 / _MOST_TRAVEL, _MOST_TRAVEL)])

    @cached_property
    def _system(self) -> System:
        return System(self.model, self.params, [name for name in self.draws if name not in self.draws.attrs["noise"]])

    @cached_property
    def _outputs(self) -> list[str]:
        further = ["on_art", "suppression"] if self.has_ages else []
        return list(filter(self._system.has, [*BLOCK_INDICATORS, *further]))

    @cached_property
    def _parts(self) -> dict[tuple[str, _projection.Part], ca.SX]:
        return _projection.of_parts(self.model, self.params)

    @cached_property
    def _projected(self) -> pd.DataFrame:
        """Every output, series and part, from one run of the posterior."""
        outputs: dict[str, Any] = {name: name for name in [*self._outputs, "population", *self.quantities]}
        outputs |= {_projection.part_name(*key): expression for key, expression in self._parts.items()}
        end = max(self.last_year + _PROJECTED_YEARS, np.ceil(self.observations["year"].max()))
        draws = self.futures(_BAND_DRAWS_WITH_AGES if self.has_ages else _BAND_DRAWS)
        return _projection.bands(self.model, self.params, draws, np.arange(self.start, end + 1), outputs)

    def _extend(self, draws: pd.DataFrame, log_change: np.ndarray) -> pd.DataFrame:
        knots = future_knots(self.last_year)
        if knots[0] not in self.params:
            return draws
        last = draws[[f"transmission_{self.last_year}"]].to_numpy()
        return draws.assign(**dict(zip(knots, (last * np.exp(log_change)).T, strict=True)))
