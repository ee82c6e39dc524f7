"""Finding schedules: optimise on a few draws, set the limits on many, and report on others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import SolverError
from hivctl.control import Constraint, DrawSolution, Problem, collocate, optimize_draws, statistic, tail_mean
from hivctl.planning.country import CountryFit
from hivctl.planning.plan._economy import Economy, calendar, key, prices
from hivctl.planning.plan._futures import Projector, Run, capped, present
from hivctl.planning.plan._goals import Accounts, Goal
from hivctl.planning.plan._levers import HEADROOM, LEVERS, growth_limit
from hivctl.planning.plan._sampling import halves, strata
from hivctl.planning.plan._settings import PlanSettings

# A limit is set again until the tuning draws meet it to this share.
_TUNED = 5e-4
# The optimiser's relative error in its worst draw, and the share by which a plan may overspend on other draws.
STEP_TOLERANCE, OVERSPEND = 3e-4, 0.005


@dataclass(frozen=True, eq=False)
class Found:
    """A `schedule` (year, lever) for a goal, the search that gave it, and its `run` over the reported draws.

    `tightened` is the share taken off the budget because those draws showed an overspend.
    """

    goal: Goal
    schedule: np.ndarray
    search: DrawSolution
    run: Run
    tightened: float = 0.0


class Planner:
    """Holds the economy and the draws: `training` is a weighted part of `tuning`, and `reported` is apart."""

    def __init__(self, fit: CountryFit, settings: PlanSettings) -> None:
        self.settings, self.dates = settings, calendar(settings, fit.last_year)
        count = 2 * max(settings.report_draws, 2 * settings.draws)
        draws = pd.concat([fit.futures(count, seed=settings.seed), fit.best.to_frame().T], ignore_index=True)
        system = capped(fit, draws)
        now = present(fit, system, draws, settings, self.dates)
        rates = {name: float(now[key(name)].median()) for name in HEADROOM if key(name) in now}
        self.economy = economy = Economy(
            system.model, system.params, settings, self.dates, prices(settings, fit.data.iso3), rates
        )
        inputs = {name: now.get(name, value) for name, value in economy.inputs.items()}
        draws = draws.rename(columns=economy.renamed).assign(**now[list(fit.model.compartments)], **inputs)
        self.project = Projector(economy, list(draws))
        self.today = np.tile([LEVERS[name].today for name in economy.ranges], (settings.years, 1)).astype(float)
        usual = self.project(self.today, draws.iloc[:-1])
        probe = self.project(
            np.tile([LEVERS[name].probe for name in economy.ranges], (settings.years, 1)), draws.iloc[:-1]
        )
        tuning, reported = halves(usual, probe, draws.to_numpy()[:-1])
        self.best, self.tuning, self.reported = draws.iloc[-1:], draws.iloc[tuning], draws.iloc[reported]
        self.accounts, self._usual_tuning = Accounts(settings, self.dates, usual.of(reported)), usual.of(tuning)
        chosen, self.mass = strata(self._usual_tuning, settings.draws)
        self.training = self.tuning.iloc[chosen]
        if settings.risk == "best_fit":
            self.training, self.mass = self.best, np.ones(1)
        self.tail = settings.tail if settings.risk == "cvar" else 1.0
        self.lost = int((~np.isfinite(usual.values).all(axis=(1, 2))).sum())
        self._steps: np.ndarray | None = None

    @property
    def scale_up_years(self) -> int:
        """For how long levels may rise. A late rise would only exploit the status quo's return after the plan."""
        settings = self.settings
        if settings.scale_up_years is not None:
            return settings.scale_up_years
        if settings.yearly:
            return settings.years
        return max(settings.years // 2, settings.targets.year - self.dates.start if settings.targets else 0)

    @property
    def free_years(self) -> int:
        """How many first years have levels of their own. The last of them lasts to the end."""
        settings = self.settings
        if isinstance(settings.budget or settings.amount, list):
            return settings.years
        return settings.years + 1 - max(min(settings.steady_years, settings.years // 2), 1)

    def run(self, schedule: np.ndarray, shock: float = 0.0) -> Run:
        """A schedule over the reported draws."""
        return self.project(schedule, _shocked(self.reported, shock))

    def score(self, goal: Goal, run: Run) -> float:
        """A run's objective: lower is better."""
        values = self.accounts.cost(run) if goal.least_cost else run.term(goal.objective)
        return tail_mean(values, self.tail)[0]

    def on_best_fit(self, goal: Goal) -> np.ndarray | None:
        """The schedule by collocation if the best fit were the truth, or None if that has no solution."""
        usual, mean = self.project(self.today, self.best), self.accounts.status_quo
        limits = [_moved(c, value(c, usual) - value(c, mean)) if _is_total(c) else c for c in goal.limits]
        problem = self._problem(goal, limits, params=self.economy.params | self.best.iloc[0].to_dict())
        try:
            solution = collocate(problem, degree=2, starts=1, tolerance=0.1, patient=False)
        except SolverError:
            return None
        return self._by_year(problem, np.transpose([curve.values for curve in solution.controls.values()]))

    def solve(self, goal: Goal, guess: np.ndarray | None = None) -> Found:
        """The best schedule over the posterior."""
        found = self._tuned(goal, self.today if guess is None else guess)
        accounts = self.accounts
        if goal.least_cost and accounts.later(found.run).mean() < 0 and not found.search.nearest:
            # Later savings do not count, so it is spending that must be least, without adding commitments.
            nothing_later = accounts.all_spending - accounts.spending <= accounts.usual_later
            found = self._tuned(replace(goal, objective=accounts.spending, further=[nothing_later]), found.schedule)
        over = overspend(goal, found.run)
        if found.search.nearest and goal.money and over < OVERSPEND / 2:
            # The budget is the very least that can be spent, which leaves the search no room at all.
            roomy = [_moved(limit, (max(over, 0) + 2 * _TUNED) * limit.bound) for limit in goal.money]
            retry = replace(self._tuned(replace(goal, money=roomy), found.schedule), goal=goal)
            found = found if retry.search.nearest else retry
        elif over > OVERSPEND and not found.search.nearest:
            tighter = [_moved(limit, min(limit.bound - value(limit, found.run), 0)) for limit in goal.money]
            found = replace(self._tuned(replace(goal, money=tighter), found.schedule), goal=goal, tightened=over)
        return found

    def search(
        self,
        goal: Goal,
        limits: Sequence[Constraint],
        draws: pd.DataFrame,
        guess: np.ndarray,
        mass: np.ndarray | None = None,
    ) -> tuple[np.ndarray, DrawSolution]:
        """One optimisation over some draws, with the limits as given."""
        problem = self._problem(goal, limits, params=self.economy.params, uncertain=list(draws))
        first = (problem.knots[:-1] - self.dates.start).astype(int)
        start = guess.mean(axis=0) if goal.constant else guess[first]
        options: dict[str, Any] = {"tail": self.tail, "mass": mass, "steps": self._steps, "firm": len(goal.money)}
        search = optimize_draws(problem, draws.to_numpy(), guess=start, tolerance=STEP_TOLERANCE, **options)
        self._steps = search.steps
        return self._by_year(problem, search.schedule), search

    def _tuned(self, goal: Goal, schedule: np.ndarray) -> Found:
        """A mean over the few training draws is off by a little, so each limit is moved by that much."""
        training, shifts = _shocked(self.training, goal.shock), self._shifts(goal, schedule)
        for _ in range(4):
            limits = [_moved(limit, shift) for limit, shift in zip(goal.limits, shifts, strict=True)]
            schedule, search = self.search(goal, limits, training, schedule, self.mass)
            shifts, old = self._shifts(goal, schedule), shifts
            bounds = np.array([limit.bound for limit in goal.limits])
            slack = np.abs(search.constraints["value"] - search.constraints["bound"]).to_numpy()
            drift = np.abs(shifts - old)
            if search.nearest or not ((drift > _TUNED * np.abs(bounds)) & (drift > slack)).any():
                break
        return Found(goal, schedule, search, self.run(schedule, goal.shock))

    def _shifts(self, goal: Goal, schedule: np.ndarray) -> np.ndarray:
        """By how much each limit's value over the training draws exceeds the posterior's."""
        if not goal.limits:
            return np.empty(0)
        both = self.project(schedule, _shocked(pd.concat([self.training, self.tuning]), goal.shock))
        count = len(self.training)
        training, tuning = both.of(np.arange(count)), both.of(np.arange(count, len(both.values)))
        shifts = [value(limit, training, self.mass) - value(limit, tuning) for limit in goal.limits]
        # Budgets are stated against the reported status quo, so the tuning draws' own is allowed for.
        usual = [
            value(limit, self._usual_tuning) - value(limit, self.accounts.status_quo) if _is_total(limit) else 0
            for limit in goal.limits
        ]
        return np.nan_to_num(np.add(shifts, usual))

    def _problem(self, goal: Goal, limits: Sequence[Constraint], **options: Any) -> Problem:
        dates, economy = self.dates, self.economy
        settled = 0 if goal.settled is None else len(goal.settled)
        count = 1 if goal.constant else max(self.free_years, settled + 1)
        ranges = {
            control: (LEVERS[name].today,) * 2 if name in goal.left_out else economy.ranges[name]
            for name, control in zip(economy.ranges, economy.controls, strict=True)
        }
        problem = Problem(
            economy.model,
            ranges,  # type: ignore[arg-type]
            dates.until,
            minimize=goal.objective,
            subject_to=limits,
            start=dates.start,
            intervals=dates.until - dates.start,
            control_intervals=dates.years[:count],
            kind="step",
            **options,
        )
        self._shape(problem, goal, settled)
        return problem

    def _shape(self, problem: Problem, goal: Goal, settled: int) -> None:
        """Programmes grow and shrink only so fast, and the years already past cannot be changed."""
        (count, width), change = problem.shape, self.settings.change
        rising = max(self.scale_up_years - 1 - settled, 0)
        unit = np.eye(count * width).reshape(count, width, -1)
        for k, name in enumerate(self.economy.ranges):
            lever, growth = unit[:, k], growth_limit(self.settings, name)
            if name in goal.left_out or problem.lower[k] == problem.upper[k]:
                continue
            now, before = lever[settled + 1 :], lever[settled:-1]
            if change < 1:
                problem.restrict(now - (1 - change) * before, 0, np.inf)
            problem.restrict((now - before)[rising:], -np.inf, 0)
            if np.isinf(growth) and change < 1 and not self.settings.yearly:
                problem.restrict((now - (1 + change) * before)[:rising], -np.inf, 0)
            if np.isfinite(growth):
                problem.restrict((now - before)[:rising], -np.inf, growth)
                last = LEVERS[name].today if goal.settled is None else goal.settled[-1, k]
                problem.restrict(lever[settled : settled + 1], -np.inf, last + growth)
            if goal.settled is not None:
                problem.restrict(lever[:settled], goal.settled[:, k], goal.settled[:, k])

    def _by_year(self, problem: Problem, schedule: np.ndarray) -> np.ndarray:
        """A row for every year. A level that the solver left a hair from a bound is put on it."""
        yearly = schedule[np.minimum(np.arange(self.settings.years), len(schedule) - 1)]
        for bound in (problem.lower, problem.upper):
            yearly = np.where(np.abs(yearly - bound) < 1e-6, bound, yearly)
        return yearly


def value(limit: Constraint, run: Run, mass: np.ndarray | None = None) -> float:
    """What a limit binds: the mean over a run's draws, or the quantile for its probability."""
    return statistic(limit, run.term(limit.term), mass)[0]


def overspend(goal: Goal, run: Run) -> float:
    """The largest share by which a run exceeds any part of a budget."""
    return max((value(limit, run) / limit.bound - 1 for limit in goal.money), default=0.0)


def _is_total(limit: Constraint) -> bool:
    return all(part.kind == "integral" for part in limit.term.parts)


def _moved(limit: Constraint, shift: float) -> Constraint:
    return replace(limit, bound=limit.bound + shift)


def _shocked(draws: pd.DataFrame, depth: float) -> pd.DataFrame:
    return draws.assign(**{key("shock"): depth}) if depth else draws
