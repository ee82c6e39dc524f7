"""A model and its settings as plain data, so that a stored result reopens without running any code."""

from dataclasses import asdict
from typing import Any

import casadi as ca

from hivctl.base import InputError
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._model import Compartment, Model, Parameter, Params, Value
from hivctl.kernel import OPERATIONS, Graph, UnsupportedError


def encode_model(model: Model, params: Params | None = None) -> dict[str, Any]:
    """Strict JSON. Equal definitions give equal data, so this also serves as a fingerprint."""
    symbols = [model.N, model.t, *(model[name] for name in (*model.parameters, *model.compartments))]

    def encode(value: Value) -> Any:
        if isinstance(value, Curve):
            return {"times": list(value.times), "values": list(value.values), "kind": value.kind}
        if not isinstance(value, ca.SX):
            return float(value)
        try:
            graph = Graph([ca.vertcat(*symbols)], [value])
        except UnsupportedError as reason:
            raise InputError(f"Model {model.name!r} cannot be stored: {reason}. Use plain expressions.") from None
        steps: list[list[Any]] = [
            [op, *args] if data is None else [op, data[1] if isinstance(data, tuple) else repr(data)]
            for op, args, data in graph.nodes
        ]
        return {"steps": steps, "result": graph.outputs[0][0]}

    roles = asdict(model.roles)
    return {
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
        "roles": roles.pop("levers") | {role: list(names) for role, names in roles.items() if names},
        "params": {name: encode(value) for name, value in dict(params or {}).items()},
    }


def decode_model(data: dict[str, Any]) -> tuple[Model, dict[str, Value]]:
    """The inverse of `encode_model`."""
    try:
        return _decode(data)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"The stored model is damaged ({error!r}). Restore it, or repeat the run.") from None


def _decode(data: dict[str, Any]) -> tuple[Model, dict[str, Value]]:
    model = Model(data["name"], title=data["title"], source=data["source"])
    # Values can refer to symbols made after them, so all the symbols come first.
    symbols = [model.N, model.t]
    symbols += [model.parameter(name, 0.0) for name, *_ in data["parameters"]]
    symbols += [model.compartment(name) for name, *_ in data["compartments"]]

    def decode(stored: Any) -> Value:
        if not isinstance(stored, dict):
            return float(stored)
        if "kind" in stored:
            return Curve(stored["times"], stored["values"], stored["kind"])
        nodes: list[ca.SX] = []
        for op, *args in stored["steps"]:
            if op in ("input", "const"):
                nodes.append(symbols[args[0]] if op == "input" else ca.SX(float(args[0])))
            else:
                apply = ca.SX.unary if len(args) == 1 else ca.SX.binary
                nodes.append(apply(OPERATIONS[op], *(nodes[index] for index in args)))
        return nodes[stored["result"]]

    for name, value, meaning, unit, source, (lower, upper) in data["parameters"]:
        bounds = float(lower), float(upper)
        model.parameters[name] = Parameter(model[name], decode(value), meaning, unit, source, bounds)
    for name, start, meaning, infected in data["compartments"]:
        model.compartments[name] = Compartment(model[name], decode(start), infected, meaning)
    for source, target, rate, infection in data["flows"]:
        (model.infection if infection else model.flow)(source, target, decode(rate))
    for name, expression in data["outputs"]:
        model.output(name, decode(expression))
    model.declare(**data["roles"])
    return model, {name: decode(value) for name, value in data["params"].items()}
