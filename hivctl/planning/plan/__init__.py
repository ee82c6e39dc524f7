"""The best use of an HIV budget in a fitted country."""

from hivctl.planning.plan._figures import SCENARIOS, schedule_panels
from hivctl.planning.plan._plan import check_plan, plan
from hivctl.planning.plan._result import Plan
from hivctl.planning.plan._settings import PlanSettings, SettingsTable, input_error, parse_settings

__all__ = [
    "SCENARIOS",
    "Plan",
    "PlanSettings",
    "SettingsTable",
    "check_plan",
    "input_error",
    "parse_settings",
    "plan",
    "schedule_panels",
]
