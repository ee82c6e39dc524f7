"""A budget problem in Optima's form: split a fixed sum among three programmes and twenty years.

Coverage saturates with spending, and the aim is the fewest discounted infections plus deaths. The budget is linear
in the unknowns, which is what lets a derivative-free search keep to it.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import pandas as pd

import hivctl as hc
from hivctl.epi import derived_outputs

# Spending is in millions of dollars a year, on top of today's.
YEARS = 20
BUDGET = 1000.0
MOST = 300.0
DISCOUNT = 0.03
CONTROLS = {f"{lever}_spending": (0.0, MOST) for lever in ("prep", "testing", "treatment")}


@dataclass(frozen=True)
class Budget:
    """`draws` are the state and the rates in the last year of a fit, and `middle` is their median."""

    model: hc.Model
    params: dict[str, Any]
    draws: pd.DataFrame

    @property
    def middle(self) -> dict[str, Any]:
        return self.params | self.draws.median().to_dict()

    @property
    def arguments(self) -> dict[str, Any]:
        """For `optimize` or `Problem`, apart from the parameters and the mesh."""
        spending = hc.integral(sum(self.model[name] for name in CONTROLS))
        aims = {"minimize": hc.integral("harm"), "subject_to": [spending <= BUDGET]}
        return {"model": self.model, "controls": CONTROLS, "until": YEARS, "kind": "step", **aims}


def budget(kenya: Any, count: int) -> Budget:
    m = hc.models.get("cascade")
    names = [*m.compartments, "beta", "mu", "recruitment", "progression", "testing", "treatment"]
    now = hc.ensemble(
        kenya.model, kenya.fit.sample(count), None, names, kenya.params, start=kenya.start, times=[kenya.last_year]
    )
    draws = now.isel(time=0, drop=True).to_pandas().rename(columns={k: f"{k}_today" for k in names[-2:]})
    untested = m["S_L"] + m["S_H"] + m["U_L"] + m["U_H"]
    params = {}
    for lever, most, price, people in (
        ("prep", 0.5, 100, m["S_H"]),
        ("testing", 1.0, 10, untested),
        ("treatment", 2.0, 50, m["D_L"] + m["D_H"] + m["A"]),
    ):
        reach = 1e6 * m.parameter(f"{lever}_spending", 0.0) / (price * people)
        params[lever] = m.parameter(f"{lever}_today", 0.0) + most * (1 - ca.exp(-reach / most))
    derived = derived_outputs(m)
    m.output("harm", ca.exp(-DISCOUNT * m.t) * (derived["new_infections"] + derived["aids_deaths"]))
    return Budget(m, params, draws)
