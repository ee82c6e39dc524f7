"""Optimal control of any model: for one set of parameters, and over many draws."""

from hivctl.control._problem import InfeasibleError, Problem
from hivctl.control._shooting import DrawSolution, optimize_draws
from hivctl.control._solution import Solution, optimize
from hivctl.control._solve import Optimum, collocate
from hivctl.control._terms import Constraint, Term, always, final, integral, statistic, tail_mean

__all__ = [
    "Constraint",
    "DrawSolution",
    "InfeasibleError",
    "Optimum",
    "Problem",
    "Solution",
    "Term",
    "always",
    "collocate",
    "final",
    "integral",
    "optimize",
    "optimize_draws",
    "statistic",
    "tail_mean",
]
