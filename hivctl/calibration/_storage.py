"""A fit on disk: its draws in `posterior.nc`, which ArviZ opens, and all else in `fit.json`."""

import hashlib
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import hivctl
from hivctl.base import InputError, read_json, write_json
from hivctl.calibration._encoding import decode_problem, encode_problem
from hivctl.calibration._result import Fit, Run

FORMAT_VERSION = 1

_COUNTS = ("seed", "min_ess", "solves", "failed_solves")
_DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")
_AXES = ("chain", "draw")


def write_fit(fit: Fit, folder: str | Path) -> None:
    """Write `fit.json` and `posterior.nc` into a folder that exists."""
    run = fit._run
    content = {"format_version": FORMAT_VERSION, "hivctl_version": hivctl.__version__, "converged": fit.converged}
    content |= {"warnings": fit.warnings, "names": list(fit.draws), "best": run.best, "checksum": _checksum(run.chain)}
    content |= {name: getattr(run, name) for name in _COUNTS} | dict(zip(_DIAGNOSTICS, run.diagnostics, strict=True))
    write_json(Path(folder, "fit.json"), content | encode_problem(fit._problem))
    # Built in memory, because HDF5 does not survive a full disk.
    Path(folder, "posterior.nc").write_bytes(_netcdf(fit))


def read_fit(folder: str | Path) -> Fit:
    """Restore what `write_fit` wrote. No code is run from the files."""
    path = Path(folder, "fit.json")
    content = read_json(path, FORMAT_VERSION)
    try:
        problem, checksum = decode_problem(content), content["checksum"]
        names, warnings = problem.space.names, [str(warning) for warning in content["warnings"]]
        table = np.array([content[key] for key in ("best", *_DIAGNOSTICS)], dtype=float).reshape(4, len(names))
        counts: dict[str, Any] = {name: int(content[name]) for name in _COUNTS}
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or repeat the run.") from None
    chain, log_density = _read_draws(Path(folder, "posterior.nc"), names)
    if _checksum(chain) != checksum:
        raise InputError(f"The draws in {Path(folder, 'posterior.nc')} are damaged or from another fit. Restore them.")
    # JSON holds an infinite R-hat as null.
    return Fit(problem, Run(chain, log_density, table[0], np.nan_to_num(table[1:], nan=np.inf), **counts), warnings)


def _netcdf(fit: Fit) -> bytes:
    import xarray as xr

    run = fit._run
    coords = {"chain": np.arange(run.chain.shape[1]), "draw": np.arange(len(run.chain))}
    attrs = {"inference_library": "hivctl", "inference_library_version": hivctl.__version__}
    marks = {"format_version": FORMAT_VERSION, "converged": int(fit.converged)}
    draws = {name: (_AXES, values) for name, values in zip(_variables(fit.draws), run.chain.T, strict=True)}
    observed = {
        name: xr.DataArray(one.values, coords={f"{name}_time": one.times})
        for name, one in zip(_variables(one.name for one in fit.series), fit.series, strict=True)
    }
    groups = {
        "posterior": xr.Dataset(draws, coords, attrs | marks),
        "sample_stats": xr.Dataset({"lp": (_AXES, run.log_density.T)}, coords, attrs),
        "observed_data": xr.Dataset(observed, attrs=attrs),
    }
    memory = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(memory, engine="h5netcdf")
    return memory.getvalue()


def _read_draws(path: Path, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    import h5netcdf

    if not path.is_file():
        raise InputError(f"{path} is missing. Give a folder that hivctl wrote, with all its files.")
    try:
        with path.open("rb") as handle, h5netcdf.File(handle, "r") as file:
            chain = np.array([file["posterior"][name][...] for name in _variables(names)], dtype=float).T
            return chain, np.array(file["sample_stats"]["lp"][...], dtype=float).T.reshape(chain.shape[:2])
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or repeat the run.") from None


def _variables(names: Iterable[str]) -> list[str]:
    """Distinct names that netCDF allows."""
    taken: list[str] = []
    for name in names:
        variable = re.sub(r"[/\x00-\x1f]|^\W", "_", name)
        while variable in taken:
            variable += "_"
        taken.append(variable)
    return taken


def _checksum(chain: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(chain, dtype="<f8").tobytes()).hexdigest()
