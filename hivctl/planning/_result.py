"""A plan, as plain numbers and tables."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hivctl.base import Files, Format, parse_json, plain, reading
from hivctl.country import CountryFit
from hivctl.planning import _cost_effectiveness, _today
from hivctl.planning._finances import SPENDING_COLUMNS
from hivctl.planning._margins import NearTie
from hivctl.planning._plan_base import BasePlan
from hivctl.planning._programme import Programme
from hivctl.planning._settings import PlanSettings, parse_settings

_PLAIN: tuple[str, ...] = (
    "budget",
    "scenarios",
    "findings",
    "warnings",
    "comparisons",
    "losing_art",
    "marginal_gain",
    "method_notes",
)
_PLAIN += ("own_scenarios", "whole")
_WHOLE_BUDGET = {
    "yearly": ["scenario", "year", "output", "mean", "lower", "upper", "averted", "averted_lower", "averted_upper"],
    "lines": ["scenario", "year", "line", "kind", "usd"],
    "spending": SPENDING_COLUMNS,
    "funding": ["year", "need", "available", "gap"],
    "cost_effectiveness": _cost_effectiveness.COLUMNS,
    "ties": list(NearTie._fields),
}
_TABLES = ("trajectories", "checks", "assumptions", "allocation", "conclusions", "today", *_WHOLE_BUDGET)


def _with_programmes(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no programme table, nor anything that follows from one."""
    empty = {"programmes": [], "allocation": {}, "conclusions": {}, "today": {name: [] for name in _today.COLUMNS}}
    return content | empty | {"comparisons": {}, "losing_art": {}, "marginal_gain": None, "method_notes": []}


def _with_whole_budget(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had the modelled programmes alone."""
    empty: dict[str, Any] = {table: {column: [] for column in columns} for table, columns in _WHOLE_BUDGET.items()}
    conclusions = content["conclusions"]
    rows = len(conclusions.get("programme", ()))
    allocation = content["allocation"]
    if allocation:
        empty["lines"] = {name: allocation[name] for name in ("scenario", "year", "usd")}
        empty["lines"] |= {"line": allocation["programme"], "kind": ["programme"] * len(allocation["usd"])}
    added = {"path": conclusions.get("verdict"), "closes": [None] * rows, "cost_effective": [None] * rows}
    return (
        content
        | empty
        | {
            "conclusions": conclusions and conclusions | added,
            "own_scenarios": ["own"] if "own" in content["scenarios"] else [],
            "whole": {},
        }
    )


_FORMAT = Format("The stored plan", _with_programmes, _with_whole_budget)


@dataclass(frozen=True, eq=False)
class Score:
    """What one schedule does, beside the status quo. Nothing in it is discounted.

    Attributes:
        allocation: Each programme's volume (`people`), spending (`usd`) and `level`, by year.
        money: By year, the dollars of the `programmes` and of `support`, and the `envelope` that they are set against.
        yearly: Each year's infections, deaths, DALYs and people on ART, with 95% intervals and what is `averted`.
        totals: The same over the plan's years.
        trusted: Whether the fit and the schedule passed their checks.
        warnings: Why not, and other cautions.
    """

    allocation: pd.DataFrame
    money: pd.DataFrame
    yearly: pd.DataFrame
    totals: pd.DataFrame
    trusted: bool
    warnings: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Plan(BasePlan):
    """The best schedule for a country, beside its rivals. Results come from draws that it was not sought on.

    Attributes:
        fit: The country's fit.
        settings: What was asked.
        budget: The programmes' money, in discounted dollars. Without one, it is the plan's cost.
        scenarios: The totals of status_quo, pro_rata, art_protected, reallocated, constant and optimal; and if they
            were asked for, of targets, your own, shock_status_quo, shock_unchanged and shock_recovery.
        schedules: A table by year for each scenario.
        trajectories: The median and 95% band of each output, by scenario and year.
        tables: Any of support, frontier, ladder, combinations, information and shock.
        checks: Each check's value and limit.
        assumptions: What was taken as given, with its source.
        findings: The results in sentences.
        warnings: Why the plan is not trusted, and other cautions.
        programmes: The programmes that were used, and the lines of support.
        allocation: Each programme's volume (`people`) and spending (`usd`), by scenario and year.
        comparisons: What the money does (money, money_pro_rata) and what the choices do (choices, choices_today).
        conclusions: What the plan does with each programme, what would overturn that, and break-even prices.
        today: The model beside the country's reported figures.
        losing_art: How many lose ART, and when.
        marginal_gain: What the objective gains by one more discounted dollar.
        method_notes: How the schedule was found and checked.
        own_scenarios: The names of your own schedules.
        yearly: Each year's infections, deaths, DALYs and people on ART, by scenario and against the status quo.
        lines: The cash of every programme and line of support, by scenario and year, and any that is unallocated.
        whole: Today's whole spending, its two parts, and the plan's money as a share of it.
        spending: How each line of a table of spending was matched.
        funding: By year, the need, the money available from each funder, and the gap.
        cost_effectiveness: Each programme's cost per DALY and per infection, and its threshold price.
        ties: Pairs of programmes between which money could move at little cost in health.
        draws: Each scenario's totals in each draw. They are not stored.
    """

    kind = "plan"

    fit: CountryFit
    settings: PlanSettings
    budget: float
    scenarios: dict[str, dict[str, Any]]
    schedules: dict[str, pd.DataFrame]
    trajectories: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    checks: pd.DataFrame
    assumptions: pd.DataFrame
    findings: list[str]
    warnings: list[str]
    programmes: list[Programme]
    allocation: pd.DataFrame
    comparisons: dict[str, dict[str, Any]]
    conclusions: pd.DataFrame
    today: pd.DataFrame
    losing_art: dict[str, Any]
    marginal_gain: float | None
    method_notes: list[str]
    own_scenarios: list[str]
    yearly: pd.DataFrame
    lines: pd.DataFrame
    whole: dict[str, Any]
    spending: pd.DataFrame
    funding: pd.DataFrame
    cost_effectiveness: pd.DataFrame
    ties: pd.DataFrame
    draws: dict[str, pd.DataFrame] = field(default_factory=dict)

    def to_files(self) -> Files:
        return self.fit.to_files() | {"plan.json": self.to_dict()}

    @classmethod
    def from_folder(cls, folder: Path) -> "Plan":
        return cls.from_dict(parse_json(folder / "plan.json"), CountryFit.from_folder(folder))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the fit and the draws, in types that strict JSON holds."""
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "programmes": [each.model_dump() for each in self.programmes],
            **{name: getattr(self, name) for name in _PLAIN},
            **{name: _columns(getattr(self, name)) for name in _TABLES},
            "schedules": {name: _columns(table.reset_index()) for name, table in self.schedules.items()},
            "tables": {name: _columns(table) for name, table in self.tables.items()},
        }
        return plain(_FORMAT.stamp(content))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], fit: CountryFit) -> "Plan":
        """The plan that `to_dict` gave, in this or an earlier release.

        Args:
            data: What `to_dict` returned.
            fit: The fit that the plan was made from.

        Returns:
            The plan, without its `draws`.
        """
        content = _FORMAT.upgrade(data)
        with reading(_FORMAT.name):
            plan = cls(
                fit=fit,
                settings=parse_settings(content["settings"]),
                programmes=[Programme(**fields) for fields in content["programmes"]],
                schedules={name: _table(table).set_index("year") for name, table in content["schedules"].items()},
                tables={name: _table(table) for name, table in content["tables"].items()},
                **{name: copy.deepcopy(content[name]) for name in _PLAIN},
                **{name: _table(content[name]) for name in _TABLES},
            )
            repr(plan)  # This reads the parts that every use needs.
        return plan


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): table[name].tolist() for name in table}


def _table(columns: Mapping[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: [math.nan if v is None else v for v in values] for name, values in columns.items()})
