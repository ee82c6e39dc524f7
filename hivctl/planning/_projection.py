"""What a schedule does in each draw, on the vector kernel and apart from the optimiser's own integration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hivctl.base import cores
from hivctl.control import Term
from hivctl.dynamics import BatchSolver, System, Total, relative_error
from hivctl.planning._equations import key
from hivctl.planning._settings import Calendar

if TYPE_CHECKING:
    from hivctl.planning._costed_model import CostedModel

TOLERANCE = 1e-4
# A difference between two runs on one grid is about as accurate, relatively, as the runs. This much is enough.
_ROUGH = 3e-3
# Steps a year to begin with, and the most that a run on one grid is given.
_FIRST_DENSITY = 8
_LAST_DENSITY = 256
# After the plan, the state is read this many years apart, which keeps the steps there short too.
_LATER_GAP = 2


@dataclass(frozen=True, eq=False)
class Run:
    """A `schedule`'s outputs (draw, time, name) as each of the plan's `years` starts, at its end and at later times."""

    values: np.ndarray
    times: list[int]
    names: list[str]
    years: int
    schedule: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        """(draw, time). A rate is given as its running total."""
        return self.values[..., self.names.index(name)]

    def yearly(self, name: str) -> np.ndarray:
        """A rate's total (draw, year of the plan). It is zero if the run has no such rate."""
        if name not in self.names:
            return np.zeros((len(self.values), self.years))
        return np.diff(self[name][:, : self.years + 1], axis=1)

    def of(self, draws: np.ndarray | slice) -> "Run":
        return replace(self, values=self.values[draws])

    def term(self, term: Term) -> np.ndarray:
        """Each draw's value of a term that is made of the costed model's outputs."""
        total = np.full(len(self.values), term.constant)
        for part in term.parts:
            course = self[str(part.quantity).removeprefix(key(""))]
            last = course[:, -1 if part.until is None else self.times.index(int(part.until))]
            first = 0 if part.start is None else course[:, self.times.index(int(part.start))]
            total += part.weight * (last - first)
        return total


class Projector:
    """Runs schedules (year, programme) over tables of draws that have these `columns`."""

    def __init__(self, costed: "CostedModel", dates: Calendar, columns: Sequence[str]) -> None:
        self.columns = [*columns, *(name for names in costed.planned for name in names)]
        self._years = len(dates.years)
        later = {min(dates.end + 1, dates.until), *range(dates.end, dates.until, _LATER_GAP), dates.until}
        self._times = sorted({*dates.years, *later})
        self._names = costed.rates + costed.levels
        outputs = [*(Total(key(name)) for name in costed.rates), *map(key, costed.levels)]
        system = System(costed.model, costed.params, self.columns)
        self._solver = BatchSolver(system, outputs, np.array(self._times, dtype=float), dates.start)
        self._solver.density = _FIRST_DENSITY

    def __call__(self, schedule: np.ndarray, draws: pd.DataFrame) -> Run:
        return self._run(self._solver.checked(self.inputs(schedule, draws), TOLERANCE, cores()), schedule)

    def compare(self, schedules: Sequence[np.ndarray], draws: Sequence[pd.DataFrame]) -> list[Run]:
        """A run for each pair, all with the same steps, so that small differences between them are not noise."""
        sets = [self.inputs(schedule, table) for schedule, table in zip(schedules, draws, strict=True)]
        exact = self._solver.checked(sets[0], TOLERANCE, cores())
        density = _FIRST_DENSITY // 2
        first = self._solver.at(density)(sets[0])
        while density < _LAST_DENSITY and relative_error(first, exact).max() > _ROUGH:
            density *= 2
            first = self._solver.at(density)(sets[0])
        others = map(self._solver.at(density), sets[1:])
        return list(map(self._run, (first, *others), schedules))

    def inputs(self, schedule: np.ndarray, draws: pd.DataFrame) -> np.ndarray:
        """The values (draw, column) that the costed model's equations take."""
        planned = schedule.T.ravel()
        return np.column_stack([draws.to_numpy(), np.tile(planned, (len(draws), 1))])

    def _run(self, values: np.ndarray, schedule: np.ndarray) -> Run:
        return Run(values, self._times, self._names, self._years, schedule)
