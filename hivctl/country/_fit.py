"""Fitting a model to a country."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hivctl import models
from hivctl.base import LIMITS, InputError, check_number, unknown
from hivctl.calibration import fit
from hivctl.country._coverage import age_bands
from hivctl.country._curves import ONSET
from hivctl.country._evidence import check_enough, counted_by_clinic, is_thin, to_series
from hivctl.country._expected import expected_prevalence
from hivctl.country._indicators import ALL, INDICATORS
from hivctl.country._parent import inherited
from hivctl.country._place import place
from hivctl.country._result import CountryFit
from hivctl.country._rows import quantities, usable_rows
from hivctl.dynamics import Model, Params, System
from hivctl.readers import CountryData, Sources

Progress = Callable[[str], object] | bool | None

# R-hat falls with the length of each chain, so a model that is dear to solve gets fewer and longer ones.
_WALKERS_WITH_AGES = 16


def fit_country(
    country: str | CountryData,
    model: str | Model = "cascade",
    *,
    data: Any = (),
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
        The country's fit, with `converged`, `warnings`, `draws`, `trajectories`, `groups`, `agreement` and `plot()`.

    Example:
        >>> kenya = hc.fit_country("Kenya", "national", seed=1)
        >>> kenya.groups.query("year == 2024 and group == 'sex_workers'")
    """
    chosen = models.get(model)
    figures = country_data(country, data, download, until, **reading)
    if figures.table_fault and not age_bands(chosen):
        raise InputError(figures.table_fault)
    usable = usable_rows(figures, chosen)
    rows = _rows_to_fit(figures.name, chosen, _of_indicators(usable, chosen, indicators), until, parent)
    start, last_year = _span(chosen, rows, parent)
    own_priors = dict(priors or {})
    setup = place(chosen, figures, start, last_year, dict(params or {}), own_priors, quantities(usable).values())
    series = to_series(rows, counted_by_clinic(figures, rows))
    if parent is None:
        series += expected_prevalence(setup, rows)
    else:
        setup.priors = inherited(setup.priors, parent.draws, keep=set(own_priors), thin=is_thin(rows))
    result = fit(
        setup.model,
        series,
        setup.priors,
        setup.params,
        start=start,
        seed=seed,
        walkers=_WALKERS_WITH_AGES if age_bands(chosen) else None,
        min_ess=min_ess,
        max_steps=max_steps,
        checkpoint=checkpoint,
        progress=progress,
        workers=workers,
    )
    return CountryFit(figures, result, last_year, until)


def last_fitted_year(data: CountryData, model: Model, until: float | None) -> int:
    """The `last_year` that a fit would have."""
    return _span(model, _rows_to_fit(data.name, model, usable_rows(data, model), until))[1]


def country_data(
    country: str | CountryData, data: Any, download: bool, until: float | None, **reading: Any
) -> CountryData:
    """The figures for a country, unless they are already at hand."""
    if isinstance(country, CountryData):
        return country
    return Sources(data, download=download, until=until, **reading).country(country)


def _of_indicators(rows: pd.DataFrame, model: Model, indicators: Collection[str] | None) -> pd.DataFrame:
    if indicators is None:
        return rows
    valid = [*filter(System(model).has, INDICATORS), *rows["indicator"].unique(), *rows["measure"].unique()]
    for name in indicators:
        if name not in valid:
            raise unknown("indicator", name, dict.fromkeys(valid))
    return rows[rows["measure"].isin(indicators) | rows["indicator"].isin(indicators)]


def _rows_to_fit(
    name: str, model: Model, rows: pd.DataFrame, until: float | None, parent: CountryFit | None = None
) -> pd.DataFrame:
    if until is not None:
        years = np.floor(rows["year"]) if age_bands(model) else rows["year"]
        rows = rows[years <= check_number("until", until)]
        name = f"Up to {until:g}, {name}"
    if parent is None:
        check_enough(name, rows)
    elif not isinstance(parent, CountryFit) or parent.model.name != model.name:
        raise InputError(f"parent must be a fit of model {model.name!r} to the region's nation. Fit that first.")
    else:
        check_enough(name, rows, least=1)
    return rows


def _span(model: Model, rows: pd.DataFrame, parent: CountryFit | None = None) -> tuple[int, int]:
    """The start state has nobody in care, so it must come before programmes do."""
    start = min(math.floor(rows["time"].min()), ONSET[0])
    # A survey late in a year belongs to that year. Key populations' figures alone do not extend a fit.
    latest = rows["year"][rows["group"] == ALL].max()
    last_year = math.floor(latest) if age_bands(model) else math.ceil(latest)
    if parent is not None:
        start = min(start, int(parent.start))
        last_year = max(last_year, parent.last_year)
    if last_year - start > LIMITS["years"]:
        raise InputError(f"The data span more than {LIMITS['years']} years. Check their years.")
    return start, last_year
