"""Calibrating HIV models to countries."""

from hivctl.country._choice import choose_model
from hivctl.country._compare import Comparison, compare
from hivctl.country._fit import fit_country, last_fitted_year
from hivctl.country._indicators import INDICATORS, Quantity
from hivctl.country._place import PREP_YEARS_PER_RECIPIENT, acting_parameters
from hivctl.country._result import CountryFit

__all__ = [
    "INDICATORS",
    "PREP_YEARS_PER_RECIPIENT",
    "Comparison",
    "CountryFit",
    "Quantity",
    "acting_parameters",
    "choose_model",
    "compare",
    "fit_country",
    "last_fitted_year",
]
