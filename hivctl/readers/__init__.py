"""Figures for a place: users' files, the built-in countries and the World Bank's API."""

from hivctl.readers._builtin import UnitCost, gdp_per_head, unaids_region, unit_costs
from hivctl.readers._builtin import packed_text as builtin_text
from hivctl.readers._country import CountryData
from hivctl.readers._demography import Demography, typical_demography, un_demography
from hivctl.readers._files import decode_text, read_bytes
from hivctl.readers._input_table import Cell, Row, Table, plain_name, read_table
from hivctl.readers._places import find_place, region_key
from hivctl.readers._read import read_data
from hivctl.readers._rows import HEADLINES
from hivctl.readers._sources import Sources

__all__ = [
    "HEADLINES",
    "Cell",
    "CountryData",
    "Demography",
    "Row",
    "Sources",
    "Table",
    "UnitCost",
    "builtin_text",
    "decode_text",
    "find_place",
    "gdp_per_head",
    "plain_name",
    "read_bytes",
    "read_data",
    "read_table",
    "region_key",
    "typical_demography",
    "un_demography",
    "unaids_region",
    "unit_costs",
]
