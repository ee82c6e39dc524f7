"""Carrying out a study, of a country or of its regions: check everything, fit, plan, and write the folder."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hivctl import models
from hivctl.base import SUMMARY, InputError, Runner, SolverError, claim_folder, cores, read_summary
from hivctl.country import CountryFit, fit_country, last_fitted_year
from hivctl.planning import regions
from hivctl.planning.plan import Plan, plan
from hivctl.planning.regions import RegionalData, RegionalFit, RegionalPlan
from hivctl.report import Page, load_libraries
from hivctl.study._fits import FitRequest, RunOptions
from hivctl.study._folders import Stored, load, store
from hivctl.study._model import ModelChoice, is_auto, model_for_stored_fit, pick_model, settle
from hivctl.study._study import Study, country_key

# Within a result's folder, the regions' finished jobs.
_REGIONS_CHECKPOINT = "regions.checkpoint"


def fit_study(study: Study, options: RunOptions) -> Stored:
    """Make a study's fit alone."""
    if study.regions:
        data, choice = _regions_and_model(study, options)
        folder = options.folder(study, data.name)
        with _claim_for_regions(folder, data.name, options.force):
            return _store_regions(_fit_regions(study, data, choice, folder, options), folder, options)
    request, _ = _request(study, options)
    with request.claim(options.force), _spare_core(options) as runner:
        fit = request.fit(options.progress, options.workers)
        options.progress("writing the report")
        reproduction = runner.prefetch(getattr, fit, "reproduction")  # The two slowest tables, side by side.
        vars(fit).update(trajectories=fit.trajectories, reproduction=reproduction())
        return request.store(fit, fit, runner=runner, fingerprint=request.fingerprint)


def run_study(study: Study, options: RunOptions) -> Stored:
    """Make a study's plan, on a new fit or on the one that it reuses."""
    if options.scheduler is not None and not study.regions:
        raise InputError("One plan runs on one machine. --scheduler is for --regions, or for hivctl fit. Leave it out.")
    if study.fit.reuse:
        return _plan_on_stored_fit(study, options)
    if study.regions:
        return _fit_and_plan_regions(study, options)
    if study.region_floor is not None:
        raise InputError("A floor for regions needs --regions, or regions = true in a study file.")
    request, choice = _request(study, options)
    study = settle(study, choice, last_fitted_year(request.data, choice.model, study.fit.until), request.data)
    with request.claim(options.force), _spare_core(options) as runner:
        fit = request.fit(options.progress, options.workers)
        try:
            result = _plan(study, fit, options, runner)
        except (InputError, SolverError) as error:
            if (request.folder / SUMMARY).exists():  # A failure does not cost the user an earlier result.
                raise
            request.store(fit, fit)
            raise type(error)(f"{error} The fit is kept: reuse it with --fit {request.folder}") from None
        return request.store(result, fit, study=study, runner=runner)


def _request(study: Study, options: RunOptions) -> tuple[FitRequest, ModelChoice]:
    data = study.sources().country(study.country)
    folder = options.folder(study, data.name)
    choice = pick_model(study, data, None if options.force else folder)
    options.announce(choice.announcement)
    return FitRequest(data, choice.model, study.fit_keywords(), folder), choice


def _plan_on_stored_fit(study: Study, options: RunOptions) -> Stored:
    fit = _stored_fit(study, Path(str(study.fit.reuse)))
    choice = model_for_stored_fit(study, fit)
    options.announce(choice.announcement)
    study = settle(study, choice, fit.last_year, fit.data)
    folder = options.folder(study, fit.name)
    if not (options.out or study.out) and folder.exists():
        folder = folder.with_name(f"{folder.name}-plan")
    if isinstance(fit, RegionalFit):
        with _claim_for_regions(folder, fit.name, options.force):
            return _plan_regions(study.model_copy(update={"regions": True}), fit, folder, options)
    with claim_folder(folder, options.force), _spare_core(options) as runner:
        if choice.model is not fit.model:
            fit = fit_country(fit.data, choice.model, until=fit.until, seed=fit.fit.seed, progress=options.progress)
        return store(_plan(study, fit, options, runner), folder, force=True, runner=runner)


def _stored_fit(study: Study, folder: Path) -> CountryFit | RegionalFit:
    """The fit in a folder, which must be what the study asks for."""
    stored = load(folder)
    fit = stored.fit if isinstance(stored, Plan | RegionalPlan) else stored
    if isinstance(fit, CountryFit) and (study.regions or study.region_floor is not None):
        raise InputError(f"{folder} holds no fits of regions. Make them with: hivctl fit COUNTRY --regions --data FILE")
    if not isinstance(fit, CountryFit | RegionalFit):
        raise InputError(f"{folder} holds no fit of a country. Make one with: hivctl fit COUNTRY")
    if country_key(study.country) != country_key(fit.name):
        raise InputError(f"{folder} holds a fit of {fit.name}, not of {study.country}. Name that, or fit afresh.")
    if not is_auto(study.model) and models.get(str(study.model)).name != fit.model.name:
        raise InputError(f"{folder} holds a fit of model {fit.model.name}, not {study.model}. Leave one of them out.")
    given = study.data.model_dump(exclude_defaults=True) | study.fit.model_dump(exclude_defaults=True)
    if unused := [name for name in given if name != "reuse"]:
        raise InputError(f"A reused fit keeps its own data and settings, so leave out {', '.join(unused)}.")
    return fit


def _plan(study: Study, fit: CountryFit, options: RunOptions, runner: Runner) -> Plan:
    """Plan, while the fit's part of the report is drawn on a spare core."""
    drawn = runner.prefetch(_draw_fit, fit)
    result = plan(fit, progress=options.progress, **study.plan_keywords())
    options.progress("writing the report")
    vars(fit).update(drawn())
    return result


def _draw_fit(fit: CountryFit) -> dict[str, Any]:
    """A fit caches its tables and its part of a report. These are those entries, for the fit that this one copies."""
    from hivctl.report._country import describe_fit

    describe_fit(Page(""), fit)
    return {name: value for name, value in vars(fit).items() if isinstance(value, pd.DataFrame | Page)}


@contextmanager
def _spare_core(options: RunOptions) -> Iterator[Runner]:
    """A runner whose worker gets ready to draw a report while this process fits."""
    with Runner(cores() if options.workers is None else options.workers) as runner:
        runner.prefetch(_get_ready)
        yield runner


def _get_ready() -> None:
    """A worker imports this module to find the function, and with it all that a fit and a plan need."""
    load_libraries()


def _regions_and_model(study: Study, options: RunOptions) -> tuple[RegionalData, ModelChoice]:
    """Regions take the nation's model, which is their prior. Without a nation, the first region's data decide."""
    data = regions.regional_data(study.sources(), study.country)
    choice = pick_model(study, data.nation or next(iter(data.regions.values())))
    options.announce(choice.announcement)
    return data, choice


def _fit_and_plan_regions(study: Study, options: RunOptions) -> Stored:
    data, choice = _regions_and_model(study, options)
    regions.check_settings(study.plan, regions.floors_by_region(study.region_floor, [*data.regions, *data.failures]))
    if data.nation is not None:
        settle(study, choice, last_fitted_year(data.nation, choice.model, study.fit.until), data.nation)
    folder = options.folder(study, data.name)
    with _claim_for_regions(folder, data.name, options.force):
        fit = _fit_regions(study, data, choice, folder, options)
        try:
            return _plan_regions(settle(study, choice, fit.last_year, fit.data), fit, folder, options)
        except (InputError, SolverError) as error:
            raise type(error)(f"{error} The fits are kept, and the next run into {folder} goes on from them.") from None


def _fit_regions(
    study: Study, data: RegionalData, choice: ModelChoice, folder: Path, options: RunOptions
) -> RegionalFit:
    return regions.fit_regions(data, choice.model, **study.fit_keywords(), **_runner_keywords(folder, options))


def _plan_regions(study: Study, fit: RegionalFit, folder: Path, options: RunOptions) -> Stored:
    keywords = study.plan_keywords() | _runner_keywords(folder, options)
    result = regions.plan_regions(fit, region_floor=study.region_floor, **keywords)
    return _store_regions(result, folder, options, study)


def _runner_keywords(folder: Path, options: RunOptions) -> dict[str, Any]:
    return {
        "checkpoint": folder / _REGIONS_CHECKPOINT,
        "progress": options.progress,
        "workers": options.workers,
        "scheduler": options.scheduler,
    }


def _store_regions(
    result: RegionalFit | RegionalPlan, folder: Path, options: RunOptions, study: Study | None = None
) -> Stored:
    """A result that is not trusted keeps the finished jobs, so that a run with one region mended redoes no other."""
    options.progress("writing the report")
    stored = store(result, folder, force=True, study=study)
    if result.trusted:
        shutil.rmtree(folder / _REGIONS_CHECKPOINT, ignore_errors=True)
    return stored


@contextmanager
def _claim_for_regions(folder: Path, country: str, force: bool) -> Iterator[None]:
    """An unfinished run for the same country may go on without `force`."""
    unfinished = False
    with suppress(InputError, KeyError, OSError):
        unfinished = (folder / _REGIONS_CHECKPOINT).is_dir() and read_summary(folder)["country"] == country
    with claim_folder(folder, force or unfinished, allowed=[_REGIONS_CHECKPOINT]):
        yield
