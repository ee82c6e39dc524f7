"""R0, equilibria, stability, bifurcation and sensitivity, derived from any model's flows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hivctl.analysis._analysis import Analysis, analyze, main_parameters, proofs, span_around
from hivctl.analysis._bifurcation import Bifurcation, bifurcation
from hivctl.analysis._diagram import diagram
from hivctl.analysis._display import MOST_LISTED, is_large, typical_stratum
from hivctl.analysis._effective import effective_number, effective_numbers
from hivctl.analysis._numerics import with_progress
from hivctl.analysis._reproduction import reproduction_numbers
from hivctl.analysis._sensitivity import Sensitivity
from hivctl.analysis._stability import Equilibrium
from hivctl.analysis._summary import equilibrium_table, main_equilibria, parts_of_r0, strain_sentences

if TYPE_CHECKING:
    from hivctl.analysis._equations import equations
    from hivctl.analysis._formulas import Symbolic
    from hivctl.analysis._lyapunov import Lyapunov

# Their modules import SymPy, which is slow, so each loads on first use.
_NEED_SYMPY = {"Lyapunov": "_lyapunov", "Symbolic": "_formulas", "equations": "_equations"}

__all__ = [
    "MOST_LISTED",
    "Analysis",
    "Bifurcation",
    "Equilibrium",
    "Lyapunov",
    "Sensitivity",
    "Symbolic",
    "analyze",
    "bifurcation",
    "diagram",
    "effective_number",
    "effective_numbers",
    "equations",
    "equilibrium_table",
    "is_large",
    "main_equilibria",
    "main_parameters",
    "parts_of_r0",
    "proofs",
    "reproduction_numbers",
    "span_around",
    "strain_sentences",
    "typical_stratum",
    "with_progress",
]


def __getattr__(name: str) -> Any:
    if name not in _NEED_SYMPY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_NEED_SYMPY[name]}"), name)
