"""A country's fit, drawn against its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from hivctl.base import COLOURS, literal, panels, unknown
from hivctl.planning.country._evidence import INDICATORS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.planning.country._result import CountryFit

_YEARS_AHEAD = 10


def fit_figure(fit: "CountryFit", names: Sequence[str]) -> "Figure":
    """A panel for each output: median, band and figures."""
    paths = dict(list(fit.trajectories.groupby("output")))
    fig, axes = panels(len(names), 2, (4.7, 2.9))
    end = max(fit.last_year + _YEARS_AHEAD, fit.observations["year"].max())
    for ax, name in zip(axes, names, strict=True):
        if name not in paths or name not in INDICATORS:
            raise unknown("output", name, [key for key in INDICATORS if key in paths])
        path, factor = paths[name][paths[name]["year"] <= end], INDICATORS[name].factor
        band = factor * path["lower"], factor * path["upper"]
        ax.fill_between(path["year"], *band, color=COLOURS[0], alpha=0.2, linewidth=0, label="95% band")
        ax.plot(path["year"], factor * path["median"], color=COLOURS[0], label="median")
        ax.axvline(fit.last_year, color=COLOURS[7], linestyle=":", linewidth=1)
        _draw_figures(ax, name, fit.observations)
    if not fit.converged:
        fig.suptitle(f"{literal(fit.name)}: NOT CONVERGED", color=COLOURS[1])
    return fig


def _draw_figures(ax: Any, name: str, observations: pd.DataFrame) -> None:
    """Add an indicator's published figures to a panel, and label it."""
    kind, rows = INDICATORS[name], observations[observations["indicator"] == name]
    exact, estimate = rows["censored"] == "", ~rows["survey"]
    for label, chosen, marker, colour in (
        ("published", exact & estimate & rows["fitted"], "o", COLOURS[6]),
        ("not fitted", exact & ~rows["fitted"], "s", COLOURS[1]),
        ("survey", exact & ~estimate & rows["fitted"], "D", COLOURS[2]),
        ("upper limit", rows["censored"] == "<", "v", COLOURS[7]),
        ("lower limit", rows["censored"] == ">", "^", COLOURS[7]),
    ):
        if len(points := rows[chosen]):
            ax.plot(points["year"], kind.factor * points["value"], marker, color=colour, markersize=2.8, label=label)
            if len(bounded := points.dropna(subset=["lower", "upper"])):
                bounds = kind.factor * bounded["lower"], kind.factor * bounded["upper"]
                ax.vlines(bounded["year"], *bounds, color=colour, alpha=0.35, linewidth=0.8)
    ax.set(title=kind.label, ylabel=kind.unit, ylim=(0, None))
    ax.yaxis.set_major_formatter("{x:,g}" if kind.factor > 1 else "{x:,.0f}")
    ax.legend(frameon=False, fontsize=8)
