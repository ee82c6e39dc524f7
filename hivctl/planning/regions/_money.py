"""The nation's money as its regions see it. Prices, support and the envelope are settled once, on the regions' sum."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from hivctl.base import HivctlWarning, warn
from hivctl.country import CountryFit
from hivctl.planning._accounts import Earmark
from hivctl.planning._finances import Envelope, Finances, Today
from hivctl.planning._local import latest_reported
from hivctl.planning._programme import Programme
from hivctl.planning._programme_names import programme_named
from hivctl.planning._result import Plan
from hivctl.planning._schedule_file import OwnSchedule
from hivctl.planning._settings import PlanSettings
from hivctl.planning._specification import specify
from hivctl.planning.regions._fit_result import RegionalFit
from hivctl.planning.regions._region import Region, Survey

_WITH_TODAYS_MONEY = ("status_quo", "reallocated")
_PRICED_BY = ("unit_cost", "price_year", "source")


@dataclass(frozen=True, eq=False)
class Books:
    """What only the nation has: as `Plan` describes them, with its `support` and its table of `cuts` to that."""

    lines: pd.DataFrame
    funding: pd.DataFrame
    spending: pd.DataFrame
    cuts: pd.DataFrame
    whole: dict[str, Any]
    support: list[Programme]
    notes: list[str]


def allocation_of(plans: Mapping[str, Plan]) -> pd.DataFrame:
    """The regions' allocations as one table."""
    return pd.concat([plan.allocation.assign(region=name) for name, plan in plans.items()], ignore_index=True)


class NationalMoney:
    """Gives each region a question that needs no file, and keeps the accounts of all of them together."""

    def __init__(self, fit: RegionalFit, asked: PlanSettings) -> None:
        self._fit = fit
        seed = fit.seed if asked.seed is None else asked.seed
        self._settings = asked.model_copy(update={"start_year": asked.start_year or fit.last_year + 1, "seed": seed})
        self.spec = specify(self._settings, fit.model, fit.last_year, fit.data)
        people = fit.latest["population"]
        self.shares: dict[str, float] = (min(fit.coverage, 1) * people / people.sum()).to_dict()
        self._tables = {name: self._table(name) for name in fit.fits}
        self._surveys: Mapping[str, Survey] = {}
        self._today: Today | None = None
        self._finances: Finances | None = None

    @property
    def needs_costing(self) -> bool:
        """Whether the status quo's dollars must be known before any region can be tried with a budget."""
        settings = self._settings
        return bool(settings.in_cash or settings.amount or settings.spending or settings.schedules)

    def count(self, surveys: Mapping[str, Survey]) -> None:
        """Take the regions' status quo. The first time, today's spending sets the prices."""
        if self._today is None:
            cost = self._summed(surveys, "usd")[0]
            self._today = Today(self.spec, dict(zip(self.spec.names, cost, strict=True)), self._reported(surveys))
            before = {each.name: each.price for each in self.spec.programmes}
            self.spec.set_prices(self._today.prices)
            scales = {name: price / before[name] for name, price in self._today.prices.items()}
            surveys = {name: survey.repriced(scales) for name, survey in surveys.items()}
        self._surveys = surveys
        self._finances = Finances(self.spec, self._today, self._summed(surveys, "usd"))

    def multiples(self, rule: str = "in proportion") -> np.ndarray:
        """The programmes' money as multiples of the status quo, for each period of a survey."""
        settings = self._settings
        applies = np.isin(self.spec.dates.years, self.spec.budget_years)
        if settings.in_cash:
            return (self._envelope(rule).programmes / self._summed(self._surveys, "usd").sum(axis=1))[applies]
        money = np.atleast_1d(np.array(settings.budget if settings.amount is None else settings.amount, dtype=float))
        money = money[applies] if len(money) > 1 else money
        if settings.amount is None:
            return money
        if settings.by_year or settings.uneven:
            return money / self._summed(self._surveys, "usd").sum(axis=1)[applies]
        return money / sum(survey.usual.sum() for survey in self._surveys.values())

    def other_rules(self) -> dict[str, np.ndarray]:
        """If a cut falls on support, the `multiples` if it fell there first, or not at all."""
        return {rule: self.multiples(rule) for rule in self.finances.other_rules()}

    @property
    def finances(self) -> Finances:
        assert self._finances is not None
        return self._finances

    def pilot(self) -> Region:
        """The nation, or else its largest region."""
        if self._fit.nation is None:
            return self.region(max(self.shares, key=self.shares.__getitem__))
        return self._question(self._fit.nation, self.spec.programmes)

    def region(self, name: str) -> Region:
        """With its part of the tied money and of the user's schedules, once the status quo is known."""
        region = self._question(self._fit.fits[name], self._tables[name])
        if not (self.needs_costing and name in self._surveys):
            return region
        schedules = {title: self._part_of(own, name) for title, own in self.spec.own_schedules.items()}
        return replace(region, earmarks=self._earmarks(name), schedules=schedules)

    def books(self, plans: Mapping[str, Plan]) -> Books:
        """The accounts, given the regions' plans."""
        finances = self.finances
        allocation = allocation_of(plans)
        usd = allocation.pivot_table("usd", ["scenario", "year"], "programme", "sum", fill_value=0.0, sort=False)
        lines = {}
        for name in allocation["scenario"].unique():
            envelope = finances.as_today if name in _WITH_TODAYS_MONEY else self._envelope()
            is_held = self._settings.in_cash and name not in (*_WITH_TODAYS_MONEY, *self.spec.own_schedules)
            lines[name] = finances.lines(usd.loc[name], envelope, is_held)
        budget = usd.loc["status_quo"].sum(axis=1).to_numpy(copy=True)
        budget[np.isin(self.spec.dates.years, self.spec.budget_years)] *= self.multiples()
        funding = finances.gap(finances.as_today.total, budget)
        spent = usd.loc["optimal"].reindex(columns=self.spec.names, fill_value=0.0).to_numpy()
        notes = [*finances.today.notes, *finances.cautions(), *finances.unused(self._envelope(), spent)]
        if (self._settings.spending or self._settings.funding) and not self._fit.is_whole:
            notes.append(
                "The regions are only part of the country. Your tables of money are taken to be for them alone."
            )
        for note in notes:
            warn(note)
        return Books(
            lines=pd.concat(lines, names=["scenario", None]).reset_index("scenario").reset_index(drop=True),
            funding=funding,
            spending=finances.today.matching,
            cuts=self._cuts(list(plans.values())),
            whole=finances.whole(funding["available"].to_numpy()),
            support=finances.today.support,
            notes=[*self.spec.notes, *notes],
        )

    def _question(self, fit: CountryFit, programmes: list[Programme]) -> Region:
        """A budget is given with each job. The settings say only what kind of budget that is."""
        settings = self._settings
        national = {each.name: each for each in self.spec.programmes}
        table = [
            each.amended(**{field: getattr(national.get(each.name, each), field) for field in _PRICED_BY})
            for each in programmes
        ]
        support = [each.programme for each in self.spec.support]
        update = dict.fromkeys(("total", "funding", "spending", "amount", "schedule")) | {
            "budget": [1.0] * settings.years if settings.uneven else 1.0,
            "programmes": table,
            "costs": {text: usd for text, usd in settings.costs.items() if not programme_named(text, support)},
            "fixed": [],
        }
        return Region(fit, settings.model_copy(update=update), sorted(self.spec.prepaid))

    def _cuts(self, plans: list[Plan]) -> pd.DataFrame:
        """The regions' results under each rule for support, added up, with the nation's support."""
        if not self.finances.other_rules():
            return pd.DataFrame()
        table = pd.concat(plan.tables["support"] for plan in plans).groupby("rule", sort=False, as_index=False).sum()
        years = np.isin(self.spec.dates.years, plans[0].decision_years)
        return table.assign(support_usd=[self._envelope(rule).support[years].sum(1).mean() for rule in table["rule"]])

    def _table(self, name: str) -> list[Programme]:
        """A region's programmes, with its own volumes or its share of the nation's."""
        own = self._fit.fits[name]
        with catch_warnings(action="ignore", category=HivctlWarning):  # The nation's have been given.
            return specify(self._settings, own.model, own.last_year, own.data, self.shares[name]).programmes

    def _envelope(self, rule: str = "in proportion") -> Envelope:
        return self.finances.envelope(rule) or self.finances.as_today

    def _reported(self, surveys: Mapping[str, Survey]) -> float | None:
        """Regions that are only part of the nation have its spending in proportion to their people with HIV."""
        if self._fit.nation is None or (reported := latest_reported(self._fit.data, "spending")) is None:
            return None
        share = 1.0 if self._fit.is_whole else min(self._fit.against_nation["ratio"]["plhiv"], 1.0)
        return share * reported.value - sum(float(survey.recent_cut) for survey in surveys.values())

    def _summed(self, surveys: Mapping[str, Survey], what: str) -> np.ndarray:
        """By (year, the nation's programme)."""
        return np.sum([survey.by(self.spec.names, what) for survey in surveys.values()], axis=0)

    def _share(self, name: str, columns: list[int]) -> np.ndarray:
        """By year, a region's part of what some programmes spend today, or else of the people whom they could serve."""
        what = "usd" if self._summed(self._surveys, "usd")[:, columns].sum(axis=1).all() else "eligible"
        own, whole = (
            self._summed(each, what)[:, columns].sum(axis=1) for each in ({name: self._surveys[name]}, self._surveys)
        )
        return own / whole.clip(1e-30)

    def _earmarks(self, name: str) -> list[Earmark]:
        found = []
        for names, usd in self._envelope().earmarks:
            share = self._share(name, [self.spec.names.index(each) for each in names])
            if present := tuple(each for each in names if each in self._surveys[name].names):
                found.append(Earmark(present, share * usd))
        return found

    def _part_of(self, own: OwnSchedule, name: str) -> OwnSchedule:
        """A region has the nation's levels, and its share of the nation's people and dollars."""
        columns = [self.spec.names.index(each) for each in self._surveys[name].names]
        shares = np.transpose([self._share(name, [column]) for column in columns])
        people, usd, beside = (shares * values[:, columns] for values in (own.people, own.usd, own.usd_beside))
        return OwnSchedule(own.levels[:, columns], people, usd, beside, own.source)
