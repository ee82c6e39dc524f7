"""What small changes to a plan are worth, with money charged at what it gains elsewhere in the plan."""

from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivctl.base import dollars
from hivctl.control import tail_mean
from hivctl.planning._accounts import Accounts
from hivctl.planning._course import NONE, Course, course
from hivctl.planning._equations import key, of_programme
from hivctl.planning._limits import Limits
from hivctl.planning._projection import Projector, Run
from hivctl.planning._samples import Samples
from hivctl.planning._settings import decision_years
from hivctl.planning._solution import Solution, value
from hivctl.planning._specification import Specification

_PERTURBATION = 0.002
# Two programmes nearly tie if a dollar does within this share as much in either, and this share of the budget can move.
_TIE = 0.1
_WORTH_MOVING = 0.005


class NearTie(NamedTuple):
    """These `usd` a year would do `ratio` times as much if they moved from a programme to its rival."""

    programme: str
    rival: str
    usd: float
    ratio: float


@dataclass(frozen=True)
class BreakEven:
    """The unit costs below which a programme would enter this plan, and would be worth the threshold."""

    index: int
    enters: float
    worth: float


@dataclass(frozen=True)
class Conclusion:
    """What the plan does with a programme, and each assumption that would reverse that at an end of its range.

    It is `close` if a small step that way does not pay even at the central values. A conclusion that follows
    `by_rule` from protecting ART, or from the user's limits, has no assumptions to test.
    """

    index: int
    course: Course
    overturned_by: tuple[str, ...] = ()
    close: bool = False
    by_rule: bool = False


class Margins:
    """Questions about one plan, answered on the training draws."""

    def __init__(
        self,
        spec: Specification,
        project: Projector,
        samples: Samples,
        accounts: Accounts,
        limits: Limits,
        solution: Solution,
    ) -> None:
        self._spec = spec
        self._project = project
        self._draws = samples.training
        self._mass = samples.mass
        self._accounts = accounts
        self._limits = limits
        self._solution = solution
        self._bounds = limits.bounds(accounts.ledger(solution.run), solution.goal)
        self._tail = spec.settings.tail if spec.settings.risk == "cvar" else 1.0
        self._decision = np.isin(spec.dates.years, decision_years(spec.settings, spec.dates.years))
        self._free = np.flatnonzero(~limits.fixed & ~spec.art).tolist()

    def priced(self, run: Run, mass: np.ndarray | None = None) -> float:
        """A run's objective, with what it uses of each limit charged at the plan's shadow price."""
        prices = self._solution.prices
        after = run.term(self._accounts.all_spending - self._accounts.spending)
        money = np.average(run.yearly("cost") @ prices.by_year + prices.later * after, weights=mass)
        charges = sum(price * value(limit, run, mass) for limit, price in prices.limits)
        return self.objective(run, mass) + money - charges

    def objective(self, run: Run, mass: np.ndarray | None = None) -> float:
        """A run's objective, over all the draws or their worst tail."""
        return tail_mean(run.term(self._solution.goal.objective), self._tail, mass)[0]

    def shortfall_from(self, schedule: np.ndarray) -> float:
        """The share by which another schedule does better than the plan's, on the draws that it was sought on."""
        own, other = self._project.compare([self._solution.schedule, schedule], [self._draws] * 2)
        return (self.priced(own, self._mass) - self.priced(other, self._mass)) / abs(self.objective(own, self._mass))

    def break_evens(self) -> list[BreakEven]:
        """For each programme that gets no more than its least, in the whole plan or else in the decision's years."""
        found = []
        for index in self._free:
            lower = self._bounds.lower[:, index]
            available = self._bounds.upper[:, index] > lower
            funded = self._solution.schedule[:, index] > lower + NONE
            if funded.any() and self._spec.knots is not None:
                available &= self._decision
                funded &= self._decision
            if available.any() and not funded.any():
                found.append(self._break_even(index, available))
        return found

    def conclusions(self) -> list[Conclusion]:
        """For each programme that may change, over the years of the decision."""
        return [self._conclusion(index, self._decision) for index in self._free]

    def near_ties(self) -> list[NearTie]:
        """Pairs for which half of one programme's money would do about as much in the other, most money first."""
        schedule = self._solution.schedule
        years = self._decision & ~self._solution.constrained
        if not (years.any() and self._solution.gain_per_dollar):
            return []
        lower = self._bounds.lower
        upper = self._bounds.upper
        moves = {}
        for index in self._free:
            for side, target in ((-1, lower), (1, upper)):
                moved = schedule.copy()
                moved[years, index] = (schedule + target)[years, index] / 2
                moves[index, side] = self._limits.clip(moved, self._bounds) if side > 0 else moved
        own, *runs = self._project.compare([schedule, *moves.values()], [self._draws] * (len(moves) + 1))
        spent = self._accounts.ledger(own, self._mass).usd[years].mean(axis=0)
        returns = {}
        for (index, side), run in zip(moves, runs, strict=True):
            usd = side * (self._accounts.ledger(run, self._mass).usd[years, index].mean() - spent[index])
            gain = self.objective(own, self._mass) - self.objective(run, self._mass)
            charge = self.priced(run, self._mass) - self.priced(own, self._mass) + gain
            if usd > _WORTH_MOVING * spent.sum() and side * charge > 0:
                returns[index, side] = usd, gain / charge
        names = self._spec.names
        ties: dict[frozenset[int], NearTie] = {}
        for ((one, side), (usd, loses)), ((other, other_side), (room, gains)) in permutations(returns.items(), 2):
            if side < 0 < other_side and one != other and abs(gains - loses) < _TIE * loses:
                tie = NearTie(names[one], names[other], float(min(usd, room)), float(gains / loses))
                ties.setdefault(frozenset((one, other)), tie)
        return sorted(ties.values(), key=lambda each: -each.usd)

    def _break_even(self, index: int, available: np.ndarray) -> BreakEven:
        """A gain is a straight line in the price, so it is found at no price and at the full one."""
        programme = self._spec.programmes[index]
        free = self._draws.assign(**{key(of_programme("markup", programme.name)): 0.0})
        both = pd.concat([free, self._draws])
        schedule = self._solution.schedule
        paths = [
            path * available
            for path in self._spec.mechanisms[index].entry_paths(self._spec)
            if (path * available).any()
        ]
        schedules = [schedule, *(self._perturbed(schedule, index, path) for path in paths)]
        count = len(self._draws)
        runs = self._project.compare(schedules, [both] * len(schedules))
        pairs = [(run.of(slice(count)), run.of(slice(count, None))) for run in runs]
        priced = np.array([[self.priced(run, self._mass) for run in pair] for pair in pairs])
        net = np.array([[self._net_cost(run) for run in pair] for pair in pairs[:2]])
        enters = max(_zero_at(*gains) for gains in priced[0] - priced[1:])
        if not self._solution.constrained.any():
            # The search has shown that it does not pay at its price.
            enters = min(enters, 1.0)
        return BreakEven(index, enters * programme.price, _zero_at(*(net[0] - net[1])) * programme.price)

    def _net_cost(self, run: Run) -> float:
        """All spending, plus DALYs at the threshold."""
        dalys = self._spec.settings.threshold * run["dalys"][:, -1]
        return float(np.average(dalys + run.term(self._accounts.all_spending), weights=self._mass))

    def _perturbed(self, schedule: np.ndarray, index: int, path: np.ndarray) -> np.ndarray:
        """Where its family already has all the people in reach, a product gains or loses them to the largest other."""
        perturbed = schedule.copy()
        perturbed[:, index] = (perturbed[:, index] + _PERTURBATION * path).clip(0)
        for members, most in self._limits.families:
            if index in members:
                rival = max(set(members) - {index}, key=lambda other: schedule[:, other].sum())
                full = schedule[:, members].sum(axis=1) >= most - _PERTURBATION
                perturbed[full, rival] = (perturbed[:, rival] - _PERTURBATION * path)[full].clip(0)
        return perturbed

    def _conclusion(self, index: int, years: np.ndarray) -> Conclusion:
        today = self._limits.today[0, index]
        spec = self._spec
        levels = self._solution.schedule[:, index]
        said = course(levels, today, spec.dates.years, decision_years(spec.settings, spec.dates.years))
        movable = years & ~self._solution.constrained & (self._bounds.lower[:, index] < self._bounds.upper[:, index])
        if not movable.any():
            return Conclusion(index, said, by_rule=True)
        if said.verdict == "keep":
            return Conclusion(index, said, close=True)
        # The plan is right to move from today if the first step pays, and to leave something out if it does not.
        start = self._solution.schedule.copy()
        start[movable, index] = today
        direction = -1.0 if levels[movable].mean() < today - NONE else 1.0
        sign = -1.0 if said.verdict in ("leave out", "start later") else 1.0
        variants = {"": self._draws} | self._variants(index)
        stacked = pd.concat(variants.values())
        before, after = self._project.compare(
            [start, self._perturbed(start, index, direction * movable)], [stacked] * 2
        )
        count = len(self._draws)
        tests = {label: (k * count + np.arange(count), self._mass) for k, label in enumerate(variants)}
        if count > 1:
            low = np.cumsum(self._mass) - self._mass / 2 < self._mass.sum() / 2
            tests["future transmission is in the lower half of its range"] = np.flatnonzero(low), self._mass[low]
            tests["future transmission is in the upper half of its range"] = np.flatnonzero(~low), self._mass[~low]
        fails = [
            label
            for label, (rows, mass) in tests.items()
            if sign * (self.priced(before.of(rows), mass) - self.priced(after.of(rows), mass)) < 0
        ]
        if "" in fails:
            return Conclusion(index, said, close=True)
        return Conclusion(index, said, tuple(fails))

    def _variants(self, index: int) -> dict[str, pd.DataFrame]:
        """The draws with one assumption at an end of its range: the programme's own, ART's, or a rival product's."""
        rivals = {other for members, _ in self._limits.families if index in members for other in members}
        variants = {}
        for other in dict.fromkeys([index, *np.flatnonzero(self._spec.art), *sorted(rivals)]):
            programme = self._spec.programmes[other]
            subject = "it" if other == index else programme.title
            for times in programme.cost_range:
                if times != 1:
                    label = f"{subject} costs {dollars(times * programme.price)}"
                    variants[label] = self._draws.assign(**{key(of_programme("markup", programme.name)): times})
            for effect in programme.effect_range if other == index else ():
                if effect != (programme.effect or 0):
                    label = f"its effect is {effect:g}"
                    variants[label] = self._draws.assign(**{key(of_programme("effect", programme.name)): effect})
        return variants


def _zero_at(free: float, full: float) -> float:
    """The share of the price at which a gain vanishes, given the gain at no price and at the full price."""
    return free / (free - full) if free > max(full, 0) else 0.0
