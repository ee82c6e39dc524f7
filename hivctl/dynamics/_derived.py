"""Quantities that follow from any model's flows and roles, and can be asked for by name."""

from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca

from hivctl.dynamics._model import Model


@dataclass(frozen=True, eq=False)
class Total:
    """The integral of a rate (a name or an expression) since the start."""

    rate: str | ca.SX


def people(model: Model, names: Iterable[str]) -> ca.SX:
    """Everyone in some compartments."""
    return sum((model[name] for name in dict.fromkeys(names)), ca.SX(0))


def derived_outputs(model: Model) -> dict[str, ca.SX | Total]:
    """Those that the model can express. Its own names take precedence over these."""

    def share(part: ca.SX, whole: ca.SX) -> ca.SX:
        return part / (whole + 1e-300)  # Zero, not NaN, where there is nobody.

    roles, outputs = model.roles, {"N": model.N, "population": model.N}
    infected = [name for name, compartment in model.compartments.items() if compartment.infected]
    if not infected:
        return outputs
    uninfected = people(model, (name for name in model.compartments if name not in infected))
    infections = sum((f.rate for f in model.flows if f.infection and f.source not in infected), ca.SX(0))
    outputs |= {
        "plhiv": people(model, infected),
        "prevalence": share(people(model, infected), model.N),
        "new_infections": infections,
        "incidence": share(infections, uninfected),
        "cumulative_infections": Total(infections),
    }
    if roles.mortality:
        exits = sum((f.rate for f in model.flows if f.source in infected and f.target is None), ca.SX(0))
        other_causes = ca.vertcat(*(model[name] for name in roles.mortality))
        outputs["aids_deaths"] = ca.substitute(exits, other_causes, ca.SX.zeros(other_causes.shape))
    if roles.on_art:
        outputs |= {
            "on_art": people(model, roles.on_art),
            "art_coverage": share(people(model, roles.on_art), people(model, infected)),
        }
    if roles.diagnosed:
        outputs["know_status"] = share(people(model, roles.diagnosed + roles.on_art), people(model, infected))
    if roles.on_prep:
        outputs["on_prep"] = people(model, roles.on_prep)
    return outputs
