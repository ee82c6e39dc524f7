"""What a plan takes from a country itself: its latest reported figures, its prices and its threshold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hivctl.base import InputError, dollars
from hivctl.epi import INDICATORS
from hivctl.planning._programme import Programme
from hivctl.planning._settings import USUAL_THRESHOLD, PlanSettings
from hivctl.readers import CountryData, Sources, gdp_per_head, unaids_region

_SUB_SAHARAN = ("eastern and southern Africa", "western and central Africa")
# The ages that come nearest to all adults, best first.
_AGES = ("15+", "all", "", "15-64", "15-49")
# All HIV spending for each adult on ART, against GDP per head: our regression over 43 countries' reports to UNAIDS.
_SPENDING_AT_5000 = 1800.0
_ELASTICITY = 0.52
# The default prices are assumed to be those of a country with this GDP per head, which spends this for each patient.
_USUAL_INCOME = 1500.0
_USUAL_SPENDING = 650.0
# ART takes this share of a country's HIV spending (assumed; IHME has 40% to 81% in six African countries in 2017).
_ART_SHARE = 0.5
_CHEAPEST_ART = 100.0
_CHEAPEST_SERVICES = 0.3
# Woods et al. 2016 (doi:10.1016/j.jval.2016.02.017) put thresholds at up to about half of GDP per head.
_THRESHOLD_SHARE = 0.5
# Spending is divided by the number on ART only if their years are this close.
_SAME_YEARS = 2
_SCALED = "Scaled by"


class Reported(NamedTuple):
    value: float
    year: int
    ages: str


def latest_reported(
    data: CountryData | None, measure: str, group: str = "all", ages: str = "15+", until: float = math.inf
) -> Reported | None:
    """The latest exact figure for a whole group, for these ages or the nearest, or None if there is none."""
    if data is None:
        return None
    rows = data.labelled
    rows = rows[(rows["measure"] == measure) & (rows["group"] == group) & (rows["censored"] == "")]
    rows = rows[rows["ages"].isin(_AGES) & (rows["value"] > 0) & (rows["year"] <= until)]
    if group == "all":
        rows = rows[rows["sex"].isin(["all", INDICATORS[measure].sex])]
    if rows.empty:
        return None
    latest = rows[rows["year"] == rows["year"].max()]
    row = latest.iloc[latest["ages"].map([ages, *_AGES].index).to_numpy().argmin()]
    return Reported(float(row["value"]), int(row["year"]), str(row["ages"]))


def is_reported(data: CountryData | None, measure: str) -> bool:
    """Whether there is any figure of this measure."""
    return data is not None and bool((data.labelled["measure"] == measure).any())


def nation_of(data: CountryData | None) -> CountryData | None:
    """The built-in figures of the country that a region lies in, if there are any."""
    try:
        return Sources().country(data.parent) if data is not None and data.parent else None
    except InputError:
        return None


class LocalPrices(NamedTuple):
    """An adult's `art` a year, the multiple of the default prices of other `services`, and the words for each."""

    art: float
    services: float
    threshold: float
    art_basis: str
    income_basis: str

    def applied(self, programmes: Sequence[Programme]) -> list[Programme]:
        """The programmes at these prices. Every kind of ART keeps its price relative to the cheapest."""
        art = self.art / min(each.price for each in programmes if each.action.is_art)
        return [
            _repriced(each, art, self.art_basis)
            if each.action.is_art
            else _repriced(each, self.services, f"following {self.income_basis} and any reported spending")
            for each in programmes
        ]

    @property
    def note(self) -> str:
        return (
            f"Default prices are African, and are scaled here. An adult's ART costs {dollars(self.art)} a year, "
            f"{self.art_basis}. Other services cost {self.services:.2g} times as much as in Africa. The default "
            f"threshold, {dollars(self.threshold)}, is half of {self.income_basis}. Such prices can be out by a factor "
            "of two or more: give a table of spending, or local unit costs."
        )


def _repriced(programme: Programme, multiple: float, basis: str) -> Programme:
    source = f"{_SCALED} {multiple:.2g} from Africa's {dollars(programme.price)}, {basis}. {programme.source}"
    return programme.amended(unit_cost=float(f"{multiple * programme.price:.3g}"), source=source)


def is_repriced(programme: Programme) -> bool:
    """Whether its price is a scaled default, and not the user's own."""
    return programme.source.startswith(_SCALED)


def local_prices(data: CountryData | None) -> LocalPrices | None:
    """Prices from a country's reported spending, or else its income. None where the African defaults hold."""
    iso3 = None if data is None else data.iso3 or data.parent
    if data is None or unaids_region(iso3) in _SUB_SAHARAN or (found := gdp_per_head(iso3)) is None:
        return None
    income, year = found
    income_basis = f"GDP per head ({dollars(income)} in {year})"
    services = max(income / _USUAL_INCOME, 1) ** _ELASTICITY
    if reported := _spending_per_patient(data):
        spending, year = reported
        art_basis = f"as half of the {dollars(spending)} spent for each person on ART in {year}"
        services = max(min(services, spending / _USUAL_SPENDING), _CHEAPEST_SERVICES)
    else:
        spending = _SPENDING_AT_5000 * (income / 5000) ** _ELASTICITY
        art_basis = f"as half of the {dollars(spending)} that countries of its income spend for each person on ART"
    art = max(_ART_SHARE * spending, _CHEAPEST_ART)
    return LocalPrices(art, services, _THRESHOLD_SHARE * income, art_basis, income_basis)


def with_threshold(settings: PlanSettings, data: CountryData | None) -> PlanSettings:
    """The settings with the country's default threshold, unless they have one."""
    prices = local_prices(data)
    default = USUAL_THRESHOLD if prices is None else prices.threshold
    return settings.model_copy(update={"willingness_to_pay": settings.willingness_to_pay or default})


def _spending_per_patient(data: CountryData) -> tuple[float, int] | None:
    """The latest spending over the people on ART at that time, counted or from their coverage."""
    if (spending := latest_reported(data, "spending")) is None:
        return None

    def at_that_time(measure: str) -> float:
        found = latest_reported(data, measure, until=spending.year + 1)
        return found.value if found and abs(found.year - spending.year) <= _SAME_YEARS else 0.0

    plhiv = at_that_time("plhiv") or at_that_time("prevalence") * at_that_time("population")
    patients = at_that_time("on_art") or at_that_time("art_coverage") * plhiv
    return (spending.value / patients, spending.year) if patients else None
