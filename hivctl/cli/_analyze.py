"""`hivctl analyze`: R0, equilibria and bifurcations of any model."""

from contextlib import nullcontext
from typing import Annotated

import typer

from hivctl.base import InputError, check_seed, claim_folder
from hivctl.cli._console import UNTRUSTED, note, print_json
from hivctl.cli._options import Force, Json, ModelName, Out, Seed, Set, parse_settings

At = Annotated[float | None, typer.Option(metavar="TIME", help="Freeze rates that change in time at this moment.")]
Period = Annotated[
    float | None,
    typer.Option(metavar="TIME", help="For rates that repeat, as with seasons: the time after which they do."),
]
Along = Annotated[
    str | None, typer.Option(metavar="NAME=LOW:HIGH", help="Follow the equilibria along a parameter, as in c=1:8.")
]
Prove = Annotated[
    bool,
    typer.Option(
        "--prove", help="Add R0 and the equilibria as formulas, and check positivity, bounds and global stability."
    ),
]


def analyze(
    model: ModelName,
    settings: Set = None,
    along: Along = None,
    prove: Prove = False,
    at: At = None,
    as_json: Json = False,
    out: Out = None,
    force: Force = False,
    seed: Seed = 1,
    period: Period = None,
) -> None:
    """Derive a model's R0, its elasticities and its equilibria. With --out, write a report with figures."""
    params = parse_settings(settings)
    span = _parse_span(along)
    if span and period is not None:
        raise InputError("Rates that repeat have no equilibria to follow. Leave out --along, or freeze them with --at.")
    seed = check_seed(seed)
    with nullcontext() if out is None else claim_folder(out, force):
        from hivctl import analysis, models

        result = analysis.analyze(models.get(model), params, at=at, period=period)
        branches = analysis.bifurcation(result.model, *span, params, at=at) if span else None
        summary = result.to_dict()
        paragraphs = [repr(result)]
        if branches:
            summary["bifurcation"] = branches.to_dict()
            paragraphs.append(repr(branches))
        if prove:
            summary |= analysis.proofs(result)
            paragraphs.append(repr(result.symbolic))
            paragraphs.append("\n".join(map(str, [*result.checks.values(), result.lyapunov])))
        if out is not None:
            if branches:
                result.branches = branches
            result.seed = seed
            result.save(out, force)
            note(f"Report: {out / 'report.html'}")
    if as_json:
        print_json(summary)
    else:
        print("\n\n".join(paragraphs))
    if branches and not branches.complete:
        raise typer.Exit(UNTRUSTED)


def _parse_span(text: str | None) -> tuple[str, tuple[float, float]] | None:
    if text is None:
        return None
    name, _, ends = text.partition("=")
    try:
        lower, upper = map(float, ends.split(":"))
    except ValueError:
        raise InputError(f"Cannot read --along {text!r}. Write NAME=LOW:HIGH, as in c=1:8.") from None
    return name.strip(), (lower, upper)
