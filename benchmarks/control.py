"""A twenty-year budget for Kenya, on one core, with set-up included."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import hivctl as hc
from benchmarks import kenya
from benchmarks.budget import CONTROLS, YEARS, Budget, budget
from benchmarks.measure import agree, cheapest, in_turns, isolated, spread, table, timed
from benchmarks.peers import with_asd, with_do_mpc
from hivctl.control import Problem, optimize_draws
from hivctl.dynamics import BatchSolver, System, Total

_TOLERANCE = 1e-4
_DRAWS = 128
# The derivative-free search is given up on after this many seconds.
_PATIENCE = 5
# How near the search must come, as a share of the harm that the best schedule averts.
_GAPS = 1e-2, 1e-5


def run() -> Iterator[str]:
    yield from isolated(_tables)[0]


def _tables() -> list[str]:
    fit = kenya.fit()
    problem = budget(fit, _DRAWS)
    return [_against_do_mpc(problem), _search(problem), _growth(problem, budget(fit, 10 * _DRAWS))]


def _optimize(problem: Budget, intervals: int = YEARS, **options: Any) -> Any:
    options = {"intervals": intervals, "starts": 1, "tolerance": _TOLERANCE} | options
    return hc.optimize(**problem.arguments, params=problem.middle, **options)


def _over_draws(problem: Budget, intervals: int = YEARS) -> Any:
    stated = Problem(**problem.arguments, params=problem.params, intervals=intervals, uncertain=list(problem.draws))
    solution = optimize_draws(stated, problem.draws.to_numpy(), tolerance=_TOLERANCE)
    if solution.doubt:
        raise AssertionError(f"The schedule over draws is in doubt: {solution.doubt}")
    return solution


def _against_do_mpc(problem: Budget) -> str:
    best = _optimize(problem, tolerance=1e-7).objective
    system = System(problem.model, problem.middle, list(CONTROLS))
    cells, gap = cheapest(range(1, 5), lambda n: abs(with_do_mpc.solve(system, n, best)[0] / best - 1), _TOLERANCE)
    works = [partial(_optimize, problem), partial(_optimize, problem, method="shooting")]
    rows = []
    for solution in (work() for work in works):
        agree("hivctl's optima", error := abs(solution.objective / best - 1), _TOLERANCE)
        rows.append([f"`hc.optimize` by {solution.method}, checked by CVODES", solution.intervals, f"{error:.0e}"])
    rows.append(["do-mpc", cells * YEARS, f"{gap:.0e}"])
    seconds = in_turns([*works, partial(with_do_mpc.solve, system, cells, best)], 5)
    rows = [[*row, median(times), spread(times / seconds[0])] for row, times in zip(rows, seconds, strict=True)]
    return table("Optimiser|Cells|Error in the optimum|Time, s|Time over collocation's", rows)


def _simulator(problem: Budget, draws: np.ndarray, schedule: np.ndarray) -> Callable[[np.ndarray], float]:
    """Mean harm as a function of a flat schedule, on the unchecked kernel with a step that suits `schedule`."""
    knots = [[f"{control}_{year}" for control in CONTROLS] for year in range(YEARS)]
    curves = {name: hc.Curve(range(YEARS), [row[k] for row in knots], "step") for k, name in enumerate(CONTROLS)}
    system = System(problem.model, problem.params | curves, [*problem.draws, *(name for row in knots for name in row)])
    solver = BatchSolver(system, [Total("harm")], np.array([float(YEARS)]), 0.0)
    sets = np.column_stack([draws, np.tile(schedule.ravel(), (len(draws), 1))])
    solver.refine(sets, _TOLERANCE)

    def harm(spending: np.ndarray) -> float:
        sets[:, -len(spending) :] = spending
        return float(solver(sets).mean())

    return harm


def _search(problem: Budget) -> str:
    one, one_time = timed(lambda: _optimize(problem, method="shooting"), 3)
    many, many_time = timed(lambda: _over_draws(problem), 3)
    middle = problem.draws.median().to_numpy()[None]
    rows = []
    for label, draws, schedule, objective, ours in (
        ("one parameter set", middle, one.table[list(CONTROLS)].to_numpy()[:-1], one.objective, one_time),
        (f"{_DRAWS} draws", problem.draws.to_numpy(), many.schedule, many.objective, many_time),
    ):
        harm, set_up = timed(lambda d=draws, s=schedule: _simulator(problem, d, s), 2)
        best = harm(schedule.ravel())
        idle = harm(np.zeros(schedule.size))
        agree("The optimiser and the simulator", abs(best / objective - 1), 2 * _TOLERANCE)
        goals = [best + gap * (idle - best) for gap in _GAPS]
        runs = [with_asd.search(harm, goals, seed, _PATIENCE) for seed in range(3)]
        for gap, seconds in zip(_GAPS, map(median, zip(*runs, strict=True)), strict=True):
            found = [set_up + seconds, (set_up + seconds) / ours]
            if np.isinf(seconds):
                found = [f"over {_PATIENCE}", f"over {_PATIENCE / ours:.0f}"]
            rows.append([label, f"{100 * gap:g}%", ours, *found])
    return table("Problem|Gap left|hivctl to the optimum, s|`sciris.asd` to the gap, s|Time over hivctl's", rows)


def _growth(problem: Budget, larger: Budget) -> str:
    _, one = timed(lambda: _optimize(problem, method="shooting"), 3)
    _, many = timed(lambda: _over_draws(problem), 3)
    rows = []
    for label, before, work in (
        ("intervals, from 20", one, lambda: _optimize(problem, 10 * YEARS, method="shooting")),
        (f"intervals over {_DRAWS} draws, from 20", many, lambda: _over_draws(problem, 10 * YEARS)),
        (f"draws, from {_DRAWS}", many, lambda: _over_draws(larger)),
    ):
        _, after = timed(work)
        rows.append([label, before, after, after / before])
    return table("Ten times the|Before, s|After, s|Growth", rows)
