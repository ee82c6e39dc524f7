"""What a collocation solution's multipliers say about the continuous problem."""

import casadi as ca
import numpy as np

from hivctl.control._collocation import Attempt, Collocation
from hivctl.control._problem import inside


def shadow_prices(program: Collocation, found: Attempt) -> np.ndarray:
    """For each constraint, the change in the objective per unit rise in its bound."""
    totals = np.bincount(program.owners, _duals(program, found)[program.limits], len(program.problem.rows))
    return -program.problem.sign * totals[1:]


def costates(program: Collocation, found: Attempt) -> np.ndarray:
    """The change in the objective per unit of each state (mesh time, state)."""
    count = found.states.shape[1]
    equations = _duals(program, found)[program.equations].reshape(-1, program.degree, count)
    last = np.zeros(count)
    for k, block in enumerate(program.blocks[1:], 1):
        if block.times[-1] == program.times[-1]:
            last += _gradients(program, found, k)[0][-1, :count]
    units = np.where(program.logs, np.maximum(found.states[:: program.degree], 1e-300), 1)
    return program.problem.sign * np.vstack([program.slopes[:, 0] @ equations, last]) / units


def residual(program: Collocation, found: Attempt) -> float:
    """How far the controls are from minimising the Hamiltonian at the nodes, from 0 to 1.

    It is the first-order gain from moving each control to the bound that the Hamiltonian's slope points to,
    as a share of that gain if the slope's terms did not cancel.
    """
    problem, count, nodes = program.problem, found.states.shape[1], program.times[1:]
    slope, gross = np.zeros((2, len(nodes), len(problem.names)))
    for k, block in enumerate(program.blocks):
        node = np.searchsorted(inside(program.mesh, program.fractions[1:]).ravel(), block.times)
        for total, part in zip((slope, gross), _gradients(program, found, k), strict=True):
            np.add.at(total, node, part[:, count:])
    controls, span = problem.spread(program.mesh, program.fractions[1:]) @ found.schedule, program.scales.control
    room = np.minimum(np.where(slope > 0, controls - problem.lower, problem.upper - controls), span)
    return float((np.abs(slope) * room).sum() / ((gross * span).sum() or 1))


def _duals(program: Collocation, found: Attempt) -> np.ndarray:
    """The multipliers without the scaling."""
    return found.duals * program.row_sizes[0] / program.row_sizes


def _gradients(program: Collocation, found: Attempt, index: int) -> tuple[np.ndarray, np.ndarray]:
    """One block's part of the Lagrangian's gradient (site, symbol), and the same with every term made positive."""
    block = program.blocks[index]
    seed, slopes = ca.SX.sym("seed", block.results.numel()), ca.jacobian(block.results, block.symbols).T
    seeds = (block.scatter.T @ found.duals).reshape(len(block.times), -1).T * program.row_sizes[0]
    both = block.mapped(ca.vertcat(slopes @ seed, ca.fabs(slopes) @ ca.fabs(seed)), found.unknowns, (seed, seeds))
    net, gross = np.hsplit(both.full().T, 2)
    return net, gross
