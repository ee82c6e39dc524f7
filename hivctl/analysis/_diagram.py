"""A flow diagram drawn from a model: what it shows, and how it looks. `_layout` decides where everything goes."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hivctl.analysis._display import MOST_LISTED, listed
from hivctl.analysis._layout import Ends, Layout, arrange
from hivctl.base import COLOURS, FigureOptions, Panels, literal
from hivctl.dynamics import Params, latex_name
from hivctl.epi import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more boxes than this, a grid of flows is clearer.
_MOST_BOXES = 30
# Lengths are in points. A rate that is too wide gets a name, and ever more do until all fit at a legible size.
_WIDEST_RATES = (78, 40, 16)
_LEGIBLE = 0.8
_WIDEST_FORMULA = 420
_MOST_FORMULAS = 60
_BOX_POINTS = 10
_RATE_POINTS = 8
_LINE = 1.5 * _RATE_POINTS
_MARGIN = 5
_SCREEN_WIDTH = 560
_NOTES_WIDTH = 400
# On a screen, where no width is asked for, the diagram is this much larger than in print.
_ON_SCREEN = 1.25
_BLUE = COLOURS[0]
_ORANGE = COLOURS[1]
_GREY = COLOURS[7]
_KIND_COLOURS = [colour for colour in COLOURS if colour not in (_ORANGE, _GREY)] + ["#882255", "#8c6d31", "#332288"]


@dataclass(frozen=True)
class _Chart:
    """Whether each box is infected, each arrow's label, the arrows that are infections, and what goes below.

    Arrows with an entry in `kinds` stand for many flows, and are told apart by a legend.
    """

    boxes: dict[str, bool]
    arrows: dict[Ends, str]
    infections: set[Ends]
    footnote: str = ""
    kinds: dict[Ends, str] = field(default_factory=dict)
    formulas: list[str] = field(default_factory=list)


def diagram(model: Model, params: Params | None = None, **options: Unpack[FigureOptions]) -> "Figure":
    """Infected compartments and new infections are orange. Arrows show rates per head, and births their number."""
    if model.dimensions and len(model.people) > MOST_LISTED:
        charts: Iterator[_Chart] = iter([_chart_of_stages(model)])
    else:
        charts = _charts_of_compartments(model, params)
    first = next(charts)
    return (
        _draw_grid(first, **options)
        if len(first.boxes) > _MOST_BOXES
        else _draw_boxes(chain([first], charts), **options)
    )


def _charts_of_compartments(model: Model, params: Params | None) -> Iterator[_Chart]:
    """With ever shorter labels. Counters hold no people, and are left out."""
    boxes = {name: model.compartments[name].infected for name in model.people}
    flows = [flow for flow in model.flows if flow.source in boxes or flow.target in boxes]
    infections = {(flow.source, flow.target) for flow in flows if flow.infection}
    if len(boxes) > _MOST_BOXES:
        yield _Chart(boxes, {(flow.source, flow.target): "" for flow in flows}, infections)
        return
    import sympy as sp

    from hivctl.analysis._equations import Shorthand
    from hivctl.dynamics.symbolic import write

    shorthand = Shorthand(model, params)
    per_head: dict[Ends, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for flow, rate in zip(flows, shorthand.rates(flows), strict=True):
        per_head[flow.source, flow.target] += rate / sp.Symbol(flow.source) if flow.source else rate
    names = shorthand.latex_names()
    letter = next((letter for letter in "rqgz" if not any(name[0] == letter for name in model.parameters)), "f")
    rates = {ends: write(rate, True, names) for ends, rate in per_head.items()}
    meanings = {
        write(name, True, names): write(meaning, True, names)
        for name, meaning in shorthand.definitions(per_head.values()).items()
        if name.name != "N" and not isinstance(meaning, str)
    }
    for widest in _WIDEST_RATES:
        long = (text for text in dict.fromkeys(rates.values()) if _extent(f"${text}$", _RATE_POINTS)[0] > widest)
        short = {text: f"{letter}_{{{number}}}" for number, text in enumerate(long, 1)}
        arrows = {ends: f"${short.get(text, text)}$" for ends, text in rates.items()}
        definitions = {name: text for text, name in short.items()} | meanings
        formulas = [f"${name} = {text}$".replace(r"\frac", r"\dfrac") for name, text in definitions.items()]
        shown = [text for text in formulas if _extent(text, _RATE_POINTS)[0] <= _WIDEST_FORMULA][:_MOST_FORMULAS]
        footnote = "What is too long to define here is in the model's equations." * (len(shown) < len(formulas))
        yield _Chart(boxes, arrows, infections, footnote, formulas=shown)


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


def _extent(text: str, points: float) -> np.ndarray:
    """The width and height of some text. They are infinite if it is LaTeX that Matplotlib cannot set."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    try:
        width, height, _ = text_to_path.get_text_width_height_descent(text, FontProperties(size=points), "$" in text)
    except ValueError:
        return np.full(2, np.inf)
    return np.array([width, max(height, points)]) if text else np.zeros(2)


def _box_label(name: str) -> str:
    symbol = f"${latex_name(name)}$"
    return literal(name.replace("_", " ")) if symbol.startswith(r"$\mathrm") else symbol


def _draw_boxes(charts: Iterator[_Chart], **options: Unpack[FigureOptions]) -> "Figure":
    """The picture is laid out in points, and then scaled as a whole, text and all, to the room that there is."""
    panels = Panels(**options)
    (ax,) = panels
    figure = panels.figure
    room = 72 * figure.get_size_inches() * (1 if panels.own else ax.get_position().size)
    is_free = panels.own and not options.get("width")
    width = _SCREEN_WIDTH if is_free else room[0]
    tried = []
    for chart in charts:
        boxes = {name: np.maximum(_extent(_box_label(name), _BOX_POINTS) + 10, (26, 20)) for name in chart.boxes}
        labels = {ends: _extent(text, _RATE_POINTS) for ends, text in chart.arrows.items()}
        layout = arrange(boxes, labels, [name for name in boxes if not chart.boxes[name]], width)
        faults = layout.collisions, max(_LEGIBLE * (layout.high[0] - layout.low[0]) - width, 0)
        tried.append((faults, chart, layout))
        if not any(faults):
            break
    _, chart, layout = min(tried, key=lambda attempt: attempt[0])
    notes, low, high = _notes(chart, layout, _NOTES_WIDTH * bool(chart.footnote) if is_free else room[0])
    size = high - low
    if panels.own:
        scale = _ON_SCREEN if is_free else min(room[0] / size[0], _ON_SCREEN)
        room = np.array([scale * size[0] if is_free else room[0], scale * size[1]])
        figure.set_layout_engine("none")
        figure.set_size_inches(*room / 72)
        ax.set_position((0, 0, 1, 1))
        panels.points = math.ceil(_BOX_POINTS * _ON_SCREEN)
    else:
        scale = min(*room / size, _ON_SCREEN)
    first, last = ((low + high + side * room / scale) / 2 for side in (-1, 1))
    ax.set(xlim=(first[0], last[0]), ylim=(first[1], last[1]))
    ax.set_axis_off()
    _draw(ax, chart, layout, boxes, scale)
    for text, place, colour in notes:
        ax.text(*place, text, color=colour, ha="left", va="center", size=_RATE_POINTS * scale)
    return panels.finish()


def _notes(chart: _Chart, layout: Layout, room: float) -> tuple[list[tuple[str, Any, str]], np.ndarray, np.ndarray]:
    """The key, the formulas and the footnote in rows below the boxes, with their colours; and the picture's corners."""
    key = {f"\N{RIGHTWARDS ARROW} {literal(kind)}": _colour(chart, ends) for ends, kind in chart.kinds.items()}
    extents = {text: _extent(text, _RATE_POINTS) for text in (*key, *chart.formulas)}
    width = max(layout.high[0] - layout.low[0], room - 2 * _MARGIN, *(size[0] for size in extents.values()))
    left = (layout.low[0] + layout.high[0] - width) / 2
    rows: list[list[str]] = [[]]
    for text, size in extents.items():
        if sum(extents[other][0] + _LINE for other in rows[-1]) + size[0] > width:
            rows.append([])
        rows[-1].append(text)
    for line in textwrap.wrap(literal(chart.footnote), int(width / (0.56 * _RATE_POINTS))):
        extents[line] = np.array([width, _RATE_POINTS])
        rows.append([line])
    notes = []
    top = layout.low[1] - _MARGIN
    for row in filter(None, rows):
        height = max(extents[text][1] for text in row) + _LINE - _RATE_POINTS
        steps = np.cumsum([0, *(extents[text][0] + _LINE for text in row)])
        starts = left + (width - steps[-1] + _LINE) / 2 + steps[:-1]
        notes += [(text, (x, top - height / 2), key.get(text, "black")) for text, x in zip(row, starts, strict=True)]
        top -= height
    return notes, np.array([left - _MARGIN, top]), np.array([left + width, layout.high[1]]) + _MARGIN


def _draw(ax: Any, chart: _Chart, layout: Layout, boxes: dict[str, np.ndarray], scale: float) -> None:
    from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
    from matplotlib.path import Path

    for name, (x, y) in layout.boxes.items():
        face, edge = ("#fbe3d3", _ORANGE) if chart.boxes[name] else ("#dcecf6", _BLUE)
        width, height = boxes[name]
        style = "round,pad=0,rounding_size=4"
        corner = (x - width / 2, y - height / 2)
        ax.add_patch(
            FancyBboxPatch(corner, width, height, style, facecolor=face, edgecolor=edge, linewidth=0.8 * scale)
        )
        ax.text(x, y, _box_label(name), ha="center", va="center", size=_BOX_POINTS * scale)
    for ends, controls in layout.arrows.items():
        path = Path(controls, [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        look: dict[str, Any] = {"color": _colour(chart, ends), "mutation_scale": 8 * scale, "linewidth": 0.8 * scale}
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", **look))
    for ends, place in layout.labels.items():
        ax.text(*place, chart.arrows[ends], ha="center", va="center", size=_RATE_POINTS * scale)


def _draw_grid(chart: _Chart, **options: Unpack[FigureOptions]) -> "Figure":
    """A mark for each flow, in the row that it leaves and the column that it enters."""
    names: list[str | None] = [None, *chart.boxes]
    index = {name: k for k, name in enumerate(names)}
    panels = Panels(size=(7.8, 7.7), grid=True, across=1, **options)
    (ax,) = panels
    rows = [index[source] for source, _ in chart.arrows]
    columns = [index[target] for _, target in chart.arrows]
    colours = [_colour(chart, ends) for ends in chart.arrows]
    ax.scatter(
        columns, rows, s=(50 * panels.figure.get_figwidth() / len(names)) ** 2, c=colours, marker="s", linewidths=0
    )
    ticks = range(0, len(names), -(-len(names) // 45))
    labels = [literal(names[k] or "outside") for k in ticks]
    ax.set_xticks(ticks, labels, rotation=90, size=7)
    ax.set_yticks(ticks, labels, size=7)
    ax.set(xlabel="To", ylabel="From", ylim=(len(names), -1))
    return panels.finish(f"Flows among {len(chart.boxes)} compartments")


def _colour(chart: _Chart, ends: Ends) -> str:
    if ends in chart.infections:
        return _ORANGE
    if ends in chart.kinds:
        others = [kind for kind in dict.fromkeys(chart.kinds.values()) if kind != "infection"]
        return _KIND_COLOURS[others.index(chart.kinds[ends]) % len(_KIND_COLOURS)]
    return _GREY if None in ends else "#444444"
