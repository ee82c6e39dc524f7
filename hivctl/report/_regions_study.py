"""Carrying out a study of a country's regions. Finished work is kept in the folder until the whole is done."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hivctl.base import SUMMARY, SUMMARY_FORMAT, InputError, SolverError, claim_folder
from hivctl.country import last_fitted_year
from hivctl.planning.regions import (
    RegionalData,
    RegionalFit,
    RegionalPlan,
    check_settings,
    fit_regions,
    floors_by_region,
    plan_regions,
    regional_data,
)
from hivctl.report._folder import store
from hivctl.report._run_options import RunOptions, Stored
from hivctl.study import ModelChoice, Study, pick_model, settle

_WORK = "regions.checkpoint"


def fit_regions_study(study: Study, options: RunOptions) -> Stored:
    """Make the regions' fits alone."""
    data, choice = _data_and_model(study, options)
    folder = options.folder(study, data.name)
    with _claimed(folder, data.name, options.force):
        return _stored(_fit(study, data, choice, folder, options), folder, options)


def plan_regions_study(study: Study, options: RunOptions) -> Stored:
    """Fit the regions, and split the budget among them."""
    data, choice = _data_and_model(study, options)
    check_settings(study.plan, floors_by_region(study.region_floor, [*data.regions, *data.failures]))
    if data.nation is not None:
        settle(study, choice, last_fitted_year(data.nation, choice.model, study.fit.until))
    folder = options.folder(study, data.name)
    with _claimed(folder, data.name, options.force):
        fit = _fit(study, data, choice, folder, options)
        try:
            return _plan(settle(study, choice, fit.last_year), fit, folder, options)
        except (InputError, SolverError) as error:
            raise type(error)(f"{error} The fits are kept, and the next run into {folder} goes on from them.") from None


def plan_on_stored_regions(study: Study, fit: RegionalFit, folder: Path, options: RunOptions) -> Stored:
    """Split a budget among regions that were fitted before."""
    with _claimed(folder, fit.name, options.force):
        return _plan(study.model_copy(update={"regions": True}), fit, folder, options)


def _data_and_model(study: Study, options: RunOptions) -> tuple[RegionalData, ModelChoice]:
    """Regions take the nation's model, which is their prior. Without a nation, the first region's data decide."""
    data = regional_data(study.sources(), study.country)
    choice = pick_model(study, data.places[0])
    options.announce(choice.announcement)
    return data, choice


def _fit(study: Study, data: RegionalData, choice: ModelChoice, folder: Path, options: RunOptions) -> RegionalFit:
    return fit_regions(data, choice.model, **study.fit_keywords(), **_where(folder, options))


def _plan(study: Study, fit: RegionalFit, folder: Path, options: RunOptions) -> Stored:
    result = plan_regions(fit, region_floor=study.region_floor, **study.plan_keywords(), **_where(folder, options))
    return _stored(result, folder, options, study)


def _where(folder: Path, options: RunOptions) -> dict[str, Any]:
    return {
        "checkpoint": folder / _WORK,
        "progress": options.progress,
        "workers": options.workers,
        "scheduler": options.scheduler,
    }


def _stored(
    result: RegionalFit | RegionalPlan, folder: Path, options: RunOptions, study: Study | None = None
) -> Stored:
    """A result that is not trusted keeps the finished work, so that a run with one region mended redoes no other."""
    options.progress("writing the report")
    summary = store(result, folder, force=True, study=study)
    if result.trusted:
        shutil.rmtree(folder / _WORK, ignore_errors=True)
    return Stored(result, summary, folder)


@contextmanager
def _claimed(folder: Path, country: str, force: bool) -> Iterator[None]:
    """An unfinished run for the same country may go on without `force`."""
    unfinished = False
    with suppress(InputError, KeyError, OSError):
        unfinished = (folder / _WORK).is_dir() and SUMMARY_FORMAT.read(folder / SUMMARY)["country"] == country
    with claim_folder(folder, force or unfinished, allowed=[_WORK]):
        yield
