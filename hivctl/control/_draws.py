"""One schedule for many draws of the uncertain parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hivctl.base import InputError, check_number
from hivctl.control._descent import Descent, Program
from hivctl.control._problem import Problem
from hivctl.control._replay import Replay
from hivctl.control._solution import constraint_table
from hivctl.control._sweep import Sweep

# The most that a solution may break a constraint by, and may leave of the objective's scaled gradient.
_FEASIBLE, _STATIONARY = 1e-5, 1e-2


@dataclass(frozen=True, eq=False)
class DrawSolution:
    """`schedule` is (knot, control), and `objective` and `constraints` are over the draws, as in `Solution`.

    `doubt` says why the schedule is not a checked local optimum. If the problem is infeasible, `nearest` maps
    the constraints at fault to the values in reach, and the schedule is the one that reaches them.
    """

    schedule: np.ndarray
    objective: float
    constraints: pd.DataFrame
    checks: dict[str, float]
    nearest: dict[str, float]
    doubt: str
    steps: np.ndarray
    sweeps: int


def optimize_draws(
    problem: Problem,
    draws: np.ndarray,
    *,
    guess: np.ndarray | None = None,
    tail: float = 1.0,
    mass: np.ndarray | None = None,
    tolerance: float = 1e-4,
    steps: np.ndarray | None = None,
    firm: int = 0,
) -> DrawSolution:
    """The schedule that is best on average over the rows of `draws`, or over their worst share `tail` (CVaR).

    `draws` has a column for each of the problem's uncertain names, and the problem's controls must be steps.
    `mass` gives the draws unequal weights.
    The Runge-Kutta step is refined, from the `steps` of an earlier solution on the same mesh if given, until a
    finer step confirms every row to the relative `tolerance`; CVODES then checks the worst draw.
    If the constraints conflict, the first `firm` of them are kept where possible, and the others are at fault.
    """
    draws, tail = np.asarray(draws, dtype=float), check_number("tail", tail, 1e-3, 1)
    if problem.kind != "step":
        raise InputError("Over many draws the controls are constant in each interval. Use kind='step'.")
    if draws.ndim != 2 or not len(draws) or draws.shape[1] != problem.p.numel() or not np.isfinite(draws).all():
        raise InputError(f"draws must be rows of {problem.p.numel()} finite numbers, one for each uncertain name.")
    middle = np.mean(problem.usual_controls(), axis=0)
    schedule = np.broadcast_to(middle if guess is None else guess, problem.shape).clip(problem.lower, problem.upper)
    if steps is None or len(steps) != len(problem.mesh) - 1:
        steps = np.ceil(np.diff(problem.mesh) / (problem.until - problem.start) * 32 - 1e-9).clip(1).astype(int)
        sweep, _ = Sweep(problem, draws, steps).refined(schedule, tolerance / 2)
    elif not np.isfinite((sweep := Sweep(problem, draws, steps)).forward(schedule)).all():
        sweep, _ = sweep.refined(schedule, tolerance / 2)
    sweeps = 0
    for _ in range(5):
        found, faults = _descend(partial(Program, sweep, tail=tail, mass=mass), schedule, firm)
        schedule, sweeps, used = found.schedule, sweeps + found.sweeps, sweep
        sweep, changes = sweep.refined(schedule, tolerance)
        if sweep is used and (faults or found.residual <= _STATIONARY):
            break
    checks = {
        "step_error": float(changes.max()),
        "cvodes_error": _against_cvodes(sweep, schedule, int(changes.argmax())),
        "constraint_error": float(found.excess.max()),
        "gradient_residual": found.residual,
    }
    values = _by_constraint(sweep, found.values)
    nearest = {problem.constraints[row - 1].label: float(values[row]) for row in faults}
    prices = -problem.sign * np.bincount(sweep.owners, found.multipliers)[1:]
    table = constraint_table(problem, values, np.full_like(prices, np.nan) if faults else prices)
    doubt = _doubt(checks, nearest, tolerance if sweep is used else 0)
    return DrawSolution(schedule, problem.sign * values[0], table, checks, nearest, doubt, sweep.steps, sweeps)


def _descend(program: Callable[..., Program], guess: np.ndarray, firm: int) -> tuple[Descent, list[int]]:
    """An optimum; or else the nearest that the constraints can be approached, and which are at fault."""
    first = program(guess)
    found, owners = first.solve(), first.sweep.owners
    if found.excess.max() <= _FEASIBLE:
        return found, []
    rows = range(1, owners.max() + 1)
    least = program(guess, rows[firm:] or rows).solve()
    if rows[firm:] and not (least.excess[owners <= firm] <= _FEASIBLE).all():
        least = program(guess, rows).solve()
    if least.excess.max() <= _FEASIBLE:
        return program(least.schedule).solve(), []
    return least, sorted(set(owners[~(least.excess <= _FEASIBLE)].tolist()) - {0})


def _by_constraint(sweep: Sweep, values: np.ndarray) -> np.ndarray:
    """A value for each row of the problem: for a path, its worst."""
    sides = np.where(np.isfinite(sweep.problem.ceiling), 1, -1)
    return np.array([side * (side * values[sweep.owners == row]).max() for row, side in enumerate(sides)])


def _against_cvodes(sweep: Sweep, schedule: np.ndarray, draw: int) -> float:
    """The worst relative error of one draw's rows. Paths are left out: the sweep reads them at the mesh only."""
    problem, values = sweep.problem, sweep.forward(schedule)
    states = np.abs(sweep.states[:, :, draw])
    units = np.where(states.any(axis=0), np.maximum(states[1], 1e-6 * states.max(axis=0)), 1)
    replay = Replay(problem, np.append(units, sweep.rate_sizes))
    exact = replay(problem.mesh, schedule, sweep.first[:, draw], sweep.draws[draw]).values
    errors = np.abs(values[:, draw] - exact[sweep.owners]) / sweep.sizes(values)
    return float(np.nan_to_num(errors[[not problem.is_path(row) for row in sweep.owners]].max(), nan=np.inf))


def _doubt(checks: dict[str, float], nearest: dict[str, float], tolerance: float) -> str:
    if nearest:
        return "; ".join(f"{label} cannot be met, and the nearest is {value:.6g}" for label, value in nearest.items())
    if not (checks["constraint_error"] <= _FEASIBLE and checks["gradient_residual"] <= _STATIONARY):
        return "the search stopped before it reached an optimum"
    if checks["cvodes_error"] > 3 * tolerance:
        return f"CVODES finds a relative error of {checks['cvodes_error']:.1g}"
    return ""
