"""`analyze` and its result."""

from functools import cached_property
from typing import Any

import numpy as np

from hivctl.analysis._equilibrium import Equilibrium, centre_manifold, describe
from hivctl.analysis._field import Field
from hivctl.analysis._reproduction import Reproduction
from hivctl.analysis._search import Search
from hivctl.dynamics import Model, Params


class Analysis:
    """R0 and what follows from it."""

    def __init__(self, model: Model, params: Params | None, at: float | None) -> None:
        self.model, self.params, self.at = model, params, at
        self._field = field = Field.of(model, params, at)
        self._values, self._reproduction = field.values[0], Reproduction(field)
        self.r0 = float(self._reproduction.numbers(field.values)[0])
        if not np.isfinite(self.r0):
            raise self._reproduction.failure(self._values)
        self._mode = self._reproduction.mode(field.values)

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """The per cent change in R0 for a change of one per cent in each parameter."""
        found = self._reproduction.elasticities(self._mode, self._field.values)[0]
        return dict(zip(self._field.parameters, map(float, found), strict=True))

    @cached_property
    def equilibria(self) -> list[Equilibrium]:
        """The disease-free state, and then every other one found, in order of infection."""
        field, values, free = self._field, self._values, self._mode.x[0]
        holds = self.r0 < 1
        if abs(self.r0 - 1) < 1e-10:
            coefficients = centre_manifold(self._reproduction, values)
            holds = coefficients is None or coefficients[0] <= 0
        others = Search(field).find(values, free)
        return [describe(field, free, values, holds), *(describe(field, x, values) for x in others)]

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain data."""
        equilibria = [{"state": e.state, "endemic": e.endemic, "stable": e.stable} for e in self.equilibria]
        return {"r0": self.r0, "elasticities": self.elasticities, "equilibria": equilibria}


def analyze(model: Model, params: Params | None = None, *, at: float | None = None) -> Analysis:
    """R0, its elasticities and the equilibria of a model."""
    return Analysis(model, params, at)
