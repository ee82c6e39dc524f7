"""`hivctl simulate`: one run of a model."""

from typing import Annotated

import typer

from hivctl.base import check_folder, write_csv, write_folder, write_json
from hivctl.cli._console import note, print_json
from hivctl.cli._options import Force, Json, ModelName, Out, Set, parse_settings

_FORMAT_VERSION = 1
_ROWS_SHOWN = 11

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
    params, until = parse_settings(settings), start + 50 if until is None else until
    if out is not None:
        check_folder(out, force)
    from hivctl import dynamics, models

    run = dynamics.simulate(models.get(model), until, params, start=start, outputs=outputs or ())
    table = run.table.reset_index()
    if out is not None:
        summary = {"model": run.model.name, "params": params, "start": start, "until": until}
        with write_folder(out, force) as folder:
            write_csv(folder / "simulation.csv", table)
            write_json(folder / "summary.json", {"format_version": _FORMAT_VERSION} | summary)
            run.plot().savefig(folder / "simulation.png", dpi=130)
        note(f"Wrote simulation.csv and simulation.png in {out}")
    if as_json:
        print_json(table.to_dict("list"))
        return
    last = len(table) - 1
    shown = table.iloc[sorted({*range(0, last, -(-last // (_ROWS_SHOWN - 1))), last})]
    print(shown.to_string(index=False, float_format=lambda v: f"{v:,.0f}" if 1e4 <= abs(v) < 1e13 else f"{v:.5g}"))
    if len(shown) < len(table) and out is None:
        note(f"{len(shown)} of {len(table)} rows. For all of them, use --json or --out.")
