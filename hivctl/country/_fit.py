"""Fitting a model to a country, and choosing the model where none is named."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hivctl import models
from hivctl.base import LIMITS, InputError, check_number, unknown
from hivctl.calibration import Series, fit
from hivctl.country._adapt import adapt
from hivctl.country._errors import to_series
from hivctl.country._expected import expected_key_populations
from hivctl.country._observations import Selection, own_rows
from hivctl.country._population import population_of
from hivctl.country._priors import inherited
from hivctl.country._result import CountryFit
from hivctl.country._review import (
    FEW_FIGURES,
    LOW_PREVALENCE,
    check_enough,
    counted_by_clinic,
    exact,
    is_thin,
    sizes,
    telling,
)
from hivctl.country._setup import Period, onset
from hivctl.country._strata import quantities
from hivctl.dynamics import Params, System, settable_names
from hivctl.epi import ALL, INDICATORS, Model, indicator_names
from hivctl.readers import CountryData, Sources

Progress = Callable[[str], object] | bool | None


def fit_country(
    country: str | CountryData,
    model: str | Model = "cascade",
    *,
    data: Any = (),
    series: Sequence[Series] | Series = (),
    download: bool = False,
    until: float | None = None,
    params: Params | None = None,
    priors: Mapping[str, Any] | None = None,
    indicators: Collection[str] | None = None,
    seed: int | None = None,
    min_ess: float = 1000,
    max_steps: int = 2000,
    checkpoint: str | Path | None = None,
    progress: Progress = None,
    workers: int | None = None,
    parent: CountryFit | None = None,
    **reading: Any,
) -> CountryFit:
    """Calibrate a model to a country, and sample until the fit has converged.

    Args:
        country: A name or an ISO code, or the name of a region in `data`.
        model: A built-in model's name, such as "national", or a `Model` with declared roles.
        data: Files, or tables from `read_data`, whose series replace the built-in ones.
        series: Further observations of your own, with their noise, in calendar years and the country's numbers. Each
            names an output, a compartment, or an indicator such as "new_diagnoses" or "prevalence_msm". They are
            fitted beside the country's figures, and can stand in for them.
        download: Whether to get the country's series from the World Bank.
        until: Later years are held back, and the forecast of them is scored.
        params: Values for parameters, which are then not fitted.
        priors: Priors for further parameters, or in place of the default ones.
        indicators: Fit only these, such as "prevalence", in every sex, age and group for which they are given.
        seed: The same seed gives the same draws.
        min_ess: The least number of effective draws, for every fitted quantity.
        max_steps: Sampling stops here if it has not converged, with a warning.
        checkpoint: A file from which the same call resumes.
        progress: A function that takes a line of status; or True or False, to show or hide it.
        workers: How many threads solve the model. By default, one for each core.
        parent: For a region, the same model's fit to its nation, which becomes the prior.
        **reading: How to read `data`: `indicator`, `unit`, `year_column`, `country_column`, `value_column` and
            `decimal`, as for `read_data`, and `population`, a constant number of people aged 15-49.

    Returns:
        The country's fit, with `trusted`, `warnings`, `draws`, `trajectories`, `groups`, `agreement` and `plot()`.

    Example:
        >>> kenya = hc.fit_country("Kenya", "national", seed=1)
        >>> kenya.groups.query("year == 2024 and group == 'sex_workers'")
    """
    chosen = models.get(model)
    if parent is not None and (not isinstance(parent, CountryFit) or parent.model.name != chosen.name):
        raise InputError(f"parent must be a fit of model {chosen.name!r} to the region's nation. Fit that first.")
    own: list[Any] = list(series) if isinstance(series, list | tuple) else [series]
    given = own_rows(own, chosen) if own else None
    figures = country_data(country, data, download, until, needs_figures=not own, **reading)
    selection = Selection(figures, chosen)
    if not own:
        _check_own_data_are_used(figures, chosen, selection)

    rows = _until(_of_indicators(selection.rows, chosen, indicators), chosen, until)
    every = pd.concat([rows, _until(given, chosen, until)], ignore_index=True) if given is not None else rows
    own = _own_until(own, chosen, until)
    if not own:
        check_enough(_name(figures, until), rows, selection.left_out, least=2 if parent is None else 1)

    period = _period(chosen, every, parent)
    own_priors = dict(priors or {})
    observed = quantities(pd.concat([selection.rows, given]))
    setup = adapt(chosen, figures, period, dict(params or {}), own_priors, list(observed.values()))
    evidence = [*to_series(rows, counted_by_clinic(figures, rows)), *own]
    if parent is None:
        evidence += expected_key_populations(setup, every, figures.iso3)
    else:
        setup.priors = inherited(setup.priors, parent.draws, keep=set(own_priors), thin=is_thin(rows))
    result = fit(
        setup.model,
        evidence,
        setup.priors,
        setup.params,
        start=period.start,
        seed=seed,
        walkers=population_of(chosen).walkers,
        min_ess=min_ess,
        max_steps=max_steps,
        checkpoint=checkpoint,
        progress=progress,
        workers=workers,
    )
    return CountryFit(figures, result, period.last_year, until, given)


def last_fitted_year(data: CountryData, model: Model, until: float | None) -> int:
    """The `last_year` that a fit would have."""
    selection = Selection(data, model)
    rows = _until(selection.rows, model, until)
    check_enough(_name(data, until), rows, selection.left_out)
    return _period(model, rows).last_year


def country_data(
    country: str | CountryData,
    data: Any,
    download: bool,
    until: float | None,
    *,
    needs_figures: bool = True,
    **reading: Any,
) -> CountryData:
    """The figures for a country, unless they are already at hand."""
    if isinstance(country, CountryData):
        return country
    return Sources(data, download=download, until=until, **reading).country(country, needs_figures=needs_figures)


def choose_model(data: CountryData, mentioned: Collection[str] = (), until: float | None = None) -> tuple[str, str]:
    """The model, and the reason as a clause to follow "because".

    `mentioned` are the parameters and compartments that the user sets. Data after `until` are held back.
    """
    national = models.get("national")
    if mentioned:
        in_cascade = settable_names(models.get("cascade"))
        # In a model with ages, births and other deaths follow the country's population.
        in_national = set(settable_names(national)) - {*national.roles.recruitment, *national.roles.mortality}
        for name in mentioned:
            if name in in_national:
                continue
            if name not in in_cascade:
                raise unknown("parameter", name, dict.fromkeys([*in_cascade, *sorted(in_national)]))
            return "cascade", f"the options set {name!r}, which only it allows"
    if data.demography is None:
        return "cascade", "the population is not known by age and sex"
    rows = _until(Selection(data, national).rows, national, until)
    known = int((sizes(rows)["censored"] == "").sum())
    has_art = rows["measure"].isin(["art_coverage", "on_art"]).any()
    if known >= FEW_FIGURES and has_art:
        return "national", "the data support it"
    if _is_concentrated(rows):
        return "national", "only it has the key populations that the data describe"
    if known < FEW_FIGURES:
        return "cascade", f"there are {known} exact figures of prevalence, and national needs {FEW_FIGURES}"
    return "cascade", "there are no figures for ART, which national needs"


def _is_concentrated(rows: pd.DataFrame) -> bool:
    """Whether key populations were surveyed, and nothing shows that HIV is common outside them."""
    general = exact(sizes(rows)).query("measure == 'prevalence'").sort_values("year")["value"]
    return bool((exact(telling(rows))["group"] != ALL).any()) and (general.empty or general.iloc[-1] < LOW_PREVALENCE)


def _check_own_data_are_used(data: CountryData, model: Model, selection: Selection) -> None:
    """Files that give a model without ages nothing at all are a mistake, and not to be passed over."""
    unused = not selection.rows["source"].isin(data.own["source"]).any()
    if unused and data.table_fault and not population_of(model).has_ages:
        raise InputError(f"{data.table_fault} Or use a model that has them, such as national.")


def _of_indicators(rows: pd.DataFrame, model: Model, indicators: Collection[str] | None) -> pd.DataFrame:
    if indicators is None:
        return rows
    valid = [*filter(System(model).has, INDICATORS), *rows["indicator"].unique(), *rows["measure"].unique()]
    for name in indicators:
        if name not in valid:
            raise unknown("indicator", name, dict.fromkeys(valid))
    return rows[rows["measure"].isin(indicators) | rows["indicator"].isin(indicators)]


def _name(data: CountryData, until: float | None) -> str:
    return data.name if until is None else f"Up to {until:g}, {data.name}"


def _until(rows: pd.DataFrame, model: Model, until: float | None) -> pd.DataFrame:
    return rows if until is None else rows[population_of(model).year_of(rows["year"]) <= check_number("until", until)]


def _own_until(series: list[Series], model: Model, until: float | None) -> list[Series]:
    kept = []
    for one in series:
        if len(years := _until(pd.DataFrame({"year": one.times}), model, until)["year"]):
            kept.append(one.until(years.max()) or one)
    return kept


def _period(model: Model, rows: pd.DataFrame, parent: CountryFit | None = None) -> Period:
    """The start state has nobody in care, so it must come before programmes do."""
    reports = rows["time"][rows["measure"].isin(indicator_names(lambda one: one.of_diagnoses))]
    first_report = float(reports.min()) if len(reports) else None
    # A total over a period is dated by its middle and by its end.
    beginnings = np.minimum(rows["time"], 2 * rows["time"] - rows["year"])
    start = min(math.floor(beginnings.min()), onset(first_report)[0])
    # Key populations' figures do not extend a fit that has the whole population's.
    general = rows[rows["group"] == ALL]
    latest = (general if len(exact(telling(general))) else rows)["year"].max()
    last_year = int(population_of(model).year_of(latest))
    if parent is not None:
        start = min(start, int(parent.start))
        last_year = max(last_year, parent.last_year)
    if last_year - start > LIMITS["years"]:
        raise InputError(f"The data span more than {LIMITS['years']} years. Check their years.")
    return Period(start, last_year, first_report)
