"""Optimal control of an epidemic in ever more age groups and on ever more intervals, in CPU seconds on one core."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import norm

import hivctl as hc
from benchmarks import epidemic
from benchmarks.measure import agree, in_turns, isolated, spread, table
from benchmarks.peers import with_shooting
from hivctl.control import Problem, optimize_draws

_GROUPS = (3, 18, 85)
_COLLOCATED_GROUPS = (1, 3, 5, 6, 7, 9)
_REPEATS = 3
# Work is not repeated once it has taken this many seconds.
_LONG = 3
# Plain shooting holds each control through an interval and takes one step there, which limits the agreement.
_SAME_OBJECTIVE = 1e-4
_DRAWS = 128


def run() -> Iterator[str]:
    yield from isolated(_tables)[0]


def _tables() -> list[str]:
    _solve(_GROUPS[0])  # Loads the libraries.
    return [_methods(), _states(), _intervals()]


def _methods() -> str:
    rows = []
    for groups in _COLLOCATED_GROUPS:
        works = [partial(_solve, groups, method=method) for method in ("collocation", "shooting")]
        agree("The two methods", abs(works[0]().objective / works[1]().objective - 1), 1e-6)
        collocation, shooting = in_turns(works, _REPEATS)
        rows.append([3 * groups, np.median(collocation), np.median(shooting), spread(collocation / shooting)])
    return table("States|Collocation, s|Shooting, s|Collocation's time over shooting's", rows)


def _states() -> str:
    rows = []
    for groups in _GROUPS:
        solution, ours = _least_time(partial(_solve, groups, method="shooting"))
        objective, theirs = _least_time(partial(with_shooting.solve, groups))
        agree("The two objectives", abs(solution.objective / objective - 1), _SAME_OBJECTIVE)
        rows.append([3 * groups, f"{solution.objective:.6f}", f"{objective:.6f}", ours, theirs, theirs / ours])
    return table("States|Objective|Plain shooting's|hivctl's shooting, s|Plain shooting, s|Time over hivctl's", rows)


def _intervals() -> str:
    cases = [
        ("9 states, by shooting", partial(_solve, 3, method="shooting"), 200),
        ("54 states, by shooting", partial(_solve, 18), 200),
        ("9 states, by collocation", partial(_solve, 3), 200),
        (f"9 states, {_DRAWS} draws", partial(_over_draws, 3), 20),
        (f"9 states, {_DRAWS} draws", partial(_over_draws, 3), 200),
        (f"54 states, {_DRAWS} draws", partial(_over_draws, 18), 20),
    ]
    rows = []
    for label, solve, intervals in cases:
        coarse, before = _least_time(partial(solve, intervals=intervals))
        fine, after = _least_time(partial(solve, intervals=10 * intervals))
        agree("The objectives on two grids", abs(fine.objective / coarse.objective - 1), 0.01)
        rows.append([label, intervals, before, after, after / before])
    return table("Problem|Intervals|Time, s|With ten times as many, s|Growth", rows)


def _solve(groups: int, **options: Any) -> Any:
    return _confirmed(hc.optimize(**epidemic.problem(groups), **options))


def _over_draws(groups: int, intervals: int) -> Any:
    """Transmission is uncertain by a tenth."""
    quantiles = norm.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS)
    draws = epidemic.TRANSMISSION * np.exp(0.1 * quantiles)
    problem = Problem(**epidemic.problem(groups), intervals=intervals, kind="step", uncertain=["transmission"])
    return _confirmed(optimize_draws(problem, draws[:, None]))


def _confirmed(solution: Any) -> Any:
    if solution.doubt:
        raise AssertionError(f"A schedule is in doubt: {solution.doubt}")
    return solution


def _least_time(work: Callable[[], Any]) -> tuple[Any, float]:
    seconds: list[float] = []
    while len(seconds) < _REPEATS and sum(seconds) < _LONG:
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return result, min(seconds)
