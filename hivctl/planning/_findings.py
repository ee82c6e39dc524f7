"""A plan's results in plain sentences, and what they rest on that the data do not measure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import dollars, rounded, span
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


def headline(spec: Specification, cost: float, usual: float, comparisons: Mapping[str, Any]) -> str:
    """What the plan costs, what that money does, and what its choices do."""
    dates = spec.dates
    lead = "The cheapest plan that meets the targets" if spec.settings.objective == "cost" else "The plan"
    money = comparisons["money"]
    extra = money["extra_spending"]["mean"]
    text = f"{lead} costs {dollars(cost)} over {dates.start}-{dates.end - 1}, {cost / usual:.2f} times the status quo."
    if abs(extra) > SAME_MONEY * usual:
        subject = "the new money" if extra > 0 else "the cut"
        text += f" Beside the best use of today's money, {subject} {_changes(money['averted'])}."
    choices = _changes(comparisons["choices"]["averted"])
    return (
        f"{text} Beside spreading the same money as it is spread today, the plan's choice of programmes {choices}. "
        f"Health is discounted, and counted to {dates.until}."
    )


def value_for_money(settings: PlanSettings, comparisons: Mapping[str, Any]) -> Iterator[str]:
    """The cost per DALY of a change in money, and what a cut does if nothing is chosen."""
    money = comparisons["money"]
    if money["cost_per_daly"] is None:
        return
    threshold = f"The threshold is {dollars(settings.threshold)}."
    with_later = money["cost_per_daly_with_later"]
    if money["extra_spending"]["mean"] > 0:
        word = "savings" if money["later_cost"]["mean"] < 0 else "costs"
        later = f"or {dollars(with_later)} with later {word}" if with_later > 0 else "and later savings repay it"
        yield f"The new money alone costs {dollars(money['cost_per_daly'])} per DALY averted, {later}. {threshold}"
        return
    later = f"or {dollars(with_later)} with what changes later" if with_later > 0 else "and later costs outweigh that"
    yield f"The cut saves {dollars(money['cost_per_daly'])} for each DALY that it adds, {later}. {threshold}"
    yield f"Spread over all programmes alike, the same cut {_changes(comparisons['money_pro_rata']['averted'])}."


def art(losing: Mapping[str, Any], cut: bool) -> Iterator[str]:
    """Who loses ART, or that nobody does."""
    if not losing["years"]:
        if cut:
            yield "With less money than today, the plan can still protect everyone on ART."
        return
    lose = f"{rounded(losing['taken_off'])} people lose ART" if losing["taken_off"] else "some wait to start ART"
    yield (
        f"ART is rationed {_when(losing['years'])}, so {lose}. In {losing['worst_year']}, "
        f"{rounded(losing['most_fewer'])} fewer people are on it than under the status quo."
    )


def margin(spec: Specification, solution: Solution, cost: float) -> Iterator[str]:
    """What one more dollar buys, and what is left unspent."""
    settings = spec.settings
    if solution.goal.budget is None:
        return
    gain = solution.gain_per_dollar
    left = solution.goal.budget.total - cost
    if gain <= 0:
        yield f"More money would buy nothing within the limits, and {dollars(max(left, 0))} is left unspent."
        return
    if left > 2 * SAME_MONEY * solution.goal.budget.total:
        spare = solution.run.yearly("cost").mean(axis=0) < (1 - SAME_MONEY) * solution.goal.budget.by_year
        years = np.array(spec.dates.years)[spare].tolist()
        yield f"{dollars(left)} is left unspent {_when(years)}, when the programmes cannot grow enough to use it."
    if settings.objective in ONE:
        one = ONE[settings.objective]
        averted = f"{rounded(1e6 * gain)} {one}s{among(settings)}"
        yield f"One more million dollars would avert {averted}: {dollars(1 / gain)} per {one}."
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
        entry = f"It would {verb} below about {dollars(each.enters)} a unit, against {dollars(programme.price)} now."
        yield f"{capital(programme.title)} {state}. {entry if each.enters else 'No lower price would change that.'}"


def caveats(spec: Specification, solution: Solution) -> Iterator[str]:
    """What each programme has to say of its own levels."""
    for mechanism, levels in zip(spec.mechanisms, solution.schedule.T, strict=True):
        yield from map(capital, mechanism.caveats(levels))


def own_schedules(spec: Specification, scenarios: Mapping[str, Any]) -> Iterator[str]:
    """How each of the user's schedules does."""
    best = scenarios["optimal"]
    for name in spec.own_schedules:
        own = scenarios[name]
        gap = own["dalys"] - best["dalys"]
        subject = "Your own schedule" if name == "own" else f"Your schedule {name!r}"
        yield (
            f"{subject} costs {dollars(own['cost'])}, {own['cost'] / best['cost']:.2f} times the plan, "
            f"and leaves {rounded(abs(gap))} {'more' if gap >= 0 else 'fewer'} DALYs."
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


def listed(words: Sequence[str], last: str = "and") -> str:
    """Such as "a, b and c"."""
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} {last} {words[-1]}"


def capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _when(years: Sequence[int]) -> str:
    if len(years) == 1:
        return f"in {years[0]}"
    some = "" if len(years) > years[-1] - years[0] else f"{len(years)} of the years "
    return f"in {some}{years[0]}-{years[-1]}"


def _changes(averted: Mapping[str, Any]) -> str:
    """Such as "averts 10 deaths (5 to 20), 30 infections (10 to 60) and 200 DALYs (90 to 400)"."""
    if not any(averted[name]["mean"] for name in ONE):
        return "changes nothing"
    phrases = []
    last = ""
    for name, one in ONE.items():
        verb = "averts " if averted[name]["mean"] >= 0 else "adds "
        phrases.append(("" if verb == last else verb) + _size(averted[name], f"{one}s"))
        last = verb
    return listed(phrases)


def _size(values: Any, noun: str) -> str:
    """The size of a change. A rise reads as positive, as a fall does."""
    side = 1 if values["mean"] >= 0 else -1
    lower, upper = sorted((side * values["lower"], side * values["upper"]))
    return f"{rounded(side * values['mean'])} {noun} ({span(lower, upper)})"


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
    """A sentence for each gap in the data, which names the programmes that it leaves to the priors."""
    affected: dict[str, list[str]] = {}
    for programme in programmes:
        if not (gaps := missing[programme.name]):
            continue
        if not programme.fixed:
            affected.setdefault(listed(gaps, "or"), []).append(programme.title)
        elif not (programme.today or programme.today_coverage):
            yield f"{capital(programme.title)} is left out of the plan. There are no data on {listed(gaps, 'or')}."
    for gaps_in_words, titles in affected.items():
        yield (
            f"There are no data on {gaps_in_words}, so the advice on these rests partly on priors alone: "
            f"{'; '.join(titles)}."
        )
