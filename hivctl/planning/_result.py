"""A plan, as plain numbers and tables."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hivctl.base import Files, Format, InputError, Result, Table, dollars, parse_json, plain, reading, rounded
from hivctl.country import CountryFit
from hivctl.planning import _figures, _today
from hivctl.planning._defaults import LEVERS
from hivctl.planning._programme import Programme
from hivctl.planning._settings import PlanSettings, decision_years, parse_settings
from hivctl.planning._spreadsheets import programme_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNTED = ("cost", "infections", "deaths", "dalys")
_PLAIN = ("budget", "scenarios", "findings", "warnings", "comparisons", "losing_art", "marginal_gain", "method_notes")
_TABLES = ("trajectories", "checks", "assumptions", "allocation", "conclusions", "today")
_DECISION = ["programme", "label", "unit", "today_people", "plan_people", "today_usd", "plan_usd"]


def _with_programmes(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no programme table, nor anything that follows from one."""
    empty = {"programmes": [], "allocation": {}, "conclusions": {}, "today": {name: [] for name in _today.COLUMNS}}
    return content | empty | {"comparisons": {}, "losing_art": {}, "marginal_gain": None, "method_notes": []}


_FORMAT = Format("The stored plan", _with_programmes)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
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
    workbook_name = "plan.xlsx"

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

    @property
    def trusted(self) -> bool:
        """Whether the fit and the plan passed all their `checks`. If not, `warnings` says why."""
        return bool(self.checks["passed"].all())

    @property
    def schedule(self) -> pd.DataFrame:
        """The optimal plan by year: people, tests, coverage, dollars by programme, and levels."""
        return self.schedules["optimal"]

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario: its expected cost, infections, deaths and DALYs, discounted."""
        return pd.DataFrame(
            [[totals[name] for name in _COUNTED] for totals in self.scenarios.values()],
            pd.Index(list(self.scenarios), name="scenario"),
            list(_COUNTED),
        )

    @property
    def titles(self) -> dict[str, str]:
        """Each programme's name in words."""
        levers = {"art": "ART"} | {name: lever.label for name, lever in LEVERS.items()}
        return {each.name: each.title for each in self.programmes} or levers

    @property
    def decision_years(self) -> range:
        """The first five years of the budget."""
        return decision_years(self.settings, range(self.schedule.index[0], self.schedule.index[-1] + 1))

    @property
    def decision(self) -> pd.DataFrame:
        """The status quo against the plan, by programme, in an average one of the `decision_years`."""
        if self.allocation.empty:
            return pd.DataFrame(columns=_DECISION)
        during = self.allocation[self.allocation["year"].isin(self.decision_years)]
        means = during.groupby(["scenario", "programme"])[["people", "usd"]].mean()
        rows = []
        for each in self.programmes:
            if each.name in means.loc["optimal"].index:
                today = means.loc["status_quo", each.name]
                plan = means.loc["optimal", each.name]
                rows.append((each.name, each.title, each.unit, today.people, plan.people, today.usd, plan.usd))
        return pd.DataFrame(rows, columns=_DECISION)

    @property
    def other_spending(self) -> float | None:
        """Reported dollars a year beyond the modelled programmes, which are held fixed. None if there are none."""
        return _today.other_spending(self.today)

    def decision_text(self) -> str:
        """`decision` as a table to print."""
        table = self.decision.set_index("label")[_DECISION[3:]]
        table = table[table.max(axis=1) >= 1]
        if table.empty:
            return ""
        columns = {
            "today": table["today_people"].map(_three_figures),
            "plan": table["plan_people"].map(_three_figures),
            "$m today": (table["today_usd"] / 1e6).map("{:,.1f}".format),
            "$m plan": (table["plan_usd"] / 1e6).map("{:,.1f}".format),
        }
        years = self.decision_years
        title = f"People, tests and dollars a year, {years[0]}-{years[-1]}:"
        lines = [title, pd.DataFrame(columns).to_string(index_names=False)]
        if other := self.other_spending:
            lines.append(f"Other reported spending, held fixed: {dollars(other)} a year.")
        return "\n".join(lines)

    def summary(self) -> dict[str, Any]:
        """The `plan` block of summary.json."""
        years = self.schedule.index
        content = {
            "budget": self.budget,
            "objective": self.settings.objective,
            "first_year": int(years[0]),
            "last_year": int(years[-1]),
            "counted_until": int(years[-1]) + 1 + self.settings.years_after,
            "trusted": self.trusted,
            "warnings": self.warnings,
            "findings": self.findings,
            "scenarios": self.scenarios,
            "decision": self.decision.to_dict("records"),
            "comparisons": self.comparisons,
            "threshold": self.settings.willingness_to_pay,
            "marginal_gain": self.marginal_gain,
            "conclusions": self.conclusions.to_dict("records"),
            "losing_art": self.losing_art,
            "today": self.today.to_dict("records"),
            "other_spending": self.other_spending,
        }
        return plain(content)

    @property
    def panels(self) -> list[str]:
        """What `plot_schedule` can draw."""
        return _figures.schedule_panels(self.schedule)

    def plot_schedule(self, *panels: str) -> "Figure":
        """Spending by programme, and people and tests by year.

        Args:
            *panels: Any of `panels`. By default all of them.

        Returns:
            A Matplotlib figure.
        """
        shown = {name: self.schedules[name] for name in self._shown}
        return self._marked(_figures.schedule(shown, self.titles, panels))

    def plot_outcomes(self, *outputs: str) -> "Figure":
        """The epidemic under each scenario.

        Args:
            *outputs: Outputs in `trajectories`. By default infections, deaths, prevalence and ART coverage.

        Returns:
            A Matplotlib figure.
        """
        return self._marked(_figures.outcomes(self.trajectories, self._shown, outputs))

    def plot_shock(self, *outputs: str) -> "Figure":
        """The epidemic with and without the shock.

        Args:
            *outputs: As for `plot_outcomes`.

        Returns:
            A Matplotlib figure.
        """
        if "shock" not in self.tables:
            raise InputError("This plan has no shock. Ask for one with shock={'depth': 0.5, 'years': 2}.")
        scenarios = ["optimal", "shock_unchanged", "shock_recovery"]
        return self._marked(_figures.outcomes(self.trajectories, scenarios, outputs))

    def plot_frontier(self) -> "Figure":
        """DALYs averted against the budget, with the cost-effectiveness of each step."""
        if "frontier" not in self.tables:
            raise InputError("This plan has no frontier. Ask for one with frontier=True.")
        return self._marked(_figures.frontier(self.tables["frontier"], self.scenarios))

    def to_summary(self) -> dict[str, Any]:
        return self.fit.to_summary() | {"warnings": [*self.warnings, *self.fit.warnings], "plan": self.summary()}

    def to_tables(self) -> list[Table]:
        common = [*self.fit.to_tables(), Table("scenarios", self.trajectories)]
        if not self.programmes:  # It was stored in format 1.
            return [*common, Table("schedule", self.schedule.reset_index())]
        lines = [*self.findings, *(f"Warning: {line}" for line in self.warnings)]
        return [
            *common,
            Table("findings", pd.DataFrame({"finding" if self.trusted else "NOT TO BE TRUSTED": lines}), "sheet"),
            Table("decision", self.decision, "sheet"),
            Table("comparisons", pd.json_normalize(list(self.comparisons.values()), sep="_"), "sheet"),
            Table("conclusions", self.conclusions, "sheet"),
            Table("today", self.today, "sheet"),
            Table("programmes", programme_table(self.programmes), "both"),
            Table("outcomes", self.outcomes.reset_index(), "sheet"),
            Table("schedule", self.schedule.reset_index(), "both"),
            Table("allocation", self.allocation, "both"),
            *(Table(name, rows, "sheet") for name, rows in self.tables.items()),
            Table("assumptions", self.assumptions, "sheet"),
            Table("checks", self.checks, "sheet"),
        ]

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

    def __repr__(self) -> str:
        years = self.schedule.index
        title = f"Plan for {self.fit.name}, {years[0]}-{years[-1]}, model {self.fit.model.name}"
        table = self.outcomes.map(rounded).rename(columns={"cost": "cost (US$)", "dalys": "DALYs"})
        lines = [
            title if self.trusted else f"{title}: NOT TO BE TRUSTED",
            *(f"! {warning}" for warning in self.warnings),
            self.decision_text(),
            table.to_string(index_names=False),
            *(f"- {finding}" for finding in self.findings),
        ]
        return "\n".join(filter(None, lines))

    @property
    def _shown(self) -> list[str]:
        rivals = ("pro_rata", "reallocated") if "pro_rata" in self.scenarios else ("constant",)
        return [name for name in ("status_quo", *rivals, "own", "optimal") if name in self.scenarios]

    def _marked(self, figure: "Figure") -> "Figure":
        if not self.trusted:
            _figures.mark_untrusted(figure, self.fit.name)
        return figure


def _three_figures(volume: float) -> str:
    return f"{float(f'{volume:.3g}'):,.0f}"


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): table[name].tolist() for name in table}


def _table(columns: Mapping[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: [math.nan if v is None else v for v in values] for name, values in columns.items()})
