"""The data command, and the data options that the other commands share."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hivctl.base import InputError
from hivctl.cli._console import print_json
from hivctl.cli._options import Json

if TYPE_CHECKING:
    import pandas as pd

_MOST_PLACES_LISTED = 6

Data = Annotated[
    list[Path] | None,
    typer.Option("--data", metavar="FILE", help="A table of figures: CSV, xlsx or zip. Repeatable."),
]
Download = Annotated[
    bool, typer.Option("--download", help="Get the figures from the World Bank, and keep them for later runs.")
]
Indicator = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Read one indicator, or say which a file holds, such as prevalence."),
]
Unit = Annotated[
    str | None,
    typer.Option(
        "--unit",
        metavar="UNIT",
        help="The unit, where a file leaves it unclear: percent, proportion, per-1000, thousands, "
        "or by indicator, as in prevalence=percent,incidence=per-1000.",
    ),
]
Population = Annotated[
    float | None, typer.Option(metavar="NUMBER", help="People aged 15-49, if no file gives them by year.")
]
YearColumn = Annotated[str | None, typer.Option(metavar="HEADING", help="The column of years.")]
CountryColumn = Annotated[str | None, typer.Option(metavar="HEADING", help="The column of places.")]
ValueColumn = Annotated[str | None, typer.Option(metavar="HEADING", help="The column of figures.")]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark, '.' or ',', if in doubt.")]


def data(
    source: Annotated[str, typer.Argument(metavar="FILE_OR_COUNTRY", help="A table, or a country's name or code.")],
    country: Annotated[str | None, typer.Option(metavar="NAME", help="Show one place in a file.")] = None,
    indicator: Indicator = None,
    unit: Unit = None,
    download: Download = False,
    year_column: YearColumn = None,
    country_column: CountryColumn = None,
    value_column: ValueColumn = None,
    decimal: Decimal = None,
    json: Json = False,
) -> None:
    """Show what is read from a file and how, or the figures for a country."""
    from hivctl.datasets import Sources, read_data

    if _is_file(source):
        if download:
            raise InputError(f"--download is for a country, and {source} is a file. Leave one of them out.")
        columns = {"year_column": year_column, "country_column": country_column, "value_column": value_column}
        table = read_data(source, country=country, indicator=indicator, unit=unit, decimal=decimal, **columns)
        origins = [Path(source).name]
    else:
        if any((country, unit, year_column, country_column, value_column, decimal)):
            raise InputError(f"There is no file {source!r}, and a country takes only --indicator and --download.")
        table, origins = Sources(download=download, indicator=indicator).published(source)
    if json:
        rows = table.to_dict("records")
        print_json([row | {"year": int(row["year"])} if row["year"].is_integer() else row for row in rows])
    else:
        print("\n".join(_report(table, origins)))


def _is_file(text: str) -> bool:
    """A name such as "Congo, Dem. Rep." has dots too, and a folder of results may be named after a country."""
    exists = os.path.exists(text) and not os.path.isdir(text)
    return exists or bool(re.search(r"[/\\]|\.(csv|tsv|txt|xlsx?|ods|zip|json|dat)$", text, re.IGNORECASE))


def _report(table: "pd.DataFrame", origins: list[str]) -> Iterator[str]:
    from hivctl.datasets import INDICATORS

    places = [_printable(name) or "no place named" for name in table["country"].unique()]
    listed = "; ".join(places[:_MOST_PLACES_LISTED]) + ("; ..." if len(places) > _MOST_PLACES_LISTED else "")
    yield f"{len(table):,} figures for {len(places)} place{'s' * (len(places) > 1)}: {listed}"
    yield from (f"From {origin}" for origin in origins)
    known = table["indicator"].isin(INDICATORS)
    series = table["series"].mask(table["survey"], "surveys")
    groups = table[known].groupby(["indicator", "ages", "unit", series], sort=False)
    for (indicator, ages, unit, label), rows in groups:
        heading = "" if label == indicator else f", read from {label!r}"
        yield f"\n{indicator} ({unit}), ages {ages or 'not stated'}{heading}"
        yield from _figures(rows) if len(places) == 1 else [_extent(rows)]
    if not known.all():
        yield "\nNot used in a fit:"
        yield from (f"  {_printable(name)}" for name in table["indicator"][~known].unique())
    if len(places) > 1:
        yield "\nTo see the figures, add --country NAME or --json."


def _extent(rows: "pd.DataFrame") -> str:
    return (
        f"  {len(rows):,} figures, {rows['year'].min():g}-{rows['year'].max():g}, "
        f"from {rows['value'].min():,.10g} to {rows['value'].max():,.10g}; "
        f"{rows['lower'].count():,} with bounds, {(rows['censored'] != '').sum():,} censored"
    )


def _figures(rows: "pd.DataFrame") -> Iterator[str]:
    for row in rows.sort_values("year").to_dict("records"):
        lower, upper = (f"{row[f'{end}_censored']}{row[end]:,.10g}" for end in ("lower", "upper"))
        bounds = f"  [{lower} to {upper}]".replace("nan", "?") if (lower, upper) != ("nan", "nan") else ""
        size = f"  n = {row['sample_size']:,.0f}" if row["sample_size"] > 0 else ""
        yield f"  {row['year']:g}  {row['censored'] + format(row['value'], ',.10g'):>12}{bounds}{size}"


def _printable(text: str) -> str:
    """Users' text without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() else "?" for c in text)
