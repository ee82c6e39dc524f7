"""A CasADi SX function as a plain list of operations, which can be simplified and evaluated."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

OPERATIONS = {name[3:].lower(): getattr(ca, name) for name in dir(ca) if name.startswith("OP_")}
_NAMES = {code: name for name, code in OPERATIONS.items()}
# A sum of products, as the node of each term mapped to the node of its coefficient.
Terms = dict[int, int]

_FACTORS = {"neg": -1.0, "twice": 2.0}
_CHAIN = 8
_NUMPY_RULES: dict[str, Callable[..., Any]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sq": np.square,
    "inv": np.reciprocal,
    "twice": lambda a: a + a,
    "pow": np.power,
    "constpow": np.power,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "not": np.logical_not,
    "and": np.logical_and,
    "or": np.logical_or,
    "if_else_zero": lambda a, b: np.where(a, b, 0.0),
}
_NAMED_AS_IN_NUMPY = "add exp log sqrt sin cos tan tanh floor ceil fabs fmin fmax fmod sign copysign"
_NUMPY_RULES |= {name: getattr(np, name) for name in _NAMED_AS_IN_NUMPY.split()}


class UnsupportedError(Exception):
    """This function, or this machine, cannot use the vector kernel."""


class Node(NamedTuple):
    """One operation. `data` is a constant's value or an input's (argument, element)."""

    op: str
    args: tuple[int, ...] = ()
    data: float | tuple[int, int] | None = None


class Graph:
    """Nodes in the order of evaluation, each at most once.

    `uses[i]` has bit k set when node i depends on argument k; `outputs[j][e]` is the node of element e of
    result j; `expression(i)` is node i in CasADi's terms. With `reciprocals`, a/b becomes a*(1/b), so that
    the slow division can be shared or moved out of a loop. With `calls`, each result of a call to another
    function is a node whose operation begins "call", and which counts as depending on the first argument.
    """

    def __init__(
        self, inputs: list[ca.SX], outputs: list[ca.SX], reciprocals: bool = False, calls: bool = False
    ) -> None:
        function = ca.Function("graph", inputs, [ca.densify(output) for output in outputs])
        self.nodes: list[Node] = []
        self.uses: list[int] = []
        self.outputs = [[0] * output.numel() for output in outputs]
        self._inputs = inputs
        self._known: dict[Node, int] = {}
        self._expressions: dict[int, ca.SX] = {}
        register: dict[int, int] = {}
        for k in range(function.n_instructions()):
            op = _NAMES[function.instruction_id(k)]
            reads = function.instruction_input(k)
            writes = function.instruction_output(k)
            if op == "output":
                self.outputs[writes[0]][writes[1]] = register[reads[0]]
            elif op == "input":
                register[writes[0]] = self.add(Node(op, data=(reads[0], reads[1])), 1 << reads[0])
            elif op == "const":
                register[writes[0]] = self.add(Node(op, data=function.instruction_constant(k)))
            elif op == "call" and calls:
                arguments = tuple(register[r] for r in reads)
                register |= {r: self.add(Node(f"call {k} {r}", arguments), 1) for r in writes}
            elif op == "call":
                raise UnsupportedError("it calls another CasADi function")
            elif op == "div" and reciprocals:
                inverse = self.add(Node("inv", (register[reads[1]],)))
                register[writes[0]] = self.add(Node("mul", (register[reads[0]], inverse)))
            else:
                register[writes[0]] = self.add(Node(op, tuple(register[r] for r in reads)))

    def needed(self, results: Iterable[int], given: Collection[int] = ()) -> list[int]:
        """The nodes that `results` need, in order, going no further back than the `given` ones."""
        seen = set()
        pending = list(results)
        while pending:
            index = pending.pop()
            if index not in seen:
                seen.add(index)
                if index not in given:
                    pending.extend(self.nodes[index].args)
        return sorted(seen)

    def expression(self, index: int) -> ca.SX:
        """Node `index` as an expression of the inputs."""
        for i in self.needed([index], self._expressions):
            if i not in self._expressions:
                op, args, data = self.nodes[i]
                if isinstance(data, tuple):
                    self._expressions[i] = self._inputs[data[0]].nz[data[1]]
                elif data is not None:
                    self._expressions[i] = ca.SX(data)
                else:
                    apply = ca.SX.unary if len(args) == 1 else ca.SX.binary
                    self._expressions[i] = apply(OPERATIONS[op], *(self._expressions[a] for a in args))
        return self._expressions[index]

    def add(self, node: Node, uses: int = 0) -> int:
        """The index of `node`, which is appended if it is new."""
        if node not in self._known:
            for argument in node.args:
                uses |= self.uses[argument]
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.uses.append(uses)
        return self._known[node]


def collect_terms(graph: Graph, argument: int) -> None:
    """Rewrite the graph's outputs, with whatever does not depend on `argument` gathered into coefficients.

    So -a*x - b*x + c*(d*y) becomes -(a + b)*x + (c*d)*y. Most flows are a rate times a compartment. Gathered rates
    are worked out less often than the state changes, and each flow then costs one multiply-add.
    """
    collector = _Collector(graph, 1 << argument)
    for index in range(collector.count):
        collector.visit(index)
    graph.outputs = [[collector.value(index) for index in output] for output in graph.outputs]


class _Collector:
    def __init__(self, graph: Graph, bit: int) -> None:
        self.graph = graph
        self.count = len(graph.nodes)
        self.varies = [bool(uses & bit) for uses in graph.uses]
        self.readers = Counter(index for group in (*(n.args for n in graph.nodes), *graph.outputs) for index in group)
        self.one = self._constant(1.0)
        self.sums: dict[int, Terms] = {}
        self.values: dict[int, int] = {}

    def visit(self, index: int) -> None:
        op, args, _ = self.graph.nodes[index]
        if not self.varies[index] or not args:
            self.values[index] = index
        elif op in ("add", "sub"):
            total = self._terms(args[0])
            other = self._terms(args[1])
            if op == "sub":
                other = self._scaled(other, self._constant(-1.0))
            for term, factor in other.items():
                total[term] = self._sum(total[term], factor) if term in total else factor
            self.sums[index] = total
        elif op in _FACTORS:
            self.sums[index] = self._scaled(self._terms(args[0]), self._constant(_FACTORS[op]))
        elif op == "mul" and self.varies[args[0]] != self.varies[args[1]]:
            factor, term = sorted(args, key=self.varies.__getitem__)
            self.sums[index] = self._scaled(self._terms(term, whole=True), factor)
        else:
            self.values[index] = self.graph.add(Node(op, tuple(map(self.value, args))))

    def value(self, index: int) -> int:
        """The node that takes the place of an old one."""
        if index not in self.values:
            self.values[index] = self._total([self._product(*pair) for pair in self.sums[index].items()])
        return self.values[index]

    def _total(self, terms: list[int]) -> int:
        """A long sum is made of short ones, on which the processor can work at the same time."""
        while len(terms) > _CHAIN:
            terms = [reduce(self._sum, terms[first : first + _CHAIN]) for first in range(0, len(terms), _CHAIN)]
        return reduce(self._sum, terms)

    def _terms(self, index: int, whole: bool = False) -> Terms:
        """A sum stays whole if it has other uses, or is multiplied: a*(x - y) loses digits as a*x - a*y."""
        if not self.varies[index]:
            return {self.one: index}
        terms = self.sums.get(index, {})
        if len(terms) == 1 or (terms and not whole and self.readers[index] == 1):
            return dict(terms)
        return {self.value(index): self.one}

    def _scaled(self, terms: Terms, factor: int) -> Terms:
        return {term: self._product(old, factor) for term, old in terms.items()}

    def _product(self, a: int, b: int) -> int:
        if self.one in (a, b):
            return b if a == self.one else a
        return self.graph.add(Node("mul", (a, b)))

    def _sum(self, a: int, b: int) -> int:
        return self.graph.add(Node("add", (a, b)))

    def _constant(self, value: float) -> int:
        return self.graph.add(Node("const", data=value))


class Formula:
    """A scalar expression of time and parameters, evaluated by NumPy: for arrays not worth compiling."""

    def __init__(self, expression: ca.SX, t: ca.SX, p: ca.SX) -> None:
        self._graph = Graph([t, p], [expression])

    def __call__(self, times: np.ndarray, rows: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """The value at each of `times`, with the parameters of the matching one of `rows` in `sets`."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for op, args, data in self._graph.nodes:
                if isinstance(data, tuple):
                    values.append(sets[rows, data[1]] if data[0] else times)
                elif data is not None:
                    values.append(np.float64(data))
                else:
                    values.append(_numpy_apply(op, [values[index] for index in args]))
        return np.broadcast_to(values[self._graph.outputs[0][0]], times.shape)


def _numpy_apply(op: str, args: list[np.ndarray]) -> np.ndarray:
    if op in _NUMPY_RULES:
        return np.asarray(_NUMPY_RULES[op](*args), dtype=float)
    args = list(np.broadcast_arrays(*args))
    apply = ca.DM.unary if len(args) == 1 else ca.DM.binary
    return apply(OPERATIONS[op], *(ca.DM(arg.ravel()) for arg in args)).full().reshape(args[0].shape)
