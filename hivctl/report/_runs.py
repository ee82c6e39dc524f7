"""Fitting one country, or many, into result folders."""

import hashlib
import json
import pickle
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hivctl import models
from hivctl.base import SUMMARY, SUMMARY_FORMAT, InputError, check_files, claim_folder, folder_name, plain, run_jobs
from hivctl.country import CountryFit, fit_country
from hivctl.dynamics import Model, encode_model
from hivctl.readers import CountryData
from hivctl.report._folder import CHECKPOINT, replacing, store, write_result
from hivctl.study import CASCADE, ModelChoice, Study, is_auto, pick_model

_FORMAT_1_DATA = ("name", "iso3", "table", "population_years", "population_values", "sources", "notes")


@dataclass(frozen=True)
class FitRequest:
    """A fit that has been asked for. `settings` are keywords of `fit_country`."""

    data: CountryData
    model: Model
    settings: dict[str, Any]

    @property
    def fingerprint(self) -> str:
        """Equal for two requests exactly when they ask the same thing."""
        return self._digest(self.data.to_dict())

    def matches(self, fingerprint: object) -> bool:
        """Whether a stored fingerprint is this request's, as this release or the first would have taken it."""
        data = self.data.to_dict()
        as_format_1 = {key: data[key] for key in _FORMAT_1_DATA} | {"format_version": 1}
        return fingerprint in (self._digest(data), self._digest(as_format_1))

    def _digest(self, data: dict[str, Any]) -> str:
        asked = plain([data, encode_model(self.model), self.settings])
        return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest()

    def fit(self, folder: Path, progress: Any, workers: int | None = None) -> CountryFit:
        """Fit, with a checkpoint in a folder that `claim_for_fit` holds."""
        return fit_country(
            self.data, self.model, checkpoint=folder / CHECKPOINT, progress=progress, workers=workers, **self.settings
        )

    def store(self, result: Any, fit: CountryFit, folder: Path, **options: Any) -> dict[str, Any]:
        """Write the fit, or a result that rests on it. One that has not converged keeps its checkpoint, to go on."""
        return store(result, folder, force=True, keep_checkpoint=not fit.converged, **self.stop(fit), **options)

    def stop(self, fit: CountryFit) -> dict[str, Any]:
        """What the summary adds for a fit that stopped before it converged."""
        return {} if fit.converged else {"max_steps": self.settings.get("max_steps")}


class Outcome(NamedTuple):
    """What became of one country: "fitted", "skipped" (it was finished before) or "failed"."""

    country: str
    status: str
    folder: Path | None
    summary: dict[str, Any] | None = None
    error: str | None = None


def model_for(study: Study, data: CountryData, folder: Path, force: bool) -> ModelChoice:
    """As `pick_model`, but a command that is repeated after an upgrade goes on with the model that it began with."""
    if is_auto(study.model) and not force and _begun_by_first_release(folder):
        return ModelChoice(models.get(CASCADE), CASCADE, "the first release began this run with it")
    return pick_model(study, data)


@contextmanager
def claim_for_fit(request: FitRequest, folder: Path, force: bool) -> Iterator[None]:
    """Hold a folder for a fit. `force` starts afresh. Without it, an interrupted or a stopped fit there goes on."""
    with claim_folder(folder, force or _stopped_short(request, folder), allowed=[CHECKPOINT]):
        if force:
            (folder / CHECKPOINT).unlink(missing_ok=True)
        yield


def fit_countries(
    requests: Iterable[FitRequest],
    root: Path,
    *,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """Yield each country's outcome once it is on disk. Workers send the files back, so they need no shared disk."""
    if root.is_file():
        raise InputError(f"{root} is a file, not a folder. Choose another output folder with --out.")
    with ExitStack() as claims:
        jobs: dict[tuple[str, Path], Callable[[], dict[str, bytes]]] = {}
        for request in requests:
            name = request.data.name
            folder = root / folder_name(name)
            try:
                if not force and (summary := _finished(request, folder)):
                    yield Outcome(name, "skipped", folder, summary)
                    continue
                if sharing := [other for other, taken in jobs if taken == folder]:
                    raise InputError(f"{sharing[0]} has the folder {folder}. Fit {name} alone, with another --out.")
                goes_on = not force and _stopped_short(request, folder)
                claims.enter_context(claim_folder(folder, force or goes_on, allowed=[CHECKPOINT]))
            except InputError as error:
                yield Outcome(name, "failed", folder, error=str(error))
                continue
            checkpoint = (folder / CHECKPOINT).read_bytes() if goes_on else b""
            jobs[name, folder] = partial(_fit_to_files, pickle.dumps(request), request.fingerprint, checkpoint)
        if jobs:
            for (name, folder), files in run_jobs(jobs, workers, scheduler):
                yield _receive(name, folder, files)


def _begun_by_first_release(folder: Path) -> bool:
    """Its summaries list no files, and its checkpoints have format 1."""
    with suppress(InputError, KeyError, OSError, ValueError, zipfile.BadZipFile, EOFError):
        if (folder / SUMMARY).exists():
            return "files" not in SUMMARY_FORMAT.read(folder / SUMMARY)
        with np.load(folder / CHECKPOINT) as checkpoint:
            return json.loads(str(checkpoint["header"]))["format_version"] == 1
    return False


def _stopped_short(request: FitRequest, folder: Path) -> bool:
    """Whether the folder's result stopped at another `max_steps`. Its checkpoint refuses any other change."""
    with suppress(InputError, KeyError, OSError):
        stopped_at = SUMMARY_FORMAT.read(folder / SUMMARY)["max_steps"]
        return stopped_at != request.settings.get("max_steps") and (folder / CHECKPOINT).is_file()
    return False


def _finished(request: FitRequest, folder: Path) -> dict[str, Any] | None:
    """The summary in a folder, if it already holds the whole of the fit that is asked for."""
    if not (folder / SUMMARY).is_file():
        return None
    summary = SUMMARY_FORMAT.read(folder / SUMMARY)
    if not request.matches(summary.get("fingerprint")):
        return None
    check_files(folder, summary)
    return summary


def _fit_to_files(pickled: bytes, fingerprint: str, checkpoint: bytes) -> dict[str, bytes]:
    """A worker's job. It goes on from a `checkpoint`, and sends its own back if the fit has not converged.

    The request is unpickled here, since Dask would do that in another thread, and CasADi's symbols allow only one.
    """
    request: FitRequest = pickle.loads(pickled)
    with tempfile.TemporaryDirectory() as working, tempfile.TemporaryDirectory() as written:
        state = Path(working, CHECKPOINT)
        if checkpoint:
            state.write_bytes(checkpoint)
        try:
            fit = request.fit(state.parent, progress=False, workers=1)
        except InputError as error:
            raise InputError(str(error).replace(str(state), "in its folder")) from None
        write_result(fit, Path(written), fingerprint=fingerprint, **request.stop(fit))
        files = [*Path(written).iterdir(), *([] if fit.converged else [state])]
        return {file.name: file.read_bytes() for file in files}


def _receive(name: str, folder: Path, files: dict[str, bytes] | Exception) -> Outcome:
    """Write what a worker sent back. A folder that cannot be written costs no other country its result."""
    if isinstance(files, Exception):
        return Outcome(name, "failed", folder, error=str(files))
    try:
        with replacing(folder, force=True) as scratch:
            for file, content in files.items():
                (scratch / file).write_bytes(content)
    except InputError as error:
        return Outcome(name, "failed", folder, error=str(error))
    return Outcome(name, "fitted", folder, json.loads(files[SUMMARY]))
