"""Studies: a whole run from data to plan, as a TOML file, carried out into a result folder."""

from hivctl.study._fits import Outcome, RunOptions, fit_countries
from hivctl.study._folders import Stored, load, save, store
from hivctl.study._model import ModelChoice, is_auto, pick_model
from hivctl.study._run import fit_study, run_study
from hivctl.study._starter import start_study
from hivctl.study._study import Study, parse_study, read_study, study_text

__all__ = [
    "ModelChoice",
    "Outcome",
    "RunOptions",
    "Stored",
    "Study",
    "fit_countries",
    "fit_study",
    "is_auto",
    "load",
    "parse_study",
    "pick_model",
    "read_study",
    "run_study",
    "save",
    "start_study",
    "store",
    "study_text",
]
