"""A country's regions: a fit for each, and one budget split among them."""

from hivctl.planning.regions._fit import RegionalData, fit_regions, regional_data
from hivctl.planning.regions._fit_result import RegionalFit
from hivctl.planning.regions._plan import check_settings, floors_by_region, plan_regions
from hivctl.planning.regions._plan_result import RegionalPlan

__all__ = [
    "RegionalData",
    "RegionalFit",
    "RegionalPlan",
    "check_settings",
    "fit_regions",
    "floors_by_region",
    "plan_regions",
    "regional_data",
]
