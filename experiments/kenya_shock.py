"""What a funding shock costs Kenya: half of all services lost for two years, and a full stop of three months."""

from pathlib import Path

import hivctl as hc

out = Path("results/experiments/kenya-shock")
out.mkdir(parents=True, exist_ok=True)
kenya = hc.fit_country("Kenya", seed=1)

for name, shock in {"long": {"depth": 0.5, "years": 2}, "short": {"depth": 1, "years": 0.25}}.items():
    plan = hc.plan(kenya, shock={"year": 2026, "recovery_budget": 1.05} | shock)
    plan.tables["shock"].to_csv(out / f"{name}-harm.csv", index=False)
    plan.schedules["shock_recovery"].to_csv(out / f"{name}-recovery.csv")
    plan.plot_shock().savefig(out / f"{name}.png", dpi=120)
    print(f"{plan}\n{plan.tables['shock'].round().to_string(index=False)}\n")
