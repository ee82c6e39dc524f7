"""Write an HIV model once; analyse it, calibrate it to a country and optimise its interventions.

The names in ``__all__`` are the public interface. They load on first use, so that importing the package
costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hivctl import _moved

if TYPE_CHECKING:
    from hivctl import models as models
    from hivctl.analysis import analyze as analyze
    from hivctl.analysis import bifurcation as bifurcation
    from hivctl.base import HivctlWarning as HivctlWarning
    from hivctl.base import InputError as InputError
    from hivctl.base import SolverError as SolverError
    from hivctl.calibration import Series as Series
    from hivctl.calibration import estimate as estimate
    from hivctl.calibration import fit as fit
    from hivctl.calibration import noise as noise
    from hivctl.calibration import priors as priors
    from hivctl.control import always as always
    from hivctl.control import final as final
    from hivctl.control import integral as integral
    from hivctl.control import optimize as optimize
    from hivctl.country import compare as compare
    from hivctl.country import fit_country as fit_country
    from hivctl.dynamics import Curve as Curve
    from hivctl.dynamics import ensemble as ensemble
    from hivctl.dynamics import simulate as simulate
    from hivctl.epi import Model as Model
    from hivctl.planning.plan import Planner as Planner
    from hivctl.planning.plan import Programme as Programme
    from hivctl.planning.plan import plan as plan
    from hivctl.planning.regions import fit_regions as fit_regions
    from hivctl.planning.regions import plan_regions as plan_regions
    from hivctl.readers import read_data as read_data
    from hivctl.study import load as load
    from hivctl.study import save as save

__version__ = "0.3.0"

_EXPORTS = {
    "hivctl": ["models"],
    "hivctl.analysis": ["analyze", "bifurcation"],
    "hivctl.base": ["HivctlWarning", "InputError", "SolverError"],
    "hivctl.calibration": ["Series", "estimate", "fit", "noise", "priors"],
    "hivctl.control": ["always", "final", "integral", "optimize"],
    "hivctl.readers": ["read_data"],
    "hivctl.dynamics": ["Curve", "ensemble", "simulate"],
    "hivctl.epi": ["Model"],
    "hivctl.country": ["compare", "fit_country"],
    "hivctl.planning.plan": ["Planner", "Programme", "plan"],
    "hivctl.planning.regions": ["fit_regions", "plan_regions"],
    "hivctl.study": ["load", "save"],
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

_moved.install()


def __getattr__(name: str) -> Any:
    home = _HOMES.get(name)
    if home is None:
        raise AttributeError(f"module 'hivctl' has no attribute {name!r}")
    return import_module(f"hivctl.{name}") if home == __name__ else getattr(import_module(home), name)


def __dir__() -> list[str]:
    return __all__
