"""A model and its settings as plain data, so that a stored result reopens without running any code."""

from dataclasses import replace
from typing import Any

import casadi as ca

from hivctl.base import InputError
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._expressions import apply
from hivctl.dynamics._model import AnyModel, Compartment, CompartmentalModel, Flow, Parameter, Params, Value
from hivctl.kernel import OPERATIONS, Graph, UnsupportedError


def encode_model(model: CompartmentalModel, params: Params | None = None) -> dict[str, Any]:
    """Strict JSON. Equal definitions give equal data, so this also serves as a fingerprint."""
    symbols = ca.vertcat(model.N, model.t, *(model[name] for name in (*model.parameters, *model.compartments)))

    # A stratified model's expressions have much in common, so they are stored as one list of steps.
    pooled: list[ca.SX] | None = [] if model.dimensions else None

    def encode(value: Value) -> Any:
        if isinstance(value, Curve):
            return {"times": list(value.times), "values": list(value.values), "kind": value.kind}
        if not isinstance(value, ca.SX):
            return float(value)
        if pooled is not None:
            pooled.append(value)
            return {"pooled": len(pooled) - 1}
        steps, results = _steps(model, symbols, value)
        return {"steps": steps, "result": results[0]}

    data = {
        "name": model.name,
        "title": model.title,
        "source": model.source,
        "parameters": [
            [name, encode(p.value), p.meaning, p.unit, p.source, [repr(bound) for bound in p.bounds]]
            for name, p in model.parameters.items()
        ],
        "compartments": [[n, encode(c.start), c.meaning, c.infected] for n, c in model.compartments.items()],
        "flows": [[f.source, f.target, encode(f.rate), f.infection] for f in model.flows],
        "outputs": [[name, encode(expression)] for name, expression in model.outputs.items()],
        "roles": model.roles.to_dict(),
        "params": {name: encode(value) for name, value in dict(params or {}).items()},
        **_labels_of(model),
    }
    if pooled:
        data["steps"], data["results"] = _steps(model, symbols, ca.vertcat(*pooled))
    return data


def _steps(model: CompartmentalModel, symbols: ca.SX, expressions: ca.SX) -> tuple[list[list[Any]], list[int]]:
    """The operations that compute some expressions, and which of them gives each."""
    try:
        graph = Graph([symbols], [expressions])
    except UnsupportedError as reason:
        raise InputError(f"Model {model.name!r} cannot be stored: {reason}. Use plain expressions.") from None
    steps: list[list[Any]] = []
    for op, args, data in graph.nodes:
        if data is None:
            steps.append([op, *args])
        else:
            steps.append([op, data[1] if isinstance(data, tuple) else repr(data)])
    return steps, graph.outputs[0]


def _labels_of(model: CompartmentalModel) -> dict[str, Any]:
    """Each key is left out of a model that has no use for it, whose fingerprint is thus that of format 1."""
    labelled = {name: c for name, c in model.compartments.items() if c.labels}
    parts = {
        "labels": {name: [c.base, list(map(list, c.labels.items()))] for name, c in labelled.items()},
        "counters": [name for name, c in model.compartments.items() if c.counter],
        "kinds": [[index, flow.kind] for index, flow in enumerate(model.flows) if flow.kind],
        "plausible": {name: [*p.plausible, p.drift] for name, p in model.parameters.items() if p.plausible},
        "meanings": {name: list(described) for name, described in model._meanings.items()},
        "time_unit": model.time_unit,
    }
    return {key: part for key, part in parts.items() if part}


def restore_model(kind: type[AnyModel], data: dict[str, Any]) -> tuple[AnyModel, dict[str, Value]]:
    """The inverse of `encode_model`, but for the roles, which only that kind of model understands."""
    model = kind(data["name"], title=data["title"], source=data["source"], time_unit=data.get("time_unit", ""))
    model._meanings = {name: (meaning, unit) for name, (meaning, unit) in data.get("meanings", {}).items()}
    # Values can refer to symbols made after them, so all the symbols come first.
    symbols = [model.N, model.t]
    symbols += [model.parameter(name, 0.0) for name, *_ in data["parameters"]]
    symbols += [model.compartment(name) for name, *_ in data["compartments"]]
    pooled = _nodes(data.get("steps", []), symbols)

    def decode(stored: Any) -> Value:
        if not isinstance(stored, dict):
            return float(stored)
        if "kind" in stored:
            return Curve(stored["times"], stored["values"], stored["kind"])
        if "pooled" in stored:
            return pooled[data["results"][stored["pooled"]]]
        return _nodes(stored["steps"], symbols)[stored["result"]]

    for name, value, meaning, unit, source, (lower, upper) in data["parameters"]:
        bounds = float(lower), float(upper)
        model.parameters[name] = Parameter(model[name], decode(value), meaning, unit, source, bounds)
    for name, start, meaning, infected in data["compartments"]:
        model.compartments[name] = Compartment(model[name], decode(start), infected, meaning, name)
    for source, target, rate, infection in data["flows"]:
        ends = [None if end is None else model._name("compartment", end) for end in (source, target)]
        model.flows.append(Flow(ends[0], ends[1], ca.SX(decode(rate)), bool(infection)))
    for name, expression in data["outputs"]:
        model.outputs[name] = ca.SX(decode(expression))
    _restore_labels(model, data)
    return model, {name: decode(value) for name, value in data["params"].items()}


def _nodes(steps: list[list[Any]], symbols: list[ca.SX]) -> list[ca.SX]:
    nodes: list[ca.SX] = []
    for op, *args in steps:
        if op == "input":
            nodes.append(symbols[args[0]])
        elif op == "const":
            nodes.append(ca.SX(float(args[0])))
        else:
            nodes.append(apply(OPERATIONS[op], [nodes[index] for index in args]))
    return nodes


def _restore_labels(model: CompartmentalModel, data: dict[str, Any]) -> None:
    for name, (base, labels) in data.get("labels", {}).items():
        model.compartments[name] = replace(model.compartments[name], base=base, labels=dict(labels))
    for name in data.get("counters", []):
        model.compartments[name] = replace(model.compartments[name], counter=True)
    for index, kind in data.get("kinds", []):
        model.flows[index] = replace(model.flows[index], kind=kind)
    for name, (lower, upper, drift) in data.get("plausible", {}).items():
        model.parameters[name] = replace(model.parameters[name], plausible=(lower, upper), drift=drift)
