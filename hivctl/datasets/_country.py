"""Everything that is known of one place, in the model's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hivctl.base import InputError, plain

FORMAT_VERSION = 1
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
# Growth over one year can be a blip, so a trend is measured over at least this many where they are known.
_TREND_YEARS = 5


@dataclass(frozen=True, eq=False)
class CountryData:
    """The figures for a country or district.

    `table` has a row per figure: shares as proportions, incidence per person-year and counts in people.
    `resolution` is the step to which a figure was rounded, and a `censored` one ("<" or ">") holds its
    limit. `sources` says where each series came from, and `notes` are warnings for whoever reads a result.
    """

    name: str
    iso3: str | None
    table: pd.DataFrame
    population_years: tuple[float, ...]
    population_values: tuple[float, ...]
    sources: dict[str, str]
    notes: tuple[str, ...] = ()

    def population(self, years: ArrayLike) -> NDArray[np.float64]:
        """People aged 15-49: log-linear between the known years, with the trend extended outside them."""
        at, known = np.asarray(years, dtype=float), np.array(self.population_years)
        logs = np.log(self.population_values)
        result = np.interp(at, known, logs)
        span = min(_TREND_YEARS, known[-1] - known[0])
        if span > 0:
            early = (np.interp(known[0] + span, known, logs) - logs[0]) / span
            late = (logs[-1] - np.interp(known[-1] - span, known, logs)) / span
            result = result + early * np.minimum(at - known[0], 0) + late * np.maximum(at - known[-1], 0)
        return np.exp(result)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that strict JSON holds, and that `from_dict` reads back."""
        table = {name: self.table[name] for name in TABLE_TYPES}
        return plain({"format_version": FORMAT_VERSION, **vars(self), "table": table})

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "CountryData":
        """The inverse of `to_dict`."""
        try:
            version = int(content["format_version"])
            if version <= FORMAT_VERSION:
                years, people = np.array([content["population_years"], content["population_values"]], float)
                return cls(
                    name=content["name"],
                    iso3=content["iso3"],
                    table=pd.DataFrame(content["table"]).astype(TABLE_TYPES),
                    population_years=tuple(years.tolist()),
                    population_values=tuple(people.tolist()),
                    sources=dict(content["sources"]),
                    notes=tuple(content["notes"]),
                )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The stored country data are damaged ({error!r}). Repeat the run.") from None
        raise InputError(
            f"The stored country data have format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade hivctl."
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CountryData) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<CountryData {self.name}: {', '.join(self.sources)}>"
