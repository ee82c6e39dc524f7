"""Runs as the tables that a planner reads: schedules, each scenario's totals, and comparisons between scenarios."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivctl.planning._accounts import Accounts
from hivctl.planning._costed_model import TRAJECTORIES, YEARS_TOTALS
from hivctl.planning._equations import of_programme
from hivctl.planning._margins import BreakEven, Conclusion
from hivctl.planning._programme import Programme
from hivctl.planning._projection import Run
from hivctl.planning._settings import decision_years
from hivctl.planning._solution import Scenario, Solution, checks
from hivctl.planning._specification import Specification

_CONCLUSIONS = ["programme", "verdict", "path", "closes", "standing", "overturned_by", "no_data_on"]
_PRICES = ["unit_cost", "break_even", "worth_threshold"]
_OUTCOMES = ("infections", "deaths", "dalys")
# Each comparison changes one thing: its scenario, and the one that it is measured from.
COMPARISONS = {
    "money": ("optimal", "reallocated"),
    "money_pro_rata": ("pro_rata", "status_quo"),
    "choices": ("optimal", "pro_rata"),
    "choices_protected": ("optimal", "art_protected"),
    "choices_today": ("reallocated", "status_quo"),
}
# What a scenario averts in the plan's own years is found against each of these.
_BASELINES = ("status_quo", "art_protected", "reallocated")
_SHOCKS = {"shock_status_quo": "status_quo", "shock_unchanged": "optimal", "shock_recovery": "optimal"}
# Spending that differs by less than this share of the status quo's is the same money.
SAME_MONEY = 0.005


def schedule(spec: Specification, accounts: Accounts, scenario: Scenario) -> pd.DataFrame:
    """A row for each year: means over the year and the draws, each level, and each lever's median parameter."""
    run = scenario.run
    ledger = accounts.ledger(run)
    paid = _paid_for(spec)
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(run.years))
    for index in paid:
        for column in spec.mechanisms[index].columns:
            columns[column] += ledger.people[:, index]
    if "tests_for_treatment" in run.names:
        columns["tests"] += run.yearly("tests_for_treatment").mean(axis=0)
    volumes = {name: columns.pop(name) for name in list(columns) if name.endswith("_people")}
    if "on_art" in run.names:
        columns["people_on_art"] = ledger.people[:, spec.art].sum(axis=1)
        columns["art_coverage"] = columns["people_on_art"] / ledger.eligible[:, spec.art].sum(axis=1).clip(1e-300)
    for index, programme in paid.items():
        columns[f"{programme.name}_usd"] = ledger.usd[:, index]
    columns |= {"total_usd": ledger.usd.sum(axis=1), **volumes}
    for index, programme in paid.items():
        levels = scenario.schedule[:, index]
        # ART has a level worth showing only where its slots run short.
        if not programme.fixed and (not spec.art[index] or levels.min() < 1):
            columns[f"{programme.name}_level"] = levels
    for programme in paid.values():
        if (rate := of_programme("rate", programme.name)) in run.names:
            columns[f"{programme.name}_rate"] = np.median(run[rate][:, : run.years], axis=0)
    return pd.DataFrame(dict(columns), pd.Index(list(spec.dates.years), name="year"))


def allocation(spec: Specification, accounts: Accounts, scenarios: Mapping[str, Scenario]) -> pd.DataFrame:
    """Each programme's volume and spending, by scenario and year. A region's name is for its caller to fill in."""
    rows = []
    for name, scenario in scenarios.items():
        ledger = accounts.ledger(scenario.run)
        paid = _paid_for(spec)
        for year, people, usd in zip(spec.dates.years, ledger.people, ledger.usd, strict=True):
            rows += [(name, year, "", each.name, people[index], usd[index]) for index, each in paid.items()]
    return pd.DataFrame(rows, columns=["scenario", "year", "region", "programme", "people", "usd"])


def trajectories(spec: Specification, scenarios: Mapping[str, Scenario]) -> pd.DataFrame:
    """The median and 95% band of each output as each year starts. Infections and deaths are the year's totals."""
    years = np.arange(spec.dates.start, spec.dates.end + 1)
    tables = []
    for scenario, each in scenarios.items():
        names = [name for name in (*TRAJECTORIES, "reproduction_number") if name in each.run.names]
        values = np.array([_course(each.run, name).T for name in names])
        median, lower, upper = np.quantile(values, [0.5, 0.025, 0.975], axis=2).reshape(3, -1)
        labels = {"scenario": scenario, "year": np.tile(years, len(names)), "output": np.repeat(names, len(years))}
        tables.append(pd.DataFrame(labels | {"median": median, "lower": lower, "upper": upper}))
    return pd.concat(tables, ignore_index=True)


def _course(run: Run, name: str) -> np.ndarray:
    """(draw, year), to the year after the plan. If that one is not run, its total is the rate at its start."""
    course = run[name][:, : run.years + 1].copy()
    if name in YEARS_TOTALS:
        totals = np.diff(run[f"total_{name}"][:, : run.years + 2], axis=1)
        course[:, : totals.shape[1]] = totals
    return course


def yearly(spec: Specification, scenarios: Mapping[str, Scenario], usual: Scenario) -> pd.DataFrame:
    """Each year's totals, undiscounted and with children, and its mean number on ART, against the status quo."""

    def outputs(run: Run) -> dict[str, np.ndarray]:
        on_art = sum(run.yearly(of_programme("people", name)) for name in np.array(spec.names)[spec.art])
        return {name: run.yearly(f"plain_{name}") for name in _OUTCOMES} | {"on_art": np.asarray(on_art)}

    base = outputs(usual.run)
    tables = [
        pd.DataFrame(
            {"scenario": name, "year": list(spec.dates.years), "output": output} | _beside(values, base[output])
        )
        for name, scenario in scenarios.items()
        for output, values in outputs(scenario.run).items()
    ]
    return pd.concat(tables, ignore_index=True)


def over_the_plan(scenario: Scenario, usual: Scenario) -> pd.DataFrame:
    """As `yearly`, for all the plan's years together."""
    own, base = (
        np.transpose([each.run.yearly(f"plain_{name}").sum(axis=1) for name in _OUTCOMES]) for each in (scenario, usual)
    )
    return pd.DataFrame({"output": _OUTCOMES} | _beside(own, base))


def _beside(values: np.ndarray, usual: np.ndarray) -> dict[str, Any]:
    """The mean and 95% interval over the draws, and those of what is averted, draw by draw."""
    columns: dict[str, Any] = {}
    for names, draws in (
        (("mean", "lower", "upper"), values),
        (("averted", "averted_lower", "averted_upper"), usual - values),
    ):
        columns.update(zip(names, (draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)), strict=True))
    return columns


def support_table(accounts: Accounts, plans: Mapping[str, Solution], support: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """For each rule for support: dollars in an average year of the decision, and health over the plan, undiscounted."""
    years = np.isin(accounts.dates.years, decision_years(accounts.settings, accounts.dates.years))
    return pd.DataFrame(
        {
            "rule": rule,
            "support_usd": support[rule][years].mean(),
            "programmes_usd": accounts.ledger(solution.run).usd[years].sum(axis=1).mean(),
            **{name: solution.run.yearly(f"plain_{name}").sum(axis=1).mean() for name in _OUTCOMES},
            "fewer_on_art": losing_art(accounts, solution.scenario)["most_fewer"],
        }
        for rule, solution in plans.items()
    )


def ladder(spec: Specification, accounts: Accounts, plans: Mapping[float, Solution]) -> pd.DataFrame:
    """Each programme's volume and spending at each budget, in an average year of the decision."""
    years = np.isin(spec.dates.years, decision_years(spec.settings, spec.dates.years))
    rows = []
    for multiple, solution in plans.items():
        ledger = accounts.ledger(solution.run)
        people = ledger.people[years].mean(axis=0)
        usd = ledger.usd[years].mean(axis=0)
        rows += [(multiple, each.name, people[k], usd[k]) for k, each in _paid_for(spec).items()]
    return pd.DataFrame(rows, columns=["budget", "programme", "people", "usd"])


def conclusions(
    spec: Specification,
    solution: Sequence[Conclusion],
    break_evens: Sequence[BreakEven],
    missing: Mapping[str, list[str]],
) -> pd.DataFrame:
    """What the plan does with each programme, and how firmly. Only those that get nothing have break-even prices."""
    prices = {each.index: (each.enters, each.worth) for each in break_evens}
    rows = []
    for each in solution:
        programme = spec.programmes[each.index]
        standing = (programme.name, *each.course, _standing(each), ", or ".join(each.overturned_by))
        gaps = " or ".join(missing[programme.name])
        rows.append((*standing, gaps, programme.price, *prices.get(each.index, (np.nan, np.nan))))
    return pd.DataFrame(rows, columns=[*_CONCLUSIONS, *_PRICES])


def _standing(conclusion: Conclusion) -> str:
    if conclusion.by_rule:
        return "by rule"
    if conclusion.close:
        return "close"
    return "depends" if conclusion.overturned_by else "holds"


def _paid_for(spec: Specification) -> dict[int, Programme]:
    """The programmes that tables list, by their columns in a schedule."""
    return {index: each.programme for index, each in enumerate(spec.mechanisms) if each.shown}


def spread(values: np.ndarray) -> dict[str, float]:
    """The mean and the 95% interval."""
    lower, upper = np.quantile(values, [0.025, 0.975])
    return {"mean": float(values.mean()), "lower": float(lower), "upper": float(upper)}


def totals(accounts: Accounts, scenario: Scenario) -> pd.DataFrame:
    """Each draw's cost and health, as the budget and the objective count them."""
    cost = {"cost": accounts.cost(scenario.run, scenario.waived)}
    return pd.DataFrame(cost | {name: scenario.run[name][:, -1] for name in _OUTCOMES})


def outcome(accounts: Accounts, scenario: Scenario, usual: Scenario) -> dict[str, Any]:
    """One scenario's block of the summary. Differences from the status quo are taken draw by draw."""
    run = scenario.run
    own = totals(accounts, scenario)
    change = own - totals(accounts, usual)
    extra = change["cost"].to_numpy()
    averted = {name: 0.0 - change[name].to_numpy() for name in _OUTCOMES}
    net_cost = run.term(accounts.all_spending) - usual.run.term(accounts.all_spending)
    spent = sum(run.yearly(of_programme("usd", each.name)).sum(axis=1) for each in accounts.spec.programmes)
    plain = {name: spread(values) for name, values in _undiscounted(run).items()}
    block = {name: float(own[name].mean()) for name in own} | {
        "intervals": {name: spread(own[name].to_numpy()) for name in own},
        "extra_cost": spread(extra),
        "averted": {name: spread(values) for name, values in averted.items()},
        "net_benefit": spread(accounts.settings.threshold * averted["dalys"] - net_cost),
        "later_cost": float(accounts.later(run).mean()),
        "undiscounted": {"spending": spread(np.asarray(spent))} | plain,
    }
    return with_cost_per_daly(block)


def outcomes(accounts: Accounts, scenarios: Mapping[str, Scenario]) -> dict[str, dict[str, Any]]:
    """Each scenario's `outcome`, with what it averts against each baseline in the plan's years, not discounted."""
    health = {name: _undiscounted(each.run) for name, each in scenarios.items()}
    blocks = {name: outcome(accounts, each, scenarios["status_quo"]) for name, each in scenarios.items()}
    for name, block in blocks.items():
        block["undiscounted"]["averted"] = {
            baseline: {each: spread(health[baseline][each] - health[name][each]) for each in _OUTCOMES}
            for baseline in _BASELINES
        }
    return blocks


def _undiscounted(run: Run) -> dict[str, np.ndarray]:
    return {name: run.yearly(f"plain_{name}").sum(axis=1) for name in _OUTCOMES}


def with_cost_per_daly(block: dict[str, Any]) -> dict[str, Any]:
    """A scenario's block with its ratio, if it costs more and averts more than the status quo."""
    extra = block["extra_cost"]["mean"]
    dalys = block["averted"]["dalys"]["mean"]
    return block | {"cost_per_daly_averted": extra / dalys if dalys > 0 and extra > 0 else None}


def comparisons(accounts: Accounts, scenarios: Mapping[str, Scenario]) -> dict[str, dict[str, Any]]:
    """What the money does and what the choices do, discounted."""
    found = {}
    for name, (one, other) in COMPARISONS.items():
        run = scenarios[one].run
        base = scenarios[other].run
        comparison = {
            "scenario": one,
            "against": other,
            "extra_spending": spread(run.term(accounts.spending) - base.term(accounts.spending)),
            "later_cost": spread(accounts.later(run) - accounts.later(base)),
            "averted": {outcome: spread(base[outcome][:, -1] - run[outcome][:, -1]) for outcome in _OUTCOMES},
        }
        found[name] = with_prices(comparison, accounts.usual)
    return found


def with_prices(comparison: dict[str, Any], usual: float) -> dict[str, Any]:
    """A comparison with its costs per DALY, if its money differs. For a cut they are the saving per DALY added."""
    extra = comparison["extra_spending"]["mean"]
    dalys = comparison["averted"]["dalys"]["mean"]
    priced = abs(extra) > SAME_MONEY * usual and dalys * extra > 0
    return comparison | {
        "cost_per_daly": extra / dalys if priced else None,
        "cost_per_daly_with_later": (extra + comparison["later_cost"]["mean"]) / dalys if priced else None,
    }


def losing_art(accounts: Accounts, scenario: Scenario) -> dict[str, Any]:
    """How many are taken off ART in all, and the most by which those on it fall short of the status quo's."""
    run = scenario.run
    ledger = accounts.ledger(run)
    rationed = np.array(accounts.dates.years)[accounts.spec.rationed(scenario.schedule)]
    if not len(rationed):
        return {"taken_off": 0.0, "most_fewer": 0.0, "worst_year": None, "years": []}
    fewer = (accounts.usual_ledger.people - ledger.people)[:, accounts.spec.art].sum(axis=1)
    taken_off = fewer.max()
    if "taken_off_and_plhiv" in run.names:
        taken_off = run.yearly("taken_off_and_plhiv").mean(axis=0).sum() - ledger.eligible[:, accounts.spec.art].sum()
    return {
        "taken_off": float(max(taken_off, 0)) if taken_off >= 1 else 0.0,
        "most_fewer": float(max(fewer.max(), 0)),
        "worst_year": accounts.dates.start + int(fewer.argmax()),
        "years": rationed.tolist(),
    }


def shock_table(scenarios: Mapping[str, Scenario]) -> pd.DataFrame:
    """What the shock adds in each of its scenarios, within the plan's years and not discounted."""
    rows = []
    for name, calm in _SHOCKS.items():
        for outcome in _OUTCOMES:
            added = scenarios[name].run.yearly(f"plain_{outcome}") - scenarios[calm].run.yearly(f"plain_{outcome}")
            rows.append({"scenario": name, "compared_with": calm, "added": outcome, **spread(added.sum(axis=1))})
    return pd.DataFrame(rows)


def frontier_table(
    accounts: Accounts, plans: Mapping[float, Solution], scenarios: Mapping[str, Scenario]
) -> pd.DataFrame:
    """The best health for each budget. `icer` is dollars per DALY averted since the trusted budget before.

    What is `averted` is against the status quo. What is averted `by_money` is against the best use of today's.
    """
    usual = scenarios["status_quo"]
    today = plans[1.0].run if 1.0 in plans else scenarios["reallocated"].run
    rows = []
    for multiple, solution in plans.items():
        margin = 1 / solution.gain_per_dollar if solution.gain_per_dollar > 0 else np.nan
        row = {"budget": multiple, **_alternative(accounts, solution, usual), "marginal_cost": margin}
        for name in _OUTCOMES:
            change = spread(today[name][:, -1] - solution.run[name][:, -1])
            row |= {f"{name}_by_money": change.pop("mean")} | {f"{name}_by_money_{end}": change[end] for end in change}
        rows.append(row | {"fewer_on_art": losing_art(accounts, solution.scenario)["most_fewer"]})
    table = pd.DataFrame(rows)
    steps = table.loc[table["trusted"], ["cost", "dalys_averted"]].diff()
    moved = (steps["dalys_averted"] > 0) & (steps["cost"] > SAME_MONEY * accounts.usual)
    return table.assign(icer=(steps["cost"] / steps["dalys_averted"]).where(moved))


def combinations_table(accounts: Accounts, plans: Mapping[tuple[str, ...], Solution], usual: Scenario) -> pd.DataFrame:
    """The same goal with each set of programmes."""
    return pd.DataFrame(
        {"levers": " + ".join(titles), **_alternative(accounts, solution, usual), "count": len(titles)}
        for titles, solution in plans.items()
    )


def _alternative(accounts: Accounts, solution: Solution, usual: Scenario) -> dict[str, Any]:
    block = outcome(accounts, solution.scenario, usual)
    faults = [check.fault for check in checks(accounts, solution) if not check.passed]
    return (
        {name: block[name] for name in ("cost", *_OUTCOMES)}
        | {f"{name}_averted": block["averted"][name]["mean"] for name in _OUTCOMES}
        | {f"dalys_averted_{end}": block["averted"]["dalys"][end] for end in ("lower", "upper")}
        | {"trusted": not faults, "note": " ".join(faults)}
    )
