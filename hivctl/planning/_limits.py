"""The levels that a schedule may take, and its control parameterisation: levels at knots, joined by straight lines."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from hivctl.base import InputError
from hivctl.control import Problem
from hivctl.planning._accounts import Budget, Goal, Ledger, nested
from hivctl.planning._mechanisms import Row
from hivctl.planning._pace import Pace
from hivctl.planning._programme import Programme
from hivctl.planning._settings import CYCLE
from hivctl.planning._specification import Specification

# Knots are spaced as this power of their number, since a schedule changes most in its first years.
_CROWDING = 1.7
# A bend of this share in a budget's course gets knots of its own.
_KINK = 0.02
# So does a step of this share in a floor or a price.
_STEP = 0.15
# The solver leaves a level about this far from a bound that it is on.
_BOUND_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Bounds:
    """Levels (year, programme). A plan chooses from `lower` to `upper`.

    When money is short it goes down to the minimum `package`, and from there to `least` only as ART is cut. Money that
    is tied to several programmes is in these as one way to share it. Any other will do that keeps each above
    `lower_alone`, and meets the `shares`: the members, their dollars a level (year, member), and the least in all.
    """

    least: np.ndarray
    package: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lower_alone: np.ndarray
    shares: list[tuple[list[int], np.ndarray, np.ndarray]]


class Limits:
    """`today` is the status quo's schedule, and `growth` the most that each level may rise in a year.

    `families` lists the programmes that share some people, with the most that their levels may add up to.
    """

    def __init__(self, spec: Specification, usual: Ledger) -> None:
        self._spec = spec
        self._usual = usual
        self.today = spec.today
        self.growth = np.array([each.growth(spec.settings) for each in spec.mechanisms])
        self.art = spec.art
        self.fixed = np.array([each.fixed for each in spec.programmes])
        self.highest = np.array([each.highest for each in spec.mechanisms])
        self.floors, self._ceilings = (
            np.array([getattr(each, end) for each in spec.programmes], dtype=float) for end in ("floor", "ceiling")
        )
        self._early = np.array(spec.dates.years)[:, None] < [each.first_year or 0 for each in spec.programmes]
        self._ranges = np.array([self._range(index) for index in range(len(spec.mechanisms))]).T
        # Limits that the user set take the place of the minimum package.
        minimum = [0 if each.name in spec.settings.limits else each.minimum or 0 for each in spec.programmes]
        self._package = self.today * minimum * ~self.art
        self.families = self._families()

    def bounds(self, seen: Ledger, goal: Goal | None = None) -> Bounds:
        """Floors and ceilings are in people and earmarks in dollars, so their levels depend on what was `seen`."""
        least, lower, upper = (np.tile(ends, (len(self.today), 1)) for ends in self._ranges)
        upper = np.fmin(upper, seen.levels_serving(self._ceilings))
        upper = np.where(self._early, np.minimum(upper, self.today), upper)
        floors = np.nan_to_num(np.where(self._early, 0, np.minimum(seen.levels_serving(self.floors), self.highest)))
        least = np.maximum(least, floors)
        upper = np.maximum(upper, floors)
        if goal is not None:
            left_out = list(goal.left_out)
            least[:, left_out] = upper[:, left_out] = self.today[:, left_out]
            if goal.targets and getattr(self._spec.settings.targets, "on_art", None):
                # Finding fewer people would raise the share of the diagnosed who are on ART.
                lower = np.maximum(lower, self.today * [_finds_cases(each) for each in self._spec.programmes])
        alone = least = self.one_each(np.minimum(least, upper))
        shares = []
        for earmark, usd in nested(goal.budget.earmarks if goal and goal.budget else ()):
            members = [self._spec.names.index(name) for name in earmark.names]
            least = self.one_each(self._spending(usd, members, seen, least, upper))
            if len(members) == 1:
                alone = least
            elif members := [index for index in members if not self.art[index]]:
                slope = seen.slope[:, members]
                shares.append((members, slope, (slope * least[:, members]).sum(axis=1)))
        lower = np.maximum(lower, self._package)
        return Bounds(
            least, self._package.clip(least, upper), lower.clip(least, upper), upper, lower.clip(alone, upper), shares
        )

    def clip(self, schedule: np.ndarray, bounds: Bounds, paced: bool = True) -> np.ndarray:
        """The nearest schedule, year by year, that keeps to the bounds and the families, and to growth if `paced`."""
        clipped = schedule.clip(bounds.least, bounds.upper)
        before = self.today[0]
        for levels, least, lower in zip(clipped, bounds.least, bounds.lower, strict=True):
            if paced:
                np.minimum(levels, np.maximum(before + self.growth, lower), out=levels)
            for indices, most in self.families:
                spare = levels[indices] - least[indices]
                excess = levels[indices].sum() - most
                if excess > 0 and spare.any():
                    levels[indices] -= spare * min(excess / spare.sum(), 1)
            before = levels
        return clipped

    def one_each(self, schedule: np.ndarray) -> np.ndarray:
        """The schedule, with the products of a family cut alike wherever they would cover more than all its people."""
        schedule = schedule.copy()
        for indices, _ in self.families:
            schedule[:, indices] /= schedule[:, indices].sum(axis=1, keepdims=True).clip(1)
        return schedule

    def _spending(
        self, usd: np.ndarray, members: list[int], seen: Ledger, least: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """`least`, raised until the members spend these dollars in the proportions seen, or can use no more."""
        low = seen.cost_at(least)[:, members]
        high = seen.cost_at(upper)[:, members]
        has_all = self.art[members] & (seen.schedule[:, members] >= 1)
        high = np.where(has_all, seen.usd[:, members], high)
        weights = seen.usd[:, members] + 1e-6 * self._usual.usd[:, members] + 1e-12 * high + 1e-30
        below, above = np.full((2, len(usd), 1), [[[-40.0]], [[80.0]]])
        for _ in range(50):
            middle = (below + above) / 2
            enough = (
                np.minimum(np.maximum(np.exp(middle) * weights, low), high).sum(axis=1, keepdims=True) >= usd[:, None]
            )
            below = np.where(enough, below, middle)
            above = np.where(enough, middle, above)
        spent = np.zeros(least.shape)
        spent[:, members] = np.minimum(np.maximum(np.exp(above) * weights, low), high)
        levels = np.where(spent[:, members] >= high, upper[:, members], seen.levels_costing(spent)[:, members])
        raised = least.copy()
        raised[:, members] = np.where(
            usd[:, None] > 0, levels.clip(least[:, members], upper[:, members]), least[:, members]
        )
        return raised

    def _range(self, index: int) -> tuple[float, float, float]:
        programme = self._spec.programmes[index]
        today = self.today[0, index]
        if programme.fixed:
            return today, today, today
        if programme.name in self._spec.settings.limits:
            lowest, highest = self._spec.settings.limits[programme.name]
            return lowest, lowest, highest
        least, lower, upper = self._spec.mechanisms[index].range(self._spec.settings)
        if programme.name in self._spec.prepaid and not self.art[index]:
            return today, today, max(upper, today)
        return least, lower, upper

    def _families(self) -> list[tuple[list[int], float]]:
        sharing: dict[tuple[str, str], list[int]] = {}
        for index, mechanism in enumerate(self._spec.mechanisms):
            for compartment in mechanism.shared:
                sharing.setdefault((mechanism.programme.family, compartment), []).append(index)
        families = []
        for members in dict.fromkeys(tuple(indices) for indices in sharing.values() if len(indices) > 1):
            indices = list(members)
            today = self.today[0, indices].sum()
            floors = sum(self._spec.programmes[index].floor is not None for index in indices)
            if today >= 1:
                names = " and ".join(self._spec.programmes[index].name for index in indices)
                raise InputError(f"Today, {names} would together cover more than all of their people. Lower today.")
            families.append((indices, 1.0 if floors else max(self._ranges[2, indices].max(), today)))
        return families


def _finds_cases(programme: Programme) -> bool:
    return any(kind.endswith(("diagnosis", "testing")) for kind in programme.kinds)


class Parameterisation:
    """The unknowns are the levels of the programmes at `indices` in the years `knots`, counted from the start.

    Every other level is as in `given`, and so are all the levels in a year that is `pinned`.
    """

    def __init__(
        self,
        spec: Specification,
        limits: Limits,
        bounds: Bounds,
        *,
        given: np.ndarray,
        pinned: np.ndarray,
        indices: list[int],
        multiples: np.ndarray | None,
        pace: Pace | None,
        constant: bool,
    ) -> None:
        self._spec = spec
        self._limits = limits
        self._bounds = bounds
        self._given = given
        self._free = np.flatnonzero(~pinned)
        self._constant = constant
        self._pace = pace
        self.indices = indices
        self.interpolated = spec.knots is not None and not constant
        self._all_knots = self._knots(pinned, multiples)
        self.knots = self._all_knots[:1] if constant else self._all_knots
        self.basis = np.array([np.interp(range(len(given)), self.knots, unit) for unit in np.eye(len(self.knots))]).T
        self.basis[pinned] = 0
        self.offset = given.copy()
        self.offset[self._free[:, None], indices] = 0
        self.lowest = bounds.lower_alone[self._free][:, indices].min(axis=0)
        self.highest = bounds.upper[self._free][:, indices].max(axis=0)

    def unknowns(self, schedule: np.ndarray) -> np.ndarray:
        """The values (knot, control) that come near a schedule."""
        levels = schedule[:, self.indices]
        chosen = levels[self._free].mean(axis=0, keepdims=True) if self._constant else levels[self.knots]
        return chosen.clip(self.lowest, self.highest)

    def schedule(self, unknowns: np.ndarray) -> np.ndarray:
        """Levels (year, programme)."""
        for bound in (self.lowest, self.highest):
            unknowns = np.where(np.abs(unknowns - bound) < _BOUND_TOLERANCE, bound, unknowns)
        schedule = self.offset.copy()
        schedule[:, self.indices] += self.basis @ unknowns
        return schedule

    def budget_weights(self, budget: Budget) -> np.ndarray | None:
        """The years (constraint, year) whose money the search pools. Each knot answers for the years around it."""
        if not budget.yearly:
            return None
        if self.interpolated:
            return self.basis.T
        return np.eye(len(self.basis))[self._free if self._spec.knots is None else self._all_knots]

    def restrict(self, problem: Problem) -> None:
        """Programmes keep to their bounds in each year, and grow and shrink only so fast."""
        unit = np.eye(len(self.knots) * len(self.indices)).reshape(len(self.knots), len(self.indices), -1)
        rows = []
        for column, index in enumerate(self.indices):
            if self.lowest[column] < self.highest[column]:
                rows += self._within_bounds(unit[:, column], column, index)
                rows += self._changes(unit[:, column], index)
                if self._pace and self._spec.mechanisms[index].closes_gradually:
                    rows += self._closing(unit[:, column], index, self._pace)
                    rows += self._lasting(unit[:, column], index)
        rows += self._through_outreach(unit)
        for members, slope, least in self._bounds.shares:
            rows += self._shared_money(unit, members, slope, least)
        for members, most in self._limits.families:
            columns = [self.indices.index(index) for index in members if index in self.indices]
            if columns:
                taken = self.offset[self.knots][:, members].sum(axis=1)
                room = np.maximum(most, self._bounds.lower[self.knots][:, members].sum(axis=1)) - taken
                rows += [(unit[k, columns].sum(axis=0), -np.inf, room[k]) for k in range(len(self.knots))]
        if rows:
            matrix, lower, upper = map(np.array, zip(*rows, strict=True))
            problem.restrict(matrix, lower, upper)

    def _knots(self, pinned: np.ndarray, multiples: np.ndarray | None) -> list[int]:
        spec = self._spec
        last = len(pinned) - 1
        if spec.knots is None:
            count = max(spec.free_years, np.flatnonzero(pinned).max(initial=-1) + 2)
            return [int(year) for year in self._free if year < count]
        years = set(np.round(last * np.linspace(0, 1, spec.knots) ** _CROWDING).astype(int))
        years.update(np.flatnonzero(np.roll(pinned, 1) | np.roll(pinned, -1)))
        if multiples is not None and last > 1:
            years.update(1 + np.flatnonzero(np.abs(np.diff(multiples, 2)) > _KINK))
        for shares in self._bounds.shares:
            years.update(_around_steps(shares[2]))
        for index in self.indices:
            years.update(_around_steps(self._bounds.lower_alone[:, index]))
            if spec.names[index] in spec.own_prices:
                years.update(_around_steps(spec.prices[:, index]))
            if (first := spec.programmes[index].first_year or 0) > spec.dates.start:
                years.add(first - 1 - spec.dates.start)
        return [int(year) for year in self._free if year in years]

    def _within_bounds(self, level: np.ndarray, column: int, index: int) -> list[Row]:
        rows = []
        for k, year in enumerate(self.knots):
            years = self._free if self._constant else [year]
            upper = self._bounds.upper[years, index].min()
            lower = min(self._bounds.lower_alone[years, index].max(), upper)
            if lower > self.lowest[column] or upper < self.highest[column]:
                rows.append(
                    (
                        level[k],
                        lower if lower > self.lowest[column] else -np.inf,
                        upper if upper < self.highest[column] else np.inf,
                    )
                )
        return rows

    def _changes(self, level: np.ndarray, index: int) -> list[Row]:
        growth = self._limits.growth[index]
        lower = self._bounds.lower[:, index]
        rows = []
        for k, year in enumerate(self.knots):
            if year - 1 not in self._free and np.isfinite(growth):
                before = self._given[year - 1, index] if year else self._limits.today[0, index]
                floor = lower[self._free].max() if self._constant else lower[year]
                rows.append((level[k], -np.inf, max(before + growth, floor)))
        for k, (earlier, year) in enumerate(pairwise(self.knots)):
            if year - 1 not in self._free:
                continue
            if np.isfinite(growth):
                most = max(growth * (year - earlier), lower[year] - lower[earlier])
                rows.append((level[k + 1] - level[k], -np.inf, most))
            rows += self._spec.mechanisms[index].steps(self._spec, level[k], level[k + 1], earlier, year)
        return rows

    def _closing(self, level: np.ndarray, index: int, pace: Pace) -> list[Row]:
        """A programme falls only so much faster than the money does. One whose floor falls may follow that."""
        closing = self._spec.settings.closing
        kept = pace.kept
        lower = self._bounds.lower[:, index]
        upper = self._bounds.upper[:, index]
        rows = []
        for k, year in enumerate(self.knots):
            in_cycle = k == 0 or self.knots[k - 1] < CYCLE
            if index in pace.bridged:
                rows.append((level[k], min(pace.bridged[index][year], upper[year]), np.inf))
            if in_cycle and index in pace.capped:
                rows.append((level[k], -np.inf, max(self._limits.today[0, index], lower[year])))
            if year - 1 not in self._free:
                before = (
                    self._given[year - 1, index] - max(lower[year - 1] - lower[year], 0)
                    if year
                    else self._limits.today[0, index]
                )
                # A constant level must also last through the leanest year.
                money = np.prod(kept[year : self._free[-1] + 1]) if self._constant else kept[year]
                least = min((1 - closing) * money * before, upper[self._free if self._constant else [year]].min())
                rows += [(level[k], least, np.inf)] if least > lower[year] else []
                continue
            earlier = self.knots[k - 1]
            share = 1 if in_cycle and index in pace.held else 1 - closing * (year - earlier)
            share *= np.prod(kept[earlier + 1 : year + 1])
            if share > 0:
                rows.append((level[k] - share * level[k - 1], -share * max(lower[earlier] - lower[year], 0), np.inf))
        return rows

    def _lasting(self, level: np.ndarray, index: int) -> list[Row]:
        """Whatever a new programme gains, it keeps for a funding cycle. So nothing starts in order to stop."""
        if self._limits.today[0, index] or self._bounds.lower[:, index].any():
            return []
        by_year = self.basis @ level
        given = self.offset[:, index]
        rows = []
        for k, year in enumerate(self.knots):
            earlier = self.knots[k - 1] if year - 1 in self._free else year - 1
            gain = by_year[year] - (by_year[earlier] if year else 0)
            cycle = range(year + 1, min(year + CYCLE, len(given)))
            for later in cycle:
                is_corner = later == cycle[-1] or later in self.knots or later not in self._free
                if is_corner and ((row := by_year[later] - gain) < 0).any():
                    rows.append((row, -given[later] - (given[earlier] if year else 0), np.inf))
        return list({row[0].tobytes(): row for row in rows}.values())

    def _through_outreach(self, unit: np.ndarray) -> list[Row]:
        """A key population gets its PrEP through its outreach, so a plan does not take PrEP beyond outreach's reach."""
        programmes = [self._spec.programmes[index] for index in self.indices]
        rows = []
        for column, outreach in enumerate(programmes):
            products = [
                k for k, each in enumerate(programmes) if each.family == "prep" and each.group == outreach.group
            ]
            if outreach.family != "outreach" or not (outreach.group and products):
                continue
            today = self._limits.today[0, self.indices]
            lower = self._bounds.lower[:, self.indices][:, products].sum(axis=1)
            # PrEP that is beyond it today, or that has a floor, is reached some other way.
            beyond = max(today[products].sum() - today[column], 0) + lower
            rows += [
                (unit[k, column] - unit[k, products].sum(axis=0), -beyond[year], np.inf)
                for k, year in enumerate(self.knots)
            ]
        return rows

    def _shared_money(self, unit: np.ndarray, members: list[int], slope: np.ndarray, least: np.ndarray) -> list[Row]:
        chosen = np.isin(members, self.indices)
        columns = [self.indices.index(index) for index in np.array(members)[chosen]]
        needed = least - (slope * self.offset[:, members]).sum(axis=1)
        return [
            (
                slope[year, chosen] @ unit[k, columns] / slope[year].sum(),
                needed[year] / slope[year].sum() - 1e-9,
                np.inf,
            )
            for k, year in enumerate(self.knots)
            if columns and needed[year] > 0
        ]


def _around_steps(course: np.ndarray) -> set[int]:
    """The years on each side of a sudden change."""
    steps = np.flatnonzero(np.abs(np.diff(course)) > _STEP * course.max())
    return {*steps, *(steps + 1)}


class YearlyProblem(Problem):
    """A problem whose controls are steps of a year, given by `basis` (year, knot) times the unknowns."""

    def __init__(self, basis: np.ndarray, *arguments: Any, **options: Any) -> None:
        self._basis = basis
        super().__init__(*arguments, kind="step", **options)

    def spread(self, mesh: np.ndarray, fractions: np.ndarray) -> sparse.csr_matrix:
        years = ((mesh[:-1] + mesh[1:]) / 2 - self.start).astype(int).clip(0, len(self._basis) - 1)
        return sparse.csr_matrix(self._basis[np.repeat(years, len(fractions))])
