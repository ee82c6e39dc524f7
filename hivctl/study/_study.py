"""What a study can say, and its file: reading one, and writing the one that repeats a run."""

import hashlib
import json
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import Field, ValidationError, create_model

from hivctl.base import LIMITS, Format, InputError, unchanged, unknown
from hivctl.base.data_options import DATA_OPTIONS
from hivctl.planning.plan import PlanSettings, SettingsTable, input_error, read_programmes
from hivctl.readers import Sources, decode_text, find_place, read_bytes

# Format 2 differs in what it means by naming no model: see `_legacy.implied_model`. Format 3 adds settings.
STUDY_FORMAT = Format("The study", unchanged, unchanged)
_REPEAT = "# Repeat this run with: hivctl run study.toml --out NEW_FOLDER\n"
_CHECKSUM_DIGITS = 12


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
        description="The country for which hivctl init filled in the table of programmes, and that table's checksum. "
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
_NESTED = (*_TABLES, "targets", "shock")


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


def read_study(path: Path) -> Study:
    """Read and check a study file."""
    text = decode_text(read_bytes(path), str(path))
    try:
        content = _lower_keys(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight quotes, write decimals with a point, "
            "and use / in paths."
        ) from None
    version = content.setdefault("format_version", 1)  # The first release did not ask for one.
    if isinstance(version, int) and version >= 1:
        content = STUDY_FORMAT.upgrade(content, path) | {"format_version": version}
    try:
        study = _moved(parse_study(content), lambda file: os.path.normpath(path.parent / Path(file).expanduser()))
        return _without_unedited_table(study)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def study_text(study: Study, folder: Path) -> str:
    """The file that repeats a study, to be kept in `folder`. Defaults are spelt out, in case they ever change."""
    content = seen_from(study, folder).model_dump(mode="json", exclude_none=True, exclude={"out", "filled_in"})
    return _REPEAT + tomli_w.dumps(STUDY_FORMAT.stamp(content))


def seen_from(study: Study, folder: Path) -> Study:
    """The study with its paths as a file in `folder` gives them."""

    def relative(file: str) -> str:
        try:
            return Path(os.path.relpath(Path(file).resolve(), folder.resolve())).as_posix()
        except ValueError:  # On Windows, no relative path leads to another drive.
            return Path(file).resolve().as_posix()

    return _moved(study, relative)


def table_record(country: str, table: str | Path) -> dict[str, str]:
    """A study's `filled_in`. The checksum is of the table's values, so saving it again unchanged is no edit."""
    rows = [each.model_dump(exclude_defaults=True) for each in read_programmes(table)]
    checksum = hashlib.sha256(json.dumps(rows, sort_keys=True).encode()).hexdigest()
    return {"place": country_key(country), "checksum": checksum[:_CHECKSUM_DIGITS]}


def country_key(name: str) -> str:
    """The same for every spelling of a country."""
    place = find_place(name)
    return place.iso3 or place.name.casefold()


def _without_unedited_table(study: Study) -> Study:
    """The table that `hivctl init` wrote holds one country's defaults, which must not be taken for another's."""
    table = study.plan.programmes
    if not study.filled_in or not isinstance(table, str):
        return study
    now = table_record(study.country, table)
    if now["checksum"] == study.filled_in.get("checksum"):
        return study.model_copy(update={"filled_in": {}, "plan": study.plan.model_copy(update={"programmes": None})})
    if now["place"] != study.filled_in.get("place"):
        raise InputError(
            f"The programmes were filled in for {study.filled_in.get('place')}, but the study is of {study.country}. "
            f"Write a new table with hivctl init --country, or remove the line filled_in if {table} is right."
        )
    return study


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    """The keys of settings may be in any letter case. Names of parameters, programmes and regions stay as written."""
    lowered = {
        key.lower(): _lower_keys(value) if isinstance(value, dict) and key.lower() in _NESTED else value
        for key, value in table.items()
    }
    return lowered if len(lowered) == len(table) else table


def _moved(study: Study, move: Callable[[str], str]) -> Study:
    """The study with each of its paths passed through `move`."""
    plan_files = {name: getattr(study.plan, name) for name in ("schedule", "programmes", "spending", "funding")}
    moved_files: dict[str, Any] = {name: move(file) for name, file in plan_files.items() if isinstance(file, str)}
    if isinstance(study.plan.schedule, list):
        moved_files["schedule"] = [move(file) for file in study.plan.schedule]
    file, extension, variable = (study.model or "").rpartition(".py")
    return study.model_copy(
        update={
            "model": move(file + extension) + variable if extension else study.model,
            "out": study.out and move(study.out),
            "data": study.data.model_copy(update={"files": [move(name) for name in study.data.files]}),
            "fit": study.fit.model_copy(update={"reuse": study.fit.reuse and move(study.fit.reuse)}),
            "plan": study.plan.model_copy(update=moved_files),
        }
    )
