"""One budget for all the regions: try each with a few sums, divide the money, plan each, and correct the division."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, Progress, Runner, reporter, warn
from hivctl.planning.plan import PlanSettings, budget_years, check_plan, parse_settings, read_programmes, with_threshold
from hivctl.planning.regions._data import none_left
from hivctl.planning.regions._fit_result import RegionalFit
from hivctl.planning.regions._floors import floor_costs
from hivctl.planning.regions._plan_result import RegionalPlan
from hivctl.planning.regions._region import Region, RegionOutcome, Survey
from hivctl.planning.regions._settings import Floors, check_settings, floors_by_region
from hivctl.planning.regions._split import Market, Returns

# Regions are planned again, at most so often, until a dollar's gain in each is within this share of the common one.
_CORRECTIONS = 3
_PRICE_TOLERANCE = 0.05
_ROUNDING = 1e-9


def plan_regions(
    fit: RegionalFit | RegionalPlan,
    *,
    region_floor: Floors = None,
    checkpoint: str | Path | None = None,
    progress: Progress | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> RegionalPlan:
    """Split one budget among a country's regions and their programmes.

    Every region's ART is paid for first. The rest goes where it does most, so that one more dollar would gain the
    same in each region.

    Args:
        fit: What `fit_regions` returned. An earlier plan stands for its fit.
        region_floor: The least that each region gets in any year, as a share of its status-quo spending: 0.9 lets
            none lose more than a tenth. A dict gives it by region.
        checkpoint: A folder that keeps each region's finished work, and from which the same call resumes.
        progress: A function that takes a line of status; or True or False, to show or hide it.
        workers: How many regions are planned at once. By default, one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        **settings: Those of `plan`, for the whole country. The objective is "dalys", "infections" or "deaths".
            Targets, a shock, your own schedule and the further studies are for one place only.

    Returns:
        A plan, with `split` (who gains and who loses), `floor_costs`, `allocation`, `findings` and each region's
        own in `plans`. One that fails a check has `trusted` false, and `warnings` says why.

    Example:
        >>> malawi = hc.fit_regions("Malawi", data="regions.zip", seed=1)
        >>> hc.plan_regions(malawi, budget=1.1, region_floor=0.9).split
    """
    fit = fit.fit if isinstance(fit, RegionalPlan) else fit
    if not isinstance(fit, RegionalFit):
        raise InputError(f"plan_regions needs regions' fits, not {type(fit).__name__}. Use hivctl.fit_regions.")
    asked = with_threshold(parse_settings(settings), next(iter(fit.fits.values())).data)
    floors = floors_by_region(region_floor, [*fit.fits, *fit.failures])
    check_settings(asked, floors)
    check_plan(asked, fit.model, fit.last_year)
    with reporter(progress) as say, Runner(workers, scheduler, say) as runner:
        result = _Division(fit, asked, floors, runner, checkpoint).plan()
    if not result.trusted:
        warn(f"The plan for {fit.name}'s regions is not to be trusted. {result.warnings[0]}")
    return result


class _Division:
    """The stages of one plan. A region that fails in any of them is left out of the rest."""

    def __init__(
        self,
        fit: RegionalFit,
        asked: PlanSettings,
        floors: dict[str, float],
        runner: Runner,
        checkpoint: str | Path | None,
    ) -> None:
        self._fit = fit
        self._asked = asked
        self._floors = floors
        self._runner = runner
        self._checkpoint = checkpoint
        self._failures: dict[str, str] = {}
        self._settings = _self_contained(asked, fit)
        self._shares = _shares(fit)

    def plan(self) -> RegionalPlan:
        multiples = self._multiples()
        regions = self._regions()
        surveys = self._survey("trying each region", multiples)
        names = list(surveys)
        usual = np.array([surveys[name].usual for name in names])
        floors = np.array([self._floors[name] for name in names])[:, None]
        market = Market(
            budget=multiples * usual.sum(axis=0),
            art=np.array([surveys[name].art for name in names]),
            floors=floors * usual,
            curves=[Returns(surveys[name].money, surveys[name].gains) for name in names],
        )
        _check_floors(market)
        todays = replace(market, budget=usual.sum(axis=0), floors=floors.clip(max=1) * usual)
        reallocated = None if (multiples == 1).all() else todays.dollars(todays.best()) / usual

        extras = market.best()
        changed = list(range(len(names)))
        outcomes: dict[str, RegionOutcome] = {}
        for correction in range(_CORRECTIONS + 1):
            optimal = market.dollars(extras) / usual
            jobs = {}
            for k in changed:
                today = optimal[k] if reallocated is None else reallocated[k]
                scenarios = {"optimal": optimal[k], "reallocated": today, "pro_rata": multiples}
                jobs[names[k]] = regions[names[k]].plan(scenarios, market.spare, self._checkpoint)
            outcomes |= self._run("evening out the regions" if correction else "planning each region", jobs, outcomes)
            if any(name in self._failures for name in names):
                break
            for k in changed:
                market.curves[k].correct(market.beyond_art(extras)[k], outcomes[names[k]].gain)
            sated = np.array([outcomes[name].sated for name in names])
            better = market.traded(extras, sated, _PRICE_TOLERANCE)
            changed = np.flatnonzero(better != extras).tolist()
            if not changed or correction == _CORRECTIONS:
                break
            extras = better

        planned = [name for name in names if name not in self._failures]
        table = _split_table(names, usual, market, extras).loc[planned]
        return RegionalPlan(
            fit=self._fit,
            settings=self._asked,
            plans={name: outcomes[name].plan for name in planned},
            failures=self._failures,
            division=table.join(_outcome_table(planned, surveys, outcomes, self._floors, self._shares)),
            floor_costs=floor_costs(market, usual, names, floors[:, 0]),
            still_to_gain=max(market.value(market.best()) - market.value(extras), 0.0),
        )

    def _multiples(self) -> np.ndarray:
        """The nation's budget as multiples of the status quo, for each period of a survey."""
        settings = self._settings
        years = range(settings.start_year or 0, (settings.start_year or 0) + settings.years)
        money = np.atleast_1d(np.array(settings.budget if settings.amount is None else settings.amount, dtype=float))
        if len(money) > 1:
            money = money[np.isin(years, budget_years(settings, years))]
        if settings.amount is None:
            return money
        surveys = self._survey("costing the status quo", None)
        if settings.by_year or settings.uneven:
            return money / sum(survey.undiscounted for survey in surveys.values())
        return money / sum(survey.usual.sum() for survey in surveys.values())

    def _regions(self) -> dict[str, Region]:
        """Each region's own budget is given with its job. Its settings say only what kind of budget that is."""
        settings = self._settings
        is_listed = isinstance(settings.budget, list) or isinstance(settings.amount, list)
        settings = settings.model_copy(update={"amount": None, "budget": [1.0] * settings.years if is_listed else 1.0})
        working = [name for name in self._fit.fits if name not in self._failures]
        return {name: Region(self._fit.fits[name], settings, self._shares[name]) for name in working}

    def _survey(self, stage: str, multiples: np.ndarray | None) -> dict[str, Survey]:
        return self._run(
            stage, {name: one.survey(multiples, self._checkpoint) for name, one in self._regions().items()}
        )

    def _run(self, stage: str, jobs: Mapping[str, Any], earlier: Mapping[str, Any] = {}) -> dict[str, Any]:
        results, errors = self._runner.gather(stage, jobs)
        self._failures |= errors
        if not {*earlier, *results} - set(self._failures):
            raise none_left("could be planned", self._fit.name, self._failures)
        return results


def _self_contained(settings: PlanSettings, fit: RegionalFit) -> PlanSettings:
    """The same years and seed for every region, and no file for a worker to find."""
    programmes = settings.programmes
    update = {
        "start_year": settings.start_year or fit.last_year + 1,
        "seed": fit.seed if settings.seed is None else settings.seed,
        "programmes": read_programmes(programmes) if isinstance(programmes, str) else programmes,
    }
    return settings.model_copy(update=update)


def _shares(fit: RegionalFit) -> dict[str, float]:
    """Each region's share of the nation's adults."""
    people = fit.latest["population"]
    return (min(fit.coverage, 1) * people / people.sum()).to_dict()


def _check_floors(market: Market) -> None:
    needed = (market.floors.sum(axis=0) / market.budget).max()
    if needed > 1 + _ROUNDING:
        raise InputError(f"The regions' floors add up to {needed:.3f} times the budget. Lower them, or raise it.")


def _split_table(names: list[str], usual: np.ndarray, market: Market, extras: np.ndarray) -> pd.DataFrame:
    by_floor = (market.floors > market.art).any(axis=1)
    columns = {
        "multiple": market.dollars(extras).sum(axis=1) / usual.sum(axis=1),
        "national_multiple": market.budget.sum() / usual.sum(),
        "held_by": np.where(extras > 0, "", np.where(by_floor, "floor", "ART")),
    }
    return pd.DataFrame(columns, pd.Index(names, name="region"))


def _outcome_table(
    names: list[str],
    surveys: Mapping[str, Survey],
    outcomes: Mapping[str, RegionOutcome],
    floors: Mapping[str, float],
    shares: Mapping[str, float],
) -> pd.DataFrame:
    rows = {}
    for name in names:
        outcome = outcomes[name]
        rows[name] = {
            "floor": floors[name],
            "share_of_adults": shares[name],
            "gain_per_dollar": 0.0 if outcome.sated else outcome.gain,
            "harm": outcome.harm,
            "harm_as_today": float(surveys[name].harm_as_today),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
