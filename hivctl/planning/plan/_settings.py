"""Everything that a plan can be asked: the keywords of `plan`, and the [plan] table of a study file."""

import os
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from hivctl.base import LIMITS, InputError, unknown

Lever = Literal["prep", "testing", "treatment", "adherence", "condoms"]
Item = Literal["art", "prep", "test", "linkage", "adherence", "condoms"]
Positive = Annotated[float, Field(gt=0, strict=True)]
Size = Annotated[float, Field(ge=0, strict=True)]
Share = Annotated[float, Field(gt=0, lt=1, strict=True)]
Year = Annotated[int, Field(ge=1970, le=2300)]

HEALTH = ("dalys", "infections", "deaths")
_FRONTIER = [0.9, 1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5]


class SettingsTable(BaseModel):
    """A table of a study file: fixed once made, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Targets(SettingsTable):
    """What must be reached by a year, and then held to the end of the plan."""

    year: Year = Field(2030, description="The year by which the targets are reached.")
    diagnosed: Share | None = Field(None, description="Share of people with HIV who know it, such as 0.95.")
    on_art: Share | None = Field(None, description="Share of the diagnosed who are on ART, such as 0.95.")
    incidence_fall: Share | None = Field(None, description="Fall in incidence since baseline_year, such as 0.5.")
    baseline_year: Year | None = Field(None, description="For incidence_fall. By default the last year of data.")
    reproduction_number: Positive | None = Field(None, description="Highest effective reproduction number.")
    dalys_averted: Positive | None = Field(None, description="Expected DALYs averted in all, discounted.")
    probability: Share | None = Field(None, description="Meet each target with this probability, not on average.")

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not (self.diagnosed or self.on_art or self.incidence_fall or self.reproduction_number or self.dalys_averted):
            raise ValueError(
                "Set at least one of diagnosed, on_art, incidence_fall, reproduction_number, dalys_averted."
            )
        return self


class Shock(SettingsTable):
    """An unforeseen loss of services, such as a funding stop or a conflict."""

    year: Year | None = Field(None, description="The year it begins. By default the plan's second.")
    years: Positive = Field(2.0, description="How long it lasts: 0.25 is three months.")
    depth: float = Field(0.5, gt=0, le=1, description="The share of services lost.")
    recovery_budget: float = Field(1.0, ge=1, description="Money for recovery, as a multiple of carrying on unchanged.")


class PlanSettings(SettingsTable):
    """What to plan for. A level is a multiple of today's effort (testing, treatment) or a share of a lever's reach."""

    objective: Literal["dalys", "infections", "deaths", "net_benefit", "effort", "cost"] = Field(
        "dalys",
        description="Fewest dalys, infections or deaths; most net_benefit; least untreated infection plus squared "
        "effort; or least cost that meets the targets.",
    )
    budget: Positive | list[Positive] | None = Field(
        1.15, description="A multiple of status-quo spending (below 1 is a cut), or a list with one for each year."
    )
    amount: Positive | list[Positive] | None = Field(
        None, description="US dollars, in place of budget: a discounted total, or with by_year the sum for each year."
    )
    by_year: bool = Field(False, description="Hold every year to its own budget, instead of the total.")
    years: int = Field(20, ge=1, le=LIMITS["years"] // 2, description="The length of the plan.")
    start_year: Year | None = Field(None, description="The plan's first year. By default the year after the data.")
    years_after: int = Field(
        30, ge=0, le=LIMITS["years"] // 2, description="Years after the plan whose health and costs still count."
    )
    discount: float = Field(0.03, ge=0, le=0.5, description="Yearly discount rate of money and health.")
    levers: list[Lever] | None = Field(
        None,
        min_length=1,
        description="Of prep, testing, treatment, adherence and condoms. By default the first three, or all that "
        "the model has if it lacks one of those.",
    )
    limits: dict[Lever, tuple[Size, Size]] = Field({}, description="Lowest and highest levels: {testing = [1, 3]}.")
    growth: Positive | dict[Lever, Positive] | None = Field(
        None, description="The most that a level may rise in a year, for all levers or by lever, such as 0.25."
    )
    change: float = Field(
        0.1,
        ge=0,
        le=1,
        description="The largest share by which a level may fall in a year, or rise if nothing else limits that. "
        "1 is no limit.",
    )
    scale_up_years: int | None = Field(
        None,
        ge=0,
        description="Levels may rise only in this many first years. By default half the plan, or as long as the "
        "targets or a budget by year need.",
    )
    steady_years: int = Field(5, ge=0, description="Final years, at most half the plan, in which levels stay the same.")
    costs: dict[Item, Size] = Field(
        {},
        description="Your own US dollars per test, per linkage attempt, or per person-year of art, prep, adherence "
        "or condoms: {art = 120}.",
    )
    willingness_to_pay: Positive = Field(500.0, description="US dollars per DALY averted, for net benefit.")
    effort_weight: Positive = Field(
        1.0, description="For the effort objective: a lever's full effort costs this times today's untreated infection."
    )
    targets: Targets | None = Field(None, description="Targets to meet. With no objective or budget: at least cost.")
    risk: Literal["mean", "cvar", "best_fit"] = Field(
        "mean", description="Be best on average over the posterior, in its worst tail, or for the best fit alone."
    )
    tail: Share = Field(0.1, ge=0.01, description="For cvar, the share of worst draws that count.")
    draws: int = Field(128, ge=1, le=10_000, description="Posterior draws on which the schedule is optimised.")
    report_draws: int = Field(1000, ge=50, le=50_000, description="Other draws, on which it is checked and reported.")
    shock: Shock | None = Field(None, description="A loss of services, whose cost and best recovery are shown.")
    schedule: str | None = Field(None, description="A CSV of your own levels by year, scored beside the plan.")
    frontier: bool | list[Positive] = Field(False, description="Also plan for other budgets: true, or the multiples.")
    combinations: bool = Field(False, description="Also plan with each lever alone and in every combination.")
    information: bool = Field(False, description="Also find the value of perfect information.")
    seed: int | None = Field(None, ge=0, lt=2**63, description="Chooses the draws. By default the fit's seed.")

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        """Defaults that depend on other settings, so that a dump without its Nones reads back the same."""
        if not isinstance(given, Mapping):
            return given
        given = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in given.items()}
        if isinstance(given.get("schedule"), os.PathLike):
            given["schedule"] = os.fspath(given["schedule"])
        if isinstance(given.get("levers"), str):
            given["levers"] = [given["levers"]]
        if given.get("budget") is None:
            money = given.get("amount") is not None
            objective = given.setdefault("objective", "cost" if given.get("targets") and not money else "dalys")
            given["budget"] = cls.model_fields["budget"].default if objective in HEALTH and not money else None
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        money = self.budget if self.amount is None else self.amount
        if self.budget is not None and self.amount is not None:
            raise ValueError("Give budget (a multiple) or amount (dollars), not both.")
        if isinstance(money, list) and len(money) != self.years:
            raise ValueError(f"A budget by year needs {self.years} figures, one for each year, not {len(money)}.")
        if self.budget is not None and max(self.budget if isinstance(self.budget, list) else [self.budget]) > 100:
            raise ValueError("budget is a multiple of status-quo spending, such as 1.15. For dollars, use amount.")
        if self.objective == "cost" and self.targets is None:
            raise ValueError("The least cost needs targets, such as targets={'diagnosed': 0.95, 'on_art': 0.95}.")
        if any(low > high for low, high in self.limits.values()):
            raise ValueError("Each of limits must be [lowest, highest].")
        return self

    @property
    def yearly(self) -> bool:
        """Whether each year has a budget of its own."""
        return self.limited and (self.by_year or isinstance(self.budget, list) or isinstance(self.amount, list))

    @property
    def limited(self) -> bool:
        """Whether there is a budget. When the cost is least, it is the answer instead."""
        return self.objective != "cost" and (self.budget is not None or self.amount is not None)

    @property
    def frontier_budgets(self) -> list[float]:
        """The multiples on the frontier, if it is asked for."""
        return sorted(set(self.frontier)) if isinstance(self.frontier, list) else _FRONTIER * self.frontier


def parse_settings(given: Mapping[str, Any]) -> PlanSettings:
    """Settings from plain values, or an InputError."""
    try:
        return PlanSettings.model_validate(given)
    except ValidationError as error:
        raise input_error(error, PlanSettings) from None


def input_error(error: ValidationError, table: type[BaseModel]) -> InputError:
    """The first fault in validating `table` as one line, with the nearest valid key or choice."""
    faults = error.errors()
    first, (path, owner) = faults[0], _locate(faults[0]["loc"], table)
    # A value that fits no member of a union has a fault for each. The one that is not about its type says most.
    same = [fault for fault in faults if _locate(fault["loc"], table)[0][: len(path)] == path]
    fault = next((fault for fault in same if not fault["type"].endswith("_type")), first)
    path, owner = _locate(fault["loc"], table)
    name, kind = ".".join(path), fault["type"]
    if kind == "extra_forbidden":
        return unknown(f"key in {name}:" if name else "setting", fault["loc"][-1], owner.model_fields)
    if kind == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return unknown(f"choice for {name}:", fault["input"], choices)
    if kind == "value_error":
        return InputError(f"{name}: {fault['ctx']['error']}" if name else str(fault["ctx"]["error"]))
    about = owner.model_fields[path[-1]].description if path and path[-1] in owner.model_fields else ""
    if kind == "missing":
        return InputError(f"{name} is missing or incomplete. {about or ''}".rstrip())
    rule = "should be a table of keys" if kind == "model_type" else fault["msg"].removeprefix("Input ")
    return InputError(f"{name} {rule[0].lower()}{rule[1:]}, not {fault['input']!r}. {about or ''}".strip())


def _locate(location: tuple[int | str, ...], table: type[BaseModel]) -> tuple[list[str], type[BaseModel]]:
    """The keys in a fault's location, and the table that holds the last part of it."""
    path: list[str] = []
    for position, key in enumerate(location):
        if key not in table.model_fields:
            break
        path.append(str(key))
        annotation = table.model_fields[str(key)].annotation
        inner = [
            t for t in (annotation, *typing.get_args(annotation)) if isinstance(t, type) and hasattr(t, "model_fields")
        ]
        if not inner or position == len(location) - 1:
            break
        table = inner[0]
    return path, table
