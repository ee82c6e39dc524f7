"""Numbers as text. Sentences use `rounded`, tables use `number`, and the rest are made from those two."""

import math
from collections.abc import Sequence

_WORDS = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_MOST_DECIMALS = 9
# A table shows numbers of these sizes whole, with separators, and larger ones with an exponent.
_WHOLE_FROM = 1e4
_WHOLE_BELOW = 1e13


def rounded(value: float, figures: int = 3) -> str:
    """For a sentence: 1234567 gives "1.23 million", 45678 gives "45,700" and 0.04567 gives "0.0457"."""
    if not math.isfinite(value):
        return "unknown"
    value = float(f"{value:.{figures}g}") + 0.0  # Adding zero turns -0 into 0.
    for size, word in _WORDS:
        if abs(value) >= size:
            return f"{rounded(value / size, figures)} {word}"
    decimals = figures - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{min(max(decimals, 0), _MOST_DECIMALS)}f}"


def number(value: float, figures: int = 5) -> str:
    """For a table: 1234567.8 gives "1,234,568", 0.0456789 gives "0.045679" and 2e-9 gives "2e-09"."""
    if _WHOLE_FROM <= abs(float(f"{value:.{figures}g}")) < _WHOLE_BELOW:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{figures}g}"


def whole(value: float, figures: int = 3) -> str:
    """For a table of people: 1234567 gives "1,230,000", and 0.4 gives "0"."""
    return f"{round(float(f'{value:.{figures}g}')):,}"


def dollars(amount: float, figures: int = 3) -> str:
    """Money for a sentence: "$4.50", "$45,700" or "-$1.23 million"."""
    if not math.isfinite(amount):
        return "unknown"
    size = abs(amount)
    text = f"{size:.2f}" if 0.1 <= size < 10 ** (figures - 1) else rounded(size, figures)
    return f"-${text}" if amount < 0 else f"${text}"


def span(lower: float, upper: float) -> str:
    """A range, as in "2.71 to 3.40"."""
    return f"{rounded(lower)} to {rounded(upper)}"


def interval(centre: float, lower: float, upper: float, between: str = " ") -> str:
    """A value with its interval, as in "3.04 (2.71 to 3.40)". A new line `between` them keeps a table narrow."""
    return f"{rounded(centre)}{between}({span(lower, upper)})"


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun, as in "1 place" or "1,200 places"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def listed(words: Sequence[str], last: str = "and", most: int | None = None) -> str:
    """Such as "a, b and c". Items that are lists themselves get semicolons. Any beyond `most` are only counted."""
    if most and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} others"]
    if any(", " in word or f" {last} " in word for word in words) and len(words) > 1:
        return f"{'; '.join(words[:-1])}; {last} {words[-1]}"
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def capital(text: str) -> str:
    """With a capital first letter, and the others as they are."""
    return text[:1].upper() + text[1:]
