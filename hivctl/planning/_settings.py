"""Everything that a plan can be asked: the keywords of `plan`, the [plan] table of a study file, and their dates."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from hivctl.base import LIMITS, InputError
from hivctl.planning._programme import Programme
from hivctl.planning._validation import Positive, SettingsTable, Share, Size, Year, input_error

HEALTH = ("dalys", "infections", "deaths")
# Dollars for a DALY averted, in sub-Saharan Africa and wherever income is not known.
USUAL_THRESHOLD = 500.0
_GOALS = ("diagnosed", "on_art", "suppressed", "incidence_fall", "reproduction_number", "dalys_averted")
_FRONTIER = (0.9, 1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5)
_LADDER = (0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)
# A larger budget is taken for a sum of dollars given in the wrong place.
_LARGEST_MULTIPLE = 100
# A smaller total is taken for a share that lacks its sign.
_SMALLEST_TOTAL = 1000
_SCALES = {"": 1, "k": 1e3, "thousand": 1e3, "m": 1e6, "mn": 1e6, "million": 1e6, "b": 1e9, "bn": 1e9, "billion": 1e9}
# Decisions are shown for about one funding cycle.
CYCLE = 5


class Targets(SettingsTable):
    """What must be reached by a year, and then held to the end of the plan."""

    year: Year = Field(2030, description="The year by which the targets are reached.")
    diagnosed: Share | None = Field(None, description="Share of people with HIV who know it, such as 0.95.")
    on_art: Share | None = Field(None, description="Share of the diagnosed who are on ART, such as 0.95.")
    suppressed: Share | None = Field(None, description="Share of those on ART who are suppressed, such as 0.95.")
    incidence_fall: Share | None = Field(None, description="Fall in incidence since baseline_year, such as 0.5.")
    baseline_year: Year | None = Field(None, description="For incidence_fall. By default the last year of data.")
    reproduction_number: Positive | None = Field(None, description="Highest effective reproduction number.")
    dalys_averted: Positive | None = Field(None, description="Expected DALYs averted in all, discounted.")
    probability: Share | None = Field(None, description="Meet each target with this probability, not on average.")

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not any(getattr(self, name) for name in _GOALS):
            raise ValueError(f"Set at least one of {', '.join(_GOALS)}.")
        return self


class Shock(SettingsTable):
    """An unforeseen loss of services, such as a funding stop or a conflict."""

    year: Year | None = Field(None, description="The year it begins. By default the plan's second.")
    years: Positive = Field(2.0, description="How long it lasts: 0.25 is three months.")
    depth: float = Field(0.5, gt=0, le=1, description="The share of services lost.")
    recovery_budget: float = Field(1.0, ge=1, description="Money for recovery, as a multiple of carrying on unchanged.")


class PlanSettings(SettingsTable):
    """What to plan for."""

    objective: Literal["dalys", "infections", "deaths", "net_benefit", "effort", "cost"] = Field(
        "dalys",
        description="Fewest dalys, infections or deaths; most net_benefit; least untreated infection plus squared "
        "effort; or least cost that meets the targets.",
    )
    total: float | str | list[float | str] | None = Field(
        None,
        description='The money for the whole response, support included: a share of today\'s such as "70%", dollars a '
        "year, or a list by year whose last figure holds.",
    )
    spending: str | None = Field(
        None, description="A table of today's spending (programme, funder, usd), which sets prices and support."
    )
    funding: str | None = Field(
        None, description="In place of total, a table of year, funder, usd and any programme that the money is tied to."
    )
    budget: Positive | list[Positive] | None = Field(
        1.15,
        description="In place of total, a multiple of status-quo spending on the modelled programmes alone (below 1 "
        "is a cut), or a list with one for each year.",
    )
    amount: Positive | list[Positive] | None = Field(
        None, description="US dollars, in place of budget: a discounted total, or with by_year the sum for each year."
    )
    by_year: bool | None = Field(
        None,
        description="True holds every year to its own budget, and false lets money move between years. By default "
        "it moves only in a plan of levers, such as cascade's.",
    )
    budget_from: Year | None = Field(None, description="The budget applies from this year. Before it, today's money.")
    budget_until: Year | None = Field(None, description="The budget's last year. After it, today's money.")
    protect_art: bool = Field(True, description="Take nobody off ART for as long as anything else can be cut.")
    programmes: str | list[Programme] | None = Field(
        None, description="A table of programmes (CSV or xlsx), in place of the model's default one."
    )
    years: int = Field(20, ge=1, le=LIMITS["years"] // 2, description="The length of the plan.")
    start_year: Year | None = Field(
        None,
        description="The plan's first year. By default the year after the data; on the command line, next year for "
        "national.",
    )
    years_after: int = Field(
        30, ge=0, le=LIMITS["years"] // 2, description="Years after the plan whose health and costs still count."
    )
    discount: float = Field(0.03, ge=0, le=0.5, description="Yearly discount rate of money and health.")
    levers: list[str] | None = Field(
        None,
        min_length=1,
        description="The programmes that may change, while the rest stay as today. For cascade, of prep, testing, "
        "treatment, adherence and condoms, and by default the first three.",
    )
    fixed: list[str] | dict[str, Size] = Field(
        [], description="Programmes or lines of support that stay as today; or by name, the volume a year to hold."
    )
    closing: float = Field(
        1 / 3,
        gt=0,
        le=1,
        description="The largest share of a programme that is closed in a year, unless the money forces more. 1 lets "
        "programmes start and stop at any time.",
    )
    limits: dict[str, tuple[Size, Size]] = Field({}, description="Lowest and highest levels: {testing = [1, 3]}.")
    growth: Positive | dict[str, Positive] | None = Field(
        None, description="The most that a level may rise in a year, for all programmes or by name, such as 0.25."
    )
    knots: int | None = Field(
        None,
        ge=2,
        description="How many years have levels of their own, with straight lines between them. By default 5, or "
        "every year in a plan of levers.",
    )
    change: float = Field(
        0.1,
        ge=0,
        le=1,
        description="For the levers of cascade: the largest share by which one may fall in a year, or rise if "
        "nothing else limits that. 1 is no limit.",
    )
    scale_up_years: int | None = Field(
        None,
        ge=0,
        description="The levers of cascade may rise only in this many first years. By default half the plan, or as "
        "long as the targets or a budget by year need.",
    )
    steady_years: int = Field(
        5, ge=0, description="Final years, at most half the plan, in which the levers of cascade stay the same."
    )
    costs: dict[str, Size | list[Size] | dict[str, Size]] = Field(
        {},
        description="Your own unit costs in US dollars, by programme: {art = 120}, or by year: {art = [150, 120]} or "
        "{art = {2030 = 120}}. Among levers, test and linkage name the prices of testing and treatment.",
    )
    willingness_to_pay: Positive | None = Field(
        None,
        description="The threshold: US dollars that a DALY averted is worth. By default 500 in sub-Saharan Africa, and "
        "half of GDP per head elsewhere.",
    )
    effort_weight: Positive = Field(
        1.0, description="For the effort objective: a lever's full effort costs this times today's untreated infection."
    )
    targets: Targets | None = Field(None, description="Targets to meet. With no objective or budget: at least cost.")
    risk: Literal["mean", "cvar", "best_fit"] = Field(
        "mean", description="Be best on average over the posterior, in its worst tail, or for the best fit alone."
    )
    tail: Share = Field(0.1, ge=0.01, description="For cvar, the share of worst draws that count.")
    draws: int | None = Field(
        None, ge=1, le=10_000, description="Posterior draws to optimise on. By default 128, or 16 for a large model."
    )
    report_draws: int | None = Field(
        None, ge=50, le=50_000, description="Other draws, to report on. By default 1,000, or 256 for a large model."
    )
    shock: Shock | None = Field(None, description="A loss of services, whose cost and best recovery are shown.")
    schedule: str | list[str] | None = Field(
        None, description="A table of your own schedule, or a list of them, scored beside the plan."
    )
    frontier: bool | list[Positive] = Field(False, description="Also plan for other budgets: true, or the multiples.")
    ladder: bool = Field(False, description="Also plan for budgets from half to twice today's, to see what goes first.")
    combinations: bool = Field(False, description="Also plan with each programme alone, and in combinations.")
    information: bool = Field(False, description="Also find the value of perfect information.")
    seed: int | None = Field(None, ge=0, lt=2**63, description="Chooses the draws. By default the fit's seed.")

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        """Defaults that depend on other settings, so that a dump without its Nones reads back the same."""
        if not isinstance(given, Mapping):
            return given
        given = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in given.items()}
        for name in ("schedule", "programmes", "spending", "funding"):
            if name in given:
                given[name] = _as_paths(given[name])
        if isinstance(given.get("schedule"), list) and len(given["schedule"]) < 2:
            given["schedule"] = next(iter(given["schedule"]), None)
        if isinstance(given.get("programmes"), Programme):
            given["programmes"] = [given["programmes"]]
        for name in ("levers", "fixed"):
            if isinstance(given.get(name), str):
                given[name] = [given[name]]
        if given.get("budget") is None:
            money = any(given.get(name) is not None for name in ("amount", "total", "funding"))
            objective = given.setdefault("objective", "cost" if given.get("targets") and not money else "dalys")
            given["budget"] = cls.model_fields["budget"].default if objective in HEALTH and not money else None
        return given

    @field_validator("total", mode="before")
    @classmethod
    def _as_figures(cls, given: Any) -> Any:
        if isinstance(given, str) and "," in given and not re.fullmatch(r"\D*\d{1,3}(,\d{3})+\s*", given):
            given = re.split(r",\s+" if re.search(r",\s", given) and re.search(r"\d,\d{3},\d", given) else ",", given)
        if isinstance(given, list | tuple):
            if not given:
                raise ValueError("It is an empty list. Give a figure for the first year.")
            return [_figure(each) for each in given]
        return None if given is None else _figure(given)

    @field_validator("costs", mode="before")
    @classmethod
    def _years_as_text(cls, given: Any) -> Any:
        """So that they can be keys in TOML and JSON."""
        if not isinstance(given, Mapping):
            return given
        return {
            name: {str(year): usd for year, usd in price.items()} if isinstance(price, Mapping) else price
            for name, price in given.items()
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        money = self.budget if self.amount is None else self.amount
        if self.budget is not None and self.amount is not None:
            raise ValueError("Give budget (a multiple) or amount (dollars), not both.")
        named = [name for name in ("total", "funding", "budget", "amount") if getattr(self, name) is not None]
        if len(named) > 1:
            raise ValueError(f"Give {named[0]} or {named[1]}, not both: each sets the plan's money.")
        if self.in_cash and self.by_year is False:
            raise ValueError(f"With {named[0]}, each year keeps to its own cash. Leave by_year out.")
        if isinstance(money, list) and len(money) != self.years:
            raise ValueError(f"A budget by year needs {self.years} figures, one for each year, not {len(money)}.")
        multiples = self.budget if isinstance(self.budget, list) else [self.budget or 0]
        if max(multiples) > _LARGEST_MULTIPLE:
            raise ValueError("budget is a multiple of status-quo spending, such as 1.15. For dollars, use amount.")
        if self.objective == "cost" and self.targets is None:
            raise ValueError("The least cost needs targets, such as targets={'diagnosed': 0.95, 'on_art': 0.95}.")
        if (self.budget_from or self.budget_until) and (self.by_year is False or not self.limited):
            raise ValueError("budget_from and budget_until need a budget that holds by year. Leave by_year out.")
        if any(low > high for low, high in self.limits.values()):
            raise ValueError("Each of limits must be [lowest, highest].")
        return self

    @property
    def threshold(self) -> float:
        """Dollars for a DALY averted."""
        return self.willingness_to_pay or USUAL_THRESHOLD

    @property
    def uneven(self) -> bool:
        """Whether the money is given year by year, or for only some of the years."""
        listed = isinstance(self.budget, list) or isinstance(self.amount, list)
        return listed or self.in_cash or bool(self.budget_from or self.budget_until)

    @property
    def in_cash(self) -> bool:
        """Whether the money is each year's cash for the whole response."""
        return self.total is not None or self.funding is not None

    @property
    def schedules(self) -> list[str]:
        """The files of the user's own schedules."""
        return [self.schedule] if isinstance(self.schedule, str) else self.schedule or []

    @property
    def limited(self) -> bool:
        """Whether there is a budget. When the cost is least, it is the answer instead."""
        return self.objective != "cost" and (self.budget is not None or self.amount is not None or self.in_cash)

    @property
    def frontier_budgets(self) -> list[float]:
        """The other multiples to plan for, on the frontier and the ladder."""
        multiples = set(self.frontier) if isinstance(self.frontier, list) else set()
        if self.frontier is True:
            multiples.update(_FRONTIER)
        if self.ladder:
            multiples.update(_LADDER)
        return sorted(multiples)


def is_share(figure: float | str) -> bool:
    """Whether one figure of `total` is a share of today's spending, such as "70%", and not dollars."""
    return isinstance(figure, str)


def _figure(given: Any) -> float | str:
    text = str(given).casefold().replace(",", "").replace("_", "")
    parts = re.fullmatch(r"\s*(?:us\$|\$|usd)?\s*(\d*\.?\d+(?:e\+?\d+)?)\s*(%|[a-z]*)\s*", text)
    if parts is None or parts[2] not in (*_SCALES, "%") or not 0 < float(parts[1]) < 1e15:
        raise ValueError(
            f"{given!r} is no sum above zero. Give a share of today's, such as 70%, or dollars, such as 480m."
        )
    number = float(parts[1])
    if parts[2] == "%":
        if number > 100 * _LARGEST_MULTIPLE:
            raise ValueError(
                f"{given} is over {_LARGEST_MULTIPLE} times today's spending. For dollars, leave the % out."
            )
        return f"{number:.12g}%"
    if number * _SCALES[parts[2]] < _SMALLEST_TOTAL:
        share = 100 * number if number <= 5 else number
        raise ValueError(
            f'{given} would be dollars a year. For a share write "{share:g}%", and for millions "{number:g}m".'
        )
    return number * _SCALES[parts[2]]


def _as_paths(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [_as_paths(each) for each in given]
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def parse_settings(given: Mapping[str, Any]) -> PlanSettings:
    """Settings from plain values, or an InputError."""
    try:
        return PlanSettings.model_validate(given)
    except ValidationError as error:
        raise input_error(error, PlanSettings) from None


@dataclass(frozen=True)
class Calendar:
    """A plan runs from `start` to `end`, and what it leaves behind is counted up to `until`."""

    start: int
    end: int
    until: int

    @property
    def years(self) -> range:
        return range(self.start, self.end)


def calendar(settings: PlanSettings, last_year: int) -> Calendar:
    """The plan's years, with every other date in the settings checked against them."""
    start = settings.start_year or last_year + 1
    end = start + settings.years
    targets = settings.targets
    shock = settings.shock
    if start < last_year:
        raise InputError(f"start_year must be {last_year} or later, as the data run to {last_year}.")
    if targets and not start < targets.year <= end:
        raise InputError(f"targets.year ({targets.year}) must be from {start + 1} to {end}. Change it, or years.")
    if targets and (targets.baseline_year or start) > start:
        raise InputError(f"targets.baseline_year must be {start} or earlier, before the plan has any effect.")
    if shock and not start <= (shock.year or start + 1) <= end - 1 - shock.years:
        raise InputError(f"The shock must begin in {start} or later and be over by {end - 1}. Move or shorten it.")
    if not start <= (settings.budget_from or start) <= (settings.budget_until or end - 1) < end:
        raise InputError(f"budget_from and budget_until must be in order, from {start} to {end - 1}. Change them.")
    return Calendar(start, end, end + settings.years_after)


def budget_years(settings: PlanSettings, years: range) -> range:
    """Those of a plan's years to which its budget applies. The others have today's money."""
    return range(settings.budget_from or years[0], (settings.budget_until or years[-1]) + 1)


def decision_years(settings: PlanSettings, years: range) -> range:
    """The first few years of the budget, on which a decision is shown."""
    return budget_years(settings, years)[:CYCLE]
