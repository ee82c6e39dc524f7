"""Plans for the built-in countries at four shares of today's spending, and whether an economist would expect them."""

import argparse
import sys
from pathlib import Path

import pandas as pd

import hivctl as hc

COUNTRIES = ["Kenya", "Malawi", "Nigeria", "South Africa", "Uganda", "Zimbabwe"]
SHARES = [50, 70, 100, 125]


def outcome(score, usual):
    money = score.money
    health = 100 * score.totals.set_index("output")["mean"] / usual.totals.set_index("output")["mean"]
    return {
        "trusted": score.trusted,
        "most spent in a year, % of total": 100 * ((money["programmes"] + money["support"]) / money["envelope"]).max(),
        **{f"{name}, % of status quo": share for name, share in health.items()},
    }


def faults(country, table):
    if not table["trusted"].all():
        yield f"{country}: a plan is not to be trusted."
    if not table["dalys, % of status quo"].is_monotonic_decreasing:
        yield f"{country}: less money gives better health."
    if (table["most spent in a year, % of total"] > 100.5).any():
        yield f"{country}: a plan is over its total."


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("countries", nargs="*", default=COUNTRIES)
parser.add_argument("--model", default="national")
asked = parser.parse_args()

tables = {}
advice = {}
found = []
for country in asked.countries:
    planner = hc.Planner(hc.fit_country(country, asked.model, seed=1), start_year=2027)
    scores = {share: planner.optimize(total=f"{share}%") for share in SHARES}
    usual = planner.score()
    tables[country] = pd.DataFrame([outcome(score, usual) for score in scores.values()], pd.Index(SHARES, name="total"))
    for share, score in scores.items():
        advice[country, share] = score.allocation.pivot(index="programme", columns="year", values="usd").round()
    found += faults(country, tables[country])
    print(f"\n{country}\n{tables[country].round(1).to_string()}", flush=True)

out = Path("results/experiments/plan-budgets")
out.mkdir(parents=True, exist_ok=True)
pd.concat(tables, names=["country"]).to_csv(out / f"{asked.model}.csv")
pd.concat(advice, names=["country", "total"]).to_csv(out / f"{asked.model}-by-year.csv")
sys.exit("\n".join(found) or None)
