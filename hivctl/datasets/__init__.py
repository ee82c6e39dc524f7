"""Figures for a place: users' files, the built-in countries and the World Bank's API."""

from hivctl.datasets._builtin import UnitCost, unit_costs
from hivctl.datasets._country import CountryData
from hivctl.datasets._read import read_data
from hivctl.datasets._sources import Sources

__all__ = ["CountryData", "Sources", "UnitCost", "read_data", "unit_costs"]
