"""The figures of optimal control, drawn from tables."""

from collections.abc import Callable, Mapping
from string import ascii_uppercase
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, FigureOptions, Panels, literal, rounded
from hivctl.dynamics import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNTRUSTED = "Not to be trusted"
_MARKERS = {"": "o", "extendedly dominated": "s", "dominated": "x"}
# Points that are nearer than this share of the plane would have their letters on top of each other.
_CROWDED = 0.03


def schedule_figure(
    table: pd.DataFrame,
    controls: Mapping[str, Curve],
    others: Mapping[str, pd.DataFrame],
    label: Callable[[str], str],
    trusted: bool,
    **options: Unpack[FigureOptions],
) -> "Figure":
    """A panel for each column against time, with the same column of any `others`, dashed."""
    panels = Panels(len(table.columns), **options)
    for ax, name in zip(panels, table, strict=True):
        times = table.index.to_numpy()
        values = table[name].to_numpy()
        control = controls.get(name)
        if control and control.kind == "linear":  # Its knots are closer than the table's times where it switches.
            times = np.array(control.times, dtype=float)
            values = np.array(control.values, dtype=float)
        style = "steps-post" if control and control.kind == "step" else "default"
        ax.plot(times, values, color=COLOURS[0], drawstyle=style, label="Optimal control", zorder=3)
        for key, other in others.items():
            ax.plot(other[name], "--", color=COLOURS[1], label=key)
        ax.set(xlabel=label("time"), ylabel=label(name))
    return panels.finish(warning="" if trusted else _UNTRUSTED, legend=bool(others))


def strategy_figure(table: pd.DataFrame, label: Callable[[str], str], **options: Unpack[FigureOptions]) -> "Figure":
    """The cost-effectiveness plane. The strategies are lettered, since their points are often close together."""
    panels = Panels(size=(6.4, 3.6), **options)
    (ax,) = panels
    shown = table.dropna(subset=["cost"])
    frontier = shown[shown["dominance"] == ""]
    ax.plot(frontier["averted"], frontier["added_cost"], color=COLOURS[0], linewidth=1.2)
    points = shown[["averted", "added_cost"]].to_numpy()
    near = _CROWDED * np.ptp(points, axis=0)
    for position, (name, row) in enumerate(shown.iterrows()):
        letter = ascii_uppercase[position] if len(shown) <= len(ascii_uppercase) else str(position + 1)
        colour = COLOURS[1] if row["dominance"] else COLOURS[0]
        point = points[position]
        key = f"{letter}: {label(str(name))}{literal(_note(row))}"
        ax.plot(*point, _MARKERS[row["dominance"]], color=colour, label=key)
        neighbours = (np.abs(points[:position] - point) <= near).all(axis=1).sum()
        ax.annotate(letter, point, xytext=(-10 - 9 * neighbours, 5), textcoords="offset points", fontsize="small")
    ax.margins(0.08)
    ax.set(xlabel="Effect averted", ylabel="Added cost")
    warning = "" if table["trusted"].all() else _UNTRUSTED
    return panels.finish("Cost-effectiveness of the strategies", warning=warning, legend=True)


def _note(strategy: pd.Series) -> str:
    if strategy["dominance"]:
        return f" ({strategy['dominance']})"
    return "" if np.isnan(strategy["icer"]) else f" (ICER {rounded(strategy['icer'])})"
