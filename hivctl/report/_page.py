"""One self-contained HTML page, built block by block. All text is escaped."""

import base64
import io
import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

import hivctl

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Page:
    """A report: a title, then sections of text, tables and figures in the order in which they are added."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self._blocks: list[dict[str, Any]] = []

    def section(self, heading: str) -> None:
        """Start a section, which is listed in the page's contents."""
        self._add("section", text=heading)

    def subsection(self, heading: str) -> None:
        self._add("subsection", text=heading)

    def text(self, paragraph: str, *, lead: bool = False) -> None:
        self._add("lead" if lead else "text", text=paragraph)

    def code(self, text: str) -> None:
        self._add("code", text=text)

    def bullets(self, lines: Iterable[str]) -> None:
        if lines := list(lines):
            self._add("bullets", lines=lines)

    def alert(self, heading: str, lines: Iterable[str], *, severe: bool = True) -> None:
        """A box that cannot be missed. Nothing is shown if there are no lines."""
        if lines := list(lines):
            self._add("alert", text=heading, lines=lines, severe=severe)

    def cards(self, cards: Iterable[tuple[str, str, str]]) -> None:
        """Headline figures, each as (figure, what it is, small print)."""
        self._add("cards", cards=list(cards))

    def table(self, table: pd.DataFrame, caption: str = "", *, folded: bool = False) -> None:
        """A table without its index. Numbers get four figures. A `folded` one opens on a click."""
        columns = [[_cell(value) for value in table.iloc[:, k]] for k in range(table.shape[1])]
        right = [all(map(_is_figure, cells)) for cells in columns]
        rows = [list(zip(row, right, strict=True)) for row in zip(*columns, strict=True)]
        self._add("table", head=list(zip(table.columns, right, strict=True)), rows=rows, text=caption, folded=folded)

    def figures(self, figures: "Iterable[Figure]", caption: str) -> None:
        """Figures under one caption. Narrow ones sit side by side, and stack on a phone."""
        self._add("figures", images=[_image(figure, caption) for figure in figures], text=caption)

    def render(self) -> str:
        from jinja2 import Environment, PackageLoader, StrictUndefined

        templates = Environment(
            loader=PackageLoader("hivctl.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
        )
        return templates.get_template("base.html").render(page=self, blocks=self._blocks, version=hivctl.__version__)

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})


def _cell(value: object) -> str:
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        return "" if math.isnan(number) else f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:.4g}"
    return "" if value is None else str(value)


def _is_figure(text: str) -> bool:
    """A phrase that merely opens with a year is not one."""
    return not text or (text.lstrip("-+$<>")[:1].isdigit() and ", " not in text)


def _image(figure: "Figure", caption: str) -> dict[str, Any]:
    import matplotlib

    svg = io.BytesIO()
    # A fixed salt and no date make the same results give the same file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hivctl"}):
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    titles = [title for ax in figure.axes if (title := ax.get_title() or ax.get_title("left"))]
    return {
        "data": base64.b64encode(svg.getvalue()).decode(),
        "alt": "; ".join(titles) or caption,
        "inches": figure.get_figwidth(),
    }
