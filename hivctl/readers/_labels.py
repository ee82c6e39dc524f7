"""Completing the rows of a source that labels its own figures."""

import pandas as pd

from hivctl.epi import is_adult
from hivctl.readers._places import NOWHERE, Place, find_place, region_of
from hivctl.readers._rows import HEADLINES, complete


def labelled_rows(given: pd.DataFrame, source: str = "") -> pd.DataFrame:
    """Rows with every column, from those of a source that knows what its figures are.

    Args:
        given: A row for each figure, with `iso3`, `year`, `measure`, `value` and `unit`. It may have `region`
            (`iso3` is then the country that the region lies in), `sex`, `ages`, `group`, `lower`, `upper`,
            `censored`, `survey`, the effective `sample_size`, a name as `series`, a caution as `note`, its own
            `source`, `projected` for a year that is a projection and not data, and as `offset` the years from the
            middle of `year` to the time for which the figure holds.
        source: The source of the rows that name none.
    """
    rows = complete(given)
    places = [_place(iso3, region) for iso3, region in zip(rows["iso3"], rows["region"], strict=True)]
    labels = rows[["measure", "sex", "ages", "group"]].itertuples(index=False)
    indicators = pd.Series([_indicator(*label) for label in labels], dtype=str)
    return complete(
        rows.assign(
            country=[place.name for place in places],
            iso3=[place.iso3 for place in places],
            parent=[place.parent for place in places],
            indicator=indicators,
            series=rows["series"].mask(rows["series"] == "", indicators),
            source=rows["source"].mask(rows["source"] == "", source),
            effective=rows["sample_size"].notna(),
        )
    )


def whom(sex: str, ages: str, group: str) -> list[str]:
    """The labels that narrow a figure down, in words."""
    words = [label.replace("_", " ") for label in (group, sex) if label != "all"]
    if ages:
        words.append("all ages" if ages == "all" else f"age {ages}")
    return words


def _place(iso3: str, region: str) -> Place:
    country = find_place(iso3) if iso3 else NOWHERE
    if not region:
        return country
    return region_of(country, region) if iso3 else Place(region, region=region)


def _indicator(measure: str, sex: str, ages: str, group: str) -> str:
    """Only a figure for all adults has an indicator's plain name, so that no other is taken for one."""
    if measure in HEADLINES and sex == group == "all" and is_adult(ages):
        return measure
    return ", ".join([measure, *whom(sex, ages, group)])
