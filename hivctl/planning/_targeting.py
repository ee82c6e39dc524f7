"""Which of a model's people and flows a programme reaches."""

from dataclasses import dataclass

import casadi as ca

from hivctl.base import InputError, unknown
from hivctl.dynamics import Model, Params, flow_kinds, resolve
from hivctl.planning._programme import Programme


@dataclass(frozen=True)
class Targeting:
    """A programme is paid for by the `eligible`, and acts on `flows` (by position) and `parameters`."""

    eligible: tuple[str, ...]
    flows: tuple[int, ...] = ()
    parameters: tuple[str, ...] = ()


def targeting(model: Model, programme: Programme, params: Params | None = None) -> Targeting:
    """What the programme reaches in this model, or an InputError that names it."""
    try:
        if programme.mechanism == "places":
            if programme.labels and set(_chosen(model, programme)) != set(model.people):
                raise InputError("Places are for everyone with HIV. Empty sex, age, group and among.")
            return Targeting(tuple(model.select(role="infected")))
        if programme.mechanism == "lever":
            return _lever(model, programme, params)
        return _selected(model, programme)
    except InputError as error:
        raise InputError(f"Programme {programme.name!r} does not suit model {model.name!r}. {error}") from None


def not_known_infected(model: Model) -> list[str]:
    """Everyone who might be tested."""
    known = {*model.roles.diagnosed, *model.roles.on_art}
    return [name for name in model.people if name not in known]


def _chosen(model: Model, programme: Programme) -> list[str]:
    labels = programme.labels
    return model.select(*labels.pop("compartment", ()), **labels)


def _selected(model: Model, programme: Programme) -> Targeting:
    chosen = _chosen(model, programme)
    parameters = []
    if programme.mechanism == "protection":
        # A kind of flow may share its name with that flow's rate, and is then what is meant.
        present = flow_kinds(model)
        parameters = [name for name in programme.kinds if name in model.parameters and name not in present]
    kinds = [name for name in programme.kinds if name not in parameters]
    flows = [k for k in model.select_flows(kinds) if model.flows[k].source in chosen] if kinds else []
    if not chosen or (kinds and not flows):
        raise InputError(f"Nobody whom it serves has a flow of {programme.changes or 'infection'}. Change one of them.")
    eligible = {model.flows[k].source for k in flows}
    if parameters:
        eligible.update(chosen)
    if "diagnosis" in kinds:
        # Nobody can tell who has HIV before the test.
        eligible.update(not_known_infected(model))
    return Targeting(tuple(name for name in chosen if name in eligible), tuple(flows), tuple(parameters))


def _lever(model: Model, programme: Programme, params: Params | None) -> Targeting:
    """Its people are those who leave by a flow that the lever drives, however that flow's rate is written."""
    if programme.changes not in model.roles.levers:
        raise unknown("lever", programme.changes, model.roles.levers)
    if programme.labels or programme.today is not None or programme.today_coverage is not None:
        raise InputError("A lever takes its people and today's level from the model. Empty those cells.")
    name = model.roles.levers[programme.changes]
    rates = resolve(model, ca.vertcat(*(flow.rate for flow in model.flows)), params, keep=[name])
    flows = [k for k, flow in enumerate(model.flows) if flow.source and ca.depends_on(rates[k], model[name])]
    sources = dict.fromkeys(str(model.flows[k].source) for k in flows)
    return Targeting(tuple(sources), tuple(flows), (name,))
