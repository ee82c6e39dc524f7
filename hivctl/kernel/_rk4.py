"""The classical Runge-Kutta method of order four. Every explicit step in hivctl follows this tableau."""

from collections.abc import Callable
from typing import Any

# How far into the step each stage lies, which is also how far it follows the slope of the stage before.
RK4_FRACTIONS = (0.0, 1 / 2, 1 / 2, 1.0)
RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def rk4_change(slope: Callable[[Any, float], Any], x: Any, width: Any) -> Any:
    """How much `x` changes in one step, in CasADi's symbols or NumPy's arrays.

    `slope(state, fraction)` is the derivative at that fraction of the step. It may have more rows than `x`. Those are
    rates, whose integrals over the step then follow the change in `x`.
    """
    count = x.shape[0]
    stage = slope(x, RK4_FRACTIONS[0])
    mean = RK4_WEIGHTS[0] * stage
    for fraction, weight in zip(RK4_FRACTIONS[1:], RK4_WEIGHTS[1:], strict=True):
        stage = slope(x + fraction * width * stage[:count], fraction)
        mean = mean + weight * stage
    return width * mean
