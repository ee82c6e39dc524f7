"""The inside of a Spectrum file: its tagged tables, its results by sex and age, and EPP's workset.

The labels of rows are unreliable, so cells are found by position.
"""

import csv
import datetime
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from hivctl.base import LIMITS, InputError
from hivctl.readers._demography import BANDS, Array, band_mask
from hivctl.readers._files import Archive

_FIRST_COLUMN = 3
_MISSING = -9999
_TAG = re.compile(r'"?<(?P<name>[^>]+?)(?:[ _](?P<version>MV\d*))?>')

# From this version, stocks are for 31 December and flows for the calendar year. Before it, stocks are for mid-year
# and flows for the twelve months up to then.
_CALENDAR_YEAR_VERSION = 6.2

_SINGLE_AGES = 81
# For each version of a table by single age: the first rows of women and of men.
_POPULATION_ROWS = {"MV3": (84, 3), "MV2": (246, 3)}
_DAY_ZERO = datetime.date(1899, 12, 30)

# The first rows of women and of men, in a table that has a row for both sexes, men and women in each band.
_TRIPLE_ROWS = (7, 6)
# For each version of a table of the cascade: the year in its first column, if that is not the projection's first.
_CASCADE_STARTS = {"MV": 2009, "MV3": 2009, "MV4": None}
# Inputs that end longer than this before a file was saved were dropped by its team, and do not date it.
_STALE_YEARS = 6


class LayoutError(InputError):
    """A block is absent, cut short or of an unknown version."""


@dataclass(frozen=True)
class Block:
    """The lines from a tag to its end. Row 0 is the tag's own, and column 0 is the first that holds data."""

    source: str
    name: str
    version: str
    lines: Sequence[str]
    delimiter: str

    @property
    def tag(self) -> str:
        return f"<{self.name} {self.version}".rstrip() + ">"

    def cells(self, row: int) -> list[str]:
        """One row as text."""
        if row >= len(self.lines):
            raise self.damaged("is cut short")
        try:
            cells = next(csv.reader([self.lines[row]], delimiter=self.delimiter), [])
        except csv.Error:
            raise self.damaged(f"has an unreadable row {row}") from None
        return [cell.strip() for cell in cells[_FIRST_COLUMN:]]

    def text(self, row: int = 2) -> str:
        """The first cell of a row, which is where a single value stands."""
        return next(iter(self.cells(row)), "")

    def numbers(self, rows: Iterable[int], count: int, first: int = 0) -> Array:
        """`count` columns of some rows, from column `first`. What is blank or marked as missing is NaN."""
        table = []
        for row in rows:
            cells = self.cells(row)[first : first + count]
            cells += [""] * (count - len(cells))
            try:
                table.append([float(cell.replace(",", ".") or "nan") for cell in cells])
            except ValueError as error:
                raise self.damaged(f"holds text in row {row} ({error})") from None
        values = np.array(table)
        return np.where(np.isfinite(values) & (values != _MISSING), values, np.nan)

    def damaged(self, fault: str) -> LayoutError:
        return LayoutError(f"{self.source} is damaged: its table {self.tag} {fault}. Save it again from Spectrum.")


class Blocks:
    """A file's blocks by name. Only those that are asked for are parsed."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.removeprefix(b"\xef\xbb\xbf").decode("cp1252", errors="replace")
        lines = re.split(r"\r\n?|\n", text)
        delimiter = max(",;\t", key=lines[0].count)
        tags = [(row, match) for row, line in enumerate(lines) if (match := _TAG.match(line))]
        ends = [row for row, _ in tags[1:]] + [len(lines)]
        self._blocks: dict[str, list[Block]] = {}
        for (row, match), end in zip(tags, ends, strict=False):
            block = Block(source, match["name"], match["version"] or "", lines[row:end], delimiter)
            self._blocks.setdefault(block.name, []).append(block)

    def find(self, name: str, versions: Iterable[str] | None = None) -> Block | None:
        """The block with this name, or None. If it has none of the `versions`, its layout is not guessed at."""
        blocks = self._blocks.get(name, [])
        known = None if versions is None else list(versions)
        for block in blocks:
            if known is None or block.version in known:
                return block
        if blocks:
            raise LayoutError(
                f"{self.source} has the table {blocks[0].tag}, a version that hivctl cannot read (it knows "
                f"{', '.join(known or ())}). Upgrade hivctl, or save the file with Spectrum 5.5 to 6.4."
            )
        return None

    def require(self, name: str, versions: Iterable[str] | None = None) -> Block:
        """As `find`, for a block that every projection has."""
        block = self.find(name, versions)
        if block is None:
            raise LayoutError(
                f"{self.source} has no table <{name}>. It is damaged, older than Spectrum 5.5, or was saved "
                "without AIM's results. Open it in Spectrum, display a result of AIM, and save it again."
            )
        return block


@dataclass(frozen=True, eq=False)
class Projection:
    """One PJNZ. Each of its `results` has the axes (sex, five-year band, year), and women come first.

    `last_data_year` is the last that rests on data. `workset` is EPP's, as XML, and `notes` are cautions.
    """

    source: str
    blocks: Blocks
    iso3: str
    region: str
    version: float
    years: np.ndarray
    last_data_year: int
    results: dict[str, Array]
    workset: bytes | None
    notes: list[str]

    @property
    def stock_offset(self) -> float:
        """The years from the middle of a year to the moment at which its people are counted."""
        return 0.5 if self.version >= _CALENDAR_YEAR_VERSION else 0.0

    @property
    def flow_offset(self) -> float:
        """The years from the middle of a year to the middle of the twelve months whose events bear its name."""
        return self.stock_offset - 0.5

    def total(self, result: str, sex: str, ages: str) -> Array:
        """The yearly sum of a result over a sex, or "all", and whole bands of age."""
        return self.results[result][band_mask(sex, ages)].sum(axis=0)


def read_projection(archive: Archive) -> Projection:
    """What every PJNZ holds. A file that lacks any of it in a year of its data is refused."""
    source = archive.source
    blocks = Blocks(_only_member(archive, ".dp"), source)
    iso3, region = _place(Blocks(_only_member(archive, ".pjn"), source))
    years = _years(blocks)
    version = _version(blocks.require("ValidVers", ["MV"]))
    last, reason = _last_data_year(blocks, years)
    notes = []
    if last < years[-1]:
        notes.append(
            f"The data in {source} are taken to end in {last}, {reason}. Later years are Spectrum's own projection, "
            "and are fitted only if --until names one."
        )
    results, faults = _results(blocks, years)
    if faults:
        year, block, fault = min(faults, key=lambda one: one[0])
        if year <= last:
            raise block.damaged(f"{fault} in {year}")
        notes.append(f"In {source}, the table {block.tag} {fault} in {year}. The years from then on are left out.")
        years = years[years < year]
        results = {name: values[..., : len(years)] for name, values in results.items()}
    if not results["plhiv"].any():
        raise InputError(
            f"{source} has nobody with HIV in any year. Open it in Spectrum, display a result of AIM, and "
            "save it again."
        )
    workset = next(map(archive.read, archive.named(".xml")), None)
    return Projection(source, blocks, iso3, region, version, years, last, results, workset, notes)


def cascade_counts(blocks: Blocks, years: np.ndarray, name: str, rows: Sequence[int]) -> Array:
    """Some rows of the table of knowledge of status or of viral loads, by year. NaN where none are entered."""
    block = blocks.find(name, _CASCADE_STARTS)
    counts = np.full((len(rows), len(years)), np.nan)
    if block is not None:
        start = _CASCADE_STARTS[block.version] or years[0]
        entered = years >= start
        counts[:, entered] = block.numbers(rows, int(entered.sum()), first=max(years[0] - start, 0))
    return np.where(counts > 0, counts, np.nan)


def _only_member(archive: Archive, suffix: str) -> bytes:
    found = archive.named(suffix)
    if len(found) != 1:
        raise InputError(
            f"{archive.source} holds {len(found) or 'no'} {suffix.upper()} files, where a Spectrum projection has one. "
            "Save it again from Spectrum. For several projections, give a zip of their PJNZ files."
        )
    return archive.read(found[0])


def _place(description: Blocks) -> tuple[str, str]:
    import pycountry

    code = description.require("Projection Parameters").text()
    country = pycountry.countries.get(numeric=code.zfill(3))
    if country is None:
        raise InputError(
            f"{description.source} has the country code {code!r}, which is not in ISO 3166. Choose the country in "
            "Spectrum's projection manager, and save the file again."
        )
    region = description.find("Projection Parameters - Subnational Region Name2")
    return country.alpha_3, region.text() if region else ""


def _years(blocks: Blocks) -> np.ndarray:
    final = blocks.require("FinalYear", ["MV2"])
    first = blocks.require("FirstYear", ["MV2"]).numbers([2], 1).item()
    last = final.numbers([2], 1).item()
    if not (first >= 1900 and 0 < last - first <= LIMITS["years"]):
        raise final.damaged(f"gives the years {first:g} to {last:g}")
    return np.arange(int(first), int(last) + 1)


def _version(block: Block) -> float:
    """A decimal, so that 6.19 is older than 6.2. A decimal comma may have split it into two cells."""
    match = re.match(r"(\d+)(?:[.,](\d+))?", ",".join(block.cells(2)[:2]))
    if not match:
        raise block.damaged("holds no version")
    return float(f"{match[1]}.{match[2] or 0}")


def _year_saved(block: Block | None) -> int | None:
    """The date stands as text in the local style, and beside it as a count of days."""
    if block is None or len(block.lines) < 3:
        return None
    cells = block.cells(2)
    for cell in cells:
        if days := re.fullmatch(r"(\d{5})([.,]\d*)?", cell):
            return (_DAY_ZERO + datetime.timedelta(int(days[1]))).year
    if year := re.search(r"\b20(\d\d)\b", block.text()) or re.match(r"\d\d?\D\d\d?\D(\d\d)\b", block.text()):
        return 2000 + int(year[1])
    return None


def _results(blocks: Blocks, years: np.ndarray) -> tuple[dict[str, Array], list[tuple[int, Block, str]]]:
    """The results in five-year bands, and the first year of each fault in them."""
    population = blocks.require("BigPop", _POPULATION_ROWS)
    with_hiv = blocks.require("HIV", ["MV"])
    # Each table's first rows for women and men, its number of ages, and the step from one age's row to the next.
    layouts = {
        "population": (population, _POPULATION_ROWS[population.version], _SINGLE_AGES, 1),
        "other_deaths": (blocks.require("DeathsByAge", ["MV2"]), (84, 3), _SINGLE_AGES, 1),
        "aids_deaths": (blocks.require("AIDSDeaths", ["MV2"]), (22, 4), len(BANDS), 1),
        "plhiv": (with_hiv, _TRIPLE_ROWS, len(BANDS), 3),
        "on_art": (blocks.require("OnART", ["MV"]), _TRIPLE_ROWS, len(BANDS), 3),
        "new_infections": (blocks.require("NewInfections", ["MV"]), _TRIPLE_ROWS, len(BANDS), 3),
    }
    results = {}
    tests = []
    for name, (block, first_rows, ages, step) in layouts.items():
        values = block.numbers([first + step * age for first in first_rows for age in range(ages)], len(years))
        # Spectrum's arithmetic can leave a small group slightly below zero.
        negative = np.maximum(-values, 0).sum(axis=0).cumsum() > 0.01 * np.nansum(np.abs(values))
        tests += [(np.isnan(values).any(axis=0), block, "has empty cells"), (negative, block, "has negative counts")]
        by_age = np.maximum(values, 0).reshape(2, ages, len(years))
        results[name] = np.add.reduceat(by_age, np.arange(0, ages, 5), axis=1) if ages == _SINGLE_AGES else by_age
    people = results["population"].sum(axis=1)
    tests.append(((people == 0).any(axis=0), population, "has no people"))
    tests.append(
        ((results["plhiv"].sum(axis=1) > people).any(axis=0), with_hiv, "has more people with HIV than people")
    )
    return results, [(int(years[failed][0]), block, fault) for failed, block, fault in tests if failed.any()]


def _last_data_year(blocks: Blocks, years: np.ndarray) -> tuple[int, str]:
    """The last year that rests on data, and how that is known. Nothing in the file marks it.

    A round of estimates has data up to the year before. A file may be saved again years later, so its programme
    inputs can show an earlier end.
    """
    saved = _year_saved(blocks.find("ValidDate"))
    latest = int(years[-1])
    reason = "the file's last year"
    if saved is not None and years[0] < saved <= latest:
        latest = saved - 1
        reason = "the year before the file was saved"
    for evidence, meaning in (
        (_art_counted, "the last year in which people on ART are counted, and not set as a target"),
        (_cascade_entered, "the last year with viral loads or knowledge of status"),
    ):
        try:
            entered = years[evidence(blocks, years)]
        except LayoutError:
            continue
        if entered.size == 0 or entered[-1] == years[-1]:
            continue
        if entered[-1] >= latest:
            break
        if entered[-1] >= latest - _STALE_YEARS or saved is None:
            return int(entered[-1]), meaning
    return latest, reason


def _art_counted(blocks: Blocks, years: np.ndarray) -> np.ndarray:
    amounts = blocks.require("HAARTBySex", ["MV"]).numbers([4, 5], len(years))
    in_percent = blocks.require("HAARTBySexPerNum", ["MV"]).numbers([4, 5], len(years))
    return ((amounts > 0) & (in_percent == 0)).any(axis=0)


def _cascade_entered(blocks: Blocks, years: np.ndarray) -> np.ndarray:
    """One table alone may just be out of date, so both must have been in use."""
    status = np.isfinite(cascade_counts(blocks, years, "KnowledgeOfStatusInput", (3, 4))).any(axis=0)
    loads = np.isfinite(cascade_counts(blocks, years, "ViralSuppressionInput", (6, 9))).any(axis=0)
    return np.asarray((status | loads) & status.any() & loads.any())


@dataclass(frozen=True)
class Subpopulation:
    """A region or risk group of EPP. Series are by year, and `surveys` holds (year, percent, standard error)."""

    flags: set[int]
    percent_male: float
    people: dict[int, float]
    prevalence: dict[int, float]
    surveys: list[tuple[int, float, float]]


def read_workset(xml: bytes | None, source: str) -> list[Subpopulation]:
    """The groups of EPP's workset. It is a serialised Java object, and is read only as plain XML."""
    if xml is None:
        return []
    try:
        root = ElementTree.fromstring(xml, forbid_dtd=True)
        starts = [_value(_properties(workset).get("worksetStartYear")) for workset in _objects(root, "Workset")]
        return [_subpopulation(group, int(starts[0])) for group in _objects(root, "ProjectionSet")]
    except DefusedXmlException as error:
        raise InputError(
            f"EPP's workset in {source} is not plain XML ({error}). Save it again from Spectrum."
        ) from None
    except (ParseError, ValueError, LookupError, OverflowError) as error:
        raise LayoutError(f"EPP's workset in {source} is damaged ({error}). Save it again from Spectrum.") from None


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
