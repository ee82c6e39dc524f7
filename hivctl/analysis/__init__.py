"""R0, equilibria, stability, bifurcation and sensitivity, derived from any model's flows."""

from hivctl.analysis._analysis import Analysis, analyze
from hivctl.analysis._bifurcation import Bifurcation, bifurcation
from hivctl.analysis._diagram import diagram
from hivctl.analysis._effective import effective_number, effective_numbers, next_generation
from hivctl.analysis._equations import equations
from hivctl.analysis._reproduction import reproduction_numbers
from hivctl.analysis._text import bifurcation_sentences, elasticity_table, equilibrium_table, verdict

__all__ = [
    "Analysis",
    "Bifurcation",
    "analyze",
    "bifurcation",
    "bifurcation_sentences",
    "diagram",
    "effective_number",
    "effective_numbers",
    "elasticity_table",
    "equations",
    "equilibrium_table",
    "next_generation",
    "reproduction_numbers",
    "verdict",
]
