"""Whether a schedule can be trusted, judged on draws that had no part in finding it."""

from typing import NamedTuple

import numpy as np

from hivctl.base import rounded
from hivctl.control import Constraint
from hivctl.planning.plan._goals import TARGETS
from hivctl.planning.plan._planner import OVERSPEND, STEP_TOLERANCE, Found, Planner, value


class Check(NamedTuple):
    """It passes if `value` is at most `limit`. `fault` says what it means if not."""

    name: str
    value: float
    limit: float
    fault: str

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)


def checks(planner: Planner, found: Found, rival: Found | None = None) -> list[Check]:
    """All that apply to a schedule. It must do no worse than a `rival`, if that one passes its own."""
    search, goal = found.search, found.goal
    done = [_budget(planner, found)] if goal.money else []
    if goal.targets:
        done += [_target(found, name, limits) for name, limits in planner.accounts.targets().items()]
    if search.nearest and all(check.passed for check in done):
        done.append(Check("limits can be met exactly", 1, 0, f"The plan is only just out of reach: {search.doubt}."))
    if not search.nearest:
        doubt = f"The schedule may not be the best: {search.doubt}."
        done.append(Check("the search reached an optimum", float(bool(search.doubt)), 0, doubt))
    error = search.checks["cvodes_error"]
    done.append(
        Check("error against CVODES", error, 3 * STEP_TOLERANCE, f"CVODES finds a relative error of {error:.1g}.")
    )
    if rival and not search.nearest and passes(planner, rival):
        own, other = (planner.score(goal, each.run) for each in (found, rival))
        fault = "The best constant plan does better than this one."
        done.append(Check("loss against the constant plan", (own - other) / abs(other), 0, fault))
    return done


def passes(planner: Planner, found: Found) -> bool:
    """Whether a schedule passes its own checks."""
    return all(check.passed for check in checks(planner, found))


def dollars(amount: float) -> str:
    """Money in words."""
    size = f"{abs(amount):.2f}" if 0.1 <= abs(amount) < 100 else rounded(abs(amount))
    return f"-${size}" if amount < 0 else f"${size}"


def _budget(planner: Planner, found: Found) -> Check:
    limit = max(found.goal.money, key=lambda each: value(each, found.run) / each.bound)
    least, accounts = value(limit, found.run), planner.accounts
    over = least / limit.bound - 1
    if not found.search.nearest:
        fault = f"On other draws the plan's {limit.label} is {over:.1%} over budget. Raise draws and report_draws."
    else:
        keeps = "keep everyone on ART" if "art_served" in found.run.names else "pay for care"
        needs = f"{least / value(limit, accounts.status_quo):.3f} times the status quo's"
        fault = (
            f"Infeasible: {dollars(limit.bound)} cannot {keeps}, even with the levers at their cheapest. "
            f"The least {limit.label} in reach is {dollars(least)} (discounted), {needs}."
        )
    return Check("share over budget", over, OVERSPEND, fault)


def _target(found: Found, name: str, limits: list[Constraint]) -> Check:
    """The worst year's shortfall, against what sampling alone could explain."""
    side = 1 if limits[0].relation == "<=" else -1
    limit = max(limits, key=lambda each: side * value(each, found.run))
    values, reached = found.run.term(limit.term), value(limit, found.run)
    if (chance := limit.probability) is None:
        short, noise, how = side * (reached - limit.bound), values.std(), "on average"
        noise = min(noise, 0.1 * abs(limit.bound)) if name == "dalys_averted" else noise
    else:
        short, noise = chance - np.mean(side * values <= side * limit.bound), np.sqrt(chance * (1 - chance))
        how = f"with probability {chance:g}"
    allowed = max(3 * noise * np.sqrt(2 / len(values)), 1e-3 * limit.bound)
    cause = "Infeasible" if found.search.nearest else "On other draws"
    fault = (
        f"{cause}: {limit.label} cannot be {rounded(limit.bound)} {how}. The nearest in reach is {rounded(reached)}."
    )
    return Check(f"shortfall in {TARGETS[name][2]}", float(short), float(allowed), fault)
