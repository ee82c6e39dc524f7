"""What to expect of a key population's size and prevalence, in a country that has no data on them.

The expectation is what the other countries of its region report. It is put on the model's outputs, and not on its
parameters, so it serves any model that has the group.
"""

import csv
from typing import NamedTuple

import casadi as ca
import pandas as pd

from hivctl.calibration import Series, noise
from hivctl.country._setup import Setup
from hivctl.country._strata import Expressions
from hivctl.epi import PRIME_AGES, Quantity
from hivctl.readers import builtin_text, unaids_region


class Relation(NamedTuple):
    """The log odds of a group's prevalence, or of its share of ages 15-49, as a line in those of adults' prevalence."""

    group: str
    measure: str
    intercept: float
    slope: float
    sd: float


def relations(iso3: str | None) -> list[Relation]:
    """Those of the country's region. The world's stand in where it has none."""
    lines = list(csv.DictReader(builtin_text("key_populations.csv").splitlines()))
    found: dict[tuple[str, str], dict[str, str]] = {}
    for region in ("world", unaids_region(iso3)):
        found |= {(line["group"], line["measure"]): line for line in lines if line["region"] == region}
    return [
        Relation(group, measure, float(line["intercept"]), float(line["slope"]), float(line["sd"]))
        for (group, measure), line in found.items()
    ]


def expected_key_populations(setup: Setup, rows: pd.DataFrame, iso3: str | None) -> list[Series]:
    """A prior, in the form of one observation, for each size and prevalence that `rows` lack."""
    expressions = Expressions(setup.model, setup.params)
    known = set(zip(rows["group"], rows["measure"], strict=True))
    series = []
    for group, measure, intercept, slope, sd in relations(iso3):
        modelled = expressions.of(Quantity(measure, group=group))
        adults = expressions.of(Quantity(measure, ages=PRIME_AGES if measure == "population" else ""))
        if (group, measure) in known or modelled is None or adults is None:
            continue
        if measure == "population":
            name = f"log_odds_of_being_{group}"
            value = _log_odds(modelled / adults)
        else:
            name = f"excess_log_odds_{group}"
            value = _log_odds(modelled) - slope * _log_odds(adults)
        setup.model.output(name, value)
        series.append(Series(name, [setup.last_year], [intercept], noise.Normal(sd)))
    return series


def _log_odds(share: ca.SX) -> ca.SX:
    return ca.log(share / (1 - share))
