"""A fitting problem as plain data, for result files and for telling whether a checkpoint belongs to it."""

import dataclasses
from types import ModuleType
from typing import Any

from hivctl.base import InputError, plain
from hivctl.calibration import noise, priors
from hivctl.calibration._posterior import FitProblem
from hivctl.calibration._series import Series
from hivctl.calibration._values import Setting
from hivctl.dynamics import encode_model
from hivctl.epi import decode_model


def encode_problem(problem: FitProblem) -> dict[str, Any]:
    return {
        "model": encode_model(problem.model, problem.params),
        "start": problem.start,
        "priors": [[plain(names), _encode(prior, priors)] for names, prior in problem.priors.items()],
        "data": [_encode_series(one) for one in problem.series],
    }


def _encode_series(series: Series) -> dict[str, Any]:
    """Without scatter, it is as in format 1, whose checkpoints know their series by this."""
    content = vars(series) | {"noise": _encode(series.noise, noise)}
    if not series.scatter.any():
        del content["scatter"]
    return plain(content)


def decode_problem(data: dict[str, Any]) -> FitProblem:
    model, params = decode_model(data["model"])
    series = [Series(**one | {"noise": _decode(one["noise"], noise)}) for one in data["data"]]
    given = {key if isinstance(key, str) else tuple(key): _decode(prior, priors) for key, prior in data["priors"]}
    return FitProblem(model, series, given, params, float(data["start"]))


def _encode(value: Any, module: ModuleType) -> Any:
    if not isinstance(value, Setting):
        return plain(value)
    kind: Any = type(value)
    if kind.__module__ != module.__name__:
        raise InputError(f"{kind.__name__} is not one of hivctl's own kinds, so a fit that uses it cannot be stored.")
    settings = {field.name: _encode(getattr(value, field.name), module) for field in dataclasses.fields(kind)}
    return {"kind": kind.__name__} | settings


def _decode(data: Any, module: ModuleType) -> Any:
    if not isinstance(data, dict):
        return data
    kinds = {name: getattr(module, name) for name in module.__all__}
    return kinds[data["kind"]](**{key: _decode(value, module) for key, value in data.items() if key != "kind"})
