"""The result of an optimisation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hivctl.base import SolverError, literal, panels, unknown
from hivctl.control._problem import Problem
from hivctl.dynamics import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A locally optimal schedule. Every value comes from running it again through CVODES.

    `table` is indexed by time, with the compartments, outputs and controls. `controls` holds each as a `Curve`,
    ready for `simulate(params=...)`. `costates` is the change in the objective per person added to a compartment
    at a time. `constraints` has each one's `value`, `bound` and `shadow_price`, the change in the objective per
    unit rise in the bound. `checks` has the relative errors found and the residual of Pontryagin's conditions.
    `optima` is the objective that each start reached. `doubt` says why the result is not `trusted`.
    """

    objective: float
    table: pd.DataFrame
    controls: dict[str, Curve]
    costates: pd.DataFrame
    constraints: pd.DataFrame
    checks: dict[str, float]
    optima: tuple[float, ...]
    intervals: int
    doubt: str

    @property
    def trusted(self) -> bool:
        """Whether the solver converged and CVODES confirmed the result."""
        return not self.doubt

    def __repr__(self) -> str:
        agreeing = np.isclose(self.optima, self.objective, rtol=1e-4).sum()
        verdict = f"Local optimum, reached from {agreeing} of {len(self.optima)} starts and confirmed by CVODES"
        lines = [f"NOT TO BE TRUSTED: {self.doubt}" if self.doubt else verdict, f"objective = {self.objective:.8g}"]
        lines += [self.constraints.to_string()] if len(self.constraints) else []
        return "\n".join([*lines, self.table.to_string(max_rows=10)])

    def plot(self, *names: str) -> "Figure":
        """A panel for each named column, or for the controls and the compartments."""
        names = names or (*self.controls, *self.costates)
        if missing := [name for name in names if name not in self.table]:
            raise unknown("column", missing[0], self.table)
        fig, axes = panels(len(names))
        for ax, name in zip(axes, names, strict=True):
            control = self.controls.get(name)
            style = "steps-post" if control and control.kind == "step" else "default"
            ax.plot(self.table[name], drawstyle=style)
            ax.set(title=literal(f"{name} (control)" if control else name), xlabel="time")
        if self.doubt:
            fig.suptitle("Not to be trusted")
        return fig


class InfeasibleError(SolverError):
    """No schedule was found that meets the constraints. `nearest` maps those at fault to the value in reach."""

    def __init__(self, nearest: dict[str, float]) -> None:
        super().__init__(nearest)
        self.nearest = nearest

    def __str__(self) -> str:
        faults = "; ".join(f"{label} cannot be met, and the nearest is {v:.6g}" for label, v in self.nearest.items())
        return f"The problem is infeasible: {faults}. Loosen that or another constraint, or widen the controls."


def constraint_table(problem: Problem, values: np.ndarray, prices: np.ndarray) -> pd.DataFrame:
    """A row for each constraint, from the values of all the problem's rows."""
    columns = {"value": values[1:], "bound": [c.bound for c in problem.constraints], "shadow_price": prices}
    return pd.DataFrame(columns, index=pd.Index([c.label for c in problem.constraints], name="constraint"))


def curves(problem: Problem, schedule: np.ndarray) -> dict[str, Curve]:
    """Each control as a curve in time."""
    times, kind = problem.knots[: len(schedule)], problem.kind
    return {name: Curve(times, schedule[:, k], kind) for k, name in enumerate(problem.names)}  # type: ignore[arg-type]
