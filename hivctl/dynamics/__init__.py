"""Models, curves in time and simulation. Nothing here knows of HIV: `epi` adds that."""

from hivctl._moved import moved_names
from hivctl.dynamics._batch import BatchSolver, Stepping, tune
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._cvodes import accurate_solver, cvodes, run_cvodes
from hivctl.dynamics._expressions import Probe, check_counters, improper_counters, parameters_in, per_person, resolve
from hivctl.dynamics._inputs import as_numbers, draw_table, time_points
from hivctl.dynamics._model import (
    EVERYONE,
    BaseRoles,
    Choice,
    CompartmentalModel,
    Flow,
    Params,
    Reference,
    Total,
    Value,
    age_band,
    as_values,
    counterpart,
    people,
)
from hivctl.dynamics._notation import label, latex_name
from hivctl.dynamics._simulate import Simulation, ensemble, simulate, solve_draws
from hivctl.dynamics._step_control import RICHARDSON, StepError, equidistributed, growth, refine, relative_error
from hivctl.dynamics._storage import encode_model, restore_model
from hivctl.dynamics._stratify import checked_stratification, stratified, suffix
from hivctl.dynamics._system import Output, System, as_params, settable_names

__all__ = [
    "EVERYONE",
    "RICHARDSON",
    "BaseRoles",
    "BatchSolver",
    "Choice",
    "CompartmentalModel",
    "Curve",
    "Flow",
    "Output",
    "Params",
    "Probe",
    "Reference",
    "Simulation",
    "StepError",
    "Stepping",
    "System",
    "Total",
    "Value",
    "accurate_solver",
    "age_band",
    "as_numbers",
    "as_params",
    "as_values",
    "check_counters",
    "checked_stratification",
    "counterpart",
    "cvodes",
    "draw_table",
    "encode_model",
    "ensemble",
    "equidistributed",
    "growth",
    "improper_counters",
    "label",
    "latex_name",
    "parameters_in",
    "people",
    "per_person",
    "refine",
    "relative_error",
    "resolve",
    "restore_model",
    "run_cvodes",
    "settable_names",
    "simulate",
    "solve_draws",
    "stratified",
    "suffix",
    "time_points",
    "tune",
]

__getattr__ = moved_names(__name__)
