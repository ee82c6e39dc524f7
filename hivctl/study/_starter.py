"""What `hivctl init` writes: a study file, and the table of programmes filled in for its place."""

from pathlib import Path

from hivctl import models
from hivctl.base import InputError, warn, write_file
from hivctl.planning.plan import Programme, default_programmes, write_programmes
from hivctl.readers import CountryData
from hivctl.study._files import seen_from, table_record
from hivctl.study._model import is_auto, pick_model
from hivctl.study._settings import Study
from hivctl.study._template import template

_TABLE = "programmes.csv"
_TABLE_SUFFIXES = (".csv", ".xlsx")


def start_study(study: Study, path: Path, force: bool) -> dict[str, Path]:
    """Write the `study` and its `programmes`, and say where. A path that names a spreadsheet gets the table alone."""
    if path.exists() and not force:
        raise InputError(f"{path} already exists. Give another name, or replace it with --force.")
    if path.suffix.casefold() in _TABLE_SUFFIXES:
        _write_table(study, path)
        return {"programmes": path}
    table = _table_beside(path)
    _write_table(study, table)
    plan = study.plan.model_copy(update={"programmes": str(table)})
    study = study.model_copy(update={"plan": plan, "filled_in": table_record(study.country, table)})
    with write_file(path) as scratch:
        scratch.write_text(template(seen_from(study, path.parent)), encoding="utf-8")
    return {"study": path, "programmes": table}


def _table_beside(path: Path) -> Path:
    """A name that is free, or that belongs to the study which is being replaced."""
    replaced = path.read_bytes() if path.is_file() else b""
    table = path.with_name(_TABLE)
    number = 1
    while table.exists() and f'"{table.name}"'.encode() not in replaced:
        number += 1
        table = path.with_name(_TABLE).with_stem(f"programmes-{number}")
    return table


def _write_table(study: Study, path: Path) -> None:
    programmes = _programmes(study)
    with write_file(path) as scratch:
        write_programmes(programmes, scratch)


def _programmes(study: Study) -> list[Programme]:
    data = _data(study)
    if data is not None:
        return default_programmes(pick_model(study, data).model, data)
    return default_programmes(models.get("national" if is_auto(study.model) else str(study.model)))


def _data(study: Study) -> CountryData | None:
    """A study may be started before its data are at hand."""
    try:
        return study.sources().country(study.country)
    except InputError as error:
        if study.data.files or study.data.download:
            raise
        warn(f"The table of programmes has general figures, and not those of {study.country}. {error}")
        return None
