"""Calibrating HIV models to countries."""

from hivctl.country._adapt import PREP_YEARS_PER_RECIPIENT
from hivctl.country._compare import Comparison, compare
from hivctl.country._fit import choose_model, fit_country, last_fitted_year
from hivctl.country._population import acting_parameters
from hivctl.country._result import CountryFit
from hivctl.epi import Quantity

__all__ = [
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
