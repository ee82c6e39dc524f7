"""Which of a country's figures a model is fitted to, so that none counts twice, and why the rest are not."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, unknown
from hivctl.calibration import Series, noise
from hivctl.country._errors import USUAL_SAMPLE, scatter
from hivctl.country._population import population_of
from hivctl.country._setup import FIRST_TESTS, ONSET
from hivctl.country._strata import Expressions, age_bands, key_populations, labels_of, sex_of, usual_ages
from hivctl.dynamics import System, age_band
from hivctl.epi import (
    ADULTS,
    ALL,
    CHILDREN,
    INDICATORS,
    KEY_POPULATIONS,
    PRIME_AGES,
    Model,
    Quantity,
    children_with_hiv,
    indicator_names,
    is_adult,
)
from hivctl.readers import CountryData, Demography

OWN_SERIES = "your series"
# Estimates of earlier years are another model's extrapolation.
_FIRST_YEAR = 1990
# A time before this is no calendar year of the epidemic.
_FIRST_CASES = 1950
_Z_95 = 1.96
# Series of a part of the population are smooth estimates, so a figure every few years says all that they have to.
_SPACING = 4
# A programme does not go from nobody to this share of people with HIV in one year.
_SUDDEN_COVERAGE = 0.05
_LABELS = list(Quantity._fields)

Key = tuple[Quantity, bool]


class Selection:
    """A country's figures, divided into the `rows` that a model can be fitted to and those `left_out`.

    Each of `rows` holds at `time`, and `indicator` names the model's output for it. Each of `left_out` has a
    `reason`. In both, `series` says what the figure is, as it was given.
    """

    def __init__(self, data: CountryData, model: Model) -> None:
        self._model = model
        self._left_out: list[pd.DataFrame] = []
        rows = data.labelled
        self.rows = _with_errors(rows.assign(time=rows["year"] + rows["offset"], as_published=False))
        if data.demography:
            self._join_bands(data.demography)
        self.rows = self.rows.assign(given_ages=self.rows["ages"], series=_titles(self.rows))
        self._keep_fitted_kinds()
        if population_of(model).has_ages:
            self._drop(self.rows["superseded"], "a better source replaces or contradicts it")
        else:
            self._keep_headlines()
        self._keep_fitted_years()
        self._put_in_model_terms()
        self._keep_new_evidence()
        self.rows = _named(self.rows, model)
        self.left_out = pd.concat(self._left_out, ignore_index=True)

    def _drop(self, unwanted: Any, reason: str) -> None:
        unwanted = np.asarray(unwanted, dtype=bool)
        self._left_out.append(self.rows[unwanted].assign(reason=reason))
        self.rows = self.rows[~unwanted]

    def _narrowed(self, rows: pd.DataFrame, kept: pd.DataFrame, reason: str) -> pd.DataFrame:
        if len(kept) < len(rows):
            self._left_out.append(rows.drop(kept.index).assign(reason=reason))
        return kept

    def _is(self, attribute: str) -> pd.Series:
        """Which rows are of an indicator that has an attribute."""
        return self.rows["measure"].isin(indicator_names(lambda one: getattr(one, attribute)))

    def _join_bands(self, demography: Demography) -> None:
        """Counts and prevalence in bands finer than the model's are joined into its own."""
        rows = self.rows
        joinable = (self._is("is_count") | (rows["measure"] == "prevalence")) & ~rows["superseded"]
        exact = rows[joinable & (rows["group"] == ALL) & (rows["censored"] == "")]
        figure = ["measure", "sex", "year", "survey"]
        bands = age_bands(self._model) or [PRIME_AGES]
        bands += [CHILDREN] if children_with_hiv(self._model) else []
        joined = []
        used: list[int] = []
        for _, given in exact[exact.duplicated(figure, keep=False)].groupby(figure):
            for band in bands:
                if (parts := _tiles(given, band)) is not None:
                    joined.append(_joined(parts, band, demography))
                    used += list(parts.index)
        self.rows = pd.concat([rows.drop(used), pd.DataFrame(joined)], ignore_index=True).astype(rows.dtypes)

    def _keep_fitted_kinds(self) -> None:
        self._drop(~self._is("errors"), "it describes programmes, and only a plan uses it")
        of_group = self.rows["group"] != ALL
        self._drop(of_group & ~self._is("of_key_populations"), "it is reported too unevenly for key populations")

    def _keep_headlines(self) -> None:
        """In a model without ages, one series of each indicator stands for ages 15-49, and is fitted as published."""
        rows = self.rows
        of_adults = (rows["sex"] == ALL) & (rows["group"] == ALL) & rows["ages"].map(is_adult).astype(bool)
        other_count = self._is("is_count") & ~self._is("is_register") & (rows["ages"] != PRIME_AGES)
        headlined = rows["measure"].isin(rows["measure"][rows["headline"]])
        for unfit, reason in (
            (~headlined, "only a model with ages, such as national, is fitted to it"),
            (other_count, f"a model without ages takes only counts that are said to be for ages {PRIME_AGES}"),
            (~rows["headline"], f"another series of it stands for ages {PRIME_AGES}"),
        ):
            self._drop((of_adults & unfit)[self.rows.index], reason)
        rows = self.rows
        headline = rows["headline"]
        self.rows = rows.assign(
            ages=rows["ages"].mask(headline, ""), time=rows["time"].mask(headline, rows["year"]), as_published=headline
        )

    def _keep_fitted_years(self) -> None:
        early = (self.rows["time"] < _FIRST_YEAR) & ~self.rows["as_published"] & ~self._is("of_diagnoses")
        self._drop(early, f"estimates before {_FIRST_YEAR} are another model's extrapolation")
        self._drop(self._is("of_care") & (self.rows["year"] <= ONSET[0]), f"the model has no care until {ONSET[0]}")
        untested = self._is("of_diagnoses") & (self.rows["year"] <= FIRST_TESTS[1])
        self._drop(untested, f"reports up to {FIRST_TESTS[1]} hold the backlog from before there were tests")

    def _put_in_model_terms(self) -> None:
        """Labels that go without saying are dropped. Every figure for a key population counts as a survey."""
        rows = self.rows
        given = [Quantity(*labels) for labels in rows[_LABELS].itertuples(index=False)]
        plain = {quantity: _in_model_terms(quantity, self._model) for quantity in set(given)}
        labels = pd.DataFrame([plain[quantity] for quantity in given], index=rows.index, columns=_LABELS, dtype=str)
        of_group = rows["group"] != ALL
        self.rows = rows.assign(**labels, survey=rows["survey"] | of_group)
        of_one_sex = of_group & (rows["sex"] != labels["sex"])
        figure = pd.MultiIndex.from_frame(self.rows[[*_LABELS, "year"]])
        self._drop(of_one_sex & figure.isin(figure[~of_one_sex]), "the figure for the whole group is fitted")
        self._drop(self.rows.duplicated([*_LABELS, "year", "survey", "value"]), "another series gives the same figure")

    def _keep_new_evidence(self) -> None:
        expressions = Expressions(self._model)
        series: dict[Key, pd.DataFrame] = {}
        for (*labels, survey), rows in self.rows.groupby([*_LABELS, "survey"], sort=False):
            quantity = Quantity(*labels)
            if expressions.has(quantity):
                series[quantity, bool(survey)] = rows if survey else self._as_estimates(rows)
            else:
                of_others = expressions.has(Quantity(quantity.measure))
                lack = "cannot tell those people from the rest" if of_others else "has no such quantity"
                self._left_out.append(rows.assign(reason=f"model {self._model.name} {lack}"))
        kept = [self._new_evidence(key, series) for key in sorted(series, key=_order)]
        self.rows = pd.concat([self.rows.iloc[:0], *kept], ignore_index=True)

    def _as_estimates(self, rows: pd.DataFrame) -> pd.DataFrame:
        """One series of yearly estimates, in order, with the size of its jumps."""
        rows = self._narrowed(rows, rows.drop_duplicates("year").sort_values("year"), "another series gives that year")
        if rows["as_published"].all():
            return rows
        rows = self._narrowed(rows, without_unreported(rows), "zeros before a sudden jump are years with no report")
        return rows.assign(scatter=scatter(rows))

    def _new_evidence(self, key: Key, series: dict[Key, pd.DataFrame]) -> pd.DataFrame:
        """The years of one series that other series do not already give."""
        model = self._model
        quantity, survey = key
        rows = series[key]
        alike = {other: found for (other, surveyed), found in series.items() if surveyed == survey}
        if quantity.ages == ALL:
            adults = [found for other, found in alike.items() if other.measure == quantity.measure and not other.ages]
            return self._narrowed(rows, _outside(rows, adults), "the adults' series is fitted")
        if survey or not quantity.is_headline:
            kept = rows[~rows["year"].isin(_years_of_parts(quantity, alike, model))]
            rows = self._narrowed(rows, kept, "its parts by sex or age are fitted")
        if survey:
            return rows
        # All adults' coverage stays beside their number on ART, whose early counts are rough.
        if (implied_by := quantity.indicator.implied_by) and quantity != Quantity("art_coverage"):
            people = labels_of(model, quantity)
            stronger = [other for other in alike if other.measure == implied_by and other.ages != ALL]
            implied = [alike[other] for other in stronger if labels_of(model, other) == people]
            rows = self._narrowed(rows, _outside(rows, implied), f"{implied_by}, which says the same, is fitted")
        if quantity.is_headline or quantity.indicator.of_diagnoses:
            return rows
        return self._narrowed(rows, _thinned(rows), f"one figure in {_SPACING} years is enough of a smooth estimate")


def own_rows(series: Sequence[Series], model: Model) -> pd.DataFrame:
    """The user's own series, as rows like a `Selection`'s. A total over a period becomes its mean rate."""
    tables = []
    for one in series:
        quantity = _observed_by(one, model)
        period = one.period if one.summed else 0.0
        trials = np.asarray(one.noise.trials if isinstance(one.noise, noise.Binomial) else 1.0)
        scale = trials * (period if one.summed else 1.0)
        figures = {"value": one.values / scale, "lower": one.lower / scale, "upper": one.upper / scale}
        dates = {"year": one.times, "time": one.times - period / 2}
        tables.append(pd.DataFrame({**quantity._asdict(), **dates, **figures, "censored": one.censored}))
    rows = pd.concat(tables, ignore_index=True)
    return _named(rows.assign(series=_titles(rows), source=OWN_SERIES, survey=False, as_published=False), model)


def _observed_by(series: Series, model: Model) -> Quantity:
    if not isinstance(series, Series):
        raise InputError(f"series must be a list of hc.Series, not of {type(series).__name__}. Files go in data=.")
    if series.times[0] < _FIRST_CASES:
        raise InputError(f"Series {series.name!r} begins at {series.times[0]:g}. Give its times as calendar years.")
    quantity = Quantity.named(series.name, key_populations(model))
    expressions = Expressions(model)
    if not expressions.has(quantity) and not System(model).has(series.name):
        indicators = [name for name in INDICATORS if expressions.has(Quantity(name))]
        known = [*indicators, *model.outputs, *model.compartments]
        raise unknown("output", series.name, known, "Add it to the model with model.output.")
    return quantity


def _titles(rows: pd.DataFrame) -> pd.Series:
    """Such as "prevalence (women 15-24)"."""
    titles = []
    for labels in rows[_LABELS].itertuples(index=False):
        quantity = Quantity(*labels)
        people = "all ages" if quantity.ages == ALL and not quantity.is_part else quantity.people
        titles.append(quantity.measure if quantity.is_headline else f"{quantity.measure} ({people})")
    return pd.Series(titles, index=rows.index, dtype=str)


def _named(rows: pd.DataFrame, model: Model) -> pd.DataFrame:
    names = [Quantity(*labels).name for labels in rows[_LABELS].itertuples(index=False)]
    usual = rows["measure"].map({measure: usual_ages(model, measure) for measure in rows["measure"].unique()})
    ages = rows["ages"].mask(rows["ages"] == "", usual)
    return rows.assign(indicator=pd.Series(names, dtype=str), stated_ages=rows["ages"], ages=ages.astype(str))


def _in_model_terms(quantity: Quantity, model: Model) -> Quantity:
    """Without an indicator's usual ages, or the sex and ages that its people have by definition."""
    measure, sex, ages, group = quantity
    indicator = quantity.indicator
    usual = usual_ages(model, measure)
    whole = ages in (ALL, ADULTS, PRIME_AGES)
    if group != ALL:
        declared = KEY_POPULATIONS[group].sex if group in KEY_POPULATIONS else ""
        modelled = sex_of(model, group) if group in key_populations(model) else ALL
        sex = ALL if sex == (declared if modelled == ALL else modelled) else sex
    elif indicator.sex:
        sex = ALL
    if ages == usual or (ages == ALL and usual == "0+") or (whole and (group != ALL or not indicator.expression)):
        ages = ""
    # A parameter may bear the indicator's name, as the rate of circumcision does.
    if not ages and group == ALL and measure in model.parameters and indicator.expression and not indicator.headline:
        ages = usual
    return Quantity(measure, sex, ages, group)


def _with_errors(rows: pd.DataFrame) -> pd.DataFrame:
    """Adds a survey's standard error, from its bounds or else its effective sample."""
    people = rows["sample_size"].fillna(USUAL_SAMPLE * _share_of_adults(rows))
    share = ((rows["value"] * people + 0.5) / (people + 1)).clip(0, 1)
    binomial = np.sqrt(share * (1 - share) / people)
    published = (rows["upper"] - rows["lower"]) / (2 * _Z_95)
    return rows.assign(error=published.where(published > 0, binomial))


def _share_of_adults(rows: pd.DataFrame) -> pd.Series:
    """Roughly how much of a whole survey's sample each row rests on."""
    spans = [age_band(ages) or (15, 50) for ages in rows["ages"]]
    years = pd.Series([min(end - start, 35) for start, end in spans], index=rows.index, dtype=float)
    return years / 35 * np.where(rows["sex"] == ALL, 1, 0.5) * np.where(rows["group"] == ALL, 1, 0.1)


def _joined(parts: pd.DataFrame, band: str, demography: Demography) -> dict[Any, Any]:
    """One figure from those of the ages that make up a band."""
    first = parts.iloc[0]
    weights = np.ones(len(parts))
    if first["measure"] == "prevalence":
        people = np.array([demography.population([first["year"]], first["sex"], ages)[0] for ages in parts["ages"]])
        weights = people / people.sum()
    value = float(weights @ parts["value"])
    error = float(np.sqrt(weights**2 @ parts["error"] ** 2))
    bounds = {"lower": np.nan, "upper": np.nan}
    if first["survey"]:
        bounds = {"lower": max(value - _Z_95 * error, 0), "upper": value + _Z_95 * error}
    changes = {"ages": band, "value": value, "error": error, "resolution": 0.0, "sample_size": np.nan}
    return first.to_dict() | changes | bounds | {"headline": False}


def _tiles(rows: pd.DataFrame, band: str) -> pd.DataFrame | None:
    """The rows that divide a band among them in steps of five years, unless the band itself is given."""
    first, last = age_band(band) or (0, 0)
    spans = {ages: span for ages in rows["ages"] if (span := age_band(ages)) and first <= span[0] and span[1] <= last}
    if not spans or band in spans:
        return None
    chosen: list[str] = []
    for ages in sorted(spans, key=spans.__getitem__):
        if spans[ages][0] == (spans[chosen[-1]][1] if chosen else first) and spans[ages][0] % 5 == 0:
            chosen.append(ages)
    edges = [spans[ages] for ages in chosen]
    if not chosen or edges[-1][1] != last or any(young[1] != old[0] for young, old in pairwise(edges)):
        return None
    return rows[rows["ages"].isin(chosen)].drop_duplicates("ages")


def _order(key: Key) -> tuple[object, ...]:
    quantity, survey = key
    return not quantity.is_headline, list(INDICATORS).index(quantity.measure), quantity.group, quantity, survey


def _outside(rows: pd.DataFrame, others: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows before or after the years that each of `others` spans."""
    for other in others:
        rows = rows[~rows["year"].between(other["year"].min() - 1, other["year"].max() + 0.5)]
    return rows


def _years_of_parts(quantity: Quantity, alike: dict[Quantity, pd.DataFrame], model: Model) -> list[float]:
    """The years in which narrower series of the same indicator cover all of this one's people."""

    parts = {other: rows for other, rows in alike.items() if other.measure == quantity.measure and other.ages != ALL}

    def members(one: Quantity) -> set[str]:
        return set(model.select(**(labels_of(model, one) or {})))

    if len(parts) < 3:  # It is among them itself, and has two parts at the least.
        return []
    whole = members(quantity)
    covered: dict[float, set[str]] = {}
    for other, rows in parts.items():
        if (part := members(other)) < whole:
            for year in rows["year"]:
                covered.setdefault(year, set()).update(part)
    return [year for year, people in covered.items() if people == whole]


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """Counting back from the latest figure."""
    kept: list[float] = []
    for year in rows["year"].iloc[::-1]:
        if not kept or kept[-1] - year >= _SPACING:
            kept.append(year)
    return rows[rows["year"].isin(kept)]


def without_unreported(rows: pd.DataFrame) -> pd.DataFrame:
    """Zeros of ART coverage that end in a sudden jump stand for years with no report."""
    reported = rows[(rows["value"] > 0).cummax()]
    if reported.empty or rows["measure"].iloc[0] != "art_coverage":
        return rows
    return reported if reported["value"].iloc[0] > _SUDDEN_COVERAGE else rows
