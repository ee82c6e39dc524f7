"""For a report's appendix: what a plan takes as given, and how its schedule was found and checked."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hivctl.base import rounded
from hivctl.control import Constraint
from hivctl.dynamics import Model
from hivctl.planning._accounts import Accounts
from hivctl.planning._baseline import FASTEST
from hivctl.planning._costed_model import OUTSIDE_COVERAGE, RETURNING
from hivctl.planning._defaults import LEVERS, full_level
from hivctl.planning._findings import among, in_units
from hivctl.planning._health import AIDS, ON_ART, UNTREATED, YEARS_LOST, years_lost_by_age
from hivctl.planning._limits import free_years, scale_up_years
from hivctl.planning._margins import Margins
from hivctl.planning._mechanisms import RUNNING_OUT
from hivctl.planning._programme import FITTED, Programme
from hivctl.planning._projection import Run
from hivctl.planning._scenarios import Answers
from hivctl.planning._solution import OVERSPEND, Solution, overspend, value
from hivctl.planning._specification import Specification, growth_limit

Row = tuple[str, str, str]
_ASSUMED = "Assumption"
_SETTING = "A setting of the plan"
# A target is missed if it is out by more than this share.
_MISSED = 1e-3


def assumptions(spec: Specification, model: Model) -> pd.DataFrame:
    """Rows of name, value and source."""
    rows = [
        (programme.title[0].upper() + programme.title[1:], _described(spec, programme), programme.source or "Your own")
        for programme in spec.programmes
        if not (programme.fixed and programme.mechanism == "lever" and not LEVERS[programme.changes].today)
    ]
    rows += [*_rules(spec, model), *_counting(spec, model)]
    return pd.DataFrame(rows, columns=["name", "value", "source"])


def _described(spec: Specification, programme: Programme) -> str:
    low, high = (programme.price * times for times in programme.cost_range)
    price = f"${programme.price:,.2f}" + (f" (${low:,.2f} to ${high:,.2f})" if low < high else "")
    parts = [price + (f" in {programme.price_year} dollars" if programme.price_year else "")]
    if programme.mechanism == "lever":
        lever = LEVERS[programme.changes]
        lowest, highest = spec.settings.limits.get(programme.name, (lever.usual[0], full_level(programme)))
        parts.append(f"{lever.meaning}: {programme.effect:g} (assumed)")
        parts.append(f"Levels from {lowest:g} to {highest:g}, where today is {lever.today:g}")
        if math.isfinite(lever.per_person):
            parts.append(f"Unless targets or limits ask for more, at most {lever.per_person:g} a person a year")
    elif programme.mechanism != "places":
        low, high = programme.effect_range
        parts.append(f"Effect {programme.effect:g}" + (f" ({low:g} to {high:g})" if low < high else ""))
        parts.append(f"Today: {_today(programme)}")
        parts.append(f"Coverage up to {full_level(programme):g}")
    if programme.fixed:
        parts.append("Held as today")
    elif math.isfinite(growth := growth_limit(spec.settings, programme)) and programme.mechanism != "places":
        parts.append(f"Rises by at most {growth:g} a year")
    return ". ".join(parts)


def _today(programme: Programme) -> str:
    if programme.today == FITTED:
        return "as the fit implies"
    if programme.today is not None:
        return f"{programme.today:,.0f} {programme.unit}".strip()
    return f"an assumed coverage of {programme.today_coverage:g}" if programme.today_coverage else "none"


def _rules(spec: Specification, model: Model) -> Iterator[Row]:
    settings = spec.settings
    if not model.roles.on_art:
        share = f"ART is paid for {OUTSIDE_COVERAGE:.0%} of people with HIV"
        yield "Care, which this model does not have", share, _ASSUMED
    first = "Everything else is cut to its floor first" if settings.protect_art else "ART competes for money"
    lasting = f"{12 / RUNNING_OUT:g} months"
    yield (
        "When money is short",
        f"{first}. Starts slow, then people lose ART. Their drugs last {lasting}, and they return at the usual rate",
        _SETTING,
    )
    if spec.has_levers:
        yield "Fastest status-quo diagnosis or linkage", f"{FASTEST:g} a year, a wait of one month", _ASSUMED
        yield "Price of a lever", "It rises with the level, except for a test, which finds ever fewer", _ASSUMED
        move = "fall" if settings.growth or spec.yearly else "change"
        steady = free_years(spec)
        pace = (
            f"Levers may rise in the first {min(scale_up_years(spec), steady)} years, {move} by at most "
            f"{settings.change:.0%} a year, and stay the same from {spec.dates.start + steady - 1}"
        )
        yield "Shape of the schedule", pace, _SETTING
    if spec.knots:
        yield "Shape of the schedule", f"Coverage is chosen for {spec.knots} years, and is straight between", _SETTING
    money = "Each year has its own budget" if spec.yearly else "Money may move between years"
    yield "The budget", f"{money}. It covers the modelled programmes alone", _SETTING
    later = "shown apart from the yearly budgets" if spec.yearly else "charged to the budget"
    after = f"Programmes return to the status quo. Health counts to {spec.dates.until}, and any added cost is {later}"
    yield "After the plan", after, _SETTING
    if shock := settings.shock:
        through = f"every programme and ART, to which {RETURNING:.0%} come straight back"
        if model.roles.disruption:
            through = "the model's disruption level"
        elif spec.has_levers:
            through = "each lever, and raises drop-out by that share"
        yield "The shock", f"Unforeseen; a share {shock.depth:g} is lost, acting through {through}", _SETTING


def _counting(spec: Specification, model: Model) -> Iterator[Row]:
    settings = spec.settings
    yield "Discount rate", f"{100 * settings.discount:g}% a year, for money and health", _SETTING
    weights = f"{ON_ART} on ART, {UNTREATED} untreated, {AIDS} with AIDS"
    yield "Disability weights", weights, "Global Burden of Disease. Untreated: assumed, from 0.012 to 0.274"
    by_age = years_lost_by_age(model)
    years = ", ".join(f"{lost:g} at ages {label}" for label, lost in by_age.items()) or str(YEARS_LOST)
    yield "Years of life lost per AIDS death", f"{years}, before discounting", _ASSUMED
    yield "Threshold", f"${settings.willingness_to_pay:,g} per DALY averted", _SETTING
    counted = "Ages 15-49: the costs and health of people past 50 are left out"
    yield "Who is counted", f"Ages {', '.join(by_age)}" if by_age else counted, "The fit's population"


def method_notes(spec: Specification, accounts: Accounts, answers: Answers, margins: Margins) -> list[str]:
    """The search, and the plan against the best constant one and against the one for the best fit."""
    optimal = answers.optimal
    if optimal.search is None:
        return ["There was nothing to choose: ART and the floors take all the money, or no programme may change."]
    if optimal.infeasible:
        return ["No schedule meets the limits, so the search found the one that comes nearest."]
    trained = "the best fit" if spec.settings.risk == "best_fit" else f"{spec.draws:,} posterior draws"
    searched = (
        f"The schedule was sought on {trained}, and is reported on {len(optimal.run.values):,} other draws. "
        f"CVODES agrees with the search's integration to {optimal.search.checks['cvodes_error']:.0e}."
    )
    return [searched, _constant(spec, answers, margins), *_best_fit(spec, accounts, answers, margins)]


def _constant(spec: Specification, answers: Answers, margins: Margins) -> str:
    optimal = answers.optimal
    constant = answers.constant
    if constant.infeasible:
        return "No constant levels meet the limits. The constant scenario is the nearest."
    if np.array_equal(optimal.schedule, constant.schedule):
        return "No schedule that changes from year to year was found to beat the best constant one."
    gain = margins.objective(constant.run) - margins.objective(optimal.run)
    return f"Changing the levels from year to year gains {_gain(spec, gain)} over the best constant plan."


def _best_fit(spec: Specification, accounts: Accounts, answers: Answers, margins: Margins) -> Iterator[str]:
    optimal = answers.optimal
    if answers.best_fit is None:
        if answers.best_fit_sought:
            yield "Direct collocation found no plan for the best fit alone."
        return
    run = answers.best_fit.run
    gain = margins.priced(run) - margins.priced(optimal.run)
    solution = "Direct collocation found the plan for the best fit alone."
    if spec.settings.risk == "best_fit":
        yield f"{solution} It differs from this one by {in_units(spec.settings, abs(gain))}."
    elif (missed := _worst_miss(optimal, run)) is not None:
        reached = f"{missed.label} would be {rounded(value(missed, run))}, not {rounded(missed.bound)}"
        yield f"{solution} It would miss: across the posterior {reached}."
    else:
        text = f"{solution} Planning across the posterior gains {_gain(spec, gain)} over it"
        text += ", for the same money." if spec.settings.limited else "."
        budget = optimal.goal.budget
        if budget and (over := overspend(accounts.limits(budget), run)) > OVERSPEND:
            text += f" It would also overspend by up to {over:.1%}."
        yield text


def _worst_miss(optimal: Solution, run: Run) -> Constraint | None:
    def shortfall(limit: Constraint) -> float:
        return (value(limit, run) / limit.bound - 1) * (1 if limit.relation == "<=" else -1)

    return max((limit for limit in optimal.goal.targets if shortfall(limit) > _MISSED), key=shortfall, default=None)


def _gain(spec: Specification, size: float) -> str:
    return f"about {in_units(spec.settings, size)}{among(spec.settings)}" if size > 0 else "nothing measurable"
