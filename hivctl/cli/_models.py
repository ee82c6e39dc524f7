"""`hivctl models`: the built-in models, and any one model in full."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivctl.cli._console import print_json
from hivctl.cli._options import MODEL_HELP, Json

if TYPE_CHECKING:
    from hivctl.dynamics import Model


def models(
    model: Annotated[str | None, typer.Argument(metavar="[MODEL]", help=MODEL_HELP)] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Write the equations in LaTeX.")] = False,
    as_json: Json = False,
) -> None:
    """List the built-in models, or show one model's equations, parameters and source."""
    from hivctl import models as library

    if model is None:
        listing = [_entry(library.get(name)) for name in library.names()]
        if as_json:
            print_json(listing)
        else:
            print(
                _columns([{"model": e["name"], "size": len(e["compartments"]), "about": e["title"]} for e in listing])
            )
            print("\nSee one in full with: hivctl models MODEL")
        return
    from hivctl.analysis import equations

    found = library.get(model)
    entry: dict[str, Any] = _entry(found) | {
        "equations": equations(found, latex=latex),
        "parameters": _parameters(found),
    }
    if as_json:
        print_json(entry)
        return
    heading = ": ".join(filter(None, [found.name, found.title])) + (f"\nSource: {found.source}" if found.source else "")
    levers = ", ".join(f"{lever} ({name})" for lever, name in entry["levers"].items())
    tables = [
        _columns(entry[key], first) for key, first in (("compartments", "compartment"), ("parameters", "parameter"))
    ]
    print("\n\n".join(filter(None, [heading, entry["equations"], *tables, levers and f"Levers: {levers}"])))


def _entry(model: "Model") -> dict[str, Any]:
    compartments = [
        {"name": name, "start": _shown(c.start), "infected": c.infected, "meaning": c.meaning}
        for name, c in model.compartments.items()
    ]
    about = {"name": model.name, "title": model.title, "source": model.source}
    return about | {"compartments": compartments, "levers": model.roles.levers}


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

    def cell(value: object) -> str:
        return (
            ("yes" if value else "no")
            if isinstance(value, bool)
            else f"{value:.6g}"
            if isinstance(value, float)
            else str(value)
        )

    columns = [[first if first and key == "name" else key, *(cell(row[key]) for row in rows)] for key in rows[0]]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in columns if any(column[1:])]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))
