"""The reference solver: CVODES with tight tolerances, restarted wherever the equations change.

Every use of CVODES comes through here, which keeps it quiet, safe in threads, and open to Ctrl-C.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from hivctl.dynamics._breakpoints import Breakpoints
from hivctl.dynamics._system import Output, System
from hivctl.kernel import inset_for

_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False}
_MOST_STEPS = 200_000
_TOLERANCE = 1e-11
# An integrator is built for a piece with more times than this. For fewer, restarting at each is cheaper.
_FEW_TIMES = 16
# With this many states, BDF spends most of its time on the Jacobian. Adams's method needs none, and is tried first.
_MANY_STATES = 30
# It gives up soon where the equations are stiff.
_ADAMS = {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional", "max_num_steps": 400}


def cvodes(equations: dict[str, ca.SX], times: Sequence[float], **options: Any) -> ca.Function:
    """CasADi's integrator of `equations` from time 0 to each of `times`. Call it through `run_cvodes`."""
    settings = _QUIET | {"max_num_steps": _MOST_STEPS} | options
    needs_jacobian = options.get("nonlinear_solver_iteration") != "functional"
    given = equations if needs_jacobian else _sealed(equations)
    return ca.integrator("cvodes", "cvodes", given, 0, [float(time) for time in times], settings)


def _sealed(equations: dict[str, ca.SX]) -> dict[str, ca.MX]:
    """The same equations with no derivatives, since CasADi would build their Jacobian even where it goes unused."""
    names = ["x", "t", "p"]
    options = {"is_diff_in": [False] * len(names), "never_inline": True}
    slopes = ca.Function("slopes", [equations[name] for name in names], [equations["ode"]], options)
    symbols = slopes.mx_in()
    return dict(zip(names, symbols, strict=True)) | {"ode": slopes(*symbols)}


def run_cvodes(function: Any, *args: Any, **named: Any) -> Any:
    """The result of a call that uses CVODES, or None if the solve fails. Ctrl-C is never taken for a failure."""
    with _interruptible(), _muted() as said:
        try:
            return function(*args, **named)
        except RuntimeError as error:
            if "KeyboardInterrupt" in "".join([str(error), *said]):
                raise KeyboardInterrupt from None
            return None


@contextmanager
def _interruptible() -> Iterator[None]:
    """CasADi swallows what the handler of Ctrl-C raises during a solve, so it is kept and raised again."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    raised: list[BaseException] = []

    def remember(*args: Any) -> None:
        try:
            handler(*args)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None


class _Filter:
    """Stands in for standard error. It keeps back what the solving threads write, and passes on the rest."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        kept = _solving.get(threading.get_ident())
        if kept is not None:
            kept.append(text)
        elif self.stream is not None:
            self.stream.write(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_solving: dict[int, list[str]] = {}
_swapping = threading.Lock()


@contextmanager
def _muted() -> Iterator[list[str]]:
    """Collect this thread's complaints. The last thread to finish puts the real stream back."""
    thread = threading.get_ident()
    said: list[str] = []
    try:
        with _swapping:
            _solving[thread] = said
            if not isinstance(sys.stderr, _Filter):
                sys.stderr = _Filter(sys.stderr)
        yield said
    finally:
        with _swapping:
            _solving.pop(thread, None)
            if not _solving and isinstance(sys.stderr, _Filter):
                sys.stderr = sys.stderr.stream


def segment_ends(start: float, times: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """The start, the times and the breaks in order, without breaks that are a rounding error from another end."""
    points = np.union1d([start], times)
    rounding = inset_for(start, points[-1]) / 2
    breaks = breaks[np.diff(breaks, prepend=-np.inf) > rounding]
    after = np.searchsorted(points, breaks).clip(1, len(points) - 1)
    gap = np.minimum(breaks - points[after - 1], points[after] - breaks)
    return np.union1d(points, breaks[gap > rounding])


def accurate_solver(
    system: System, outputs: Sequence[Output], times: np.ndarray, start: float, breakpoints: Breakpoints | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from free values (set, name) to outputs (set, time, output), NaN where a solve fails.

    `times` must increase, from `start` or later. `breakpoints` saves finding the system's own again.
    """
    x, x0, rhs, observed = system.observe(outputs)
    t = system.t
    p = system.p
    changes = breakpoints or system.breakpoints(start, times[-1], rhs)
    initial = ca.Function("initial", [t, p], [ca.densify(x0)])
    observe = ca.Function("observe", [x, t, p], [ca.densify(observed)]).map(len(times))
    failed = np.full((len(times), observed.numel()), np.nan)

    # Each piece has a clock from 0 to 1, clamped so that the solver never looks across a jump.
    origin, length, unit = (ca.SX.sym(name) for name in ("origin", "length", "unit"))
    inset = ca.fmin(inset_for(start, times[-1]), length / 2)
    clock = origin + inset + ca.fmin(t, 1) * (length - 2 * inset)
    scaled = ca.substitute(rhs, ca.vertcat(x, t), ca.vertcat(unit * x, clock)) * (length / unit)
    equations = {"x": x, "t": t, "p": ca.vertcat(p, origin, length, unit), "ode": ca.densify(scaled)}

    @lru_cache(maxsize=64)
    def integrator(shares: tuple[float, ...], stiff: bool) -> ca.Function:
        method = {} if stiff else _ADAMS
        return cvodes(equations, shares, reltol=_TOLERANCE, abstol=1e-3 * _TOLERANCE, **method)

    def march(values: np.ndarray, grid: np.ndarray, breaks: np.ndarray, stiff: bool) -> np.ndarray:
        path = [initial(start, values).full()]
        size = _unit(path[0])
        for piece in _pieces(grid, breaks):
            width = piece[-1] - piece[0]
            solve = integrator(tuple((piece[1:] - piece[0]) / width), stiff)
            run = solve(x0=path[-1][:, -1] / size, p=np.concatenate([values, [piece[0], width, size]]))
            path.append(run["xf"].full() * size)
        return np.hstack(path)

    def solve_one(values: np.ndarray) -> np.ndarray:
        own = changes.own(values[None])[0]
        if np.isnan(own).any():
            return failed
        breaks = np.union1d(changes.shared, own[own < times[-1]])
        grid = segment_ends(start, times, breaks)
        path = None
        if x.numel() >= _MANY_STATES:
            path = run_cvodes(march, values, grid, breaks, stiff=False)
        if path is None:
            path = run_cvodes(march, values, grid, breaks, stiff=True)
        if path is None:
            return failed
        return observe(path[:, np.searchsorted(grid, times)], times[None], values).full().T

    return lambda sets: np.array([solve_one(values) for values in sets])


def _pieces(grid: np.ndarray, breaks: np.ndarray) -> Iterator[np.ndarray]:
    """Stretches of the grid, each of which is crossed in one run."""
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, breaks)
    for first, last in pairwise(np.union1d([0, len(grid) - 1], nearest)):
        if last - first > _FEW_TIMES:
            yield grid[first : last + 1]
        else:
            yield from (grid[k : k + 2] for k in range(first, last))


def _unit(state: np.ndarray) -> float:
    """The smallest occupied compartment, which sets the scale of the absolute tolerance."""
    occupied = state[state > 0]
    return float(max(occupied.min(), 1e-15 * occupied.max())) if occupied.size else 1.0
