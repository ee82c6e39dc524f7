"""Which parameters the report of an analysis studies, and over what ranges."""

from typing import TYPE_CHECKING

import numpy as np

from hivctl.analysis._bifurcation import Bifurcation
from hivctl.analysis._branches import bifurcation
from hivctl.analysis._strata import is_large
from hivctl.analysis._summary import elasticity_table

if TYPE_CHECKING:
    from hivctl.analysis._analysis import Analysis

# Thresholds and global sensitivity need R0 thousands of times for each parameter, so a large model gets them for few.
_MOST_STUDIED = 8
_MOST_WIDENINGS = 2


def main_bifurcation(analysis: "Analysis") -> Bifurcation | None:
    """Along the strongest parameter that has a threshold, over a range widened to take in any fold."""
    for name in main_parameters(analysis):
        threshold = analysis.threshold(name)
        if threshold is None:
            continue
        span = span_around(analysis, name, threshold, analysis.values[name])
        found = bifurcation(analysis.model, name, span, analysis.params, at=analysis.at)
        for _ in range(_MOST_WIDENINGS):
            if found.open_ended:
                span = span_around(analysis, name, *span)
                found = bifurcation(analysis.model, name, span, analysis.params, at=analysis.at)
        return found
    return None


def main_parameters(analysis: "Analysis") -> list[str]:
    """The parameters that affect R0: the transmission rate if one is declared, and then by elasticity."""
    names = list(elasticity_table(analysis.elasticities, {}).index)
    names.sort(key=lambda name: name not in analysis.model.roles.transmission[:1])
    return names[:_MOST_STUDIED] if is_large(analysis.model) else names


def span_around(
    analysis: "Analysis", name: str, *values: float, factors: tuple[float, float] = (0.25, 1.5)
) -> tuple[float, float]:
    """A range around some values of a parameter, within its bounds."""
    ends = [factor * value for value in values for factor in factors]
    lower, upper = np.clip([min(ends), max(ends)], *analysis.model.parameters[name].bounds)
    return float(lower), float(upper)
