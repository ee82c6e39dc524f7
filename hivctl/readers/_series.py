"""Choosing one series for each indicator, and putting it in the model's units."""

import math
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hivctl.epi import age_distance
from hivctl.readers._rows import COUNTS, UNITS

# The World Bank prints UNAIDS's "<0.1" as 0.1. Its series are known by their code or their name.
_WORLD_BANK_PREVALENCE = r"sh\.dyn\.aids\.zs|sh\.hiv\.1524\.|prevalence of hiv, (?:total|female|male) \(%"
_WORLD_BANK_FLOOR = 0.1
_UNROUNDED_DIGITS = 5


@dataclass
class Choice:
    """The figures taken for one indicator, where they came from, and what a reader should know of them.

    `notes` concern these very figures. `doubts` are about their source's unit or ages, whichever model is fitted.
    """

    table: pd.DataFrame
    source: str
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def choose(rows: pd.DataFrame) -> Choice:
    """The best of the series in `rows`, all of one measure, with any earlier years that the others have."""
    groups = [group for _, group in rows.groupby(["source", "series", "ages"], sort=False)]
    groups.reverse()  # A tie goes to the file that was given last.
    best, *others = sorted(groups, key=_rank)
    choice = Choice(in_model_units(best), _origin(best), _notes(best))
    for other in others:
        same_ages = other["ages"].iloc[0] == best["ages"].iloc[0]
        # A file may add an earlier round of estimates on purpose, for the years that the latest lacks.
        earlier_round = other["source"].iloc[0] == best["source"].iloc[0] and other["year"].max() < best["year"].max()
        if same_ages and not earlier_round and _disagree(in_model_units(other), choice.table):
            choice.notes.append(
                f"Two {best['measure'].iloc[0]} series disagree. Where they overlap, {_origin(best)} "
                f"is used, and not {_origin(other)}."
            )
        earlier = other[other["year"] < choice.table["year"].min()]
        # Counts of different ages are far apart, and joining them would make a step that never happened.
        if len(earlier) and (same_ages or best["measure"].iloc[0] not in COUNTS):
            choice.table = pd.concat([in_model_units(other).loc[earlier.index], choice.table])
            choice.source += f"; {_years(earlier)} from {_origin(other)}"
            choice.notes += _notes(earlier)
    return choice


def surveys(rows: pd.DataFrame) -> Choice:
    """Every survey in `rows`, once each."""
    groups = [group for _, group in rows.groupby(["source", "measure", "sex", "ages", "group"], sort=False)]
    table = pd.concat(map(in_model_units, groups)).drop_duplicates(["measure", "sex", "ages", "group", "year", "value"])
    return Choice(table, ", ".join(rows["source"].unique()), list(rows["note"].unique()))


def in_model_units(series: pd.DataFrame) -> pd.DataFrame:
    """One series as proportions, rates per person-year, people or dollars, with its `resolution`."""
    scale = series["unit"].map(UNITS).to_numpy(float)
    values = series["value"].to_numpy()
    exact = (series["censored"] == "").to_numpy()
    steps = np.zeros(len(series))
    steps[exact] = rounding_steps(values[exact], count=series["measure"].iloc[0] in COUNTS)
    numbers = {
        "value": values,
        "lower": np.where(series["lower_censored"] == "", series["lower"], np.nan),
        "upper": np.where(series["upper_censored"] == "", series["upper"], np.nan),
        "resolution": steps,
    }
    scaled = {name: [float(f"{x:.14g}") for x in column * scale] for name, column in numbers.items()}
    censored = series["censored"].mask(_at_floor(series), "<")
    return series.assign(**scaled, censored=censored)


def rounding_steps(values: NDArray[np.float64], *, count: bool) -> list[float]:
    """The step to which each value of a series was rounded, or 0 if it was not.

    Trailing zeros are often dropped, so a value is judged with the others of its order of magnitude.
    """
    numbers = [Decimal(f"{value:.12g}").normalize() for value in values]
    finest: dict[int, int] = {}
    for number in filter(None, numbers):
        last_digit = int(number.as_tuple().exponent)
        finest[number.adjusted()] = min(last_digit, finest.get(number.adjusted(), last_digit))
    steps = {}
    for order, place in finest.items():
        if order - place + 1 >= _UNROUNDED_DIGITS:
            steps[order] = 0.0
        elif count:
            steps[order] = 10.0 ** min(place, max(order - 1, 0))
        elif place >= 0 or place == order:
            steps[order] = 10.0 ** min(place, 0, finest.get(order - 1, finest.get(order + 1, 0)))
        else:
            steps[order] = 10.0**place
    for_zero = steps[min(steps)] if steps else 0.0
    return [steps[number.adjusted()] if number else min(for_zero, 1.0) for number in numbers]


def _rank(series: pd.DataFrame) -> tuple[float, float, bool]:
    """Nearest the model's ages first, then the most recent, then one with bounds."""
    return age_distance(series["ages"].iloc[0]), -series["year"].max(), bool(series["lower"].isna().all())


def _disagree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    known = dict(zip(other["year"], other["value"], strict=True))
    pairs = zip(one["year"], one["value"], strict=True)
    return any(year in known and not math.isclose(value, known[year]) for year, value in pairs)


def _at_floor(series: pd.DataFrame) -> pd.Series:
    at_floor = (series["value"] == _WORLD_BANK_FLOOR) & (series["censored"] == "")
    return at_floor & series["series"].str.contains(_WORLD_BANK_PREVALENCE)


def _notes(series: pd.DataFrame) -> list[str]:
    notes = [series["note"].iloc[0]]
    if _at_floor(series).any():
        notes.append("The World Bank prints a prevalence below 0.1% as 0.1, so 0.1 is read as an upper limit.")
    return notes


def _origin(series: pd.DataFrame) -> str:
    first = series.iloc[0]
    from_file = first["row"] > 0 and first["series"] not in ("", first["indicator"])
    return f"{first['source']} ({first['series']})" if from_file else first["source"]


def _years(series: pd.DataFrame) -> str:
    first = series["year"].min()
    last = series["year"].max()
    return f"{first:g}" if first == last else f"{first:g}-{last:g}"
