"""Direct single shooting: the states follow from the schedule, which is the only unknown. For one draw or for many."""

from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from hivctl.base import InputError, SolverError, check_number
from hivctl.control._problem import Problem, constraint_table, inside, unmet
from hivctl.control._simulation import ALMOST_EMPTY, Candidate, Mapped, Scales, Simulator, Trajectory
from hivctl.control._sqp import QuasiNewton, minimise
from hivctl.control._steppers import RK4, Stepper, VectorRK4
from hivctl.control._sweep import MOST_STEPS, ReducedProgram, SearchResult, Sweep
from hivctl.dynamics import as_numbers

# One draw meets the constraints if it breaks none by this share of its size, a tenth of the default tolerance.
_FEASIBLE_FOR_ONE = 1e-7
# The steps are fitted to the schedule again after this many iterations, because a new schedule may need others.
_ITERATIONS_A_ROUND = 40
# Gains are judged against at most this many times the objective's size.
_MOST_INFLATION = 10
# RK4 is stable while a step times the fastest rate is below 2.78. This leaves the schedule some room.
_STABLE_STEP = 1.8
_POWER_ITERATIONS = 6
# The power iteration perturbs each state by this share of its size.
_PERTURBATION = 1e-7

# These three decide whether a schedule for many draws is trusted.
# It may break a constraint by this share of its size, which is a tenth of the usual error of the steps.
_FEASIBLE = 1e-5
# It may leave this much of the objective's scaled gradient. What is then left to gain is about its square, 0.01% of
# what the controls can change, which is again the usual error of the steps.
_STATIONARY = 1e-2
# CVODES may differ by this many times the tolerance, because halving the steps only estimates their error.
_CVODES_MARGIN = 3

_LEAST_GAIN = 1e-8
_MOST_ITERATIONS = 500
# The run starts with about this many steps, and the search is repeated at most so often on finer ones.
_FIRST_STEPS = 32
_ROUNDS = 5


@dataclass(frozen=True)
class Tolerances:
    """How closely to solve for one draw.

    Attributes:
        error: The relative error allowed to the steps.
        gain: A gain too small to pursue, as a share of what the controls can change.
        residual: The scaled gradient that may be left at an optimum. What it leaves to gain is about its square.
    """

    error: float
    gain: float
    residual: float


@dataclass(frozen=True, eq=False)
class Shooting:
    """Quasi-Newton steps on the schedule, with exact gradients from the adjoint. `callback` is called after each."""

    name: str
    stepper: Stepper
    scales: Scales
    tolerances: Tolerances
    iterations: int
    callback: Callable[[], object]

    @property
    def order(self) -> int:
        return self.stepper.order

    def solve(self, problem: Problem, mesh: np.ndarray, start: Trajectory, relaxed: Collection[int] = ()) -> Candidate:
        """Solve on a mesh, or a finer one. If some rows are `relaxed`, minimise their violation instead."""
        tolerances = self.tolerances
        earlier = start.warm_start if isinstance(start, Candidate) and not relaxed else None
        program, hessian = (earlier[0], deepcopy(earlier[1])) if earlier else (None, QuasiNewton())
        sweep = self._fitted(problem, mesh, start)
        if sweep is None:
            return _unsolved(problem, start)
        iterations = min(self.iterations, _ITERATIONS_A_ROUND)
        for _ in range(0, self.iterations, iterations):
            searched = sweep
            program = ReducedProgram(sweep, start.schedule, relaxed, sizes=self.scales.rows, like=program)
            # A steep slope at a bound inflates the objective's unit, and must not pass for convergence.
            size = max(self.scales.rows[0], abs(program.objective - problem.constants[0]))
            share = min(1.0, _MOST_INFLATION * size / program.objective_unit)
            gain = share * tolerances.gain
            result, ended = minimise(program, hessian, gain=gain, iterations=iterations, callback=self.callback)
            start = Trajectory(result.schedule, sweep.grid, sweep.run.states[..., 0])
            if result.residual > tolerances.residual and program.needs_rescaling(result):
                ended = False
                program = None
                hessian = QuasiNewton()
            # While the schedule is still on the move its steps are fitted afresh, and afterwards they only grow.
            sweep = self._fitted(problem, mesh, start, searched if ended else None)
            if sweep is None or sweep is searched:
                break
        return self._candidate(searched, result, relaxed, (program, hessian) if program and not relaxed else None)

    def _fitted(
        self, problem: Problem, mesh: np.ndarray, start: Trajectory, sweep: Sweep | None = None
    ) -> Sweep | None:
        """Enough steps to be stable, and then enough to be accurate. None if that takes too many."""
        if sweep is None:
            steps = np.ones(len(mesh) - 1, dtype=int)
            if isinstance(self.stepper, RK4):
                steps = stable_steps(problem, self.scales, mesh, start)
            if steps.sum() > MOST_STEPS:
                return None
            sweep = Sweep(problem, self.stepper, mesh, steps)
        return sweep.refined(start.schedule, self._error, self.tolerances.error, self.tolerances.error / 2)

    def _error(self, sweep: Sweep, fine: Sweep) -> float:
        """Of the states at the mesh, and of the rows."""
        exact = fine.run.states[fine.edges, :, 0]
        of_states = np.abs(sweep.run.states[sweep.edges, :, 0] - exact) / self.scales.peaks(exact)
        rows = np.maximum(self.scales.rows[sweep.owners], ALMOST_EMPTY * fine.sizes())
        return np.max([of_states.max(), (np.abs(sweep.values - fine.values)[:, 0] / rows).max()])

    def _candidate(self, sweep: Sweep, result: SearchResult, relaxed: Collection[int], warm_start: object) -> Candidate:
        rows = len(sweep.problem.rows)
        violations = np.zeros(rows)
        np.maximum.at(violations, sweep.owners, np.nan_to_num(result.excess, nan=np.inf))
        failure = ""
        if np.delete(violations, list(relaxed)).max() > _FEASIBLE_FOR_ONE:
            failure = "the constraints are not met"
        elif not result.residual <= self.tolerances.residual:
            failure = "the search stopped short"
        paths = np.array([sweep.problem.is_path(row) for row in range(rows)])[sweep.owners]
        path_multipliers = np.zeros((rows, len(sweep.grid) - 1))
        np.add.at(path_multipliers, (sweep.owners, sweep.last), result.multipliers * paths)
        sweep.forward(result.schedule)
        return Candidate(
            schedule=result.schedule,
            mesh=sweep.grid,
            states=sweep.run.states[..., 0],
            failure=failure,
            objective=result.values[0],
            costates=sweep.costates(result.multipliers, np.ones((len(sweep.owners), 1)))[..., 0],
            multipliers=np.bincount(sweep.owners, result.multipliers),
            path_multipliers=path_multipliers,
            linear_multipliers=result.linear_multipliers,
            violations=violations,
            warm_start=warm_start,
        )


def stable_steps(problem: Problem, scales: Scales, mesh: np.ndarray, run: Trajectory) -> np.ndarray:
    """How many explicit steps keep each cell of a mesh stable in a run. Power iteration finds the fastest rate."""
    count = problem.x.numel()
    slopes = Mapped(problem.slopes)
    states = run.states_at(mesh[1:])
    end = np.array([1.0])
    inputs = problem.spread(mesh, end) @ run.schedule, inside(mesh, end)
    shifts = _PERTURBATION * np.maximum(np.abs(states), ALMOST_EMPTY * scales.states(mesh[1:]))
    here = slopes(states, *inputs)[0][:, :count]
    direction = np.random.default_rng(0).uniform(0, 1, states.shape)
    growths = []
    for _ in range(_POWER_ITERATIONS):
        direction = np.nan_to_num((slopes(states + shifts * direction, *inputs)[0][:, :count] - here) / shifts)
        growths.append(np.abs(direction).max(axis=1) + 1e-300)
        direction /= growths[-1][:, None]
    fastest = np.sqrt(growths[-1]) * np.sqrt(growths[-2])
    needed = np.ceil(np.diff(mesh) * fastest / _STABLE_STEP).clip(1, MOST_STEPS)
    return maximum_filter1d(needed.astype(int), 3)


def _unsolved(problem: Problem, start: Trajectory) -> Candidate:
    unknown = np.full(len(problem.rows), np.inf)
    return Candidate(
        schedule=start.schedule,
        mesh=start.mesh,
        states=start.states,
        failure=f"the model needs over {MOST_STEPS:,} steps",
        objective=np.inf,
        costates=np.full_like(start.states, np.nan),
        multipliers=unknown,
        path_multipliers=np.zeros((len(problem.rows), len(start.mesh) - 1)),
        linear_multipliers=np.zeros(problem.linear[0].shape[0]),
        violations=unknown,
    )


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
    check: bool = True,
) -> DrawSolution:
    """The schedule that is best on average over some draws, or over the worst of them.

    Args:
        problem: One whose controls are steps.
        draws: A row for each draw, and a column for each of the problem's uncertain names.
        guess: A schedule to start from. By default, the middle of the controls' ranges.
        tail: The share of worst draws whose mean is the objective (CVaR).
        mass: The draws' weights, if unequal.
        tolerance: The Runge-Kutta step is refined until halving it changes no row by this share.
        steps: Those of an earlier solution on the same mesh, to start from.
        firm: If the constraints conflict, so many of the first are kept where possible, and the others are at fault.
        check: Whether to refine the step at the optimum, and run the worst draw through CVODES. If not, `checks` has
            NaN for both errors, and `doubt` speaks of the search alone.
    """
    draws = as_numbers("draws", draws)
    tail = check_number("tail", tail, 1e-3, 1)
    if problem.kind != "step":
        raise InputError("Over many draws the controls are constant in each interval. Use kind='step'.")
    if draws.ndim != 2 or not len(draws) or draws.shape[1] != problem.p.numel() or not np.isfinite(draws).all():
        raise InputError(f"draws must be rows of {problem.p.numel()} finite numbers, one for each uncertain name.")
    if guess is None:
        guess = np.mean(problem.usual_controls(), axis=0)
    schedule = np.broadcast_to(guess, problem.shape).clip(problem.lower, problem.upper)
    sweep = _first_sweep(problem, VectorRK4(problem, draws), steps, schedule, tolerance)
    changes = np.array([np.nan])
    sweeps = 0
    for _ in range(_ROUNDS):
        searched = sweep
        result, faults = _optimum_or_nearest(partial(ReducedProgram, sweep, tail=tail, mass=mass), schedule, firm)
        schedule = result.schedule
        sweeps += result.sweeps
        if check:
            sweep, changes = _refined(sweep, schedule, tolerance, tolerance / 2)
        if sweep is searched and (faults or result.residual <= _STATIONARY):
            break
    checks = {
        "step_error": float(changes.max()),
        "cvodes_error": _against_cvodes(sweep, schedule, draws, int(changes.argmax())) if check else np.nan,
        "constraint_error": float(result.excess.max()),
        "gradient_residual": result.residual,
    }
    values = _by_constraint(sweep, result.values)
    nearest = {problem.constraints[row - 1].label: float(values[row]) for row in faults}
    prices = -problem.sign * np.bincount(sweep.owners, result.multipliers)[1:]
    return DrawSolution(
        schedule=schedule,
        objective=problem.sign * values[0],
        constraints=constraint_table(problem, values, np.full_like(prices, np.nan) if faults else prices),
        checks=checks,
        nearest=nearest,
        doubt=unmet(nearest) or _doubt(checks, tolerance if sweep is searched else 0),
        steps=sweep.steps,
        sweeps=sweeps,
    )


def _first_sweep(
    problem: Problem, stepper: Stepper, steps: np.ndarray | None, schedule: np.ndarray, tolerance: float
) -> Sweep:
    """With the given steps if they can solve every draw, and otherwise with steps that suit the schedule."""
    if steps is not None and len(steps) == len(problem.mesh) - 1:
        sweep = Sweep(problem, stepper, problem.mesh, steps)
        if np.isfinite(sweep.forward(schedule)).all():
            return sweep
    else:
        shares = np.diff(problem.mesh) / (problem.until - problem.start)
        sweep = Sweep(problem, stepper, problem.mesh, np.ceil(shares * _FIRST_STEPS - 1e-9).clip(1).astype(int))
    return _refined(sweep, schedule, tolerance / 2, tolerance / 2)[0]


def _refined(sweep: Sweep, schedule: np.ndarray, tolerance: float, aim: float) -> tuple[Sweep, np.ndarray]:
    """A sweep whose rows halving the steps changes by less than the tolerance, and that change for each draw."""
    changes = []

    def norm(coarse: Sweep, fine: Sweep) -> float:
        changes.append((np.abs(coarse.values - fine.values) / fine.sizes()[:, None]).max(axis=0))
        return changes[-1].max()

    if refined := sweep.refined(schedule, norm, tolerance, aim):
        return refined, changes[-1]
    raise SolverError(
        f"Some draws cannot be solved in {MOST_STEPS:,} steps: the model is too stiff, or undefined there. "
        "Check them with ensemble, or narrow the controls' ranges."
    )


def _search(program: ReducedProgram) -> SearchResult:
    return minimise(program, QuasiNewton(), gain=_LEAST_GAIN, iterations=_MOST_ITERATIONS)[0]


def _optimum_or_nearest(
    program: Callable[..., ReducedProgram], guess: np.ndarray, firm: int
) -> tuple[SearchResult, list[int]]:
    """An optimum; or else the nearest that the constraints can be approached, and which are at fault."""
    first = program(guess)
    owners = first.sweep.owners
    result = _search(first)
    if result.excess.max() <= _FEASIBLE:
        return result, []
    rows = range(1, owners.max() + 1)
    least = _search(program(guess, rows[firm:] or rows))
    if rows[firm:] and not (least.excess[owners <= firm] <= _FEASIBLE).all():
        least = _search(program(guess, rows))
    if least.excess.max() <= _FEASIBLE:
        return _search(program(least.schedule)), []
    return least, sorted(set(owners[~(least.excess <= _FEASIBLE)].tolist()) - {0})


def _by_constraint(sweep: Sweep, values: np.ndarray) -> np.ndarray:
    """A value for each row of the problem: for a path, its worst."""
    sides = np.where(np.isfinite(sweep.problem.ceiling), 1, -1)
    return np.array([side * (side * values[sweep.owners == row]).max() for row, side in enumerate(sides)])


def _against_cvodes(sweep: Sweep, schedule: np.ndarray, draws: np.ndarray, draw: int) -> float:
    """The worst relative error of one draw's rows. Paths are left out: the sweep reads them at the mesh only."""
    problem = sweep.problem
    values = sweep.forward(schedule)
    states = np.abs(sweep.run.states[sweep.edges, :, draw])
    units = np.where(states.any(axis=0), np.maximum(states[1], 1e-6 * states.max(axis=0)), 1)
    rates = np.abs(sweep.run.integrals).sum(axis=0).mean(axis=1) / (problem.until - problem.start)
    simulate = Simulator(problem, np.append(units, np.where(rates > 0, rates, 1)))
    exact = simulate(problem.mesh, schedule, sweep.stepper.first[:, draw], draws[draw]).values
    errors = np.abs(values[:, draw] - exact[sweep.owners]) / sweep.sizes()
    return float(np.nan_to_num(errors[[not problem.is_path(row) for row in sweep.owners]].max(), nan=np.inf))


def _doubt(checks: dict[str, float], tolerance: float) -> str:
    if not (checks["constraint_error"] <= _FEASIBLE and checks["gradient_residual"] <= _STATIONARY):
        return "the search stopped before it reached an optimum"
    if checks["cvodes_error"] > _CVODES_MARGIN * tolerance:
        return f"CVODES finds a relative error of {checks['cvodes_error']:.1g}"
    return ""
