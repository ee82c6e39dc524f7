"""A model of HIV: one whose parts have roles, from which its kinds of flow and its indicators follow."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import casadi as ca

from hivctl.base import InputError, unknown
from hivctl.dynamics import (
    Choice,
    CompartmentalModel,
    Params,
    Reference,
    Total,
    Value,
    checked_stratification,
    encode_model,
    restore_model,
    stratified,
)
from hivctl.epi._indicators import INDICATORS
from hivctl.epi._people import People
from hivctl.epi._roles import GROUPS, LEVERS, RATES, Roles, select_flows, total_rate

_CUMULATIVE = "cumulative_infections"


class Model(CompartmentalModel):
    """A compartmental model. Its methods return plain CasADi symbols, from which rates are written.

    `N` is everyone in the model and `t` is time. `model["name"]` gives any symbol or output back.

    Args:
        name: A short name, by which results refer to the model.
        title: A line that describes it.
        source: Where it comes from, such as a paper.
        time_unit: Such as "years", for figures. By default it is read from the units of the parameters.

    Example:
        >>> m = hc.Model("si")
        >>> beta = m.parameter("beta", 0.3)
        >>> S = m.compartment("S", 999)
        >>> I = m.compartment("I", 1, infected=True)
        >>> m.infection(S, I, beta * S * I / m.N)
        >>> m.flow(I, None, 0.1 * I)
    """

    roles: Roles

    def __init__(self, name: str = "model", *, title: str = "", source: str = "", time_unit: str = "") -> None:
        super().__init__(name, title=title, source=source, time_unit=time_unit)
        self.roles = Roles()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (encode_model(self),)

    def declare(self, **roles: Reference | Sequence[Reference]) -> None:
        """Say what the parts mean for HIV, so that the model can be fitted to a country and planned.

        Args:
            **roles: Compartments, one or a list: `on_art`, `suppressed` (of those on ART), `diagnosed` (those on
                ART count too), `on_prep`, `aids`, `high_risk`.
                Parameters, one or a list: `transmission`, `recruitment`, `mortality` (exit for reasons other than
                HIV), `progression`, `disruption`.
                Levers, one parameter each: `prep`, `testing`, `treatment`, `condoms`, and `adherence`, which is
                the rate of dropping out of treatment or failing it.
                For a model that is planned with programmes and has no levers: `diagnosis` and `linkage`, the rates
                of diagnosis and of starting ART, and `prep_users`, the number of people on PrEP.
                For a model of mothers and children: `births`, the number of children born in a year.
        """
        for role, given in roles.items():
            if role not in (*GROUPS, *RATES, *LEVERS):
                raise unknown("role", role, (*GROUPS, *RATES, *LEVERS))
            references = given if isinstance(given, list | tuple) else [given]
            if role in GROUPS:
                names = tuple(name for reference in references for name in self._members(reference))
            else:
                names = tuple(self._name("parameter", reference) for reference in references)
            if role in LEVERS and len(names) != 1:
                raise InputError(f"The {role} lever must be one parameter, not {len(names)}.")
            change: Any = {"levers": {**self.roles.levers, role: names[0]}} if role in LEVERS else {role: names}
            self.roles = replace(self.roles, **change)

    def select_flows(self, kind: Choice, **labels: Choice) -> list[int]:
        """Pick flows.

        Args:
            kind: A kind of flow, a list of them, or "all".
            **labels: The people whom the flows leave, as for `select`. A birth is matched by those whom it joins.

        Returns:
            Their positions in `flows`.
        """
        return select_flows(self, kind, labels)

    def rate(self, kind: Choice, **labels: Choice) -> ca.SX:
        """Add up flows, as in ``m.rate("infection", sex="female")``.

        Args:
            kind: A kind of flow, as for `select_flows`.
            **labels: The people whom the flows leave, as for `select`.

        Returns:
            How many people they move per unit time.
        """
        return total_rate(self, kind, labels)

    def stratify(
        self,
        dimension: str,
        strata: Sequence[str],
        *,
        shares: Sequence[float | ca.SX] | None = None,
        values: Mapping[str, Sequence[Value]] | None = None,
        mixing: Sequence[Sequence[float | ca.SX]] | None = None,
        ageing: Sequence[Value] | None = None,
        moves: Mapping[tuple[str, str], Value] | None = None,
        only: Mapping[str, Choice] | Sequence[Reference] | None = None,
        others: str | None = None,
    ) -> Self:
        """Split people by age, sex or anything else. With no differences between strata, no total changes.

        Compartment `I` becomes `I_young` and `I_old`, and `I` itself an output that adds them up.

        Args:
            dimension: What people are split by, such as "age".
            strata: The names of its strata. Bands such as "15-24" and "50+" can later be selected by range.
            shares: How start values and newcomers are divided. They add up to 1, and are equal by default.
            values: For some parameters, a value in each stratum: `gamma` becomes `gamma_young` and `gamma_old`.
                A flow takes the value of the stratum that it leaves. A parameter with a role also keeps its own
                name, as the largest of its values, and setting that scales them all.
            mixing: The hazard of infection in stratum i is the sum over j of ``mixing[i][j]`` times the hazard
                that the people of stratum j alone would give. By default, everyone mixes at random.
            ageing: The rate of moving on from each stratum but the last. Births then enter the first.
            moves: Other rates of moving, as in ``{("low", "high"): 0.01, ("high", "low"): 0.2}``.
            only: The people who are split: labels as for `select`, or a list of compartments. By default, all.
            others: A label in this dimension for the people who are not split.

        Returns:
            A new model, with the same roles. This one is unchanged.

        Example:
            >>> s = m.stratify("age", ["young", "old"], shares=[0.6, 0.4], mixing=[[2, 1], [1, 3]], ageing=[1 / 15])
            >>> young_ill = s.output("young_ill", s.total("I", age="young"))
        """
        plan = checked_stratification(self, dimension, strata, shares, values, mixing, ageing, moves, only, others)
        return stratified(self, plan)

    def _members(self, reference: Any) -> list[str]:
        """A compartment, or by its earlier name all those that it was split into."""
        if isinstance(reference, str) and reference not in self.compartments:
            return self.select(reference)
        return [self._name("compartment", reference)]

    def _derived_output(self, name: str, params: Params | None, free: Collection[str]) -> ca.SX | Total | None:
        people = People(self, {}, params, free)
        if name == _CUMULATIVE:
            rate = people.get("new_infections")
            return None if rate is None else Total(rate)
        return people.get(name) if name in INDICATORS else super()._derived_output(name, params, free)

    def _derived_names(self) -> list[str]:
        return [*super()._derived_names(), *INDICATORS, _CUMULATIVE]

    def _meaning_and_unit(self, name: str) -> tuple[str, str]:
        meaning, unit = super()._meaning_and_unit(name)
        if meaning or name in self.parameters or name in self.compartments:
            return meaning, unit
        if name in INDICATORS:
            return INDICATORS[name].label, unit
        return "force of infection" if name == "foi" else "", unit


def derived_outputs(model: Model, params: Params | None = None, free: Collection[str] = ()) -> dict[str, ca.SX | Total]:
    """Every quantity that follows from the model's flows and roles. Its own names take precedence over these."""
    found = {name: model._derived_output(name, params, free) for name in model._derived_names()}
    return {name: output for name, output in found.items() if output is not None}


def decode_model(data: dict[str, Any]) -> tuple[Model, dict[str, Value]]:
    """The inverse of `encode_model`: a model, and the `params` that were stored with it."""
    try:
        model, params = restore_model(Model, data)
        model.declare(**data["roles"])
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"The stored model is damaged ({error!r}). Restore it, or repeat the run.") from None
    return model, params


def _unpickled(data: dict[str, Any]) -> Model:
    return decode_model(data)[0]
