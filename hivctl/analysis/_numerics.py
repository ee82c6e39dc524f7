"""Evaluation and linear algebra over many rows of values at once, on one thread, with progress."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import casadi as ca
import numpy as np
from threadpoolctl import ThreadpoolController

from hivctl.base import reporter
from hivctl.kernel import vectorize

Rows = Callable[..., list[np.ndarray]]

# Stands for "just above zero" where a derivative is one-sided, as that of max(I, 0) is.
TRACE = 1e-100
# From about this many rows, the vector kernel repays the time that it takes to compile.
_KERNEL_ROWS = 4000
# Numbers in one stack of matrices: 16 MB.
_MOST_ELEMENTS = 2_000_000

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
# The limit holds for the whole process, so the first to enter sets it and the last to leave lifts it.
_limit = ExitStack()
_users = 0

# Work that is over sooner than this says nothing.
QUIET_SECONDS = 2

Item = TypeVar("Item")


def over_rows(symbols: Sequence[ca.SX], vectors: Sequence[ca.SX] = (), matrices: Sequence[ca.SX] = ()) -> Rows:
    """A function of one array for each vector of symbols, giving the vectors and then the matrices.

    Leading axes of the arrays are broadcast together, and lead each result.
    """
    shapes = [(vector.numel(),) for vector in vectors] + [matrix.shape for matrix in matrices]
    # Only the elements that can differ from zero are computed. `places` says where in its result each belongs.
    flat = [ca.vec(ca.SX(expression).T) for expression in (*vectors, *matrices)]
    places = [np.array(column.sparsity().row(), dtype=int) for column in flat]
    ends = np.cumsum([0, *map(len, places)])
    starts = np.cumsum([0, *(symbol.numel() for symbol in symbols)])
    # One spare element at each end, since a buffer may not be empty.
    given = ca.vertcat(*symbols, ca.SX.sym("spare"))
    found = ca.vertcat(*(ca.sparsity_cast(column, ca.Sparsity.dense(column.nnz())) for column in flat), 0)
    function = ca.Function("rows", [given], [found])
    kernel = cache(lambda: vectorize(given, found))

    def evaluate(*arrays: np.ndarray) -> list[np.ndarray]:
        lead = np.broadcast_shapes(*(np.shape(array)[:-1] for array in arrays))
        rows = np.zeros((*lead, starts[-1] + 1))
        for k, array in enumerate(arrays):
            rows[..., starts[k] : starts[k + 1]] = array
        rows = rows.reshape(-1, starts[-1] + 1)
        elements = kernel()(rows) if len(rows) >= _KERNEL_ROWS else _interpret(function, rows)
        results = []
        for k, shape in enumerate(shapes):
            result = np.zeros((len(rows), flat[k].numel()))
            result[:, places[k]] = elements[:, ends[k] : ends[k + 1]]
            results.append(result.reshape((*lead, *shape)))
        return results

    return evaluate


def _interpret(function: ca.Function, rows: np.ndarray) -> np.ndarray:
    results = np.empty((len(rows), function.nnz_out(0)))
    buffer, run = function.buffer()
    for row, result in zip(rows, results, strict=True):
        buffer.set_arg(0, row.data)
        buffer.set_res(0, result.data)
        run()
    return results


def batches(count: int, states: int) -> list[slice]:
    """Slices that cover `count` rows, each so short that a stack of matrices over the states stays small."""
    length = max(1, _MOST_ELEMENTS // max(states, 1) ** 2)
    return [slice(first, first + length) for first in range(0, max(count, 1), length)]


def without_trace(matrix: np.ndarray) -> np.ndarray:
    """With zero for each element that is there only because of `TRACE`."""
    return np.where(np.abs(matrix) < 1e-60, 0, matrix)


def pick(vector: ca.SX, index: Sequence[int] | np.ndarray) -> ca.SX:
    """Some elements as a column, even if there are none."""
    return ca.densify(vector[[int(k) for k in index], 0]) if len(index) else ca.SX(0, 1)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A stack of linear systems with matrix right-hand sides. Singular ones get the shortest solution."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        result = np.full(right.shape, np.nan)
        finite = np.isfinite(matrices).all(axis=(-2, -1))
        with np.errstate(all="ignore"):
            regular = finite & (np.linalg.slogdet(matrices).sign != 0)
        result[regular] = np.linalg.solve(matrices[regular], right[regular])
        result[finite & ~regular] = np.linalg.pinv(matrices[finite & ~regular]) @ right[finite & ~regular]
        return result


def least_squares(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a stack of systems. Conservation laws give them more equations than unknowns."""
    if matrix.shape[-2] == matrix.shape[-1]:
        return solve(matrix, right[..., None])[..., 0]
    q, r = np.linalg.qr(matrix)
    return solve(r, q.mT @ right[..., None])[..., 0]


def reachable(links: np.ndarray) -> np.ndarray:
    """Whether i leads to j in any number of steps, none included, given whether it does in one."""
    closure = links.astype(bool) | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        closure = closure.astype(float) @ closure > 0
    return closure


def strong_components(links: np.ndarray) -> list[np.ndarray]:
    """The largest sets of indices in which each leads to every other, in order of their first members."""
    leads = reachable(links)
    members = {tuple(np.flatnonzero(row)) for row in leads & leads.T}
    return [np.array(indices) for indices in sorted(members)]


def pattern(matrix: ca.SX) -> np.ndarray:
    """Where a matrix of expressions can differ from zero."""
    return ca.DM(ca.sparsify(matrix).sparsity(), 1).full().astype(bool).reshape(matrix.shape)


@contextmanager
def one_thread() -> Iterator[None]:
    """For a block or, as a decorator, for a function."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def with_progress(task: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items, while a terminal or a notebook shows the share of them that is done."""
    with reporter(None, QUIET_SECONDS) as say:
        for done, item in enumerate(items):
            say(f"{task}: {done / len(items):.0%} done")
            yield item
