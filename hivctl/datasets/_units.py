"""The unit of each series: stated in the file, given by the user, or the only one possible. Never a guess."""

from hivctl.base import InputError, warn
from hivctl.datasets._figures import Reading
from hivctl.datasets._naming import Found
from hivctl.datasets._rows import COUNT_UNITS, COUNTS, RATE_UNITS, SHARES

# The tidy layout has no column of units: as with the World Bank's codes, its indicators' names imply them.
_TIDY_UNITS = {"prevalence_15_49": "%", "incidence_15_49": "per 1000"}
_TIDY_SHARES = ("art_coverage_15plus", "art_coverage_all_ages", "know_status_15plus")


def settle_units(series: list[tuple[Found, list[Reading]]], given: dict[str, str]) -> list[str]:
    """The unit of each series. `given` is by indicator, and one given for none goes to what is ambiguous."""
    ambiguous = {
        found.quantity
        for found, readings in series
        if found.quantity not in ("", *given) and not (_stated(found, readings) or _implied(found, readings))
    }
    # Incidence is seldom in the unit of anything else, so one unit does not answer for both.
    several = len(ambiguous) > 1 and "incidence" in ambiguous
    units = []
    for found, readings in series:
        indicator, stated, choice = found.quantity, _stated(found, readings), ""
        if indicator:
            shared = "" if several or (ambiguous and indicator not in ambiguous) else given.get("", "")
            choice = given.get(indicator, shared if (shared in COUNT_UNITS) == (indicator in COUNTS) else "")
        if stated and choice not in ("", stated) and not ambiguous:
            warn(f"{found.sheet.source} gives {indicator} in the unit {stated!r}, so {choice!r} is not applied.")
        units.append(stated or choice or _implied(found, readings))
        if indicator and not units[-1]:
            raise _ambiguous(found, readings, several)
    return units


def _stated(found: Found, readings: list[Reading]) -> str:
    """The unit that the heading or the cells give, or an empty string."""
    unit, indicator = found.name.meaning.unit, found.quantity
    if indicator and unit not in (COUNT_UNITS if indicator in COUNTS else RATE_UNITS):
        unit = ""
    if unit == "proportion" and "proportion of" in found.name.label and _largest(readings) > 1:
        return "%"
    signed = [figure.centre.value for _, figure, _ in readings if figure.centre.percent]
    if signed and not unit:
        bare = [f.centre.value for _, f, _ in readings if not f.centre.percent and not f.centre.censored]
        return "" if bare and max(bare) <= 1 and min(signed) > 2 else "%"
    return unit


def _implied(found: Found, readings: list[Reading]) -> str:
    """The only unit that the figures can be in, or an empty string."""
    indicator, code = found.quantity, found.series.from_rows.lower()
    if code in _TIDY_UNITS or code.startswith(_TIDY_SHARES):
        return _TIDY_UNITS.get(code, "%")
    if indicator in SHARES:
        return "%" if _largest(readings) > 1 else ""
    if indicator == "population":
        # The UN's files count in thousands without saying so.
        whole = all(figure.centre.value.is_integer() for _, figure, _ in readings)
        return "people" if whole or _largest(readings) > 2e6 else ""
    return "people" if indicator in COUNTS else ""


def _ambiguous(found: Found, readings: list[Reading], several: bool) -> InputError:
    """The error that names the option that settles a unit."""
    choices = {"incidence": ("per-1000", "percent", "proportion"), "population": ("people", "thousands", "millions")}
    prefix = f"{found.quantity}=" if several else ""
    options = " or ".join(f"--unit {prefix}{unit}" for unit in choices.get(found.quantity, ("percent", "proportion")))
    entry, figure, _ = next((reading for reading in readings if not reading[1].centre.percent), readings[0])
    return InputError(
        f"{found.where(entry.cells['value'])}: the unit of {found.quantity} {figure.centre.value:g} is "
        f"ambiguous. Put it in the heading, or give {options} (unit= in Python)."
    )


def _largest(readings: list[Reading]) -> float:
    return max((figure.centre.value for _, figure, _ in readings if not figure.centre.percent), default=0.0)
