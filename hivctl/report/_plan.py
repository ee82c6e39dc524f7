"""The report of a plan: the answer first, then what it rests on."""

from typing import Any

import pandas as pd

from hivctl.base import interval, rounded
from hivctl.planning.plan import SCENARIOS, Plan, schedule_panels
from hivctl.report._country import describe_assumptions, describe_fit, subtitle
from hivctl.report._page import Page

_SCENARIOS = {name: label.capitalize() for name, (label, *_) in SCENARIOS.items()}
_HEALTH = {"dalys": "DALYs", "infections": "Infections", "deaths": "AIDS deaths"}
_SERVICES = {
    "people_on_prep": "People on PrEP",
    "tests": "Tests",
    "people_on_art": "People on ART",
    "people_supported": "Adherence support",
    "people_given_condoms": "Given condoms",
}
_PROGRAMMES = {"prep": "PrEP", "testing": "Testing", "treatment": "Linkage", "adherence": "Adherence"}
_PROGRAMMES |= {"condoms": "Condoms", "art": "ART", "total": "Total"}
_LIMITS = (
    "Default unit costs are old (ART from 2010-2011, PrEP and tests from 2019), come from a few countries, and are "
    "not adjusted for inflation. Spending here is the model's count of people times those costs, not the country's "
    "accounts. Set your own costs in a study file.",
    "The schedule is a local optimum. Other schedules may do about as well.",
)


def plan_page(plan: Plan) -> Page:
    years = plan.schedule.index
    page = Page(f"An HIV plan for {plan.fit.name}, {years[0]}-{years[-1]}", subtitle(plan.fit))
    page.alert("Do not rely on this plan", [] if plan.trusted else plan.warnings)
    page.section("The answer")
    page.text(plan.findings[0], lead=True)
    page.cards(_cards(plan))
    page.bullets(plan.findings[1:])
    page.alert("Read with care", [*(plan.warnings if plan.trusted else ()), *plan.fit.warnings], severe=False)
    _schedule(page, plan)
    _outcomes(page, plan)
    _extras(page, plan)
    describe_fit(page, plan.fit)
    page.subsection("Checks of the plan")
    page.table(plan.checks.rename(columns=str.capitalize))
    page.section("Assumptions of the plan")
    page.table(plan.assumptions.rename(columns=str.capitalize))
    describe_assumptions(page, plan.fit, _LIMITS)
    return page


def _cards(plan: Plan) -> list[tuple[str, str, str]]:
    optimal = plan.scenarios["optimal"]
    changes = {f"{label} averted": optimal["averted"][name] for name, label in _HEALTH.items()}
    return [
        (rounded(change["mean"]), label, f"95% interval {rounded(change['lower'])} to {rounded(change['upper'])}")
        for label, change in (changes | {"US$ more than the status quo": optimal["extra_cost"]}).items()
    ]


def _schedule(page: Page, plan: Plan) -> None:
    page.section("The schedule")
    page.figures(
        map(plan.plot_schedule, schedule_panels(plan)),
        "What the plan provides and spends each year, as a mean over the posterior and not discounted. The status quo "
        "keeps today's rates of testing and of starting ART. The constant plan is the best single setting of each "
        "programme for the same money.",
    )
    page.table(_schedule_table(plan.schedule), "The optimal plan by year. schedule.csv has it unrounded.")
    for name in ("own", "shock_recovery"):
        if name in plan.schedules:
            page.table(_schedule_table(plan.schedules[name]), f"{_SCENARIOS[name]}, by year", folded=True)


def _schedule_table(schedule: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, Any] = {"Year": schedule.index.to_series()}
    for name, label in _SERVICES.items():
        if name in schedule:
            columns[label] = schedule[name].map(lambda people: rounded(people) if people >= 0.5 else "0")
    if "art_coverage" in schedule:
        columns["ART coverage"] = schedule["art_coverage"].map("{:.1%}".format)
    scale, unit = (
        (1e6, "$\N{NO-BREAK SPACE}million")
        if schedule["total_usd"].max() >= 1e7
        else (1e3, "$\N{NO-BREAK SPACE}thousand")
    )
    for name, label in _PROGRAMMES.items():
        if f"{name}_usd" in schedule:
            columns[f"{label}, {unit}"] = (schedule[f"{name}_usd"] / scale).map("{:,.1f}".format)
    return pd.DataFrame(columns)


def _outcomes(page: Page, plan: Plan) -> None:
    page.section("Outcomes")
    present = set(plan.trajectories["output"])
    shown = [name for name in ("new_infections", "aids_deaths", "prevalence", "art_coverage") if name in present]
    page.figures(map(plan.plot_outcomes, shown), "Each scenario, run again on draws that the plan was not found on.")
    until, years, rate = plan.summary()["counted_until"], plan.schedule.index, plan.settings.discount
    page.table(
        _by_scenario(plan, lambda s: {"Cost, US$": s["intervals"]["cost"]} | _health(s["intervals"])),
        f"Totals as the budget and the objective count them: discounted at {100 * rate:g}% a year, with health counted "
        f"to {until}. Means, with 95% intervals. The scenarios share their uncertainty, so compare them by the "
        "differences below, not by whether these intervals overlap.",
    )
    differences = _by_scenario(plan, lambda s: {"Added cost, US$": s["extra_cost"]} | _health(s["averted"], " averted"))
    page.table(differences.iloc[1:], "Differences from the status quo, taken draw by draw.")
    page.table(
        _by_scenario(plan, lambda s: {"Spending, US$": s["undiscounted"]["spending"]} | _health(s["undiscounted"])),
        f"Totals for {years[0]}-{years[-1]} alone, not discounted",
        folded=True,
    )


def _health(totals: dict[str, Any], suffix: str = "") -> dict[str, Any]:
    return {label + suffix: totals[name] for name, label in _HEALTH.items()}


def _by_scenario(plan: Plan, figures: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {"Scenario": _SCENARIOS[name]} | {label: _spread(value) for label, value in figures(scenario).items()}
        for name, scenario in plan.scenarios.items()
    )


def _spread(value: Any) -> str:
    """The interval goes on a line of its own, which keeps tables narrow."""
    return interval(value["mean"], value["lower"], value["upper"]).replace(" (", "\n(")


def _extras(page: Page, plan: Plan) -> None:
    if (table := plan.tables.get("shock")) is not None:
        page.section("The shock")
        page.figures(map(plan.plot_shock, ("new_infections", "aids_deaths")), "The epidemic with and without it.")
        added = table.assign(text=table.apply(_spread, axis=1)).pivot(index="scenario", columns="added", values="text")
        added = added.loc[table["scenario"].unique(), list(_HEALTH)].rename(index=_SCENARIOS, columns=_HEALTH)
        page.table(
            added.rename_axis("Scenario").reset_index(),
            "What the shock adds within the plan's years, not discounted. The first row is beside the status quo, "
            "and the others beside the optimal plan.",
        )
    if (table := plan.tables.get("frontier")) is not None:
        page.section("Other budgets")
        page.figures([plan.plot_frontier()], "The best plan for each budget.")
        prices = {"icer": "ICER, US$ per DALY", "marginal_cost": "US$ for one more DALY"}
        page.table(_options(table, {"budget": "Times the status quo"}, prices), "Each ICER is from the row before.")
    if (table := plan.tables.get("combinations")) is not None:
        page.section("Each lever, alone and combined")
        page.table(_options(table, {"levers": "Levers"}, {}), "Levers that are not named stay as they are today.")
    if (table := plan.tables.get("information")) is not None:
        page.section("The value of knowing more")
        page.text("The findings at the top give the mean gain from planning with the true parameters known.")
        headings = {"planned": "With this plan", "informed": "With its own plan", "gain": "Gain", "trusted": "Solved"}
        page.table(
            table.rename(columns=headings | {"weight": "Weight"}),
            "The objective in each draw that was tried",
            folded=True,
        )


def _options(table: pd.DataFrame, first: dict[str, str], last: dict[str, str]) -> pd.DataFrame:
    """A row for each alternative plan."""
    figures = {"cost": "Cost, US$"} | {f"{name}_averted": f"{label} averted" for name, label in _HEALTH.items()} | last
    words = table[list(figures)].map(lambda value: "" if pd.isna(value) else rounded(value))
    notes = table[["note"]] if table["note"].any() else None
    return pd.concat([table[list(first)], words, notes], axis=1).rename(columns=first | figures | {"note": "Note"})
