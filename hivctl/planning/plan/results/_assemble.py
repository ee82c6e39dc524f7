"""Gathering what was found into a `Plan`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hivctl.country import CountryFit
from hivctl.planning.plan.inputs import Brief
from hivctl.planning.plan.problem import Accounts, Present
from hivctl.planning.plan.results import _findings, _scenarios, _tables, _today, _unmeasured
from hivctl.planning.plan.results._assumptions import assumptions
from hivctl.planning.plan.results._method_notes import method_notes
from hivctl.planning.plan.results._result import Plan
from hivctl.planning.plan.solution import Answers, BreakEven, Check, Margins, checks

# Fitting a schedule to each year's budget changes its objective by less than this share.
_METHODS_AGREE = 0.005


def assemble(
    fit: CountryFit,
    brief: Brief,
    now: Present,
    accounts: Accounts,
    answers: Answers,
    margins: Margins,
    notes: list[str],
) -> Plan:
    """The plan, with `notes` among its warnings."""
    optimal = answers.optimal
    runs = answers.scenarios
    usual = runs["status_quo"]
    scenarios = {name: _scenarios.outcome(accounts, each, usual) for name, each in runs.items()}
    schedules = {name: _tables.schedule(brief, accounts, each) for name, each in runs.items()}
    comparisons = _scenarios.comparisons(accounts, runs)
    tables = _studies(brief, accounts, answers)
    today = _today.table(fit, now, schedules["status_quo"])
    losing_art = _scenarios.losing_art(accounts, optimal.scenario)
    missing = {each.name: _unmeasured.unmeasured(fit.data.labelled, each) for each in brief.programmes}

    faults = [check.fault for check in checks(accounts, optimal) if not check.passed]
    if faults and (optimal.infeasible or optimal.search is None):
        shown = "is the one that comes nearest"
        if optimal.nearest is not None:
            shown = "comes nearly as close, and leaves out spending that would hardly help"
        findings = [*faults, f"The schedule shown {shown}."]
        conclusions = _tables.conclusions(brief, [], [], missing)
    else:
        break_evens = margins.break_evens()
        findings = _main_findings(brief, accounts, answers, comparisons, losing_art, break_evens)
        findings += _unmeasured.cautions(brief.programmes, missing)
        conclusions = _tables.conclusions(brief, margins.conclusions(), break_evens, missing)
    if answers.own_ratios is not None:
        findings += _findings.own_schedule(brief, scenarios, answers.own_ratios)
    findings += _findings.studies(brief, tables, scenarios)

    done = [
        *_fit_checks(fit),
        *answers.checks,
        *_collocation_checks(brief, answers, margins),
        *_today.checks(fit, brief, today),
    ]
    cautions = [*answers.doubts, *now.notes, *_today.cautions(fit, brief, today), *notes]
    return Plan(
        fit=fit,
        settings=brief.settings,
        budget=optimal.goal.budget.total if optimal.goal.budget else scenarios["optimal"]["cost"],
        scenarios=scenarios,
        schedules=schedules,
        trajectories=_tables.trajectories(brief, runs),
        tables=tables,
        checks=pd.DataFrame(
            [(check.name, check.value, check.limit, check.passed) for check in done],
            columns=["check", "value", "limit", "passed"],
        ),
        assumptions=assumptions(brief, fit.model),
        findings=findings,
        warnings=[*(check.fault for check in done if not check.passed), *cautions],
        programmes=brief.programmes,
        allocation=_tables.allocation(brief, accounts, runs),
        comparisons=comparisons,
        conclusions=conclusions,
        today=today,
        losing_art=losing_art,
        marginal_gain=optimal.gain_per_dollar if optimal.goal.budget else None,
        method_notes=method_notes(brief, accounts, answers, margins),
        draws={name: _scenarios.totals(accounts, each) for name, each in runs.items()},
    )


def _fit_checks(fit: CountryFit) -> list[Check]:
    unsettled = "The fit has not converged, so neither the schedule nor its intervals can be relied on."
    astray = (
        f"The fit does not follow its data, so the plan is not one for {fit.name}. Check the data, or use a model "
        "that can follow them."
    )
    return [
        Check("the fit converged", float(not fit.converged), 0, unsettled),
        Check("the fit follows its data", float(not fit.follows_data), 0, astray),
    ]


def _collocation_checks(brief: Brief, answers: Answers, margins: Margins) -> list[Check]:
    """A plan for the best fit alone has been found by two methods, which must agree."""
    if brief.settings.risk != "best_fit" or answers.best_fit is None:
        return []
    shortfall = margins.shortfall_from(answers.best_fit.schedule)
    fault = f"The schedule is not the best: direct collocation finds one that does {shortfall:.1%} better."
    return [Check("shortfall from direct collocation", shortfall, _METHODS_AGREE, fault)]


def _main_findings(
    brief: Brief,
    accounts: Accounts,
    answers: Answers,
    comparisons: Mapping[str, Any],
    losing_art: Mapping[str, Any],
    break_evens: Sequence[BreakEven],
) -> list[str]:
    optimal = answers.optimal
    budget = optimal.goal.budget
    cost = float(accounts.cost(optimal.run, optimal.scenario.waived).mean())
    is_cut = budget is not None and budget.total < (1 - _scenarios.SAME_MONEY) * accounts.usual
    return [
        _findings.headline(brief, cost, accounts.usual, comparisons),
        *_findings.art(losing_art, is_cut),
        *_findings.value_for_money(brief.settings, comparisons),
        *_findings.margin(brief, optimal, cost),
        *_findings.unfunded(brief.programmes, optimal, break_evens),
        *_findings.caveats(brief.programmes, optimal, answers.scenarios["status_quo"].schedule[0]),
    ]


def _studies(brief: Brief, accounts: Accounts, answers: Answers) -> dict[str, pd.DataFrame]:
    usual = answers.scenarios["status_quo"]
    tables = {}
    if brief.settings.shock:
        tables["shock"] = _scenarios.shock_table(answers.scenarios)
    if answers.frontier:
        tables["frontier"] = _scenarios.frontier_table(accounts, answers.frontier, usual)
        tables["ladder"] = _tables.ladder(brief, accounts, answers.frontier)
    if answers.combinations:
        tables["combinations"] = _scenarios.combinations_table(accounts, answers.combinations, usual)
    if answers.information is not None:
        tables["information"] = answers.information
    return tables
