"""CasADi functions as vector machine code, one lane per parameter set. No C compiler is needed."""

from hivctl.kernel._graph import OPERATIONS, Graph, UnsupportedError
from hivctl.kernel._integrate import Equations, Solved, build_kernel
from hivctl.kernel._map import vectorize
from hivctl.kernel._mesh import Mesh, inset_for
from hivctl.kernel._plain import Formula
from hivctl.kernel._rk4 import RK4_FRACTIONS, RK4_WEIGHTS, rk4_change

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
