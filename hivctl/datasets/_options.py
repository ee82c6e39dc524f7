"""What a user can say about a file where the file does not say it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from hivctl.base import InputError, unknown
from hivctl.datasets._meaning import describe, plain_words
from hivctl.datasets._rows import INDICATORS, UNITS


@dataclass(frozen=True)
class Options:
    """The reading options, checked. `units` is by indicator, with "" for a unit that names none."""

    indicator: str
    units: dict[str, str]
    columns: dict[str, str | None]
    decimal: str | None


def check_options(
    indicator: str | None,
    unit: str | Mapping[str, str] | None,
    year_column: str | None,
    country_column: str | None,
    value_column: str | None,
    decimal: str | None,
) -> Options:
    """The options as users give them, in standard spelling."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if not isinstance(unit, Mapping):
        settings = re.split(r"[;,]\s*(?=[A-Za-z_ ]+=)", str(unit)) if unit else []
        unit = dict(setting.rpartition("=")[::2] for setting in settings)
    units = {_indicator(name) if name else "": _unit(text) for name, text in unit.items()}
    for name in units.keys() - {"", *INDICATORS}:
        raise unknown("indicator", name, INDICATORS, "Write the unit as in incidence=per-1000.")
    columns = {"year": year_column, "place": country_column, "figure": value_column}
    return Options(_indicator(indicator or ""), units, columns, decimal)


def _indicator(text: str) -> str:
    """A known indicator's name. Any other text may yet be a heading in the file."""
    name = re.sub(r"[ -]", "_", plain_words(str(text)))
    return name if name in INDICATORS else " ".join(str(text).lower().split())


def _unit(text: str) -> str:
    words = plain_words(str(text)).replace("-", " ")
    if unit := (words if words in UNITS else describe(words).unit):
        return unit
    raise unknown("unit", text, ["percent", *(name.replace(" ", "-") for name in UNITS if name != "%")])
