"""Settings that date from the first release, when every plan was one of levers. They are translated here, on input."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hivctl.base import InputError
from hivctl.epi import Model
from hivctl.planning._levers import LEVERS, Lever, TreatmentLever
from hivctl.planning._mechanisms import Mechanism
from hivctl.planning._programme import Programme
from hivctl.planning._schedule_file import schedule_headings
from hivctl.planning._settings import PlanSettings
from hivctl.planning._spreadsheets import read_programmes

# A plan in format 1 has no table of programmes to name its own.
FORMAT_1_TITLES = {"art": "ART"} | {role: lever.label for role, lever in LEVERS.items()}


def has_levers(programmes: Sequence[Programme]) -> bool:
    """Whether any of these programmes is a lever."""
    return any(each.mechanism == Lever.name for each in programmes)


def with_start_year(settings: PlanSettings, model: Model, last_year: int) -> PlanSettings:
    """The settings as the command line takes them: a plan starts next calendar year, unless the model has levers."""
    if settings.start_year or model.roles.levers:
        return settings
    return settings.model_copy(update={"start_year": max(datetime.date.today().year, last_year) + 1})


def levers_named(settings: PlanSettings) -> list[str]:
    """The settings that only a model with levers, such as cascade, can follow, as words for a message."""
    given = read_programmes(settings.programmes) if isinstance(settings.programmes, str) else settings.programmes
    rows = {each.name for each in given or () if each.mechanism != Lever.name}
    levers = set(LEVERS) - rows
    items = {lever.item for lever in LEVERS.values()} - rows
    named = [f"costs.{item}" for item in settings.costs if item.lower() in items]
    if settings.levers and set(settings.levers) <= levers:
        named.append("levers")
    named += [f"limits.{name}" for name in settings.limits if name.lower() in levers]
    if isinstance(settings.growth, dict):
        named += [f"growth.{name}" for name in settings.growth if name.lower() in levers]
    if settings.objective == "effort":
        named.append("the objective effort")
    named += [f"the levels in {Path(path).name}" for path in settings.schedules if _sets_levers(path)]
    if has_levers(given or []):
        named.append("the levers among the programmes")
    return named


def completed(programmes: Sequence[Programme], settings: PlanSettings, model: Model) -> list[Programme]:
    """The table, with each lever's usual effect where its row gives none."""
    roles = [each.changes for each in programmes if each.mechanism == Lever.name]
    if len(set(roles)) < len(roles):
        raise InputError("One programme, and no more, drives each lever. Remove the other.")
    names = [each.name for each in programmes]
    for name in settings.levers or ():
        if name in LEVERS and name not in names:
            choices = ", ".join(each.name for each in programmes if each.mechanism != "places")
            raise InputError(f"Model {model.name!r} has no {name} lever. Choose from {choices}.")
    return [
        each.amended(effect=LEVERS[each.changes].effect)
        if each.mechanism == Lever.name and each.effect is None and each.changes in LEVERS
        else each
        for each in programmes
    ]


def price_items(programmes: Sequence[Programme]) -> dict[str, str]:
    """The programme that each of the levers' items in `costs` prices, such as "test". It is "" for one not in use."""
    if not has_levers(programmes):
        return {}
    owners = {each.changes: each.name for each in programmes if each.mechanism == Lever.name}
    return {lever.item: owners.get(role, "") for role, lever in LEVERS.items()}


def price_tests(mechanisms: Sequence[Mechanism], costs: Mapping[str, Any]) -> None:
    """The item "test" also prices the tests of a treatment lever that includes diagnosis."""
    price = next((usd for item, usd in costs.items() if item.lower() == "test" and isinstance(usd, float)), None)
    for mechanism in mechanisms:
        if isinstance(mechanism, TreatmentLever):
            mechanism.test_price = price


def _sets_levers(path: str) -> bool:
    """Whether a schedule has a column for each of some levers, and for no other programme."""
    headings = schedule_headings(path)
    exported = [column.removesuffix("_level") for column in headings if column.endswith("_level")]
    if exported:
        return set(exported) <= {"art", *LEVERS}
    return "programme" not in headings and any(column in LEVERS for column in headings)
