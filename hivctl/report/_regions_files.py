"""The files of regions' fits and plans. Each region's own are in a folder within the result's."""

from pathlib import Path
from typing import Any

import pandas as pd

from hivctl.base import Format, folder_name, parse_json, plain, write_csv, write_json
from hivctl.country import CountryFit
from hivctl.planning.plan import Plan, programme_table, write_workbook
from hivctl.planning.regions import RegionalFit, RegionalPlan
from hivctl.report._fit_files import COUNTRY_FIT
from hivctl.report._kinds import ResultKind
from hivctl.report._regions import regional_fit_page, regional_plan_page

_FORMAT = Format("The regions' fits")
_REGIONS = "by-region"
_NATION = "whole-country"


def _folders(root: Path, names: list[str]) -> dict[str, Path]:
    """Names that differ only in their accents or punctuation still get a folder each."""
    folders: dict[str, Path] = {}
    for number, name in enumerate(names, 1):
        folder = root / _REGIONS / folder_name(name)
        folders[name] = folder.with_name(f"{folder.name}_{number}") if folder in folders.values() else folder
    return folders


def _write_fits(fit: RegionalFit, folder: Path) -> None:
    content = {
        "name": fit.name,
        "iso3": fit.iso3,
        "regions": list(fit.fits),
        "failures": fit.failures,
        "has_nation": fit.nation is not None,
        "no_nation": fit.no_nation,
    }
    _FORMAT.write(folder / "regions.json", content)
    places = {place: fit.fits[name] for name, place in _folders(folder, list(fit.fits)).items()}
    if fit.nation is not None:
        places[folder / _NATION] = fit.nation
    for place, each in places.items():
        place.mkdir(parents=True)
        COUNTRY_FIT.write(each, place)
    write_csv(folder / "trajectories.csv", fit.trajectories)


def _read_fits(folder: Path) -> RegionalFit:
    content = _FORMAT.read(folder / "regions.json")
    fits = {name: COUNTRY_FIT.read(place) for name, place in _folders(folder, content["regions"]).items()}
    nation = COUNTRY_FIT.read(folder / _NATION) if content["has_nation"] else None
    return RegionalFit(content["name"], content["iso3"], fits, dict(content["failures"]), nation, content["no_nation"])


def _fits_summary(fit: RegionalFit) -> dict[str, Any]:
    every = [*fit.fits.values(), *([fit.nation] if fit.nation else [])]
    return {
        "country": fit.name,
        "iso3": fit.iso3,
        "model": fit.model.name,
        "seed": fit.seed,
        "trusted": fit.trusted,
        "warnings": fit.warnings,
        "fit": {
            "converged": all(each.converged for each in every),
            "follows_data": all(each.follows_data for each in every),
            "r_hat_max": max(each.fit.r_hat_max for each in every),
            "ess_min": min(each.fit.ess_min for each in every),
            "last_year": fit.last_year,
            "against_nation": plain(fit.against_nation.to_dict("index")),
        },
        "regions": {name: _region_summary(each, fit.latest.loc[name]) for name, each in fit.fits.items()},
        "failures": fit.failures,
    }


def _region_summary(fit: CountryFit, latest: pd.Series) -> dict[str, Any]:
    return {"converged": fit.converged, "follows_data": fit.follows_data, "latest": plain(latest.to_dict())}


def _write_plan(plan: RegionalPlan, folder: Path) -> None:
    _write_fits(plan.fit, folder)
    write_json(folder / "split.json", plan.to_dict())
    places = _folders(folder, list(plan.fit.fits))
    for name, own in plan.plans.items():
        write_json(places[name] / "plan.json", own.to_dict())
    tables = {
        "regions": plan.split.reset_index(),
        "allocation": plan.allocation,
        "schedule": plan.schedule,
        "programmes": programme_table(plan.programmes),
    }
    for name, table in (tables | {"scenarios": plan.trajectories}).items():
        write_csv(folder / f"{name}.csv", table)
    lines = [*plan.findings, *(f"Warning: {line}" for line in plan.warnings)]
    first = {
        "findings": pd.DataFrame({"finding" if plan.trusted else "NOT TO BE TRUSTED": lines}),
        "decision": plan.decision,
        "outcomes": plan.outcomes.reset_index(),
    }
    write_workbook(folder / "plan.xlsx", first | tables | {"floors": plan.floor_costs, "checks": plan.checks})


def _read_plan(folder: Path) -> RegionalPlan:
    fit = _read_fits(folder)
    places = _folders(folder, list(fit.fits))

    def plan_of(name: str) -> Plan:
        return Plan.from_dict(parse_json(places[name] / "plan.json"), fit.fits[name])

    return RegionalPlan.from_dict(parse_json(folder / "split.json"), fit, plan_of)


def _plan_summary(plan: RegionalPlan) -> dict[str, Any]:
    own = {"trusted": plan.trusted, "warnings": plan.warnings, "failures": plan.fit.failures | plan.failures}
    return _fits_summary(plan.fit) | own | {"plan": plan.summary()}


REGIONAL_FIT = ResultKind[RegionalFit](_write_fits, _read_fits, _fits_summary, regional_fit_page)
REGIONAL_PLAN = ResultKind[RegionalPlan](_write_plan, _read_plan, _plan_summary, regional_plan_page)
