"""One set of parameters: compare the starts by shooting, solve from the best, and refine until CVODES agrees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Unpack

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import (
    LIMITS,
    FigureOptions,
    InputError,
    Progress,
    SolverError,
    check_count,
    check_number,
    literal,
    unknown,
)
from hivctl.control._collocation import Collocation
from hivctl.control._figures import schedule_figure
from hivctl.control._pontryagin import pontryagin_residual, switch_knots, with_an_arc_removed
from hivctl.control._problem import ENDS, InfeasibleError, Problem, constraint_table, divided
from hivctl.control._shooting import Shooting, Tolerances, stable_steps
from hivctl.control._simulation import (
    ALMOST_EMPTY,
    Candidate,
    Mapped,
    Scales,
    Simulation,
    Simulator,
    Trajectory,
    constant_schedules,
    local_errors,
)
from hivctl.control._steppers import RK4, Radau
from hivctl.dynamics import Curve, StepError, growth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = "collocation", "shooting"
# IPOPT's linear solves grow with the cube of the states. It takes so many by default, and so many if asked.
_USUAL_STATES = 18
_MOST_STATES = 64
_USUAL_DEGREE = 3
# A model is stiff if explicit steps would cost more than implicit ones: when it needs this many for each cell.
_STIFF = 60
_IPOPT_TOLERANCE = 1e-7
_IPOPT_ITERATIONS = 300
_IMPATIENT_ITERATIONS = 45
_RESCUE_ITERATIONS = 1000
# Starts are compared on long steps, and only the best is then solved finely.
_ROUGH = Tolerances(error=1e-4, gain=1e-7, residual=1e-2)
# A residual of 1e-3 leaves about a millionth to gain, which is the default tolerance.
_FINE = Tolerances(error=1e-7, gain=1e-11, residual=1e-3)
_SHOOTING_ITERATIONS = 600
# Where IPOPT can take over, a rough search that has not ended by then is handed to it.
_HANDOVER_ITERATIONS = 80
# On so few cells IPOPT's iterations cost no more than shooting's. A lone start then need only settle into its valley.
_FEW_CELLS = 40
_SETTLING_ITERATIONS = 15
# A rough search's objective and constraints may be out by this share of their sizes.
_ROUGH_MARGIN = 1e-3
# Two starts have found one optimum if each control differs on average by this share of its range.
_SAME_SCHEDULE = 0.01
# Two starts are reported to agree if their objectives are this near, relatively.
_SAME_OPTIMUM = 1e-4
# So many of a bang-bang schedule's arcs are each tried without, and its switches are refined at most so often.
_ARC_TRIALS = 8
_SWITCH_REFINEMENTS = 4
# A search that takes more than this to sharpen the switches is on its way to some other optimum.
_SWITCH_ITERATIONS = 80
# A constraint is at fault if it is broken by this share of its size when the violation is least.
_BROKEN = 1e-7
# So many of the constraints that are most broken are each tried as the only fault.
_SUSPECTS = 3
# A coarser mesh than this is divided before IPOPT is given up on.
_FINE_MESH = 200
_REFINEMENTS = 12
# A refinement aims this far within the tolerance, but cuts the error by a limited factor, so that a few bad cells do
# not have all the others divided with them.
_MARGIN = 4
_MOST_IMPROVEMENT = 1e4
# If the first cell is the worst, it is cut at these fractions: a compartment that starts all but empty fills at once.
_INITIAL_LAYER = 3.0 ** -np.arange(2, 9)
# A path constraint has a cell cut into at most this many at once, since its estimate of the error is rough.
_MOST_PIECES = 6
# A constraint binds if a change in its bound by its own size would change the objective by this share.
_BINDING = 1e-5
# CVODES runs at a relative tolerance of 1e-11 for each step, and cannot confirm a whole run more closely than this.
_TIGHTEST = 1e-9


@dataclass(frozen=True)
class Settings:
    """How to solve. A `degree` asks for collocation. Unless `patient`, a failure is not tried again or explained."""

    degree: int | None
    starts: int
    tolerance: float
    patient: bool
    method: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """A locally optimal schedule. `Solution` describes its attributes."""

    objective: float
    table: pd.DataFrame
    controls: dict[str, Curve]
    costates: pd.DataFrame
    constraints: pd.DataFrame
    binding: tuple[bool, ...]
    path_prices: pd.DataFrame
    checks: dict[str, float]
    optima: tuple[float, ...]
    intervals: int
    method: str
    doubt: str

    @property
    def trusted(self) -> bool:
        """Whether the solver converged and CVODES confirmed the result."""
        return not self.doubt

    @property
    def until(self) -> float:
        """The end time: the one given, or the best one if it was free."""
        return float(self.table.index[-1])

    @property
    def verdict(self) -> str:
        """How far the result can be relied on, in one line."""
        if self.doubt:
            return f"NOT TO BE TRUSTED: {self.doubt}"
        agreeing = np.isclose(self.optima, self.objective, rtol=_SAME_OPTIMUM).sum()
        return f"Local optimum, reached from {agreeing} of {len(self.optima)} starts and confirmed by CVODES"

    def __repr__(self) -> str:
        lines = [self.verdict, f"objective = {self.objective:.8g}", f"method = {self.method}"]
        if len(self.constraints):
            lines.append(self.constraints.to_string())
        lines.append(self.table.to_string(max_rows=10))
        return "\n".join(lines)

    def plot(self, *names: str, **options: Unpack[FigureOptions]) -> "Figure":
        """Draw some columns of `table`. By default, the controls and the compartments."""
        shown = self.table[self._columns(names) or [*self.controls, *self.costates]]
        return schedule_figure(shown, self.controls, {}, literal, self.trusted, **options)

    def _columns(self, names: Sequence[str]) -> list[str]:
        if missing := [name for name in names if name not in self.table]:
            raise unknown("column", missing[0], self.table)
        return list(dict.fromkeys(names))


def checked_settings(
    degree: object, starts: object, tolerance: object, patient: bool = True, method: str | None = None
) -> Settings:
    """The settings of a solve, from what a user gave."""
    if degree is not None and (isinstance(degree, bool) or degree not in range(1, 10)):
        raise InputError(f"degree must be a whole number from 1 to 9, not {degree!r}.")
    if method is not None and not (isinstance(method, str) and method in _METHODS):
        raise unknown("method", method, _METHODS)
    if method == "shooting" and degree is not None:
        raise InputError("degree is that of collocation's polynomials. Leave it out with method='shooting'.")
    return Settings(
        degree=None if degree is None else int(degree),  # type: ignore[call-overload]
        starts=check_count("starts", starts, "workers"),
        tolerance=check_number("tolerance", tolerance, _TIGHTEST, 1),
        patient=patient,
        method=method,
    )


def collocate(
    problem: Problem,
    *,
    guess: np.ndarray | None = None,
    degree: int = 3,
    starts: int = 3,
    tolerance: float = 1e-6,
    patient: bool = True,
) -> Optimum:
    """Solve a problem that has no uncertain values by Radau collocation. `optimize` describes the arguments.

    `guess` is a schedule, and counts as the first of the `starts`. Unless `patient`, it gives up early and does not
    look for the reason, which suits the search for a first guess.
    """
    guesses = [] if guess is None else [np.broadcast_to(guess, problem.shape).clip(problem.lower, problem.upper)]
    return solve(problem, checked_settings(degree, starts, tolerance, patient), guesses)


def solve(
    problem: Problem,
    settings: Settings,
    guesses: Sequence[np.ndarray] = (),
    say: Progress = lambda status: None,
) -> Optimum:
    """The best optimum that the guesses and constant controls lead to. `say` is told how the work is going."""
    scales = Scales(problem, [*guesses, *constant_schedules(problem, settings.starts - len(guesses))])
    _check_start(problem, scales)
    solver = _Solver(problem, scales, settings, say)
    method, best, gaps = solver.best()
    scales.allow_for(best.objective)
    best = solver.with_sharp_switches(method, best)
    best, run, errors = solver.confirmed(method, best)

    refined = solver.problem
    times = pd.Index(problem.clock(problem.mesh, best.schedule), name="time")
    kept = np.searchsorted(best.mesh, problem.mesh)
    states = run.states[np.searchsorted(solver.checked_mesh(best), problem.mesh)]
    ends = refined.spread(best.mesh, ENDS) @ best.schedule
    knots = refined.clock(refined.knots[: len(best.schedule)], best.schedule)
    return Optimum(
        objective=float(problem.sign * run.values[0]),
        table=_table(problem, states, np.vstack([ends[::2], ends[-1]])[kept], times),
        controls={name: Curve(knots, best.schedule[:, k], problem.kind) for k, name in enumerate(problem.names)},  # type: ignore[arg-type]
        costates=pd.DataFrame(problem.sign * best.costates[kept], times, list(problem.system.states)),
        constraints=constraint_table(problem, run.values, -problem.sign * best.multipliers[1:]),
        binding=tuple((np.abs(best.multipliers) * scales.rows > _BINDING * scales.rows[0])[1:].tolist()),
        path_prices=_path_prices(problem, best, kept, times),
        checks=errors | {"pontryagin_residual": pontryagin_residual(refined, scales, best)},
        optima=tuple(float(problem.sign * (run.values[0] + gap)) for gap in gaps),
        intervals=len(best.mesh) - 1,
        method=method.name,
        doubt=_doubt(best, errors, settings.tolerance),
    )


class _Best(NamedTuple):
    """The best candidate, the method that made it, and how much higher each start ended, or NaN if it failed."""

    method: Collocation | Shooting
    candidate: Candidate
    gaps: np.ndarray


class _Solver:
    """The stages of one solve. Its `problem` gains knots where a control switches."""

    def __init__(self, problem: Problem, scales: Scales, settings: Settings, say: Progress) -> None:
        self.problem = problem
        self._scales = scales
        self._settings = settings
        self._starts = scales.trials[: settings.starts]
        self._degree = settings.degree or _USUAL_DEGREE
        most_states = {None: _USUAL_STATES, "collocation": _MOST_STATES, "shooting": 0}[settings.method]
        self._uses_ipopt = problem.x.numel() <= most_states
        self._hands_over_early = self._uses_ipopt and len(self._starts) == 1 and len(problem.mesh) <= _FEW_CELLS + 1
        steps = stable_steps(problem, scales, problem.mesh, self._starts[0])
        self._is_stiff = steps.sum() > _STIFF * max(len(problem.mesh), _FINE_MESH)
        self._stepper = Radau(problem, scales, self._degree) if self._is_stiff else RK4(problem, scales)
        self._say = say
        self._stage = ""
        self._iterations = 0
        self._failure = ""

    def best(self) -> _Best:
        """Raises an `InfeasibleError`, or another `SolverError`, if there is none."""
        rough = self._multistart()
        if self._uses_ipopt and (best := self._collocation_from(rough) if rough else self._cold_collocation()):
            return best
        if rough:
            return self._fine_shooting(rough)
        raise SolverError(
            f"The search found no optimum ({self._failure}). Check that the objective is smooth and bounded within the "
            "controls' ranges. Then give a guess, such as the solution with control_intervals=10."
        )

    def with_sharp_switches(self, method: Collocation | Shooting, best: Candidate) -> Candidate:
        """Add knots where a control goes from one bound to the other, for as long as the objective gains by it."""
        method = replace(method, iterations=_SWITCH_ITERATIONS)
        for _ in range(_SWITCH_REFINEMENTS if self.problem.has_free_knots and not best.failure else 0):
            if not len(knots := switch_knots(self.problem, best.schedule)):
                break
            self._begin("Refining the switching times")
            problem = self.problem.with_knots(knots)
            schedule = np.column_stack([np.interp(problem.knots, self.problem.knots, u) for u in best.schedule.T])
            sharper = method.solve(problem, problem.mesh, replace(best, schedule=schedule, warm_start=None))
            gain = best.objective - sharper.objective
            if sharper.failure or gain < -_ROUGH.error * self._scales.rows[0]:
                break
            self.problem = problem
            best = sharper
            if gain <= self._settings.tolerance * self._scales.rows[0]:
                break
        return best

    def confirmed(
        self, method: Collocation | Shooting, best: Candidate
    ) -> tuple[Candidate, Simulation, dict[str, float]]:
        """Solve on finer meshes until CVODES agrees. Also returns its last run, and the relative errors in it."""
        scales = self._scales
        for refinement in range(_REFINEMENTS + 1):
            self._begin(f"Checking {len(best.mesh) - 1:,} cells with CVODES")
            simulate = Simulator(self.problem, scales.units_for(best))
            mesh = self.checked_mesh(best)
            run = simulate(mesh, best.schedule, scales.first)
            errors = {
                "state_error": (np.abs(run.states - best.states_at(mesh)) / scales.peaks(best.states)).max(),
                "objective_error": abs(run.values[0] - best.objective) / max(abs(best.objective), scales.rows[0]),
                "constraint_error": (self.problem.excess(run.values) / scales.rows).max(),
            }
            errors = {name: float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)) for name, error in errors.items()}
            if max(errors.values()) <= self._settings.tolerance or best.failure:
                break
            if refinement == _REFINEMENTS or len(best.mesh) > LIMITS["intervals"]:
                break
            mesh = self._refined_mesh(best, simulate, run, errors["state_error"], method.order)
            self._begin(f"Solving again on {len(mesh) - 1:,} cells")
            finer = method.solve(self.problem, mesh, best)
            if finer.failure:
                self._refuse_if_infeasible(method, mesh, best)
                break
            best = finer
        return best, run, errors

    def checked_mesh(self, best: Candidate) -> np.ndarray:
        """Path constraints must be read between the candidate's own times. Otherwise CVODES need not stop so often."""
        return best.mesh if self.problem.has_paths else self.problem.mesh

    def _refined_mesh(
        self, best: Candidate, simulate: Simulator, run: Simulation, error: float, order: int
    ) -> np.ndarray:
        """With those cells divided in which the states' `error` arises or a path constraint is broken."""
        tolerance = self._settings.tolerance
        pieces = cells = np.ones(len(best.mesh) - 1)
        layer = np.empty(0)
        if self.problem.has_paths:
            # Between two times at which it holds, a path bulges by the square of their distance.
            excess = np.nan_to_num(run.excess / self._scales.rows[:, None]).max(axis=0).clip(0)
            pieces = np.sqrt(2 * excess / tolerance).clip(1, _MOST_PIECES)
        if error > tolerance:
            ends = simulate.each_cell(best.mesh, best.schedule, best.states)
            local = local_errors(ends, best.states[1:], ALMOST_EMPTY * self._scales.states(best.mesh[1:]))
            aim = max(tolerance / _MARGIN, min(error, 1) / _MOST_IMPROVEMENT)
            pieces = np.maximum(pieces, growth(cells, StepError(min(error, 1), local.clip(max=1)), aim, order))
            if local.argmax() == 0:
                layer = best.mesh[0] + (best.mesh[1] - best.mesh[0]) * _INITIAL_LAYER
        return np.union1d(divided(best.mesh, np.ceil(pieces if pieces.max() > 1 else 2 * cells).astype(int)), layer)

    def _multistart(self) -> _Best | None:
        """Rough shooting from each start. None if none meets the constraints."""
        patient = self._settings.patient
        tolerances = _ROUGH if patient else replace(_ROUGH, error=max(_ROUGH.error, self._settings.tolerance))
        iterations = _SHOOTING_ITERATIONS if patient and not self._uses_ipopt else _HANDOVER_ITERATIONS
        if self._hands_over_early:
            iterations = _SETTLING_ITERATIONS
        method = Shooting("shooting", self._stepper, self._scales, tolerances, iterations, self._count_iteration)
        candidates = self._from_each_start(method, self.problem.mesh)
        feasible = [candidate.violations.max() <= _ROUGH_MARGIN for candidate in candidates]
        if not any(feasible):
            self._failure = candidates[0].failure
            if not self._uses_ipopt:
                self._refuse_if_infeasible(method, self.problem.mesh)
            return None
        leader = min(compress(candidates, feasible), key=lambda candidate: candidate.objective)
        if patient:
            origin = candidates.index(leader)
            candidates[origin] = leader = self._without_false_arcs(method, leader)
        gaps = np.where(feasible, [self._gap(candidate, leader) for candidate in candidates], np.nan)
        return _Best(method, leader, gaps)

    def _without_false_arcs(self, method: Shooting, leader: Candidate) -> Candidate:
        """Search again from a bang-bang schedule less one of its arcs, and go on from there if that ends lower."""
        variants = with_an_arc_removed(self.problem, leader.schedule)
        for _ in range(_ARC_TRIALS):
            if not variants:
                break
            self._begin("Trying the schedule with fewer switches")
            start = Trajectory(variants.pop(0), leader.mesh, leader.states)
            other = method.solve(self.problem, self.problem.mesh, start)
            if other.violations.max() <= max(leader.violations.max(), _BROKEN) and other.objective < leader.objective:
                leader = other
                variants = with_an_arc_removed(self.problem, leader.schedule)
        return leader

    def _gap(self, candidate: Candidate, leader: Candidate) -> float:
        """How much higher a rough search ended. It is none if the two differ only as their steps do."""
        gap = candidate.objective - leader.objective
        distance = self.problem.knot_shares() @ np.abs(candidate.schedule - leader.schedule) / self._scales.control
        same = distance.max() <= _SAME_SCHEDULE and gap <= _ROUGH_MARGIN * self._scales.rows[0]
        return 0.0 if same else gap

    def _collocation_from(self, rough: _Best) -> _Best | None:
        """IPOPT from the best rough schedule and its multipliers. None if it cannot do as well as that."""
        leader = rough.candidate
        mesh = self.problem.mesh
        highest = leader.objective + max(_ROUGH_MARGIN, self._settings.tolerance) * self._scales.rows[0]
        if not leader.failure or self._hands_over_early or not self._settings.patient:
            self._begin("Collocation from the best start")
            method = self._collocation(self._scales.exponential(leader), _IPOPT_ITERATIONS)
            candidate = method.solve(self.problem, mesh, leader)
            if not candidate.failure and candidate.objective <= highest:
                return _Best(method, candidate, rough.gaps)
        if not self._settings.patient:
            return None
        # Shooting is slow where a schedule can move the states by orders of magnitude, so IPOPT takes their logs.
        method = self._collocation(self._scales.positive, _RESCUE_ITERATIONS)
        candidates = self._from_each_start(method, mesh)
        self._begin("Collocation from the best schedule so far")
        onward = method.solve(self.problem, mesh, Trajectory(leader.schedule, leader.mesh, leader.states))
        origin = int(np.nanargmin(rough.gaps))
        if not onward.failure and (candidates[origin].failure or onward.objective < candidates[origin].objective):
            candidates[origin] = onward
        best = _best_of(method, candidates)
        return best if best and best.candidate.objective <= highest else None

    def _cold_collocation(self) -> _Best | None:
        """IPOPT from each start. If none is solved, a finer mesh is tried, and then states in place of their logs."""
        mesh = self.problem.mesh
        logs = self._scales.exponential(self._starts[0])
        forms = [(mesh, logs)]
        if self._settings.patient and len(mesh) < _FINE_MESH:
            forms.append((divided(mesh, 4), logs))
        if self._settings.patient and logs.any():
            forms.append((mesh, np.zeros_like(logs)))
        for cells, held in forms:
            method = self._collocation(held, _IPOPT_ITERATIONS)
            candidates = self._from_each_start(method, cells)
            if best := _best_of(method, candidates):
                return best
            self._failure = candidates[0].failure
            self._refuse_if_infeasible(method, cells)
        return None

    def _collocation(self, logs: np.ndarray, iterations: int) -> Collocation:
        iterations = iterations if self._settings.patient else _IMPATIENT_ITERATIONS
        tolerance = min(self._settings.tolerance / 10, _IPOPT_TOLERANCE)
        return Collocation(self._scales, self._degree, logs, tolerance, iterations, self._count_iteration)

    def _fine_shooting(self, rough: _Best) -> _Best:
        """With Radau's steps this solves the equations of collocation, one cell at a time."""
        settings = self._settings
        condensed = settings.method != "shooting" and bool(settings.method or settings.degree or self._is_stiff)
        stepper = Radau(self.problem, self._scales, self._degree) if condensed else self._stepper
        name = "condensed collocation" if condensed else "shooting"
        tolerances = replace(_FINE, error=settings.tolerance / 10)
        method = Shooting(name, stepper, self._scales, tolerances, _SHOOTING_ITERATIONS, self._count_iteration)
        self._begin("Solving finely from the best start")
        candidate = method.solve(self.problem, self.problem.mesh, rough.candidate)
        return _Best(method, candidate, rough.gaps) if np.isfinite(candidate.objective) else rough

    def _from_each_start(self, method: Collocation | Shooting, mesh: np.ndarray) -> list[Candidate]:
        candidates = []
        for number, start in enumerate(self._starts, 1):
            self._begin(f"Start {number} of {len(self._starts)}, by {method.name}")
            candidates.append(method.solve(self.problem, mesh, start))
        return candidates

    def _refuse_if_infeasible(
        self, method: Collocation | Shooting, mesh: np.ndarray, start: Trajectory | None = None
    ) -> None:
        """Minimise the violation of all constraints; if some is left, look for one constraint that explains it."""
        rows = range(1, len(self.problem.rows))
        if not rows or not self._settings.patient:
            return
        self._begin("Testing whether the constraints can be met")
        least = method.solve(self.problem, mesh, start or self._starts[0], rows)
        if least.failure or least.violations.max() < _BROKEN:
            return
        faults = [int(row) for row in np.argsort(-least.violations) if least.violations[row] >= _BROKEN]
        for row in faults[:_SUSPECTS] if len(faults) > 1 else []:
            alone = method.solve(self.problem, mesh, least, [row])
            if not alone.failure:
                self._refuse(alone, [row])
        self._refuse(least, faults)

    def _refuse(self, nearest: Candidate, rows: Sequence[int]) -> NoReturn:
        simulate = Simulator(self.problem, self._scales.units)
        values = simulate(nearest.mesh, nearest.schedule, self._scales.first).values
        raise InfeasibleError({self.problem.constraints[row - 1].label: float(values[row]) for row in rows})

    def _begin(self, stage: str) -> None:
        self._stage = stage
        self._iterations = 0
        self._say(stage)

    def _count_iteration(self) -> None:
        self._iterations += 1
        self._say(f"{self._stage}: iteration {self._iterations}")


def _best_of(method: Collocation, candidates: Sequence[Candidate]) -> _Best | None:
    """None if every one failed."""
    objectives = np.array([np.nan if candidate.failure else candidate.objective for candidate in candidates])
    if np.isnan(objectives).all():
        return None
    return _Best(method, candidates[int(np.nanargmin(objectives))], objectives - np.nanmin(objectives))


def _doubt(best: Candidate, errors: dict[str, float], tolerance: float) -> str:
    if best.failure:
        return f"it may not be an optimum, because {best.failure}. Give it as a guess to go on, or lower intervals."
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] > tolerance:
        return (
            f"CVODES finds a relative {worst.replace('_', ' ')} of {errors[worst]:.1g}. Raise intervals or tolerance."
        )
    return ""


def _check_start(problem: Problem, scales: Scales) -> None:
    """No control can mend a limit on the state that is broken at the very start."""
    for row, constraint in enumerate(problem.constraints, 1):
        if not problem.is_path(row):
            continue
        piece = problem.rows[row][0]
        if piece.start > problem.start or problem.is_mixed(piece):
            continue
        level = ca.Function("level", [problem.x, problem.u, problem.t], [problem.levels[piece.index]])
        value = float(level(scales.first, scales.trials[0].schedule[0], problem.start))
        if problem.excess(np.array(value))[row] > _TIGHTEST * scales.rows[row]:
            raise InfeasibleError({f"{constraint.label} at the start": value})


def _table(problem: Problem, states: np.ndarray, controls: np.ndarray, times: pd.Index) -> pd.DataFrame:
    system = problem.system
    names = [*system.states, *system.model.outputs, *problem.names]
    *_, observed = system.observe(names)
    columns = Mapped(ca.Function("columns", [problem.x, problem.u, problem.t], [ca.densify(observed)]))
    return pd.DataFrame(columns(states, controls.clip(problem.lower, problem.upper), times.to_numpy())[0], times, names)


def _path_prices(problem: Problem, best: Candidate, edges: np.ndarray, times: pd.Index) -> pd.DataFrame:
    """Each path constraint's shadow price per unit time, in the cell that starts at each time."""
    rows = [row for row in range(len(problem.rows)) if problem.is_path(row)]
    prices = -problem.sign * np.add.reduceat(best.path_multipliers[rows], edges[:-1], axis=1) / np.diff(times)
    return pd.DataFrame(prices.T, times[:-1], [problem.constraints[row - 1].label for row in rows])
