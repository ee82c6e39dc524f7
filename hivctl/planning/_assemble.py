"""Gathering what was found into a `Plan`, or one scenario into a `Score`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivctl.country import CountryFit
from hivctl.planning import _cost_effectiveness, _findings, _tables, _today
from hivctl.planning._accounts import Accounts
from hivctl.planning._appendix import assumptions, method_notes
from hivctl.planning._baseline import Baseline
from hivctl.planning._course import advised
from hivctl.planning._finances import Envelope, Finances
from hivctl.planning._margins import BreakEven, Margins, NearTie
from hivctl.planning._result import Plan, Score
from hivctl.planning._scenarios import Answers
from hivctl.planning._solution import Check, Scenario, Solution, checks
from hivctl.planning._specification import Specification

# Fitting a schedule to each year's budget changes its objective by less than this share.
_METHODS_AGREE = 0.005
_WITH_TODAYS_MONEY = ("status_quo", "reallocated", "shock_status_quo")
# These are held to the plan's total, so what they leave of it is shown.
_HELD_TO_THE_TOTAL = ("optimal", "constant", "pro_rata", "art_protected")


class Assembly:
    """`checks` and `notes` are those that hold whatever the schedule."""

    def __init__(
        self,
        fit: CountryFit,
        spec: Specification,
        baseline: Baseline,
        accounts: Accounts,
        finances: Finances,
        notes: list[str],
    ) -> None:
        self._fit = fit
        self._spec = spec
        self._accounts = accounts
        self._finances = finances
        self._usual = Scenario(spec.today, accounts.status_quo)
        self._today = _today.table(fit, baseline, _tables.schedule(spec, accounts, self._usual))
        self._fit_checks = _fit_checks(fit)
        self._today_checks = list(_today.checks(fit, spec, self._today))
        self.checks = self._fit_checks + self._today_checks
        self.notes = [*notes, *_today.cautions(fit, spec, self._today)]

    def score(
        self, scenario: Scenario, done: Sequence[Check], notes: Sequence[str], solution: Solution | None = None
    ) -> Score:
        """One scenario beside the status quo. It is the optimum if it comes with its `solution`."""
        spec = self._spec
        name = "own" if solution is None else "optimal"
        envelope = self._envelope(name, scenario)
        seen = self._accounts.ledger(scenario.run)
        allocation = _tables.allocation(spec, self._accounts, {name: scenario}).drop(columns=["scenario", "region"])
        shown = [each.shown for each in spec.mechanisms]
        available = self._finances.available
        money = {
            "year": list(spec.dates.years),
            "programmes": seen.usd.sum(axis=1),
            "support": envelope.support.sum(axis=1),
            "envelope": self._finances.as_today.total if available is None else available,
        }
        if solution is not None:
            notes = [*notes, *self._finances.unused(envelope, seen.usd)]
            money["envelope"] = self._gap(solution, None)["available"].to_numpy()
        done = [*self._fit_checks, *done, *self._today_checks]
        return Score(
            allocation=allocation.assign(level=scenario.schedule[:, shown].ravel()),
            money=pd.DataFrame(money),
            yearly=_tables.yearly(spec, {name: scenario}, self._usual).drop(columns="scenario"),
            totals=_tables.over_the_plan(scenario, self._usual),
            trusted=all(check.passed for check in done),
            warnings=[*(check.fault for check in done if not check.passed), *self.notes, *notes],
        )

    def plan(self, answers: Answers, margins: Margins, steps: np.ndarray) -> Plan:
        """The plan. `steps` are the parts of each programme's cost-effectiveness."""
        spec = self._spec
        accounts = self._accounts
        finances = self._finances
        optimal = answers.optimal
        runs = answers.scenarios
        scenarios = _tables.outcomes(accounts, runs)
        comparisons = _tables.comparisons(accounts, runs)
        tables = self._studies(answers)
        losing_art = _tables.losing_art(accounts, optimal.scenario)
        missing = {each.name: _findings.unmeasured(self._fit.data.labelled, each) for each in spec.programmes}
        cost_effectiveness = _cost_effectiveness.table(spec, steps)

        faults = [check.fault for check in checks(accounts, optimal) if not check.passed]
        ties: list[NearTie] = []
        if faults and (optimal.infeasible or optimal.search is None):
            shown = "is the one that comes nearest"
            if optimal.nearest is not None:
                shown = "comes nearly as close, and leaves out spending that would hardly help"
            findings = [*faults, f"The schedule shown {shown}."]
            conclusions = _tables.conclusions(spec, [], [], missing)
        else:
            break_evens = margins.break_evens()
            ties = margins.near_ties()
            findings = [
                _findings.headline(spec.settings, spec.dates.years, scenarios),
                *_main_findings(spec, accounts, answers, comparisons, losing_art, break_evens),
            ]
            findings += _findings.cautions(spec.programmes, missing)
            conclusions = _tables.conclusions(spec, margins.conclusions(), break_evens, missing)
        findings += _findings.own_schedules(list(spec.own_schedules), scenarios)
        findings += _findings.studies(spec, tables, scenarios)

        done = [*self._fit_checks, *answers.checks, *_collocation_checks(spec, answers, margins), *self._today_checks]
        envelope = self._envelope("optimal", optimal.scenario)
        spent = accounts.ledger(optimal.run).usd
        funding = self._gap(optimal, runs.get("targets"))
        total = funding["available"].to_numpy() if optimal.goal.budget else spent.sum(1) + envelope.support.sum(1)
        cautions = [*answers.notes, *finances.unused(envelope, spent), *self.notes]
        return Plan(
            fit=self._fit,
            settings=spec.asked,
            budget=optimal.goal.budget.total if optimal.goal.budget else scenarios["optimal"]["cost"],
            scenarios=scenarios,
            own_scenarios=list(spec.own_schedules),
            schedules={name: _tables.schedule(spec, accounts, each) for name, each in runs.items()},
            trajectories=_tables.trajectories(spec, runs),
            yearly=_tables.yearly(spec, runs, self._usual),
            tables=tables,
            checks=pd.DataFrame(
                [(check.name, check.value, check.limit, check.passed) for check in done],
                columns=["check", "value", "limit", "passed"],
            ),
            assumptions=assumptions(spec, self._fit.model),
            findings=findings,
            warnings=[*(check.fault for check in done if not check.passed), *cautions],
            programmes=[*spec.programmes, *finances.today.support],
            allocation=_tables.allocation(spec, accounts, runs),
            lines=pd.concat([self._lines(name, each) for name, each in runs.items()], ignore_index=True),
            whole=finances.whole(total),
            spending=finances.today.matching,
            funding=funding,
            cost_effectiveness=cost_effectiveness,
            comparisons=comparisons,
            conclusions=advised(conclusions, cost_effectiveness),
            ties=pd.DataFrame(ties, columns=list(NearTie._fields)),
            today=self._today,
            losing_art=losing_art,
            marginal_gain=optimal.gain_per_dollar if optimal.goal.budget else None,
            method_notes=method_notes(spec, accounts, answers, margins),
            draws={name: _tables.totals(accounts, each) for name, each in runs.items()},
        )

    def _envelope(self, name: str, scenario: Scenario) -> Envelope:
        """A scenario has the plan's support, unless it has today's money, or its cost is what is sought."""
        finances = self._finances
        if name in _WITH_TODAYS_MONEY:
            return finances.as_today
        if name == "targets" or (self._spec.settings.objective == "cost" and name not in self._spec.own_schedules):
            return finances.needed_for(self._accounts.ledger(scenario.run).usd.sum(axis=1))
        return finances.envelope() or finances.as_today

    def _lines(self, name: str, scenario: Scenario) -> pd.DataFrame:
        spec = self._spec
        usd = pd.DataFrame(self._accounts.ledger(scenario.run).usd, list(spec.dates.years), spec.names)
        whole = name in _HELD_TO_THE_TOTAL and self._finances.basis in ("total", "funding")
        lines = self._finances.lines(
            usd.loc[:, [each.shown for each in spec.mechanisms]], self._envelope(name, scenario), whole
        )
        lines.insert(0, "scenario", name)
        return lines

    def _gap(self, optimal: Solution, cheapest: Scenario | None) -> pd.DataFrame:
        """The need is the status quo's, or the least that meets the targets."""
        need = self._finances.as_today
        if cheapest or optimal.goal.least_cost:
            need = self._envelope("targets", cheapest or optimal.scenario)
        budget = optimal.goal.budget
        return self._finances.gap(need.total, budget.by_year / self._accounts.discounts if budget else None)

    def _studies(self, answers: Answers) -> dict[str, pd.DataFrame]:
        spec = self._spec
        accounts = self._accounts
        tables = {}
        if answers.support:
            solutions = {"in proportion": answers.optimal, **answers.support}
            envelopes = {rule: self._finances.envelope(rule) or self._finances.as_today for rule in solutions}
            support = {rule: each.support.sum(axis=1) for rule, each in envelopes.items()}
            tables["support"] = _tables.support_table(accounts, solutions, support)
        if spec.settings.shock:
            tables["shock"] = _tables.shock_table(answers.scenarios)
        if answers.frontier:
            tables["frontier"] = _tables.frontier_table(accounts, answers.frontier, answers.scenarios)
            tables["ladder"] = _tables.ladder(spec, accounts, answers.frontier)
        if answers.combinations:
            tables["combinations"] = _tables.combinations_table(accounts, answers.combinations, self._usual)
        if answers.information is not None:
            tables["information"] = answers.information
        return tables


def _fit_checks(fit: CountryFit) -> list[Check]:
    unsettled = "The fit has not converged, so neither the schedule nor its intervals can be relied on."
    astray = (
        f"The fit does not follow its data, so the plan is not one for {fit.name}. Check the data, or use a model "
        "that can follow them."
    )
    return [
        Check("the fit converged", float(not fit.converged), 0, unsettled),
        Check("the fit follows its data", float(not fit.follows_data), 0, astray),
        Check("the fit keeps near its priors", float(len(fit.conflicts)), 0, " ".join(fit.conflicts)),
        Check("the groups at most risk have data", float(bool(fit.unknown_groups)), 0, fit.unknown_groups),
    ]


def _collocation_checks(spec: Specification, answers: Answers, margins: Margins) -> list[Check]:
    """A plan for the best fit alone has been found by two methods, which must agree."""
    if spec.settings.risk != "best_fit" or answers.best_fit is None:
        return []
    shortfall = margins.shortfall_from(answers.best_fit.schedule)
    fault = f"The schedule is not the best: direct collocation finds one that does {shortfall:.1%} better."
    return [Check("shortfall from direct collocation", shortfall, _METHODS_AGREE, fault)]


def _main_findings(
    spec: Specification,
    accounts: Accounts,
    answers: Answers,
    comparisons: Mapping[str, Any],
    losing_art: Mapping[str, Any],
    break_evens: Sequence[BreakEven],
) -> list[str]:
    optimal = answers.optimal
    budget = optimal.goal.budget
    cost = float(accounts.cost(optimal.run, optimal.scenario.waived).mean())
    is_cut = budget is not None and budget.total < (1 - _tables.SAME_MONEY) * accounts.usual
    return [
        *_findings.art(losing_art, is_cut),
        *_findings.value_for_money(spec.settings, comparisons),
        *_findings.margin(spec, optimal, cost),
        *_findings.unfunded(spec.programmes, optimal, break_evens),
        *_findings.caveats(spec, optimal),
    ]
