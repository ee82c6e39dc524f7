"""Whether chains can be trusted. A chain array is (step, walker, name)."""

import numpy as np

R_HAT_LIMIT = 1.01


def diagnose(chain: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat, bulk ESS and tail ESS, as (3, name). Each walker is a chain."""
    from arviz_stats.base import array_stats

    draws = np.ascontiguousarray(chain.T)
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(draws, method="rank")
        bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return np.array([np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(bulk), np.nan_to_num(tail)])


def passes(diagnostics: np.ndarray, min_ess: float) -> bool:
    return bool(diagnostics[0].max() <= R_HAT_LIMIT and diagnostics[1:].min() >= min_ess)
