"""A country's series from the World Bank, and the cache in which they are kept."""

import datetime
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from platformdirs import user_cache_path

from hivctl.base import Format, InputError, warn, write_file
from hivctl.epi import PRIME_AGES
from hivctl.readers._bank_api import RefusedError, RejectedError, ServiceError, ValuesByCode, query
from hivctl.readers._demography import un_demography
from hivctl.readers._labels import labelled_rows
from hivctl.readers._places import Place

# The Bank's numbers for its databases.
_DEVELOPMENT_INDICATORS = 2
_GENDER_STATISTICS = 14
_PROJECTIONS = 40


class BankSeries(NamedTuple):
    """What one of the Bank's codes stands for, and the database that has it."""

    measure: str
    unit: str
    ages: str
    sex: str = "all"
    database: int = _DEVELOPMENT_INDICATORS


_PREVALENCE = "SH.DYN.AIDS.ZS"
_POPULATION = "population"
_FOR_EVERY_MODEL = {
    _PREVALENCE: BankSeries("prevalence", "%", PRIME_AGES),
    "SH.HIV.INCD.ZS": BankSeries("incidence", "per 1000", PRIME_AGES),
    "SH.HIV.ARTC.ZS": BankSeries("art_coverage", "%", "all"),
}
_FOR_STRATA = {
    "SH.HIV.1524.FE.ZS": BankSeries("prevalence", "%", "15-24", "female"),
    "SH.HIV.1524.MA.ZS": BankSeries("prevalence", "%", "15-24", "male"),
    "SH.DYN.AIDS": BankSeries("plhiv", "people", "15+"),
    "SH.HIV.0014": BankSeries("plhiv", "people", "0-14"),
    "SH.HIV.INCD.14": BankSeries("new_infections", "people", "0-14"),
    "SH.HIV.PMTC.ZS": BankSeries("pmtct_coverage", "%", "", "female"),
    "SH.DYN.AIDS.FE.ZS": BankSeries("women_share", "%", "15+"),
    "SH.HIV.INCD": BankSeries("new_infections", "people", PRIME_AGES),
    "SH.HIV.INCD.YG": BankSeries("new_infections", "people", "15-24"),
    "SH.HIV.INCD.YG.P3": BankSeries("incidence", "per 1000", "15-24"),
    "SH.HIV.INCD.50.P3": BankSeries("incidence", "per 1000", "50+"),
    "SH.HIV.ARTC.FE.ZS": BankSeries("art_coverage", "%", "15+", "female", _GENDER_STATISTICS),
    "SH.HIV.ARTC.MA.ZS": BankSeries("art_coverage", "%", "15+", "male", _GENDER_STATISTICS),
}
_BANDS = [f"SP.POP.{age}{age + 4}.{sex}" for age in range(15, 50, 5) for sex in ("FE", "MA")]
# UNAIDS publishes small values as limits, such as <500. The Bank is assumed to drop the sign, as for prevalence.
_LIMITS = {"people": (100, 200, 500, 1000), "per 1000": (0.01,)}
_QUERIES_AT_ONCE = 4
_STALE_DAYS = 365

_FORMAT = Format("The download", lambda content: content | {"refused": []})


class Downloaded(NamedTuple):
    """A country's rows for every model, those that only a model with strata takes, and cautions about both."""

    rows: pd.DataFrame
    strata: pd.DataFrame
    notes: list[str]


@dataclass
class _Replies:
    """What came, the codes that the Bank no longer has, and what failed to come but may another time."""

    values: ValuesByCode = field(default_factory=dict)
    refused: list[str] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)


def world_bank_rows(place: Place, *, download: bool) -> Downloaded | None:
    """A country's series from the cache. If they are not there, download them, or return None."""
    path = cache_file(place.iso3)
    cached = _from_cache(path, place, download)
    if cached is not None or not download:
        return cached
    try:
        replies = _download(place.iso3)
    except ServiceError as error:
        raise InputError(
            f"Cannot download the World Bank's figures for {place.name}: {error}. Try again later, "
            "or give a file with --data."
        ) from None
    content = {"date": datetime.date.today().isoformat(), "figures": replies.values, "refused": replies.refused}
    downloaded = _as_rows(content, place, path)
    if replies.lost:
        caution = f"The World Bank did not send {', '.join(replies.lost)}, so this download is not kept."
        warn(f"{caution} Try again later.")
        downloaded.notes.append(caution)
    else:
        _keep(content, path)
    return downloaded


def cache_file(iso3: str) -> Path:
    """Where a country's download is kept."""
    return Path(os.environ.get("HIVCTL_CACHE") or user_cache_path("hivctl")) / f"world-bank-{iso3}.json"


def _keep(content: dict[str, Any], path: Path) -> None:
    try:
        with write_file(path) as scratch:
            _FORMAT.write(scratch, content)
    except InputError:
        warn(f"Cannot keep the download in {path.parent}. Set HIVCTL_CACHE to a folder that can be written.")


def _from_cache(path: Path, place: Place, download: bool) -> Downloaded | None:
    if not os.path.isfile(path):
        return None
    try:
        return _as_rows(_FORMAT.read(path), place, path)
    except (ValueError, LookupError, TypeError, AttributeError):
        if download:
            return None
        raise InputError(f"{path} is damaged, or from a newer hivctl. Replace it with --download.") from None


def _as_rows(content: dict[str, Any], place: Place, path: Path) -> Downloaded:
    date = datetime.date.fromisoformat(content["date"])
    values = content["figures"]

    def rows(wanted: dict[str, BankSeries], *, with_limits: bool) -> pd.DataFrame:
        found = []
        for code, series in wanted.items():
            limits = _LIMITS.get(series.unit, ()) if with_limits else ()
            shared = series._asdict() | {"iso3": place.iso3, "series": code.lower()}
            shared["source"] = f"The World Bank ({code}), downloaded {date}"
            for year, value in sorted(values.get(code, {}).items()):
                censored = "<" if value in limits else ""
                found.append(shared | {"year": float(year), "value": float(value), "censored": censored})
        return labelled_rows(pd.DataFrame(found))

    notes = []
    renewal = f"Delete {path.name} from the cache to renew it."
    if (datetime.date.today() - date).days > _STALE_DAYS:
        notes.append(f"The download of {date} is over a year old. {renewal}")
    elif not _FOR_STRATA.keys() & values.keys():
        notes.append(f"The download of {date} has no series by sex and age. {renewal}")
    elif "SH.HIV.INCD.14" not in values:
        notes.append(f"The download of {date} lacks the infections of children. {renewal}")
    if content["refused"]:
        notes.append(f"The World Bank no longer has, or never had, the series {', '.join(content['refused'])}.")
    population = {_POPULATION: BankSeries("population", "people", PRIME_AGES)}
    return Downloaded(
        rows(_FOR_EVERY_MODEL | population, with_limits=False), rows(_FOR_STRATA, with_limits=True), notes
    )


def _download(iso3: str) -> _Replies:
    """Each series is asked for by itself, because one archived code makes the Bank refuse a whole query."""
    replies = _Replies()
    try:
        replies.values |= query(iso3, [_PREVALENCE], _DEVELOPMENT_INDICATORS)
    except RefusedError as error:
        refusal = error
        replies.refused.append(_PREVALENCE)
    else:
        refusal = RefusedError("it publishes no HIV prevalence for this country")
        if not replies.values[_PREVALENCE]:
            raise refusal
    _add_others(replies, iso3)
    if not any(replies.values.values()):
        raise refusal
    _add_population(replies, iso3)
    return replies


def _add_others(replies: _Replies, iso3: str) -> None:
    others = {code: series for code, series in (_FOR_EVERY_MODEL | _FOR_STRATA).items() if code != _PREVALENCE}
    pool = ThreadPoolExecutor(_QUERIES_AT_ONCE)
    try:
        asked = {code: pool.submit(query, iso3, [code], series.database) for code, series in others.items()}
        for code, answer in asked.items():
            replies.values[code] = {}
            try:
                replies.values |= answer.result()
            except RefusedError:
                replies.refused.append(code)
            except ServiceError as error:
                if code in _FOR_EVERY_MODEL and not isinstance(error, RejectedError):
                    raise
                replies.lost.append(code)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _add_population(replies: _Replies, iso3: str) -> None:
    """The bands may be among the projections alone, which begin with past years. The UN's serve if neither has them."""
    try:
        projected = _sum_of_bands(query(iso3, _BANDS, _PROJECTIONS, insist=True))
    except ServiceError:
        projected = {}
    if not projected:
        replies.lost.append("the population projection")
    try:
        past = _sum_of_bands(query(iso3, _BANDS, _DEVELOPMENT_INDICATORS))
    except ServiceError as error:
        past = {}
        first_year = min(year for values in replies.values.values() for year in values)
        if projected and min(projected) > first_year and not isinstance(error, RefusedError | RejectedError):
            replies.lost.append("the population of past years")
    if not past and not projected and not un_demography(iso3):
        raise RefusedError("its reply has no year with every age group from 15 to 49")
    replies.values[_POPULATION] = projected | past


def _sum_of_bands(values: ValuesByCode) -> dict[str, float]:
    """A year that lacks a band is left out, as its sum would be too small."""
    bands = [values.get(code, {}) for code in _BANDS]
    return {year: sum(band[year] for band in bands) for year in bands[0] if all(year in band for band in bands)}
