"""Direct collocation: one sparse nonlinear program for IPOPT, in which the states and the schedule are all unknowns."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.interpolate import PchipInterpolator

from hivctl.control._problem import Piece, Problem, inside, nearest
from hivctl.control._simulation import Candidate, Scales, Trajectory
from hivctl.control._sweep import entries

# The objective and the total violation of the constraints come before the constraints.
_AIMS = 2
# While the violation of constraints is minimised, this much of the objective stays, to choose among equals.
_TIE_BREAK = 1e-6

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.sb": "yes",
    "ipopt.print_level": 0,
    "ipopt.option_file_name": "",
    "ipopt.nlp_scaling_method": "none",
    "ipopt.mu_strategy": "adaptive",
    "ipopt.acceptable_tol": 1e-6,
    "ipopt.min_refinement_steps": 0,
    "ipopt.mumps_mem_percent": 50,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.bound_relax_factor": 0.0,
}
# MUMPS's orderings that cope with the dense row of an integral constraint. METIS takes longer to find, and from about
# so many states gives much sparser factors.
_METIS = 5
_QAMD = 6
_METIS_STATES = 9
# By default IPOPT begins by pulling the controls away from their bounds, and so may leave the start's valley.
_WARM_START = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_oracle": "probing",
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_bound_frac": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_frac": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}


@dataclass(eq=False)
class Collocation:
    """IPOPT on all the equations of Radau collocation at once. States marked in `logs` are held as logarithms.

    It converges in few iterations even where controls jump or paths are constrained, but each costs the cube of the
    number of states. `callback` is called after each.
    """

    name = "collocation"

    scales: Scales
    degree: int
    logs: np.ndarray
    tolerance: float
    iterations: int
    callback: Callable[[], object]
    _latest: "_Transcription | None" = None

    @property
    def order(self) -> int:
        return 2 * self.degree - 1

    def solve(self, problem: Problem, mesh: np.ndarray, start: Trajectory, relaxed: Collection[int] = ()) -> Candidate:
        """Solve on a mesh. If some rows are `relaxed`, minimise their violation instead."""
        if self._latest is None or self._latest.mesh is not mesh:
            self._latest = _Transcription(problem, self.scales, mesh, self.degree, self.logs)
        options = {
            "ipopt.tol": self.tolerance,
            "ipopt.constr_viol_tol": self.tolerance / 10,
            "ipopt.max_iter": self.iterations,
            "ipopt.mumps_pivot_order": _METIS if problem.x.numel() >= _METIS_STATES else _QAMD,
        }
        return self._latest.solve(start, relaxed, options, self.callback)


class _Transcription:
    """The unknowns are the states at `times`, the schedule, and two slacks for each constraint, all scaled.

    Logarithms keep states positive and make exponential growth linear. Each cell has a site at its start and one at
    each Radau node. The program's rows are the two aims, the equations of the nodes, the constraints (`owners` says
    whose each row is) and the schedule's own limits.
    """

    def __init__(self, problem: Problem, scales: Scales, mesh: np.ndarray, degree: int, logs: np.ndarray) -> None:
        self.problem = problem
        self.scales = scales
        self.mesh = mesh
        self.degree = degree
        self.logs = logs
        self.count = problem.x.numel()
        cells = len(mesh) - 1
        nodes = ca.collocation_points(degree, "radau")
        slopes, _, weights = ca.collocation_coeff(nodes)
        self.fractions = np.array([0, *nodes])
        self.slopes = slopes.full().T
        self.weights = weights.full().ravel()
        self.times = np.append(mesh[0], inside(mesh, self.fractions[1:]))
        self.sites = np.arange(cells * (degree + 1)).reshape(cells, degree + 1)

        self.sizes = np.where(logs, 1.0, scales.states(self.times))
        slack_sizes = np.repeat(scales.rows[1:], 2)
        self._units = np.concatenate([self.sizes.ravel(), np.tile(scales.control, problem.shape[0]), slack_sizes])
        self._states = slice(0, self.sizes.size)
        self._schedule = slice(self._states.stop, len(self._units) - len(slack_sizes))
        self._slacks = slice(self._schedule.stop, len(self._units))
        self._gather = self._site_values()

        self._path_sites = {r: self._sites_of(row[0]) for r, row in enumerate(problem.rows) if problem.is_path(r)}
        repeats = [len(self._path_sites.get(row, [0])) for row in range(1, len(problem.rows))]
        self.owners = np.repeat(np.arange(1, len(problem.rows)), repeats)
        self.equations = slice(_AIMS, _AIMS + cells * degree * self.count)
        self.limits = slice(self.equations.stop, self.equations.stop + len(self.owners))
        # Multipliers are of order one when the aims grow with the number of cells.
        aims = np.array([scales.rows[0], 1]) / cells
        own = abs(problem.linear[0]) @ self._units[self._schedule]
        self.row_sizes = np.concatenate([aims, self.sizes[1:].ravel(), scales.rows[self.owners], own])

        self._level_blocks = self._levels()
        linear = sparse.csr_matrix(sparse.diags(1 / self.row_sizes) @ self._linear() @ sparse.diags(self._units))
        self._ipopt = _Ipopt(linear, [self._running(), *self._level_blocks], _AIMS)

    def solve(
        self, start: Trajectory, relaxed: Collection[int], options: dict[str, Any], callback: Callable[[], object]
    ) -> Candidate:
        problem = self.problem
        positive = np.maximum(start.states, 1e-12 * start.states[0] * self.logs + 1e-300)
        held = np.where(self.logs, np.log(np.where(start.states > 0, start.states, positive)), start.states)
        path = _interpolated(start.mesh, held, self.times)
        lower, upper = self._bounds(held[0], relaxed)
        zeros = np.zeros(self.equations.stop - _AIMS)
        constants = problem.constants[self.owners]
        arguments = {
            "x0": np.concatenate([path.ravel(), start.schedule.ravel(), lower[self._slacks]]) / self._units,
            "p": [_TIE_BREAK, 1] if relaxed else [1, 0],
            "lbx": lower / self._units,
            "ubx": upper / self._units,
            "lbg": np.r_[zeros, problem.floor[self.owners] - constants, problem.linear[1]] / self.row_sizes[_AIMS:],
            "ubg": np.r_[zeros, problem.ceiling[self.owners] - constants, problem.linear[2]] / self.row_sizes[_AIMS:],
        }
        if isinstance(start, Candidate) and not relaxed:
            duals = self._duals(start)
            of_bounds = np.zeros(len(self._units))
            of_bounds[self._schedule] = -self._ipopt.gradient(arguments["x0"], duals)[self._schedule]
            options = options | _WARM_START
            arguments |= {"lam_g0": duals[_AIMS:], "lam_x0": of_bounds}
        return self._candidate(*self._ipopt(arguments, options, callback))

    def _duals(self, start: Candidate) -> np.ndarray:
        """The scaled multipliers of the rows. A node's is its costate times its weight (the covector mapping)."""
        costates = _interpolated(start.mesh, start.costates * np.where(self.logs, start.states, 1), self.times[1:])
        duals = np.zeros(len(self.row_sizes))
        duals[0] = 1
        duals[self.equations] = -(costates * np.tile(self.weights, len(self.sites))[:, None]).ravel()
        duals[self.limits] = start.multipliers[self.owners]
        for row, sites in self._path_sites.items():
            so_far = np.append(0, np.cumsum(start.path_multipliers[row]))
            times = inside(self.mesh, self.fractions).ravel()[sites]
            duals[self._rows_of(row)] = np.diff(np.interp(times, start.mesh, so_far), prepend=0)
        if len(start.linear_multipliers) == len(duals) - self.limits.stop:
            duals[self.limits.stop :] = start.linear_multipliers
        return duals * self.row_sizes / self.row_sizes[0]

    def _bounds(self, first: np.ndarray, relaxed: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        lower = np.zeros(len(self._units))
        upper = np.zeros(len(self._units))
        # A floor just below zero keeps IPOPT among meaningful states, and never binds at a solution.
        lower[self._states] = np.where(self.scales.nonnegative & ~self.logs, -1e-3 * self.sizes, -np.inf).ravel()
        upper[self._states] = np.inf
        lower[: self.count] = upper[: self.count] = first
        lower[self._schedule] = np.tile(problem.lower, problem.shape[0])
        upper[self._schedule] = np.tile(problem.upper, problem.shape[0])
        upper[self._slacks] = np.repeat([np.inf if row in relaxed else 0 for row in range(1, len(problem.rows))], 2)
        return lower, upper

    def _candidate(self, result: dict[str, np.ndarray], failure: str) -> Candidate:
        problem = self.problem
        values = result["x"] * self._units
        path = values[self._states].reshape(-1, self.count)
        path[:, self.logs] = np.exp(path[:, self.logs].clip(max=700))
        schedule = values[self._schedule].reshape(problem.shape).clip(problem.lower, problem.upper)
        scaled_duals = np.concatenate([[1, 0], result["lam_g"]]) * self.row_sizes[0]
        duals = scaled_duals / self.row_sizes
        multipliers = np.bincount(self.owners, duals[self.limits], len(problem.rows)).astype(float)
        multipliers[0] = 1
        path_multipliers = np.zeros((len(problem.rows), len(self.sites)))
        for row, sites in self._path_sites.items():
            np.add.at(path_multipliers[row], sites // (self.degree + 1), duals[self._rows_of(row)])

        # A cell's equations hold the state at its start, and their multipliers add up to its costate there.
        at_starts = self.slopes[:, 0] @ duals[self.equations].reshape(-1, self.degree, self.count)
        at_end = np.zeros(self.count)
        for block in self._level_blocks:
            if block.times[-1] == self.times[-1]:
                at_end += block.gradients(result["x"], scaled_duals)[-1, : self.count]
        states = path[:: self.degree]
        with np.errstate(over="ignore"):
            costates = np.vstack([at_starts, at_end]) / np.where(self.logs, np.maximum(states, 1e-300), 1)
        return Candidate(
            failure=failure,
            objective=result["f"][0] * self.row_sizes[0] + problem.constants[0],
            schedule=schedule,
            mesh=self.mesh,
            states=states,
            costates=costates,
            multipliers=multipliers,
            path_multipliers=path_multipliers,
            violations=np.append(0, result["x"][self._slacks].reshape(-1, 2).sum(axis=1)),
            linear_multipliers=duals[self.limits.stop :],
        )

    def _site_values(self) -> Any:
        """The matrix from the unknowns to the states and controls of every site."""
        controls = self.problem.u.numel()
        width = self.count + controls
        node = (self.sites - np.arange(len(self.sites))[:, None]).ravel()
        pick = sparse.eye(len(self.times), format="csr")[node]
        spread = self.problem.spread(self.mesh, self.fractions)
        columns = [
            sparse.kron(pick, sparse.eye(width, self.count), format="csr"),
            sparse.kron(spread, sparse.eye(width, controls, -self.count), format="csr"),
            sparse.csr_matrix((len(node) * width, len(self._units[self._slacks]))),
        ]
        return sparse.hstack(columns, format="csr") @ sparse.diags(self._units)

    def _sites_of(self, piece: Piece) -> np.ndarray:
        """Where a level is read."""
        problem = self.problem
        first = nearest(self.mesh, piece.start)
        last = nearest(self.mesh, piece.until)
        if piece.kind == "final":
            return np.array([self.sites[last - 1, -1] if last else 0])
        chosen = np.zeros(self.sites.shape, dtype=bool)
        chosen[first:last, 1:] = True
        chosen[first:last, 0] = problem.may_jump(piece, self.mesh[first:last])
        return self.sites[chosen]

    def _block(self, results: ca.SX, sites: np.ndarray, weighted: list[tuple[Any, Any, Any]]) -> "_NodeTerms":
        """`weighted` has blocks of (rows, positions among the results of all sites, weights)."""
        problem = self.problem
        symbols = ca.vertcat(problem.x, problem.u)
        rows, columns, weights = entries(weighted, 3)
        shape = len(self.row_sizes), len(sites) * results.numel()
        scatter = sparse.csr_matrix((weights / self.row_sizes[rows], (rows, columns)), shape)
        gather = self._gather[(sites[:, None] * symbols.numel() + np.arange(symbols.numel())).ravel()]
        times = inside(self.mesh, self.fractions).ravel()[sites]
        results = ca.substitute(results, problem.x, self._choose(ca.exp(problem.x), problem.x))
        return _NodeTerms(symbols, problem.t, ca.densify(results), times, gather, scatter)

    def _choose(self, as_log: ca.SX, plain: ca.SX) -> ca.SX:
        return ca.vertcat(*(as_log[k] if log else plain[k] for k, log in enumerate(self.logs)))

    def _rows_of(self, row: int) -> np.ndarray:
        return self.limits.start + np.flatnonzero(self.owners == row) if row else np.array([0])

    def _running(self) -> "_NodeTerms":
        """The slopes and the rates, at every node."""
        problem = self.problem
        results = ca.vertcat(self._choose(problem.rhs / problem.x, problem.rhs), *problem.rates)
        place = np.arange((len(self.times) - 1) * results.numel()).reshape(len(self.sites), self.degree, -1)
        widths = np.diff(self.mesh)[:, None]
        equations = np.arange(self.equations.start, self.equations.stop).reshape(-1, self.degree, self.count)
        weighted = [(equations, place[..., : self.count], -widths[..., None])]
        for row, pieces in enumerate(problem.rows):
            for piece in pieces:
                if piece.kind == "integral":
                    cells = slice(nearest(self.mesh, piece.start), nearest(self.mesh, piece.until))
                    weights = piece.weight * widths[cells] * self.weights
                    weighted.append((self._rows_of(row), place[cells, :, self.count + piece.index], weights))
        return self._block(results, self.sites[:, 1:].ravel(), weighted)

    def _levels(self) -> list["_NodeTerms"]:
        """Each level, at the sites where any row reads it."""
        blocks = []
        for index, level in enumerate(self.problem.levels):
            uses = [
                (self._rows_of(row), self._sites_of(piece), piece.weight)
                for row, pieces in enumerate(self.problem.rows)
                for piece in pieces
                if piece.kind != "integral" and piece.index == index
            ]
            sites = np.unique(np.concatenate([where for _, where, _ in uses]))
            weighted = [(rows, np.searchsorted(sites, where), weight) for rows, where, weight in uses]
            blocks.append(self._block(level, sites, weighted))
        return blocks

    def _linear(self) -> Any:
        """The rows' linear parts: the polynomials' slopes, the slacks and the schedule's own limits."""
        nodes = len(self.times) - 1
        cells = sparse.eye(len(self.sites))
        within = sparse.hstack([sparse.csr_matrix((nodes, 1)), sparse.kron(cells, self.slopes[:, 1:])])
        from_start = sparse.kron(cells, self.slopes[:, :1]) @ sparse.eye(nodes + 1, format="csr")[: -1 : self.degree]
        owners = sparse.csr_matrix(np.eye(len(self.problem.rows))[self.owners, 1:])
        slacks = self._units[self._slacks]
        return sparse.bmat(
            [
                [None, None, sparse.csr_matrix(np.vstack([np.zeros_like(slacks), 1 / slacks]))],
                [sparse.kron(within + from_start, sparse.eye(self.count), format="csr"), None, None],
                [None, None, sparse.kron(owners, [[1, -1]], format="csr")],
                [None, self.problem.linear[0], None],
            ]
        )


@dataclass(frozen=True, eq=False)
class _NodeTerms:
    """`results` as a function of `symbols` and `clock`, at each of `times`.

    `gather` turns the unknowns into the symbols, site after site; `scatter` adds the results to the rows.
    """

    symbols: ca.SX
    clock: ca.SX
    results: ca.SX
    times: np.ndarray
    gather: Any
    scatter: Any

    def mapped(self, expression: ca.SX, unknowns: Any, *extra: tuple[ca.SX, Any]) -> Any:
        """An expression at every site, side by side."""
        inputs = [self.symbols, self.clock, *(symbol for symbol, _ in extra)]
        function = ca.Function("site", inputs, [expression], {"cse": True}).map(len(self.times))
        values = ca.reshape(_matrix(self.gather) @ unknowns, -1, len(self.times))
        return function(values, self.times[None], *(value for _, value in extra))

    def diagonal(self, expression: ca.SX, unknowns: Any, *extra: tuple[ca.SX, Any]) -> Any:
        """A matrix expression at every site, down the diagonal."""
        pattern = ca.kron(ca.Sparsity.diag(len(self.times)), expression.sparsity())
        return ca.sparsity_cast(self.mapped(expression, unknowns, *extra), pattern)

    def gradients(self, unknowns: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """This block's part of the gradient (site, symbol) of the rows' weighted sum."""
        seed = ca.SX.sym("seed", self.results.numel())
        seeds = (self.scatter.T @ duals).reshape(len(self.times), -1).T
        gradient = ca.gradient(ca.dot(seed, self.results), self.symbols)
        return self.mapped(gradient, unknowns, (seed, seeds)).full().T


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _interpolated(mesh: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """By cubics that never overshoot, as they might after a stiff start."""
    return PchipInterpolator(mesh, np.nan_to_num(values, posinf=0, neginf=0))(times)


def _matrix(given: Any) -> ca.DM:
    """A SciPy sparse matrix as CasADi's."""
    columns = sparse.csc_matrix(given)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, ca.DM(columns.data.tolist()))


class _Ipopt:
    """IPOPT for rows = linear @ unknowns + blocks. Its parameters weigh the first `aims` rows as the objective.

    Derivatives are taken of each block's small function once and put together by sparse products, so setting up costs
    little however fine the mesh is.
    """

    def __init__(self, linear: Any, blocks: list[_NodeTerms], aims: int) -> None:
        self._linear = linear
        self._blocks = blocks
        self._program, self._derivatives = _program(linear, blocks, aims)

    def gradient(self, unknowns: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """Of the rows' weighted sum."""
        parts = (block.gather.T @ block.gradients(unknowns, duals).ravel() for block in self._blocks)
        return np.nan_to_num(self._linear.T @ duals + sum(parts))

    def __call__(
        self, arguments: dict[str, Any], options: dict[str, Any], callback: Callable[[], object]
    ) -> tuple[dict[str, np.ndarray], str]:
        """IPOPT's result, and why it failed or "" if it did not."""
        relay = _Callback(callback)
        options = _OPTIONS | self._derivatives | options | {"iteration_callback": relay}
        solver = ca.nlpsol("collocation", "ipopt", self._program, options)
        result = {name: value.full().ravel() for name, value in solver(**arguments).items()}
        status = solver.stats()["return_status"]
        if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            raise relay.raised or KeyboardInterrupt  # CasADi swallows the one that the user sent.
        solved = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        return result, "" if solved else status.replace("_", " ").lower()


class _Callback(ca.Callback):
    """Calls a Python function from IPOPT, and keeps what it raises. It asks for none of the iterate."""

    def __init__(self, function: Callable[[], object]) -> None:
        super().__init__()
        self._function = function
        self.raised: BaseException | None = None
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: list[ca.DM]) -> list[int]:
        try:
            self._function()
        except BaseException as error:
            self.raised = error
            return [1]
        return [0]


def _program(linear: Any, blocks: list[_NodeTerms], aims: int) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The program and its exact first and second derivatives, under CasADi's names for them."""
    count, width = linear.shape
    unknowns = ca.MX.sym("unknowns", width)
    weights = ca.MX.sym("weights", aims)
    objective_factor = ca.MX.sym("sigma")
    duals = ca.MX.sym("duals", count - aims)

    to_aims = _matrix(linear[:aims])
    to_rows = _matrix(linear[aims:])
    objective = ca.dot(weights, to_aims @ unknowns)
    rows = to_rows @ unknowns
    gradient = to_aims.T @ weights
    jacobian = ca.MX(to_rows)
    hessian = ca.MX(width, width)
    for block in blocks:
        to_aims = _matrix(block.scatter[:aims])
        to_rows = _matrix(block.scatter[aims:])
        gather = _matrix(block.gather)
        values = ca.vec(block.mapped(block.results, unknowns))
        objective += ca.dot(weights, to_aims @ values)
        rows += to_rows @ values
        jacobian += to_rows @ block.diagonal(ca.jacobian(block.results, block.symbols), unknowns) @ gather

        seed = ca.SX.sym("seed", block.results.numel())
        curvature, slope = ca.hessian(ca.dot(seed, block.results), block.symbols)
        aim_seeds = ca.reshape(ca.densify(to_aims.T @ weights), seed.numel(), -1)
        gradient += gather.T @ ca.vec(block.mapped(ca.densify(slope), unknowns, (seed, aim_seeds)))
        all_seeds = objective_factor * aim_seeds + ca.reshape(ca.densify(to_rows.T @ duals), aim_seeds.shape)
        hessian += gather.T @ block.diagonal(curvature, unknowns, (seed, all_seeds)) @ gather
    derivatives = {
        "grad_f": ca.Function("grad_f", [unknowns, weights], [objective, ca.densify(gradient)]),
        "jac_g": ca.Function("jac_g", [unknowns, weights], [ca.densify(rows), jacobian]),
        "hess_lag": ca.Function("hess_lag", [unknowns, weights, objective_factor, duals], [ca.triu(hessian)]),
    }
    return {"x": unknowns, "p": weights, "f": objective, "g": ca.densify(rows)}, derivatives
