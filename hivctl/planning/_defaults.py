"""The programmes that a model has unless the user gives others, starting from the country's reported volumes."""

import tomllib
from typing import Any

from hivctl.base import InputError
from hivctl.country import PREP_YEARS_PER_RECIPIENT
from hivctl.epi import Model
from hivctl.planning._levers import lever_rows
from hivctl.planning._local import is_reported, latest_reported, local_prices, nation_of
from hivctl.planning._programme import Programme, mechanism_of
from hivctl.readers import CountryData, builtin_text

# A key population's part of the reported PrEP covers at most this share of it. It is an assumption.
_MOST_OF_A_GROUP = 0.12
# A coverage that is assumed from the prevalence is at least this.
_LEAST_COVERAGE = 0.01
_MOST_COVERAGE = 0.95
_UNITS_PER_REPORTED = {"prep": PREP_YEARS_PER_RECIPIENT}


def default_programmes(model: Model, data: CountryData | None = None, share: float = 1.0) -> list[Programme]:
    """A model's levers if it declares any, and otherwise each built-in programme that it has the flows for.

    Prices and today's volumes are those of the place in `data`. A region that reports no volumes is given its `share`
    of its nation's.
    """
    iso3 = None if data is None else data.iso3 or data.parent
    rows = lever_rows(model, iso3) if model.roles.levers else _built_in_rows(model, iso3, data, share)
    programmes = [_programme(name, row) for name, row in rows.items()]
    prices = local_prices(data)
    return programmes if prices is None else prices.applied(programmes)


def _built_in_rows(model: Model, iso3: str | None, data: CountryData | None, share: float) -> dict[str, dict[str, Any]]:
    tables = tomllib.loads(builtin_text("programmes.toml"))
    local = tables.get(iso3 or "", {})
    nation = nation_of(data) if share < 1 else None
    rows = {}
    for name, fields in tables["default"].items():
        row = fields | local.get(name, {})
        if changes := _first_that_suits(model, name, row):
            rows[name] = row | changes | _held_without_figures(row, data, nation) | _by_prevalence(row, data)
            rows[name] |= _reported_coverage(row, data) or _reported_coverage(row, nation)
    _share_out_reported(rows, nation, share)
    _share_out_reported(rows, data, 1.0)
    return rows


def _programme(name: str, row: dict[str, Any]) -> Programme:
    fields = {key: value for key, value in row.items() if key in Programme.model_fields}
    return Programme(name, **fields | {"source": row["source"] + row.get("basis", "")})


def _first_that_suits(model: Model, name: str, row: dict[str, Any]) -> dict[str, str]:
    """What the row changes in this model: its first choice, or its second, or nothing if the model has neither."""
    for changes in (row.get("changes", ""), row.get("or_changes", row.get("changes", ""))):
        try:
            mechanism_of(_programme(name, row | {"changes": changes}), model)
        except InputError:
            continue
        return {"changes": changes}
    return {}


def _held_without_figures(row: dict[str, Any], *places: CountryData | None) -> dict[str, Any]:
    """Some programmes cannot be judged on priors alone: a country's men may nearly all be circumcised already."""
    if "needs" not in row or any(is_reported(data, row["needs"]) for data in places):
        return {}
    reason = f"Left out of the plan, since the data have no figure for {row['needs']}."
    return {"fixed": True, "today": None, "source": f"{reason} {row['source']}"}


def _by_prevalence(row: dict[str, Any], data: CountryData | None) -> dict[str, Any]:
    """Countries do more where there is more HIV, so an assumed coverage follows the prevalence."""
    if "per_prevalence" not in row or (prevalence := latest_reported(data, "prevalence", ages="15-49")) is None:
        return {}
    coverage = min(max(row["per_prevalence"] * prevalence.value, _LEAST_COVERAGE), row["most_assumed"])
    basis = f" Today: assumed, as {row['per_prevalence']:g} times the prevalence for each person."
    return {"today_coverage": round(coverage, 3), "basis": basis}


def _reported_coverage(row: dict[str, Any], data: CountryData | None) -> dict[str, Any]:
    if "reported_as" not in row:
        return {}
    served, in_need = (latest_reported(data, measure) for measure in row["reported_as"])
    if served is None or in_need is None or served.year != in_need.year:
        return {}
    coverage = min(max(served.value / in_need.value, _LEAST_COVERAGE), _MOST_COVERAGE)
    basis = f" Today: assumed to be the share of those in need who were served in {served.year}."
    return {"today_coverage": round(coverage, 3), "basis": basis}


def _share_out_reported(rows: dict[str, dict[str, Any]], data: CountryData | None, part: float) -> None:
    """Give each row its `share` of its family's reported volume, times `part`. The last row takes what is left."""
    sharing: dict[str, list[dict[str, Any]]] = {}
    for row in rows.values():
        if "share" in row:
            sharing.setdefault(row["family"], []).append(row)
    for family, members in sharing.items():
        if data is None or (reported := latest_reported(data, family)) is None:
            continue
        total = reported.value * _UNITS_PER_REPORTED.get(family, 1.0)
        left = total
        for row in members:
            volume = left
            if row is not members[-1]:
                size = latest_reported(data, "population", row["group"])
                volume = min(row["share"] * total, _MOST_OF_A_GROUP * size.value if size else total)
            left -= volume
            row["today"] = float(round(part * volume))
            row["today_coverage"] = None
            row["basis"] = f" Today: from the {reported.value:,.0f} reported in {data.name} for {reported.year}."
