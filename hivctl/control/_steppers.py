"""Runge-Kutta steps through a grid of times, and their discrete adjoints.

A step gives the next state and the integral of each of the problem's rates. Arrays have the draws last, and one set of
parameters is one draw. The controls are given at both ends of each step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from hivctl.base import LIMITS, InputError
from hivctl.control._problem import ENDS, Problem, inside
from hivctl.control._simulation import Mapped, Scales
from hivctl.kernel import RK4_FRACTIONS, RK4_WEIGHTS, rk4_change, vectorize

Rows = Callable[[np.ndarray], np.ndarray]
# By the step after which they are read: which sums read a level there, and its gradients (reading, state, draw).
Jumps = dict[int, tuple[np.ndarray, np.ndarray]]

_FIRST_TIME, _LAST_TIME, _WIDTH, _CONTROLS = range(4)
# Up to this many sums are each stepped back in one call to CasADi. More share the Jacobians of each step.
_FEW_SUMS = 12
# Newton's method has solved a step's equations when it changes no state by this share of its size.
_NEWTON_TOLERANCE = 1e-12
_NEWTON_STEPS = 25
# A factorised matrix is used again for as long as each correction is at most this share of the last.
_CONTRACTION = 0.1
# A whole step runs fastest as one function, but takes five times as long to compile as one stage. With more
# operations than this in the equations, the compiling would outlast the search.
_MOST_UNROLLED = 1500
# Each stage's fraction of the step, its weight, and which of the start, the middle and the end that is.
_STAGES = [(fraction, weight, int(2 * fraction)) for fraction, weight in zip(RK4_FRACTIONS, RK4_WEIGHTS, strict=True)]


@dataclass(frozen=True, eq=False)
class Run:
    """`states` (time, state, draw) and `integrals` (step, rate, draw), which are not finite from where a step fails.

    `table` has each step's arguments, and `stages` the states within each step of an implicit method.
    """

    table: np.ndarray
    states: np.ndarray
    integrals: np.ndarray
    stages: np.ndarray | None = None


class Stepper(ABC):
    """A method of some `order`, for draws that start from `first` (state, draw)."""

    order = 4

    def __init__(self, problem: Problem, first: np.ndarray) -> None:
        self.problem = problem
        self.first = first
        self._count = problem.x.numel()

    @abstractmethod
    def tabulate(self, grid: np.ndarray) -> np.ndarray:
        """Each step's arguments, with room for those that `forward` fills in."""

    @abstractmethod
    def forward(self, table: np.ndarray, controls: np.ndarray, starts: np.ndarray | None = None) -> Run:
        """Run under `controls` (step, end, control). With `starts`, each step begins from its own state."""

    @abstractmethod
    def backward(self, run: Run, step: int, costates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step back from multipliers (state, sum, draw) of a step's end and (rate, sum, draw) of its integrals.

        Returns those of its start, and of the controls (end, control, sum), added over the draws.
        """

    @abstractmethod
    def levels(self, states: np.ndarray, controls: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The problem's levels and then their gradients by the states and controls, as (time, result, draw)."""

    @abstractmethod
    def curvature(self, run: Run, multipliers: np.ndarray) -> np.ndarray:
        """The Hamiltonian's second derivative (step, control), for multipliers (step, state or rate, draw)."""

    def adjoint(self, run: Run, jumps: Jumps, weights: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step some sums back through a whole run. `weights` (step, rate, sum, draw) are those of the integrals.

        Each sum joins after the `last` step that it reads, and the latest comes first. Returns the first one's costates
        (step, state, draw), and each one's gradient by the controls (step, end, control, sum).
        """
        steps, _, sums, draws = weights.shape
        costates = np.zeros((self._count, sums, draws))
        path = np.zeros((steps, self._count, draws))
        slopes = np.zeros((steps, 2, self.problem.u.numel(), sums))
        for step in range(last[0], -1, -1):
            if step in jumps:
                np.add.at(costates.transpose(1, 0, 2), *jumps[step])
            joined = np.s_[..., : np.count_nonzero(last >= step), :]
            costates[joined], of_controls = self.backward(run, step, costates[joined], weights[step][joined])
            slopes[step, ..., : of_controls.shape[-1]] = of_controls
            path[step] = costates[:, 0]
        return path, slopes


class _OneDraw(Stepper):
    """A method given by its Butcher tableau, on CasADi's own functions, which need no compiling."""

    tableau: np.ndarray
    weights: np.ndarray

    def __init__(self, problem: Problem, scales: Scales) -> None:
        super().__init__(problem, scales.first[:, None])
        self._fractions = self.tableau.sum(axis=1)

    @abstractmethod
    def _stages(self, run: Run, step: int) -> np.ndarray:
        """The states (stage, state) within a step."""

    @abstractmethod
    def _stage_multipliers(self, jacobians: np.ndarray, width: float, right: np.ndarray) -> np.ndarray:
        """Solve the transposed stage equations, for right-hand sides (stage, state, sum)."""

    def tabulate(self, grid: np.ndarray) -> np.ndarray:
        return np.column_stack([inside(grid, ENDS), np.diff(grid)])

    def backward(self, run: Run, step: int, costates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self._count
        width = run.table[step, _WIDTH]
        jacobians = self._jacobians(self._stages(run, step), *self._inputs(run.table[step])).transpose(0, 2, 1)
        shares = width * self.weights[:, None, None]
        from_rates = shares * (jacobians[..., count:] @ weights[..., 0])
        right = shares * costates[..., 0] + width * _mixed(self.tableau.T, from_rates[:, :count])
        multipliers = self._stage_multipliers(jacobians[:, :count, :count], width, right)
        gradients = from_rates + jacobians[..., :count] @ multipliers
        to_ends = np.array([1 - self._fractions, self._fractions])
        return costates + gradients[:, :count].sum(axis=0)[..., None], _mixed(to_ends, gradients[:, count:])

    def levels(self, states: np.ndarray, controls: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._levels(states, controls, times)[0][..., None]

    def curvature(self, run: Run, multipliers: np.ndarray) -> np.ndarray:
        controls = run.table[:, _CONTROLS : _CONTROLS + self.problem.u.numel()]
        return self._curvature(run.states[:-1], controls, multipliers, run.table[:, _FIRST_TIME])[0]

    def _inputs(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The controls and the time at each stage of a step."""
        first, last = arguments[_CONTROLS:].reshape(2, -1)
        times = arguments[_FIRST_TIME] + self._fractions * (arguments[_LAST_TIME] - arguments[_FIRST_TIME])
        return first + self._fractions[:, None] * (last - first), times

    def _jacobians(self, states: np.ndarray, controls: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Of the slopes and rates, by the states and controls, at each stage."""
        entries, positions, dense = self._jacobian
        dense.reshape(len(dense), -1)[:, positions] = entries(states, controls, times)[0]
        return dense

    @cached_property
    def _jacobian(self) -> tuple[Mapped, np.ndarray, np.ndarray]:
        x, u, t = self.problem.slopes.sx_in()
        jacobian = ca.jacobian(self.problem.slopes(x, u, t), ca.vertcat(x, u))
        positions = np.ravel_multi_index(np.array(jacobian.sparsity().get_triplet(), dtype=int), jacobian.shape)
        entries = Mapped(ca.Function("jacobian", [x, u, t], [jacobian]))
        return entries, positions, np.zeros((len(self.weights), *jacobian.shape))

    @cached_property
    def _levels(self) -> Mapped:
        problem = self.problem
        results = _with_gradients(ca.vertcat(*problem.levels), ca.vertcat(problem.x, problem.u))
        return Mapped(ca.Function("levels", [problem.x, problem.u, problem.t], [results]))

    @cached_property
    def _curvature(self) -> Mapped:
        x, u, t = self.problem.slopes.sx_in()
        seeds, diagonal = _second_derivatives(self.problem.slopes(x, u, t), u)
        return Mapped(ca.Function("curvature", [x, u, seeds, t], [diagonal]))


class RK4(_OneDraw):
    """The classical explicit method. CasADi runs it through all the steps in one call."""

    tableau = np.diag(RK4_FRACTIONS[1:], -1)
    weights = np.array(RK4_WEIGHTS)

    def __init__(self, problem: Problem, scales: Scales) -> None:
        super().__init__(problem, scales)
        count = self._count
        x = ca.SX.sym("x", count)
        arguments = ca.SX.sym("arguments", _CONTROLS + 2 * problem.u.numel())
        first, last = ca.vertsplit_n(arguments[_CONTROLS:], 2)
        stages = []

        def slope(state: ca.SX, fraction: float) -> ca.SX:
            stages.append(state)
            time = (1 - fraction) * arguments[_FIRST_TIME] + fraction * arguments[_LAST_TIME]
            return problem.slopes(state, (1 - fraction) * first + fraction * last, time)

        change = rk4_change(slope, x, arguments[_WIDTH])
        results = [x + change[:count], change[count:, :]]
        step = ca.Function("step", [x, arguments], results)
        self._in_turn = Mapped(step, carried=True)
        self._apart = Mapped(step)
        self._within = Mapped(ca.Function("stages", [x, arguments], [ca.horzcat(*stages)]))

        costate = ca.SX.sym("costate", count)
        jump = ca.SX.sym("jump", count)
        weights = ca.SX.sym("weight", len(problem.rates))
        seeds = ca.vertcat(costate + jump, weights)
        gradient = ca.densify(ca.jtimes(ca.vertcat(*results), ca.vertcat(x, arguments), seeds, True))
        results = [gradient[:count], gradient[count + _CONTROLS :]]
        self._back = Mapped(ca.Function("back", [costate, jump, weights, x, arguments], results), carried=True)

    def forward(self, table: np.ndarray, controls: np.ndarray, starts: np.ndarray | None = None) -> Run:
        table = np.hstack([table, controls.reshape(len(table), -1)])
        ends, integrals = self._in_turn(self.first, table) if starts is None else self._apart(starts, table)
        return Run(table, np.vstack([self.first.T, ends])[..., None], integrals[..., None])

    def adjoint(self, run: Run, jumps: Jumps, weights: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(last) > _FEW_SUMS:
            return super().adjoint(run, jumps, weights, last)
        steps = len(run.table)
        dense = np.zeros((steps, len(last), self._count, 1))
        for step, jump in jumps.items():
            np.add.at(dense[step], *jump)
        start = np.zeros(self._count)
        path = run.states[-2::-1], run.table[::-1]
        by_sum = [self._back(start, dense[::-1, k], weights[::-1, :, k], *path) for k in range(len(last))]
        slopes = np.stack([slopes[::-1] for _, slopes in by_sum], axis=-1)
        return by_sum[0][0][::-1, :, None], slopes.reshape(steps, 2, -1, len(last))

    def _stages(self, run: Run, step: int) -> np.ndarray:
        return self._within(run.states[step], run.table[step, None])[0].reshape(-1, self._count)

    def _stage_multipliers(self, jacobians: np.ndarray, width: float, right: np.ndarray) -> np.ndarray:
        for stage in (3, 2, 1):
            right[stage - 1] += width * self._fractions[stage] * (jacobians[stage] @ right[stage])
        return right


class Radau(_OneDraw):
    """The equations of Radau collocation, solved one step at a time by Newton's method. It suits stiff models."""

    def __init__(self, problem: Problem, scales: Scales, degree: int) -> None:
        derivatives, _, weights = ca.collocation_coeff(ca.collocation_points(degree, "radau"))
        self.order = 2 * degree - 1
        self.tableau = np.linalg.inv(derivatives.full().T[:, 1:])
        self.weights = weights.full().ravel()
        super().__init__(problem, scales)
        self._scales = scales
        self._slopes = Mapped(problem.slopes)

    def forward(self, table: np.ndarray, controls: np.ndarray, starts: np.ndarray | None = None) -> Run:
        table = np.hstack([table, controls.reshape(len(table), -1)])
        stages = np.full((len(table), len(self.weights), self._count), np.nan)
        integrals = np.full((len(table), len(self.problem.rates)), np.nan)
        state = self.first[:, 0]
        factors = None
        with np.errstate(all="ignore"):
            for step, arguments in enumerate(table):
                state = state if starts is None else starts[step, :, 0]
                solved = self._newton(state, arguments, factors) or self._newton(state, arguments, None)
                if solved is None:
                    break
                stages[step], integrals[step], factors = solved
                state = stages[step, -1]
        return Run(table, np.vstack([self.first.T, stages[:, -1]])[..., None], integrals[..., None], stages)

    def _newton(self, state: np.ndarray, arguments: np.ndarray, factors: tuple | None) -> tuple | None:
        """One step's stages and integrals, and the last factorisation, which the next step can start with."""
        count = self._count
        width = arguments[_WIDTH]
        inputs = self._inputs(arguments)
        stages = np.tile(state, (len(self.weights), 1))
        least = 1e-3 * self._scales.states(arguments[_LAST_TIME])
        previous = np.inf
        for _ in range(_NEWTON_STEPS):
            (slopes,) = self._slopes(stages, *inputs)
            if factors is None:
                factors = _factorised(self._jacobians(stages, *inputs)[:, :count, :count], width, self.tableau)
            mismatch = stages - state - width * self.tableau @ slopes[:, :count]
            correction = lapack.dgetrs(*factors, mismatch.ravel())[0].reshape(stages.shape)
            stages -= correction
            change = (np.abs(correction) / np.maximum(np.abs(stages), least)).max()
            if change <= _NEWTON_TOLERANCE:
                return stages, width * self.weights @ slopes[:, count:], factors
            if not np.isfinite(change):
                return None
            if change > _CONTRACTION * previous:
                factors = None
            previous = change
        return None

    def _stages(self, run: Run, step: int) -> np.ndarray:
        assert run.stages is not None
        return run.stages[step]

    def _stage_multipliers(self, jacobians: np.ndarray, width: float, right: np.ndarray) -> np.ndarray:
        factors = _factorised(jacobians, width, self.tableau.T)
        return lapack.dgetrs(*factors, right.reshape(-1, right.shape[-1]))[0].reshape(right.shape)


class VectorRK4(Stepper):
    """The classical method as machine code, with a lane for each of the `draws`. A control is constant in each step."""

    def __init__(self, problem: Problem, draws: np.ndarray) -> None:
        results = [problem.system.x0, ca.vertcat(problem.rhs, *problem.rates), ca.vertcat(ca.SX(0, 1), *problem.levels)]
        equations = ca.Function("equations", [problem.x, problem.u, problem.t, problem.p], results)
        self._kernel = _kernel_for(equations.serialize())
        super().__init__(problem, self._kernel.first.map(len(draws))(problem.start, draws.T).full())
        self._draws = draws
        self._width = self._count + problem.u.numel()
        self._constants, self._timeless = (part.full() for part in self._kernel.constants.map(len(draws))(draws.T))

    def tabulate(self, grid: np.ndarray) -> np.ndarray:
        """As (step, argument, draw)."""
        draws = len(self._draws)
        varying = self._kernel.varying_count
        first_varying = self._width + 1 + len(self._constants)
        shape = len(grid) - 1, first_varying + 3 * varying, draws
        if np.prod(shape, dtype=float) > LIMITS["array values"]:
            raise InputError(f"{draws:,} draws over {shape[0]:,} steps need too much memory. Use fewer draws.")
        table = np.empty(shape)
        table[:, self._width] = np.diff(grid)[:, None]
        table[:, self._width + 1 : first_varying] = self._constants.reshape(-1, draws)
        if varying:
            given = np.empty((1 + len(self._timeless), 3, draws))
            given[1:] = self._timeless.reshape(-1, 1, draws)
            for step, times in enumerate(inside(grid, np.array([0, 0.5, 1]))):
                given[0] = times[:, None]
                values = self._kernel.varying(given.reshape(len(given), -1).T).T.reshape(varying, 3, draws)
                table[step, first_varying:] = values.transpose(1, 0, 2).reshape(-1, draws)
        return table

    def forward(self, table: np.ndarray, controls: np.ndarray, starts: np.ndarray | None = None) -> Run:
        count = self._count
        table[:, count : self._width] = controls[:, 0, :, None]
        results = np.empty((len(table) + 1, count + len(self.problem.rates), len(self._draws)))
        results[0, :count] = self.first
        for step, arguments in enumerate(table):
            arguments[:count] = results[step, :count] if starts is None else starts[step]
            results[step + 1] = self._kernel.forward(arguments.T).T
        return Run(table, results[:, :count], results[1:, count:])

    def backward(self, run: Run, step: int, costates: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, sums, draws = costates.shape
        given = np.empty((count + len(weights) + run.table.shape[1], sums, draws))
        given[:count] = costates
        given[count : count + len(weights)] = weights
        given[count + len(weights) :] = run.table[step, :, None]
        gradient = self._kernel.backward(given.reshape(len(given), -1).T).T.reshape(self._width, sums, draws)
        return gradient[:count], gradient[None, count:].sum(axis=-1) / 2  # Each end of the step has half.

    def levels(self, states: np.ndarray, controls: np.ndarray, times: np.ndarray) -> np.ndarray:
        draws = len(self._draws)
        shared = np.column_stack([controls, times]).T.repeat(draws, axis=1)
        given = np.vstack([np.hstack(list(states)), shared, np.tile(self._draws.T, len(times))])
        return self._kernel.levels(given.T).reshape(len(times), draws, -1).transpose(0, 2, 1)

    def curvature(self, run: Run, multipliers: np.ndarray) -> np.ndarray:
        at_start = np.delete(np.arange(run.table.shape[1] - 2 * self._kernel.varying_count), self._width)
        steps = zip(multipliers, run.table, strict=True)
        return np.array([self._kernel.curvature(np.vstack([seeds, row[at_start]]).T).sum(0) for seeds, row in steps])


class _Kernel:
    """Compiled functions of rows.

    What depends on neither state nor control is taken out of the step, to be tabulated once: `constants` maps a draw
    to its constants and to the timeless parts of the rest, and `varying` maps a time and those parts to the rest.
    `forward` maps (state, controls, width, constants, varying at the start, middle and end) to the next state and
    each rate's integral. `backward` takes multipliers of those results in front, and returns the state's and the
    controls'. `levels` takes (state, controls, time, draw).
    """

    def __init__(self, equations: ca.Function) -> None:
        x, u, t, p = equations.sx_in()
        first, slopes, levels = equations(x, u, t, p)
        slopes, names, parts = ca.extract_parametric(slopes, ca.vertcat(t, p), {"extract_trivial": True})
        moving = [k for k, part in enumerate(parts) if ca.depends_on(part, t)]
        still = sorted(set(range(len(parts))) - set(moving))
        varying, inner, timeless = ca.extract_parametric(_column(parts, moving), p, {"extract_trivial": True})
        self.first = ca.Function("first", [t, p], [ca.densify(first)])
        self.constants = ca.Function("constants", [p], [_column(parts, still), _column(timeless, range(len(timeless)))])
        self.varying_count = len(moving)
        if moving:
            self.varying = vectorize(ca.vertcat(t, *inner), varying)
        if levels.numel():
            self.levels = vectorize(ca.vertcat(x, u, t, p), _with_gradients(levels, ca.vertcat(x, u)))

        arguments = [x, u, _column(names, still), _column(names, moving)]
        self._slope = ca.Function("slope", arguments, [ca.densify(slopes)], {"cse": True})
        small = self._slope.n_instructions() <= _MOST_UNROLLED
        self.forward, self.backward = _unrolled(self._slope) if small else _staged(self._slope)

    @cached_property
    def curvature(self) -> Rows:
        """From (multipliers, state, controls, constants, varying) to the second derivative by each control."""
        arguments = self._slope.sx_in()
        seeds, diagonal = _second_derivatives(self._slope(*arguments), arguments[1])
        return vectorize(ca.vertcat(seeds, *arguments), diagonal)


@lru_cache(maxsize=8)
def _kernel_for(equations: str) -> _Kernel:
    """Problems that differ only in their grids, weights and bounds share one compilation."""
    return _Kernel(ca.Function.deserialize(equations))


def _unrolled(slope: ca.Function) -> tuple[Rows, Rows]:
    """A step and its adjoint, each as one function."""
    x, u, constants, coefficients = slope.sx_in()
    width = ca.SX.sym("width")
    varying = ca.SX.sym("varying", coefficients.numel(), 3)
    results = rk4_change(lambda state, fraction: slope(state, u, constants, varying[:, int(2 * fraction)]), x, width)
    results[: x.numel()] += x
    given = ca.vertcat(x, u, width, constants, ca.vec(varying))
    seeds = ca.SX.sym("seed", results.numel())
    gradient = ca.gradient(ca.dot(seeds, results), ca.vertcat(x, u))
    return vectorize(given, results), vectorize(ca.vertcat(seeds, given), gradient)


def _staged(slope: ca.Function) -> tuple[Rows, Rows]:
    """A step and its adjoint, put together in NumPy from one compiled stage and its adjoint."""
    x, u, constants, coefficients = arguments = slope.sx_in()
    slopes = slope(*arguments)
    seeds = ca.SX.sym("seed", slopes.numel())
    symbols = ca.vertcat(x, u, ca.SX.sym("width"), constants, coefficients)
    stage = vectorize(symbols, slopes)
    stage_adjoint = vectorize(ca.vertcat(seeds, symbols), ca.gradient(ca.dot(seeds, slopes), ca.vertcat(x, u)))
    count = x.numel()
    results = slopes.numel()
    width = count + u.numel()
    size = symbols.numel()
    varying = coefficients.numel()

    def loaded(work: np.ndarray, given: np.ndarray, state: np.ndarray, when: int) -> np.ndarray:
        """A stage's arguments, once its state and what varies with its time are among them."""
        work[:count] = state
        work[size - varying :] = given[size + (when - 1) * varying : size + when * varying]
        return work.T

    @np.errstate(invalid="ignore", over="ignore")
    def forward(rows: np.ndarray) -> np.ndarray:
        given = rows.T
        work = given[:size].copy()
        ends = rk4_change(lambda at, part: stage(loaded(work, given, at, int(2 * part))).T, given[:count], given[width])
        ends[:count] += given[:count]
        return ends.T

    @np.errstate(invalid="ignore", over="ignore")
    def backward(rows: np.ndarray) -> np.ndarray:
        multipliers, given = np.split(rows.T, [results])
        both = rows.T[: results + size].copy()
        stage_multipliers, work = np.split(both, [results])
        states = [given[:count]]
        for (_, _, when), (fraction, _, _) in pairwise(_STAGES):
            earlier = stage(loaded(work, given, states[-1], when)).T[:count]
            states.append(given[:count] + fraction * given[width] * earlier)
        gradient = np.zeros((width, len(rows)))
        gradient[:count] = multipliers[:count]
        from_later = np.zeros_like(states[0])
        for (fraction, weight, when), state in zip(_STAGES[::-1], states[::-1], strict=True):
            loaded(work, given, state, when)
            stage_multipliers[:] = weight * multipliers
            stage_multipliers[:count] += from_later
            of_stage = stage_adjoint(both.T).T * given[width]
            gradient += of_stage
            from_later = fraction * of_stage[:count]
        return gradient.T

    return forward, backward


def _with_gradients(levels: ca.SX, symbols: ca.SX) -> ca.SX:
    return ca.densify(ca.vertcat(levels, ca.vec(ca.jacobian(levels, symbols).T)))


def _second_derivatives(slopes: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Multipliers of the slopes, and their weighted sum's second derivative by each control."""
    seeds = ca.SX.sym("seed", slopes.numel())
    return seeds, ca.densify(ca.diag(ca.hessian(ca.dot(seeds, slopes), u)[0]))


def _factorised(jacobians: np.ndarray, width: float, tableau: np.ndarray) -> tuple:
    """The identity less the matrix whose block (i, j) is width * tableau[i, j] * jacobians[j]."""
    size = len(jacobians) * len(jacobians[0])
    transposed = np.einsum("ij,jab->jbia", -width * tableau, jacobians, order="C").reshape(size, size)
    transposed.flat[:: size + 1] += 1
    return lapack.dgetrf(transposed.T, overwrite_a=True)[:2]


def _mixed(matrix: np.ndarray, by_stage: np.ndarray) -> np.ndarray:
    """A matrix times the first axis of an array."""
    return (matrix @ by_stage.reshape(len(by_stage), -1)).reshape(len(matrix), *by_stage.shape[1:])


def _column(items: list[ca.SX], positions: Iterable[int]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *(items[k] for k in positions)))
