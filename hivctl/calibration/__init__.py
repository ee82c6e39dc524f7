"""Bayesian fitting of any model to any series."""

from hivctl.calibration import noise, priors
from hivctl.calibration._fit import fit
from hivctl.calibration._result import Fit
from hivctl.calibration._series import Series

__all__ = ["Fit", "Series", "fit", "noise", "priors"]
