"""Carrying out a study: check everything, fit, plan, and write the folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hivctl import models
from hivctl.base import InputError, SolverError, check_folder, folder_name
from hivctl.datasets import Sources, find_place
from hivctl.planning.country import CountryFit, last_fitted_year
from hivctl.planning.plan import Plan, check_plan, plan
from hivctl.planning.study import Study
from hivctl.report._fits import resumable_fit
from hivctl.report._folder import load, store


def run_study(
    study: Study, out: Path | None, *, force: bool, progress: Callable[[str], None]
) -> tuple[Plan, dict[str, Any], Path]:
    """The plan, its summary and its folder. `out` takes the place of the study's own folder."""
    chosen = out or (Path(study.out) if study.out else None)
    if study.fit.reuse:
        fit = _stored_fit(study, Path(study.fit.reuse))
        check_plan(study.plan, fit.model, fit.last_year)
        usual = Path("results", folder_name(fit.name))
        folder = check_folder(chosen or (usual.with_name(f"{usual.name}-plan") if usual.exists() else usual), force)
    else:
        model = models.get(study.model or "cascade")
        data = Sources(**study.data.model_dump()).country(study.country)
        check_plan(study.plan, model, last_fitted_year(data, model, study.fit.until))
        folder = chosen or Path("results", folder_name(data.name))
        settings = study.fit.model_dump(exclude_defaults=True) | {"seed": study.seed}
        fit = resumable_fit(data, model, settings, folder, force, progress)
    asked = study.plan.model_dump(exclude_none=True)
    try:
        result = plan(fit, progress=progress, **{"seed": study.seed} | asked)
    except (InputError, SolverError) as error:
        if study.fit.reuse or force:
            raise
        store(fit, folder)
        raise type(error)(f"{error} The fit is kept: reuse it with --fit {folder}") from None
    return result, store(result, folder, force, None if study.fit.reuse else study), folder


def _stored_fit(study: Study, folder: Path) -> CountryFit:
    stored = load(folder)
    fit = stored.fit if isinstance(stored, Plan) else stored
    if not isinstance(fit, CountryFit):
        raise InputError(f"{folder} holds no fit of a country. Make one with: hivctl fit COUNTRY")
    asked, fitted = find_place(study.country), find_place(fit.name)
    if (asked.iso3 or asked.name.casefold()) != (fitted.iso3 or fitted.name.casefold()):
        raise InputError(f"{folder} holds a fit of {fit.name}, not of {study.country}. Name that, or fit afresh.")
    if study.model and models.get(study.model).name != fit.model.name:
        raise InputError(f"{folder} holds a fit of model {fit.model.name}, not {study.model}. Leave one of them out.")
    given = study.data.model_dump(exclude_defaults=True) | study.fit.model_dump(exclude_defaults=True)
    if unused := [name for name in given if name != "reuse"]:
        raise InputError(f"A reused fit keeps its own data and settings, so leave out {', '.join(unused)}.")
    return fit
