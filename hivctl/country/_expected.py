"""What to expect of a key population's prevalence in a country that has no data on it.

Priors on rates alone would leave it anywhere from nothing to most of the group, because a small group's epidemic
either sustains itself or dies out.
"""

from typing import NamedTuple

import casadi as ca
import pandas as pd

from hivctl.calibration import Series, noise
from hivctl.country._setup import Setup
from hivctl.country._strata import Expressions
from hivctl.epi import Quantity


class Relation(NamedTuple):
    """A group's log odds of HIV, as a straight line in those of everyone aged 15-49."""

    intercept: float
    slope: float
    sd: float


# Least squares through the Goals model's estimates for 45 sub-Saharan countries (Avenir Health, in naomi.resources).
_RELATIONS = {"sex_workers": Relation(0.03, 0.67, 0.62), "msm": Relation(-1.37, 0.32, 1.07)}


def expected_prevalence(setup: Setup, rows: pd.DataFrame) -> list[Series]:
    """A prior, in the form of one observation, for each key population whose prevalence `rows` lack."""
    expressions = Expressions(setup.model, setup.params)
    known = set(rows["group"][rows["measure"] == "prevalence"])
    series = []
    for group, relation in _RELATIONS.items():
        quantity = Quantity("prevalence", group=group)
        if group in known or not expressions.has(quantity):
            continue
        everyone = _log_odds(expressions.of(Quantity("prevalence")))
        name = f"excess_log_odds_{group}"
        setup.model.output(name, _log_odds(expressions.of(quantity)) - relation.slope * everyone)
        series.append(Series(name, [setup.last_year], [relation.intercept], noise.Normal(relation.sd)))
    return series


def _log_odds(share: ca.SX) -> ca.SX:
    return ca.log(share / (1 - share))
