"""A problem as its user stated it, which can be solved from a guess, varied, evaluated and stored."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError, Progress, SolverError, check_number, unknown
from hivctl.control._problem import FreeEndProblem, InfeasibleError, Problem, free_end_problems
from hivctl.control._simulation import Scales, Simulator
from hivctl.control._solve import Optimum, Settings, solve
from hivctl.control._terms import Constraint, Term, integral
from hivctl.dynamics import Curve, as_numbers
from hivctl.epi import Model

# Work that is over within this time shows no progress unless asked to.
QUIET_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Statement:
    """The arguments of `optimize`."""

    model: Model
    controls: dict[str, tuple[float, float]]
    until: float | tuple[float, float]
    minimize: Term | None
    maximize: Term | None
    subject_to: list[Constraint]
    params: dict[str, Any]
    start: float
    intervals: int
    control_intervals: int | Sequence[float] | None
    kind: str
    max_change: Mapping[str, float] | None
    settings: Settings

    @property
    def objective(self) -> Term:
        """As it was written, whether it is minimised or maximised."""
        objective = self.maximize if self.minimize is None else self.minimize
        assert objective is not None
        return objective

    @property
    def sign(self) -> int:
        """The objective times this is minimised."""
        return 1 if self.maximize is None else -1

    def solve(self, guess: "Guess | None", say: Progress) -> Optimum:
        """With a free end, the best of the optima between each two dates in its range."""
        problems = self._problems()
        optima = []
        errors: list[SolverError] = []
        for number, problem in enumerate(problems, 1):
            stage = f"End times {number} of {len(problems)}. " if len(problems) > 1 else ""
            guesses = [guess.schedule(problem)] if guess else []
            try:
                optima.append(solve(problem, self.settings, guesses, prefixed(stage, say)))
            except SolverError as error:
                errors.append(error)
        if not optima:
            raise errors[-1]
        best = min(optima, key=lambda optimum: self.sign * optimum.objective)
        if unsolved := [error for error in errors if not isinstance(error, InfeasibleError)]:
            return replace(best, doubt=best.doubt or f"some end times could not be tried. {unsolved[0]}")
        return best

    def with_only(self, names: Sequence[str], others: Mapping[str, Any]) -> "Statement":
        """The problem with some of its controls. The rest have their value in `others`, or else the model's own."""
        return replace(
            self,
            controls={name: self.controls[name] for name in names},
            params=self.params | {name: value for name, value in others.items() if name not in names},
            max_change={name: most for name, most in (self.max_change or {}).items() if name in names},
        )

    def values(self, terms: Sequence[Term | Constraint], curves: Mapping[str, Curve], until: float) -> np.ndarray:
        """Each term's value by CVODES, or a path's worst. `curves` has each control, all on one grid."""
        first = next(iter(curves.values()), None)
        problem = Problem(
            self.model,
            {name: self.controls[name] for name in curves},
            until,
            minimize=integral(0.0),
            subject_to=[term if isinstance(term, Constraint) else term <= 0 for term in terms],
            params=self.params,
            start=self.start,
            intervals=self.intervals,
            control_intervals=np.array(first.times, dtype=float).tolist() if first else 1,
            kind=self.kind,
        )
        schedule = np.array([curve.values for curve in curves.values()], dtype=float)
        schedule = schedule.reshape(problem.shape[::-1]).T
        scales = Scales(problem, [schedule])
        return Simulator(problem, scales.units)(problem.mesh, schedule, scales.first).values[1:]

    def own(self, label: str, given: Any) -> Any:
        """A term or a constraint in this model's symbols, matched by name: a model that was loaded has new ones."""
        if isinstance(given, Constraint):
            return replace(given, term=self.own(label, given.term))
        if not isinstance(given, Term):
            raise InputError(f"{label} must be made of integral(...) and final(...), not {given!r}.")
        return replace(given, parts=tuple(replace(part, quantity=self._renamed(part.quantity)) for part in given.parts))

    def _renamed(self, quantity: Any) -> Any:
        if not isinstance(quantity, ca.SX):
            return quantity
        model = self.model
        built_in = {"N": model.N, "t": model.t}
        own = built_in | {name: model[name] for name in (*model.parameters, *model.compartments)}
        for symbol in ca.symvar(quantity):
            if not any(ca.is_equal(symbol, other) for other in built_in.values()):
                quantity = ca.substitute(quantity, symbol, own.get(symbol.name(), symbol))
        return quantity

    def _problems(self) -> Sequence[Problem]:
        arguments = {field.name: getattr(self, field.name) for field in fields(self)}
        del arguments["settings"], arguments["until"]
        if not isinstance(self.until, tuple):
            return [Problem(until=self.until, **arguments)]
        earliest, latest = self.until
        terms = [self.minimize, self.maximize, *(constraint.term for constraint in self.subject_to)]
        for part in (part for term in terms if isinstance(term, Term) for part in term.parts):
            if any(time is not None and time > earliest for time in (part.start, part.until)):
                raise InputError(f"{part} names a time after the earliest end, {earliest:g}. Make that end later.")
        return free_end_problems(earliest, latest, **arguments)


def checked_end(until: Any, start: float) -> float | tuple[float, float]:
    """One end time, or the earliest and the latest."""
    if not isinstance(until, tuple | list | np.ndarray) or not np.ndim(until):
        return check_number("until", until)
    if len(until) != 2:
        raise InputError(f"until must be a time, or (earliest, latest) for a free end, not {until!r}.")
    earliest = check_number("The earliest end time", until[0], check_number("start", start))
    latest = check_number("The latest end time", until[1], earliest)
    return latest if earliest == latest else (earliest, latest)


def prefixed(stage: str, say: Progress) -> Progress:
    """Reports progress as a part of some larger work."""
    return lambda status: say(stage + status)


@dataclass(frozen=True)
class Guess:
    """Curves for some of the controls, and the end time if one is known."""

    curves: dict[str, Curve]
    until: float | None = None

    def schedule(self, problem: Problem) -> np.ndarray:
        """Within the controls' ranges. Those with no curve are in the middle of theirs."""
        schedule = np.tile(np.mean(problem.usual_controls(), axis=0), (problem.shape[0], 1))
        if isinstance(problem, FreeEndProblem) and self.until is not None:
            schedule[:, -1] = problem.speed_to_end_at(self.until)
        times = problem.clock(problem.knots, schedule)
        if problem.kind == "step":
            times = (times[:-1] + times[1:]) / 2
        for column, name in enumerate(problem.names):
            if name in self.curves:
                schedule[:, column] = _values_at(self.curves[name], times)
        return schedule.clip(problem.lower, problem.upper)


def read_guess(given: Any, controls: list[str]) -> Guess | None:
    """What `guess` was given. A solution or a table may hold other controls too."""
    if given is None:
        return None
    if isinstance(given, Optimum):
        guess = Guess({name: curve for name, curve in given.controls.items() if name in controls}, given.until)
    elif isinstance(given, pd.DataFrame):
        guess = Guess({name: _as_curve(name, given[name]) for name in controls if name in given})
    elif isinstance(given, Mapping):
        if strangers := [name for name in given if name not in controls]:
            raise unknown("control", strangers[0], controls, "A guess gives values for the controls.")
        guess = Guess({name: _as_curve(name, value) for name, value in given.items()})
    else:
        raise InputError("guess must be an earlier solution, or map controls to numbers or curves, as in {'u': 0.2}.")
    if not guess.curves:
        raise InputError(f"The guess has none of the controls {', '.join(controls)}. Give a value for at least one.")
    return guess


def read_schedule(given: Any, controls: Collection[str]) -> dict[str, Any]:
    """Values for some of the controls, as parameters."""
    if isinstance(given, Optimum):
        given = given.controls
    if not isinstance(given, Mapping):
        raise InputError("A schedule is a solution, or maps controls to numbers or curves, as in {'u': 0.2}.")
    if strangers := [name for name in given if name not in controls]:
        raise unknown("control", strangers[0], controls)
    return {name: _as_curve(name, value) if isinstance(value, pd.Series) else value for name, value in given.items()}


def _as_curve(name: str, value: Any) -> Curve:
    """A number, a `Curve` of numbers or a Series indexed by time."""
    if isinstance(value, pd.Series):
        return Curve(as_numbers(f"The times of {name!r}", value.index), as_numbers(f"The values of {name!r}", value))
    if not isinstance(value, Curve):
        return Curve([0], [check_number(f"The value of {name!r}, unless it is a Curve,", value)])
    if value.names:
        raise InputError(f"The curve for {name!r} has a named knot, {value.names[0]!r}. Give it a number.")
    return value


def _values_at(curve: Curve, times: np.ndarray) -> np.ndarray:
    knots = np.array(curve.times, dtype=float)
    values = np.array(curve.values, dtype=float)
    if curve.kind == "step":
        return values[np.maximum(np.searchsorted(knots, times, side="right") - 1, 0)]
    if curve.kind == "log":
        return np.exp(np.interp(times, knots, np.log(values)))
    return np.interp(times, knots, values)
