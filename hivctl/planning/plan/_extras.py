"""Further questions, each of which takes more optimisations."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hivctl.planning.plan._checks import checks, passes
from hivctl.planning.plan._futures import Run
from hivctl.planning.plan._goals import Goal
from hivctl.planning.plan._levers import LEVERS
from hivctl.planning.plan._margins import per_dollar
from hivctl.planning.plan._planner import Found, Planner
from hivctl.planning.plan._sampling import strata
from hivctl.planning.plan._scenarios import HEALTH, spread, totals

Progress = Callable[[str], None]
_INFORMED_DRAWS = 24


def frontier(planner: Planner, guess: np.ndarray, progress: Progress) -> pd.DataFrame:
    """The best health for each budget. `icer` is dollars per DALY averted since the feasible budget before."""
    rows, accounts = [], planner.accounts
    for multiple in planner.settings.frontier_budgets:
        progress(f"Frontier: {multiple:g} times the status quo")
        found = planner.solve(Goal(accounts.health(), accounts.money(multiple)), guess)
        guess = guess if found.search.nearest else found.schedule
        margin = 1 / gain if (gain := per_dollar(found)) > 0 else math.nan
        rows.append({"budget": multiple, **_row(planner, found), "marginal_cost": margin})
    table = pd.DataFrame(rows)
    steps = table.loc[table["trusted"], ["cost", "dalys_averted"]].diff()
    moved = (steps["dalys_averted"] > 0) & (steps["cost"] > 1e-3 * accounts.usual)
    return table.assign(icer=(steps["cost"] / steps["dalys_averted"]).where(moved))


def combinations(planner: Planner, optimal: Found, progress: Progress) -> pd.DataFrame:
    """The same goal with each set of levers, the others staying as today."""
    rows, names = [], list(planner.economy.ranges)
    for count in range(1, len(names) + 1):
        for used in itertools.combinations(names, count):
            label = " + ".join(LEVERS[name].label for name in used)
            progress(f"Levers: {label}")
            goal = replace(planner.accounts.goal(), left_out=tuple(name for name in names if name not in used))
            found = planner.solve(goal, optimal.schedule) if goal.left_out else optimal
            rows.append({"levers": label, **_row(planner, found)})
    return pd.DataFrame(rows)


def information(planner: Planner, optimal: Found, progress: Progress) -> pd.DataFrame:
    """For some weighted draws, the objective under the plan and under one made knowing that the draw is true.

    The informed plan may use as much of each limit as the common one does in that draw, and any that is spare.
    """
    goal, rows = optimal.goal, []
    spare = (optimal.search.constraints["bound"] - optimal.search.constraints["value"]).to_numpy()
    picks, mass = strata(planner.accounts.status_quo, _INFORMED_DRAWS)
    for count, row in enumerate(picks, 1):
        progress(f"Value of information: draw {count} of {len(picks)}")
        draw, common = planner.reported.iloc[[row]], optimal.run.of(np.array([row]))
        limits = [replace(c, bound=common.term(c.term)[0] + more) for c, more in zip(goal.limits, spare, strict=True)]
        schedule, search = planner.search(goal, limits, draw, optimal.schedule)
        planned, informed = (run.term(goal.objective)[0] for run in (common, planner.project(schedule, draw)))
        rows.append({"planned": planned, "informed": informed, "gain": planned - informed, "trusted": not search.doubt})
    return pd.DataFrame(rows).assign(weight=mass / mass.sum())


def recovery(planner: Planner, optimal: Found) -> tuple[dict[str, tuple[np.ndarray, Run]], Found]:
    """The scenarios of a shock, and the search for the best schedule once it has passed."""
    shock, accounts, dates = planner.settings.shock, planner.accounts, planner.dates
    assert shock is not None
    unchanged = planner.run(optimal.schedule, shock.depth)
    over = math.ceil((shock.year or dates.start + 1) + shock.years) - dates.start
    # The money that the shock stopped is lost. What it adds to later costs comes whatever is done.
    spent, later = unchanged.term(accounts.spending).mean(), max(accounts.later(unchanged).mean(), 0)
    money = accounts.total(float(shock.recovery_budget * (spent + later)))
    money[0] = replace(money[0], bound=float(money[0].bound - later))
    goal = Goal(accounts.health(), money, settled=optimal.schedule[:over], shock=shock.depth)
    found = planner.solve(goal, optimal.schedule)
    if passes(planner, found) and planner.score(goal, unchanged) < planner.score(goal, found.run):
        found = replace(found, schedule=optimal.schedule, run=unchanged)
    return {
        "shock_status_quo": (planner.today, planner.run(planner.today, shock.depth)),
        "shock_unchanged": (optimal.schedule, unchanged),
        "shock_recovery": (found.schedule, found.run),
    }, found


def shock_table(runs: dict[str, Run], end: int) -> pd.DataFrame:
    """What the shock adds in each of its scenarios, within the plan's years and not discounted."""
    rows, at = [], runs["optimal"].times.index(end)
    for name, calm in (
        ("shock_status_quo", "status_quo"),
        ("shock_unchanged", "optimal"),
        ("shock_recovery", "optimal"),
    ):
        for outcome in HEALTH:
            added = (runs[name][f"plain_{outcome}"] - runs[calm][f"plain_{outcome}"])[:, at]
            rows.append({"scenario": name, "compared_with": calm, "added": outcome, **spread(added)})
    return pd.DataFrame(rows)


def _row(planner: Planner, found: Found) -> dict[str, Any]:
    accounts = planner.accounts
    own, usual = totals(accounts, found.run), totals(accounts, accounts.status_quo)
    averted = {f"{name}_averted": spread(usual[name] - own[name]) for name in HEALTH}
    faults = [check.fault for check in checks(planner, found) if not check.passed]
    return (
        {name: float(values.mean()) for name, values in own.items()}
        | {name: values["mean"] for name, values in averted.items()}
        | {f"dalys_averted_{end}": averted["dalys_averted"][end] for end in ("lower", "upper")}
        | {"trusted": not faults, "note": " ".join(faults)}
    )
