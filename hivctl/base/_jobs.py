"""Independent jobs on this machine's cores or on a Dask cluster. One job's failure costs no other its result."""

import signal
import threading
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any, TypeVar

from hivctl.base._errors import HivctlWarning, InputError, SolverError, warn
from hivctl.base._limits import check_count, cores

Key = TypeVar("Key")
_Outcome = tuple[Any, list[str]]

# CasADi's symbols and matplotlib's settings belong to a whole process, so its threads take turns.
_ONE_JOB = threading.RLock()
_TRIES = 2
_INSTALL = "Check that the scheduler and every worker have this release of hivctl."
_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 120
_SECONDS_IDLE = 20
_LOST = "The worker stopped unexpectedly, perhaps for want of memory. Run the command again."


def run_jobs(
    jobs: Mapping[Key, Callable[[], Any]], workers: int | None = None, scheduler: str | None = None
) -> Iterator[tuple[Key, Any]]:
    """Yield each job's key as it finishes, with its result or else the exception that ended it."""
    workers = min(cores() if workers is None else check_count("workers", workers), len(jobs))
    if scheduler is not None:
        outcomes = _on_cluster(jobs, scheduler)
    elif workers > 1:
        outcomes = _on_cores(jobs, workers)
    else:
        outcomes = ((key, _guarded(job)) for key, job in jobs.items())
    for key, (result, cautions) in outcomes:
        for caution in cautions:
            warn(caution)
        yield key, result


def _guarded(job: Callable[[], Any]) -> _Outcome:
    with _ONE_JOB, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HivctlWarning)
        try:
            result = job()
        except (InputError, SolverError) as error:
            result = error
        except Exception as error:
            result = SolverError(f"Unexpected {type(error).__name__}: {error}")
    return result, [str(entry.message) for entry in caught if entry.category is HivctlWarning]


def _on_cores(jobs: Mapping[Key, Callable[[], Any]], workers: int) -> Iterator[tuple[Key, _Outcome]]:
    """Each process is a pool of its own, because the death of one member breaks a whole pool."""
    from loky import ProcessPoolExecutor

    # loky replaces a worker that has grown large. That loses nothing, so it is no news to the user.
    warnings.filterwarnings("ignore", category=UserWarning, module="loky")

    def hire() -> Any:
        # Ctrl-C is for the parent to handle. The time-out ends workers whose parent was killed.
        ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)
        return ProcessPoolExecutor(1, timeout=_SECONDS_IDLE, initializer=signal.signal, initargs=ignore_ctrl_c)

    waiting = deque(jobs)
    tries: Counter[Key] = Counter()
    idle = [hire() for _ in range(workers)]
    busy: dict[Any, tuple[Key, Any]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                key = waiting.popleft()
                pool = idle.pop()
                tries[key] += 1
                busy[pool.submit(_guarded, jobs[key])] = key, pool
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                key, pool = busy.pop(future)
                lost = isinstance(future.exception(), BrokenExecutor)
                idle.append(hire() if lost else pool)
                if not lost:
                    yield key, future.result()
                elif tries[key] < _TRIES:
                    waiting.append(key)
                else:
                    yield key, (SolverError(_LOST), [])
    finally:
        for pool in (*idle, *(pool for _, pool in busy.values())):
            pool.shutdown(kill_workers=True)


def _on_cluster(jobs: Mapping[Key, Callable[[], Any]], address: str) -> Iterator[tuple[Key, _Outcome]]:
    """Dask itself gives a lost worker's job to another."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot use the Dask cluster at {address}: {error}. Check that it is running.") from None
    with client:
        keys = {client.submit(_guarded, job, pure=False): key for key, job in jobs.items()}
        for future in as_completed(keys, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
                outcome = SolverError(f"The cluster could not run the job ({cause}). {_INSTALL}"), []
            yield keys[future], outcome
