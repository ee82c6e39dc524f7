"""The population aged 15-49, added up from bands of age and sex where it is not given whole."""

import pandas as pd

from hivctl.datasets._checks import checked
from hivctl.datasets._meaning import describe
from hivctl.datasets._rows import COUNT_UNITS, MODEL_AGES, age_span, complete

_MODEL_YEARS_OF_AGE = list(range(15, 50))


def with_summed_population(rows: pd.DataFrame) -> pd.DataFrame:
    """One place's rows, and a population for each year in which its bands cover ages 15-49 exactly once."""
    bands = rows[rows["indicator"].isin([name for name in rows["indicator"].unique() if _is_band(name)])]
    whole = (rows["indicator"] == "population") & (rows["ages"] == MODEL_AGES)
    if bands.empty or whole.any():
        return rows
    checked(bands.assign(indicator="population"))
    sums = []
    for year, group in bands.groupby("year"):
        people: dict[str, list[tuple[range, float]]] = {"": [], "female": [], "male": []}
        for name, value, unit in zip(group["indicator"], group["value"], group["unit"], strict=True):
            first, last = age_span(describe(name).ages)
            people[describe(name).sex].append((range(first, last + 1), value * COUNT_UNITS[unit]))
        if total := _total(people[""]) or (_total(people["female"], people["male"])):
            sums.append({"year": year, "value": total})
    first_band = bands.iloc[0]
    shared = {name: first_band[name] for name in ("country", "iso3", "source", "row", "column")}
    shared |= {"indicator": "population", "ages": MODEL_AGES, "unit": "people", "series": "sum of age groups"}
    return pd.concat([rows, complete([shared | one for one in sums])], ignore_index=True) if sums else rows


def _is_band(label: str) -> bool:
    meaning = describe(label)
    first, last = age_span(meaning.ages)
    within = bool(meaning.ages) and first >= 15 and last <= 49
    return meaning.measure == "population" and meaning.narrowed and not meaning.look_alike and within


def _total(*groups: list[tuple[range, float]]) -> float:
    """The sum over the groups, or 0 if any has a gap. Wider bands that repeat narrower ones are left out."""
    total = 0.0
    for bands in groups:
        covered: set[int] = set()
        for ages, people in sorted(bands, key=lambda band: len(band[0])):
            if covered.isdisjoint(ages):
                covered.update(ages)
                total += people
        if sorted(covered) != _MODEL_YEARS_OF_AGE:
            return 0.0
    return total
