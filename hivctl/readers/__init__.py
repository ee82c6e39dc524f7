"""Figures for a place: users' files, the built-in countries and the World Bank's API."""

from hivctl.readers._builtin import UnitCost, unit_costs
from hivctl.readers._cells import decimal_mark, parse_number
from hivctl.readers._country import CountryData
from hivctl.readers._demography import Demography, typical_demography, un_demography
from hivctl.readers._grid import read_grid
from hivctl.readers._packed import packed_text as builtin_text
from hivctl.readers._places import find_place, region_key
from hivctl.readers._read import read_data
from hivctl.readers._records import Record, Records, read_records
from hivctl.readers._rows import INDICATORS, MEASURES
from hivctl.readers._sources import Sources
from hivctl.readers._text import decode_text, read_bytes

__all__ = [
    "INDICATORS",
    "MEASURES",
    "CountryData",
    "Demography",
    "Record",
    "Records",
    "Sources",
    "UnitCost",
    "builtin_text",
    "decimal_mark",
    "decode_text",
    "find_place",
    "parse_number",
    "read_bytes",
    "read_data",
    "read_grid",
    "read_records",
    "region_key",
    "typical_demography",
    "un_demography",
    "unit_costs",
]
