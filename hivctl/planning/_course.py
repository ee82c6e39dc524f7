"""A programme's levels over a plan, in words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

# A lower level than this is none.
NONE = 1e-4
# A level within this share of today's is no change, and one under this share of it is a closure.
_UNCHANGED = 0.05
# A path turns when it has come back by this share of today's level, or of a new programme's greatest.
_TURN = 0.1


class Course(NamedTuple):
    """The `verdict` in a word or three, the `path` in a phrase, and the first year in which it `closes`, or NaN."""

    verdict: str
    path: str
    closes: float


def course(levels: np.ndarray, today: float, years: range, decision: range) -> Course:
    """What a plan does with a programme. Its verdict begins with what happens by the end of the `decision`."""
    if max(today, levels.max()) <= NONE:
        return Course("leave out", "is not started", np.nan)
    size = today if today > NONE else levels.max()
    runs = levels > _UNCHANGED * size
    begins = 0 if today > NONE else int(runs.argmax())
    closed = np.flatnonzero(~runs & (np.arange(len(levels)) >= begins))
    closes = float(years[closed[0]]) if closed.size else np.nan
    phrases = list(_phrases(levels[begins:], today if today > NONE else levels[begins], years[begins:], size))
    if today <= NONE:
        verdict = "start" if years[begins] <= decision[-1] else "start later"
        return Course(verdict, ", then ".join([f"starts in {years[begins]}", *phrases]), closes)
    path = ", then ".join(phrases) or "stays near today's level"
    sides = np.sign(levels - today) * (np.abs(levels - today) > _TURN * today)
    if not sides[: decision.stop - years.start].any():
        change = levels[decision.start - years.start : decision.stop - years.start].mean() / today - 1
        return Course("keep" if abs(change) <= _UNCHANGED else "expand" if change > 0 else "reduce", path, closes)
    first = sides[np.flatnonzero(sides)[0]]
    rises = first > 0
    if (sides == -first).any():
        return Course("expand, then reduce" if rises else "reduce, then expand", path, closes)
    return Course("expand" if rises else "reduce" if runs[-1] else "stop", path, closes)


def advised(conclusions: pd.DataFrame, cost_effectiveness: pd.DataFrame) -> pd.DataFrame:
    """Verdicts that say when a growing programme later closes, and when a programme fails the threshold."""
    table = conclusions.merge(cost_effectiveness[["programme", "cost_effective"]], "left", "programme")
    verdicts = []
    for verdict, closes, passes in zip(table["verdict"], table["closes"], table["cost_effective"], strict=True):
        if verdict.startswith(("start", "expand", "keep")) and not np.isnan(closes):
            verdict = f"{verdict.partition(',')[0]}, then stop"
        if not passes:
            is_going = verdict in ("reduce", "stop", "leave out")
            verdict = f"not cost-effective: {verdict}" if is_going else f"not cost-effective, but funded: {verdict}"
        verdicts.append(verdict)
    return table.assign(verdict=verdicts)


def _phrases(levels: np.ndarray, first: float, years: range, size: float) -> Iterator[str]:
    """One for each rise or fall."""
    turn = _TURN * size
    start = 0
    while (moved := np.flatnonzero(np.abs(levels[start:] - first) > turn)).size:
        start += int(moved[0])
        side = np.sign(levels[start] - first)
        ahead = side * levels[start:]
        turns = np.flatnonzero(np.maximum.accumulate(ahead) - ahead > np.maximum(turn, _TURN * levels[start:]))
        ahead = ahead[: turns[0] if turns.size else None]
        end = start + int((ahead >= ahead.max() - _UNCHANGED * (ahead.max() - side * first)).argmax())
        if side < 0 and (gone := levels[start : start + len(ahead)] <= _UNCHANGED * size).any():
            yield f"closes in {years[start + int(gone.argmax())]}"
        else:
            yield f"{'rises' if side > 0 else 'falls'} {'until' if end else 'in'} {years[end]}"
        start += int(ahead.argmax())
        first = levels[start]
