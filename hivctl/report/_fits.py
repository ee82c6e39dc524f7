"""Fitting one country, or many, into result folders."""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hivctl.base import InputError, check_folder, folder_name, plain, read_json
from hivctl.datasets import CountryData
from hivctl.dynamics import Model, decode_model, encode_model
from hivctl.planning import run_jobs
from hivctl.planning.country import CountryFit, fit_country
from hivctl.report._folder import CHECKPOINT, FORMAT_VERSION, replacing, store, write_result


class Outcome(NamedTuple):
    """What became of one country: "fitted", "skipped" (it was finished before) or "failed"."""

    country: str
    status: str
    folder: Path | None
    summary: dict[str, Any] | None = None
    error: str | None = None


def fit_into(
    data: CountryData, model: Model, settings: dict[str, Any], folder: Path, *, force: bool, progress: Any
) -> tuple[CountryFit, dict[str, Any]]:
    """Fit a country and write its folder. `settings` are keywords of `fit_country`."""
    fit = resumable_fit(data, model, settings, folder, force, progress)
    return fit, store(fit, folder, force, fingerprint=_fingerprint(data, model, settings))


def resumable_fit(
    data: CountryData, model: Model, settings: dict[str, Any], folder: Path, force: bool, progress: Any
) -> CountryFit:
    """Fit with a checkpoint in the result's folder. `force` starts afresh."""
    checkpoint = check_folder(folder, force, [CHECKPOINT]) / CHECKPOINT
    if force:
        checkpoint.unlink(missing_ok=True)
    return fit_country(data, model, checkpoint=checkpoint, progress=progress, **settings)


def fit_countries(
    countries: Iterable[CountryData],
    model: Model,
    settings: dict[str, Any],
    root: Path,
    *,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """Yield each country's outcome once it is on disk.

    Workers send the files back, so a cluster needs no shared disk.
    """
    check_folder(root, force=True)
    stored, jobs = encode_model(model), {}
    for data in countries:
        folder, mark = root / folder_name(data.name), _fingerprint(data, model, settings)
        try:
            if not force and (summary := _finished(folder, mark)):
                yield Outcome(data.name, "skipped", folder, summary)
                continue
            check_folder(folder, force, [CHECKPOINT])
            jobs[data.name, folder] = partial(_fit_to_files, data, stored, settings, mark)
        except InputError as error:
            yield Outcome(data.name, "failed", folder, error=str(error))
    for (name, folder), files in run_jobs(jobs, workers, scheduler) if jobs else ():
        if isinstance(files, Exception):
            yield Outcome(name, "failed", folder, error=str(files))
            continue
        with replacing(folder, force) as scratch:
            for file, content in files.items():
                (scratch / file).write_bytes(content)
        yield Outcome(name, "fitted", folder, json.loads(files["summary.json"]))


def _fingerprint(data: CountryData, model: Model, settings: dict[str, Any]) -> str:
    """Equal for two fits exactly when they were asked the same thing."""
    asked = plain([data.to_dict(), encode_model(model), settings])
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()


def _finished(folder: Path, mark: str) -> dict[str, Any] | None:
    """The summary in a folder, if it already holds the fit with this fingerprint."""
    if not all((folder / name).is_file() for name in ("summary.json", "posterior.nc")):
        return None
    summary = read_json(folder / "summary.json", FORMAT_VERSION)
    return summary if summary.get("fingerprint") == mark else None


def _fit_to_files(data: CountryData, stored: dict[str, Any], settings: dict[str, Any], mark: str) -> dict[str, bytes]:
    fit = fit_country(data, decode_model(stored)[0], progress=False, workers=1, **settings)
    with tempfile.TemporaryDirectory() as scratch:
        write_result(fit, Path(scratch), fingerprint=mark)
        return {file.name: file.read_bytes() for file in Path(scratch).iterdir()}
