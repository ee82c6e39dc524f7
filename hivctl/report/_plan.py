"""The report of a plan, for a country or its regions: one page for the decision, its tables, and what it rests on."""

from collections.abc import Callable

from hivctl.planning.plan import BasePlan, Plan
from hivctl.report._country import describe_assumptions, describe_fit, subtitle
from hivctl.report._page import Page

_LEVER_LIMITS = (
    "The levers' default unit costs are old (ART from 2010-2011, PrEP and tests from 2019), come from a few "
    "countries, and are not adjusted for inflation. Their effects are assumed, and their volumes are the model's own."
)
LIMITS = (
    "A programme costs the model's count of people times a unit cost, with no fixed or start-up costs. To use your "
    "own figures, give a table of spending with --spending, or edit programmes.csv and give it with --programmes.",
    "Support, such as management and health systems, has no effect in the model, so cutting it seems to do no harm.",
    "The schedule is a local optimum. Other schedules may do about as well.",
)
_OUTPUTS = ("new_infections", "aids_deaths")
# The first page has room for this many. The rest open the findings.
_MOST_CAVEATS = 5


def plan_page(plan: Plan) -> Page:
    """The whole report."""
    page = describe_plan(plan, subtitle(plan.fit))
    from_volumes = plan.programmes and all(each.action.level_is_coverage for each in plan.programmes)
    describe_assumptions(page, plan.fit, LIMITS if from_volumes else (_LEVER_LIMITS, *LIMITS))
    page.section("Appendix: checks of the plan")
    page.bullets(plan.method_notes)
    page.sheet(plan.sheets["checks"], folded=True)
    describe_fit(page, plan.fit)
    return page


def describe_plan(plan: BasePlan, subtitle: str, after_findings: Callable[[Page], None] = lambda page: None) -> Page:
    """A report as far as the plan's assumptions."""
    page = Page(f"An HIV plan for {plan.place}, {plan.years[0]}-{plan.years[-1]}", subtitle)
    sheets = plan.sheets

    def show(*names: str, folded: bool = False) -> None:
        for name in names:
            if name in sheets:
                page.sheet(sheets[name], folded=folded)

    overview = plan.overview
    page.alert("Do not rely on this plan", [] if plan.trusted else plan.warnings)
    page.text(overview.question, lead=True)
    page.text(overview.answer)
    page.text(overview.coverage)
    page.cards(overview.figures, beside=plan.plot_overview())
    if "decision" in sheets:
        page.sheet(sheets["decision"], titled=False)
    page.alert("What could change the decision", overview.caveats[:_MOST_CAVEATS], severe=False)
    page.end_first_page()

    page.section("Findings")
    page.bullets([*plan.findings, *overview.caveats[_MOST_CAVEATS:]])
    cautions = [*plan.warnings, *plan.fit.warnings]
    page.alert("Read with care", dict.fromkeys(cautions[0 if plan.trusted else len(plan.warnings) :]), severe=False)
    after_findings(page)

    page.section("Money and people")
    page.figures(map(plan.plot_schedule, plan.panels), "Each year's mean, not discounted.")
    show("cash", "people", "funding", "support")
    show("services", folded="cash" in sheets)

    page.section("Scenarios")
    outputs = [name for name in _OUTPUTS if name in set(plan.trajectories["output"])]
    page.figures(map(plan.plot_outcomes, outputs), "Medians. The plan's band stands for every scenario's.")
    show("scenarios", "cash_by_scenario")
    show("people_by_scenario", "deaths", "infections", folded=True)
    show("comparisons")
    show("discounted", folded=True)

    if sheets.keys() & {"cost_effectiveness", "advice"}:
        page.section("Value for money")
        show("cost_effectiveness", "advice")
    if "frontier" in sheets:
        page.section("Other budgets")
        show("ladder")
        page.figures([plan.plot_frontier()], "The best plan for each budget, beside the other scenarios.")
        show("frontier")
    if "shock" in sheets:
        page.section("The shock")
        page.figures(map(plan.plot_shock, ("new_infections", "aids_deaths")), "The epidemic with and without it.")
        show("shock")
    if sheets.keys() & {"combinations", "information"}:
        page.section("Further studies")
        show("combinations")
        show("information", folded=True)

    page.section("Where the plan starts from")
    show("spending", "today", "assumptions")
    return page
