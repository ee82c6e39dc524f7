"""The figures of the analysis, labelled with the model's symbols and meanings."""

import textwrap
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, FigureOptions, Panels
from hivctl.dynamics import label
from hivctl.epi import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE = COLOURS[0]
RED = COLOURS[1]
GREEN = COLOURS[2]
GREY = COLOURS[7]
R0 = r"$\mathcal{R}_0$"
R0_LABEL = f"Basic reproduction number, {R0}"

_MOST_BARS = 20
_MOST_LINES = 12
_LONGEST_TICK = 30
_MOST_POINTS = 1000


def overview(
    model: Model,
    r0: float | None,
    elasticities: pd.DataFrame,
    parts: pd.DataFrame | None,
    **options: Unpack[FigureOptions],
) -> "Figure":
    """The elasticities of R0 beside its parts. Each table has a "value", and for a fit "lower" and "upper"."""
    elasticities = elasticities[elasticities["value"] != 0].sort_values("value", key=np.abs).tail(_MOST_BARS)
    rows = max(len(elasticities), 0 if parts is None else len(parts))
    panels = Panels(1 if parts is None else 2, size=(4.2, max(2.6, 0.9 + 0.22 * rows)), **options)
    _bars(panels[0], model, elasticities, np.where(elasticities["value"] > 0, RED, BLUE).tolist())
    intervals = " (95% interval)" if "lower" in elasticities else ""
    panels[0].set_xlabel(f"Elasticity of {'endemic prevalence' if r0 is None else R0}{intervals}")
    if parts is not None:
        _bars(panels[1], model, parts[::-1], GREEN)
        panels[1].set_xlabel(f"Part of {R0} that each causes{intervals}")
    return panels.finish("" if r0 is None else f"{R0} = {r0:.4g}")


def _bars(ax: Any, model: Model, table: pd.DataFrame, colours: str | list[str]) -> None:
    rows = np.arange(len(table))
    ax.barh(rows, table["value"], color=colours or GREY, height=0.7)
    if "lower" in table:
        ax.hlines(rows, table["lower"], table["upper"], color="black", linewidth=1.2)
    ax.set_yticks(rows, _symbols(model, table.index))
    ax.grid(axis="y", visible=False)


def _symbols(model: Model, names: Iterable[str]) -> list[str]:
    """A word stands for its meaning, unless that is too long for a tick or is shared with another."""
    meanings = {name: model.label(name, short=True) for name in names}
    return [
        text
        if text.startswith("$") or (len(text) <= _LONGEST_TICK and list(meanings.values()).count(text) == 1)
        else textwrap.shorten(label(name, short=True), 2 * _LONGEST_TICK)
        for name, text in meanings.items()
    ]


def sweep(ax: Any, table: pd.DataFrame, labels: tuple[str, ...], name: str | None) -> None:
    """R0 as a line, or as contours with R0 = 1 picked out."""
    x = table.iloc[:, 0].to_numpy()
    r0 = np.ma.masked_invalid(table.iloc[:, -1].to_numpy())
    if len(labels) == 1:
        ax.plot(x, r0, label=name)
        ax.axhline(1, color=GREY, linewidth=1, linestyle=":")
        ax.set(xlabel=labels[0], ylabel=R0_LABEL)
        if name:
            ax.legend(frameon=False)
        return
    side = round(len(table) ** 0.5)
    shape = (side, side)
    grid = x.reshape(shape), table.iloc[:, 1].to_numpy().reshape(shape), r0.reshape(shape)
    ax.figure.colorbar(ax.contourf(*grid, levels=12, cmap="YlGnBu"), ax=ax, label=R0)
    if r0.min() < 1 < r0.max():
        ax.clabel(ax.contour(*grid, levels=[1], colors=RED, linewidths=1.5), fmt={1: f"{R0} = 1"})
    ax.set(xlabel=labels[0], ylabel=labels[1])


def branches(ax: Any, table: pd.DataFrame, across: pd.Series, up: pd.Series) -> None:
    """Stable branches are solid and unstable ones dashed. The two series' names label the axes."""
    x = across.to_numpy()
    y = up.to_numpy()
    # A bifurcation point is never stable itself, so a piece is stable if either of its ends is.
    stable = table["stable"].to_numpy()
    branch = table["branch"].to_numpy()
    pieces = np.where(branch[:-1] != branch[1:], -1, stable[:-1] | stable[1:])
    cuts = [0, *(np.flatnonzero(np.diff(pieces)) + 1), len(pieces)]
    styles = {1: {"color": BLUE, "label": "Stable"}, 0: {"color": RED, "linestyle": "--", "label": "Unstable"}}
    for first, last in pairwise(cuts):
        if pieces[first] >= 0:
            ax.plot(x[first : last + 1], y[first : last + 1], linewidth=1.8, **styles[pieces[first]])
            styles[pieces[first]].pop("label", None)
    for kind, marker, name in (("threshold", "o", f"{R0} = 1"), ("fold", "s", "Fold"), ("hopf", "D", "Hopf")):
        if (rows := (table["kind"] == kind).to_numpy()).any():
            ax.plot(x[rows], y[rows], marker, color="black", markerfacecolor="white", markersize=5, label=name)
    ax.legend(frameon=False)
    ax.set(xlabel=across.name, ylabel=up.name)


def sensitivity(model: Model, table: pd.DataFrame, output: str, **options: Unpack[FigureOptions]) -> "Figure":
    """Bars with 95% intervals, the strongest at the top."""
    kinds = {"prcc": "PRCC"} if "prcc" in table else {"total": "Total", "first": "First order"}
    table = table.sort_values(next(iter(kinds)), key=np.abs).tail(_MOST_BARS)
    panels = Panels(size=(4.6, max(2.6, 0.9 + 0.24 * len(table))), **options)
    ax = panels[0]
    height = 0.8 / len(kinds)
    for k, (kind, name) in enumerate(kinds.items()):
        rows = np.arange(len(table)) + 0.4 - (k + 0.5) * height
        ax.barh(rows, table[kind], height, color=COLOURS[5 - k], label=name)
        ax.hlines(rows, table[f"{kind}_lower"], table[f"{kind}_upper"], color="black", linewidth=1)
    ax.set_yticks(np.arange(len(table)), _symbols(model, table.index))
    ax.grid(axis="y", visible=False)
    ax.set_xlabel(f"{'PRCC with' if 'prcc' in table else 'Sobol index of'} {output} (95% interval)")
    if len(kinds) > 1:
        ax.legend(frameon=False, loc="lower right")
    return panels.finish(f"Sensitivity of {output}")


def sensitivity_in_time(model: Model, table: pd.DataFrame, output: str, **options: Unpack[FigureOptions]) -> "Figure":
    """A line with its 95% interval for each of the strongest parameters."""
    kind = "prcc" if "prcc" in table else "total"
    names = table[kind].abs().groupby("parameter").max().nlargest(_MOST_LINES).index
    panels = Panels(size=(5.2, 3.2), **options)
    ax = panels[0]
    for k, (name, symbol) in enumerate(zip(names, _symbols(model, names), strict=True)):
        rows = table.xs(name, level="parameter")
        colour = COLOURS[k % 6]
        ax.plot(rows[kind], "-" if k < 6 else "--", color=colour, marker="." if len(rows) < 8 else "", label=symbol)
        ax.fill_between(rows.index, rows[f"{kind}_lower"], rows[f"{kind}_upper"], color=colour, alpha=0.15, lw=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    measure = "PRCC with" if kind == "prcc" else "Total Sobol index of"
    ax.set(xlabel=model.label("time"), ylabel=f"{measure} {output}\n(95% interval)")
    # A key of symbols is narrow enough to stand at the side. One of words goes below.
    is_narrow = all(symbol.startswith("$") for symbol in _symbols(model, names))
    if is_narrow:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, labelspacing=0.2, handlelength=1.6)
    return panels.finish(f"Sensitivity of {output}", legend=not is_narrow)


def scatter(
    model: Model,
    table: pd.DataFrame,
    residuals: Mapping[str, np.ndarray],
    output: str,
    **options: Unpack[FigureOptions],
) -> "Figure":
    """A panel for each row of the table of PRCCs, with the residuals of the parameter's ranks and of the output's."""
    panels = Panels(len(table), size=(2.9, 2.3), **options)
    for ax, name, symbol in zip(panels, table.index, _symbols(model, table.index), strict=True):
        ax.plot(*residuals[name][:_MOST_POINTS].T, ".", color=BLUE, markersize=2.5, alpha=0.6, markeredgewidth=0)
        prcc, p = table.loc[name, ["prcc", "p_value"]]
        title = f"PRCC ${prcc:.2f}$, " + ("$p < 0.001$" if p < 0.001 else f"$p = {p:.2g}$")
        ax.set(title=title, xlabel=f"Residual rank of {symbol}", ylabel=f"Residual rank of {output}")
    return panels.finish(f"Partial rank correlations with {output}")
