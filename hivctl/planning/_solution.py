"""A schedule with what it does, and whether it can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hivctl.base import dollars, rounded
from hivctl.control import Constraint, DrawSolution, statistic
from hivctl.planning._accounts import TARGETS, Accounts, Budget, Goal
from hivctl.planning._projection import Run

# A trusted plan may exceed its budget by this share, which is well within the error of any unit cost.
OVERSPEND = 0.005
# The optimiser's relative error in its worst draw. Differences between good schedules are ten times as large.
STEP_TOLERANCE = 3e-4
# A target may be missed by this many standard errors of the gap between two sets of draws, or by this share.
_STANDARD_ERRORS = 3
_NEGLIGIBLE = 1e-3
# DALYs averted vary far less between sets of draws than DALYs do, and by no more than this share of the target.
_AVERTED_SPREAD = 0.1
# The sweep is within its tolerance of a finer sweep, which has an error of its own.
_CVODES_LIMIT = 3 * STEP_TOLERANCE


@dataclass(frozen=True, eq=False)
class Scenario:
    """A `schedule` (year, programme) and its `run` over the reported draws. `waived` is as in `Budget`."""

    schedule: np.ndarray
    run: Run
    waived: float = 0.0


@dataclass(frozen=True, eq=False)
class Prices:
    """What the objective gains by one more discounted dollar in each year, and by one fewer owed after the plan.

    `limits` pairs each other constraint with the change in the objective per unit rise in its bound.
    """

    by_year: np.ndarray
    later: float = 0.0
    limits: Sequence[tuple[Constraint, float]] = ()


@dataclass(frozen=True, eq=False)
class Solution:
    """The best schedule for a goal, and its `run` over the reported draws.

    In `constrained` years the money goes no further than the lower bounds. If all years are, there was no `search`.
    If the targets are out of reach, `nearest` may hold the run of a dearer schedule that comes a little closer.
    """

    goal: Goal
    schedule: np.ndarray
    run: Run
    constrained: np.ndarray
    prices: Prices
    search: DrawSolution | None
    nearest: Run | None = None

    @property
    def infeasible(self) -> bool:
        """Whether the search could only come near its constraints."""
        return self.search is not None and bool(self.search.nearest)

    @property
    def scenario(self) -> Scenario:
        return Scenario(self.schedule, self.run, self.goal.budget.waived if self.goal.budget else 0.0)

    @property
    def gain_per_dollar(self) -> float:
        """What one more discounted dollar gains, spread over the years as the budget is. Zero if it is not wanted."""
        if self.goal.budget is None:
            return 0.0
        wanted = self.prices.by_year > np.multiply(self.goal.cost_penalty, 1 + 1e-6)
        return float(np.average(np.where(wanted, self.prices.by_year, 0), weights=self.goal.budget.by_year))


def value(limit: Constraint, run: Run, mass: np.ndarray | None = None) -> float:
    """What a limit binds: the mean over a run's draws, or the quantile for its probability."""
    return statistic(limit, run.term(limit.term), mass)[0]


def overspend(money: Sequence[Constraint], run: Run) -> float:
    """The largest share by which a run exceeds any part of a budget."""
    return max((value(limit, run) / limit.bound - 1 for limit in money), default=0.0)


class Check(NamedTuple):
    """It passes if `value` is at most `limit`. `fault` says what it means if not."""

    name: str
    value: float
    limit: float
    fault: str

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


def checks(accounts: Accounts, solution: Solution) -> list[Check]:
    """All that apply to a schedule."""
    search = solution.search
    done = [_budget(accounts, solution, solution.goal.budget)] if solution.goal.budget else []
    if solution.goal.targets:
        done += [_target(solution, name, limits) for name, limits in accounts.targets().items()]
    if search is None:
        return done
    if search.nearest and all(check.passed for check in done):
        done.append(Check("limits can be met exactly", 1, 0, f"The plan is only just out of reach: {search.doubt}."))
    if not search.nearest:
        doubt = f"The schedule may not be the best: {search.doubt}."
        done.append(Check("the search reached an optimum", float(bool(search.doubt)), 0, doubt))
    error = search.checks["cvodes_error"]
    done.append(Check("error against CVODES", error, _CVODES_LIMIT, f"CVODES finds a relative error of {error:.1g}."))
    return done


def passes(accounts: Accounts, solution: Solution) -> bool:
    """Whether a schedule passes its checks."""
    return all(check.passed for check in checks(accounts, solution))


def missed_targets(accounts: Accounts, solution: Solution) -> set[str]:
    """The labels of the constraints of each target that is missed by more than sampling could explain."""
    missed = (limits for name, limits in accounts.targets().items() if not _target(solution, name, limits).passed)
    return {limit.label for limits in missed for limit in limits}


def _budget(accounts: Accounts, solution: Solution, budget: Budget) -> Check:
    limit = max(accounts.limits(budget), key=lambda each: value(each, solution.run) / each.bound)
    least = value(limit, solution.run)
    over = least / limit.bound - 1
    if solution.infeasible or solution.constrained.any():
        fault = (
            f"Infeasible: {dollars(limit.bound)} cannot pay for the programmes that are fixed or have a floor. "
            f"The least {limit.label} in reach is {dollars(least)} (discounted). Lower a floor, or free a programme."
        )
    else:
        fault = f"The plan's {limit.label} is {over:.1%} over budget. Raise draws and report_draws."
    return Check("share over budget", over, OVERSPEND, fault)


def _target(solution: Solution, name: str, limits: list[Constraint]) -> Check:
    """The worst year's shortfall, against what sampling alone could explain."""
    side = 1 if limits[0].relation == "<=" else -1
    limit = max(limits, key=lambda each: side * value(each, solution.run))
    values = solution.run.term(limit.term)
    reached = value(limit, solution.run)
    nearest = side * min(side * reached, side * value(limit, solution.nearest or solution.run))
    if (chance := limit.probability) is None:
        shortfall = side * (reached - limit.bound)
        noise = min(values.std(), _AVERTED_SPREAD * abs(limit.bound)) if name == "dalys_averted" else values.std()
        how = "on average"
    else:
        shortfall = chance - np.mean(side * values <= side * limit.bound)
        noise = np.sqrt(chance * (1 - chance))
        how = f"with probability {chance:g}"
    allowed = max(_STANDARD_ERRORS * noise * np.sqrt(2 / len(values)), _NEGLIGIBLE * limit.bound)
    miss = f"{limit.label} cannot be {rounded(limit.bound)} {how}. The nearest in reach is {rounded(nearest)}."
    fault = f"On other draws: {miss} Raise draws and report_draws."
    if solution.infeasible or solution.search is None:
        fault = f"Infeasible: {miss} Set a later year or a lower target, or let programmes grow faster or reach more."
    return Check(f"shortfall in {TARGETS[name][2]}", float(shortfall), float(allowed), fault)
