"""Everything that a plan is asked, with each default settled and each name checked against the model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hivctl.base import InputError, unknown, warn
from hivctl.epi import Model, derived_outputs
from hivctl.planning import _released
from hivctl.planning._defaults import default_programmes
from hivctl.planning._local import with_threshold
from hivctl.planning._mechanisms import Mechanism, Support
from hivctl.planning._programme import Programme, mechanism_of
from hivctl.planning._programme_names import programme_named, respelt
from hivctl.planning._schedule_file import OWN, OwnSchedule, read_schedules
from hivctl.planning._settings import Calendar, PlanSettings, budget_years, calendar
from hivctl.planning._spreadsheets import read_programmes, slips
from hivctl.readers import CountryData, plain_name

# A model with more compartments than this gets fewer draws by default: to optimise on, and to report on.
_LARGE_MODEL = 40
_DRAWS = {False: (128, 1000), True: (16, 256)}
# Twenty knots do better than five by about 0.01%.
_KNOTS = 5
_ROLES_FOR_TARGETS = {
    "diagnosed": ("diagnosis and ART", ["diagnosed"]),
    "on_art": ("diagnosis and ART", ["diagnosed", "on_art"]),
    "suppressed": ("viral suppression", ["on_art", "suppressed"]),
}


@dataclass(frozen=True, eq=False)
class Specification:
    """A schedule has a column for each of the `mechanisms`. The lines of `support` have no effect, and no column.

    In `settings`, programmes go by their own names. `knots` is None where each of the first `free_years` has levels of
    its own.
    """

    settings: PlanSettings
    dates: Calendar
    mechanisms: list[Mechanism]
    support: list[Support]
    own_schedule: OwnSchedule | None
    yearly: bool
    knots: int | None
    free_years: int
    draws: int
    report_draws: int

    @property
    def programmes(self) -> list[Programme]:
        return [each.programme for each in self.mechanisms]

    @cached_property
    def art(self) -> np.ndarray:
        """Which columns pay for ART."""
        return np.array([each.is_art for each in self.mechanisms])

    @property
    def by_name(self) -> list[int]:
        """The columns in an order that does not depend on the table's."""
        return sorted(range(len(self.mechanisms)), key=lambda index: self.mechanisms[index].programme.name)

    @property
    def budget_years(self) -> range:
        return budget_years(self.settings, self.dates.years)

    def rationed(self, schedule: np.ndarray) -> np.ndarray:
        """The years in which a schedule limits the number on ART."""
        return (schedule[:, self.art] < 1).any(axis=1)


def specify(
    settings: PlanSettings, model: Model, last_year: int, data: CountryData | None = None, share: float = 1.0
) -> Specification:
    """Settle the settings for a model and a country or region. `share` scales the volumes that the user gave."""
    settings = with_threshold(settings, data)
    dates = calendar(settings, last_year)
    defaults = default_programmes(model, data, share)
    given = read_programmes(settings.programmes) if isinstance(settings.programmes, str) else settings.programmes
    given = [respelt(each, defaults, model) for each in given or ()]
    table = _with_art(_merged([_scaled(each, share) for each in given], defaults), defaults, model)
    for slip in slips(given, table, defaults):
        warn(slip)
    if all(each.action.is_art or not each.action.modelled for each in table):
        raise InputError(
            f"Model {model.name!r} has no lever or programme to plan with. Use another, such as cascade, give "
            "programmes, or declare a lever: model.declare(treatment=...)."
        )
    table = _released.completed(table, settings, model)
    costs = settings.costs
    settings = _with_own_names(settings, table)
    lines = [mechanism_of(_as_set(each, settings), model) for each in table]
    mechanisms = [each for each in lines if each.modelled]
    _released.price_tests(mechanisms, costs)
    _share_out_art([each for each in mechanisms if each.is_art], model)
    _check_model(settings, model)
    _check_levels(settings, mechanisms)
    programmes = [each.programme for each in mechanisms]
    # Where levels are chosen for each year, money also moves between years by default.
    free_years = min(filter(None, (each.free_years(settings) for each in mechanisms)), default=0)
    draws, report_draws = _DRAWS[len(model.compartments) > _LARGE_MODEL]
    return Specification(
        settings=settings,
        dates=dates,
        mechanisms=mechanisms,
        support=[each for each in lines if isinstance(each, Support)],
        own_schedule=None if settings.schedule is None else read_schedules([settings.schedule], programmes, dates)[OWN],
        yearly=settings.uneven or (not free_years if settings.by_year is None else settings.by_year),
        knots=settings.knots or (None if free_years else _KNOTS),
        free_years=free_years,
        draws=settings.draws or draws,
        report_draws=settings.report_draws or report_draws,
    )


def check_plan(settings: PlanSettings, model: Model, last_year: int) -> None:
    """Refuse settings that cannot work with this model and data, before any long work starts."""
    specify(settings, model, last_year)


def _scaled(programme: Programme, share: float) -> Programme:
    volumes = {name: getattr(programme, name) for name in ("today", "floor", "ceiling", "after_cut")}
    scaled = {name: float(share * volume) for name, volume in volumes.items() if isinstance(volume, float)}
    if share < 1 and programme.mechanism and not programme.action.modelled:
        scaled.setdefault("today", float(share))
    return programme.model_copy(update=scaled)


def _merged(given: list[Programme], defaults: list[Programme]) -> list[Programme]:
    """Rows that only amend defaults, or add support, keep the other defaults. Otherwise they are the whole table."""
    usual = {each.name: each for each in defaults}
    rows = {} if any(each.mechanism and each.action.modelled for each in given) else dict(usual)
    seen: set[str] = set()
    for each in given:
        if plain_name(each.name) in {*seen, "total"}:
            raise InputError(f"The name {each.name!r} is taken. Give each programme its own.")
        seen.add(plain_name(each.name))
        if each.mechanism:
            rows[each.name] = each
        elif each.name in usual:
            rows[each.name] = _amend(usual[each.name], each)
        else:
            raise unknown("programme", each.name, usual, "A new one needs a mechanism, an effect and a unit_cost.")
    return list(rows.values())


def _amend(usual: Programme, change: Programme) -> Programme:
    fields = change.model_dump(exclude_defaults=True)
    if "fixed" in change.model_fields_set:
        fields["fixed"] = change.fixed
    if "today_coverage" in fields:
        fields.setdefault("today", None)
    if "effect" in fields and not usual.effect_range[0] <= fields["effect"] <= usual.effect_range[1]:
        fields = {"effect_low": None, "effect_high": None} | fields
    changed = ", ".join(name for name in fields if name != "name")
    if changed:
        fields.setdefault("source", f"Your own {changed}. Otherwise: {usual.source}")
    return usual.amended(**fields)


def _with_art(table: list[Programme], defaults: list[Programme], model: Model) -> list[Programme]:
    """ART is always paid for, so its default rows stand in for any people whom the table leaves out."""
    art = [each for each in table if each.action.is_art]
    covered = {name for each in art for name in mechanism_of(each, model).eligible}
    for each in defaults:
        if each.action.is_art and not covered.issuperset(mechanism_of(each, model).eligible):
            if each.name in {row.name for row in table}:
                raise InputError(f"{each.name!r} must pay for the ART of all its people. Rename your row, or widen it.")
            art.append(each)
    return art + [each for each in table if not each.action.is_art]


def _share_out_art(art: Sequence[Mechanism], model: Model) -> None:
    named = {name for each in art if each.programme.labels for name in each.eligible}
    for each in art:
        if not each.programme.labels:
            each.eligible = [name for name in each.eligible if name not in named]
    paid = sorted(name for each in art for name in each.eligible)
    if paid != sorted(model.select(role="infected")) or not all(each.eligible for each in art):
        names = " and ".join(each.programme.name for each in art)
        raise InputError(f"One programme, and no more, pays for each person's ART. Change whom {names} serve.")


def _with_own_names(settings: PlanSettings, table: list[Programme]) -> PlanSettings:
    """A programme may be given by its label or abbreviation, in any case."""

    def named(what: str, text: str, aliases: Mapping[str, str]) -> str:
        names = {**aliases, **{each.name: each.name for each in table}}
        if (name := names.get(text, names.get(text.casefold(), programme_named(text, table)))) is None:
            raise unknown(what, text, names)
        return name

    def keyed(what: str, values: Mapping[str, Any], aliases: Mapping[str, str]) -> dict[str, Any]:
        return {name: value for text, value in values.items() if (name := named(f"key in {what}:", text, aliases))}

    update: dict[str, Any] = {
        "costs": keyed("costs", settings.costs, _released.price_items(table)),
        "limits": keyed("limits", settings.limits, {}),
        "levers": settings.levers and [named("choice for levers:", each, {}) for each in settings.levers],
    }
    if isinstance(settings.growth, dict):
        update["growth"] = keyed("growth", settings.growth, {})
    return settings.model_copy(update=update)


def _as_set(programme: Programme, settings: PlanSettings) -> Programme:
    """A row with what the settings say of it."""
    if programme.name in settings.costs:
        programme = programme.amended(unit_cost=settings.costs[programme.name], source="Your own")
    if settings.levers is not None and programme.action.modelled and not programme.action.is_art:
        programme = programme.amended(fixed=programme.name not in settings.levers)
    return programme


def _check_levels(settings: PlanSettings, mechanisms: Iterable[Mechanism]) -> None:
    free = {each.programme.name: each for each in mechanisms if not (each.is_art or each.programme.fixed)}
    for name in (*settings.limits, *(settings.growth if isinstance(settings.growth, dict) else ())):
        if name not in free:
            raise unknown("lever of this plan", name, free, "Add it to levers, or remove its limit.")
    for name, (lowest, highest) in settings.limits.items():
        free[name].check_limits(settings, lowest, highest)


def _check_model(settings: PlanSettings, model: Model) -> None:
    if "aids_deaths" not in derived_outputs(model) | model.outputs:
        raise InputError(
            f"A plan counts AIDS deaths, so model {model.name!r} must say which deaths have other causes: "
            "model.declare(mortality=...)."
        )
    for name, (what, roles) in _ROLES_FOR_TARGETS.items():
        if getattr(settings.targets, name, None) and not all(getattr(model.roles, role) for role in roles):
            raise InputError(f"Model {model.name!r} does not follow {what}. Remove targets.{name}, or use national.")
