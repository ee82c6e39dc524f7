"""One country's planner. It runs one way: specification, baseline, costed model, samples, search, results."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.country import CountryFit
from hivctl.planning._accounts import Accounts
from hivctl.planning._assemble import assemble
from hivctl.planning._baseline import run_to_start
from hivctl.planning._costed_model import CostedModel
from hivctl.planning._limits import Limits
from hivctl.planning._margins import Margins
from hivctl.planning._projection import Projector
from hivctl.planning._result import Plan
from hivctl.planning._samples import choose_samples
from hivctl.planning._scenarios import Budgets, answer
from hivctl.planning._search import Search
from hivctl.planning._settings import PlanSettings
from hivctl.planning._solution import Solution
from hivctl.planning._specification import specify
from hivctl.planning._today import reported_years


@dataclass(frozen=True, eq=False)
class Offer:
    """What a place would do with some money, so that one budget can be divided among several places.

    `harm` is the objective, and `cost` is in discounted dollars. By year, `spending` is in plain dollars, `gain` is
    the harm averted by one more discounted dollar, and `constrained` says whether it pays only for ART and
    the floors. `gain_per_dollar` is the gain of a dollar spread over all the years.
    """

    harm: float
    cost: float
    spending: np.ndarray
    gain: np.ndarray
    gain_per_dollar: float
    constrained: np.ndarray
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
        self._spec = spec = specify(settings, fit.model, fit.last_year, fit.data, share)

        self._say("Projecting the status quo")
        posterior = fit.futures(2 * max(spec.report_draws, 2 * spec.draws), seed=settings.seed)
        draws = pd.concat([posterior, fit.best.to_frame().T], ignore_index=True)
        self._baseline = run_to_start(fit, spec, draws, reported_years(fit))
        self._notes = self._baseline.calibrate(spec)
        costed = CostedModel(spec, self._baseline)
        draws = costed.carried(self._baseline.draws)
        self._project = Projector(
            costed.model,
            costed.params,
            spec.dates,
            columns=list(draws),
            planned=costed.planned,
            rates=costed.rates,
            levels=costed.levels,
        )
        self._limits = Limits(spec)
        self._samples = choose_samples(spec, draws, self._limits.today, self._project)
        self._accounts = Accounts(spec, self._samples.usual)
        self._search = Search(spec, costed, self._project, self._samples, self._accounts, self._limits)
        self._guess: np.ndarray | None = None

        self.years = spec.dates.years
        self.yearly = spec.yearly
        self.usual = self._accounts.usual
        self.discounts = self._accounts.discounts
        self.usual_spending = self._accounts.usual_ledger.usd.sum(axis=1)

    @property
    def least_spending(self) -> np.ndarray:
        """Plain dollars by year, with everyone kept on ART and all else at its lowest."""
        lower_bounds = self._search.lower_bounds(self._accounts.health_goal(None))
        return self._accounts.ledger(self._search.runner.reported(lower_bounds)).usd.sum(axis=1)

    def offer(self, budget: ArrayLike, guess: np.ndarray | None = None) -> Offer:
        """The best health for a multiple of the status quo, or for one in each year."""
        goal = self._accounts.health_goal(self._accounts.budget(budget))
        return self._offer(self._search.solve(goal, self._guess if guess is None else guess))

    def offer_at(self, price: ArrayLike) -> Offer:
        """The best health with no budget, if each discounted dollar must avert `price` of harm. ART is protected."""
        goal = self._accounts.health_goal(None)
        return self._offer(
            self._search.solve(replace(goal, cost_penalty=np.maximum(price, goal.cost_penalty)), self._guess)
        )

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
        answers = answer(self._spec, self._search, accounts, budgets, guess, self._say, with_best_fit)
        self._say("Testing the conclusions across the ranges")
        margins = Margins(self._spec, self._project, self._samples, accounts, self._limits, answers.optimal)
        lost = self._samples.lost
        notes = self._notes + ([f"{lost} draws could not be projected, and are left out."] if lost else [])
        return assemble(self._fit, self._spec, self._baseline, accounts, answers, margins, notes)

    def _offer(self, solution: Solution) -> Offer:
        if not solution.constrained.any():
            self._guess = solution.schedule
        return Offer(
            harm=self._search.score(solution.goal, solution.run),
            cost=float(self._accounts.cost(solution.run, solution.scenario.waived).mean()),
            spending=self._accounts.ledger(solution.run).usd.sum(axis=1),
            gain=solution.prices.by_year,
            gain_per_dollar=solution.gain_per_dollar,
            constrained=solution.constrained,
            schedule=solution.schedule,
        )
