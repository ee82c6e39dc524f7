"""`hivctl fit`: calibrating a model to one country or to many."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from hivctl.base import InputError, counted
from hivctl.cli._console import UNTRUSTED, Status, finish, note, print_json
from hivctl.cli._data import with_data_options
from hivctl.cli._options import CountryModel, Force, Json, MaxSteps, Out, Regions, Scheduler, Seed, Set, Until, Workers
from hivctl.cli._study import study_from

if TYPE_CHECKING:
    from hivctl.country import CountryFit
    from hivctl.study import Outcome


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
