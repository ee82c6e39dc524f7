"""A result's report: one self-contained HTML page, built block by block. All text is escaped."""

import base64
import io
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

import hivctl
from hivctl.base import Result, Sheet, figure, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Subject = TypeVar("Subject")

_TABLE_FIGURES = 4
_LONGEST_PHRASE = 70
_LONGEST_WORD = 18
_LONGEST_NUMBER = 50
# A table with more columns of values than fit on paper is shown in parts.
_MOST_COLUMNS = 9
_IN_A_PART = 7
_FEWEST_COLUMNS_TO_FOLD = 3
_MOST_ACROSS_A_PHONE = 8
_CHARACTERS_ACROSS_A_PHONE = 52
# The function that lays out each kind, by name, so that one report does not import what all the others need.
_LAYOUTS = {
    "fit": "_fit.fit_page",
    "estimate": "_fit.estimate_page",
    "analysis": "_analysis.analysis_page",
    "bifurcation": "_analysis.bifurcation_page",
    "solution": "_solution.solution_page",
    "country-fit": "_country.fit_page",
    "comparison": "_country.comparison_page",
    "plan": "_plan.plan_page",
    "regional-fit": "_regions.regional_fit_page",
    "regional-plan": "_regions.regional_plan_page",
}


class Page:
    """A report: a title, then sections of text, tables and figures in the order in which they are added."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title = title
        self.subtitle = subtitle
        self._blocks: list[dict[str, Any]] = []

    def section(self, heading: str) -> None:
        """Start a section, which is listed in the page's contents."""
        self._add("section", text=heading)

    def subsection(self, heading: str) -> None:
        """Start a part of a section."""
        self._add("subsection", text=heading)

    def text(self, paragraph: str, *, lead: bool = False) -> None:
        """A paragraph. A `lead` one is larger."""
        self._add("lead" if lead else "text", text=paragraph)

    def code(self, text: str) -> None:
        """Text that keeps its spacing."""
        self._add("code", text=text)

    def bullets(self, lines: Iterable[str]) -> None:
        """A list, unless it is empty."""
        if lines := list(lines):
            self._add("bullets", lines=lines)

    def alert(self, heading: str, lines: Iterable[str], *, severe: bool = True) -> None:
        """A box that cannot be missed. Nothing is shown if there are no lines."""
        if lines := list(lines):
            self._add("alert", text=heading, lines=lines, severe=severe)

    def cards(self, cards: Iterable[tuple[str, str, str]], beside: "Figure | None" = None) -> None:
        """Headline figures, each as (figure, what it is, small print), perhaps `beside` a plot."""
        self._add("cards", cards=list(cards), image=beside and _image(beside, ""))

    def table(self, table: pd.DataFrame, caption: str = "", *, folded: bool = False) -> None:
        """A table without its index. Numbers get four figures. A `folded` one opens on a click."""
        title, note = (caption, "") if folded else ("", caption)
        self._add("table", title=title, text=note, folded=folded, **_grid(table))

    def sheet(self, sheet: Sheet, *, folded: bool = False, titled: bool = True) -> None:
        """A table under its title. One of many years is shown in parts, of which the later ones are folded."""
        table = sheet.text
        count = table.shape[1] - 1
        parts = np.array_split(np.arange(count) + 1, 1 if count <= _MOST_COLUMNS else math.ceil(count / _IN_A_PART))
        for index, columns in enumerate(parts):
            part = table.iloc[:, [0, *columns]]
            title = f"{sheet.title}, from {part.columns[1]}" if index else sheet.title
            self._add(
                "table",
                title=title if titled else "",
                text="" if index else sheet.note,
                folded=folded or index > 0,
                **_grid(part, sheet.totals),
            )

    def end_first_page(self) -> None:
        """What came before is printed on a page of its own, and the contents come after it."""
        self._add("contents")

    def figures(self, figures: "Iterable[Figure]", caption: str) -> None:
        """Figures under one caption. Narrow ones sit side by side, and stack on a phone."""
        self._add("figures", images=[_image(drawing, caption) for drawing in figures], text=caption)

    def render(self) -> str:
        """The page as HTML."""
        from jinja2 import Environment, PackageLoader, StrictUndefined

        templates = Environment(
            loader=PackageLoader("hivctl.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
        )
        return templates.get_template("base.html").render(page=self, blocks=self._blocks, version=hivctl.__version__)

    def _add(self, kind: str, **content: Any) -> None:
        self._blocks.append({"kind": kind, **content})


def report_of(result: Result) -> str:
    """A result's report as HTML. A kind with no layout of its own gets its warnings, its plot and its tables."""
    if result.kind not in _LAYOUTS:
        return _plain_page(result).render()
    module, _, function = _LAYOUTS[result.kind].partition(".")
    return getattr(import_module(f"hivctl.report.{module}"), function)(result).render()


def drawn_once(describe: Callable[[Page, Subject], None]) -> Callable[[Page, Subject], None]:
    """Cache a part of a report on its subject, as `cached_property` would, so that another process can draw it."""
    key = f"_{describe.__name__}"

    @wraps(describe)
    def add(page: Page, subject: Subject) -> None:
        if key not in vars(subject):
            part = Page("")
            describe(part, subject)
            vars(subject)[key] = part
        page._blocks += vars(subject)[key]._blocks

    return add


def load_libraries() -> None:
    """Load the libraries and fonts that a page needs, so that the next one is quick."""
    drawing, (ax,) = figure()
    ax.plot([0, 1], label="line")
    ax.legend()
    page = Page("")
    page.figures([drawing], "")
    page.render()


def _plain_page(result: Result) -> Page:
    title = result.kind.replace("-", " ").capitalize()
    page = Page(title)
    page.alert("Read with care" if result.trusted else "Not to be trusted", result.warnings, severe=not result.trusted)
    if plot := getattr(result, "plot", None):
        page.figures([plot()], f"{title}.")
    for table in result.to_tables():
        page.table(table.rows, table.name.replace("_", " ").capitalize(), folded=True)
    return page


def _grid(table: pd.DataFrame, totals: Collection[str] = ()) -> dict[str, Any]:
    columns = [[_cell(value) for value in table.iloc[:, k]] for k in range(table.shape[1])]
    styles = [_style(cells) for cells in columns]
    rows = [(row[0] in totals, list(zip(row, styles, strict=True))) for row in zip(*columns, strict=True)]
    return {
        "head": list(zip(table.columns, styles, strict=True)),
        "rows": rows,
        "across": _across_a_phone(styles, columns),
    }


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value)  # It may be a year, which takes no separator.
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else number(float(value), _TABLE_FIGURES)
    return "" if value is None else str(value)


def _style(cells: list[str]) -> str:
    """The class of a column in the style sheet."""
    filled = [cell for cell in cells if cell]
    if 2 * sum(map(_is_numeric, filled)) >= len(filled) and max(map(len, cells), default=0) <= _LONGEST_NUMBER:
        return "number"
    longest = max(map(len, cells))
    return "prose" if longest > _LONGEST_PHRASE else "words" if longest > _LONGEST_WORD else "word"


def _across_a_phone(styles: list[str], columns: list[list[str]]) -> int:
    """On a phone, a row's name and its phrases take whole lines, and this many cells share one. With 0, it scrolls."""
    if len(styles) < _FEWEST_COLUMNS_TO_FOLD or styles[0] == "number":
        return 0
    short = [cells for style, cells in zip(styles[1:], columns[1:], strict=True) if style in ("number", "word")]
    if len(short) > _MOST_ACROSS_A_PHONE:
        return 0
    widest = max((len(word) for cells in short for cell in cells for word in cell.split()), default=0)
    lines = math.ceil(len(short) / max(_CHARACTERS_ACROSS_A_PHONE // (widest + 1), 1))
    return math.ceil(len(short) / lines) if short else 1


def _is_numeric(text: str) -> bool:
    """Whether a cell aligns as a number does. A phrase that merely opens with a year does not."""
    return text.lstrip("-+$<>")[:1].isdigit() and ", " not in text


def _image(drawing: "Figure", caption: str) -> dict[str, Any]:
    import matplotlib

    if layout := drawing.get_layout_engine():
        # Left to itself, savefig draws everything once just to lay it out.
        layout.execute(drawing)
        drawing.set_layout_engine(None)
    svg = io.BytesIO()
    # A fixed salt and no date make the same results give the same file.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hivctl"}):
        drawing.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    titles = [title for ax in drawing.axes if (title := ax.get_title() or ax.get_title("left"))]
    return {
        "data": base64.b64encode(svg.getvalue()).decode(),
        "alt": "; ".join(titles) or caption,
        "inches": drawing.get_figwidth(),
    }
