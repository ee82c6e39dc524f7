"""Everything that a plan is asked, with each default settled and each name checked against the model."""

import datetime
import math
from dataclasses import dataclass
from pathlib import Path

from hivctl.base import InputError, unknown, warn
from hivctl.dynamics import Model, derived_outputs
from hivctl.planning._defaults import LEVERS, default_programmes, highest_level
from hivctl.planning._programme import Programme
from hivctl.planning._programme_names import programme_named, respelt
from hivctl.planning._schedule_file import OWN, OwnSchedule, read_schedules, sets_levers
from hivctl.planning._settings import Calendar, PlanSettings, calendar
from hivctl.planning._spreadsheets import read_programmes, slips
from hivctl.planning._targeting import targeting
from hivctl.readers import CountryData, plain_name, unit_costs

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
    """`programmes` begins with ART. `knots` is None where every year has levels of its own.

    `test_price` is for a lever of treatment that includes diagnosis.
    """

    settings: PlanSettings
    dates: Calendar
    programmes: list[Programme]
    own_schedule: OwnSchedule | None
    yearly: bool
    knots: int | None
    draws: int
    report_draws: int
    test_price: float

    @property
    def has_levers(self) -> bool:
        return _has_levers(self.programmes)


def specify(
    settings: PlanSettings, model: Model, last_year: int, data: CountryData | None = None, share: float = 1.0
) -> Specification:
    """Settle the settings for a model and a place. `share` scales the volumes that the user gave."""
    dates = calendar(settings, last_year)
    programmes = _programmes(settings, model, data, share)
    _check_model(settings, model, programmes)
    _check_levels(settings, programmes)
    levers = _has_levers(programmes)
    draws, report_draws = _DRAWS[len(model.compartments) > _LARGE_MODEL]
    return Specification(
        settings=settings,
        dates=dates,
        programmes=programmes,
        own_schedule=None if settings.schedule is None else read_schedules([settings.schedule], programmes, dates)[OWN],
        yearly=settings.uneven or (not levers if settings.by_year is None else settings.by_year),
        knots=settings.knots or (None if levers else _KNOTS),
        draws=settings.draws or draws,
        report_draws=settings.report_draws or report_draws,
        test_price=settings.costs.get("test", unit_costs()["test"].usd),
    )


def check_plan(settings: PlanSettings, model: Model, last_year: int) -> None:
    """Refuse settings that cannot work with this model and data, before any long work starts."""
    specify(settings, model, last_year)


def with_start_year(settings: PlanSettings, model: Model, last_year: int) -> PlanSettings:
    """The settings as the command line takes them: a plan of real programmes starts next calendar year."""
    if settings.start_year or model.roles.levers:
        return settings
    return settings.model_copy(update={"start_year": max(datetime.date.today().year, last_year) + 1})


def levers_named(settings: PlanSettings) -> list[str]:
    """The settings that only a model with levers, such as cascade, can follow, as words for a message."""
    given = read_programmes(settings.programmes) if isinstance(settings.programmes, str) else settings.programmes
    rows = {each.name for each in given or () if each.mechanism != "lever"}
    levers = set(LEVERS) - rows
    items = {lever.item for lever in LEVERS.values()} - rows
    named = [f"costs.{item}" for item in settings.costs if item in items]
    if settings.levers and set(settings.levers) <= levers:
        named.append("levers")
    named += [f"limits.{name}" for name in settings.limits if name in levers]
    if isinstance(settings.growth, dict):
        named += [f"growth.{name}" for name in settings.growth if name in levers]
    if settings.objective == "effort":
        named.append("the objective effort")
    if settings.schedule is not None and sets_levers(settings.schedule):
        named.append(f"the levels in {Path(settings.schedule).name}")
    if _has_levers(given or []):
        named.append("the levers among the programmes")
    return named


def growth_limit(settings: PlanSettings, programme: Programme) -> float:
    """The most that a programme's level may rise in a year."""
    asked = settings.growth.get(programme.name) if isinstance(settings.growth, dict) else settings.growth
    if asked is not None:
        return asked
    return math.inf if programme.growth is None else programme.growth


def _has_levers(programmes: list[Programme]) -> bool:
    return any(each.mechanism == "lever" for each in programmes)


def _programmes(settings: PlanSettings, model: Model, data: CountryData | None, share: float) -> list[Programme]:
    defaults = default_programmes(model, data, share)
    given = read_programmes(settings.programmes) if isinstance(settings.programmes, str) else settings.programmes
    given = [respelt(each, defaults, model) for each in given or ()]
    chosen = _merged([_scaled(each, share) for each in given], defaults)
    for slip in slips(given, chosen, defaults):
        warn(slip)
    for each in chosen:
        targeting(model, each)
    return _with_levers(settings, model, _with_costs(settings, chosen))


def _scaled(programme: Programme, share: float) -> Programme:
    volumes = {name: getattr(programme, name) for name in ("today", "floor", "ceiling")}
    scaled = {name: float(share * volume) for name, volume in volumes.items() if isinstance(volume, float)}
    return programme.model_copy(update=scaled)


def _merged(given: list[Programme], defaults: list[Programme]) -> list[Programme]:
    """Rows that only amend default programmes keep the other defaults. Otherwise the rows are the whole table."""
    usual = {each.name: each for each in defaults}
    rows = {} if any(each.mechanism for each in given) else dict(usual)
    seen: set[str] = set()
    for each in given:
        if plain_name(each.name) in {*seen, "total"}:
            raise InputError(f"The name {each.name!r} is taken. Give each programme its own.")
        seen.add(plain_name(each.name))
        if each.mechanism == "lever" and each.effect is None and each.changes in LEVERS:
            rows[each.name] = each.amended(effect=LEVERS[each.changes].effect)
        elif each.mechanism:
            rows[each.name] = each
        elif each.name in usual:
            rows[each.name] = _amend(usual[each.name], each)
        else:
            raise unknown("programme", each.name, usual, "A new one needs a mechanism, an effect and a unit_cost.")
    places = [each for each in rows.values() if each.mechanism == "places"] or defaults[:1]
    others = [each for each in rows.values() if each.mechanism != "places"]
    levers = [each.changes for each in others if each.mechanism == "lever"]
    if len(places) > 1 or len(set(levers)) < len(levers) or places[0].name in {each.name for each in others}:
        raise InputError("One programme, and no more, pays for ART places or drives each lever. Remove the other.")
    return places + others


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


def _with_costs(settings: PlanSettings, programmes: list[Programme]) -> list[Programme]:
    owners = {LEVERS[each.changes].item: each.name for each in programmes if each.mechanism == "lever"}
    owners |= {each.name: each.name for each in programmes}
    if _has_levers(programmes):
        # Levers share one list of prices, of which a model may use only some.
        owners = {lever.item: "" for lever in LEVERS.values()} | owners
    prices = {}
    for item, usd in settings.costs.items():
        owner = owners.get(item, owners.get(item.casefold(), programme_named(item, programmes)))
        if owner is None:
            raise unknown("key in costs:", item, owners)
        prices[owner] = usd
    return [
        each.amended(unit_cost=prices[each.name], source="Your own") if each.name in prices else each
        for each in programmes
    ]


def _with_levers(settings: PlanSettings, model: Model, programmes: list[Programme]) -> list[Programme]:
    art, *others = programmes
    names = [each.name for each in others]
    if not others:
        raise InputError(
            f"Model {model.name!r} has no lever or programme to plan with. Use another, such as cascade, give "
            "programmes, or declare a lever: model.declare(treatment=...)."
        )
    if settings.levers is None:
        return programmes
    for name in settings.levers:
        if name in LEVERS and name not in names:
            raise InputError(f"Model {model.name!r} has no {name} lever. Choose from {', '.join(names)}.")
        if name not in names:
            raise unknown("choice for levers:", name, names)
    return [art, *(each.amended(fixed=each.name not in settings.levers) for each in others)]


def _check_levels(settings: PlanSettings, programmes: list[Programme]) -> None:
    free = {each.name: each for each in programmes[1:] if not each.fixed}
    for name in (*settings.limits, *(settings.growth if isinstance(settings.growth, dict) else ())):
        if name not in free:
            raise unknown("lever of this plan", name, free, "Add it to levers, or remove its limit.")
    for name, (lowest, highest) in settings.limits.items():
        programme = free[name]
        if highest > highest_level(programme):
            raise InputError(f"The level of {name} can be at most {highest_level(programme):g}. Lower its limits.")
        is_lever = programme.mechanism == "lever"
        if is_lever and lowest > LEVERS[programme.changes].today + growth_limit(settings, programme):
            raise InputError(
                f"{name} cannot grow to its lowest level, {lowest:g}, in one year. Loosen growth or limits."
            )


def _check_model(settings: PlanSettings, model: Model, programmes: list[Programme]) -> None:
    if "aids_deaths" not in derived_outputs(model) | model.outputs:
        raise InputError(
            f"A plan counts AIDS deaths, so model {model.name!r} must say which deaths have other causes: "
            "model.declare(mortality=...)."
        )
    for name, (what, roles) in _ROLES_FOR_TARGETS.items():
        if getattr(settings.targets, name, None) and not all(getattr(model.roles, role) for role in roles):
            raise InputError(f"Model {model.name!r} does not follow {what}. Remove targets.{name}, or use national.")
    for each in programmes:
        if each.mechanism == "lever" and (each.floor is not None or each.ceiling is not None):
            raise InputError(f"The lever {each.name} has levels, not a floor or ceiling. Use limits, or its reach.")
