"""The effective reproduction number: infections caused by one case, were everything to stay as it is now."""

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.analysis._field import (
    check_epidemic,
    coupled_states,
    is_homogeneous,
    population_growth,
    random_states,
    transmitting,
)
from hivctl.analysis._numerics import TRACE, batches, one_thread, over_rows, pattern, pick, with_progress
from hivctl.analysis._reproduction import spectral_radius
from hivctl.dynamics import Params, System, as_numbers, ensemble, simulate
from hivctl.epi import Model

# Each squaring costs the cube of the compartments that new infections enter, so there are fewer where those are many.
# With the further steps the power is then 2,048, and the error about 0.02% of R + 1, where two strains nearly tie.
_SQUARINGS = 14
_SQUARINGS_IF_MANY = 8
_FEW_ENTRIES = 6
_FURTHER_STEPS = 3
# Runs need be no more accurate than this to give an interval over draws.
_TOLERANCE = 1e-4


@one_thread()
def next_generation(system: System) -> tuple[ca.SX, ca.SX]:
    """F and V at any state, as expressions of the system's x, t and p.

    They hold rates per infected person, so F - V times the infected gives their rate of change, and the
    spectral radius of F V^-1 is R0 at the disease-free state and 1 at an endemic one.
    """
    model = system.model
    check_epidemic(model)
    coupled = coupled_states(system)
    sick = [system.states[k] for k in coupled if model.compartments[system.states[k]].infected]
    new = ca.SX(len(sick), len(sick))
    transfers = ca.SX(len(sick), len(sick))
    for flow, rate in zip(model.flows, ca.vertsplit(system.rates), strict=True):
        if flow.source in sick:
            source = sick.index(flow.source)
            per_head = _per_head(rate, model[flow.source])
            transfers[source, source] += per_head
            if flow.target in sick and not flow.infection:
                transfers[sick.index(flow.target), source] -= per_head
        if flow.target in sick and (flow.infection or flow.source not in sick):
            causes = [k for k, name in enumerate(sick) if name != flow.source]
            row = _per_head(rate, ca.vertcat(*(model[sick[k]] for k in causes)))
            if flow.infection:
                new[sick.index(flow.target), causes] += row
            else:
                transfers[sick.index(flow.target), causes] -= row
    plausible = np.clip(random_states(np.full(len(system.free), 0.5), 1, 0.5)[0], *system.limits())
    if is_homogeneous(system, coupled, plausible, max(system.breaks(-np.inf, np.inf), default=0.0)):
        transfers += ca.SX.eye(len(sick)) * population_growth(system, coupled, pick(system.rhs, coupled))
    carriers = transmitting(new, transfers).tolist()
    return ca.sparsify(new[carriers, carriers]), ca.sparsify(transfers[carriers, carriers])


def effective_number(system: System) -> ca.SX:
    """The effective reproduction number as one smooth expression of x, t and p, for use in a constraint."""
    new, transfers = next_generation(system)
    entered = np.flatnonzero(pattern(new).any(axis=1)).tolist()
    if not entered:
        return ca.SX(0)
    generation = _generation(new, transfers, entered)
    if len(entered) == 1:
        return generation
    # A high power of K + I points along K's leading eigenvectors, even if K alternates as host and vector do.
    power = generation + ca.SX.eye(len(entered))
    for _ in range(_SQUARINGS if len(entered) <= _FEW_ENTRIES else _SQUARINGS_IF_MANY):
        power = power @ power
        power /= ca.sum1(ca.sum2(power))
    left = ca.sum1(power)
    right = ca.sum2(power)
    for _ in range(_FURTHER_STEPS):
        left = left @ power
        right = power @ right
    return left @ (generation @ right) / (left @ right)


def _generation(new: ca.SX, transfers: ca.SX, entered: list[int]) -> ca.SX:
    """F V^-1 among the compartments that new infections enter.

    It is what is left of [[V, I], [-F, 0]] once V is eliminated. V needs no pivoting, so the order can be the one
    that keeps the expression shortest.
    """
    count = transfers.shape[0]
    whole = ca.blockcat(transfers, ca.SX.eye(count)[:, entered], -new[entered, :], ca.SX(len(entered), len(entered)))
    for remaining in range(count, 0, -1):
        filled = pattern(whole)
        pivot = int((filled.sum(axis=0) * filled.sum(axis=1))[:remaining].argmin())
        others = [k for k in range(whole.shape[0]) if k != pivot]
        whole = whole[others, others] - whole[others, pivot] / whole[pivot, pivot] @ whole[pivot, others]
    return whole


@one_thread()
def effective_numbers(system: System, states: ArrayLike, times: ArrayLike, values: ArrayLike = ()) -> np.ndarray:
    """The effective reproduction number for states (..., state), times (...) and free values (..., name).

    The leading axes broadcast: states (draw, time, state) go with times (time) and values (draw, 1, name).
    """
    evaluate = over_rows([system.x, system.t, system.p], matrices=next_generation(system))
    arrays = [
        np.maximum(as_numbers("states", states, gaps=True), TRACE),
        as_numbers("times", times)[..., None],
        as_numbers("values", values),
    ]
    lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    count = int(np.prod(lead))
    arrays = [np.broadcast_to(array, (*lead, array.shape[-1])).reshape(count, array.shape[-1]) for array in arrays]
    found = []
    for rows in with_progress("The effective reproduction number", batches(count, len(system.states))):
        found.append(spectral_radius(*evaluate(*(array[rows] for array in arrays))))
    return np.concatenate(found).reshape(lead)


def along_runs(
    model: Model, params: Params, draws: pd.DataFrame | None, until: float | None, start: float, times: ArrayLike | None
) -> pd.DataFrame:
    """The effective reproduction number, with a column for each time and a row for each draw, or for the one run."""
    names = list(model.compartments)
    if draws is None:
        table = simulate(model, until, params, start=start, times=times).table
        return pd.DataFrame([effective_numbers(System(model, params), table[names], table.index)], columns=table.index)
    fixed = {name: value for name, value in params.items() if name not in draws}
    runs = ensemble(model, draws, until, names, fixed, start=start, times=times, tolerance=_TOLERANCE)
    states = np.stack([runs[name].to_numpy() for name in names], axis=-1)
    index = runs["time"].to_index()
    numbers = effective_numbers(System(model, params, list(draws)), states, index, draws.to_numpy()[:, None])
    return pd.DataFrame(numbers, columns=index)


def _per_head(rate: ca.SX, people: ca.SX) -> ca.SX:
    """A row c with rate = c @ people, for a rate that is zero without them.

    The plain derivative would not do: that of beta S I / N also counts what I adds to N.
    """

    def vanishes(part: ca.SX) -> bool:
        return ca.substitute(part, people, ca.SX.zeros(people.shape)).is_zero()

    def split(part: ca.SX) -> ca.SX:
        slope = ca.jacobian(part, people)
        if not ca.depends_on(slope, people):
            return slope
        a = part.dep(0)
        b = part.dep(part.n_dep() - 1)
        if part.op() == ca.OP_MUL and (vanishes(a) or vanishes(b)):
            return split(a) * b if vanishes(a) else a * split(b)
        if part.op() == ca.OP_DIV and vanishes(a):
            return split(a) / b
        if part.op() in (ca.OP_ADD, ca.OP_SUB) and vanishes(a) and vanishes(b):
            return split(a) + split(b) if part.op() == ca.OP_ADD else split(a) - split(b)
        if part.op() in (ca.OP_NEG, ca.OP_TWICE):
            return split(a) * (-1 if part.op() == ca.OP_NEG else 2)
        # Otherwise the rate is shared among the people as its slopes are at the outset.
        onset = ca.substitute(slope, people, ca.SX.ones(people.shape) * TRACE)
        linear = onset @ people
        return onset * ca.if_else(ca.fabs(linear) > 1e-12, part / linear, 1)

    return split(rate)
