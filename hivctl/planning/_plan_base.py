"""What every plan offers its reader, whether it is for one country or for its regions."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from hivctl.base import FigureOptions, InputError, Result, Sheet, Table, literal, plain
from hivctl.planning import _figures, _sheets, _today
from hivctl.planning._findings import period
from hivctl.planning._overview import Overview, overview
from hivctl.planning._programme import Programme
from hivctl.planning._released import FORMAT_1_TITLES
from hivctl.planning._settings import PlanSettings, decision_years
from hivctl.planning._spreadsheets import programme_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNTRUSTED = "NOT TO BE TRUSTED"
_COUNTED = ("cost", "infections", "deaths", "dalys")
_DECISION = ["programme", "label", "unit", "today_people", "plan_people", "today_usd", "plan_usd"]
_COST_EFFECTIVENESS = ["programme", "cost_per_daly", "cost_per_infection", "threshold_price"]
_OUTPUTS = {"infections": "new_infections", "deaths": "aids_deaths"}
_WIDTH = 100


class BasePlan(Result):
    """All that follows from a plan's numbers. `Plan` says what each of these attributes holds."""

    fit: Any
    settings: PlanSettings
    budget: float
    scenarios: dict[str, dict[str, Any]]
    own_scenarios: list[str]
    schedules: dict[str, pd.DataFrame]
    trajectories: pd.DataFrame
    yearly: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    checks: pd.DataFrame
    assumptions: pd.DataFrame
    findings: list[str]
    warnings: list[str]
    programmes: list[Programme]
    allocation: pd.DataFrame
    lines: pd.DataFrame
    whole: dict[str, Any]
    spending: pd.DataFrame
    funding: pd.DataFrame
    cost_effectiveness: pd.DataFrame
    comparisons: dict[str, dict[str, Any]]
    conclusions: pd.DataFrame
    ties: pd.DataFrame
    today: pd.DataFrame
    losing_art: dict[str, Any]
    marginal_gain: float | None

    @property
    def trusted(self) -> bool:
        """Whether the fit and the plan passed all their `checks`. If not, `warnings` says why."""
        return bool(self.checks["passed"].all())

    @property
    def place(self) -> str:
        """Whom the plan is for."""
        return self.fit.name

    @property
    def years(self) -> range:
        """The plan's years."""
        index = self.schedules["optimal"].index
        return range(index[0], index[-1] + 1)

    @property
    def decision_years(self) -> range:
        """The first five years of the budget."""
        return decision_years(self.settings, self.years)

    @property
    def counted_until(self) -> int:
        """The year up to which the objective counts health."""
        return self.years.stop + self.settings.years_after

    @property
    def titles(self) -> dict[str, str]:
        """Each programme's name in words."""
        return {each.name: each.title for each in self.programmes} or FORMAT_1_TITLES

    @property
    def schedule(self) -> pd.DataFrame:
        """The optimal plan by year: people, tests, coverage, dollars by programme, and levels."""
        return self.schedules["optimal"]

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario: its expected cost, infections, deaths and DALYs, discounted."""
        return pd.DataFrame.from_dict(self.scenarios, orient="index")[list(_COUNTED)].rename_axis("scenario")

    @property
    def decision(self) -> pd.DataFrame:
        """The status quo against the plan, by programme, in an average one of the `decision_years`."""
        if self.allocation.empty:
            return pd.DataFrame(columns=_DECISION)
        people, usd = (_sheets.average_year(self, self.allocation, "programme", name) for name in ("people", "usd"))
        shown = ["status_quo", "optimal"]
        rows = [
            (each.name, each.title, each.unit, *people.loc[each.name, shown], *usd.loc[each.name, shown])
            for each in self.programmes
            if each.name in usd.index
        ]
        return pd.DataFrame(rows, columns=_DECISION)

    @property
    def other_spending(self) -> float | None:
        """Reported dollars a year beyond the modelled programmes. None if there are none."""
        return _today.other_spending(self.today)

    @property
    def overview(self) -> Overview:
        """The report's first page in words: `question`, `answer`, `coverage`, `figures` and `caveats`."""
        return overview(self)

    @property
    def sheets(self) -> dict[str, Sheet]:
        """The tables of the report and the workbook, by name. Each has a `title`, `numbers`, `text` and a `note`.

        A plan has those that apply of decision, cash, people, funding, scenarios, cash_by_scenario,
        people_by_scenario, infections, deaths, cost_effectiveness, advice, ladder, frontier and some others.
        """
        return _sheets.sheets(self)

    def decision_text(self) -> str:
        """`decision` as a table to print, with the lines of support."""
        if (sheet := _sheets.decision(self, with_advice=False)) is None:
            return ""
        return f"An average year of {period(self.decision_years)}:\n{sheet}"

    def text(self) -> str:
        """The decision, the scenarios and the findings, as the command prints them."""
        headline, *others = self.findings
        others = list(dict.fromkeys([*others, *self.overview.caveats]))
        parts = [
            self.decision_text(),
            textwrap.fill(headline, _WIDTH),
            f"Over {period(self.years)}, not discounted:\n{_sheets.scenarios(self, brief=True)}",
            "\n".join(textwrap.fill(line, _WIDTH, initial_indent="- ", subsequent_indent="  ") for line in others),
        ]
        return "\n\n".join(filter(None, parts))

    def summary(self) -> dict[str, Any]:
        """The `plan` block of summary.json."""
        content = {
            "budget": self.budget,
            "objective": self.settings.objective,
            "first_year": self.years[0],
            "last_year": self.years[-1],
            "counted_until": self.counted_until,
            "trusted": self.trusted,
            "warnings": self.warnings,
            "findings": self.findings,
            "caveats": self.overview.caveats,
            "scenarios": self.scenarios,
            "comparisons": self.comparisons,
            "threshold": self.settings.threshold,
            "marginal_gain": self.marginal_gain,
            "losing_art": self.losing_art,
            "other_spending": self.other_spending,
            "whole": self.whole,
        }
        tables = ("decision", "conclusions", "cost_effectiveness", "ties", "funding", "spending", "today")
        return plain(content | {name: getattr(self, name).to_dict("records") for name in tables})

    @property
    def panels(self) -> list[str]:
        """What `plot_schedule` can draw."""
        return _figures.schedule_panels(self.schedules["optimal"])

    def plot_overview(self, **options: Unpack[FigureOptions]) -> "Figure":
        """The first page's plot: each year's AIDS deaths, or infections if they are the objective.

        Args:
            **options: As for `plot_schedule`.

        Returns:
            A Matplotlib figure.
        """
        outcome = "infections" if self.settings.objective == "infections" else "deaths"
        if len(self.yearly):
            table = self.yearly[self.yearly["output"] == outcome].pivot(index="year", columns="scenario", values="mean")
        else:  # An earlier release stored it.
            rows = self._national_trajectories.query(f"output == '{_OUTPUTS[outcome]}'")
            table = rows.pivot(index="year", columns="scenario", values="median")
        shown = [name for name in self._shown if name not in self.own_scenarios]
        return _figures.overview(table[shown], f"{_sheets.HEALTH[outcome]} a year", self._warning, **options)

    def plot_schedule(self, *panels: str, **options: Unpack[FigureOptions]) -> "Figure":
        """Spending by area of the response, and people and tests by year.

        Args:
            *panels: Any of `panels`. By default all of them.
            **options: Those of every figure: `ax`, `width`, `titles` and `letters`.

        Returns:
            A Matplotlib figure.
        """
        shown = {name: self.schedules[name] for name in self._shown}
        usual = self._by_area("status_quo").sum(axis=1)
        return _figures.schedule(shown, self._by_area("optimal"), usual, panels, self._warning, **options)

    def plot_outcomes(self, *outputs: str, **options: Unpack[FigureOptions]) -> "Figure":
        """The epidemic under the plan, the status quo, `art_protected` and your own scenarios.

        Args:
            *outputs: Outputs in `trajectories`. By default infections, deaths, prevalence and ART coverage.
            **options: As for `plot_schedule`.

        Returns:
            A Matplotlib figure.
        """
        return _figures.outcomes(self._national_trajectories, self._shown, outputs, self._warning, **options)

    def plot_shock(self, *outputs: str, **options: Unpack[FigureOptions]) -> "Figure":
        """The epidemic with and without the shock.

        Args:
            *outputs: As for `plot_outcomes`.
            **options: As for `plot_schedule`.

        Returns:
            A Matplotlib figure.
        """
        if "shock" not in self.tables:
            raise InputError("This plan has no shock. Ask for one with shock={'depth': 0.5, 'years': 2}.")
        scenarios = ["optimal", "shock_unchanged", "shock_recovery"]
        return _figures.outcomes(self._national_trajectories, scenarios, outputs, self._warning, **options)

    def plot_frontier(self, **options: Unpack[FigureOptions]) -> "Figure":
        """What money alone does for health, with the cost-effectiveness of each step.

        Args:
            **options: As for `plot_schedule`.

        Returns:
            A Matplotlib figure.
        """
        if "frontier" not in self.tables:
            raise InputError("This plan has no frontier. Ask for one with frontier=True.")
        outcomes = self.outcomes.loc[self._shown]
        share = outcomes["cost"] / self.scenarios["status_quo"]["cost"]
        points = pd.DataFrame({"share": share, "dalys": _sheets.best_use_of_today(self)["dalys"] - outcomes["dalys"]})
        return _figures.frontier(_sheets.frontier_by_money(self), points, self._warning, **options)

    def to_summary(self) -> dict[str, Any]:
        warnings = list(dict.fromkeys([*self.warnings, *self.fit.warnings]))
        return self.fit.to_summary() | {"warnings": warnings, "plan": self.summary()}

    def to_tables(self) -> list[Table]:
        tables = {
            "scenarios": self.trajectories,
            "schedule": self.schedule.reset_index(drop="year" in self.schedule),
            "programmes": programme_table(self.programmes),
            "allocation": self.allocation,
            "budget": self.lines[["scenario", "year", "line", "usd"]],
            "funding": self.funding,
            "cost_effectiveness": self.cost_effectiveness[_COST_EFFECTIVENESS],
        }
        return [*self.fit.to_tables(), *(Table(name, rows) for name, rows in tables.items() if len(rows))]

    def to_sheets(self) -> list[Sheet]:
        topics, lines = zip(*self._in_words(), strict=True)
        words = Sheet.of("Summary", pd.DataFrame({"Topic": topics, "Summary" if self.trusted else UNTRUSTED: lines}))
        programmes = [Sheet.of("programmes", programme_table(self.programmes))] if self.programmes else []
        return [words, *self.sheets.values(), *programmes]

    def __repr__(self) -> str:
        title = f"Plan for {self.place}, {period(self.years)}, model {self.fit.model.name}"
        lines = [title if self.trusted else f"{title}: {UNTRUSTED}", *(f"! {each}" for each in self.warnings)]
        return "\n".join([*lines, "", self.text()])

    @property
    def _national_trajectories(self) -> pd.DataFrame:
        return self.trajectories

    @property
    def _shown(self) -> list[str]:
        return _sheets.main_scenarios(self)

    @property
    def _warning(self) -> str:
        return "" if self.trusted else f"{literal(self.fit.name)}: {UNTRUSTED}"

    def _by_area(self, scenario: str) -> pd.DataFrame:
        """Dollars by year and area of the response."""
        areas = {each.name: _figures.area(each) for each in self.programmes}
        if self.lines.empty:
            schedule = self.schedules[scenario]
            art = schedule.get("art_usd", 0.0)
            return pd.DataFrame({"ART": art, "other prevention": schedule["total_usd"] - art})
        lines = self.lines[(self.lines["scenario"] == scenario) & (self.lines["kind"] != "unallocated")]
        area = lines["line"].map(areas).where(lines["kind"] == "programme", "support")
        return lines.groupby(["year", area])["usd"].sum().unstack(fill_value=0.0)

    def _in_words(self) -> Iterator[tuple[str, str]]:
        page = self.overview
        yield "The question", page.question
        yield "The answer", page.answer
        yield "What the plan covers", page.coverage
        yield from (("Key figure", f"{figure} {meaning} ({detail})") for figure, meaning, detail in page.figures)
        yield from (("Caveat", line) for line in page.caveats)
        yield from (("Finding", line) for line in self.findings)
        yield from (("Warning", line) for line in self.warnings)
