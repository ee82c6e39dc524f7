"""Applying --indicator: which of a file's series the user's word names."""

from hivctl.base import InputError, unknown
from hivctl.readers import _vocabulary as words
from hivctl.readers._cells import parse_figure
from hivctl.readers._labels import whom
from hivctl.readers._meaning import Meaning, could_be, describe, plain_words
from hivctl.readers._naming import NamedSeries, Naming
from hivctl.readers._rows import HEADLINES, MEASURES


def apply_indicator(found: list[NamedSeries], indicator: str, *, only_file: bool) -> None:
    """Give --indicator to the figures that a file leaves unnamed. A look-alike needs --value-column too."""
    if indicator in MEASURES:
        for one in _to_be_named(found, indicator, only_file):
            meaning = one.name.meaning._replace(measure=indicator, look_alike=False, vague=False)
            if one.series.named:
                meaning = _without_labels_of(meaning, describe(one.series.heading))
            doubtful = one.name.meaning.look_alike and not one.series.named and not one.name.by_file_name
            note = f"{one.name.label!r} in {one.sheet.source} is read as {indicator}, as asked." if doubtful else ""
            one.name = Naming(meaning, one.name.label, note, by_option=True)
    elif all(_is_unnamed(one) and not (one.name.meaning.unread or one.name.meaning.narrowed) for one in found):
        if indicator:
            raise unknown("indicator", indicator, MEASURES)
        raise InputError(
            f"{found[0].sheet.source} does not say what its figures are. Name them with --indicator "
            f"(indicator= in Python): {', '.join(HEADLINES)}."
        )
    for one in found:
        meaning = one.name.meaning
        if not one.indicator and one.name.label in ("", *HEADLINES):
            labels = whom(meaning.sex or "all", meaning.ages, meaning.group or "all")
            label = ", ".join([one.measure, *labels]) if one.measure else f"other {one.name.label or 'figures'}"
            one.name = one.name._replace(label=label)


def _without_labels_of(meaning: Meaning, heading: Meaning) -> Meaning:
    """The user's word overrules whatever a column's own heading seems to narrow it to."""
    return meaning._replace(
        sex="" if heading.sex else meaning.sex,
        group="" if heading.group else meaning.group,
        ages=meaning.ages if heading.adult else "",
    )


def _to_be_named(found: list[NamedSeries], indicator: str, only_file: bool) -> list[NamedSeries]:
    if named := [one for one in found if one.series.named and not _is_named_by_rows(one)]:
        return named
    if any(one.indicator == indicator or (one.measure == indicator and _is_unambiguous(found)) for one in found):
        return []
    unnamed = [one for one in found if _is_unnamed(one)]
    if any(one.measure == indicator for one in found):
        # Beside figures that say what they are, a column with only a sex or an age for its heading is not the same.
        unnamed = [one for one in unnamed if not one.name.meaning.narrowed]
    candidates = (
        [one for one in found if _is_terse(one, indicator) or (only_file and _rests_on_file_name(one))]
        or [one for one in unnamed if not one.name.meaning.unread]
        or ([] if any(one.measure for one in found) else unnamed)
        or _only_column(found, indicator)
    )
    return _without_copies(candidates, indicator)


def _is_named_by_rows(one: NamedSeries) -> bool:
    said = describe(one.series.from_rows)
    return bool(said.measure or said.look_alike)


def _only_column(found: list[NamedSeries], indicator: str) -> list[NamedSeries]:
    """A file's one column of values, beside any of population, unless it is plainly something else."""
    values = [one for one in found if one.measure != "population"]
    if len({one.series.heading for one in values}) > 1:
        return []
    return [one for one in values if could_be(one.name.label, indicator) and not _is_excluded_from_outside(one)]


def _is_excluded_from_outside(one: NamedSeries) -> bool:
    """Whether a title or the file's name gave the series a meaning that its label does not show."""
    meaning = one.name.meaning
    return bool(meaning.usable) or (meaning.look_alike and not describe(one.name.label).look_alike)


def _is_unambiguous(found: list[NamedSeries]) -> bool:
    return not any(map(_is_unnamed, found))


def _without_copies(candidates: list[NamedSeries], indicator: str) -> list[NamedSeries]:
    """One column for each sex, age and group. Another that only repeats its figures is no rival."""
    kept: dict[tuple[str, str, str], NamedSeries] = {}
    for one in candidates:
        meaning = one.name.meaning
        first = kept.setdefault((meaning.sex, meaning.ages, meaning.group), one)
        if first.name.label != one.name.label and _centres(first) != _centres(one):
            labels = sorted({candidate.name.label for candidate in candidates})
            raise InputError(
                f"Several columns of {one.sheet.source} could be {indicator}: "
                f"{', '.join(map(repr, labels[:5]))}. Name one with --value-column."
            )
    labels = [one.name.label for one in kept.values()]
    return [one for one in candidates if one.name.label in labels]


def _centres(one: NamedSeries) -> dict[object, float | None]:
    centres: dict[object, float | None] = {}
    for entry in one.series.entries:
        figure = parse_figure(entry.cells["value"].text)
        centres[entry.place, entry.year] = figure.centre.value if figure else None
    return centres


def _is_unnamed(one: NamedSeries) -> bool:
    return not one.name.meaning.measure and not one.name.meaning.look_alike


def _rests_on_file_name(one: NamedSeries) -> bool:
    return one.name.by_file_name and (one.name.meaning.vague or not one.name.meaning.look_alike)


def _is_terse(one: NamedSeries, indicator: str) -> bool:
    """A heading such as "ART" or "Deaths", which mentions the indicator and is not enough by itself."""
    meaning = one.name.meaning
    label = plain_words(one.name.label)
    could_be_share = meaning.measure == "on_art" and not meaning.unit
    says_too_little = label.isalpha() or could_be_share or (meaning.vague and not meaning.unread and not meaning.unit)
    return says_too_little and words.first_measure(label) == indicator
