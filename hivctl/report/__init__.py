"""Reports and result folders."""

from hivctl.report._country import forecast_table
from hivctl.report._fits import Outcome, fit_countries, fit_into
from hivctl.report._folder import load, save, store
from hivctl.report._study import run_study

__all__ = ["Outcome", "fit_countries", "fit_into", "forecast_table", "load", "run_study", "save", "store"]
