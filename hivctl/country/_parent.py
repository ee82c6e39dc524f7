"""A nation's posterior as the prior of one of its regions.

The region's values are the nation's, with all their correlations, plus differences of its own. Those vary as the
ordinary priors do, but less.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from hivctl.calibration import priors

# How far regions differ, as a share of an ordinary prior's spread. Where data are thin, rates follow the nation's
# course in time more closely. Both are assumed.
_REGIONAL_SHARE = 0.4
_THIN_COURSE_SHARE = 0.2
_PRIOR_DRAWS = 4000


def inherited(own: dict[Any, Any], parent: pd.DataFrame, keep: set[str], thin: bool) -> dict[Any, Any]:
    """One joint prior in place of the `own` ones. Those in `keep`, and any that the `parent`'s draws lack, stay."""
    kept = {}
    names: list[str] = []
    national = []
    differences = []
    for key, prior in own.items():
        logs = None if key in keep else _national_logs(key, parent)
        if logs is None:
            kept[key] = prior
            continue
        is_course = isinstance(key, tuple)
        share = _THIN_COURSE_SHARE if thin and is_course else _REGIONAL_SHARE
        names += key if is_course else [key]
        national.append(logs)
        differences.append(share**2 * _log_covariance(prior, len(logs)))
    if not names:
        return kept
    draws = np.concatenate(national)
    joint = priors.JointLogNormal(draws.mean(axis=1), np.cov(draws) + block_diag(*differences))
    return {tuple(names): joint} | kept


def _national_logs(key: str | tuple[str, ...], parent: pd.DataFrame) -> np.ndarray | None:
    """The logs (name, draw) of the nation's values. A course in time is read at the region's own knots."""
    if isinstance(key, str):
        return np.log(parent[[key]].to_numpy().T) if key in parent else None
    stem = key[0].rpartition("_")[0]
    theirs = [name for name in parent if name.rpartition("_")[0] == stem and name.rpartition("_")[2].isdigit()]
    if not theirs:
        return None
    weights = [np.interp(_years(key), _years(theirs), unit) for unit in np.eye(len(theirs))]
    return np.transpose(weights) @ np.log(parent[theirs].to_numpy().T)


def _log_covariance(prior: priors.Prior, size: int) -> np.ndarray:
    uniform = np.random.default_rng(0).random((size, _PRIOR_DRAWS))
    return np.atleast_2d(np.cov(np.log(prior.quantile(uniform))))


def _years(knots: Any) -> list[int]:
    return [int(name.rpartition("_")[2]) for name in knots]
