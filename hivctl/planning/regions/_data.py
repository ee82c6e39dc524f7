"""The data of a country's regions, and of the country itself."""

from dataclasses import dataclass

from hivctl.base import InputError
from hivctl.readers import CountryData, Sources, find_place, un_demography

# A census can differ from the UN's estimate, but not by this factor. They are compared in this year.
_MOST_PEOPLE = 1.35
_CENSUS_YEAR = 2020


@dataclass(frozen=True, eq=False)
class RegionalData:
    """`failures` says why a region's data cannot be used, and `no_nation` why the `nation` has none."""

    name: str
    iso3: str
    regions: dict[str, CountryData]
    failures: dict[str, str]
    nation: CountryData | None
    no_nation: str = ""

    @property
    def places(self) -> list[CountryData]:
        """The nation, if it has data, and then the regions."""
        return [*([self.nation] if self.nation else []), *self.regions.values()]


def regional_data(sources: Sources, country: str) -> RegionalData:
    """Every region of a country in the sources. One whose data are faulty fails alone."""
    sources.check_known(country)
    place = find_place(str(country), translate=False)
    names = sources.regions(country)
    if not names:
        raise InputError(
            f"The data have no regions of {place.name}. Give --data a Spectrum file for each, or tables with a "
            "column of regions. `hivctl data FILE` shows the places in a file."
        )
    regions = {}
    failures = {}
    for name in names:
        try:
            regions[name] = sources.region(country, name)
        except InputError as error:
            failures[name] = str(error)
    if not regions:
        raise none_left("has data that can be fitted", place.name, failures)
    _check_overlap(place.name, place.iso3, regions)
    if not sources.has_nation(country):
        reason = f"There are no data for the whole of {place.name}. Give them with --data or --download."
        return RegionalData(place.name, place.iso3, regions, failures, None, reason)
    return RegionalData(place.name, place.iso3, regions, failures, sources.nation(country))


def _check_overlap(name: str, iso3: str, regions: dict[str, CountryData]) -> None:
    """Provinces and their own districts would be paid for twice."""
    if (whole := un_demography(iso3)) is None:
        return
    people = sum(data.population([_CENSUS_YEAR])[0] for data in regions.values())
    ratio = people / whole.population([_CENSUS_YEAR], "all", "15-49")[0]
    if ratio > _MOST_PEOPLE:
        raise InputError(
            f"The {len(regions)} regions in the data have {ratio:.1f} times the adults of {name}. Keep regions of one "
            "level, such as provinces or districts, with one spelling of each, and check the unit of their population."
        )


def none_left(what: str, country: str, failures: dict[str, str]) -> InputError:
    """The error when every region has failed, with the first one's cause."""
    name, cause = min(failures.items())
    return InputError(f"No region of {country} {what}. {name}: {cause}")
