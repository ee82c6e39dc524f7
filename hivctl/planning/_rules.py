"""Schedules that follow from a rule about money or volumes, found by fixed-point iteration on what they spend."""

from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from hivctl.planning._accounts import Accounts, Budget, Goal, Ledger
from hivctl.planning._equations import key
from hivctl.planning._limits import Bounds, Limits
from hivctl.planning._mechanisms import OPEN
from hivctl.planning._projection import Projector, Run
from hivctl.planning._samples import Samples
from hivctl.planning._schedule_file import OwnSchedule

# Sums of money that differ by less than this share are the same, and a rule is met once it is out by less than this.
CLOSE = 1e-3
_KEPT = 5e-4
# A level that starts from nothing is first tried at this.
_SEED = 0.01
_TINY = 1e-30
# How often the reported draws correct the few, and how many steps a rule gets on the few in between.
_CORRECTIONS = 6
_STEPS = 25
_REMEMBERED = 6


class Rule(Protocol):
    def __call__(self, schedule: np.ndarray, seen: Ledger, close: float) -> np.ndarray | None:
        """A better schedule, or None if this one is within `close` or can come no nearer."""


class _Gain:
    """How much of a gap to close at a step: more while it lingers, and less after overshooting."""

    def __init__(self) -> None:
        self._gain = np.ones(1)
        self._gap = np.zeros(1)

    def __call__(self, gap: np.ndarray) -> np.ndarray:
        left = np.divide(gap, self._gap, out=np.zeros(gap.shape), where=np.abs(self._gap) > _KEPT / 4)
        self._gain = (self._gain / (1 - left).clip(0.6, 2)).clip(0.3, 6)
        self._gap = gap
        return self._gain


class WithinBudget:
    """Shrink every programme towards the minimum package, and only then that and ART, until the budget is kept.

    In each year, spare money may stretch the programmes up to `most` times. Growth limits hold if it is `paced`.
    `covered` is ART's coverage where slots do not run short, and the package falls as ART falls below that.
    """

    def __init__(
        self,
        accounts: Accounts,
        limits: Limits,
        goal: Goal,
        start: np.ndarray,
        covered: np.ndarray,
        *,
        most: np.ndarray | float = 1.0,
        paced: bool = True,
    ) -> None:
        self._accounts = accounts
        self._limits = limits
        self._goal = goal
        self._start = start
        self._covered = covered
        self._frozen = np.arange(len(start)) < (0 if goal.settled is None else len(goal.settled))
        self._most = most
        self._paced = paced
        self._scale = np.ones(len(start))
        self._art_level = start[:, limits.art]
        self._rationed: np.ndarray | None = None
        self._gain = _Gain()

    def __call__(self, schedule: np.ndarray, seen: Ledger, close: float) -> np.ndarray | None:
        art = self._limits.art
        bounds = self._limits.bounds(seen, self._goal)
        open_slots = np.minimum(bounds.upper[:, art], 1)
        beyond = (self._start - bounds.package).clip(0) * ~art
        flexible = (beyond * seen.slope).sum(axis=1)
        if self._rationed is None:
            self._rationed = (self._art_level < (1 - 1e-3) * open_slots).any(axis=1)
            self._scale[self._rationed & (flexible < CLOSE * seen.usd.sum(axis=1))] = 0
        if self._goal.budget is not None:
            self._adjust(self._goal.budget, seen, bounds, flexible, close)
        served = seen.eligible[:, art]
        share = (self._art_level * served).sum(axis=1) / ((self._covered[:, art] * served).sum(axis=1) + _TINY)
        share = np.where(self._rationed & (self._scale == 0), share.clip(0, 1), 1)[:, None]
        better = bounds.least + share * (bounds.package - bounds.least) + self._scale[:, None] * beyond
        better[:, art] = np.where(self._rationed[:, None], self._art_level, OPEN)
        better = self._limits.clip(better, bounds, self._paced)
        better[self._frozen] = schedule[self._frozen]
        return None if np.allclose(better, schedule, rtol=close / 2, atol=1e-12) else better

    def _adjust(self, budget: Budget, seen: Ledger, bounds: Bounds, flexible: np.ndarray, close: float) -> None:
        accounts = self._accounts
        art = self._limits.art
        rationed = self._rationed
        assert rationed is not None

        def pool(dollars: np.ndarray) -> np.ndarray:
            return budget.pool(np.where(self._frozen, 0, accounts.discounts * dollars))

        money = budget.pool(budget.by_year)
        gap = money - budget.pool(accounts.discounts * seen.usd.sum(axis=1) + accounts.unspent(budget, seen))
        if not budget.yearly:
            gap -= max(float(seen.after) - accounts.usual_later - budget.waived, 0)
        step = self._gain(gap / money) * gap
        off = np.abs(gap) > close * money
        flexible = pool(flexible)
        nothing_left = (self._scale == 0) | (flexible < CLOSE * money / 10)
        scaled = off & ~rationed & ~(nothing_left & (gap < 0))
        self._scale = np.where(scaled, (self._scale + step / (flexible + _TINY)).clip(0, self._most), self._scale)

        essential = pool(np.where(art, seen.usd, (bounds.package - bounds.least) * seen.slope).sum(axis=1)) + _TINY
        coverage = [pool(seen.people[:, k]) / (pool(seen.eligible[:, k]) + _TINY) for k in np.flatnonzero(art)]
        begins = off & ~rationed & ~scaled
        levels = self._art_level.copy()
        levels[off & rationed] *= (1 + step / essential).clip(0.2, 2)[off & rationed, None]
        levels[begins] = (np.transpose(coverage) * (1 + gap / essential).clip(0.02)[:, None])[begins]
        self._scale[begins] = 0
        self._rationed = (rationed | begins) & (levels < np.minimum(bounds.upper[:, art], 1)).any(axis=1)
        self._art_level = levels


class ProRata:
    """Spend a budget in the status quo's proportions.

    A cut falls on every programme alike, and so on ART. ART cannot use more than its patients need, so a rise goes
    to the other programmes alike, as far as they can reach.
    """

    def __init__(self, accounts: Accounts, limits: Limits, budget: Budget) -> None:
        self._accounts = accounts
        self._limits = limits
        self._budget = budget
        self._cut = budget.by_year < (1 - CLOSE) * accounts.usual_by_year
        self._gain = _Gain()

    def __call__(self, schedule: np.ndarray, seen: Ledger, close: float) -> np.ndarray | None:
        accounts = self._accounts
        limits = self._limits
        money = self._budget.by_year / accounts.discounts
        if not self._budget.yearly:
            later = max(float(seen.after) - accounts.usual_later - self._budget.waived, 0)
            money = money * (1 - later / self._budget.total)
        upper = np.maximum(limits.bounds(seen).upper, limits.today)
        upper[:, limits.art] = OPEN
        upper[self._cut] = limits.today[self._cut]
        usual = accounts.usual_ledger.usd
        moves = np.tile(~limits.fixed, (len(money), 1)) & (usual > 0)
        moves[np.ix_(~self._cut, limits.art & (limits.today[0] >= 1))] = False
        # Those at their limit, and still below their share, leave the rest of it to the others.
        sharing = moves.copy()
        for _ in range(2):
            share = (money - (seen.usd * ~sharing).sum(axis=1)).clip(0) / ((usual * sharing).sum(axis=1) + _TINY)
            wanted = share[:, None] * usual
            sharing = moves & ~((schedule >= upper) & (seen.usd < wanted))
        wanted = np.where(sharing, wanted, np.nan)
        if not (np.abs(wanted - seen.usd) > close * money[:, None] / 2).any():
            return None
        return _towards(schedule, seen, wanted / (seen.usd + _TINY), self._gain, upper, self._limits.art)


class AsGiven:
    """Find the levels that give a user's volumes or dollars."""

    def __init__(self, limits: Limits, own: OwnSchedule) -> None:
        self._limits = limits
        self._own = own
        self._gain = _Gain()

    def start(self) -> np.ndarray:
        own = self._own
        schedule = np.where(np.isnan(own.levels), self._limits.today, own.levels)
        amounts = np.fmax(own.people, own.usd)
        seeded = np.where(amounts == 0, 0.0, np.where((amounts > 0) & (schedule == 0), _SEED, schedule))
        return self._limits.one_each(seeded)

    def wanted(self, seen: Ledger) -> np.ndarray:
        """The levels that were asked for, by (year, programme). NaN where none was."""
        own = self._own
        return np.fmax(own.levels, np.fmax(seen.levels_serving(own.people), seen.levels_costing(own.usd)))

    def __call__(self, schedule: np.ndarray, seen: Ledger, close: float) -> np.ndarray | None:
        limits = self._limits
        wanted = self.wanted(seen)
        wanted = limits.one_each(np.minimum(np.where(np.isnan(wanted), limits.today, wanted), limits.highest))
        as_levels = np.isnan(np.fmax(self._own.people, self._own.usd))
        ratios = np.where(as_levels | (wanted == 0), 1, wanted / (seen.levels + _TINY))
        # No more people can be put on ART than come for it.
        ratios[(ratios > 1) & limits.art & (schedule >= 1)] = 1
        start = np.where(as_levels, wanted, schedule)
        if (np.abs(ratios - 1) <= 2 * close).all() and np.allclose(start, schedule, rtol=2 * close):
            return None
        better = _towards(start, seen, ratios, self._gain, limits.highest, limits.art & ~as_levels)
        return limits.one_each(better)


def _towards(
    schedule: np.ndarray, seen: Ledger, ratios: np.ndarray, gain: _Gain, upper: np.ndarray, art: np.ndarray
) -> np.ndarray:
    """Multiply each level by about its ratio. Slots that are not yet short start from the coverage that they give."""
    ratios = np.nan_to_num(ratios, nan=1.0).clip(0.01, 100)
    begins = art & (schedule >= 1) & (ratios < 1 - _KEPT / 10)
    levels = np.minimum(np.where(begins, seen.coverage, schedule) * ratios ** gain(np.log(ratios)), upper)
    return np.where(art & (levels >= 1), OPEN, levels)


def shocked(draws: pd.DataFrame, depth: float) -> pd.DataFrame:
    return draws.assign(**{key("shock"): depth}) if depth else draws


class Runner:
    """Remembers its last few runs over the reported draws, which are the slow ones."""

    def __init__(self, project: Projector, samples: Samples, accounts: Accounts, today: np.ndarray) -> None:
        self._project = project
        self._samples = samples
        self._accounts = accounts
        self._today = today
        self._runs: dict[tuple[bytes, float], Run] = {}

    def reported(self, schedule: np.ndarray, shock: float = 0.0) -> Run:
        """A schedule over the reported draws."""
        if not shock and np.array_equal(schedule, self._today):
            return self._samples.usual
        asked = schedule.tobytes(), shock
        run = self._runs.pop(asked, None) or self._project(schedule, shocked(self._samples.reported, shock))
        self._runs[asked] = run
        if len(self._runs) > _REMEMBERED:
            del self._runs[next(iter(self._runs))]
        return run

    def training(self, schedule: np.ndarray, shock: float = 0.0) -> Run:
        """A schedule over the few draws that it is sought on."""
        return self._project(schedule, shocked(self._samples.training, shock))

    def settle(self, schedule: np.ndarray, rule: Rule, shock: float = 0.0) -> np.ndarray:
        """Apply a rule until it holds over the reported draws. Most steps use the few, scaled to match those."""
        known = schedule if shock or (schedule.tobytes(), shock) in self._runs else self._today
        for _ in range(_CORRECTIONS):
            exact = self._accounts.ledger(self.reported(known, shock))
            if known is schedule:
                if (better := rule(schedule, exact, _KEPT)) is None:
                    break
                schedule = better
            rough = self._rough(known, shock)
            for _ in range(_STEPS):
                if (better := rule(schedule, _scaled(self._rough(schedule, shock), exact, rough), _KEPT / 3)) is None:
                    break
                schedule = better
            known = schedule
        return schedule

    def _rough(self, schedule: np.ndarray, shock: float) -> Ledger:
        return self._accounts.ledger(self.training(schedule, shock), self._samples.mass)


def _scaled(ledger: Ledger, exact: Ledger, rough: Ledger) -> Ledger:
    """`ledger`, with each entry corrected by the ratio of `exact` to `rough`."""
    entries = {}
    for name in ("usd", "people", "eligible", "after"):
        known = getattr(rough, name) > 0
        ratio = np.where(known, getattr(exact, name), 1) / np.where(known, getattr(rough, name), 1)
        entries[name] = getattr(ledger, name) * ratio
    return replace(ledger, **entries)
