"""The report of an optimal control problem's solution."""

import pandas as pd

from hivctl.base import InputError, counted, number
from hivctl.control import Solution
from hivctl.report._page import Page

# Longer conditions are left to their own files.
_MOST_LINES = 150
_STRATEGY_COLUMNS = {
    "cost": "Cost",
    "effect": "Effect",
    "averted": "Effect averted",
    "efficiency_index": "Efficiency index (%)",
    "acer": "Average ratio",
    "icer": "Incremental ratio (ICER)",
    "dominance": "Dominance",
}
_CHECKS = {
    "state_error": "The compartments, against CVODES",
    "objective_error": "The objective, against CVODES",
    "constraint_error": "How far a constraint is broken",
    "pontryagin_residual": "Distance from Pontryagin's conditions, from 0 to 1",
}


def solution_page(solution: Solution) -> Page:
    """The schedule, its strategies, its optimality conditions and its checks."""
    model = solution.model
    subtitle = f"{counted(len(solution.controls), 'control')}, {counted(len(model.compartments), 'compartment')}"
    page = Page(f"Optimal control: {model.title or model.name}", subtitle)
    page.alert("Not to be trusted", solution.warnings)
    _headline(page, solution)
    _problem(page, solution)
    page.section("The optimal schedule")
    page.figures([solution.plot()], "The controls and what follows from them, beside the run with no control.")
    _strategies(page, solution)
    _conditions(page, solution)
    _checks(page, solution)
    return page


def _headline(page: Page, solution: Solution) -> None:
    statement = solution.statement
    aim = "the least objective found" if statement.sign > 0 else "the greatest objective found"
    cards = [(number(solution.objective), aim, "a local optimum" if solution.trusted else "not confirmed")]
    idle = solution.value(statement.objective, {})
    cards.append((number(idle), "the objective with no control", "each control at the model's own value"))
    if isinstance(statement.until, tuple):
        earliest, latest = statement.until
        cards.append((number(solution.until), "the best end time", f"between {earliest:g} and {latest:g}"))
    page.cards(cards)


def _problem(page: Page, solution: Solution) -> None:
    statement = solution.statement
    page.section("The problem")
    page.text(
        f"{'Minimise' if statement.sign > 0 else 'Maximise'}, from time {statement.start:g} to {solution.until:g}:"
    )
    page.code(str(statement.objective))
    rows = []
    for name, (lowest, highest) in statement.controls.items():
        rows.append((name, solution.model.parameters[name].meaning, float(lowest), float(highest)))
    controls = pd.DataFrame(rows, columns=["Control", "Meaning", "Lowest", "Highest"])
    page.table(controls if controls["Meaning"].any() else controls.drop(columns="Meaning"))
    if len(solution.constraints):
        table = solution.constraints.reset_index()
        table.columns = ["Constraint", "Value", "Bound", "Shadow price"]
        table["Shadow price"] = table["Shadow price"].where(list(solution.binding), 0.0)
        table["Binds"] = solution.binding
        page.table(table, "A shadow price is the change in the objective for a rise of one unit in the bound.")


def _strategies(page: Page, solution: Solution) -> None:
    table = solution.strategy_table
    if table is None:
        return
    page.section("Strategies")
    page.text(
        "Each strategy uses some of the controls, optimised for the same objective and constraints. The average ratio "
        "is its added cost for each unit of effect averted, against no control. The incremental ratio is the same "
        "against the next cheaper strategy that is not dominated. A strategy is dominated if another costs no more and "
        "averts no less, and extendedly dominated if a mixture of two others does. The efficiency index is the "
        "share of the effect under no control that it averts. The table is in strategies.tex as LaTeX."
    )
    page.table(table[list(_STRATEGY_COLUMNS)].rename(columns=_STRATEGY_COLUMNS).rename_axis("Strategy").reset_index())
    page.figures([solution.plot_strategies()], "The line joins the strategies that are not dominated.")


def _conditions(page: Page, solution: Solution) -> None:
    page.section("Optimality conditions")
    try:
        text = str(solution.conditions())
    except InputError as error:
        page.text(str(error))
        return
    page.text("Pontryagin's necessary conditions are in conditions.txt, and as LaTeX in conditions.tex.")
    if len(text.splitlines()) <= _MOST_LINES:
        page.code(text)


def _checks(page: Page, solution: Solution) -> None:
    page.section("Checks")
    page.text(f"{solution.verdict}. The method was {solution.method}, on {counted(solution.intervals, 'interval')}.")
    errors = [(_CHECKS.get(name, name), f"{error:.1g}") for name, error in solution.checks.items()]
    page.table(pd.DataFrame(errors, columns=["Check", "Relative error"]))
    starts = pd.DataFrame({"Start": range(1, len(solution.optima) + 1), "Objective": solution.optima})
    page.table(starts, "Where each start ended", folded=True)
