"""The classical Runge-Kutta method of order four, and the table of its stages over a mesh.

Every explicit step in hivctl follows this tableau.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

# How far into the step each stage lies, which is also how far it follows the slope of the stage before.
RK4_FRACTIONS = (0.0, 1 / 2, 1 / 2, 1.0)
RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# The change over two steps, less Simpson's rule on the slopes at their three ends, is of fifth order, as their error
# is. The slope at the far end is taken as the last stage's, corrected by the first step's miss. So nothing more is
# evaluated, and the estimate is a weighted sum of the eight stages.
_CHECKS = np.array([[-1 / 6, 1 / 3, 1 / 3, 1 / 2], [-3 / 2, 1 / 3, 1 / 3, -1 / 6]])


def rk4_change(slope: Callable[[Any, float], Any], x: Any, width: Any) -> Any:
    """How much `x` changes in one step, in CasADi's symbols or NumPy's arrays.

    `slope(state, fraction)` is the derivative at that fraction of the step. It may have more rows than `x`. Those are
    rates, whose integrals over the step then follow the change in `x`.
    """
    count = x.shape[0]
    stage = slope(x, RK4_FRACTIONS[0])
    mean = RK4_WEIGHTS[0] * stage
    for fraction, weight in zip(RK4_FRACTIONS[1:], RK4_WEIGHTS[1:], strict=True):
        stage = slope(x + fraction * width * stage[:count], fraction)
        mean = mean + weight * stage
    return width * mean


class Mesh(NamedTuple):
    """The cells between `ends`, each cut into its number of equal `steps`. The equations may jump at the ends."""

    ends: np.ndarray
    steps: np.ndarray
    observed: np.ndarray  # A mask of the ends.


class Column(IntEnum):
    """A row of the timetable is one stage or one observation. Tabulated values follow these columns."""

    WEIGHT = 0
    REACH = 1
    CHECK = 2
    REFRESH = 3  # Terms in time have changed since the row before.
    COMMIT = 4  # A step ends.
    JUDGE = 5  # A pair of steps ends. This is the number of steps that its error stands for, over two.
    OBSERVE = 6
    SLOT = 7  # The number of the observation, or of the stage's cell.
    TIME = 8
    STAGE = 9  # From 0 to 3.
    # For sets with breakpoints of their own. They cross a cell in pieces, and its rows are repeated for each piece.
    OPEN = 10
    SHARE = 11  # How far through the piece the stage is.
    END = 12  # Of the cell.
    BACK = 13  # In a cell's last row, the number of its rows.


def inset_for(start: float, until: float) -> float:
    """How far inside a cell its equations are read, so as to stay clear of a jump that is known only to rounding."""
    return 2e-12 * max(abs(start), abs(until))


def timetable(mesh: Mesh, in_pieces: bool = False) -> np.ndarray:
    """The rows, in order. With `in_pieces`, weights are shares of a piece's length rather than times."""
    ends, steps, observed = mesh
    cell = np.repeat(np.arange(len(steps)), steps)
    count = steps[cell]
    place = np.arange(len(cell)) - (np.cumsum(steps) - steps)[cell]
    width = np.diff(ends)[cell, None]
    length = (1 if in_pieces else width) / count[:, None]
    paired = place < count - count % 2
    last = place == count - 1
    inset = np.minimum(inset_for(ends[0], ends[-1]), width / 2)

    # Each step has four stages and room for an observation. Before them all comes room for one at the start.
    rows = np.zeros((len(cell) + 1, 5, len(Column)))
    stages = rows[1:, :4]
    stages[..., Column.WEIGHT] = length * RK4_WEIGHTS
    stages[..., Column.REACH] = length * (*RK4_FRACTIONS[1:], 1)
    stages[..., Column.STAGE] = range(4)
    stages[..., Column.CHECK] = length * _CHECKS[place % 2] * paired[:, None]
    stages[..., Column.SLOT] = cell[:, None]
    stages[..., Column.END] = ends[cell + 1, None]
    stages[..., Column.SHARE] = share = (place[:, None] + RK4_FRACTIONS) / count[:, None]
    stages[..., Column.TIME] = ends[cell, None] + (share * width).clip(inset, width - inset)
    stages[:, 0, Column.OPEN] = place == 0
    stages[:, 3, Column.COMMIT] = 1
    stages[:, 3, Column.JUDGE] = (place % 2) * count / (count - count % 2).clip(1)
    stages[:, 3, Column.BACK] = last * 4 * count

    seen = np.concatenate([[0], np.cumsum(steps)])[observed]
    rows[seen, 4, Column.OBSERVE] = 1
    rows[seen, 4, Column.SLOT] = np.arange(len(seen))
    rows[seen, 4, Column.TIME] = ends[observed]
    rows = rows[(rows[..., Column.WEIGHT] > 0) | (rows[..., Column.OBSERVE] > 0)]
    moved = np.diff(rows[:, Column.TIME], prepend=-np.inf) != 0
    rows[:, Column.REFRESH] = moved | (rows[:, Column.OPEN] > 0)
    return rows
