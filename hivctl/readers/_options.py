"""What a user can say about a file where the file does not say it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from hivctl.base import InputError, unknown
from hivctl.base.data_options import READING_OPTIONS, ReadingOptions
from hivctl.readers._meaning import describe, plain_words
from hivctl.readers._rows import MEASURES, UNITS


@dataclass(frozen=True)
class CheckedOptions:
    """The reading options in standard spelling. `units` is by measure, with "" for a unit that names none."""

    indicator: str
    units: dict[str, str]
    columns: dict[str, str | None]
    decimal: str | None


def check_options(options: ReadingOptions) -> CheckedOptions:
    """The options as users give them, checked."""
    for name in options.keys() - READING_OPTIONS.keys():
        raise unknown("option for reading data", name, READING_OPTIONS)
    decimal = options.get("decimal")
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    columns = {
        "year": options.get("year_column"),
        "place": options.get("country_column"),
        "figure": options.get("value_column"),
    }
    return CheckedOptions(_measure(options.get("indicator") or ""), _units(options.get("unit")), columns, decimal)


def _units(given: str | Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(given, Mapping):
        settings = re.split(r"[;,]\s*(?=[A-Za-z_ ]+=)", str(given)) if given else []
        given = dict(setting.rpartition("=")[::2] for setting in settings)
    units = {_measure(name) if name else "": _unit(text) for name, text in given.items()}
    for name in units.keys() - {"", *MEASURES}:
        raise unknown("indicator", name, MEASURES, "Write the unit as in incidence=per-1000.")
    return units


def _measure(text: str) -> str:
    """A known measure's name. Any other text may yet be a heading in the file."""
    name = re.sub(r"[ -]", "_", plain_words(str(text)))
    return name if name in MEASURES else " ".join(str(text).lower().split())


def _unit(text: str) -> str:
    words = plain_words(str(text)).replace("-", " ")
    if unit := (words if words in UNITS else describe(words).unit):
        return unit
    raise unknown("unit", text, ["percent", *(name.replace(" ", "-") for name in UNITS if name != "%")])
