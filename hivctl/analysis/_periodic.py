"""R0 for rates that repeat in time (Bacaer and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which new infections must be divided for a small outbreak to be the same size a period later: the
root r of rho(monodromy of F(t) / r - V(t)) = 1, along the periodic disease-free solution. Both linear systems are
solved by Radau collocation, which suits stiff rates, for many sets of values at once.
"""

from collections.abc import Callable
from functools import cache, cached_property

import casadi as ca
import numpy as np

from hivctl.analysis._field import VectorField, repeats
from hivctl.analysis._numerics import batches, over_rows, solve, with_progress
from hivctl.analysis._reproduction import Reproduction, spectral_radius
from hivctl.base import InputError, SolverError

_FIRST_STEPS = 16
_MOST_STEPS = 8192
# Steps are halved until R0 changes by less than this share.
_TOLERANCE = 1e-7
_MOST_ITERATIONS = 30
# The relative change in a parameter from which its elasticity is found.
_NUDGE = 1e-4


class PeriodicReproduction:
    """The field's last parameter is time, and whatever a row of values has there is ignored."""

    def __init__(self, field: VectorField) -> None:
        self.field = field
        self._frozen = Reproduction(field)
        self._disease_free = free = self._frozen.disease_free
        self._linearised = over_rows([free.u, field.p], [free.rhs], [ca.jacobian(free.rhs, free.u)])
        self._start = over_rows([field.p], [free.start])

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """R0 for each row: NaN where the rates do not repeat, or there is no periodic disease-free solution."""
        found = np.full(len(values), np.nan)
        size = int(len(self.field.states) * (3 * self._steps) ** 0.5)
        for rows in with_progress(f"R0 for {len(values):,} sets of values", self._sharing_breaks(values, size)):
            found[rows] = self._solve(values[rows], self._steps)
        return np.where(self._repeats(values), found, np.nan)

    def elasticities(self, values: np.ndarray) -> np.ndarray:
        """For one set of values, by central differences. That to a parameter that sets the period is NaN."""
        nudges = _NUDGE * np.eye(len(values))
        with np.errstate(all="ignore"):
            up, down = np.log(self.numbers(values * np.exp(np.vstack([nudges, -nudges])))).reshape(2, -1)
            return ((up - down) / (2 * _NUDGE)).round(7)

    def averaged(self, values: np.ndarray) -> float:
        """The spectral radius for the means of F and V over the period, which is often mistaken for R0."""
        lengths, rows = self._nodes(values[None], self._steps)
        matrices = self._frozen.matrices(self._periodic_state(lengths, rows), rows)
        return float(spectral_radius(*(_mean(lengths, matrix) for matrix in matrices))[0])

    def failure(self, values: np.ndarray) -> InputError:
        """Why one set of values has no R0."""
        field = self.field
        if not self._repeats(values[None])[0]:
            return InputError(
                f"The rates of model {field.model.name!r} do not repeat with a period of {field.period:g}. Give the "
                "true period, in full precision. Write a season with casadi.cos or casadi.fmod of model.t, since a "
                "Curve does not repeat. If a trend ends, start after it with at= (--at)."
            )
        lengths, rows = self._nodes(values[None], _FIRST_STEPS)
        x = self._periodic_state(lengths, rows).reshape(-1, len(field.states))
        rows = rows.reshape(len(x), -1)
        if (unmarked := self._frozen.unmarked(x, rows).max(axis=0)).any():
            return self._frozen.unmarked_error(unmarked)
        frozen = np.isfinite(self._frozen.numbers(rows))
        if not frozen.all():
            return self._frozen.failure(rows[frozen.argmin()])
        return InputError(
            f"Without infection, model {field.model.name!r} settles into no cycle of period {field.period:g}, so it "
            "has no R0. Give it deaths that can balance its births."
        )

    @cached_property
    def _steps(self) -> int:
        """As many as the first, middle and last sets of values need."""
        rows = self.field.values[np.unique(np.linspace(0, len(self.field.values) - 1, 3).astype(int))]
        rows = rows[self._repeats(rows)]
        steps = _FIRST_STEPS
        last = None
        while steps <= _MOST_STEPS:
            found = np.array([self._solve(row[None], steps)[0] for row in rows])
            if last is not None and np.allclose(found, last, rtol=_TOLERANCE, atol=0, equal_nan=True):
                return steps
            last = found
            steps *= 2
        raise SolverError(f"R0 was still changing with {_MOST_STEPS:,} steps in a period. Smooth the fastest rates.")

    def _repeats(self, values: np.ndarray) -> np.ndarray:
        field = self.field
        return repeats(field.system, field.at or 0.0, field.period or 0.0, values[:, :-1])

    def _sharing_breaks(self, values: np.ndarray, size: int) -> list[slice]:
        """Batches of rows. Where a parameter that varies moves a jump, such as a season's end, each row is alone."""
        system = self.field.system
        varying = np.flatnonzero(np.ptp(values[:, :-1], axis=0))
        extremes = {int(k) for column in values.T[varying] for k in (column.argmin(), column.argmax())}
        first = self.field.pieces(values[0])
        if len(system.breaks(first[0], first[-1])) < len(first) - 2 or len(first) == 2:
            for edges in (self.field.pieces(values[k]) for k in extremes):
                if edges.shape != first.shape or not np.allclose(edges, first, rtol=1e-9, atol=0):
                    return [slice(k, k + 1) for k in range(len(values))]
        return batches(len(values), size)

    def _nodes(self, values: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The length of each step, and the values as (row, step, node, parameter) with each node's time."""
        edges = self.field.pieces(values[0])
        counts = np.ceil(_FIRST_STEPS * np.diff(edges) / np.ptp(edges) - 1e-9).clip(1).astype(int)
        counts *= steps // _FIRST_STEPS
        lengths = np.repeat(np.diff(edges) / counts, counts)
        # The last node stays just inside its step, where a rate may be about to jump.
        times = edges[0] + (lengths.cumsum() - lengths)[:, None] + lengths[:, None] * _radau()[0] * (1 - 1e-8)
        rows = np.broadcast_to(values[:, None, None], (len(values), *times.shape, values.shape[1])).copy()
        rows[..., -1] = times
        return lengths, rows

    def _solve(self, values: np.ndarray, steps: int) -> np.ndarray:
        lengths, rows = self._nodes(values, steps)
        x = self._periodic_state(lengths, rows)
        new, transfers = self._frozen.matrices(x, rows)
        r0 = spectral_radius(_mean(lengths, new), _mean(lengths, transfers))
        unmarked = self._frozen.unmarked(*(array.reshape(-1, array.shape[-1]) for array in (x, rows)))
        unusable = unmarked.reshape(len(x), -1).any(axis=1) | np.isnan(x).any(axis=(1, 2, 3))
        r0[unusable | (new < -1e-12 * np.abs(new).max(initial=0)).any(axis=(1, 2, 3, 4))] = np.nan

        def growth(log_r0: np.ndarray, row: np.ndarray) -> np.ndarray:
            return _log_multiplier(lengths, new[row] / np.exp(log_r0).reshape(-1, 1, 1, 1, 1) - transfers[row])

        live = np.flatnonzero(np.isfinite(r0) & (r0 > 0))
        if live.size:
            r0[live] = np.exp(_root(growth, np.log(r0[live]), live))
        return r0

    def _periodic_state(self, lengths: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(row, step, node, state), by Newton's method on the whole cycle. It is NaN for a row that has none."""
        free = self._disease_free
        x = np.zeros((*rows.shape[:-1], len(self.field.states)))
        with np.errstate(all="ignore"):
            if free.healthy.size:
                x[..., free.healthy] = self._cycle(lengths, rows)
            arrivals = np.nan_to_num(sum(self.field.flux(x, rows)))[..., self.field.infected].any(axis=(1, 2, 3))
        x[arrivals | (~x.any(axis=(1, 2, 3)) & free.needs_people)] = np.nan
        return x

    def _cycle(self, lengths: np.ndarray, rows: np.ndarray) -> np.ndarray:
        free = self._disease_free
        count = len(free.healthy)
        at_start = rows[:, 0, 0].copy()
        at_start[:, -1] = self.field.at or 0.0
        (start,) = self._start(at_start)
        frozen = [free.settled(rows[:, step, 1])[:, free.healthy] for step in range(0, len(lengths), len(lengths) // 4)]
        # Totals that a cycle leaves unchanged keep their start values, so other guesses serve only if there are none.
        first = np.where((np.sum(frozen, axis=2) > 0).all(axis=0)[:, None], np.mean(frozen, axis=0), start)
        u = np.broadcast_to(first[:, None, None], (*rows.shape[:-1], count))
        weights = np.broadcast_to(free.laws.weights, (len(rows), *free.laws.weights.shape))
        for _ in range(_MOST_ITERATIONS):
            rhs, jacobian = self._linearised(u, rows)
            # A last state that is always 1 carries the constant part of the linearised equations.
            affine = np.zeros((*u.shape[:-1], count + 1, count + 1))
            affine[..., :count, :count] = jacobian
            affine[..., :count, count] = rhs - np.einsum("...ij,...j->...i", jacobian, u)
            to_nodes = _step_matrices(lengths, np.nan_to_num(affine))
            so_far = np.broadcast_to(np.eye(count + 1), (len(rows), count + 1, count + 1))
            for step in range(len(lengths)):
                to_nodes[:, step] = to_nodes[:, step] @ so_far[:, None]
                so_far = to_nodes[:, step, -1]
            so_far = np.nan_to_num(so_far[:, :count])
            gap = np.einsum("rij,rj->ri", so_far[..., :count], first) + so_far[..., count] - first
            matrix = np.concatenate([np.eye(count) - so_far[..., :count], weights], axis=1)
            right = np.concatenate([gap, (start - first) @ free.laws.weights.T], axis=1)
            left, singular, directions = np.linalg.svd(matrix, full_matrices=False)
            along = np.where(singular > 1e-7, np.einsum("rij,ri->rj", left, right) / singular, 0)
            first = first + np.einsum("rj,rji->ri", along, directions)
            last = u
            u = np.einsum("rsnij,rj->rsni", to_nodes[..., :count, :], np.column_stack([first, np.ones(len(rows))]))
            size = np.abs(u).max(axis=(1, 2, 3))
            settled = np.abs(u - last).max(axis=(1, 2, 3)) <= 1e-8 * size
            if (settled | ~np.isfinite(size)).all():
                break
        closed = np.abs(u[:, -1, -1] - first).max(axis=1) <= 1e-6 * size
        occupied = (u.min(axis=(1, 2, 3)) >= -1e-6 * size) & (size > 1e-9 * start.max(axis=1))
        u = np.where(u > 1e-13 * size[:, None, None, None], u, 0)
        return np.where((settled & closed & occupied)[:, None, None, None], u, np.nan if free.needs_people else 0)


@cache
def _radau() -> tuple[np.ndarray, np.ndarray]:
    """The three nodes and the matrix of Radau IIA, which has order 5."""
    nodes = np.array(ca.collocation_points(3, "radau"))
    powers = np.arange(1, 4)
    return nodes, (nodes[:, None] ** powers / powers) @ np.linalg.inv(nodes[:, None] ** (powers - 1))


def _mean(lengths: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.einsum("s,n,rsnij->rij", lengths / lengths.sum(), _radau()[1][-1], matrices)


def _step_matrices(lengths: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For y' = slopes @ y, given as (row, step, node, i, j): the matrix from each step's start to each of its nodes."""
    count = slopes.shape[-1]
    scaled = (slopes * lengths[:, None, None, None]).reshape(-1, *slopes.shape[2:])
    found = []
    for part in batches(len(scaled), 3 * count):
        coupled = np.einsum("mn,snij->sminj", _radau()[1], scaled[part]).reshape(-1, 3 * count, 3 * count)
        starts = np.broadcast_to(np.tile(np.eye(count), (3, 1)), (len(coupled), 3 * count, count))
        found.append(solve(np.eye(3 * count) - coupled, starts))
    return np.concatenate(found).reshape(slopes.shape)


def _log_multiplier(lengths: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each row, the log of the spectral radius of the monodromy matrix."""
    steps = _step_matrices(lengths, slopes)[:, :, -1]
    product = np.eye(slopes.shape[-1])
    log = np.zeros(len(slopes))
    for step in steps.swapaxes(0, 1):
        product = step @ product
        size = np.abs(product).max(axis=(1, 2)) + 1e-300
        product = product / size[:, None, None]
        log += np.log(size)
    return log + np.log(np.abs(np.linalg.eigvals(np.nan_to_num(product))).max(axis=1) + 1e-300)


def _root(growth: Callable[[np.ndarray, np.ndarray], np.ndarray], guess: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of a falling function, for each row."""
    from scipy.optimize import elementwise

    ends = elementwise.bracket_root(growth, guess - 0.05, guess + 0.05, args=(rows,), maxiter=9)
    found = elementwise.find_root(growth, ends.bracket, args=(rows,), tolerances={"xatol": 1e-13})
    return np.where(found.success, found.x, np.nan)
