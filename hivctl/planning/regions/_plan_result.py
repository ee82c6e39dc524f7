"""One budget, split among regions and programmes."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hivctl.base import Files, Format, Result, Table, dollars, parse_json, plain, reading, rounded
from hivctl.planning.plan import Plan, PlanSettings, Programme, parse_settings, programme_table
from hivctl.planning.regions import _figures, _findings, _totals
from hivctl.planning.regions._fit_result import RegionalFit, region_folders
from hivctl.planning.regions._words import by_region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT = Format("The stored plan for regions")
_COUNTED = ["cost", "infections", "deaths", "dalys"]
# Differences in the objective below this share of it are within the error of the optimiser and its few draws.
_NEGLIGIBLE = 1e-3
_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class RegionalPlan(Result):
    """The best split of one budget among a country's regions, and each region's schedule.

    Attributes:
        fit: The regions' fits.
        settings: What was asked, for the whole country.
        plans: Each region's `Plan` for its part of the money, by name.
        failures: Why any region that was fitted has no plan, by name.
        division: For each region: its money as a `multiple` of the status quo's, whether it is `held_by` its floor or
            by ART, its `gain_per_dollar`, and the objective under the plan (`harm`) and if it kept today's share of
            the money (`harm_as_today`).
        floor_costs: What floors cost, in the objective's unit: all those that were `asked` for, each `region`'s own,
            and some usual ones.
        still_to_gain: What a perfectly even price of a dollar would add, in the objective's unit.
    """

    kind = "regional-plan"
    workbook_name = "plan.xlsx"

    fit: RegionalFit
    settings: PlanSettings
    plans: dict[str, Plan]
    failures: dict[str, str]
    division: pd.DataFrame
    floor_costs: pd.DataFrame
    still_to_gain: float

    @property
    def trusted(self) -> bool:
        """Whether all the `checks` passed. If not, `warnings` says why."""
        return bool(self.checks["passed"].all())

    @property
    def budget(self) -> float:
        """In discounted dollars."""
        return sum(plan.budget for plan in self.plans.values())

    @property
    def years(self) -> range:
        """The plan's years."""
        index = self._first.schedule.index
        return range(index[0], index[-1] + 1)

    @property
    def decision_years(self) -> range:
        """The first five years of the budget."""
        return self._first.decision_years

    @cached_property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        """Each scenario's totals over the regions. In pro_rata, regions and programmes keep today's shares."""
        return _totals.scenarios(list(self.plans.values()))

    @cached_property
    def comparisons(self) -> dict[str, dict[str, Any]]:
        """What the money does and what the choices do, as for one place."""
        return _totals.comparisons(list(self.plans.values()))

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario: its expected cost, infections, deaths and DALYs, discounted."""
        return pd.DataFrame.from_dict(self.scenarios, orient="index")[_COUNTED].rename_axis("scenario")

    @property
    def gain_from_moving(self) -> float:
        """What moving money between regions averts, beside the best programmes with today's shares of it."""
        return float((self.division["harm_as_today"] - self.division["harm"]).sum())

    @cached_property
    def split(self) -> pd.DataFrame:
        """Who gains and who loses: `division`, with dollars a year in the `decision_years` and the health averted.

        Health is measured from the status quo.
        """
        rows = {}
        for name, plan in self.plans.items():
            averted = plan.scenarios["optimal"]["averted"]
            rows[name] = plan.decision[["today_usd", "plan_usd"]].sum().to_dict()
            rows[name] |= {f"{outcome}_averted": averted[outcome]["mean"] for outcome in _COUNTED[1:]}
            rows[name]["trusted"] = plan.trusted
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("region").join(self.division)

    @property
    def decision(self) -> pd.DataFrame:
        """The status quo against the plan by programme, over all regions, in an average one of the `decision_years`."""
        rows = pd.concat(plan.decision for plan in self.plans.values())
        return rows.groupby(["programme", "label", "unit"], sort=False, as_index=False).sum()

    @property
    def programmes(self) -> list[Programme]:
        """The programmes that were used, with the whole country's volumes."""
        return _totals.programmes(list(self.plans.values()), self.division["share_of_adults"].sum())

    @property
    def allocation(self) -> pd.DataFrame:
        """Each programme's volume (`people`) and spending (`usd`), by scenario, year and region."""
        return pd.concat([plan.allocation.assign(region=name) for name, plan in self.plans.items()], ignore_index=True)

    @property
    def schedule(self) -> pd.DataFrame:
        """The optimal plan, by region and year."""
        return self._stacked(lambda plan: plan.schedule.reset_index())

    @property
    def trajectories(self) -> pd.DataFrame:
        """The median and 95% band of each output, by region, scenario and year."""
        return self._stacked(lambda plan: plan.trajectories)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """Each check's value and limit, and the `fault` if it fails. Each region's plan has its own too."""
        aim = self.settings.objective
        harm = self.division["harm"].sum()
        worse = self.scenarios["optimal"][aim] / self.scenarios["pro_rata"][aim] - 1
        unit = f"{_findings.ONE[aim]}s"
        rows = [
            ("faults in the fits", len(self.fit.faults), 0, ""),
            ("regions without a plan", len(self.failures), 0, ""),
            ("regions whose plan fails a check", sum(not plan.trusted for plan in self.plans.values()), 0, ""),
            (
                "share of the objective lost to uneven prices",
                self.still_to_gain / harm,
                _NEGLIGIBLE,
                f"A dollar gains more in some regions than in others, which leaves about {rounded(self.still_to_gain)} "
                f"{unit} unaverted. Raise draws.",
            ),
        ]
        # A plan for the worst tail, or one that pays for floors, may rightly do worse on average.
        if self.settings.risk == "mean" and not self.floor_costs["asked"].any():
            fault = f"The plan has {worse:.1%} more {unit} than the same money split as it is today. Raise draws."
            rows.append(("share of the objective lost beside today's split", worse, _NEGLIGIBLE, fault))
        table = pd.DataFrame(rows, columns=["check", "value", "limit", "fault"])
        passed = table["value"] <= table["limit"]
        return table.assign(fault=table["fault"].mask(passed, ""), passed=passed)

    @cached_property
    def warnings(self) -> list[str]:
        """Why the plan is not trusted, and then other cautions."""
        lost = {name: [f"It could not be planned, and is left out. {why}"] for name, why in self.failures.items()}
        own = {name: plan.warnings for name, plan in sorted(self.plans.items(), key=lambda item: item[1].trusted)}
        faults = [*self.fit.faults, *by_region(lost), *filter(None, self.checks["fault"])]
        return list(dict.fromkeys([*faults, *by_region(own), *self.fit.warnings]))

    @cached_property
    def findings(self) -> list[str]:
        """The results in sentences."""
        aim = self.settings.objective
        is_cut = self.budget < (1 - _totals.SAME_MONEY) * self.scenarios["status_quo"]["cost"]
        return [
            _findings.headline(self.scenarios, self.comparisons, self.years, len(self.plans), aim),
            *_findings.moves(self.division, self.gain_from_moving, aim),
            *_findings.floors(self.floor_costs, aim),
            *_findings.art(self.plans, is_cut),
            *_findings.money(self.comparisons, aim, self.settings.threshold),
            *_findings.prices(self.division, aim),
            *filter(None, [self.fit.comparison]),
        ]

    def plot(self) -> "Figure":
        """Each region's money, against the status quo and today's split of the budget.

        Returns:
            A Matplotlib figure.
        """
        return _figures.split(self.division, self.trusted)

    def summary(self) -> dict[str, Any]:
        """The `plan` block of summary.json.

        Returns:
            Plain data.
        """
        content = {
            "budget": self.budget,
            "objective": self.settings.objective,
            "first_year": self.years[0],
            "last_year": self.years[-1],
            "counted_until": self.years[-1] + 1 + self.settings.years_after,
            "trusted": self.trusted,
            "warnings": self.warnings,
            "findings": self.findings,
            "scenarios": self.scenarios,
            "decision": self.decision.to_dict("records"),
            "comparisons": self.comparisons,
            "threshold": self.settings.willingness_to_pay,
            "regions": self.split.reset_index().to_dict("records"),
            "gain_from_moving": self.gain_from_moving,
            "floor_costs": self.floor_costs.to_dict("records"),
        }
        return plain(content)

    def to_summary(self) -> dict[str, Any]:
        return self.fit.to_summary() | {"failures": self.fit.failures | self.failures, "plan": self.summary()}

    def to_tables(self) -> list[Table]:
        lines = [*self.findings, *(f"Warning: {line}" for line in self.warnings)]
        return [
            *self.fit.to_tables(),
            Table("scenarios", self.trajectories),
            Table("findings", pd.DataFrame({"finding" if self.trusted else "NOT TO BE TRUSTED": lines}), "sheet"),
            Table("decision", self.decision, "sheet"),
            Table("outcomes", self.outcomes.reset_index(), "sheet"),
            Table("regions", self.split.reset_index(), "both"),
            Table("allocation", self.allocation, "both"),
            Table("schedule", self.schedule, "both"),
            Table("programmes", programme_table(self.programmes), "both"),
            Table("floors", self.floor_costs, "sheet"),
            Table("checks", self.checks, "sheet"),
        ]

    def to_files(self) -> Files:
        folders = region_folders(self.fit.fits)
        plans: Files = {f"{folders[name]}/plan.json": plan.to_dict() for name, plan in self.plans.items()}
        return self.fit.to_files() | {"split.json": self.to_dict()} | plans

    @classmethod
    def from_folder(cls, folder: Path) -> "RegionalPlan":
        fit = RegionalFit.from_folder(folder)
        folders = region_folders(fit.fits)

        def plan_of(name: str) -> Plan:
            return Plan.from_dict(parse_json(folder / folders[name] / "plan.json"), fit.fits[name])

        return cls.from_dict(parse_json(folder / "split.json"), fit, plan_of)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the fits and the regions' own plans, in types that strict JSON holds."""
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "failures": self.failures,
            "division": self.division.reset_index().to_dict("list"),
            "floor_costs": self.floor_costs.to_dict("list"),
            "still_to_gain": self.still_to_gain,
        }
        return plain(_FORMAT.stamp(content))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], fit: RegionalFit, plan_of: Callable[[str], Plan]) -> "RegionalPlan":
        """The plan that `to_dict` gave. `plan_of` restores a region's own plan."""
        content = _FORMAT.upgrade(data)
        with reading(_FORMAT.name):
            division = pd.DataFrame(content["division"]).set_index("region")
            return cls(
                fit=fit,
                settings=parse_settings(content["settings"]),
                plans={name: plan_of(name) for name in division.index},
                failures=dict(content["failures"]),
                division=division,
                floor_costs=pd.DataFrame(content["floor_costs"]).astype({"floor": float, "cost": float}),
                still_to_gain=float(content["still_to_gain"]),
            )

    def __repr__(self) -> str:
        title = (
            f"Plan for the regions of {self.fit.name}, {self.years[0]}-{self.years[-1]}, model {self.fit.model.name}"
        )
        one = _findings.ONE[self.settings.objective]
        split = self.split
        regions = {
            "$m today": (split["today_usd"] / 1e6).map("{:,.2f}".format),
            "$m plan": (split["plan_usd"] / 1e6).map("{:,.2f}".format),
            "all years": (split["multiple"] - 1).map("{:+.1%}".format),
            f"{one}s averted": split[f"{self.settings.objective}_averted"].map(rounded),
            f"one more {one}": split["gain_per_dollar"].map(lambda gain: dollars(1 / gain) if gain else ""),
        }
        headline, *others = self.findings
        parts = [
            title if self.trusted else f"{title}: NOT TO BE TRUSTED",
            f"Dollars a year in {self.decision_years[0]}-{self.decision_years[-1]}, and health beside the status quo:\n"
            + pd.DataFrame(regions).to_string(index_names=False),
            textwrap.fill(headline, _WIDTH),
            self.outcomes.map(rounded).to_string(index_names=False),
            "\n".join(textwrap.fill(line, _WIDTH, initial_indent="- ", subsequent_indent="  ") for line in others),
        ]
        return "\n\n".join(parts)

    @property
    def _first(self) -> Plan:
        return next(iter(self.plans.values()))

    def _stacked(self, table_of: Callable[[Plan], pd.DataFrame]) -> pd.DataFrame:
        tables = {name: table_of(plan) for name, plan in self.plans.items()}
        return pd.concat(tables, names=["region", None]).reset_index("region").reset_index(drop=True)
