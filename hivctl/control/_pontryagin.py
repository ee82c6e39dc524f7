"""How far a schedule is from meeting Pontryagin's minimum principle, and the switches of bang-bang controls."""

from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from hivctl.control._problem import Problem, divided, inside, nearest
from hivctl.control._simulation import Candidate, Mapped, Scales

_START = np.array([0.0])
# With several constraints on the controls at one time, their multipliers are improved in turn, this many times.
_PASSES = 3
# A control is at a bound if it is within this share of its range.
_AT_BOUND = 1e-3
# A switch takes a control from one bound to the other within so many intervals.
_LONGEST_SWITCH = 3
# Each refinement of a switch cuts its intervals into so many.
_SWITCH_PIECES = 8


def pontryagin_residual(problem: Problem, scales: Scales, candidate: Candidate) -> float:
    """How far the controls are from minimising the Hamiltonian at the start of each cell, from 0 to 1.

    It is the first-order gain from moving the controls as far as their bounds and the constraints on them allow,
    as a share of that gain if the terms of the Hamiltonian's slope did not cancel. The gain is the value of a small
    linear program at each time, and is candidate through its dual: the least that any multipliers leave.
    """
    count = len(problem.names)
    widths = np.diff(candidate.mesh)
    controls = problem.spread(candidate.mesh, _START) @ candidate.schedule
    sites = candidate.states[:-1], controls, inside(candidate.mesh, _START)
    slope, gross = _hamiltonian_slopes(problem, candidate, sites)
    span = scales.control[:count]
    room_below = np.minimum(controls - problem.lower, scales.control)[:, :count]
    room_above = np.minimum(problem.upper - controls, scales.control)[:, :count]

    def gain(slopes: np.ndarray) -> np.ndarray:
        return (np.abs(slopes) * np.where(slopes > 0, room_below, room_above)).sum(axis=-1)

    limits = _mixed_limits(problem, candidate, sites)
    multipliers = np.zeros((len(limits), len(widths)))
    for _ in range(_PASSES):
        for multiplier, (slack, normal) in zip(multipliers, limits, strict=True):
            # The gain is piecewise linear in the multiplier, and so least at zero or where it cancels a slope.
            others = slope - multiplier[:, None] * normal
            cancelling = np.divide(-others, normal, out=np.zeros_like(normal), where=normal != 0)
            options = np.vstack([np.zeros(len(widths)), cancelling.T.clip(0)])
            left = gain(others + options[..., None] * normal) + options * slack
            multiplier[:] = options[left.argmin(axis=0), np.arange(len(widths))]
            slope = others + multiplier[:, None] * normal
    total = gain(slope) + sum(multiplier * slack for multiplier, (slack, _) in zip(multipliers, limits, strict=True))
    return float(widths @ total / (widths @ gross @ span or 1))


def switch_knots(problem: Problem, schedule: np.ndarray) -> np.ndarray:
    """Further knots within each switch. A switching time seldom falls on the grid, and a ramp is a poor jump."""
    knots = [np.empty(0)]
    for control in range(len(problem.names)):
        for before, after in pairwise(_bang_arcs(problem, schedule, control)):
            if _is_switch(before, after):
                knots.append(divided(problem.knots[before.last : after.first + 1], _SWITCH_PIECES))
    return np.concatenate(knots)


def with_an_arc_removed(problem: Problem, schedule: np.ndarray) -> list[np.ndarray]:
    """Schedules in which a bang-bang control leaves out one of its excursions from a bound, the shortest first.

    Such problems have a local optimum for many sequences of arcs, and no small step leads from one to another.
    """
    shares = problem.knot_shares()
    variants = []
    for control in range(len(problem.names)):
        arcs = _bang_arcs(problem, schedule, control)
        if not any(_is_switch(*pair) for pair in pairwise(arcs)):
            continue
        for bound in (problem.lower[control], problem.upper[control]):
            for before, after in pairwise(arc for arc in arcs if arc.bound == bound):
                between = slice(before.last + 1, after.first)
                variant = schedule.copy()
                variant[between, control] = bound
                variants.append((shares[between].sum(), variant))
    return [variant for _, variant in sorted(variants, key=lambda pair: pair[0])]


class _Arc(NamedTuple):
    """A control stays at a `bound` from its `first` knot to its `last`."""

    bound: float
    first: int
    last: int


def _bang_arcs(problem: Problem, schedule: np.ndarray, control: int) -> list[_Arc]:
    """In order of time. A control with an infinite or empty range has none."""
    bounds = problem.lower[control], problem.upper[control]
    if not 0 < (span := bounds[1] - bounds[0]) < np.inf:
        return []
    arcs = []
    for bound in bounds:
        changes = np.diff(np.abs(schedule[:, control] - bound) <= _AT_BOUND * span, prepend=False, append=False)
        arcs += [_Arc(bound, first, stop - 1) for first, stop in np.flatnonzero(changes).reshape(-1, 2)]
    return sorted(arcs, key=lambda arc: arc.first)


def _is_switch(before: _Arc, after: _Arc) -> bool:
    return before.bound != after.bound and after.first - before.last <= _LONGEST_SWITCH


def _hamiltonian_slopes(problem: Problem, candidate: Candidate, sites: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """The Hamiltonian's slope (cell, control), and the same with every term made positive."""
    weights = np.zeros((len(candidate.mesh) - 1, len(problem.rates)))
    for multiplier, pieces in zip(candidate.multipliers, problem.rows, strict=True):
        for piece in pieces:
            if piece.kind == "integral":
                cells = slice(nearest(candidate.mesh, piece.start), nearest(candidate.mesh, piece.until))
                weights[cells, piece.index] += multiplier * piece.weight
    x, u, t = problem.slopes.sx_in()
    terms = ca.jacobian(problem.slopes(x, u, t), u[: len(problem.names)]).T
    seeds = ca.SX.sym("seed", terms.size2())
    results = [ca.densify(terms @ seeds), ca.densify(ca.fabs(terms) @ ca.fabs(seeds))]
    slopes = Mapped(ca.Function("slopes", [x, u, t, seeds], results))
    return [
        np.nan_to_num(part, posinf=0, neginf=0)
        for part in slopes(*sites, np.hstack([candidate.costates[:-1], weights]))
    ]


def _mixed_limits(
    problem: Problem, candidate: Candidate, sites: tuple[np.ndarray, ...]
) -> list[tuple[np.ndarray, ...]]:
    """For each path constraint that holds a control: its slack (cell), and its outward normal (cell, control)."""
    limits: list[tuple[np.ndarray, ...]] = []
    for row, constraint in enumerate(problem.constraints, 1):
        if not problem.is_path(row) or not problem.is_mixed(piece := problem.rows[row][0]):
            continue
        side = 1 if constraint.relation == "<=" else -1
        excess = side * (problem.levels[piece.index] - constraint.bound)
        results = [excess, ca.densify(ca.gradient(excess, problem.u[: len(problem.names)]))]
        values, normals = Mapped(ca.Function("limit", [problem.x, problem.u, problem.t], results))(*sites)
        normals[: nearest(candidate.mesh, piece.start)] = 0
        normals[nearest(candidate.mesh, piece.until) :] = 0
        limits.append((np.maximum(-values[:, 0], 0), normals))
    return limits
