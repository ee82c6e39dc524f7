"""Choosing a place's series by sex, age and group, from layers of sources."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hivctl.readers._country import LABELLED_TYPES, no_labelled_rows
from hivctl.readers._demography import SEXES
from hivctl.readers._rows import DESIGN_EFFECT, INTERVAL_ERRORS, is_adult, is_demographic
from hivctl.readers._series import choose, surveys

_LABELS = ["measure", "sex", "ages", "group"]
# Measures that grow with the size of an epidemic, so that two sources which disagree on it cannot be mixed.
_OF_SIZE = ("prevalence", "plhiv", "on_art", "new_infections", "aids_deaths")
# Successive rounds of estimates commonly differ by up to this factor (assumed).
_SAME_EPIDEMIC = 1.1


class Slot(NamedTuple):
    """The series that stand in for each other, so that a better source's replaces a lesser one's."""

    measure: str
    sex: str
    ages: str
    group: str
    survey: bool


def choose_labelled(layers: list[pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """`CountryData.labelled` and its notes. Each series comes from the first layer that has its like."""
    tables: list[pd.DataFrame] = []
    notes: list[str] = []
    taken: set[Slot] = set()
    for rows in layers:
        offered, cautions = _one_layer(rows[(rows["measure"] != "") & ~is_demographic(rows)])
        if offered.empty:
            continue
        slots = [_slot(*label) for label in offered[[*_LABELS, "survey"]].itertuples(index=False)]
        wanted = np.array([slot not in taken for slot in slots])
        if tables and (ratio := _size_ratio(tables[0], offered)):
            clashing = wanted & _follows_size(offered)
            if clashing.any():
                notes.append(_size_note(tables[0], offered[clashing], ratio))
            wanted &= ~clashing
        tables.append(offered[wanted])
        notes += [note for label, note in cautions if _slot(*label) not in taken]
        taken.update(slots)
        if {Slot("plhiv", sex, "adults", "all", survey=False) for sex in SEXES} <= taken:
            taken.add(Slot("women_share", "all", "adults", "all", survey=False))
    if not tables:
        return no_labelled_rows(), notes
    table = pd.concat(tables).sort_values([*_LABELS, "survey", "year"], kind="stable")
    return table[list(LABELLED_TYPES)].astype(LABELLED_TYPES).reset_index(drop=True), notes


def _one_layer(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[tuple[tuple, str]]]:
    """A layer's best series for each set of labels and all its surveys, with the notes on each."""
    tables = []
    notes = []
    for label, series in rows.groupby([*_LABELS, "survey"], sort=False):
        surveyed = label[-1]
        choice = surveys(series) if surveyed else choose(series)
        tables.append(choice.table)
        notes += [(label, note) for note in choice.notes]
    if not tables:
        return rows, notes
    table = pd.concat(tables, ignore_index=True)
    return table.assign(sample_size=_effective_sizes(table)), notes


def _slot(measure: str, sex: str, ages: str, group: str, survey: bool) -> Slot:
    if group != "all" or measure == "circumcision":
        return Slot(measure, "", "", group, survey=False)
    return Slot(measure, sex, "adults" if is_adult(ages) else ages, group, survey)


def _effective_sizes(table: pd.DataFrame) -> pd.Series:
    """From the people tested, or failing that from the width of a survey's interval."""
    sizes = table["sample_size"].where(table["effective"], table["sample_size"] / DESIGN_EFFECT)
    share = table["value"]
    # A lower bound of zero may have been cut off there.
    half_width = ((table["upper"] - table["lower"]) / 2).where(table["lower"] > 0, table["upper"] - share)
    implied = share * (1 - share) * (INTERVAL_ERRORS / half_width) ** 2
    return sizes.fillna(implied.where(table["survey"] & (implied > 0) & np.isfinite(implied)))


def _follows_size(table: pd.DataFrame) -> np.ndarray:
    return (table["measure"].isin(_OF_SIZE) & (table["group"] == "all") & ~table["survey"]).to_numpy()


def _size_ratio(preferred: pd.DataFrame, other: pd.DataFrame) -> float | None:
    """How many times larger the preferred source makes the epidemic, or None if the two agree."""
    sides = []
    for table in (preferred, other):
        exact = table["measure"].isin(["prevalence", "plhiv"]) & (table["censored"] == "") & (table["value"] > 0)
        adults = table[_follows_size(table) & exact & table["ages"].map(is_adult)]
        sides.append(adults.assign(ages=adults["ages"].replace("", "15-49")))
    shared = sides[0].merge(sides[1], on=[*_LABELS, "year"])
    if shared.empty:
        return None
    ratio = float((shared["value_x"] / shared["value_y"]).median())
    return None if 1 / _SAME_EPIDEMIC <= ratio <= _SAME_EPIDEMIC else ratio


def _size_note(preferred: pd.DataFrame, dropped: pd.DataFrame, ratio: float) -> str:
    sources = ", ".join(preferred["source"][_follows_size(preferred)].unique())
    return (
        f"The epidemic in {sources} is {ratio:.2f} times the size of the published one, so the published "
        f"{', '.join(dropped['measure'].unique())} would contradict it, and are not used."
    )
