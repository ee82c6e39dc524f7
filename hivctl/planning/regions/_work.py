"""Running a job for each region, and keeping each result as it arrives, so that a stopped run resumes."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import hivctl
from hivctl.base import (
    SUMMARY,
    SUMMARY_FORMAT,
    InputError,
    Progress,
    check_files,
    plain,
    reading,
    run_jobs,
    write_folder,
    write_summary,
)

Value = TypeVar("Value")

_KEY_DIGITS = 24


@dataclass(frozen=True)
class RegionJob(Generic[Value]):
    """`run` gives the answer to a `question`, which is plain data. `write` and `read` keep it in a folder.

    A result is worth keeping unless `is_final` says that another try may better it.
    """

    question: Any
    run: Callable[[], Value]
    write: Callable[[Value, Path], None]
    read: Callable[[Path], Value]
    is_final: Callable[[Value], bool] = lambda result: True


class Finished(NamedTuple, Generic[Value]):
    """The results of some jobs, and why the others have none. Both are in the order of the jobs."""

    results: dict[str, Value]
    failures: dict[str, str]


@dataclass(frozen=True)
class Workshop:
    """Where jobs run, and the folder in which their results are kept, if there is one."""

    say: Progress
    checkpoint: str | Path | None = None
    workers: int | None = None
    scheduler: str | None = None

    def run(self, stage: str, jobs: Mapping[str, RegionJob[Value]]) -> Finished[Value]:
        """Do the jobs whose results are not yet kept."""
        results = {name: kept for name, job in jobs.items() if (kept := self._kept(job)) is not None}
        failures = {}
        waiting = {name: job.run for name, job in jobs.items() if name not in results}
        resumed = f", {len(results)} of them in an earlier run" if results else ""
        self.say(f"{stage}: {len(results)} of {len(jobs)} done{resumed}")
        for name, result in run_jobs(waiting, self.workers, self.scheduler) if waiting else ():
            if isinstance(result, Exception):
                failures[name] = str(result)
            else:
                results[name] = result
                self._keep(jobs[name], result)
            self.say(f"{stage}: {len(results) + len(failures)} of {len(jobs)} done{resumed}")
        return Finished(
            {name: results[name] for name in jobs if name in results},
            {name: failures[name] for name in jobs if name in failures},
        )

    def _kept(self, job: RegionJob[Value]) -> Value | None:
        """A damaged result is as good as none."""
        if self.checkpoint is None:
            return None
        folder = Path(self.checkpoint, digest(job.question))
        try:
            with reading(folder):
                check_files(folder, SUMMARY_FORMAT.read(folder / SUMMARY))
                return job.read(folder)
        except InputError:
            return None

    def _keep(self, job: RegionJob[Value], result: Value) -> None:
        if self.checkpoint is not None and job.is_final(result):
            with write_folder(Path(self.checkpoint, digest(job.question)), force=True) as scratch:
                job.write(result, scratch)
                write_summary(scratch, {})


def digest(content: Any) -> str:
    """A short name that differs for different plain data, and for each release."""
    text = json.dumps(plain([hivctl.__version__, content]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_DIGITS]
