"""Reading a model's rates: derived parameters written out, factors taken out, and counts told from people."""

from collections.abc import Collection, Iterable, Mapping

import casadi as ca
import numpy as np

from hivctl.base import InputError, warn
from hivctl.dynamics._curves import Curve
from hivctl.dynamics._model import CompartmentalModel, Params, Value
from hivctl.kernel import Graph


def resolve(
    model: CompartmentalModel, expression: ca.SX, params: Params | None = None, keep: Collection[str] = ()
) -> ca.SX:
    """`expression` with every derived parameter written out, down to plain parameters and those in `keep`.

    `params` overrides the model's definitions. A curve is written out only if a knot of it names a parameter.
    """
    values = {name: parameter.value for name, parameter in model.parameters.items()}
    values |= {name: value for name, value in dict(params or {}).items() if name in values}
    for _ in range(len(values) + 1):
        definitions = {}
        for name in parameters_in(model, expression):
            if name not in keep and (definition := _definition(model, values[name])) is not None:
                definitions[name] = definition
        if not definitions:
            return expression
        old = ca.vertcat(*(model[name] for name in definitions))
        expression = ca.substitute(expression, old, ca.vertcat(*definitions.values()))
    raise InputError(f"Parameters are defined by each other ({', '.join(definitions)}). Give one a number.")


def parameters_in(model: CompartmentalModel, value: Value) -> list[str]:
    """The parameters that a value names directly."""
    if isinstance(value, Curve):
        return [name for name in value.names if name in model.parameters]
    if not isinstance(value, ca.SX):
        return []
    named = (symbol for symbol in ca.symvar(value) if symbol.name() in model.parameters)
    return [symbol.name() for symbol in named if ca.is_equal(symbol, model[symbol.name()])]


def dependents(model: CompartmentalModel, names: Iterable[str]) -> list[str]:
    """`names`, and every parameter that is derived from one of them."""
    found = list(names)
    uses = {name: parameters_in(model, parameter.value) for name, parameter in model.parameters.items()}
    for name in found:
        found += [other for other, used in uses.items() if name in used and other not in found]
    return found


def _definition(model: CompartmentalModel, value: Value) -> ca.SX | None:
    if isinstance(value, ca.SX):
        return None if value.is_constant() else value
    if isinstance(value, Curve) and value.names and all(name in model.parameters for name in value.names):
        return value._expression(model.t, model.__getitem__)
    return None


def per_person(rate: ca.SX, people: ca.SX) -> ca.SX:
    """`rate` divided by a compartment. Where that is empty the result is the limit, on which R0 depends."""
    factor = without_factor(rate, people)
    if factor is not None:
        return factor
    return ca.if_else(people > 0, rate / people, ca.jacobian(rate, people))


def without_factor(expression: ca.SX, symbol: ca.SX) -> ca.SX | None:
    """The rest of `expression`, if it is written as a multiple of `symbol`."""
    if expression.is_symbolic():
        return ca.SX(1) if ca.is_equal(expression, symbol) else None
    if expression.is_constant():
        return expression if expression.is_zero() else None
    operation = expression.op()
    parts = [expression.dep(index) for index in range(expression.n_dep())]
    if operation in (ca.OP_ADD, ca.OP_SUB):
        left = without_factor(parts[0], symbol)
        right = None if left is None else without_factor(parts[1], symbol)
        return None if right is None else ca.SX.binary(operation, left, right)
    # The shorter operand of a product is the likelier to be the symbol itself.
    candidates = {
        ca.OP_MUL: [1, 0] if parts[-1].is_symbolic() else [0, 1],
        ca.OP_DIV: [0],
        ca.OP_NEG: [0],
        ca.OP_IF_ELSE_ZERO: [1],
    }
    for index in candidates.get(operation, []):
        if (rest := without_factor(parts[index], symbol)) is not None:
            parts[index] = rest
            return apply(operation, parts)
    return None


def divisors(expression: ca.SX) -> list[ca.SX]:
    """Whatever `expression` is divided by anywhere within it, with a product taken apart."""
    graph = Graph([ca.vertcat(ca.SX(0, 1), *ca.symvar(expression))], [expression], calls=True)
    found = [node.args[-1] for node in graph.nodes if node.op in ("div", "inv")]
    for index in found:
        found += graph.nodes[index].args if graph.nodes[index].op == "mul" else ()
    return [
        graph.expression(index)
        for index in found
        if not any(graph.nodes[i].op.startswith("call") for i in graph.needed([index]))
    ]


def apply(operation: int, operands: list[ca.SX]) -> ca.SX:
    """One of CasADi's operations, by its code."""
    return ca.SX.unary(operation, *operands) if len(operands) == 1 else ca.SX.binary(operation, *operands)


def substituted(expressions: list[ca.SX], changes: Mapping[str, tuple[ca.SX, ca.SX]]) -> list[ca.SX]:
    """Each (old, new) pair applied to all the expressions at once, so that what they share stays shared."""
    if not expressions or not changes:
        return list(expressions)
    old, new = (ca.vertcat(*side) for side in zip(*changes.values(), strict=True))
    return ca.vertsplit(ca.substitute(ca.vertcat(*expressions), old, new))


def check_counters(model: CompartmentalModel, outputs: Iterable[object] = ()) -> None:
    """Warn of a count that is taken for people, in the model's rates or in `outputs`."""
    suspects = improper_counters(model)
    if not suspects:
        return
    name = suspects[0]
    asked = [model._derived_output(one, None, ()) for one in outputs if isinstance(one, str) and one not in model]
    derived = ca.vertcat(ca.SX(0), *(output for output in asked if isinstance(output, ca.SX)))
    written = ca.vertcat(derived, *(flow.rate for flow in model.flows), *model.outputs.values())
    if ca.depends_on(derived, model[name]) or ca.depends_on(resolve(model, written), model.N):
        warn(
            f"Compartment {name!r} looks like a count, but is added to N, so it dilutes prevalence and transmission. "
            f"Write it as model.counter({name!r}, rate)."
        )


def improper_counters(model: CompartmentalModel) -> list[str]:
    """Compartments that exchange nobody with the others, and that only tally what happens to them."""
    joined = {end for flow in model.flows if flow.source and flow.target for end in (flow.source, flow.target)}
    suspects = []
    for name in model.people:
        inflows = [flow.rate for flow in model.flows if flow.target == name]
        if name in joined or not inflows or len(model.people) == 1:
            continue
        elsewhere = [flow.rate for flow in model.flows if name not in (flow.source, flow.target)]
        if ca.depends_on(resolve(model, ca.vertcat(ca.SX(0), *elsewhere)), model[name]):
            continue
        others = ca.vertcat(*(model[other] for other in model.people if other != name))
        tallies = ca.depends_on(resolve(model, ca.vertcat(*inflows)), others)
        if tallies or not any(flow.source == name for flow in model.flows):
            suspects.append(name)
    return suspects


class Probe:
    """Evaluates expressions with each parameter at its own number, and all else at an arbitrary positive one."""

    def __init__(self, model: CompartmentalModel) -> None:
        self._symbols = ca.vertcat(model.N, model.t, *(model[n] for n in (*model.compartments, *model.parameters)))
        self._values = np.random.default_rng(0).uniform(0.5, 1, self._symbols.numel())
        first = self._symbols.numel() - len(model.parameters)
        for offset, parameter in enumerate(model.parameters.values()):
            if isinstance(parameter.value, float) and parameter.value:
                self._values[first + offset] = parameter.value

    def __call__(self, expression: ca.SX) -> float:
        return float(ca.Function("probe", [self._symbols], [expression])(self._values))
