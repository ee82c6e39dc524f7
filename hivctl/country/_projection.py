"""A fit's course in time, for the whole population and for each part of it."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import cores
from hivctl.country._coverage import Expressions, age_bands, covered_ages, labels_of, sexes
from hivctl.country._indicators import ALL, PRIME_AGES, Quantity
from hivctl.dynamics import BatchSolver, Model, Params, System

QUANTILES = (0.5, 0.025, 0.975)
_TOLERANCE = 1e-4
# The step is chosen on this many draws, and then checked on each.
_PILOT_DRAWS = 8
_OF_PARTS = ("prevalence", "incidence", "plhiv", "population", "new_infections", "aids_deaths", "on_art")
_GENERAL = "general"


class Part(NamedTuple):
    """Some of a model's people, as groups.csv spells them."""

    sex: str
    age: str
    group: str


def bands(
    model: Model, params: Params, draws: pd.DataFrame, years: np.ndarray, outputs: Mapping[str, ca.SX | str]
) -> pd.DataFrame:
    """The median and 95% band of each output in each year, from the first of `years`."""
    system = System(model, params, list(draws))
    solver = BatchSolver(system, list(outputs.values()), years, years[0])
    sets = draws.to_numpy()
    solver.refine(sets[:_PILOT_DRAWS], _TOLERANCE)
    values = solver.checked(sets, _TOLERANCE, cores())
    solved = values[np.isfinite(values).all(axis=(1, 2))]
    median, lower, upper = np.quantile(solved, QUANTILES, axis=0).mT.reshape(len(QUANTILES), -1)
    names = np.repeat(list(outputs), len(years))
    columns = {"median": median, "lower": lower, "upper": upper}
    return pd.DataFrame({"year": np.tile(years.astype(int), len(outputs)), "output": names, **columns})


def parts(model: Model) -> list[Part]:
    """Each sex at each age, and each key population. A model without such labels has none."""
    ages = dict.fromkeys([*age_bands(model), PRIME_AGES, covered_ages(model)])
    found = [Part(sex, age, ALL) for sex, age in product(dict.fromkeys([*sexes(model), ALL]), ages)]
    for group in model.dimensions.get("group", []):
        if group != _GENERAL:
            members = model.select(group=group)
            own_sexes = {model.compartments[name].labels.get("sex", ALL) for name in members}
            under_50 = set(members) <= set(model.select(**(labels_of(model, Quantity("prevalence")) or {})))
            age = PRIME_AGES if under_50 else covered_ages(model)
            found.append(Part(own_sexes.pop() if len(own_sexes) == 1 else ALL, age, group))
    return found if len(found) > 1 else []


def of_parts(model: Model, params: Params) -> dict[tuple[str, Part], ca.SX]:
    """The expression for each indicator in each part."""
    expressions = Expressions(model, params)
    found = {}
    for measure, part in product(_OF_PARTS, parts(model)):
        if (expression := expressions.of(Quantity(measure, *part))) is not None:
            found[measure, part] = expression
    return found


def groups_table(projected: pd.DataFrame, keys: Iterable[tuple[str, Part]]) -> pd.DataFrame:
    """The rows of groups.csv, from `bands` whose outputs are named by `part_name`."""
    labels = [(part_name(measure, part), measure, *part) for measure, part in keys]
    named = pd.DataFrame(labels, columns=["name", "output", *Part._fields], dtype=str)
    table = named.merge(projected.rename(columns={"output": "name"}), on="name")
    return table[["year", "output", *Part._fields, "median", "lower", "upper"]]


def part_name(measure: str, part: Part) -> str:
    return " ".join([measure, *part])
