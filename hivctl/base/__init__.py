"""What every layer shares: errors, limits, safe files and the look of figures. Cheap to import."""

from hivctl.base._errors import HivctlWarning, InputError, SolverError, unknown, warn
from hivctl.base._files import folder_name, write_csv, write_file, write_json
from hivctl.base._folders import check_folder, claim_folder, recover_folder, write_folder
from hivctl.base._formats import Format, parse_json, reading, unchanged
from hivctl.base._jobs import run_jobs
from hivctl.base._json import plain
from hivctl.base._limits import LIMITS, check_count, check_number, check_seed, collect_rarely, cores
from hivctl.base._manifest import SUMMARY, SUMMARY_FORMAT, check_files, mixture, write_summary
from hivctl.base._progress import Pace, Progress, reporter
from hivctl.base._style import COLOURS, figure, literal, panels
from hivctl.base._words import counted, dollars, interval, number, rounded, span

__all__ = [
    "COLOURS",
    "LIMITS",
    "SUMMARY",
    "SUMMARY_FORMAT",
    "Format",
    "HivctlWarning",
    "InputError",
    "Pace",
    "Progress",
    "SolverError",
    "check_count",
    "check_files",
    "check_folder",
    "check_number",
    "check_seed",
    "claim_folder",
    "collect_rarely",
    "cores",
    "counted",
    "dollars",
    "figure",
    "folder_name",
    "interval",
    "literal",
    "mixture",
    "number",
    "panels",
    "parse_json",
    "plain",
    "reading",
    "recover_folder",
    "reporter",
    "rounded",
    "run_jobs",
    "span",
    "unchanged",
    "unknown",
    "warn",
    "write_csv",
    "write_file",
    "write_folder",
    "write_json",
    "write_summary",
]
