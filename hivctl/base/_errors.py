"""The errors and the warning that users meet, and the checks of single values that raise them."""

import difflib
import math
import numbers
import secrets
import sys
import warnings
from collections.abc import Iterable
from typing import TypeGuard

_MOST_LISTED = 30
# Each is far above real use. They turn a slip of the keyboard into a message instead of a frozen machine.
LIMITS = {
    "file bytes": 200_000_000,
    "unpacked bytes": 1_000_000_000,
    "years": 200,
    "time points": 1_000_000,
    "array values": 500_000_000,
    "draws": 1_000_000,
    "walkers": 10_000,
    "steps": 1_000_000,
    "intervals": 20_000,
    "workers": 1_024,
}


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the remedy.

    It is a `ValueError`. On the command line it gives exit status 2.

    Example:
        >>> try:
        ...     hc.fit_country("Kenia")
        ... except hc.InputError as error:
        ...     print(error)
    """


class SolverError(RuntimeError):
    """A numerical method failed, and there is no result to return.

    It is a `RuntimeError`. On the command line it gives exit status 3.

    Example:
        >>> try:
        ...     hc.simulate(hc.models.get("sia"), until=50, params={"c": 1e300})
        ... except hc.SolverError as error:
        ...     print(error)
    """


class HivctlWarning(UserWarning):
    """A result was returned, but with a caveat that its reader should know.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", hc.HivctlWarning)  # Stop at any caveat.
    """


def warn(message: str) -> None:
    """Issue a `HivctlWarning` that points at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "hivctl":
        frame = frame.f_back
        level += 1
    warnings.warn(message, HivctlWarning, stacklevel=level)


def unknown(kind: str, name: object, valid: Iterable[str], remedy: str = "") -> InputError:
    """The one-line error for a name that is not among `valid`, with the nearest that are."""
    by_folded: dict[str, list[str]] = {}
    for option in valid:
        by_folded.setdefault(option.casefold(), []).append(option)
    options = [option for group in by_folded.values() for option in group]
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.6)
    if close:
        hint = "Did you mean " + " or ".join(repr(o) for folded in close for o in by_folded[folded]) + "?"
    elif options:
        hint = "Choose from " + ", ".join(options[:_MOST_LISTED]) + (", ..." if len(options) > _MOST_LISTED else ".")
    else:
        hint = "There are none."
    return InputError(f"Unknown {kind} {name!r}. {hint} {remedy}".rstrip())


def check_count(name: str, value: object, limit: str | None = None, least: int = 1) -> int:
    """`value` as a whole number from `least` to the limit called `limit` (by default, `name`)."""
    most = LIMITS[limit or name]
    if not _is_whole(value) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def check_number(name: str, value: object, lower: float = -math.inf, upper: float = math.inf) -> float:
    """`value` as a finite float within the closed range."""
    if not isinstance(value, numbers.Real) or _is_duration(value) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not lower <= float(value) <= upper:
        allowed = f"at least {lower:g}" if upper == math.inf else f"from {lower:g} to {upper:g}"
        raise InputError(f"{name} must be {allowed}, not {float(value):g}.")
    return float(value)


def check_seed(seed: object) -> int:
    """The user's seed, or a fresh one for None, so that every result can record the seed that repeats it."""
    if seed is None:
        return secrets.randbelow(2**31)
    if not _is_whole(seed) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
    return int(seed)


def _is_whole(value: object) -> TypeGuard[numbers.Integral]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and not _is_duration(value)


def _is_duration(value: object) -> bool:
    """NumPy counts a time difference as a whole number, of whatever unit it happens to have."""
    return type(value).__name__ == "timedelta64"
