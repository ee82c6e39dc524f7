"""One country's planner. It runs one way: inputs, problem, solution, results."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.country import CountryFit
from hivctl.planning.plan.inputs import PlanSettings, read_brief
from hivctl.planning.plan.problem import Accounts, Economy, Limits, Projector, choose_futures, present
from hivctl.planning.plan.results import Plan, assemble, reported_years
from hivctl.planning.plan.solution import Budgets, Found, Margins, Search, answer


@dataclass(frozen=True, eq=False)
class Offer:
    """What a place would do with some money, so that one budget can be divided among several places.

    `harm` is the objective, and `cost` is in discounted dollars. By year, `spending` is in plain dollars, `gain` is
    the harm that one more discounted dollar would avert, and `short` says whether it pays for no more than ART and
    the floors. `gain_per_dollar` is the gain of a dollar spread over all the years.
    """

    harm: float
    cost: float
    spending: np.ndarray
    gain: np.ndarray
    gain_per_dollar: float
    short: np.ndarray
    schedule: np.ndarray


class Planner:
    """Sets a fit up for planning, which is the slow part, and then answers for any budget.

    For a region, `share` is its part of the nation whose volumes the programmes give.
    """

    def __init__(
        self,
        fit: CountryFit,
        settings: PlanSettings,
        progress: Callable[[str], None] | None = None,
        share: float = 1.0,
    ) -> None:
        self._fit = fit
        self._say = progress or (lambda line: None)
        if settings.seed is None:
            settings = settings.model_copy(update={"seed": fit.fit.seed})
        self._brief = brief = read_brief(settings, fit.model, fit.last_year, fit.data, share)

        self._say("Projecting the status quo")
        posterior = fit.futures(2 * max(brief.report_draws, 2 * brief.draws), seed=settings.seed)
        draws = pd.concat([posterior, fit.best.to_frame().T], ignore_index=True)
        self._now = present(fit, brief, draws, reported_years(fit))
        economy = Economy(brief, self._now)
        draws = economy.carried(self._now.draws)
        self._project = Projector(
            economy.model,
            economy.params,
            brief.dates,
            columns=list(draws),
            planned=economy.planned,
            rates=economy.rates,
            levels=economy.levels,
        )
        self._limits = Limits(brief, self._now)
        self._futures = choose_futures(brief, draws, self._limits.today, self._project)
        self._accounts = Accounts(brief, self._futures.usual)
        self._search = Search(economy, self._project, self._futures, self._accounts, self._limits)
        self._guess: np.ndarray | None = None

        self.years = brief.dates.years
        self.yearly = brief.yearly
        self.usual = self._accounts.usual
        self.discounts = self._accounts.discounts
        self.usual_spending = self._accounts.usual_ledger.usd.sum(axis=1)

    @property
    def least_spending(self) -> np.ndarray:
        """Plain dollars by year, with everyone kept on ART and all else at its lowest."""
        bare = self._search.bare(self._accounts.health_goal(None))
        return self._accounts.ledger(self._search.runner.reported(bare)).usd.sum(axis=1)

    def offer(self, budget: ArrayLike, guess: np.ndarray | None = None) -> Offer:
        """The best health for a multiple of the status quo, or for one in each year."""
        goal = self._accounts.health_goal(self._accounts.budget(budget))
        return self._offer(self._search.solve(goal, self._guess if guess is None else guess))

    def offer_at(self, price: ArrayLike) -> Offer:
        """The best health with no budget, if each discounted dollar must avert `price` of harm. ART is protected."""
        goal = self._accounts.health_goal(None)
        return self._offer(self._search.solve(replace(goal, thrift=np.maximum(price, goal.thrift)), self._guess))

    def plan(
        self,
        budget: ArrayLike | None = None,
        reallocated: ArrayLike = 1.0,
        pro_rata: ArrayLike | None = None,
        guess: np.ndarray | None = None,
        with_best_fit: bool = True,
    ) -> Plan:
        """The plan that the settings ask for. Multiples of the status quo may be given for three scenarios.

        `with_best_fit` also plans for the best fit alone, which only the notes on method use.
        """
        accounts = self._accounts
        budgets = Budgets(
            optimal=accounts.goal(None if budget is None else accounts.budget(budget)).budget,
            reallocated=accounts.budget(reallocated),
            pro_rata=None if pro_rata is None else accounts.budget(pro_rata),
        )
        answers = answer(self._brief, self._search, accounts, budgets, guess, self._say, with_best_fit)
        self._say("Testing the conclusions across the ranges")
        margins = Margins(self._brief, self._project, self._futures, accounts, self._limits, answers.optimal)
        lost = self._futures.lost
        notes = [f"{lost} draws could not be projected, and are left out."] if lost else []
        return assemble(self._fit, self._brief, self._now, accounts, answers, margins, notes)

    def _offer(self, found: Found) -> Offer:
        if not found.short.any():
            self._guess = found.schedule
        return Offer(
            harm=self._search.score(found.goal, found.run),
            cost=float(self._accounts.cost(found.run, found.scenario.waived).mean()),
            spending=self._accounts.ledger(found.run).usd.sum(axis=1),
            gain=found.prices.by_year,
            gain_per_dollar=found.gain_per_dollar,
            short=found.short,
            schedule=found.schedule,
        )
