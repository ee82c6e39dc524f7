"""The result of a fit."""

import numpy as np
import pandas as pd

from hivctl.calibration._diagnostics import diagnose, passes
from hivctl.calibration._posterior import Problem


class Fit:
    """Draws from a posterior, with the evidence on whether they can be trusted."""

    def __init__(self, problem: Problem, chain: np.ndarray, best: np.ndarray, seed: int, min_ess: float) -> None:
        self.model, self.series, self.priors = problem.model, problem.series, problem.priors
        self.params, self.start, self.seed = problem.params, problem.start, seed
        names = problem.space.names
        self.draws = pd.DataFrame(chain.transpose(1, 0, 2).reshape(-1, len(names)), columns=names)
        self.best = pd.Series(best, index=names)
        self._diagnostics = diagnose(chain)
        self.converged = passes(self._diagnostics, min_ess)
        self.r_hat_max, self.ess_min = float(self._diagnostics[0].max()), float(self._diagnostics[1:].min())
        self.unidentified: list[str] = []
        self.warnings: list[str] = []
        self.failed_solves = 0

    def summary(self) -> pd.DataFrame:
        table = self.draws.describe(percentiles=[0.025, 0.5, 0.975]).T.rename(columns={"std": "sd"})
        table[["r_hat", "ess_bulk", "ess_tail"]] = self._diagnostics.T
        return table.drop(columns=["count", "min", "max"])
