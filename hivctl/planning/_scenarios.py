"""The searches that one plan needs: the optimum, the scenarios that it is compared with, and further analyses."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hivctl.planning._accounts import Accounts, Budget, Goal
from hivctl.planning._samples import strata
from hivctl.planning._search import Search
from hivctl.planning._solution import OVERSPEND, Check, Scenario, Solution, checks, passes
from hivctl.planning._specification import Specification

Progress = Callable[[str], None]
_INFORMED_DRAWS = 24
# With more programmes than this, each is tried alone and left out, and not in every combination.
_MOST_COMBINED = 5


@dataclass(frozen=True, eq=False)
class Budgets:
    """The money of three scenarios, and of each other rule for `support`. For a None, the optimal plan decides."""

    optimal: Budget | None
    reallocated: Budget
    pro_rata: Budget | None
    support: dict[str, Budget]


@dataclass(frozen=True, eq=False)
class Best:
    """The optimal plan, the best constant one, and the `cheapest` that meets the targets if there is also a budget."""

    optimal: Solution
    constant: Solution
    cheapest: Solution | None
    notes: list[str]


@dataclass(eq=False)
class Answers:
    """Everything that was searched for. `notes` are cautions, and faults of scenarios other than the optimal one."""

    optimal: Solution
    constant: Solution
    scenarios: dict[str, Scenario]
    checks: list[Check]
    notes: list[str]
    best_fit_sought: bool = False
    best_fit: Scenario | None = None
    support: dict[str, Solution] = field(default_factory=dict)
    frontier: dict[float, Solution] = field(default_factory=dict)
    combinations: dict[tuple[str, ...], Solution] = field(default_factory=dict)
    information: pd.DataFrame | None = None


def best_plan(search: Search, accounts: Accounts, goal: Goal, guess: np.ndarray | None, say: Progress) -> Best:
    """If a total cannot pay for the targets, it is spent on the best health, and the targets give the need."""
    cheapest = optimal = None
    notes = []
    if goal.targets and goal.budget:
        say("Finding the least that meets the targets")
        cheapest = search.solve(accounts.cheapest(), guess)
        notes += [f"For the need: {check.fault}" for check in checks(accounts, cheapest) if not check.passed]
    say("Finding the best plan")
    if cheapest and accounts.settings.in_cash:
        optimal = search.solve(goal, cheapest.schedule) if passes(accounts, cheapest) else None
        if optimal is None or not passes(accounts, optimal):
            notes.append("The money cannot meet the targets, so the plan does the most that it can for its objective.")
            goal = replace(goal, targets=[])
            optimal = None
    optimal = optimal or search.solve(goal, guess)
    say("Finding the best constant plan")
    constant = search.solve(replace(goal, constant=True), optimal.schedule)
    return Best(_no_worse_than(constant, optimal, search, accounts), constant, cheapest, notes)


def answer(
    spec: Specification,
    search: Search,
    accounts: Accounts,
    budgets: Budgets,
    guess: np.ndarray | None,
    say: Progress,
    with_best_fit: bool,
) -> Answers:
    """The optimal plan, the scenarios that it is compared with, and whatever else was asked."""
    best = best_plan(search, accounts, accounts.goal(budgets.optimal), guess, say)
    optimal = best.optimal
    say("Finding the best use of today's money")
    reallocated = _reallocated(optimal, budgets.reallocated, search, accounts)
    say("Spreading the money as today")
    used = budgets.pro_rata or _money_used(optimal, accounts)
    pro_rata = search.pro_rata(used)
    tied = budgets.optimal if budgets.optimal and budgets.optimal.earmarks and not budgets.pro_rata else None
    answers = Answers(
        optimal=optimal,
        constant=best.constant,
        scenarios={
            "status_quo": Scenario(search.today, accounts.status_quo),
            "pro_rata": pro_rata,
            "art_protected": search.art_protected(tied or used, pro_rata),
            "reallocated": reallocated.scenario,
            "constant": best.constant.scenario,
            "optimal": optimal.scenario,
        },
        checks=checks(accounts, optimal),
        notes=[*best.notes, *search.unmet_floors(optimal)],
    )
    if best.cheapest:
        answers.scenarios["targets"] = best.cheapest.scenario
    if reallocated is not optimal:
        answers.notes += [f"With today's money: {c.fault}" for c in checks(accounts, reallocated) if not c.passed]
    for rule, budget in budgets.support.items():
        say(f"Planning with support {rule}")
        answers.support[rule] = search.solve(replace(accounts.goal(budget), targets=[]), reallocated.schedule)
    if with_best_fit:
        answers.best_fit_sought = True
        say("Planning for the best fit by collocation")
        if (schedule := search.on_best_fit(optimal)) is not None:
            answers.best_fit = Scenario(schedule, search.runner.reported(schedule))
    _add_studies(answers, spec, search, accounts, say)
    return answers


def _money_used(optimal: Solution, accounts: Accounts) -> Budget:
    """The plan's budget, less any new money that it leaves unspent. Its rival must not have more to spend."""
    budget = optimal.goal.budget
    spent = optimal.run.yearly("cost").mean(axis=0)
    if budget is None:
        return Budget(spent, yearly=True)
    if not budget.yearly:
        spent = budget.by_year * accounts.cost(optimal.run, budget.waived).mean() / budget.total
    unspent = spent < (1 - OVERSPEND) * budget.by_year
    used = np.minimum(budget.by_year, np.maximum(spent, accounts.usual_by_year))
    return replace(budget, by_year=np.where(unspent, used, budget.by_year))


def _no_worse_than(constant: Solution, optimal: Solution, search: Search, accounts: Accounts) -> Solution:
    """A constant plan is a schedule too. It is taken if it does better, or if only it passes the checks."""
    if not passes(accounts, constant):
        return optimal
    if not passes(accounts, optimal):
        optimal = search.solve(replace(constant.goal, constant=False), constant.schedule)
    if search.score(optimal.goal, constant.run) < search.score(optimal.goal, optimal.run):
        return replace(optimal, schedule=constant.schedule, run=constant.run)
    return optimal


def _reallocated(optimal: Solution, today: Budget, search: Search, accounts: Accounts) -> Solution:
    """The best use of today's money, by the plan's own objective if it has a budget. Targets are left aside."""
    own = optimal.goal.budget
    if own is None:
        return search.solve(accounts.health_goal(today), search.today)
    if np.allclose(own.by_year, today.by_year, rtol=1e-9) and not (optimal.goal.targets or own.earmarks):
        return optimal
    goal = replace(accounts.goal(today), targets=[])
    return search.solve(goal, search.today if optimal.constrained.any() or optimal.infeasible else optimal.schedule)


def _add_studies(answers: Answers, spec: Specification, search: Search, accounts: Accounts, say: Progress) -> None:
    settings = spec.settings
    optimal = answers.optimal
    for name, own in spec.own_schedules.items():
        say(f"Scoring {own.source}")
        answers.scenarios[name], notes = search.as_given(own)
        answers.notes += notes
    if settings.shock:
        say("Planning the recovery from the shock")
        scenarios, solution = recovery(search, accounts, optimal)
        answers.scenarios |= scenarios
        for check in checks(accounts, solution):
            answers.checks.append(
                check._replace(name=f"recovery: {check.name}", fault=f"After the shock: {check.fault}")
            )
    answers.frontier = frontier(search, accounts, optimal.schedule, say)
    if settings.combinations:
        answers.combinations = combinations(search, accounts, spec, optimal, say)
    if settings.information and optimal.search is not None and not optimal.infeasible:
        answers.information = information(search, accounts, optimal, say)


def frontier(search: Search, accounts: Accounts, guess: np.ndarray, progress: Progress) -> dict[float, Solution]:
    """The best health for each other multiple of the status quo."""
    solutions = {}
    for multiple in accounts.settings.frontier_budgets:
        progress(f"Other budgets: {multiple:g} times the status quo")
        solutions[multiple] = search.solve(accounts.health_goal(accounts.budget(multiple)), guess)
        if not (solutions[multiple].infeasible or solutions[multiple].constrained.any()):
            guess = solutions[multiple].schedule
    return solutions


def combinations(
    search: Search, accounts: Accounts, spec: Specification, optimal: Solution, progress: Progress
) -> dict[tuple[str, ...], Solution]:
    """The same goal with each set of programmes, by their titles. The others stay as today."""
    programmes = spec.programmes
    indices = [index for index, programme in enumerate(programmes) if not (spec.art[index] or programme.fixed)]
    count = len(indices)
    solutions = {}
    for size in range(1, count + 1) if count <= _MOST_COMBINED else (1, count - 1, count):
        for used in itertools.combinations(indices, size):
            titles = tuple(programmes[index].title for index in used)
            progress(f"Programmes: {' + '.join(titles)}")
            goal = replace(accounts.goal(optimal.goal.budget), left_out=tuple(set(indices) - set(used)))
            solutions[titles] = search.solve(goal, optimal.schedule) if goal.left_out else optimal
    return solutions


def information(search: Search, accounts: Accounts, optimal: Solution, progress: Progress) -> pd.DataFrame:
    """For some weighted draws, the objective under the plan and under one made knowing that the draw is true."""
    picks, mass = strata(accounts.status_quo, _INFORMED_DRAWS)
    under_plan = optimal.run.term(optimal.goal.objective)
    rows = []
    for count, row in enumerate(picks, 1):
        progress(f"Value of information: draw {count} of {len(picks)}")
        run, solved = search.informed(optimal, row)
        informed = run.term(optimal.goal.objective)[0]
        planned = under_plan[row]
        rows.append({"planned": planned, "informed": informed, "gain": planned - informed, "trusted": solved})
    return pd.DataFrame(rows).assign(weight=mass / mass.sum())


def recovery(search: Search, accounts: Accounts, optimal: Solution) -> tuple[dict[str, Scenario], Solution]:
    """The scenarios of a shock, and the search for the best schedule once it has passed."""
    shock = accounts.settings.shock
    assert shock is not None
    start = accounts.dates.start
    unchanged = search.runner.reported(optimal.schedule, shock.depth)
    over = math.ceil((shock.year or start + 1) + shock.years) - start
    # The money that the shock stopped is lost. What it adds to later costs comes whatever is done.
    spent = unchanged.yearly("cost").mean(axis=0)
    later = max(float(accounts.later(unchanged).mean()), 0)
    total = shock.recovery_budget * (spent.sum() + later) - later
    budget = Budget(spent * total / spent.sum(), yearly=False, waived=later)
    goal = replace(accounts.health_goal(budget), settled=optimal.schedule[:over], shock=shock.depth)
    solution = search.solve(goal, optimal.schedule)
    if passes(accounts, solution) and search.score(goal, unchanged) < search.score(goal, solution.run):
        solution = replace(solution, schedule=optimal.schedule, run=unchanged)
    waived = optimal.scenario.waived
    scenarios = {
        "shock_status_quo": Scenario(search.today, search.runner.reported(search.today, shock.depth)),
        "shock_unchanged": Scenario(optimal.schedule, unchanged, waived),
        "shock_recovery": Scenario(solution.schedule, solution.run, waived),
    }
    return scenarios, solution
