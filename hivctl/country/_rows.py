"""Which of a place's figures a model is fitted to, so that none counts twice."""

from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from hivctl.country._coverage import Expressions, age_bands, labels_of, usual_ages
from hivctl.country._curves import ONSET
from hivctl.country._indicators import ALL, COUNTS, INDICATORS, OF_CARE, PRIME_AGES, Quantity
from hivctl.country._roughness import scatter, without_unreported
from hivctl.dynamics import Model, System, age_band
from hivctl.readers import CountryData

# The series that a model of ages 15-49, as one block, can be fitted to.
BLOCK_INDICATORS = ("prevalence", "incidence", "art_coverage", "know_status", "plhiv", "new_infections", "aids_deaths")
# Estimates of earlier years are another model's extrapolation, and a model with ages starts here at the earliest.
FIRST_YEAR = 1990
Z_95 = 1.96
# A household survey is worth half as many independent people as it tests. Most test about this many.
DESIGN_EFFECT = 2
USUAL_SAMPLE = 10_000
# Series of a part of the population are smooth estimates, so a figure every few years says all that they have to.
_SPACING = 4
_LABELS = list(Quantity._fields)
# A count says nothing new where its rate is given. Coverage says nothing new where the number on ART is.
_IMPLIED_BY = {"plhiv": "prevalence", "new_infections": "incidence", "art_coverage": "on_art"}
# Key populations' place in the cascade is reported too unevenly to fit.
_OF_KEY_POPULATIONS = ("prevalence", "population", "incidence")


def usable_rows(data: CountryData, model: Model, system: System | None = None) -> pd.DataFrame:
    """A row for each figure, which holds at `time`. `indicator` names the model's output for it."""
    if age_bands(model):
        rows = _labelled_rows(data, model)
    else:
        rows = _block_rows(data, list(filter((system or System(model)).has, BLOCK_INDICATORS)))
        if model.dimensions and len(parts := _labelled_rows(data, model)):
            rows = pd.concat([rows, parts[(parts["sex"] != ALL) | (parts["group"] != ALL)]], ignore_index=True)
    return rows[~(rows["measure"].isin(OF_CARE) & (rows["year"] <= ONSET[0]))]


def passed_over(data: CountryData, used: pd.DataFrame) -> list[str]:
    """A warning for each of the user's measures that is not among the `used` rows, while a published one is."""
    own = data.own
    yours = used["source"].isin(own["source"])
    notes = []
    for (source, measure, group), rows in own.groupby(["source", "measure", "group"], sort=False):
        alike = used["measure"].isin([measure, _IMPLIED_BY.get(str(measure))]) & (used["group"] == group)
        if alike.any() and not (alike & yours).any():
            ages = ", ".join(ages or "not stated" for ages in rows["ages"].unique())
            notes.append(
                f"The {measure} in {source} (ages {ages}) is not used, and a published series is fitted in its place "
                f"({used['source'][alike].iloc[0]}). The model cannot tell those people or years apart, or that "
                "series says the same. Give prevalence, or ages that the model's bands make up."
            )
    return notes


def quantities(rows: pd.DataFrame) -> dict[str, Quantity]:
    """What each indicator in `rows` is."""
    labels = rows[["indicator", "measure", "sex", "stated_ages", "group"]].drop_duplicates("indicator")
    return {name: Quantity(*fields) for name, *fields in labels.itertuples(index=False)}


def _block_rows(data: CountryData, outputs: Collection[str]) -> pd.DataFrame:
    rows = data.table[data.table["indicator"].isin(outputs)]
    for count in ("plhiv", "new_infections", "aids_deaths"):
        # A count for other ages is another quantity, and one whose rate is also given would count twice.
        unfit = (rows["ages"] != PRIME_AGES) | (rows["indicator"] == _IMPLIED_BY.get(count)).any()
        rows = rows[~((rows["indicator"] == count) & unfit)]
    return rows.assign(measure=rows["indicator"], sex=ALL, stated_ages="", group=ALL, time=rows["year"])


def _labelled_rows(data: CountryData, model: Model) -> pd.DataFrame:
    rows = data.labelled.assign(time=data.labelled["year"] + data.labelled["offset"])
    rows = rows[rows["measure"].isin(INDICATORS) & (rows["time"] >= FIRST_YEAR) & ~rows["superseded"]]
    of_everyone = rows["group"] == ALL
    rows = rows[np.where(of_everyone, rows["measure"] != "population", rows["measure"].isin(_OF_KEY_POPULATIONS))]
    rows = _with_errors(_in_model_terms(rows, model))
    rows = pd.concat([rows, pd.DataFrame(_joined_bands(rows, data, model))], ignore_index=True).astype(rows.dtypes)
    rows = _in_model_terms(rows, model).drop_duplicates([*_LABELS, "year", "survey", "value"])

    expressions = Expressions(model)
    series = {}
    for (*labels, survey), group in rows.groupby([*_LABELS, "survey"], sort=False):
        if expressions.has(quantity := Quantity(*labels)):
            series[quantity, survey] = group if survey else _as_estimates(group)
    kept = [_new_evidence(key, series, model) for key in sorted(series, key=_order)]
    rows = pd.concat([rows.iloc[:0], *kept], ignore_index=True)
    names = [Quantity(*labels).name for labels in rows[_LABELS].itertuples(index=False)]
    ages = [ages or usual_ages(model, measure) for measure, ages in zip(rows["measure"], rows["ages"], strict=True)]
    return rows.assign(indicator=pd.Series(names, dtype=str), stated_ages=rows["ages"], ages=pd.Series(ages, dtype=str))


def _as_estimates(rows: pd.DataFrame) -> pd.DataFrame:
    """One series of yearly estimates, in order, with the size of its jumps."""
    rows = without_unreported(rows.drop_duplicates("year").sort_values("year"))
    return rows.assign(scatter=scatter(rows))


def _in_model_terms(rows: pd.DataFrame, model: Model) -> pd.DataFrame:
    """Labels that go without saying are dropped: an indicator's usual ages, and a key population's sex and ages."""
    usual = rows["measure"].map({measure: usual_ages(model, measure) for measure in INDICATORS})
    of_group = rows["group"] != ALL
    whole_group = of_group & rows["ages"].isin([ALL, "15+", PRIME_AGES])
    by_definition = of_group | rows["measure"].isin(["circumcision", "women_share"])
    # Figures for men who sell sex are not those of the women whom a model calls sex workers.
    by_definition &= ~((rows["group"] == "sex_workers") & (rows["sex"] == "male"))
    return rows.assign(
        ages=rows["ages"].mask((rows["ages"] == usual) | whole_group, ""), sex=rows["sex"].mask(by_definition, ALL)
    )


def _with_errors(rows: pd.DataFrame) -> pd.DataFrame:
    """Adds a survey's standard error, from its bounds or else its effective sample."""
    people = rows["sample_size"].fillna(USUAL_SAMPLE / DESIGN_EFFECT * _share_of_adults(rows))
    share = ((rows["value"] * people + 0.5) / (people + 1)).clip(0, 1)
    binomial = np.sqrt(share * (1 - share) / people)
    published = (rows["upper"] - rows["lower"]) / (2 * Z_95)
    return rows.assign(error=published.where(published > 0, binomial))


def _share_of_adults(rows: pd.DataFrame) -> pd.Series:
    """Roughly how much of a whole survey's sample each row rests on."""
    spans = [age_band(ages) or (15, 50) for ages in rows["ages"]]
    years = pd.Series([min(end - start, 35) for start, end in spans], index=rows.index, dtype=float)
    return years / 35 * np.where(rows["sex"] == ALL, 1, 0.5) * np.where(rows["group"] == ALL, 1, 0.1)


def _joined_bands(rows: pd.DataFrame, data: CountryData, model: Model) -> Iterator[dict[str, object]]:
    """Counts and prevalence in bands finer than the model's, joined into the model's own."""
    joinable = rows["measure"].isin([*COUNTS, "prevalence"]) & (rows["group"] == ALL) & (rows["censored"] == "")
    for (measure, sex, year, survey), given in rows[joinable].groupby(["measure", "sex", "year", "survey"]):
        for band in age_bands(model) or [PRIME_AGES]:
            parts = _tiles(given, band)
            if parts is None or data.demography is None:
                continue
            weights = np.ones(len(parts))
            if measure == "prevalence":
                people = np.array([data.demography.population([year], sex, ages)[0] for ages in parts["ages"]])
                weights = people / people.sum()
            value = float(weights @ parts["value"])
            error = float(np.sqrt(weights**2 @ parts["error"] ** 2))
            bounds = {"lower": np.nan, "upper": np.nan}
            if survey:
                bounds = {"lower": max(value - Z_95 * error, 0), "upper": value + Z_95 * error}
            changes = {"ages": band, "value": value, "error": error, "resolution": 0.0, "sample_size": np.nan}
            yield parts.iloc[0].to_dict() | changes | bounds


def _tiles(rows: pd.DataFrame, band: str) -> pd.DataFrame | None:
    """The rows that divide a band among them in steps of five years, unless the band itself is given."""
    first, last = age_band(band) or (0, 0)
    spans = {ages: span for ages in rows["ages"] if (span := age_band(ages)) and first <= span[0] and span[1] <= last}
    if not spans or band in spans:
        return None
    chosen: list[str] = []
    for ages in sorted(spans, key=spans.__getitem__):
        if spans[ages][0] == (spans[chosen[-1]][1] if chosen else first) and spans[ages][0] % 5 == 0:
            chosen.append(ages)
    edges = [spans[ages] for ages in chosen]
    if not chosen or edges[-1][1] != last or any(young[1] != old[0] for young, old in pairwise(edges)):
        return None
    return rows[rows["ages"].isin(chosen)].drop_duplicates("ages")


Key = tuple[Quantity, bool]


def _order(key: Key) -> tuple[object, ...]:
    quantity, survey = key
    return not quantity.is_headline, list(INDICATORS).index(quantity.measure), quantity.group, quantity, survey


def _new_evidence(key: Key, series: dict[Key, pd.DataFrame], model: Model) -> pd.DataFrame:
    """The years of one series that other series do not already give."""
    quantity, survey = key
    rows = series[key]
    alike = {other: found for (other, surveyed), found in series.items() if surveyed == survey}
    if quantity.ages == ALL:
        adults = [found for other, found in alike.items() if other.measure == quantity.measure and other.ages == ""]
        return _outside(rows, adults)
    if survey or not quantity.is_headline:
        rows = rows[~rows["year"].isin(_years_of_parts(quantity, alike, model))]
    if not survey and quantity.measure in _IMPLIED_BY:
        same_people = labels_of(model, quantity)
        stronger = [other for other in alike if other.measure == _IMPLIED_BY[quantity.measure] and other.ages != ALL]
        implied = [alike[other] for other in stronger if labels_of(model, other) == same_people]
        rows = rows if quantity.is_headline and quantity.measure == "art_coverage" else _outside(rows, implied)
    return rows if survey or quantity.is_headline else _thinned(rows)


def _outside(rows: pd.DataFrame, others: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows before or after the years that each of `others` spans."""
    for other in others:
        rows = rows[~rows["year"].between(other["year"].min() - 1, other["year"].max() + 0.5)]
    return rows


def _years_of_parts(quantity: Quantity, alike: dict[Quantity, pd.DataFrame], model: Model) -> list[float]:
    """The years in which narrower series of the same indicator cover all of this one's people."""

    def members(one: Quantity) -> set[str]:
        return set(model.select(**(labels_of(model, one) or {})))

    whole = members(quantity)
    covered: dict[float, set[str]] = {}
    for other, rows in alike.items():
        if other.measure == quantity.measure and other.ages != ALL and (part := members(other)) < whole:
            for year in rows["year"]:
                covered.setdefault(year, set()).update(part)
    return [year for year, people in covered.items() if people == whole]


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """Counting back from the latest figure."""
    kept: list[float] = []
    for year in rows["year"].iloc[::-1]:
        if not kept or kept[-1] - year >= _SPACING:
            kept.append(year)
    return rows[rows["year"].isin(kept)]
