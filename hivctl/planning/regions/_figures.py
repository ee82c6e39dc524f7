"""The figures of regions' fits and plans."""

from typing import TYPE_CHECKING

import pandas as pd

from hivctl.base import COLOURS, figure, literal
from hivctl.country import INDICATORS, CountryFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The height, in inches, of a region's bar.
_BAR = 0.24


def sum_against_nation(regions: pd.DataFrame, nation: CountryFit | None, output: str, last_year: int) -> "Figure":
    """The sum of the regions' medians, in the years that all of them have, beside the nation's band."""
    fig, (ax,) = figure(size=(4.7, 2.9))
    if nation is not None:
        whole = nation.trajectories
        whole = whole[(whole["output"] == output) & (whole["year"] <= last_year)]
        ax.fill_between(whole["year"], whole["lower"], whole["upper"], color=COLOURS[7], alpha=0.3, linewidth=0)
        ax.plot(whole["year"], whole["median"], color=COLOURS[7], label="the nation's fit, with its 95% band")
    rows = regions[(regions["output"] == output) & (regions["year"] <= last_year)]
    total = rows.pivot(index="year", columns="region", values="median").dropna().sum(axis=1)
    ax.plot(total, color=COLOURS[0], label="the regions' sum")
    kind = INDICATORS[output]
    ax.set(title=kind.label, ylabel=kind.unit, ylim=(0, None))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.legend(frameon=False, fontsize=8)
    return fig


def split(division: pd.DataFrame, trusted: bool) -> "Figure":
    """A bar for each region: its change from the status quo."""
    rows = division.sort_values("multiple")
    change = 100 * (rows["multiple"] - 1)
    fig, (ax,) = figure(size=(6.5, 1.6 + _BAR * len(rows)))
    labels = [literal(name) + (" (at its floor)" if held == "floor" else "") for name, held in rows["held_by"].items()]
    ax.barh(labels, change, color=[COLOURS[0] if each >= 0 else COLOURS[1] for each in change])
    everyone = 100 * (rows["national_multiple"].iloc[0] - 1)
    ax.axvline(everyone, color=COLOURS[6], linestyle="--", linewidth=1, label="the budget, split as today")
    ax.set(xlabel="change from the status quo, %", title="Each region's money" if trusted else "NOT TO BE TRUSTED")
    ax.margins(y=0.01)
    ax.grid(axis="y", visible=False)
    fig.legend(frameon=False, fontsize=8, loc="outside lower right")
    return fig
