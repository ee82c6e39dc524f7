"""Which model a study uses, and the other defaults that depend on it."""

from typing import NamedTuple

from hivctl import models
from hivctl.country import choose_model
from hivctl.dynamics import Model
from hivctl.planning.plan import check_plan, levers_named, with_start_year
from hivctl.readers import CountryData
from hivctl.study._settings import Study

AUTO = "auto"
# The first release's default, which is also the country model that has levers.
CASCADE = "cascade"


class ModelChoice(NamedTuple):
    """A model, its name as a study file gives it, and the reason for it if the user did not name it."""

    model: Model
    name: str
    reason: str = ""

    @property
    def announcement(self) -> str:
        """The first line of a command's output. It is empty if there is nothing to explain."""
        return f"Model: {self.name}, because {self.reason}." if self.reason else ""


def is_auto(name: str | None) -> bool:
    """Whether a model's name leaves the choice to hivctl."""
    return name is None or name.strip().casefold() == AUTO


def pick_model(study: Study, data: CountryData) -> ModelChoice:
    """The model that a study names, or else the one that suits its settings and these data."""
    name, reason = _name_and_reason(study, data)
    return ModelChoice(models.get(name), name, reason)


def settle(study: Study, choice: ModelChoice, last_year: int) -> Study:
    """The study with its model and its plan's first year written in, so that it means the same in any year.

    Settings that cannot work with the model are refused here, before any long work.
    """
    plan = with_start_year(study.plan, choice.model, last_year)
    check_plan(plan, choice.model, last_year)
    return study.model_copy(update={"model": choice.name, "plan": plan})


def _name_and_reason(study: Study, data: CountryData) -> tuple[str, str]:
    if study.model is None and study.format_version == 1:
        return CASCADE, "a study file of format 1 that names no model means it"
    if study.model and not is_auto(study.model):
        return study.model, ""
    if named := levers_named(study.plan):
        return CASCADE, f"only it has levers, and the settings need them ({', '.join(named)})"
    return choose_model(data, study.fit.params, study.fit.until)
