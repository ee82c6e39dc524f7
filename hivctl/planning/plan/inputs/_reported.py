"""The latest figures that a country reports, from which today's volumes are taken."""

from typing import NamedTuple

from hivctl.base import InputError
from hivctl.readers import CountryData, Sources

# The ages that come nearest to all adults, best first.
_AGES = ("15+", "all", "", "15-64", "15-49")


class Reported(NamedTuple):
    value: float
    year: int
    ages: str


def latest_reported(data: CountryData | None, measure: str, group: str = "all", ages: str = "15+") -> Reported | None:
    """The latest exact figure for a whole group, for these ages or the nearest, or None if there is none."""
    if data is None:
        return None
    rows = data.labelled
    rows = rows[(rows["measure"] == measure) & (rows["group"] == group) & (rows["censored"] == "")]
    rows = rows[rows["ages"].isin(_AGES) & (rows["value"] > 0)]
    if group == "all":
        rows = rows[rows["sex"] == "all"]
    if rows.empty:
        return None
    latest = rows[rows["year"] == rows["year"].max()]
    row = latest.iloc[latest["ages"].map([ages, *_AGES].index).to_numpy().argmin()]
    return Reported(float(row["value"]), int(row["year"]), str(row["ages"]))


def is_reported(data: CountryData | None, measure: str) -> bool:
    """Whether there is any figure of this measure."""
    return data is not None and bool((data.labelled["measure"] == measure).any())


def nation_of(data: CountryData | None) -> CountryData | None:
    """The built-in figures of the country that a region lies in, if there are any."""
    try:
        return Sources().country(data.parent) if data is not None and data.parent else None
    except InputError:
        return None
