"""The report of any result."""

from importlib import import_module

from hivctl.base import Result
from hivctl.report._page import Page

# The function that lays out each kind, by name, so that one report does not import what all the others need.
_LAYOUTS = {
    "fit": "_fit.fit_page",
    "estimate": "_fit.estimate_page",
    "analysis": "_analysis.analysis_page",
    "solution": "_solution.solution_page",
    "country-fit": "_country.fit_page",
    "comparison": "_country.comparison_page",
    "plan": "_plan.plan_page",
    "regional-fit": "_regions.regional_fit_page",
    "regional-plan": "_regions.regional_plan_page",
}


def report_of(result: Result) -> str:
    """A result's report as HTML. A kind with no layout of its own gets its warnings, its plot and its tables."""
    if result.kind not in _LAYOUTS:
        return _plain_page(result).render()
    module, _, function = _LAYOUTS[result.kind].partition(".")
    return getattr(import_module(f"hivctl.report.{module}"), function)(result).render()


def _plain_page(result: Result) -> Page:
    title = result.kind.replace("-", " ").capitalize()
    page = Page(title)
    page.alert("Read with care" if result.trusted else "Not to be trusted", result.warnings, severe=not result.trusted)
    if plot := getattr(result, "plot", None):
        page.figures([plot()], f"{title}.")
    for table in result.to_tables():
        page.table(table.rows, table.name.replace("_", " ").capitalize(), folded=True)
    return page
