"""A plan's results in plain sentences, and what they rest on that the data do not measure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import capital, dollars, listed, rounded, whole
from hivctl.country import Quantity
from hivctl.planning._margins import BreakEven
from hivctl.planning._programme import Programme
from hivctl.planning._settings import PlanSettings
from hivctl.planning._solution import Solution
from hivctl.planning._specification import Specification
from hivctl.planning._tables import SAME_MONEY

ONE = {"deaths": "death", "infections": "infection", "dalys": "DALY"}
# Beyond this many programmes that get nothing, only the nearest to entering has a sentence.
_MOST_LISTED = 3
# A lower level than this is none.
_NONE = 1e-4
# For a kind of flow, the measure that tells how much room there is to change it, and that measure in words.
_MEASURES_OF_FLOWS = {
    "circumcision": ("circumcision", "how many men are circumcised"),
    "diagnosis": ("know_status", "how many know their status"),
    "rebound": ("suppression", "viral suppression"),
}
_WHOLE_AGES = ("", "all", "15+", "15-49", "15-64")
_GENERAL = ("general", "all")


def headline(settings: PlanSettings, years: range, scenarios: Mapping[str, Any]) -> str:
    """What the plan costs and does, and how much of that is the money's doing and how much the choices'."""
    cost = scenarios["optimal"]["cost"]
    usual = scenarios["status_quo"]["cost"]
    lead = "the cheapest plan that meets the targets" if settings.objective == "cost" else "the plan"
    text = (
        f"Over {period(years)}, {lead} spends {dollars(cost)} in discounted dollars on programmes, {cost / usual:.2f} "
        f"times the status quo. Against the status quo it {_in_its_years(scenarios, 'optimal', 'status_quo')}"
    )
    if abs(cost - usual) <= SAME_MONEY * usual or "art_protected" not in scenarios:
        return f"{text} in those years, not discounted."
    subject = "the new money" if cost > usual else "the cut"
    return (
        f"{text} in those years, not discounted. With ART paid first and the rest as today, {subject} "
        f"{_in_its_years(scenarios, 'art_protected', 'status_quo')}. Against that, the plan's choice of programmes "
        f"{_in_its_years(scenarios, 'optimal', 'art_protected')}."
    )


def value_for_money(settings: PlanSettings, comparisons: Mapping[str, Any]) -> Iterator[str]:
    """The cost per DALY of a change in money, with no credit for better choices."""
    money = comparisons["money"]
    if money["cost_per_daly"] is None:
        return
    against = "Against the best use of today's money, in discounted dollars"
    price = dollars(money["cost_per_daly"], 2)
    with_later = money["cost_per_daly_with_later"]
    threshold = f"the threshold of {dollars(settings.threshold)}"
    if money["extra_spending"]["mean"] > 0:
        word = "savings" if money["later_cost"]["mean"] < 0 else "costs"
        later = f"or {dollars(with_later, 2)} with later {word}" if with_later > 0 else "and later savings repay it"
        verdict = "cost-effective" if with_later <= settings.threshold else "not cost-effective"
        later = "" if dollars(with_later, 2) == price else f", {later}"
        yield f"{against}, the new money costs {price} per DALY averted{later}. That is {verdict} at {threshold}."
        return
    later = (
        f"or {dollars(with_later, 2)} with what changes later" if with_later > 0 else "and later costs outweigh that"
    )
    yield f"{against}, the cut saves {price} for each DALY that it adds, {later}. Set that beside {threshold}."


def art(losing: Mapping[str, Any], cut: bool) -> Iterator[str]:
    """Who loses ART, or that nobody does."""
    if not losing["years"]:
        if cut:
            yield "With less money than today, the plan can still protect everyone on ART."
        return
    lose = f"{whole(losing['taken_off'], 2)} people lose ART" if losing["taken_off"] else "some wait to start ART"
    yield (
        f"ART is rationed {_when(losing['years'])}, so {lose}. In {losing['worst_year']}, "
        f"{whole(losing['most_fewer'], 2)} fewer people are on it than under the status quo."
    )


def margin(spec: Specification, solution: Solution, cost: float) -> Iterator[str]:
    """What one more dollar buys, and what is left unspent."""
    settings = spec.settings
    if solution.goal.budget is None:
        return
    gain = solution.gain_per_dollar
    left = solution.goal.budget.total - cost
    if gain <= 0:
        unspent = dollars(max(left, 0), 2)
        yield f"More money would buy nothing within the limits, and a discounted {unspent} is left unspent."
        return
    if left > 2 * SAME_MONEY * solution.goal.budget.total:
        spare = solution.run.yearly("cost").mean(axis=0) < (1 - SAME_MONEY) * solution.goal.budget.by_year
        years = np.array(spec.dates.years)[spare].tolist()
        yield f"A discounted {dollars(left, 2)} is left unspent {_when(years)}, when the programmes cannot use it."
    if settings.objective in ONE:
        one = ONE[settings.objective]
        averted = f"{rounded(1e6 * gain, 2)} {one}s{among(settings)}"
        yield f"One more million dollars would avert {averted}: {dollars(1 / gain, 2)} per {one}, discounted."
    elif settings.objective == "net_benefit":
        yield f"One more dollar would add {dollars(gain)} of net benefit."


def unfunded(programmes: Sequence[Programme], solution: Solution, break_evens: Sequence[BreakEven]) -> Iterator[str]:
    """The price at which a programme that gets nothing would enter the plan."""
    # One that would pay at its price is left out only because ART comes first.
    break_evens = [each for each in break_evens if each.enters < programmes[each.index].price]
    if len(break_evens) > _MOST_LISTED:
        break_evens = [max(break_evens, key=lambda each: each.enters / (programmes[each.index].price or 1))]
    for each in break_evens:
        programme = programmes[each.index]
        levels = solution.schedule[:, each.index]
        state = "gets nothing"
        if levels.max() > _NONE:
            state = "is held at its lowest level" if levels.min() > _NONE else "gets nothing at first"
        verb = "get more" if levels.max() > _NONE else "enter the plan"
        entry = f"It would {verb} below about ${rounded(each.enters)} a unit, against {dollars(programme.price)} now."
        yield f"{capital(programme.title)} {state}. {entry if each.enters else 'No lower price would change that.'}"


def caveats(spec: Specification, solution: Solution) -> Iterator[str]:
    """What each programme has to say of its own levels."""
    for mechanism, levels in zip(spec.mechanisms, solution.schedule.T, strict=True):
        yield from map(capital, mechanism.caveats(levels))


def own_schedules(names: Sequence[str], scenarios: Mapping[str, Any]) -> Iterator[str]:
    """How each of the user's schedules does."""
    for name in names:
        subject = "Your own schedule" if name == "own" else f"Your schedule {name!r}"
        yield (
            f"{subject} spends {scenarios[name]['cost'] / scenarios['optimal']['cost']:.2f} times what the plan does "
            f"on programmes. Against the status quo it {_in_its_years(scenarios, name, 'status_quo')}."
        )


def studies(spec: Specification, tables: Mapping[str, pd.DataFrame], scenarios: Mapping[str, Any]) -> Iterator[str]:
    """What the optional analyses found."""
    settings = spec.settings
    if (shock := settings.shock) and "shock" in tables:
        added = tables["shock"].set_index(["scenario", "added"])
        infections, deaths = (_size(added.loc["shock_unchanged", name], name) for name in ("infections", "deaths"))
        regained = scenarios["shock_unchanged"]["dalys"] - scenarios["shock_recovery"]["dalys"]
        lost = scenarios["shock_unchanged"]["dalys"] - scenarios["optimal"]["dalys"]
        money = f"{shock.recovery_budget - 1:.0%} more money" if shock.recovery_budget > 1 else "no more money"
        length = "a year" if shock.years == 1 else f"{shock.years:g} years"
        if shock.years < 1:
            length = f"{12 * shock.years:.2g} months"
        yield (
            f"Losing {shock.depth:.0%} of services for {length} adds {infections} "
            f"and {deaths} by {spec.dates.end}, if the plan carries on unchanged. The best recovery schedule "
            f"wins back {rounded(regained)} of the {rounded(lost)} DALYs lost, with {money}."
        )
    table = tables.get("combinations")
    if table is not None and len(table) > 1 and len(alone := table[table["trusted"] & (table["count"] == 1)]):
        best = alone.loc[alone["dalys_averted"].idxmax()]
        yield (
            f"The programme that does most alone is {best['levers']}, with {rounded(best['dalys_averted'])} DALYs "
            f"averted, against {rounded(table['dalys_averted'].iloc[-1])} for all together."
        )
    if "information" in tables and len(solved := tables["information"].query("trusted")):
        gain = in_units(settings, np.average(solved["gain"], weights=solved["weight"]))
        yield (
            f"Knowing the true parameters and future transmission would gain about {gain} "
            f"(the value of perfect information, from {len(solved)} draws)."
        )


def in_units(settings: PlanSettings, size: float) -> str:
    """An amount of the objective."""
    if settings.objective in ("cost", "net_benefit"):
        return dollars(size)
    unit = f"{ONE[settings.objective]}s" if settings.objective in ONE else "in the effort objective"
    return f"{rounded(size)} {unit}"


def among(settings: PlanSettings) -> str:
    """Which draws the objective counts."""
    return f" in the worst {settings.tail:.0%} of draws" if settings.risk == "cvar" else ""


def period(years: range) -> str:
    """Such as "2027-2031"."""
    return f"{years[0]}-{years[-1]}" if len(years) > 1 else str(years[0])


def _when(years: Sequence[int]) -> str:
    if len(years) == 1:
        return f"in {years[0]}"
    some = "" if len(years) > years[-1] - years[0] else f"{len(years)} of the years "
    return f"in {some}{years[0]}-{years[-1]}"


def _in_its_years(scenarios: Mapping[str, Any], name: str, against: str) -> str:
    """Such as "averts 10 deaths (5 to 20) and 30 infections (10 to 60)"."""
    changes = {outcome: averted(scenarios, name, outcome, against) for outcome in ("deaths", "infections")}
    if all(abs(values["mean"]) < 1 for values in changes.values()):
        return "changes next to nothing"
    phrases = []
    last = ""
    for outcome, values in changes.items():
        verb = "averts " if values["mean"] >= 0 else "adds "
        phrases.append(("" if verb == last else verb) + _size(values, outcome))
        last = verb
    return listed(phrases)


def averted(scenarios: Mapping[str, Any], name: str, outcome: str, against: str = "status_quo") -> dict[str, float]:
    """Within the plan's years, not discounted. A plan that an earlier release stored has no interval for it."""
    totals = scenarios[name]["undiscounted"]
    if "averted" in totals:
        return totals["averted"][against][outcome]
    return {"mean": scenarios[against]["undiscounted"][outcome]["mean"] - totals[outcome]["mean"]}


def magnitude(values: Mapping[str, float]) -> tuple[str, str]:
    """The size of a change, and its interval if it has one. A rise reads as positive, as a fall does."""
    side = 1 if values["mean"] >= 0 else -1
    ends = sorted(side * values[end] for end in ("lower", "upper") if end in values)
    return whole(side * values["mean"], 2), " to ".join(whole(end, 2) for end in ends)


def _size(values: Any, noun: str) -> str:
    size, interval = magnitude(values)
    return f"{size} {noun} ({interval})" if interval else f"{size} {noun}"


def unmeasured(rows: pd.DataFrame, programme: Programme) -> list[str]:
    """Each such thing in words, given the place's labelled data."""
    missing = []
    for group in programme.labels.get("group", []):
        if group in _GENERAL:
            continue
        given = set(rows["measure"][rows["group"] == group])
        people = Quantity("prevalence", group=group).people
        if "population" not in given:
            missing.append(f"the number of {people}")
        if "prevalence" not in given:
            missing.append(f"prevalence among {people}")
    if set(programme.labels.get("age", [])) - set(_WHOLE_AGES):
        epidemic = rows[rows["measure"].isin(["prevalence", "incidence", "plhiv", "new_infections"])]
        if epidemic["ages"].isin(_WHOLE_AGES).all():
            missing.append("HIV by age")
    for kind in programme.kinds:
        measure, words = _MEASURES_OF_FLOWS.get(kind, ("", ""))
        if measure and measure not in set(rows["measure"]):
            missing.append(words)
    return missing


def cautions(programmes: Sequence[Programme], missing: Mapping[str, list[str]]) -> Iterator[str]:
    """The programmes that gaps in the data leave out of the plan, and those that they leave to the priors."""
    lacking = [each for each in programmes if missing[each.name]]
    for each in lacking:
        if each.fixed and not (each.today or each.today_coverage):
            gaps = listed(missing[each.name], "or")
            yield f"{capital(each.title)} is left out of the plan. There are no data on {gaps}."
    if free := [each for each in lacking if not each.fixed]:
        gaps = listed(list(dict.fromkeys(gap for each in free for gap in missing[each.name])), "or")
        titles = "; ".join(each.title for each in free)
        yield f"There are no data on {gaps}. So the advice on these rests partly on priors alone: {titles}."
