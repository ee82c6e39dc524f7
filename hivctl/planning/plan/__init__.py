"""The best use of an HIV budget in a fitted country."""

from hivctl.planning.plan._settings import PlanSettings, input_error, parse_settings

__all__ = ["PlanSettings", "input_error", "parse_settings"]
