"""Deciding which indicator a series is, from its label, the titles around it and the user's word."""

from pathlib import PurePath
from typing import NamedTuple

from hivctl.datasets import _vocabulary as words
from hivctl.datasets._cells import tidy
from hivctl.datasets._grid import Sheet
from hivctl.datasets._meaning import Meaning, describe, plain_words


class Name(NamedTuple):
    """A series' meaning, the words that it rests on, and any caution about it."""

    meaning: Meaning
    label: str
    note: str = ""


def name_series(label: str, titles: list[str], sheet: Sheet, *, alone: bool) -> Name:
    """What a series is. Titles and the names of the sheet and the file add what its label leaves out.

    A file's name can say what is measured only if the table has one kind of column, which is `alone`.
    """
    own, label = describe(label), tidy(label).lower()
    context = [text for text in (*reversed(titles), sheet.name) if text]
    file_name = PurePath(sheet.file_name).stem
    if own.measure:
        name = _qualified(Name(own, label), context, file_name, sheet.name)
        if own.unread and name.meaning.indicator:
            return name._replace(note=f"{label!r} in {sheet.source} is read as {own.measure}. Check that it is.")
        return name
    if own.unread or own.look_alike:
        return Name(own, label)
    for text in (*context, file_name) if alone else context:
        if describe(text).measure or (describe(text).look_alike and _names_a_measure(text)):
            return _from_context(label, text, context, sheet, is_file=text is file_name)
    return _qualified(Name(own, label), context, "", sheet.name)


def _from_context(label: str, text: str, context: list[str], sheet: Sheet, is_file: bool) -> Name:
    joined = ", ".join(filter(None, (tidy(text).lower(), label)))
    meaning = describe(f"{text}, {label}")
    if not meaning.measure and describe(text).measure and not describe(label).unit:
        meaning = describe(text)
    name = _qualified(Name(meaning, joined), context, "", sheet.name)
    if not name.meaning.indicator:
        return name
    note = f"{sheet.source} does not say what it holds, so its name is taken to mean {meaning.measure}."
    return Name(name.meaning, label, note if is_file else "")


def _qualified(name: Name, context: list[str], file_name: str, sheet_name: str) -> Name:
    """Add the unit, the ages or the subgroup from the lines that speak of this series or of every series."""
    meaning, label, note = name
    for text in (*context, file_name):
        said = describe(text)
        general = not _names_a_measure(text) and text is not file_name
        same = bool(meaning.measure) and _first_measure(text) == meaning.measure
        if not (general or same):
            continue
        if not meaning.unit and text is not file_name and (same or len(said.unread) <= 2):
            meaning = meaning._replace(unit=said.unit)
        speaks_of_people = same or text is sheet_name or not _is_prose(text)
        if speaks_of_people and _narrows(text, meaning):
            meaning = meaning._replace(ages=meaning.ages or said.ages, sex=meaning.sex or said.sex)
            meaning = meaning._replace(look_alike=not meaning.narrowed)
            label = ", ".join(filter(None, (tidy(text).lower(), label)))
        elif speaks_of_people and not meaning.ages and said.adult:
            meaning = meaning._replace(ages=said.ages)
    return Name(meaning, label, note)


def _narrows(text: str, meaning: Meaning) -> bool:
    """Whether a title confines the figures to a subgroup or to another disease."""
    said, plain = describe(text), plain_words(text)
    if meaning.narrowed or " by " in plain or words.BOTH_SEXES.search(plain):
        return False
    other_disease = words.OTHER_DISEASE.search(plain) and not words.HIV.search(plain)
    young = not meaning.ages and (not said.adult or (not said.ages and words.YOUNG.search(plain)))
    among = said.look_alike and " among " in plain
    return bool(said.sex or young or other_disease or among or words.SUBGROUP.search(plain))


def _is_prose(text: str) -> bool:
    """Credits and remarks mention women or children without being about them."""
    return len(describe(text).unread) > 3 or plain_words(text).startswith(("source", "note", "prepared"))


def _names_a_measure(text: str) -> bool:
    return _first_measure(text) not in ("", "population") or describe(text).measure == "population"


def _first_measure(text: str) -> str:
    return describe(text).measure or words.first_measure(plain_words(text))
