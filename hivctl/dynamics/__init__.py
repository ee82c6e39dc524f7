"""Models, curves in time and simulation."""

from hivctl.dynamics._accurate import accurate_solver
from hivctl.dynamics._batch import BatchSolver, relative_error
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._derived import Total, derived_outputs, people
from hivctl.dynamics._ensemble import draw_table, ensemble
from hivctl.dynamics._model import Flow, Model, Params
from hivctl.dynamics._roles import LEVERS, Roles
from hivctl.dynamics._simulate import Simulation, simulate, time_points
from hivctl.dynamics._storage import decode_model, encode_model
from hivctl.dynamics._system import Output, System, settable_names

__all__ = [
    "LEVERS",
    "BatchSolver",
    "Curve",
    "Flow",
    "Model",
    "Output",
    "Params",
    "Roles",
    "Simulation",
    "System",
    "Total",
    "accurate_solver",
    "decode_model",
    "derived_outputs",
    "draw_table",
    "encode_model",
    "ensemble",
    "people",
    "relative_error",
    "settable_names",
    "simulate",
    "time_points",
]
