"""A fitted model's equations, open to the changes that programmes make."""

import math
from collections.abc import Iterable
from dataclasses import replace

import casadi as ca

from hivctl.dynamics import Params
from hivctl.epi import Model


def key(name: str) -> str:
    """The model's name for something that planning adds, which no model's own name is likely to be."""
    return f"plan:{name}"


def of_programme(what: str, programme: str) -> str:
    """The name of one programme's output or input, such as its "usd" or its "effect"."""
    return f"{what}:{programme}"


class Equations:
    """`model` and `params` extend the `fitted` model and its `fitted_params`, which stay as they were.

    `rates` and `levels` list the outputs to be integrated and to be read. `inputs` are further values that each draw
    carries, and `renamed` are the fitted parameters that now stand for the status quo.
    """

    def __init__(self, model: Model, params: Params) -> None:
        self.fitted = model
        self.fitted_params = params
        self.model = model.copy()
        self.params = dict(params)
        self.rates: list[str] = []
        self.levels: list[str] = []
        self.inputs: dict[str, float] = {}
        self.renamed: dict[str, str] = {}
        # The share of services that a shock has closed, the shock's depth and end, and whether it reaches ART yet.
        self.lost = self.depth = ca.SX(0)
        self.shock_ends = math.inf
        self.shock_reaches_art = bool(model.roles.disruption)
        # The model before ART was rationed, the share of new patients admitted, and those taken off ART a year.
        self.unrationed = self.model
        self.admitted = ca.SX(1)
        self.taken_off = ca.SX(0)

    def add_shock(self, begins: float, ends: float) -> None:
        """Each draw carries the shock's depth, which is zero unless a scenario sets it."""
        self.depth = self.input("shock", 0.0)
        self.shock_ends = ends
        self.lost = self.depth * self.between(begins, ends)
        for name in self.model.roles.disruption:
            self.params[name] = 1 - (1 - self.so_far(name)) * (1 - self.lost)

    def between(self, first: float, last: float) -> ca.SX:
        return (self.model.t >= first) * (self.model.t < last)

    def multiply(self, changed: Iterable[int | str], factor: ca.SX) -> None:
        """Multiply flows, given by their positions, and parameters, given by their names."""
        flows = self.model.flows
        for each in changed:
            if isinstance(each, str):
                self.params[each] = factor * self.so_far(each)
            else:
                flows[each] = replace(flows[each], rate=factor * flows[each].rate)

    def add_hazard(self, positions: Iterable[int], hazard: ca.SX) -> None:
        """Several flows out of one compartment share what is added."""
        chosen = {k: self.model.flows[k] for k in positions}
        sources = [flow.source for flow in chosen.values()]
        for k, flow in chosen.items():
            added = hazard * self.model[str(flow.source)] / sources.count(flow.source)
            self.model.flows[k] = replace(flow, rate=ca.fmax(flow.rate + added, 0))

    def so_far(self, parameter: str) -> ca.SX:
        """The value of a parameter that is about to be replaced."""
        if parameter in self.renamed:
            return self.params[parameter]
        self.renamed[parameter] = key(f"today_{parameter}")
        value = self.params.get(parameter, self.model.parameters[parameter].value)
        return self.model.parameter(self.renamed[parameter], value)

    def input(self, name: str, value: float) -> ca.SX:
        self.inputs[key(name)] = value
        return self.model.parameter(key(name), value)

    def rate(self, name: str, expression: ca.SX) -> None:
        self.model.outputs[key(name)] = ca.SX(expression)
        self.rates.append(name)

    def level(self, name: str, expression: ca.SX) -> None:
        self.model.outputs[key(name)] = ca.SX(expression)
        self.levels.append(name)
