"""What every layer shares: errors, limits, safe files and the look of figures. Cheap to import."""

from hivctl.base._errors import HivctlWarning, InputError, SolverError, unknown, warn
from hivctl.base._figures import COLOURS, FigureOptions, Panels, figure, literal, panels, wrapped
from hivctl.base._files import folder_name, write_csv, write_file, write_json
from hivctl.base._folders import check_folder, claim_folder, recover_folder, write_folder
from hivctl.base._formats import Format, parse_json, reading, unchanged
from hivctl.base._jobs import run_jobs
from hivctl.base._json import plain
from hivctl.base._limits import LIMITS, check_count, check_number, check_seed, collect_rarely, cores
from hivctl.base._manifest import SUMMARY, SUMMARY_FORMAT, check_files, mixture, write_summary
from hivctl.base._progress import Pace, Progress, reporter
from hivctl.base._results import Files, Result, Table, result_class, summary_of, write_files, write_result
from hivctl.base._words import counted, dollars, interval, number, rounded, span
from hivctl.base._workbook import write_workbook

__all__ = [
    "COLOURS",
    "LIMITS",
    "SUMMARY",
    "SUMMARY_FORMAT",
    "FigureOptions",
    "Files",
    "Format",
    "HivctlWarning",
    "InputError",
    "Pace",
    "Panels",
    "Progress",
    "Result",
    "SolverError",
    "Table",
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
    "result_class",
    "rounded",
    "run_jobs",
    "span",
    "summary_of",
    "unchanged",
    "unknown",
    "warn",
    "wrapped",
    "write_csv",
    "write_file",
    "write_files",
    "write_folder",
    "write_json",
    "write_result",
    "write_summary",
    "write_workbook",
]
