"""What `hivctl init` writes: a study file, and the table of programmes filled in for its country."""

import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from hivctl import models
from hivctl.base import InputError, warn, write_file
from hivctl.planning.plan import Programme, default_programmes, write_programmes
from hivctl.readers import CountryData
from hivctl.study._model import is_auto, pick_model
from hivctl.study._study import STUDY_FORMAT, Study, seen_from, table_record

_TABLE = "programmes.csv"
_TABLE_SUFFIXES = (".csv", ".xlsx")
_WIDTH = 100
_WRITTEN_BY_HIVCTL = ("filled_in",)
# What the template shows for keys whose default is to be absent.
_EXAMPLES = {
    "model": "national",
    "out": "results/my-study",
    "region_floor": 0.9,
    "files": ["estimates.csv", "population.csv"],
    "indicator": "prevalence",
    "unit": "percent",
    "population": 500_000,
    "year_column": "Year",
    "country_column": "District",
    "value_column": "Estimate",
    "decimal": ",",
    "reuse": "results/kenya",
    "until": 2018,
    "max_steps": 2000,
    "params": {"dropout": 0.05},
    "total": "70%",
    "spending": "spending.csv",
    "funding": "funding.csv",
    "fixed": ["testing"],
    "amount": 4e9,
    "by_year": True,
    "budget_from": 2029,
    "budget_until": 2032,
    "programmes": "programmes.csv",
    "start_year": 2028,
    "knots": 8,
    "willingness_to_pay": 500,
    "draws": 64,
    "report_draws": 500,
    "levers": ["prep", "testing"],
    "limits": {"testing": [1, 3]},
    "growth": 0.25,
    "scale_up_years": 5,
    "costs": {"art": 120},
    "schedule": "my-schedule.csv",
    "seed": 1,
    "diagnosed": 0.95,
    "on_art": 0.95,
    "suppressed": 0.95,
    "incidence_fall": 0.5,
    "baseline_year": 2020,
    "reproduction_number": 0.9,
    "dalys_averted": 100_000,
    "probability": 0.9,
    "year": 2030,
}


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
        scratch.write_text(_template(seen_from(study, path.parent)), encoding="utf-8")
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


def _template(study: Study) -> str:
    """A study as a file that runs as it is, with every other key described in a comment."""
    chosen = STUDY_FORMAT.stamp(study.model_dump(exclude_defaults=True))
    return "\n".join(_described(Study, "", chosen)) + "\n"


def _described(table: type[BaseModel], path: str, chosen: dict[str, Any]) -> Iterator[str]:
    yield f"# {table.__doc__}"
    inner = {}
    for name, field in table.model_fields.items():
        kinds: tuple[Any, ...] = (field.annotation, *typing.get_args(field.annotation))
        if found := [kind for kind in kinds if hasattr(kind, "model_fields")]:
            inner[name] = found[0]
            continue
        if name in chosen:
            line = f"{name} = {_inline(chosen[name])}"
        elif name in _WRITTEN_BY_HIVCTL:
            continue
        else:
            example = _EXAMPLES[name] if field.default in (None, [], {}) else field.default
            line = f"# {name} = {_inline(example)}"
        yield ""
        yield from textwrap.wrap(field.description or "", _WIDTH, initial_indent="# ", subsequent_indent="# ")
        yield line
    for name, kind in inner.items():
        heading = f"[{path}{name}]"
        is_optional = table.model_fields[name].default is None
        yield "\n"
        yield f"# {heading}" if is_optional else heading
        yield from _described(kind, f"{path}{name}.", chosen.get(name, {}))


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"key": value}).partition(" = ")[2].strip()
