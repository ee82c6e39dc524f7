"""The README's figure: Kenya's fit, and its future under the status quo and the default plan."""

from pathlib import Path

from matplotlib.figure import Figure

import hivctl as hc

GREY, BLUE = "#777777", "#0072B2"
out = Path("results/experiments/kenya-overview")
out.mkdir(parents=True, exist_ok=True)
fit = hc.fit_country("Kenya", seed=1)
plan = hc.plan(fit)
print(plan)

figure = Figure(figsize=(11, 3.2), layout="constrained")
past, infections, deaths = figure.subplots(1, 3)


def draw(ax, path, factor, colour, label):
    ax.fill_between(path["year"], factor * path["lower"], factor * path["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(path["year"], factor * path["median"], color=colour, label=label)


draw(past, fit.trajectories.query("output == 'prevalence' and year <= @fit.last_year"), 100, BLUE, "fit, 95% band")
published = fit.data.table.query("indicator == 'prevalence'")
past.plot(published["year"], 100 * published["value"], "k.", markersize=4, label="UNAIDS estimates")
past.set(title="HIV prevalence, ages 15-49", ylabel="%")
paths = plan.trajectories.groupby(["output", "scenario"])
for ax, output, title in ((infections, "new_infections", "New infections"), (deaths, "aids_deaths", "AIDS deaths")):
    draw(ax, paths.get_group((output, "status_quo")), 1e-3, GREY, "status quo")
    draw(ax, paths.get_group((output, "optimal")), 1e-3, BLUE, "best plan for 15% more money")
    ax.set(title=title, ylabel="thousands a year")
for ax in figure.axes:
    ax.set_ylim(0)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize=9)
figure.savefig(out / "kenya.png", dpi=110)
