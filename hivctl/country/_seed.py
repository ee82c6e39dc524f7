"""The epidemic in the year when a fit begins."""

import math

import casadi as ca

from hivctl.calibration import priors
from hivctl.country._setup import Defaults, Setup
from hivctl.dynamics import resolve

# The share of people with HIV who have AIDS at the start. A model with ages fits it, with this as the prior's median.
AIDS_AT_START = 0.05
# The prevalence at which groups' hazards are compared.
_TRACE = 1e-4


def add_exposure(setup: Setup) -> ca.SX:
    """The fitted size of the epidemic at the start."""
    setup.priors["start_exposure"] = priors.LogNormal(math.log(0.01), 2.0)
    return setup.model.parameter("start_exposure", 0.01, "mean cumulative hazard of infection at the start")


def seed_by_risk(setup: Setup, default: Defaults, uninfected: dict[str, ca.SX]) -> None:
    """Expose each group in proportion to its fitted risk. `uninfected` are its people before HIV."""
    model = setup.model
    exposure = add_exposure(setup)
    with_aids = _share_with_aids(setup)
    # Where two sexes infect each other, one generation overshoots what the next corrects. Their mean lasts.
    first = _next_generation(setup, default, uninfected, [ca.SX(1) for _ in default.routes])
    second = _next_generation(setup, default, uninfected, first)
    hazards = _relative(default, uninfected, [ca.sqrt(one * other) for one, other in zip(first, second, strict=True)])

    start = dict.fromkeys(model.compartments, ca.SX(0)) | uninfected
    for (_, flow), hazard in zip(default.routes, hazards, strict=True):
        source = str(flow.source)
        target = str(flow.target)
        infected = start[source] * (1 - ca.exp(-exposure * hazard))
        start[source] = start[source] - infected
        labels = model.compartments[target].labels
        sick = [name for name in model.roles.aids if model.compartments[name].labels.items() <= labels.items()]
        start[target] = start[target] + infected * (1 - with_aids if sick else 1)
        for name in sick:
            start[name] = start[name] + infected * with_aids / len(sick)
    setup.params |= start


def _share_with_aids(setup: Setup) -> ca.SX:
    if not setup.model.roles.aids:
        return ca.SX(0)
    setup.priors["start_aids"] = priors.LogNormal(math.log(AIDS_AT_START), 0.5)
    meaning = "share of people with HIV who have AIDS at the start"
    return setup.model.parameter("start_aids", AIDS_AT_START, meaning, bounds=(0, 1))


def _relative(default: Defaults, uninfected: dict[str, ca.SX], hazards: list[ca.SX]) -> list[ca.SX]:
    """Each route's hazard over everyone's mean."""
    routes = zip(default.routes, hazards, strict=True)
    mean = sum(hazard * uninfected[str(flow.source)] for (_, flow), hazard in routes) / sum(uninfected.values())
    return [hazard / mean for hazard in hazards]


def _next_generation(setup: Setup, default: Defaults, uninfected: dict[str, ca.SX], last: list[ca.SX]) -> list[ca.SX]:
    """Each route's relative hazard, from a few cases spread as the `last` hazards were. It depends on no state."""
    model = setup.model
    state = dict.fromkeys(model.compartments, ca.SX(0)) | uninfected
    for (_, flow), hazard in zip(default.routes, last, strict=True):
        state[str(flow.target)] = state[str(flow.target)] + _TRACE * hazard * uninfected[str(flow.source)]
    rates = ca.vertcat(*(flow.rate / model[str(flow.source)] for _, flow in default.routes))
    # The level of transmission cancels, so its fitted curve is kept out.
    levels = {name: ca.SX(default.value(name)) for name in model.roles.transmission}
    rates = resolve(model, rates, setup.params | levels, keep=[name for name in setup.priors if isinstance(name, str)])
    old = ca.vertcat(model.N, *(model[name] for name in (*state, *levels)))
    new = ca.vertcat(sum(state.values()), *state.values(), *levels.values())
    return _relative(default, uninfected, ca.vertsplit(ca.substitute(rates, old, new)))
