"""What every plan offers its reader, whether it is for one country or for its regions."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from hivctl.base import InputError, Result, Table, dollars, plain, rounded
from hivctl.planning import _figures, _today
from hivctl.planning._programme import Programme
from hivctl.planning._released import FORMAT_1_TITLES
from hivctl.planning._settings import PlanSettings, decision_years
from hivctl.planning._spreadsheets import programme_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COUNTED = ("cost", "infections", "deaths", "dalys")
_DECISION = ["programme", "label", "unit", "today_people", "plan_people", "today_usd", "plan_usd"]


class BasePlan(Result):
    """All that follows from a plan's numbers. `Plan` says what each of these attributes holds."""

    workbook_name = "plan.xlsx"

    fit: Any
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
        return {each.name: each.title for each in self.programmes} or FORMAT_1_TITLES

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
