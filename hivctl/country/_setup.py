"""What a country's fit is built from: the fixed and fitted values so far, and the model as its author set it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.calibration import priors
from hivctl.dynamics import Curve, Params, System
from hivctl.epi import Model

# The share of people who have HIV just after it arrives: too few to deplete anyone.
_FEW = 1e-9
# No programme reaches anyone before the first of these years. Its curve takes over in the second.
ONSET = (1996, 2000)
# The same for testing at its earliest: the first test for HIV was licensed in 1985.
FIRST_TESTS = (1984, 1987)
# Years after the data at which future transmission has a knot.
FUTURE = (3, 6, 10, 15, 20, 30, 40)


class Period(NamedTuple):
    """The years of a fit. `first_report` is that of the first case report, if any are fitted."""

    start: int
    last_year: int
    first_report: float | None = None


def onset(first_report: float | None = None) -> tuple[int, int]:
    """When a programme arrives. Testing is under way before the first case report, which so holds no backlog."""
    if first_report is None:
        return ONSET
    established = int(min(max(first_report - 5, FIRST_TESTS[1]), ONSET[1]))
    return max(established - (ONSET[1] - ONSET[0]), FIRST_TESTS[0]), established


@dataclass
class Setup:
    """The arguments of `fit`, apart from the data."""

    model: Model
    start: int
    last_year: int
    params: dict[str, Any]
    priors: dict[Any, Any] = field(default_factory=dict)

    def walk(
        self, name: str, years: list[int], first: Any, step: float, drift: Any = 0.0, tied: tuple[int, ...] = ()
    ) -> ca.SX:
        """A new parameter whose log is a fitted random walk. Knots in `tied` years repeat the last value."""
        knots = [f"{name}_{year}" for year in (*years, *tied)]
        fitted = knots[: len(years)]
        if len(years) == 1:
            self.priors[fitted[0]] = first
        else:
            self.priors[tuple(fitted)] = priors.RandomWalk(first, step * np.sqrt(np.diff(years)), drift=drift)
        self.params |= {knot: Curve([0], fitted[-1:]) for knot in knots[len(years) :]}
        return self.model.parameter(f"fitted_{name}", Curve([*years, *tied], knots, "log"), f"fitted {name}")


class Defaults:
    """The model as its author set it, seen just after HIV arrives.

    `routes` are the flows by which the uninfected are infected, and `shares` how first infections divide among them.
    """

    def __init__(self, model: Model, params: Params, time: float) -> None:
        self.system = system = System(model, params)
        self.time = time
        start = dict(zip(system.states, self.evaluate(system.x0, np.zeros(len(system.states))), strict=True))
        healthy = [name for name in model.select(role="uninfected") if name not in model.roles.on_prep]
        self.uninfected = {name: start[name] for name in healthy if start[name] > 0}
        self.size = sum(self.uninfected.values())
        self.routes = [(k, f) for k, f in enumerate(model.flows) if f.infection and f.source in self.uninfected]
        trace: dict[Any, float] = {}
        for source, target in dict.fromkeys((str(flow.source), flow.target) for _, flow in self.routes):
            trace[target] = trace.get(target, 0.0) + self.uninfected[source]
        if not self.routes or not (rates := self.infections(trace, 1)).sum() > 0:
            raise InputError(
                f"Nobody is infected in model {model.name!r} at its default values. "
                "Give its susceptible compartment a positive start, and its transmission a positive value."
            )
        self.shares = rates / rates.sum()

    @property
    def state(self) -> np.ndarray:
        """Everyone, before anybody is infected."""
        return np.array([self.uninfected.get(name, 0.0) for name in self.system.states])

    def evaluate(self, expression: ca.SX, state: np.ndarray) -> np.ndarray:
        return ca.Function("f", [self.system.x, self.system.t], [expression])(state, self.time).full().ravel()

    def value(self, name: str) -> float:
        return float(self.evaluate(self.system.express(name), self.state)[0])

    def infections(self, infected: dict[Any, float], scale: float) -> np.ndarray:
        """Infections by each route per infected person, among `scale` times the model's own population."""
        few = _FEW * self.size
        people = {name: scale * size for name, size in self.uninfected.items()}
        people |= {name: few * weight / sum(infected.values()) for name, weight in infected.items()}
        state = np.array([people.get(name, 0.0) for name in self.system.states])
        return self.evaluate(self.system.rates, state)[[k for k, _ in self.routes]] / few


def knots(first: int, last: int, spacing: float) -> list[int]:
    """Whole years from first to last, about `spacing` apart."""
    if last <= first:
        return [first]
    gaps = max(1, round((last - first) / spacing))
    return sorted({int(year) for year in np.linspace(first, last, gaps + 1)})
