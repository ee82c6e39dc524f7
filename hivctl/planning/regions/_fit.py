"""Fitting a nation, and then each of its regions, from the data of each."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from warnings import catch_warnings

from hivctl import models
from hivctl.base import (
    HivctlWarning,
    InputError,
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
from hivctl.dynamics import encode_model
from hivctl.epi import Model
from hivctl.planning.regions._fit_result import RegionalFit, identity
from hivctl.readers import CountryData, Sources, find_place, un_demography

# A census can differ from the UN's estimate, but not by this factor. They are compared in this year.
_MOST_PEOPLE = 1.35
_CENSUS_YEAR = 2020


@dataclass(frozen=True, eq=False)
class RegionalData:
    """`failures` says why a region's data cannot be used, and `no_nation` why the `nation` has none."""

    name: str
    iso3: str
    regions: dict[str, CountryData]
    failures: dict[str, str]
    nation: CountryData | None
    no_nation: str = ""

    @property
    def places(self) -> list[CountryData]:
        """The nation, if it has data, and then the regions."""
        return [*([self.nation] if self.nation else []), *self.regions.values()]


def regional_data(sources: Sources, country: str) -> RegionalData:
    """Every region of a country in the sources. One whose data are faulty fails alone."""
    sources.check_known(country)
    place = find_place(str(country), translate=False)
    names = sources.regions(country)
    if not names:
        raise InputError(
            f"The data have no regions of {place.name}. Give --data a Spectrum file for each, or tables with a "
            "column of regions. `hivctl data FILE` shows the places in a file."
        )
    regions = {}
    failures = {}
    for name in names:
        try:
            regions[name] = sources.region(country, name)
        except InputError as error:
            failures[name] = str(error)
    if not regions:
        raise none_left("has data that can be fitted", place.name, failures)
    _check_overlap(place.name, place.iso3, regions)
    if not sources.has_nation(country):
        reason = f"There are no data for the whole of {place.name}. Give them with --data or --download."
        return RegionalData(place.name, place.iso3, regions, failures, None, reason)
    return RegionalData(place.name, place.iso3, regions, failures, sources.nation(country))


def _check_overlap(name: str, iso3: str, regions: dict[str, CountryData]) -> None:
    """Provinces and their own districts would be paid for twice."""
    if (whole := un_demography(iso3)) is None:
        return
    people = sum(data.population([_CENSUS_YEAR])[0] for data in regions.values())
    ratio = people / whole.population([_CENSUS_YEAR], "all", "15-49")[0]
    if ratio > _MOST_PEOPLE:
        raise InputError(
            f"The {len(regions)} regions in the data have {ratio:.1f} times the adults of {name}. Keep regions of one "
            "level, such as provinces or districts, with one spelling of each, and check the unit of their population."
        )


def none_left(what: str, country: str, failures: dict[str, str]) -> InputError:
    """The error when every region has failed, with the first one's cause."""
    name, cause = min(failures.items())
    return InputError(f"No region of {country} {what}. {name}: {cause}")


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
