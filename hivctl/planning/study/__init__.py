"""Study files: a whole run, from data to plan, in TOML."""

from hivctl.planning.study._files import read_study, study_text
from hivctl.planning.study._settings import Study, parse_study
from hivctl.planning.study._template import template

__all__ = ["Study", "parse_study", "read_study", "study_text", "template"]
