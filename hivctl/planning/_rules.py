"""Schedules that follow from a rule about money or volumes, found by fixed-point iteration on what they spend."""

from dataclasses import fields
from typing import Protocol

import numpy as np
import pandas as pd

from hivctl.planning._accounts import Accounts, Budget, Ledger
from hivctl.planning._equations import key
from hivctl.planning._limits import Limits
from hivctl.planning._mechanisms import OPEN
from hivctl.planning._projection import Projector, Run
from hivctl.planning._samples import Samples
from hivctl.planning._schedule_file import OwnSchedule

# A rule is met once it is out by less than this share.
CLOSE = 1e-3
# Between knots, a schedule is stretched by at most this much to use up a year's money.
_MOST_STRETCH = 1.25
# A level that starts from nothing is first tried at this.
_SEED = 0.01
_TINY = 1e-30
# How often the reported draws correct the few, and how many steps a rule gets on the few in between.
_CORRECTIONS = 5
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
        left = np.divide(gap, self._gap, out=np.zeros(gap.shape), where=np.abs(self._gap) > CLOSE / 4)
        self._gain = (self._gain / (1 - left).clip(0.6, 2)).clip(0.3, 6)
        self._gap = gap
        return self._gain


class WithinBudget:
    """Shrink every programme towards its floor, and only then ART's slots, until the budget is kept.

    In years that may `stretch`, spare money is used up. Those that are `frozen` do not change.
    """

    def __init__(
        self,
        accounts: Accounts,
        limits: Limits,
        budget: Budget | None,
        start: np.ndarray,
        *,
        left_out: tuple[int, ...],
        stretch: np.ndarray,
        frozen: np.ndarray,
    ) -> None:
        self._accounts = accounts
        self._limits = limits
        self._budget = budget
        self._start = start
        self._left_out = left_out
        self._frozen = frozen
        self._most = np.where(stretch, _MOST_STRETCH, 1.0)
        self._scale = np.ones(len(start))
        self._art_level = start[:, limits.art]
        self._flexible: np.ndarray | None = None
        self._gain = _Gain()

    def __call__(self, schedule: np.ndarray, seen: Ledger, close: float) -> np.ndarray | None:
        bounds = self._limits.bounds(seen.eligible, self._left_out)
        if self._budget is not None:
            self._adjust(self._budget, seen, bounds.least, close)
        better = bounds.least + self._scale[:, None] * (self._start - bounds.least)
        better[:, self._limits.art] = self._art_level
        better = self._limits.clip(better, bounds)
        better[self._frozen] = schedule[self._frozen]
        return None if np.allclose(better, schedule, rtol=close / 10, atol=1e-12) else better

    def _adjust(self, budget: Budget, seen: Ledger, least: np.ndarray, close: float) -> None:
        accounts = self._accounts
        art = self._limits.art

        def pool(dollars: np.ndarray) -> np.ndarray:
            return budget.pool(np.where(self._frozen, 0, accounts.discounts * dollars))

        if self._flexible is None:
            spare = 1 - (least + _TINY) / (self._start + _TINY)
            self._flexible = pool((seen.usd * spare.clip(0))[:, ~art].sum(axis=1))
        money = budget.pool(budget.by_year)
        gap = money - budget.pool(accounts.discounts * seen.usd.sum(axis=1))
        if not budget.yearly:
            gap -= max(float(seen.after) - accounts.usual_later - budget.waived, 0)
        step = self._gain(gap / money) * gap
        off = np.abs(gap) > close * money
        rationed = (self._art_level < 1).any(axis=1)
        nothing_left = (self._scale == 0) | (self._flexible < CLOSE * money / 10)
        scaled = off & ~rationed & ~(nothing_left & (gap < 0))
        self._scale = np.where(scaled, (self._scale + step / (self._flexible + _TINY)).clip(0, self._most), self._scale)

        on_art = pool(seen.usd[:, art].sum(axis=1))[:, None] + _TINY
        coverage = [pool(seen.people[:, k]) / (pool(seen.eligible[:, k]) + _TINY) for k in np.flatnonzero(art)]
        begins = off & ~rationed & ~scaled
        levels = self._art_level.copy()
        levels[off & rationed] *= (1 + step[:, None] / on_art).clip(0.2, 2)[off & rationed]
        levels[begins] = (np.transpose(coverage) * (1 + gap[:, None] / on_art).clip(0.02))[begins]
        self._scale[begins] = 0
        self._art_level = np.where((levels < 1).any(axis=1, keepdims=True), levels, OPEN)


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
        upper = np.maximum(limits.bounds(seen.eligible).upper, limits.today)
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
        return np.where(amounts == 0, 0.0, np.where((amounts > 0) & (schedule == 0), _SEED, schedule))

    def ratios(self, seen: Ledger) -> np.ndarray:
        """What was asked for over what is given, by (year, programme). NaN where nothing was."""
        ratios = np.fmax(self._own.people / (seen.people + _TINY), self._own.usd / (seen.usd + _TINY))
        return np.where(ratios > 0, ratios, np.nan)

    def __call__(self, schedule: np.ndarray, seen: Ledger, close: float) -> np.ndarray | None:
        ratios = self.ratios(seen)
        upper = np.tile(self._limits.highest, (len(schedule), 1))
        if not ((np.abs(ratios - 1) > close) & ((ratios < 1) | (schedule < upper))).any():
            return None
        return _towards(schedule, seen, ratios, self._gain, upper, self._limits.art)


def _towards(
    schedule: np.ndarray, seen: Ledger, ratios: np.ndarray, gain: _Gain, upper: np.ndarray, art: np.ndarray
) -> np.ndarray:
    """Multiply each level by about its ratio. Slots that are not yet short start from the coverage that they give."""
    ratios = np.nan_to_num(ratios, nan=1.0).clip(0.01, 100)
    begins = art & (schedule >= 1) & (ratios < 1 - CLOSE / 10)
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
        for _ in range(_CORRECTIONS):
            exact = self._accounts.ledger(self.reported(schedule, shock))
            if (better := rule(schedule, exact, 2 * CLOSE)) is None:
                break
            rough = self._rough(schedule, shock)
            for _ in range(_STEPS):
                schedule = better
                if (better := rule(schedule, _scaled(self._rough(schedule, shock), exact, rough), CLOSE / 2)) is None:
                    break
        return schedule

    def _rough(self, schedule: np.ndarray, shock: float) -> Ledger:
        return self._accounts.ledger(self.training(schedule, shock), self._samples.mass)


def _scaled(ledger: Ledger, exact: Ledger, rough: Ledger) -> Ledger:
    """`ledger`, with each entry corrected by the ratio of `exact` to `rough`."""
    entries = {}
    for name in (each.name for each in fields(Ledger)):
        known = getattr(rough, name) > 0
        ratio = np.where(known, getattr(exact, name), 1) / np.where(known, getattr(rough, name), 1)
        entries[name] = getattr(ledger, name) * ratio
    return Ledger(**entries)
