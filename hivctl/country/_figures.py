"""A country's fit, drawn against its data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, FigureOptions, Panels, literal
from hivctl.country._observations import OWN_SERIES
from hivctl.epi import Quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.country._result import CountryFit

_YEARS_AHEAD = 10


def fit_figure(
    fit: "CountryFit", bands: pd.DataFrame, shown: Mapping[str, Quantity], **options: Unpack[FigureOptions]
) -> "Figure":
    """A panel for each output: median, band and data."""
    several = len(shown) > 4
    panels = Panels(len(shown), 3 if several else 2, (3.4, 2.3) if several else (4.7, 2.9), **options)
    observations = fit.observations
    end = max(fit.last_year + _YEARS_AHEAD, observations["year"].max())
    for ax, (name, quantity) in zip(panels, shown.items(), strict=True):
        unit = quantity.indicator.unit
        path = bands[(bands["output"] == name) & (bands["year"] <= end)]
        lower = unit.factor * path["lower"]
        upper = unit.factor * path["upper"]
        ax.plot(path["year"], unit.factor * path["median"], color=COLOURS[0], label="median")
        ax.fill_between(path["year"], lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
        ax.axvline(fit.last_year, color=COLOURS[7], linestyle=":", linewidth=1, label="last year fitted")
        _draw_data(ax, observations[observations["indicator"] == name], unit.factor)
        ax.set(title=literal(quantity.label), ylim=(0, None))
        _label_axes(ax, unit.shown)
    title = f"HIV in {literal(fit.name)}" if len(shown) > 1 else ""
    return panels.finish(title, warning=_warning(fit), legend=True)


def infections_figure(fit: "CountryFit", **options: Unpack[FigureOptions]) -> "Figure":
    """The shares of new infections up to the last year, in a panel for each way of dividing people."""
    table = fit.infections[fit.infections["year"] <= fit.last_year]
    divisions = dict(list(table.groupby("by", sort=False)))
    panels = Panels(len(divisions), 2, (4.7, 3.6), **options)
    for ax, (by, rows) in zip(panels, divisions.items(), strict=True):
        shares = rows.pivot(index="year", columns="people", values="share")[rows["people"].unique()]
        # Medians need not add up.
        percent = 100 * shares.div(shares.sum(axis=1), axis=0)
        ax.stackplot(percent.index, percent.T, labels=map(literal, percent.columns), colors=COLOURS, linewidth=0)
        ax.set(title=f"By {by}", xlim=(percent.index[0], percent.index[-1]), ylim=(0, 100))
        _label_axes(ax, "% of adults' new infections" if by == "group" else "% of new infections")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False, fontsize="small")
    return panels.finish(f"Who is being infected in {literal(fit.name)}", warning=_warning(fit))


def _warning(fit: "CountryFit") -> str:
    return "" if fit.trusted else "NOT TRUSTED" if fit.converged else "NOT CONVERGED"


def _label_axes(ax: Any, unit: str) -> None:
    """Years are whole, and large counts are in thousands or millions."""
    power = min(int(np.log10(max(ax.get_ylim()[1] / 2, 1)) // 3), 2)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value / 1000**power:,g}")
    ax.xaxis.get_major_locator().set_params(nbins=5, integer=True, steps=[1, 2, 5, 10])
    if power:
        multiple = ["thousands", "millions"][power - 1]
        unit = unit.replace("people", multiple) if "people" in unit else f"{multiple} {unit}".strip()
    ax.set(xlabel="year", ylabel=unit)


def _draw_data(ax: Any, rows: pd.DataFrame, factor: float) -> None:
    exact = rows["censored"] == ""
    fitted = exact & rows["fitted"]
    own = rows["source"] == OWN_SERIES
    for label, chosen, marker, colour in (
        ("published", fitted & ~rows["survey"] & ~own, "o", COLOURS[6]),
        ("survey", fitted & rows["survey"], "D", COLOURS[2]),
        ("observed", fitted & own, "o", COLOURS[3]),
        ("not fitted", exact & ~rows["fitted"], "s", COLOURS[1]),
        ("upper limit", rows["censored"] == "<", "v", COLOURS[7]),
        ("lower limit", rows["censored"] == ">", "^", COLOURS[7]),
    ):
        if len(points := rows[chosen]):
            ax.plot(points["time"], factor * points["value"], marker, color=colour, markersize=2.8, label=label)
            if len(bounded := points.dropna(subset=["lower", "upper"])):
                lower = factor * bounded["lower"]
                upper = factor * bounded["upper"]
                ax.vlines(bounded["time"], lower, upper, color=colour, alpha=0.35, linewidth=0.8)
