"""A plan's results in plain sentences."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import rounded
from hivctl.control import Constraint
from hivctl.planning.plan._checks import dollars
from hivctl.planning.plan._futures import Run
from hivctl.planning.plan._levers import LEVERS
from hivctl.planning.plan._margins import entry_share, per_dollar, priced
from hivctl.planning.plan._planner import OVERSPEND, Found, Planner, overspend, value

_ONE = {"dalys": "DALY", "infections": "infection", "deaths": "death"}
_PER = {"test": "a test", "linkage": "an attempt"}


def headline(planner: Planner, optimal: dict[str, Any]) -> str:
    """What the plan costs and gains."""
    dates, averted, cost = planner.dates, optimal["averted"], optimal["cost"]
    verbs = ["averts " if averted[name]["mean"] >= 0 else "adds " for name in _ONE]
    verbs = [verbs[0], "", ""] if len(set(verbs)) == 1 else verbs
    changes = [
        verb + _interval(averted[name], f"{one}s") for verb, (name, one) in zip(verbs, _ONE.items(), strict=True)
    ]
    lead = (
        "The cheapest plan that meets the targets costs" if planner.settings.objective == "cost" else "The plan costs"
    )
    ratio = optimal["cost_per_daly_averted"]
    return (
        f"{lead} {dollars(cost)} over {dates.start}-{dates.end - 1}, {cost / planner.accounts.usual:.2f} times the "
        f"status quo. Beside that it {changes[0]}, {changes[1]} and {changes[2]}, "
        f"discounted and counted to {dates.until}" + (f": {dollars(ratio)} per DALY averted." if ratio else ".")
    )


def margin(planner: Planner, found: Found) -> Iterator[str]:
    """What one more dollar buys."""
    if not found.goal.money or not planner.settings.limited:
        return
    gain, objective = per_dollar(found), planner.settings.objective
    if not gain * found.goal.money[0].bound > 1e-7 * abs(found.search.objective):
        left = planner.accounts.size(found.goal.money) - planner.accounts.cost(found.run).mean()
        yield f"More money would buy nothing within the levers' limits, and {dollars(left)} is left unspent."
    elif objective in _ONE:
        one = _ONE[objective]
        averted = f"{rounded(1e6 * gain)} {one}s{_among(planner)}"
        yield f"One more million dollars would avert {averted}: {dollars(1 / gain)} per {one}."
    elif objective == "net_benefit":
        yield f"One more dollar would add {dollars(gain)} of net benefit."


def levers(planner: Planner, found: Found) -> Iterator[str]:
    """Each lever that the plan leaves at an end of its range."""
    for levels, (name, (lowest, highest)) in zip(found.schedule.T, planner.economy.ranges.items(), strict=True):
        lever, label = LEVERS[name], _capital(LEVERS[name].label)
        if lowest == highest:
            continue
        if (levels <= lowest + 1e-4).all():
            state = "gets nothing" if not lowest else "gets nothing more than today"
            state = state if lowest == lever.today else f"is held at its lowest level, {lowest:g}"
            price, share = planner.economy.prices[lever.item].usd, entry_share(planner, found, name)
            unit, verb = _PER.get(lever.item, "a person-year"), "get more" if lowest else "enter the plan"
            entry = f"It would {verb} below about {dollars(share * price)} {unit}, against {dollars(price)} now."
            yield f"{label} {state}. {entry if share else 'No fall in its price would change that.'}"
        elif (levels >= highest - 1e-4).all():
            yield f"{label} is at its highest level, {highest:g}, in every year: its limit holds it back, not money."


def caveat(planner: Planner, found: Found) -> Iterator[str]:
    """A warning if the plan leans on the one main price that has no published source."""
    names = list(planner.economy.ranges)
    if "treatment" in names and "linkage" not in planner.settings.costs:
        level, price = found.schedule[:, names.index("treatment")].mean(), planner.economy.prices["linkage"].usd
        if level > 1.5:
            yield (
                f"Linkage to care gets {level:.1f} times today's effort. That rests on an assumed price, "
                f"{dollars(price)} an attempt and rising with effort: give a local one in costs."
            )


def cut(planner: Planner, schedules: dict[str, pd.DataFrame]) -> Iterator[str]:
    """What to protect, if the plan spends less than the status quo."""
    plan, usual = (schedules[name].sum() for name in ("optimal", "status_quo"))
    if not planner.settings.limited or plan["total_usd"] >= 0.995 * usual["total_usd"]:
        return
    names = [name for name in planner.economy.ranges if usual[f"{name}_level"] > 0]
    ratios = {LEVERS[name].label: plan[f"{name}_level"] / usual[f"{name}_level"] for name in names}
    kept = " and ".join(["everyone on ART", *(label for label, ratio in ratios.items() if ratio >= 0.995)])
    losses = [f"{label} falls by {1 - ratio:.0%} on average" for label, ratio in ratios.items() if ratio < 0.995]
    yield f"With less money than today, protect {kept}" + (f"; {' and '.join(losses)}." if losses else ".")


def rivals(planner: Planner, found: Found, constant: Found | None, best_fit: Run | None) -> Iterator[str]:
    """The gain over the best constant plan, and over planning on the best fit."""
    if constant is None:
        yield "No constant setting of the levers meets the limits. The constant scenario is the nearest."
    elif np.array_equal(found.schedule, constant.schedule):
        yield "No schedule that changes from year to year was found to beat the best constant one."
    else:
        gain = planner.score(found.goal, constant.run) - planner.score(found.goal, found.run)
        yield f"Changing the levels from year to year gains {_gain(planner, gain)} over the best constant plan."
    if best_fit is None:
        return
    if missed := [limit for limit in found.goal.targets if _shortfall(limit, best_fit) > 1e-3]:
        limit = max(missed, key=lambda each: _shortfall(each, best_fit))
        yield (
            f"A plan made on the best fit alone would miss: across the posterior {limit.label} would be "
            f"{rounded(value(limit, best_fit))}, not {rounded(limit.bound)}."
        )
        return
    gain = priced(planner, found, best_fit) - priced(planner, found, found.run)
    verdict, over = (
        f"about {_gain(planner, gain)}" if gain > 0 else "nothing measurable",
        overspend(found.goal, best_fit),
    )
    text = f"Planning across the posterior gains {verdict} over planning on the best fit"
    text += ", for the same money." if planner.settings.limited else "."
    yield text + (f" The best fit's plan would also overspend by {over:.1%}." if over > OVERSPEND else "")


def extras(planner: Planner, tables: dict[str, pd.DataFrame], scenarios: dict[str, Any]) -> Iterator[str]:
    """What the optional analyses found."""
    if "own" in scenarios:
        own, best = scenarios["own"], scenarios["optimal"]
        gap = own["dalys"] - best["dalys"]
        yield (
            f"Your own schedule costs {dollars(own['cost'])}, {own['cost'] / best['cost']:.2f} times the plan, "
            f"and leaves {rounded(abs(gap))} {'more' if gap >= 0 else 'fewer'} DALYs."
        )
    if (shock := planner.settings.shock) and "shock" in tables:
        added = tables["shock"].set_index(["scenario", "added"])
        infections, deaths = (_interval(added.loc["shock_unchanged", name], name) for name in ("infections", "deaths"))
        regained = scenarios["shock_unchanged"]["dalys"] - scenarios["shock_recovery"]["dalys"]
        lost = scenarios["shock_unchanged"]["dalys"] - scenarios["optimal"]["dalys"]
        money = f"{shock.recovery_budget - 1:.0%} more money" if shock.recovery_budget > 1 else "no more money"
        length = "a year" if shock.years == 1 else f"{shock.years:g} years"
        yield (
            f"Losing {shock.depth:.0%} of services for {length} adds {infections} "
            f"and {deaths} by {planner.dates.end}, if the plan carries on unchanged. The best recovery schedule "
            f"wins back {rounded(regained)} of the {rounded(lost)} DALYs lost, with {money}."
        )
    if "combinations" in tables and len(planner.economy.ranges) > 1:
        table = tables["combinations"]
        alone = table[table["trusted"] & ~table["levers"].str.contains("+", regex=False)]
        if len(alone):
            best = alone.loc[alone["dalys_averted"].idxmax()]
            yield (
                f"The lever that does most alone is {best['levers']}, with {rounded(best['dalys_averted'])} DALYs "
                f"averted, against {rounded(table['dalys_averted'].iloc[-1])} for all together."
            )
    if "information" in tables and len(solved := tables["information"].query("trusted")):
        gain = _gain(planner, np.average(solved["gain"], weights=solved["weight"]), tail=False)
        yield (
            f"Knowing the true parameters and future transmission would gain about {gain} "
            f"(the value of perfect information, from {len(solved)} draws)."
        )


def verified(planner: Planner, found: Found) -> str:
    """The checks, for a plan that passed them."""
    kept = [word for word, limits in (("budget", found.goal.money), ("targets", found.goal.targets)) if limits]
    trained = "the best fit" if planner.settings.risk == "best_fit" else f"{len(planner.training):,} posterior draws"
    return (
        f"The schedule is a local optimum for {trained}. Run again on {len(planner.reported):,} other draws, it "
        + (f"keeps to its {' and '.join(kept)} and " if kept else "")
        + f"is no worse than the constant plan. CVODES confirms it to {found.search.checks['cvodes_error']:.0e}."
        + (
            f" A first schedule overspent there by {found.tightened:.1%}, so that much was held back."
            * bool(found.tightened)
        )
    )


def _shortfall(limit: Constraint, run: Run) -> float:
    return (value(limit, run) / limit.bound - 1) * (1 if limit.relation == "<=" else -1)


def _gain(planner: Planner, size: float, tail: bool = True) -> str:
    objective = planner.settings.objective
    unit = f"{_ONE[objective]}s" if objective in _ONE else "in the effort objective"
    text = dollars(size) if objective in ("cost", "net_benefit") else f"{rounded(size)} {unit}"
    return text + _among(planner) * tail


def _among(planner: Planner) -> str:
    return f" in the worst {planner.tail:.0%} of draws" if planner.tail < 1 else ""


def _interval(values: Any, noun: str) -> str:
    """The size of a change. A rise reads as positive, as a fall does."""
    side = 1 if values["mean"] >= 0 else -1
    lower, upper = sorted((side * values["lower"], side * values["upper"]))
    return f"{rounded(side * values['mean'])} {noun} ({rounded(lower)} to {rounded(upper)})"


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
