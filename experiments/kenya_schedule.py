"""Kenya's best schedule for 15% more money, the frontier of budgets, and each lever alone and in combination."""

from pathlib import Path

import hivctl as hc

out = Path("results/experiments/kenya-schedule")
out.mkdir(parents=True, exist_ok=True)
plan = hc.plan(hc.fit_country("Kenya", seed=1), budget=1.15, frontier=True, combinations=True, information=True)

plan.schedule.to_csv(out / "schedule.csv")
for name, table in plan.tables.items():
    table.to_csv(out / f"{name}.csv", index=False)
plan.plot_schedule().savefig(out / "schedule.png", dpi=120)
plan.plot_outcomes().savefig(out / "outcomes.png", dpi=120)
plan.plot_frontier().savefig(out / "frontier.png", dpi=120)
print(plan)
print(plan.tables["frontier"][["budget", "dalys_averted", "icer", "trusted"]].round(2).to_string(index=False))
