"""A plan's tables as people read them, with plain headings, units and notes. The report and the workbook share them."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hivctl.base import Column, Sheet, capital, listed, whole
from hivctl.base._sheets import Kind
from hivctl.country import PREP_YEARS_PER_RECIPIENT
from hivctl.planning._figures import SERVICES, scenario_label
from hivctl.planning._findings import averted, period
from hivctl.planning._tables import SAME_MONEY

if TYPE_CHECKING:
    from hivctl.planning._plan_base import BasePlan

HEALTH = {"deaths": "AIDS deaths", "infections": "Infections", "dalys": "DALYs"}
_CASH = "Dollars are each year's cash, not discounted."
_INTERVALS = "Means, with 95% intervals."
_PEOPLE = "People are those served at one time, unless a row names another unit."
_AS_TODAY = "The status quo carries today's coverage on."
_SUBTOTALS = {"programme": "All programmes", "support": "All support"}
_TOTAL = "Total"
_COMPARISONS = {
    "money": "The money, best used",
    "money_pro_rata": "The money, spread over every line alike",
    "choices": "Better choices, with the plan's money",
    "choices_protected": "Better choices, with the plan's money",
    "choices_today": "Better choices, with today's money",
}
_STANDINGS = {"holds": "Yes", "close": "A close call", "by rule": "Yes, by rule"}
_SUPPORT_RULES = {"in proportion": "In proportion", "cut first": "Cut first", "kept": "Kept as today"}


def average_year(plan: "BasePlan", table: pd.DataFrame, rows: str | list[str], values: str) -> pd.DataFrame:
    """The `values` in an average one of the decision's years, with a column for each scenario."""
    during = table[table["year"].isin(plan.decision_years)]
    return _pivot(during, rows, "scenario", values) / len(plan.decision_years)


def same_money(plan: "BasePlan") -> bool:
    """Whether the plan's programmes cost what the status quo's do, in every year."""
    usual, planned = (plan.schedules[name]["total_usd"] for name in ("status_quo", "optimal"))
    return bool(((planned / usual - 1).abs() <= 2 * SAME_MONEY).all())


def main_scenarios(plan: "BasePlan") -> list[str]:
    """Those that a decision is made among. The plan is last."""
    rivals = [] if same_money(plan) else ["art_protected"]
    return [name for name in ("status_quo", *rivals, *plan.own_scenarios, "optimal") if name in plan.scenarios]


def best_use_of_today(plan: "BasePlan") -> dict[str, float]:
    """The health that other budgets are measured from, so that a change in money gets no credit for better choices."""
    first = plan.tables["frontier"].iloc[0]
    if "dalys_by_money" in first:
        return {name: first[name] + first[f"{name}_by_money"] for name in HEALTH}
    return plan.scenarios.get("reallocated", plan.scenarios["status_quo"])  # An earlier release stored it.


def frontier_by_money(plan: "BasePlan") -> pd.DataFrame:
    """The frontier, with each budget's cost as a `share` of today's and the health that its money alone averts."""
    table = plan.tables["frontier"]
    today = best_use_of_today(plan)
    by_money = {f"{name}_by_money": today[name] - table[name] for name in HEALTH}
    return table.assign(share=table["cost"] / plan.scenarios["status_quo"]["cost"], **by_money)


def sheets(plan: "BasePlan") -> dict[str, Sheet]:
    """Those that apply, in the order of the report."""
    makers: dict[str, Callable[[BasePlan], Sheet | None]] = {
        "decision": decision,
        "cash": _cash,
        "people": _people,
        "funding": _funding,
        "scenarios": scenarios,
        "cash_by_scenario": _cash_by_scenario,
        "people_by_scenario": _people_by_scenario,
        "deaths": lambda plan: _yearly(plan, "deaths"),
        "infections": lambda plan: _yearly(plan, "infections"),
        "support": _support,
        "cost_effectiveness": _cost_effectiveness,
        "advice": _advice,
        "comparisons": _comparisons,
        "discounted": _discounted,
        "ladder": _ladder,
        "frontier": _frontier,
        "services": _services,
        "shock": _shock,
        "combinations": _combinations,
        "information": _information,
        "spending": _spending,
        "today": _today,
        "assumptions": lambda plan: Sheet.of("Assumptions", plan.assumptions.rename(columns=str.capitalize)),
        "checks": lambda plan: Sheet.of(
            "Checks", plan.checks.filter(regex="^(?!fault)").rename(columns=str.capitalize)
        ),
    }
    return {name: sheet for name, make in makers.items() if (sheet := make(plan))}


# Money and people.


def decision(plan: "BasePlan", with_advice: bool = True) -> Sheet | None:
    """Today against the plan. Support is one row."""
    if plan.lines.empty:
        return None
    table = plan.decision.set_index("programme")
    table = table[table[["today_people", "today_usd", "plan_usd"]].max(axis=1) >= 1]
    names = _with_units(plan, table.index)
    others = average_year(plan, plan.lines, "kind", "usd")[["status_quo", "optimal"]]
    others = others[others.max(axis=1) >= 1]
    others.loc[_TOTAL] = others.sum()
    others = others.drop(index="programme").rename(index={"support": "Support (no modelled effect)"})
    today = [*table["today_usd"], *others["status_quo"]]
    planned = [*table["plan_usd"], *others["optimal"]]
    blank = [None] * len(others)
    columns = [
        Column("Programme", [*names, *map(capital, others.index)]),
        Column("People today", [*table["today_people"], *blank], "count"),
        Column("People in the plan", [*table["plan_people"], *blank], "count"),
        Column("Today, US$", today, "usd"),
        Column("Plan, US$", planned, "usd"),
    ]
    if with_advice and len(plan.conclusions):
        columns.append(Column("Coverage", [*(_path(plan, name) for name in table.index), *blank]))
    if with_advice and len(plan.cost_effectiveness):
        passes = plan.cost_effectiveness.set_index("programme")["cost_effective"].reindex(table.index)
        heading = f"Under {_threshold(plan)} a DALY?"
        columns.append(Column(heading, [*passes.map({True: "yes", False: "no"}), *blank]))
    note = f"An average year of {period(plan.decision_years)}, not discounted. Today is today's coverage, carried on."
    if ((table["today_people"] >= 1) & (table["today_usd"] < 1)).any():
        note += " A programme that has people and no money is paid for within other lines."
    return Sheet("The decision", columns, f"{note} {_PEOPLE}", [_TOTAL])


def _path(plan: "BasePlan", name: str) -> str:
    """What becomes of a programme's coverage. ART and what is fixed have no conclusions."""
    if len(paths := plan.conclusions["path"][plan.conclusions["programme"] == name]):
        return capital(paths.iloc[0])
    if not any(each.name == name and each.action.is_art for each in plan.programmes):
        return "Held as today"
    return f"Rationed from {plan.losing_art['years'][0]}" if plan.losing_art["years"] else "Never rationed"


def _cash(plan: "BasePlan") -> Sheet | None:
    if plan.lines.empty:
        return None
    table = _by_line(plan, _pivot(plan.lines.query("scenario == 'optimal'"), ["kind", "line"], "year", "usd"))
    table["All years"] = table.sum(axis=1)
    note = f"What the plan spends on each line. {_CASH}"
    return _wide("Cash by year", "Line, US$", table, "usd", note, [*_SUBTOTALS.values(), _TOTAL])


def _people(plan: "BasePlan") -> Sheet | None:
    if plan.allocation.empty:
        return None
    table = _pivot(plan.allocation.query("scenario == 'optimal'"), "programme", "year", "people")
    note = f"Whom the plan serves, as a mean over each year. {_PEOPLE}"
    return _wide("People by year", "Programme", _by_programme(plan, table), "count", note)


def _funding(plan: "BasePlan") -> Sheet | None:
    if plan.funding.empty:
        return None
    table = plan.funding.set_index("year")
    totals = {"need": "Need", "available": "Available in all", "gap": "Gap"}
    funders = [name for name in table if name not in totals]
    table = table[["need", *funders, "available", "gap"]].rename(columns=totals).T
    table["All years"] = table.sum(axis=1)
    need = "the least that meets the targets" if plan.settings.targets else "the cost of carrying today's coverage on"
    note = f"The need is {need}, with its support. The gap is the need less the money available. {_CASH}"
    return _wide("Need, funding and gap", "US$", table, "usd", note, list(totals.values()))


def _services(plan: "BasePlan") -> Sheet:
    schedule = plan.schedules["optimal"]
    columns = [Column("Year", schedule.index.tolist())]
    for name, (label, _, factor) in (SERVICES | {"people_on_art": ("People on ART", "", 1)}).items():
        if name in schedule:
            columns.append(Column(label, schedule[name].tolist(), "count" if factor == 1 else "percent"))
    columns.append(Column("Programmes, US$", schedule["total_usd"].tolist(), "usd"))
    return Sheet("Services by year", columns, f"Under the plan, as a mean over each year. {_CASH}")


# Scenarios side by side.


def scenarios(plan: "BasePlan", brief: bool = False) -> Sheet:
    """Each scenario's spending and health in the plan's own years. A `brief` one has means alone."""
    names = main_scenarios(plan) if brief else _all_scenarios(plan)
    totals = [plan.scenarios[name]["undiscounted"] for name in names]
    spent = [each["spending"]["mean"] for each in totals]
    if len(plan.lines):
        spent = plan.lines.query("kind != 'unallocated'").groupby("scenario")["usd"].sum()[names].tolist()
    columns = [Column("Scenario", _labels(names)), Column("Spending, US$", spent, "usd")]
    outcomes = ("infections", "deaths")
    for outcome in outcomes:
        columns.append(
            Column(HEALTH[outcome], [each[outcome]["mean"] if brief else each[outcome] for each in totals], "count")
        )
    for outcome in () if brief else outcomes:
        values = [None if name == "status_quo" else averted(plan.scenarios, name, outcome) for name in names]
        columns.append(Column(f"{HEALTH[outcome]} averted, against the status quo", values, "estimate"))
    note = (
        f"Totals for {period(plan.years)}, not discounted. {_INTERVALS} A negative number averted is harm. The "
        "scenarios share their uncertainty, so compare them by what they avert, not by whether their totals overlap."
    )
    if "art_protected" in names:
        note += " ART paid first has the plan's money: after ART and the minimum package, it is split as today."
    return Sheet("Scenarios side by side", columns, note)


def _cash_by_scenario(plan: "BasePlan") -> Sheet | None:
    if plan.lines.empty:
        return None
    table = _by_line(plan, average_year(plan, plan.lines, ["kind", "line"], "usd")[_compared(plan)])
    note = f"An average year of {period(plan.decision_years)}. {_AS_TODAY} {_CASH}"
    table.columns = _labels(table.columns)
    return _wide("Cash by scenario", "Line, US$", table, "usd", note, [*_SUBTOTALS.values(), _TOTAL])


def _people_by_scenario(plan: "BasePlan") -> Sheet | None:
    if plan.allocation.empty:
        return None
    table = _by_programme(plan, average_year(plan, plan.allocation, "programme", "people")[_compared(plan)])
    table.columns = _labels(table.columns)
    note = f"An average year of {period(plan.decision_years)}. {_PEOPLE}"
    return _wide("People by scenario", "Programme", table, "count", note)


def _yearly(plan: "BasePlan", outcome: str) -> Sheet | None:
    if plan.yearly.empty:
        return None
    table = _pivot(plan.yearly[plan.yearly["output"] == outcome], "scenario", "year", "mean")
    table = table.loc[_all_scenarios(plan)]
    table.index = _labels(table.index)
    return _wide(f"{HEALTH[outcome]} by year", "Scenario", table, "count", "Each year's total, as a mean.")


def _support(plan: "BasePlan") -> Sheet | None:
    if (table := plan.tables.get("support")) is None:
        return None
    columns = [
        Column("If support is", table["rule"].replace(_SUPPORT_RULES).tolist()),
        Column("Support, US$", table["support_usd"].tolist(), "usd"),
        Column("Programmes, US$", table["programmes_usd"].tolist(), "usd"),
        *(Column(HEALTH[name], table[name].tolist(), "count") for name in ("infections", "deaths")),
        Column("Most people short of ART", table["fewer_on_art"].tolist(), "estimate"),
    ]
    note = (
        f"The best plan under each rule. Money is for an average year of {period(plan.decision_years)}, and health is "
        f"the total for {period(plan.years)}, not discounted. The model gives support no effect, so it cannot show "
        "the harm of cutting it."
    )
    return Sheet("Who takes the cut", columns, note)


def _comparisons(plan: "BasePlan") -> Sheet | None:
    if not plan.comparisons:
        return None
    choices = "choices_protected" if "choices_protected" in plan.comparisons else "choices"
    names = [choices] if same_money(plan) else ["money", "money_pro_rata", choices, "choices_today"]
    rows = [plan.comparisons[name] for name in names]
    columns = [
        Column("What changes", [_COMPARISONS[name] for name in names]),
        Column("Scenario", _labels(row["scenario"] for row in rows)),
        Column("Against", _labels(row["against"] for row in rows)),
        *(Column(f"{HEALTH[name]} averted", [row["averted"][name] for row in rows], "estimate") for name in HEALTH),
    ]
    if any(prices := [row["cost_per_daly"] for row in rows]):
        columns.append(Column("Discounted US$ per DALY", prices, "ratio"))
    note = (
        f"{_discounting(plan)} {_INTERVALS} Each row has its own baseline, so the rows do not rank the scenarios: new "
        "money averts less once today's is best used, because the easiest gains have been taken. For a cut, the last "
        "column is the saving for each DALY added."
    )
    return Sheet("Money and choices", columns, note)


def _discounted(plan: "BasePlan") -> Sheet:
    rows = [each["intervals"] for each in plan.scenarios.values()]
    columns = [
        Column("Scenario", _labels(plan.scenarios)),
        Column("Cost of programmes, discounted US$", [row["cost"] for row in rows], "usd"),
        *(Column(f"{label}, discounted", [row[name] for row in rows], "count") for name, label in HEALTH.items()),
    ]
    return Sheet("Discounted totals", columns, f"As the objective counts them. {_discounting(plan)} {_INTERVALS}")


# Value for money.


def _cost_effectiveness(plan: "BasePlan") -> Sheet | None:
    if plan.cost_effectiveness.empty:
        return None
    table = plan.cost_effectiveness.sort_values("cost_per_daly")

    def ratios(name: str) -> list[Any]:
        return ["averts none" if pd.isna(ratio) else "saves money" if ratio < 0 else ratio for ratio in table[name]]

    columns = [
        Column("Programme", _with_units(plan, table["programme"])),
        Column("Cost per DALY averted, US$", ratios("cost_per_daly"), "ratio"),
        Column("Cost per infection averted, US$", ratios("cost_per_infection"), "ratio"),
        Column("Unit cost, US$", table["unit_cost"].tolist(), "price"),
        Column("Threshold price, US$", table["threshold_price"].tolist(), "ratio"),
        Column("Verdict", table["cost_effective"].map({True: "Cost-effective", False: "Not cost-effective"}).tolist()),
    ]
    note = (
        "Each programme alone against the status quo, so the figures do not depend on the budget. Costs are net of "
        f"the care that is saved or added. {_discounting(plan)} Below its threshold price, a programme costs under "
        f"{_threshold(plan)} for each DALY averted."
    )
    return Sheet("Cost-effectiveness", columns, note)


def _advice(plan: "BasePlan") -> Sheet | None:
    if plan.conclusions.empty:
        return None
    table = plan.conclusions
    columns = [
        Column("Programme", [capital(plan.titles[name]) for name in table["programme"]]),
        Column("The plan says", table["verdict"].map(capital).tolist()),
        Column("Does that hold across the ranges?", [_standing(plan, row) for row in table.to_dict("records")]),
    ]
    note = "Each assumption is moved alone to an end of its range, with money valued at what it gains elsewhere."
    if table["break_even"].notna().any():
        columns.append(Column("Unit cost, US$", table["unit_cost"].tolist(), "price"))
        columns.append(Column("Break-even price, US$", table["break_even"].tolist(), "ratio"))
        note += " Below its break-even price, an unfunded programme would do more than the plan's last dollar does."
    return Sheet("How firm the advice is", columns, note)


def _standing(plan: "BasePlan", row: Mapping[Any, Any]) -> str:
    parts = [_STANDINGS.get(row["standing"], f"Not if {row['overturned_by']}")]
    if rivals := [plan.titles[name] for name in plan.ties["rival"][plan.ties["programme"] == row["programme"]]]:
        parts.append(f"It nearly ties with {listed(rivals)}")
    if row["no_data_on"] and row["standing"] != "by rule":
        parts.append(f"It rests on priors alone for {row['no_data_on']}")
    return ". ".join(parts)


def _ladder(plan: "BasePlan") -> Sheet | None:
    if (ladder := plan.tables.get("ladder")) is None:
        return None
    table = _pivot(ladder, "programme", "budget", "usd").sort_index(axis=1, ascending=False)
    table = table[table.max(axis=1) >= 1]
    today = table.columns[np.abs(table.columns - 1).argmin()]
    cuts = table.loc[:, table.columns < today]
    halved = cuts.lt(table[today] / 2, axis=0)
    first_cut = pd.Series([max(row.index[row], default=0.0) for _, row in halved.iterrows()], table.index)
    funded = table[today] >= 1
    words = first_cut.map(lambda budget: f"At {budget:.0%}" if budget else "Not at any of these")
    order = first_cut.where(funded, np.inf).sort_values(ascending=False, kind="stable").index
    columns = [
        Column("Programme, US$", [capital(plan.titles[name]) for name in order]),
        Column("Halved or gone", words.where(funded, f"Has nothing at {today:.0%}")[order].tolist()),
        *(Column(f"{budget:.0%}", table.loc[order, budget].tolist(), "usd") for budget in table),
    ]
    note = (
        f"An average year of {period(plan.decision_years)}, in the best plan for each share of today's spending on "
        f"programmes. Rows near the top go first. Halving is measured from the best plan at {today:.0%}."
    )
    return Sheet("What goes first", columns, note)


def _frontier(plan: "BasePlan") -> Sheet | None:
    if "frontier" not in plan.tables:
        return None
    table = frontier_by_money(plan)
    columns = [
        Column("Share of today's money", table["budget"].tolist(), "percent"),
        Column("Cost of programmes, discounted US$", table["cost"].tolist(), "usd"),
        *(Column(f"{HEALTH[name]} averted", table[f"{name}_by_money"].tolist(), "estimate") for name in HEALTH),
    ]
    further: dict[str, tuple[str, Kind]] = {
        "fewer_on_art": ("Most people short of ART", "estimate"),
        "icer": ("US$ per DALY, from the row before", "ratio"),
        "marginal_cost": ("US$ for one more DALY", "ratio"),
    }
    columns += [Column(label, table[name].tolist(), kind) for name, (label, kind) in further.items() if name in table]
    note = (
        "Health is against the best use of today's money, so it is what the money alone does, with no credit for "
        f"better choices. A negative number is harm. {_discounting(plan)}"
    )
    return Sheet("Other budgets", [*columns, *_faults(table)], note)


# Further studies.


def _shock(plan: "BasePlan") -> Sheet | None:
    if (table := plan.tables.get("shock")) is None:
        return None
    added = {name: table[table["added"] == name] for name in HEALTH}
    columns = [
        Column("Scenario", _labels(added["deaths"]["scenario"])),
        Column("Against", _labels(added["deaths"]["compared_with"])),
        *(Column(f"{label} added", added[name].to_dict("records"), "estimate") for name, label in HEALTH.items()),
    ]
    return Sheet("What the shock adds", columns, f"Totals for {period(plan.years)}, not discounted. {_INTERVALS}")


def _combinations(plan: "BasePlan") -> Sheet | None:
    if (table := plan.tables.get("combinations")) is None:
        return None
    columns = [
        Column("Programmes that may change", table["levers"].tolist()),
        Column("Cost of programmes, discounted US$", table["cost"].tolist(), "usd"),
        *(Column(f"{HEALTH[name]} averted", table[f"{name}_averted"].tolist(), "estimate") for name in HEALTH),
    ]
    note = f"Against the status quo. Programmes that are not named stay as they are today. {_discounting(plan)}"
    return Sheet("Programmes alone and combined", [*columns, *_faults(table)], note)


def _information(plan: "BasePlan") -> Sheet | None:
    if (table := plan.tables.get("information")) is None:
        return None
    headings = {"planned": "With this plan", "informed": "With its own plan", "gain": "Gain", "trusted": "Solved"}
    note = "The objective in each draw that was tried. The findings give the mean gain."
    return Sheet.of("The value of knowing more", table.rename(columns=headings | {"weight": "Weight"}), note)


# Where the plan starts from.


def _spending(plan: "BasePlan") -> Sheet | None:
    if plan.spending.empty:
        return None
    table = plan.spending
    columns = [
        Column("Line in your table", [*table["line"], _TOTAL]),
        Column("Funder", [*table["funder"], None]),
        Column("US$", [*table["usd"], float(table["usd"].sum())], "usd"),
        Column("Counted as", [*(_counted_as(plan, names) for names in table["programmes"]), None]),
        Column("How it was matched", [*table["matched_as"].map(capital), None]),
    ]
    note = (
        "A programme's price is its spending over its volume. Support has no modelled effect. To change a match, "
        "give the line a programme's name."
    )
    return Sheet("Today's spending", columns, note, [_TOTAL])


def _counted_as(plan: "BasePlan", names: str) -> str:
    return capital("; ".join(plan.titles.get(name, name) for name in names.split("; ")) or "support")


def _today(plan: "BasePlan") -> Sheet | None:
    if plan.today.empty:
        return None
    table = plan.today
    columns = [
        Column("Measure", table["label"].tolist()),
        Column("Model", table["model"].tolist(), "count"),
        Column("Year of the model's", table["model_year"].tolist()),
        Column("Reported", [value if pd.notna(value) else "none" for value in table["reported"]], "count"),
        Column("Year reported", [None if pd.isna(year) else int(year) for year in table["reported_year"]]),
        Column("Ages reported", table["ages"].tolist()),
    ]
    note = (
        f"Countries report those who received PrEP at all in a year, of whom {PREP_YEARS_PER_RECIPIENT:.0%} are taken "
        "to be on it at one time. The model's spending is for its programmes, and the reported total includes support."
    )
    if assumed := [each.title for each in plan.programmes if each.today is None and each.today_coverage]:
        note += f" Today's coverage is assumed, and not reported, for {listed(assumed)}."
    return Sheet("The model beside the reports", columns, note)


def _pivot(table: pd.DataFrame, rows: str | list[str], columns: str, values: str) -> pd.DataFrame:
    """Sums, which add regions up, with rows and columns in the table's own order."""
    return table.pivot_table(values, rows, columns, aggfunc="sum", fill_value=0.0, sort=False)


def _wide(title: str, first: str, table: pd.DataFrame, kind: Kind, note: str, totals: Iterable[str] = ()) -> Sheet:
    columns = [Column(str(name), values.tolist(), kind) for name, values in table.items()]
    return Sheet(title, [Column(first, table.index.tolist()), *columns], note, list(totals))


def _by_line(plan: "BasePlan", table: pd.DataFrame) -> pd.DataFrame:
    """A table by kind and line, with its lines in words and its totals."""
    table = table[table.max(axis=1) >= 1]
    kinds = table.index.get_level_values("kind")
    parts = []
    for kind in ("programme", "support", "unallocated"):
        part = table[kinds == kind].droplevel("kind").rename(index=plan.titles).rename(index=capital)
        parts.append(part)
        if 1 < len(part) < len(table):
            parts.append(part.sum().to_frame(_SUBTOTALS[kind]).T)
    return pd.concat([*parts, table.sum().to_frame(_TOTAL).T])


def _by_programme(plan: "BasePlan", table: pd.DataFrame) -> pd.DataFrame:
    table = table[table.max(axis=1) >= 1]
    return table.set_axis(_with_units(plan, table.index))


def _with_units(plan: "BasePlan", names: Iterable[str]) -> list[str]:
    """Programmes in words, each with its unit unless that is people or repeats its name."""
    units = {each.name: each.unit for each in plan.programmes}
    labels = []
    for name in names:
        title = plan.titles[name]
        is_plain = units[name] in ("", "people", "person-years", f"{title}s")
        labels.append(capital(title) if is_plain else f"{capital(title)} ({units[name]})")
    return labels


def _compared(plan: "BasePlan") -> list[str]:
    return [*main_scenarios(plan), *(["targets"] if "targets" in plan.scenarios else [])]


def _all_scenarios(plan: "BasePlan") -> list[str]:
    """Without those of a shock, or any that the plan's having today's money makes a repeat."""
    others = ["constant"] if same_money(plan) else ["pro_rata", "reallocated", "constant"]
    return [*_compared(plan), *(name for name in others if name in plan.scenarios)]


def _labels(scenarios: Iterable[str]) -> list[str]:
    return [capital(scenario_label(name)) for name in scenarios]


def _faults(table: pd.DataFrame) -> list[Column]:
    return [Column("Note", table["note"].tolist())] if table["note"].any() else []


def _threshold(plan: "BasePlan") -> str:
    return f"${whole(plan.settings.threshold, 6)}"


def _discounting(plan: "BasePlan") -> str:
    rate = f"{100 * plan.settings.discount:g}%"
    return f"Money and health are discounted at {rate} a year, and health is counted to {plan.counted_until}."
