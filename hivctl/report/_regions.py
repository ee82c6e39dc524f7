"""The reports of regions' fits and plans: the split first, then the nation's totals, and last each region."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hivctl.base import counted, dollars, interval, rounded
from hivctl.country import INDICATORS, CountryFit
from hivctl.planning.plan import SCENARIOS
from hivctl.planning.regions import RegionalFit, RegionalPlan
from hivctl.report._country import describe_assumptions
from hivctl.report._page import Page
from hivctl.report._plan_decision import HEALTH, capital, decision_table, spread

_COMPARISONS = {
    "choices": "A better split among regions and programmes, with the plan's money",
    "choices_today": "A better split, with today's money",
    "money": "The change in money, with both budgets at their best",
    "money_pro_rata": "The change in money, with both split as today",
}
_LATEST = ("prevalence", "incidence", "art_coverage", "plhiv")
_SUMMED = ("plhiv", "on_art", "new_infections", "aids_deaths")
_MOST_PANELS = 3
_LIMITS_OF_FITS = (
    "Regions do not infect each other, and nobody with HIV is followed from one to another.",
    "A region starts from the nation's fit. What its own data do not show, such as its key populations or its "
    "circumcision, is taken to be much like the nation's.",
)
_LIMITS_OF_PLANS = (
    "Today's money is each region's modelled services times the nation's unit costs, and not its accounts. A region "
    "that reports no tests or PrEP is given the nation's, in proportion to its adults. Who gains and who loses rests "
    "on that, so give regions' own volumes with the data if you have them.",
    "A region's share of the money beyond ART and the floors is the same in every year.",
)


def regional_fit_page(fit: RegionalFit) -> Page:
    """The report of the fits alone."""
    page = Page(f"HIV in the regions of {fit.name}", _subtitle(fit))
    page.alert("Do not rely on this result", fit.faults)
    _epidemic(page, fit)
    _against_nation(page, fit)
    page.alert("Read with care", fit.warnings[len(fit.faults) :], severe=False)
    page.section("Each region")
    for name, own in fit.fits.items():
        page.subsection(name)
        _region_fit(page, own)
    _limits(page, fit, _LIMITS_OF_FITS)
    return page


def regional_plan_page(plan: RegionalPlan) -> Page:
    """The whole report."""
    fit = plan.fit
    page = Page(f"An HIV plan for the regions of {fit.name}, {plan.years[0]}-{plan.years[-1]}", _subtitle(fit))
    page.alert("Do not rely on this plan", [] if plan.trusted else plan.warnings)
    page.section("The decision")
    page.text(plan.findings[0], lead=True)
    page.bullets(plan.findings[1:])
    _winners(page, plan)
    _floors(page, plan)
    page.section("Programmes, over all regions")
    page.table(decision_table(plan.decision), _average_year(plan))
    _gains(page, plan)
    _epidemic(page, fit)
    _against_nation(page, fit)
    page.alert("Read with care", plan.warnings if plan.trusted else [], severe=False)
    page.section("Each region")
    for name, own in plan.plans.items():
        page.subsection(name)
        page.table(decision_table(own.decision), f"{name}'s programmes. {_average_year(plan)}", folded=True)
        _region_fit(page, own.fit)
    _limits(page, fit, (*_LIMITS_OF_PLANS, *_LIMITS_OF_FITS))
    page.section("Appendix: checks of the plan")
    page.table(plan.checks.drop(columns="fault").rename(columns=str.capitalize))
    checks = pd.concat({name: own.checks for name, own in plan.plans.items()}, names=["region", None])
    page.table(checks.reset_index("region").rename(columns=str.capitalize), "Each region's checks", folded=True)
    name, first = next(iter(plan.plans.items()))
    page.table(first.assumptions.rename(columns=str.capitalize), f"The assumptions, as for {name}", folded=True)
    return page


def _subtitle(fit: RegionalFit) -> str:
    ages = next(iter(fit.fits.values())).ages
    regions = counted(len(fit.fits), "region")
    return f"{regions}, ages {ages}. Model {fit.model.name}, fitted to data up to {fit.last_year}, seed {fit.seed}."


def _average_year(plan: RegionalPlan) -> str:
    years = plan.decision_years
    return f"An average year of {years[0]}-{years[-1]}. Today means today's coverage, carried on through those years."


def _winners(page: Page, plan: RegionalPlan) -> None:
    page.section("Who gains and who loses")
    page.figures([plan.plot()], "Each region's discounted money over the years of the budget.")
    aim = plan.settings.objective
    rows = []
    for name, row in plan.split.sort_values("multiple", ascending=False).iterrows():
        price = dollars(1 / row["gain_per_dollar"]) if row["gain_per_dollar"] else "None to be had"
        cells = {
            "Region": name,
            "Today, a year": dollars(row["today_usd"]),
            "Plan, a year": dollars(row["plan_usd"]),
            "Change, all years": f"{row['multiple'] - 1:+.1%}",
            f"{HEALTH[aim]} averted": rounded(row[f"{aim}_averted"]),
            "Cost of one more": price,
            "Held at": {"floor": "Its floor", "ART": "The cost of ART"}.get(row["held_by"], ""),
        }
        rows.append(cells)
    table = pd.DataFrame(rows)
    page.table(
        table if table["Held at"].any() else table.drop(columns="Held at"),
        f"{_average_year(plan)} Health is measured from the status quo. Money is well split when one more costs the "
        "same in each region that is not held at a limit.",
    )


def _floors(page: Page, plan: RegionalPlan) -> None:
    if plan.floor_costs.empty:
        return
    rows = []
    for row in plan.floor_costs.to_dict("records"):
        floor = "Its own floor" if pd.isna(row["floor"]) else f"{row['floor']:.0%} of today's money"
        rows.append(
            {
                "Who keeps": row["region"] or "Every region",
                "At least": floor,
                "In this plan": "Yes" if row["asked"] else "No",
                "Regions held up": row["regions_held"],
                f"{HEALTH[plan.settings.objective]} added": rounded(row["cost"], 2) if row["cost"] else "0",
            }
        )
    page.section("What floors cost")
    page.table(
        pd.DataFrame(rows),
        "Estimated from each region's returns to money. A row for one region is what lifting its floor alone would "
        "gain, so those rows need not add up to the whole.",
    )


def _gains(page: Page, plan: RegionalPlan) -> None:
    page.section("What it gains")
    same_money = plan.comparisons["money"]["extra_spending"]["mean"] == 0
    rows = []
    for name, label in _COMPARISONS.items():
        if name == "choices" or not same_money:
            rows.append({"What does it": label} | _spreads(plan.comparisons[name]["averted"], " averted"))
    page.table(
        pd.DataFrame(rows),
        "Means, with 95% intervals that take the regions to err together. A negative number is harm. Each row changes "
        "one thing, so do not credit their sum to either.",
    )
    totals = [
        {"Scenario": capital(SCENARIOS[name][0]), "Cost": dollars(each["cost"])} | _spreads(each["intervals"])
        for name, each in plan.scenarios.items()
    ]
    page.table(pd.DataFrame(totals), "Each scenario's totals, discounted", folded=True)


def _spreads(totals: Mapping[str, Any], suffix: str = "") -> dict[str, str]:
    return {label + suffix: spread(totals[name]) for name, label in HEALTH.items()}


def _epidemic(page: Page, fit: RegionalFit) -> None:
    page.section(f"The epidemic in {fit.last_year}")
    latest = fit.trajectories[(fit.trajectories["year"] == fit.last_year) & fit.trajectories["output"].isin(_LATEST)]
    cells: dict[str, dict[str, str]] = {}
    for row in latest.itertuples():
        kind = INDICATORS[row.output]
        heading = kind.label if kind.factor == 1 else f"{kind.label}, {kind.unit}"
        median, lower, upper = (kind.factor * value for value in (row.median, row.lower, row.upper))
        cells.setdefault(row.region, {})[heading] = interval(median, lower, upper, "\n")
    table = pd.DataFrame.from_dict(cells, orient="index").rename_axis("Region").reset_index()
    page.table(table, "Medians, with 95% intervals. Prevalence and incidence are for ages 15-49.")


def _against_nation(page: Page, fit: RegionalFit) -> None:
    if fit.nation is None:
        return
    page.section("The regions' sum, beside the nation's own fit")
    rows = [
        (
            INDICATORS[row.Index].label,
            rounded(row.regions),
            interval(row.nation, row.lower, row.upper),
            f"{row.ratio:.2f}",
        )
        for row in fit.against_nation.itertuples()
    ]
    page.table(
        pd.DataFrame(rows, columns=[f"In {fit.last_year}", "The regions' sum", "The nation's fit", "Ratio"]),
        "The regions' medians are added up. Nothing makes them match the nation's, though its fit is their prior.",
    )
    page.figures((fit.plot(name) for name in _SUMMED if name in fit.latest), "The same through time.")


def _region_fit(page: Page, fit: CountryFit) -> None:
    """Prevalence and treatment, for everyone where the data allow."""
    observed = list(fit.observations["indicator"].unique())
    shown = []
    for measures in (["prevalence", "plhiv"], ["on_art"], ["art_coverage"]):
        names = [name for name in observed if fit.quantities[name].measure in measures]
        shown += [name for name in names if not fit.quantities[name].is_part][:1] or names[:2]
    verdict = "converged" if fit.converged else "did NOT converge"
    page.figures(
        (fit.plot(name) for name in shown[:_MOST_PANELS]),
        f"{fit.name}'s fit against its data. It {verdict}, with R-hat {fit.fit.r_hat_max:.3f} and at least "
        f"{fit.fit.ess_min:,.0f} effective draws.",
    )


def _limits(page: Page, fit: RegionalFit, limits: tuple[str, ...]) -> None:
    describe_assumptions(page, fit.nation or next(iter(fit.fits.values())), limits)
    sources = [(name, "; ".join(dict.fromkeys(own.sources.values()))) for name, own in fit.fits.items()]
    page.table(pd.DataFrame(sources, columns=["Region", "Its data came from"]), "The regions' sources", folded=True)
