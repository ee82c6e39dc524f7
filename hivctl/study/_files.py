"""Reading a study file, and writing the one that repeats a run."""

import hashlib
import json
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from hivctl.base import InputError
from hivctl.planning.plan import read_programmes
from hivctl.readers import decode_text, find_place, read_bytes
from hivctl.study._settings import STUDY_FORMAT, Study, parse_study

_REPEAT = "# Repeat this run with: hivctl run study.toml --out NEW_FOLDER\n"
_CHECKSUM_DIGITS = 12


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


def table_record(place: str, table: str | Path) -> dict[str, str]:
    """A study's `filled_in`. The checksum is of the table's values, so saving it again unchanged is no edit."""
    rows = [each.model_dump(exclude_defaults=True) for each in read_programmes(table)]
    checksum = hashlib.sha256(json.dumps(rows, sort_keys=True).encode()).hexdigest()
    return {"place": place_key(place), "checksum": checksum[:_CHECKSUM_DIGITS]}


def place_key(name: str) -> str:
    """The same for every spelling of a place."""
    place = find_place(name)
    return place.iso3 or place.name.casefold()


def _without_unedited_table(study: Study) -> Study:
    """The table that `hivctl init` wrote holds one place's defaults, which must not be taken for another's."""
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
    """Keys in any letter case, except the names of a model's parameters."""
    lowered = {
        key.lower(): _lower_keys(value) if isinstance(value, dict) and key.lower() != "params" else value
        for key, value in table.items()
    }
    return lowered if len(lowered) == len(table) else table


def _moved(study: Study, move: Callable[[str], str]) -> Study:
    """The study with each of its paths passed through `move`."""
    plan_files = {name: getattr(study.plan, name) for name in ("schedule", "programmes")}
    moved_files = {name: move(file) for name, file in plan_files.items() if isinstance(file, str)}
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
