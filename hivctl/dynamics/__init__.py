"""Models, curves in time and simulation."""

from hivctl.dynamics._accurate import accurate_solver
from hivctl.dynamics._algebra import per_person
from hivctl.dynamics._arrays import as_numbers
from hivctl.dynamics._batch import BatchSolver
from hivctl.dynamics._counters import check_counters, improper_counters
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._cvodes import cvodes, run_cvodes
from hivctl.dynamics._derived import Total, derived_outputs, measures, people
from hivctl.dynamics._ensemble import draw_table, ensemble, solve_draws
from hivctl.dynamics._flow_kinds import flow_kinds
from hivctl.dynamics._labels import age_band, counterpart
from hivctl.dynamics._model import Flow, Model, Params
from hivctl.dynamics._notation import label, latex_name
from hivctl.dynamics._resolve import parameters_in, resolve
from hivctl.dynamics._roles import LEVERS, Roles
from hivctl.dynamics._simulate import Simulation, simulate, time_points
from hivctl.dynamics._step_control import RICHARDSON, StepError, equidistributed, growth, refine, relative_error
from hivctl.dynamics._stepping import Stepping, tune
from hivctl.dynamics._storage import decode_model, encode_model
from hivctl.dynamics._stratification import suffix
from hivctl.dynamics._system import Output, System, as_params, settable_names

__all__ = [
    "LEVERS",
    "RICHARDSON",
    "BatchSolver",
    "Curve",
    "Flow",
    "Model",
    "Output",
    "Params",
    "Roles",
    "Simulation",
    "StepError",
    "Stepping",
    "System",
    "Total",
    "accurate_solver",
    "age_band",
    "as_numbers",
    "as_params",
    "check_counters",
    "counterpart",
    "cvodes",
    "decode_model",
    "derived_outputs",
    "draw_table",
    "encode_model",
    "ensemble",
    "equidistributed",
    "flow_kinds",
    "growth",
    "improper_counters",
    "label",
    "latex_name",
    "measures",
    "parameters_in",
    "people",
    "per_person",
    "refine",
    "relative_error",
    "resolve",
    "run_cvodes",
    "settable_names",
    "simulate",
    "solve_draws",
    "suffix",
    "time_points",
    "tune",
]
