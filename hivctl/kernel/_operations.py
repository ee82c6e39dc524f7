"""Each CasADi operation in LLVM.

exp, log, powers and rounding are written in vector arithmetic, with the C library's answers for zero, infinity and NaN.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from hivctl.kernel._graph import Graph, Node, UnsupportedError
from hivctl.kernel._ir import Value, Writer

# ln 2 in two parts. The first ends in enough zero bits to be multiplied by any exponent exactly.
_LN2_HEAD = 0.6931471803691238
_LN2_TAIL = 1.9082149292705877e-10
# Adding this rounds a double to a whole number, and leaves that number in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# Nodes that are already known, each with a function that emits its reading.
Given = dict[int, Callable[[], str]]


def exp(w: Writer, x: Value) -> str:
    """exp(x) = 2^k exp(r), with |r| at most ln(2)/2."""
    x = w.select(w.compare("ogt", x, 710.0), 710.0, x)
    x = w.select(w.compare("olt", x, -746.0), -746.0, x)
    shifted = w.add(w.mul(x, 1 / math.log(2)), _ROUNDER)
    k = w.sub(shifted, _ROUNDER)
    r = w.sub(w.sub(x, w.mul(k, _LN2_HEAD)), w.mul(k, _LN2_TAIL))
    result = _polynomial(w, r, [1 / math.factorial(n) for n in range(13)])
    # 2^k goes in as two factors, so that results overflow and turn subnormal as they should.
    biased = w.integer("sub", w.to_bits(shifted), _ROUNDER_BITS - 2 * 1023)
    half = w.integer("lshr", biased, 1)
    for exponent in (half, w.integer("sub", biased, half)):
        result = w.mul(result, w.from_bits(w.integer("shl", exponent, 52)))
    return result


def log(w: Writer, x: Value) -> str:
    """log(2^k m) = k ln 2 + 2 atanh((m - 1)/(m + 1)), with m between the roots of 1/2 and 2."""
    subnormal = w.compare("olt", x, 2.0**-1022)
    bits = w.to_bits(w.select(subnormal, w.mul(x, 2.0**54), x))
    exponent = w.integer("ashr", w.integer("sub", bits, _ROOT_HALF_BITS), 52)
    m = w.from_bits(w.integer("sub", bits, w.integer("shl", exponent, 52)))
    k = w.sub(w.from_bits(w.integer("add", exponent, _ROUNDER_BITS)), _ROUNDER)
    k = w.sub(k, w.select(subnormal, 54.0, 0.0))
    s = w.div(w.sub(m, 1.0), w.add(m, 1.0))
    series = w.mul(s, _polynomial(w, w.mul(s, s), [2 / (2 * n + 1) for n in range(11)]))
    result = w.add(w.mul(k, _LN2_HEAD), w.add(w.mul(k, _LN2_TAIL), series))
    result = w.select(w.compare("oeq", x, math.inf), math.inf, result)
    result = w.select(w.compare("oeq", x, 0.0), -math.inf, result)
    return w.select(w.compare("ult", x, 0.0), math.nan, result)


def power(w: Writer, x: Value, y: Value) -> str:
    """x^y = exp(y log|x|). The relative error grows with |y log x|, to 2e-13 at the ends of the range."""
    size = w.intrinsic("fabs", x)
    result = exp(w, w.mul(y, log(w, size)))
    unit = w.logic("and", w.compare("oeq", size, 1.0), w.compare("ord", y, y))
    result = w.select(unit, 1.0, result)
    fractional = _fractional(w, y)
    odd = _fractional(w, w.select(fractional, 0.0, w.mul(y, 0.5)))
    result = w.select(odd, w.intrinsic("copysign", result, x), result)
    negative = w.logic("and", w.compare("olt", x, 0.0), w.compare("ogt", x, -math.inf))
    result = w.select(w.logic("and", negative, fractional), math.nan, result)
    return w.select(w.logic("or", w.compare("oeq", y, 0.0), w.compare("oeq", x, 1.0)), 1.0, result)


def floor(w: Writer, x: Value) -> str:
    """LLVM's own floor would call the C library on processors that have no instruction for it."""
    nearest = _round(w, x)
    return w.select(w.compare("ogt", nearest, x), w.sub(nearest, 1.0), nearest)


def ceil(w: Writer, x: Value) -> str:
    return w.mul(floor(w, w.mul(x, -1.0)), -1.0)


def _round(w: Writer, x: Value) -> str:
    size = w.intrinsic("fabs", x)
    rounded = w.intrinsic("copysign", w.sub(w.add(size, 2.0**52), 2.0**52), x)
    return w.select(w.compare("olt", size, 2.0**52), rounded, x)


def _fractional(w: Writer, x: Value) -> str:
    return w.compare("one", _round(w, x), x)


def _polynomial(w: Writer, x: str, coefficients: Sequence[float]) -> str:
    """Horner's rule on the odd and even powers apart, which halves the chain of dependent operations."""
    square = w.mul(x, x)

    def horner(terms: Sequence[float]) -> Value:
        total: Value = terms[-1]
        for term in reversed(terms[:-1]):
            total = w.add(w.mul(total, square), term)
        return total

    return w.add(w.mul(horner(coefficients[1::2]), x), horner(coefficients[0::2]))


def _test(relation: str) -> Callable[..., str]:
    return lambda w, a, b=0.0: w.select(w.compare(relation, a, b), 1.0, 0.0)


def _logic(op: str) -> Callable[..., str]:
    return lambda w, a, b: w.select(w.logic(op, w.compare("une", a, 0.0), w.compare("une", b, 0.0)), 1.0, 0.0)


def _intrinsic(name: str) -> Callable[..., str]:
    return lambda w, *args: w.intrinsic(name, *args)


def _library(name: str) -> Callable[..., str]:
    return lambda w, *args: w.lane_by_lane(name, *args)


_IN_THE_C_LIBRARY = (
    "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf log1p expm1 hypot fmod remainder"
)
_RULES: dict[str, Callable[..., Value]] = {
    "add": Writer.add,
    "sub": Writer.sub,
    "mul": Writer.mul,
    "div": Writer.div,
    "assign": lambda w, a: a,
    "neg": lambda w, a: w.mul(a, -1.0),
    "sq": lambda w, a: w.mul(a, a),
    "twice": lambda w, a: w.add(a, a),
    "inv": lambda w, a: w.div(1.0, a),
    "exp": exp,
    "log": log,
    "pow": power,
    "constpow": power,
    "floor": floor,
    "ceil": ceil,
    "lt": _test("olt"),
    "le": _test("ole"),
    "eq": _test("oeq"),
    "ne": _test("une"),
    "not": _test("oeq"),
    "and": _logic("and"),
    "or": _logic("or"),
    "if_else_zero": lambda w, a, b: w.select(w.compare("une", a, 0.0), b, 0.0),
    "sign": lambda w, a: w.select(w.compare("one", a, 0.0), w.intrinsic("copysign", 1.0, a), a),
    "fmin": _intrinsic("minnum"),
    "fmax": _intrinsic("maxnum"),
    **{name: _intrinsic(name) for name in ("sqrt", "fabs", "copysign")},
    **{name: _library(name) for name in _IN_THE_C_LIBRARY.split()},
}


def evaluate(
    w: Writer,
    graph: Graph,
    results: Sequence[int],
    given: Given,
    then: Callable[[int, Value], None],
) -> None:
    """Emit the nodes that `results` need, reading the `given` ones, and call then(position, value) on each."""
    values: dict[int, Value] = {}
    known = set(given)

    def read(index: int) -> Value:
        # Reading a given node again costs less than the register that would hold it.
        return given[index]() if index in given else values[index]

    for position, result in enumerate(results):
        for index in graph.needed([result], known):
            if index not in known:
                known.add(index)
                values[index] = _apply(w, graph.nodes[index], read)
        then(position, read(result))
        w.split_block()


def readers(graph: Graph, argument: int, read: Callable[[int], str]) -> Given:
    """The `given` of `evaluate` for one of the graph's arguments, whose element e is read(e)."""
    return {
        index: partial(read, node.data[1])
        for index, node in enumerate(graph.nodes)
        if isinstance(node.data, tuple) and node.data[0] == argument
    }


def _apply(w: Writer, node: Node, read: Callable[[int], Value]) -> Value:
    op, args, data = node
    if isinstance(data, float):
        return data
    if op not in _RULES:
        raise UnsupportedError(f"it has no vector form of {op}")
    return _RULES[op](w, *map(read, args))
