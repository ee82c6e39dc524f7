"""Dividing money among regions so that the last dollar gains the same in each.

Each region first gets its base: the cost of ART, or its floor if that is more. What is left in each year is spare,
and a region gets the same share of it in every year. All dollars here are discounted, and arrays are (region, year).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq, isotonic_regression

# The log of a region's gain falls by at least this much for each unit of the root of its money, as a share of the
# most that was tried. Real curves fall by 2 to 5. This keeps noise from making one rise, or stay flat for ever.
_LEAST_FALL = 0.2
# Gains are sought within this factor, as a log, of any that were seen.
_LOG_RANGE = 50.0
# Points within this share of each other, in the root of their money, are too close to tell a slope from an error.
_BESIDE = 0.02
_QUADRATURE = 2000
# With less than this share of the budget to spare, there is nothing to divide.
_NOTHING_SPARE = 1e-6
# Floors for every region that are always costed, if the budget can pay for them.
_USUAL_FLOORS = (0.9, 0.95, 1.0)


class Returns:
    """What one more dollar gains in a region, against the money that it has beyond ART.

    The log of the gain is nearly straight in the root of the money. It is taken as straight between the points that
    were tried, and beyond them.
    """

    def __init__(self, money: ArrayLike, gains: ArrayLike) -> None:
        order = np.argsort(money)
        roots = np.sqrt(np.asarray(money, dtype=float)[order])
        logs = np.log(np.asarray(gains, dtype=float)[order])
        self._least_slope = _LEAST_FALL / roots[-1]
        # The nearest line that falls by at least that much.
        falling = isotonic_regression(logs + self._least_slope * roots, increasing=False).x
        logs = falling - self._least_slope * roots
        slopes = np.diff(logs) / np.diff(roots)
        beyond = 2 * _LOG_RANGE / -slopes[-1]
        self._roots = np.array([0, *roots, roots[-1] + beyond])
        self._logs = np.array([logs[0] - slopes[0] * roots[0], *logs, logs[-1] + slopes[-1] * beyond])

    def log_gain(self, money: ArrayLike) -> np.ndarray:
        """Money that is short of ART gains as much as the first dollar beyond it."""
        return np.interp(np.sqrt(np.clip(money, 0, None)), self._roots, self._logs)

    def money_at(self, log_gain: float) -> float:
        """The money whose last dollar has this gain."""
        return float(np.interp(-log_gain, -self._logs, self._roots) ** 2)

    def correct(self, money: float, gain: float) -> None:
        """Pass through a point that has since been seen. Others that it contradicts, or lies beside, move with it."""
        root = np.sqrt(money)
        log = np.log(gain)
        away = self._roots - root
        limit = log - self._least_slope * away
        contradicted = np.where(away > 0, self._logs > limit, self._logs < limit)
        moved = contradicted | (np.abs(away) < _BESIDE * root)
        logs = np.where(moved, self._logs + log - self.log_gain(money), self._logs)
        before = away < 0
        after = away > 0
        self._roots = np.array([*self._roots[before], root, *self._roots[after]])
        # A point that moved must not pass one further out that did not.
        rising = np.maximum.accumulate((logs - limit)[before][::-1])[::-1]
        falling = np.minimum.accumulate((logs - limit)[after])
        self._logs = np.array([*(limit[before] + rising), log, *(limit[after] + falling)])

    def value(self, money: float) -> float:
        """All that the money gains."""
        steps = np.linspace(0, money, _QUADRATURE + 1)
        return float(np.trapezoid(np.exp(self.log_gain(steps)), steps))


@dataclass(frozen=True, eq=False)
class Market:
    """A `budget` by year, each region's cost of `art` and its `floors`, and its `curves` of returns.

    A division is given by `extras`: each region's part of all the spare money.
    """

    budget: np.ndarray
    art: np.ndarray
    floors: np.ndarray
    curves: Sequence[Returns]

    @cached_property
    def base(self) -> np.ndarray:
        """If ART cannot be paid for in a year, every region gets the same share of its cost, or else its floor."""
        shares = np.ones(len(self.budget))
        for year in range(len(self.budget)):
            excess = partial(self._excess, year)
            if excess(1) > 0:
                shares[year] = brentq(excess, 0, 1) if excess(0) < 0 else 0.0
        return np.maximum(shares * self.art, self.floors)

    @cached_property
    def spare(self) -> np.ndarray:
        """By year."""
        left = self.budget - self.base.sum(axis=0)
        return np.where(left > _NOTHING_SPARE * self.budget, left, 0.0)

    def best(self) -> np.ndarray:
        """The extras with which a dollar gains the same in every region that has any."""
        everyone = np.arange(len(self.curves))
        return self._divide(everyone, self.spare.sum())[0]

    def dollars(self, extras: np.ndarray) -> np.ndarray:
        """All that each region gets."""
        return self.base + np.outer(extras, self.spare / (self.spare.sum() or 1))

    def beyond_art(self, extras: np.ndarray) -> np.ndarray:
        """For each region, what it gets in all beyond the cost of ART."""
        return self._least + extras

    def value(self, extras: np.ndarray) -> float:
        """What a division gains over paying for ART alone, as the curves estimate it."""
        shortfalls = (self.base - self.art).clip(None, 0).sum(axis=1)
        parts = zip(self.curves, self.beyond_art(extras), shortfalls, strict=True)
        return sum(curve.value(beyond) + curve.value(short) for curve, beyond, short in parts)

    def traded(self, extras: np.ndarray, settled: np.ndarray, tolerance: float) -> np.ndarray:
        """Better extras, changing as few regions as will bring all gains within `tolerance` of one, as a log.

        The gains of `settled` regions need not be the common one.
        """
        if not self.spare.any():
            return extras
        best, common = self._divide(np.arange(len(extras)), extras.sum())
        gains = [curve.log_gain(money) for curve, money in zip(self.curves, self.beyond_art(extras), strict=True)]
        errors = np.array(gains) - common
        trading = ~settled & ((errors > tolerance) | ((errors < -tolerance) & (extras > 0)))
        if not trading.any():
            return extras
        # The first to join in are those that would most gladly give what these lack, or take what they have spare.
        wants = best - extras
        partners = iter(np.argsort(np.sign(wants[trading].sum()) * wants))
        while True:
            places = np.flatnonzero(trading)
            divided, own = self._divide(places, extras[places].sum())
            if abs(own - common) <= tolerance / 2 or trading.all():
                break
            trading[next(partners)] = True
        better = extras.copy()
        better[places] = divided
        return better

    @cached_property
    def _least(self) -> np.ndarray:
        return (self.base - self.art).clip(0).sum(axis=1)

    def _excess(self, year: int, share: float) -> float:
        return float(np.maximum(share * self.art[:, year], self.floors[:, year]).sum() - self.budget[year])

    def _divide(self, places: np.ndarray, money: float) -> tuple[np.ndarray, float]:
        """The extras of some regions that share this money, and the log of what its last dollar gains."""

        def wanted(log_gain: float) -> np.ndarray:
            return (np.array([self.curves[k].money_at(log_gain) for k in places]) - self._least[places]).clip(0)

        highest = max(float(self.curves[k].log_gain(self._least[k])) for k in places)
        if money <= 0:
            return np.zeros(len(places)), highest
        common = brentq(lambda log: wanted(log).sum() - money, highest - _LOG_RANGE, highest + 1, xtol=1e-12)
        extras = wanted(common)
        return extras * money / extras.sum(), common


def floor_costs(market: Market, usual: np.ndarray, names: list[str], floors: np.ndarray) -> pd.DataFrame:
    """Each row's `cost` is in the objective's unit.

    The first is for all the floors that were `asked` for, if any were. Then, for each `region` that its floor holds up,
    comes what lifting that floor alone would gain. The rest are for the same floor in every region.
    """

    def divided(shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The value of the best division under these floors, and the regions that they hold up."""
        floored = replace(market, floors=shares[:, None] * usual)
        extras = floored.best()
        return floored.value(extras), (extras == 0) & (floored.floors > floored.art).any(axis=1)

    free = divided(np.zeros(len(names)))[0]
    rows = []
    common = floors[0] if (floors == floors[0]).all() else np.nan
    if floors.any():
        value, held = divided(floors)
        rows.append(("", common, True, held.sum(), free - value if held.any() else 0.0))
        for k in np.flatnonzero(held):
            lifted = divided(np.where(np.arange(len(names)) == k, 0.0, floors))[0]
            rows.append((names[k], floors[k], True, 1, lifted - value))
    for floor in _USUAL_FLOORS:
        if floor != common and (floor * usual.sum(axis=0) <= market.budget).all():
            value, held = divided(np.full(len(names), floor))
            rows.append(("", floor, False, held.sum(), free - value if held.any() else 0.0))
    table = pd.DataFrame(rows, columns=["region", "floor", "asked", "regions_held", "cost"])
    return table.assign(cost=table["cost"].astype(float).clip(lower=0))
