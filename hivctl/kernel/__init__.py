"""CasADi functions as vector machine code, one lane per parameter set. No C compiler is needed."""

from hivctl.kernel._graph import OPERATIONS, Formula, Graph, UnsupportedError
from hivctl.kernel._integrate import Equations, Solved, build_kernel
from hivctl.kernel._jit import vectorize
from hivctl.kernel._rk4 import RK4_FRACTIONS, RK4_WEIGHTS, Mesh, inset_for, rk4_change

__all__ = [
    "OPERATIONS",
    "RK4_FRACTIONS",
    "RK4_WEIGHTS",
    "Equations",
    "Formula",
    "Graph",
    "Mesh",
    "Solved",
    "UnsupportedError",
    "build_kernel",
    "inset_for",
    "rk4_change",
    "vectorize",
]
