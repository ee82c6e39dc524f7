"""The jobs that are done for one region. Each sets its planner up afresh, so any worker can do it.

Searches are what take the time, and regions' returns to money have much the same shape. So one pilot, the nation if
it has a fit, is tried with several sums. A region is tried with one or two, and borrows the rest of its curve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from hivctl.base import Files, Format, HivctlWarning, Job, checkpointed
from hivctl.country import CountryFit
from hivctl.planning._accounts import Earmark
from hivctl.planning._planner import Offer, PlanProblem
from hivctl.planning._result import Plan
from hivctl.planning._schedule_file import OwnSchedule
from hivctl.planning._settings import PlanSettings, budget_years
from hivctl.planning.regions._fit_result import identity
from hivctl.planning.regions._split import Returns

# A pilot tries money beyond ART at these multiples of what today's split would give: of the plan's budget, and today's.
_AROUND_THE_PLAN = (1.0, 0.65, 1.5, 0.2)
_AROUND_TODAY = (1.0,)
# A region tries one more sum, within these multiples of its first, unless that is within this share of the first.
_FURTHEST = (0.1, 4.0)
_CLOSE = 0.05
# An amount within this factor of one that was tried tells nothing new.
_NEAR = 1.2
# A region is tried with at least this share of its status-quo money beyond ART.
_LEAST_TRIED = 0.03
_FORMAT = Format("A region's finished work")
_FILE = "work.json"


@dataclass(frozen=True, eq=False)
class Survey:
    """What a region would do with money. Dollars are discounted, by year of the budget, or in all if they can move.

    `usual` is the status quo. `art` keeps everyone on ART, with all else at its lowest. With each sum of `money` beyond
    that, one more dollar would avert `gains` of harm. `harm_as_today` is the least harm if the region keeps its share
    of the nation's money. `usd` and `eligible` are the status quo's plain dollars and people, by (year, programme).
    `schedule` is where a further search should start.
    """

    usual: np.ndarray
    art: np.ndarray
    money: np.ndarray
    gains: np.ndarray
    harm_as_today: np.ndarray
    recent_cut: np.ndarray
    usd: np.ndarray
    eligible: np.ndarray
    schedule: np.ndarray
    names: list[str]

    def by(self, names: Sequence[str], what: str) -> np.ndarray:
        """`usd` or `eligible`, with a column for each of these programmes."""
        return pd.DataFrame(getattr(self, what), columns=self.names).reindex(columns=names, fill_value=0.0).to_numpy()

    def repriced(self, scales: Mapping[str, float]) -> "Survey":
        """The status quo with some prices multiplied."""
        usd = self.usd * [scales.get(name, 1.0) for name in self.names]
        return replace(self, usd=usd, usual=self.usual * usd.sum() / self.usd.sum())


@dataclass(frozen=True, eq=False)
class RegionOutcome:
    """A region's plan and its `harm`. One more dollar would avert `gain`, unless the region is `sated`."""

    plan: Plan
    harm: float
    gain: float
    sated: bool


@dataclass(frozen=True, eq=False)
class Region:
    """A region's fit, with its part of the nation's tied money and of the user's own schedules."""

    fit: CountryFit
    settings: PlanSettings
    prepaid: Sequence[str]
    earmarks: Sequence[Earmark] = ()
    schedules: Mapping[str, OwnSchedule] = field(default_factory=dict)

    def survey(self, multiples: np.ndarray | None, pilot: Survey | None, checkpoint: str | Path | None) -> Job[Survey]:
        """The job of trying sums around these `multiples` of the status quo. With None, it tries none."""
        question = [self._question, "survey", multiples, pilot and vars(pilot)]
        return checkpointed(partial(_survey, self, multiples, pilot), checkpoint, question, _survey_files, _read_survey)

    def plan(
        self, multiples: dict[str, np.ndarray], spare: np.ndarray, guess: np.ndarray, checkpoint: str | Path | None
    ) -> Job[RegionOutcome]:
        """The job of planning with these `multiples`, by scenario or rule. A further dollar is spread as `spare`."""
        question = [self._question, "plan", multiples, spare, guess]
        call = partial(_plan, self, multiples, spare, guess)
        return checkpointed(call, checkpoint, question, _outcome_files, partial(_read_outcome, self.fit))

    @property
    def _question(self) -> list[Any]:
        schedules = {name: vars(own) for name, own in self.schedules.items()}
        return [identity(self.fit), self.settings.model_dump(mode="json"), self.prepaid, self.earmarks, schedules]


class _ByPeriod:
    """A planner whose money is counted by period: each year of the budget, or all years if money can move."""

    def __init__(self, region: Region) -> None:
        with catch_warnings(action="ignore", category=HivctlWarning):  # The plan has them, with the region's name.
            self.planner = PlanProblem(
                region.fit,
                region.settings,
                prepaid=region.prepaid,
                earmarks=region.earmarks,
                schedules=region.schedules,
            )
        years = self.planner.years
        self._applies = np.isin(years, budget_years(region.settings, years))

    def by_period(self, by_year: np.ndarray) -> np.ndarray:
        return by_year[self._applies] if self.planner.yearly else by_year.sum(keepdims=True)

    def by_year(self, multiples: np.ndarray) -> np.ndarray:
        found = np.ones(len(self._applies))
        found[self._applies] = multiples
        return found

    def gain(self, offer: Offer, spread: np.ndarray) -> float:
        """What a dollar gains if it is spread over the periods in these proportions."""
        gains = offer.gain[self._applies] if self.planner.yearly else offer.gain.mean(keepdims=True)
        return float(np.average(gains, weights=spread if spread.any() else None))


def _survey(region: Region, multiples: np.ndarray | None, pilot: Survey | None) -> Survey:
    periods = _ByPeriod(region)
    planner = periods.planner
    usual = periods.by_period(planner.discounts * planner.usual_spending)
    art = periods.by_period(planner.discounts * planner.least_spending)
    schedule = pilot.schedule if pilot and pilot.names == planner.spec.names else planner.spec.today
    money: list[float] = []
    gains: list[float] = []
    harm = np.nan

    def attempt(beyond: np.ndarray) -> Offer:
        offer = planner.offer(periods.by_year((art + beyond) / usual), schedule)
        money.append(beyond.sum())
        gains.append(periods.gain(offer, beyond))
        return offer

    if multiples is not None:
        first, *others = _amounts_to_try(usual, art, multiples)
        offer = attempt(first)
        schedule = offer.schedule
        is_known = np.allclose(art + first, multiples * usual)
        harm = (offer if is_known else planner.offer(periods.by_year(multiples))).harm
        if pilot is None:
            for beyond in others:
                attempt(beyond)
        else:
            wanted = Returns(*_borrowed(money, gains, pilot)).money_at(np.log(pilot.gains[0]))
            if abs((factor := np.clip(wanted / money[0], *_FURTHEST)) - 1) > _CLOSE:
                schedule = attempt(factor * first).schedule
            money, gains = _borrowed(money, gains, pilot)
    seen = planner.usual_ledger
    return Survey(
        usual=usual,
        art=art,
        money=np.array(money),
        gains=np.array(gains),
        harm_as_today=np.array(harm),
        recent_cut=np.array(planner.setup.recent_cut),
        usd=seen.usd,
        eligible=seen.eligible,
        schedule=schedule,
        names=planner.spec.names,
    )


def _borrowed(money: list[float], gains: list[float], pilot: Survey) -> tuple[list[float], list[float]]:
    """A region's points, and on either side of them the pilot's, scaled to continue its curve."""
    scaled = pilot.money * money[0] / pilot.money[0]
    shape = Returns(scaled, pilot.gains)
    points = list(zip(money, gains, strict=True))
    for (end, gain), outside in (
        (min(points), scaled < min(money) / _NEAR),
        (max(points), scaled > max(money) * _NEAR),
    ):
        rises = np.exp(shape.log_gain(scaled[outside]) - shape.log_gain(end))
        points += zip(scaled[outside], gain * rises, strict=True)
    return [point[0] for point in points], [point[1] for point in points]


def _amounts_to_try(usual: np.ndarray, art: np.ndarray, multiples: np.ndarray) -> list[np.ndarray]:
    """Dollars beyond ART, by period."""
    amounts: list[np.ndarray] = []
    for budget, factors in ((multiples * usual, _AROUND_THE_PLAN), (usual, _AROUND_TODAY)):
        beyond = (budget - art).clip(0)
        beyond += usual * max(_LEAST_TRIED - beyond.sum() / usual.sum(), 0)
        for factor in factors:
            if not any(1 / _NEAR < factor * beyond.sum() / tried.sum() < _NEAR for tried in amounts):
                amounts.append(factor * beyond)
    return amounts


def _plan(region: Region, multiples: dict[str, np.ndarray], spare: np.ndarray, guess: np.ndarray) -> RegionOutcome:
    periods = _ByPeriod(region)
    by_year = {scenario: periods.by_year(each) for scenario, each in multiples.items()}
    optimal, reallocated, pro_rata = map(by_year.pop, ("optimal", "reallocated", "pro_rata"))
    plan = periods.planner.plan(optimal, reallocated, pro_rata, guess, with_best_fit=False, support=by_year)
    offer = periods.planner.planned
    budget = optimal.tolist() if periods.planner.yearly else float(multiples["optimal"][0])
    plan = replace(plan, settings=plan.settings.model_copy(update={"budget": budget}))
    return RegionOutcome(plan, offer.harm, periods.gain(offer, spare), sated=offer.gain_per_dollar == 0)


def _survey_files(survey: Survey) -> Files:
    return {_FILE: _FORMAT.stamp({"survey": vars(survey)})}


def _read_survey(folder: Path) -> Survey:
    content = _FORMAT.read(folder / _FILE)["survey"]
    names = content.pop("names")
    return Survey(**{name: np.array(values, dtype=float) for name, values in content.items()}, names=names)


def _outcome_files(outcome: RegionOutcome) -> Files:
    return {_FILE: _FORMAT.stamp({"outcome": vars(outcome) | {"plan": outcome.plan.to_dict()}})}


def _read_outcome(fit: CountryFit, folder: Path) -> RegionOutcome:
    content = _FORMAT.read(folder / _FILE)["outcome"]
    return RegionOutcome(**content | {"plan": Plan.from_dict(content["plan"], fit)})
