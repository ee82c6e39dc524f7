"""What a plan takes as given, and where each figure comes from."""

import math

import pandas as pd

from hivctl.planning.plan import _economy, _levers
from hivctl.planning.plan._levers import LEVERS, growth_limit
from hivctl.planning.plan._planner import Planner

_ITEMS = {
    "art": "ART, per person-year",
    "prep": "PrEP, per person-year",
    "test": "HIV test",
    "linkage": "Attempt at linkage to care",
    "adherence": "Adherence support, per person-year",
    "condoms": "Condoms, per person-year",
}
_ASSUMED, _SETTING = "Assumption", "A setting of the plan"


def assumptions(planner: Planner) -> pd.DataFrame:
    """Rows of name, value and source."""
    settings, economy, dates, roles = planner.settings, planner.economy, planner.dates, planner.economy.model.roles
    rows = [(_ITEMS[item], f"${cost.usd:,.2f}", cost.source) for item, cost in economy.prices.items()]
    if not roles.on_art:
        share = f"ART is paid for {_economy.OUTSIDE_COVERAGE:.0%} of people with HIV"
        rows.append(("Care, which this model does not have", share, _ASSUMED))
    rows += [(f"Reach of {LEVERS[name].label}", _reach(planner, name), _ASSUMED) for name in economy.ranges]
    for name, (lowest, highest) in economy.ranges.items():
        growth = f", rising by at most {limit:g} a year" if math.isfinite(limit := growth_limit(settings, name)) else ""
        levels = f"{lowest:g} to {highest:g}, where today is {LEVERS[name].today:g}{growth}"
        rows.append((f"Levels of {LEVERS[name].label}", levels, _SETTING))
    move = "fall" if settings.growth or settings.yearly else "change"
    shape = (
        f"Levels may rise in the first {min(planner.scale_up_years, planner.free_years)} years, {move} by at most "
        f"{settings.change:.0%} a year, and stay the same from {dates.start + planner.free_years - 1}"
    )
    later = "shown apart from the yearly budgets" if settings.yearly else "charged to the budget"
    after = f"Programmes return to the status quo. Health counts to {dates.until}, and any added cost is {later}"
    weights = f"{_economy.ON_ART} on ART, {_economy.UNTREATED} untreated, {_economy.AIDS} with AIDS"
    rows += [
        ("Fastest status-quo diagnosis or linkage", f"{_levers.FASTEST:g} a year, a wait of one month", _ASSUMED),
        ("Shape of the schedule", shape, _SETTING),
        ("After the plan", after, _SETTING),
        ("Discount rate", f"{100 * settings.discount:g}% a year, for money and health", _SETTING),
        ("Disability weights", weights, "Optima HIV's; the untreated weight is the middle of its 0.01 to 0.289"),
        ("Years of life lost per AIDS death", f"{_economy.YEARS_LOST}, before discounting", _ASSUMED),
        ("Willingness to pay, for net benefit", f"${settings.willingness_to_pay:,g} per DALY averted", _SETTING),
        ("Who is counted", "Ages 15-49: the costs and health of people past 50 are left out", "The fit's population"),
    ]
    if shock := settings.shock:
        through = (
            "the model's disruption level" if roles.disruption else "each lever, and raises drop-out by that share"
        )
        rows.append(("The shock", f"Unforeseen; a share {shock.depth:g} is lost, acting through {through}", _SETTING))
    return pd.DataFrame(rows, columns=["name", "value", "source"])


def _reach(planner: Planner, name: str) -> str:
    if name in _levers.HEADROOM:
        cost = "Cost is in proportion to effort" if name == "testing" else "The price is times (1 + level) / 2"
        return f"{cost}, and no effort adds more than {_levers.HEADROOM[name]:g} to the yearly rate"
    if name == "adherence":
        full = f"prevents {_levers.RETAINED:.0%} of drop-out"
    elif name == "prep" and planner.economy.model.roles.on_prep:
        full = f"is a rate of starting of {_levers.PREP_RATE:g} a year among those eligible"
    else:
        full = f"covers {_levers.COVERAGE:.0%} of those unprotected"
    return f"Level 1 {full}, and doubles the mean price"
