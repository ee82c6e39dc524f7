"""The least money with which Kenya reaches each of several targets by 2030, on average and with confidence."""

from pathlib import Path

import pandas as pd

import hivctl as hc

out = Path("results/experiments/kenya-targets")
out.mkdir(parents=True, exist_ok=True)
kenya = hc.fit_country("Kenya", seed=1)
targets = {
    "95-95": {"diagnosed": 0.95, "on_art": 0.95},
    "95-95, with probability 0.9": {"diagnosed": 0.95, "on_art": 0.95, "probability": 0.9},
    "incidence halved": {"incidence_fall": 0.5},
    "R below 1, with probability 0.9": {"reproduction_number": 1, "probability": 0.9},
}
plans = {name: hc.plan(kenya, targets={"year": 2030} | target) for name, target in targets.items()}

table = pd.DataFrame(
    {
        "target": name,
        "cost, US$ million": round(plan.budget / 1e6),
        "times the status quo": round(plan.budget / plan.scenarios["status_quo"]["cost"], 2),
        "DALYs averted": round(plan.scenarios["optimal"]["averted"]["dalys"]["mean"]),
        "trusted": plan.trusted,
    }
    for name, plan in plans.items()
)
table.to_csv(out / "targets.csv", index=False)
plans["95-95"].plot_schedule().savefig(out / "schedule.png", dpi=120)
plans["95-95"].plot_outcomes("know_status", "art_coverage").savefig(out / "outcomes.png", dpi=120)
print(table.to_string(index=False))
