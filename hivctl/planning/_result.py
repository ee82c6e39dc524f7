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
from hivctl.planning import _today
from hivctl.planning._plan_base import BasePlan
from hivctl.planning._programme import Programme
from hivctl.planning._settings import PlanSettings, parse_settings

_PLAIN = ("budget", "scenarios", "findings", "warnings", "comparisons", "losing_art", "marginal_gain", "method_notes")
_TABLES = ("trajectories", "checks", "assumptions", "allocation", "conclusions", "today")


def _with_programmes(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no programme table, nor anything that follows from one."""
    empty = {"programmes": [], "allocation": {}, "conclusions": {}, "today": {name: [] for name in _today.COLUMNS}}
    return content | empty | {"comparisons": {}, "losing_art": {}, "marginal_gain": None, "method_notes": []}


_FORMAT = Format("The stored plan", _with_programmes)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(BasePlan):
    """The best schedule for a country, beside its rivals. Results come from draws that it was not sought on.

    Attributes:
        fit: The country's fit.
        settings: What was asked.
        budget: In discounted dollars. Without one, it is the plan's cost.
        scenarios: The totals of status_quo, pro_rata, reallocated, constant and optimal, and of own,
            shock_status_quo, shock_unchanged and shock_recovery if they were asked for.
        schedules: A table by year for each scenario.
        trajectories: The median and 95% band of each output, by scenario and year.
        tables: Any of frontier, ladder, combinations, information and shock.
        checks: Each check's value and limit.
        assumptions: What was taken as given, with its source.
        findings: The results in sentences.
        warnings: Why the plan is not trusted, and other cautions.
        programmes: The programmes that were used.
        allocation: Each programme's volume (`people`) and spending (`usd`), by scenario and year.
        comparisons: What the money does (money, money_pro_rata) and what the choices do (choices, choices_today).
        conclusions: What the plan does with each programme, what would overturn that, and break-even prices.
        today: The model beside the country's reported figures.
        losing_art: How many lose ART, and when.
        marginal_gain: What the objective gains by one more discounted dollar.
        method_notes: How the schedule was found and checked.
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
