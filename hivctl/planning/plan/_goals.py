"""The settings of a plan as an objective and constraints."""

from dataclasses import dataclass, field, replace

import numpy as np

from hivctl.base import InputError
from hivctl.control import Constraint, Term, final, integral
from hivctl.planning.plan._economy import Calendar, key
from hivctl.planning.plan._futures import Run
from hivctl.planning.plan._settings import PlanSettings

# For each target: the output that it binds, on which side, and how it reads.
TARGETS = {
    "diagnosed": ("know_status", ">=", "the share of people with HIV who are diagnosed"),
    "on_art": ("treated_share", ">=", "the share of the diagnosed who are on ART"),
    "incidence_fall": ("incidence_fall", ">=", "the fall in incidence"),
    "reproduction_number": ("reproduction_number", "<=", "the reproduction number"),
    "dalys_averted": ("dalys", ">=", "DALYs averted"),
}


@dataclass(frozen=True, eq=False)
class Goal:
    """One problem to solve. Levers that are `left_out` stay as today, and the first years may be `settled`."""

    objective: Term
    money: list[Constraint] = field(default_factory=list)
    targets: list[Constraint] = field(default_factory=list)
    further: list[Constraint] = field(default_factory=list)
    least_cost: bool = False
    constant: bool = False
    left_out: tuple[str, ...] = ()
    settled: np.ndarray | None = None
    shock: float = 0.0

    @property
    def limits(self) -> list[Constraint]:
        return self.money + self.targets + self.further


class Accounts:
    """Money and health as terms, measured from the status quo's run.

    A plan's cost is its discounted spending, plus what it adds to spending in the years after it: the people whom
    it puts on ART stay there. Savings in those years cannot be spent in advance, so they are not taken off.
    """

    def __init__(self, settings: PlanSettings, dates: Calendar, status_quo: Run) -> None:
        self.settings, self.dates, self.status_quo = settings, dates, status_quo
        self.spending, self.all_spending = integral(key("cost"), until=dates.end), integral(key("cost"))
        self.usual = float(status_quo.term(self.spending).mean())
        if not self.usual > 0:
            raise InputError("The status quo costs nothing at these prices. Give ART a price above zero in costs.")
        self.usual_later = float(status_quo.term(self.all_spending).mean()) - self.usual
        self._years = [integral(key("cost"), start=year, until=year + 1) for year in dates.years]

    def later(self, run: Run) -> np.ndarray:
        """What a plan adds to spending after its end, in each of the draws that are reported."""
        return run.term(self.all_spending - self.spending) - self.status_quo.term(self.all_spending - self.spending)

    def cost(self, run: Run) -> np.ndarray:
        """Each reported draw's cost, as the budget counts it."""
        later = self.later(run)
        return run.term(self.spending) + later * (later.mean() > 0 and not self.settings.yearly)

    def total(self, dollars: float) -> list[Constraint]:
        """The limits that keep a plan's cost within a sum."""
        limits = [replace(self.spending <= dollars, label="spending")]
        if self.dates.until > self.dates.end:
            limits.append(
                replace(self.all_spending - self.usual_later <= dollars, label="cost, with later commitments,")
            )
        return limits

    def yearly(self, dollars: np.ndarray) -> list[Constraint]:
        """The limits that keep each year within its own discounted sum."""
        rows = zip(self._years, dollars, self.dates.years, strict=True)
        return [replace(term <= float(most), label=f"spending in {year}") for term, most, year in rows]

    def money(self, multiple: float | None = None) -> list[Constraint]:
        """The budget of the settings, or one of the same kind for another multiple."""
        settings = self.settings
        multiples = settings.budget if multiple is None else multiple
        if multiple is None and not settings.limited:
            return []
        if not settings.yearly:
            return self.total(
                np.asarray(settings.amount if multiples is None else self.usual * np.asarray(multiples)).item()
            )
        usual = np.array([self.status_quo.term(year).mean() for year in self._years])
        if multiples is not None:
            return self.yearly(usual * multiples)
        plain = sum(self.status_quo[name] for name in self.status_quo.names if name.endswith("_usd"))
        return self.yearly(usual / np.diff(np.mean(plain, axis=0))[: len(usual)] * settings.amount)

    def size(self, money: list[Constraint]) -> float:
        """A budget's discounted total."""
        return float(sum(limit.bound for limit in money) if self.settings.yearly else money[0].bound)

    def health(self) -> Term:
        """The objective if it is one of health, and otherwise DALYs."""
        name = self.settings.objective
        return integral(key(name if name in ("infections", "deaths") else "dalys"))

    def goal(self) -> Goal:
        """What the settings ask for."""
        objective, price = self.settings.objective, self.settings.willingness_to_pay
        aims = {"cost": self.all_spending, "net_benefit": price * self.health() + self.all_spending}
        aim = integral(key("effort")) if objective == "effort" else aims.get(objective, self.health())
        targets = [limit for limits in self.targets().values() for limit in limits]
        return Goal(aim, self.money(), targets, least_cost=objective == "cost")

    def targets(self) -> dict[str, list[Constraint]]:
        """Each target's constraints: one for each year in which it must hold."""
        targets, found = self.settings.targets, {}
        for name, (output, relation, label) in TARGETS.items():
            if targets is None or (bound := getattr(targets, name)) is None:
                continue
            if name == "dalys_averted":
                dalys = integral(key(output))
                found[name] = [Constraint(self.status_quo.term(dalys).mean() - dalys, relation, bound, label)]
                continue
            # At the plan's end its levers have just let go, so the last year read is the one before.
            years = range(targets.year, max(self.dates.end, targets.year + 1))
            terms = {year: final(key(output), at=year) for year in years}
            found[name] = [
                Constraint(term, relation, bound, f"{label} in {year}", targets.probability)
                for year, term in terms.items()
            ]
        return found
