"""R0, equilibria, stability, bifurcation and sensitivity, derived from any model's flows."""

from hivctl.analysis._analysis import Analysis, analyze
from hivctl.analysis._effective import effective_number, effective_numbers, next_generation
from hivctl.analysis._reproduction import reproduction_numbers

__all__ = ["Analysis", "analyze", "effective_number", "effective_numbers", "next_generation", "reproduction_numbers"]
