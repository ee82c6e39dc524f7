"""A nonlinear program made of small functions repeated at many sites, and otherwise linear.

Derivatives are taken of each small function once and put together by sparse products, so setting up costs
almost nothing however fine the mesh is.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt.sb": "yes",
    "ipopt.print_level": 0,
    "ipopt.option_file_name": "",
    "ipopt.nlp_scaling_method": "none",
    "ipopt.mu_strategy": "adaptive",
    # This ordering copes with the dense row of an integral constraint.
    "ipopt.mumps_pivot_order": 6,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.bound_relax_factor": 0.0,
}


@dataclass(frozen=True, eq=False)
class Block:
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
        values = ca.reshape(matrix(self.gather) @ unknowns, -1, len(self.times))
        return function(values, self.times[None], *(value for _, value in extra))

    def diagonal(self, expression: ca.SX, unknowns: Any, *extra: tuple[ca.SX, Any]) -> Any:
        """A matrix expression at every site, down the diagonal."""
        pattern = ca.kron(ca.Sparsity.diag(len(self.times)), expression.sparsity())
        return ca.sparsity_cast(self.mapped(expression, unknowns, *extra), pattern)


def matrix(given: Any) -> ca.DM:
    """A SciPy sparse matrix as CasADi's."""
    columns = sparse.csc_matrix(given)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, ca.DM(columns.data.tolist()))


def build_solver(linear: Any, blocks: list[Block], aims: int, options: dict[str, Any]) -> ca.Function:
    """IPOPT for rows = linear @ unknowns + blocks. The parameters weigh the first `aims` rows as the objective."""
    count, width = linear.shape
    w, weights = ca.MX.sym("w", width), ca.MX.sym("weights", aims)
    sigma, duals = ca.MX.sym("sigma"), ca.MX.sym("duals", count - aims)
    top, rest = matrix(linear[:aims]), matrix(linear[aims:])
    f, g, gradient, jacobian = ca.dot(weights, top @ w), rest @ w, top.T @ weights, ca.MX(rest)
    hessian = ca.MX(width, width)
    for block in blocks:
        top, rest, gather = matrix(block.scatter[:aims]), matrix(block.scatter[aims:]), matrix(block.gather)
        values = ca.vec(block.mapped(block.results, w))
        f, g = f + ca.dot(weights, top @ values), g + rest @ values
        jacobian += rest @ block.diagonal(ca.jacobian(block.results, block.symbols), w) @ gather
        seed = ca.SX.sym("seed", block.results.numel())
        curvature, slope = ca.hessian(ca.dot(seed, block.results), block.symbols)
        own = ca.reshape(ca.densify(top.T @ weights), seed.numel(), -1)
        gradient += gather.T @ ca.vec(block.mapped(ca.densify(slope), w, (seed, own)))
        every = sigma * own + ca.reshape(ca.densify(rest.T @ duals), own.shape)
        hessian += gather.T @ block.diagonal(curvature, w, (seed, every)) @ gather
    derivatives = {
        "grad_f": ca.Function("grad_f", [w, weights], [f, ca.densify(gradient)]),
        "jac_g": ca.Function("jac_g", [w, weights], [ca.densify(g), jacobian]),
        "hess_lag": ca.Function("hess_lag", [w, weights, sigma, duals], [ca.triu(hessian)]),
    }
    program = {"x": w, "p": weights, "f": f, "g": ca.densify(g)}
    return ca.nlpsol("collocation", "ipopt", program, IPOPT | derivatives | options)


def run(solver: ca.Function, **arguments: Any) -> tuple[dict[str, np.ndarray], str]:
    """IPOPT's result, and why it failed or "" if it did not."""
    found = {name: value.full().ravel() for name, value in solver(**arguments).items()}
    status = solver.stats()["return_status"]
    if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
        raise KeyboardInterrupt  # CasADi swallows the one that the user sent.
    solved = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
    return found, "" if solved else status.replace("_", " ").lower()
