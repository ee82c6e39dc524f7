"""The levels that a schedule may take, and its control parameterisation: levels at knots, joined by straight lines."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from hivctl.base import InputError
from hivctl.control import Problem
from hivctl.planning._accounts import Budget
from hivctl.planning._specification import Specification

# Knots are spaced as this power of their number, since a schedule changes most in its first years.
_CROWDING = 1.7
# A bend of this share in a budget's course gets knots of its own.
_KINK = 0.02
# The solver leaves a level about this far from a bound that it is on.
_BOUND_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Bounds:
    """Levels (year, programme). A plan chooses from `lower` to `upper`, and goes to `least` before ART is cut."""

    least: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Limits:
    """`today` is the status quo's schedule, and `growth` the most that each level may rise in a year.

    `families` lists the programmes that share some people, with the most that their levels may add up to.
    """

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self.today = np.tile([each.today for each in spec.mechanisms], (len(spec.dates.years), 1))
        self.growth = np.array([each.growth(spec.settings) for each in spec.mechanisms])
        self.art = spec.art
        self.fixed = np.array([each.fixed for each in spec.programmes])
        self.highest = np.array([each.highest for each in spec.mechanisms])
        self._ranges = np.array([self._range(index) for index in range(len(spec.mechanisms))]).T
        self.families = self._families()

    def bounds(self, eligible: np.ndarray, left_out: tuple[int, ...] = ()) -> Bounds:
        """Floors and ceilings are in people, so their levels depend on how many are `eligible` in each year."""
        least, lower, upper = (np.tile(ends, (len(self.today), 1)) for ends in self._ranges)
        for index, programme in enumerate(self._spec.programmes):
            people = eligible[:, index].clip(1e-300)
            if programme.ceiling is not None:
                upper[:, index] = np.minimum(upper[:, index], programme.ceiling / people)
            early = np.array(self._spec.dates.years) < (programme.first_year or 0)
            upper[early, index] = np.minimum(upper[early, index], self.today[early, index])
            if programme.floor is not None:
                floor = np.where(early, 0, np.minimum(programme.floor / people, self.highest[index]))
                least[:, index] = np.maximum(least[:, index], floor)
                upper[:, index] = np.maximum(upper[:, index], floor)
            if index in left_out:
                least[:, index] = upper[:, index] = self.today[:, index]
        least = np.minimum(least, upper)
        return Bounds(least, lower.clip(least, upper), upper)

    def clip(self, schedule: np.ndarray, bounds: Bounds) -> np.ndarray:
        """The nearest schedule, year by year, that keeps to the bounds, the growth and the families."""
        clipped = schedule.clip(bounds.least, bounds.upper)
        before = self.today[0]
        for levels, least, lower in zip(clipped, bounds.least, bounds.lower, strict=True):
            np.minimum(levels, np.maximum(before + self.growth, lower), out=levels)
            for indices, most in self.families:
                spare = levels[indices] - least[indices]
                excess = levels[indices].sum() - most
                if excess > 0 and spare.any():
                    levels[indices] -= spare * min(excess / spare.sum(), 1)
            before = levels
        return clipped

    def _range(self, index: int) -> tuple[float, float, float]:
        programme = self._spec.programmes[index]
        today = self.today[0, index]
        if programme.fixed:
            return today, today, today
        if programme.name in self._spec.settings.limits:
            lowest, highest = self._spec.settings.limits[programme.name]
            return lowest, lowest, highest
        return self._spec.mechanisms[index].range(self._spec.settings)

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
        constant: bool,
    ) -> None:
        self._spec = spec
        self._limits = limits
        self._bounds = bounds
        self._given = given
        self._free = np.flatnonzero(~pinned)
        self._constant = constant
        self.indices = indices
        self.interpolated = spec.knots is not None and not constant
        self._all_knots = self._knots(pinned, multiples)
        self.knots = self._all_knots[:1] if constant else self._all_knots
        self.basis = np.array([np.interp(range(len(given)), self.knots, unit) for unit in np.eye(len(self.knots))]).T
        self.basis[pinned] = 0
        self.offset = given.copy()
        self.offset[self._free[:, None], indices] = 0
        self.lowest = bounds.lower[self._free][:, indices].min(axis=0)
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
        for members, most in self._limits.families:
            columns = [self.indices.index(index) for index in members if index in self.indices]
            if columns:
                taken = self.offset[self.knots][:, members].sum(axis=1)
                rows += [(unit[k, columns].sum(axis=0), -np.inf, most - taken[k]) for k in range(len(self.knots))]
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
        for index in self.indices:
            if (first := spec.programmes[index].first_year or 0) > spec.dates.start:
                years.add(first - 1 - spec.dates.start)
        return [int(year) for year in self._free if year in years]

    def _within_bounds(self, level: np.ndarray, column: int, index: int) -> list[tuple[np.ndarray, float, float]]:
        rows = []
        for k, year in enumerate(self.knots):
            years = self._free if self._constant else [year]
            upper = self._bounds.upper[years, index].min()
            lower = min(self._bounds.lower[years, index].max(), upper)
            if lower > self.lowest[column] or upper < self.highest[column]:
                rows.append(
                    (
                        level[k],
                        lower if lower > self.lowest[column] else -np.inf,
                        upper if upper < self.highest[column] else np.inf,
                    )
                )
        return rows

    def _changes(self, level: np.ndarray, index: int) -> list[tuple[np.ndarray, float, float]]:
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


class YearlyProblem(Problem):
    """A problem whose controls are steps of a year, given by `basis` (year, knot) times the unknowns."""

    def __init__(self, basis: np.ndarray, *arguments: Any, **options: Any) -> None:
        self._basis = basis
        super().__init__(*arguments, kind="step", **options)

    def spread(self, mesh: np.ndarray, fractions: np.ndarray) -> sparse.csr_matrix:
        years = ((mesh[:-1] + mesh[1:]) / 2 - self.start).astype(int).clip(0, len(self._basis) - 1)
        return sparse.csr_matrix(self._basis[np.repeat(years, len(fractions))])
