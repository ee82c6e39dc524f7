"""Finding schedules: see how far the money goes, optimise on a few draws, and fit the result to the budget."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import SolverError, rounded
from hivctl.control import Constraint, DrawSolution, collocate, optimize_draws, tail_mean
from hivctl.planning._accounts import Accounts, Budget, Goal, Ledger
from hivctl.planning._costed_model import CostedModel
from hivctl.planning._limits import Limits, Parameterisation, YearlyProblem
from hivctl.planning._pace import Pace
from hivctl.planning._projection import Projector, Run
from hivctl.planning._rules import CLOSE, AsGiven, ProRata, Runner, WithinBudget, shocked
from hivctl.planning._samples import Samples
from hivctl.planning._schedule_file import OwnSchedule
from hivctl.planning._solution import (
    OVERSPEND,
    STEP_TOLERANCE,
    Prices,
    Scenario,
    Solution,
    missed_targets,
    overspend,
    value,
)
from hivctl.planning._specification import Specification

# A limit is set again, at most so often, until the many draws meet it to this share.
_TUNINGS = 4
_TUNED = 5e-4
# With less than this share of a year's money to spare after ART and the floors, there is nothing to choose.
_NO_ROOM = 3e-3
# Between knots, a schedule is stretched by at most this much to use up a year's money.
_MOST_STRETCH = 1.25
# A search is repeated at most so often, to steady its schedule or to free its years.
_REVISIONS = 3
# A volume is not met if it is short by more than this share.
_UNMET = 0.02
# A search that may ration ART starts from this share of the status quo's places, where rationing has a gradient.
_SOME_RATIONING = 0.9
_PERTURBATION = 0.005
# Where a target is out of reach, the plan gives up this share of the progress that could be made towards it.
_RELAXATION = 0.05
# A target that is only just within reach is lowered by this share, which is far within the error of sampling.
_HAIR = 3e-4
# The best fit's plan is run again on the kernel, so a rough mesh is enough to find it.
_COLLOCATION: dict[str, Any] = {"degree": 2, "starts": 1, "tolerance": 0.1, "patient": False}


class Search:
    """Solves goals for one costed model and one set of draws."""

    def __init__(
        self,
        spec: Specification,
        costed: CostedModel,
        project: Projector,
        samples: Samples,
        accounts: Accounts,
        limits: Limits,
    ) -> None:
        self._costed = costed
        self._spec = spec
        self._project = project
        self._samples = samples
        self._accounts = accounts
        self._limits = limits
        self._steps: np.ndarray | None = None
        self.today = limits.today
        self.runner = Runner(project, samples, accounts, limits.today)
        self.tail = self._spec.settings.tail if self._spec.settings.risk == "cvar" else 1.0

    def score(self, goal: Goal, run: Run) -> float:
        """A run's objective: lower is better."""
        values = self._accounts.cost(run) if goal.least_cost else run.term(goal.objective)
        return tail_mean(values, self.tail)[0]

    def solve(self, goal: Goal, guess: np.ndarray | None = None) -> Solution:
        """The best schedule over the posterior."""
        guess = self.today if guess is None else guess
        minimum = self._minimum_feasible(goal)
        solution = self._optimum(minimum, guess, rationing=False)
        if solution.infeasible and not goal.targets:
            solution = self._optimum(minimum, minimum.schedule, rationing=False)
        if solution.infeasible and not goal.targets and minimum.goal.pace:
            # The money forces programmes to close faster.
            minimum = replace(minimum, goal=replace(minimum.goal, pace=None))
            solution = self._optimum(minimum, minimum.schedule, rationing=False)
        if solution.infeasible and goal.targets and not goal.constant:
            solution = self._relaxed(minimum, solution)
        accounts = self._accounts
        if goal.least_cost and accounts.later(solution.run).mean() < 0 and not solution.infeasible:
            # Later savings do not count, so it is spending that must be least, without adding commitments.
            nothing_later = accounts.all_spending - accounts.spending <= accounts.usual_later
            least_spending = replace(minimum.goal, objective=accounts.spending, further=[nothing_later])
            solution = self._optimum(replace(minimum, goal=least_spending), solution.schedule, rationing=False)
        if not self._spec.settings.protect_art and goal.budget and not self._limits.fixed[self._spec.art].all():
            solution = self._better(solution, self._optimum(minimum, self._rationed(solution), rationing=True))
        return solution

    def lower_bounds(self, goal: Goal) -> np.ndarray:
        """The schedule with everyone on ART, and all else at its lowest."""
        bounds = self._limits.bounds(self._accounts.usual_ledger, goal)
        schedule = bounds.lower.copy()
        schedule[:, self._spec.art] = bounds.upper[:, self._spec.art]
        if goal.settled is not None:
            schedule[: len(goal.settled)] = goal.settled
        return schedule

    def pro_rata(self, budget: Budget) -> Scenario:
        """The budget in the status quo's proportions. A cut is not charged for the costs that it leaves behind."""
        if budget.total < (1 - CLOSE) * self._accounts.usual:
            budget = replace(budget, waived=np.inf)
        schedule = self.runner.settle(self.today, ProRata(self._accounts, self._limits, budget))
        return Scenario(schedule, self.runner.reported(schedule), budget.waived)

    def art_protected(self, budget: Budget, pro_rata: Scenario) -> Scenario:
        """The budget with ART and the minimum package paid first, and the rest in the status quo's proportions."""
        cut = budget.pool(budget.by_year) < (1 - CLOSE) * budget.pool(self._accounts.usual_by_year)
        if not (cut.any() or budget.earmarks or self._spec.rationed(self.today).any()):
            return pro_rata
        goal = self._accounts.health_goal(replace(budget, waived=pro_rata.waived))
        start = np.where(self._spec.art, self.lower_bounds(goal), np.where(cut[:, None], self.today, pro_rata.schedule))
        schedule = self._within(goal, start, _MOST_STRETCH, paced=False)
        return Scenario(schedule, self.runner.reported(schedule), pro_rata.waived)

    def as_given(self, own: OwnSchedule) -> tuple[Scenario, list[str]]:
        """A user's schedule, and whatever in it could not be scored as it was written."""
        spec = self._spec
        rule = AsGiven(self._limits, own)
        schedule = self.runner.settle(rule.start(), rule)
        run = self.runner.reported(schedule)
        seen = self._accounts.ledger(run)
        wanted = np.where(spec.art & ~np.isnan(own.levels), np.nan, rule.wanted(seen))
        notes = list(own.disagreement(spec.programmes, spec.dates.years, spec.prices))
        for index, said in self._shortfalls(seen.people + (wanted - seen.levels) * seen.eligible, seen):
            notes.append(f"{own.source} asks more of {spec.programmes[index].title} than can be given. {said}")
        return Scenario(schedule, run), notes

    def unmet_floors(self, solution: Solution) -> list[str]:
        """A note for each floor that a schedule does not reach."""
        seen = self._accounts.ledger(solution.run)
        floors = np.tile(self._limits.floors, (len(self.today), 1))
        return [
            f"The floor of {self._spec.programmes[index].title} is not met. {said}"
            for index, said in self._shortfalls(floors, seen)
        ]

    def _shortfalls(self, asked: np.ndarray, seen: Ledger) -> Iterator[tuple[int, str]]:
        """For each programme that serves fewer than were `asked` (year, programme): when, how many, and why."""
        short = seen.people < (1 - _UNMET) * asked - 0.5
        for index in map(int, np.flatnonzero(short.any(axis=0))):
            year = short[:, index].argmax()
            programme = self._spec.programmes[index]
            why = "it is too large for the people whom the model has for it"
            if any(
                index in each and seen.schedule[year, each].sum() > 1 - CLOSE > seen.schedule[year, index]
                for each, _ in self._limits.families
            ):
                why = f"nobody gets two products of the family {programme.family}"
            elif self._spec.dates.years[year] < (programme.first_year or 0) and not seen.schedule[year, index]:
                why = f"its first_year is {programme.first_year}"
            yield (
                index,
                (
                    f"In {self._spec.dates.years[year]} it has {rounded(seen.people[year, index])} and not "
                    f"{rounded(asked[year, index])}, since {why}."
                ),
            )

    def on_best_fit(self, solution: Solution) -> np.ndarray | None:
        """The same goal by direct collocation, for the best fit alone. None if that has no solution."""
        if solution.search is None or solution.infeasible:
            return None
        controls = self._parameterisation(
            solution, bool(self._spec.rationed(solution.schedule).any()) and not solution.constrained.any()
        )
        usual = self._project(self.today, self._samples.best)
        limits = [
            _moved(limit, value(limit, usual) - value(limit, self._accounts.status_quo)) if _is_total(limit) else limit
            for limit in self._constraints(solution.goal, controls)
        ]
        values = dict(
            zip(self._project.columns, self._project.inputs(controls.offset, self._samples.best)[0], strict=True)
        )
        problem = self._problem(solution.goal, controls, limits, params=self._costed.params | values)
        try:
            found = collocate(problem, guess=controls.unknowns(solution.schedule), **_COLLOCATION)
        except SolverError:
            return None
        unknowns = np.transpose([curve.values for curve in found.controls.values()])
        return controls.schedule(unknowns)

    def informed(self, solution: Solution, row: int) -> tuple[Run, bool]:
        """The run of the best schedule for one reported draw, and whether it was solved.

        It may use as much of each limit as the common schedule does in that draw, and any that is spare.
        """
        assert solution.search is not None
        controls = self._parameterisation(solution, rationing=False)
        draw = self._samples.reported.iloc[[row]]
        common = solution.run.of(np.array([row]))
        limits = []
        for limit in self._constraints(solution.goal, controls):
            spare = limit.bound - value(limit, solution.run)
            spare = max(spare, 0) if limit.relation == "<=" else min(spare, 0)
            limits.append(replace(limit, bound=common.term(limit.term)[0] + spare))
        search = self._search(solution.goal, controls, limits, draw, solution.schedule)
        return self._project(controls.schedule(search.schedule), draw), not search.doubt

    def _relaxed(self, minimum: Solution, nearest: Solution) -> Solution:
        """Relax infeasible targets by 5%, so that the plan drops spending that barely helps."""
        goal = minimum.goal
        training = self.runner.training(nearest.schedule, goal.shock)
        shifts = self._shifts(goal, goal.targets, nearest.schedule)
        missed = missed_targets(self._accounts, nearest)
        targets = []
        for limit, shift in zip(goal.targets, shifts, strict=True):
            side = 1 if limit.relation == "<=" else -1
            reached = value(limit, training, self._samples.mass) - shift
            spare = _HAIR * abs(limit.bound)
            if limit.label in missed and side * reached > side * limit.bound:
                spare = max(spare, _RELAXATION * abs(reached - value(limit, self._accounts.status_quo)))
            targets.append(replace(limit, bound=side * max(side * limit.bound, side * reached + spare)))
        relaxed = self._optimum(
            replace(minimum, goal=replace(goal, targets=targets)), nearest.schedule, rationing=False
        )
        if relaxed.infeasible:
            return nearest
        if not missed_targets(self._accounts, relaxed):
            return replace(relaxed, goal=replace(relaxed.goal, targets=goal.targets))
        return replace(nearest, schedule=relaxed.schedule, run=relaxed.run, nearest=nearest.run)

    def _minimum_feasible(self, goal: Goal) -> Solution:
        """The schedule at its lower bounds, cut further in any year in which even that costs too much."""
        lower_bounds = self.lower_bounds(goal)
        budget = goal.budget
        unlimited = None if budget is None else replace(budget, waived=np.inf)
        schedule = self._within(replace(goal, budget=unlimited), lower_bounds)
        run = self.runner.reported(schedule, goal.shock) if budget else self._accounts.status_quo
        constrained = np.zeros(len(lower_bounds), dtype=bool)
        if budget is not None:
            goal = self._with_unspent(goal, run)
            spent = run.yearly("cost").mean(axis=0) + self._accounts.unspent(budget, self._accounts.ledger(run))
            constrained = budget.pool(spent) > (1 - _NO_ROOM) * budget.pool(budget.by_year)
            constrained |= (schedule < np.minimum(lower_bounds, 1) * (1 - OVERSPEND))[:, self._spec.art].any(axis=1)
            if not budget.yearly and (budget.total < self._accounts.usual or constrained.any()):
                # A cut is not charged for later costs that the leanest schedule could not avoid.
                unavoidable = spent.sum() + self._accounts.later(run).mean() - (1 - 2 * _NO_ROOM) * budget.total
                goal = replace(goal, budget=replace(budget, waived=max(budget.waived, unavoidable)))
                constrained[:] = constrained.any()
        by_year = np.where(constrained, self._marginal_gain(goal, schedule, constrained), goal.cost_penalty)
        goal = replace(goal, pace=self._pace(goal, run, constrained))
        return Solution(goal, schedule, run, constrained, Prices(by_year), None)

    def _marginal_gain(self, goal: Goal, minimum: np.ndarray, constrained: np.ndarray) -> float:
        """What a dollar gains in the years that are short: on ART if it is rationed, and else on what went last."""
        if not constrained.any():
            return 0.0
        more = minimum.copy()
        if (rationed := constrained & self._spec.rationed(minimum)).any():
            more[np.ix_(rationed, self._spec.art)] *= 1 + _PERTURBATION
        else:
            more[constrained] += _PERTURBATION * ~self._spec.art * (self.today - minimum)[constrained].clip(0)
        draws = shocked(self._samples.training, goal.shock)
        before, after = self._project.compare([minimum, more], [draws, draws])
        mass = self._samples.mass
        gained = mass @ (before.term(goal.objective) - after.term(goal.objective))
        spent = mass @ (after.yearly("cost") - before.yearly("cost"))[:, constrained].sum(axis=1)
        return float(max(gained / spent, 0)) if spent > 0 else 0.0

    def _optimum(self, minimum: Solution, guess: np.ndarray, rationing: bool) -> Solution:
        goal = minimum.goal
        if rationing:
            minimum = replace(
                minimum,
                constrained=np.zeros_like(minimum.constrained),
                prices=Prices(np.zeros(len(guess)) + goal.cost_penalty),
            )
        if self._pinned(minimum).all() or not self._indices(rationing):
            return minimum
        controls, search, prices = self._tuned(minimum, guess, rationing)
        for _ in range(0 if rationing else _REVISIONS):
            schedule = controls.schedule(search.schedule)
            if search.nearest or (revised := self._revised(minimum, schedule)) is None:
                break
            if (again := self._tuned(revised, schedule, rationing))[1].doubt:
                break
            minimum = revised
            controls, search, prices = again
        goal = minimum.goal
        schedule = controls.schedule(search.schedule)
        if not search.nearest:
            wanted = (prices.by_year > np.multiply(goal.cost_penalty, 1 + 1e-6)) & ~minimum.constrained
            # Next to a knot whose money is not all wanted, a stretch would be a bump in every programme.
            wanted &= controls.basis @ ~wanted[controls.knots] == 0
            most = np.where(wanted & controls.interpolated & (not goal.targets), _MOST_STRETCH, 1.0)
            schedule = self._within(goal, schedule, most)
        run = self.runner.reported(schedule, goal.shock)
        return Solution(self._with_unspent(goal, run), schedule, run, minimum.constrained, prices, search)

    def _tuned(
        self, minimum: Solution, guess: np.ndarray, rationing: bool
    ) -> tuple[Parameterisation, DrawSolution, Prices]:
        """A mean over the few training draws is off by a little, so each limit is moved by that much."""
        goal = minimum.goal
        controls = self._parameterisation(minimum, rationing)
        limits = self._constraints(goal, controls)
        money = len(limits) - len(self._other_limits(goal))
        # Between knots the budget is fitted afterwards, so there is no need to tune it.
        tuned = np.arange(len(limits)) >= (money if controls.interpolated else 0)
        bounds = np.abs([limit.bound for limit in limits])
        schedule = controls.schedule(controls.unknowns(guess))
        shifts = self._shifts(goal, limits, schedule)
        for _ in range(_TUNINGS):
            moved = [_moved(limit, shift) for limit, shift in zip(limits, shifts, strict=True)]
            draws = shocked(self._samples.training, goal.shock)
            search = self._search(goal, controls, moved, draws, schedule, self._samples.mass)
            schedule = controls.schedule(search.schedule)
            if search.nearest or not tuned.any():
                break
            before = shifts
            shifts = self._shifts(goal, limits, schedule)
            drift = np.abs(shifts - before)
            slack = np.abs(search.constraints["value"] - search.constraints["bound"]).to_numpy()
            if not (tuned & (drift > _TUNED * bounds) & (drift > slack)).any():
                break
        return controls, search, self._prices(minimum, controls, limits, search)

    def _within(
        self, goal: Goal, schedule: np.ndarray, most: np.ndarray | float = 1.0, paced: bool = True
    ) -> np.ndarray:
        rule = WithinBudget(self._accounts, self._limits, goal, schedule, self._covered, most=most, paced=paced)
        return self.runner.settle(schedule, rule, goal.shock)

    @cached_property
    def _covered(self) -> np.ndarray:
        """Coverage by (year, programme) with everyone on ART, and all else at its lowest."""
        run = self.runner.reported(self.lower_bounds(self._accounts.health_goal(None)))
        return self._accounts.ledger(run).coverage

    def _with_unspent(self, goal: Goal, run: Run) -> Goal:
        if goal.budget is None or not goal.budget.earmarks:
            return goal
        unspent = self._accounts.unspent(goal.budget, self._accounts.ledger(run))
        return replace(goal, budget=replace(goal.budget, unspent=unspent))

    def _rationed(self, solution: Solution) -> np.ndarray:
        usual = self._accounts.ledger(solution.run)
        return np.where(self._spec.art, _SOME_RATIONING * usual.coverage, (solution.schedule + self.today) / 2)

    def _better(self, protected: Solution, rationed: Solution) -> Solution:
        """Rationing is taken only if its search succeeded, and it does better."""
        goal = protected.goal
        assert goal.budget is not None
        if rationed.search is None or rationed.search.doubt:
            return protected
        if overspend(self._accounts.limits(goal.budget), rationed.run) > OVERSPEND:
            return protected
        better = self.score(goal, rationed.run) < self.score(goal, protected.run)
        return rationed if better or protected.infeasible else protected

    def _indices(self, rationing: bool) -> list[int]:
        return [k for k in self._spec.by_name if not self._limits.fixed[k] and (rationing or not self._spec.art[k])]

    def _pinned(self, minimum: Solution) -> np.ndarray:
        settled = 0 if minimum.goal.settled is None else len(minimum.goal.settled)
        return minimum.constrained | (np.arange(len(minimum.constrained)) < settled)

    def _parameterisation(self, minimum: Solution, rationing: bool) -> Parameterisation:
        goal = minimum.goal
        bounds = self._limits.bounds(self._accounts.usual_ledger, goal)
        if rationing:
            bounds.upper[:, self._spec.art] = bounds.upper[:, self._spec.art].clip(max=1)
        yearly = goal.budget is not None and goal.budget.yearly
        return Parameterisation(
            self._spec,
            self._limits,
            bounds,
            given=minimum.schedule,
            pinned=self._pinned(minimum),
            indices=self._indices(rationing),
            multiples=goal.budget.by_year / self._accounts.usual_by_year if yearly and goal.budget else None,
            pace=goal.pace,
            constant=goal.constant,
        )

    def _pace(self, goal: Goal, run: Run, constrained: np.ndarray) -> Pace | None:
        """From the money that is left in a run once ART and the lower bounds are paid for."""
        accounts = self._accounts
        if not (self._gradual and self._spec.settings.closing < 1):
            return None
        if (budget := goal.budget) is None:
            return Pace.of(np.ones(len(self.today)))

        def beyond(seen: Ledger) -> np.ndarray:
            levels = (seen.schedule - self._limits.bounds(seen, goal).lower).clip(0) * ~self._spec.art
            return accounts.discounts * (levels * seen.slope).sum(axis=1)

        spare = budget.pool(budget.usable - run.yearly("cost").mean(axis=0) + beyond(accounts.ledger(run)))
        as_today = budget.pool(beyond(accounts.usual_ledger))
        return Pace.of(spare.clip(0) * ~constrained / as_today.clip(1e-9 * budget.total))

    @property
    def _gradual(self) -> list[int]:
        return [index for index in self._indices(rationing=False) if self._spec.mechanisms[index].closes_gradually]

    def _revised(self, minimum: Solution, schedule: np.ndarray) -> Solution | None:
        """The terms of another search, if this schedule frees money in constrained years or is not steady."""
        goal = minimum.goal
        if goal.constant or goal.settled is not None:
            return None
        # A year may be short only because the minimum schedule lets the epidemic grow in the years before it.
        later = minimum.constrained & np.maximum.accumulate(~minimum.constrained)
        if goal.budget and later.any():
            opened = np.where(later[:, None], self.lower_bounds(goal), schedule)
            run = self.runner.reported(opened)
            freed = later & (run.yearly("cost").mean(axis=0) < (1 - 2 * _NO_ROOM) * goal.budget.usable)
            if freed.any():
                constrained = minimum.constrained & ~freed
                return replace(
                    minimum,
                    goal=replace(goal, pace=self._pace(goal, run, constrained)),
                    schedule=np.where(freed[:, None], opened, minimum.schedule),
                    constrained=constrained,
                    prices=Prices(np.where(freed, goal.cost_penalty, minimum.prices.by_year)),
                )
        if goal.targets or not goal.pace or not (pace := goal.pace.steadier(schedule, self.today[0], self._gradual)):
            return None
        return replace(minimum, goal=replace(goal, pace=pace))

    def _constraints(self, goal: Goal, controls: Parameterisation) -> list[Constraint]:
        money = self._accounts.limits(goal.budget, controls.budget_weights(goal.budget)) if goal.budget else []
        return money + self._other_limits(goal)

    def _other_limits(self, goal: Goal) -> list[Constraint]:
        return goal.targets + goal.further

    def _shifts(self, goal: Goal, limits: Sequence[Constraint], schedule: np.ndarray) -> np.ndarray:
        """By how much each limit's value over the training draws exceeds the posterior's.

        Targets are set on the tuning draws, so that the reported ones can check them. Totals are stated against the
        reported status quo, so they are set on those.
        """
        if not limits:
            return np.empty(0)
        training = self.runner.training(schedule, goal.shock)
        totals = [_is_total(limit) for limit in limits]
        reported = self.runner.reported(schedule, goal.shock) if any(totals) else training
        tuning = training if all(totals) else self._project(schedule, shocked(self._samples.tuning, goal.shock))
        shifts = [
            value(limit, training, self._samples.mass) - value(limit, reported if total else tuning)
            for limit, total in zip(limits, totals, strict=True)
        ]
        return np.nan_to_num(shifts)

    def _prices(
        self, minimum: Solution, controls: Parameterisation, limits: list[Constraint], search: DrawSolution
    ) -> Prices:
        shadows = np.nan_to_num(search.constraints["shadow_price"].to_numpy())
        count = len(limits) - len(self._other_limits(minimum.goal))
        others = list(zip(limits[count:], shadows[count:], strict=True))
        gains = -shadows[:count]
        weights = controls.budget_weights(minimum.goal.budget) if minimum.goal.budget else None
        if weights is None:
            return Prices(minimum.prices.by_year + gains.sum(), float(gains[1:].sum()), others)
        return Prices(minimum.prices.by_year + gains @ weights, 0.0, others)

    def _search(
        self,
        goal: Goal,
        controls: Parameterisation,
        limits: Sequence[Constraint],
        draws: pd.DataFrame,
        guess: np.ndarray,
        mass: np.ndarray | None = None,
    ) -> DrawSolution:
        """One optimisation over some draws, with the limits as given."""
        given = {"params": self._costed.params, "uncertain": self._project.columns, "like": self._costed.compiled}
        problem = self._problem(goal, controls, limits, **given)
        self._costed.compiled = problem
        search = optimize_draws(
            problem,
            self._project.inputs(controls.offset, draws),
            guess=controls.unknowns(guess),
            tolerance=STEP_TOLERANCE,
            tail=self.tail,
            mass=mass,
            steps=self._steps,
            firm=len(limits) - len(self._other_limits(goal)),
        )
        self._steps = search.steps
        return search

    def _problem(
        self, goal: Goal, controls: Parameterisation, limits: Sequence[Constraint], **options: Any
    ) -> YearlyProblem:
        dates = self._spec.dates
        ranges = zip(controls.indices, controls.lowest, controls.highest, strict=True)
        problem = YearlyProblem(
            controls.basis,
            self._costed.model,
            {self._costed.controls[index]: (lowest, highest) for index, lowest, highest in ranges},
            dates.until,
            minimize=goal.objective + self._accounts.weighted(goal.cost_penalty),
            subject_to=limits,
            start=dates.start,
            intervals=dates.until - dates.start,
            control_intervals=[dates.start, *(dates.start + year for year in controls.knots[1:])],
            **options,
        )
        controls.restrict(problem)
        return problem


def _is_total(limit: Constraint) -> bool:
    return all(part.kind == "integral" for part in limit.term.parts)


def _moved(limit: Constraint, shift: float) -> Constraint:
    return replace(limit, bound=limit.bound + shift)
