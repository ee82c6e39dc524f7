"""A country's series from the World Bank's Indicators API, and their cache: the only code that uses the network."""

import datetime
import http.client
import json
import math
import os
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import urlencode

import pandas as pd
from platformdirs import user_cache_path

from hivctl.base import Format, InputError, warn, write_file
from hivctl.epi import ALL, PRIME_AGES
from hivctl.readers._demography import un_demography
from hivctl.readers._headings import BANK_SERIES, BankSeries
from hivctl.readers._places import Place
from hivctl.readers._rows import labelled_rows

# The Bank's numbers for its databases.
_DEVELOPMENT_INDICATORS = 2
_GENDER_STATISTICS = 14
_PROJECTIONS = 40

# Other clients have waited 45 seconds for a reply that the service had not cached.
TIMEOUT_SECONDS = 60.0
PAUSES_SECONDS = (0.5, 2.0)
MOST_PAGES = 200
MOST_REPLY_BYTES = 20_000_000

_URL = "https://api.worldbank.org/v2"
_BAD_REQUEST = 400
_TRY_AGAIN = (408, 429)

# Values by the code of their series, and then by year.
ValuesByCode: TypeAlias = dict[str, dict[str, float]]


_PREVALENCE = "SH.DYN.AIDS.ZS"
_POPULATION = "population"
_HEADLINE_CODES = (_PREVALENCE, "SH.HIV.INCD.ZS", "SH.HIV.ARTC.ZS")
_FOR_EVERY_MODEL = {code: BANK_SERIES[code] for code in _HEADLINE_CODES}
# A total for all ages adds nothing to its parts.
_FOR_STRATA = {code: one for code, one in BANK_SERIES.items() if code not in _HEADLINE_CODES and one.ages != ALL}
_IN_GENDER_STATISTICS = ("SH.HIV.ARTC.FE.ZS", "SH.HIV.ARTC.MA.ZS")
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
    path = _cache_file(place.iso3)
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


def _cache_file(iso3: str) -> Path:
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
        replies.values |= _query(iso3, [_PREVALENCE], _DEVELOPMENT_INDICATORS)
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
    others = [code for code in _FOR_EVERY_MODEL | _FOR_STRATA if code != _PREVALENCE]
    databases = dict.fromkeys(others, _DEVELOPMENT_INDICATORS) | dict.fromkeys(
        _IN_GENDER_STATISTICS, _GENDER_STATISTICS
    )
    pool = ThreadPoolExecutor(_QUERIES_AT_ONCE)
    try:
        asked = {code: pool.submit(_query, iso3, [code], database) for code, database in databases.items()}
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
        projected = _sum_of_bands(_query(iso3, _BANDS, _PROJECTIONS, retry_refusals=True))
    except ServiceError:
        projected = {}
    if not projected:
        replies.lost.append("the population projection")
    try:
        past = _sum_of_bands(_query(iso3, _BANDS, _DEVELOPMENT_INDICATORS))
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


class ServiceError(Exception):
    """A query failed."""


class UnavailableError(ServiceError):
    """The service gave no whole answer. Asking again may help."""


class RejectedError(UnavailableError):
    """HTTP 400, which the service gives both for a series that it lacks and, now and then, for no reason."""


class RefusedError(ServiceError):
    """The service answered that it has no such thing."""


def _query(iso3: str, codes: list[str], source: int, *, retry_refusals: bool = False) -> ValuesByCode:
    """Every page of one query, tried a bounded number of times."""
    retried = ServiceError if retry_refusals else UnavailableError
    for pause in PAUSES_SECONDS:
        try:
            return _pages(iso3, codes, source)
        except retried:
            time.sleep(pause)
    return _pages(iso3, codes, source)


def _pages(iso3: str, codes: list[str], source: int) -> ValuesByCode:
    base = (os.environ.get("HIVCTL_WORLD_BANK_URL") or _URL).rstrip("/")
    settings = {"format": "json", "source": source, "date": "1970:2100", "per_page": 2000}
    values: ValuesByCode = {code: {} for code in codes}
    received = set()
    try:
        for page in range(1, MOST_PAGES + 1):
            arguments = urlencode(settings | {"page": page}, safe=":")
            meta, rows = _page(f"{base}/country/{iso3}/indicator/{';'.join(codes)}?{arguments}", first=page == 1)
            for row in rows:
                code = row["indicator"]["id"]
                year = str(int(row["date"]))
                if row.get("countryiso3code") not in (iso3, "", None):
                    raise UnavailableError("its reply is for another country")
                received.add((code, year))
                if row["value"] is not None and code in values:
                    values[code][year] = _count(row["value"])
            if page >= int(meta["pages"]):
                break
        if len(received) != int(meta["total"]):
            raise UnavailableError(f"its reply has {len(received)} of {meta['total']} rows")
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise UnavailableError("its reply is cut short, or is not in the form expected") from None
    return values


def _page(url: str, *, first: bool) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """A page's description and its rows. A series whose first page came exists, so a later refusal is a fault."""
    try:
        meta, *rest = json.loads(_get(url))
        if "message" in meta:
            raise RefusedError(f"it answered {str(meta['message'][0]['value'])[:200]!r}")
    except ServiceError as error:
        if first:
            raise
        raise UnavailableError(str(error)) from None
    return meta, rest[0] or []


def _count(value: Any) -> float:
    if not 0 <= float(value) < math.inf:
        raise ValueError(value)
    return float(value)


def _get(url: str) -> bytes:
    deadline = time.monotonic() + 3 * TIMEOUT_SECONDS
    body = b""
    try:
        request = urllib.request.Request(url, headers={"User-Agent": "hivctl"})
        with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as reply:
            # The time-out is for each read, so a reply that trickles in needs a deadline of its own.
            while chunk := reply.read1(65_536):
                body += chunk
                if len(body) > MOST_REPLY_BYTES or time.monotonic() > deadline:
                    raise UnavailableError("its reply is too large or too slow")
    except urllib.error.HTTPError as error:
        error.close()
        raise _kind_of(error.code)(f"it answered HTTP {error.code}") from None
    except (OSError, http.client.HTTPException) as error:
        raise UnavailableError(f"no answer ({getattr(error, 'reason', error)})") from None
    return body


def _kind_of(status: int) -> type[ServiceError]:
    if status == _BAD_REQUEST:
        return RejectedError
    return UnavailableError if status >= 500 or status in _TRY_AGAIN else RefusedError
