"""A fit's course in time, for the whole population and for each part of it, and how near that comes to the data."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
from scipy import special

from hivctl.base import cores
from hivctl.country._strata import (
    Expressions,
    age_bands,
    covered_ages,
    has_children,
    key_populations,
    labels_of,
    sex_of,
    sexes,
)
from hivctl.dynamics import BatchSolver, Output, System
from hivctl.epi import (
    ALL,
    CHILDREN,
    INDICATORS,
    PRIME_AGES,
    Model,
    Quantity,
    children_with_hiv,
    group_label,
    indicator_names,
)

QUANTILES = (0.5, 0.025, 0.975)
_TOLERANCE = 1e-4
# The step is chosen on this many draws, and then checked on each.
_PILOT_DRAWS = 8
_TREND_YEARS = 5
# The model's discrepancy is judged from this many of the last years.
_RECENT_YEARS = 10
_SCALES: dict[str, tuple[np.ufunc, np.ufunc]] = {"log": (np.log, np.exp), "probit": (special.ndtri, special.ndtr)}
_Z_95 = 1.96


class Part(NamedTuple):
    """Some of a model's people, as groups.csv spells them."""

    sex: str
    age: str
    group: str


class Projection(NamedTuple):
    """The tables of a `CountryFit` that come from running its posterior."""

    bands: pd.DataFrame
    groups: pd.DataFrame
    infections: pd.DataFrame


def project(
    model: Model, system: System, draws: pd.DataFrame, years: np.ndarray, outputs: Mapping[str, Output]
) -> Projection:
    """Solve once for the `outputs`, for each part of the population, and for who is being infected."""
    expressions = Expressions(model, system.params)
    parts = _of_parts(model, expressions)
    infected = _infections_by(model, expressions)
    values = solve(system, draws, years, [*outputs.values(), *parts.values(), *infected.values()])
    of_outputs, of_parts, of_infected = np.split(values, np.cumsum([len(outputs), len(parts)]), axis=2)
    groups = _bands(of_parts, years, [(measure, *part) for measure, part in parts], ["output", *Part._fields])
    whole = _bands(of_outputs, years, [(name,) for name in outputs], ["output"])
    return Projection(whole, groups, _shares(of_infected, years, list(infected)))


def solve(system: System, draws: pd.DataFrame, years: np.ndarray, outputs: Sequence[Output]) -> np.ndarray:
    """The values (draw, year, output) from the first of `years`, without any draws that cannot be solved."""
    solver = BatchSolver(system, list(outputs), years, years[0])
    sets = draws[list(system.free)].to_numpy()
    solver.refine(sets[:_PILOT_DRAWS], _TOLERANCE)
    values = solver.checked(sets, _TOLERANCE, cores())
    return values[np.isfinite(values).all(axis=(1, 2))]


def _bands(values: np.ndarray, years: np.ndarray, labels: Sequence[tuple[str, ...]], names: list[str]) -> pd.DataFrame:
    """The median and 95% band in each year, of outputs whose `labels` go in columns with these `names`."""
    table = pd.DataFrame(labels, columns=names, dtype=str).merge(pd.DataFrame({"year": years.astype(int)}), how="cross")
    median, lower, upper = np.quantile(values, QUANTILES, axis=0).mT.reshape(len(QUANTILES), len(table))
    return table[["year", *names]].assign(median=median, lower=lower, upper=upper)


def _parts(model: Model) -> list[Part]:
    """Each sex at each age, each key population, and children. A model without such labels has none."""
    ages = dict.fromkeys([*age_bands(model), PRIME_AGES, covered_ages(model)])
    found = [Part(sex, age, ALL) for sex, age in product(dict.fromkeys([*sexes(model), ALL]), ages)]
    under_50 = set(model.select(**(labels_of(model, Quantity("prevalence")) or {})))
    for group in key_populations(model):
        age = PRIME_AGES if set(model.select(group=group)) <= under_50 else covered_ages(model)
        found.append(Part(sex_of(model, group), age, group))
    if has_children(model):
        found += [Part(ALL, CHILDREN, ALL), Part(ALL, ALL, ALL)]
    return list(dict.fromkeys(found)) if len(found) > 1 else []


def _of_parts(model: Model, expressions: Expressions) -> dict[tuple[str, Part], ca.SX]:
    """The expression for each indicator in each part."""
    found = {}
    for measure, part in product(indicator_names(lambda one: one.by_stratum), _parts(model)):
        if (expression := expressions.of(Quantity(measure, *part))) is not None:
            found[measure, part] = expression
    return found


def _infections_by(model: Model, expressions: Expressions) -> dict[tuple[str, str], ca.SX]:
    """New infections, divided by "group" among adults and by "age" among everyone, for each that the model has."""

    def infections(*labels: str) -> ca.SX:
        return expressions.of(Quantity("new_infections", *labels))

    found: dict[tuple[str, str], ca.SX] = {}
    groups = key_populations(model)
    if groups or len(sexes(model)) > 1:
        found |= {("group", group_label(group)): infections(ALL, "", group) for group in groups}
        for sex in sexes(model):
            of_groups = [each for group in groups if (each := infections(sex, "", group)) is not None]
            people = {"female": "women", "male": "men", ALL: "adults"}[sex]
            found["group", f"other {people}" if groups else people] = infections(sex) - sum(of_groups)
    ages = [CHILDREN] * bool(children_with_hiv(model)) + age_bands(model)
    return found | {("age", age): infections(ALL, age) for age in ages}


def _shares(values: np.ndarray, years: np.ndarray, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """Each part of new infections, as a share of those that are divided in the same way."""
    by = np.array([label[0] for label in labels])
    totals = values @ (by[:, None] == by)
    table = _bands(values / np.maximum(totals, np.finfo(float).tiny), years, labels, ["by", "people"])
    table.insert(3, "infections", np.median(values, axis=0).T.ravel())
    return table.rename(columns={"median": "share"})


def discrepancies(observations: pd.DataFrame, bands: pd.DataFrame, last_year: int) -> dict[str, float]:
    """For each indicator, how far the model's structure can be out: a standard deviation on the scale of its errors.

    It is the model's root mean square miss of the whole population's recent figures, and no less than their errors.
    """
    rows = _beside_model(observations, bands)
    recent = rows["fitted"] & ~rows["survey"] & (rows["year"] > last_year - _RECENT_YEARS)
    whole = (rows["sex"] == ALL) & (rows["group"] == ALL) & rows["stated_ages"].isin(["", ALL])
    found = {}
    for name, indicator in INDICATORS.items():
        # The population is published, and not forecast.
        if indicator.errors and name != "population":
            own = rows[recent & whole & (rows["measure"] == name)]
            scale, _ = _SCALES[indicator.errors.scale]
            with np.errstate(divide="ignore", invalid="ignore"):
                misses = scale(own["value"].to_numpy(float)) - scale(own["median"].to_numpy(float))
            misses = misses[np.isfinite(misses)]
            found[name] = max(np.sqrt(np.sum(misses**2) / max(len(misses), 1)), indicator.errors.least_sd)
    return found


def widened(bands: pd.DataFrame, measures: pd.Series, discrepancy: Mapping[str, float], last_year: int) -> pd.DataFrame:
    """Bands that allow for the `discrepancy` of each row's measure, which builds up after the data as its errors do."""
    bands = bands.copy()
    for name, sd in discrepancy.items():
        errors = INDICATORS[name].errors
        assert errors
        scale, unscale = _SCALES[errors.scale]
        rows = bands[(measures == name) & (bands["year"] > last_year)]
        added = _Z_95 * sd * np.sqrt(1 - errors.correlation ** (2 * (rows["year"] - last_year)))
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = scale(rows["median"])
            for bound, side in (("lower", -1), ("upper", 1)):
                wider = unscale(centre + side * np.hypot(scale(rows[bound]) - centre, added))
                bands.loc[rows.index, bound] = wider.fillna(rows[bound])
    return bands


def in_sample(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """A row for each fitted indicator. Surveys count only where there are no estimates."""
    found = {}
    fitted = _beside_model(observations[observations["fitted"]], trajectories)
    for name, rows in fitted.groupby("indicator", sort=False):
        miss = rows["median"] - rows["value"]
        published = rows["upper"] - rows["lower"]
        found[name] = {
            "figures": len(rows),
            "rmse_of_peak": np.sqrt((miss**2).mean()) / (rows["value"].max() or np.nan),
            "mean_miss": miss.abs().mean(),
            "band_ratio": ((rows["high"] - rows["low"]) / published.where(published > 0)).dropna().median(),
        }
    return pd.DataFrame.from_dict(found, orient="index")


def ratios(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.Series:
    """For each indicator, the sum of its figures over that of the model's medians."""
    sums = _beside_model(observations, trajectories).groupby("indicator")[["value", "median"]].sum()
    return sums["value"] / sums["median"]


def held_back(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """Mean relative errors of the median, of a straight line through the last five years, and of no change."""
    found = {}
    for name, rows in _beside_model(observations, trajectories).groupby("indicator", sort=False):
        seen = rows[rows["fitted"]]
        later = rows[~rows["fitted"] & (rows["value"] > 0)]
        if seen.empty or later.empty:
            continue
        year = seen["year"].iloc[-1]
        last = seen["value"].iloc[-1]
        span = min(_TREND_YEARS, year - seen["year"].iloc[0]) or 1
        slope = (last - np.interp(year - span, seen["year"], seen["value"])) / span
        rules = {"model": later["median"], "line": last + slope * (later["year"] - year), "no_change": last}
        found[name] = {
            "figures": len(later),
            **{f"{rule}_error": (guess / later["value"] - 1).abs().mean() for rule, guess in rules.items()},
            "in_band": later["value"].between(later["low"], later["high"]).mean(),
        }
    return pd.DataFrame.from_dict(found, orient="index")


def _beside_model(observations: pd.DataFrame, trajectories: pd.DataFrame) -> pd.DataFrame:
    """The exact figures, with the model's median and band in their years."""
    exact = observations[observations["censored"] == ""]
    tables = []
    for name, group in exact.groupby("indicator", sort=False):
        rows = (group if group["survey"].all() else group[~group["survey"]]).sort_values("year")
        path = trajectories[trajectories["output"] == name]
        columns = {"median": "median", "low": "lower", "high": "upper"}
        tables.append(rows.assign(**{k: np.interp(rows["time"], path["year"], path[v]) for k, v in columns.items()}))
    return pd.concat(tables, ignore_index=True)
