"""Money and health as budgets, objectives and constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hivctl.base import InputError
from hivctl.control import Constraint, Term, final, integral
from hivctl.planning._equations import key, of_programme
from hivctl.planning._pace import Pace
from hivctl.planning._projection import Run
from hivctl.planning._settings import HEALTH, budget_years
from hivctl.planning._specification import Specification

# For each target: the output that it binds, on which side, and how it reads.
TARGETS = {
    "diagnosed": ("know_status", ">=", "the share of people with HIV who are diagnosed"),
    "on_art": ("treated_share", ">=", "the share of the diagnosed who are on ART"),
    "suppressed": ("suppression", ">=", "the share of those on ART who are suppressed"),
    "incidence_fall": ("incidence_fall", ">=", "the fall in incidence"),
    "reproduction_number": ("reproduction_number", "<=", "the reproduction number"),
    "dalys_averted": ("dalys", ">=", "DALYs averted"),
}
# Money buys nothing, and is left unspent, if at its rate of return a doubled budget would remove less than this
# share of the status quo's burden.
NOTHING = 0.01


class Earmark(NamedTuple):
    """Plain dollars by year that only the programmes of these `names` may spend."""

    names: tuple[str, ...]
    usd: np.ndarray


def nested(earmarks: Sequence[Earmark]) -> Iterator[tuple[Earmark, np.ndarray]]:
    """Each earmark, narrowest first, with all the money that is tied to its programmes or to some of them."""
    for earmark in sorted(earmarks, key=lambda each: len(each.names)):
        yield earmark, np.sum([each.usd for each in earmarks if set(each.names) <= set(earmark.names)], axis=0)


def unusable(earmarks: Sequence[Earmark], names: list[str], usd: np.ndarray) -> Iterator[tuple[Earmark, np.ndarray]]:
    """What is left of each earmark by year, when the programmes of these `names` spend `usd` (year, programme)."""
    charged = usd.copy()
    for earmark, tied in nested(earmarks):
        members = [names.index(name) for name in earmark.names]
        left = (tied - charged[:, members].sum(axis=1)).clip(0)
        charged[:, members[0]] += left
        yield earmark, left


@dataclass(frozen=True, eq=False)
class Budget:
    """Discounted dollars by year. Unless it is `yearly`, only their sum binds, and it pays for later costs too.

    Later costs up to `waived` would come whatever was done, and are not charged. Of the `earmarks`, which are part of
    the budget, `unspent` discounted dollars a year are more than their programmes can use.
    """

    by_year: np.ndarray
    yearly: bool
    waived: float = 0.0
    earmarks: tuple[Earmark, ...] = ()
    unspent: np.ndarray | float = 0.0

    @property
    def usable(self) -> np.ndarray:
        return (self.by_year - self.unspent).clip(1e-6 * self.by_year)

    @property
    def total(self) -> float:
        return float(self.by_year.sum())

    def pool(self, dollars: np.ndarray) -> np.ndarray:
        """For each year, the sum over the years that share their money with it."""
        return dollars if self.yearly else np.full(len(dollars), dollars.sum())


@dataclass(frozen=True, eq=False)
class Goal:
    """One problem to solve: the least `objective`, with each discounted dollar charged at `cost_penalty` (by year).

    Programmes that are `left_out` stay as today, and the first years may be `settled`. Without a `pace`, which
    the search sets, programmes may start and stop at any time.
    """

    objective: Term
    budget: Budget | None = None
    cost_penalty: np.ndarray | float = 0.0
    targets: list[Constraint] = field(default_factory=list)
    further: list[Constraint] = field(default_factory=list)
    least_cost: bool = False
    constant: bool = False
    pace: Pace | None = None
    left_out: tuple[int, ...] = ()
    settled: np.ndarray | None = None
    shock: float = 0.0


@dataclass(frozen=True, eq=False)
class Ledger:
    """Means over draws, by (year, programme) and not discounted, and the discounted spending `after` the plan.

    `levels` are the schedule's, but for ART they are the slots that are filled. `prices` are the unit costs.
    """

    usd: np.ndarray
    people: np.ndarray
    eligible: np.ndarray
    after: np.ndarray
    schedule: np.ndarray
    prices: np.ndarray
    art: np.ndarray

    @property
    def coverage(self) -> np.ndarray:
        return self.people / self.eligible.clip(1e-30)

    @property
    def levels(self) -> np.ndarray:
        return np.where(self.art, self.coverage, self.schedule)

    @property
    def slope(self) -> np.ndarray:
        """Dollars for one more level."""
        return (np.maximum(self.prices, self.usd / self.people.clip(1e-30)) * self.eligible).clip(1e-30)

    def levels_serving(self, people: np.ndarray) -> np.ndarray:
        """The levels that would serve so many. This and the next two are straight lines through the ledger."""
        return np.where(people == 0, 0, self.levels + (people - self.people) / self.eligible.clip(1e-30)).clip(0)

    def levels_costing(self, usd: np.ndarray) -> np.ndarray:
        return (self.levels + (usd - self.usd) / self.slope).clip(0)

    def cost_at(self, levels: np.ndarray) -> np.ndarray:
        return (self.usd + (levels - self.levels) * self.slope).clip(0)


def ledger(spec: Specification, run: Run, mass: np.ndarray | None = None) -> Ledger:
    """Who is served and what is spent in a run."""

    def mean(what: str) -> np.ndarray:
        totals = [run.yearly(of_programme(what, name)) for name in spec.names]
        return np.average(totals, axis=1, weights=mass).T.clip(0)

    after = np.average(run["cost"][:, -1] - run["cost"][:, run.years], weights=mass)
    return Ledger(mean("usd"), mean("people"), mean("eligible"), np.asarray(after), run.schedule, spec.prices, spec.art)


class Accounts:
    """Money and health as terms, measured from the status quo's run.

    A plan's cost is its discounted spending. Where money moves between years, so is what it adds to spending after
    it: the people whom it puts on ART stay there. Later savings cannot be spent in advance, so they are not taken off.
    """

    def __init__(self, spec: Specification, status_quo: Run) -> None:
        self.settings = spec.settings
        self.dates = spec.dates
        self.yearly = spec.yearly and spec.settings.limited
        self.status_quo = status_quo
        self.spending = integral(key("cost"), until=self.dates.end)
        self.all_spending = integral(key("cost"))
        self.spec = spec
        self._years = [integral(key("cost"), start=year, until=year + 1) for year in self.dates.years]
        self.usual_by_year = status_quo.yearly("cost").mean(axis=0)
        self.usual = float(self.usual_by_year.sum())
        if not (self.usual_by_year > 0).all():
            raise InputError("The status quo costs nothing at these prices. Give ART a price above zero in costs.")
        self.usual_ledger = self.ledger(status_quo)
        self.usual_later = float(self.usual_ledger.after)
        self.discounts = self.usual_by_year / self.usual_ledger.usd.sum(axis=1)

    def ledger(self, run: Run, mass: np.ndarray | None = None) -> Ledger:
        return ledger(self.spec, run, mass)

    def later(self, run: Run) -> np.ndarray:
        """What a plan adds to spending after its end, in each of the draws that are reported."""
        after = self.all_spending - self.spending
        return run.term(after) - self.status_quo.term(after)

    def cost(self, run: Run, waived: float = 0.0) -> np.ndarray:
        """Each reported draw's cost, as the budget counts it."""
        later = self.later(run)
        if self.yearly or later.mean() <= waived:
            return run.term(self.spending)
        return run.term(self.spending) + later - waived

    def budget(self, multiples: ArrayLike | None = None) -> Budget:
        """The budget of the settings, or one of the same kind for other multiples of the status quo."""
        settings = self.settings
        yearly = self.spec.yearly
        if multiples is not None:
            dollars = self.usual_by_year * np.asarray(multiples, dtype=float)
        elif settings.amount is None:
            dollars = self.usual_by_year * np.asarray(settings.budget)
        elif settings.by_year or settings.uneven:
            dollars = self.discounts * np.asarray(settings.amount)
        else:
            dollars = self.usual_by_year * np.asarray(settings.amount) / self.usual
        applies = np.isin(self.dates.years, budget_years(settings, self.dates.years))
        return Budget(np.where(applies, dollars, self.usual_by_year), yearly)

    def in_cash(self, usd: np.ndarray, earmarks: tuple[Earmark, ...]) -> Budget:
        """A budget of plain dollars for each year."""
        return Budget(self.discounts * usd, yearly=True, earmarks=earmarks)

    def unspent(self, budget: Budget, seen: Ledger) -> np.ndarray:
        """The discounted dollars by year that are tied to programmes which cannot use them."""
        return self.discounts * sum(left for _, left in unusable(budget.earmarks, self.spec.names, seen.usd))

    def limits(self, budget: Budget, weights: np.ndarray | None = None) -> list[Constraint]:
        """A budget as constraints. A yearly one has one for each row of `weights` (row, year), or for each year."""
        if not budget.yearly:
            limits = [replace(self.spending <= budget.total, label="spending")]
            if self.dates.until > self.dates.end:
                with_later = self.all_spending - (self.usual_later + budget.waived) <= budget.total
                limits.append(replace(with_later, label="cost, with later commitments,"))
            return limits
        limits = []
        for row in np.eye(len(self._years)) if weights is None else weights:
            limit = self.weighted(row) <= float(row @ budget.usable)
            limits.append(replace(limit, label=f"spending in {self.dates.start + row.argmax()}"))
        return limits

    def weighted(self, weights: np.ndarray | float) -> Term:
        """The sum of each year's discounted spending times its weight."""
        if np.ndim(weights) == 0:
            return float(weights) * self.spending if weights else Term()
        pairs = zip(np.asarray(weights), self._years, strict=True)
        return sum((float(weight) * year for weight, year in pairs if weight), Term())

    def health_goal(self, budget: Budget | None) -> Goal:
        """The best health for a budget: by the objective if it is one of health, and otherwise in DALYs."""
        name = self.settings.objective if self.settings.objective in HEALTH else "dalys"
        health = integral(key(name))
        return Goal(health, budget, NOTHING * float(self.status_quo.term(health).mean()) / self.usual)

    def goal(self, budget: Budget | None = None) -> Goal:
        """What the settings ask for, within their own budget or this one."""
        settings = self.settings
        budget = budget or (self.budget() if settings.limited else None)
        if settings.objective == "cost":
            return replace(self.cheapest(), budget=budget)
        targets = self.cheapest().targets
        if settings.objective in HEALTH:
            return replace(self.health_goal(budget), targets=targets)
        aims = {
            "net_benefit": settings.threshold * integral(key("dalys")) + self.all_spending,
            "effort": integral(key("effort")),
        }
        return Goal(aims[settings.objective], budget, targets=targets)

    def cheapest(self) -> Goal:
        """The least cost that meets the targets."""
        targets = [limit for limits in self.targets().values() for limit in limits]
        return Goal(self.all_spending, targets=targets, least_cost=True)

    def targets(self) -> dict[str, list[Constraint]]:
        """Each target's constraints: one for each year in which it must hold."""
        targets = self.settings.targets
        found = {}
        for name, (output, relation, label) in TARGETS.items():
            if targets is None or (bound := getattr(targets, name)) is None:
                continue
            if name == "dalys_averted":
                dalys = integral(key(output))
                found[name] = [Constraint(self.status_quo.term(dalys).mean() - dalys, relation, bound, label)]
                continue
            # At the plan's end its programmes have just let go, so the last year read is the one before.
            years = range(targets.year, max(self.dates.end, targets.year + 1))
            found[name] = [
                Constraint(final(key(output), at=year), relation, bound, f"{label} in {year}", targets.probability)
                for year in years
            ]
        return found
