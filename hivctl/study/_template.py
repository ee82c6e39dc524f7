"""The commented study file, made from the settings' own descriptions."""

import textwrap
import typing
from collections.abc import Iterator
from typing import Any

import tomli_w
from pydantic import BaseModel

from hivctl.study._settings import STUDY_FORMAT, Study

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
    "amount": 4e9,
    "by_year": True,
    "budget_from": 2029,
    "budget_until": 2032,
    "programmes": "programmes.csv",
    "start_year": 2028,
    "knots": 8,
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


def template(study: Study) -> str:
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
