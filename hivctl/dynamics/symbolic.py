"""CasADi expressions in SymPy, and SymPy expressions as text or LaTeX.

Importing this module imports SymPy, which is slow. So it is imported late and by its own name, never by the package.
"""

import operator
from collections.abc import Callable, Container, Mapping, Sequence
from math import prod

import casadi as ca
import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from hivctl.dynamics._notation import latex_name

# Beyond these sizes SymPy takes longer than a user will wait, and gives more than anyone would read.
_MOST_NODES = 6000
_MOST_OPERATIONS = 500
_MOST_TERMS_TO_FACTOR = 40
_MOST_SYMBOLS_TO_FACTOR = 10

# How `latex_name` begins a name that is a word.
_WORD = r"\mathrm{"


class IntractableError(Exception):
    """The expression is too large, or of a kind that has no algebra here."""


def _truth(condition: sp.Basic) -> sp.Expr:
    return sp.Piecewise((1, condition), (0, True))


_OPERATIONS: dict[int, Callable[..., sp.Expr]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_EXPM1: lambda a: sp.exp(a) - 1,
    ca.OP_LOG1P: lambda a: sp.log(1 + a),
    ca.OP_FMIN: sp.Min,
    ca.OP_FMAX: sp.Max,
    ca.OP_FABS: sp.Abs,
    ca.OP_FMOD: sp.Mod,
    ca.OP_CEIL: sp.ceiling,
    ca.OP_LT: lambda a, b: _truth(a < b),
    ca.OP_LE: lambda a, b: _truth(a <= b),
    ca.OP_EQ: lambda a, b: _truth(sp.Eq(a, b)),
    ca.OP_NE: lambda a, b: _truth(sp.Ne(a, b)),
    ca.OP_NOT: lambda a: _truth(sp.Eq(a, 0)),
    ca.OP_AND: lambda a, b: _truth(sp.Ne(a, 0) & sp.Ne(b, 0)),
    ca.OP_OR: lambda a, b: _truth(sp.Ne(a, 0) | sp.Ne(b, 0)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: sp.Piecewise((b, sp.Ne(a, 0)), (0, True)),
} | {
    getattr(ca, f"OP_{name.upper()}"): getattr(sp, name)
    for name in "exp log sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf floor sign".split()  # noqa: SIM905
}


def exact(value: float) -> sp.Expr:
    """The decimal that a float prints as."""
    return sp.Rational(repr(float(value))) if abs(value) < float("inf") else sp.oo * sp.sign(value)


def readable(value: float) -> sp.Expr:
    """A whole number as such, and any other as a short decimal."""
    return sp.Integer(int(value)) if float(value).is_integer() and abs(value) < 1e15 else sp.Float(value, 15)


def convert(
    expression: ca.SX,
    known: Mapping[int, sp.Expr],
    number: Callable[[float], sp.Expr] = exact,
    most_nodes: int = _MOST_NODES,
) -> list[sp.Expr]:
    """Each element in SymPy, column by column.

    `known` maps the hashes of symbols, or of whole parts, to what stands for them: see `standing_for`. Any other symbol
    becomes a plain SymPy symbol of the same name. `number` converts the constants.
    """
    if expression.numel() == 0:
        return []
    if ca.n_nodes(expression) > most_nodes:
        raise IntractableError
    done = dict(known)
    roots = ca.vertsplit(ca.densify(ca.vec(expression)))
    for key, node in nodes_in_order(roots, known).items():
        if node.is_constant():
            done[key] = number(float(node))
        elif node.is_symbolic():
            done[key] = sp.Symbol(node.name())
        elif node.op() in _OPERATIONS:
            result = _OPERATIONS[node.op()](*(done[node.dep(k).element_hash()] for k in range(node.n_dep())))
            irrational = result.is_number and not result.is_Number and result.is_real
            done[key] = number(float(result)) if irrational else result
        else:
            raise IntractableError
    return [done[root.element_hash()] for root in roots]


def nodes_in_order(roots: Sequence[ca.SX], known: Container[int] = ()) -> dict[int, ca.SX]:
    """Every node by its hash, each after those that it is made from. The `known` ones are not entered."""
    nodes: dict[int, ca.SX] = {}

    def is_new(node: ca.SX) -> bool:
        return node.element_hash() not in nodes and node.element_hash() not in known

    stack = list(reversed(roots))
    while stack:
        if not is_new(node := stack.pop()):
            continue
        if waiting := list(filter(is_new, map(node.dep, range(node.n_dep())))):
            stack += [node, *reversed(waiting)]
        else:
            nodes[node.element_hash()] = node
    return nodes


def standing_for(symbols: ca.SX, meanings: Sequence[sp.Expr]) -> dict[int, sp.Expr]:
    """The `known` argument of `convert`."""
    return {symbols[k].element_hash(): meaning for k, meaning in enumerate(meanings)}


def terms(expression: sp.Expr) -> int:
    """At most how many terms it has once multiplied out."""
    if expression.is_Add:
        return sum(map(terms, expression.args))
    if expression.is_Mul:
        return prod(map(terms, expression.args))
    if expression.is_Pow and expression.exp.is_Integer:
        return terms(expression.base) ** min(abs(int(expression.exp)), 20)
    return 1


def _quick_to_factor(expression: sp.Expr) -> bool:
    return terms(expression) <= _MOST_TERMS_TO_FACTOR and len(expression.free_symbols) <= _MOST_SYMBOLS_TO_FACTOR


def tidy(expression: sp.Expr) -> sp.Expr:
    """As one fraction, factorised if that is cheap and shorter."""
    if sp.count_ops(expression) > _MOST_OPERATIONS:
        raise IntractableError
    joined = sp.factor_terms(sp.together(expression))
    forms = [joined]
    if all(_quick_to_factor(factor) for factor in sp.Mul.make_args(joined)):
        forms.insert(0, sp.factor(joined))
    return min(forms, key=sp.count_ops)


class _PlusFirst:
    """Prints 1 - a*b where SymPy would print -a*b + 1."""

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        return sorted(expr.as_ordered_terms(order), key=lambda term: term.could_extract_minus_sign())


class _Text(_PlusFirst, StrPrinter):
    pass


class _Latex(_PlusFirst, LatexPrinter):
    pass


def write(expression: sp.Basic, latex: bool, names: Mapping[sp.Symbol, str] | None = None) -> str:
    """An expression or a matrix as text that Python can read, or as LaTeX. `names` gives some symbols other LaTeX."""
    if not latex:
        return _Text({"full_prec": False}).doprint(expression)
    written = {symbol: (names or {}).get(symbol) or latex_name(symbol.name) for symbol in expression.free_symbols}
    # SymPy sorts factors by name, and papers put the compartments, which are capitals, last: beta S, not S beta.
    sortable = {
        symbol: sp.Symbol(f"{text.removeprefix(_WORD)[0].isupper():d}{symbol.name.lower()} {symbol.name}")
        for symbol, text in written.items()
    }
    # Words would run together in a product.
    gap = r"\," if any(text.startswith(_WORD) for text in written.values()) else None
    printer = _Latex({"symbol_names": {sortable[symbol]: text for symbol, text in written.items()}, "mul_symbol": gap})
    return printer.doprint(_renamed(expression, sortable))


def _renamed(expression: sp.Basic, symbols: Mapping[sp.Symbol, sp.Symbol]) -> sp.Basic:
    """As `xreplace`, but without the slow search that SymPy makes for the largest of some formulas."""
    if isinstance(expression, sp.Max | sp.Min):
        return expression.func(*(_renamed(part, symbols) for part in expression.args), evaluate=False)
    return expression.xreplace(symbols)
