"""Deciding what a series measures, and for whom, from its label and the words around it."""

import re
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple

from hivctl.readers import _vocabulary as words
from hivctl.readers._cells import tidy
from hivctl.readers._entries import Cell, CellSeries
from hivctl.readers._file_names import read_file_name
from hivctl.readers._labels import whom
from hivctl.readers._meaning import Meaning, describe, is_of_aids, mentioned_measure, plain_words
from hivctl.readers._sheets import Sheet

# A title with more words than this that are not understood is a credit or a remark.
_MOST_UNREAD_IN_A_TITLE = 3


class Naming(NamedTuple):
    """A series' meaning, the words that it rests on, and any caution about it."""

    meaning: Meaning
    label: str
    note: str = ""
    by_file_name: bool = False
    by_option: bool = False


class Surroundings(NamedTuple):
    """What stands around a table's series.

    `divided_by` has those of "sex", "ages" and "group" that the table itself tells apart, which nothing around it
    can then overrule. It has `one_kind` of column if they differ in no more than those.
    """

    sheet: Sheet
    titles: list[str]
    divided_by: frozenset[str]
    one_kind: bool


@dataclass
class NamedSeries:
    """A series, where it is, and what it means."""

    sheet: Sheet
    series: CellSeries
    name: Naming

    @property
    def measure(self) -> str:
        """What the figures measure, if any model can use them, or an empty string."""
        return self.name.meaning.usable

    @property
    def indicator(self) -> str:
        """The measure, if a model without strata can use the figures, or an empty string."""
        return self.name.meaning.indicator

    @property
    def essential(self) -> bool:
        """Whether a fault in the figures is reason to refuse the file, and not only to leave the series out."""
        return bool(self.indicator) or (self.measure == "population" and not self.name.meaning.group)

    def where(self, cell: Cell) -> str:
        """The position of one of the series' cells."""
        heading = f" ({self.name.label[:80]})" if self.name.label else ""
        return self.sheet.where(cell.row, cell.column) + heading


def name_series(label: str, around: Surroundings) -> Naming:
    """What a series is. Titles and the names of the sheet and the file add what its label leaves out."""
    name = _by_table(label, around)
    if not name.meaning.measure and not name.meaning.look_alike and not name.meaning.unread and around.one_kind:
        text = read_file_name(around.sheet.file_name).text
        if _names_something(text):
            name = _by_file_name(name, text, around.sheet)
    return _for_whom_the_file_says(name, around)


def _by_table(label: str, around: Surroundings) -> Naming:
    """What the label, the titles and the sheet's name say."""
    own = describe(label)
    label = tidy(words.ADDRESS.sub("", label)).lower()
    context = [text for text in (*reversed(around.titles), around.sheet.name) if text]
    if own.part:
        # It reads like a bound, as "low birthweight" does, but it is the bound of nothing.
        return Naming(own._replace(look_alike=True, vague=False), label)
    if own.measure:
        name = _qualified(Naming(own, label), context, around)
        if own.unread and name.meaning.usable:
            note = f"{label!r} in {around.sheet.source} is read as {own.measure}. Check that it is."
            return name._replace(note=note)
        return name
    if own.unread or own.look_alike:
        return Naming(own, label)
    for text in context:
        if _names_something(text):
            name = _qualified(_joined(text, label), context, around)
            return name._replace(label=label) if name.meaning.indicator else name
    return _qualified(Naming(own, label), context, around)


def _by_file_name(name: Naming, text: str, sheet: Sheet) -> Naming:
    """The measure from the file's name, with the labels that the table has already given."""
    known = name.meaning
    said = _joined(text, name.label).meaning
    meaning = said._replace(
        unit=known.unit or said.unit,
        sex=known.sex or said.sex,
        ages=known.ages or said.ages,
        group=known.group or said.group,
    )
    stem = tidy(PurePath(sheet.file_name).stem).lower()
    label = name.label if meaning.indicator else ", ".join(filter(None, (stem, name.label)))
    note = f"{sheet.source} does not say what it holds, so its name is taken to mean {meaning.measure}."
    return Naming(meaning, label, note if meaning.usable else "", by_file_name=True)


def _joined(text: str, label: str) -> Naming:
    """A label under a title that names the measure."""
    own = describe(label)
    meaning = describe(f"{text}, {label}")
    if not meaning.measure and describe(text).measure and not own.unit:
        meaning = describe(text)
    meaning = meaning._replace(sex=own.sex or meaning.sex, ages=own.ages or meaning.ages)
    return Naming(meaning, ", ".join(filter(None, (tidy(text).lower(), label))))


def _for_whom_the_file_says(name: Naming, around: Surroundings) -> Naming:
    """Add the sex, the ages and the group that only the file's name states."""
    said = read_file_name(around.sheet.file_name)
    meaning = name.meaning
    mentioned = mentioned_measure(said.text)
    stated = {"sex": said.sex, "ages": said.ages, "group": said.group}
    if describe(said.text).adult and mentioned not in ("", meaning.measure):
        stated["ages"] = ""
    if words.BOTH_SEXES.search(plain_words(name.label)) or "women_share" in (meaning.measure, mentioned):
        stated["sex"] = ""
    added = {label: text for label, text in stated.items() if text and _is_open(label, meaning, around)}
    changed = meaning._replace(sex=added.get("sex", meaning.sex), ages=added.get("ages", meaning.ages))
    changed = changed._replace(group=added.get("group", meaning.group))
    same_measure = bool(meaning.measure) and mentioned == meaning.measure
    others = said.other_people and not around.divided_by and not meaning.narrowed
    others = others or _counts_aids(said.text, name)
    if others or (same_measure and not changed.narrowed and _speaks_of_others(said.text, changed)):
        changed = changed._replace(look_alike=True, vague=False)
    if changed._replace(ages=meaning.ages) == meaning and changed.adult == meaning.adult:
        return name._replace(meaning=changed)
    stem = tidy(PurePath(around.sheet.file_name).stem).lower()
    label = name.label if stem in name.label else ", ".join(filter(None, (stem, name.label)))
    labels = ", ".join(whom(changed.sex or "all", changed.ages, changed.group or "all"))
    people = "people or cases that no model has" if changed.look_alike else labels
    note = f"From its name, {around.sheet.source} is taken to be for {people}. If it is not, rename it."
    return name._replace(meaning=changed, label=label, note=note)


def _is_open(label: str, meaning: Meaning, around: Surroundings) -> bool:
    return not getattr(meaning, label) and label not in around.divided_by


def _qualified(name: Naming, context: list[str], around: Surroundings) -> Naming:
    """Add the unit, the ages or the subgroup from the lines that speak of this series or of every series."""
    meaning = name.meaning
    label = name.label
    for text in context:
        said = describe(text)
        same = bool(meaning.measure) and mentioned_measure(text) == meaning.measure
        if _names_a_measure(text) and not same:
            continue
        if not meaning.unit and said.unit != "people" and (same or len(said.unread) <= 2):
            meaning = meaning._replace(unit=said.unit)
        if not (same or text is around.sheet.name or not _is_prose(text)):
            continue
        narrower = _with_labels(meaning, text, around)
        if _counts_aids(text, name) or (not meaning.look_alike and _speaks_of_others(text, narrower)):
            narrower = narrower._replace(look_alike=True)
        if narrower.narrowed and not meaning.narrowed:
            label = ", ".join(filter(None, (tidy(text).lower(), label)))
        meaning = narrower
    return name._replace(meaning=meaning, label=label)


def _with_labels(meaning: Meaning, title: str, around: Surroundings) -> Meaning:
    """A title's sex, ages and group, where the series has none of its own."""
    said = describe(title)
    if _is_open("sex", meaning, around) and meaning.measure != "women_share":
        meaning = meaning._replace(sex=said.sex)
    if _is_open("group", meaning, around):
        meaning = meaning._replace(group=said.group)
    if not meaning.ages and (said.adult or "ages" not in around.divided_by):
        meaning = meaning._replace(ages=said.ages)
    return meaning


def _speaks_of_others(text: str, meaning: Meaning) -> bool:
    """Whether a title confines the figures to another disease, or to people whom no label describes."""
    said = describe(text)
    plain = plain_words(text)
    if " by " in plain or words.BOTH_SEXES.search(plain):
        return False
    other_disease = words.OTHER_DISEASE.search(plain) and not words.HIV.search(plain)
    young = not meaning.ages and words.YOUNG.search(plain)
    among = said.look_alike and " among " in plain
    subgroup = said.look_alike and words.SUBGROUP.search(plain) and not said.group
    return bool(young or other_disease or among or subgroup)


def _counts_aids(title: str, name: Naming) -> bool:
    """Whether a title says that the cases are of AIDS, and neither it nor the series' own label speaks of HIV."""
    of_cases = name.meaning.measure in ("prevalence", "incidence", "new_diagnoses")
    return (
        of_cases and is_of_aids(plain_words(title)) and not re.search(r"hiv|vih", plain_words(f"{title} {name.label}"))
    )


def _is_prose(text: str) -> bool:
    """Credits and remarks mention women or children without being about them."""
    long = len(describe(text).unread) > _MOST_UNREAD_IN_A_TITLE
    return long or plain_words(text).startswith(("source", "note", "prepared"))


def _names_something(text: str) -> bool:
    """Whether a title names a measure, or something that resembles one."""
    return bool(describe(text).measure) or (describe(text).look_alike and _names_a_measure(text))


def _names_a_measure(text: str) -> bool:
    return mentioned_measure(text) not in ("", "population") or describe(text).measure == "population"
