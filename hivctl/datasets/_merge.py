"""Merging layers of figures into what is known of one place."""

import pandas as pd

from hivctl.datasets._country import TABLE_TYPES, CountryData
from hivctl.datasets._places import Place
from hivctl.datasets._rows import INDICATORS, MODEL_AGES, age_note
from hivctl.datasets._series import Choice, choose, surveys

# A plan looks this far past the data unless told otherwise.
_PLAN_YEARS = 20
_SUSPECT_RATIO = 5.0
_SUSPECT_POPULATION = 1.3


def merge(place: Place, layers: list[pd.DataFrame], notes: list[str]) -> CountryData:
    """Take each indicator from the first layer that has it. Surveys add to the estimates."""
    chosen: dict[str, Choice] = {}
    for indicator in INDICATORS:
        offers = [rows[(rows["indicator"] == indicator) & ~rows["survey"]] for rows in layers]
        if offers := [rows for rows in offers if len(rows)]:
            chosen[indicator] = _population(offers) if indicator == "population" else choose(offers[0])
            if len(offers) > 1:
                chosen[indicator].notes.append(_implausible(indicator, chosen[indicator], offers[-1]))
    if surveyed := [rows[rows["survey"]] for rows in layers if rows["survey"].any()]:
        chosen["surveys"] = surveys(surveyed[0])
    people = chosen["population"].table.sort_values("year")
    table = pd.concat(choice.table.sort_values("year") for name, choice in chosen.items() if name != "population")
    notes = notes + [note for choice in chosen.values() for note in choice.notes]
    notes += [_age_note(table), _trend_note(people["year"], table["year"])]
    return CountryData(
        name=place.name,
        iso3=place.iso3 or None,
        table=table.astype(TABLE_TYPES).reset_index(drop=True),
        population_years=tuple(people["year"]),
        population_values=tuple(people["value"]),
        sources={name: choice.source for name, choice in chosen.items()},
        notes=tuple(dict.fromkeys(filter(None, notes))),
    )


def _population(offers: list[pd.DataFrame]) -> Choice:
    """Every count and cost scales with this, so the right ages matter more than whose series it is."""
    choices = [choose(rows) for rows in offers]
    first = choices[0]
    ages = first.table["ages"].iloc[-1]
    right = next((choice for choice in choices[1:] if choice.table["ages"].iloc[-1] == MODEL_AGES), None)
    if right and ages not in ("", MODEL_AGES):
        right.notes.append(f"The population in {first.source} is not that of ages {MODEL_AGES}, and is not used.")
        return right
    if ages != MODEL_AGES:
        first.notes.append(
            f"{age_note('population', ages)} The population in {first.source} is taken as that of ages "
            f"{MODEL_AGES}. If it counts others too, numbers of people and costs are too large.".lstrip()
        )
    return first


def _implausible(indicator: str, choice: Choice, published: pd.DataFrame) -> str:
    """A series far from the published one is more likely in another unit than a new finding."""
    shared = choice.table.merge(choose(published).table.query("value > 0"), on="year")
    ratio = (shared["value_x"] / shared["value_y"]).median()
    most = _SUSPECT_POPULATION if indicator == "population" else _SUSPECT_RATIO
    if shared.empty or 1 / most < ratio < most:
        return ""
    return f"The {indicator} in {choice.source} is {ratio:.2g} times the published one. Check its unit and its ages."


def _age_note(table: pd.DataFrame) -> str:
    names = table["indicator"].mask(table["survey"], "surveys")
    other = [(name, ages) for name, ages in zip(names, table["ages"], strict=True) if ages not in ("", MODEL_AGES)]
    listed = ", ".join(f"{name} ({'all ages' if ages == 'all' else ages})" for name, ages in dict.fromkeys(other))
    return f"The model is for ages {MODEL_AGES}, and these figures are for other ages: {listed}." if other else ""


def _trend_note(known: pd.Series, observed: pd.Series) -> str:
    if len(known) == 1:
        return "The population is known for one year only, and is held constant."
    gaps = [f"before {known.min():g}"] * bool(known.min() > observed.min())
    gaps += [f"after {known.max():g}"] * bool(known.max() < observed.max() + _PLAN_YEARS)
    if not gaps:
        return ""
    return f"There is no population estimate or projection {' or '.join(gaps)}, so its trend is extended."
