"""Radau collocation on one mesh."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from hivctl.control._nlp import Block, build_solver, run
from hivctl.control._problem import Piece, Problem, inside, nearest
from hivctl.control._scales import Scales

_OPTIONS = {"ipopt.tol": 1e-9, "ipopt.acceptable_tol": 1e-7}
# The objective and the total violation of the constraints come before the constraints.
_AIMS = 2


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where IPOPT stopped. `failure` is empty at an optimum; `duals` has an entry for each row of the program."""

    failure: str
    objective: float
    schedule: np.ndarray
    states: np.ndarray
    violations: np.ndarray
    unknowns: np.ndarray
    duals: np.ndarray


class Collocation:
    """The unknowns are the states at `times`, the schedule, and two slacks for each constraint, all scaled.

    States marked in `logs` are held as logarithms, which keeps them positive and makes exponential growth linear.
    Each cell has a site at its start and one at each Radau node. The program's rows are the two aims, the
    equations of the nodes, the constraints (`owners` says whose each row is) and the schedule's own limits.
    """

    def __init__(
        self, problem: Problem, scales: Scales, mesh: np.ndarray, degree: int, logs: np.ndarray, iterations: int = 300
    ) -> None:
        self.problem, self.scales, self.mesh, self.degree, self.logs = problem, scales, mesh, degree, logs
        nodes = ca.collocation_points(degree, "radau")
        slopes, _, weights = ca.collocation_coeff(nodes)
        self.fractions, self.slopes, self.weights = np.array([0, *nodes]), slopes.full().T, weights.full().ravel()
        cells, count = len(mesh) - 1, len(problem.system.states)
        self.times = np.append(mesh[0], inside(mesh, self.fractions[1:]))
        self.sizes = np.where(logs, 1.0, scales.states(self.times))
        slacks = np.repeat(scales.rows[1:], 2)
        self._units = np.concatenate([self.sizes.ravel(), np.tile(scales.control, problem.shape[0]), slacks])
        self._ends = self.sizes.size, len(self._units) - len(slacks)
        self.sites = np.arange(cells * (degree + 1)).reshape(cells, degree + 1)
        self._gather = self._site_values()

        self._path_sites = {r: self._sites_of(row[0]) for r, row in enumerate(problem.rows) if problem.is_path(r)}
        repeats = [len(self._path_sites.get(row, [0])) for row in range(1, len(problem.rows))]
        self.equations = slice(_AIMS, _AIMS + cells * degree * count)
        self.owners = np.repeat(np.arange(1, len(problem.rows)), repeats)
        self.limits = slice(self.equations.stop, self.equations.stop + len(self.owners))
        own = abs(problem.linear[0]) @ self._units[slice(*self._ends)]
        # Multipliers are of order one when the aims grow with the number of cells.
        aims = np.array([scales.rows[0], 1]) / cells
        self.row_sizes = np.concatenate([aims, self.sizes[1:].ravel(), scales.rows[self.owners], own])
        self.blocks = [self._running(), *self._levels()]
        # A lost search can take seconds an iteration. A sound one needs about a hundredth of this time in all.
        limits = {"ipopt.max_iter": iterations, "ipopt.max_cpu_time": 10 + len(self._units) / 200}
        self._solver = build_solver(self._scaled(self._linear()), self.blocks, _AIMS, limits | _OPTIONS)

    def solve(
        self, times: np.ndarray, states: np.ndarray, schedule: np.ndarray, relaxed: Collection[int] = ()
    ) -> Attempt:
        """From a guess of the states at some times. If rows are `relaxed`, minimise their violation instead."""
        problem, (first, second) = self.problem, self._ends
        held = np.where(self.logs, np.log(np.maximum(states, 1e-12 * states[0] * self.logs + 1e-300)), states)
        guess = np.column_stack([np.interp(self.times, times, column) for column in held.T])
        lower, upper = np.zeros(len(self._units)), np.zeros(len(self._units))
        # A floor just below zero keeps IPOPT among meaningful states, and never binds at a solution.
        lower[:first] = np.where(self.scales.nonnegative & ~self.logs, -1e-3 * self.sizes, -np.inf).ravel()
        upper[:first] = np.inf
        lower[: guess.shape[1]] = upper[: guess.shape[1]] = held[0]
        lower[first:second], upper[first:second] = (np.tile(b, len(schedule)) for b in (problem.lower, problem.upper))
        upper[second:] = np.repeat([np.inf if row in relaxed else 0 for row in range(1, len(problem.rows))], 2)
        zeros, constants = np.zeros(self.equations.stop - _AIMS), problem.constants[self.owners]
        found, failure = run(
            self._solver,
            x0=np.concatenate([guess.ravel(), schedule.ravel(), lower[second:]]) / self._units,
            p=[1e-6, 1] if relaxed else [1, 0],
            lbx=lower / self._units,
            ubx=upper / self._units,
            lbg=np.r_[zeros, problem.floor[self.owners] - constants, problem.linear[1]] / self.row_sizes[_AIMS:],
            ubg=np.r_[zeros, problem.ceiling[self.owners] - constants, problem.linear[2]] / self.row_sizes[_AIMS:],
        )
        values = found["x"] * self._units
        path = values[:first].reshape(guess.shape)
        path[:, self.logs] = np.exp(path[:, self.logs].clip(max=700))
        return Attempt(
            failure,
            found["f"][0] * self.row_sizes[0] + problem.constants[0],
            values[first:second].reshape(problem.shape).clip(problem.lower, problem.upper),
            path,
            np.append(0, found["x"][second:].reshape(-1, 2).sum(axis=1)),
            found["x"],
            np.concatenate([[1, 0], found["lam_g"]]),
        )

    def _site_values(self) -> Any:
        """The matrix from the unknowns to the states and controls of every site."""
        problem, count, controls = self.problem, self.sizes.shape[1], len(self.problem.names)
        node = (self.sites - np.arange(len(self.sites))[:, None]).ravel()
        pick = sparse.eye(len(self.times), format="csr")[node]
        columns = [
            sparse.kron(pick, sparse.eye(count + controls, count), format="csr"),
            sparse.kron(
                problem.spread(self.mesh, self.fractions), sparse.eye(count + controls, controls, -count), "csr"
            ),
            sparse.csr_matrix((len(node) * (count + controls), len(self._units) - self._ends[1])),
        ]
        return sparse.hstack(columns, format="csr") @ sparse.diags(self._units)

    def _sites_of(self, piece: Piece) -> np.ndarray:
        """Where a level is read."""
        problem, first, last = self.problem, nearest(self.mesh, piece.start), nearest(self.mesh, piece.until)
        if piece.kind == "final":
            return np.array([self.sites[last - 1, -1] if last else 0])
        chosen, level = np.zeros(self.sites.shape, dtype=bool), problem.levels[piece.index]
        chosen[first:last, 1:] = True
        if mixed := ca.depends_on(level, problem.u):
            chosen[first:last, 0] = problem.kind == "step" and np.isin(self.mesh[first:last], problem.knots)
        chosen[first, 0] = mixed or first > 0  # Nothing can change the state at the very start.
        return self.sites[chosen]

    def _block(self, results: ca.SX, sites: np.ndarray, entries: list[tuple[Any, Any, Any]]) -> Block:
        """`entries` are (rows, positions among the results of all sites, weights)."""
        system = self.problem.system
        symbols = ca.vertcat(system.x, self.problem.u)
        rows, columns, weights = np.hstack([np.reshape(np.broadcast_arrays(*entry), (3, -1)) for entry in entries])
        rows, shape = rows.astype(int), (len(self.row_sizes), len(sites) * results.numel())
        scatter = sparse.csr_matrix((weights / self.row_sizes[rows], (rows, columns.astype(int))), shape)
        gather = self._gather[(sites[:, None] * symbols.numel() + np.arange(symbols.numel())).ravel()]
        times = inside(self.mesh, self.fractions).ravel()[sites]
        results = ca.substitute(results, system.x, self._choose(ca.exp(system.x), system.x))
        return Block(symbols, system.t, ca.densify(results), times, gather, scatter)

    def _choose(self, as_log: ca.SX, plain: ca.SX) -> ca.SX:
        return ca.vertcat(*(as_log[k] if log else plain[k] for k, log in enumerate(self.logs)))

    def _rows_of(self, row: int) -> np.ndarray:
        return self.limits.start + np.flatnonzero(self.owners == row) if row else np.array([0])

    def _running(self) -> Block:
        problem, count = self.problem, self.sizes.shape[1]
        system = problem.system
        results = ca.vertcat(self._choose(system.rhs / system.x, system.rhs), *problem.rates)
        place = np.arange((len(self.times) - 1) * results.numel()).reshape(len(self.sites), self.degree, -1)
        widths, equations = np.diff(self.mesh)[:, None], np.arange(self.equations.start, self.equations.stop)
        entries = [(equations.reshape(-1, self.degree, count), place[..., :count], -widths[..., None])]
        for row, pieces in enumerate(problem.rows):
            for piece in (piece for piece in pieces if piece.kind == "integral"):
                cells = slice(nearest(self.mesh, piece.start), nearest(self.mesh, piece.until))
                weights = piece.weight * widths[cells] * self.weights
                entries.append((self._rows_of(row), place[cells, :, count + piece.index], weights))
        return self._block(results, self.sites[:, 1:].ravel(), entries)

    def _levels(self) -> list[Block]:
        blocks = []
        for index, level in enumerate(self.problem.levels):
            uses = [
                (self._rows_of(row), self._sites_of(piece), piece.weight)
                for row, pieces in enumerate(self.problem.rows)
                for piece in pieces
                if piece.kind != "integral" and piece.index == index
            ]
            sites = np.unique(np.concatenate([use[1] for use in uses]))
            entries = [(rows, np.searchsorted(sites, where), weight) for rows, where, weight in uses]
            blocks.append(self._block(level, sites, entries))
        return blocks

    def _linear(self) -> Any:
        count, nodes, slacks = self.sizes.shape[1], len(self.times) - 1, self._units[self._ends[1] :]
        cells = sparse.eye(len(self.sites))
        within = sparse.hstack([sparse.csr_matrix((nodes, 1)), sparse.kron(cells, self.slopes[:, 1:])])
        from_start = sparse.kron(cells, self.slopes[:, :1]) @ sparse.eye(nodes + 1, format="csr")[: -1 : self.degree]
        owners = sparse.csr_matrix(np.eye(len(self.problem.rows))[self.owners, 1:])
        return sparse.bmat(
            [
                [None, None, sparse.csr_matrix(np.vstack([0 * slacks, 1 / slacks]))],
                [sparse.kron(within + from_start, sparse.eye(count), format="csr"), None, None],
                [None, None, sparse.kron(owners, [[1, -1]], format="csr")],
                [None, self.problem.linear[0], None],
            ]
        )

    def _scaled(self, rows: Any) -> Any:
        return sparse.csr_matrix(sparse.diags(1 / self.row_sizes) @ rows @ sparse.diags(self._units))
