"""A plan's figures, drawn from its tables."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, literal, panels, unknown
from hivctl.country import INDICATORS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each scenario's label, colour and line.
SCENARIOS = {
    "status_quo": ("status quo", COLOURS[7], "-"),
    "pro_rata": ("the plan's money, split as today", COLOURS[1], ":"),
    "art_protected": ("the plan's money, ART first", COLOURS[5], ":"),
    "targets": ("the least that meets the targets", COLOURS[6], "-."),
    "reallocated": ("today's money, best split", COLOURS[2], "--"),
    "constant": ("best constant plan", COLOURS[4], "--"),
    "optimal": ("optimal plan", COLOURS[0], "-"),
    "own": ("your own schedule", COLOURS[3], "-."),
    "shock_status_quo": ("status quo, with the shock", COLOURS[6], ":"),
    "shock_unchanged": ("shock, plan unchanged", COLOURS[1], "-"),
    "shock_recovery": ("shock, best recovery", COLOURS[2], "--"),
}
_SERVICES = {
    "people_on_prep": ("People on PrEP", "people", 1),
    "tests": ("HIV tests", "tests a year", 1),
    "art_coverage": ("ART coverage", "% of people with HIV", 100),
    "people_supported": ("Adherence support", "people", 1),
    "people_given_condoms": ("Given condoms", "people", 1),
}
_OUTPUTS = {name: (kind.label, kind.unit, kind.factor) for name, kind in INDICATORS.items()} | {
    "on_art": ("People on ART", "people", 1),
    "suppression": ("Viral suppression", "% of people on ART", 100),
    "on_prep": ("People on PrEP", "people", 1),
    "reproduction_number": ("Effective reproduction number", "infections per case", 1),
}
MAIN_OUTPUTS = ("new_infections", "aids_deaths", "prevalence", "art_coverage")
# ART first, and then colours that stay apart when stacked.
_MORE_COLOURS = ("#F0E442", "#882255", "#44AA99", "#332288", "#999933", "#661100")
_STACK = (*(COLOURS[k] for k in (5, 3, 2, 1, 4, 7, 0)), *_MORE_COLOURS)
_PANEL = (4.7, 3.1)
# Values that span more than this factor get a logarithmic axis.
_LOG_FROM = 30
# The height, in inches, of a line of a legend.
_LINE = 0.22
# The most letters in a line of a legend of two columns.
_LEGEND_WIDTH = 32


def schedule_panels(schedule: pd.DataFrame) -> list[str]:
    """What there is to draw of a schedule."""
    return ["spending", *(name for name in _SERVICES if name in schedule)]


def schedule(schedules: Mapping[str, pd.DataFrame], titles: Mapping[str, str], names: Sequence[str]) -> "Figure":
    """The optimal plan's spending by programme, and what each scenario provides."""
    present = schedule_panels(schedules["optimal"])
    if missing := [name for name in names if name not in present]:
        raise unknown("panel", missing[0], present)
    fig, axes = _yearly_panels(len(names or present))
    services = dict(zip(names or present, axes, strict=True))
    if "spending" in services:
        _spending(services.pop("spending"), schedules, titles)
    for name, ax in services.items():
        title, unit, factor = _SERVICES[name]
        for scenario, table in schedules.items():
            label, colour, line = SCENARIOS[scenario]
            ax.plot(factor * table[name], line, color=colour, label=label)
        _label(ax, title, unit, factor)
    return _with_legend(fig, list(services.values()))


def outcomes(trajectories: pd.DataFrame, scenarios: Sequence[str], names: Sequence[str]) -> "Figure":
    """Medians of each output, with the bands of the first and the last scenario."""
    years = trajectories["year"]
    if years.nunique() > 2:  # At the last time the plan has ended, and programmes have jumped back to the status quo.
        trajectories = trajectories[years < years.max()]
    paths = dict(list(trajectories.groupby(["output", "scenario"])))
    present = list(trajectories["output"].unique())
    if missing := [name for name in names if name not in present]:
        raise unknown("output", missing[0], present)
    names = names or [name for name in MAIN_OUTPUTS if name in present]
    fig, axes = _yearly_panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        title, unit, factor = _OUTPUTS[name]
        for scenario in scenarios:
            label, colour, line = SCENARIOS[scenario]
            path = paths[name, scenario]
            if scenario in (scenarios[0], scenarios[-1]):
                band = factor * path["lower"], factor * path["upper"]
                ax.fill_between(path["year"], *band, color=colour, alpha=0.18, linewidth=0)
                label += " (95% band)"
            ax.plot(path["year"], factor * path["median"], line, color=colour, label=label)
        _label(ax, title, unit, factor)
    return _with_legend(fig, axes)


def frontier(table: pd.DataFrame, scenarios: Mapping[str, Any]) -> "Figure":
    """Health against money, and the price of each step along it."""
    table = table.query("trusted")
    fig, (health, price) = panels(2, 2, _PANEL)
    usual = scenarios["status_quo"]["cost"]
    spent = table["cost"] / usual
    health.fill_between(spent, table["dalys_averted_lower"], table["dalys_averted_upper"], alpha=0.18, linewidth=0)
    health.plot(spent, table["dalys_averted"], "o-", markersize=4, label="best plan (mean, 95% band)")
    for name, marker in (("status_quo", "s"), ("optimal", "D"), ("own", "^")):
        if scenario := scenarios.get(name):
            label, colour = ("this plan", COLOURS[1]) if name == "optimal" else SCENARIOS[name][:2]
            averted = scenario["averted"]["dalys"]["mean"]
            health.plot(scenario["cost"] / usual, averted, marker, color=colour, label=label)
    health.set(title="Health for money", ylabel="DALYs averted, discounted")
    health.legend(frameon=False, fontsize=8, loc="lower right")
    steps = table["icer"].to_numpy()[1:]
    price.hlines(steps, spent.to_numpy()[:-1], spent.to_numpy()[1:], color=COLOURS[0], linewidth=2)
    price.set(title="Cost-effectiveness of each step", ylabel="US$ per further DALY averted", ylim=(0, None))
    if np.isfinite(steps).any() and np.nanmax(steps) > _LOG_FROM * np.nanmin(steps):
        price.set_ylim(np.nanmin(steps) / 2, 2 * np.nanmax(steps))
        price.set_yscale("log")
    for ax in (health, price):
        ax.set_xlabel("cost, as a multiple of the status quo's")
        ax.yaxis.set_major_formatter(_tick)
    return fig


def mark_untrusted(fig: "Figure", country: str) -> None:
    fig.suptitle(f"{literal(country)}: NOT TO BE TRUSTED", color=COLOURS[1])


def _spending(ax: Any, schedules: Mapping[str, pd.DataFrame], titles: Mapping[str, str]) -> None:
    main = schedules["optimal"]
    usual = schedules["status_quo"]["total_usd"] / 1e6
    edges = np.append(main.index, main.index[-1] + 1) - 0.5
    funded = [name for name in titles if f"{name}_usd" in main and main[f"{name}_usd"].max() >= 1]
    below = np.zeros(len(main))
    for k, name in enumerate(funded):
        above = below + main[f"{name}_usd"].to_numpy() / 1e6
        label = literal(textwrap.fill(titles[name], _LEGEND_WIDTH))
        ax.stairs(above, edges, baseline=below, fill=True, color=_STACK[k % len(_STACK)], label=label)
        below = above
    ax.stairs(usual, edges, baseline=None, color=COLOURS[6], label="status quo")
    ax.set(title="Spending, optimal plan", ylabel="US$ million a year", ylim=(0, 1.05 * max(below.max(), usual.max())))
    ax.legend(frameon=False, fontsize=7, ncols=2, loc="upper center", bbox_to_anchor=(0.45, -0.1), columnspacing=0.8)
    ax.figure.set_figheight(ax.figure.get_figheight() + _LINE * len(funded) / 2)


def _yearly_panels(count: int) -> tuple["Figure", Any]:
    fig, axes = panels(count, 2, _PANEL)
    for ax in axes:
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    return fig, axes


def _label(ax: Any, title: str, unit: str, factor: float) -> None:
    """Shares of people with HIV are near the top of their scale, so only other axes start at zero."""
    ax.set(title=title, ylabel=unit)
    if not unit.startswith("% of"):
        ax.set_ylim(0, 1.05 * max(ax.get_ylim()[1], 1 / factor))
    ax.yaxis.set_major_formatter(_tick)


def _tick(value: float, _: Any) -> str:
    return f"{value / 1e6:g} million" if abs(value) >= 1e6 else f"{value:,g}"


def _with_legend(fig: "Figure", axes: Any) -> "Figure":
    if len(axes):
        columns = 4 if len(fig.axes) > 1 else 2
        entries = axes[0].get_legend_handles_labels()
        fig.legend(*entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=8)
    return fig
