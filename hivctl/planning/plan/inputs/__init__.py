"""What a plan is asked: its settings, programmes and dates, checked against the model and gathered in a `Brief`."""

from hivctl.planning.plan.inputs._brief import (
    Brief,
    check_plan,
    growth_limit,
    levers_named,
    read_brief,
    with_start_year,
)
from hivctl.planning.plan.inputs._calendar import Calendar, budget_years, decision_years
from hivctl.planning.plan.inputs._defaults import LEVERS, OPEN, default_programmes, full_level, highest_level
from hivctl.planning.plan.inputs._own_schedule import OwnSchedule
from hivctl.planning.plan.inputs._programme import FITTED, Programme
from hivctl.planning.plan.inputs._programme_table import programme_table, read_programmes, write_programmes
from hivctl.planning.plan.inputs._reported import Reported, latest_reported
from hivctl.planning.plan.inputs._settings import HEALTH, PlanSettings, parse_settings
from hivctl.planning.plan.inputs._targeting import Targeting, not_known_infected, targeting
from hivctl.planning.plan.inputs._validation import SettingsTable, input_error

__all__ = [
    "FITTED",
    "HEALTH",
    "LEVERS",
    "OPEN",
    "Brief",
    "Calendar",
    "OwnSchedule",
    "PlanSettings",
    "Programme",
    "Reported",
    "SettingsTable",
    "Targeting",
    "budget_years",
    "check_plan",
    "decision_years",
    "default_programmes",
    "full_level",
    "growth_limit",
    "highest_level",
    "input_error",
    "latest_reported",
    "levers_named",
    "not_known_infected",
    "parse_settings",
    "programme_table",
    "read_brief",
    "read_programmes",
    "targeting",
    "with_start_year",
    "write_programmes",
]
