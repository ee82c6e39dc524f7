"""A Runge-Kutta step and its adjoint as vector machine code, one lane per draw."""

from functools import lru_cache

import casadi as ca

from hivctl.control._problem import Problem
from hivctl.kernel import vectorize


class Stepper:
    """Compiled functions of rows.

    What depends on neither state nor control is taken out of the step, to be tabulated once: `fixed` maps a draw
    to its constants, and `varying` maps (time, `timeless` of the draw) to what changes with time.
    `forward` maps (state, controls, width, constants, varying at the start, middle and end) to the next state and
    each rate's integral. `backward` takes multipliers of those results in front, and returns the state's and the
    controls'. `levels` maps (state, controls, time, draw) to each level and then each level's gradient.
    """

    def __init__(self, equations: ca.Function) -> None:
        x, u, t, p = equations.sx_in()
        first, slopes, levels = equations(x, u, t, p)
        slopes, names, parts = ca.extract_parametric(slopes, ca.vertcat(t, p), {"extract_trivial": True})
        moves = [ca.depends_on(part, t) for part in parts]
        constants, fixed = (_column(items, moves, False) for items in (names, parts))
        coefficients, varying = (_column(items, moves, True) for items in (names, parts))
        varying, inner, timeless = ca.extract_parametric(varying, p, {"extract_trivial": True})
        self.first = ca.Function("first", [t, p], [ca.densify(first)])
        self.fixed = ca.Function("fixed", [p], [ca.densify(fixed), ca.densify(ca.vertcat(ca.SX(0, 1), *timeless))])
        self.varying = vectorize(ca.vertcat(t, *inner), varying) if any(moves) else lambda rows: rows[:, :0]

        slope = ca.Function("slope", [x, u, constants, coefficients], [slopes], {"cse": True})
        width, at, count = ca.SX.sym("width"), ca.SX.sym("at", coefficients.numel(), 3), x.numel()
        k1 = slope(x, u, constants, at[:, 0])
        k2 = slope(x + width / 2 * k1[:count], u, constants, at[:, 1])
        k3 = slope(x + width / 2 * k2[:count], u, constants, at[:, 1])
        k4 = slope(x + width * k3[:count], u, constants, at[:, 2])
        results = ca.vertcat(x, ca.SX(slopes.numel() - count, 1)) + width / 6 * (k1 + k4 + 2 * (k2 + k3))
        given, seeds = ca.vertcat(x, u, width, constants, ca.vec(at)), ca.SX.sym("seed", results.numel())
        self.forward = vectorize(given, results)
        self.backward = vectorize(ca.vertcat(seeds, given), ca.gradient(ca.dot(seeds, results), ca.vertcat(x, u)))
        if levels.numel():
            gradients = ca.vec(ca.jacobian(levels, ca.vertcat(x, u)).T)
            self.levels = vectorize(ca.vertcat(x, u, t, p), ca.vertcat(levels, gradients))


def stepper(problem: Problem) -> Stepper:
    """Problems that differ only in their grids, weights and bounds share one compilation."""
    system = problem.system
    results = [system.x0, ca.vertcat(system.rhs, *problem.rates), ca.vertcat(ca.SX(0, 1), *problem.levels)]
    return _compiled(ca.Function("equations", [system.x, problem.u, system.t, problem.p], results).serialize())


@lru_cache(maxsize=8)
def _compiled(equations: str) -> Stepper:
    return Stepper(ca.Function.deserialize(equations))


def _column(items: list[ca.SX], flags: list[bool], wanted: bool) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *(item for item, flag in zip(items, flags, strict=True) if flag == wanted))
