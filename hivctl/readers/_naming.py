"""Deciding what a series measures, and for label_words: from its label, the titles, the file's name and --indicator."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePath
from typing import NamedTuple

from hivctl.base import InputError, unknown
from hivctl.epi import age_span
from hivctl.readers._cells import parse_figure, tidy
from hivctl.readers._files import Sheet
from hivctl.readers._headings import (
    ADDRESS,
    BOTH_SEXES,
    GROUPS,
    HIV,
    NEUTRAL,
    OTHER_DISEASE,
    PLAIN_SUBGROUP,
    SEX_WORDS,
    SUBGROUP,
    YOUNG,
    Meaning,
    could_be,
    describe,
    first_measure,
    is_of_aids,
    mentioned_measure,
    plain_words,
    without_children,
)
from hivctl.readers._places import DIVISIONS, NOWHERE, Place, find_place, is_region, subdivisions
from hivctl.readers._rows import HEADLINES, MEASURES, label_words
from hivctl.readers._series_cells import Cell, CellSeries

# A title with more words than this that are not understood is a credit or a remark.
_MOST_UNREAD_IN_A_TITLE = 3

_LONGEST_COUNTRY = 5
_ALSO_COMMON_NOUNS = {"state", "zone"}
# Words that may stand before "district" without being a district's name.
_NO_NAME = frozenset(
    "my our your one single every other some any this test example sample sub health hiv art".split()  # noqa: SIM905
)
# A region is taken to have a name of one word, unless that goes with one of these.
_FIRST_OF_TWO = r"(?:north|south|east|west)(?:ern)?|upper|lower|greater|far|new|haute?|bas"
_SECOND_OF_TWO = r"north|south|east|west|nord|sud|est|ouest|bay|cape|coast|valley|river|hills|natal"
# AIDSinfo names a file after its topic, its indicator and a breakdown, as in "Topic_Indicator_Population_ Males".
_AIDSINFO = re.compile(
    r"(?i)^(combination prevention|treatment cascade|hiv expenditure|elimination of vertical transmission)_"
    r"|_(population|funding source)_ "
)
_FILLER = re.compile(
    rf"\b({'|'.join(DIVISIONS)}|districts|regions|provinces|counties|subnational|[a-z]|v\d+"
    r"|five[ -]year|single|select|broad|copy|final|export|download|table)\b(?!\+)"
)


class Naming(NamedTuple):
    """A series' meaning, the words that it rests on, and any caution about it."""

    meaning: Meaning
    label: str
    note: str = ""
    by_file_name: bool = False
    by_option: bool = False


class Context(NamedTuple):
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


def name_series(label: str, around: Context) -> Naming:
    """What a series is. Titles and the names of the sheet and the file add what its label leaves out."""
    name = _by_table(label, around)
    if not name.meaning.measure and not name.meaning.look_alike and not name.meaning.unread and around.one_kind:
        text = read_file_name(around.sheet.file_name).text
        if _names_something(text):
            name = _by_file_name(name, text, around.sheet)
    return _for_whom_the_file_says(name, around)


def _by_table(label: str, around: Context) -> Naming:
    """What the label, the titles and the sheet's name say."""
    own = describe(label)
    label = tidy(ADDRESS.sub("", label)).lower()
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


def _for_whom_the_file_says(name: Naming, around: Context) -> Naming:
    """Add the sex, the ages and the group that only the file's name states."""
    said = read_file_name(around.sheet.file_name)
    meaning = name.meaning
    mentioned = mentioned_measure(said.text)
    stated = {"sex": said.sex, "ages": said.ages, "group": said.group}
    if describe(said.text).adult and mentioned not in ("", meaning.measure):
        stated["ages"] = ""
    if BOTH_SEXES.search(plain_words(name.label)) or "women_share" in (meaning.measure, mentioned):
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
    labels = ", ".join(label_words(changed.sex, changed.ages, changed.group))
    people = "people or cases that no model has" if changed.look_alike else labels
    note = f"From its name, {around.sheet.source} is taken to be for {people}. If it is not, rename it."
    return name._replace(meaning=changed, label=label, note=note)


def _is_open(label: str, meaning: Meaning, around: Context) -> bool:
    return not getattr(meaning, label) and label not in around.divided_by


def _qualified(name: Naming, context: list[str], around: Context) -> Naming:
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


def _with_labels(meaning: Meaning, title: str, around: Context) -> Meaning:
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
    """Whether a title confines the figures to another disease, or to people label_words no label describes."""
    said = describe(text)
    plain = plain_words(text)
    if " by " in plain or BOTH_SEXES.search(plain):
        return False
    other_disease = OTHER_DISEASE.search(plain) and not HIV.search(plain)
    young = not meaning.ages and YOUNG.search(plain)
    among = said.look_alike and " among " in plain
    subgroup = said.look_alike and SUBGROUP.search(plain) and not said.group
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


class FileName(NamedTuple):
    """A file's name, taken apart. `text` is what is left of it without the names of places."""

    text: str
    sex: str = ""
    ages: str = ""
    group: str = ""
    other_people: bool = False
    country: Place = NOWHERE
    region: str = ""


@lru_cache(maxsize=256)
def read_file_name(name: str) -> FileName:
    """The labels that a file's name gives. It may say much else, so only what is unmistakable counts."""
    country, text = _without_country(plain_words(_AIDSINFO.sub(" ", PurePath(name).stem)))
    # The UN numbers its files, as in "POP_F02_1_POPULATION_5-YEAR_AGE_GROUPS".
    region, text = _without_region(re.sub(r"\bf\d\d( [\da-z]\b)?|\b5[ -]year", " ", text))
    said = describe(text)
    ungrouped = re.sub("|".join(pattern for _, _, pattern in GROUPS), " ", text)
    both = BOTH_SEXES.search(ungrouped) or all(sex.search(ungrouped) for sex in SEX_WORDS.values())
    ages = said.ages if mentioned_measure(text) or _is_plainly_ages(said.ages, text) else ""
    young = not ages and YOUNG.search(without_children(text))
    several_groups = len({group for group, _, pattern in GROUPS if re.search(pattern, text)} - {"clients"}) > 1
    return FileName(
        text=" ".join(_FILLER.sub(" ", text).split()) if not ages else text,
        sex="" if both else said.sex,
        ages=ages,
        group=said.group,
        other_people=bool(young or several_groups or PLAIN_SUBGROUP.search(text)),
        country=country,
        region=region,
    )


def named_region(title: str) -> str:
    """The region in a title or a sheet's name such as "Northern Province", or an empty string."""
    region, rest = _without_region(_without_country(plain_words(title))[1])
    return "" if describe(rest).unread else region


def named_subdivision(name: str, iso3: str) -> str:
    """The province or the like, of the country with this code, that a file's name mentions, or an empty string."""
    text = read_file_name(name).text
    if not iso3 or not describe(text).unread or is_region(text):
        return ""
    spaced = f" {' '.join(re.findall(r'[a-z]+', text))} "
    parts = {key: names[iso3] for key, names in subdivisions().items() if iso3 in names and len(key) > 2}
    found = [name for key, name in parts.items() if f" {key} " in spaced and key not in NEUTRAL]
    return max(found, key=len, default="")


def _is_plainly_ages(ages: str, text: str) -> bool:
    """Other pairs of numbers are more likely a version or a date."""
    first, last = age_span(ages)
    banded = first % 5 == 0 and last % 5 == 4
    return (
        (banded and bool(re.search(r"\d", text)))
        or not ages[-1:].isdigit()
        or bool(re.search(r"\b(ages?|aged|years|ans)\b", text))
    )


def _without_country(text: str) -> tuple[Place, str]:
    """The first country that plain words name in full, and the other words."""
    tokens = list(re.finditer(r"[a-z]+", text))
    for length in range(_LONGEST_COUNTRY, 0, -1):
        for first, last in zip(tokens, tokens[length - 1 :], strict=False):
            name = text[first.start() : last.end()]
            plain_ends = first[0] not in NEUTRAL or length > 1
            if len(name) > 3 and plain_ends and not re.search(r"\d", name):
                place = find_place(name, translate=False)
                if place.iso3:
                    return place, f"{text[: first.start()]} {text[last.end() :]}".strip()
    return NOWHERE, text


def _without_region(text: str) -> tuple[str, str]:
    """The region in "Kisumu county" or "province du Nord", and the other words."""
    kinds = "|".join(DIVISIONS - _ALSO_COMMON_NOUNS)
    unread = set(describe(text).unread) - _NO_NAME - DIVISIONS
    name = "|".join(sorted(word for word in unread | {"central"} if len(word) > 2))
    one = rf"(?:(?:{_FIRST_OF_TWO})[ -])?(?:{name})(?:[ -](?:{_SECOND_OF_TWO}))?"
    match = re.search(rf"\b({one})[ -](?:{kinds})\b|\b(?:{kinds})[ -](?:of|du|de|de la|do|da)[ -]({one})\b", text)
    if not match or is_region(match[0]):
        return "", text
    return (match[1] or match[2]).title(), f"{text[: match.start()]} {text[match.end() :]}".strip()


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
            labels = label_words(meaning.sex, meaning.ages, meaning.group)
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
    if any(
        one.indicator == indicator or (one.measure == indicator and not any(map(_is_unnamed, found))) for one in found
    ):
        return []
    unnamed = [one for one in found if _is_unnamed(one)]
    if any(one.measure == indicator for one in found):
        # Beside figures that say what they are, a column with only a sex or an age for its heading is not the same.
        unnamed = [one for one in unnamed if not one.name.meaning.narrowed]
    candidates = (
        [one for one in found if _is_short_for(one, indicator) or (only_file and _rests_on_file_name(one))]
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


def _is_short_for(one: NamedSeries, indicator: str) -> bool:
    """A heading such as "ART" or "Deaths", which mentions the indicator and is not enough by itself."""
    meaning = one.name.meaning
    label = plain_words(one.name.label)
    could_be_share = meaning.measure == "on_art" and not meaning.unit
    says_too_little = label.isalpha() or could_be_share or (meaning.vague and not meaning.unread and not meaning.unit)
    return says_too_little and first_measure(label) == indicator
