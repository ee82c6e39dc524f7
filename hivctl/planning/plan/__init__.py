"""The best use of an HIV budget in a fitted country."""

from hivctl.planning.plan._plan import plan
from hivctl.planning.plan._planner import Offer, Planner
from hivctl.planning.plan.inputs import (
    PlanSettings,
    Programme,
    SettingsTable,
    budget_years,
    check_plan,
    default_programmes,
    input_error,
    levers_named,
    parse_settings,
    programme_table,
    read_programmes,
    with_start_year,
    write_programmes,
)
from hivctl.planning.plan.results import SCENARIOS, Plan

__all__ = [
    "SCENARIOS",
    "Offer",
    "Plan",
    "PlanSettings",
    "Planner",
    "Programme",
    "SettingsTable",
    "budget_years",
    "check_plan",
    "default_programmes",
    "input_error",
    "levers_named",
    "parse_settings",
    "plan",
    "programme_table",
    "read_programmes",
    "with_start_year",
    "write_programmes",
]
