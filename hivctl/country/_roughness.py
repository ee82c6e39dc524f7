"""Flaws of reporting in a yearly series, which no epidemic could follow. Rows are one series, in order of time."""

import numpy as np
import pandas as pd

# These weights cancel any parabola, and leave independent errors as large as they were.
_THIRD_DIFFERENCE = np.array([-1, 3, -3, 1]) / np.sqrt(20)
# Each year's scatter is judged from the differences within about this many years of it.
_NEARBY_YEARS = 2.0
# A programme does not go from nobody to this share of people with HIV in one year.
_SUDDEN_COVERAGE = 0.05


def scatter(rows: pd.DataFrame) -> np.ndarray:
    """The standard deviation of each figure's own error, beyond its rounding.

    Programme counts jump when registers are cleaned or reports are late. Left unallowed for, one jump would outweigh
    all the other data.
    """
    years = rows["year"].to_numpy()
    exact = (rows["censored"] == "").to_numpy()
    span = len(_THIRD_DIFFERENCE)
    middles = []
    squares = []
    for first in range(len(rows) - span + 1):
        run = slice(first, first + span)
        if exact[run].all() and np.allclose(np.diff(years[run]), 1):
            middles.append(years[run].mean())
            squares.append((_THIRD_DIFFERENCE @ rows["value"].to_numpy()[run]) ** 2)
    if not squares:
        return np.zeros(len(rows))
    weights = np.exp(-0.5 * ((years[:, None] - middles) / _NEARBY_YEARS) ** 2)
    variance = weights @ squares / weights.sum(axis=1).clip(1)
    beyond_rounding = variance - rows["resolution"].to_numpy() ** 2 / 12
    return np.where(exact, np.sqrt(beyond_rounding.clip(0)), 0.0)


def without_unreported(rows: pd.DataFrame) -> pd.DataFrame:
    """Zeros of ART coverage that end in a sudden jump stand for years with no report."""
    reported = rows[(rows["value"] > 0).cummax()]
    if reported.empty or rows["measure"].iloc[0] != "art_coverage":
        return rows
    return reported if reported["value"].iloc[0] > _SUDDEN_COVERAGE else rows
