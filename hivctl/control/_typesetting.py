"""The optimality conditions as a paper prints them: abbreviated, in text and in LaTeX."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import sympy as sp

from hivctl.dynamics import latex
from hivctl.dynamics.symbolic import latex_name, write

# A sum within a term gets a name if it would take about so many characters.
_LONG_SUM = 55
_FIGURES = 6

# A long sum goes on to a new line before it passes so many characters of text.
_TEXT_WIDTH = 100
_MULTIPLIER = re.compile(r"\b(nu_\d+)")


@dataclass(frozen=True, eq=False)
class Line:
    """A statement about the quantity `name` and a sum of `terms`, at some `time` or within a control's `ends`."""

    name: str
    terms: list[sp.Expr]
    form: Literal["plain", "rate", "value", "jump", "formula", "switching", "implicit"] = "plain"
    time: str = ""
    ends: tuple[sp.Expr, sp.Expr] = (-sp.oo, sp.oo)


class Note(NamedTuple):
    """A sentence. If it names a constraint by its `label`, LaTeX has the `formula` in its place."""

    text: str
    label: str = ""
    formula: str = ""


Sections: TypeAlias = dict[str, list[Line]]


def abbreviated(sections: Sections, new_symbol: Callable[[str], sp.Symbol]) -> Sections:
    """With like terms joined, numbers rounded, and long sums named in a further section."""
    shortener = _Shortener(new_symbol)
    short = {}
    for title, lines in sections.items():
        short[title] = [replace(line, terms=shortener.terms(line)) for line in lines]
    if shortener.definitions:
        short["Abbreviations"] = shortener.definitions
    return short


class _Shortener:
    """Remembers each part that it has shortened, with about how many characters it then takes."""

    def __init__(self, new_symbol: Callable[[str], sp.Symbol]) -> None:
        self.definitions: list[Line] = []
        self._new_symbol = new_symbol
        self._done: dict[sp.Basic, tuple[sp.Basic, int]] = {}

    def terms(self, line: Line) -> list[sp.Expr]:
        short = [self._shorten(term)[0] for term in line.terms]
        if line.form == "formula":
            return short
        weights: dict[sp.Expr, sp.Expr] = {}
        for term in (piece for whole in short for piece in sp.Add.make_args(whole)):
            weight, rest = term.as_coeff_Mul()
            weights[rest] = weights.get(rest, sp.S.Zero) + weight
        return [weight * rest for rest, weight in weights.items() if not weight.is_zero]

    def _shorten(self, part: sp.Basic) -> tuple[sp.Basic, int]:
        if part not in self._done:
            self._done[part] = self._shorten_anew(part)
        return self._done[part]

    def _shorten_anew(self, part: sp.Basic) -> tuple[sp.Basic, int]:
        if isinstance(part, sp.Float):
            return _rounded(part), len(f"{float(part):g}")
        if not part.args:
            return part, len(part.name if isinstance(part, sp.Symbol) else str(part))
        inner, lengths = zip(*map(self._shorten, part.args), strict=True)
        short = rebuilt(part, inner)
        between = len(" + ") if part.is_Add else len("*")
        length = sum(lengths) + between * (len(inner) - 1)
        if not short.is_Add or length < _LONG_SUM:
            return short, length
        name = self._new_symbol(f"h{len(self.definitions) + 1}")
        self.definitions.append(Line(name.name, sorted(short.args, key=lambda term: term.could_extract_minus_sign())))
        return name, len(name.name)


def rebuilt(part: sp.Basic, arguments: tuple[sp.Basic, ...]) -> sp.Basic:
    """A part with other arguments. SymPy would be very slow to look for the larger of two long expressions."""
    if arguments == part.args:
        return part
    return part.func(*arguments, evaluate=False) if isinstance(part, sp.Min | sp.Max) else part.func(*arguments)


def as_text(sections: Sections, notes: list[Note], maximised: bool) -> str:
    """For a terminal."""
    rows = [_opening(maximised)]
    for title, lines in sections.items():
        rows += ["", title]
        for line in lines:
            rows += [f"  {row}" for row in _text_rows(line, maximised)]
    if notes:
        rows += ["", *(note.text for note in notes)]
    return "\n".join(rows)


def as_latex(sections: Sections, notes: list[Note], maximised: bool) -> str:
    """A heading and an `align*` environment for each section. They may run over several pages."""
    blocks = [_opening(maximised).replace("H.", "$H$."), r"\allowdisplaybreaks"]
    for title, lines in sections.items():
        equations = [equation for line in lines for equation in _latex_equations(line, maximised)]
        blocks.append(f"\\paragraph{{{title}}}\n{latex.aligned(equations, 'align*')}")
    return "\n\n".join([*blocks, *map(_latex_note, notes)])


def _opening(maximised: bool) -> str:
    return f"At each time the optimal controls {'maximise' if maximised else 'minimise'} the Hamiltonian H."


def _text_rows(line: Line, maximised: bool) -> list[str]:
    name = line.name
    lowest, highest = (write(end, latex=False) for end in line.ends)
    if line.form == "formula":
        formula = write(line.terms[0], latex=False)
        if line.ends[0].is_finite:
            formula = f"max({lowest}, {formula})"
        if line.ends[1].is_finite:
            formula = f"min({highest}, {formula})"
        return [f"{name} = {formula}"]
    left = {
        "plain": name,
        "rate": f"{name}'",
        "value": f"{name}({line.time})",
        "jump": f"{name}({line.time}-) - {name}({line.time}+)",
        "switching": f"psi_{name}",
        "implicit": f"dH/d{name}",
    }[line.form]
    first, *rest = _wrapped(_signed(line.terms, as_latex=False), width=_TEXT_WIDTH - len(left))
    indent = "".ljust(len(f"{left} = "))
    rows = [f"{left} = {first}", *(indent + row for row in rest)]
    if line.form in ("switching", "implicit"):
        low, high = _relations(maximised)
        between = "is singular at 0" if line.form == "switching" else "else makes it 0"
        rows.append(f"{name} = {lowest} where {left} {low} 0, {highest} where {left} {high} 0, and {between}")
    return rows


def _latex_equations(line: Line, maximised: bool) -> list[tuple[str, str]]:
    """The left and right sides of each."""
    name = latex_name(line.name)
    lowest, highest = (write(end, latex=True) for end in line.ends)
    if line.form == "formula":
        formula = write(line.terms[0], latex=True)
        if line.ends[0].is_finite:
            formula = rf"\max\left\{{{lowest}, {formula}\right\}}"
        if line.ends[1].is_finite:
            formula = rf"\min\left\{{{highest}, {formula}\right\}}"
        return [(f"{{{name}}}^*", formula)]
    left = {
        "plain": name,
        "rate": rf"\frac{{d{name}}}{{dt}}",
        "value": f"{name}({line.time})",
        "jump": f"{name}({line.time}^-) - {name}({line.time}^+)",
        "switching": rf"\psi_{{{name}}}",
        "implicit": rf"\frac{{\partial H}}{{\partial {name}}}",
    }[line.form]
    rows = [(left, " ".join(_signed(line.terms, as_latex=True)))]
    if line.form in ("switching", "implicit"):
        low, high = _relations(maximised)
        between = "singular" if line.form == "switching" else "between"
        cases = [(lowest, low), (rf"\text{{{between}}}", "="), (highest, high)]
        body = r" \\ ".join(rf"{value} & \text{{if }} {left} {relation} 0" for value, relation in cases)
        rows.append((f"{{{name}}}^*", rf"\begin{{cases}} {body} \end{{cases}}"))
    return rows


def _relations(maximised: bool) -> tuple[str, str]:
    """How the Hamiltonian's slope compares with zero where a control is at its lowest, and at its highest."""
    return ("<", ">") if maximised else (">", "<")


def _signed(terms: list[sp.Expr], as_latex: bool) -> list[str]:
    """A sum's terms in the order given, each after the first with its sign."""
    first, *rest = [write(term, latex=as_latex) for term in terms] or ["0"]
    return [first, *(f"- {text[1:].lstrip()}" if text.startswith("-") else f"+ {text}" for text in rest)]


def _wrapped(terms: list[str], width: int) -> list[str]:
    rows = terms[:1]
    for term in terms[1:]:
        if len(rows[-1]) + len(term) < width:
            rows[-1] += f" {term}"
        else:
            rows.append(term)
    return rows


def _latex_note(note: Note) -> str:
    """Set ragged, since a constraint has few places to break."""
    before, label, after = note.text.partition(note.label) if note.formula else (note.text, "", "")
    formula = " ".join(f"${line}$" for line in latex.broken(note.formula)) if label else ""
    return rf"{{\raggedright {_latex_words(before)}{formula}{_latex_words(after)}\par}}"


def _latex_words(text: str) -> str:
    parts = _MULTIPLIER.split(text)
    return "".join(latex.symbol(part) if k % 2 else latex.escaped(part) for k, part in enumerate(parts))


def rounded_latex(expression: sp.Expr) -> str:
    """With numbers of six figures."""
    return write(expression.xreplace({number: _rounded(number) for number in expression.atoms(sp.Float)}), latex=True)


def _rounded(number: sp.Float) -> sp.Float:
    return sp.Float(f"{float(number):.{_FIGURES}g}", 15)
