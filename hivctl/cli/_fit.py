"""The fit and compare commands: calibrating a model to one country or to many, and ranking models on one."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hivctl.base import InputError, claim_folder, counted, folder_name
from hivctl.cli._console import UNTRUSTED, Status, finish, note, print_json, print_wrapped
from hivctl.cli._data import with_data_options
from hivctl.cli._options import (
    MODEL_HELP,
    Country,
    CountryModel,
    Force,
    Json,
    MaxSteps,
    Out,
    Regions,
    Scheduler,
    Seed,
    Set,
    Until,
    Workers,
    study_from,
)

if TYPE_CHECKING:
    from hivctl.country import CountryFit
    from hivctl.study import ModelChoice, Outcome

Models = Annotated[
    list[str] | None, typer.Option("--model", metavar="MODEL", help=f"{MODEL_HELP} Repeat it to choose the models.")
]


@with_data_options
def fit(
    context: typer.Context,
    countries: Annotated[list[str] | None, typer.Argument(metavar="COUNTRY...", help="Names or ISO codes.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Every country in the data, or every built-in one.")] = False,
    regions: Regions = False,
    model: CountryModel = None,
    settings: Set = None,
    until: Until = None,
    max_steps: MaxSteps = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = 1,
    out: Out = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Calibrate a model to one or more countries.

    Results go to results/COUNTRY. With several countries, --out holds a folder for each, and a rerun skips those
    that are finished. An interrupted fit resumes when the command is repeated.
    """
    if bool(countries) == every:
        raise InputError("Name one or more countries, or give --all. For example: hivctl fit Kenya")
    from hivctl.study import RunOptions, fit_countries, fit_study

    names = countries or []
    study = study_from(context.params, names[0] if names else "")
    status = Status(json)
    options = RunOptions(status, status.announce, out, force, workers, scheduler)
    if regions and len(names) != 1:
        raise InputError("--regions takes one country. For example: hivctl fit Malawi --regions --data regions.zip")
    if not regions and (len(names) != 1 or scheduler is not None):
        with status:
            outcomes = fit_countries(study, names, options, note)
        _finish_many(outcomes, json)
        return
    with status:
        stored = fit_study(study, options)
    if json:
        print_json(stored.summary)
    elif regions:
        print(stored.result)
    else:
        _print_fit(stored.result)
    finish(stored.summary, stored.folder)


def _print_fit(result: "CountryFit") -> None:
    from hivctl.report._country import forecast_table

    print(result)
    if len(result.forecast):
        print(f"\nMean relative error of the forecast after {result.until:g}:")
        print(forecast_table(result).to_string(index=False))


def _finish_many(outcomes: list["Outcome"], as_json: bool) -> None:
    trusted = sum(bool(outcome.summary and outcome.summary["trusted"]) for outcome in outcomes)
    if as_json:
        print_json([outcome._asdict() | {"folder": outcome.folder and str(outcome.folder)} for outcome in outcomes])
    else:
        converged = sum(bool(outcome.summary and outcome.summary["fit"]["converged"]) for outcome in outcomes)
        print(*map(_line, outcomes), f"{converged} of {len(outcomes)} converged.", sep="\n")
    if not any(outcome.summary for outcome in outcomes):
        cause = outcomes[0].error if outcomes else "The data name none."
        raise InputError(f"No country could be fitted. {cause}")
    if trusted < len(outcomes):
        sys.exit(UNTRUSTED)


def _line(outcome: "Outcome") -> str:
    summary = outcome.summary
    if summary is None:
        return f"{outcome.country:<28} FAILED: {outcome.error}"
    if not summary["fit"]["converged"]:
        verdict = "NOT CONVERGED"
    else:
        verdict = "converged" if summary["trusted"] else "NOT TRUSTED"
    cautions = counted(len(summary["warnings"]), "warning")
    return f"{outcome.country:<28} {verdict:<14} {cautions:<11} {summary['model']:<9} {outcome.folder}"


@with_data_options
def compare(
    context: typer.Context,
    country: Country,
    named: Models = None,
    until: Until = None,
    workers: Workers = None,
    seed: Seed = 1,
    out: Out = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Rank models by how well they forecast a country's data.

    All the built-in models that the data can support take part, unless --model names two or more. A single --model
    joins them.
    """
    from hivctl.country import compare
    from hivctl.study import pick_model, store

    study = study_from(context.params, country)
    data = study.sources().country(country)
    names, announcement = _entrants(named or [], pick_model(study, data))
    folder = out or Path("results", folder_name(f"{data.name} comparison"))
    with claim_folder(folder, force), Status(json) as status:
        status.announce(announcement)
        result = compare(data, names, until=until, seed=seed, workers=workers, progress=status)
        summary = store(result, folder, force=True).summary
    if json:
        print_json(summary)
    else:
        print_wrapped(f"{result.name}: {result.method}")
        print(f"\n{result.table.round(1).reset_index().to_string(index=False)}")
    finish(summary, folder)


def _entrants(named: list[str], auto: "ModelChoice") -> tuple[list[str], str]:
    """The models to compare, and the line that explains any choice that the user did not make."""
    from hivctl import models
    from hivctl.study import is_auto

    names = [auto.name if is_auto(name) else name for name in named]
    announcement = auto.announcement if any(map(is_auto, named)) else ""
    if len(names) > 1:
        return names, announcement
    built_in = models.names()
    if auto.name != "national" and "national" in built_in and "national" not in names:
        built_in.remove("national")
        announcement = f"Models: all but national, because {auto.reason}."
    return list(dict.fromkeys([*names, *built_in])), announcement
