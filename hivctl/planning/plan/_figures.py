"""A plan's figures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hivctl.base import COLOURS, InputError, literal, panels, unknown
from hivctl.planning.country import INDICATORS
from hivctl.planning.plan._levers import LEVERS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.planning.plan._result import Plan

# Each scenario's label, colour and line.
SCENARIOS = {
    "status_quo": ("status quo", COLOURS[7], "-"),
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
    "on_prep": ("People on PrEP", "people", 1),
    "reproduction_number": ("Effective reproduction number", "infections per case", 1),
}
_PROGRAMMES = {"art": "ART"} | {name: lever.label for name, lever in LEVERS.items()}


def schedule_panels(plan: "Plan") -> list[str]:
    """What there is to draw of a plan's schedule."""
    return ["spending", *(name for name in _SERVICES if name in plan.schedule)]


def schedule(plan: "Plan", names: Sequence[str], scenarios: Sequence[str]) -> "Figure":
    """The optimal plan's spending by programme, and what each scenario provides."""
    present = schedule_panels(plan)
    if missing := [name for name in names if name not in present]:
        raise unknown("panel", missing[0], present)
    fig, axes = _panels(plan, len(names or present))
    services = dict(zip(names or present, axes, strict=True))
    if "spending" in services:
        _spending(services.pop("spending"), plan)
    for name, ax in services.items():
        title, unit, factor = _SERVICES[name]
        for scenario in scenarios:
            label, colour, line = SCENARIOS[scenario]
            ax.plot(factor * plan.schedules[scenario][name], line, color=colour, label=label)
        _label(ax, title, unit, factor)
    return _with_legend(fig, list(services.values()))


def _spending(ax: Any, plan: "Plan") -> None:
    main, usual = plan.schedule, plan.schedules["status_quo"]["total_usd"] / 1e6
    below, years = np.zeros(len(main)), np.append(main.index, main.index[-1] + 1) - 0.5
    for (name, label), colour in zip(_PROGRAMMES.items(), (COLOURS[k] for k in (5, 3, 2, 1, 4, 7)), strict=True):
        if f"{name}_usd" in main:
            ax.bar(main.index, main[f"{name}_usd"] / 1e6, 0.85, below, color=colour, label=label)
            below = below + main[f"{name}_usd"].to_numpy() / 1e6
    ax.stairs(usual, years, baseline=None, color=COLOURS[6], label="status quo")
    ax.set(title="Spending, optimal plan", ylabel="US$ million a year", ylim=(0, 1.35 * max(below.max(), usual.max())))
    ax.legend(frameon=False, fontsize=8, ncols=3, loc="upper center", columnspacing=1)


def outcomes(plan: "Plan", names: Sequence[str], scenarios: Sequence[str]) -> "Figure":
    """Medians of each output, with the bands of the first and the last scenario."""
    paths = dict(list(plan.trajectories.groupby(["output", "scenario"])))
    present = list(plan.trajectories["output"].unique())
    if missing := [name for name in names if name not in present]:
        raise unknown("output", missing[0], present)
    usual = [name for name in ("new_infections", "aids_deaths", "prevalence", "art_coverage") if name in present]
    fig, axes = _panels(plan, len(names or usual))
    for ax, name in zip(axes, names or usual, strict=True):
        title, unit, factor = _OUTPUTS[name]
        for scenario in scenarios:
            (label, colour, line), path = SCENARIOS[scenario], paths[name, scenario]
            if scenario in (scenarios[0], scenarios[-1]):
                band = factor * path["lower"], factor * path["upper"]
                ax.fill_between(path["year"], *band, color=colour, alpha=0.18, linewidth=0)
                label += " (median, 95% band)"
            ax.plot(path["year"], factor * path["median"], line, color=colour, label=label)
        _label(ax, title, unit, factor)
    return _with_legend(fig, axes)


def frontier(plan: "Plan") -> "Figure":
    """Health against money, and the price of each step along it."""
    if "frontier" not in plan.tables:
        raise InputError("This plan has no frontier. Ask for one with frontier=True.")
    table = plan.tables["frontier"].query("trusted")
    fig, (health, price) = _panels(plan, 2, years=False)
    usual = plan.scenarios["status_quo"]["cost"]
    spent = table["cost"] / usual
    health.fill_between(spent, table["dalys_averted_lower"], table["dalys_averted_upper"], alpha=0.18, linewidth=0)
    health.plot(spent, table["dalys_averted"], "o-", markersize=4, label="best plan (mean, 95% band)")
    for name, marker in (("status_quo", "s"), ("optimal", "D"), ("own", "^")):
        if scenario := plan.scenarios.get(name):
            label, colour = ("this plan", COLOURS[1]) if name == "optimal" else SCENARIOS[name][:2]
            health.plot(
                scenario["cost"] / usual, scenario["averted"]["dalys"]["mean"], marker, color=colour, label=label
            )
    health.set(title="Health for money", ylabel="DALYs averted, discounted")
    health.legend(frameon=False, fontsize=8, loc="upper left")
    steps = table["icer"].to_numpy()[1:]
    price.hlines(steps, spent.to_numpy()[:-1], spent.to_numpy()[1:], color=COLOURS[0], linewidth=2)
    price.set(title="Cost-effectiveness of each step", ylabel="US$ per further DALY averted", ylim=(0, None))
    for ax in (health, price):
        ax.set_xlabel("cost, as a multiple of the status quo's")
        ax.yaxis.set_major_formatter(_tick)
    return fig


def _panels(plan: "Plan", count: int, years: bool = True) -> tuple["Figure", Any]:
    fig, axes = panels(count, 2, (4.7, 3.1))
    for ax in axes if years else ():
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    if not plan.trusted:
        fig.suptitle(f"{literal(plan.fit.name)}: NOT TO BE TRUSTED", color=COLOURS[1])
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
        columns = 3 if fig.get_figwidth() > 5 else 1
        fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)
    return fig
