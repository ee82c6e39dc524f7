"""Checked tables of settings, and their faults as one line."""

import typing
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from hivctl.base import InputError, unknown

Positive = Annotated[float, Field(gt=0, strict=True)]
Size = Annotated[float, Field(ge=0, strict=True)]
Share = Annotated[float, Field(gt=0, lt=1, strict=True)]
Year = Annotated[int, Field(ge=1970, le=2300)]


class SettingsTable(BaseModel):
    """A table of a study file: fixed once made, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def input_error(error: ValidationError, table: type[BaseModel]) -> InputError:
    """The first fault in validating `table` as one line, with the nearest valid key or choice."""
    faults = error.errors()
    first = faults[0]
    path, _ = _locate(first["loc"], table)
    # A value that fits no member of a union has a fault for each. The one that is not about its type says most.
    same = [fault for fault in faults if _locate(fault["loc"], table)[0][: len(path)] == path]
    fault = next((fault for fault in same if not fault["type"].endswith("_type")), first)
    path, owner = _locate(fault["loc"], table)
    name = ".".join(path)
    kind = fault["type"]
    if kind == "extra_forbidden":
        return unknown(f"key in {name}:" if name else "setting", fault["loc"][-1], owner.model_fields)
    if kind == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return unknown(f"choice for {name}:", fault["input"], choices)
    if kind == "value_error":
        return InputError(f"{name}: {fault['ctx']['error']}" if name else str(fault["ctx"]["error"]))
    about = owner.model_fields[path[-1]].description if path and path[-1] in owner.model_fields else ""
    if kind == "missing":
        return InputError(f"{name} is missing or incomplete. {about or ''}".rstrip())
    rule = "should be a table of keys" if kind == "model_type" else fault["msg"].removeprefix("Input ")
    return InputError(f"{name} {rule[0].lower()}{rule[1:]}, not {fault['input']!r}. {about or ''}".strip())


def _locate(location: tuple[int | str, ...], table: type[BaseModel]) -> tuple[list[str], type[BaseModel]]:
    """The keys in a fault's location, and the table that holds the last part of it."""
    path: list[str] = []
    for position, key in enumerate(location):
        if key not in table.model_fields:
            break
        path.append(str(key))
        annotation = table.model_fields[str(key)].annotation
        inner = [
            t for t in (annotation, *typing.get_args(annotation)) if isinstance(t, type) and hasattr(t, "model_fields")
        ]
        if not inner or position == len(location) - 1:
            break
        table = inner[0]
    return path, table
