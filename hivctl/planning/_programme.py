"""A programme: one row of the table that a plan is made from."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from hivctl.base import InputError, unknown
from hivctl.epi import Model
from hivctl.planning._levers import Lever
from hivctl.planning._mechanisms import MECHANISMS, Mechanism
from hivctl.planning._validation import SettingsTable, Size, Year, input_error

_MECHANISMS = MECHANISMS | {Lever.name: Lever}
Fraction = Annotated[float, Field(ge=0, le=1, strict=True)]


class Programme(SettingsTable):
    """Something that money can buy: whom it serves, what it changes, by how much, and at what price.

    A list of them, or a spreadsheet with these arguments as its columns, is the `programmes` of `plan`. Volumes are
    in the programme's own unit, such as tests or person-years. Coverage is volume per eligible person per year.

    Args:
        name: A short name, such as "oral_prep_msm". A spreadsheet calls this column `programme`.
        label: How reports name it.
        unit_cost: US dollars for one unit.
        unit: What is counted, such as "tests".
        mechanism: "protection" lowers a flow by effect times coverage. "moving" adds to a flow: a person reached
            moves with chance `effect`, and some are reached twice. "scaling" is behind the whole of a flow, and 1%
            more volume than today gives `effect` % more of it, and ever less after that. "places" pays for ART.
            "lever" drives a parameter that the model declares as a lever. "support" has no effect, and costs
            `unit_cost` dollars a year. Without a mechanism, the other arguments amend the default programme of this
            name.
        changes: The kinds of flow that it acts on, such as "infection" (the default for protection), "diagnosis",
            "art_start" or "art_dropout; rebound". Protection and scaling may also name a parameter, and a lever names
            its role. Each may have an effect of its own size, as in "injecting_risk; drug_death=0.6".
        sex: Whom it serves, by the model's label `sex`. Separate several values by semicolons.
        age: Likewise by age, where a range such as "15-49" takes the bands within it.
        group: Likewise by the label `group`.
        among: Any other choice of people, such as "role=high_risk" or {"compartment": "S", "area": "rural"}.
        serves: Whom it is paid for, if not only those whose flows it changes: "everyone" of the people chosen, as for
            needles, or one of the model's outputs, such as "births".
        aim: For protection, how many times their group's mean risk the first people reached are at. By default 1.
        effect: From 0 to 1, as `mechanism` describes.
        effect_low: The lower end of the effect's range.
        effect_high: Its upper end.
        cost_low_times: The lower end of the cost's range, as a multiple of `unit_cost`, such as 0.7.
        cost_high_times: Its upper end, such as 1.5.
        price_year: The year whose dollars the cost is in. It is shown, and not used to adjust anything.
        today: Today's volume a year, or "fitted" for the volume that explains the fit's own flow.
        today_coverage: Today's coverage, used where `today` is not given. By default none.
        after_cut: The volume a year since a cut that is too recent to show in the data. The status quo keeps to it,
            and `today` is then the volume before the cut.
        reach: The highest coverage. By default 1.
        growth: The most that coverage can rise in a year. By default there is no limit.
        first_year: It cannot grow before this year.
        minimum: The share of today's coverage that is in the minimum package, which is cut only when ART is.
        floor: The least volume in any year. It is paid for before ART.
        ceiling: The greatest volume in any year.
        fixed: Keep it at today's coverage.
        family: Products of one family, such as "prep", share their people: nobody gets two. The families "tests"
            and "prep" are also set beside the country's reported figures. A group's "prep" is delivered through
            its "outreach", if it has any, and covers no more people than that does.
        source: Where the figures come from.

    Example:
        >>> ring = hc.Programme("ring", mechanism="protection", sex="female", age="25-34", effect=0.3, unit_cost=90)
        >>> cheaper_art = hc.Programme("art", unit_cost=120)
    """

    name: str = Field(min_length=1)
    label: str = ""
    unit_cost: Size | None = Field(None, description="It is in US dollars.")
    unit: str = ""
    mechanism: str | None = None
    changes: str = ""
    sex: str = ""
    age: str = ""
    group: str = ""
    among: str = ""
    serves: str = ""
    aim: Size | None = Field(None, ge=1, le=100, description="It is a multiple of the mean risk, such as 3.")
    effect: Size | None = None
    effect_low: Size | None = None
    effect_high: Size | None = None
    cost_low_times: Fraction | None = Field(None, description="It is a multiple of unit_cost, such as 0.7.")
    cost_high_times: Size | None = Field(None, ge=1, le=20, description="It is a multiple of unit_cost, such as 1.5.")
    price_year: Year | None = None
    today: Size | Literal["fitted"] | None = None
    today_coverage: Size | None = Field(None, description="It is a share, such as 0.3.")
    after_cut: Size | None = None
    reach: Size | None = Field(None, description="It is a share, such as 0.8.")
    growth: Size | None = None
    first_year: Year | None = None
    minimum: Fraction | None = Field(None, description="It is a share of today's coverage, such as 0.25.")
    floor: Size | None = None
    ceiling: Size | None = None
    fixed: bool = False
    family: str = ""
    source: str = ""

    def __init__(self, name: str = "", **fields: Any) -> None:
        try:
            super().__init__(**{"name": name} | fields)
        except ValidationError as error:
            raise InputError(f"Programme {name!r}: {input_error(error, Programme)}") from None

    @field_validator("changes", "sex", "age", "group", "among", mode="before")
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            return "; ".join(f"{key}={_joined(value, ',')}" for key, value in given.items())
        return _joined(given, "; ")

    @field_validator("mechanism")
    @classmethod
    def _known(cls, name: str | None) -> str | None:
        if name is not None and name not in _MECHANISMS:
            raise ValueError(str(unknown("mechanism", name, _MECHANISMS)))
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.floor is not None and self.ceiling is not None and self.floor > self.ceiling:
            raise ValueError(f"Its floor, {self.floor:g}, is above its ceiling, {self.ceiling:g}. Change one.")
        if any("=" not in part for part in self.among.split(";") if part.strip()):
            raise ValueError(f"among must be pairs such as role=high_risk, not {self.among!r}.")
        if any(size is not None and not 0 <= size <= 1 for size in self.sizes.values()):
            raise ValueError(f"Each effect in changes must be from 0 to 1, as in drug_death=0.6, not {self.changes!r}.")
        if self.mechanism is None:
            return self
        if self.aim and not self.action.can_be_aimed:
            raise ValueError("Only protection can be aimed. Empty aim.")
        self.action.check(self)
        low, high = self.effect_range
        if self.effect is not None and not low <= self.effect <= high:
            raise ValueError(
                f"Its effect, {self.effect:g}, is outside its range, {low:g} to {high:g}. "
                "Change effect_low and effect_high too, or empty them."
            )
        return self

    @property
    def action(self) -> type[Mechanism]:
        """The class that gives its mechanism an effect, a volume and a cost."""
        return _MECHANISMS[str(self.mechanism)].of(self)

    @property
    def title(self) -> str:
        """The label, or else the name in words."""
        return self.label or self.name.replace("_", " ")

    @property
    def price(self) -> float:
        """The unit cost, as a number."""
        return self.unit_cost or 0.0

    @property
    def effect_range(self) -> tuple[float, float]:
        """The lowest and highest effect."""
        effect = self.effect or 0.0
        low = effect if self.effect_low is None else self.effect_low
        high = effect if self.effect_high is None else self.effect_high
        return low, high

    @property
    def cost_range(self) -> tuple[float, float]:
        """The lowest and highest cost, as multiples of the unit cost."""
        return (1.0 if self.cost_low_times is None else self.cost_low_times), self.cost_high_times or 1.0

    @property
    def kinds(self) -> list[str]:
        """Each thing that it changes."""
        return list(self.sizes)

    @property
    def sizes(self) -> dict[str, float | None]:
        """For each thing that it changes, the size of that effect, or None where it is `effect`."""
        pairs = (part.partition("=") for part in _parts(self.changes) or ["infection"])
        return {kind.strip(): _number(size) if size else None for kind, _, size in pairs}

    @property
    def labels(self) -> dict[str, list[str]]:
        """Whom it serves, as the model's selector takes it."""
        chosen = {"sex": self.sex, "age": self.age, "group": self.group}
        for pair in self.among.split(";"):
            key, _, value = pair.partition("=")
            chosen[key.strip()] = value
        return {key: _parts(value) for key, value in chosen.items() if _parts(value)}

    def amended(self, **changes: Any) -> "Programme":
        """A checked copy with some fields changed.

        Args:
            **changes: Any of the programme's arguments, with their new values.

        Returns:
            The new programme.
        """
        return Programme(**self.model_dump() | changes)


def mechanism_of(programme: Programme, model: Model) -> Mechanism:
    """How a programme acts in a model, or an InputError that names it."""
    try:
        return programme.action(programme, model)
    except InputError as error:
        raise InputError(f"Programme {programme.name!r} does not suit model {model.name!r}. {error}") from None


def _number(text: str) -> float:
    try:
        return float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        return math.nan


def _joined(given: Any, separator: str) -> Any:
    return separator.join(map(str, given)) if isinstance(given, list | tuple) else given


def _parts(text: str) -> list[str]:
    return [part.strip() for part in re.split("[;,]", text) if part.strip()]
