"""One accurate run of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import LIMITS, FigureOptions, InputError, Panels, SolverError, check_number, unknown, warn
from hivctl.dynamics._accurate import accurate_solver
from hivctl.dynamics._arrays import as_numbers
from hivctl.dynamics._counters import check_counters
from hivctl.dynamics._model import Model, Params
from hivctl.dynamics._system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """`table` is indexed by time, with a column for each compartment and output."""

    model: Model
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"Simulation of {self.model.name}\n{self.table.to_string(max_rows=12)}"

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=12)

    def plot(self, *names: str, **options: Unpack[FigureOptions]) -> "Figure":
        """Plot the run against time.

        Args:
            *names: The columns of `table` to show, a panel each. By default, all.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        names = names or tuple(self.table)
        if missing := [name for name in names if name not in self.table]:
            raise unknown("column", missing[0], self.table)
        panels = Panels(len(names), **options)
        for ax, name in zip(panels, names, strict=True):
            ax.plot(self.table[name])
            ax.set(xlabel=self.model.label("time"), ylabel=self.model.label(name))
        return panels.finish()


def simulate(
    model: Model,
    until: float | None = None,
    params: Params | None = None,
    *,
    start: float = 0.0,
    times: ArrayLike | None = None,
    outputs: Sequence[str] = (),
) -> Simulation:
    """Solve a model once, to high accuracy, with a solver that also suits stiff models.

    Args:
        model: The model to solve.
        until: The end of the run. Results are given at the start, at every whole time unit and at the end.
        params: Values that override parameters, or the start values of compartments, by name.
        start: The time of the start values.
        times: The times to report, in place of the whole time units.
        outputs: Further columns: parameters, or derived outputs such as "incidence".

    Returns:
        A `Simulation`, whose `table` has a column for each compartment and output, and which can `plot` itself.

    Example:
        >>> run = hc.simulate(hc.models.get("prep-screening"), until=20, outputs=["prevalence"])
        >>> run.table["prevalence"]
    """
    system = System(model, params)
    grid = time_points(start, until, times)
    names = list(dict.fromkeys([*system.states, *model.outputs, *as_names(outputs)]))
    if len(grid) * len(names) > LIMITS["array values"]:
        raise InputError(f"The result would have over {LIMITS['array values']:,} values. Give fewer times.")
    first = ca.Function("start", [system.t], [system.x0])(start).full().ravel()
    for name, value in zip(system.states, first, strict=True):
        check_number(f"The start value of {name!r}", value, 0)
    check_counters(model, names)
    timeline = system.timeline(start, grid[-1], system.observe(names)[2])
    if timeline.caution:
        warn(timeline.caution)
    values = accurate_solver(system, names, grid, start, timeline)(np.empty((1, 0)))[0]
    table = pd.DataFrame(values, index=pd.Index(grid, name="time"), columns=names)
    states = table[list(system.states)]
    if states.isna().any(axis=None):
        raise SolverError(
            f"CVODES could not solve model {model.name!r} up to time {grid[-1]:g}. "
            "Look for a rate that divides by zero or grows without bound, or try a shorter run."
        )
    if (negative := states.min() < -1e-7 * states.abs().max(axis=None)).any():
        warn(f"Compartment {negative.idxmax()!r} goes negative. A flow out of it does not stop when it is empty.")
    return Simulation(model, table)


def time_points(start: float, until: float | None, times: ArrayLike | None = None) -> np.ndarray:
    """The given times, checked; or else the start, every whole time unit after it, and the end."""
    start = check_number("start", start)
    if until is not None and check_number("until", until) <= start:
        raise InputError(f"until ({until:g}) must be later than start ({start:g}).")
    if times is None:
        if until is None:
            raise InputError("Say when to stop, with until= or times=.")
        if until - start > LIMITS["time points"]:
            raise InputError(f"That is over {LIMITS['time points']:,} time points. Choose some with times=.")
        return np.union1d([start, until], np.arange(np.ceil(start), until))
    grid = np.atleast_1d(as_numbers("times", times))
    if grid.size > LIMITS["time points"]:
        raise InputError(f"That is over {LIMITS['time points']:,} time points. Give fewer.")
    if grid.ndim != 1 or not grid.size or (np.diff(grid) <= 0).any():
        raise InputError("times must be a list of finite numbers in increasing order.")
    if grid[0] < start or (until is not None and grid[-1] > until + 1e-9 * (until - start)):
        raise InputError("times must lie between start and until. Widen those, or drop the times outside.")
    return grid


def as_names(outputs: Sequence[str]) -> list[str]:
    """A list of names, from a list or from one name."""
    names = [outputs] if isinstance(outputs, str | ca.SX) else list(outputs)
    if not all(isinstance(name, str) for name in names):
        raise InputError("outputs must be names. Give an expression its name with model.output.")
    return names
