"""Fitting a nation, and then each of its regions."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from warnings import catch_warnings

from hivctl import models
from hivctl.base import (
    HivctlWarning,
    Job,
    Progress,
    Runner,
    check_count,
    check_seed,
    checkpointed,
    cores,
    digest,
    reporter,
    warn,
)
from hivctl.country import CountryFit, fit_country
from hivctl.dynamics import Model, encode_model
from hivctl.planning.regions._data import RegionalData, none_left, regional_data
from hivctl.planning.regions._fit_result import RegionalFit, identity
from hivctl.readers import CountryData, Sources


def fit_regions(
    country: str | RegionalData,
    model: str | Model = "national",
    *,
    data: Any = (),
    download: bool = False,
    until: float | None = None,
    params: Mapping[str, float] | None = None,
    seed: int | None = None,
    max_steps: int = 2000,
    checkpoint: str | Path | None = None,
    progress: Progress | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **reading: Any,
) -> RegionalFit:
    """Calibrate a model to each of a country's regions, with the nation's posterior as the prior.

    A region that cannot be fitted is listed in the result's `failures`, and costs no other its fit.

    Args:
        country: A name or an ISO code.
        model: A built-in model's name, or a `Model` with declared roles.
        data: A Spectrum file for each region, or tables with a column of regions. Any that are for the whole
            country replace the built-in series in the nation's fit.
        download: Whether to get the nation's series from the World Bank.
        until: Later years are held back.
        params: Values for parameters, which are then not fitted.
        seed: The same seed gives the same draws.
        max_steps: Sampling stops here if it has not converged.
        checkpoint: A folder that keeps each finished fit, and from which the same call resumes.
        progress: A function that takes a line of status; or True or False, to show or hide it.
        workers: How many regions are fitted at once. By default, one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        **reading: How to read `data`, as for `fit_country`.

    Returns:
        The `fits` by region and the `nation`'s, with `latest`, `against_nation`, `trusted` and `warnings`.

    Example:
        >>> malawi = hc.fit_regions("Malawi", data="regions.zip", seed=1)
        >>> malawi.against_nation
    """
    chosen = models.get(model)
    if not isinstance(country, RegionalData):
        country = regional_data(Sources(data, download=download, until=until, **reading), country)
    asked = {"until": until, "params": dict(params or {}), "seed": seed}
    question = digest([encode_model(chosen), asked])
    settings = asked | {"seed": check_seed(seed), "max_steps": check_count("max_steps", max_steps, "steps")}

    def job(area: CountryData, parent: CountryFit | None, threads: int | None) -> Job[CountryFit]:
        return checkpointed(
            partial(_fit, area, chosen, parent=parent, workers=threads, **settings),
            checkpoint,
            [question, area.to_dict(), parent and identity(parent)],
            CountryFit.to_files,
            CountryFit.from_folder,
            is_final=lambda fit: fit.converged,
        )

    nation = None
    no_nation = country.no_nation
    with reporter(progress) as say, Runner(workers, scheduler, say) as runner:
        if country.nation is not None:
            threads = None if scheduler else workers or cores()
            fits, errors = runner.gather("fitting the nation", {country.name: job(country.nation, None, threads)})
            nation = fits.get(country.name)
            no_nation = "" if nation else f"{country.name} as a whole could not be fitted. {errors[country.name]}"
        jobs = {name: job(region, nation, 1) for name, region in country.regions.items()}
        fits, errors = runner.gather("fitting the regions", jobs)
    failures = country.failures | errors
    if not fits:
        raise none_left("could be fitted", country.name, {name: f"{why} {no_nation}" for name, why in failures.items()})
    result = RegionalFit(country.name, country.iso3, fits, failures, nation, no_nation)
    if not result.trusted:
        warn(f"The fit of {result.name}'s regions is not to be trusted. {result.warnings[0]}")
    return result


def _fit(data: CountryData, model: Model, **settings: Any) -> CountryFit:
    """A worker's job. It also works out the slow parts of a result, which the fit then carries with it."""
    with catch_warnings(action="ignore", category=HivctlWarning):  # The result has them too, with the region's name.
        fit = fit_country(data, model, progress=False, **settings)
    for part in ("trajectories", "follows_data", "warnings"):
        getattr(fit, part)
    return fit
