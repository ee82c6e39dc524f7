"""The unit of each series: stated in the file, given by the user, or the only one possible. Never a guess."""

import re
from collections import defaultdict

from hivctl.base import warn
from hivctl.epi import INDICATORS
from hivctl.readers._numbers import Observation, ReadSeries
from hivctl.readers._rows import COUNT_UNITS, COUNTS, RATE_UNITS, SHARES

# Some layouts have no column of units: as with the World Bank's codes, their indicators' names imply them.
_UNITS_BY_NAME = {
    r"prevalence_15_49$|(art_coverage|know_status|suppressed_on_art)_(15plus|all_ages|0_14)": "%",
    r"incidence_15_49$": "per 1000",
    r"hiv prevalence among (general population|women|men|young)": "%",  # The DHS Program's
}
_UN_IN_THOUSANDS = r"WPP\d{4}_POP_F\d|(?i:wpp).*: Pop(Male|Female|Total)$"
_NAOMI_AGES = r"\bY0\d\d_\d{3}\b"
_CHOICES = {
    "incidence": ("per-1000", "percent", "proportion"),
    "death_rate": ("per-1000", "proportion"),
    "population": ("people", "thousands", "millions"),
    "spending": ("dollars",),
}
# No population in thousands is this large.
_SURELY_PEOPLE = 2e6


def settle_units(every: list[ReadSeries], given: dict[str, str]) -> None:
    """Set the unit of each series. `given` is by measure, and one given for none goes to what is ambiguous."""
    stated = [_stated(series) for series in every]
    implied = _implied_units(every)
    unsettled = [
        series.named
        for series, *known in zip(every, stated, implied, strict=True)
        if series.observations and series.named.measure not in ("", *given) and not any(known)
    ]
    ambiguous = {named.measure for named in unsettled if named.essential} or {named.measure for named in unsettled}
    # Incidence is seldom in the unit of anything else, so one unit does not answer for both.
    several = len(ambiguous) > 1 and "incidence" in ambiguous
    for series, in_file, only_possible in zip(every, stated, implied, strict=True):
        measure = series.named.measure
        shared = "" if several or (ambiguous and measure not in ambiguous) else given.get("", "")
        fitting = (shared in COUNT_UNITS) == (measure in COUNTS)
        choice = given.get(measure, shared if fitting else "") if measure else ""
        if in_file and choice not in ("", in_file) and not ambiguous:
            warn(f"{series.named.sheet.source} gives {measure} in the unit {in_file!r}, so {choice!r} is not applied.")
        series.unit = in_file or choice or only_possible
        if measure and series.observations and not (series.unit or series.fault):
            series.fault = _ambiguous(series, several or measure not in ambiguous)


def _stated(series: ReadSeries) -> str:
    """The unit that the heading or the cells give, or an empty string."""
    named = series.named
    unit = named.name.meaning.unit
    if named.measure and unit not in (COUNT_UNITS if named.measure in COUNTS else RATE_UNITS):
        unit = ""
    if unit == "proportion" and "proportion of" in named.name.label and _largest(series.observations) > 1:
        return "%"
    centres = [observation.figure.centre for observation in series.observations]
    signed = [centre.value for centre in centres if centre.percent]
    if signed and not unit:
        bare = [centre.value for centre in centres if not centre.percent and not centre.censored]
        return "" if bare and max(bare) <= 1 and min(signed) > 2 else "%"
    return unit


def _implied_units(every: list[ReadSeries]) -> list[str]:
    """The only unit that each series can be in. The sexes and ages of one measure in a sheet share theirs."""
    strata: dict[tuple[str, str, bool], list[Observation]] = defaultdict(list)

    def key(series: ReadSeries) -> tuple[str, str, bool]:
        return series.named.sheet.source, series.named.measure, bool(series.named.name.meaning.group)

    for series in every:
        if not series.named.name.meaning.unit:
            strata[key(series)] += series.observations
    pooled = {
        (source, measure, grouped): _by_size(measure, some) for (source, measure, grouped), some in strata.items()
    }
    units = []
    for series in every:
        named = series.named
        if by_name := _by_name(series):
            units.append(by_name)
            continue
        own = _by_size(named.measure, series.observations)
        shares_a_column = named.name.meaning.narrowed or bool(named.series.from_rows and not own)
        if named.measure == "population" and not named.name.meaning.group and own:
            own = pooled.get(key(series), own)
        elif shares_a_column:
            own = own or pooled.get(key(series), "")
        units.append(own)
    return units


def _by_name(series: ReadSeries) -> str:
    named = series.named
    if named.measure == "spending":
        return "dollars" if "country-reported" in named.name.label else ""
    if named.measure == "population" and named.name.meaning.group:
        return "people" if _largest(series.observations) > 100 else ""
    if named.measure == "population" and re.match(_UN_IN_THOUSANDS, f"{named.sheet.file_name}: {named.series.heading}"):
        return "thousands"
    if re.search(_NAOMI_AGES, named.series.from_rows) and named.measure:
        return "people" if named.measure in COUNTS else "proportion" if _largest(series.observations) <= 1 else ""
    code = named.series.from_rows.lower() if named.measure else ""
    return next((unit for pattern, unit in _UNITS_BY_NAME.items() if re.match(pattern, code)), "")


def _by_size(measure: str, observations: list[Observation]) -> str:
    largest = _largest(observations)
    if measure in SHARES:
        # A value over 100 is a fault in any unit, and so says nothing of the others.
        possible = [one for one in observations if one.figure.centre.value <= 100] or observations
        return "%" if _largest(possible) > 1 else ""
    match measure:
        case "population":
            # The UN's files count in thousands without saying so.
            whole = all(observation.figure.centre.value.is_integer() for observation in observations)
            return "people" if whole or largest > _SURELY_PEOPLE else ""
        case "death_rate":
            return "proportion" if largest < 1 else ""
        case "on_art":
            # "On ART" may head a percentage too.
            return "people" if largest > 100 else ""
        case "spending":
            return ""
    return INDICATORS[measure].unit.counted_in if measure in COUNTS else ""


def _ambiguous(series: ReadSeries, by_measure: bool) -> str:
    """The message that names the option that settles a unit."""
    measure = series.named.measure
    prefix = f"{measure}=" if by_measure else ""
    choices = _CHOICES.get(measure, ("people", "thousands") if measure in COUNTS else ("percent", "proportion"))
    options = " or ".join(f"--unit {prefix}{unit}" for unit in choices)
    bare = (observation for observation in series.observations if not observation.figure.centre.percent)
    example = next(bare, series.observations[0])
    return (
        f"{series.named.where(example.entry.cells['value'])}: the unit of {measure} {example.figure.centre.value:g} "
        f"is ambiguous. Put it in the heading, or give {options} (unit= in Python)."
    )


def _largest(observations: list[Observation]) -> float:
    centres = (observation.figure.centre for observation in observations)
    return max((centre.value for centre in centres if not centre.percent), default=0.0)
