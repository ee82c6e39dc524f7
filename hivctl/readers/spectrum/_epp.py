"""Surveys and key populations from EPP's workset. It is a serialised Java object, and is read only as plain XML."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

from hivctl.readers.spectrum._blocks import LayoutError
from hivctl.readers.spectrum._projection import Projection
from hivctl.readers.spectrum._results import Row, total
from hivctl.readers.spectrum._surveys import Z95

# EPP's flags for key populations, and the sex of each.
_FLAGS = {1: ("msm", "male"), 3: ("sex_workers", "female"), 4: ("clients", "male"), 5: ("pwid", "all")}
_PERCENT_MALE = {"male": 100.0, "female": 0.0}
# A survey speaks for the whole population if the groups that have it are at least this share of it.
_MOST_PEOPLE = 0.9


@dataclass(frozen=True)
class Subpopulation:
    """A region or risk group of EPP. Series are by year, and `surveys` holds (year, percent, standard error)."""

    flags: set[int]
    percent_male: float
    people: dict[int, float]
    prevalence: dict[int, float]
    surveys: list[tuple[int, float, float]]


def read_workset(xml: bytes | None, source: str) -> list[Subpopulation]:
    """The groups of a workset. A document that declares entities or a document type is not read."""
    from defusedxml import ElementTree

    if xml is None:
        return []
    try:
        root = ElementTree.fromstring(xml, forbid_dtd=True)
        starts = [_value(_properties(workset).get("worksetStartYear")) for workset in _objects(root, "Workset")]
        return [_subpopulation(group, int(starts[0])) for group in _objects(root, "ProjectionSet")]
    except (ParseError, ValueError, LookupError, OverflowError) as error:
        raise LayoutError(
            f"EPP's workset in {source} is damaged, or is not plain XML ({error}). Save it again from Spectrum."
        ) from None


def pooled_survey_rows(groups: list[Subpopulation]) -> Iterator[Row]:
    """Prevalence at 15-49 in each survey, as the mean over EPP's groups by their sizes."""
    for year in sorted({survey[0] for group in groups for survey in group.surveys}):
        everyone = sum(group.people.get(year, 0.0) for group in groups)
        by_group = [[survey for survey in group.surveys if survey[0] == year] for group in groups]
        # A year may have two surveys, which each group lists in the same order.
        for rank in range(max(map(len, by_group))):
            parts = [
                (group.people.get(year, 0.0), *surveys[rank][1:])
                for group, surveys in zip(groups, by_group, strict=True)
                if rank < len(surveys)
            ]
            covered = sum(people for people, _, _ in parts)
            if not covered > _MOST_PEOPLE * everyone:
                continue
            value = sum(people * percent for people, percent, _ in parts) / covered
            error = math.hypot(*(people * error for people, _, error in parts)) / covered
            yield {
                "measure": "prevalence",
                "year": year,
                "sex": "all",
                "ages": "15-49",
                "value": value,
                "lower": max(value - Z95 * error, 0),
                "upper": min(value + Z95 * error, 100),
                "sample_size": value * (100 - value) / error**2,
                "unit": "%",
                "survey": True,
                "series": f"EPP survey {year}" + (f" ({rank + 1})" if rank else ""),
            }


def risk_group_rows(groups: list[Subpopulation], projection: Projection, year: int) -> Iterator[Row]:
    """Each key population's size and prevalence in one year.

    EPP's groups add up to more people than Spectrum has, so only their shares are used. Flags are sometimes set
    loosely, so a group counts only if it has just one, and is of the right sex.
    """
    everyone = sum(group.people.get(year, 0.0) for group in groups)
    adults = total(projection.population, "all", "15-49")[year - projection.years[0]]
    for flag, (name, sex) in _FLAGS.items():
        flagged = [group for group in groups if group.flags == {flag} and year in group.people]
        members = [group for group in flagged if group.percent_male == _PERCENT_MALE.get(sex, group.percent_male)]
        people = sum(group.people[year] for group in members)
        if people <= 0:
            continue
        infected = sum(group.people[year] * group.prevalence.get(year, 0.0) for group in members)
        labels = {"year": year, "group": name, "sex": sex, "ages": "15-49", "series": "EPP"}
        yield labels | {"measure": "population", "value": adults * people / everyone, "unit": "people"}
        if 0 < infected < people:
            yield labels | {"measure": "prevalence", "value": 100 * infected / people, "unit": "%"}


def _subpopulation(element: Element, start: int) -> Subpopulation:
    properties = _properties(element)

    def by_year(name: str) -> dict[int, float]:
        return {start + index: value for index, value in _array(properties.get(name)).items()}

    surveys = [*_survey_arrays(properties), *_survey_objects(properties.get("surveyData"))]
    return Subpopulation(
        flags={index for index, value in _array(properties.get("specSubPop")).items() if value},
        percent_male=_value(properties.get("percentageMale")),
        people=by_year("pop15to49"),
        prevalence=by_year("annualPrevalences"),
        surveys=[(int(year), percent, error) for year, percent, error in surveys if 0 < percent < 100 and error > 0],
    )


def _survey_arrays(properties: dict[str, Element]) -> Iterator[tuple[float, ...]]:
    """The form used until EPP 2018."""
    columns = [_array(properties.get(name)) for name in ("surveyYears", "surveyHIV", "surveyStandardError")]
    for index, used in _array(properties.get("surveyIsUsed")).items():
        if used:
            yield tuple(column.get(index, 0.0) for column in columns)


def _survey_objects(listed: Element | None) -> Iterator[tuple[float, ...]]:
    """The form used from EPP 2019, in which each field is set by a call that names it."""
    for survey in () if listed is None else _objects(listed, "SurveyData"):
        fields: dict[str, float] = {}
        for call in survey.iterfind(".//void[@method='getField']"):
            name = call.findtext("string", "")
            setter = call.find("void[@method='set']")
            if setter is not None and name in ("year", "surveyHIV", "surveyStandardError", "used"):
                fields.setdefault(name, _value(setter))
        if fields.get("used", True):
            yield tuple(fields.get(name, 0.0) for name in ("year", "surveyHIV", "surveyStandardError"))


def _objects(within: Element, kind: str) -> list[Element]:
    """At any depth, because one group may be defined inside another."""
    return [found for found in within.iter("object") if found.get("class") == f"epp2011.core.sets.{kind}"]


def _properties(element: Element) -> dict[str, Element]:
    return {child.attrib["property"]: child for child in element if "property" in child.attrib}


def _value(holder: Element | None) -> float:
    """The number or truth that an element holds. What is omitted is zero."""
    if holder is None or len(holder) == 0:
        return 0.0
    text = (holder[-1].text or "").strip()
    return float(text == "true") if holder[-1].tag == "boolean" else float(text)


def _array(holder: Element | None) -> dict[int, float]:
    entries = [] if holder is None else holder.findall(".//void[@index]")
    return {int(entry.attrib["index"]): _value(entry) for entry in entries}
