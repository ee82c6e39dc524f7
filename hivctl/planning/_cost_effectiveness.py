"""What a little more of each programme does, measured from the status quo. It does not depend on any budget."""

import numpy as np
import pandas as pd

from hivctl.planning._equations import of_programme
from hivctl.planning._projection import Projector, Run
from hivctl.planning._specification import Specification

# These add up over regions. They are discounted, and `units` are weighted by their price in each year.
PARTS = ["net_cost", "own_cost", "units", "dalys_averted", "infections_averted"]
COLUMNS = ["programme", "cost_per_daly", "cost_per_infection", "threshold_price", "unit_cost", "cost_effective", *PARTS]
# A programme grows by this share of its reach. ART, which everyone can have already, is refused to this share.
_STEP = 0.01
_ART_STEP = 0.05


def steps(spec: Specification, draws: pd.DataFrame, usual: Run, project: Projector) -> np.ndarray:
    """The `PARTS` of a small step in each programme during the plan, by (programme, part, draw)."""
    today = spec.today
    years = np.array(spec.dates.years)
    discounts = (1 + spec.settings.discount) ** -(years - years[0] + 0.5)
    schedules = []
    for index, mechanism in enumerate(spec.mechanisms):
        programme = mechanism.programme
        schedule = today.copy()
        if mechanism.is_art:
            people, eligible = (usual.yearly(of_programme(what, programme.name)) for what in ("people", "eligible"))
            schedule[:, index] = (1 - _ART_STEP) * people.mean(axis=0) / eligible.mean(axis=0).clip(1e-30)
        else:
            schedule[years >= min(programme.first_year or 0, years[-1]), index] += _STEP * (mechanism.full or 1)
        schedules.append(schedule)
    before, *afters = project.compare([today, *schedules], [draws] * (len(schedules) + 1))
    parts = []
    for mechanism, after in zip(spec.mechanisms, afters, strict=True):
        programme = mechanism.programme
        names = (of_programme(what, programme.name) for what in ("usd", "people"))
        charged, people = ((after.yearly(name) - before.yearly(name)) @ discounts for name in names)
        cost, dalys, infections = (after[name][:, -1] - before[name][:, -1] for name in ("cost", "dalys", "infections"))
        # What is paid for within other lines is charged nothing, but has a price.
        own = charged if charged.any() else programme.price * people
        units = own / programme.price if programme.price else people
        sign = -1 if mechanism.is_art else 1
        parts.append(sign * np.array([cost + own - charged, own, units, -dalys, -infections]))
    return np.array(parts)


def table(spec: Specification, parts: np.ndarray) -> pd.DataFrame:
    """A row for each programme, given the means of `steps`."""
    rows = pd.DataFrame(parts, columns=PARTS).assign(
        programme=[each.name for each in spec.programmes], unit_cost=[each.price for each in spec.programmes]
    )
    return with_ratios(rows, spec.settings.threshold)


def with_ratios(parts: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """Costs are net of what is saved on other programmes, so a negative one saves money. NaN averts nothing.

    At `threshold_price`, a programme costs the threshold for each DALY averted.
    """
    worth = threshold * parts["dalys_averted"]
    ratios = {
        "cost_per_daly": parts["net_cost"] / parts["dalys_averted"].where(parts["dalys_averted"] > 0),
        "cost_per_infection": parts["net_cost"] / parts["infections_averted"].where(parts["infections_averted"] > 0),
        "threshold_price": ((worth - parts["net_cost"] + parts["own_cost"]) / parts["units"]).clip(lower=0),
        "cost_effective": (parts["dalys_averted"] > 0) & (parts["net_cost"] <= worth),
    }
    return parts.assign(**ratios)[COLUMNS]
