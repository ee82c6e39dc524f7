"""The stages of planning, which run one way: specification, baseline, costed model, samples, search, results."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import warn
from hivctl.country import CountryFit
from hivctl.planning._accounts import Accounts, Budget, Earmark, ledger
from hivctl.planning._assemble import Assembly
from hivctl.planning._baseline import run_to_start
from hivctl.planning._costed_model import CostedModel
from hivctl.planning._equations import key, of_programme
from hivctl.planning._finances import Finances, Today
from hivctl.planning._limits import Limits
from hivctl.planning._local import latest_reported
from hivctl.planning._margins import Margins
from hivctl.planning._projection import Projector, Run
from hivctl.planning._result import Plan, Score
from hivctl.planning._samples import choose_samples
from hivctl.planning._scenarios import Budgets, answer, best_plan
from hivctl.planning._schedule_file import OwnSchedule
from hivctl.planning._search import Search
from hivctl.planning._settings import PlanSettings
from hivctl.planning._solution import Scenario, Solution, checks
from hivctl.planning._specification import Specification, specify
from hivctl.planning._today import reported_years


class Setup:
    """The slow part of planning: a fit's draws at the plan's start, its compiled costed model, and today's prices."""

    def __init__(self, fit: CountryFit, spec: Specification) -> None:
        posterior = fit.futures(2 * max(spec.report_draws, 2 * spec.draws), seed=spec.settings.seed)
        draws = pd.concat([posterior, fit.best.to_frame().T], ignore_index=True)
        self.baseline = run_to_start(fit, spec, draws, reported_years(fit))
        self.baseline.calibrate(spec)
        self.costed = CostedModel(spec, self.baseline)
        draws = self.costed.carried(self.baseline.draws)
        self.project = Projector(self.costed, spec.dates, list(draws))
        reported = latest_reported(fit.data, "spending")
        self.reported = reported.value if reported else None
        self.cost: dict[str, float] = {}
        self.recent_cut = 0.0
        self.samples = choose_samples(spec, draws, self.project, partial(self._priced, spec))

    def _priced(self, spec: Specification, draws: pd.DataFrame, status_quo: Run) -> dict[str, float]:
        """Note each programme's `cost` today, and give the scales that today's spending puts on the prices."""
        self.cost = dict(zip(spec.names, ledger(spec, status_quo).usd[0], strict=True))
        fitted = np.tile([each.fitted for each in spec.mechanisms], (spec.settings.years, 1))
        if not np.array_equal(fitted, spec.today):
            self.recent_cut = float(ledger(spec, self.project(fitted, draws)).usd[0].sum() - sum(self.cost.values()))
        if self.reported:
            self.reported -= self.recent_cut  # What was reported dates from before it.
        prices = Today(spec, self.cost, self.reported).prices
        return {
            key(of_programme("scale", each.name)): prices[each.name] / each.price
            for each in spec.programmes
            if each.name in prices
        }


@dataclass(frozen=True, eq=False)
class Offer:
    """What a region would do with some money, so that one budget can be divided among several.

    `harm` is the objective, and `cost` is in discounted dollars. By year, `spending` is in plain dollars, `gain` is
    the harm averted by one more discounted dollar, and `constrained` says whether it pays only for ART, the minimum
    package and the floors. `gain_per_dollar` is the gain of a dollar spread over all the years.
    """

    harm: float
    cost: float
    spending: np.ndarray
    gain: np.ndarray
    gain_per_dollar: float
    constrained: np.ndarray
    schedule: np.ndarray


class PlanProblem:
    """One set of settings for one fit, ready to be solved. A `setup` for settings of the same structure is reused.

    For a region, the nation's finances decide which programmes are `prepaid`, and its part of the `earmarks` and of
    the user's `schedules`. Multiples of the status quo leave support out.
    """

    def __init__(
        self,
        fit: CountryFit,
        settings: PlanSettings,
        progress: Callable[[str], None] | None = None,
        *,
        setup: Setup | None = None,
        prepaid: Collection[str] = (),
        earmarks: Sequence[Earmark] = (),
        schedules: Mapping[str, OwnSchedule] | None = None,
    ) -> None:
        self._say = progress or (lambda line: None)
        if settings.seed is None:
            settings = settings.model_copy(update={"seed": fit.fit.seed})
        self.spec = spec = specify(settings, fit.model, fit.last_year, fit.data, prepaid=prepaid)
        spec.own_schedules.update(schedules or {})
        if setup is None:
            self._say("Projecting the status quo")
            setup = Setup(fit, spec)
        self.setup = setup
        samples = setup.samples
        notes = [*spec.notes, *setup.baseline.calibrate(spec)]
        today = Today(spec, setup.cost, setup.reported)
        spec.set_prices(today.prices, today.basis)
        self.finances = finances = Finances(spec, today, ledger(spec, samples.usual).usd)
        for caution in (said := [*today.notes, *finances.cautions()]):
            warn(caution)
        notes += said + [f"{samples.lost} draws could not be projected, and are left out."] * bool(samples.lost)

        self._accounts = accounts = Accounts(spec, samples.usual)
        envelope = finances.envelope()
        self._earmarks = envelope.earmarks if envelope else tuple(earmarks)
        self._budget = accounts.in_cash(envelope.programmes, self._earmarks) if envelope else None
        self._limits = Limits(spec, accounts.usual_ledger)
        self._search = Search(spec, setup.costed, setup.project, samples, accounts, self._limits)
        self.assembly = Assembly(fit, spec, setup.baseline, accounts, finances, notes)
        self._guess: np.ndarray | None = None

        self.years = spec.dates.years
        self.yearly = spec.yearly
        self.usual = accounts.usual
        self.discounts = accounts.discounts
        self.usual_ledger = accounts.usual_ledger
        self.usual_spending = self.usual_ledger.usd.sum(axis=1)

    def plan(
        self,
        budget: ArrayLike | None = None,
        reallocated: ArrayLike = 1.0,
        pro_rata: ArrayLike | None = None,
        guess: np.ndarray | None = None,
        with_best_fit: bool = True,
        support: Mapping[str, ArrayLike] | None = None,
    ) -> Plan:
        """The plan that the settings ask for. Multiples of the status quo may be given for three scenarios.

        `with_best_fit` also plans for the best fit alone, which only the notes on method use. `support` has a region's
        multiples under the other rules for a cut. Afterwards, `planned` is the plan as an offer.
        """
        accounts = self._accounts
        budgets = Budgets(
            optimal=accounts.goal(self._budget if budget is None else self._multiple(budget)).budget,
            reallocated=accounts.budget(reallocated),
            pro_rata=None if pro_rata is None else accounts.budget(pro_rata),
            support={rule: accounts.in_cash(*money) for rule, money in self.finances.other_rules().items()}
            | {rule: self._multiple(multiples) for rule, multiples in (support or {}).items()},
        )
        answers = answer(self.spec, self._search, accounts, budgets, guess, self._say, with_best_fit)
        self.planned = self._offer(answers.optimal)
        self._say("Testing the conclusions across the ranges")
        samples = self.setup.samples
        margins = Margins(self.spec, self.setup.project, samples, accounts, self._limits, answers.optimal)
        return self.assembly.plan(answers, margins, samples.steps)

    def optimum(self) -> Score:
        """The plan's own scenario, without its rivals."""
        best = best_plan(self._search, self._accounts, self._accounts.goal(self._budget), None, self._say)
        solution = best.optimal
        notes = [*best.notes, *self._search.unmet_floors(solution)]
        return self.assembly.score(solution.scenario, checks(self._accounts, solution), notes, solution)

    def score(self, own: OwnSchedule | None) -> Score:
        """A user's schedule, or else the status quo."""
        if own is None:
            return self.assembly.score(Scenario(self.spec.today, self._accounts.status_quo), [], [])
        scenario, notes = self._search.as_given(own)
        return self.assembly.score(scenario, [], notes)

    @property
    def least_spending(self) -> np.ndarray:
        """Plain dollars by year, with everyone kept on ART and all else at its lowest."""
        lower_bounds = self._search.lower_bounds(self._accounts.health_goal(self._multiple(1.0)))
        return self._accounts.ledger(self._search.runner.reported(lower_bounds)).usd.sum(axis=1)

    def offer(self, budget: ArrayLike, guess: np.ndarray | None = None) -> Offer:
        """The best health for a multiple of the status quo, or for one in each year."""
        goal = self._accounts.health_goal(self._multiple(budget))
        return self._offer(self._search.solve(goal, self._guess if guess is None else guess))

    def offer_at(self, price: ArrayLike) -> Offer:
        """The best health with no budget, if each discounted dollar must avert `price` of harm. ART is protected."""
        goal = self._accounts.health_goal(None)
        return self._offer(
            self._search.solve(replace(goal, cost_penalty=np.maximum(price, goal.cost_penalty)), self._guess)
        )

    def _multiple(self, multiples: ArrayLike) -> Budget:
        return replace(self._accounts.budget(multiples), earmarks=self._earmarks)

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
