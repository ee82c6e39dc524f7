"""`hivctl models`: the built-in models, and any one model in full."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivctl.base import InputError, number
from hivctl.cli._console import print_json
from hivctl.cli._options import MODEL_HELP, Json

if TYPE_CHECKING:
    from hivctl.epi import Model


Where = Annotated[
    list[str] | None,
    typer.Option(metavar="LABEL=VALUE", help="Show the equations of the people with this label, as in sex=male."),
]
Everything = Annotated[bool, typer.Option("--all", help="Show a large model in full, not by stage and stratum.")]


def models(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help=MODEL_HELP)] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Write the equations in LaTeX.")] = False,
    as_json: Json = False,
    where: Where = None,
    everything: Everything = False,
) -> None:
    """List the built-in models, or show one in full."""
    from hivctl import models as library

    if model is None:
        _print_list([_entry(library.get(name)) for name in library.names()], as_json)
        return
    from hivctl.analysis import equations

    labels = _parse_labels(where or [])
    found = library.get(model)
    if as_json:
        written = equations(found, latex=latex, where=labels)
        print_json(_entry(found) | {"equations": written, "parameters": _parameters(found)})
    else:
        print("\n\n".join(filter(None, _paragraphs(found, latex, labels, everything))))


def _print_list(entries: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json(entries)
        return
    print(_columns([{"model": e["name"], "size": len(e["compartments"]), "about": e["title"]} for e in entries]))
    print("\nSee one in full with: hivctl models MODEL")


def _parse_labels(texts: list[str]) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for text in texts:
        dimension, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"Cannot read --where {text!r}. Write LABEL=VALUE, as in sex=male.")
        labels.setdefault(dimension.strip(), []).append(value.strip())
    return labels


def _paragraphs(model: "Model", latex: bool, labels: dict[str, list[str]], everything: bool) -> Iterator[str]:
    """A large model with labels is shown by stage, with the equations of one stratum."""
    from hivctl.analysis import equations, typical_stratum

    heading = ": ".join(filter(None, [model.name, model.title]))
    yield f"{heading}\nSource: {model.source}" if model.source else heading
    stratum = {} if everything else typical_stratum(model)
    if stratum:
        chosen = labels or {dimension: [value] for dimension, value in stratum.items()}
        options = " ".join(f"--where {dimension}={value}" for dimension in chosen for value in chosen[dimension])
        advice = f"Choose another, or see all {len(model.compartments)} compartments with --all."
        yield f"The equations of stratum i: {options}\n{advice}"
    yield equations(model, latex=latex, where=labels or stratum, brief=bool(stratum))
    if stratum:
        yield _columns(_stages(model))
        yield _columns([{"label": name, "strata": ", ".join(strata)} for name, strata in model.dimensions.items()])
    else:
        yield _columns(_entry(model)["compartments"], "compartment")
    if stratum:
        yield _columns(_main_parameters(model), "parameter")
        yield "--all adds each parameter's source, its course in time, and the parameters that are formulas of these."
    else:
        yield _columns(_parameters(model), "parameter")
    if levers := ", ".join(f"{lever} ({name})" for lever, name in model.roles.levers.items()):
        yield f"Levers: {levers}"


def _stages(model: "Model") -> list[dict[str, Any]]:
    """A row for each compartment of the model before it was stratified."""
    rows = []
    for stage in dict.fromkeys(model.compartments[name].base for name in model.people):
        members = [model.compartments[name] for name in model.select(stage)]
        # Stratifying adds each label to the meaning.
        words = [part for part in members[0].meaning.split(", ") if part not in members[0].labels.values()]
        rows.append(
            {"stage": stage, "compartments": len(members), "infected": members[0].infected, "meaning": ", ".join(words)}
        )
    return rows


def _main_parameters(model: "Model") -> list[dict[str, Any]]:
    from hivctl.dynamics import Curve

    return [
        {
            "name": name,
            "value": "a curve" if isinstance(p.value, Curve) else p.value,
            "unit": p.unit,
            "meaning": p.meaning,
        }
        for name, p in model.parameters.items()
        if isinstance(p.value, float | Curve)
    ]


def _entry(model: "Model") -> dict[str, Any]:
    compartments = [
        {"name": name, "start": _shown(c.start), "infected": c.infected, "meaning": c.meaning}
        for name, c in model.compartments.items()
    ]
    about = {"name": model.name, "title": model.title, "source": model.source}
    return about | {"labels": model.dimensions, "compartments": compartments, "levers": model.roles.levers}


def _parameters(model: "Model") -> list[dict[str, Any]]:
    return [
        {"name": name, "value": _shown(p.value), "unit": p.unit, "meaning": p.meaning, "source": p.source}
        for name, p in model.parameters.items()
    ]


def _shown(value: object) -> float | str:
    return value if isinstance(value, float) and math.isfinite(value) else str(value)


def _columns(rows: list[dict[str, Any]], first: str = "") -> str:
    """Left-aligned columns, without those that are empty."""
    if not rows:
        return ""
    columns = [[first if first and key == "name" else key, *(_cell(row[key]) for row in rows)] for key in rows[0]]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns if any(column[1:])]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value, 6) if isinstance(value, float) else str(value)
