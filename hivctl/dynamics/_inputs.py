"""Reading users' arrays, times and tables of draws as plain numbers, so that nothing is coerced in silence."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import LIMITS, InputError, check_number

_DATES = (datetime.date, datetime.time, np.datetime64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64, pd.DateOffset)
_PLAIN = {float, int, np.float64, np.int64}
_KINDS = {
    "M": "holds dates. Give times as numbers in the model's own unit, such as 2020.5 for mid-2020",
    "m": "holds time differences. Divide them by the model's unit of time, such as pd.Timedelta(days=365.25)",
    "c": "holds complex numbers. Give real ones",
    "V": "holds records. Give one of their fields",
}


def as_numbers(label: str, value: Any, *, gaps: bool = False) -> np.ndarray:
    """`value` as a new array of finite floats, of the same shape. `label` starts the message of an InputError.

    Masked entries, None and pandas' NA are missing: they are NaN with `gaps`, and are otherwise refused.
    Dates, time differences, complex numbers and quantities with units are refused.
    """
    try:
        array = _read(label, value)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{label} must be a number or a list of numbers: {error}.") from None
    if not np.isfinite(array).all():
        if np.isinf(array).any():
            raise InputError(f"{label} must be finite, but one value is infinite.")
        if not gaps:
            raise InputError(f"{label} must be finite, but one value is missing or masked. Fill it in, or drop it.")
    return array


def _read(label: str, value: Any) -> np.ndarray:
    if value is None or value is pd.NA or value is np.ma.masked:
        return np.array(np.nan)
    if isinstance(value, _DATES + _DURATIONS):
        raise InputError(f"{label} {_KINDS['M' if isinstance(value, _DATES) else 'm']}.")
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= _PLAIN:
            return np.array(value, dtype=float)
        return np.array([_read(label, item) for item in value], dtype=float)
    if isinstance(value, pd.DataFrame):
        if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in set(value.dtypes)):
            return value.to_numpy(float, copy=True)
        columns = [_read(label, column) for _, column in value.items()]
        return np.array(columns, dtype=float).reshape(value.shape[::-1]).T
    # Some libraries for units warn as soon as NumPy reads their arrays.
    if not isinstance(value, pd.Index) and (hasattr(type(value), "units") or hasattr(type(value), "unit")):
        raise InputError(f"{label} carries a unit. Convert it to the model's own, and give the bare numbers.")
    array = np.asarray(value)
    if array.dtype.kind in _KINDS:
        raise InputError(f"{label} {_KINDS[array.dtype.kind]}.")
    if np.ma.is_masked(value):
        shown = ~np.ma.getmaskarray(value)
        numbers = np.full(array.shape, np.nan)
        numbers[shown] = _read(label, array[shown])
        return numbers
    if array.dtype.kind == "O" and array.ndim:
        return _read(label, array.tolist())
    return np.array(array, dtype=float)


def time_points(start: float, until: float | None, times: ArrayLike | None = None) -> np.ndarray:
    """The given times, checked; or else the start, every whole time unit after it, and the end."""
    start = check_number("start", start)
    if until is not None and check_number("until", until) <= start:
        raise InputError(f"until ({until:g}) must be later than start ({start:g}).")
    if times is None:
        if until is None:
            raise InputError("Say when to stop, with until= or times=.")
        if until - start > LIMITS["time points"]:
            raise InputError(f"That is over {LIMITS['time points']:,} time points. Choose some with times=.")
        return np.union1d([start, until], np.arange(np.ceil(start), until))
    grid = np.atleast_1d(as_numbers("times", times))
    if grid.size > LIMITS["time points"]:
        raise InputError(f"That is over {LIMITS['time points']:,} time points. Give fewer.")
    if grid.ndim != 1 or not grid.size or (np.diff(grid) <= 0).any():
        raise InputError("times must be a list of finite numbers in increasing order.")
    if grid[0] < start or (until is not None and grid[-1] > until + 1e-9 * (until - start)):
        raise InputError("times must lie between start and until. Widen those, or drop the times outside.")
    return grid


def as_names(outputs: Sequence[str]) -> list[str]:
    """A list of names, from a list or from one name."""
    names = [outputs] if isinstance(outputs, str | ca.SX) else list(outputs)
    if not all(isinstance(name, str) for name in names):
        raise InputError("outputs must be names. Give an expression its name with model.output.")
    return names


def draw_table(draws: pd.DataFrame | Mapping[str, ArrayLike]) -> pd.DataFrame:
    """`draws` as a table of finite numbers, with at least one row."""
    try:
        if isinstance(draws, Mapping):
            # A Series keeps its index, by which pandas lines the columns up.
            draws = {
                name: column
                if isinstance(column, pd.Series | Mapping)
                else as_numbers(f"The column {name!r} of draws", column, gaps=True)[()]
                for name, column in draws.items()
            }
        given = pd.DataFrame(draws)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"draws must be a table of numbers with a column for each name: {error}.") from None
    if not len(given) or not all(isinstance(name, str) for name in given) or given.columns.has_duplicates:
        raise InputError("draws must have at least one row, and one named column for each quantity.")
    if len(given) > LIMITS["draws"]:
        raise InputError(f"That is over {LIMITS['draws']:,} draws. Solve them in several parts.")
    table = pd.DataFrame(as_numbers("draws", given, gaps=True), given.index, given.columns, copy=False)
    table.attrs = given.attrs
    if (bad := ~np.isfinite(table.to_numpy())).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(f"Row {row} of draws has no finite {table.columns[column]!r}. Fill it in, or drop the row.")
    return table
