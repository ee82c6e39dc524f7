"""The disease-free equilibrium, for many sets of parameters at once, and why a model may have none."""

from functools import cached_property

import casadi as ca
import numpy as np

from hivctl.analysis._field import VectorField, random_states
from hivctl.analysis._numerics import Rows, over_rows, pick, solve
from hivctl.dynamics import Flow

_MOST_STEPS = 300

# A population so many times its start that constant flows no longer count beside those in proportion to it.
_VAST = 2.0**40
# Rates of growth below this share of the fastest rate are rounding error.
_NO_GROWTH = 1e-9


class DiseaseFree:
    """Follows the uninfected compartments from the start with ever longer implicit Euler steps.

    Short steps keep to the rest point that the population really approaches; long ones are Newton's method.
    """

    def __init__(self, field: VectorField) -> None:
        self.field = field
        self.healthy = np.flatnonzero(~field.infected)
        self.u = pick(field.x, self.healthy)
        sick = pick(field.x, np.flatnonzero(field.infected))
        self.laws = field.laws_among(~field.infected)
        # With more totals fixed than when infection is present, where it settles depends on who was infected.
        self.is_family = len(self.laws.pivots) > len(field.laws.pivots)
        # A linear model of an outbreak infects nobody that it holds, and so may be empty without infection.
        exposed = {flow.source for flow in field.model.flows if flow.infection}
        self.needs_people = any(field.states[k] in exposed for k in self.healthy)
        self.start = pick(field.start_without_infection, self.healthy)
        self.rhs = ca.substitute(pick(field.rhs, self.healthy), sick, ca.SX.zeros(sick.shape))
        self.equations = self.laws.close(self.rhs, self.u - self.start)
        self._start = over_rows([field.p], [self.start])
        origin = ca.SX.sym("origin", len(self.healthy))
        anchored = self.laws.close(self.rhs, self.u - origin)
        self._linearised = over_rows([self.u, field.p, origin], [anchored], [ca.jacobian(anchored, self.u)])

    def states(self, values: np.ndarray) -> np.ndarray:
        """(row, state), with NaN in each row that has no disease-free state."""
        x = self.settled(values)
        gain, loss = self.field.flux(x, values)
        arrivals = np.nan_to_num(gain + loss)[:, self.field.infected].any(axis=1)
        x[arrivals | (~x.any(axis=1) & self.needs_people)] = np.nan
        return x

    def imports_infection(self, values: np.ndarray) -> bool:
        """Whether infected people arrive even when nobody is infected."""
        gain = self.field.flux(self.field.size * ~self.field.infected, values)[0]
        return bool((gain[self.field.infected] > 0).any())

    def slopes(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(row, state, parameter): how the disease-free state moves with each parameter."""
        field = self.field
        by_state, by_parameter = self._slopes(x, values)
        slopes = np.zeros((*x.shape, len(field.parameters)))
        slopes[:, self.healthy] = -solve(by_state, by_parameter)
        return slopes

    @cached_property
    def _slopes(self) -> Rows:
        return self.field.compile(matrices=[ca.jacobian(self.equations, by) for by in (self.u, self.field.p)])

    def settled(self, values: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
        """Where each row comes to rest, from the model's start or from `starts` of the uninfected states."""
        x = np.zeros((len(values), len(self.field.states)))
        if self.healthy.size:
            with np.errstate(all="ignore"):
                x[:, self.healthy] = self._relax(values, self._start(values)[0] if starts is None else starts)
        # What is left in a compartment that nothing feeds is rounding error.
        cleared = np.where(x < 1e-13 * x.max(axis=1, keepdims=True), 0, x)
        return np.where(self.field.flux(cleared, values)[0] > 0, x, cleared).clip(0)

    def _relax(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        u = starts.copy()
        first = u.max(axis=1)
        inertia = np.diag(~np.isin(np.arange(u.shape[1]), self.laws.pivots))
        fastest = np.abs(self._linearised(u, values, starts)[1] * inertia).max(axis=(1, 2))
        fastest = np.where(fastest > 0, fastest, 1.0)
        step = np.ones(len(u))
        result = np.full(u.shape, np.nan)
        live = np.arange(len(u))
        for _ in range(_MOST_STEPS):
            old = u[live]
            residual, jacobian = self._linearised(old, values[live], starts[live])
            change = solve(inertia * (fastest / step)[live, None, None] - jacobian, residual[..., None])[..., 0]
            new = old + change
            top = old.max(axis=1, keepdims=True)
            fine = ((new >= -1e-13 * top) & ((new <= 100 * top) | (top == 0))).all(axis=1)
            u[live[fine]] = new[fine]
            step[live] = np.minimum(step[live] * np.where(fine, 10, 0.2), 1e14)
            done = fine & (step[live] > 1e10) & (np.abs(change) <= 1e-10 * np.abs(new) + 1e-15 * top).all(axis=1)
            result[live[done]] = new[done]
            extinct = fine & (new.max(axis=1) < 1e-30 * first[live])
            result[live[extinct]] = 0
            live = live[~done & ~extinct & (step[live] > 1e-30)]
            if not live.size:
                break
        return result


def no_disease_free_state(disease_free: DiseaseFree, values: np.ndarray) -> str:
    """Why one set of values has none, and the remedy."""
    reason = _reason(disease_free, values)
    return f"Model {disease_free.field.model.name!r} has no disease-free state, and so no R0: {reason}"


def _reason(disease_free: DiseaseFree, values: np.ndarray) -> str:
    field = disease_free.field
    x = disease_free.settled(values[None])[0]
    gain, loss = field.flux(field.size * ~field.infected if np.isnan(x).any() else x, values)
    for verb, rates in (("enter", gain), ("leave", loss)):
        if (moving := np.nan_to_num(rates) * field.infected).any():
            return (
                f"people {verb} {field.states[moving.argmax()]!r} even when nobody is infected. "
                "To find R0, set that flow to zero."
            )
    if not np.isfinite(field.flux(field.size, values)).all():
        return "a rate is not a finite number. Look for a division by a parameter that is zero."
    if (emptied := _drained(field, values)) is not None:
        return f"people leave {emptied!r} even when it is empty. Multiply each rate that leaves it by its size."
    if np.isnan(x).any():
        return f"without infection its population never settles. {_why_unsettled(field, values)}"
    return f"without infection its population is or becomes empty. {_why_empty(field, values)}"


def _why_unsettled(field: VectorField, values: np.ndarray) -> str:
    growth = _growth(field, values)
    if growth > 0 and (remedy := _out_of_proportion(field, values)):
        return f"Births exceed deaths, so it grows for ever at a rate of {growth:.3g}. {remedy}"
    gain, loss = field.flux(field.size * ~field.infected, values)
    if (filling := (gain > 0) & (loss == 0)).any():
        return f"Nobody leaves {field.states[filling.argmax()]!r}. Give it a death rate above zero."
    return "It grows or cycles for ever. Give it deaths that can balance a constant number of births."


def _why_empty(field: VectorField, values: np.ndarray) -> str:
    births = [flow.source is None and flow.target in field.states for flow in field.model.flows]
    (rates,) = field.compile([field.rates])(field.size * ~field.infected, values)
    if not any(births):
        return "Give it recruitment, or start values and no deaths."
    if not (rates[births] > 0).any():
        return "Its recruitment is zero at these values. Give it some."
    growth = _growth(field, values)
    if growth < 0 and (remedy := _out_of_proportion(field, values)):
        return f"Deaths exceed births, so it shrinks for ever at a rate of {-growth:.3g}. {remedy}"
    return "Its births need people to be there already. Give it larger start values, or constant recruitment."


def _growth(field: VectorField, values: np.ndarray) -> float:
    """The exponential rate at which a vast population without infection grows."""
    healthy = ~field.infected
    (jacobian,) = field.jacobian(_VAST * field.size * healthy, values)
    block = np.nan_to_num(jacobian[np.ix_(healthy, healthy)])
    growth = np.linalg.eigvals(block).real.max(initial=-np.inf)
    return float(growth) if abs(growth) > _NO_GROWTH * np.abs(block).max(initial=0) else 0.0


def _out_of_proportion(field: VectorField, values: np.ndarray) -> str:
    """The remedy where only proportions could settle, but a flow stands in the way. Empty if none does."""
    evaluate = field.compile([field.rates])
    x = random_states(field.size, 1, decades=1)[0]
    (rates,) = evaluate(x, values)
    (scaled,) = evaluate(_VAST * x, values)
    differs = ~np.isclose(scaled / _VAST, rates, rtol=1e-9, atol=0) & field.stoichiometry.any(axis=0)
    if not differs.any():
        return ""
    flows = field.model.flows
    k = min(np.flatnonzero(differs), key=lambda k: not flows[k].infection)
    if abs(scaled[k]) / _VAST > abs(rates[k]):
        fault = "grows faster than the population, as mass action does. Divide its rate by model.N"
    else:
        fault = "does not keep up with the population. Put it in proportion to model.N"
    return (
        f"Its proportions would have an R0 if twice the people meant twice every flow, but {_describe(flows[k])} "
        f"{fault}, or let the population settle by making births a constant number, or equal to deaths."
    )


def _drained(field: VectorField, values: np.ndarray) -> str | None:
    """An uninfected compartment that loses people while it has none."""
    healthy = ~field.infected
    emptied = field.size * healthy * (1 - np.eye(len(healthy)))
    loses = (field.flux(emptied, values)[1].diagonal() > 0) & healthy
    return field.states[loses.argmax()] if loses.any() else None


def _describe(flow: Flow) -> str:
    if flow.source is None:
        return f"the flow into {flow.target!r}"
    if flow.target is None:
        return f"the flow out of {flow.source!r}"
    return f"the flow from {flow.source!r} to {flow.target!r}"
