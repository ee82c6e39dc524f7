"""Where jobs run: processes on this machine, or a Dask cluster. Both take pickled calls and give pickled replies.

Calls and replies travel as bytes because loky and Dask unpickle in threads of their own, and CasADi's symbols must
be made in the thread that uses them.
"""

import atexit
import gc
import math
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import Any, NamedTuple

from hivctl.base._errors import HivctlWarning, InputError, SolverError, warn

# CasADi's symbols and matplotlib's settings belong to a whole process, so its threads take turns.
_ONE_CALL = threading.RLock()
_SECONDS_IDLE = 600
_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_REPLY = 60
_SECONDS_BEFORE_WARNING = 5
_SECONDS_FOR_A_WORKER = 120
# Python's own threshold is 700, at which a tenth of a command's time goes on looking for garbage.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class Reply(NamedTuple):
    """What a call returned, or else the `error` that ended it, and the warnings that it gave."""

    value: Any = None
    error: Exception | None = None
    warnings: tuple[str, ...] = ()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def collect_rarely() -> None:
    """For a process that is hivctl's own: imports and figures make millions of objects, and few are garbage."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Nor need they be searched when the process is about to end.


def attempt(call: Callable[[], Any]) -> Reply:
    """Make a call in this process. Nothing that it raises or warns of gets past the reply."""
    with _ONE_CALL, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HivctlWarning)
        try:
            reply = Reply(call())
        except (InputError, SolverError) as error:
            reply = Reply(error=error)
        except Exception as error:
            reply = Reply(error=SolverError(f"Unexpected {type(error).__name__}: {error}"))
    return reply._replace(warnings=tuple(str(entry.message) for entry in caught if entry.category is HivctlWarning))


def pickled(subject: object) -> bytes:
    """cloudpickle also takes the functions and classes of a user's script, which a worker cannot import."""
    import cloudpickle

    return cloudpickle.dumps(subject)


class Processes:
    """Up to `size` processes, started as they are needed. Each is a loky pool of one, since a death breaks a pool."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._latest: dict[Any, Future[bytes]] = {}  # Each pool's last call.

    def submit(self, call: bytes, *, in_order: bool = False) -> "Future[bytes]":
        """Start a call in an idle process. One `in_order` waits its turn in the first process."""
        pools = [pool for pool, latest in self._latest.items() if in_order or latest.done()]
        pool = pools[0] if pools else self._new_pool()
        try:
            self._latest[pool] = pool.submit(_serve, call)
        except BrokenExecutor:
            del self._latest[pool]
            return self.submit(call, in_order=in_order)
        return self._latest[pool]

    def check(self) -> None:
        """loky itself fails the call of a process that has died."""

    def close(self) -> None:
        for pool in self._latest:
            pool.shutdown(kill_workers=True)

    def _new_pool(self) -> Any:

        # loky replaces a worker that has grown large. That loses nothing, so it is no news to the user.
        warnings.filterwarnings("ignore", category=UserWarning, module="loky")
        return worker_process(_SECONDS_IDLE)


class Cluster:
    """A Dask cluster. It queues any number of calls, and gives a lost worker's call to another."""

    size = math.inf

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("A scheduler needs Dask. Install it with: pip install 'dask[distributed]'") from None
        try:
            self._client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot use the Dask cluster at {address}: {error}. Check that it is running.") from None
        self._executor = self._client.get_executor(pure=False)
        self._address = address
        self._last_worked = time.monotonic()
        self._has_warned = False

    def submit(self, call: bytes) -> "Future[bytes]":
        self._has_worker()  # A client that has lost its scheduler would take the call and never reply.
        self._last_worked = time.monotonic()
        return self._executor.submit(_serve, call)

    def check(self) -> None:
        """Dask would wait for ever for a worker. This warns soon after the last has gone, and in the end gives up."""
        if self._has_worker():
            self._last_worked = time.monotonic()
            self._has_warned = False
            return
        waited = time.monotonic() - self._last_worked
        if waited > _SECONDS_BEFORE_WARNING and not self._has_warned:
            warn(
                f"The Dask cluster at {self._address} has no worker that can take a job. "
                f"Waiting up to {_SECONDS_FOR_A_WORKER} seconds for one."
            )
            self._has_warned = True
        if waited > _SECONDS_FOR_A_WORKER:
            raise self._unusable(f"has had no worker for {_SECONDS_FOR_A_WORKER} seconds", "Start one")

    def close(self) -> None:
        with suppress(OSError):  # That includes the time-out, if the scheduler no longer answers.
            self._client.close(timeout=_SECONDS_TO_CONNECT)

    def _has_worker(self) -> bool:
        """A worker that has paused for want of memory takes no job, though it may finish one that it has."""
        try:
            cluster = self._client.sync(self._client.scheduler.identity, callback_timeout=_SECONDS_FOR_A_REPLY)
        except (OSError, AttributeError, RuntimeError):  # A client that has closed has no `scheduler`.
            raise self._unusable("no longer answers", "Start its scheduler and workers") from None
        return any(
            worker["status"] == "running" or worker["metrics"].get("task_counts", {}).get("executing")
            for worker in cluster["workers"].values()
        )

    def _unusable(self, state: str, remedy: str) -> InputError:
        return InputError(
            f"The Dask cluster at {self._address} {state}. {remedy}, or leave out --scheduler, and repeat the "
            "command: it goes on from the work that was finished."
        )


def worker_process(idle: float | None = None) -> Any:
    """An executor of one process, which ends with this one, or after `idle` seconds without work."""
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, timeout=idle, initializer=_start_process, initargs=(os.getpid(),))


def _serve(call: bytes) -> bytes:
    """What a worker does with a call."""
    with _ONE_CALL:
        return pickled(attempt(lambda: pickle.loads(call)()))


def _start_process(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle.
    collect_rarely()
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """End a worker whose parent was killed. Windows does not tell it so, and there it ends once it has been idle."""
    while os.name == "nt" or os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
