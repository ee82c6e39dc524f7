"""For a report's appendix: what a plan takes as given, and how its schedule was found and checked."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hivctl.base import capital, dollars, rounded
from hivctl.control import Constraint
from hivctl.epi import Model
from hivctl.planning._accounts import Accounts
from hivctl.planning._findings import among, in_units
from hivctl.planning._health import AIDS, ON_ART, UNTREATED, YEARS_LOST, years_lost_by_age
from hivctl.planning._margins import Margins
from hivctl.planning._mechanisms import ASSUMED, OUTSIDE_COVERAGE, SETTING, Mechanism
from hivctl.planning._projection import Run
from hivctl.planning._rationing import RUNNING_OUT
from hivctl.planning._scenarios import Answers
from hivctl.planning._solution import OVERSPEND, Solution, overspend, value
from hivctl.planning._specification import Specification

Row = tuple[str, str, str]
# A target is missed if it is out by more than this share.
_MISSED = 1e-3


def assumptions(spec: Specification, model: Model) -> pd.DataFrame:
    """Rows of name, value and source."""
    rows = [
        (capital(each.programme.title), _described(spec, each), each.programme.source or "Your own")
        for each in spec.mechanisms
        if each.shown
    ]
    rows += [*_rules(spec, model), *_counting(spec, model)]
    return pd.DataFrame(rows, columns=["name", "value", "source"])


def _described(spec: Specification, mechanism: Mechanism) -> str:
    programme = mechanism.programme
    low, high = (programme.price * times for times in programme.cost_range)
    price = f"${programme.price:,.2f}" + (f" (${low:,.2f} to ${high:,.2f})" if low < high else "")
    parts = [price + (f" in {programme.price_year} dollars" if programme.price_year else "")]
    parts += mechanism.describe(spec.settings)
    if programme.fixed:
        parts.append("Held as today")
    elif math.isfinite(growth := mechanism.growth(spec.settings)):
        parts.append(f"Rises by at most {growth:g} a year")
    return ". ".join(parts)


def _rules(spec: Specification, model: Model) -> Iterator[Row]:
    settings = spec.settings
    if not model.roles.on_art:
        share = f"ART is paid for {OUTSIDE_COVERAGE:.0%} of people with HIV"
        yield "Care, which this model does not have", share, ASSUMED
    first = (
        "All else is cut to its floor or the minimum package first"
        if settings.protect_art
        else "ART competes for money"
    )
    lasting = f"{12 / RUNNING_OUT:g} months"
    yield (
        "When money is short",
        f"{first}. Starts slow, then people lose ART. Their drugs last {lasting}, and they return at the usual rate",
        SETTING,
    )
    yield from dict.fromkeys(rule for each in spec.mechanisms for rule in each.rules(spec))
    if spec.knots:
        yield "Shape of the schedule", f"Coverage is chosen for {spec.knots} years, and is straight between", SETTING
    money = "Each year has its own budget" if spec.yearly else "Money may move between years"
    covers = "the whole response" if settings.in_cash else "the modelled programmes alone"
    yield "The budget", f"{money}. It covers {covers}", SETTING
    support = "It changes in proportion to the total, unless it is fixed" if settings.in_cash else "It stays as today"
    yield "Support", f"{support}, and has no modelled effect", SETTING
    if package := [f"{each.minimum:.0%} of {each.title}" for each in spec.programmes if each.minimum]:
        yield "The minimum package", f"It goes only when ART does. Of today's coverage: {'; '.join(package)}", ASSUMED
    if settings.closing < 1 and any(each.closes_gradually for each in spec.mechanisms):
        pace = f"At most {settings.closing:.0%} of a programme closes in a year, unless the money forces more"
        yield "Closing a programme", pace, SETTING
    later = "shown apart from the yearly budgets" if spec.yearly else "charged to the budget"
    after = f"Programmes return to the status quo. Health counts to {spec.dates.until}, and any added cost is {later}"
    yield "After the plan", after, SETTING
    if shock := settings.shock:
        through = "the model's disruption level"
        if not model.roles.disruption:
            through = max(
                (each.under_shock for each in spec.mechanisms), key=lambda each: each != Mechanism.under_shock
            )
        yield "The shock", f"Unforeseen; a share {shock.depth:g} is lost, acting through {through}", SETTING


def _counting(spec: Specification, model: Model) -> Iterator[Row]:
    settings = spec.settings
    yield "Discount rate", f"{100 * settings.discount:g}% a year, for money and health", SETTING
    weights = f"{ON_ART} on ART, {UNTREATED} untreated, {AIDS} with AIDS"
    yield "Disability weights", weights, "Global Burden of Disease. Untreated: assumed, from 0.012 to 0.274"
    by_age = years_lost_by_age(model)
    years = ", ".join(f"{lost:g} at ages {label}" for label, lost in by_age.items()) or str(YEARS_LOST)
    yield "Years of life lost per AIDS death", f"{years}, before discounting", ASSUMED
    yield "Threshold", f"{dollars(settings.threshold)} per DALY averted", SETTING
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
