"""The coordinates of the small charts that are drawn again at every change. Matplotlib would take too long."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.ticker import MaxNLocator

# The plotting area, within a picture of 360 by 190.
_LEFT = 48
_RIGHT = 346
_TOP = 10
_BOTTOM = 164
_SUFFIXES = ((1e9, "bn"), (1e6, "m"), (1e3, "k"))


class Series(NamedTuple):
    """A line by year, with its interval if it has one. `style` is its class in the style sheet."""

    label: str
    style: str
    mean: Sequence[float]
    lower: Sequence[float] = ()
    upper: Sequence[float] = ()


class Line(NamedTuple):
    label: str
    style: str
    points: str
    band: str


class Chart(NamedTuple):
    title: str
    lines: list[Line]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def chart(title: str, years: Sequence[int], series: Sequence[Series]) -> Chart:
    """Lines over the years, on an axis that starts at zero."""
    highest = max(value for each in series for value in (*each.mean, *each.upper, 1e-9))
    ticks = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(0, highest)

    def x(year: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (year - years[0]) / max(years[-1] - years[0], 1), 1)

    def y(value: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * value / ticks[-1], 1)

    def points(values: Sequence[float]) -> list[str]:
        return [f"{x(year)},{y(value)}" for year, value in zip(years, values, strict=False)]

    lines = [
        Line(
            each.label, each.style, " ".join(points(each.mean)), " ".join(points(each.upper) + points(each.lower)[::-1])
        )
        for each in series
    ]
    shown_years = years[:: -(-len(years) // 5)]
    return Chart(title, lines, [(x(year), str(year)) for year in shown_years], [(y(t), short(t)) for t in ticks])


def short(value: float) -> str:
    """A number for an axis or a field, as in "12.5m"."""
    size, suffix = next(((size, suffix) for size, suffix in _SUFFIXES if abs(value) >= size), (1, ""))
    return f"{float(f'{value / size:.3g}'):g}{suffix}"


def slider_end(usd: float, all_programmes: float) -> float:
    """A round sum that leaves a programme room to double, or to grow from nothing."""
    return float(MaxNLocator(2, steps=[1, 2, 5, 10]).tick_values(0, max(2 * usd, 0.05 * all_programmes, 1))[-1])
