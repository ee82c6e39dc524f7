"""All eight models fitted to Kenya, side by side."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import hivctl as hc

out = Path("results/experiments/kenya-models")
out.mkdir(parents=True, exist_ok=True)
fits = {name: hc.fit_country("Kenya", name, seed=1) for name in hc.models.names()}

panels = {"prevalence": (100, "prevalence, %"), "incidence": (1000, "incidence per 1,000")}
panels["art_coverage"] = 100, "ART coverage, %"
figure = Figure(figsize=(10, 1.7 * len(fits)), layout="constrained")
grid = figure.subplots(len(fits), len(panels), sharex=True, sharey="col")
for axes, (name, fit) in zip(grid, fits.items(), strict=True):
    axes[0].set_ylabel(name)
    for ax, (output, (factor, label)) in zip(axes, panels.items(), strict=True):
        path = fit.trajectories[(fit.trajectories["output"] == output) & (fit.trajectories["year"] <= fit.last_year)]
        published = fit.data.table[fit.data.table["indicator"] == output]
        ax.fill_between(path["year"], factor * path["lower"], factor * path["upper"], color="#0072B2", alpha=0.25, lw=0)
        ax.plot(path["year"], factor * path["median"], color="#0072B2")
        ax.plot(published["year"], factor * published["value"], "k.", markersize=3)
        ax.set_title(label if axes[0] is grid[0, 0] else "")
        if path.empty:
            ax.text(0.05, 0.8, "not in this model", transform=ax.transAxes)
figure.suptitle("Kenya, ages 15-49: median and 95% band against the published figures")
figure.savefig(out / "fits.png", dpi=120)

table = pd.DataFrame({name: 100 * fit.agreement["rmse_of_peak"] for name, fit in fits.items()}).T.round(1)
table["converged"] = [fit.converged for fit in fits.values()]
table["follows the data"] = [not any("does not follow" in line for line in fit.warnings) for fit in fits.values()]
table.to_csv(out / "agreement.csv")
print(f"RMSE as a percentage of each series' peak:\n{table.to_string()}")
