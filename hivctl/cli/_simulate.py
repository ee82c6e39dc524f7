"""`hivctl simulate`: one run of a model."""

import math
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from hivctl.base import claim_folder, number, write_csv, write_folder, write_summary
from hivctl.cli._console import note, print_json
from hivctl.cli._options import Force, Json, ModelName, Out, Set, parse_settings

if TYPE_CHECKING:
    import pandas as pd

    from hivctl.dynamics import CompartmentalModel

_USUAL_LENGTH = 50
_MOST_TIMES = 11
# A table with more quantities than fit across a terminal is turned on its side, and then has room for fewer times.
_MOST_ACROSS = 12
_MOST_TIMES_ACROSS = 6
_MOST_QUANTITIES = 24

Until = Annotated[float | None, typer.Option(metavar="TIME", help="When to stop.  [default: 50 after the start]")]
Start = Annotated[float, typer.Option(metavar="TIME", help="When the start values hold.")]
Outputs = Annotated[
    list[str] | None,
    typer.Option("--output", metavar="NAME", help="A further column, such as incidence or prevalence. Repeatable."),
]


def simulate(
    model: ModelName,
    settings: Set = None,
    until: Until = None,
    start: Start = 0.0,
    outputs: Outputs = None,
    as_json: Json = False,
    out: Out = None,
    force: Force = False,
) -> None:
    """Run a model from its start values. With --out, write the table and a figure."""
    params = parse_settings(settings)
    if until is None:
        until = start + _USUAL_LENGTH
    with claim_folder(out, force) if out else nullcontext():
        from hivctl import dynamics, models

        run = dynamics.simulate(models.get(model), until, params, start=start, outputs=outputs or ())
        table = run.table.reset_index()
        names = _main_quantities(run.model, list(run.table), outputs or [])
        if out:
            with write_folder(out, force=True) as folder:
                write_csv(folder / "simulation.csv", table)
                run.plot(*names).savefig(folder / "simulation.png", dpi=130)
                write_summary(folder, {"model": run.model.name, "params": params, "start": start, "until": until})
            note(f"Wrote simulation.csv and simulation.png in {out}")
    if as_json:
        print_json(table.to_dict("list"))
        return
    if len(names) <= _MOST_ACROSS:
        shown = _some_times(run.table[names], _MOST_TIMES)
        print(shown.reset_index().to_string(index=False, float_format=number))
    else:
        shown = _some_times(run.table[names], _MOST_TIMES_ACROSS)
        print(shown.rename(index=number).T.to_string(float_format=number))
    if shown.shape != run.table.shape and out is None:
        part = f"{len(shown)} of {len(run.table):,} rows"
        if len(names) < run.table.shape[1]:
            part += f" and {len(names)} of {run.table.shape[1]} columns (add one with --output)"
        note(f"{part}. For all of them, use --json or --out.")


def _main_quantities(model: "CompartmentalModel", columns: list[str], asked: list[str]) -> list[str]:
    """All the columns of a small model. Of a large one: those asked for, and its totals in place of its strata."""
    if len(columns) <= _MOST_QUANTITIES:
        return columns
    stages = [compartment.base for compartment in model.compartments.values()]
    ranked = dict.fromkeys(name for name in (*asked, *stages, *model.outputs) if name in columns)
    return list(ranked or columns)[: max(_MOST_QUANTITIES, len(asked))]


def _some_times(table: "pd.DataFrame", most: int) -> "pd.DataFrame":
    """Evenly spaced rows, with the first and the last."""
    last = len(table) - 1
    step = max(1, math.ceil(last / (most - 1)))
    return table.iloc[[*range(0, last, step), last]]
