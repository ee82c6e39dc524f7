"""A country's fit, drawn against its data."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from hivctl.base import COLOURS, literal, panels, unknown
from hivctl.country._indicators import INDICATORS, Quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_YEARS_AHEAD = 10
_TITLE_WIDTH = 36


class Panels(NamedTuple):
    """What can be drawn: the model's bands, the data, and what each output describes."""

    bands: pd.DataFrame
    observations: pd.DataFrame
    quantities: Mapping[str, Quantity]
    last_year: int


def fit_figure(content: Panels, names: Sequence[str], unconverged: str) -> "Figure":
    """A panel for each output: median, band and data. `unconverged` names the place if its fit did not converge."""
    fig, axes = panels(len(names), 2, (4.7, 2.9))
    end = max(content.last_year + _YEARS_AHEAD, content.observations["year"].max())
    for ax, name in zip(axes, names, strict=True):
        if name not in content.quantities:
            raise unknown("output", name, content.quantities)
        quantity = content.quantities[name]
        kind = INDICATORS[quantity.measure]
        path = content.bands[(content.bands["output"] == name) & (content.bands["year"] <= end)]
        lower = kind.factor * path["lower"]
        upper = kind.factor * path["upper"]
        ax.fill_between(path["year"], lower, upper, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
        ax.plot(path["year"], kind.factor * path["median"], color=COLOURS[0], label="median")
        ax.axvline(content.last_year, color=COLOURS[7], linestyle=":", linewidth=1)
        _draw_data(ax, content.observations[content.observations["indicator"] == name], kind.factor)
        ax.set(title=textwrap.fill(quantity.label, _TITLE_WIDTH), ylabel=kind.unit, ylim=(0, None))
        ax.yaxis.set_major_formatter("{x:,g}" if kind.factor > 1 else "{x:,.0f}")
        ax.legend(frameon=False, fontsize=8)
    if unconverged:
        fig.suptitle(f"{literal(unconverged)}: NOT CONVERGED", color=COLOURS[1])
    return fig


def _draw_data(ax: Any, rows: pd.DataFrame, factor: float) -> None:
    exact = rows["censored"] == ""
    estimate = ~rows["survey"]
    for label, chosen, marker, colour in (
        ("published", exact & estimate & rows["fitted"], "o", COLOURS[6]),
        ("not fitted", exact & ~rows["fitted"], "s", COLOURS[1]),
        ("survey", exact & ~estimate & rows["fitted"], "D", COLOURS[2]),
        ("upper limit", rows["censored"] == "<", "v", COLOURS[7]),
        ("lower limit", rows["censored"] == ">", "^", COLOURS[7]),
    ):
        if len(points := rows[chosen]):
            ax.plot(points["time"], factor * points["value"], marker, color=colour, markersize=2.8, label=label)
            if len(bounded := points.dropna(subset=["lower", "upper"])):
                lower = factor * bounded["lower"]
                upper = factor * bounded["upper"]
                ax.vlines(bounded["time"], lower, upper, color=colour, alpha=0.35, linewidth=0.8)
