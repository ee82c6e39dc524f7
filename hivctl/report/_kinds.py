"""The kinds of result that can be saved, loaded and reported."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from hivctl.base import InputError

if TYPE_CHECKING:
    from hivctl.report._page import Page

Result = TypeVar("Result")


@dataclass(frozen=True)
class ResultKind(Generic[Result]):
    """How one kind of result is kept in a folder.

    Attributes:
        write: Writes the result's own files into an existing folder.
        read: Restores the result from them, and runs no stored code.
        summary: The headline figures for summary.json, with `trusted` and `warnings`.
        page: The report, if this kind has one.
    """

    write: Callable[[Result, Path], None]
    read: Callable[[Path], Result]
    summary: Callable[[Result], dict[str, Any]]
    page: "Callable[[Result], Page] | None" = None


class _Home(NamedTuple):
    """Where a result's class and its `ResultKind` are, by name, so that saving one kind does not import them all."""

    result: str  # Within hivctl.
    kind: str  # Within hivctl.report.


# By the `kind` in summary.json. A subclass comes before its base.
_KINDS = {
    "fit": _Home("calibration.Fit", "_fit_files.FIT"),
    "estimate": _Home("calibration.Estimate", "_estimate.ESTIMATE"),
    "country-fit": _Home("country.CountryFit", "_fit_files.COUNTRY_FIT"),
    "comparison": _Home("country.Comparison", "_fit_files.COMPARISON"),
    "analysis": _Home("analysis.Analysis", "_analysis_files.ANALYSIS"),
    "solution": _Home("control.Solution", "_solution.SOLUTION"),
    "plan": _Home("planning.plan.Plan", "_plan_files.PLAN"),
    "regional-fit": _Home("planning.regions.RegionalFit", "_regions_files.REGIONAL_FIT"),
    "regional-plan": _Home("planning.regions.RegionalPlan", "_regions_files.REGIONAL_PLAN"),
}


def kind_of(result: object) -> tuple[str, ResultKind[Any]]:
    """A result's kind, with its name."""
    for name, entry in _KINDS.items():
        package, _, attribute = entry.result.rpartition(".")
        module = sys.modules.get(f"hivctl.{package}")  # A package that was never imported made no result.
        if module and isinstance(result, getattr(module, attribute)):
            return name, _load(entry)
    raise InputError(f"A {type(result).__name__} cannot be saved. These kinds of result can: {', '.join(_KINDS)}.")


def find_kind(name: object) -> ResultKind[Any] | None:
    """The kind with this name, if there is one."""
    return _load(_KINDS[name]) if isinstance(name, str) and name in _KINDS else None


def _load(entry: _Home) -> ResultKind[Any]:
    module, _, attribute = entry.kind.rpartition(".")
    return getattr(import_module(f"hivctl.report.{module}"), attribute)
