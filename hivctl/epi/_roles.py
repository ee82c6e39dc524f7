"""What a model's compartments and parameters mean for HIV, and so what kind each of its flows is."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import casadi as ca

from hivctl.base import InputError, unknown
from hivctl.dynamics import EVERYONE, BaseRoles, Choice, Flow, Params, Probe, as_values, resolve

if TYPE_CHECKING:
    from hivctl.epi._model import Model

LEVERS = ("prep", "testing", "treatment", "adherence", "condoms")
GROUPS = ("on_art", "diagnosed", "on_prep", "aids", "high_risk", "suppressed")
RATES = (
    "transmission",
    "recruitment",
    "mortality",
    "progression",
    "disruption",
    "diagnosis",
    "linkage",
    "prep_users",
    "births",
)
KINDS = (
    "infection",
    "birth",
    "ageing",
    "hiv_death",
    "other_death",
    "migration",
    "progression",
    "diagnosis",
    "art_start",
    "art_dropout",
    "suppression",
    "rebound",
    "prep_start",
    "prep_stop",
    "circumcision",
    "move",
    "count",
    "transition",
)
_DEATHS = {"hiv_death", "other_death"}
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Roles(BaseRoles):
    """Names of compartments and parameters by role. `Model.declare` describes each."""

    on_art: tuple[str, ...] = ()
    diagnosed: tuple[str, ...] = ()
    on_prep: tuple[str, ...] = ()
    aids: tuple[str, ...] = ()
    high_risk: tuple[str, ...] = ()
    transmission: tuple[str, ...] = ()
    recruitment: tuple[str, ...] = ()
    mortality: tuple[str, ...] = ()
    progression: tuple[str, ...] = ()
    disruption: tuple[str, ...] = ()
    levers: dict[str, str] = field(default_factory=dict)
    suppressed: tuple[str, ...] = ()
    diagnosis: tuple[str, ...] = ()
    linkage: tuple[str, ...] = ()
    prep_users: tuple[str, ...] = ()
    births: tuple[str, ...] = ()

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """Those on ART count as diagnosed."""
        return {role: getattr(self, role) for role in GROUPS} | {"diagnosed": self.diagnosed + self.on_art}

    @property
    def parameters(self) -> set[str]:
        return {name for role in RATES for name in getattr(self, role)} | set(self.levers.values())

    def renamed(self, successors: Callable[[str], list[str]]) -> Self:
        for lever, name in self.levers.items():
            if successors(name) != [name]:
                raise InputError(
                    f"The {lever} lever {name!r} must stay one parameter. "
                    f"Give its values as numbers, or as multiples of model[{name!r}]."
                )
        changes: dict[str, Any] = {}
        for role in (*GROUPS, *RATES):
            changes[role] = tuple(new for name in getattr(self, role) for new in successors(name))
        return replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The arguments of `Model.declare`."""
        roles = asdict(self)
        return roles.pop("levers") | {role: list(names) for role, names in roles.items() if names}


def flow_kinds(model: "Model", params: Params | None = None) -> list[str]:
    """The kind of each flow. An exit that mixes HIV with other causes counts as an HIV death."""
    other_causes = _other_causes(model, params)
    kinds = []
    for index, flow in enumerate(model.flows):
        if index in other_causes:
            kinds.append("other_death" if other_causes[index] is flow.rate else "hiv_death")
        else:
            kinds.append(flow.kind or _inferred(model, flow))
    return kinds


def select_flows(model: "Model", kind: Choice, labels: Mapping[str, Choice], params: Params | None = None) -> list[int]:
    """The flows of a kind that leave the chosen people. A birth is matched by the people whom it joins."""
    kinds = flow_kinds(model, params)
    wanted = as_values(kind)
    for name in wanted:
        if name not in (*KINDS, *kinds, EVERYONE):
            raise unknown("kind of flow", name, dict.fromkeys([*kinds, *KINDS]))
    people = set(model.select(**labels))
    chosen = []
    for index, flow in enumerate(model.flows):
        if (kinds[index] in wanted or EVERYONE in wanted) and (flow.source or flow.target) in people:
            chosen.append(index)
    return chosen


def total_rate(
    model: "Model", kind: Choice, labels: Mapping[str, Choice], params: Params | None = None, keep: Collection[str] = ()
) -> ca.SX:
    """The sum of the chosen flows, with each mixed exit divided between HIV and other causes."""
    wanted = set(as_values(kind))
    one_cause = len(wanted & _DEATHS) == 1
    other_causes = _other_causes(model, params, keep) if one_cause else {}
    total = ca.SX(0)
    for index in select_flows(model, list(wanted), labels, params):
        if index not in other_causes:
            total += model.flows[index].rate
    people = set(model.select(**labels))
    for index, other in other_causes.items():
        flow = model.flows[index]
        if flow.source in people:
            total += other if "other_death" in wanted else flow.rate - other
    return total


def _inferred(model: "Model", flow: Flow) -> str:
    roles = model.roles

    def enters(members: Sequence[str]) -> bool:
        return flow.target in members and flow.source not in members

    def leaves(members: Sequence[str]) -> bool:
        return flow.source in members and flow.target not in members

    if flow.infection:
        return "infection"
    if flow.source is None:
        return "birth"
    if flow.target is None:
        return "hiv_death" if model.compartments[flow.source].infected else "other_death"
    rules = {
        "art_start": enters(roles.on_art),
        "progression": enters(roles.aids),
        "art_dropout": leaves(roles.on_art),
        "diagnosis": enters(roles.diagnosed),
        "suppression": enters(roles.suppressed),
        "rebound": leaves(roles.suppressed),
        "prep_start": enters(roles.on_prep),
        "prep_stop": leaves(roles.on_prep),
    }
    return next((kind for kind, applies in rules.items() if applies), "transition")


def _other_causes(model: "Model", params: Params | None, keep: Collection[str] = ()) -> dict[int, ca.SX]:
    """For each unlabelled exit of infected people, the part that the declared mortality accounts for.

    That is the part that would vanish with the declared rates, but never more than those rates themselves remove:
    HIV mortality may be written as a multiple of them. An exit with no other part gives its own rate back.
    """
    exits: dict[str, list[int]] = {}
    for index, flow in enumerate(model.flows):
        if not flow.kind and flow.target is None and model.compartments[str(flow.source)].infected:
            exits.setdefault(str(flow.source), []).append(index)
    if not model.roles.mortality or not exits:
        return {}
    declared = ca.vertcat(*(model[name] for name in model.roles.mortality))
    indices = [index for group in exits.values() for index in group]
    written = ca.vertcat(*(model.flows[index].rate for index in indices))
    resolved = resolve(model, written, params, [*model.roles.mortality, *keep])
    vanishing = resolved - ca.substitute(resolved, declared, ca.SX.zeros(declared.shape))
    probe = Probe(model)
    found = {}
    for source, group in exits.items():
        rows = [indices.index(index) for index in group]
        used = [name for name in model.roles.mortality if ca.depends_on(resolved[rows], model[name])]
        most = sum((model[name] for name in used), ca.SX(0)) * model[source]
        size = probe(ca.sum1(vanishing[rows]))
        for index, row in zip(group, rows, strict=True):
            if size > probe(most) * (1 + _ROUNDING):
                found[index] = most * (probe(vanishing[row]) / size)
            elif abs(probe(resolved[row] - vanishing[row])) <= _ROUNDING * abs(probe(resolved[row])):
                found[index] = model.flows[index].rate
            else:
                found[index] = vanishing[row]
    return found
