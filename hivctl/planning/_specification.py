"""Everything that a plan is asked, with each default settled and each name checked against the model."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hivctl.base import InputError, unknown, warn
from hivctl.epi import Model, derived_outputs
from hivctl.planning import _released
from hivctl.planning._defaults import default_programmes
from hivctl.planning._local import with_threshold
from hivctl.planning._mechanisms import Mechanism, Support
from hivctl.planning._programme import Programme, mechanism_of
from hivctl.planning._programme_names import match_programmes, programme_named, respelt
from hivctl.planning._schedule_file import OwnSchedule, read_schedules
from hivctl.planning._settings import Calendar, PlanSettings, budget_years, calendar
from hivctl.planning._spending import Spending, read_funding, read_spending
from hivctl.planning._spreadsheets import read_programmes, slips
from hivctl.readers import CountryData, plain_name

NOT_ITEMISED = "not itemised"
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

    The settings are as they were `asked`, and in `settings` programmes go by their own names. `knots` is None where
    each of the first `free_years` has levels of its own. `own_prices` has by name the user's price in each year, or NaN
    where none is given. What the `prepaid` programmes do today is paid for within other lines of `spending`.
    """

    asked: PlanSettings
    settings: PlanSettings
    dates: Calendar
    data: CountryData | None
    mechanisms: list[Mechanism]
    support: list[Support]
    spending: Spending | None
    prepaid: frozenset[str]
    own_prices: dict[str, np.ndarray]
    own_schedules: dict[str, OwnSchedule]
    yearly: bool
    knots: int | None
    free_years: int
    draws: int
    report_draws: int
    notes: list[str]

    @property
    def programmes(self) -> list[Programme]:
        return [each.programme for each in self.mechanisms]

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.programmes]

    @property
    def today(self) -> np.ndarray:
        """The status quo's schedule."""
        return np.tile([each.today for each in self.mechanisms], (self.settings.years, 1))

    @property
    def prices(self) -> np.ndarray:
        """Unit costs by (year, programme)."""
        none = np.full(self.settings.years, np.nan)
        return np.transpose(
            [np.nan_to_num(self.own_prices.get(each.name, none), nan=each.price) for each in self.programmes]
        )

    def set_prices(self, prices: Mapping[str, float], basis: str = "from today's spending") -> None:
        """Take the unit costs that today's spending implies."""
        for mechanism in self.mechanisms:
            if (row := mechanism.programme).name in prices:
                source = f"Cost: {basis}. Otherwise: {row.source}"
                mechanism.programme = row.amended(unit_cost=float(prices[row.name]), source=source, price_year=None)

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
        return schedule[:, self.art].min(axis=1) < 1


def specify(
    asked: PlanSettings,
    model: Model,
    last_year: int,
    data: CountryData | None = None,
    share: float = 1.0,
    prepaid: Collection[str] = (),
) -> Specification:
    """Settle the settings for a model and a country or region. `share` scales the volumes that the user gave."""
    asked = with_threshold(asked, data)
    dates = calendar(asked, last_year)
    table, spending, notes = _table(asked, model, data, share)
    settings = _with_own_names(asked, table)
    own_prices = {name: _by_year(name, price, dates.years) for name, price in settings.costs.items()}
    table = [_as_set(each, settings, own_prices, share) for each in table]
    if spending and spending.itemised:
        table, prepaid, unlisted = _with_unlisted(table, spending)
        notes += unlisted
    lines = [mechanism_of(each, model) for each in table]
    mechanisms = [each for each in lines if each.modelled]
    _released.price_tests(mechanisms, asked.costs)
    _share_out_art([each for each in mechanisms if each.is_art], model)
    _check_model(settings, model)
    _check_levels(settings, mechanisms)
    programmes = [each.programme for each in mechanisms]
    # Where levels are chosen for each year, money also moves between years by default.
    free_years = min(filter(None, (each.free_years(settings) for each in mechanisms)), default=0)
    draws, report_draws = _DRAWS[len(model.compartments) > _LARGE_MODEL]
    return Specification(
        asked=asked,
        settings=settings,
        dates=dates,
        data=data,
        mechanisms=mechanisms,
        support=[each for each in lines if isinstance(each, Support)],
        spending=spending,
        prepaid=frozenset(prepaid),
        own_prices=own_prices,
        own_schedules=read_schedules(settings.schedules, programmes, dates),
        yearly=settings.uneven or (not free_years if settings.by_year is None else settings.by_year),
        knots=settings.knots or (None if free_years else _KNOTS),
        free_years=free_years,
        draws=settings.draws or draws,
        report_draws=settings.report_draws or report_draws,
        notes=notes,
    )


def check_plan(settings: PlanSettings, model: Model, last_year: int, data: CountryData | None = None) -> None:
    """Refuse settings that cannot work with this model and data, before any long work starts."""
    spec = specify(settings, model, last_year, data)
    if settings.funding:
        lines = [each.programme for each in spec.support]
        read_funding(settings.funding, spec.programmes + lines, [each.name for each in lines], spec.budget_years, data)


def _table(
    settings: PlanSettings, model: Model, data: CountryData | None, share: float
) -> tuple[list[Programme], Spending | None, list[str]]:
    """Every line of the budget, the table of spending if there is one, and what the user's rows may not have meant."""
    defaults = default_programmes(model, data, share)
    rows = read_programmes(settings.programmes) if isinstance(settings.programmes, str) else settings.programmes
    rows = [respelt(each, defaults, model) for each in rows or ()]
    # A row may amend a line of support, which is known only once the programmes are.
    given = [each for each in rows if each.mechanism or each.name in {row.name for row in defaults}]
    table = _with_art(_merged([_scaled(each, share) for each in given], defaults), defaults, model)
    spending = read_spending(settings.spending, table, data) if settings.spending else None
    support = _support_lines(table, spending)
    for each in (each for each in rows if each not in given):
        if (name := programme_named(each.name, list(support.values()))) is None:
            known = [*(row.name for row in defaults), *support]
            raise unknown("programme", each.name, known, "A new one needs a mechanism, an effect and a unit_cost.")
        support[name] = _amend(support[name], each.model_copy(update={"name": name}))
    if all(each.action.is_art or not each.action.modelled for each in table):
        raise InputError(
            f"Model {model.name!r} has no lever or programme to plan with. Use another, such as cascade, give "
            "programmes, or declare a lever: model.declare(treatment=...)."
        )
    notes = list(slips(given, table, defaults))
    for note in notes:
        warn(note)
    return [*_released.completed(table, settings, model), *support.values()], spending, notes


def _support_lines(table: list[Programme], spending: Spending | None) -> dict[str, Programme]:
    """The lines that the table lacks. Their dollars are found once the status quo has been costed."""
    if spending and spending.itemised:
        sources = {line.written: "Your table of spending" for line in spending.lines if not line.match.names}
    else:
        sources = {NOT_ITEMISED: "Today's total, less what the other lines cost"}
    return {
        name: Programme(name, mechanism=Support.name, unit_cost=0.0, source=source)
        for name, source in sources.items()
        if name not in {each.name for each in table}
    }


def _with_unlisted(table: list[Programme], spending: Spending) -> tuple[list[Programme], list[str], list[str]]:
    """The table, the programmes that are paid for within other lines, and a note on those that have no line.

    A table of spending that has a line for ART is the whole of today's spending. A line of nothing closes a programme.
    """
    shared = spending.shared({each.name: 1.0 for each in table})
    usd = shared[~shared["support"]].groupby("line")["usd"].sum()
    table = [
        each.amended(today=0.0, after_cut=None) if usd.get(each.name) == 0 and each.action.optional else each
        for each in table
    ]
    unlisted = [each for each in table if each.action.modelled and not usd.get(each.name) and _runs_today(each)]
    names = ", ".join(each.name for each in unlisted)
    if not unlisted:
        return table, [], []
    if not any(each.action.is_art and usd.get(each.name) for each in table):
        note = f"{spending.name} has no money for {names}. They keep their unit costs, and add to today's total."
        return table, [], [note]
    note = (
        f"{spending.name} has no money for {names}. What they do today is taken to be paid for within its other "
        "lines, so the plan can add to them but not cut them. To change that, give each a line, even one of 0."
    )
    return table, [each.name for each in unlisted], [note]


def _runs_today(programme: Programme) -> bool:
    volume = programme.today_coverage if programme.today is None else programme.today
    return bool(volume) or not programme.action.optional


def _by_year(name: str, price: float | list[float] | dict[str, float], years: range) -> np.ndarray:
    """Each price holds until the next. Before the first there is NaN."""
    if not isinstance(price, dict):
        listed = price if isinstance(price, list) else [price]
        price = {str(years[0] + later): usd for later, usd in enumerate(listed)}
    if not price or not set(price) <= set(map(str, years)):
        raise InputError(
            f"The prices of {name} in costs must be for years from {years[0]} to {years[-1]}. Change them."
        )
    return pd.Series(price).reindex(map(str, years)).ffill().to_numpy(dtype=float)


def _scaled(programme: Programme, share: float) -> Programme:
    volumes = {name: getattr(programme, name) for name in ("today", "floor", "ceiling", "after_cut")}
    scaled = {name: float(share * volume) for name, volume in volumes.items() if isinstance(volume, float)}
    if programme.mechanism == Support.name and programme.today is None:
        scaled["unit_cost"] = float(share * programme.price)
    return programme.model_copy(update=scaled)


def _merged(given: list[Programme], defaults: list[Programme]) -> list[Programme]:
    """Rows that only amend defaults, or add support, keep the other defaults. Otherwise they are the whole table."""
    usual = {each.name: each for each in defaults}
    rows = {} if any(each.mechanism and each.action.modelled for each in given) else dict(usual)
    seen: set[str] = set()
    for each in given:
        if plain_name(each.name) in {*seen, "total", "unallocated"}:
            raise InputError(f"The name {each.name!r} is taken. Give each programme its own.")
        seen.add(plain_name(each.name))
        rows[each.name] = each if each.mechanism else _amend(usual[each.name], each)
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
    if isinstance(settings.fixed, dict):
        update["fixed"] = keyed("fixed", settings.fixed, {})
    else:
        groups = (
            match_programmes(text, table).names or [named("choice for fixed:", text, {})] for text in settings.fixed
        )
        update["fixed"] = [name for names in groups for name in names]
    if isinstance(settings.growth, dict):
        update["growth"] = keyed("growth", settings.growth, {})
    return settings.model_copy(update=update)


def _as_set(row: Programme, settings: PlanSettings, own_prices: Mapping[str, np.ndarray], share: float) -> Programme:
    """A row with what the settings say of it."""
    if (prices := own_prices.get(row.name)) is not None:
        if not row.action.modelled and not (row.price and (prices == prices[0]).all()):
            raise InputError(f"{row.name} is support, which costs cannot price. Give its dollars in fixed.")
        if not np.isnan(prices[0]):
            row = row.amended(unit_cost=float(prices[0]), source="Your own")
    if settings.levers is not None and row.action.modelled and not row.action.is_art:
        row = row.amended(fixed=row.name not in settings.levers)
    if row.name not in settings.fixed:
        return row
    if isinstance(settings.fixed, list):
        return row.amended(fixed=True)
    volume = float(share * settings.fixed[row.name])
    return row.amended(floor=volume, ceiling=volume, fixed=False)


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
