"""Which model a study uses, and the other defaults that depend on it."""

from pathlib import Path
from typing import NamedTuple

from hivctl import models
from hivctl.country import CountryFit, choose_model
from hivctl.epi import Model
from hivctl.planning.plan import check_plan, with_start_year
from hivctl.planning.regions import RegionalFit
from hivctl.readers import CountryData
from hivctl.study import _legacy
from hivctl.study._study import Study

_AUTO = "auto"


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
    return name is None or name.strip().casefold() == _AUTO


def pick_model(study: Study, data: CountryData, resuming: Path | None = None) -> ModelChoice:
    """The model that a study names, or else one that suits its settings, its data and any run that it is `resuming`."""
    if not is_auto(study.model):
        return _choice(str(study.model))
    implied = _legacy.implied_model(study, resuming)
    return _choice(*(implied or choose_model(data, study.fit.params, study.fit.until)))


def model_for_stored_fit(study: Study, fit: CountryFit | RegionalFit) -> ModelChoice:
    """The fit's own model, unless the study's settings cannot be used with it."""
    if not is_auto(study.model):
        return ModelChoice(fit.model, fit.model.name)
    if isinstance(fit, CountryFit) and (implied := _legacy.model_in_place_of(fit.model.name, study)):
        return _choice(*implied)
    return ModelChoice(fit.model, fit.model.name, f"the fit in {study.fit.reuse} is of it")


def settle(study: Study, choice: ModelChoice, last_year: int, data: CountryData) -> Study:
    """The study with its model and its plan's first year written in, so that it means the same in any year.

    Settings that cannot work with the model are refused here, before any long work.
    """
    plan = with_start_year(study.plan, choice.model, last_year)
    check_plan(plan, choice.model, last_year, data)
    return study.model_copy(update={"model": choice.name, "plan": plan})


def _choice(name: str, reason: str = "") -> ModelChoice:
    return ModelChoice(models.get(name), name, reason)
