"""The first screen of a plan's report: the decision, what it gains, how sure it is, and where it starts from."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hivctl.base import dollars, interval, rounded
from hivctl.country import PREP_YEARS_PER_RECIPIENT
from hivctl.planning.plan import Plan
from hivctl.report._page import Page

HEALTH = {"deaths": "AIDS deaths", "infections": "Infections", "dalys": "DALYs"}
_COMPARISONS = {
    "money": "The money, best used",
    "money_pro_rata": "The money, split as today",
    "choices": "Choices, with the plan's money",
    "choices_today": "Choices, with today's money",
}
_STANDINGS = {
    "holds": "Yes",
    "close": "A close call, even at the central values",
    "by rule": "Yes, by rule: ART and the floors are paid first",
}
# From this many dollars a year, tables are in millions.
_MILLIONS_FROM = 1e7


def describe_decision(page: Page, plan: Plan) -> None:
    """A plan stored by the first release has only its findings."""
    page.section("The decision")
    if plan.programmes:
        page.text(_in_brief(plan), lead=True)
        _decision(page, plan)
        page.subsection("What it gains")
        page.text(plan.findings[0])
        _gains(page, plan)
    else:
        page.text(plan.findings[0], lead=True)
    page.bullets(plan.findings[1:])
    if len(plan.conclusions):
        page.subsection("Which conclusions hold")
        _conclusions(page, plan)
    if len(plan.today):
        page.subsection("The model's today, beside the country's")
        _today(page, plan)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def volume(amount: float) -> str:
    """People or tests, to three figures."""
    return rounded(amount) if amount >= 100 else f"{amount:.0f}"


def money_scale(largest: float) -> tuple[float, str]:
    """What to divide dollars by in a table, and the unit's name."""
    if largest >= _MILLIONS_FROM:
        return 1e6, "$\N{NO-BREAK SPACE}million"
    return 1e3, "$\N{NO-BREAK SPACE}thousand"


def spread(value: Mapping[str, float]) -> str:
    """The interval goes on a line of its own, which keeps tables narrow."""
    return interval(value["mean"], value["lower"], value["upper"], between="\n")


def _in_brief(plan: Plan) -> str:
    table = plan.decision
    years = plan.decision_years
    planned = table["plan_usd"].sum()
    today = table["today_usd"].sum()
    text = (
        f"In {years[0]}-{years[-1]} the plan spends {dollars(planned)} a year on these programmes, "
        f"against {dollars(today)} if nothing changed."
    )
    if not plan.losing_art["years"]:
        return f"{text} Nobody loses ART for lack of money."
    return f"{text} ART is rationed, and up to {rounded(plan.losing_art['most_fewer'])} fewer people are on it."


def decision_table(table: pd.DataFrame, other_spending: float | None = None) -> pd.DataFrame:
    """A plan's `decision` for reading: today against the plan, by programme, in people and dollars."""
    scale, unit = money_scale(table["today_usd"].sum())

    def row(label: str, volumes: tuple[str, str], today: float, planned: float) -> list[str]:
        change = round((planned - today) / scale, 1) + 0.0
        return [
            label,
            *volumes,
            f"{today / scale:,.1f}",
            f"{planned / scale:,.1f}",
            f"{change:+,.1f}" if change else "",
        ]

    rows = []
    for each in table.to_dict("records"):
        if max(each["today_people"], each["plan_people"]) >= 1:
            label = capital(each["label"]) + _unit(each["label"], each["unit"])
            volumes = volume(each["today_people"]), volume(each["plan_people"])
            rows.append(row(label, volumes, each["today_usd"], each["plan_usd"]))
    rows.append(row("All modelled programmes", ("", ""), table["today_usd"].sum(), table["plan_usd"].sum()))
    if other_spending:
        rows.append(row("Other reported spending, held fixed", ("", ""), other_spending, other_spending))
    headings = ["Programme", "People today", "People in the plan", f"Today, {unit}", f"Plan, {unit}", "Change"]
    return pd.DataFrame(rows, columns=headings)


def _decision(page: Page, plan: Plan) -> None:
    years = plan.decision_years
    page.table(
        decision_table(plan.decision, plan.other_spending),
        f"An average year of {years[0]}-{years[-1]}. Today means today's coverage, carried on through those years. "
        "People are those served at one time, unless a row counts something else. The prices and their sources are "
        "under Assumptions: the defaults come from studies in Africa.",
    )


def _unit(label: str, unit: str) -> str:
    """The unit in brackets, unless it is people or repeats the label."""
    return "" if unit in ("", "person-years", f"{label}s") else f" ({unit})"


def _gains(page: Page, plan: Plan) -> None:
    same_money = plan.comparisons["money"]["extra_spending"]["mean"] == 0
    rows = []
    for name, comparison in plan.comparisons.items():
        if name == "choices" or not same_money:
            averted = {f"{label} averted": spread(comparison["averted"][key]) for key, label in HEALTH.items()}
            rows.append({"What changes": _COMPARISONS[name], **averted, **_per_daly(name, comparison)})
    page.table(
        pd.DataFrame(rows),
        "Means, with 95% intervals that allow for the epidemic, the costs and the effects. A negative number is harm. "
        "Each row changes one thing, so do not credit their sum to either. For a cut, a cost per DALY is the "
        f"saving for each DALY added. The threshold is {dollars(plan.settings.threshold)}.",
    )


def _per_daly(name: str, comparison: Mapping[str, Any]) -> dict[str, str]:
    if not name.startswith("money") or comparison["cost_per_daly"] is None:
        return {}
    return {
        "Cost per DALY": dollars(comparison["cost_per_daly"]),
        "With later costs and savings": dollars(comparison["cost_per_daly_with_later"]),
    }


def _conclusions(page: Page, plan: Plan) -> None:
    rows = []
    for each in plan.conclusions.to_dict("records"):
        standing = _STANDINGS.get(each["standing"], f"Not if {each['overturned_by']}")
        if each["no_data_on"] and each["standing"] != "by rule":
            standing += f". It rests on priors alone for {each['no_data_on']}"
        row = {
            "Programme": capital(plan.titles[each["programme"]]),
            "The plan says": capital(each["verdict"]),
            "Does that hold across the ranges?": standing,
            "Unit cost": dollars(each["unit_cost"]),
        }
        if not pd.isna(each["break_even"]):
            row["Break-even price"] = dollars(each["break_even"])
            row["Price at the threshold"] = dollars(each["worth_threshold"])
        rows.append(row)
    page.table(
        pd.DataFrame(rows),
        "Each assumption is moved alone to an end of its range, and money is valued at what it gains elsewhere in "
        "the plan. Below its break-even price, an unfunded programme would do more than the plan's last dollar does. "
        f"Below its price at the threshold, it would cost under {dollars(plan.settings.threshold)} per DALY.",
    )


def _today(page: Page, plan: Plan) -> None:
    rows = []
    for each in plan.today.to_dict("records"):
        reported = "None: assumed" if each["measure"] in ("tests", "prep") else "None"
        if not pd.isna(each["reported"]):
            ages = {"": "", "all": ", all ages"}.get(each["ages"], f", ages {each['ages']}")
            reported = f"{volume(each['reported'])} ({each['reported_year']:.0f}{ages})"
            if each["measure"] == "prep":
                reported += f", or about {volume(PREP_YEARS_PER_RECIPIENT * each['reported'])} at one time"
        rows.append((each["label"], f"{volume(each['model'])} ({each['model_year']})", reported))
    page.table(
        pd.DataFrame(rows, columns=["Measure", "Model", "Reported"]),
        f"The model counts ages {plan.fit.ages}. Countries report those who received PrEP at all in a year, of whom "
        f"{PREP_YEARS_PER_RECIPIENT:.0%} are taken to be on it at one time. Reported spending also pays for "
        "children, staff and systems, which the model leaves out.",
    )
    if assumed := [each.title for each in plan.programmes if each.today is None and each.today_coverage]:
        page.text(f"Today's coverage is assumed, and not reported, for: {'; '.join(assumed)}.")
