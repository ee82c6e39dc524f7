"""What a plan for regions can be asked."""

from collections.abc import Collection, Mapping

from hivctl.base import InputError, check_number, unknown
from hivctl.planning.plan import PlanSettings
from hivctl.readers import region_key

Floors = float | Mapping[str, float] | None

_OBJECTIVES = ("dalys", "infections", "deaths")
# These tie the regions together by more than money, or repeat the whole search many times.
_FOR_ONE_PLACE = ("targets", "shock", "schedule", "frontier", "ladder", "combinations", "information")
_HIGHEST_FLOOR = 10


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
