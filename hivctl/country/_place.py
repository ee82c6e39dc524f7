"""Placing any HIV model in a country: people, calendar years, and the rates that become fitted curves.

Only the model's roles, labels and flows are used, so every model is treated alike.
"""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.country import _curves
from hivctl.country._ages import follow_ages
from hivctl.country._block import place_block
from hivctl.country._coverage import Expressions, add_children, age_bands
from hivctl.country._indicators import ALL, OF_PRIME_AGES, Quantity
from hivctl.country._seed import seed_by_risk
from hivctl.country._setup import Defaults, Setup
from hivctl.dynamics import Curve, Model, Params, System, parameters_in
from hivctl.readers import CountryData

# People on PrEP at one time, for each who received it in the year: Kenya had 70,000 and 160,000 in 2024.
PREP_YEARS_PER_RECIPIENT = 0.44
# PrEP is taken to have begun this many years before it was first reported.
_PREP_LEAD = 2


def place(
    model: Model,
    data: CountryData,
    start: int,
    last_year: int,
    fixed: Params,
    fitted: dict[str, Any],
    observed: Iterable[Quantity] = (),
) -> Setup:
    """Set `model` up for a fit from `start` to `last_year`, with an output for each `observed` quantity.

    The user's `fixed` values and `fitted` priors take the place of what would be done with those parameters.
    """
    if not model.roles.transmission or not any(flow.infection for flow in model.flows):
        raise InputError(
            f"Model {model.name!r} cannot be fitted to a country until it has an infection and names its "
            "transmission rate: model.declare(transmission=beta, recruitment=..., mortality=...)."
        )
    roles = model.roles
    taken = {*fixed, *fitted}
    has_ages = bool(age_bands(model))
    # No country series measures the rate of starting PrEP, or disruption, so the past has neither.
    absent = [*roles.disruption, *([roles.levers["prep"]] if "prep" in roles.levers else [])]
    setup = Setup(model.copy(), start, last_year, dict.fromkeys(absent, 0.0) | dict(fixed))
    default = Defaults(System(model, setup.params), start, by_size=has_ages)
    observed = list(observed)
    if any(quantity.ages == ALL for quantity in observed):
        add_children(setup.model)
    if not has_ages:
        place_block(setup, default, data, taken)
    _add_fitted_rates(setup, default, taken, has_ages)
    _add_past_prep(setup, data, taken)
    if has_ages:
        _place_ages(setup, default, data, fitted)
        _check_effect(setup, taken)
    _add_outputs(setup, [*observed, *(map(Quantity, OF_PRIME_AGES) if has_ages else ())], has_ages)
    setup.params = {name: value for name, value in setup.params.items() if name not in fitted} | dict(fixed)
    setup.priors |= fitted
    return setup


def acting_parameters(model: Model, params: Params) -> list[str]:
    """The parameters that some flow, start value or output depends on."""
    starts = [ca.SX(params.get(name, compartment.start)) for name, compartment in model.compartments.items()]
    acting = parameters_in(model, ca.vertcat(*starts, *(flow.rate for flow in model.flows), *model.outputs.values()))
    for name in acting:
        uses = parameters_in(model, params.get(name, model.parameters[name].value))
        acting += [other for other in uses if other not in acting]
    return acting


def _add_fitted_rates(setup: Setup, default: Defaults, taken: set[str], has_ages: bool) -> None:
    roles = setup.model.roles
    plausible = [name for name, parameter in setup.model.parameters.items() if parameter.plausible]
    for names, add in (
        (roles.transmission, _curves.fit_transmission),
        (() if has_ages else roles.mortality, _curves.fit_exit),
        (roles.progression, _curves.fit_progression),
    ):
        if names and not set(names) & {*taken, *plausible}:
            add(setup, default)
    for programme, name in _curves.care_names(setup.model).items():
        if name not in (*taken, *plausible):
            _curves.fit_programme(setup, programme, name)
    for name in plausible:
        if name not in taken:
            _curves.fit_plausible(setup, name)


def _add_past_prep(setup: Setup, data: CountryData, taken: set[str]) -> None:
    """The fit knows of the PrEP that was given, so that a plan does not count its effect again."""
    names = [name for name in setup.model.roles.prep_users if name not in taken]
    rows = data.labelled
    rows = rows[(rows["measure"] == "prep") & (rows["sex"] == ALL) & (rows["group"] == ALL) & (rows["censored"] == "")]
    rows = rows[rows["year"] <= setup.last_year].drop_duplicates("year").sort_values("year")
    if names and len(rows):
        years = np.append(rows["year"].iloc[0] - _PREP_LEAD, rows["year"])
        setup.params[names[0]] = Curve(years, np.append(0, PREP_YEARS_PER_RECIPIENT * rows["value"]))


def _place_ages(setup: Setup, default: Defaults, data: CountryData, fitted: dict[str, Any]) -> None:
    if data.demography is None:
        raise InputError(
            f"Model {setup.model.name!r} needs the population of {data.name} by age and sex, which these stored "
            "figures lack. Fit the country again by its name."
        )
    uninfected = follow_ages(setup, default, data.demography)
    setup.priors |= fitted
    seed_by_risk(setup, default, uninfected)


def _check_effect(setup: Setup, taken: set[str]) -> None:
    """Setting a rate that the country's population has replaced would silently do nothing."""
    model = setup.model
    acting = set(acting_parameters(model, setup.params)) - {*model.roles.recruitment, *model.roles.mortality}
    for name in sorted(taken):
        if name in model.parameters and name not in acting:
            raise InputError(
                f"{name!r} cannot be set in a fit of {model.name!r}, where births, ageing and other deaths follow the "
                "country's population. Leave it out, or give a population of your own with --data."
            )


def _add_outputs(setup: Setup, observed: list[Quantity], has_ages: bool) -> None:
    """A model of one block already has the headline indicators."""
    expressions = Expressions(setup.model, setup.params)
    for quantity in observed:
        derived = quantity.is_headline and not has_ages
        if quantity.name not in setup.model and not derived:
            setup.model.output(quantity.name, expressions.of(quantity))
