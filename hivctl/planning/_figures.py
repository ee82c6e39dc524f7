"""A plan's figures, drawn from its tables."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, FigureOptions, Panels, literal, unknown
from hivctl.epi import INDICATORS
from hivctl.planning._programme import Programme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREY = "#666666"
# Each scenario's label, colour and line.
SCENARIOS = {
    "status_quo": ("status quo", _GREY, "-"),
    "art_protected": ("ART paid first", COLOURS[1], "--"),
    "pro_rata": ("every line scaled alike", COLOURS[4], ":"),
    "reallocated": ("today's money, best used", COLOURS[2], "--"),
    "constant": ("best constant plan", COLOURS[4], "--"),
    "optimal": ("this plan", COLOURS[0], "-"),
    "targets": ("least cost of the targets", COLOURS[2], "-."),
    "own": ("your own schedule", COLOURS[3], "-."),
    "shock_status_quo": ("status quo, with the shock", COLOURS[6], ":"),
    "shock_unchanged": ("shock, plan unchanged", COLOURS[1], "-"),
    "shock_recovery": ("shock, best recovery", COLOURS[2], "--"),
}
_NAMED_COLOURS = (COLOURS[3], COLOURS[2], COLOURS[4], COLOURS[5], COLOURS[6])
_NAMED_LINES = ("-.", ":", "--")
SERVICES = {
    "people_on_prep": ("People on PrEP", "people", 1),
    "tests": ("HIV tests", "tests a year", 1),
    "art_coverage": ("ART coverage", "% of people with HIV", 100),
    "people_supported": ("Adherence support", "people", 1),
    "people_given_condoms": ("Given condoms", "people", 1),
}
_OUTPUTS = {name: (kind.label, kind.unit.shown, kind.unit.factor) for name, kind in INDICATORS.items()} | {
    "on_art": ("People on ART", "people", 1),
    "suppression": ("Viral suppression", "% of people on ART", 100),
    "on_prep": ("People on PrEP", "people", 1),
    "reproduction_number": ("Effective reproduction number", "infections per case", 1),
}
MAIN_OUTPUTS = ("new_infections", "aids_deaths", "prevalence", "art_coverage")
# Spending is stacked by area, from the bottom: blues for treatment, warm colours for prevention, and grey for support.
_AREAS = {
    "ART": "#1b5e8c",
    "other care": "#56B4E9",
    "testing": "#009E73",
    "PrEP": "#D55E00",
    "other prevention": "#F2C14E",
    "support": "#d5d9de",
}
_CARE = ("art_start", "art_dropout", "rebound", "suppression", "hiv_death", "advanced_death", "treatment", "adherence")
_PANEL = (4.6, 2.6)
# Values that span more than this factor get a logarithmic axis.
_LOG_FROM = 30


class _Style(NamedTuple):
    scenario: str
    label: str
    colour: str
    line: str


def scenario_label(name: str) -> str:
    """A scenario in words. The user's own go by their names."""
    return SCENARIOS[name][0] if name in SCENARIOS else name


def area(programme: Programme) -> str:
    """The part of the response that a programme belongs to, by the first thing that it changes."""
    changes = programme.kinds[0]
    if programme.mechanism == "places":
        return "ART"
    if changes == "testing" or changes.endswith("diagnosis"):
        return "testing"
    if "prep" in (programme.family, changes):
        return "PrEP"
    return "other care" if changes in _CARE else "other prevention"


def schedule_panels(schedule: pd.DataFrame) -> list[str]:
    """What there is to draw of a schedule."""
    return ["spending", *(name for name in SERVICES if name in schedule)]


def schedule(
    schedules: Mapping[str, pd.DataFrame],
    by_area: pd.DataFrame,
    usual: pd.Series,
    names: Sequence[str],
    warning: str,
    **options: Unpack[FigureOptions],
) -> "Figure":
    """The plan's spending `by_area` beside the `usual` total, and what each scenario provides."""
    present = schedule_panels(schedules["optimal"])
    if missing := [name for name in names if name not in present]:
        raise unknown("panel", missing[0], present)
    panels = _yearly_panels(len(names or present), options)
    for name, ax in zip(names or present, panels, strict=True):
        if name == "spending":
            _spending(ax, by_area, usual)
            continue
        title, unit, factor = SERVICES[name]
        for style in _styles(list(schedules)):
            ax.plot(factor * schedules[style.scenario][name], style.line, color=style.colour, label=style.label)
        _label(ax, title, unit, factor)
    return panels.finish(warning=warning, legend=True)


def outcomes(
    trajectories: pd.DataFrame,
    scenarios: Sequence[str],
    names: Sequence[str],
    warning: str,
    **options: Unpack[FigureOptions],
) -> "Figure":
    """Each scenario's median. They share most of their uncertainty, so the last one's band stands for all."""
    years = trajectories["year"]
    if years.nunique() > 2:  # At the last time the plan has ended, and programmes have jumped back to the status quo.
        trajectories = trajectories[years < years.max()]
    paths = dict(list(trajectories.groupby(["output", "scenario"])))
    present = list(trajectories["output"].unique())
    if missing := [name for name in names if name not in present]:
        raise unknown("output", missing[0], present)
    names = names or [name for name in MAIN_OUTPUTS if name in present]
    panels = _yearly_panels(len(names), options)
    for ax, name in zip(panels, names, strict=True):
        title, unit, factor = _OUTPUTS[name]
        for scenario, label, colour, line in _styles(scenarios):
            path = paths[name, scenario]
            if scenario == scenarios[-1]:
                band = factor * path["lower"], factor * path["upper"]
                ax.fill_between(path["year"], *band, color=colour, alpha=0.12, linewidth=0)
                label += " (95% band)"
            ax.plot(path["year"], factor * path["median"], line, color=colour, label=label, linewidth=1.8)
        _label(ax, title, unit, factor)
    return panels.finish(warning=warning, legend=True)


def overview(yearly: pd.DataFrame, title: str, warning: str, **options: Unpack[FigureOptions]) -> "Figure":
    """One outcome, with a column for each scenario. The gap between the status quo and the plan is shaded."""
    panels = _yearly_panels(1, options, (_PANEL[0], 2.2))
    (ax,) = panels
    ax.fill_between(yearly.index, yearly["status_quo"], yearly["optimal"], color=COLOURS[0], alpha=0.12, linewidth=0)
    for scenario, label, colour, line in _styles(list(yearly)):
        ax.plot(yearly[scenario], line, color=colour, label=label, linewidth=2)
    _label(ax, title, "", 1)
    ax.legend(frameon=False, fontsize=9, loc="lower left", ncols=3, columnspacing=0.8, handlelength=1.5)
    return panels.finish(warning=warning)


def frontier(table: pd.DataFrame, points: pd.DataFrame, warning: str, **options: Unpack[FigureOptions]) -> "Figure":
    """What money alone does for health, with some scenarios as `points`, and the price of each step."""
    table = table.query("trusted")
    panels = Panels(2, 2, _PANEL, **options)
    health, price = panels
    spent = 100 * table["share"].to_numpy()
    if "dalys_by_money_lower" in table:
        band = table["dalys_by_money_lower"], table["dalys_by_money_upper"]
        health.fill_between(spent, *band, alpha=0.12, linewidth=0, label="95% band")
    health.plot(spent, table["dalys_by_money"], "o-", markersize=4, label="best plan for the money")
    for style, marker in zip(_styles(list(points.index)), cycle("sD^v"), strict=False):
        share, dalys = points.loc[style.scenario]
        colour = COLOURS[6] if style.scenario == "optimal" else style.colour
        health.plot(100 * share, dalys, marker, color=colour, label=style.label)
    health.set(title="Against today's money, best used", ylabel="DALYs averted, discounted")
    steps = table["icer"].to_numpy()[1:]
    price.hlines(steps, spent[:-1], spent[1:], color=COLOURS[0], linewidth=2)
    price.set(title="Cost-effectiveness of each step", ylabel="US$ per DALY averted", ylim=(0, None))
    if np.isfinite(steps).any() and np.nanmax(steps) > _LOG_FROM * np.nanmin(steps):
        price.set_ylim(np.nanmin(steps) / 2, 2 * np.nanmax(steps))
        price.set_yscale("log")
    for ax in panels:
        ax.set_xlabel("spending on programmes, % of today's")
        ax.yaxis.set_major_formatter(_tick)
    return panels.finish(warning=warning, legend=True)


def _styles(scenarios: Sequence[str]) -> Iterator[_Style]:
    spare = zip(cycle(_NAMED_COLOURS), cycle(_NAMED_LINES), strict=False)
    for name in scenarios:
        yield _Style(name, *(SCENARIOS.get(name) or (literal(name).lstrip("_"), *next(spare))))


def _spending(ax: Any, by_area: pd.DataFrame, usual: pd.Series) -> None:
    edges = np.append(by_area.index, by_area.index[-1] + 1) - 0.5
    below = np.zeros(len(by_area))
    for name, colour in _AREAS.items():
        if name in by_area and by_area[name].max() >= 1:
            above = below + by_area[name].to_numpy() / 1e6
            ax.stairs(above, edges, baseline=below, fill=True, color=colour, label=name)
            below = above
    ax.stairs(usual / 1e6, edges, baseline=None, color=_GREY, linewidth=1.8, label="status quo")
    top = 1.05 * max(below.max(), usual.max() / 1e6)
    ax.set(title="Spending under this plan", ylabel="US$ million a year", ylim=(0, top), xlim=edges[[0, -1]])


def _yearly_panels(count: int, options: FigureOptions, size: tuple[float, float] = _PANEL) -> Panels:
    panels = Panels(count, 2, size, **options)
    for ax in panels:
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10], nbins=6)
    return panels


def _label(ax: Any, title: str, unit: str, factor: float) -> None:
    """Shares of people with HIV are near the top of their scale, so only other axes start at zero."""
    ax.set(title=title, ylabel=unit)
    if not unit.startswith("% of"):
        ax.set_ylim(0, 1.05 * max(ax.get_ylim()[1], 1 / factor))
    ax.yaxis.set_major_formatter(_tick)


def _tick(value: float, _: Any) -> str:
    return f"{value / 1e6:g} million" if abs(value) >= 1e6 else f"{value:,g}"
