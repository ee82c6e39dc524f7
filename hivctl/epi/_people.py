"""Some of a model's people, and what can be counted among them. Indicators' expressions are written in these terms."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import casadi as ca

from hivctl.dynamics import Flow, Params, age_band, parameters_in
from hivctl.epi._indicators import INDICATORS
from hivctl.epi._roles import total_rate
from hivctl.epi._strata import ADULTS, age_span

if TYPE_CHECKING:
    from hivctl.epi._model import Model

Labels = Mapping[str, str | Sequence[str]]


class People:
    """Those with some `labels`. Whatever the model does not have raises `LookupError`.

    Where a model has `children_with_hiv` beside its adults, they are counted only if `labels` has an age, or "all".
    `params` and `free` are what the model will be run with, which decides how a mixed exit divides between causes.
    """

    def __init__(
        self, model: "Model", labels: Labels | None = None, params: Params | None = None, free: Collection[str] = ()
    ) -> None:
        self.model = model
        self.labels = dict(labels or {})
        children = children_with_hiv(model)
        if children and "age" not in self.labels:
            young = {model.compartments[name].labels["age"] for name in children}
            self.labels["age"] = [band for band in model.dimensions["age"] if band not in young]
        self._children = set(children) & set(model.select(**self.labels)) if children else set()
        self._params = params
        self._free = free
        self._found: dict[str, ca.SX] = {}

    def __getitem__(self, indicator: str) -> ca.SX:
        if indicator not in self._found:
            if (expression := INDICATORS[indicator].expression) is None:
                raise LookupError(indicator)
            self._found[indicator] = expression(self)
        return self._found[indicator]

    def get(self, indicator: str) -> ca.SX | None:
        """An indicator among these people, or None if the model cannot express it."""
        try:
            return self[indicator]
        except LookupError:
            return None

    def among(self, **labels: str | Sequence[str]) -> "People":
        """Those of them who have further labels."""
        for dimension, strata in labels.items():
            if not {*([strata] if isinstance(strata, str) else strata)} <= {*self.model.dimensions.get(dimension, ())}:
                raise LookupError(dimension)
        return People(self.model, {**self.labels, **labels}, self._params, self._free)

    def count(self, role: str = "") -> ca.SX:
        """Everyone, or those with a role, such as "infected" or "on_art"."""
        if not role:
            if self._children:
                raise LookupError("uninfected children")
            return self.model.total(**self.labels) if self.labels else self.model.N
        self._require(role)
        return self.model.total(role=role, **self.labels)

    def rate(self, kind: str) -> ca.SX:
        """How many a year take the flows of a kind, such as "art_start"."""
        if not self.model.select_flows(kind):
            raise LookupError(kind)
        return total_rate(self.model, kind, self.labels, self._params, self._free)

    def hiv_deaths(self) -> ca.SX:
        """They can be told from other deaths by a declared mortality, or by their flows' kind."""
        self._require("infected")
        if not self.model.roles.mortality and all(flow.kind != "hiv_death" for flow in self.model.flows):
            raise LookupError("mortality")
        return total_rate(self.model, "hiv_death", self.labels, self._params, self._free)

    def first_infections(self) -> ca.SX:
        """A second strain in somebody who has HIV is no new infection."""
        self._require("infected")
        with_hiv = {name for name, compartment in self.model.compartments.items() if compartment.infected}
        return self._sum(flow for flow in self.model.flows if flow.infection and flow.source not in with_hiv)

    def diagnoses(self, *, late: bool = False) -> ca.SX:
        """Every way of coming to know one's status, be it a test or falling ill. A `late` one is with AIDS."""
        model = self.model
        roles = model.roles
        if roles.diagnosed:
            self._require("diagnosed")
            aware = set(model.select(role="diagnosed"))
            flows = [flow for flow in model.flows if flow.source not in (None, *aware) and flow.target in aware]
        else:
            rates = {*roles.diagnosis, roles.levers.get("testing")}
            moves = [f for f in model.flows if f.source and f.target and model.compartments[f.source].infected]
            flows = [f for f in moves if f.kind == "diagnosis" or rates & {*parameters_in(model, f.rate)}]
        if late:
            flows = [flow for flow in flows if {flow.source, flow.target} & {*roles.aids}]
        if not flows:
            raise LookupError("diagnosis")
        return self._sum(flows)

    @staticmethod
    def ratio(part: ca.SX, whole: ca.SX) -> ca.SX:
        """Zero, not NaN, where there is nobody."""
        return part / (whole + 1e-300)

    def _require(self, role: str) -> None:
        declared = role in ("infected", "uninfected") or getattr(self.model.roles, role)
        if not (declared and self.model.select(role="infected")):
            raise LookupError(role)
        if self._children and role != "infected" and not self._children & {*getattr(self.model.roles, role, ())}:
            raise LookupError(role)

    def _sum(self, flows: Iterable[Flow]) -> ca.SX:
        chosen = set(self.model.select(**self.labels))
        return sum((flow.rate for flow in flows if (flow.source or flow.target) in chosen), ca.SX(0))


def children_with_hiv(model: "Model") -> list[str]:
    """The compartments of those under 15, in a model that follows only the children who have HIV. Otherwise none."""
    first_adult_age, _ = age_span(ADULTS)
    ages = {name: model.compartments[name].labels.get("age", "") for name in model.people}
    young = {band for band in set(ages.values()) if (span := age_band(band)) and span[1] <= first_adult_age}
    children = [name for name, band in ages.items() if band in young]
    return children if all(model.compartments[name].infected for name in children) else []


def measures(
    model: "Model", labels: Labels, params: Params | None = None, free: Collection[str] = ()
) -> dict[str, ca.SX]:
    """Every indicator that the model can express, among the people with these labels."""
    people = People(model, labels, params, free)
    return {name: expression for name in INDICATORS if (expression := people.get(name)) is not None}
