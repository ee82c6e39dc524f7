"""Merging layers of figures into what is known of a place: a better source's series replace their like."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hivctl.epi import INDICATORS, PRIME_AGES, SEXES, age_distance, indicator_names, is_adult
from hivctl.readers._country import LABELLED_TYPES, CountryData, with_headlines
from hivctl.readers._demography import (
    Demography,
    demography_notes,
    find_demography,
    has_bands,
    population_rows,
    un_demography,
)
from hivctl.readers._headings import mentioned_measure
from hivctl.readers._places import Place
from hivctl.readers._rows import COUNTS, DESIGN_EFFECT, INTERVAL_ERRORS, UNITS, age_note, is_demographic, series_names

_LABELS = ["measure", "sex", "ages", "group"]
# Successive rounds of estimates commonly differ by up to this factor (assumed).
_SAME_EPIDEMIC = 1.1
# A plan looks this far past the data unless told otherwise.
_PLAN_YEARS = 20
# A series that is this many times the published one is more likely in another unit than a new finding.
_SUSPECT_RATIO = 5.0
_SUSPECT_POPULATION = 1.3

# The World Bank prints UNAIDS's "<0.1" as 0.1. Its series are known by their code or their name.
_WORLD_BANK_PREVALENCE = r"sh\.dyn\.aids\.zs|sh\.hiv\.1524\.|prevalence of hiv, (?:total|female|male) \(%"
_WORLD_BANK_FLOOR = 0.1
_UNROUNDED_DIGITS = 5


@dataclass
class Layers:
    """The rows for one place, by source. Each list runs from the most to the least preferred.

    `own` are the user's, and `published` are downloaded or built in. `with_strata` are the same again, each
    with the series that only a model with strata takes. `unread` are the user's rows that no model can use.
    """

    place: Place
    own: list[pd.DataFrame] = field(default_factory=list)
    published: list[pd.DataFrame] = field(default_factory=list)
    with_strata: list[pd.DataFrame] = field(default_factory=list)
    unread: list[pd.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def prefer(self, rows: pd.DataFrame, strata: pd.DataFrame) -> None:
        """Put a published source ahead of the other published ones."""
        self.published.insert(0, rows)
        self.with_strata.insert(0, pd.concat([rows, strata], ignore_index=True))

    def has_epidemic(self, *further: str) -> bool:
        """Whether anything tells of the epidemic's size, such as anyone's prevalence, or a `further` measure."""
        telling = ["prevalence", "plhiv", "new_diagnoses", *further]
        return any(rows["measure"].isin(telling).any() for rows in self.own + self.with_strata)


@dataclass
class Choice:
    """The figures taken for one indicator, where they came from, and what a reader should know of them.

    `notes` concern these very figures. `doubts` are about their source's unit or ages, whichever model is fitted.
    """

    table: pd.DataFrame
    source: str
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


class Slot(NamedTuple):
    """The series that stand in for each other, so that a better source's replaces a lesser one's."""

    measure: str
    sex: str
    ages: str
    group: str
    survey: bool


def merge(layers: Layers) -> CountryData | None:
    """Take each series from the first layer that has it. Without a population there is no result."""
    place = layers.place
    counted = layers.own if un_demography(place.iso3) else layers.own + layers.published
    demography = find_demography(place.iso3, place.parent, counted)
    chosen = _headlines(layers.own + layers.published + _fallback_population(layers, demography))
    if "population" not in chosen:
        return None
    people = chosen["population"].table.sort_values("year")
    if demography and len(people) > 1 and any(map(has_bands, layers.own)):
        people = _continued(people, demography)
    labelled, notes = _labelled(layers.own + layers.with_strata)
    headlines = pd.concat((choice.table for choice in chosen.values()), ignore_index=True)
    headlines = headlines[~is_demographic(headlines)]
    labelled = with_headlines(labelled, headlines.assign(sample_size=_effective_sizes(headlines)))
    notes += [note for choice in chosen.values() for note in (*choice.notes, *choice.doubts)]
    notes += [*demography_notes(layers.own), *_replaced(layers, labelled)]
    notes.append(_trend_note(people["year"], headlines["year"]))
    return CountryData(
        name=place.name,
        iso3=place.iso3 or None,
        labelled=labelled,
        population_years=tuple(people["year"]),
        population_values=tuple(people["value"]),
        sources={name: choice.source for name, choice in chosen.items()},
        notes=tuple(dict.fromkeys(filter(None, layers.notes + notes))),
        demography=demography,
        parent=place.parent or None,
    )


def _labelled(layers: list[pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """Each series from the first layer that has its like, and the notes on them."""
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
    table = pd.concat(tables) if tables else pd.DataFrame(columns=list(LABELLED_TYPES))
    return table.sort_values([*_LABELS, "survey", "year"], kind="stable", ignore_index=True), notes


def _one_layer(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[tuple[tuple, str]]]:
    """A layer's best series for each set of labels and all its surveys, with the notes on each."""
    tables = []
    notes = []
    for label, series in rows.groupby([*_LABELS, "survey"], sort=False):
        surveyed = label[-1]
        choice = _surveys(series) if surveyed else _choose(series)
        tables.append(choice.table)
        notes += [(label, note) for note in choice.notes]
    if not tables:
        return rows, notes
    table = pd.concat(tables, ignore_index=True)
    return table.assign(sample_size=_effective_sizes(table)), notes


def _slot(measure: str, sex: str, ages: str, group: str, survey: bool) -> Slot:
    """What is for one sex by definition, or for a key population, is one series however its people are labelled."""
    if group != "all" or INDICATORS[measure].sex in SEXES:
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
    of_size = table["measure"].isin(indicator_names(lambda one: one.of_size))
    return (of_size & (table["group"] == "all") & ~table["survey"]).to_numpy()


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


def _fallback_population(layers: Layers, demography: Demography | None) -> list[pd.DataFrame]:
    """The last resort for the population aged 15-49, or else what the user's own is compared with."""

    def gives_it(group: list[pd.DataFrame]) -> bool:
        return any(((rows["indicator"] == "population") & rows["ages"].isin(["", PRIME_AGES])).any() for rows in group)

    if gives_it(layers.published):
        return []
    behind = un_demography(layers.place.iso3) if gives_it(layers.own) else demography
    return [population_rows(behind)] if behind else []


def _continued(people: pd.DataFrame, demography: Demography) -> pd.DataFrame:
    """A population that is known by age is carried on by its cohorts, which is better than by its trend."""
    every = population_rows(demography)
    outside = every[~every["year"].between(people["year"].min() - 1, people["year"].max() + 1)]
    return pd.concat([people, outside]).sort_values("year")


def _headlines(layers: list[pd.DataFrame]) -> dict[str, Choice]:
    """The series that best stands for ages 15-49, of each headline indicator. Surveys add to the estimates."""
    chosen: dict[str, Choice] = {}
    for indicator in indicator_names(lambda one: one.headline):
        offers = [rows[(rows["indicator"] == indicator) & ~rows["survey"]] for rows in layers]
        if offers := [rows for rows in offers if len(rows)]:
            chosen[indicator] = _population(offers) if indicator == "population" else _choose(offers[0])
            if len(offers) > 1:
                chosen[indicator].doubts.append(_implausible(indicator, chosen[indicator], offers[-1]))
    for rows in layers:
        surveyed = rows[(rows["indicator"] == "prevalence") & rows["survey"]]
        if len(surveyed) and "surveys" not in chosen:
            chosen["surveys"] = _surveys(surveyed)
    return chosen


def _population(offers: list[pd.DataFrame]) -> Choice:
    """Every count and cost scales with this, so the right ages matter more than whose series it is."""
    choices = [_choose(rows) for rows in offers]
    first = choices[0]
    ages = first.table["ages"].iloc[-1]
    right = next((choice for choice in choices[1:] if choice.table["ages"].iloc[-1] == PRIME_AGES), None)
    if right and ages not in ("", PRIME_AGES):
        scaled = right.source.startswith(first.table["source"].iloc[-1])
        outcome = "so an age structure is scaled to it" if scaled else "and is not used by a model without ages"
        right.notes.append(f"The population in {first.source} is not that of ages {PRIME_AGES}, {outcome}.")
        return right
    if ages != PRIME_AGES:
        first.doubts.append(
            f"{age_note('population', ages)} The population in {first.source} is taken as that of ages "
            f"{PRIME_AGES}. If it counts others too, numbers of people and costs are too large.".lstrip()
        )
    return first


def _implausible(indicator: str, choice: Choice, published: pd.DataFrame) -> str:
    shared = choice.table.merge(_choose(published).table.query("value > 0"), on="year")
    ratio = (shared["value_x"] / shared["value_y"]).median()
    most = _SUSPECT_POPULATION if indicator == "population" else _SUSPECT_RATIO
    if shared.empty or 1 / most < ratio < most:
        return ""
    return f"The {indicator} in {choice.source} is {ratio:.2g} times the published one. Check its unit and its ages."


def _replaced(layers: Layers, labelled: pd.DataFrame) -> list[str]:
    """A warning for each of the user's series that goes unused while a published one is fitted in its place."""
    if not layers.own and not layers.unread:
        return []
    rows = pd.concat(layers.own + layers.unread, ignore_index=True)
    rows = rows[(rows["group"] == "all") | (rows["measure"] != "population")]
    sources = dict(labelled[labelled["group"] == "all"].groupby("measure")["source"].first())
    used = set(rows["measure"][rows["fault"] == ""])
    mentioned = {label: mentioned_measure(label) for label in rows["indicator"].unique()}
    about = rows["measure"].mask(rows["measure"] == "", rows["indicator"].map(mentioned))
    notes = []
    for measure, unused in rows.groupby(about):
        if measure in sources and measure not in used:
            notes.append(
                f"{series_names(unused)} in {unused['source'].iloc[0]} cannot serve as this model's {measure}, so the "
                f"published series is fitted in its place ({sources[str(measure)]}). See how the file is read with "
                "hivctl data."
            )
    return notes


def _trend_note(known: pd.Series, observed: pd.Series) -> str:
    if len(known) == 1:
        return "The population is known for one year only, and is held constant in a model without ages."
    gaps = []
    if known.min() > observed.min():
        gaps.append(f"before {known.min():g}")
    if known.max() < observed.max() + _PLAN_YEARS:
        gaps.append(f"after {known.max():g}")
    if not gaps:
        return ""
    return f"There is no population estimate or projection {' or '.join(gaps)}, so its trend is extended."


def _choose(rows: pd.DataFrame) -> Choice:
    """The best of the series in `rows`, all of one measure, with any earlier years that the others have."""
    groups = [group for _, group in rows.groupby(["source", "series", "ages"], sort=False)]
    groups.reverse()  # A tie goes to the file that was given last.
    best, *others = sorted(groups, key=_rank)
    choice = Choice(_in_model_units(best), _origin(best), _notes(best))
    for other in others:
        same_ages = other["ages"].iloc[0] == best["ages"].iloc[0]
        # A file may add an earlier round of estimates on purpose, for the years that the latest lacks.
        earlier_round = other["source"].iloc[0] == best["source"].iloc[0] and other["year"].max() < best["year"].max()
        if same_ages and not earlier_round and _disagree(_in_model_units(other), choice.table):
            choice.notes.append(
                f"Two {best['measure'].iloc[0]} series disagree. Where they overlap, {_origin(best)} "
                f"is used, and not {_origin(other)}."
            )
        earlier = other[other["year"] < choice.table["year"].min()]
        # Counts of different ages are far apart, and joining them would make a step that never happened.
        if len(earlier) and (same_ages or best["measure"].iloc[0] not in COUNTS):
            choice.table = pd.concat([_in_model_units(other).loc[earlier.index], choice.table])
            choice.source += f"; {_years(earlier)} from {_origin(other)}"
            choice.notes += _notes(earlier)
    return choice


def _surveys(rows: pd.DataFrame) -> Choice:
    """Every survey in `rows`, once each."""
    groups = [group for _, group in rows.groupby(["source", "measure", "sex", "ages", "group"], sort=False)]
    table = pd.concat(map(_in_model_units, groups)).drop_duplicates(
        ["measure", "sex", "ages", "group", "year", "value"]
    )
    return Choice(table, ", ".join(rows["source"].unique()), list(rows["note"].unique()))


def _in_model_units(series: pd.DataFrame) -> pd.DataFrame:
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
