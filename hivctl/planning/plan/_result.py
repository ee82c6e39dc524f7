"""A plan, as plain figures and tables."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from hivctl.base import InputError, plain, rounded
from hivctl.planning.country import CountryFit
from hivctl.planning.plan import _figures
from hivctl.planning.plan._settings import PlanSettings, parse_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_COUNTED = ("cost", "infections", "deaths", "dalys")


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The best schedule for a country, beside its rivals. Every figure comes from draws that it was not found on.

    `budget` is in discounted dollars; without one it is the plan's cost. `scenarios` maps status_quo, constant and
    optimal (and own, shock_status_quo, shock_unchanged and shock_recovery if asked for) to their totals, and
    `schedules` maps them to a table by year. `tables` holds the extras: frontier, combinations, information, shock.
    """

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

    @property
    def trusted(self) -> bool:
        """Whether the fit converged and the plan passed all of its `checks`. If not, `warnings` says why."""
        return bool(self.checks["passed"].all())

    @property
    def schedule(self) -> pd.DataFrame:
        """The optimal plan by year: people, tests, coverage, dollars by programme, and the levers' levels."""
        return self.schedules["optimal"]

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario: its expected cost, infections, deaths and DALYs, discounted."""
        return pd.DataFrame(
            [[totals[name] for name in _COUNTED] for totals in self.scenarios.values()],
            pd.Index(list(self.scenarios), name="scenario"),
            list(_COUNTED),
        )

    def summary(self) -> dict[str, Any]:
        """The `plan` block of summary.json."""
        years = self.schedule.index
        return {
            "budget": self.budget,
            "objective": self.settings.objective,
            "first_year": int(years[0]),
            "last_year": int(years[-1]),
            "counted_until": int(years[-1]) + 1 + self.settings.years_after,
            "trusted": self.trusted,
            "warnings": list(self.warnings),
            "findings": list(self.findings),
            "scenarios": copy.deepcopy(self.scenarios),
        }

    def plot_schedule(self, *panels: str) -> "Figure":
        """Spending by programme, and people and tests by year; or only "spending" and the named columns."""
        return _figures.schedule(self, panels, self._calm)

    def plot_outcomes(self, *outputs: str) -> "Figure":
        """The epidemic under each scenario: the named outputs of `trajectories`, or the main four."""
        return _figures.outcomes(self, outputs, self._calm)

    def plot_shock(self, *outputs: str) -> "Figure":
        """The epidemic with and without the shock."""
        if "shock" not in self.tables:
            raise InputError("This plan has no shock. Ask for one with shock={'depth': 0.5, 'years': 2}.")
        return _figures.outcomes(self, outputs, ["optimal", "shock_unchanged", "shock_recovery"])

    def plot_frontier(self) -> "Figure":
        """DALYs averted against the budget, with the cost-effectiveness of each step."""
        return _figures.frontier(self)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the fit, in types that strict JSON holds."""
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "settings": self.settings.model_dump(mode="json"),
                **{name: getattr(self, name) for name in ("budget", "scenarios", "findings", "warnings")},
                **{name: _columns(getattr(self, name)) for name in ("trajectories", "checks", "assumptions")},
                "schedules": {name: _columns(table.reset_index()) for name, table in self.schedules.items()},
                "tables": {name: _columns(table) for name, table in self.tables.items()},
            }
        )

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], fit: CountryFit) -> "Plan":
        """The plan that `to_dict` gave."""
        try:
            if data["format_version"] != FORMAT_VERSION:
                raise InputError(f"The plan is in format {data['format_version']!r}. Upgrade hivctl to read it.")
            plan = cls(
                fit=fit,
                settings=parse_settings(data["settings"]),
                budget=float(data["budget"]),
                scenarios=copy.deepcopy(dict(data["scenarios"])),
                schedules={name: _table(table).set_index("year") for name, table in data["schedules"].items()},
                tables={name: _table(table) for name, table in data["tables"].items()},
                findings=list(data["findings"]),
                warnings=list(data["warnings"]),
                **{name: _table(data[name]) for name in ("trajectories", "checks", "assumptions")},
            )
            repr(plan)  # This reads the parts that every use needs.
        except InputError:
            raise
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"The stored plan is damaged ({type(error).__name__}: {error}). Plan again.") from None
        return plan

    def __repr__(self) -> str:
        years = self.schedule.index
        lines = [f"Plan for {self.fit.name}, {years[0]}-{years[-1]}, model {self.fit.model.name}"]
        lines[0] += "" if self.trusted else ": NOT TO BE TRUSTED"
        table = self.outcomes.map(rounded).rename(columns={"cost": "cost (US$)", "dalys": "DALYs"})
        lines += [*(f"! {warning}" for warning in self.warnings), table.to_string(index_names=False)]
        return "\n".join([*lines, *(f"- {finding}" for finding in self.findings)])

    @property
    def _calm(self) -> list[str]:
        return [name for name in ("status_quo", "constant", "own", "optimal") if name in self.scenarios]


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): table[name].tolist() for name in table}


def _table(columns: Mapping[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: [math.nan if v is None else v for v in values] for name, values in columns.items()})
