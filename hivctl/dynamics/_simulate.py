"""One accurate run of a model, or many: one for each row of a table."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple, Unpack

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.base import (
    LIMITS,
    FigureOptions,
    InputError,
    Panels,
    SolverError,
    check_count,
    check_number,
    cores,
    unknown,
    warn,
)
from hivctl.dynamics._batch import BatchSolver
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._cvodes import accurate_solver
from hivctl.dynamics._expressions import check_counters
from hivctl.dynamics._inputs import as_names, draw_table, time_points
from hivctl.dynamics._model import CompartmentalModel, Params
from hivctl.dynamics._system import System, as_params, settable_names

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_ROUNDING = 1e-18


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """`table` is indexed by time, with a column for each compartment and output."""

    model: CompartmentalModel
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"Simulation of {self.model.name}\n{self.table.to_string(max_rows=12)}"

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=12)

    def plot(self, *names: str | Sequence[str], **options: Unpack[FigureOptions]) -> "Figure":
        """Plot the run against time.

        Args:
            *names: The columns of `table` to show, a panel each. Those in a list share a panel. By default, all,
                with a stratified compartment shown as its total.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            A Matplotlib figure.
        """
        model = self.model
        strata = {name for name, one in model.compartments.items() if one.base != name and one.base in self.table}
        groups = [as_names(group) for group in names] or [[name] for name in self.table if name not in strata]
        for name in (name for group in groups for name in group or [""]):
            if name not in self.table:
                raise unknown("column", name, self.table)
        # A compartment that stays empty holds only the solver's rounding errors, which its panel would magnify.
        sizes = self.table[list(model.compartments)].abs().max()
        table = self.table.assign(**dict.fromkeys(sizes.index[sizes < _ROUNDING * sizes.max()], 0.0))
        panels = Panels(len(groups), **options)
        for ax, group in zip(panels, groups, strict=True):
            # The styles keep the lines apart in black and white.
            for name, style in zip(group, cycle(("-", "--", "-.", ":"))):
                ax.plot(table[name], style, label=model.label(name, short=True))
            ax.set(xlabel=model.label("time"), ylabel=model.label(group[0]))
            if len(group) > 1:
                ax.set_ylabel(
                    "People" if set(group) <= {*model.people, *(model.compartments[s].base for s in strata)} else ""
                )
                ax.legend(frameon=False)
        return panels.finish()


def simulate(
    model: CompartmentalModel,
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
    breakpoints = system.breakpoints(start, grid[-1], system.observe(names)[2])
    if breakpoints.caution:
        warn(breakpoints.caution)
    values = accurate_solver(system, names, grid, start, breakpoints)(np.empty((1, 0)))[0]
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


class Trajectories(NamedTuple):
    """What `ensemble` gives, as plain arrays: the times, and a (draw, time) array for each output."""

    times: np.ndarray
    values: dict[str, np.ndarray]


def ensemble(
    model: CompartmentalModel,
    draws: pd.DataFrame | Mapping[str, ArrayLike],
    until: float | None = None,
    outputs: Sequence[str] | None = None,
    params: Params | None = None,
    *,
    start: float = 0.0,
    times: ArrayLike | None = None,
    tolerance: float = 1e-6,
    workers: int | None = None,
) -> "xr.Dataset":
    """Solve a model once for each row of a table of parameter values.

    Args:
        model: The model to solve.
        draws: A table, or a mapping of columns, whose names are parameters, compartments (their start values) or
            named knots of a `Curve`. A fit's draws can be given as they are.
        until: The end of the run. Results are given at the start, at every whole time unit and at the end.
        outputs: The compartments, outputs and parameters to report. By default, all compartments and model outputs.
        params: Values that override the model's own in every draw.
        start: The time of the start values.
        times: The times to report, in place of the whole time units.
        tolerance: The relative error allowed in each draw.
        workers: The number of threads; by default, one a core. It does not change the results.

    Returns:
        An xarray Dataset with a (draw, time) variable for each output. A draw that cannot be solved is NaN, with a
        warning. The variables carry the model's labels, which xarray's plots use.

    Example:
        >>> model = hc.models.get("cascade")
        >>> runs = hc.ensemble(model, {"beta": [0.2, 0.3, 0.4]}, until=30, outputs=["prevalence"])
        >>> runs["prevalence"].median("draw")
    """
    import xarray as xr

    grid, values = solve_draws(
        model, draws, until, outputs, params, start=start, times=times, tolerance=tolerance, workers=workers
    )
    # A knot that only repeats another until it is drawn, as future transmission does, has no value to overrule.
    given = [name for name, value in as_params(params).items() if not (isinstance(value, Curve) and value.names)]
    if both := [name for name in draw_table(draws) if name in given]:
        warn(f"The value in params is not used for {', '.join(both)}: the draws give others. Drop either.")
    count = len(next(iter(values.values())))
    variables = {name: (("draw", "time"), value, {"long_name": model.label(name)}) for name, value in values.items()}
    time = "time", grid, {"long_name": model.label("time")}
    return xr.Dataset(variables, coords={"draw": np.arange(count), "time": time})


def solve_draws(
    model: CompartmentalModel,
    draws: pd.DataFrame | Mapping[str, ArrayLike],
    until: float | None = None,
    outputs: Sequence[str] | None = None,
    params: Params | None = None,
    *,
    start: float = 0.0,
    times: ArrayLike | None = None,
    tolerance: float = 1e-6,
    workers: int | None = None,
) -> Trajectories:
    """`ensemble`, without xarray."""
    settable_names(model)  # Refuses what is not a model.
    table = draw_table(draws)
    if noise := getattr(draws, "attrs", {}).get("noise"):
        table = table.drop(columns=noise, errors="ignore")
    grid = time_points(start, until, times)
    names = list(dict.fromkeys([*model.compartments, *model.outputs] if outputs is None else as_names(outputs)))
    tolerance = check_number("tolerance", tolerance, 1e-9, 0.1)
    workers = cores() if workers is None else check_count("workers", workers)
    if model.compartments and not 0 < len(table) * len(grid) * len(names) <= LIMITS["array values"]:
        raise InputError(
            f"The result must have from 1 to {LIMITS['array values']:,} values. Change the draws, times or outputs."
        )
    solver, limits = _prepared(_Request.of(model, as_params(params), list(table), names, grid, start))
    sets = table.to_numpy()
    for extremes in (sets.min(axis=0), sets.max(axis=0)):
        for name, extreme, lower, upper in zip(table, extremes, *limits, strict=True):
            check_number(f"Every draw of {name!r}", extreme, lower, upper)
    check_counters(model, names)
    if solver.breakpoints.caution:
        warn(solver.breakpoints.caution)

    values = solver.checked(sets, tolerance, workers).T
    if failed := int(np.isnan(values[:, -1]).any(axis=0).sum()):
        disordered = int((~solver.breakpoints.defined(sets)).sum())
        reason = f" In {disordered} of them, a curve's times are not in order." if disordered else ""
        warn(f"{failed} of {len(sets)} draws could not be solved, and their results are NaN.{reason}")
    return Trajectories(grid, {name: value.T for name, value in zip(names, values, strict=True)})


@dataclass(frozen=True)
class _Request:
    """All that a solver depends on. Expressions are told apart by identity, and kept alive so that it lasts."""

    key: Hashable
    model: CompartmentalModel = field(compare=False)
    params: Params = field(compare=False)
    free: tuple[str, ...]
    outputs: tuple[str, ...]
    times: bytes
    start: float

    @classmethod
    def of(
        cls,
        model: CompartmentalModel,
        params: Params,
        free: list[str],
        outputs: list[str],
        times: np.ndarray,
        start: float,
    ) -> "_Request":
        def identity(value: object) -> Hashable:
            if isinstance(value, ca.SX) and value.is_scalar(True):
                return value.element_hash()
            return repr(value) if isinstance(value, Curve | float | int) else object()

        parts = (model.parameters.items(), model.compartments.items(), model.flows, [repr(model.roles.to_dict())])
        values = ((name, identity(value)) for name, value in (*model.outputs.items(), *params.items()))
        key = tuple(map(tuple, parts)), tuple(values), os.environ.get("HIVCTL_KERNEL")
        return cls(key, model.copy(), params, tuple(free), tuple(outputs), times.tobytes(), float(start))


@lru_cache(maxsize=8)
def _prepared(request: _Request) -> tuple[BatchSolver, tuple[np.ndarray, np.ndarray]]:
    """Setting a solver up takes as long as thousands of solves, so the last few are kept."""
    system = System(request.model, request.params, request.free)
    return BatchSolver(system, request.outputs, np.frombuffer(request.times), request.start), system.limits()
