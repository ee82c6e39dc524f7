"""What a study can say."""

from typing import Any

from pydantic import Field, ValidationError

from hivctl.base import InputError, unknown
from hivctl.planning.plan import PlanSettings, SettingsTable, input_error

FORMAT_VERSION = 1


class DataSettings(SettingsTable):
    """Where the figures come from. Six countries are built in."""

    files: list[str] = Field([], description="Tables whose series replace the built-in ones.")
    download: bool = Field(False, description="Get the figures from the World Bank.")
    indicator: str | None = Field(None, description="What a file holds, if its headings do not say.")
    unit: str | dict[str, str] | None = Field(None, description="Its unit, if its headings do not say.")
    population: float | None = Field(None, description="People aged 15-49, if no file gives them by year.")
    year_column: str | None = Field(None, description="The heading of the years, if it cannot be inferred.")
    country_column: str | None = Field(None, description="The heading of the places, if it cannot be inferred.")
    value_column: str | None = Field(None, description="The heading of the figures, if it cannot be inferred.")
    decimal: str | None = Field(None, description="The decimal mark, if it is in doubt.")


class FitSettings(SettingsTable):
    """How the model is calibrated."""

    reuse: str | None = Field(None, description="A result folder whose fit is used, in place of a new one.")
    until: int | None = Field(None, description="Hold back the years after this one.")
    params: dict[str, float] = Field({}, description="Fix parameters of the model at these values.")
    max_steps: int | None = Field(None, description="Stop sampling here, converged or not.")


class Study(SettingsTable):
    """Run it with `hivctl run`. Paths are relative to this file. To use a line, remove its #."""

    format_version: int = Field(FORMAT_VERSION, ge=1, description="The version of this file's format.")
    country: str = Field(description="A name or an ISO code.")
    model: str | None = Field(None, description="A built-in model or path.py:variable. By default cascade.")
    seed: int = Field(1, ge=0, lt=2**63, description="The same seed gives the same results.")
    out: str | None = Field(None, description="The result folder. By default results/COUNTRY where you run it.")
    data: DataSettings = DataSettings()
    fit: FitSettings = FitSettings()
    plan: PlanSettings = Field(default_factory=PlanSettings)


def parse_study(content: dict[str, Any]) -> Study:
    """A study from plain values, or an InputError."""
    for key in content.keys() - Study.model_fields.keys():
        for name, table in (("data", DataSettings), ("fit", FitSettings), ("plan", PlanSettings)):
            if key in table.model_fields:
                raise InputError(f"{key} belongs in another table. Move it below the line [{name}].")
        raise unknown("key", key, Study.model_fields)
    try:
        return Study.model_validate(content)
    except ValidationError as error:
        raise input_error(error, Study) from None
