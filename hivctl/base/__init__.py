"""What every layer shares: errors, limits, safe files and the look of figures. Cheap to import."""

from hivctl.base._errors import HivctlWarning, InputError, SolverError, unknown, warn
from hivctl.base._files import (
    check_folder,
    folder_name,
    read_json,
    write_csv,
    write_file,
    write_folder,
    write_json,
)
from hivctl.base._json import plain
from hivctl.base._limits import LIMITS, check_count, check_number, check_seed, cores
from hivctl.base._style import COLOURS, figure, literal, panels
from hivctl.base._words import interval, rounded

__all__ = [
    "COLOURS",
    "LIMITS",
    "HivctlWarning",
    "InputError",
    "SolverError",
    "check_count",
    "check_folder",
    "check_number",
    "check_seed",
    "cores",
    "figure",
    "folder_name",
    "interval",
    "literal",
    "panels",
    "plain",
    "read_json",
    "rounded",
    "unknown",
    "warn",
    "write_csv",
    "write_file",
    "write_folder",
    "write_json",
]
