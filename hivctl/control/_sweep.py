"""Every row of a problem for every draw by a sweep forward, and the rows' gradients by a sweep back."""

import numpy as np

from hivctl.base import LIMITS, InputError, SolverError
from hivctl.control._problem import Problem, inside, nearest
from hivctl.control._stepper import stepper

_MOST_STEPS = 20_000


class Sweep:
    """`steps` says how many Runge-Kutta steps divide each cell of the problem's mesh.

    A path constraint counts as one row for each time of the mesh; `owners` gives each row's place in the problem.
    Arrays have the draws last, which is how the kernel reads them.
    """

    def __init__(self, problem: Problem, draws: np.ndarray, steps: np.ndarray) -> None:
        self.problem, self.draws, self.steps, self._kernel = problem, draws, steps, stepper(problem)
        self._edges = np.append(0, np.cumsum(steps))
        grid = np.interp(np.arange(self._edges[-1] + 1), self._edges, problem.mesh)
        self._spread = problem.spread(grid, np.array([0.5]))
        self._count, self._controls = len(problem.system.states), len(problem.names)
        self._head = self._count + self._controls
        self.first = self._kernel.first.map(len(draws))(problem.start, draws.T).full()
        self._table = self._tabulate(grid)
        self._weigh_rows(grid)

    def forward(self, schedule: np.ndarray, restarts: np.ndarray | None = None) -> np.ndarray:
        """Values (row, draw). Afterwards `states` holds (mesh time, state, draw). Cells may start from `restarts`."""
        table, count, step = self._table, self._count, self._kernel.forward
        table[:, count : self._head] = (self._spread @ schedule)[..., None]
        ends = np.empty((len(table), count + len(self.problem.rates), len(self.draws)))
        given = {} if restarts is None else dict(zip(self._edges, restarts, strict=True))
        state = self.first
        for k, rows in enumerate(table):
            rows[:count] = given.get(k, state)
            ends[k] = step(rows.T).T
            state = ends[k, :count]
        self.states = np.concatenate([self.first[None], ends[self._edges[1:] - 1, :count]])
        self._integrals = ends[:, count:]
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.tensordot(self._rate_weights, self._integrals, 2) + self.problem.constants[self.owners, None]
            return values + self._read_levels() if self.problem.levels else values

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """The gradient (row, knot, control) of each row's weighted sum over the draws, at the last `forward`."""
        count, table, rates = self._count, self._table, len(self.problem.rates)
        # Rows join the sweep at the last time that they read, so that early ones cost less.
        order = np.argsort(-self._last, kind="stable")
        weights, rate_weights = weights[order], self._rate_weights[order].transpose(1, 2, 0)[..., None]
        joined = (self._last[:, None] > np.arange(len(table))).sum(axis=0)
        rows = np.zeros((count + rates + table.shape[1], *weights.shape))
        slopes = np.zeros((len(table), self._controls, len(order)))
        jumps = {int(self._edges[at]): k for k, at in enumerate(self._read)}
        for k in range(len(table) - 1, -1, -1):
            if k + 1 in jumps:
                jump = self._level_slopes(jumps[k + 1], order, weights)
                rows[:count] += jump[:count]
                slopes[k] += jump[count:].sum(axis=2)
            if active := joined[k]:
                rows[count : count + rates, :active] = rate_weights[k, :, :active] * weights[:active]
                rows[count + rates :, :active] = table[k, :, None]
                found = self._kernel.backward(rows[:, :active].reshape(len(rows), -1).T).T
                found = found.reshape(self._head, active, -1)
                rows[:count, :active] = found[:count]
                slopes[k, :, :active] += found[count:].sum(axis=2)
        if 0 in jumps:
            slopes[0] += self._level_slopes(jumps[0], order, weights)[count:].sum(axis=2)
        by_knot = (self._spread.T @ slopes.reshape(len(table), -1)).reshape(*self.problem.shape, -1)
        return by_knot.transpose(2, 0, 1)[np.argsort(order)]

    def refined(self, schedule: np.ndarray, tolerance: float) -> tuple["Sweep", np.ndarray]:
        """A sweep whose rows halving the steps changes by less than the tolerance, and that change for each draw."""
        sweep = self
        while sweep.steps.sum() < _MOST_STEPS:
            fine = Sweep(self.problem, self.draws, 2 * sweep.steps)
            exact = fine.forward(schedule)
            with np.errstate(invalid="ignore", over="ignore"):
                change = (np.abs(sweep.forward(schedule) - exact) / fine.sizes(exact)[:, None]).max(axis=0)
                if change.max() <= tolerance:
                    return sweep, change
                sweep.forward(schedule, fine.states)
                scale = np.abs(fine.states[1:]) + 1e-3 * np.abs(fine.states).max(axis=0) + 1e-300
                local = np.nan_to_num((np.abs(sweep.states - fine.states)[1:] / scale).max(axis=(1, 2)), nan=1).clip(
                    0, 1
                )
            target = local.max() * np.fmax(tolerance / change.max(), 1 / 50) / 2
            growth = (local / target) ** 0.25 if target else 2
            sweep = Sweep(self.problem, self.draws, np.ceil(sweep.steps * np.maximum(growth, 1)).astype(int))
        raise SolverError(
            f"Some draws cannot be solved in {_MOST_STEPS:,} steps: the model is too stiff, or undefined there. "
            "Check them with ensemble, or narrow the controls' ranges."
        )

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """How large each row's terms are, before they cancel."""
        constants = self.problem.constants[self.owners, None]
        bounds = np.abs([0, *(constraint.bound for constraint in self.problem.constraints)])[self.owners]
        size = np.maximum(np.abs(values - constants).mean(axis=1), bounds)
        if self.problem.levels:
            size = np.maximum(size, np.tensordot(np.abs(self._level_weights), np.abs(self._levels), 2).mean(axis=1))
        return np.where(size > 0, size, 1.0)

    @property
    def rate_sizes(self) -> np.ndarray:
        """How large each rate was on average in the last `forward`."""
        size = np.abs(self._integrals).sum(axis=0).mean(axis=1) / (self.problem.until - self.problem.start)
        return np.where(size > 0, size, 1.0)

    def _tabulate(self, grid: np.ndarray) -> np.ndarray:
        """The step's arguments (step, argument, draw), with room for the state and the controls."""
        count, steps = len(self.draws), len(grid) - 1
        fixed, timeless = (part.full() for part in self._kernel.fixed.map(count)(self.draws.T))
        rows = np.empty((1 + len(timeless), 3, count))
        rows[1:] = timeless.reshape(-1, 1, count)
        varying = self._kernel.varying(np.zeros((0, len(rows)))).shape[1]
        shape = steps, self._head + 1 + len(fixed) + 3 * varying, count
        if np.prod(shape, dtype=float) > LIMITS["array values"]:
            raise InputError(f"{count:,} draws over {steps:,} steps need too much memory. Use fewer draws.")
        table = np.empty(shape)
        table[:, self._head] = np.diff(grid)[:, None]
        table[:, self._head + 1 : self._head + 1 + len(fixed)] = fixed.reshape(-1, count)
        for k, times in enumerate(inside(grid, np.array([0, 0.5, 1])) if varying else ()):
            rows[0] = times[:, None]
            found = self._kernel.varying(rows.reshape(len(rows), -1).T).T.reshape(varying, 3, count)
            table[k, -3 * varying :] = found.transpose(1, 0, 2).reshape(-1, count)
        return table

    def _weigh_rows(self, grid: np.ndarray) -> None:
        problem, mesh, rows = self.problem, self.problem.mesh, []
        for owner, pieces in enumerate(problem.rows):
            spans = [(piece, nearest(mesh, piece.start), nearest(mesh, piece.until)) for piece in pieces]
            if problem.is_path(owner):
                piece, first, last = spans[0]
                rows += [(owner, [(piece, at, at)]) for at in range(max(first, 1), last + 1)]
            else:
                rows.append((owner, spans))
        self.owners = np.array([owner for owner, _ in rows])
        self._last = self._edges[[max((last for *_, last in spans), default=0) for _, spans in rows]]
        self._read = sorted({last for _, spans in rows for piece, _, last in spans if piece.kind != "integral"})
        self._rate_weights = np.zeros((len(rows), len(grid) - 1, len(problem.rates)))
        self._level_weights = np.zeros((len(rows), len(problem.levels), len(self._read)))
        for row, (_, spans) in enumerate(rows):
            for piece, first, last in spans:
                if piece.kind == "integral":
                    self._rate_weights[row, self._edges[first] : self._edges[last], piece.index] += piece.weight
                else:
                    self._level_weights[row, piece.index, self._read.index(last)] += piece.weight

    def _read_levels(self) -> np.ndarray:
        """The levels' part of each row. A level sees the controls of the step that has just ended."""
        read, count, levels = np.array(self._read), len(self.draws), len(self.problem.levels)
        times = np.append(self.problem.start, inside(self.problem.mesh, np.array([1.0])))[read]
        parts = [
            self.states[read],
            self._table[np.maximum(self._edges[read] - 1, 0), self._count : self._head],
            np.broadcast_to(times[:, None, None], (len(read), 1, count)),
            np.broadcast_to(self.draws.T, (len(read), *self.draws.T.shape)),
        ]
        rows = np.concatenate(parts, axis=1).transpose(0, 2, 1).reshape(len(read) * count, -1)
        found = self._kernel.levels(rows).T.reshape(-1, len(read), count)
        used = np.abs(self._level_weights).sum(axis=0)[..., None] > 0
        self._levels = np.where(used, found[:levels], 0)
        self._gradients = np.where(used[:, None], found[levels:].reshape(levels, self._head, -1, count), 0)
        return np.tensordot(self._level_weights, self._levels, 2)

    def _level_slopes(self, at: int, order: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Their gradient (state or control, row, draw) at one of the times that they are read."""
        return np.einsum("rl,lsd,rd->srd", self._level_weights[order, :, at], self._gradients[:, :, at], weights)
