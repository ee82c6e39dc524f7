"""Calibrating HIV models to countries."""

from hivctl.planning.country._compare import Comparison, compare
from hivctl.planning.country._evidence import INDICATORS
from hivctl.planning.country._fit import fit_country, last_fitted_year
from hivctl.planning.country._result import CountryFit

__all__ = ["INDICATORS", "Comparison", "CountryFit", "compare", "fit_country", "last_fitted_year"]
