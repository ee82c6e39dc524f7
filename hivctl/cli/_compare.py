"""`hivctl compare`: ranking models on one country's data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hivctl.base import claim_folder, folder_name
from hivctl.cli._console import Status, finish, print_json, print_wrapped
from hivctl.cli._data import with_data_options
from hivctl.cli._options import MODEL_HELP, Country, Force, Json, Out, Seed, Until, Workers
from hivctl.cli._study import study_from

if TYPE_CHECKING:
    from hivctl.study import ModelChoice

Models = Annotated[
    list[str] | None, typer.Option("--model", metavar="MODEL", help=f"{MODEL_HELP} Repeat it to choose the models.")
]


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
