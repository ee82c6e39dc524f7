"""hivctl's own quadratic and sequential quadratic programming against libraries, on a plan and on a long schedule."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import casadi as ca
import numpy as np
from scipy import optimize

import hivctl as hc
from benchmarks import kenya
from benchmarks.budget import YEARS, budget
from benchmarks.measure import figure, isolated, processor_time, table
from hivctl.control import Problem, _shooting, _sqp, optimize_draws

_DRAWS = 32
_QUIET = {"print_time": False, "error_on_fail": False}
_QP_LIBRARIES = {
    "DAQP": ("daqp", {}),
    "PIQP": ("piqp", {"piqp": {"verbose": False}}),
    "OSQP": ("osqp", {"osqp": {"verbose": False, "eps_abs": 1e-7, "eps_rel": 1e-7}}),
}
# So many of a search's quadratic programs are timed, from its first to its last.
_SAMPLED = 2
_MOST_ITERATIONS = 300
# A library's search is stopped after this many seconds.
_PATIENCE = 10


class _CaughtError(Exception):
    """Ends the work once its first search has been set up."""


def run() -> Iterator[str]:
    yield from isolated(_tables)[0]


def _tables() -> list[str]:
    return compare(kenya.fit(model="national"), kenya.fit())


def compare(national: Any, cascade: Any) -> list[str]:
    split = budget(cascade, _DRAWS)
    long = Problem(**split.arguments, params=split.params, intervals=15 * YEARS, uncertain=list(split.draws))
    works = {
        "a plan": lambda: hc.plan(national, progress=False),
        "a long schedule": lambda: optimize_draws(long, split.draws.to_numpy()),
    }
    steps = []
    searches = []
    for name, work in works.items():
        program = _first_program(work)
        with patch.object(_sqp, "solve_quadratic", wraps=_sqp.solve_quadratic) as spy:
            best = _ours(program)
        calls = [call.args for call in spy.call_args_list]
        sample = [calls[k] for k in np.linspace(0, len(calls) - 1, _SAMPLED).astype(int)]
        label = f"{name}, {len(program.start)} unknowns"
        steps.append([label, *_quadratic_times(sample)])
        searches.append([label, *(_search_time(search, program, best) for search in (_ours, _slsqp, _ipopt))])
    return [
        table(f"One quadratic program, ms|hivctl|{'|'.join(_QP_LIBRARIES)}", steps),
        table("The whole search, s (gap left)|hivctl|SciPy's SLSQP|IPOPT, limited memory", searches),
    ]


def _first_program(work: Callable[[], Any]) -> Any:
    with patch.object(_shooting, "minimise", side_effect=_CaughtError) as spy, suppress(_CaughtError):
        work()
    return spy.call_args.args[0]


def _mean_time(work: Callable[[], Any]) -> tuple[Any, float]:
    """Quick work is repeated, since the processor's clock is coarse."""
    result, seconds = processor_time(work)
    if seconds < 0.02:
        seconds = processor_time(lambda: [work() for _ in range(20)])[1] / 20
    return result, seconds


def _quadratic_times(programs: list[Any]) -> list[str]:
    """The mean time, without that of setting a library up or of converting its matrices."""
    ours = [_mean_time(partial(_sqp.solve_quadratic, *program)) for program in programs]
    times = [figure(1e3 * np.mean([seconds for _, seconds in ours]))]
    for plugin, options in _QP_LIBRARIES.values():
        runs = [_library_step(plugin, options, *program) for program in programs]
        missed = sum(np.abs(step - own).max() > 1e-2 for (step, _), ((own, _), _) in zip(runs, ours, strict=True))
        times.append(figure(1e3 * np.mean([seconds for _, seconds in runs])) + f" ({missed} differ)" * bool(missed))
    return times


def _library_step(plugin: str, options: Any, hessian: Any, gradient: np.ndarray, limits: Any) -> tuple[Any, float]:
    size = len(gradient)
    full = np.diag(hessian.diagonal) - hessian.basis.T @ hessian.coefficients
    given = {"h": (full + full.T) / 2, "g": gradient, "a": np.vstack([limits.dense, limits.banded.toarray()])}
    given |= {"lbx": limits.lower[:size], "ubx": limits.upper[:size]}
    given |= {"lba": limits.lower[size:], "uba": limits.upper[size:]}
    given = {name: ca.sparsify(ca.DM(value)) if name == "a" else ca.DM(value) for name, value in given.items()}
    solver = ca.conic("step", plugin, {name: given[name].sparsity() for name in "ha"}, _QUIET | options)
    result, seconds = _mean_time(lambda: solver(**given))
    return result["x"].full().ravel(), seconds


def _search_time(search: Callable[[Any], np.ndarray], program: Any, best: np.ndarray) -> str:
    """The gap is the objective's distance from hivctl's, plus any violation, as a share of what the controls change."""
    program.values(program.start)
    point, seconds = processor_time(lambda: search(program))
    objective, *rows = program.values(point)
    violation = np.maximum(program.floor - rows, rows - program.ceiling).max(initial=0)
    return f"{figure(seconds)} ({objective - program.values(best)[0] + violation:.0e})"


def _ours(program: Any) -> np.ndarray:
    result, _ = _sqp.minimise(program, _sqp.QuasiNewton(), gain=1e-8, iterations=_MOST_ITERATIONS)
    return program.scaled(result.schedule)


def _jacobian(program: Any, point: np.ndarray) -> np.ndarray:
    return np.vstack([program.gradients(point), program.linear.toarray()])


def _slsqp(program: Any) -> np.ndarray:
    deadline = time.process_time() + _PATIENCE

    def stop_if_late(_: np.ndarray) -> None:
        if time.process_time() > deadline:
            raise StopIteration

    rows = optimize.NonlinearConstraint(
        lambda point: program.values(point)[1:], program.floor, program.ceiling, lambda x: _jacobian(program, x)[1:]
    )
    return optimize.minimize(
        lambda point: program.values(point)[0],
        program.start,
        jac=lambda point: program.gradients(point)[0],
        bounds=optimize.Bounds(program.lower, program.upper),
        constraints=rows,
        method="SLSQP",
        callback=stop_if_late,
        options={"ftol": 1e-8, "maxiter": _MOST_ITERATIONS},
    ).x


class _Python(ca.Callback):
    """A NumPy function of the unknowns, with a result of some shape, as CasADi's."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], size: int, shape: tuple[int, int]) -> None:
        super().__init__()
        self._function = function
        self._size = size
        self._shape = shape
        self.construct("python", {})

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, _: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def eval(self, arguments: list[ca.DM]) -> list[np.ndarray]:
        return [self._function(arguments[0].full().ravel())]


def _ipopt(program: Any) -> np.ndarray:
    size = len(program.start)
    count = 1 + len(program.floor)
    functions = (
        _Python(program.values, size, (count, 1)),
        _Python(partial(_jacobian, program), size, (count, size)),
    )
    x = ca.MX.sym("x", size)
    p = ca.MX.sym("p", 0)
    values, jacobian = (function(x) for function in functions)
    options = _QUIET | {
        "grad_f": ca.Function("grad_f", [x, p], [values[0], jacobian[0, :].T]),
        "jac_g": ca.Function("jac_g", [x, p], [values[1:], jacobian[1:, :]]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-5,
            "max_iter": _MOST_ITERATIONS,
            "max_cpu_time": _PATIENCE,
            "hessian_approximation": "limited-memory",
            "limited_memory_max_history": 40,
        },
    }
    solver = ca.nlpsol("search", "ipopt", {"x": x, "p": p, "f": values[0], "g": values[1:]}, options)
    result = solver(x0=program.start, lbx=program.lower, ubx=program.upper, lbg=program.floor, ubg=program.ceiling)
    return result["x"].full().ravel()
