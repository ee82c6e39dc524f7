"""The share of diagnoses that were late, from a register's counts by CD4."""

import re

import pandas as pd

from hivctl.epi import is_adult
from hivctl.readers._meaning import describe, plain_words
from hivctl.readers._rows import complete

_STAGES = {
    "aids": r"diagnos\w+ with (concurrent )?aids",
    "low": r"diagnos.*cd4.*((under|below|<) ?200\b|\b0[ -]199\b)",
    "higher": r"diagnos.*cd4.*(\b(200|350)[ -](349|350|499|500)\b|\b(200|350|500) ?(\+|plus)"
    r"|(>=?|over) ?(200|350|500)\b)",
}
# A year says too little if a smaller share of its diagnoses have a CD4 count (assumed).
_LEAST_KNOWN = 0.25
_SAME_PEOPLE = ["source", "country", "iso3", "region", "parent", "sex", "ages", "group", "year"]


def with_late_diagnosis(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, with `late_diagnosis` in place of any counts of diagnoses by CD4.

    As in ECDC's model, those counts leave out people diagnosed with AIDS, and people whose CD4 is not known are taken
    to be like those whose is.
    """
    stages = {label: _stage(label) for label in rows["indicator"].unique()}
    stage = (
        rows["indicator"].map(stages).where(rows["measure"] == "", "").mask(rows["measure"] == "new_diagnoses", "all")
    )
    counted = (stage != "") & (rows["unit"] != "%") & (rows["censored"] == "") & (rows["fault"] == "")
    if not {"low", "higher"} <= set(stage[counted]) or (rows["measure"] == "late_diagnosis").any():
        return rows
    counts = rows[counted].assign(stage=stage).pivot_table("value", _SAME_PEOPLE, "stage", aggfunc="sum")
    with_aids = counts["aids"].fillna(0) if "aids" in counts else 0.0
    known = counts["low"] + counts["higher"]
    everyone = (known + with_aids).clip(lower=counts.get("all"))
    late = (with_aids + (everyone - with_aids) * counts["low"] / known) / everyone
    shares = (100 * late[known >= everyone * _LEAST_KNOWN]).dropna().rename("value").reset_index()
    plain = (shares["sex"] == "all") & (shares["group"] == "all") & shares["ages"].map(is_adult)
    shares["indicator"] = plain.map({True: "late_diagnosis", False: "late diagnoses, from counts by cd4"})
    shares = shares.assign(measure="late_diagnosis", unit="%", series="late diagnoses, from counts by cd4")
    return pd.concat([rows[~counted | (stage == "all")], complete(shares)], ignore_index=True)


def _stage(label: str) -> str:
    if describe(label).unit not in ("", "people"):
        return ""
    return next((stage for stage, pattern in _STAGES.items() if re.search(pattern, plain_words(label))), "")
