"""Study files: a whole run, from data to plan, in TOML."""

from hivctl.study._files import place_key, read_study, study_text
from hivctl.study._model import CASCADE, ModelChoice, is_auto, pick_model, settle
from hivctl.study._settings import Study, parse_study
from hivctl.study._starter import start_study

__all__ = [
    "CASCADE",
    "ModelChoice",
    "Study",
    "is_auto",
    "parse_study",
    "pick_model",
    "place_key",
    "read_study",
    "settle",
    "start_study",
    "study_text",
]
