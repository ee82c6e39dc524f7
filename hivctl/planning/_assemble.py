"""Gathering what was found into a `Plan`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hivctl.country import CountryFit
from hivctl.planning import _findings, _tables, _today
from hivctl.planning._accounts import Accounts
from hivctl.planning._appendix import assumptions, method_notes
from hivctl.planning._baseline import Baseline
from hivctl.planning._margins import BreakEven, Margins
from hivctl.planning._result import Plan
from hivctl.planning._scenarios import Answers
from hivctl.planning._solution import Check, checks
from hivctl.planning._specification import Specification

# Fitting a schedule to each year's budget changes its objective by less than this share.
_METHODS_AGREE = 0.005


def assemble(
    fit: CountryFit,
    spec: Specification,
    baseline: Baseline,
    accounts: Accounts,
    answers: Answers,
    margins: Margins,
    notes: list[str],
) -> Plan:
    """The plan, with `notes` among its warnings."""
    optimal = answers.optimal
    runs = answers.scenarios
    usual = runs["status_quo"]
    scenarios = {name: _tables.outcome(accounts, each, usual) for name, each in runs.items()}
    schedules = {name: _tables.schedule(spec, accounts, each) for name, each in runs.items()}
    comparisons = _tables.comparisons(accounts, runs)
    tables = _studies(spec, accounts, answers)
    today = _today.table(fit, baseline, schedules["status_quo"])
    losing_art = _tables.losing_art(accounts, optimal.scenario)
    missing = {each.name: _findings.unmeasured(fit.data.labelled, each) for each in spec.programmes}

    faults = [check.fault for check in checks(accounts, optimal) if not check.passed]
    if faults and (optimal.infeasible or optimal.search is None):
        shown = "is the one that comes nearest"
        if optimal.nearest is not None:
            shown = "comes nearly as close, and leaves out spending that would hardly help"
        findings = [*faults, f"The schedule shown {shown}."]
        conclusions = _tables.conclusions(spec, [], [], missing)
    else:
        break_evens = margins.break_evens()
        findings = _main_findings(spec, accounts, answers, comparisons, losing_art, break_evens)
        findings += _findings.cautions(spec.programmes, missing)
        conclusions = _tables.conclusions(spec, margins.conclusions(), break_evens, missing)
    if answers.own_ratios is not None:
        findings += _findings.own_schedule(spec, scenarios, answers.own_ratios)
    findings += _findings.studies(spec, tables, scenarios)

    done = [
        *_fit_checks(fit),
        *answers.checks,
        *_collocation_checks(spec, answers, margins),
        *_today.checks(fit, spec, today),
    ]
    cautions = [*answers.doubts, *_today.cautions(fit, spec, today), *notes]
    return Plan(
        fit=fit,
        settings=spec.settings,
        budget=optimal.goal.budget.total if optimal.goal.budget else scenarios["optimal"]["cost"],
        scenarios=scenarios,
        schedules=schedules,
        trajectories=_tables.trajectories(spec, runs),
        tables=tables,
        checks=pd.DataFrame(
            [(check.name, check.value, check.limit, check.passed) for check in done],
            columns=["check", "value", "limit", "passed"],
        ),
        assumptions=assumptions(spec, fit.model),
        findings=findings,
        warnings=[*(check.fault for check in done if not check.passed), *cautions],
        programmes=spec.programmes,
        allocation=_tables.allocation(spec, accounts, runs),
        comparisons=comparisons,
        conclusions=conclusions,
        today=today,
        losing_art=losing_art,
        marginal_gain=optimal.gain_per_dollar if optimal.goal.budget else None,
        method_notes=method_notes(spec, accounts, answers, margins),
        draws={name: _tables.totals(accounts, each) for name, each in runs.items()},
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
        _findings.headline(spec, cost, accounts.usual, comparisons),
        *_findings.art(losing_art, is_cut),
        *_findings.value_for_money(spec.settings, comparisons),
        *_findings.margin(spec, optimal, cost),
        *_findings.unfunded(spec.programmes, optimal, break_evens),
        *_findings.caveats(spec, optimal),
    ]


def _studies(spec: Specification, accounts: Accounts, answers: Answers) -> dict[str, pd.DataFrame]:
    usual = answers.scenarios["status_quo"]
    tables = {}
    if spec.settings.shock:
        tables["shock"] = _tables.shock_table(answers.scenarios)
    if answers.frontier:
        tables["frontier"] = _tables.frontier_table(accounts, answers.frontier, usual)
        tables["ladder"] = _tables.ladder(spec, accounts, answers.frontier)
    if answers.combinations:
        tables["combinations"] = _tables.combinations_table(accounts, answers.combinations, usual)
    if answers.information is not None:
        tables["information"] = answers.information
    return tables
