"""The model's today beside the country's, and whether they are near enough to plan from."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from hivctl.base import rounded
from hivctl.country import PREP_YEARS_PER_RECIPIENT, CountryFit
from hivctl.planning._baseline import Baseline
from hivctl.planning._local import is_repriced, latest_reported, local_prices
from hivctl.planning._solution import Check
from hivctl.planning._specification import Specification

COLUMNS = ["measure", "label", "model", "model_year", "reported", "reported_year", "ages", "ratio"]


class _Measure(NamedTuple):
    """A gap is large if one figure is over `gap` times the other. A service is read from a schedule's `column`."""

    label: str
    gap: float
    remedy: str
    column: str = ""
    per_reported: float = 1.0


_REFIT = "Check the data, or fit a model that follows them."
_VOLUME = "Set today in the table of programmes, or give the latest figure with the data."
_MEASURES = {
    "plhiv": _Measure("People with HIV", 1.35, _REFIT),
    "on_art": _Measure("People on ART", 1.35, _REFIT),
    # Deaths are estimated and not counted, and their published ranges are about this wide.
    "aids_deaths": _Measure("AIDS deaths a year", 2.0, _REFIT),
    "tests": _Measure("Tests a year", 1.5, _VOLUME, "tests"),
    "prep": _Measure("People on PrEP", 2.0, _VOLUME, "people_on_prep", PREP_YEARS_PER_RECIPIENT),
    "spending": _Measure("Spending a year, US$", 1.1, "Give local unit costs in the table of programmes.", "total_usd"),
}
# Roughly the least and the most that each range of ages holds of a count for adults. It widens the gap allowed.
_OF_ADULTS = {"15+": (1.0, 1.0), "15-64": (0.8, 1.0), "15-49": (0.4, 0.95)}
_OF_ADULTS_WITH_CHILDREN = (1.0, 1.3)
# A figure that is more years than this before the model's is shown, but proves no gap.
_STALE_YEARS = 8


def reported_years(fit: CountryFit) -> list[int]:
    """The years of the latest reported counts, for which the model's are needed."""
    found = (latest_reported(fit.data, name, ages=fit.ages) for name, each in _MEASURES.items() if not each.column)
    return sorted({fit.last_year, *(each.year for each in found if each)})


def table(fit: CountryFit, baseline: Baseline, status_quo: pd.DataFrame) -> pd.DataFrame:
    """Counts are for the year reported. Services and spending are for the first year of the status quo."""
    rows = []
    for name, measure in _MEASURES.items():
        reported = latest_reported(fit.data, name, ages=fit.ages)
        if measure.column:
            year = int(status_quo.index[0])
            model = float(status_quo[measure.column].iloc[0]) if measure.column in status_quo else None
        else:
            year = min(
                baseline.counts.index, key=lambda each: abs(each - (reported.year if reported else fit.last_year))
            )
            model = float(baseline.counts[name].loc[year]) if name in baseline.counts else None
        if model is None:
            continue
        if reported is None:
            rows.append((name, measure.label, model, int(year), math.nan, math.nan, "", math.nan))
        else:
            ratio = model / (measure.per_reported * reported.value)
            rows.append((name, measure.label, model, int(year), reported.value, reported.year, reported.ages, ratio))
    return pd.DataFrame(rows, columns=COLUMNS)


def other_spending(today: pd.DataFrame) -> float | None:
    """Reported dollars a year beyond the modelled programmes, if there are any."""
    for row in today.to_dict("records"):
        if row["measure"] == "spending" and row["reported"] > row["model"]:
            return float(row["reported"] - row["model"])
    return None


def checks(fit: CountryFit, spec: Specification, today: pd.DataFrame) -> Iterator[Check]:
    """Levers have no reported volumes to start from, so their plans are judged on the epidemic and ART alone."""
    # What was reported dates from before any recent cut, and a table of spending takes its place.
    cut = {each.family for each in spec.programmes if each.after_cut is not None}
    for name, check in _gaps(fit, today):
        if name in cut or (name == "spending" and spec.spending):
            continue
        if _from_reports(spec) or not _MEASURES[name].column:
            yield check._replace(fault=f"{check.fault} {_MEASURES[name].remedy}")


def cautions(fit: CountryFit, spec: Specification, today: pd.DataFrame) -> Iterator[str]:
    """The large gaps in a plan of levers, and the volumes that a plan of programmes had to assume."""
    if (prices := local_prices(fit.data)) and any(map(is_repriced, spec.programmes)):
        yield prices.note
    if not _from_reports(spec):
        gaps = [check.fault for name, check in _gaps(fit, today) if _MEASURES[name].column and not check.passed]
        if gaps:
            yield (
                f"The levers do not start from reported volumes or recent prices. {' '.join(gaps)} "
                "To start from the country's own, use the model national."
            )
        return
    given = {each.family for each in spec.programmes if each.today is not None}
    for row in today[today["reported"].isna()].to_dict("records"):
        if row["measure"] in ("tests", "prep") and row["measure"] not in given:
            volume = rounded(row["model"]) if row["model"] else "none"
            yield f"{row['label']}: the data have no figure, so the plan assumes {volume} today. {_VOLUME}"


def _from_reports(spec: Specification) -> bool:
    return all(each.level_is_coverage for each in spec.mechanisms)


def _gaps(fit: CountryFit, today: pd.DataFrame) -> Iterator[tuple[str, Check]]:
    for row in today.dropna(subset="reported").to_dict("records"):
        name = row["measure"]
        measure = _MEASURES[name]
        if row["model_year"] - row["reported_year"] > _STALE_YEARS:
            continue
        if name == "on_art" and fit.counts_by_clinic:
            continue
        above = row["ratio"]
        below = 1 / max(above, 1e-9)
        if name == "spending":
            # What is reported also pays for much that is not modelled.
            below = 0.0
        elif not measure.column and row["ages"] != fit.ages:
            model_least, model_most = _OF_ADULTS.get(fit.ages, _OF_ADULTS_WITH_CHILDREN)
            least, most = _OF_ADULTS.get(row["ages"], _OF_ADULTS_WITH_CHILDREN)
            above /= max(model_most / least, 1)
            below /= max(most / model_least, 1)
        fault = (
            f"{measure.label}: the model has {rounded(row['model'])}, and {fit.name} reports "
            f"{rounded(row['reported'])} for {row['reported_year']:.0f}."
        )
        yield name, Check(f"{measure.label}: gap from the reported", max(above, below), measure.gap, fault)
