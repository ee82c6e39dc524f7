"""One budget, split among regions and programmes: a plan whose numbers are the sums of its regions' plans.

The ends of intervals are added too. Regions share their prices, their programmes' effects and their nation's prior,
so they are taken to err together. That gives the widest interval that their own allow.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from hivctl.base import FigureOptions, Files, Format, Sheet, Table, parse_json, plain, reading, rounded
from hivctl.planning import _cost_effectiveness, _findings, _tables
from hivctl.planning._course import advised, course
from hivctl.planning._plan_base import BasePlan
from hivctl.planning._programme import Programme
from hivctl.planning._result import Plan
from hivctl.planning._settings import PlanSettings, parse_settings
from hivctl.planning.regions import _winners
from hivctl.planning.regions._fit_result import RegionalFit, by_region, region_folders, stacked
from hivctl.planning.regions._money import Books, allocation_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The first format had none of the nation's own accounts.
_FORMAT = Format("The stored plan for regions", lambda content: content | {"books": None})
_BOOKS_TABLES = ("lines", "funding", "spending", "cuts")
# Differences in the objective below this share of it are within the error of the optimiser and its few draws.
_NEGLIGIBLE = 1e-3
_COUNTS = ("new_infections", "aids_deaths", "plhiv", "on_art", "on_prep")
_VOLUMES = ("today", "floor", "ceiling", "after_cut")


@dataclass(frozen=True, eq=False, repr=False)
class RegionalPlan(BasePlan):
    """The best split of one budget among a country's regions. It has all that a `Plan` has, for the regions together.

    `allocation`, `schedule` and `trajectories` have a column `region`.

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

    fit: RegionalFit
    settings: PlanSettings
    plans: dict[str, Plan]
    failures: dict[str, str]
    division: pd.DataFrame
    floor_costs: pd.DataFrame
    still_to_gain: float
    books: Books | None = None

    def __post_init__(self) -> None:
        plans = list(self.plans.values())
        first = plans[0]
        books = self.books or _without_support(plans)
        scenarios = _added([plan.scenarios for plan in plans])
        comparisons = _added([plan.comparisons for plan in plans])
        usual = scenarios["status_quo"]["cost"]
        parts = _summed([plan.cost_effectiveness for plan in plans], ["programme", "unit_cost"])
        vars(self).update(
            budget=sum(plan.budget for plan in plans),
            scenarios={name: _tables.with_cost_per_daly(each) for name, each in scenarios.items()},
            comparisons={name: _tables.with_prices(each, usual) for name, each in comparisons.items()},
            own_scenarios=first.own_scenarios,
            schedules={name: self._national_schedule(name) for name in scenarios},
            trajectories=stacked({name: plan.trajectories for name, plan in self.plans.items()}),
            allocation=allocation_of(self.plans),
            yearly=_summed([plan.yearly for plan in plans], ["scenario", "year", "output"]),
            programmes=[*_programmes(plans, self.division["share_of_adults"].sum()), *books.support],
            lines=books.lines,
            funding=books.funding,
            spending=books.spending,
            whole=books.whole,
            tables={"support": books.cuts} if len(books.cuts) else {},
            cost_effectiveness=_cost_effectiveness.with_ratios(parts, self.settings.threshold),
            assumptions=first.assumptions,
            ties=_common_ties(plans),
            today=first.today.iloc[:0],
            losing_art=_losing_art(plans),
            marginal_gain=float(self.division["gain_per_dollar"].median()),
        )
        vars(self).update(checks=self._checks(), conclusions=self._conclusions())
        vars(self).update(warnings=self._warnings(books.notes), findings=self._findings())

    @property
    def place(self) -> str:
        """Whom the plan is for."""
        return f"the regions of {self.fit.name}"

    @property
    def schedule(self) -> pd.DataFrame:
        """The optimal plan, by region and year."""
        return stacked({name: plan.schedule.reset_index() for name, plan in self.plans.items()})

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
            rows[name] |= {f"{each}_averted": averted[each]["mean"] for each in ("infections", "deaths", "dalys")}
            rows[name]["trusted"] = plan.trusted
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("region").join(self.division)

    @property
    def sheets(self) -> dict[str, Sheet]:
        """Those of any plan, with regions, cash_by_region and floors."""
        decision, *others = super().sheets.items()
        return dict([decision, *_winners.sheets(self).items(), *others])

    def plot(self, **options: Unpack[FigureOptions]) -> "Figure":
        """Each region's money, against the status quo and today's split of the budget.

        Args:
            **options: Those of every figure: `ax`, `width`, `titles` and `letters`.

        Returns:
            A Matplotlib figure.
        """
        return _winners.plot(self.division, self._warning, **options)

    def decision_text(self) -> str:
        """`decision` and `split` as tables to print."""
        return f"{super().decision_text()}\n\n{_winners.sheets(self)['regions']}"

    def summary(self) -> dict[str, Any]:
        """The `plan` block of summary.json."""
        content = {
            "regions": self.split.reset_index().to_dict("records"),
            "gain_from_moving": self.gain_from_moving,
            "floor_costs": self.floor_costs.to_dict("records"),
        }
        return super().summary() | plain(content)

    def to_summary(self) -> dict[str, Any]:
        failures = self.fit.failures | self.failures
        return super().to_summary() | {"warnings": self.warnings, "failures": failures}

    def to_tables(self) -> list[Table]:
        return [*super().to_tables(), Table("regions", self.split.reset_index())]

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
        books = self.books and (
            vars(self.books)
            | {name: getattr(self.books, name).to_dict("list") for name in _BOOKS_TABLES}
            | {"support": [each.model_dump() for each in self.books.support]}
        )
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "failures": self.failures,
            "division": self.division.reset_index().to_dict("list"),
            "floor_costs": self.floor_costs.to_dict("list"),
            "still_to_gain": self.still_to_gain,
            "books": books,
        }
        return plain(_FORMAT.stamp(content))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], fit: RegionalFit, plan_of: Callable[[str], Plan]) -> "RegionalPlan":
        """The plan that `to_dict` gave. `plan_of` restores a region's own plan."""
        content = _FORMAT.upgrade(data)
        with reading(_FORMAT.name):
            division = pd.DataFrame(content["division"]).set_index("region")
            if books := content["books"]:
                tables = {name: pd.DataFrame(books[name]) for name in _BOOKS_TABLES}
                books = Books(**books | tables | {"support": [Programme(**fields) for fields in books["support"]]})
            return cls(
                fit=fit,
                settings=parse_settings(content["settings"]),
                plans={name: plan_of(name) for name in division.index},
                failures=dict(content["failures"]),
                division=division,
                floor_costs=pd.DataFrame(content["floor_costs"]).astype({"floor": float, "cost": float}),
                still_to_gain=float(content["still_to_gain"]),
                books=books,
            )

    @property
    def _national_trajectories(self) -> pd.DataFrame:
        counts = self.trajectories[self.trajectories["output"].isin(_COUNTS)]
        return _summed([counts.drop(columns="region")], ["scenario", "year", "output"])

    def _national_schedule(self, scenario: str) -> pd.DataFrame:
        """People and dollars are added. Levels and coverage are means, weighted by each region's spending today."""
        tables = [plan.schedules[scenario] for plan in self.plans.values()]
        weights = [plan.scenarios["status_quo"]["cost"] for plan in self.plans.values()]
        columns = {}
        for name in dict.fromkeys(column for table in tables for column in table):
            parts = [(table[name], weight) for table, weight in zip(tables, weights, strict=True) if name in table]
            if name.endswith(("_level", "_rate", "_coverage")):
                columns[name] = sum(weight * values for values, weight in parts) / sum(weight for _, weight in parts)
            else:
                columns[name] = sum(values for values, _ in parts)
        return pd.DataFrame(columns)

    def _conclusions(self) -> pd.DataFrame:
        """Advice on the regions' mean levels, which is as firm as it is in the region that spends the most today."""
        table = max(self.plans.values(), key=lambda plan: plan.scenarios["status_quo"]["cost"]).conclusions
        if table.empty:
            return table
        planned, usual = (self.schedules[name] for name in ("optimal", "status_quo"))
        courses = [
            course(planned[level].to_numpy(), usual[level].iloc[0], self.years, self.decision_years)
            for level in table["programme"] + "_level"
        ]
        table = table.assign(**pd.DataFrame(courses), break_even=float("nan"), worth_threshold=float("nan"))
        return advised(table.drop(columns="cost_effective"), self.cost_effectiveness)

    def _checks(self) -> pd.DataFrame:
        """Each check's value and limit, and the `fault` if it fails. Each region's plan has its own too."""
        aim = self.settings.objective
        worse = self.scenarios["optimal"][aim] / self.scenarios["pro_rata"][aim] - 1
        unit = f"{_findings.ONE[aim]}s"
        unknown_groups = self.fit.nation.unknown_groups if self.fit.nation else ""
        rows = [
            ("faults in the fits", len(self.fit.faults), 0, ""),
            ("the groups at most risk have data", float(bool(unknown_groups)), 0, unknown_groups),
            ("regions without a plan", len(self.failures), 0, ""),
            ("regions whose plan fails a check", sum(not plan.trusted for plan in self.plans.values()), 0, ""),
            (
                "share of the objective lost to uneven prices",
                self.still_to_gain / self.division["harm"].sum(),
                _NEGLIGIBLE,
                f"A dollar gains more in some regions than in others, which leaves about {rounded(self.still_to_gain)} "
                f"{unit} unaverted. Raise draws.",
            ),
        ]
        # A plan for the worst tail, or one that pays for floors or keeps to tied money, may rightly do worse.
        if self.settings.risk == "mean" and not (self.floor_costs["asked"].any() or self.settings.funding):
            fault = f"The plan has {worse:.1%} more {unit} than the same money split as it is today. Raise draws."
            rows.append(("share of the objective lost beside today's split", worse, _NEGLIGIBLE, fault))
        table = pd.DataFrame(rows, columns=["check", "value", "limit", "fault"])
        passed = table["value"] <= table["limit"]
        return table.assign(fault=table["fault"].mask(passed, ""), passed=passed)

    def _warnings(self, notes: list[str]) -> list[str]:
        lost = {name: [f"It could not be planned, and is left out. {why}"] for name, why in self.failures.items()}
        own = {name: plan.warnings for name, plan in sorted(self.plans.items(), key=lambda item: item[1].trusted)}
        faults = [*self.fit.faults, *by_region(lost), *filter(None, self.checks["fault"])]
        return list(dict.fromkeys([*faults, *by_region(own), *notes, *self.fit.warnings]))

    def _findings(self) -> list[str]:
        aim = self.settings.objective
        is_cut = self.budget < (1 - _tables.SAME_MONEY) * self.scenarios["status_quo"]["cost"]
        return [
            _findings.headline(self.settings, self.years, self.scenarios),
            *_winners.moves(self.division, self.gain_from_moving, aim),
            *_winners.floors(self.floor_costs, aim),
            *_findings.art(self.losing_art, is_cut),
            *_findings.value_for_money(self.settings, self.comparisons),
            *_winners.prices(self.division, aim),
            *_findings.own_schedules(self.own_scenarios, self.scenarios),
            *filter(None, [self.fit.comparison]),
        ]


def _added(parts: Sequence[Any]) -> Any:
    """Nested numbers added up. Ratios, which may be None, are for the caller to find again."""
    first = parts[0]
    if isinstance(first, Mapping):
        return {key: _added([part[key] for part in parts]) for key in first if all(key in part for part in parts)}
    return first if isinstance(first, str) else sum(part or 0.0 for part in parts)


def _summed(tables: Sequence[pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    return pd.concat(tables).groupby(keys, sort=False, as_index=False).sum()


def _without_support(plans: Sequence[Plan]) -> Books:
    first = plans[0]
    lines = _summed([plan.lines for plan in plans], ["scenario", "year", "line", "kind"])
    return Books(lines, first.funding, first.spending, pd.DataFrame(), first.whole, [], [])


def _programmes(plans: Sequence[Plan], covered: float) -> list[Programme]:
    """The nation's table, from regions that have this share of its people."""
    alike: dict[str, list[Programme]] = {}
    for each in (each for plan in plans for each in plan.programmes if each.action.modelled):
        alike.setdefault(each.name, []).append(each)
    found = []
    for rows in alike.values():
        volumes = {field: [getattr(each, field) for each in rows] for field in _VOLUMES}
        sums = {field: float(sum(each) / covered) for field, each in volumes.items() if {*map(type, each)} == {float}}
        found.append(rows[0].model_copy(update=sums))
    return found


def _common_ties(plans: Sequence[Plan]) -> pd.DataFrame:
    """Those that hold in most regions."""
    ties = pd.concat([plan.ties for plan in plans]).groupby(["programme", "rival"], sort=False, as_index=False)
    table = ties.agg(usd=("usd", "sum"), ratio=("ratio", "median"), regions=("usd", "size"))
    return table[table["regions"] > len(plans) / 2].drop(columns="regions")


def _losing_art(plans: Sequence[Plan]) -> dict[str, Any]:
    losing = [plan.losing_art for plan in plans]
    return {
        "taken_off": sum(each["taken_off"] for each in losing),
        "most_fewer": sum(each["most_fewer"] for each in losing),
        "worst_year": max((each["worst_year"] for each in losing if each["years"]), default=None),
        "years": sorted({year for each in losing for year in each["years"]}),
    }
