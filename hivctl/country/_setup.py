"""A model on its way into a country: what is fixed, what is fitted, and how it behaves as its author set it."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from hivctl.base import InputError
from hivctl.calibration import priors
from hivctl.dynamics import Curve, Model, System

# The share of people who have HIV just after it arrives: too few to deplete anyone.
_FEW = 1e-9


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
    With `by_size`, the first cases are spread in proportion to each group's people, and otherwise equally.
    """

    def __init__(self, system: System, time: float, by_size: bool) -> None:
        model = system.model
        self.system = system
        self.time = time
        start = dict(zip(system.states, self.evaluate(system.x0, np.zeros(len(system.states))), strict=True))
        healthy = [name for name in model.select(role="uninfected") if name not in model.roles.on_prep]
        self.uninfected = {name: start[name] for name in healthy if start[name] > 0}
        self.size = sum(self.uninfected.values())
        self.routes = [(k, f) for k, f in enumerate(model.flows) if f.infection and f.source in self.uninfected]
        trace = {flow.target: 1.0 for _, flow in self.routes}
        if by_size:
            for target in trace:
                sources = {str(flow.source) for _, flow in self.routes if flow.target == target}
                trace[target] = sum(self.uninfected[source] for source in sorted(sources))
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
