"""What small changes to a plan are worth, from its shadow prices."""

import numpy as np
import pandas as pd

from hivctl.control import tail_mean
from hivctl.planning.plan._economy import key
from hivctl.planning.plan._futures import Run
from hivctl.planning.plan._planner import Found, Planner, value

_NUDGE = 0.005


def per_dollar(found: Found) -> float:
    """The fall in the objective for one more discounted dollar, spread over the years as the budget is."""
    money = found.goal.money
    prices = -found.search.constraints["shadow_price"].to_numpy()[: len(money)]
    if len(money) > 1 and money[1].term.parts[0].start is not None:
        return float(np.average(prices, weights=[limit.bound for limit in money]))
    return float(prices.sum())


def priced(planner: Planner, found: Found, run: Run, mass: np.ndarray | None = None) -> float:
    """A run's objective, with what it uses of each limit charged at the plan's shadow price."""
    prices = found.search.constraints["shadow_price"].to_numpy()
    charges = sum(price * value(limit, run, mass) for price, limit in zip(prices, found.goal.limits, strict=True))
    return tail_mean(run.term(found.goal.objective), planner.tail, mass)[0] - charges


def entry_share(planner: Planner, found: Found, lever: str) -> float:
    """The share of its present price below which a little more of a lever would improve the plan.

    The gain is a straight line in the price, so it is found with the price at zero and as it is. It is tried for
    each shape that the limits allow a small programme: starting early or late, and lasting or fading.
    """
    draws, column = planner.training, list(planner.economy.ranges).index(lever)
    both = pd.concat([draws.assign(**{key(f"{lever}_markup"): share}) for share in (0.0, 1.0)])
    halves = np.arange(len(both)).reshape(2, -1)

    def free_and_full(nudge: np.ndarray | float) -> np.ndarray:
        schedule = found.schedule.copy()
        schedule[:, column] += nudge
        run = planner.project(schedule, both)
        return np.array([priced(planner, found, run.of(half), planner.mass) for half in halves])

    years, base, shares = np.arange(len(found.schedule)), free_and_full(0), [0.0]
    for first in {0, int(np.clip(planner.scale_up_years, 1, planner.free_years)) - 1}:
        for kept in (1, 1 - planner.settings.change):
            shape = (years >= first) * kept ** (np.minimum(years, planner.free_years - 1) - first).clip(0)
            free, full = base - free_and_full(_NUDGE * shape)
            shares.append(free / (free - full) if free > max(full, 0) else 0.0)
    return min(max(shares), 1.0)
