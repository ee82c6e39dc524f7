"""Numbers as a reader would say them."""

import math


def rounded(value: float, figures: int = 3) -> str:
    """1234567 gives "1.23 million", 45678 gives "45,700" and 0.04567 gives "0.0457"."""
    if not math.isfinite(value):
        return "unknown"
    value = float(f"{value:.{figures}g}")
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{rounded(value / size, figures)} {word}"
    decimals = figures - 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value + 0.0:,.{min(max(decimals, 0), 9)}f}"


def interval(centre: float, lower: float, upper: float) -> str:
    """A value with its interval, as in "3.04 (2.71 to 3.40)"."""
    return f"{rounded(centre)} ({rounded(lower)} to {rounded(upper)})"
