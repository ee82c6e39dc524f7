"""The one runner of jobs. It keeps each result as it arrives, so that a run that was stopped goes on from there.

One job's failure costs no other its result.
"""

import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import hivctl
from hivctl.base._errors import InputError, SolverError, check_count, warn
from hivctl.base._files import digest, reading
from hivctl.base._folders import (
    CHECKPOINT,
    SUMMARY,
    check_files,
    claim_folder,
    read_summary,
    write_folder,
    write_summary,
)
from hivctl.base._progress import Progress
from hivctl.base._results import Files, write_files
from hivctl.base._words import counted
from hivctl.base._workers import Cluster, Processes, Reply, attempt, cores, pickled

Key = TypeVar("Key")
Value = TypeVar("Value")

_TRIES = 2
_NAME_DIGITS = 24
_SECONDS_BETWEEN_CHECKS = 2
_SECONDS_BETWEEN_REMINDERS = 60
_LOST = "The worker stopped unexpectedly, perhaps for want of memory. Run the command again."
_INSTALL = "Check that the scheduler and every worker have this release of hivctl."


@dataclass(frozen=True)
class JobFolder(Generic[Value]):
    """Where a job's result is kept, and how.

    Attributes:
        path: The folder.
        write: Writes a result into a scratch folder, with its summary.json.
        read: Restores the result from the folder.
        matches: Whether the summary in the folder is that of this job's result.
        replace: Whether the job may replace anything else that is there, such as a damaged result.
        is_final: Whether a result is worth keeping, or another try may better it.
    """

    path: Path
    write: Callable[[Value, Path], object]
    read: Callable[[Path], Value]
    matches: Callable[[dict[str, Any]], bool] = lambda summary: True
    replace: bool = True
    is_final: Callable[[Value], bool] = lambda result: True

    def stored(self) -> Value | None:
        """The result that an earlier run left, if it is whole."""
        with suppress(InputError) if self.replace else nullcontext(), reading(self.path):
            if (self.path / SUMMARY).is_file() and self.matches(summary := read_summary(self.path)):
                check_files(self.path, summary)
                return self.read(self.path)
        return None

    def store(self, result: Value) -> None:
        if self.is_final(result):
            with write_folder(self.path, force=True, outdated=[CHECKPOINT]) as scratch:
                self.write(result, scratch)


@dataclass(frozen=True)
class Job(Generic[Value]):
    """A call that can be pickled, and the folder for its result if that is to be kept."""

    call: Callable[[], Value]
    folder: JobFolder[Value] | None = None


def checkpointed(
    call: Callable[[], Value],
    checkpoint: str | Path | None,
    question: Any,
    to_files: Callable[[Value], Files],
    from_folder: Callable[[Path], Value],
    is_final: Callable[[Value], bool] = lambda result: True,
) -> Job[Value]:
    """A job that any later one with the same `question`, which is plain data, finds done in the `checkpoint` folder."""

    def write(result: Value, folder: Path) -> None:
        write_files(to_files(result), folder)
        write_summary(folder, {})

    if checkpoint is None:
        return Job(call)
    name = digest([hivctl.__version__, question])[:_NAME_DIGITS]
    return Job(call, JobFolder(Path(checkpoint, name), write, from_folder, is_final=is_final))


@dataclass(frozen=True)
class Finished(Generic[Value]):
    """A job's `result`, or else the `error` that ended it. It was `resumed` if an earlier run had done it."""

    result: Value | None = None
    error: Exception | None = None
    resumed: bool = False


class Runner:
    """Runs jobs in this process, in several, or on a Dask cluster. Use it in `with`, whose end stops its workers.

    Args:
        workers: How many processes may work at once. By default, one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        progress: Is told how the jobs are going.
    """

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, progress: Progress | None = None
    ) -> None:
        self._processes = Processes(cores() if workers is None else check_count("workers", workers))
        self._scheduler = scheduler
        self._progress = progress or (lambda status: None)
        self._open = ExitStack()

    def __enter__(self) -> Self:
        self._open.callback(self._processes.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def run(self, jobs: Mapping[Key, Job[Value]], stage: str = "") -> Iterator[tuple[Key, Finished[Value]]]:
        """Yield each job's key once its result is in its folder. Other runs are kept out of the folders till then.

        If the jobs are a `stage` with a name, progress is told how many are done.
        """
        with ExitStack() as claims:
            calls = {}
            earlier = 0
            for key, job in jobs.items():
                if finished := _resume_or_claim(job.folder, claims):
                    earlier += finished.resumed
                    yield key, finished
                else:
                    calls[key] = job.call
            self._tell(stage, len(jobs) - len(calls), len(jobs), earlier)
            for done, (key, reply) in enumerate(self._replies(calls), len(jobs) - len(calls) + 1):
                for warning in reply.warnings:
                    warn(warning)
                yield key, _stored(reply, jobs[key].folder)
                self._tell(stage, done, len(jobs), earlier)

    def gather(self, stage: str, jobs: Mapping[Key, Job[Value]]) -> tuple[dict[Key, Value], dict[Key, str]]:
        """The jobs' results, and why the others have none, both in the jobs' order."""
        done: dict[Key, Any] = dict(self.run(jobs, stage))
        results = {key: done[key].result for key in jobs if not done[key].error}
        return results, {key: str(done[key].error) for key in jobs if done[key].error}

    def prefetch(self, function: Callable[..., Value], *arguments: Any) -> Callable[[], Value]:
        """Start a call on a spare core, and return a function that gives its value. Such calls run in order.

        This only saves time. If there is no core to spare, or the call fails there, that function makes the call.
        """
        call = partial(function, *arguments)
        future = None
        if self._processes.size > 1:
            with suppress(Exception):  # Pickling fails in many ways, and CasADi raises a plain Exception.
                future = self._processes.submit(pickled(call), in_order=True)

        def value() -> Value:
            if future is None or (reply := _reply(future)).error:
                return call()
            for warning in reply.warnings:
                warn(warning)
            return reply.value

        return value

    def _tell(self, stage: str, done: int, total: int, earlier: int) -> None:
        if stage:
            resumed = f", {earlier} of them in an earlier run" if earlier else ""
            self._progress(f"{stage}: {done} of {total} done{resumed}")

    @cached_property
    def _cluster(self) -> Cluster:
        cluster = Cluster(str(self._scheduler))
        self._open.callback(cluster.close)
        return cluster

    def _replies(self, calls: Mapping[Key, Callable[[], Any]]) -> Iterator[tuple[Key, Reply]]:
        if calls and self._scheduler is not None:
            return self._in_parallel(calls, self._cluster)
        if min(len(calls), self._processes.size) > 1:
            return self._in_parallel(calls, self._processes)
        return ((key, attempt(call)) for key, call in calls.items())

    def _in_parallel(
        self, calls: Mapping[Key, Callable[[], Any]], workers: Processes | Cluster
    ) -> Iterator[tuple[Key, Reply]]:
        waiting = deque(calls)
        tries: Counter[Key] = Counter()
        running: dict[Future[bytes], Key] = {}
        while waiting or running:
            while waiting and len(running) < workers.size:
                key = waiting.popleft()
                tries[key] += 1
                running[workers.submit(pickled(calls[key]))] = key
            for future in self._first_done(running, workers):
                key = running.pop(future)
                if _was_lost(future) and tries[key] < _TRIES:
                    waiting.append(key)
                else:
                    yield key, _reply(future)

    def _first_done(self, running: Mapping[Future[bytes], Any], workers: Processes | Cluster) -> set[Future[bytes]]:
        """Wait for a job to end, but not for workers that have gone, and not in silence."""
        began = time.monotonic()
        reminders = 0
        while not (done := wait(running, _SECONDS_BETWEEN_CHECKS, FIRST_COMPLETED).done):
            workers.check()
            if time.monotonic() - began > (reminders + 1) * _SECONDS_BETWEEN_REMINDERS:
                reminders += 1
                self._progress(f"waiting for {counted(len(running), 'job')}: none has ended for {reminders} min")
        return done


def _resume_or_claim(folder: JobFolder[Value] | None, claims: ExitStack) -> Finished[Value] | None:
    """None if the job is to be run."""
    if folder is None:
        return None
    try:
        if (result := folder.stored()) is not None:
            return Finished(result, resumed=True)
        claims.enter_context(claim_folder(folder.path, folder.replace, allowed=[CHECKPOINT]))
    except InputError as error:
        return Finished(error=error)
    return None


def _stored(reply: Reply, folder: JobFolder[Value] | None) -> Finished[Value]:
    try:
        if folder and not reply.error:
            folder.store(reply.value)
    except InputError as error:
        return Finished(error=error)
    return Finished(reply.value, reply.error)


def _was_lost(future: Future[bytes]) -> bool:
    """Dask cancels its calls when it loses its scheduler."""
    return future.cancelled() or isinstance(future.exception(), BrokenExecutor)


def _reply(future: Future[bytes]) -> Reply:
    try:
        return pickle.loads(future.result())
    except (BrokenExecutor, CancelledError):
        return Reply(error=SolverError(_LOST))
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        return Reply(error=SolverError(f"A worker could not run the job ({cause}). {_INSTALL}"))
