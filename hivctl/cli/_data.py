"""The data command, and the data options that the other commands share."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivctl.base import InputError, counted, number
from hivctl.base.data_options import DATA_OPTIONS, READING_OPTIONS, Keyword
from hivctl.cli._console import print_json
from hivctl.cli._options import Json

if TYPE_CHECKING:
    import pandas as pd

Command = Callable[..., None]

_MOST_PLACES_LISTED = 6
# A file with more values than this is summed up, series by series.
_MOST_VALUES_LISTED = 500

Data = Annotated[
    list[Path] | None,
    typer.Option("--data", metavar="FILE", help="A data file: CSV, xlsx, Spectrum's PJNZ, or a zip. Repeatable."),
]
Download = Annotated[
    bool, typer.Option("--download", help="Get the data from the World Bank, and keep them for later runs.")
]


def _flag(name: str, keyword: Keyword) -> Any:
    kind = float | None if keyword.type == float | None else str | None
    return Annotated[kind, typer.Option(f"--{name.replace('_', '-')}", metavar=keyword.placeholder, help=keyword.help)]


_FLAGS = {name: _flag(name, keyword) for name, keyword in DATA_OPTIONS.items()}


def with_data_options(command: Command) -> Command:
    """Give a command --data, --download and the reading options. `study_from` finds them in its context."""
    return _with_flags(command, {"data": Data, "download": Download, **_FLAGS})


def _with_reading_options(command: Command) -> Command:
    return _with_flags(command, {name: _FLAGS[name] for name in READING_OPTIONS})


def _with_flags(command: Command, flags: dict[str, Any]) -> Command:
    """Typer builds a command from its signature, so the flags are added there, and kept from the function."""

    @functools.wraps(command)
    def flagged(**given: Any) -> None:
        command(**{name: value for name, value in given.items() if name not in flags})

    signature = inspect.signature(command)
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=False if kind is Download else None, annotation=kind
        )
        for name, kind in flags.items()
    ]
    flagged.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    flagged.__annotations__ = command.__annotations__ | flags
    return flagged


@_with_reading_options
def data(
    context: typer.Context,
    source: Annotated[str, typer.Argument(metavar="FILE_OR_COUNTRY", help="A data file, or a country's name or code.")],
    country: Annotated[str | None, typer.Option(metavar="NAME", help="Show one place in a file.")] = None,
    download: Download = False,
    until: Annotated[
        int | None, typer.Option(metavar="YEAR", help="Take Spectrum's own projection as data up to this year.")
    ] = None,
    json: Json = False,
) -> None:
    """Show what is read from a file, or a country's data."""
    from hivctl.readers import Sources, read_data

    options = {name: context.params[name] for name in READING_OPTIONS}
    if _is_file(source):
        if download:
            raise InputError(f"--download is for a country, and {source} is a file. Leave one of them out.")
        table = read_data(source, country=country, until=until, **options)
        origins = [Path(source).name]
    else:
        indicator = options.pop("indicator")
        if country or until or any(options.values()):
            raise InputError(f"There is no file {source!r}, and a country takes only --indicator and --download.")
        table, origins = Sources(download=download, indicator=indicator).published(source)
    if json:
        rows = table.to_dict("records")
        print_json([row | {"year": int(row["year"])} if row["year"].is_integer() else row for row in rows])
    else:
        print("\n".join(map(_printable, _report(table, origins))))


def _is_file(text: str) -> bool:
    """A name such as "Congo, Dem. Rep." has dots too, and a folder of results may be named after a country."""
    exists = os.path.exists(text) and not os.path.isdir(text)
    return exists or bool(re.search(r"[/\\]|\.(csv|tsv|txt|xlsx?|ods|zip|json|dat|pjnz)$", text, re.IGNORECASE))


def _report(table: "pd.DataFrame", origins: list[str]) -> Iterator[str]:
    names = table["country"].mask(table["country"] == "", table["region"])
    places = [name or "no place named" for name in names.unique()]
    listed = "; ".join(places[:_MOST_PLACES_LISTED]) + ("; ..." if len(places) > _MOST_PLACES_LISTED else "")
    yield f"{counted(len(table), 'value')} for {counted(len(places), 'place')}: {listed}"
    for origin in origins:
        yield f"From {origin}"
    usable = table[table["measure"] != ""]
    in_full = len(places) == 1 and len(usable) <= _MOST_VALUES_LISTED
    yield from _in_full(usable) if in_full else _in_brief(usable)
    if len(usable) < len(table):
        yield ""
        yield "Not used in a fit:"
        for name in table["indicator"][table["measure"] == ""].unique():
            yield f"  {name}"
    if not in_full:
        yield ""
        yield f"To see the values, add {'--country NAME' if len(places) > 1 else '--indicator NAME'} or --json."


def _in_full(table: "pd.DataFrame") -> Iterator[str]:
    for title, rows in _series(table):
        yield ""
        yield title
        for row in rows.sort_values("year").to_dict("records"):
            yield _value(row)


def _in_brief(table: "pd.DataFrame") -> Iterator[str]:
    """Series that are for all adults get their own summary. Those of the strata share one for each measure."""
    plain = table["indicator"] == table["measure"]
    for title, rows in _series(table[plain]):
        yield ""
        yield title
        yield _extent(rows)
    for (measure, unit, survey), rows in table[~plain].groupby(["measure", "unit", "survey"], sort=False):
        yield ""
        yield f"{measure} ({unit}){', from surveys' if survey else ''}"
        for (sex, group), stratum in rows.groupby(["sex", "group"], sort=False):
            ages = sorted(stratum["ages"].unique(), key=lambda text: [int(age) for age in re.findall(r"\d+", text)])
            people = ", ".join(_labels(sex, group)) or "both sexes"
            yield f"  {people}, ages {', '.join(one or 'not stated' for one in ages)}"
        yield _extent(rows)


def _series(table: "pd.DataFrame") -> Iterator[tuple[str, "pd.DataFrame"]]:
    headings = table["series"].mask(table["survey"], "surveys").rename("heading")
    groups = table.groupby(["measure", "sex", "group", "ages", "unit", headings], sort=False)
    for (measure, sex, group, ages, unit, heading), rows in groups:
        words = [f"{measure} ({unit})", *_labels(sex, group), f"ages {ages or 'not stated'}"]
        if heading != measure and not str(heading).startswith(f"{measure}, "):
            words.append(f"read from {heading!r}")
        yield ", ".join(words), rows


def _labels(sex: object, group: object) -> list[str]:
    return [str(label).replace("_", " ") for label in (group, sex) if label != "all"]


def _extent(rows: "pd.DataFrame") -> str:
    return (
        f"  {counted(len(rows), 'value')}, {rows['year'].min():g}-{rows['year'].max():g}, "
        f"from {number(rows['value'].min())} to {number(rows['value'].max())}; "
        f"{rows['lower'].count():,} with bounds, {(rows['censored'] != '').sum():,} censored"
    )


def _value(row: dict[Any, Any]) -> str:
    line = f"  {row['year']:g}  {row['censored'] + _as_read(row['value']):>12}"
    lower = row["lower_censored"] + _as_read(row["lower"])
    upper = row["upper_censored"] + _as_read(row["upper"])
    if (lower, upper) != ("?", "?"):
        line += f"  [{lower} to {upper}]"
    if row["sample_size"] > 0:
        line += f"  {'effective n' if row['effective'] else 'n'} = {row['sample_size']:,.0f}"
    return line


def _as_read(value: float) -> str:
    """As it was read, so that it can be checked against the file."""
    return "?" if value != value else f"{value:,.10g}"


def _printable(text: str) -> str:
    """Users' text without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() else "?" for c in text)
