"""Optimal control of one model: solve from several starts, check, and refine the mesh until the check passes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NoReturn

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import LIMITS, InputError, SolverError, check_count, check_number, warn
from hivctl.control import _pontryagin
from hivctl.control._collocation import Attempt, Collocation
from hivctl.control._problem import Problem
from hivctl.control._replay import Replay, Run
from hivctl.control._scales import Scales
from hivctl.control._solution import InfeasibleError, Solution, constraint_table, curves
from hivctl.control._terms import Constraint, Term
from hivctl.dynamics import Model, Params

_REFINEMENTS = 12


def optimize(
    model: Model,
    controls: Mapping[str, tuple[float, float]],
    until: float,
    *,
    minimize: Term | None = None,
    maximize: Term | None = None,
    subject_to: Iterable[Constraint] = (),
    params: Params | None = None,
    start: float = 0.0,
    intervals: int = 200,
    control_intervals: int | Sequence[float] | None = None,
    kind: Literal["linear", "step"] = "linear",
    max_change: Mapping[str, float] | None = None,
    degree: int = 3,
    starts: int = 3,
    tolerance: float = 1e-6,
) -> Solution:
    """Find the best course in time of some parameters, by Radau collocation. The optimum is a local one.

    `controls` maps parameters to their (lowest, highest) values. The objective is made of `integral` and `final`
    terms; constraints compare such terms, or use `always`. Controls are straight lines between the ends of the
    `intervals`, or constant in each if `kind` is "step". `control_intervals`, a count or a list of times, gives
    them a coarser grid, and `max_change` limits their change per unit time.

    The best of `starts` solves is run again through CVODES, and the states' mesh is refined until the two agree
    to the relative `tolerance`. A problem that is infeasible or cannot be solved raises a `SolverError`.
    """
    problem = Problem(
        model,
        controls,
        until,
        minimize=minimize,
        maximize=maximize,
        subject_to=subject_to,
        params=params,
        start=start,
        intervals=intervals,
        control_intervals=control_intervals,
        kind=kind,
        max_change=max_change,
    )
    solution = collocate(problem, degree=degree, starts=starts, tolerance=tolerance)
    if solution.doubt:
        warn(f"The schedule is not to be trusted: {solution.doubt}")
    return solution


def collocate(
    problem: Problem, *, degree: int = 3, starts: int = 3, tolerance: float = 1e-6, patient: bool = True
) -> Solution:
    """Solve a problem that has no uncertain values. `optimize` describes the arguments.

    Unless `patient`, it gives up early and does not look for the reason, which suits the search for a first guess.
    """
    if isinstance(degree, bool) or degree not in range(1, 10):
        raise InputError(f"degree must be a whole number from 1 to 9, not {degree!r}.")
    tolerance, starts = check_number("tolerance", tolerance, 1e-9, 1), check_count("starts", starts, "workers")
    scales = Scales(problem, starts)
    _check_start(problem, scales)
    replay = Replay(problem, np.append(scales.states(problem.mesh[:1]), scales.rates))
    program, attempts = _first_solves(problem, scales, replay, int(degree), starts, patient)
    found = min((a for a in attempts if not a.failure), key=lambda attempt: attempt.objective)
    optima = [np.nan if a.failure else a.objective - found.objective for a in attempts]
    for round_ in range(_REFINEMENTS + 1):
        run = replay(program.mesh, found.schedule, found.states[0], np.empty(0))
        errors = _errors(program, found, run)
        passed = all(error <= tolerance for error in errors.values())
        if passed or round_ == _REFINEMENTS or len(program.mesh) > LIMITS["intervals"]:
            break
        mesh = _refined(program, found, run, replay, errors, tolerance)
        finer = Collocation(problem, scales, mesh, program.degree, program.logs)
        attempt = finer.solve(program.times, found.states, found.schedule)
        if attempt.failure:
            _refuse_if_infeasible(finer, replay)
            break
        program, found = finer, attempt
    worst = max(errors, key=errors.__getitem__)
    doubt = f"CVODES finds a relative {worst.replace('_', ' ')} of {errors[worst]:.1g}. Raise intervals or tolerance."
    kept = np.isin(program.mesh, problem.mesh)
    table = _table(problem, found.schedule, run.states[kept])
    return Solution(
        objective=float(problem.sign * run.values[0]),
        table=table,
        controls=curves(problem, found.schedule),
        costates=pd.DataFrame(_pontryagin.costates(program, found)[kept], table.index, list(problem.system.states)),
        constraints=constraint_table(problem, run.values, _pontryagin.shadow_prices(program, found)),
        checks=errors | {"pontryagin_residual": _pontryagin.residual(program, found)},
        optima=tuple(float(problem.sign * (run.values[0] + gap)) for gap in optima),
        intervals=len(program.mesh) - 1,
        doubt="" if passed else doubt,
    )


def _check_start(problem: Problem, scales: Scales) -> None:
    """No control can mend a limit on the state that is broken at the very start."""
    system = problem.system
    for row, constraint in enumerate(problem.constraints, 1):
        piece = problem.rows[row][0]
        if piece.kind != "always" or piece.start > problem.start:
            continue
        if not ca.depends_on(level := problem.levels[piece.index], problem.u):
            value = float(ca.Function("first", [system.x, system.t], [level])(scales.paths[0, 0], problem.start))
            if problem.excess(np.array(value))[row] > 1e-9 * scales.rows[row]:
                raise InfeasibleError({f"{constraint.label} at the start": value})


def _first_solves(
    problem: Problem, scales: Scales, replay: Replay, degree: int, starts: int, patient: bool
) -> tuple[Collocation, list[Attempt]]:
    """An attempt from each start, at least one of them solved. A finer mesh and plain states are tried if none is."""
    mesh, logs = problem.mesh, scales.exponential
    finer = np.interp(np.arange(4 * len(mesh) - 3) / 4, np.arange(len(mesh)), mesh)
    forms = [(mesh, logs), *[(finer, logs)] * (len(mesh) < 200), *[(mesh, logs & False)] * bool(logs.any())]
    for cells, held in forms if patient else forms[:1]:
        program = Collocation(problem, scales, cells, degree, held, 300 if patient else 45)
        attempts = [_from_trial(program, trial) for trial in range(min(starts, len(scales.paths)))]
        if not all(attempt.failure for attempt in attempts):
            return program, attempts
        if patient:
            _refuse_if_infeasible(program, replay)
    raise SolverError(
        f"IPOPT found no optimum ({attempts[0].failure}). Check that the objective is smooth and bounded "
        "within the controls' ranges, or raise intervals or starts."
    )


def _from_trial(program: Collocation, trial: int, relaxed: Sequence[int] = ()) -> Attempt:
    scales, knots = program.scales, program.problem.shape[0]
    return program.solve(scales.times, scales.paths[trial], np.tile(scales.controls[trial], (knots, 1)), relaxed)


def _refuse_if_infeasible(program: Collocation, replay: Replay) -> None:
    """Minimise the violation of all constraints; if some is left, look for one constraint that explains it."""
    rows = range(1, len(program.problem.rows))
    if not rows:
        return
    least = _from_trial(program, 0, rows)
    if least.failure or least.violations.max() < 1e-7:
        return
    faults = [int(row) for row in np.argsort(-least.violations) if least.violations[row] >= 1e-7]
    for row in faults[:3] if len(faults) > 1 else ():
        alone = program.solve(program.times, least.states, least.schedule, [row])
        if not alone.failure:
            _refuse(program, replay, alone, [row])
    _refuse(program, replay, least, faults)


def _refuse(program: Collocation, replay: Replay, found: Attempt, rows: Sequence[int]) -> NoReturn:
    values = replay(program.mesh, found.schedule, found.states[0], np.empty(0)).values
    raise InfeasibleError({program.problem.constraints[row - 1].label: float(values[row]) for row in rows})


def _errors(program: Collocation, found: Attempt, run: Run) -> dict[str, float]:
    problem, sizes = program.problem, program.scales.rows
    excess = problem.excess(run.values) / sizes
    errors = {
        "state_error": (np.abs(run.states - found.states[:: program.degree]) / _peaks(program, found)).max(),
        "objective_error": abs(run.values[0] - found.objective) / max(abs(found.objective), sizes[0]),
        "constraint_error": excess.max(),
    }
    return {name: float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)) for name, error in errors.items()}


def _peaks(program: Collocation, found: Attempt) -> np.ndarray:
    """What each state's error is relative to. One that the schedule leaves almost empty has its usual size."""
    return np.maximum(np.abs(found.states).max(axis=0), 1e-3 * program.scales.states(program.mesh)[-1])


def _refined(
    program: Collocation, found: Attempt, run: Run, replay: Replay, errors: dict[str, float], tolerance: float
) -> np.ndarray:
    """The mesh with those cells divided in which errors arise or a path constraint is broken."""
    mesh, states = program.mesh, found.states[:: program.degree]
    excess = np.nan_to_num(run.excess / program.scales.rows[:, None]).max(axis=0).clip(0)
    pieces = (2 * excess / tolerance) ** (1 / 2)
    if errors["state_error"] > tolerance:
        ends = replay.each_cell(mesh, found.schedule, states)
        sizes = np.maximum(np.abs(states[1:]), 1e-3 * program.scales.states(mesh[1:]))
        local = np.nan_to_num((np.abs(ends - states[1:]) / sizes).max(axis=1), nan=1)
        allowed = local.max() * max(tolerance / errors["state_error"], 1e-6) / 3
        pieces = np.maximum(pieces, (local / (allowed or 1)) ** (1 / (2 * program.degree - 1)))
    counts = np.ceil(pieces).clip(1, 6).astype(int)
    edges = np.append(0, np.cumsum(counts if counts.max() > 1 else 2 * counts))
    return np.interp(np.arange(edges[-1] + 1), edges, mesh)


def _table(problem: Problem, schedule: np.ndarray, states: np.ndarray) -> pd.DataFrame:
    system, mesh = problem.system, problem.mesh
    ends = problem.spread(mesh, np.array([0.0, 1.0])) @ schedule
    controls = np.vstack([ends[::2], ends[-1]]).clip(problem.lower, problem.upper)
    names = [*system.states, *system.model.outputs, *problem.names]
    columns = ca.Function("columns", [system.x, problem.u, system.t], [system.observe(names)[3]]).map(len(mesh))
    return pd.DataFrame(columns(states.T, controls.T, mesh[None]).full().T, pd.Index(mesh, name="time"), names)
