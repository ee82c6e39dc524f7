"""The report of a plan: the decision first, then its course, and last what it rests on."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from hivctl.base import rounded
from hivctl.planning.plan import SCENARIOS, Plan, has_levers
from hivctl.report._country import describe_assumptions, describe_fit, subtitle
from hivctl.report._page import Page
from hivctl.report._plan_decision import HEALTH, capital, describe_decision, money_scale, spread, volume

_SCENARIOS = {name: capital(label) for name, (label, *_) in SCENARIOS.items()}
_SERVICES = {
    "people_on_prep": "People on PrEP",
    "tests": "Tests",
    "people_on_art": "People on ART",
    "people_supported": "Adherence support",
    "people_given_condoms": "Given condoms",
}
_LEVER_LIMITS = (
    "The levers' default unit costs are old (ART from 2010-2011, PrEP and tests from 2019), come from a few "
    "countries, and are not adjusted for inflation. Their effects are assumed, and their volumes are the model's own."
)
_LIMITS = (
    "Spending is the model's count of people times unit costs, and not the country's accounts. There are no fixed "
    "or start-up costs. To use your own figures, edit programmes.csv and give it with --programmes.",
    "The schedule is a local optimum. Other schedules may do about as well.",
)


def plan_page(plan: Plan) -> Page:
    """The whole report."""
    years = plan.schedule.index
    page = Page(f"An HIV plan for {plan.fit.name}, {years[0]}-{years[-1]}", subtitle(plan.fit))
    page.alert("Do not rely on this plan", [] if plan.trusted else plan.warnings)
    describe_decision(page, plan)
    page.alert("Read with care", [*(plan.warnings if plan.trusted else ()), *plan.fit.warnings], severe=False)
    _other_budgets(page, plan)
    _schedule(page, plan)
    _outcomes(page, plan)
    _shock(page, plan)
    _other_studies(page, plan)
    page.section("Assumptions of the plan")
    page.table(plan.assumptions.rename(columns=str.capitalize))
    of_levers = not plan.programmes or has_levers(plan.programmes)
    describe_assumptions(page, plan.fit, (_LEVER_LIMITS, *_LIMITS) if of_levers else _LIMITS)
    page.section("Appendix: checks of the plan")
    page.bullets(plan.method_notes)
    page.table(plan.checks.rename(columns=str.capitalize))
    describe_fit(page, plan.fit)
    return page


def _schedule(page: Page, plan: Plan) -> None:
    page.section("The schedule")
    page.figures(
        map(plan.plot_schedule, plan.panels),
        "What the plan provides and spends each year, as a mean over the posterior and not discounted. The status quo "
        "keeps today's coverage of each programme.",
    )
    page.table(_schedule_table(plan, "optimal"), "The optimal plan by year", folded=True)
    for name in ("own", "shock_recovery"):
        if name in plan.schedules:
            page.table(_schedule_table(plan, name), f"{_SCENARIOS.get(name, name)}, by year", folded=True)


def _schedule_table(plan: Plan, scenario: str) -> pd.DataFrame:
    schedule = plan.schedules[scenario]
    columns: dict[str, Any] = {"Year": schedule.index.to_series()}
    columns |= {label: schedule[name].map(volume) for name, label in _SERVICES.items() if name in schedule}
    if "art_coverage" in schedule:
        columns["ART coverage"] = schedule["art_coverage"].map("{:.1%}".format)
    scale, unit = money_scale(schedule["total_usd"].max())
    for name, title in (plan.titles | {"total": "total"}).items():
        if f"{name}_usd" in schedule and schedule[f"{name}_usd"].max() >= 1:
            columns[f"{capital(title)}, {unit}"] = (schedule[f"{name}_usd"] / scale).map("{:,.1f}".format)
    return pd.DataFrame(columns)


def _outcomes(page: Page, plan: Plan) -> None:
    page.section("Outcomes")
    present = set(plan.trajectories["output"])
    shown = [name for name in ("new_infections", "aids_deaths", "prevalence", "art_coverage") if name in present]
    page.figures(map(plan.plot_outcomes, shown), "The median course of the epidemic under each scenario.")
    years = plan.schedule.index
    until = years[-1] + 1 + plan.settings.years_after
    page.table(
        _by_scenario(plan, lambda s: {"Cost, US$": s["intervals"]["cost"]} | _health(s["intervals"])),
        f"Totals as the budget and the objective count them: discounted at {100 * plan.settings.discount:g}% a year, "
        f"with health counted to {until}. Means, with 95% intervals. The scenarios share their uncertainty, so compare "
        "them by their differences, not by whether these intervals overlap. The constant plan keeps one coverage "
        "throughout, so it may be unable to use all the money.",
    )
    differences = _by_scenario(plan, lambda s: {"Added cost, US$": s["extra_cost"]} | _health(s["averted"], " averted"))
    page.table(
        differences.iloc[1:], "Differences from the status quo, which mix the effects of money and choices", folded=True
    )
    page.table(
        _by_scenario(plan, lambda s: {"Spending, US$": s["undiscounted"]["spending"]} | _health(s["undiscounted"])),
        f"Totals for {years[0]}-{years[-1]} alone, not discounted",
        folded=True,
    )


def _health(totals: dict[str, Any], suffix: str = "") -> dict[str, Any]:
    return {label + suffix: totals[name] for name, label in HEALTH.items()}


def _by_scenario(plan: Plan, columns: Callable[[dict[str, Any]], dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"Scenario": _SCENARIOS.get(name, name)} | {label: spread(value) for label, value in columns(scenario).items()}
        for name, scenario in plan.scenarios.items()
    )


def _other_budgets(page: Page, plan: Plan) -> None:
    if (table := plan.tables.get("frontier")) is None:
        return
    page.section("Other budgets")
    if (ladder := plan.tables.get("ladder")) is not None:
        years = plan.decision_years
        scale, unit = money_scale(ladder.groupby("budget")["usd"].sum().max())
        wide = ladder.pivot(index="programme", columns="budget", values="usd").loc[ladder["programme"].unique()]
        wide = wide[wide.max(axis=1) >= 1]
        # What is funded at the lowest budget comes first.
        wide = wide.iloc[(wide >= scale / 20).to_numpy().argmax(axis=1).argsort(kind="stable")]
        cells = wide.map(lambda usd: f"{usd / scale:,.1f}" if usd >= 1 else "").rename(columns="{:g} times".format)
        page.table(
            cells.rename(index=lambda name: capital(plan.titles[name])).rename_axis("Programme").reset_index(),
            f"The ladder: {unit} in an average year of {years[0]}-{years[-1]}, at each multiple of today's money. "
            "Programmes nearer the top are added first and dropped last.",
        )
    page.figures([plan.plot_frontier()], "The best plan for each budget, beside the status quo.")
    last = {"fewer_on_art": "Fewer on ART", "icer": "ICER, US$ per DALY", "marginal_cost": "US$ for one more DALY"}
    last = {name: label for name, label in last.items() if name in table}
    page.table(_options(table, {"budget": "Times the status quo"}, last), "Each ICER is from the row before.")


def _shock(page: Page, plan: Plan) -> None:
    if (table := plan.tables.get("shock")) is None:
        return
    page.section("The shock")
    page.figures(map(plan.plot_shock, ("new_infections", "aids_deaths")), "The epidemic with and without it.")
    added = table.assign(text=table.apply(spread, axis=1)).pivot(index="scenario", columns="added", values="text")
    added = added.loc[table["scenario"].unique(), list(HEALTH)].rename(index=_SCENARIOS, columns=HEALTH)
    page.table(
        added.rename_axis("Scenario").reset_index(),
        "What the shock adds within the plan's years, not discounted. The first row is beside the status quo, "
        "and the others beside the optimal plan.",
    )


def _other_studies(page: Page, plan: Plan) -> None:
    if (table := plan.tables.get("combinations")) is not None:
        page.section("Each programme, alone and combined")
        page.table(_options(table, {"levers": "Programmes"}, {}), "Those not named stay as they are today.")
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
    figures = {"cost": "Cost, US$"} | {f"{name}_averted": f"{label} averted" for name, label in HEALTH.items()} | last
    words = table[list(figures)].map(lambda value: "" if pd.isna(value) else rounded(value))
    notes = table[["note"]] if table["note"].any() else None
    return pd.concat([table[list(first)], words, notes], axis=1).rename(columns=first | figures | {"note": "Note"})
