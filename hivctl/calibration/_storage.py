"""A fit on disk: its draws in `posterior.nc`, which ArviZ opens, and its problem and all else in `fit.json`."""

import dataclasses
import hashlib
import io
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import hivctl
from hivctl.base import Files, Format, InputError, plain, unchanged
from hivctl.calibration import noise, priors
from hivctl.calibration._posterior import FitProblem
from hivctl.calibration._series import Series
from hivctl.calibration._values import Setting
from hivctl.dynamics import encode_model
from hivctl.epi import decode_model

# Format 2 can hold a model with labels, counters and shared expressions.
_FORMAT = Format("The fit", unchanged)

_COUNTS = ("seed", "min_ess", "solves", "failed_solves")
_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")
_AXES = ("chain", "draw")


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


@dataclass(frozen=True, eq=False)
class Chains:
    """What the sampler hands back."""

    chain: np.ndarray  # The kept values, as (step, walker, name).
    log_density: np.ndarray
    best: np.ndarray
    diagnostics: np.ndarray
    seed: int
    min_ess: int
    solves: int
    failed_solves: int


def fit_files(problem: FitProblem, run: Chains, warnings: list[str], converged: bool) -> Files:
    """The content of `fit.json` and of `posterior.nc`, built in memory since HDF5 does not survive a full disk."""
    content = {
        "hivctl_version": hivctl.__version__,
        "converged": converged,
        "warnings": warnings,
        "names": problem.space.names,
        "best": run.best,
        "checksum": _checksum(run.chain),
        **{name: getattr(run, name) for name in _COUNTS},
        **dict(zip(_DIAGNOSTICS, run.diagnostics, strict=True)),
        **encode_problem(problem),
    }
    return {"fit.json": _FORMAT.stamp(content), "posterior.nc": _netcdf(problem, run, converged)}


def read_files(folder: Path) -> tuple[FitProblem, Chains, list[str]]:
    """The problem, chains and warnings that `fit_files` held."""
    path = folder / "fit.json"
    content = _FORMAT.read(path)
    try:
        problem = decode_problem(content)
        names = problem.space.names
        checksum = content["checksum"]
        warnings = [str(warning) for warning in content["warnings"]]
        best = np.array(content["best"], dtype=float).reshape(len(names))
        diagnostics = np.array([content[key] for key in _DIAGNOSTICS], dtype=float).reshape(-1, len(names))
        counts: dict[str, Any] = {name: int(content[name]) for name in _COUNTS}
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or repeat the run.") from None
    chain, log_density = _read_draws(folder / "posterior.nc", names)
    if _checksum(chain) != checksum:
        raise InputError(f"The draws in {folder / 'posterior.nc'} are damaged or from another fit. Restore them.")
    # JSON holds an infinite R-hat as null.
    return problem, Chains(chain, log_density, best, np.nan_to_num(diagnostics, nan=np.inf), **counts), warnings


def _netcdf(problem: FitProblem, run: Chains, converged: bool) -> bytes:
    """ArviZ's layout. xarray is not used: beside a Dask client it takes a lock that needs a file's name."""
    import h5netcdf

    steps, walkers = run.log_density.shape
    memory = io.BytesIO()
    with h5netcdf.File(memory, "w") as file:
        groups = [file.create_group(name) for name in ("posterior", "sample_stats", "observed_data")]
        posterior, statistics, observed = groups
        for group in groups:
            group.attrs.update(inference_library="hivctl", inference_library_version=hivctl.__version__)
        posterior.attrs.update(format_version=_FORMAT.version, converged=int(converged))
        for group in (posterior, statistics):
            _add_axis(group, "chain", np.arange(walkers))
            _add_axis(group, "draw", np.arange(steps))
        for name, values in zip(_variables(problem.space.names, _AXES), run.chain.T, strict=True):
            posterior.create_variable(name, _AXES, data=values)
        statistics.create_variable("lp", _AXES, data=run.log_density.T)
        names = _variables(series.name for series in problem.series)
        axes = _variables((f"{name}_time" for name in names), names)
        for name, axis, series in zip(names, axes, problem.series, strict=True):
            _add_axis(observed, axis, np.asarray(series.times))
            observed.create_variable(name, (axis,), data=np.asarray(series.values))
    return memory.getvalue()


def _add_axis(group: Any, name: str, values: np.ndarray) -> None:
    group.dimensions[name] = len(values)
    group.create_variable(name, (name,), data=values)


def _read_draws(path: Path, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    import h5netcdf

    if not path.is_file():
        raise InputError(f"{path} is missing. Give a folder that hivctl wrote, with all its files.")
    try:
        with path.open("rb") as handle, h5netcdf.File(handle, "r") as file:
            chain = np.array([file["posterior"][name][...] for name in _variables(names, _AXES)], dtype=float).T
            return chain, np.array(file["sample_stats"]["lp"][...], dtype=float).T.reshape(chain.shape[:2])
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or repeat the run.") from None


def _variables(names: Iterable[str], reserved: Collection[str] = ()) -> list[str]:
    """Distinct names that netCDF allows, none of them `reserved`."""
    taken: list[str] = []
    for name in names:
        variable = re.sub(r"[/\x00-\x1f]|^\W", "_", name)
        while variable in taken or variable in reserved:
            variable += "_"
        taken.append(variable)
    return taken


def _checksum(chain: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(chain, dtype="<f8").tobytes()).hexdigest()
