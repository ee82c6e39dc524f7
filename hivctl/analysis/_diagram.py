"""A flow diagram drawn from a model."""

import textwrap
from collections import defaultdict
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hivctl.analysis._display import listed
from hivctl.base import COLOURS, figure, literal
from hivctl.dynamics import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Ends = tuple[str | None, str | None]

# Inches between columns and between rows.
_ACROSS = 2.3
_DOWN = 1.5
_WIDEST = 12
# With more boxes than the first, arrows have no room for rates; with more than the second, a grid is clearer.
_MOST_LABELLED = 8
_MOST_BOXES = 30
_LONGEST_LABEL = 32
_BLUE = COLOURS[0]
_ORANGE = COLOURS[1]
_GREY = COLOURS[7]
_KIND_COLOURS = [colour for colour in COLOURS if colour not in (_ORANGE, _GREY)]


@dataclass(frozen=True)
class _Chart:
    """Whether each box is infected, each arrow's label, the arrows that are infections, and a line to go below.

    Arrows with an entry in `kinds` are told apart by a legend, for lack of room beside them.
    """

    boxes: dict[str, bool]
    arrows: dict[Ends, str]
    infections: set[Ends]
    footnote: str = ""
    kinds: dict[Ends, str] = field(default_factory=dict)


def diagram(model: Model) -> "Figure":
    """Infected compartments and new infections are orange. Arrows show rates per head, where there is room."""
    by_stage = model.dimensions and len(model.people) > _MOST_LABELLED
    chart = _chart_of_stages(model) if by_stage else _chart_of_compartments(model)
    return _draw_grid(chart) if len(chart.boxes) > _MOST_BOXES else _draw_boxes(chart)


def _chart_of_compartments(model: Model) -> _Chart:
    """Counters hold no people, and are left out."""
    boxes = {name: model.compartments[name].infected for name in model.people}
    flows = [flow for flow in model.flows if flow.source in boxes or flow.target in boxes]
    infections = {(flow.source, flow.target) for flow in flows if flow.infection}
    if len(boxes) > _MOST_LABELLED:
        return _Chart(boxes, {(flow.source, flow.target): "" for flow in flows}, infections)
    import sympy as sp

    from hivctl.analysis._equations import Shorthand
    from hivctl.dynamics.symbolic import write

    per_head: dict[Ends, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for flow, rate in zip(flows, Shorthand(model).write([flow.rate for flow in flows]), strict=True):
        per_head[flow.source, flow.target] += rate / sp.Symbol(flow.source) if flow.source else rate
    arrows = {}
    for ends, rate in per_head.items():
        fits = len(str(rate)) <= _LONGEST_LABEL and not rate.has(sp.Piecewise, sp.Mod)
        arrows[ends] = f"${write(rate, latex=True)}$" if fits else ""
    return _Chart(boxes, arrows, infections)


def _chart_of_stages(model: Model) -> _Chart:
    """One box for each compartment of the model before it was stratified. Arrows are coloured by their kinds."""
    stage: dict[str | None, str] = {name: model.compartments[name].base for name in model.people}
    boxes = {stage[name]: model.compartments[name].infected for name in model.people}
    kinds: dict[Ends, dict[str, None]] = defaultdict(dict)
    within: dict[str, None] = {}
    infections = set()
    for flow in model.flows:
        ends = stage.get(flow.source), stage.get(flow.target)
        words = "infection" if flow.infection else flow.kind.replace("art_", "ART_").replace("_", " ")
        if ends[0] != ends[1]:
            kinds[ends][words] = None
        elif ends[0] is not None:
            within[words or "other moves"] = None
        if flow.infection:
            infections.add(ends)
    between = {ends: " or ".join(filter(None, words)) for ends, words in kinds.items() if None not in ends}
    dimensions = [f"{dimension} ({listed(strata, 6)})" for dimension, strata in model.dimensions.items()]
    footnote = f"The boxes hold {len(stage)} compartments, by {', '.join(dimensions)}."
    footnote += " Grey arrows enter or leave the population."
    if within:
        footnote += f" Flows within a box are not drawn: {', '.join(within)}."
    return _Chart(boxes, dict.fromkeys(kinds, ""), infections, footnote, {e: k for e, k in between.items() if k})


def _draw_boxes(chart: _Chart) -> "Figure":
    places = _layout(chart)
    centres = np.array(list(places.values()))
    low = centres.min(axis=0) - np.array([1.4, 1.15 if chart.footnote else 0.95])
    high = centres.max(axis=0) + np.array([1.4, 0.85])
    width, height = (high - low) * min(1.0, _WIDEST / (high - low).max())
    fig, (ax,) = figure(size=(width, height + 0.9 if chart.footnote else height))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_axis_off()
    if chart.footnote:
        fig.supxlabel(textwrap.fill(literal(chart.footnote), int(13 * width)), size=9)
    patches: dict[str | None, Any] = {None: None}
    for name, place in places.items():
        face, edge = ("#fbe3d3", _ORANGE) if chart.boxes[name] else ("#dcecf6", _BLUE)
        style = {"boxstyle": "round,pad=0.5", "facecolor": face, "edgecolor": edge}
        box = ax.text(*place, literal(name).center(3), ha="center", va="center", size=12, bbox=style, zorder=3)
        patches[name] = box.get_bbox_patch()
    for (source, target), label in chart.arrows.items():
        start = places[source] if source else places[target or ""] + _entrance(places, target or "")
        end = places[target] if target else start + np.array([0.5, -0.6])
        bend = 0.0
        plate = None
        if source and target:
            bend = _bend(start, end, places, (target, source) in chart.arrows)
            spot = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]]) / 2
            plate = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        elif target:
            spot = start + np.array([0.15, 0.16])
        else:
            spot = end + np.array([0.08, -0.1])
        _arrow(ax, start, end, bend, _colour(chart, (source, target)), [patches[source], patches[target]])
        ax.text(spot[0], spot[1], label, ha="center", va="center", size=9, bbox=plate)
    for kind, colour in {kind: _colour(chart, ends) for ends, kind in chart.kinds.items()}.items():
        ax.plot([], [], color=colour, label=literal(kind))
    if chart.kinds:
        fig.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return fig


def _entrance(places: dict[str, np.ndarray], name: str) -> np.ndarray:
    """Where a birth comes from: the left, or above for a box that has other arrows there."""
    return np.array([-1.0, 0.0]) if places[name][0] == 0 else np.array([-0.45, 0.55])


def _draw_grid(chart: _Chart) -> "Figure":
    """A mark for each flow, in the row that it leaves and the column that it enters."""
    names: list[str | None] = [None, *chart.boxes]
    index = {name: k for k, name in enumerate(names)}
    fig, (ax,) = figure(size=(8, 8))
    rows = [index[source] for source, _ in chart.arrows]
    columns = [index[target] for _, target in chart.arrows]
    colours = [_colour(chart, ends) for ends in chart.arrows]
    ax.scatter(columns, rows, s=(400 / len(names)) ** 2, c=colours, marker="s", linewidths=0)
    ticks = range(0, len(names), -(-len(names) // 45))
    labels = [literal(names[k] or "outside") for k in ticks]
    ax.set_xticks(ticks, labels, rotation=90, size=7)
    ax.set_yticks(ticks, labels, size=7)
    ax.set(xlabel="to", ylabel="from", ylim=(len(names), -1), title=f"Flows among {len(chart.boxes)} compartments")
    return fig


def _colour(chart: _Chart, ends: Ends) -> str:
    if ends in chart.infections:
        return _ORANGE
    if ends in chart.kinds:
        others = [kind for kind in dict.fromkeys(chart.kinds.values()) if kind != "infection"]
        return _KIND_COLOURS[others.index(chart.kinds[ends]) % len(_KIND_COLOURS)]
    return _GREY if None in ends else "#444444"


def _arrow(ax: Any, start: np.ndarray, end: np.ndarray, bend: float, colour: str, patches: list[Any]) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "connectionstyle": f"arc3,rad={bend}"}
    ax.annotate("", end, start, arrowprops=style | {"patchA": patches[0], "patchB": patches[1]}, zorder=1)


def _bend(start: np.ndarray, end: np.ndarray, places: dict[str, np.ndarray], two_way: bool) -> float:
    """Arrows curve to pass a box that is in the way, or to clear the one coming back."""
    along = end - start
    shares = [((place - start) @ along / (along @ along), place) for place in places.values()]
    if any(0.1 < share < 0.9 and np.linalg.norm(start + share * along - place) < 0.35 for share, place in shares):
        return -0.4
    return 0.3 * _DOWN / float(np.linalg.norm(along)) if two_way else 0.0


def _layout(chart: _Chart) -> dict[str, np.ndarray]:
    """Those at risk come first, and every other box by its number of arrows from them."""
    links = [(source, target) for source, target in chart.arrows if source and target]
    healthy = {name for name, infected in chart.boxes.items() if not infected}
    column = {source: 0 for source, _ in chart.infections if source in healthy}
    for name in (None, *chart.boxes):
        if name and name not in column:
            column[name] = 0 if name in healthy else 1
        for _ in chart.boxes:
            for source, target in links:
                if source in column:
                    stays = column[source] == 0 and target in healthy
                    step = column[source] if stays else column[source] + 1
                    column[target] = min(column.get(target, step), step)
    places = {}
    for k in sorted(set(column.values())):
        names = [name for name in chart.boxes if column[name] == k]
        for row, name in enumerate(names):
            places[name] = np.array([k * _ACROSS, ((len(names) - 1) / 2 - row) * _DOWN])
    return places
