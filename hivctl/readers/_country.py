"""Everything that is known of a country or a region, in the model's units."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hivctl.base import Format, plain, reading
from hivctl.epi import ALL, INDICATORS, Quantity
from hivctl.readers._demography import Demography, un_demography
from hivctl.readers._rows import DESIGN_EFFECT, cannot_use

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
    "headline": bool,
    "superseded": bool,
}
_TABLE_COLUMNS = ["year", "value", "lower", "upper", "censored", "resolution", "sample_size", "ages", "survey"]
_SAME_FIGURE = ["measure", "sex", "ages", "group", "year", "value", "survey"]
# Growth over one year can be a blip, so a trend is measured over at least this many where they are known.
_TREND_YEARS = 5
# How the sources of built-in and of downloaded series begin.
_PUBLISHED = r"built in: |The World Bank \(.*\), downloaded "


@dataclass(frozen=True, eq=False)
class CountryData:
    """The data for a country or a region.

    Shares are proportions, incidence is per person-year, and counts are people, tests or US dollars. A value's
    `resolution` is the step to which it was rounded, and a `censored` one ("<" or ">") holds its limit.

    Attributes:
        name: The place's usual name.
        iso3: A country's ISO code, or None for any other place.
        labelled: Every usable value, by `measure`, `sex`, `ages` and `group`: one series for each, and every
            survey. Its `sample_size` is the effective one. Ranges of age may overlap, and "" is an unstated one.
            A value holds `offset` years after the middle of its `year`: 0.5 for a count on 31 December.
            `headline` marks the series that best stands for ages 15-49, of each indicator that has one. If it is
            `superseded`, a better source's figures for other ages replace it in any model that has those ages.
        population_years: The years in which the population aged 15-49 is known.
        population_values: That population.
        sources: Where it and each headline series came from.
        notes: Warnings for whoever reads a fit.
        demography: The population and its death rates by sex and age, if they are known.
        parent: The ISO code of the country that a region lies in, if that is known.
    """

    name: str
    iso3: str | None
    labelled: pd.DataFrame
    population_years: tuple[float, ...]
    population_values: tuple[float, ...]
    sources: dict[str, str]
    notes: tuple[str, ...] = ()
    demography: Demography | None = None
    parent: str | None = None

    @property
    def table(self) -> pd.DataFrame:
        """The headline series by `indicator`, and then the surveys, whose `sample_size` is the people tested."""
        rows = self.labelled[self.labelled["headline"]]
        rows = rows.assign(indicator=rows["measure"], rank=rows["measure"].map(list(INDICATORS).index))
        rows = rows.sort_values(["survey", "rank", "year"], ignore_index=True)
        return rows.assign(sample_size=rows["sample_size"] * DESIGN_EFFECT)[["indicator", *_TABLE_COLUMNS]]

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

    @property
    def has_own_population(self) -> bool:
        """Whether the user gave the population."""
        return bool(self.demography) and self.demography != un_demography(self.iso3 or "")

    @property
    def labelled_notes(self) -> tuple[str, ...]:
        """Another name for `notes`."""
        return self.notes

    @property
    def table_fault(self) -> str:
        """Why `table` alone must not be fitted, such as a file that gives only women. Usually empty."""
        own = self.own
        if own.empty or own["headline"].any() or self.has_own_population:
            return ""
        names = [Quantity(*labels).name for labels in own[list(Quantity._fields)].itertuples(index=False)]
        files = ", ".join(own["source"].unique())
        return cannot_use(own.assign(indicator=names), files, "a fit without sexes, ages and groups")

    def to_dict(self) -> dict[str, Any]:
        """Plain data that strict JSON holds, and that `from_dict` reads back."""
        parts = {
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
                labelled=pd.DataFrame(content["labelled"]).astype(LABELLED_TYPES),
                population_years=tuple(years.tolist()),
                population_values=tuple(people.tolist()),
                sources=dict(content["sources"]),
                notes=tuple(content["notes"]),
                demography=Demography.from_dict(content["demography"]) if content["demography"] else None,
                parent=content["parent"],
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CountryData) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        return f"<CountryData {self.name}: {', '.join(self.sources)}>"


def with_headlines(labelled: pd.DataFrame, headlines: pd.DataFrame) -> pd.DataFrame:
    """`CountryData.labelled`, from the best series for each set of labels and the best for ages 15-49."""
    parts = [
        labelled.assign(headline=_is_among(labelled, headlines), superseded=False),
        headlines[~_is_among(headlines, labelled)].assign(headline=True, superseded=True),
    ]
    return pd.concat([part[list(LABELLED_TYPES)].astype(LABELLED_TYPES) for part in parts], ignore_index=True)


def _is_among(rows: pd.DataFrame, others: pd.DataFrame) -> NDArray[np.bool_]:
    """Which of the labelled `rows` are figures that `others` have too."""
    known = set(others[_SAME_FIGURE].itertuples(index=False))
    return np.array([figure in known for figure in rows[_SAME_FIGURE].itertuples(index=False)], dtype=bool)


def _stored_table(content: dict[str, Any]) -> pd.DataFrame:
    """Formats 1 and 2 held the headline series as a `table` of their own. Here they get their labels."""
    table = pd.DataFrame(content["table"])
    series = table["indicator"].mask(table["survey"].astype(bool), "surveys")
    return table.assign(
        measure=table["indicator"],
        sex=ALL,
        group=ALL,
        offset=0.0,
        sample_size=table["sample_size"].astype(float) / DESIGN_EFFECT,
        source=series.map(lambda name: content["sources"].get(name, "")),
    )


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    return content | {"labelled": _stored_table(content), "labelled_notes": (), "demography": None, "parent": None}


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """The two tables become one, and so do their notes, less those that a fit now makes for its own model."""
    labelled = with_headlines(pd.DataFrame(content["labelled"]), _stored_table(content))
    of_a_model = re.compile("The model is for ages|only a model with strata|cannot serve as this model's")
    notes = [*(note for note in content["notes"] if not of_a_model.search(note)), *content["labelled_notes"]]
    return content | {"labelled": labelled, "notes": list(dict.fromkeys(notes))}


_FORMAT = Format("The stored table of a country's data", _from_format_1, _from_format_2)
