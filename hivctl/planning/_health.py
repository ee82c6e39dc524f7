"""Health as DALYs."""

import math
from collections.abc import Collection

import casadi as ca

from hivctl.dynamics import Model, Params, age_band, measures, people

# Disability weights.
ON_ART = 0.078
UNTREATED = 0.15
AIDS = 0.582
# The years of life that an AIDS death takes, in a model without ages.
YEARS_LOST = 30
# With ages, a death takes the years from the middle of its band to this age, but no fewer than the least.
LIFESPAN = 70
LEAST_YEARS_LOST = 15


def disability(model: Model, plhiv: ca.SX) -> ca.SX:
    """Years lived with disability, a year."""
    roles = model.roles
    on_art = people(model, roles.on_art)
    aids = people(model, (name for name in roles.aids if name not in roles.on_art))
    return ON_ART * on_art + AIDS * aids + UNTREATED * (plhiv - on_art - aids)


def years_lost_by_age(model: Model) -> dict[str, float]:
    """The years that a death takes in each age band. Empty if the model's ages are not bands of years."""
    found = {}
    for label in model.dimensions.get("age", ()):
        if (band := age_band(label)) is None:
            return {}
        found[label] = max(LIFESPAN - sum(band) / 2, LEAST_YEARS_LOST)
    return found


def life_lost(model: Model, deaths: ca.SX, rate: float, params: Params, free: Collection[str]) -> ca.SX:
    """Years of life lost to AIDS a year, discounted at the continuous `rate` to the time of death."""

    def discounted(years: float) -> float:
        return -math.expm1(-rate * years) / rate if rate else years

    total = ca.SX(0)
    rest = deaths
    for label, years in years_lost_by_age(model).items():
        in_band = measures(model, {"age": label}, params, free).get("aids_deaths", 0)
        total += discounted(years) * in_band
        rest = rest - in_band
    return total + discounted(YEARS_LOST) * rest
