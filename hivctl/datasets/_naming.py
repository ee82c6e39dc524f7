"""Deciding which indicator a series is, from its label, the titles around it and the user's word."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple

from hivctl.base import InputError, unknown
from hivctl.datasets import _vocabulary as words
from hivctl.datasets._cells import tidy
from hivctl.datasets._entries import Cell, Series
from hivctl.datasets._grid import Sheet
from hivctl.datasets._meaning import Meaning, describe, plain_words
from hivctl.datasets._rows import INDICATORS


class Name(NamedTuple):
    """A series' meaning, the words that it rests on, and any caution about it."""

    meaning: Meaning
    label: str
    note: str = ""
    by_file_name: bool = False


@dataclass
class Found:
    """A series, where it is, and what it means."""

    sheet: Sheet
    series: Series
    name: Name

    @property
    def indicator(self) -> str:
        """The known indicator, or an empty string."""
        return self.name.meaning.indicator

    @property
    def quantity(self) -> str:
        """The indicator that the figures can serve: a population's bands of age or sex may be added up."""
        meaning = self.name.meaning
        return "population" if meaning.measure == "population" and not meaning.look_alike else self.indicator

    def where(self, cell: Cell) -> str:
        """The position of one of the series' cells."""
        heading = f" ({self.name.label[:80]})" if self.name.label else ""
        return self.sheet.where(cell.row, cell.column) + heading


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


def apply_indicator(found: list[Found], indicator: str, *, only_file: bool) -> None:
    """Give --indicator to the figures that a file leaves unnamed. A look-alike needs --value-column too."""
    if indicator in INDICATORS:
        for one in _to_be_named(found, indicator, only_file):
            meaning = one.name.meaning
            ages = meaning.ages if meaning.adult else ""
            one.name = Name(meaning._replace(measure=indicator, look_alike=False, sex="", ages=ages), one.name.label)
    elif all(_is_unnamed(one) and not one.name.meaning.unread for one in found):
        if indicator:
            raise unknown("indicator", indicator, INDICATORS)
        raise InputError(
            f"{found[0].sheet.source} does not say what its figures are. Name them with --indicator "
            f"(indicator= in Python): {', '.join(INDICATORS)}."
        )
    for one in found:
        if not one.indicator and one.name.label in ("", *INDICATORS):
            one.name = one.name._replace(label=f"other {one.name.label or 'figures'}")


def _to_be_named(found: list[Found], indicator: str, only_file: bool) -> list[Found]:
    if named := [one for one in found if one.series.named and (not one.series.from_rows or _is_unnamed(one))]:
        return named
    if any(one.indicator == indicator for one in found):
        return []
    unnamed = [one for one in found if _is_unnamed(one)]
    candidates = (
        [one for one in found if _is_terse(one, indicator) or (one.name.by_file_name and only_file)]
        or [one for one in unnamed if not one.name.meaning.unread]
        or ([] if any(one.indicator for one in found) else unnamed)
    )
    if len(labels := sorted({one.name.label for one in candidates})) > 1:
        raise InputError(
            f"Several columns of {found[0].sheet.source} could be {indicator}: "
            f"{', '.join(map(repr, labels[:5]))}. Name one with --value-column."
        )
    return candidates


def _is_unnamed(one: Found) -> bool:
    return not one.name.meaning.measure and not one.name.meaning.narrowed


def _is_terse(one: Found, indicator: str) -> bool:
    """A heading of one word, such as "ART" or "Deaths", which is not enough by itself."""
    label = plain_words(one.name.label)
    return label.isalpha() and words.first_measure(label) == indicator


def _from_context(label: str, text: str, context: list[str], sheet: Sheet, is_file: bool) -> Name:
    joined = ", ".join(filter(None, (tidy(text).lower(), label)))
    meaning = describe(f"{text}, {label}")
    if not meaning.measure and describe(text).measure and not describe(label).unit:
        meaning = describe(text)
    name = _qualified(Name(meaning, joined), context, "", sheet.name)
    if not name.meaning.indicator:
        return name
    note = f"{sheet.source} does not say what it holds, so its name is taken to mean {meaning.measure}."
    return Name(name.meaning, label, note if is_file else "", is_file)


def _qualified(name: Name, context: list[str], file_name: str, sheet_name: str) -> Name:
    """Add the unit, the ages or the subgroup from the lines that speak of this series or of every series."""
    meaning, label = name.meaning, name.label
    for text in (*context, file_name):
        said = describe(text)
        general = not _names_a_measure(text) and text is not file_name
        same = bool(meaning.measure) and _first_measure(text) == meaning.measure
        if not (general or same):
            continue
        if not meaning.unit and said.unit != "people" and text is not file_name and (same or len(said.unread) <= 2):
            meaning = meaning._replace(unit=said.unit)
        speaks_of_people = same or text is sheet_name or not _is_prose(text)
        if speaks_of_people and _narrows(text, meaning):
            meaning = meaning._replace(ages=meaning.ages or said.ages, sex=meaning.sex or said.sex)
            meaning = meaning._replace(look_alike=not meaning.narrowed)
            label = ", ".join(filter(None, (tidy(text).lower(), label)))
        elif speaks_of_people and not meaning.ages and said.adult:
            meaning = meaning._replace(ages=said.ages)
    return name._replace(meaning=meaning, label=label)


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
