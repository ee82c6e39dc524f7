"""The arguments and options that several commands share, and the study that they amount to."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivctl.base import InputError, check_seed
from hivctl.base.data_options import DATA_OPTIONS

if TYPE_CHECKING:
    from hivctl.study import Study

_CASCADE_STEPS = ("diagnosed", "on_art", "suppressed")
_CASCADE_TARGETS = re.compile(r"\d\d(-\d\d){1,2}")
MODEL_HELP = "A built-in model (see `hivctl models`) or path.py:variable."

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)]
Country = Annotated[str, typer.Argument(metavar="COUNTRY", help="A name or an ISO code, such as Kenya or KEN.")]
CountryModel = Annotated[
    str | None,
    typer.Option(
        "--model",
        metavar="MODEL",
        help=f"{MODEL_HELP} By default auto: national, unless the data cannot support it or an option needs cascade.",
    ),
]
Until = Annotated[int | None, typer.Option(metavar="YEAR", help="Hold back the years after this one.")]
MaxSteps = Annotated[int | None, typer.Option(metavar="N", help="Stop sampling here, converged or not.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Processes to use. By default, one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Regions = Annotated[
    bool, typer.Option("--regions", help="Fit each region in the data. A plan splits one budget among them.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the results as JSON, alone on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the report and the result files.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the results in the output folder.")]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same results.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or a start value. Repeatable."),
]


def parse_settings(settings: list[str] | None, option: str = "--set", example: str = "beta=0.4") -> dict[str, float]:
    """The values of an option that is repeated as NAME=NUMBER."""
    values = {}
    for setting in settings or []:
        name, _, text = setting.partition("=")
        try:
            values[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"Cannot read {option} {setting!r}. Write NAME=NUMBER, as in {example}.") from None
    return values


def study_from(given: Mapping[str, Any], country: str) -> "Study":
    """`given` is a command's `context.params`. An option that has the name of a plan's setting sets it."""
    from hivctl.planning.plan import PlanSettings
    from hivctl.study import parse_study

    fit = {
        "reuse": given.get("fit"),
        "until": given.get("until"),
        "params": parse_settings(given.get("settings")),
        "max_steps": given.get("max_steps"),
    }
    plan = {name: given[name] for name in PlanSettings.model_fields if given.get(name) not in (None, (), [])}
    plan.pop("seed", None)
    if given.get("cost"):
        plan["costs"] = parse_settings(given["cost"], "--cost", "art=120")
    if given.get("target"):
        plan["targets"] = _targets(given["target"])
    return parse_study(
        {
            "country": country,
            "model": given.get("model"),
            "seed": check_seed(given.get("seed", 1)),
            "regions": given.get("regions", False),
            "region_floor": _region_floor(given.get("region_floor") or []),
            "data": _data_settings(given),
            "fit": fit,
            "plan": plan,
        }
    )


def _data_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `Sources`, but for `until`, from a command's `context.params`."""
    files = [str(path) for path in given["data"] or ()]
    return {"files": files} | {name: given[name] for name in ("download", *DATA_OPTIONS)}


def _region_floor(texts: list[str]) -> float | dict[str, float] | None:
    """One share for every region, or NAME=SHARE for each of some."""
    if len(texts) == 1:
        with suppress(ValueError):
            return float(texts[0])
    return parse_settings(texts, "--region-floor", "Northern=0.9; or give one share for all") or None


def _targets(texts: list[str]) -> dict[str, float]:
    """Each text is NAME=NUMBER, or the steps of the cascade in per cent, as in 95-95-95."""
    targets: dict[str, float] = {}
    for text in texts:
        if _CASCADE_TARGETS.fullmatch(text):
            shares = [int(percent) / 100 for percent in text.split("-")]
            targets.update(zip(_CASCADE_STEPS, shares, strict=False))
        else:
            targets |= parse_settings([text], "--target", "incidence_fall=0.5 or year=2030; or write 95-95-95")
    return targets
