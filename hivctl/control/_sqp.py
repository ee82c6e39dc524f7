"""Sequential quadratic programming for schedules of any length.

The Hessian of a control problem is the Hamiltonian's own curvature at each time, plus a smooth part that passes
through the states. The first is known, and BFGS updates learn the second in a number of steps that does not grow with
the number of knots (Kelley and Sachs 1987).

So each step's quadratic program has a Hessian that is a diagonal plus a correction of low rank. Libraries take that
only as a full matrix, whose cost grows with the cube of the unknowns. Mehrotra's interior-point method needs only
linear solves, which Woodbury's identity makes linear in the unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from hivctl.control._sweep import UNSOLVABLE, ReducedProgram, SearchResult

_MOST_UPDATES = 40
# A row of a path constraint needs a gradient only once it has come this near its limit, as a share of its size.
_NEAR = 0.05
# A linear row with more entries than this would fill a sparse factorisation, and is treated as dense.
_BAND = 10
# A step must gain this share of its predicted gain (Armijo's rule).
_SUFFICIENT_GAIN = 1e-4
_MOST_BACKTRACKS = 12
# The damping falls by this factor after a full step, and rises by it after a shortened one.
_DAMPING_FACTOR = 3.0
_DAMPING_RANGE = 1e-7, 1e7
# Powell's rule: an update may cut the curvature along its step to this share, and no further.
_LEAST_CURVATURE = 0.2
# A search has stalled if its constraints are still broken by this much, and have hardly moved in so many steps.
_BROKEN = 1e-4
_STALLED_STEPS = 12

# A constraint may be broken at this price for each unit, so that every program has a solution. Rows are scaled to be
# of order one, and their multipliers are far below it unless they conflict.
_PRICE_OF_VIOLATION = 1e6
# Bounds cost more, so that they never give way to a row.
_PRICE_OF_BOUNDS = 1e10
# Keeps the linear systems solvable as the slacks of active constraints vanish.
_REGULARISATION = 1e-11
# The solve ends when the duality gap is this share of what the step gains.
_RELATIVE_GAP = 1e-5
_NEGLIGIBLE_GAP = 1e-15
_MOST_ITERATIONS = 60
_TO_BOUNDARY = 0.995
# Each step should cut the Lagrangian's gradient. If one raises it above this, rounding has spoilt the multipliers.
_SPOILT = 1e-6
# A spoilt step is tried again, with so many rounds of iterative refinement in its linear solves.
_REFINEMENTS = 2


class LowRankHessian:
    """The BFGS updates of a diagonal matrix, in the compact form of Byrd, Nocedal and Schnabel (1994).

    `steps` and `changes` have a row for each step taken and for the change in the gradient over it.
    The matrix is diag(diagonal) - basis.T @ inverse(middle) @ basis.
    """

    def __init__(self, diagonal: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> None:
        self.diagonal = diagonal
        self.basis = np.vstack([steps * diagonal, changes])
        products = steps @ changes.T
        below = np.tril(products, -1)
        self.middle = np.block([[(steps * diagonal) @ steps.T, below], [below.T, -np.diag(np.diag(products))]])
        self.coefficients = _solver(self.middle)(self.basis)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return self.diagonal * vector - (self.coefficients @ vector) @ self.basis


@dataclass(eq=False)
class QuasiNewton:
    """What a search has learnt of the curvature, which a search on a finer mesh can start from.

    `damping` is added to the diagonal. It stands in for all that has not been learnt, as a trust region would.
    """

    steps: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)
    damping: float = 1.0

    def hessian(self, curvature: np.ndarray) -> LowRankHessian:
        shape = len(self.steps), len(curvature)
        diagonal = np.maximum(curvature, 0) + self.damping
        return LowRankHessian(diagonal, np.reshape(self.steps, shape), np.reshape(self.changes, shape))

    def update(self, step: np.ndarray, change: np.ndarray, hessian: LowRankHessian) -> None:
        """Add a step and the change in the gradient over it, keeping the Hessian positive definite."""
        expected = hessian @ step
        assumed = step @ expected
        seen = step @ change
        if not (assumed > 0 and np.isfinite(seen)):
            return
        if seen < _LEAST_CURVATURE * assumed:
            share = (1 - _LEAST_CURVATURE) * assumed / (assumed - seen)
            change = share * change + (1 - share) * expected
        length = np.sqrt(step @ change)
        self.steps = [*self.steps, step / length][-_MOST_UPDATES:]
        self.changes = [*self.changes, change / length][-_MOST_UPDATES:]

    def damp(self, factor: float) -> None:
        self.damping = float(np.clip(self.damping * factor, *_DAMPING_RANGE))

    def reset(self) -> None:
        self.steps = []
        self.changes = []


def minimise(
    program: ReducedProgram,
    approximation: QuasiNewton,
    *,
    gain: float,
    iterations: int,
    callback: Callable[[], object] = lambda: None,
) -> tuple[SearchResult, bool]:
    """Search until a step would gain less than `gain`. Also says whether that, or a dead end, stopped it.

    `callback` is called after each step.
    """
    search = _Iterate(program, approximation)
    violations = []
    for _ in range(iterations):
        if search.predicted_gain <= gain and search.violation.max(initial=0) <= 10 * gain:
            return search.result(), True
        if not search.advance():
            if not approximation.steps:
                return search.result(), True
            approximation.reset()
            approximation.damping = max(approximation.damping, 1.0)
            search.propose()
        callback()
        violations.append(search.violation.sum())
        if _stalled(violations, _STALLED_STEPS):
            return search.result(), True
    return search.result(), False


def _stalled(violations: list[float], steps: int) -> bool:
    """Whether the constraints have stayed broken, and by much the same amount, for so many steps."""
    recent = violations[-steps:]
    return len(recent) == steps and min(recent) > max(_BROKEN, 0.9 * max(recent))


class _Iterate:
    """The current point, and the step that the quadratic model proposes from it."""

    def __init__(self, program: ReducedProgram, approximation: QuasiNewton) -> None:
        self.program = program
        self.approximation = approximation
        swept = len(program.rows) - 1
        entries = np.diff(program.linear.indptr)
        self._wide = swept + np.flatnonzero(entries > _BAND)
        self._narrow = swept + np.flatnonzero(entries <= _BAND)
        self._wide_rows = program.linear[self._wide - swept].toarray()
        self._narrow_rows = program.linear[self._narrow - swept]
        owners = program.sweep.owners[1:]
        self._near_limit = ~np.array([program.sweep.problem.is_path(owner) for owner in owners], dtype=bool)
        # The rows of one constraint share a penalty, since its multiplier moves among them. So do the linear rows.
        self._groups = np.append(owners, np.zeros(len(entries), dtype=int))
        self._penalties = np.zeros(len(program.sweep.problem.rows))
        self.multipliers = np.zeros(len(program.floor))
        self._move_to(program.start)
        self.propose()

    def propose(self) -> None:
        """Solve the quadratic model, and find how much of the merit its step should gain."""
        self._hessian = self.approximation.hessian(self.program.curvature(self.point, self.multipliers))
        self._step, multipliers = solve_quadratic(self._hessian, self._gradients[0], self._limits(self.values))
        self.multipliers = np.zeros(len(self.multipliers))
        self.multipliers[self._limited] = multipliers[len(self.point) :]
        needed = np.zeros(len(self._penalties))
        np.maximum.at(needed, self._groups, 1.5 * np.abs(self.multipliers))
        self._penalties = np.maximum(needed, (needed + self._penalties) / 2)
        self.predicted_gain = self._merit(self.values) - self._merit(self.values + self._linear_change(self._step))

    def advance(self) -> bool:
        """Take the step or a part of it, if any part lowers the merit."""
        accepted = self._line_search()
        if accepted is None:
            return False
        point, length = accepted
        step = point - self.point
        before = self._lagrangian_gradient()
        self._move_to(point)
        self.approximation.update(step, self._lagrangian_gradient() - before, self._hessian)
        self.approximation.damp(1 / _DAMPING_FACTOR if length == 1 else max(_DAMPING_FACTOR, 1 / length))
        self.propose()
        return True

    def result(self) -> SearchResult:
        program = self.program
        slope = self._lagrangian_gradient() + self.multipliers[len(program.rows) - 1 :] @ program.linear
        left = (self.point - slope).clip(program.lower, program.upper) - self.point
        return program.result(self.point, self.multipliers, float(np.linalg.norm(left)))

    def _move_to(self, point: np.ndarray) -> None:
        program = self.program
        self.point = point
        self.values = program.values(point)
        self.violation = self._violation(self.values)
        room = np.minimum(self.values[1:] - program.floor, program.ceiling - self.values[1:])
        self._near_limit |= room[: len(self._near_limit)] < _NEAR
        self._swept = np.flatnonzero(self._near_limit)
        self._limited = np.concatenate([self._swept, self._wide, self._narrow])
        self._gradients = program.gradients(point, np.append(0, self._swept + 1))

    def _line_search(self) -> tuple[np.ndarray, float] | None:
        program = self.program
        if not self.predicted_gain > 0:
            return None
        merit = self._merit(self.values)
        length = 1.0
        for attempt in range(_MOST_BACKTRACKS):
            point = (self.point + length * self._step).clip(program.lower, program.upper)
            values = program.values(point)
            enough = merit - _SUFFICIENT_GAIN * length * self.predicted_gain
            if (reached := self._merit(values)) <= enough:
                return point, length
            if attempt == 0 and self._merit(values) - values[0] > self.predicted_gain / 2 and values[0] < UNSOLVABLE:
                # The constraints curve away from the step. Aim again, allowing for what they were seen to do.
                shifted = self._limits(values - self._linear_change(self._step))
                corrected, _ = solve_quadratic(self._hessian, self._gradients[0], shifted)
                point = (self.point + corrected).clip(program.lower, program.upper)
                if self._merit(program.values(point)) <= enough:
                    return point, length
            predicted = length * self.predicted_gain
            lowest_of_parabola = predicted / (2 * (reached - merit + predicted))
            length *= float(np.clip(lowest_of_parabola, 0.1, 0.5))
        return None

    def _limits(self, values: np.ndarray) -> "StepLimits":
        program = self.program
        return StepLimits(
            dense=np.vstack([self._gradients[1:], self._wide_rows]),
            banded=self._narrow_rows,
            lower=np.append(program.lower - self.point, (program.floor - values[1:])[self._limited]),
            upper=np.append(program.upper - self.point, (program.ceiling - values[1:])[self._limited]),
        )

    def _linear_change(self, step: np.ndarray) -> np.ndarray:
        swept = np.zeros(len(self.program.rows))
        swept[np.append(0, self._swept + 1)] = self._gradients @ step
        return np.append(swept, self.program.linear @ step)

    def _lagrangian_gradient(self) -> np.ndarray:
        """Without the linear rows, whose part is the same everywhere."""
        return self._gradients[0] + self.multipliers[self._swept] @ self._gradients[1:]

    def _violation(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.program.floor - values[1:], values[1:] - self.program.ceiling), 0)

    def _merit(self, values: np.ndarray) -> float:
        return float(values[0] + self._penalties[self._groups] @ self._violation(values))


@dataclass(frozen=True, eq=False)
class StepLimits:
    """`lower` <= (d, dense @ d, banded @ d) <= `upper`, where `banded` is a SciPy sparse matrix."""

    dense: np.ndarray
    banded: Any
    lower: np.ndarray
    upper: np.ndarray

    def apply(self, step: np.ndarray) -> np.ndarray:
        """The quantities that are limited."""
        parts = [step, self.dense @ step]
        if self.banded.shape[0]:
            parts.append(self.banded @ step)
        return np.concatenate(parts)

    def pull_back(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of their weighted sum."""
        of_bounds, of_dense, of_banded = self.split(weights)
        total = of_bounds + of_dense @ self.dense
        if len(of_banded):
            total += of_banded @ self.banded
        return total

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries for the bounds, for the dense rows and for the banded ones."""
        rows, size = self.dense.shape
        return values[:size], values[size : size + rows], values[size + rows :]


def solve_quadratic(hessian: LowRankHessian, gradient: np.ndarray, limits: StepLimits) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the quadratic within the limits, and a multiplier for each limited quantity."""
    point = _InteriorPoint(hessian, gradient, limits)
    for _ in range(_MOST_ITERATIONS):
        if point.converged() or not (point.advance() or point.advance(_REFINEMENTS)):
            break
    return point.step, point.by_quantity(point.sides * point.duals)


class _InteriorPoint:
    """Each finite limit is an inequality, side * quantity - excess + slack = side * limit."""

    def __init__(self, hessian: LowRankHessian, gradient: np.ndarray, limits: StepLimits) -> None:
        self.hessian = hessian
        self.gradient = gradient
        self.limits = limits
        above = np.flatnonzero(np.isfinite(limits.upper))
        below = np.flatnonzero(np.isfinite(limits.lower))
        self.quantities = np.concatenate([above, below])
        self.sides = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        self.room = np.concatenate([limits.upper[above], -limits.lower[below]])
        self.prices = np.where(self.quantities < len(gradient), _PRICE_OF_BOUNDS, _PRICE_OF_VIOLATION)

        typical = max(np.abs(gradient).max(), 1e-3)
        self._spoilt = _SPOILT * max(typical, 1)
        self.step = np.zeros(len(gradient))
        self.slacks = np.maximum(np.abs(self.room), 0.1)
        self.duals = typical * 0.1 / self.slacks
        self.excess = typical * 0.1 / self.prices
        self._unsolved = 1.0  # The share of the first residuals that is left.

    def by_quantity(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.quantities, values, len(self.limits.lower))

    def converged(self) -> bool:
        gain = self.step @ (self.hessian @ self.step) + abs(self.gradient @ self.step)
        return self._unsolved < 1e-10 and self._gap() <= _RELATIVE_GAP * gain + _NEGLIGIBLE_GAP

    def advance(self, refinements: int = 0) -> bool:
        """Take one predictor-corrector step, unless rounding errors have left none to take."""
        spare = self.prices - self.duals
        weights = 1 / (self.excess / spare + self.slacks / self.duals + _REGULARISATION)
        solve = _normal_equations(self.hessian, self.limits, self.by_quantity(weights))
        slope = self._slope(self.step, self.duals)
        mismatch = self._apply(self.step) - self.excess + self.slacks - self.room

        def direction(slack_aim: np.ndarray, excess_aim: np.ndarray) -> tuple[Any, ...]:
            offset = mismatch - excess_aim / spare + slack_aim / self.duals
            step = solve(-slope - self._pull_back(weights * offset))
            duals = weights * (self._apply(step) + offset)
            for _ in range(refinements):
                correction = solve(-self._slope(self.step + step, self.duals + duals))
                step += correction
                duals += weights * self._apply(correction)
            slacks = (slack_aim - self.slacks * duals) / self.duals
            excess = (excess_aim + self.excess * duals) / spare
            growth = np.concatenate([duals / self.duals, slacks / self.slacks, excess / self.excess, -duals / spare])
            return step, duals, slacks, excess, 1 / max(1.0, -growth.min(initial=0) / _TO_BOUNDARY)

        slack_gaps = self.slacks * self.duals
        excess_gaps = self.excess * spare
        step, duals, slacks, excess, length = direction(-slack_gaps, -excess_gaps)
        if len(duals):
            centre = max(1 - length, 0.01) ** 2 * self._gap() / (2 * len(duals))
            slack_aim = centre - slack_gaps - length * slacks * duals
            excess_aim = centre - excess_gaps + length * excess * duals
            step, duals, slacks, excess, length = direction(slack_aim, excess_aim)
        left = self._slope(self.step + length * step, self.duals + length * duals)
        if not np.abs(left).max() <= max(np.abs(slope).max(), self._spoilt):
            return False
        if not (self.duals + length * duals < self.prices).all():
            return False
        self.step += length * step
        self.duals += length * duals
        self.slacks += length * slacks
        self.excess += length * excess
        self._unsolved *= 1 - length
        return True

    def _slope(self, step: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """The Lagrangian's gradient."""
        return self.gradient + self.hessian @ step + self._pull_back(duals)

    def _gap(self) -> float:
        return float(self.slacks @ self.duals + self.excess @ (self.prices - self.duals))

    def _apply(self, step: np.ndarray) -> np.ndarray:
        return self.sides * self.limits.apply(step)[self.quantities]

    def _pull_back(self, values: np.ndarray) -> np.ndarray:
        return self.limits.pull_back(self.by_quantity(self.sides * values))


def _normal_equations(
    hessian: LowRankHessian, limits: StepLimits, weights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the Hessian plus each limit's outer product times its weight."""
    of_bounds, of_dense, of_banded = limits.split(weights)
    diagonal = hessian.diagonal + of_bounds
    rank = len(hessian.basis)
    columns = np.vstack([hessian.basis, np.sqrt(of_dense)[:, None] * limits.dense]).T
    core = None
    if len(of_banded):
        core = sparse.csc_matrix(sparse.diags(diagonal) + limits.banded.T @ sparse.diags(of_banded) @ limits.banded)

    if columns.shape[1] >= len(diagonal):
        full = np.diag(diagonal) if core is None else core.toarray()
        full += columns[:, rank:] @ columns[:, rank:].T - hessian.basis.T @ hessian.coefficients
        return _solver(full)

    solve_core = (lambda right: (right.T / diagonal).T) if core is None else splu(core).solve
    solved = solve_core(columns) if columns.size else columns
    small = columns.T @ solved
    small[:rank, :rank] -= hessian.middle
    small[rank:, rank:] += np.eye(len(of_dense))
    solve_small = _solver(small)
    return lambda right: solve_core(right) - solved @ solve_small(right @ solved)


def _solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factorises once. A singular matrix gives values that are not finite, and no warning."""
    if not len(matrix):
        return lambda right: right
    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda right: lapack.dgetrs(factors, pivots, right)[0]
