"""Carrying out a study: check everything, fit, plan, and write the folder."""

from pathlib import Path

from hivctl import models
from hivctl.base import SUMMARY, InputError, SolverError, claim_folder
from hivctl.country import CountryFit, fit_country, last_fitted_year
from hivctl.planning.plan import Plan, levers_named, plan
from hivctl.planning.regions import RegionalFit, RegionalPlan
from hivctl.report._ahead import derive_together, reporting_ahead
from hivctl.report._folder import load, store
from hivctl.report._helper import Helper
from hivctl.report._regions_study import fit_regions_study, plan_on_stored_regions, plan_regions_study
from hivctl.report._run_options import RunOptions, Stored
from hivctl.report._runs import FitRequest, claim_for_fit, model_for
from hivctl.study import ModelChoice, Study, is_auto, pick_model, place_key, settle


def fit_study(study: Study, options: RunOptions) -> Stored:
    """Make a study's fit alone."""
    if study.regions:
        return fit_regions_study(study, options)
    data = study.sources().country(study.country)
    folder = options.folder(study, data.name)
    choice = model_for(study, data, folder, options.force)
    options.announce(choice.announcement)
    request = FitRequest(data, choice.model, study.fit_keywords())
    with claim_for_fit(request, folder, options.force), Helper(options.workers) as helper:
        fit = request.fit(folder, options.progress, options.workers)
        options.progress("writing the report")
        derive_together(fit, helper)
        summary = request.store(fit, fit, folder, helper=helper, fingerprint=request.fingerprint)
        return Stored(fit, summary, folder)


def run_study(study: Study, options: RunOptions) -> Stored:
    """Make a study's plan, on a new fit or on the one that it reuses."""
    if options.scheduler is not None and not study.regions:
        raise InputError("One plan runs on one machine. --scheduler is for --regions, or for hivctl fit. Leave it out.")
    if study.fit.reuse:
        return _plan_on_stored_fit(study, options)
    if study.regions:
        return plan_regions_study(study, options)
    if study.region_floor is not None:
        raise InputError("A floor for regions needs --regions, or regions = true in a study file.")
    data = study.sources().country(study.country)
    folder = options.folder(study, data.name)
    choice = model_for(study, data, folder, options.force)
    options.announce(choice.announcement)
    study = settle(study, choice, last_fitted_year(data, choice.model, study.fit.until))
    request = FitRequest(data, choice.model, study.fit_keywords())
    with claim_for_fit(request, folder, options.force), Helper(options.workers) as helper:
        fit = request.fit(folder, options.progress, options.workers)
        try:
            result = _plan(study, fit, options, helper)
        except (InputError, SolverError) as error:
            if (folder / SUMMARY).exists():  # A failure does not cost the user an earlier result.
                raise
            request.store(fit, fit, folder)
            raise type(error)(f"{error} The fit is kept: reuse it with --fit {folder}") from None
        return Stored(result, request.store(result, fit, folder, study=study, helper=helper), folder)


def _plan_on_stored_fit(study: Study, options: RunOptions) -> Stored:
    fit = _stored_fit(study, Path(str(study.fit.reuse)))
    choice = _model_for_stored_fit(study, fit)
    options.announce(choice.announcement)
    study = settle(study, choice, fit.last_year)
    folder = options.folder(study, fit.name)
    if not (options.out or study.out) and folder.exists():
        folder = folder.with_name(f"{folder.name}-plan")
    if isinstance(fit, RegionalFit):
        return plan_on_stored_regions(study, fit, folder, options)
    with claim_folder(folder, options.force), Helper(options.workers) as helper:
        if choice.model is not fit.model:
            fit = fit_country(fit.data, choice.model, until=fit.until, seed=fit.fit.seed, progress=options.progress)
        result = _plan(study, fit, options, helper)
        return Stored(result, store(result, folder, force=True, helper=helper), folder)


def _model_for_stored_fit(study: Study, fit: CountryFit | RegionalFit) -> ModelChoice:
    """The fit's own, unless that is national and the settings need levers.

    A script that fits with the default model and then plans with levers gets a fit of cascade to the same data.
    """
    if not is_auto(study.model):
        return ModelChoice(fit.model, fit.model.name)
    if isinstance(fit, CountryFit) and fit.model.name == "national" and levers_named(study.plan):
        choice = pick_model(study, fit.data)
        return choice._replace(reason=f"{choice.reason}. It is fitted afresh to the data in {study.fit.reuse}")
    return ModelChoice(fit.model, fit.model.name, f"the fit in {study.fit.reuse} is of it")


def _plan(study: Study, fit: CountryFit, options: RunOptions, helper: Helper) -> Plan:
    with reporting_ahead(fit, helper):
        result = plan(fit, progress=options.progress, **study.plan_keywords())
        options.progress("writing the report")
    return result


def _stored_fit(study: Study, folder: Path) -> CountryFit | RegionalFit:
    """The fit in a folder, which must be what the study asks for."""
    stored = load(folder)
    fit = stored.fit if isinstance(stored, Plan | RegionalPlan) else stored
    if isinstance(fit, CountryFit) and (study.regions or study.region_floor is not None):
        raise InputError(f"{folder} holds no fits of regions. Make them with: hivctl fit COUNTRY --regions --data FILE")
    if not isinstance(fit, CountryFit | RegionalFit):
        raise InputError(f"{folder} holds no fit of a country. Make one with: hivctl fit COUNTRY")
    if place_key(study.country) != place_key(fit.name):
        raise InputError(f"{folder} holds a fit of {fit.name}, not of {study.country}. Name that, or fit afresh.")
    if not is_auto(study.model) and models.get(str(study.model)).name != fit.model.name:
        raise InputError(f"{folder} holds a fit of model {fit.model.name}, not {study.model}. Leave one of them out.")
    given = study.data.model_dump(exclude_defaults=True) | study.fit.model_dump(exclude_defaults=True)
    if unused := [name for name in given if name != "reuse"]:
        raise InputError(f"A reused fit keeps its own data and settings, so leave out {', '.join(unused)}.")
    return fit
