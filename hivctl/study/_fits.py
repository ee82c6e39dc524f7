"""Fitting one country, or many, into result folders from which a run that was stopped goes on."""

import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hivctl.base import (
    CHECKPOINT,
    SUMMARY,
    InputError,
    Job,
    JobFolder,
    Progress,
    Runner,
    claim_folder,
    counted,
    digest,
    folder_name,
    read_summary,
    write_files,
)
from hivctl.country import CountryFit, fit_country
from hivctl.dynamics import encode_model
from hivctl.epi import Model
from hivctl.readers import CountryData
from hivctl.study._folders import Stored, store, write_with_report
from hivctl.study._legacy import data_as_stored
from hivctl.study._model import ModelChoice, pick_model
from hivctl.study._study import Study


@dataclass(frozen=True)
class RunOptions:
    """How a study is carried out, none of which changes its result.

    Attributes:
        progress: Is called with what is being done.
        announce: Is called, before any work, with the line that explains the choice of model.
        out: Takes the place of the study's own folder.
        force: Replace the result in the folder.
        workers: How many processes may fit or plan at once.
        scheduler: The address of a Dask cluster to use in their place.
    """

    progress: Callable[[str], None] = lambda status: None
    announce: Callable[[str], object] = lambda line: None
    out: Path | None = None
    force: bool = False
    workers: int | None = None
    scheduler: str | None = None

    def folder(self, study: Study, name: str) -> Path:
        """Where the result for the country with this name goes."""
        return self.out or Path(study.out or Path("results", folder_name(name)))


@dataclass(frozen=True)
class FitRequest:
    """A fit that has been asked for, and its result folder. `settings` are keywords of `fit_country`."""

    data: CountryData
    model: Model
    settings: dict[str, Any]
    folder: Path

    @property
    def fingerprint(self) -> str:
        """Equal for two requests exactly when they ask the same thing."""
        return self._digest(self.data.to_dict())

    def matches(self, summary: dict[str, Any]) -> bool:
        """Whether a stored result is the one that is asked for, whichever release wrote it."""
        if summary.get("fingerprint") == self.fingerprint:
            return True
        stored = data_as_stored(self.folder, self.data)
        return stored is not None and summary.get("fingerprint") == self._digest(stored)

    def stopped_short(self) -> bool:
        """Whether the folder's result stopped at another `max_steps`. Its checkpoint refuses any other change."""
        with suppress(InputError, KeyError, OSError):
            stopped_at = read_summary(self.folder)["max_steps"]
            return stopped_at != self.settings.get("max_steps") and (self.folder / CHECKPOINT).is_file()
        return False

    @contextmanager
    def claim(self, force: bool) -> Iterator[None]:
        """Hold the folder. `force` starts afresh. Without it, an interrupted or a stopped fit there goes on."""
        with claim_folder(self.folder, force or self.stopped_short(), allowed=[CHECKPOINT]):
            if force:
                (self.folder / CHECKPOINT).unlink(missing_ok=True)
            yield

    def fit(self, progress: Progress | bool, workers: int | None, checkpoint: Path | None = None) -> CountryFit:
        """Fit, by default with a checkpoint in the folder."""
        checkpoint = checkpoint or self.folder / CHECKPOINT
        return fit_country(
            self.data, self.model, checkpoint=checkpoint, progress=progress, workers=workers, **self.settings
        )

    def store(self, result: Any, fit: CountryFit, **options: Any) -> Stored:
        """Write the fit, or a result that rests on it. One that has not converged keeps its checkpoint, to go on."""
        return store(result, self.folder, force=True, keep_checkpoint=not fit.converged, **self.stop(fit), **options)

    def stop(self, fit: CountryFit) -> dict[str, Any]:
        """What the summary adds for a fit that stopped before it converged."""
        return {} if fit.converged else {"max_steps": self.settings.get("max_steps")}

    def _digest(self, data: dict[str, Any]) -> str:
        return digest([data, encode_model(self.model), self.settings])


class Outcome(NamedTuple):
    """What became of one country: "fitted", "skipped" (it was finished before) or "failed"."""

    country: str
    status: str
    folder: Path | None
    summary: dict[str, Any] | None = None
    error: str | None = None


def fit_countries(
    study: Study, names: Sequence[str], options: RunOptions, tell: Callable[[str], object]
) -> list[Outcome]:
    """Fit the named countries, which must exist, or else all in the data, of which one that lacks data fails alone.

    `tell` is called with a line for each country once it is on disk.
    """
    root = options.out or Path("results")
    if root.is_file():
        raise InputError(f"{root} is a file, not a folder. Choose another output folder with --out.")
    requests, outcomes = _requests(study, names, root, options)
    total = len(requests) + len(outcomes)
    options.progress(f"fitting {counted(len(requests), 'country', 'countries')}")
    jobs = {name: _job(request, options.force) for name, request in requests.items()}
    with Runner(options.workers, options.scheduler, options.progress) as runner:
        for name, finished in runner.run(jobs):
            folder = requests[name].folder
            if finished.result is None:
                outcomes.append(Outcome(name, "failed", folder, error=str(finished.error)))
            else:
                summary = json.loads(finished.result[SUMMARY])
                outcomes.append(Outcome(name, "skipped" if finished.resumed else "fitted", folder, summary))
            tell(f"[{len(outcomes)}/{total}] {name}: {outcomes[-1].status}")
    return sorted(outcomes, key=lambda outcome: outcome.country)


def _requests(
    study: Study, names: Sequence[str], root: Path, options: RunOptions
) -> tuple[dict[str, FitRequest], list[Outcome]]:
    """The fits to make, by country, and the countries that can have none."""
    sources = study.sources()
    requests: dict[str, FitRequest] = {}
    choices = {}
    failures = []
    for name in names or sources.countries():
        try:
            data = sources.country(name)
        except InputError as error:
            if names:
                raise
            failures.append(Outcome(name, "failed", None, error=str(error)))
            continue
        folder = root / folder_name(data.name)
        if others := [other for other, taken in requests.items() if taken.folder == folder and other != data.name]:
            clash = f"{others[0]} has the folder {folder}. Fit {data.name} alone, with another --out."
            failures.append(Outcome(data.name, "failed", folder, error=clash))
            continue
        choices[data.name] = pick_model(study, data, None if options.force else folder)
        requests[data.name] = FitRequest(data, choices[data.name].model, study.fit_keywords(), folder)
    options.announce(_announcement(list(choices.values())))
    return requests, failures


def _announcement(choices: list[ModelChoice]) -> str:
    """One line for the models of all the countries."""
    counts = Counter((choice.name, choice.reason) for choice in choices)
    if len(counts) <= 1:
        return choices[0].announcement if choices else ""
    parts = [
        f"{name} for {counted(count, 'country', 'countries')}, because {reason}"
        for (name, reason), count in counts.most_common()
    ]
    return f"Model: {'; '.join(parts)}."


def _job(request: FitRequest, force: bool) -> Job[dict[str, bytes]]:
    """The job's result is the content of its folder, so workers need no shared disk."""
    goes_on = not force and request.stopped_short()
    checkpoint = (request.folder / CHECKPOINT).read_bytes() if goes_on else b""
    folder = JobFolder[dict[str, bytes]](
        request.folder,
        write=write_files,
        read=lambda path: {SUMMARY: (path / SUMMARY).read_bytes()},
        matches=lambda summary: not force and request.matches(summary),
        replace=force or goes_on,
    )
    return Job(partial(_fit_to_files, request, request.fingerprint, checkpoint), folder)


def _fit_to_files(request: FitRequest, fingerprint: str, checkpoint: bytes) -> dict[str, bytes]:
    """A worker's job. It goes on from a `checkpoint`, and sends its own back if the fit has not converged."""
    with tempfile.TemporaryDirectory() as working, tempfile.TemporaryDirectory() as written:
        state = Path(working, CHECKPOINT)
        if checkpoint:
            state.write_bytes(checkpoint)
        try:
            fit = request.fit(progress=False, workers=1, checkpoint=state)
        except InputError as error:
            raise InputError(str(error).replace(str(state), "in its folder")) from None
        write_with_report(fit, Path(written), fingerprint=fingerprint, **request.stop(fit))
        files = [*Path(written).iterdir(), *([] if fit.converged else [state])]
        return {file.name: file.read_bytes() for file in files}
