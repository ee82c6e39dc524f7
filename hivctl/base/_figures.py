"""One look for every figure, and the options that every `plot` takes."""

import io
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from functools import cache
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from hivctl.base._errors import InputError, check_number, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The Okabe-Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

# A journal's column and page, in inches: 85 mm and 178 mm.
_WIDTHS = {"single": 3.35, "double": 7.0}
_NARROWEST_PANEL = 2.1
_SCREEN_POINTS = 10
_PRINT_POINTS = 8
# The mean width of a character, as a share of the font's size.
_CHARACTER = 0.58
# Journals refuse Matplotlib's default of Type 3 fonts, and ask for 300 dots an inch.
_SAVING: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.dpi": 300}


class FigureOptions(TypedDict, total=False):
    """The keywords that every `plot` takes.

    Attributes:
        ax: Your own Matplotlib axes to draw on, one for each panel. Their size and fonts are left alone.
        width: "single" or "double", for one or two of a journal's columns (85 or 178 mm), or a number of inches.
            The panels are arranged to fit, with text of 8 points.
        titles: False leaves the figure's title off, for a caption to replace. A warning stays.
        letters: Whether panels are lettered (a), (b) and so on. By default they are if a new figure has several.
    """

    ax: "Axes | Sequence[Axes] | None"
    width: Literal["single", "double"] | float | None
    titles: bool
    letters: bool


class Panels(Sequence[Any]):
    """The axes of one figure. Draw on each, and return `finish(...)`.

    There are `count` panels of about `size` inches, with at most `across` in a row. With `grid`, a row has exactly
    `across`, however narrow the figure. A new figure needs no screen, and touches no global state of Matplotlib.
    """

    def __init__(
        self,
        count: int = 1,
        across: int = 3,
        size: tuple[float, float] = (3.4, 2.4),
        *,
        grid: bool = False,
        **options: Unpack[FigureOptions],
    ) -> None:
        for name in options:
            if name not in FigureOptions.__annotations__:
                raise unknown("option of a figure", name, FigureOptions.__annotations__)
        given = options.get("ax")
        width = _inches(options.get("width"))
        if given is not None and width:
            raise InputError("width= sizes a new figure, and ax= draws on yours. Give only one of them.")
        self.own = given is None
        self.titles = options.get("titles", True)
        self.letters = options.get("letters", self.own and count > 1 and not grid)
        self.points = _PRINT_POINTS if width else _SCREEN_POINTS
        if self.own:
            self.figure, self.axes = figure(*_arrangement(count, across, size, width, grid))
            for spare in self.axes[count:]:
                spare.remove()
            self.axes = list(self.axes[:count])
        else:
            self.axes = _checked_axes(given, count)
            self.figure = self.axes[0].figure.figure

    def __len__(self) -> int:
        return len(self.axes)

    def __getitem__(self, index: Any) -> Any:
        return self.axes[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.axes)

    def finish(self, title: str = "", *, warning: str = "", legend: bool = False) -> "Figure":
        """Add the letters, the title, and with `legend` one key to all the panels. Text is wrapped to fit.

        A panel's own title says what it shows, and is always kept. So is a `warning`, such as "Not converged".
        """
        shown = [ax for ax in self.axes if ax.figure is not None]
        if legend:
            self._add_legend(shown)
        if self.own:
            for ax in shown:
                self._fit_text(ax)
        if self.letters:
            for index, ax in enumerate(shown):
                self._add_letter(ax, index)
        self._add_heading(title if self.titles else "", warning, shown)
        if self.own:
            self._set_fonts()
        return self.figure

    def _add_legend(self, axes: list[Any]) -> None:
        entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        if not entries:
            return
        if not self.own:
            axes[0].legend(entries.values(), entries, frameon=False, fontsize="small")
            return
        # A key's mark and the gaps beside it take about eight characters.
        fitting = self._characters(self.figure.get_figwidth()) // (max(map(len, entries)) + 8)
        rows = math.ceil(len(entries) / max(fitting, 1))
        columns = math.ceil(len(entries) / rows)
        self.figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
        self.figure.set_figheight(self.figure.get_figheight() + rows * 1.6 * self.points / 72)

    def _fit_text(self, ax: Any) -> None:
        spec = ax.get_subplotspec()
        rows, columns = spec.get_topmost_subplotspec().get_gridspec().get_geometry()
        across = self._characters(self.figure.get_figwidth() / columns - 0.5)
        up = self._characters(self.figure.get_figheight() / rows - 0.45)
        for text, room in ((ax.title, across - 4 * self.letters), (ax.xaxis.label, across), (ax.yaxis.label, up)):
            text.set_text(wrapped(text.get_text(), room))

    def _add_letter(self, ax: Any, index: int) -> None:
        letter = ascii_lowercase[index % 26] * (1 + index // 26)
        heading = ax.get_title()
        ax.set_title("")
        ax.set_title(rf"$\mathbf{{({letter})}}$ {heading}".rstrip(), loc="left")

    def _add_heading(self, title: str, warning: str, axes: list[Any]) -> None:
        heading = f"{title} ({warning})" if title and warning else title or warning
        colour = COLOURS[1] if warning else "black"
        if heading and self.own:
            self.figure.suptitle(wrapped(heading, self._characters(self.figure.get_figwidth() - 0.3)), color=colour)
        elif heading and len(axes) == 1 and not axes[0].get_title() and not self.letters:
            axes[0].set_title(heading, color=colour)
        elif warning:
            axes[0].text(0.5, 0.98, warning, transform=axes[0].transAxes, ha="center", va="top", color=colour)

    def _set_fonts(self) -> None:
        from matplotlib.text import Text

        for ax in self.figure.axes:
            ax.tick_params(which="both", labelsize=self.points - 1)
        for text in self.figure.findobj(Text):
            text.set_fontsize(min(text.get_fontsize(), self.points))

    def _characters(self, inches: float) -> int:
        return max(12, int(inches * 72 / (_CHARACTER * self.points)))


def figure(rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None) -> tuple["Figure", Any]:
    """A bare figure and its axes as a flat array, for a report's pictures. A public `plot` uses `Panels`."""
    fig = _figure_class()(figsize=size or (2.0 + 3.4 * columns, 0.7 + 2.7 * rows), layout="constrained")
    axes = fig.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e6e6e6", linewidth=0.6)
        ax.set_axisbelow(True)
    return fig, axes


def panels(count: int, across: int = 3, size: tuple[float, float] = (3.4, 2.4)) -> tuple["Figure", Any]:
    """A figure of exactly `count` axes, each of about `size` inches, with at most `across` in a row."""
    made = Panels(count, across, size)
    return made.figure, made.axes


def literal(text: object) -> str:
    """Users' text as a label that matplotlib shows as typed, never as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(label: str, characters: int) -> str:
    """A label in lines of about that many characters. A formula is never broken, and counts as two."""
    formula = re.compile(r"(?<!\\)\$.*?(?<!\\)\$")
    formulas = iter(formula.findall(label))
    lines = formula.sub("\0\0", label).split("\n")
    filled = "\n".join(textwrap.fill(line, characters, break_long_words=False) for line in lines)
    return re.sub("\0\0", lambda _: next(formulas), filled)


def _inches(width: Any) -> float | None:
    if isinstance(width, str):
        if width not in _WIDTHS:
            raise unknown("width", width, _WIDTHS, "Or give a number of inches.")
        return _WIDTHS[width]
    return None if width is None else check_number("A figure's width in inches", width, 1, 100)


def _arrangement(
    count: int, across: int, size: tuple[float, float], width: float | None, grid: bool
) -> tuple[int, int, tuple[float, float]]:
    """The rows, the columns and the figure's size."""
    if width and not grid:
        across = min(across, max(1, int(width / _NARROWEST_PANEL)))
    rows = math.ceil(count / across)
    columns = across if grid else math.ceil(count / rows)
    if not width:
        return rows, columns, (0.2 + size[0] * columns, 0.3 + size[1] * rows)
    # Heights shrink no further than the text does, so that a panel still holds its rows of labels.
    scale = width / columns / size[0]
    height = size[1] * (scale if grid else min(max(scale, _PRINT_POINTS / _SCREEN_POINTS), 1.2))
    return rows, columns, (width, 0.2 + height * rows)


def _checked_axes(given: Any, count: int) -> list[Any]:
    import numpy as np
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.array(given, dtype=object)))
    if not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"ax must be Matplotlib axes, such as those of pyplot.subplots(), not {given!r}.")
    if len(axes) != count:
        raise InputError(f"This figure has {count} panels, and ax has {len(axes)}. Give one for each panel.")
    return axes


@cache
def _figure_class() -> type["Figure"]:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    class StyledFigure(Figure):
        def savefig(self, *args: Any, **kwargs: Any) -> None:
            with rc_context(_SAVING):
                super().savefig(*args, **kwargs)

        def _repr_png_(self) -> bytes:
            """Notebooks show a plain Figure only after pyplot has been imported."""
            image = io.BytesIO()
            self.savefig(image, format="png", dpi=100)
            return image.getvalue()

    return StyledFigure
