"""Bayesian fitting of any model to any series."""

from hivctl.calibration import noise, priors
from hivctl.calibration._estimate import Estimate, estimate
from hivctl.calibration._fit import Fit, fit
from hivctl.calibration._scores import log_predictive, predictive_score, rank_models
from hivctl.calibration._series import Series

__all__ = [
    "Estimate",
    "Fit",
    "Series",
    "estimate",
    "fit",
    "log_predictive",
    "noise",
    "predictive_score",
    "priors",
    "rank_models",
]
