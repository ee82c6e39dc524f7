"""R0, equilibria, stability, bifurcation and sensitivity, derived from any model's flows."""

from hivctl.analysis._analysis import Analysis, proofs, restore, stored
from hivctl.analysis._analyze import analyze
from hivctl.analysis._bifurcation import Bifurcation
from hivctl.analysis._branches import bifurcation
from hivctl.analysis._diagram import diagram
from hivctl.analysis._effective import effective_number, effective_numbers, next_generation
from hivctl.analysis._equations import equations, typical_stratum
from hivctl.analysis._equilibrium import Equilibrium
from hivctl.analysis._main_parameters import main_parameters, span_around
from hivctl.analysis._progress import with_progress
from hivctl.analysis._reproduction import reproduction_numbers
from hivctl.analysis._strata import MOST_LISTED, is_large
from hivctl.analysis._summary import elasticity_table, equilibrium_table, main_equilibria, parts_of_r0, strain_sentences

__all__ = [
    "MOST_LISTED",
    "Analysis",
    "Bifurcation",
    "Equilibrium",
    "analyze",
    "bifurcation",
    "diagram",
    "effective_number",
    "effective_numbers",
    "elasticity_table",
    "equations",
    "equilibrium_table",
    "is_large",
    "main_equilibria",
    "main_parameters",
    "next_generation",
    "parts_of_r0",
    "proofs",
    "reproduction_numbers",
    "restore",
    "span_around",
    "stored",
    "strain_sentences",
    "typical_stratum",
    "with_progress",
]
