"""A model's equations as its paper would print them, with names for the parts that rates share. Imports SymPy."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from graphlib import TopologicalSorter
from itertools import count

import casadi as ca
import sympy as sp

from hivctl.analysis._display import is_large, shared_labels
from hivctl.base import InputError, counted
from hivctl.dynamics import Flow, Params, latex_name, resolve, suffix
from hivctl.dynamics.latex import aligned, escaped
from hivctl.dynamics.symbolic import IntractableError, convert, nodes_in_order, readable, write
from hivctl.epi import Model

Where = Mapping[str, str | Sequence[str]]
Definitions = dict[sp.Symbol, sp.Expr | str]
Show = Callable[[sp.Expr], str]

_WIDTH = 110
_MOST_DEFINITIONS_IN_BRIEF = 10
_MOST_TOTALS_IN_BRIEF = 2

# In a large model, these get a name: a sum that labels describe, any other of so many compartments, and a part of so
# many operations that is used twice.
_SHORTEST_SUM = 4
_SHORTEST_SHARED_PART = 12
_MOST_NODES = 1_000_000
# A constant so small only guards a division by zero.
_NEGLIGIBLE = 1e-250


def equations(
    model: Model, *, latex: bool = False, where: Where | None = None, params: Params | None = None, brief: bool = False
) -> str:
    """One differential equation for each compartment, as text or as a LaTeX `aligned` block.

    `where` keeps to the people with some labels, and `brief` writes their stratum as i and keeps to the first few
    of the definitions that they use.
    """
    shorthand = Shorthand(model, params)
    shown = _chosen(model, where or {})
    flows = [flow for flow in model.flows if flow.source in shown or flow.target in shown]
    rates = shorthand.rates(flows)
    show = partial(write, latex=latex, names=shorthand.latex_names())
    definitions = shorthand.definitions(rates)
    kept = _first_few(definitions) if brief else definitions
    short = _short_names(model, shown) if brief else {}
    rates = [rate.xreplace(short) for rate in rates]
    lines = []
    for name, meaning in in_order_of_use(kept):
        written = _described(meaning, latex) if isinstance(meaning, str) else show(meaning.xreplace(short))
        lines.append((show(name), written))
    varying = shorthand.varying() | set(short.values())
    for name in shown:
        gains = [rate for flow, rate in zip(flows, rates, strict=True) if flow.target == name and rate != 0]
        losses = [rate for flow, rate in zip(flows, rates, strict=True) if flow.source == name and rate != 0]
        lines.append(_equation(sp.Symbol(name).xreplace(short), gains, losses, varying, show, latex))
    if latex:
        return aligned(lines)
    if is_large(model):
        text = "\n".join(_wrapped(f"{left} = {right}") for left, right in lines)
        omitted = len(definitions) - len(kept)
        return f"{text}\n(Left out: {counted(omitted, 'more definition')}.)" if omitted else text
    width = max(len(left) for left, _ in lines)
    return "\n".join(f"{left:<{width}} = {right}" for left, right in lines)


def _chosen(model: Model, where: Where) -> list[str]:
    """Those with the labels, and those to whom a label does not apply."""
    names = model.people if where else list(model.compartments)
    for dimension, choice in where.items():
        matching = model.select(**{dimension: choice})
        if dimension in model.dimensions:
            matching += [name for name in names if dimension not in model.compartments[name].labels]
        names = [name for name in names if name in matching]
    return names


def _first_few(definitions: Definitions) -> Definitions:
    """Totals are named so regularly that an example or two explains the rest."""
    totals = [name for name, meaning in definitions.items() if isinstance(meaning, str)]
    formulas = [name for name in definitions if name not in totals]
    kept = totals[:_MOST_TOTALS_IN_BRIEF] + formulas[:_MOST_DEFINITIONS_IN_BRIEF]
    return {name: definitions[name] for name in kept}


def _short_names(model: Model, shown: list[str]) -> dict[sp.Symbol, sp.Symbol]:
    """S_i for S_female_15to24, where only one of its stage is shown."""
    stages = [model.compartments[name].base for name in shown]
    return {
        sp.Symbol(name): sp.Symbol(f"{stage}_i")
        for name, stage in zip(shown, stages, strict=True)
        if stages.count(stage) == 1 and stage != name and f"{stage}_i" not in model
    }


def in_order_of_use(definitions: Definitions) -> list[tuple[sp.Symbol, sp.Expr | str]]:
    """Each after the names that it uses."""
    needs = {
        name: [] if isinstance(meaning, str) else sorted(meaning.free_symbols & definitions.keys(), key=str)
        for name, meaning in definitions.items()
    }
    return [(name, definitions[name]) for name in TopologicalSorter(needs).static_order()]


def _equation(
    own: sp.Symbol, gains: list[sp.Expr], losses: list[sp.Expr], varying: set[sp.Symbol], show: Show, latex: bool
) -> tuple[str, str]:
    """Its two sides. Exits at a constant rate per head are gathered into one term."""
    simple = [rate for rate in losses if not (rate / own).free_symbols & varying]
    losses = [rate for rate in losses if rate not in simple]
    if simple:
        losses.append(sp.Add(*(rate / own for rate in simple)) * own)
    signed = [("+", gain) for gain in gains] + [("-", loss) for loss in losses]
    right = " ".join(f"{sign} {_term(rate, own, show, latex)}" for sign, rate in signed).removeprefix("+ ")
    left = rf"\frac{{d{show(own)}}}{{dt}}" if latex else f"{own}'"
    return left, right or "0"


def _described(description: str, latex: bool) -> str:
    if not latex:
        return description
    return ", ".join(rf"\text{{{escaped(part)}}}" for part in description.split(", "))


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)


def _term(rate: sp.Expr, own: sp.Symbol, show: Show, latex: bool) -> str:
    """A rate with its capitals last, since papers write mu S, not S mu."""

    def bracketed(part: sp.Expr) -> str:
        text = show(part)
        return (rf"\left({text}\right)" if latex else f"({text})") if part.is_Add or text.startswith("-") else text

    people = [f for f in sp.Mul.make_args(rate) if f.is_Symbol and (f == own or f.name[0].isupper())]
    rest = rate / sp.Mul(*people)
    if rest.as_numer_denom()[1] != 1 and not rest.is_Add:
        return bracketed(rate)
    parts = ([] if rest == 1 and people else [rest]) + people
    return (" " if latex else "*").join(map(bracketed, parts))


class Shorthand:
    """Writes rates in terms of names: the model's outputs, forces of infection, totals and other shared parts."""

    def __init__(self, model: Model, params: Params | None = None) -> None:
        self.model = model
        self._meanings: dict[sp.Symbol, ca.SX] = {}
        self._names: dict[int, sp.Symbol] = {}
        # The totals that a selection describes, as Model.total would be asked for them.
        self._totals: dict[sp.Symbol, str] = {}
        self._formulas: dict[sp.Symbol, sp.Expr] = {}
        for name, expression in model.outputs.items():
            if expression.n_dep():
                self._add(name, expression)
        self._add_parameters(params or {})
        if is_large(model):
            self._add_parts()

    def rates(self, flows: Sequence[Flow]) -> list[sp.Expr]:
        """That of each flow in SymPy, with infections joined as `joined_infections` does."""
        rates = joined_infections(flows, self._convert([flow.rate for flow in flows], self._names))
        raw = {*map(sp.Symbol, self.model.compartments), sp.Symbol("N"), *self._totals}
        exposed = {k: sp.Symbol(flow.source) for k, flow in enumerate(flows) if flow.infection and flow.source}
        # A force of infection that holds only the model's own names for things has been named already.
        found = {
            formula: factors
            for formula, factors in hazards(rates, exposed, self.varying()).items()
            if formula.free_symbols & raw or formula.as_numer_denom()[1].free_symbols & self.varying()
        }
        for formula, factors in found.items():
            is_alone = len(found) == 1 and not self._is_taken("foi")
            symbol = sp.Symbol("foi" if is_alone else self._numbered("foi"))
            self._formulas[symbol] = formula
            for k, factor in factors.items():
                rates[k] = factor * symbol * exposed[k]
        return rates if is_large(self.model) else self._name_shared_sums(rates)

    def varying(self) -> set[sp.Symbol]:
        """The names that do not stand for constants."""
        return {*self._meanings, *self._formulas, *map(sp.Symbol, self.model.compartments), sp.Symbol("N")}

    def latex_names(self) -> dict[sp.Symbol, str]:
        """Those that are not the usual ones for their symbols."""
        return force_names(self.model, self.varying())

    def definitions(self, expressions: Iterable[sp.Expr]) -> Definitions:
        """Each name that the expressions use, and then each that those use, with a formula or a description."""
        found: Definitions = {}
        waiting = _symbols(expressions)
        for name in waiting:
            if name in self._totals:
                found[name] = self._totals[name]
            elif name in self._formulas:
                found[name] = self._formulas[name]
            elif name in self._meanings:
                others = {key: other for key, other in self._names.items() if other != name}
                (found[name],) = self._convert([self._meanings[name]], others)
            elif name.name == "N" and "N" not in self.model:
                found[name] = "total()" if is_large(self.model) else sp.Add(*map(sp.Symbol, self.model.people))
            if isinstance(formula := found.get(name), sp.Expr):
                waiting += [symbol for symbol in _symbols([formula]) if symbol not in waiting]
        return found

    def _name_shared_sums(self, rates: list[sp.Expr]) -> list[sp.Expr]:
        """With a name for the whole population, and for each other long sum that is used twice."""
        everyone = sp.Add(*map(sp.Symbol, self.model.people))
        while True:
            formulas = {*rates, *self._formulas.values()}
            uses = Counter(part for formula in formulas for part in formula.atoms(sp.Add))
            long = [part for part in uses if part.free_symbols & self.varying() and sp.count_ops(part) > 1]
            if shared := [part for part in long if part == everyone and "N" not in self.model]:
                symbol = sp.Symbol("N")
            elif shared := [part for part in long if uses[part] > 1]:
                symbol = sp.Symbol(self._numbered("h"))
            else:
                return rates
            part = max(shared, key=lambda part: (sp.count_ops(part), str(part)))
            rates = [rate.xreplace({part: symbol}) for rate in rates]
            self._formulas = {name: formula.xreplace({part: symbol}) for name, formula in self._formulas.items()}
            if symbol.name != "N":
                self._formulas[symbol] = part

    def _add(self, name: str, expression: ca.SX) -> sp.Symbol:
        self._meanings[sp.Symbol(name)] = expression
        self._names[expression.element_hash()] = sp.Symbol(name)
        return sp.Symbol(name)

    def _add_parameters(self, params: Params) -> None:
        """A parameter that follows the state, such as a force of infection, is part of the equations."""
        model = self.model
        state = ca.vertcat(model.N, *(model[name] for name in model.compartments))
        for name, parameter in model.parameters.items():
            value = params.get(name, parameter.value)
            if isinstance(value, ca.SX) and ca.depends_on(resolve(model, value, params), state):
                self._meanings[sp.Symbol(name)] = value

    def _add_parts(self) -> None:
        nodes = nodes_in_order([*(flow.rate for flow in self.model.flows), *self._meanings.values()])
        sums = self._sums(nodes)
        uses: Counter[int] = Counter()
        for key, node in nodes.items():
            if key not in sums:
                uses.update(node.dep(k).element_hash() for k in range(node.n_dep()))
        uses.update(flow.rate.element_hash() for flow in self.model.flows)
        by_members: dict[frozenset[str], sp.Symbol] = {}
        length: dict[int, int] = {}
        for key, node in nodes.items():
            members = frozenset(sums.get(key, ()))
            if len(members) > 1 and (uses[key] or key in self._names):
                symbol = by_members.get(members) or self._add_total(node, sums[key])
                if symbol is not None:
                    by_members[members] = symbol
                    self._names.setdefault(key, symbol)
            length[key] = 1 + sum(length[node.dep(k).element_hash()] for k in range(node.n_dep()))
            if key not in self._names and uses[key] > 1 and length[key] > _SHORTEST_SHARED_PART:
                self._add(self._numbered("h"), node)
            if key in self._names:
                length[key] = 1

    def _sums(self, nodes: dict[int, ca.SX]) -> dict[int, list[str]]:
        """The compartments in each node that only adds up different ones."""
        sums: dict[int, list[str]] = {}
        for key, node in nodes.items():
            if node.is_symbolic() and node.name() in self.model.compartments:
                sums[key] = [node.name()]
            elif node.op() == ca.OP_ADD:
                left, right = (sums.get(node.dep(k).element_hash()) for k in range(2))
                if left and right and set(left).isdisjoint(right):
                    sums[key] = left + right
        return sums

    def _add_total(self, node: ca.SX, members: list[str]) -> sp.Symbol | None:
        """It is named for its stages and labels, if those pick out just its members."""
        model = self.model
        named = self._names.get(node.element_hash())
        labels = shared_labels(model, members)
        stages = list(dict.fromkeys(model.compartments[name].base for name in members))
        if set(members) == set(model.select(**labels)):
            stages = []
        elif not set(members) <= set(model.people) or set(members) != set(model.select(*stages, **labels)):
            return named or (self._add(self._numbered("sum"), node) if len(members) >= _SHORTEST_SUM else None)
        elif set(members) == set(model.select(role="infected", **labels)) and len(stages) > 1:
            stages = []
            labels = {"role": "infected", **labels}
        name = "_".join([*(stages or ["N"]), *map(suffix, labels.values())])
        if self._is_taken(name):
            name = self._numbered(f"{name}_total")
        symbol = named or self._add(name, node)
        self._totals[symbol] = f"total({', '.join([*stages, *(f'{key}={value}' for key, value in labels.items())])})"
        return symbol

    def _is_taken(self, name: str) -> bool:
        return name in self.model or sp.Symbol(name) in self._meanings or sp.Symbol(name) in self._formulas

    def _numbered(self, stem: str) -> str:
        return next(name for number in count(1) if not self._is_taken(name := f"{stem}{number}"))

    def _convert(self, expressions: Sequence[ca.SX], names: dict[int, sp.Symbol]) -> list[sp.Expr]:
        try:
            return convert(ca.vertcat(ca.SX(0, 1), *expressions), names, _number, _MOST_NODES)
        except IntractableError:
            raise InputError(f"A rate of {self.model.name!r} is too unusual to write out. Simplify it.") from None


def joined_infections(flows: Sequence[Flow], rates: Sequence[sp.Expr]) -> list[sp.Expr]:
    """Of the infections that join the same two compartments, the first has the rate of all, and the rest have zero."""
    joined = [sp.S.Zero] * len(rates)
    first: dict[tuple[str | None, str | None], int] = {}
    for k, (flow, rate) in enumerate(zip(flows, rates, strict=True)):
        joined[first.setdefault((flow.source, flow.target), k) if flow.infection else k] += rate
    return joined


def hazards(
    rates: Sequence[sp.Expr], sources: Mapping[int, sp.Symbol], varying: set[sp.Symbol]
) -> dict[sp.Expr, dict[int, sp.Expr]]:
    """The rates per head that follow the state, among the flows with `sources`.

    Flows that differ only by a constant factor share one. With each are those flows' positions and their factors.
    """
    groups: dict[sp.Expr, dict[int, sp.Expr]] = {}
    for k, source in sources.items():
        terms = [term / source for term in sp.Add.make_args(rates[k])]
        if not any(1 / source in sp.Mul.make_args(term) for term in terms):
            per_head = sp.factor_terms(sp.Add(*terms), clear=False) if len(terms) > 1 else terms[0]
            constant, part = per_head.as_independent(*varying, as_Add=False)
            if part != 1 and constant != 0:
                groups.setdefault(part, {})[k] = constant
    found = {}
    for part, constants in groups.items():
        common = sp.Mul(*set.intersection(*(set(sp.Mul.make_args(constant)) for constant in constants.values())))
        found[common * part] = {k: constant / common for k, constant in constants.items()}
    return found


def force_names(model: Model, symbols: Iterable[sp.Symbol]) -> dict[sp.Symbol, str]:
    """Papers write a force of infection as lambda, and so do we unless the model has a lambda of its own."""
    if any(
        latex_name(name).startswith(r"\lambda") for name in (*model.parameters, *model.compartments, *model.outputs)
    ):
        return {}
    forces = (symbol for symbol in symbols if re.fullmatch(r"foi([\d_].*)?", symbol.name))
    return {symbol: latex_name("lambda" + symbol.name.removeprefix("foi")) for symbol in forces}


def _number(value: float) -> sp.Expr:
    return readable(0 if abs(value) < _NEGLIGIBLE else value)


def _symbols(expressions: Iterable[sp.Expr]) -> list[sp.Symbol]:
    found = (symbol for expression in expressions for symbol in sorted(expression.free_symbols, key=str))
    return list(dict.fromkeys(found))
