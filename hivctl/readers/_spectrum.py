"""Spectrum's PJNZ files, in which national HIV teams keep their estimates, as labelled rows."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivctl.epi import ADULTS, ALL, CHILDREN, PRIME_AGES, SEXES, Quantity
from hivctl.readers._demography import BANDS, Array
from hivctl.readers._files import Archive, is_spectrum
from hivctl.readers._pjnz import (
    LayoutError,
    Projection,
    Subpopulation,
    cascade_counts,
    read_projection,
    read_workset,
)
from hivctl.readers._rows import INTERVAL_ERRORS

Row = dict[str, Any]

_DEFAULTS = {"ages": "", "group": ALL, "survey": False, "series": "Spectrum", "offset": 0.0}
_ADULT_AGES = ("15-24", "25-34", "35-49", "50+", PRIME_AGES, ADULTS)
# UNAIDS publishes no earlier year. Before it, a file holds little but the seed of its epidemic curve.
_FIRST_PUBLISHED = 1990
# Spectrum's forms offer this year until another is entered.
_UNSET_YEAR = 1990
_YEAR_END = 0.5
# The rows of the people who know their status. The rows of viral loads are followed by those that were suppressed.
_STATUS_ROWS = {("female", ADULTS): [4], ("male", ADULTS): [3], (ALL, ADULTS): [3, 4], (ALL, CHILDREN): [2]}
_VIRAL_LOAD_ROWS = {("female", ADULTS): [9], ("male", ADULTS): [6], (ALL, ADULTS): [6, 9], (ALL, CHILDREN): [3]}
_TEST_ROWS = {"MV": (2, 3), "MV2": (2, 3), "MV3": (3, 4)}
_KEY_POPULATIONS = (("sex_workers", "female"), ("msm", "male"), ("pwid", ALL))
# Counts that are this many times the people label_words they are drawn from belong to some other population (assumed).
_TOO_MANY = 1.15
# A region's estimates are fitted to its own surveys, and so come within this factor of them (assumed).
_SURVEY_AGREEMENT = 1.15
# No household survey has so many people in one band. Some files hold their sample sizes times a hundred.
_LARGEST_SAMPLE = 10_000
# EPP's flags for key populations, and the sex of each.
_EPP_FLAGS = {1: ("msm", "male"), 3: ("sex_workers", "female"), 4: ("clients", "male"), 5: ("pwid", ALL)}
_PERCENT_MALE = {"male": 100.0, "female": 0.0}
# A survey speaks for the whole population if the groups that have it are at least this share of it.
_MOST_PEOPLE = 0.9


class _SurveyTable(NamedTuple):
    measure: str
    prefix: str
    versions: tuple[str, ...]
    rows_per_sex: int


_PREVALENCE_SURVEYS = _SurveyTable("prevalence", "PrevSurvey", ("MV3", "MV4", "MV5"), 17)
_ART_SURVEYS = _SurveyTable("art_coverage", "ARTCovSurvey", ("MV", "MV2"), 20)


def read_spectrum(content: bytes, name: str) -> pd.DataFrame | None:
    """The figures in a PJNZ file, or None for a file of another kind.

    `year` is the file's own name for it, and `offset` is the time from the middle of that year to the figure's moment.
    `projected` marks the years after the file's data.
    """
    if not is_spectrum(content, name):
        return None
    projection = read_projection(Archive(content, name))
    epidemic = [*_estimate_rows(projection), *_entered_rows(projection)]
    table = pd.DataFrame([_DEFAULTS | row for row in (*epidemic, *_demography_rows(projection))])
    table["projected"] = (table["year"] > projection.last_data_year) & (table.index < len(epidemic))
    # The notes ride on the series that every fit uses.
    headline = (table["measure"] == "prevalence") & (table["sex"] == ALL) & (table["ages"] == PRIME_AGES)
    table["note"] = np.where(headline, " ".join(dict.fromkeys(projection.notes)), "")
    return table.assign(iso3=projection.iso3, region=projection.region, source=name)


def _estimate_rows(projection: Projection) -> Iterator[Row]:
    """People with HIV, treatment, infections and deaths, as counts and, for adults, as rates."""
    years = projection.years
    kept = projection.total("plhiv", ALL, ADULTS) > 0
    if years[-1] > _FIRST_PUBLISHED:
        kept &= years >= _FIRST_PUBLISHED
    stock = projection.stock_offset
    flow = projection.flow_offset
    for sex, ages in [(ALL, CHILDREN), *((sex, ages) for sex in (*SEXES, ALL) for ages in _ADULT_AGES)]:
        people, plhiv, on_art, infections, deaths = (
            projection.total(result, sex, ages)
            for result in ("population", "plhiv", "on_art", "new_infections", "aids_deaths")
        )
        # A projection's first year is its starting point, and has no events.
        infections[0] = deaths[0] = np.nan
        series = [
            ("plhiv", plhiv, "people", stock),
            ("on_art", on_art, "people", stock),
            ("art_coverage", 100 * np.minimum(_ratio(on_art, plhiv), 1), "%", stock),
            ("new_infections", infections, "people", flow),
            ("aids_deaths", deaths, "people", flow),
        ]
        if ages != CHILDREN:
            # Spectrum's incidence is over those who were uninfected a year before.
            at_risk = np.r_[np.nan, (people - plhiv)[:-1]]
            series.append(("prevalence", 100 * _ratio(plhiv, people), "%", stock))
            series.append(("incidence", 1000 * _ratio(infections, at_risk), "per 1000", flow))
        for measure, values, unit, offset in series:
            yield from _yearly(years[kept], values[kept], measure=measure, sex=sex, ages=ages, unit=unit, offset=offset)


def _demography_rows(projection: Projection) -> Iterator[Row]:
    """People and their death rates from all causes by sex and five-year band, and the adults' totals."""
    years = projection.years
    people = projection.results["population"]
    person_years = (people[..., 1:] + people[..., :-1]) / 2
    deaths = (projection.results["other_deaths"] + projection.results["aids_deaths"])[..., 1:]
    rates = np.nan_to_num(np.minimum(_ratio(deaths, person_years), 1))
    # A rate is given for the moment of each count: the mean of the years on either side of it.
    rates = np.pad(rates, [(0, 0), (0, 0), (1, 1)], mode="edge")
    rates = (rates[..., 1:] + rates[..., :-1]) / 2
    offset = projection.stock_offset
    for i, sex in enumerate(SEXES):
        for j, ages in enumerate(BANDS):
            labels = {"sex": sex, "ages": ages, "offset": offset}
            yield from _yearly(years, people[i, j], measure="population", unit="people", **labels)
            yield from _yearly(years, rates[i, j], measure="death_rate", unit="proportion", **labels)
    for sex in (*SEXES, ALL):
        for ages in (PRIME_AGES, ADULTS):
            labels = {"sex": sex, "ages": ages, "offset": offset}
            yield from _yearly(
                years, projection.total("population", sex, ages), measure="population", unit="people", **labels
            )


def _entered_rows(projection: Projection) -> list[Row]:
    """What the team entered. A table that cannot be read is left out, with a note."""

    def attempt(what: str, read: Callable[[Projection], Iterable[Any]]) -> list[Any]:
        try:
            return list(read(projection))
        except LayoutError as error:
            projection.notes.append(f"{error} Its figures on {what} are left out.")
            return []

    readers: dict[str, Callable[[Projection], Iterable[Row]]] = {
        "mothers": _pmtct_rows,
        "knowledge of status": _status_rows,
        "viral suppression": _suppression_rows,
        "surveyed prevalence": lambda one: _survey_rows(one, _PREVALENCE_SURVEYS),
        "surveyed ART coverage": lambda one: _survey_rows(one, _ART_SURVEYS),
        "testing": _testing_rows,
        "key populations": _key_population_rows,
    }
    tables = {what: attempt(what, read) for what, read in readers.items()}
    if projection.region:
        _leave_out_the_nations(projection, tables)
    groups = attempt("EPP's surveys and risk groups", lambda one: read_workset(one.workset, one.source))
    tables["surveyed prevalence"] = tables["surveyed prevalence"] or list(_pooled_survey_rows(groups))
    tables["key populations"] = tables["key populations"] or list(_risk_group_rows(groups, projection))
    return [row for rows in tables.values() for row in rows]


def _leave_out_the_nations(projection: Projection, tables: dict[str, list[Row]]) -> None:
    """A region's file starts as a copy of the nation's, and tables that change no result often stay as they were."""
    inherited = ["key populations", "testing"]
    doubtful = ["viral suppression"]
    if not tables["surveyed prevalence"]:
        doubtful.append("surveyed ART coverage")
    elif (
        not 1 / _SURVEY_AGREEMENT
        < _surveyed_over_estimated(projection, tables["surveyed prevalence"])
        < _SURVEY_AGREEMENT
    ):
        inherited += ["surveyed prevalence", "surveyed ART coverage", "viral suppression"]
    if tables["viral suppression"]:
        tested = _cascade(projection, "ViralSuppressionInput", _VIRAL_LOAD_ROWS[ALL, ADULTS])
        too_many = tested > _TOO_MANY * projection.total("on_art", ALL, ADULTS)
        if too_many[projection.years <= projection.last_data_year].any():
            inherited.append("viral suppression")
    for names, outcome in (
        (inherited, "and are left out. To fit the region's own, give them in a table."),
        ([what for what in doubtful if what not in inherited], "and are used. Check that they are its own."),
    ):
        if held := [what for what in tables if what in names and tables[what]]:
            projection.notes.append(
                f"{projection.source} is for a region, but its tables of {', '.join(held)} may be the nation's, "
                f"{outcome}"
            )
    tables.update({what: [] for what in inherited})


def _status_rows(projection: Projection) -> Iterator[Row]:
    """The share of people with HIV who know it."""
    shares = {
        people: _ratio(_cascade(projection, "KnowledgeOfStatusInput", rows), projection.total("plhiv", *people))
        for people, rows in _STATUS_ROWS.items()
    }
    adults = shares[ALL, ADULTS][projection.years <= projection.last_data_year]
    # One such year among others is a slip.
    if (adults > _TOO_MANY).sum() > (np.isfinite(adults).sum() > 1):
        raise LayoutError(f"In {projection.source}, far more people know that they have HIV than have it.")
    for (sex, ages), share in shares.items():
        yield from _share_rows(projection, share, measure="know_status", sex=sex, ages=ages, offset=_YEAR_END)


def _suppression_rows(projection: Projection) -> Iterator[Row]:
    """The share of viral loads that were suppressed, which stands for everyone on ART."""
    for (sex, ages), rows in _VIRAL_LOAD_ROWS.items():
        tested = _cascade(projection, "ViralSuppressionInput", rows)
        suppressed = _cascade(projection, "ViralSuppressionInput", [row + 1 for row in rows])
        yield from _share_rows(projection, _ratio(suppressed, tested), measure="suppression", sex=sex, ages=ages)


def _share_rows(projection: Projection, share: Array, **labels: Any) -> Iterator[Row]:
    """A year in which the part exceeds the whole is left out, with a note."""
    if (share > 1).any():
        years = ", ".join(map(str, projection.years[share > 1]))
        people = Quantity(labels["measure"], labels["sex"], labels["ages"]).label
        projection.notes.append(f"Over 100% in {projection.source}, and left out: {people}, in {years}.")
    return _yearly(projection.years, 100 * np.where(share <= 1, share, np.nan), unit="%", **labels)


def _pmtct_rows(projection: Projection) -> Iterator[Row]:
    """Mothers with HIV, and those on an effective regimen, as UNAIDS counts them, or failing that on any."""
    blocks = projection.blocks
    for measure, block in (
        ("pmtct_need", blocks.find("ChildNeedPMTCT", ["MV"])),
        ("pmtct_receiving", blocks.find("PMTCTEffReg", ["MV"]) or blocks.find("ChildOnPMTCT", ["MV"])),
    ):
        if block is not None:
            [mothers] = block.numbers([2], len(projection.years))
            kept = (mothers > 0) & (projection.years >= _FIRST_PUBLISHED)
            labels = {"measure": measure, "sex": "female", "unit": "people", "offset": projection.flow_offset}
            yield from _yearly(projection.years[kept], mothers[kept], **labels)


def _testing_rows(projection: Projection) -> Iterator[Row]:
    """Diagnostic tests at all ages, and the share that were positive."""
    block = projection.blocks.find("HIVTesting", _TEST_ROWS)
    if block is None:
        return
    counts = block.numbers(_TEST_ROWS[block.version], len(projection.years))
    tests, positive = np.where(counts > 0, counts, np.nan)
    labels = {"sex": "all", "ages": "all"}
    yield from _yearly(projection.years, tests, measure="tests", unit="people", **labels)
    yield from _share_rows(projection, positive / tests, measure="positivity", **labels)


def _key_population_rows(projection: Projection) -> Iterator[Row]:
    """Each key population's size, prevalence, ART coverage and new infections, in the one year that is entered."""
    block = projection.blocks.find("KeyPops", ["MV"])
    dated = projection.blocks.find("KeyPopsYear", ["MV"])
    if block is None or dated is None:
        return
    year = dated.numbers([2], 1).item()
    table = block.numbers(range(2, 6), len(_KEY_POPULATIONS))
    if (table > 0).any() and not _is_dated(projection, year):
        raise LayoutError(f"The key populations in {projection.source} have the year {year:g}. Enter their own.")
    for (group, sex), (size, prevalence, coverage, infections) in zip(_KEY_POPULATIONS, table.T, strict=True):
        for measure, value, unit, most in (
            ("population", size, "people", np.inf),
            ("prevalence", 100 * prevalence, "%", 100),
            ("art_coverage", 100 * coverage, "%", 100),
            ("new_infections", infections, "people", np.inf),
        ):
            if 0 < value <= most:
                yield {"year": year, "measure": measure, "group": group, "sex": sex, "value": value, "unit": unit}


def _survey_rows(projection: Projection, table: _SurveyTable) -> Iterator[Row]:
    """Adults in each household survey that is in use, from the tables against which Spectrum validates its results."""
    blocks = projection.blocks
    data = blocks.find(f"{table.prefix}Data", table.versions)
    if data is None:
        return
    height = 1 + 3 * table.rows_per_sex
    slots = (len(data.lines) - 3) // height
    [years] = blocks.require(f"{table.prefix}Year").numbers([2], slots)
    [used] = blocks.require(f"{table.prefix}Used").numbers([2], slots)
    names = blocks.find(f"{table.prefix}Name")
    for slot in np.flatnonzero(used == 1).tolist():
        found = []
        for band in range(BANDS.index("15-19"), len(BANDS)):
            rows = [4 + slot * height + part * table.rows_per_sex + band for part in range(3)]
            both, men, women = (_estimate(*cells) for cells in data.numbers(rows, 4, first=1))
            # The same people must not be counted twice.
            estimates = {"male": men, "female": women} if men or women else {ALL: both}
            found += [one | {"sex": sex, "ages": BANDS[band]} for sex, one in estimates.items() if one]
        name = "".join(names.cells(2)[slot : slot + 1]) if names else ""
        if found and (year := _survey_year(projection, table, name or f"number {slot + 1}", years[slot])):
            labels = {"measure": table.measure, "year": year, "series": name or f"survey {year:.0f}"}
            yield from (labels | row | {"unit": "%", "survey": True} for row in found)


def _survey_year(projection: Projection, table: _SurveyTable, name: str, entered: float) -> float | None:
    """The year that was entered or, if none was, the one in the survey's name."""
    found = re.search(r"(?<!\d)(19|20)\d\d(?!\d)", name)
    named = float(found[0]) if found and int(found[0]) in projection.years else None
    survey = f"In {projection.source}, the survey of {table.measure} {name!r} has the year {entered:g}"
    if _is_dated(projection, entered) or named == entered:
        if named and abs(named - entered) > 2:
            projection.notes.append(f"{survey}, which is used. Check it against the name.")
        return entered
    outcome = f"is dated {named:g}, from its name" if named else "is left out"
    projection.notes.append(f"{survey}, which cannot be its own, and {outcome}. Enter its year in Spectrum.")
    return named


def _is_dated(projection: Projection, year: float) -> bool:
    return year in projection.years and year > _UNSET_YEAR


def _estimate(value: float, lower: float, upper: float, size: float) -> Row | None:
    """A cell with its effective sample size, or None if it is empty or its precision is unknown.

    An empty cell is written as 0, like a true zero. Only a true one has an interval or a sample size.
    """
    if not 0 <= value <= 100:
        return None
    estimate: Row = {"value": value}
    if 0 <= lower <= value <= upper <= 100 and lower < upper:
        estimate |= {"lower": lower, "upper": upper}
        if 0 < value < 100:
            # An interval allows for the survey's design, which a count of people does not.
            return estimate | {"sample_size": value * (100 - value) / ((upper - lower) / (2 * INTERVAL_ERRORS)) ** 2}
    return estimate | {"sample_size": size} if 1 <= size <= _LARGEST_SAMPLE else None


def _surveyed_over_estimated(projection: Projection, rows: list[Row]) -> float:
    """The infections that the surveys found, over those that the projection leads one to expect in their samples."""
    found = 0.0
    expected = 0.0
    for row in rows:
        plhiv, people = (projection.total(result, row["sex"], row["ages"]) for result in ("plhiv", "population"))
        prevalence = _ratio(plhiv, people)[int(row["year"] - projection.years[0])]
        found += row["sample_size"] * row["value"] / 100
        expected += row["sample_size"] * float(np.nan_to_num(prevalence))
    return found / expected if expected else math.inf


def _pooled_survey_rows(groups: list[Subpopulation]) -> Iterator[Row]:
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
                "lower": max(value - INTERVAL_ERRORS * error, 0),
                "upper": min(value + INTERVAL_ERRORS * error, 100),
                "sample_size": value * (100 - value) / error**2,
                "unit": "%",
                "survey": True,
                "series": f"EPP survey {year}" + (f" ({rank + 1})" if rank else ""),
            }


def _risk_group_rows(groups: list[Subpopulation], projection: Projection) -> Iterator[Row]:
    """Each key population's size and prevalence in the last year of data.

    EPP's groups add up to more people than Spectrum has, so only their shares are used. Flags are sometimes set
    loosely, so a group counts only if it has just one, and is of the right sex.
    """
    year = projection.last_data_year
    everyone = sum(group.people.get(year, 0.0) for group in groups)
    adults = projection.total("population", "all", "15-49")[year - projection.years[0]]
    for flag, (name, sex) in _EPP_FLAGS.items():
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


def _cascade(projection: Projection, name: str, rows: list[int]) -> Array:
    return cascade_counts(projection.blocks, projection.years, name, rows).sum(axis=0)


def _ratio(part: Array, whole: Array) -> Array:
    """NaN where there is no whole."""
    return part / np.where(whole > 0, whole, np.nan)


def _yearly(years: np.ndarray, values: Array, **labels: Any) -> Iterator[Row]:
    """A row for each year that has a value."""
    for year, value in zip(years.tolist(), values.tolist(), strict=True):
        if not np.isnan(value):
            yield {"year": year, "value": value, **labels}
