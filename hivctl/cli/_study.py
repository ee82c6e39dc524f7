"""The study that a command's options amount to."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from hivctl.base import check_seed
from hivctl.cli._data import data_settings
from hivctl.cli._options import parse_settings

if TYPE_CHECKING:
    from hivctl.study import Study

_CASCADE_STEPS = ("diagnosed", "on_art", "suppressed")
_CASCADE_TARGETS = re.compile(r"\d\d(-\d\d){1,2}")


def study_from(given: Mapping[str, Any], country: str) -> "Study":
    """`given` is a command's `context.params`. An option that has the name of a plan's setting sets it."""
    from hivctl.planning.plan import PlanSettings
    from hivctl.study import parse_study

    fit = {
        "reuse": given.get("fit"),
        "until": given.get("until"),
        "params": parse_settings(given.get("settings")),
        "max_steps": given.get("max_steps"),
    }
    plan = {name: given[name] for name in PlanSettings.model_fields if given.get(name) not in (None, (), [])}
    plan.pop("seed", None)
    if given.get("cost"):
        plan["costs"] = parse_settings(given["cost"], "--cost", "art=120")
    if given.get("target"):
        plan["targets"] = _targets(given["target"])
    return parse_study(
        {
            "country": country,
            "model": given.get("model"),
            "seed": check_seed(given.get("seed", 1)),
            "regions": given.get("regions", False),
            "region_floor": _region_floor(given.get("region_floor") or []),
            "data": data_settings(given),
            "fit": fit,
            "plan": plan,
        }
    )


def _region_floor(texts: list[str]) -> float | dict[str, float] | None:
    """One share for every region, or NAME=SHARE for each of some."""
    if len(texts) == 1:
        with suppress(ValueError):
            return float(texts[0])
    return parse_settings(texts, "--region-floor", "Northern=0.9; or give one share for all") or None


def _targets(texts: list[str]) -> dict[str, float]:
    """Each text is NAME=NUMBER, or the steps of the cascade in per cent, as in 95-95-95."""
    targets: dict[str, float] = {}
    for text in texts:
        if _CASCADE_TARGETS.fullmatch(text):
            shares = [int(percent) / 100 for percent in text.split("-")]
            targets.update(zip(_CASCADE_STEPS, shares, strict=False))
        else:
            targets |= parse_settings([text], "--target", "incidence_fall=0.5 or year=2030; or write 95-95-95")
    return targets
