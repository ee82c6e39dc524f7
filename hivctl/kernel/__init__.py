"""CasADi functions as vector machine code, one lane per parameter set. No C compiler is needed."""

from hivctl.kernel._graph import OPERATIONS, Graph, UnsupportedError
from hivctl.kernel._integrate import integrator
from hivctl.kernel._map import vectorize

__all__ = ["OPERATIONS", "Graph", "UnsupportedError", "integrator", "vectorize"]
