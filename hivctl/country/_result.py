"""A model calibrated to a country."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from hivctl.base import (
    FigureOptions,
    Files,
    Format,
    InputError,
    Result,
    SolverError,
    Table,
    check_count,
    check_seed,
    interval,
    unknown,
    warn,
)
from hivctl.calibration import Fit
from hivctl.country import _figures, _projection, _review
from hivctl.country._observations import OWN_SERIES, Selection
from hivctl.country._population import Population, population_of
from hivctl.country._priors import FUTURE_STEP, care_names, future_knots
from hivctl.country._setup import FUTURE
from hivctl.country._strata import Expressions, covered_ages, key_populations, quantities, usual_ages
from hivctl.dynamics import Output, Params, System
from hivctl.epi import INDICATORS, KEY_POPULATIONS, Model, Quantity
from hivctl.readers import CountryData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT = Format("The country's fit", lambda content: content | {"own_series": None, "has_discrepancy": False})
# These are enough for a median.
_FEW_DRAWS = 64
_PROJECTED_YEARS = 20
# A fit that misses more than this share of its series does not describe the country, whichever they are.
_MOST_UNFOLLOWED = 1 / 3
# A region's clinics can treat up to this many times its residents on ART, or as few. It is assumed.
_MOST_TRAVEL = 3.0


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
        own_series: The user's own series, as rows of `observations`, if there were any.
        has_discrepancy: Whether the bands after `last_year` allow for error in the model's structure. Those of a
            fit that an earlier release stored do not.
    """

    kind = "country-fit"

    data: CountryData
    fit: Fit
    last_year: int
    until: float | None = None
    own_series: pd.DataFrame | None = None
    has_discrepancy: bool = True

    @property
    def name(self) -> str:
        """The country's or region's name."""
        return self.data.name

    @property
    def model(self) -> Model:
        """The model as it was adapted to the country."""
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

    @property
    def has_ages(self) -> bool:
        """Whether the model has bands of age, rather than being one block of ages 15-49."""
        return self._population.has_ages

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
        found = {}
        for name, given in self.observations.groupby("indicator", sort=False)["source"]:
            found[self.quantities[str(name)].label] = "; ".join(given.unique())
        by_age = self.has_ages and self.data.demography
        return found | {"Population": by_age.source if by_age else self.data.sources.get("population", "")}

    @cached_property
    def follows_data(self) -> bool:
        """False if the fit misses a series that plans rest on, or over a third of all its series."""
        fitted = {series.name for series in self.fit.series} & set(self.quantities)
        missed = [self.quantities[name] for name in fitted & set(self.fit.unfollowed) - self._explained_by_travel]
        essential = any(not quantity.is_part and not quantity.indicator.secondary for quantity in missed)
        return not essential and len(missed) <= _MOST_UNFOLLOWED * len(fitted)

    @property
    def counts_by_clinic(self) -> bool:
        """Whether this is a region whose figures count people on ART where they are treated, not where they live."""
        return bool(self.data.parent) and _review.counted_by_clinic(self.data, self._fitted)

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
        return self._bands[self._bands["output"].isin(self._outputs)].reset_index(drop=True)

    @cached_property
    def groups(self) -> pd.DataFrame:
        """As `trajectories`, for each sex, age and key population. It is empty for a model without these."""
        return self._projected.groups

    @cached_property
    def infections(self) -> pd.DataFrame:
        """Who is being infected: each year's `share` and its 95% interval, `by` "group" (of adults) and by "age"."""
        return self._projected.infections

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The data that the model can be compared with. `fitted` is False for those held back or left out."""
        rows = self._selection.rows
        rows = rows[rows["indicator"].map(self._system.has).astype(bool)]
        if self.own_series is not None:
            rows = pd.concat([rows, self.own_series], ignore_index=True)
        used = rows["indicator"].isin([series.name for series in self.fit.series])
        return rows.assign(fitted=used & ~self._held_back(rows))

    @cached_property
    def not_fitted(self) -> pd.DataFrame:
        """Every series that was read and is not fitted, `wholly` or in some years, with the `reason`."""
        rows = pd.concat([self._selection.rows, self.own_series], ignore_index=True)
        late = self._held_back(rows)
        unasked = ~late & ~rows["indicator"].isin([series.name for series in self.fit.series])
        left_out = [
            self._selection.left_out,
            rows[unasked].assign(reason="it was not among the indicators chosen"),
            rows[late].assign(reason="its years are held back"),
        ]
        return _review.not_fitted(pd.concat(left_out), self._fitted)

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """What each series in `observations`, and each output in `trajectories`, describes."""
        return (
            {name: Quantity(name) for name in self._outputs} | self._of_key_populations | quantities(self.observations)
        )

    @cached_property
    def agreement(self) -> pd.DataFrame:
        """How near the median comes to each fitted series."""
        return _projection.in_sample(self.observations, self._bands)

    @cached_property
    def forecast(self) -> pd.DataFrame:
        """How well the years after `until` were forecast, beside two simple rules. Empty without `until`."""
        return _projection.held_back(self.observations, self._bands)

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
        draws = self._without_noise(self.fit.sample(self._population.r0_draws))
        found = {}
        for label, (time, params) in settings.items():
            try:
                kept = draws.drop(columns=[name for name in params if name in draws])
                found[label] = np.nanquantile(
                    reproduction_numbers(self.model, params, kept, time), _projection.QUANTILES
                )
            except (InputError, SolverError) as error:
                warn(f"There is no R0 for {label}. {error}")
        return pd.DataFrame.from_dict(found, orient="index", columns=["median", "lower", "upper"])

    @cached_property
    def priors_alone(self) -> list[str]:
        """In plain words, the parts of the model that the data say little about."""
        return _review.resting_on_priors(self.fit, self._fitted)

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit is not `trusted`, each with its remedy."""
        unconverged = [] if self.converged else self.fit.warnings[:1]
        unfollowed = "The model does not follow the data. Check their units and labels, or try another model."
        return [*unconverged, *([] if self.follows_data else [unfollowed]), *self.conflicts]

    @cached_property
    def conflicts(self) -> list[str]:
        """Those of `problems` in which the data push a structural value far outside its prior."""
        return _review.conflicts(self.fit)

    @cached_property
    def unknown_groups(self) -> str:
        """Why a plan would rest on groups about which nothing is known, with the remedy. Usually it is empty."""
        return _review.unknown_groups(self, self._fitted)

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader should know before relying on this fit, beginning with its `problems`."""
        fitted = self._fitted
        # With ages, so many values keep their priors that `priors_alone` puts them in words.
        notes = [note for note in self.fit.warnings if not self.has_ages or note != self.fit.prior_warning]
        notes += _review.passed_over(self.not_fitted, {*self.data.own["source"], OWN_SERIES}, fitted)
        notes += _review.weaknesses(fitted, self._outputs)
        if not self.has_ages and not self.model.roles.recruitment:
            notes.append("The model declares no recruitment, so its population may not follow the country's.")
        return list(dict.fromkeys([*self.problems, *notes, *_review.other_ages(fitted), *self.data.notes]))

    @property
    def trusted(self) -> bool:
        """Whether the fit has converged, follows its data, and keeps its structural values near their priors."""
        return not self.problems

    def to_summary(self) -> dict[str, Any]:
        latest = self.trajectories[self.trajectories["year"] == self.last_year]
        general = self.fit.to_summary()
        details = {
            "follows_data": self.follows_data,
            "problems": self.problems,
            "last_year": self.last_year,
            "until": self.until,
            "latest": latest.drop(columns="year").set_index("output").to_dict("index"),
            "agreement": self.agreement.to_dict("index"),
            "forecast": self.forecast.to_dict("index"),
            "r0": self.reproduction.rename_axis("setting").reset_index().to_dict("records"),
            "not_fitted": self.not_fitted.to_dict("records"),
        }
        country = {"country": self.name, "iso3": self.data.iso3, "sources": self.data.sources}
        return country | general | {"fit": general["fit"] | details}

    def to_tables(self) -> list[Table]:
        groups = [Table("groups", self.groups)] if len(self.groups) else []
        return [Table("trajectories", self.trajectories), *groups]

    def to_files(self) -> Files:
        content = {
            "last_year": self.last_year,
            "until": self.until,
            "data": self.data.to_dict(),
            "own_series": None if self.own_series is None else self.own_series.to_dict("list"),
            "has_discrepancy": self.has_discrepancy,
        }
        return self.fit.to_files() | {"country.json": _FORMAT.stamp(content)}

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        content = _FORMAT.read(folder / "country.json")
        data = CountryData.from_dict(content["data"])
        own = content["own_series"]
        own = pd.DataFrame(own).astype({"lower": float, "upper": float}) if own else None
        return cls(
            data, Fit.from_folder(folder), int(content["last_year"]), content["until"], own, content["has_discrepancy"]
        )

    def plot(self, *indicators: str, **options: Unpack[FigureOptions]) -> "Figure":
        """The fit and its projection against the data.

        Args:
            *indicators: Outputs, series in `agreement`, or a key population's prevalence, such as "prevalence_msm".
                By default, prevalence in everyone and in each key population, and the whole population's series.
            **options: `ax`, `width`, `titles` and `letters`, as for every figure.

        Returns:
            A Matplotlib figure with a panel for each.
        """
        observed = [name for name in self.observations["indicator"].unique() if not self.quantities[name].is_part]
        names = indicators or ["prevalence", *observed, *self._of_key_populations]
        for name in names:
            if name not in self.quantities:
                raise unknown("output", name, self.quantities)
        return _figures.fit_figure(self, self._bands, {name: self.quantities[name] for name in names}, **options)

    def plot_infections(self, **options: Unpack[FigureOptions]) -> "Figure":
        """Who is being infected, year by year.

        Args:
            **options: `ax`, `width`, `titles` and `letters`, as for every figure.

        Returns:
            A Matplotlib figure of the shares in `infections`, by group and by age.
        """
        if self.infections.empty:
            raise InputError(f"Model {self.model.name!r} has no sexes, ages or groups. Use one such as national.")
        return _figures.infections_figure(self, **options)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"{self.name}, model {self.model.name}, data to {self.last_year}: {verdict} "
            f"(R-hat {self.fit.r_hat_max:.3f}, at least {self.fit.ess_min:,.0f} effective draws)"
        ]
        lines += [f"  {self.quantities[name].label}: {self._estimate(name)}" for name in self._outputs[:3]]
        lines += [f"  NOT TRUSTED: {problem}" for problem in self.problems if self.converged]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        """Symbols are left out, and made again when they are needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_system", "_selection")}

    def _estimate(self, output: str) -> str:
        """An output in words, with its 95% interval, in the last year of the data."""
        unit = self.quantities[output].indicator.unit
        row = self.trajectories.set_index(["output", "year"]).loc[(output, self.last_year)] * unit.factor
        return f"{interval(*row)} {unit.shown} in {self.last_year}"

    @property
    def _explained_by_travel(self) -> set[str]:
        """A region's counts of people on ART, where the model misses them by no more than travel to clinics can."""
        if not self.counts_by_clinic:
            return set()
        ratios = _projection.ratios(self._fitted[self._fitted["measure"] == "on_art"], self._bands)
        return set(ratios.index[ratios.between(1 / _MOST_TRAVEL, _MOST_TRAVEL)])

    @cached_property
    def _population(self) -> Population:
        return population_of(self.model)

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self.data, self.model)

    @property
    def _fitted(self) -> pd.DataFrame:
        return self.observations[self.observations["fitted"]]

    def _held_back(self, rows: pd.DataFrame) -> pd.Series:
        return self._population.year_of(rows["year"]) > (np.inf if self.until is None else self.until)

    @cached_property
    def _system(self) -> System:
        """The model with a free value for each column of `futures`."""
        return System(self.model, self.params, list(self.best.index))

    @cached_property
    def _outputs(self) -> list[str]:
        """The names in `trajectories`."""
        rows = self.observations
        observed = set(rows["indicator"])
        reported = [
            name
            for name, one in INDICATORS.items()
            if (one.core and (one.headline or self.has_ages)) or (one.headline and name in observed)
        ]
        own = rows["indicator"][rows["source"] == OWN_SERIES]
        return list(dict.fromkeys([*filter(self._system.has, reported), *own]))

    @cached_property
    def _of_key_populations(self) -> dict[str, Quantity]:
        """The prevalence of each, but for those whom nobody surveys."""
        unsurveyed = [name for name, group in KEY_POPULATIONS.items() if group.known_by]
        found = [Quantity("prevalence", group=name) for name in key_populations(self.model) if name not in unsurveyed]
        return {quantity.name: quantity for quantity in found}

    @property
    def _bands(self) -> pd.DataFrame:
        return self._projected.bands

    @cached_property
    def _projected(self) -> _projection.Projection:
        """Every output, series and part, from one run of the posterior."""
        expressions = Expressions(self.model, self.params)
        outputs = {name: name if self._system.has(name) else expressions.of(q) for name, q in self.quantities.items()}
        end = max(self.last_year + _PROJECTED_YEARS, np.ceil(self.observations["year"].max()))
        draws = self.futures(self._population.band_draws)
        years = np.arange(self.start, end + 1)
        bands, groups, infections = _projection.project(self.model, self._system, draws, years, outputs)
        if self.has_discrepancy:
            discrepancy = _projection.discrepancies(self.observations, bands, self.last_year)
            measures = bands["output"].map({name: quantity.measure for name, quantity in self.quantities.items()})
            bands = _projection.widened(bands, measures, discrepancy, self.last_year)
            groups = _projection.widened(groups, groups["output"], discrepancy, self.last_year)
        return _projection.Projection(bands, groups, infections)

    def _latest(self, outputs: list[Output]) -> np.ndarray:
        """The median of each in the last year."""
        years = np.arange(self.start, self.last_year + 1)
        return np.median(_projection.solve(self._system, self.futures(_FEW_DRAWS), years, outputs)[:, -1], axis=0)

    def _without_noise(self, draws: pd.DataFrame) -> pd.DataFrame:
        """The fitted settings of a series' noise are no part of the model."""
        return draws.drop(columns=self.draws.attrs.get("noise", []))

    def _extend(self, draws: pd.DataFrame, log_change: np.ndarray) -> pd.DataFrame:
        draws = self._without_noise(draws)
        knots = future_knots(self.last_year)
        if knots[0] not in self.params:
            return draws
        last = draws[[f"transmission_{self.last_year}"]].to_numpy()
        return draws.assign(**dict(zip(knots, (last * np.exp(log_change)).T, strict=True)))
