"""From a country's fit and some settings to a plan."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, warn
from hivctl.dynamics import Model, derived_outputs
from hivctl.planning.country import CountryFit
from hivctl.planning.plan import _extras, _findings, _scenarios
from hivctl.planning.plan._assumptions import assumptions
from hivctl.planning.plan._checks import Check, checks, passes
from hivctl.planning.plan._economy import calendar
from hivctl.planning.plan._levers import chosen_levers
from hivctl.planning.plan._own import read_schedule
from hivctl.planning.plan._planner import Found, Planner
from hivctl.planning.plan._result import Plan
from hivctl.planning.plan._settings import PlanSettings, parse_settings


def plan(fit: CountryFit | Plan, *, progress: Callable[[str], None] | None = None, **settings: Any) -> Plan:
    """Find the best yearly levels of PrEP, testing and treatment across a country's posterior.

    By default: the fewest discounted DALYs over 20 years for 1.15 times status-quo spending. The main settings are
    `budget` (a multiple) or `amount` (dollars), `objective`, `years`, `levers`, `costs`, `growth`, `targets`,
    `risk`, `shock`, `schedule`, `frontier`, `combinations` and `information`; docs/guides/schedule.md has them all.
    A plan that is infeasible or fails a check is returned with `trusted` false, and `warnings` says why.
    `progress` is called with a short line at each stage. An earlier plan stands for its fit, not its settings.
    """
    fit = fit.fit if isinstance(fit, Plan) else fit
    if not isinstance(fit, CountryFit):
        raise InputError(
            f"plan needs a country's fit, not {type(fit).__name__}. Get one with hivctl.fit_country(name)."
        )
    asked, say = parse_settings(settings), progress or (lambda line: None)
    asked = asked.model_copy(update={"seed": fit.fit.seed if asked.seed is None else asked.seed})
    check_plan(asked, fit.model, fit.last_year)
    say("Projecting the status quo")
    result = _Job(fit, Planner(fit, asked), say).result()
    if not result.trusted:
        warn(f"The plan for {fit.name} is not to be trusted. {result.warnings[0]}")
    return result


def check_plan(settings: PlanSettings, model: Model, last_year: int) -> None:
    """Refuse settings that cannot work with this model and data, before any long work starts."""
    levers, dates, targets = chosen_levers(settings, model), calendar(settings, last_year), settings.targets
    if "aids_deaths" not in derived_outputs(model) | model.outputs:
        raise InputError(
            f"A plan counts AIDS deaths, so model {model.name!r} must say which deaths have other causes: "
            "model.declare(mortality=...)."
        )
    for name, roles in (("diagnosed", ["diagnosed"]), ("on_art", ["diagnosed", "on_art"])):
        if targets and getattr(targets, name) and not all(getattr(model.roles, role) for role in roles):
            raise InputError(
                f"Model {model.name!r} does not follow diagnosis and ART. Remove targets.{name}, or use cascade."
            )
    if settings.schedule is not None:
        read_schedule(settings.schedule, levers, dates)


class _Job:
    """The searches that one plan needs, in order."""

    def __init__(self, fit: CountryFit, planner: Planner, say: Callable[[str], None]) -> None:
        self.fit, self.planner, self.settings = fit, planner, planner.settings
        goal = planner.accounts.goal()
        say("Planning on the best fit")
        self.best_fit = planner.on_best_fit(goal)
        say(f"Planning across {len(planner.training)} draws")
        optimal = planner.solve(goal, self.best_fit)
        say("Finding the best constant plan")
        self.constant = planner.solve(replace(goal, constant=True), optimal.schedule)
        self.optimal = self._better(optimal)
        self.checks = [self._converged(), *checks(planner, self.optimal, self.constant)]
        self.runs = {
            "status_quo": (planner.today, planner.accounts.status_quo),
            "constant": (self.constant.schedule, self.constant.run),
            "optimal": (self.optimal.schedule, self.optimal.run),
        }
        self.tables: dict[str, pd.DataFrame] = {}
        self._add_extras(say)

    def result(self) -> Plan:
        planner, accounts, goal = self.planner, self.planner.accounts, self.optimal.goal
        scenarios = {name: _scenarios.outcome(accounts, run) for name, (_, run) in self.runs.items()}
        schedules = {name: _scenarios.schedule_table(planner.economy, *pair) for name, pair in self.runs.items()}
        warnings = [check.fault for check in self.checks if not check.passed]
        if planner.lost:
            warnings.append(f"{planner.lost} draws could not be projected, and are left out.")
        rows = [(check.name, check.value, check.limit, check.passed) for check in self.checks]
        return Plan(
            fit=self.fit,
            settings=self.settings,
            budget=accounts.size(goal.money) if self.settings.limited else scenarios["optimal"]["cost"],
            scenarios=scenarios,
            schedules=schedules,
            trajectories=_scenarios.trajectories(planner.economy, {name: run for name, (_, run) in self.runs.items()}),
            tables=self.tables,
            checks=pd.DataFrame(rows, columns=["check", "value", "limit", "passed"]),
            assumptions=assumptions(planner),
            findings=self._findings(scenarios, schedules),
            warnings=warnings,
        )

    def _better(self, optimal: Found) -> Found:
        """A constant plan is a schedule too. It is taken if it does better, or if only it passes the checks."""
        planner, constant = self.planner, self.constant
        if not passes(planner, constant):
            return optimal
        if not passes(planner, optimal):
            optimal = planner.solve(planner.accounts.goal(), constant.schedule)
        if planner.score(optimal.goal, constant.run) < planner.score(optimal.goal, optimal.run):
            return replace(optimal, schedule=constant.schedule, run=constant.run)
        return optimal

    def _converged(self) -> Check:
        fault = "The fit has not converged, so neither the schedule nor its intervals can be relied on."
        return Check("the fit converged", float(not self.fit.converged), 0, fault)

    def _add_extras(self, say: Callable[[str], None]) -> None:
        planner, settings, optimal = self.planner, self.settings, self.optimal
        if settings.schedule is not None:
            own = read_schedule(settings.schedule, planner.economy.ranges, planner.dates)
            self.runs["own"] = own, planner.run(own)
        if settings.shock:
            say("Planning the recovery from the shock")
            runs, found = _extras.recovery(planner, optimal)
            self.runs |= runs
            self.tables["shock"] = _extras.shock_table({k: run for k, (_, run) in self.runs.items()}, planner.dates.end)
            self.checks += [
                check._replace(name=f"recovery: {check.name}", fault=f"After the shock: {check.fault}")
                for check in checks(planner, found)
            ]
        if settings.frontier_budgets:
            self.tables["frontier"] = _extras.frontier(planner, optimal.schedule, say)
        if settings.combinations:
            self.tables["combinations"] = _extras.combinations(planner, optimal, say)
        if settings.information and not optimal.search.nearest:
            self.tables["information"] = _extras.information(planner, optimal, say)

    def _findings(self, scenarios: dict[str, Any], schedules: dict[str, pd.DataFrame]) -> list[str]:
        planner, optimal = self.planner, self.optimal
        extras = list(_findings.extras(planner, self.tables, scenarios))
        if optimal.search.nearest:
            faults = [check.fault for check in checks(planner, optimal) if not check.passed]
            return [*faults, "The schedule shown is the one that comes nearest.", *extras]
        rival = None if self.best_fit is None or self.settings.risk == "best_fit" else planner.run(self.best_fit)
        return [
            _findings.headline(planner, scenarios["optimal"]),
            *_findings.margin(planner, optimal),
            *_findings.cut(planner, schedules),
            *_findings.levers(planner, optimal),
            *_findings.caveat(planner, optimal),
            *_findings.rivals(planner, optimal, None if self.constant.search.nearest else self.constant, rival),
            *extras,
            *([_findings.verified(planner, optimal)] if np.all([check.passed for check in self.checks]) else []),
        ]
