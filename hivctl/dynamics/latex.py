"""LaTeX that fits the page: equations broken into lines, and tables. It needs no package but amsmath.

Widths are in points, and are estimated a little generously from those of Computer Modern at 10 pt.
"""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from hivctl.base import number
from hivctl.dynamics._notation import latex_name

# The article class has lines of 345 pt at 10 pt, and of 390 pt at 12 pt, which holds as much as 325 pt does at 10 pt.
PAGE = 320.0

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|\s+|.", re.DOTALL)
_SIGNS = ("+", "-")
_FUNCTION = re.compile(r"\\(max|min|log|ln|exp|sin|cos|tan|sinh|cosh|tanh|arcsin|arccos|arctan|operatorname)\b")
_UPRIGHT = (r"\mathrm", r"\text", r"\operatorname", r"\mathbf")
_WIDTHS = (
    dict.fromkeys([*_SIGNS, r"\times", r"\pm", r"\bmod"], 12.3)
    | dict.fromkeys(["=", "<", ">", r"\le", r"\ge", r"\leq", r"\geq", r"\neq", r"\wedge", r"\vee"], 13.4)
    | dict.fromkeys(["M", "W", r"\infty", r"\quad"], 10.9)
    | dict.fromkeys(["m", "w", r"\cdot", r"\omega", r"\psi"], 8.8)
    | dict.fromkeys([",", ".", r"\ ", "(", ")", "[", "]", "|"], 4.5)
    | {r"\,": 1.7, r"\sum": 16.2}
)
_SCRIPT = 0.82
_BRACKETS = 11.2
_TALL_BRACKETS = 18.5
_EQUALS = 13.4
_TIMES = _WIDTHS[r"\times"]
_COLUMN_GAP = 12.0


@dataclass(frozen=True)
class _Piece:
    """A symbol or a bracketed part of a formula. `opened` is the same in a form that can run over several lines."""

    text: str
    width: float
    opened: tuple[str, "list[_Piece]", str] | None = None


def width(formula: str) -> float:
    """About how wide a formula is when displayed."""
    return _total(_parse(formula))


def broken(formula: str, room: float = PAGE) -> list[str]:
    """A formula as lines that fit. It breaks before a sign if it can, then between factors, then within brackets."""
    lines: list[str] = []
    used = math.inf
    for text, size, is_factor in _unbreakable(_parse(formula), room - _TIMES):
        if used + size <= room:
            lines[-1] += text
            used += size
        else:
            lines.append(rf"\times {text}" if is_factor and lines else text)
            used = size + _TIMES * is_factor
    return [line.strip() for line in lines] or [""]


def aligned(equations: Iterable[tuple[str, str]], environment: str = "aligned") -> str:
    """Equations, each given as its left and right sides, with their equals signs in line and long ones broken.

    One with no left side is a line by itself, such as a heading.
    An `aligned` block goes inside mathematics. An `align*` stands alone, and can run over several pages.
    """
    equations = list(equations)
    room = PAGE - _EQUALS - max((width(left) for left, _ in equations), default=0)
    rows = []
    for left, right in equations:
        first, *rest = broken(right, max(room, PAGE / 3))
        rows += [f"{left} &= {first}" if left else f"& {first}", *(rf"&\quad {line}" for line in rest)]
    return f"\\begin{{{environment}}}\n" + " \\\\\n".join(rows) + f"\n\\end{{{environment}}}"


def _unbreakable(pieces: Sequence[_Piece], room: float) -> list[tuple[str, float, bool]]:
    """Each stretch that stays on one line: its text, its width, and whether it multiplies the one before."""
    stretches = []
    for term in _terms(pieces):
        if _total(term) <= room:
            stretches.append((_text(term), _total(term), False))
            continue
        for index, (lead, factor) in enumerate(_factors(term)):
            if _total([*lead, factor]) <= room or factor.opened is None:
                stretches.append((_text([*lead, factor]), _total([*lead, factor]), index > 0))
                continue
            opening, inside, closing = factor.opened
            before = _total(lead) + _TALL_BRACKETS / 2 * bool(opening)
            after = width(closing.replace(r"\Bigr", "")) + 2 * bool(closing)
            inner = _unbreakable(inside, room - max(before, after))
            inner[0] = (_text(lead) + opening + inner[0][0], before + inner[0][1], index > 0)
            inner[-1] = (inner[-1][0] + closing, inner[-1][1] + after, inner[-1][2])
            stretches += inner
    return stretches


def _terms(pieces: Sequence[_Piece]) -> Iterator[list[_Piece]]:
    """A sum's terms with their signs, or a list's members with their commas."""
    term: list[_Piece] = []
    for piece in pieces:
        if term and (piece.text.strip() in _SIGNS or term[-1].text.strip() == ","):
            yield term
            term = []
        term.append(piece)
    if term:
        yield term


def _factors(term: Sequence[_Piece]) -> Iterator[tuple[list[_Piece], _Piece]]:
    """Each factor, after what must stay in front of it: a sign, or the name of a function."""
    found: list[tuple[list[_Piece], _Piece]] = []
    lead: list[_Piece] = []
    for piece in term:
        text = piece.text.strip()
        if found and text in (",", r"\,", r"\ ", r"\cdot"):
            before, last = found.pop()
            found.append((before, _followed(last, piece.text.replace(r"\cdot", r"\,"), piece.width)))
        elif text in (*_SIGNS, r"\ ") or _FUNCTION.match(text):
            lead.append(piece)
        elif found and not lead and text[:1] in ".0123456789" and re.fullmatch(r"[\d.]+", found[-1][1].text):
            before, last = found.pop()
            found.append((before, _followed(last, piece.text, piece.width)))
        else:
            found.append((lead, piece))
            lead = []
    yield from found
    if lead:
        yield lead[:-1], lead[-1]


def _followed(piece: _Piece, text: str, size: float) -> _Piece:
    opened = piece.opened
    if opened and not opened[2] and text[0] in "^_":
        opened = (r"\Bigl(", opened[1], r"\Bigr)")
    return _Piece(piece.text + text, piece.width + size, opened and (opened[0], opened[1], opened[2] + text))


def _total(pieces: Iterable[_Piece]) -> float:
    return sum(piece.width for piece in pieces)


def _text(pieces: Iterable[_Piece]) -> str:
    return "".join(piece.text for piece in pieces)


def _parse(formula: str) -> list[_Piece]:
    return _sequence(_TOKEN.findall(formula)[::-1])


def _sequence(tokens: list[str]) -> list[_Piece]:
    """The pieces up to the end of a group. `tokens` is reversed, and is used up from its end."""
    pieces: list[_Piece] = []
    while tokens and tokens[-1] not in ("}", r"\right", r"\end"):
        if tokens[-1].isspace():
            space = tokens.pop()
            pieces[-1:] = [_followed(last, space, 0) for last in pieces[-1:]]
        elif tokens[-1] in "^_" and pieces:
            mark = tokens.pop()
            script = _piece(tokens)
            base = pieces.pop()
            pieces.append(_followed(base, mark + script.text, _SCRIPT * script.width + 0.5))
            if (base.text, mark) == ("e", "^") and script.opened:
                pieces[-1] = replace(pieces[-1], opened=(r"\exp\Bigl(", script.opened[1], r"\Bigr)"))
        else:
            pieces.append(_piece(tokens))
    return pieces


def _piece(tokens: list[str]) -> _Piece:
    token = tokens.pop() if tokens else ""
    if token == "{":
        inside = _sequence(tokens)
        del tokens[-1:]
        return _Piece(f"{{{_text(inside)}}}", _total(inside), ("", inside, "") if inside else None)
    if token == r"\left":
        opening = tokens.pop()
        inside = _sequence(tokens)
        del tokens[-1:]
        closing = tokens.pop()
        text = rf"\left{opening}{' ' * opening[-1].isalpha()}{_text(inside)}\right{closing}"
        brackets = _TALL_BRACKETS if re.search(r"\\frac|\\begin|\^", text) else _BRACKETS
        return _Piece(text, _total(inside) + brackets, (rf"\Bigl{opening} ", inside, rf"\Bigr{closing}"))
    if token == r"\frac":
        return _fraction(_piece(tokens), _piece(tokens))
    if token == r"\sqrt" and tokens[-1] == "{":
        under = _piece(tokens)
        return _Piece(token + under.text, under.width + 10.6, (r"\Bigl[", _parse(under.text[1:-1]), r"\Bigr]^{1/2}"))
    if token == r"\begin":
        return _array(_piece(tokens).text, tokens)
    if token in _UPRIGHT:
        words = _piece(tokens).text
        return _Piece(token + words, text_width(words))
    if token == r"\mathcal":
        return _Piece(token + _piece(tokens).text, 9.0)
    if _FUNCTION.match(token):
        return _Piece(token, text_width(token[1:]) + 3.4)
    capital = token.lstrip("\\")[:1].isupper()
    return _Piece(token, _WIDTHS.get(token, 8.8 if capital else 5.0 if token.isdigit() else 5.9))


def _fraction(top: _Piece, bottom: _Piece) -> _Piece:
    """One too wide for a line becomes a product."""

    def factor(part: _Piece) -> str:
        inside = part.opened[1] if part.opened else [part]
        return _text(inside) if len(list(_terms(inside))) == 1 else rf"\left[{_text(inside)}\right]"

    whole = _Piece(rf"\frac{top.text}{bottom.text}", max(top.width, bottom.width) + 2.4)
    if whole.width < PAGE / 3:
        return whole
    if bottom.width < PAGE / 3 - 2.4:
        product = rf"\frac{{1}}{bottom.text} {factor(top)}"
    else:
        product = rf"{factor(top)} \left[{bottom.text[1:-1]}\right]^{{-1}}".removeprefix("1 ")
    return replace(whole, opened=("", _parse(product), ""))


def _array(name: str, tokens: list[str]) -> _Piece:
    """A matrix or a list of cases, which is never broken."""
    inside = _sequence(tokens)
    text = rf"\begin{name}{_text(inside)}{tokens.pop()}{_piece(tokens).text}"
    rows = [[0.0]]
    for piece in inside:
        if piece.text.strip() == "\\\\":
            rows.append([0.0])
        elif piece.text.strip() == "&":
            rows[-1].append(0.0)
        else:
            rows[-1][-1] += piece.width
    columns = [max(cells) for cells in zip_longest(*rows, fillvalue=0.0)]
    return _Piece(text, sum(columns) + 10 * (len(columns) - 1) + (_BRACKETS if "cases" in name else 0))


class Math(str):
    """A cell or a heading of a table that is LaTeX already, such as `Math("$R_0$")`, and so is not escaped."""


_ESCAPES = {
    "<=": r"$\le$",
    ">=": r"$\ge$",
    "==": "$=$",
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "*": r"$\cdot$",
} | {sign: f"${sign}$" for sign in "<>|"}
_SPECIAL = re.compile(r"[<>=]=|[<>|*\\^~&%$#_{}]|[^\x00-\x7f]")

# The sizes of type to try for a table, and how much each narrows it.
_SIZES = {"": 1.0, "\\small\n": 0.93, "\\footnotesize\n": 0.86}
_MOST_LINES_ON_A_PAGE = 34
_LONGEST_WORD = 16


def escaped(text: str) -> str:
    """Plain text as LaTeX."""

    def command(found: re.Match[str]) -> str:
        character = found[0]
        if character in _ESCAPES or character.isascii():
            return _ESCAPES.get(character, "\\" + character)
        if "GREEK" in unicodedata.name(unicodedata.normalize("NFKC", character)[0], ""):
            return f"${latex_name(character)}$"
        return character

    return text if isinstance(text, Math) else _SPECIAL.sub(command, text)


def symbol(name: str) -> Math:
    """A model's name for something, as a cell of a table."""
    return Math(f"${latex_name(name)}$")


def signed(value: float, decimals: int = 4) -> Math:
    """A number with its sign and a fixed number of decimals, so that a column of them lines up."""
    return Math("" if math.isnan(value) else f"${round(value, decimals) + 0.0:+.{decimals}f}$")


def text_width(text: str) -> float:
    """About how wide some LaTeX is in running text."""
    total = 0.0
    for index, part in enumerate(re.split(r"(?<!\\)\$", text)):
        letters = re.sub(r"\\allowbreak|[\\{}]", "", part)
        sizes = (
            8.4 if c in "mw%&" or c.isupper() else 3.4 if c in " .,:;ijlf" else 4.0 if c in "rst()" else 5.2
            for c in letters
        )
        total += width(part) if index % 2 else sum(sizes)
    return total


def table(rows: pd.DataFrame, caption: str = "", figures: int = 4) -> str:
    """A table without its index, as `table` environments. Text is escaped, unless it is `Math`.

    Long text is wrapped. What is still too wide or too long for a page goes on in a further table.
    """
    columns = [
        [_breakable(escaped(name if isinstance(name, str) else str(name))), *(_cell(v, figures) for v in values)]
        for name, values in rows.items()
    ]
    numeric = [any(map(_is_number, values)) for _, values in rows.items()]
    blocks: list[str] = []
    for chosen, size, widths in _column_groups(columns):
        formats = [f"p{{{w / 10:.1f}em}}" if w else "lr"[numeric[k]] for k, w in zip(chosen, widths, strict=True)]
        sides = [
            (r"\raggedleft " if numeric[k] else r"\raggedright ") * bool(w) for k, w in zip(chosen, widths, strict=True)
        ]
        lines = []
        for cells in zip(*(columns[k] for k in chosen), strict=True):
            height = max(math.ceil(1.2 * text_width(c) / w) if w else 1 for c, w in zip(cells, widths, strict=True))
            text = " & ".join(side + cell for side, cell in zip(sides, cells, strict=True))
            # A bracket or a star after the end of the line before would be read as part of that command.
            lines.append(("{}" * (text[:1] in "[*") + text + (r" \tabularnewline" if sides[-1] else r" \\"), height))
        for page in _pages(lines[1:], _MOST_LINES_ON_A_PAGE - lines[0][1]):
            title = rf"\caption{{{escaped(caption)}{' (continued)' * bool(blocks)}}}\smallskip"
            opening = [r"\begin{table}[htbp]", r"\centering", *[title] * bool(caption)]
            opening.append(rf"{size}\begin{{tabular}}{{@{{}}{''.join(formats)}@{{}}}}")
            body = [r"\hline", lines[0][0], r"\hline", *page, r"\hline"]
            blocks.append("\n".join([*opening, *body, r"\end{tabular}", r"\end{table}", ""]))
    return "\n".join(blocks)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)


def _cell(value: object, figures: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real):
        return (
            ""
            if value is None or value is pd.NA
            else _breakable(escaped(value if isinstance(value, str) else str(value)))
        )
    if math.isnan(value):
        return ""
    text = str(value) if isinstance(value, numbers.Integral) else number(float(value), figures)
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)
    return "$" + text.replace(",", "{,}").replace("inf", r"\infty") + "$"


def _breakable(text: str) -> str:
    """With places to break in a long word, such as an address."""

    def marked(word: re.Match[str]) -> str:
        return re.sub(r"([/.:]|\\_)(?=\w)", r"\1\\allowbreak{}", word[0])

    return text if "$" in text else re.sub(rf"\S{{{_LONGEST_WORD},}}", marked, text)


def _column_groups(columns: list[list[str]]) -> Iterator[tuple[list[int], str, list[float]]]:
    """The columns of each table, of which the first is in all; its size of type; and the widths of wrapped columns."""
    whole = np.array([max(map(text_width, column)) for column in columns])
    words = re.compile(r"(?:(?<!\\)\$.*?(?<!\\)\$|(?!\\allowbreak)\S)+")
    least = np.array([max(map(text_width, words.findall(" ".join(column))), default=0) + 2 for column in columns])
    least = np.minimum(whole, np.maximum(least, np.minimum(whole / 4, PAGE / 4)))

    def spare(chosen: list[int], scale: float) -> float:
        return (PAGE - _COLUMN_GAP * (len(chosen) - 1)) / scale - least[chosen].sum()

    waiting = list(range(1, len(columns)))
    while True:
        chosen = [0, *waiting[:1]]
        while len(chosen) <= len(waiting) and spare([*chosen, waiting[len(chosen) - 1]], min(_SIZES.values())) >= 0:
            chosen.append(waiting[len(chosen) - 1])
        waiting = waiting[len(chosen) - 1 :]
        wanted = (whole - least)[chosen]
        size = next((s for s, scale in _SIZES.items() if spare(chosen, scale) >= wanted.sum() / 2), list(_SIZES)[-1])
        # The columns that need least to stay on one line get it, and the others share what is left.
        left = max(spare(chosen, _SIZES[size]), 0)
        widths = [0.0] * len(chosen)
        for done, k in enumerate(np.argsort(wanted)):
            share = min(wanted[k], left / (len(chosen) - done))
            widths[k] = least[chosen[k]] + share if share < wanted[k] else 0.0
            left -= share
        yield chosen, size, widths
        if not waiting:
            return


def _pages(lines: Sequence[tuple[str, int]], most: int) -> Iterator[list[str]]:
    page: list[str] = []
    used = 0
    for line, height in lines:
        if page and used + height > most:
            yield page
            page = []
            used = 0
        page.append(line)
        used += height
    yield page
