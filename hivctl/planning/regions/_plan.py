"""One budget for all the regions: try each with a few sums, divide the money, plan each, and correct the division."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, Progress, Runner, check_number, reporter, unknown, warn
from hivctl.planning.plan import PlanSettings, check_plan, parse_settings, with_threshold
from hivctl.planning.regions._fit import none_left
from hivctl.planning.regions._fit_result import RegionalFit
from hivctl.planning.regions._money import NationalMoney
from hivctl.planning.regions._plan_result import RegionalPlan
from hivctl.planning.regions._region import RegionOutcome, Survey
from hivctl.planning.regions._split import Market, Returns, floor_costs
from hivctl.readers import region_key

Floors = float | Mapping[str, float] | None

_OBJECTIVES = ("dalys", "infections", "deaths")
# These tie the regions together by more than money, or repeat the whole search many times.
_FOR_ONE_PLACE = ("targets", "shock", "frontier", "ladder", "combinations", "information")
_HIGHEST_FLOOR = 10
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
            Targets, a shock and the further studies are for one place only.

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
    asked = with_threshold(parse_settings(settings), fit.data)
    floors = floors_by_region(region_floor, [*fit.fits, *fit.failures])
    check_settings(asked, floors)
    check_plan(asked, fit.model, fit.last_year, fit.data)
    with reporter(progress) as say, Runner(workers, scheduler, say) as runner:
        result = _Division(fit, asked, floors, runner, checkpoint).plan()
    if not result.trusted:
        warn(f"The plan for {fit.name}'s regions is not to be trusted. {result.warnings[0]}")
    return result


def check_settings(settings: PlanSettings, floors: Mapping[str, float]) -> None:
    """Refuse, before any long work, what cannot be done for regions."""
    if asked := [name for name in _FOR_ONE_PLACE if getattr(settings, name)]:
        raise InputError(f"A plan for regions cannot have {' or '.join(asked)}. Leave that out, or plan for one place.")
    if settings.objective not in _OBJECTIVES or not settings.limited:
        raise InputError(f"A plan for regions needs a budget, and one of the objectives {', '.join(_OBJECTIVES)}.")
    lowest = min(floors.values())
    if isinstance(settings.budget, float) and lowest > settings.budget:
        raise InputError(
            f"Every region cannot keep {lowest:g} times its money when the budget is {settings.budget:g} times "
            "today's. Lower the floor, or raise the budget."
        )


def floors_by_region(given: Floors, names: Collection[str]) -> dict[str, float]:
    """Each region's floor, which is 0 if it has none."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, 0.0 if given is None else _floor("The regions' floor", given))
    floors = dict.fromkeys(names, 0.0)
    spellings = {region_key(name): name for name in names}
    for name, floor in given.items():
        if region_key(str(name)) not in spellings:
            raise unknown("region in the floors:", name, names)
        floors[spellings[region_key(str(name))]] = _floor(f"The floor of {name}", floor)
    return floors


def _floor(label: str, value: object) -> float:
    return check_number(f"{label}, a share of today's money such as 0.9,", value, 0, _HIGHEST_FLOOR)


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
        self._money = NationalMoney(fit, asked)

    def plan(self) -> RegionalPlan:
        money = self._money
        if money.needs_costing:
            self._survey("costing the status quo", None)
        surveys = self._survey("trying each region", money.multiples())
        if money.finances.today.prices and not money.needs_costing:  # The reported total has lowered some prices.
            surveys = self._survey("trying each region again", money.multiples())
        multiples = money.multiples()
        names = list(surveys)
        regions = {name: money.region(name) for name in names}
        usual = np.array([surveys[name].usual for name in names])
        floors = np.array([self._floors[name] for name in names])[:, None]
        market = Market(
            budget=multiples * usual.sum(axis=0),
            art=np.array([surveys[name].art for name in names]),
            floors=floors * usual,
            curves=[Returns(surveys[name].money, surveys[name].gains) for name in names],
        )
        _check_floors(market)
        rivals = money.other_rules() | ({} if (multiples == 1).all() else {"reallocated": np.ones(1)})
        splits = {name: _best_split(market, usual, each) for name, each in rivals.items()}

        extras = market.best()
        changed = list(range(len(names)))
        outcomes: dict[str, RegionOutcome] = {}
        for correction in range(_CORRECTIONS + 1):
            optimal = market.dollars(extras) / usual
            jobs = {}
            for k in changed:
                scenarios = {"optimal": optimal[k], "reallocated": optimal[k], "pro_rata": multiples}
                scenarios |= {name: split[k] for name, split in splits.items()}
                jobs[names[k]] = regions[names[k]].plan(
                    scenarios, market.spare, surveys[names[k]].schedule, self._checkpoint
                )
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
        plans = {name: outcomes[name].plan for name in planned}
        return RegionalPlan(
            fit=self._fit,
            settings=self._asked,
            plans=plans,
            failures=self._failures,
            division=table.join(_outcome_table(planned, surveys, outcomes, self._floors, money.shares)),
            floor_costs=floor_costs(market, usual, names, floors[:, 0]),
            still_to_gain=max(market.value(market.best()) - market.value(extras), 0.0),
            books=money.books(plans),
        )

    def _survey(self, stage: str, multiples: np.ndarray | None) -> dict[str, Survey]:
        """A pilot that fails costs only time: each region is then tried with every sum."""
        pilot = None
        if multiples is not None and len(self._fit.fits) > 1:
            job = self._money.pilot().survey(multiples, None, self._checkpoint)
            pilot = self._runner.gather("finding the returns to money", {"pilot": job})[0].get("pilot")
        regions = {name: self._money.region(name) for name in self._fit.fits if name not in self._failures}
        surveys = self._run(
            stage, {name: each.survey(multiples, pilot, self._checkpoint) for name, each in regions.items()}
        )
        self._money.count(surveys)
        return surveys

    def _run(self, stage: str, jobs: Mapping[str, Any], earlier: Mapping[str, Any] = {}) -> dict[str, Any]:
        results, errors = self._runner.gather(stage, jobs)
        self._failures |= errors
        if not {*earlier, *results} - set(self._failures):
            raise none_left("could be planned", self._fit.name, self._failures)
        return results


def _best_split(market: Market, usual: np.ndarray, multiples: np.ndarray) -> np.ndarray:
    """Each region's multiples of the status quo under another budget, with the floors lowered if it cannot pay them."""
    other = replace(market, budget=multiples * usual.sum(axis=0), floors=np.minimum(market.floors, multiples * usual))
    return other.dollars(other.best()) / usual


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
