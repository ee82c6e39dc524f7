"""Trial runs with constant controls. They give the starting points and the size of everything."""

import casadi as ca
import numpy as np

from hivctl.base import SolverError
from hivctl.control._problem import Problem, inside
from hivctl.dynamics import accurate_solver


class Scales:
    """`controls` (trial, control) and `paths` (trial, time, state) at `times`; the first trial is the middle one."""

    def __init__(self, problem: Problem, starts: int) -> None:
        system, (lower, upper) = problem.system, problem.usual_controls()
        spread = np.random.default_rng(0).uniform(0.05, 0.95, (max(starts - 3, 0), len(lower)))
        self.controls = lower + (upper - lower) * np.vstack([np.outer([0.5, 0.02, 0.98], np.ones_like(lower)), spread])
        cells = problem.mesh
        self.times = np.interp(np.arange(0, len(cells) - 0.9, 0.5), np.arange(len(cells)), cells)
        self.paths = accurate_solver(system, system.states, self.times, problem.start)(self.controls)
        solved = np.isfinite(self.paths).all(axis=(1, 2))
        if not solved.any():
            raise SolverError(
                f"Model {system.model.name!r} cannot be simulated up to time {problem.until:g} with constant "
                "controls. Check it with simulate, or narrow the controls' ranges."
            )
        self.controls, self.paths = self.controls[solved], self.paths[solved]
        self.control = np.where(upper > lower, upper - lower, 1.0)
        size = np.abs(self.paths).max(axis=0)
        peak = np.where(size.any(axis=0), size.max(axis=0), size.max() or 1.0)
        # The largest value so far: an epidemic's seed then counts as much as its peak.
        self._states = np.maximum(np.maximum.accumulate(size), 1e-9 * peak)
        self._states = np.where(size.any(axis=0), self._states, peak)
        self._states[0] = self._states[1]
        self.rates, self.rows = self._sizes(problem)
        self.nonnegative = self._stays_nonnegative(problem)
        self.exponential = self._exponential() & self.nonnegative

    def states(self, times: np.ndarray) -> np.ndarray:
        """The size of each state (time, state)."""
        return self._states[np.searchsorted(self.times, times).clip(max=len(self.times) - 1)]

    def _sizes(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """Of each rate; and of each row: how much the objective varies, and how large a constraint's terms are."""
        system, widths, middle = problem.system, np.diff(problem.mesh), self.times[1::2]
        outputs = [ca.vertcat(ca.SX(0, 1), *group) for group in (problem.rates, problem.levels)]
        function = ca.Function("terms", [system.x, problem.u, system.t], outputs).map(len(middle))
        clock = inside(problem.mesh, np.array([0.5])).T
        trials = [function(path[1::2].T, u, clock) for path, u in zip(self.paths, self.controls, strict=True)]
        rates, levels = (np.array([trial[k].full() for trial in trials]) for k in (0, 1))
        rates, levels = (np.where(np.isfinite(values), values, 0) for values in (rates, levels))
        sizes = []
        for row, pieces in enumerate(problem.rows):
            values = np.zeros((len(pieces), len(trials)))
            for k, piece in enumerate(pieces):
                within = (piece.start < middle) & (middle < piece.until)
                if piece.kind == "integral":
                    values[k] = piece.weight * rates[:, piece.index] @ (widths * within)
                elif piece.kind == "final":
                    values[k] = piece.weight * levels[:, piece.index, max(within.sum() - 1, 0)]
                else:
                    values[k] = np.abs(levels[:, piece.index, within]).max(axis=1)
            gross = np.abs(values).sum(axis=0)
            if row:
                bound = abs(problem.constraints[row - 1].bound)
                sizes.append(max(bound, 1e-3 * gross.min()) if bound else np.median(gross) or gross.max())
            else:
                sizes.append(np.clip(np.ptp(values.sum(axis=0)), 1e-3 * gross.min(), np.median(gross)) or gross.max())
        typical = np.abs(rates).mean(axis=2).max(axis=0)
        return np.where(typical > 0, typical, 1.0), np.array([size or 1.0 for size in sizes])

    def _exponential(self) -> np.ndarray:
        """Which states start above zero and range over orders of magnitude, with no sudden jump at the start."""
        first = self.paths[0, 0]
        paths = np.maximum(self.paths, 1e-300)
        gentle = (np.abs(np.diff(np.log(paths[:, :3]), 2, axis=1))[:, 0] < 1).all(axis=0)
        return (first > 0) & gentle & (paths.max(axis=(0, 1)) > 1e3 * paths.min(axis=(0, 1)))

    def _stays_nonnegative(self, problem: Problem) -> bool:
        """Whether no compartment seems able to be drained below zero, as in any true compartmental model."""
        system, rng, count = problem.system, np.random.default_rng(0), len(problem.system.states)
        empty = np.tile(np.eye(count, dtype=bool), (32, 1))
        x = np.where(empty, 0, self._states[-1] * rng.uniform(size=empty.shape) ** 4)
        u = rng.uniform(*problem.usual_controls(), (len(x), len(problem.names)))
        rhs = ca.Function("rhs", [system.x, problem.u, system.t], [system.rhs]).map(len(x))
        slopes = rhs(x.T, u.T, rng.uniform(problem.start, problem.until, (1, len(x)))).full().T
        bounded = np.isfinite([problem.lower, problem.upper]).all()
        return bool(bounded and not (slopes[empty] < 0).any() and (self.paths > -1e-6 * self._states[-1]).all())
