"""The files of data that are packed with the package."""

import csv
from functools import cache
from pathlib import Path


def packed_text(file: str) -> str:
    """A file of the repository's data folder, from the wheel or from a checkout."""
    packed = Path(__file__).parent / "builtin"
    folder = packed if packed.is_dir() else Path(__file__).parents[2] / "data"
    return (folder / file).read_text(encoding="utf-8")


@cache
def packed_lines(file: str) -> list[dict[str, str]]:
    """The lines of a packed CSV file, by heading."""
    return list(csv.DictReader(packed_text(file).splitlines()))


def builtin_countries() -> dict[str, str]:
    """The names of the built-in countries, by ISO code."""
    return {line["iso3"]: line["country"] for line in packed_lines("hiv.csv")}
