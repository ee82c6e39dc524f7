"""What a study can say."""

from typing import Any

from pydantic import Field, ValidationError, create_model

from hivctl.base import LIMITS, Format, InputError, unchanged, unknown
from hivctl.base.data_options import DATA_OPTIONS
from hivctl.planning.plan import PlanSettings, SettingsTable, input_error
from hivctl.readers import Sources

# Format 2 differs in what it means by naming no model: see `pick_model`.
STUDY_FORMAT = Format("The study", unchanged)


class _DataFiles(SettingsTable):
    files: list[str] = Field([], description="Tables or Spectrum files, whose series replace the built-in ones.")
    download: bool = Field(False, description="Get the data from the World Bank.")


_READING: dict[str, Any] = {
    name: (keyword.type, Field(None, description=keyword.help)) for name, keyword in DATA_OPTIONS.items()
}
DataSettings: Any = create_model(
    "DataSettings",
    __base__=_DataFiles,
    __doc__="Where the data come from. Six countries are built in.",
    __module__=__name__,
    **_READING,
)


class FitSettings(SettingsTable):
    """How the model is calibrated."""

    reuse: str | None = Field(None, description="A result folder whose fit is used, in place of a new one.")
    until: int | None = Field(None, description="Hold back the years after this one.")
    params: dict[str, float] = Field({}, description="Fix parameters of the model at these values.")
    max_steps: int | None = Field(None, ge=1, le=LIMITS["steps"], description="Stop sampling here, converged or not.")


class Study(SettingsTable):
    """Run it with `hivctl run`. Paths are relative to this file. To use a line, remove its #."""

    format_version: int = Field(STUDY_FORMAT.version, ge=1, description="The version of this file's format.")
    country: str = Field(description="A name or an ISO code.")
    model: str | None = Field(
        None,
        description="A built-in model or path.py:variable. By default auto: national, unless the data cannot "
        "support it or a setting needs cascade.",
    )
    seed: int = Field(1, ge=0, lt=2**63, description="The same seed gives the same results.")
    out: str | None = Field(None, description="The result folder. By default results/COUNTRY where you run it.")
    regions: bool = Field(False, description="Fit each region in the data, and split one budget among them.")
    region_floor: float | dict[str, float] | None = Field(
        None, description="The least share of today's money that each region keeps: one number, or one by name."
    )
    filled_in: dict[str, str] = Field(
        {},
        description="The place for which hivctl init filled in the table of programmes, and that table's checksum. "
        "Until you edit the table, it follows any change of country, model or data.",
    )
    data: DataSettings = Field(default_factory=DataSettings)
    fit: FitSettings = Field(default_factory=FitSettings)
    plan: PlanSettings = Field(default_factory=PlanSettings)

    def sources(self) -> Sources:
        """The study's data, read."""
        return Sources(**self.data.model_dump(), until=self.fit.until)

    def fit_keywords(self) -> dict[str, Any]:
        """The keywords of `fit_country` that the study gives."""
        return self.fit.model_dump(exclude_defaults=True) | {"seed": self.seed}

    def plan_keywords(self) -> dict[str, Any]:
        """The keywords of `plan` that the study gives."""
        return {"seed": self.seed} | self.plan.model_dump(exclude_none=True)


_TABLES: dict[str, type[SettingsTable]] = {"data": DataSettings, "fit": FitSettings, "plan": PlanSettings}


def parse_study(content: dict[str, Any]) -> Study:
    """A study from plain values, or an InputError."""
    for key in content.keys() - Study.model_fields.keys():
        for name, table in _TABLES.items():
            if key in table.model_fields:
                raise InputError(f"{key} belongs in another table. Move it below the line [{name}].")
        raise unknown("key", key, Study.model_fields)
    try:
        return Study.model_validate(content)
    except ValidationError as error:
        raise input_error(error, Study) from None
