"""Optimal control of any model: by collocation for one set of parameters, and over many draws."""

from hivctl.control._draws import DrawSolution, optimize_draws
from hivctl.control._optimize import collocate, optimize
from hivctl.control._problem import Problem
from hivctl.control._risk import statistic, tail_mean
from hivctl.control._solution import InfeasibleError, Solution
from hivctl.control._terms import Constraint, Term, always, final, integral

__all__ = [
    "Constraint",
    "DrawSolution",
    "InfeasibleError",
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
