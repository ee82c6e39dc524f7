"""The plan, run and init commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hivctl.base import check_seed
from hivctl.cli._console import Status, finish, note, print_json
from hivctl.cli._data import with_data_options
from hivctl.cli._options import (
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
    from hivctl.study import Study

Total = Annotated[
    str | None,
    typer.Option(
        metavar="MONEY",
        help="The money for the whole response: a share of today's, such as 70%, or dollars a year, such as 480m. "
        "Put commas between years, as in 480m,430m,380m. The last holds.",
    ),
]
Spending = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Today's spending, which sets prices and support: programme, funder and usd."),
]
Funding = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="In place of --total: year, funder, usd, and any programme that it is tied to."),
]
Fixed = Annotated[
    list[str] | None, typer.Option(metavar="LINE", help="Keep this programme or line of support as today. Repeatable.")
]
Budget = Annotated[
    float | None,
    typer.Option(
        metavar="MULTIPLE",
        help="Times today's spending on the modelled programmes alone, with no support. [default: 1.15]",
    ),
]
Amount = Annotated[
    float | None,
    typer.Option(
        metavar="DOLLARS",
        help="In place of --budget: the discounted total, or the sum for each year with --by-year, --budget-from or "
        "--budget-until.",
    ),
]
BudgetFrom = Annotated[
    int | None, typer.Option(metavar="YEAR", help="The budget's first year. Earlier years have today's money.")
]
BudgetUntil = Annotated[
    int | None, typer.Option(metavar="YEAR", help="The budget's last year. Later years have today's money.")
]
ByYear = Annotated[
    bool | None,
    typer.Option(
        "--by-year/--no-by-year",
        help="Hold each year to its own budget, as national does by default, or let money move between years.",
    ),
]
ProtectArt = Annotated[
    bool,
    typer.Option("--protect-art/--no-protect-art", help="Take nobody off ART while anything else can be cut."),
]
Programmes = Annotated[
    str | None, typer.Option(metavar="FILE", help="Your table of programmes (CSV or xlsx). `hivctl init` writes one.")
]
Cost = Annotated[
    list[str] | None, typer.Option(metavar="NAME=USD", help="A programme's unit cost, as in art=120. Repeatable.")
]
Target = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="A target for 2030, such as 95-95-95 or incidence_fall=0.5, or another year=2035. Repeatable. "
        "With no budget or objective, targets are met at least cost.",
    ),
]
Years = Annotated[int | None, typer.Option(metavar="N", help="The length of the plan. [default: 20]")]
StartYear = Annotated[
    int | None,
    typer.Option(
        metavar="YEAR", help="The plan's first year. By default next year, or for cascade the year after the data."
    ),
]
Objective = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="dalys, infections, deaths, net_benefit, effort or cost. [default: dalys]"),
]
Threshold = Annotated[
    float | None,
    typer.Option(
        "--willingness-to-pay",
        metavar="USD",
        help="The threshold: what a DALY is worth. [default: 500, or outside Africa by income]",
    ),
]
Risk = Annotated[
    str | None, typer.Option(metavar="NAME", help="Plan for the mean, the worst tail (cvar) or the best_fit.")
]
Schedule = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE",
        help="Score your own schedule too: year, programme, and people or usd. Repeatable: several are named by "
        "their files, or by a column scenario.",
    ),
]
Ladder = Annotated[bool, typer.Option("--ladder", help="Also show what goes first, from half to twice today's money.")]
Frontier = Annotated[bool, typer.Option("--frontier", help="Also plan for other budgets, with ICERs.")]
RegionFloor = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME=]SHARE",
        help="The least share of today's money that each region keeps, such as 0.9. Repeat it with names.",
    ),
]
StoredFit = Annotated[str | None, typer.Option(metavar="DIR", help="Reuse the fit in this result folder.")]


@with_data_options
def plan(
    context: typer.Context,
    country: Country,
    total: Total = None,
    spending: Spending = None,
    funding: Funding = None,
    fixed: Fixed = None,
    budget: Budget = None,
    amount: Amount = None,
    budget_from: BudgetFrom = None,
    budget_until: BudgetUntil = None,
    by_year: ByYear = None,
    protect_art: ProtectArt = True,
    programmes: Programmes = None,
    cost: Cost = None,
    target: Target = None,
    years: Years = None,
    start_year: StartYear = None,
    objective: Objective = None,
    willingness_to_pay: Threshold = None,
    risk: Risk = None,
    schedule: Schedule = None,
    ladder: Ladder = False,
    frontier: Frontier = False,
    regions: Regions = False,
    region_floor: RegionFloor = None,
    fit: StoredFit = None,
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
    """Fit a country, and find the best use of a budget.

    The report and the results go to results/COUNTRY. For shocks and the other settings, see `hivctl init`.
    """
    _carry_out(study_from(context.params, country), out, force, json, workers, scheduler)


def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file, as `hivctl init` writes.")],
    seed: Annotated[int | None, typer.Option(metavar="N", help="Use this seed in place of the study's.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Out = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Run a study file."""
    from hivctl.study import read_study

    asked = read_study(study)
    if seed is not None:
        asked = asked.model_copy(update={"seed": check_seed(seed)})
    _carry_out(asked, out, force, json, workers, scheduler)


@with_data_options
def init(
    context: typer.Context,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The study file to write. A .csv or .xlsx gets the table alone.")
    ] = Path("study.toml"),
    country: Annotated[str, typer.Option(metavar="NAME", help="The country to study.")] = "Kenya",
    model: CountryModel = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write in.")] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace the study and its table if they exist.")] = False,
    json: Json = False,
) -> None:
    """Write a study file and a table of programmes, to edit.

    The study explains every setting. The table is filled in for the country, from any --data or what is built in.
    """
    from hivctl.study import start_study

    path = out / file
    if path.is_dir():
        path /= "study.toml"
    written = start_study(study_from(context.params, country), path, force)
    if json:
        print_json({kind: str(place) for kind, place in written.items()})
    elif "study" in written:
        note(f"Wrote {path} and {written['programmes']}. Edit them, then: hivctl run {path}")
    else:
        note(f'Wrote {path}. Edit it, then: hivctl plan "{country}" --programmes {path}')


def _carry_out(
    study: "Study", out: Path | None, force: bool, json: bool, workers: int | None, scheduler: str | None
) -> None:
    from hivctl.study import RunOptions, run_study

    with Status(json) as status:
        stored = run_study(study, RunOptions(status, status.announce, out, force, workers, scheduler))
    if json:
        print_json(stored.summary)
    else:
        print(stored.result.fit, stored.result.text(), sep="\n\n")
    finish(stored.summary, stored.folder)
