"""Running a schedule through CVODES, which shares nothing with the optimisers' own integration."""

import contextlib
import io
from dataclasses import dataclass

import casadi as ca
import numpy as np

from hivctl.control._problem import Problem, inside, nearest

_OPTIONS = {
    "reltol": 1e-11,
    "abstol": 1e-12,
    "max_num_steps": 100_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
# Where in each cell path constraints are checked. No Radau node of degree above 2 but the last is among them.
_FRACTIONS = np.linspace(0, 1, 13)


@dataclass(frozen=True, eq=False)
class Run:
    """`states` at the mesh; each row's value, or its worst on a path; the paths' `excess` by (row, cell)."""

    states: np.ndarray
    values: np.ndarray
    excess: np.ndarray


class Replay:
    """Integrates cell by cell. `units` are the smallest sizes that matter of the states and then of the rates."""

    def __init__(self, problem: Problem, units: np.ndarray) -> None:
        system, self._problem, self._count = problem.system, problem, len(problem.system.states)
        self._units, totals = units, ca.SX.sym("total", len(problem.rates))
        fraction, times, ends = ca.SX.sym("fraction"), ca.SX.sym("times", 3), ca.SX.sym("ends", problem.u.numel(), 2)
        now = ca.vertcat(
            system.x * units[: self._count],
            ends[:, 0] + ca.fmin(fraction, 1) * (ends[:, 1] - ends[:, 0]),
            ca.fmin(times[0] + fraction * times[2], times[1]),
        )
        slopes = ca.vertcat(times[2] * system.rhs, *problem.rates) / units
        ode = ca.densify(ca.substitute(slopes, ca.vertcat(system.x, problem.u, system.t), now))
        given = ca.vertcat(times, ca.vec(ends), problem.p)
        equations = {"x": ca.vertcat(system.x, totals), "t": fraction, "p": given, "ode": ode}
        cvodes = ca.integrator("cell", "cvodes", equations, 0, _FRACTIONS[1:].tolist(), _OPTIONS)
        x, p = ca.MX.sym("x", self._count), ca.MX.sym("p", given.numel())
        # Totals start from one, so that the relative tolerance governs them.
        path = cvodes(x0=ca.vertcat(x, np.ones(totals.numel())), p=p)["xf"]
        self._cell = ca.Function("cell", [x, p], [path[: self._count, -1], path])
        levels = ca.vertcat(ca.SX(0, 1), *problem.levels)
        self._levels = ca.Function("levels", [system.x, problem.u, system.t, problem.p], [levels])

    def __call__(self, mesh: np.ndarray, schedule: np.ndarray, first: np.ndarray, draw: np.ndarray) -> Run:
        """The whole run from state `first`. It holds NaN if CVODES fails."""
        problem, cells = self._problem, len(mesh) - 1
        path = self._integrate(self._cell.mapaccum(cells), first[None], mesh, schedule, draw)
        states = np.vstack([first, path[:, -1, : self._count]])
        totals = (path[:, -1, self._count :] - self._units[self._count :]) * np.diff(mesh)[:, None]
        dense = np.concatenate([states[:-1, None], path[..., : self._count]], axis=1).reshape(-1, self._count)
        controls, times = problem.spread(mesh, _FRACTIONS) @ schedule, inside(mesh, _FRACTIONS).reshape(1, -1)
        levels = np.empty((0, cells, len(_FRACTIONS)))
        if problem.levels:
            levels = self._levels.map(len(dense))(dense.T, controls.T, times, draw).full()
            levels = levels.reshape(-1, cells, len(_FRACTIONS))
        values, excess = problem.constants.copy(), np.zeros((len(problem.rows), cells))
        for row, pieces in enumerate(problem.rows):
            for piece in pieces:
                span = slice(nearest(mesh, piece.start), nearest(mesh, piece.until))
                if piece.kind == "integral":
                    values[row] += piece.weight * totals[span, piece.index].sum()
                elif piece.kind == "final":
                    values[row] += piece.weight * levels[piece.index].flat[max(span.stop * len(_FRACTIONS) - 1, 0)]
                else:
                    side = 1 if np.isfinite(problem.ceiling[row]) else -1
                    worst = (side * levels[piece.index, span]).max(axis=1)
                    values[row], excess[row, span] = (
                        side * worst.max(),
                        worst - side * problem.constraints[row - 1].bound,
                    )
        return Run(states, values, excess)

    def each_cell(self, mesh: np.ndarray, schedule: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Where each cell ends if it starts from the given state, which shows where errors arise."""
        path = self._integrate(self._cell.map(len(mesh) - 1), states[:-1], mesh, schedule, np.empty(0))
        return path[:, -1, : self._count]

    def _integrate(
        self, cells: ca.Function, starts: np.ndarray, mesh: np.ndarray, schedule: np.ndarray, draw: np.ndarray
    ) -> np.ndarray:
        ends, count = np.array([0.0, 1.0]), len(mesh) - 1
        controls = (self._problem.spread(mesh, ends) @ schedule).reshape(count, -1)
        given = np.column_stack([inside(mesh, ends), np.diff(mesh), controls, np.tile(draw, (count, 1))])
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                path = cells((starts / self._units[: self._count]).T, given.T)[1].full()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            return np.full((count, len(_FRACTIONS) - 1, len(self._units)), np.nan)
        return path.T.reshape(count, -1, len(self._units)) * self._units
