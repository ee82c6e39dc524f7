"""Queries to the World Bank's Indicators API: the only code in hivctl that uses the network."""

import http.client
import json
import math
import os
import time
import urllib.error
import urllib.request
from typing import Any, TypeAlias
from urllib.parse import urlencode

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


class ServiceError(Exception):
    """A query failed."""


class UnavailableError(ServiceError):
    """The service gave no whole answer. Asking again may help."""


class RejectedError(UnavailableError):
    """HTTP 400, which the service gives both for a series that it lacks and, now and then, for no reason."""


class RefusedError(ServiceError):
    """The service answered that it has no such thing."""


def query(iso3: str, codes: list[str], source: int, *, insist: bool = False) -> ValuesByCode:
    """Every page of one query, tried a bounded number of times. To `insist` is to try again after a refusal too."""
    retried = ServiceError if insist else UnavailableError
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
