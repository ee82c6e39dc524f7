"""Runs as the figures and tables that a planner reads."""

from typing import Any

import numpy as np
import pandas as pd

from hivctl.planning.plan._economy import COURSES, Economy
from hivctl.planning.plan._futures import Run
from hivctl.planning.plan._goals import Accounts

HEALTH = ("infections", "deaths", "dalys")
SERVED = {
    "prep": "people_on_prep",
    "testing": "tests",
    "treatment": "linkage_attempts",
    "adherence": "people_supported",
    "condoms": "people_given_condoms",
    "art": "people_on_art",
}


def spread(values: np.ndarray) -> dict[str, float]:
    """The mean and the 95% interval."""
    lower, upper = np.quantile(values, [0.025, 0.975])
    return {"mean": float(values.mean()), "lower": float(lower), "upper": float(upper)}


def totals(accounts: Accounts, run: Run) -> dict[str, np.ndarray]:
    """Each draw's cost and health, as the budget and the objective count them."""
    return {"cost": accounts.cost(run)} | {name: run[name][:, -1] for name in HEALTH}


def outcome(accounts: Accounts, run: Run) -> dict[str, Any]:
    """One scenario's block of the summary. Differences from the status quo are taken draw by draw."""
    own, usual = totals(accounts, run), totals(accounts, accounts.status_quo)
    extra, averted = own["cost"] - usual["cost"], {name: usual[name] - own[name] for name in HEALTH}
    end, dalys = run.times.index(accounts.dates.end), averted["dalys"].mean()
    spent = sum(run[name][:, end] for name in run.names if name.endswith("_usd"))
    return {name: float(values.mean()) for name, values in own.items()} | {
        "intervals": {name: spread(values) for name, values in own.items()},
        "extra_cost": spread(extra),
        "averted": {name: spread(values) for name, values in averted.items()},
        "cost_per_daly_averted": float(extra.mean() / dalys) if dalys > 0 and extra.mean() > 0 else None,
        "net_benefit": spread(accounts.settings.willingness_to_pay * averted["dalys"] - _net_cost(accounts, run)),
        "later_cost": float(accounts.later(run).mean()),
        "undiscounted": {"spending": spread(np.asarray(spent))}
        | {name: spread(run[f"plain_{name}"][:, end]) for name in HEALTH},
    }


def _net_cost(accounts: Accounts, run: Run) -> np.ndarray:
    return run.term(accounts.all_spending) - accounts.status_quo.term(accounts.all_spending)


def schedule_table(economy: Economy, schedule: np.ndarray, run: Run) -> pd.DataFrame:
    """A row for each year: means over the year and the draws, and each lever's level and median parameter."""
    count = len(schedule)

    def yearly(name: str) -> np.ndarray:
        return np.diff(run[name], axis=1)[:, :count].clip(0)

    columns = {
        label: yearly(f"{name}_served").mean(axis=0) for name, label in SERVED.items() if f"{name}_served" in run.names
    }
    if "art_served" in run.names:
        columns["art_coverage"] = (yearly("art_served") / yearly("plhiv_years").clip(1e-300)).mean(axis=0)
    dollars = {f"{name}_usd": yearly(f"{name}_usd").mean(axis=0) for name in economy.programmes}
    columns |= dollars | {"total_usd": np.sum(list(dollars.values()), axis=0)}
    columns |= {f"{name}_level": schedule[:, k] for k, name in enumerate(economy.ranges)}
    columns |= {f"{name}_rate": np.median(run[f"{name}_rate"][:, :count], axis=0) for name in economy.ranges}
    return pd.DataFrame(columns, pd.Index(list(economy.dates.years), name="year"))


def trajectories(economy: Economy, runs: dict[str, Run]) -> pd.DataFrame:
    """The median and 95% band of each output at the start of each year of the plan, and at its end."""
    years, tables = np.arange(economy.dates.start, economy.dates.end + 1), []
    names = [name for name in (*COURSES, "reproduction_number") if name in economy.levels]
    for scenario, run in runs.items():
        values = np.array([run[name][:, : len(years)].T for name in names])
        median, lower, upper = np.quantile(values, [0.5, 0.025, 0.975], axis=2).reshape(3, -1)
        place = {"scenario": scenario, "year": np.tile(years, len(names)), "output": np.repeat(names, len(years))}
        tables.append(pd.DataFrame(place | {"median": median, "lower": lower, "upper": upper}))
    return pd.concat(tables, ignore_index=True)
