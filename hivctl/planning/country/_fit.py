"""Fitting a model to a country."""

import math
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hivctl import models
from hivctl.base import LIMITS, InputError, check_number, unknown
from hivctl.calibration import fit
from hivctl.datasets import CountryData, Sources
from hivctl.dynamics import Model, Params, System
from hivctl.planning.country._evidence import INDICATORS, check_enough, to_series, usable_rows
from hivctl.planning.country._result import CountryFit
from hivctl.planning.country._setup import ONSET, place

Progress = Callable[[str], object] | bool | None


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
) -> CountryFit:
    """Calibrate a model to a country, by name or ISO code, and sample until the fit has converged.

    `data` lists files, or tables from `read_data`, whose series replace the built-in ones. Years after `until`
    are held back, and the forecast of them is scored. `params` fixes parameters of the model, `priors` fits
    further ones, and `indicators` limits the fit to some of the series.
    """
    chosen = models.get(model)
    figures = country_data(country, data, download)
    outputs = expressible(chosen)
    if indicators is not None:
        if missing := [name for name in indicators if name not in outputs]:
            raise unknown("indicator", missing[0], outputs)
        outputs = list(indicators)
    rows = _rows_to_fit(figures, outputs, until)
    # The start state has nobody in care, so it must come before programmes do.
    start, last_year = min(math.floor(rows["year"].min()), ONSET[0]), math.ceil(rows["year"].max())
    if last_year - start > LIMITS["years"]:
        raise InputError(f"The data span more than {LIMITS['years']} years. Check their years.")
    setup = place(chosen, figures, start, last_year, dict(params or {}), dict(priors or {}))
    result = fit(
        setup.model,
        to_series(rows),
        setup.priors,
        setup.params,
        start=start,
        seed=seed,
        min_ess=min_ess,
        max_steps=max_steps,
        checkpoint=checkpoint,
        progress=progress,
        workers=workers,
    )
    return CountryFit(figures, result, last_year, until)


def last_fitted_year(data: CountryData, model: Model, until: float | None) -> int:
    """The `last_year` that a fit would have."""
    return math.ceil(_rows_to_fit(data, expressible(model), until)["year"].max())


def country_data(country: str | CountryData, data: Any, download: bool) -> CountryData:
    """The figures for a country, unless they are already at hand."""
    return country if isinstance(country, CountryData) else Sources(data, download=download).country(country)


def expressible(model: Model) -> list[str]:
    """The indicators that a model has an output for."""
    return list(filter(System(model).has, INDICATORS))


def _rows_to_fit(data: CountryData, outputs: Collection[str], until: float | None) -> pd.DataFrame:
    rows = usable_rows(data, outputs)
    if until is not None:
        rows = rows[rows["year"] <= check_number("until", until)]
    check_enough(data.name if until is None else f"Up to {until:g}, {data.name}", rows)
    return rows
