"""What a plan for regions adds to any plan's sentences, tables and figures: who gains and who loses."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from hivctl.base import COLOURS, Column, FigureOptions, Panels, Sheet, dollars, literal, rounded
from hivctl.planning._findings import ONE, period
from hivctl.planning._sheets import HEALTH
from hivctl.planning.regions._fit_result import named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.planning.regions._plan_result import RegionalPlan

# The height, in inches, of a region's bar.
_BAR = 0.24
# A region's money is as today's split would have it if it is within this share of that.
_UNCHANGED = 0.005


def moves(split: pd.DataFrame, gain: float, aim: str) -> Iterator[str]:
    """What moving money between regions gains by itself, and who gains and loses."""
    change = split["multiple"] / split["national_multiple"] - 1
    if (change.abs() <= _UNCHANGED).all():
        yield "Every region keeps today's share of the money."
        return
    amount = f"about {rounded(gain, 2)} discounted {ONE[aim]}s" if gain > 0 else "nothing that can be measured"
    yield f"Moving money between regions averts {amount}, against the best programmes with today's shares of it."
    ranked = change.sort_values(ascending=False)
    sides = []
    for word, side in (("larger", ranked[ranked > _UNCHANGED]), ("smaller", ranked[ranked < -_UNCHANGED][::-1])):
        if len(side):
            sides.append(f"A {word} share goes to {named([f'{name} ({by:+.1%})' for name, by in side.items()])}.")
    yield " ".join(sides)
    losing = split["multiple"][split["multiple"] < 1 - _UNCHANGED].sort_values()
    if losing.empty:
        yield "No region gets less in all than under the status quo."
    else:
        yield f"Less than under the status quo goes to {named([f'{n} ({x - 1:+.1%})' for n, x in losing.items()])}."


def prices(split: pd.DataFrame, aim: str) -> Iterator[str]:
    """What one more dollar buys."""
    free = split[split["held_by"] == ""]
    wanting = 1 / free["gain_per_dollar"][free["gain_per_dollar"] > 0]
    if len(wanting):
        which = "every region" if len(wanting) == len(split) else f"{len(wanting)} of the {len(split)} regions"
        extent = f" ({dollars(wanting.min())} to {dollars(wanting.max())})" if len(wanting) > 1 else ""
        yield f"Averting one more {ONE[aim]} would cost about {dollars(wanting.median())} in {which}{extent}."
    if len(wanting) < len(free):
        yield f"More money would buy nothing within the limits in {named(list(free.index.drop(wanting.index)))}."
    if bare := list(split.index[split["held_by"] == "ART"]):
        yield f"The money goes no further than ART in {'any region' if len(bare) == len(split) else named(bare)}."


def floors(costs: pd.DataFrame, aim: str) -> Iterator[str]:
    """What the floors that were asked for cost."""
    asked = costs[costs["asked"].astype(bool)]
    if asked.empty:
        return
    held = list(asked["region"][1:])
    if held:
        yield f"The floors hold up {named(held)}, and cost about {rounded(asked['cost'].iloc[0], 2)} {ONE[aim]}s."
    else:
        yield "The floors cost nothing, since every region gets more than its floor in any case."


def sheets(plan: "RegionalPlan") -> dict[str, Sheet]:
    """The split, each region's cash, and any floors."""
    aim = plan.settings.objective
    table = plan.split.sort_values("multiple", ascending=False)
    prices = [1 / gain if gain else "none to be had" for gain in table["gain_per_dollar"]]
    columns = [
        Column("Region", table.index.tolist()),
        Column("Today, US$", table["today_usd"].tolist(), "usd"),
        Column("Plan, US$", table["plan_usd"].tolist(), "usd"),
        Column("Share of today's money, all years", table["multiple"].tolist(), "percent"),
        Column(f"{HEALTH[aim]} averted, discounted", table[f"{aim}_averted"].tolist(), "estimate"),
        Column("Cost of one more, US$", prices, "price"),
    ]
    if (held := table["held_by"].map({"floor": "Its floor", "ART": "The cost of ART", "": ""})).any():
        columns.append(Column("Held at", held.tolist()))
    note = (
        f"Programmes in an average year of {period(plan.decision_years)}, not discounted. Health is against the status "
        "quo. Money is well split when one more costs the same in each region that is not held at a limit."
    )
    found = {"regions": Sheet("Regions", columns, note), "cash_by_region": _cash(plan)}
    return found | ({"floors": _floors(plan.floor_costs, aim)} if len(plan.floor_costs) else {})


def _cash(plan: "RegionalPlan") -> Sheet:
    rows = plan.allocation.query("scenario == 'optimal'")
    table = rows.pivot_table("usd", "region", "year", aggfunc="sum")
    columns = [Column(str(year), [*usd, float(usd.sum())], "usd") for year, usd in table.items()]
    note = "What the plan spends on each region's programmes, not discounted. Support is the nation's."
    return Sheet("Cash by region", [Column("Region, US$", [*table.index, "Total"]), *columns], note, ["Total"])


def _floors(costs: pd.DataFrame, aim: str) -> Sheet:
    columns = [
        Column("Who keeps", [name or "Every region" for name in costs["region"]]),
        Column(
            "At least, of today's money", ["its own" if pd.isna(each) else each for each in costs["floor"]], "percent"
        ),
        Column("In this plan", costs["asked"].tolist()),
        Column("Regions held up", costs["regions_held"].tolist()),
        Column(f"{HEALTH[aim]} added, discounted", costs["cost"].tolist(), "estimate"),
    ]
    note = (
        "Estimated from each region's returns to money. A row for one region is what lifting its floor alone would "
        "gain, so those rows need not add up to the whole."
    )
    return Sheet("What floors cost", columns, note)


def plot(division: pd.DataFrame, warning: str, **options: Unpack[FigureOptions]) -> "Figure":
    """A bar for each region: its change from the status quo."""
    rows = division.sort_values("multiple")
    change = 100 * (rows["multiple"] - 1)
    panels = Panels(1, size=(6.3, 1.1 + _BAR * len(rows)), **options)
    (ax,) = panels
    labels = [literal(name) + (" (at its floor)" if held == "floor" else "") for name, held in rows["held_by"].items()]
    ax.barh(labels, change, color=[COLOURS[0] if each >= 0 else COLOURS[1] for each in change])
    everyone = 100 * (rows["national_multiple"].iloc[0] - 1)
    ax.axvline(everyone, color=COLOURS[6], linestyle="--", linewidth=1, label="the budget, split as today")
    ax.set(xlabel="change from the status quo, %", title="Each region's money")
    ax.margins(y=0.01)
    ax.grid(axis="y", visible=False)
    return panels.finish(warning=warning, legend=True)
