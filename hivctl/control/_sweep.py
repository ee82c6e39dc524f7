"""A problem as a function of its schedule alone, for one draw or many.

A sweep forward through time gives every row for every draw, and an adjoint sweep back gives their exact gradients.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hivctl.control._problem import ENDS, Piece, Problem, divided, inside, nearest
from hivctl.control._simulation import ALMOST_EMPTY, local_errors
from hivctl.control._steppers import Jumps, Stepper
from hivctl.control._terms import masses, statistic, tail_mean
from hivctl.dynamics import StepError, refine

MOST_STEPS = 40_000
# A schedule under which the model cannot be solved is given this scaled value, so that a search backs away from it.
UNSOLVABLE = 1e10
# The objective's unit is what its gradient says that the controls can change it by. That vanishes at a good guess, so
# the unit is at least a share of the objective's range among trial runs, or else of its value.
_LEAST_OF_RANGE = 0.3
_LEAST_OF_VALUE = 0.01
# New scales are needed once the objective has changed by this many units.
_RESCALING_CHANGE = 3
# Where the objective hardly depends on a knot, its scale follows from this share of the time that it covers.
_LEAST_WEIGHT = 0.1
# While the violation of constraints is minimised, this much of the objective stays, to choose among equals.
_TIE_BREAK = 1e-4


class Sweep:
    """The `steps` that divide each cell of a `mesh` make the `grid`. After `forward`, `run` and `values` are set.

    Levels are read at sites: number 2k is the start of step k, and 2k + 1 is its end. A path constraint has a row for
    each time of the mesh. `owners` gives each row's place in the problem, and `last` the last step that it reads.
    """

    def __init__(self, problem: Problem, stepper: Stepper, mesh: np.ndarray, steps: np.ndarray) -> None:
        self.problem = problem
        self.stepper = stepper
        self.mesh = mesh
        self.steps = steps
        self.grid = divided(mesh, steps)
        self.edges = np.append(0, np.cumsum(steps))
        self._spread = problem.spread(self.grid, ENDS)
        self._gather = sparse.csr_matrix(self._spread.T)
        self._table = stepper.tabulate(self.grid)
        self._schedule = np.empty(0)
        self._weigh_rows()

    def forward(self, schedule: np.ndarray) -> np.ndarray:
        """Values (row, draw)."""
        if not np.array_equal(schedule, self._schedule):
            self._schedule = schedule.copy()
            self._controls = self._spread @ schedule
            self._objective_costates: np.ndarray | None = None
            self.run = self.stepper.forward(self._table, self._controls.reshape(len(self._table), 2, -1))
            self.values = self._rows()
        return self.values.copy()

    def backward(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The gradient (row, knot, control) of some rows' sums over the draws, with `weights` (row, draw)."""
        order = np.argsort(-self.last[rows], kind="stable")
        costates, slopes = self._adjoint(rows[order], np.arange(len(rows)), weights[order])
        if rows[order[0]] == 0:
            self._objective_costates = costates
        by_knot = self._gather @ slopes.reshape(len(self._controls), -1)
        return by_knot.reshape(*self.problem.shape, -1).transpose(2, 0, 1)[np.argsort(order)]

    def costates(self, multipliers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient (time, state, draw) of the Lagrangian, in which each row has a multiplier and its `weights`."""
        if self._objective_costates is not None and not multipliers[1:].any():
            return multipliers[0] * self._objective_costates
        rows = np.flatnonzero(multipliers)
        return self._adjoint(rows, np.zeros_like(rows), multipliers[rows, None] * weights[rows])[0]

    def curvature(self, multipliers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hamiltonian's second derivative by each control, summed over the time that each knot covers."""
        of_rates = (self._by_integral @ (multipliers[:, None] * weights)).reshape(self.run.integrals.shape)
        seeds = np.concatenate([self.costates(multipliers, weights)[:-1], of_rates], axis=1)
        by_step = self.stepper.curvature(self.run, seeds) * np.diff(self.grid)[:, None]
        return self._gather @ np.repeat(by_step / 2, 2, axis=0)

    def sizes(self) -> np.ndarray:
        """How large each row's terms were in the last `forward`, before they cancel."""
        constants = self.problem.constants[self.owners, None]
        bounds = np.abs([0, *(constraint.bound for constraint in self.problem.constraints)])[self.owners]
        size = np.maximum(np.abs(self.values - constants).mean(axis=1), bounds)
        if len(self._sites):
            size = np.maximum(size, (abs(self._level_weights) @ np.abs(self._levels)).mean(axis=1))
        return np.where(size > 0, size, 1.0)

    def refined(
        self, schedule: np.ndarray, norm: Callable[["Sweep", "Sweep"], float], tolerance: float, aim: float
    ) -> "Sweep | None":
        """This sweep if its error is within `tolerance`, and else a finer one. None if that needs too many steps.

        The error is the `norm` of its difference from a sweep with twice the steps. A finer sweep's is within `aim`,
        which leaves room for the schedule to change.
        """
        latest = self

        def measure(steps: np.ndarray) -> StepError:
            nonlocal latest
            if steps is not self.steps:
                latest = Sweep(self.problem, self.stepper, self.mesh, steps)
            fine = Sweep(self.problem, self.stepper, self.mesh, 2 * steps)
            latest.forward(schedule)
            fine.forward(schedule)
            with np.errstate(invalid="ignore", over="ignore"):
                error = norm(latest, fine)
            if error <= (tolerance if latest is self else aim):
                return StepError(0.0)
            return StepError(float(np.fmin(error, 1 + aim)), latest._local_errors(fine))

        return None if refine(self.steps, measure, aim, MOST_STEPS, self.stepper.order) is None else latest

    def _local_errors(self, fine: "Sweep") -> np.ndarray:
        """Each cell's relative errors, when every step starts from the state of a sweep with twice as many."""
        exact = fine.run.states[::2]
        run = self.stepper.forward(self._table, self._controls.reshape(len(self._table), 2, -1), exact[:-1])
        self._schedule = np.empty(0)
        with np.errstate(invalid="ignore", over="ignore"):
            totals = fine.run.integrals[::2] + fine.run.integrals[1::2]
            whole_run = np.nansum(np.abs(totals), axis=0) + np.finfo(float).tiny
            of_integrals = (np.abs(run.integrals - totals) / whole_run).max(axis=(1, 2), initial=0)
            of_states = local_errors(run.states[1:], exact[1:], ALMOST_EMPTY * np.fmax.reduce(np.abs(exact)))
        errors = np.fmax(of_states, of_integrals).clip(max=1)
        errors[~np.isfinite(exact[1:]).all(axis=(1, 2))] = np.inf
        return np.add.reduceat(errors, self.edges[:-1])

    @np.errstate(invalid="ignore", over="ignore")
    def _rows(self) -> np.ndarray:
        run = self.run
        draws = run.states.shape[2]
        values = self.problem.constants[self.owners, None] + self._rate_weights @ run.integrals.reshape(-1, draws)
        if len(self._sites):
            states = run.states[(self._sites + 1) // 2]
            results = self.stepper.levels(states, self._controls[self._sites], self._times)
            levels, gradients = np.split(results, [len(self.problem.levels)], axis=1)
            self._levels = levels.reshape(-1, draws)
            self._level_gradients = gradients.reshape(len(self._levels), -1, draws)
            values += self._level_weights @ self._levels
        values[:, ~np.isfinite(run.states[-1]).all(axis=0)] = np.nan
        return values

    @np.errstate(invalid="ignore", over="ignore")
    def _adjoint(self, rows: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `rows` that add up to some `sums`: the first sum's costates, and the gradients (site, control, sum)."""
        steps, rates, draws = self.run.integrals.shape
        count = self.problem.x.numel()
        last = np.zeros(sums.max() + 1, dtype=int)
        np.maximum.at(last, sums, self.last[rows])
        by_sum = np.zeros((len(self.owners), len(last), draws))
        by_sum[rows, sums] = weights
        of_rates = self._by_integral @ by_sum.reshape(len(by_sum), -1)

        jumps: Jumps = {}
        direct = np.zeros((2 * steps, len(last), self.problem.u.numel()))
        if len(self._sites):
            read = self._level_weights[rows].tocoo()
            sites = self._sites[read.col // len(self.problem.levels)]
            gradients = (read.data[:, None] * weights[read.row])[:, None] * self._level_gradients[read.col]
            np.add.at(direct, (sites, sums[read.row]), gradients[:, count:].sum(axis=2))
            after = (sites - 1) // 2
            for step in np.unique(after):
                jumps[step] = sums[read.row[after == step]], gradients[after == step, :count]
        costates, slopes = self.stepper.adjoint(self.run, jumps, of_rates.reshape(steps, rates, len(last), draws), last)
        at_end = np.zeros((len(last), count, draws))
        if steps - 1 in jumps:
            np.add.at(at_end, *jumps[steps - 1])
        return np.concatenate([costates, at_end[:1]]), slopes.reshape(2 * steps, -1, len(last)) + direct.swapaxes(1, 2)

    def _weigh_rows(self) -> None:
        """Each row as a weighted sum of the integrals (step, rate) and of the levels (site read, level)."""
        problem = self.problem
        owners: list[int] = []
        rates = []
        levels: list[tuple[Any, ...]] = []
        for owner, pieces in enumerate(problem.rows):
            row = len(owners)
            if problem.is_path(owner):
                sites = self._path_sites(pieces[0])
                levels.append((row + np.arange(len(sites)), sites, pieces[0].index, pieces[0].weight))
                owners += [owner] * len(sites)
                continue
            for piece in pieces:
                first, last = (self.edges[nearest(self.mesh, time)] for time in (piece.start, piece.until))
                if piece.kind == "integral":
                    rates.append((row, np.arange(first, last), piece.index, piece.weight))
                else:
                    levels.append((row, max(2 * last - 1, 0), piece.index, piece.weight))
            owners.append(owner)
        self.owners = np.array(owners)
        self.last = np.zeros(len(owners), dtype=int)

        rows, steps, index, weight = entries(rates, 4)
        shape = len(owners), len(self._table) * len(problem.rates)
        self._rate_weights = sparse.csr_matrix((weight, (rows, steps * len(problem.rates) + index)), shape)
        self._by_integral = self._rate_weights.T
        np.maximum.at(self.last, rows, steps)

        rows, sites, index, weight = entries(levels, 4)
        self._sites, readings = np.unique(sites, return_inverse=True)
        self._times = inside(self.grid, ENDS).ravel()[self._sites]
        shape = len(owners), len(self._sites) * len(problem.levels)
        self._level_weights = sparse.csr_matrix((weight, (rows, readings * len(problem.levels) + index)), shape)
        np.maximum.at(self.last, rows, sites // 2)

    def _path_sites(self, piece: Piece) -> np.ndarray:
        """The end of each cell, and its start too where the level may have jumped."""
        cells = np.arange(nearest(self.mesh, piece.start), nearest(self.mesh, piece.until))
        jumps = self.problem.may_jump(piece, self.mesh[cells])
        return np.union1d(2 * self.edges[cells[jumps]], 2 * self.edges[cells + 1] - 1)


@dataclass(frozen=True, eq=False)
class SearchResult:
    """Where a search stopped. For each row of the sweep: its value, relative excess and multiplier.

    `residual` is what is left of the Lagrangian's scaled gradient.
    """

    schedule: np.ndarray
    values: np.ndarray
    excess: np.ndarray
    multipliers: np.ndarray
    linear_multipliers: np.ndarray
    residual: float
    sweeps: int


class ReducedProgram:
    """The unknowns are the schedule and then two slacks for each `relaxed` constraint, all scaled.

    With any relaxed, the aim is their least violation. `tail` is the share of worst draws that the objective counts,
    and `mass` the draws' weights. A program that is `like` an earlier one has its scales.
    `floor` and `ceiling` limit the sweep's constraints and then the schedule's own `linear` rows.
    `sizes` are those of the problem's rows, where trial runs have shown how much the objective varies.
    """

    def __init__(
        self,
        sweep: Sweep,
        guess: np.ndarray,
        relaxed: Collection[int] = (),
        *,
        sizes: np.ndarray | None = None,
        tail: float = 1.0,
        mass: np.ndarray | None = None,
        like: "ReducedProgram | None" = None,
    ) -> None:
        problem = sweep.problem
        self.sweep = sweep
        self.sweeps = 0
        self.size = guess.size
        self.rows = np.arange(len(sweep.owners))
        self._tail = tail
        self._mass = mass
        self._floor = problem.floor[sweep.owners]
        self._ceiling = problem.ceiling[sweep.owners]
        self._schedule = np.full(problem.shape, np.nan)
        self._evaluate(guess)
        self._sizes = sweep.sizes() if sizes is None else sizes[sweep.owners]
        self._units: np.ndarray
        self._scaled_at: float = self._values[0]
        if like is None:
            self._choose_scales(_LEAST_OF_VALUE if sizes is None else _LEAST_OF_RANGE)
        else:
            self._scaled_at = like._scaled_at
            self._sizes[0] = like._sizes[0]
            self._units = like._units

        sides = [side * (sweep.owners == row) for row in relaxed for side in (1, -1)]
        self._slacks = np.array(sides).reshape(-1, len(self.rows)).T
        self._slacks[0] = 1
        self._factors = 1 / self._sizes
        if relaxed:
            self._factors[0] *= _TIE_BREAK
        no_slack = np.zeros(len(sides))
        self.lower = np.append(np.tile(problem.lower, len(guess)) / self._units, no_slack)
        self.upper = np.append(np.tile(problem.upper, len(guess)) / self._units, no_slack + np.inf)
        self.start = np.append(self.scaled(guess), no_slack).clip(self.lower, self.upper)

        own, lower, upper = problem.linear
        own = own @ sparse.diags(self._units)
        self._linear_sizes = norms = np.sqrt(own.power(2) @ np.ones(guess.size))
        padding = sparse.csr_matrix((len(norms), len(sides)))
        self.linear = sparse.hstack([sparse.diags(1 / norms) @ own, padding], format="csr")
        self.floor = np.append((self._floor / self._sizes)[1:], lower / norms)
        self.ceiling = np.append((self._ceiling / self._sizes)[1:], upper / norms)

    @property
    def objective(self) -> float:
        """At the latest schedule."""
        return float(self._values[0])

    @property
    def objective_unit(self) -> float:
        return float(self._sizes[0])

    def scaled(self, schedule: np.ndarray) -> np.ndarray:
        return schedule.ravel() / self._units

    def values(self, point: np.ndarray) -> np.ndarray:
        """The aim, the constraints and then the schedule's own limits."""
        self._move_to(point)
        scaled = np.nan_to_num(self._values * self._factors, nan=UNSOLVABLE).clip(-UNSOLVABLE, UNSOLVABLE)
        return np.append(scaled + self._slacks @ point[self.size :], self.linear @ point)

    def gradients(self, point: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Of the aim and the constraints, or of some of them."""
        self._move_to(point)
        rows = self.rows if rows is None else rows
        scaled = np.nan_to_num(self._slopes(rows)) * self._units * self._factors[rows, None]
        return np.hstack([scaled, self._slacks[rows]])

    def curvature(self, point: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The part of the Lagrangian's second derivative by each unknown that does not pass through the states."""
        self._move_to(point)
        by_row = np.append(1, multipliers[: len(self.rows) - 1]) * self._factors
        curvature = self.sweep.curvature(by_row, self._weights)
        scaled = np.nan_to_num(curvature.ravel(), posinf=0, neginf=0) * self._units**2
        return np.append(scaled, np.zeros(len(point) - self.size))

    def result(self, point: np.ndarray, multipliers: np.ndarray, residual: float) -> SearchResult:
        """The end of a search, in the problem's own units."""
        self._move_to(point)
        values = self._values
        excess = np.maximum(np.maximum(self._floor - values, values - self._ceiling), 0) / self._sizes
        scaled = np.append(1, multipliers) * self._sizes[0] / np.append(self._sizes, self._linear_sizes)
        return SearchResult(
            self._schedule, values, excess, scaled[: len(values)], scaled[len(values) :], residual, self.sweeps
        )

    def needs_rescaling(self, result: SearchResult) -> bool:
        """Whether the objective has moved so far from where the scales were chosen that they no longer suit it."""
        return bool(abs(result.values[0] - self._scaled_at) > _RESCALING_CHANGE * self._sizes[0])

    def _choose_scales(self, least_share: float) -> None:
        """So that the controls can change the objective by about one, and each knot's curvature is about one."""
        problem = self.sweep.problem
        lower, upper = problem.usual_controls()
        span = upper - lower
        slopes = np.nan_to_num(self._slopes(self.rows[:1]))
        effects = np.abs(slopes.reshape(problem.shape)) * span
        self._sizes[0] = max(effects.sum(), least_share * self._sizes[0])
        weight = effects.sum(axis=1) / self._sizes[0]
        weight = np.maximum(weight, _LEAST_WEIGHT * problem.knot_shares())
        self._units = (np.where(span > 0, span, 1) / np.sqrt(weight)[:, None]).ravel()

    def _move_to(self, point: np.ndarray) -> None:
        problem = self.sweep.problem
        schedule = (point[: self.size] * self._units).reshape(problem.shape).clip(problem.lower, problem.upper)
        # Scaling and unscaling the guess may change its last digit, which is no reason for another sweep.
        if not (np.abs(schedule - self._schedule) <= np.abs(np.spacing(schedule))).all():
            self._evaluate(schedule)

    def _evaluate(self, schedule: np.ndarray) -> None:
        """Each row's value over the draws, and how much each draw weighs in it."""
        by_draw = self.sweep.forward(schedule)
        by_draw[~(np.abs(by_draw) < 1e100)] = np.nan
        self._schedule = schedule
        self._known_slopes: dict[bytes, np.ndarray] = {}
        self._weights = np.tile(masses(by_draw[0], self._mass), (len(by_draw), 1))
        self._values = by_draw @ self._weights[0]
        if by_draw.shape[1] == 1:
            return
        self._values[0], self._weights[0] = tail_mean(by_draw[0], self._tail, self._mass)
        for row in self.rows[1:]:
            constraint = self.sweep.problem.constraints[self.sweep.owners[row] - 1]
            if constraint.probability is not None:
                self._values[row], self._weights[row] = statistic(constraint, by_draw[row], self._mass)

    def _slopes(self, rows: np.ndarray) -> np.ndarray:
        key = rows.tobytes()
        if key not in self._known_slopes:
            self._known_slopes[key] = self.sweep.backward(self._weights[rows], rows).reshape(len(rows), -1)
            self.sweeps += 1
        return self._known_slopes[key]


def entries(blocks: list[Any], width: int) -> list[np.ndarray]:
    """The columns of indices and then of weights, from blocks of a sparse matrix's entries that broadcast."""
    columns = [np.reshape(np.broadcast_arrays(*block), (width, -1)) for block in blocks]
    *indices, weights = np.hstack([np.empty((width, 0)), *columns])
    return [*(index.astype(int) for index in indices), weights]
