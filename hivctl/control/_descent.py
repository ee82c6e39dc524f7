"""Quasi-Newton optimisation of the schedule alone, with the states eliminated."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import minimize, nnls

from hivctl.control import _risk
from hivctl.control._nlp import IPOPT, matrix, run
from hivctl.control._sweep import Sweep

# SLSQP needs the fewest sweeps, but its own work grows with the cube of the unknowns. IPOPT's grows linearly.
_DENSE = 150


@dataclass(frozen=True, eq=False)
class Descent:
    """Where the search stopped. For each row of the sweep: its value, relative excess and multiplier."""

    schedule: np.ndarray
    values: np.ndarray
    excess: np.ndarray
    multipliers: np.ndarray
    residual: float
    sweeps: int


class Program:
    """The scaled problem. The unknowns are the schedule and then a slack for each `relaxed` constraint.

    With any relaxed, the aim is their least violation. `tail` is the share of worst draws that the objective counts.
    """

    def __init__(
        self, sweep: Sweep, guess: np.ndarray, relaxed: Collection[int] = (), *, tail: float, mass: np.ndarray | None
    ) -> None:
        problem, self.sweep, self._tail, self._mass, self.sweeps = sweep.problem, sweep, tail, mass, 0
        self._size, self._at, self._slopes_at = guess.size, b"", b""
        self._floor, self._ceiling = problem.floor[sweep.owners], problem.ceiling[sweep.owners]
        self._sizes = sweep.sizes(sweep.forward(guess))
        span = np.diff(problem.usual_controls(), axis=0)
        share = np.diff(problem.knots)[:, None] / (problem.until - problem.start)
        self._units = np.ones(guess.size)
        self._evaluate(guess.ravel())
        # A unit of the objective is what the controls can change it by, and each knot's curvature is about one.
        reach = np.abs(self._slopes(guess.ravel())[0].reshape(guess.shape)) * span
        self._sizes[0] = max(reach.sum(), 1e-4 * self._sizes[0])
        weight = reach.sum(axis=1, keepdims=True) / self._sizes[0]
        self._units = (np.where(span > 0, span, 1) / np.sqrt(np.maximum(weight, 0.1 * share))).ravel()
        self._at = self._slopes_at = b""

        sides = [(row, side) for row in relaxed for side in (1, -1)]
        self._slacks = np.array([side * (sweep.owners == row) for row, side in sides]).reshape(-1, len(self._sizes)).T
        self._slacks[0], self._weight = 1, 1e-4 if relaxed else 1
        ends = (np.tile(end, len(guess)) / self._units for end in (problem.lower, problem.upper))
        self.lower, self.upper = (np.append(end, [x] * len(sides)) for end, x in zip(ends, (0, np.inf), strict=True))
        self.start = np.append(guess.ravel() / self._units, np.zeros(len(sides))).clip(self.lower, self.upper)
        own, lower, upper = problem.linear
        own = own @ sparse.diags(self._units)
        norms = np.sqrt(own.power(2) @ np.ones(guess.size))
        self.linear = sparse.hstack([sparse.diags(1 / norms) @ own, sparse.csr_matrix((len(norms), len(sides)))])
        self.floor = np.append((self._floor / self._sizes)[1:], lower / norms)
        self.ceiling = np.append((self._ceiling / self._sizes)[1:], upper / norms)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The aim, the constraints and then the schedule's own limits."""
        scaled = np.nan_to_num(self._evaluate(z) / self._sizes, nan=1e10).clip(-1e10, 1e10)
        scaled[0] *= self._weight
        return np.append(scaled + self._slacks @ z[self._size :], self.linear @ z)

    def gradients(self, z: np.ndarray) -> np.ndarray:
        """Of the aim and the constraints."""
        scaled = np.nan_to_num(self._slopes(z)) * self._units / self._sizes[:, None]
        scaled[0] *= self._weight
        return np.hstack([scaled, self._slacks])

    def solve(self) -> Descent:
        z, multipliers, residual = (_slsqp if self._size <= _DENSE else _ipopt)(self)
        values = self._evaluate(z)
        excess = np.maximum(np.maximum(self._floor - values, values - self._ceiling), 0) / self._sizes
        multipliers = np.append(1, multipliers[: len(values) - 1]) * self._sizes[0] / self._sizes
        return Descent(self._schedule(z), values, excess, multipliers, residual, self.sweeps)

    def _schedule(self, z: np.ndarray) -> np.ndarray:
        problem = self.sweep.problem
        return (z[: self._size] * self._units).reshape(problem.shape).clip(problem.lower, problem.upper)

    def _evaluate(self, z: np.ndarray) -> np.ndarray:
        if z.tobytes() != self._at:
            found, constraints = self.sweep.forward(self._schedule(z)), self.sweep.problem.constraints
            found[~(np.abs(found) < 1e100)] = np.nan
            pairs = [_risk.tail_mean(found[0], self._tail, self._mass)]
            for values, owner in zip(found[1:], self.sweep.owners[1:], strict=True):
                pairs.append(_risk.statistic(constraints[owner - 1], values, self._mass))
            self._values, self._weights = map(np.array, zip(*pairs, strict=True))
            self._at = z.tobytes()
        return self._values

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        if z.tobytes() != self._slopes_at:
            self._evaluate(z)
            self._gradients = self.sweep.backward(self._weights).reshape(len(self._values), -1)
            self._slopes_at, self.sweeps = z.tobytes(), self.sweeps + 1
        return self._gradients


class _StalledError(Exception):
    """Carries the point at which the search was stopped."""


def _watch(program: Program) -> Callable[[np.ndarray], None]:
    """Stops SLSQP when the constraints stay broken. It would otherwise use all its iterations to no end."""
    history: list[float] = []

    def watch(z: np.ndarray) -> None:
        values = program.values(z)[1:]
        history.append(np.maximum(program.floor - values, values - program.ceiling).max(initial=0))
        if len(history) > 6 and min(history[-7:]) > max(1e-4, 0.9 * max(history[-7:])):
            raise _StalledError(z.copy())

    return watch


def _slsqp(program: Program) -> tuple[np.ndarray, np.ndarray, float]:
    linear, equal = program.linear.toarray(), program.floor == program.ceiling
    signs = np.eye(len(equal))
    below, above = np.isfinite(program.ceiling) & ~equal, np.isfinite(program.floor) & ~equal

    def jacobian(z: np.ndarray) -> np.ndarray:
        return np.vstack([program.gradients(z)[1:], linear])

    def constraint(kind: str, pick: np.ndarray, offset: np.ndarray) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: pick @ program.values(z)[1:] + offset,
            "jac": lambda z: pick @ jacobian(z),
        }

    pick, offset = np.vstack([-signs[below], signs[above]]), np.r_[program.ceiling[below], -program.floor[above]]
    kinds = ("ineq", pick, offset), ("eq", signs[equal], -program.floor[equal])
    try:
        z = minimize(
            lambda z: program.values(z)[0],
            program.start,
            jac=lambda z: program.gradients(z)[0].copy(),
            bounds=list(zip(program.lower, program.upper, strict=True)),
            constraints=[constraint(*kind) for kind in kinds if len(kind[2])],
            method="SLSQP",
            callback=_watch(program),
            options={"ftol": 1e-8, "maxiter": 300},
        ).x
    except _StalledError as stalled:
        z = stalled.args[0]
    # The multipliers that best cancel the aim's gradient. What they leave measures the distance from an optimum.
    levels = np.append(program.values(z)[1:], z)
    slack = np.r_[np.append(program.ceiling, program.upper) - levels, levels - np.append(program.floor, program.lower)]
    normals, active = np.vstack([jacobian(z), np.eye(len(z))]), slack < 1e-5
    duals, slope = np.zeros(len(slack)), program.gradients(z)[0]
    residual = np.linalg.norm(slope)
    if active.any():
        duals[active], residual = nnls(np.vstack([normals, -normals])[active].T, -slope, maxiter=100 * len(slack))
    return z, duals[: len(levels)] - duals[len(levels) :], float(residual)


class _Callback(ca.Callback):
    """A Python function of the unknowns, as CasADi needs it."""

    def __init__(self, name: str, size: int, shape: tuple[int, int], function: Callable[..., np.ndarray]) -> None:
        super().__init__()
        self._size, self._shape, self._function = size, shape, function
        self.construct(name, {})

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def eval(self, arguments: list[ca.DM]) -> list[np.ndarray]:
        return [self._function(arguments[0].full().ravel())]


def _ipopt(program: Program) -> tuple[np.ndarray, np.ndarray, float]:
    size, rows = len(program.start), len(program.sweep.owners)
    values = _Callback("values", size, (len(program.floor) + 1, 1), program.values)
    gradients = _Callback("gradients", size, (rows, size), program.gradients)
    z, none = ca.MX.sym("z", size), ca.MX.sym("none", 0)
    f, g, slopes = values(z)[0], values(z)[1:, :], gradients(z)
    options = {
        "grad_f": ca.Function("grad_f", [z, none], [f, slopes[0, :].T]),
        "jac_g": ca.Function("jac_g", [z, none], [g, ca.vertcat(slopes[1:, :], matrix(program.linear))]),
        "ipopt.hessian_approximation": "limited-memory",
        "ipopt.limited_memory_max_history": 12,
        "ipopt.tol": 1e-6,
        "ipopt.acceptable_tol": 1e-4,
        "ipopt.max_iter": 500,
    }
    solver = ca.nlpsol("schedule", "ipopt", {"x": z, "p": none, "f": f, "g": g}, IPOPT | options)
    found, _ = run(
        solver, x0=program.start, lbx=program.lower, ubx=program.upper, lbg=program.floor, ubg=program.ceiling
    )
    slopes, duals = program.gradients(found["x"]), found["lam_g"]
    left = slopes[0] + duals[: rows - 1] @ slopes[1:] + program.linear.T @ duals[rows - 1 :]
    step = (found["x"] - left).clip(program.lower, program.upper) - found["x"]
    return found["x"], duals, float(np.linalg.norm(step))
