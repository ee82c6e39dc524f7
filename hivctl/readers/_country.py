"""Everything that is known of one place, in the model's units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hivctl.base import Format, plain, reading
from hivctl.readers._demography import Demography
from hivctl.readers._rows import DESIGN_EFFECT

TABLE_TYPES = {
    "indicator": str,
    "year": float,
    "value": float,
    "lower": float,
    "upper": float,
    "censored": str,
    "resolution": float,
    "sample_size": float,
    "ages": str,
    "survey": bool,
}
LABELLED_TYPES = {
    "measure": str,
    "sex": str,
    "ages": str,
    "group": str,
    "year": float,
    "value": float,
    "lower": float,
    "upper": float,
    "censored": str,
    "resolution": float,
    "sample_size": float,
    "survey": bool,
    "source": str,
    "offset": float,
}
# Growth over one year can be a blip, so a trend is measured over at least this many where they are known.
_TREND_YEARS = 5
# How the sources of built-in and of downloaded series begin.
_PUBLISHED = r"built in: |The World Bank \(.*\), downloaded "


def no_labelled_rows() -> pd.DataFrame:
    """An empty `CountryData.labelled`."""
    return pd.DataFrame(columns=list(LABELLED_TYPES)).astype(LABELLED_TYPES)


@dataclass(frozen=True, eq=False)
class CountryData:
    """The data for a country or a region.

    Shares are proportions, incidence is per person-year, and counts are people, tests or US dollars. A value's
    `resolution` is the step to which it was rounded, and a `censored` one ("<" or ">") holds its limit.

    Attributes:
        name: The place's usual name.
        iso3: A country's ISO code, or None for any other place.
        table: What a model without strata is fitted to: one series for each indicator, and household surveys.
        population_years: The years in which the population aged 15-49 is known.
        population_values: That population.
        sources: Where each series of `table` came from.
        notes: Warnings for whoever reads a fit to `table`.
        labelled: Every usable value, by `measure`, `sex`, `ages` and `group`: one series for each, and every
            survey. Its `sample_size` is the effective one. Ranges of age may overlap, and "" is an unstated one.
            A value holds `offset` years after the middle of its `year`: 0.5 for a count on 31 December.
        labelled_notes: Warnings for whoever reads a fit to `labelled`.
        demography: The population and its death rates by sex and age, if they are known.
        parent: The ISO code of the country that a region lies in, if that is known.
        table_fault: Why `table` alone must not be fitted, such as a file that gives only women. Usually empty.
    """

    name: str
    iso3: str | None
    table: pd.DataFrame
    population_years: tuple[float, ...]
    population_values: tuple[float, ...]
    sources: dict[str, str]
    notes: tuple[str, ...] = ()
    labelled: pd.DataFrame = field(default_factory=no_labelled_rows)
    labelled_notes: tuple[str, ...] = ()
    demography: Demography | None = None
    parent: str | None = None
    table_fault: str = ""

    def population(self, years: ArrayLike) -> NDArray[np.float64]:
        """People aged 15-49: log-linear between the known years, with the trend extended outside them."""
        at = np.asarray(years, dtype=float)
        known = np.array(self.population_years)
        logs = np.log(self.population_values)
        result = np.interp(at, known, logs)
        span = min(_TREND_YEARS, known[-1] - known[0])
        if span > 0:
            early = (np.interp(known[0] + span, known, logs) - logs[0]) / span
            late = (logs[-1] - np.interp(known[-1] - span, known, logs)) / span
            result = result + early * np.minimum(at - known[0], 0) + late * np.maximum(at - known[-1], 0)
        return np.exp(result)

    @property
    def own(self) -> pd.DataFrame:
        """The rows of `labelled` that came from the user's files."""
        return self.labelled[~self.labelled["source"].str.match(_PUBLISHED)]

    def to_dict(self) -> dict[str, Any]:
        """Plain data that strict JSON holds, and that `from_dict` reads back."""
        parts = {
            "table": {name: self.table[name] for name in TABLE_TYPES},
            "labelled": {name: self.labelled[name] for name in LABELLED_TYPES},
            "demography": self.demography and self.demography.to_dict(),
        }
        return plain(_FORMAT.stamp(vars(self) | parts))

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "CountryData":
        """The inverse of `to_dict`, for this format and every earlier one."""
        content = _FORMAT.upgrade(content)
        with reading(_FORMAT.name):
            years, people = np.array([content["population_years"], content["population_values"]], float)
            return cls(
                name=content["name"],
                iso3=content["iso3"],
                table=pd.DataFrame(content["table"]).astype(TABLE_TYPES),
                population_years=tuple(years.tolist()),
                population_values=tuple(people.tolist()),
                sources=dict(content["sources"]),
                notes=tuple(content["notes"]),
                labelled=pd.DataFrame(content["labelled"]).astype(LABELLED_TYPES),
                labelled_notes=tuple(content["labelled_notes"]),
                demography=Demography.from_dict(content["demography"]) if content["demography"] else None,
                parent=content["parent"],
                table_fault=content["table_fault"],
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CountryData) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<CountryData {self.name}: {', '.join(self.sources)}>"


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held only `table`, whose rows are all for both sexes and the general population."""
    table = pd.DataFrame(content["table"]).astype(TABLE_TYPES)
    labelled = table.assign(
        measure=table["indicator"],
        sex="all",
        group="all",
        offset=0.0,
        sample_size=table["sample_size"] / DESIGN_EFFECT,
        source=table["indicator"].mask(table["survey"], "surveys").map(lambda name: content["sources"].get(name, "")),
    )
    added = {"labelled_notes": (), "demography": None, "parent": None, "table_fault": ""}
    return content | added | {"labelled": labelled[list(LABELLED_TYPES)]}


_FORMAT = Format("The stored table of a country's data", _from_format_1)
