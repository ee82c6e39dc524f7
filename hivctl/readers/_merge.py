"""Merging layers of figures into what is known of one place."""

from dataclasses import dataclass, field

import pandas as pd

from hivctl.readers._country import TABLE_TYPES, CountryData
from hivctl.readers._demography import Demography, un_demography
from hivctl.readers._meaning import mentioned_measure
from hivctl.readers._places import Place
from hivctl.readers._population import demography_notes, find_demography, has_bands, population_rows
from hivctl.readers._rows import DESIGN_EFFECT, INDICATORS, MODEL_AGES, age_note, complete, is_demographic
from hivctl.readers._select import cannot_use, holdings
from hivctl.readers._series import Choice, choose, surveys
from hivctl.readers._strata import choose_labelled

# A plan looks this far past the data unless told otherwise.
_PLAN_YEARS = 20
# A series that is this many times the published one is more likely in another unit than a new finding.
_SUSPECT_RATIO = 5.0
_SUSPECT_POPULATION = 1.3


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

    def has(self, *measures: str) -> bool:
        """Whether any of these is known for the general population."""
        layers = self.own + self.with_strata
        return any((rows["measure"].isin(measures) & (rows["group"] == "all")).any() for rows in layers)


def merge(layers: Layers) -> CountryData | None:
    """Take each series from the first layer that has it. Without a population there is no result."""
    place = layers.place
    counted = layers.own if un_demography(place.iso3) else layers.own + layers.published
    demography = find_demography(place.iso3, place.parent, counted)
    chosen = _indicators(layers.own + layers.published + _population_behind(layers, demography))
    if "population" not in chosen:
        return None
    people = chosen["population"].table.sort_values("year")
    if demography and len(people) > 1 and any(map(has_bands, layers.own)):
        people = _continued(people, demography)
    table = _table([choice.table for name, choice in chosen.items() if name != "population"])
    notes = [note for choice in chosen.values() for note in choice.notes]
    notes += _replaced(layers, "indicator", {name: choice.source for name, choice in chosen.items()})
    notes += _only_for_strata(layers)
    notes += [_age_note(table), _trend_note(people["year"], table["year"])]
    labelled, labelled_notes = choose_labelled(layers.own + layers.with_strata)
    first_sources = dict(labelled[labelled["group"] == "all"].groupby("measure")["source"].first())
    labelled_notes += demography_notes(layers.own)
    labelled_notes += _replaced(layers, "measure", first_sources)
    labelled_notes += [note for name, choice in chosen.items() for note in choice.doubts]
    return CountryData(
        name=place.name,
        iso3=place.iso3 or None,
        table=table,
        population_years=tuple(people["year"]),
        population_values=tuple(people["value"]),
        sources={name: choice.source for name, choice in chosen.items()},
        notes=_distinct(layers.notes + notes + [note for choice in chosen.values() for note in choice.doubts]),
        labelled=labelled,
        labelled_notes=_distinct(layers.notes + labelled_notes),
        demography=demography,
        parent=place.parent or None,
        table_fault=_table_fault(layers),
    )


def _table_fault(layers: Layers) -> str:
    """Files that give nothing to a model without strata are a mistake if that is the model, and not passed over."""
    if not layers.own:
        return ""
    own = pd.concat(layers.own, ignore_index=True)
    if (own["indicator"].isin(INDICATORS) | is_demographic(own)).any():
        return ""
    return cannot_use(own, ", ".join(own["source"].unique()), "a fit without sexes, ages and groups")


def _population_behind(layers: Layers, demography: Demography | None) -> list[pd.DataFrame]:
    """The last resort for the population aged 15-49, or else what the user's own is compared with."""

    def gives_it(group: list[pd.DataFrame]) -> bool:
        return any(((rows["indicator"] == "population") & rows["ages"].isin(["", MODEL_AGES])).any() for rows in group)

    if gives_it(layers.published):
        return []
    behind = un_demography(layers.place.iso3) if gives_it(layers.own) else demography
    return [population_rows(behind)] if behind else []


def _continued(people: pd.DataFrame, demography: Demography) -> pd.DataFrame:
    """A population that is known by age is carried on by its cohorts, which is better than by its trend."""
    every = population_rows(demography)
    outside = every[~every["year"].between(people["year"].min() - 1, people["year"].max() + 1)]
    return pd.concat([people, outside]).sort_values("year")


def _indicators(layers: list[pd.DataFrame]) -> dict[str, Choice]:
    """One series for each indicator. Surveys add to the estimates."""
    chosen: dict[str, Choice] = {}
    for indicator in INDICATORS:
        offers = [rows[(rows["indicator"] == indicator) & ~rows["survey"]] for rows in layers]
        if offers := [rows for rows in offers if len(rows)]:
            chosen[indicator] = _population(offers) if indicator == "population" else choose(offers[0])
            if len(offers) > 1:
                chosen[indicator].doubts.append(_implausible(indicator, chosen[indicator], offers[-1]))
    for rows in layers:
        surveyed = rows[(rows["indicator"] == "prevalence") & rows["survey"]]
        if len(surveyed) and "surveys" not in chosen:
            chosen["surveys"] = surveys(surveyed)
    return chosen


def _table(series: list[pd.DataFrame]) -> pd.DataFrame:
    """`CountryData.table`, whose sample sizes are people tested."""
    if not series:
        return complete([]).assign(resolution=0.0)[list(TABLE_TYPES)].astype(TABLE_TYPES)
    table = pd.concat((one.sort_values("year") for one in series), ignore_index=True)
    tested = table["sample_size"].mask(table["effective"], table["sample_size"] * DESIGN_EFFECT)
    return table.assign(sample_size=tested)[list(TABLE_TYPES)].astype(TABLE_TYPES)


def _population(offers: list[pd.DataFrame]) -> Choice:
    """Every count and cost scales with this, so the right ages matter more than whose series it is."""
    choices = [choose(rows) for rows in offers]
    first = choices[0]
    ages = first.table["ages"].iloc[-1]
    right = next((choice for choice in choices[1:] if choice.table["ages"].iloc[-1] == MODEL_AGES), None)
    if right and ages not in ("", MODEL_AGES):
        scaled = right.source.startswith(first.table["source"].iloc[-1])
        outcome = "so an age structure is scaled to it" if scaled else "and is not used"
        right.notes.append(f"The population in {first.source} is not that of ages {MODEL_AGES}, {outcome}.")
        return right
    if ages != MODEL_AGES:
        first.doubts.append(
            f"{age_note('population', ages)} The population in {first.source} is taken as that of ages "
            f"{MODEL_AGES}. If it counts others too, numbers of people and costs are too large.".lstrip()
        )
    return first


def _implausible(indicator: str, choice: Choice, published: pd.DataFrame) -> str:
    shared = choice.table.merge(choose(published).table.query("value > 0"), on="year")
    ratio = (shared["value_x"] / shared["value_y"]).median()
    most = _SUSPECT_POPULATION if indicator == "population" else _SUSPECT_RATIO
    if shared.empty or 1 / most < ratio < most:
        return ""
    return f"The {indicator} in {choice.source} is {ratio:.2g} times the published one. Check its unit and its ages."


def _replaced(layers: Layers, column: str, sources: dict[str, str]) -> list[str]:
    """A warning for each of the user's series that goes unused while a published one is fitted in its place.

    `column` is "indicator" or "measure": whichever the model finds its series by.
    """
    if not layers.own and not layers.unread:
        return []
    rows = pd.concat(layers.own + layers.unread, ignore_index=True)
    rows = rows[(rows["group"] == "all") | (rows["measure"] != "population")]
    used = set(rows[column][rows["fault"] == ""])
    mentioned = {label: mentioned_measure(label) for label in rows["indicator"].unique()}
    about = rows["measure"].mask(rows["measure"] == "", rows["indicator"].map(mentioned))
    notes = []
    for measure, unused in rows.groupby(about):
        if measure in sources and measure not in used:
            notes.append(
                f"{holdings(unused)} in {unused['source'].iloc[0]} cannot serve as this model's {measure}, so the "
                f"published series is fitted in its place ({sources[str(measure)]}). See how the file is read with "
                "hivctl data."
            )
    return notes


def _only_for_strata(layers: Layers) -> list[str]:
    """A warning for each of the user's files that a model without strata takes nothing from."""
    notes = []
    for rows in layers.own:
        useful = rows["indicator"].isin(INDICATORS) | is_demographic(rows)
        for source, any_useful in useful.groupby(rows["source"], sort=False).any().items():
            if not any_useful:
                notes.append(
                    f"{source} is not used, as only a model with strata, such as national, can fit its series."
                )
    return notes


def _distinct(notes: list[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, notes)))


def _age_note(table: pd.DataFrame) -> str:
    names = table["indicator"].mask(table["survey"], "surveys")
    other = [(name, ages) for name, ages in zip(names, table["ages"], strict=True) if ages not in ("", MODEL_AGES)]
    listed = ", ".join(f"{name} ({'all ages' if ages == 'all' else ages})" for name, ages in dict.fromkeys(other))
    return f"The model is for ages {MODEL_AGES}, and these figures are for other ages: {listed}." if other else ""


def _trend_note(known: pd.Series, observed: pd.Series) -> str:
    if len(known) == 1:
        return "The population is known for one year only, and is held constant."
    gaps = []
    if known.min() > observed.min():
        gaps.append(f"before {known.min():g}")
    if known.max() < observed.max() + _PLAN_YEARS:
        gaps.append(f"after {known.max():g}")
    if not gaps:
        return ""
    return f"There is no population estimate or projection {' or '.join(gaps)}, so its trend is extended."
