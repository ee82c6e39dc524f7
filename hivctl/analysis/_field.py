"""A model as the autonomous vector field that the analysis works on, with its conserved totals and scaling."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import casadi as ca
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.analysis._numerics import Rows, batches, over_rows, pattern, pick, reachable
from hivctl.base import InputError, check_number, unknown
from hivctl.dynamics import CompartmentalModel, Curve, Params, System
from hivctl.epi import Model

Ranges = Mapping[str, tuple[float, float]]

# Times from here on are taken to be calendar years.
_FIRST_YEAR = 1900
# How much later to look for a change in the rates. None is round, so no season can hide between them.
_LATER = np.geomspace(1.1e-3, 1.1e4, 400)
# Shares of a period at which a model's structure is examined.
_PHASES = (np.arange(9) + 0.37) / 9


def name_of(parameter: str | ca.SX) -> str:
    """A parameter's name, given that or its symbol."""
    if not isinstance(parameter, str) and not (isinstance(parameter, ca.SX) and parameter.is_symbolic()):
        raise InputError(f"Expected the name of a parameter, not {parameter!r}.")
    return str(parameter)


def check_range(name: str, span: tuple[float, float]) -> tuple[float, float]:
    """`span` as two finite numbers in increasing order."""
    if not isinstance(span, Sequence | np.ndarray) or len(span) != 2:
        raise InputError(f"The range of {name!r} must be a pair (lowest, highest), not {span!r}.")
    lower, upper = (check_number(f"Each end of the range of {name!r}", end) for end in span)
    if lower >= upper:
        raise InputError(f"The range of {name!r} must run from low to high, not from {lower:g} to {upper:g}.")
    return lower, upper


def final_year(model: Model, params: Params | None, free: Sequence[str] = ()) -> float | None:
    """For a model whose curves run in calendar years, the year after which no rate changes. Otherwise None."""
    system = System(model, params, free)
    values = [system.params.get(name, p.value) for name, p in model.parameters.items() if name not in free]
    knots = [time for value in values if isinstance(value, Curve) for time in value.times]
    if not knots or any(isinstance(time, str) or time < _FIRST_YEAR for time in knots):
        return None
    last = float(max(knots))
    return None if changes_after(system, last) else last


def changes_after(system: System, time: float) -> bool:
    """Whether the rates of the epidemic at any later time differ from those at this one."""
    rates = _rates_in_time(system)(time + np.append(0, _LATER)[:, None], np.full(len(system.free), 0.5))
    return not np.allclose(rates, rates[0], rtol=1e-12, atol=0)


def repeats(system: System, start: float, period: float, values: np.ndarray) -> np.ndarray:
    """For each row of values, whether the epidemic's rates in later periods are those of the one from `start`."""
    phases = (np.arange(1, 41) * 5**0.5) % 1
    times = start + period * (phases + np.array([[0], [1], [7], [100]]))
    evaluate = _rates_in_time(system)
    found = []
    for rows in batches(len(values), int((times.size * len(system.model.flows)) ** 0.5)):
        rates = evaluate(times[..., None, None], values[rows])
        found.append((np.abs(rates - rates[0]) <= 1e-6 * np.abs(rates[0]).max(axis=0)).all(axis=(0, 1, 3)))
    return np.concatenate(found)


def _rates_in_time(system: System) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """(t, p) to the rates of the flows that affect the epidemic, at one arbitrary state."""
    affecting = np.flatnonzero(stoichiometry(system.model)[coupled_states(system)].any(axis=0))
    evaluate = over_rows([system.x, system.t, system.p], [pick(system.rates, affecting)])
    x = random_states(np.ones(len(system.states)), 1)[0]
    return lambda times, values: evaluate(x, times, values)[0]


def parameter_values(
    model: Model, params: Params | None, draws: pd.DataFrame, at: float | None, freeze: bool = True
) -> pd.DataFrame:
    """The draws, with a further column for each parameter that is a number or is frozen into one at time `at`.

    A parameter written in terms of other parameters or of the state gets no column, and keeps its formula. Unless
    `freeze`, so does one that changes in time.
    """
    system = System(model, params, list(draws))
    for name, lower, upper in zip(draws, *system.limits(), strict=True):
        for extreme in (draws[name].min(), draws[name].max()):
            check_number(f"Parameter {name!r}", extreme, lower, upper)
    if freeze and at is None and ca.depends_on(system.rhs, system.t):
        moving = [name for name in model.parameters if ca.depends_on(system.substitute(model[name]), system.t)]
        raise InputError(
            f"{f'Parameter {moving[0]!r}' if moving else 'A rate'} changes in time, and R0 and equilibria need "
            "constant rates. Give it a number, or freeze the model at one time with at= (--at). "
            "If the rates repeat, give their period with period= (--period)."
        )

    def stands_alone(name: str) -> bool:
        value = system.params.get(name, model.parameters[name].value)
        if not freeze and ca.depends_on(system.substitute(model[name]), system.t):
            return False
        if isinstance(value, Curve):
            return not any(knot in model.parameters for knot in value.names)
        return not isinstance(value, ca.SX) or all(ca.is_equal(symbol, model.t) for symbol in ca.symvar(value))

    names = [name for name in model.parameters if name in draws or stands_alone(name)]
    formulas = system.substitute(ca.vertcat(ca.SX(0, 1), *(model[name] for name in names)))
    time = np.array([0.0 if at is None else check_number("at", at)])
    (values,) = over_rows([system.t, system.p], [formulas])(time, draws.to_numpy(dtype=float))
    others = draws.drop(columns=names, errors="ignore").reset_index(drop=True)
    return pd.concat([pd.DataFrame(values, columns=names), others], axis=1)


@dataclass(frozen=True)
class ConservationLaws:
    """`weights @ x` never changes. Law k has weight 1 on state `pivots[k]`, where the others have 0."""

    weights: np.ndarray
    pivots: np.ndarray

    def restrict(self, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian among states that share their totals, which lacks the zero eigenvalue of each law."""
        if not len(self.pivots):
            return jacobian
        free = np.setdiff1d(np.arange(self.weights.shape[1]), self.pivots)
        return jacobian[np.ix_(free, free)] - jacobian[np.ix_(free, self.pivots)] @ self.weights[:, free]

    def close(self, rhs: ca.SX, offset: ca.SX) -> ca.SX:
        """Equations for a rest point: each pivot's, which is redundant, gives way to its law."""
        rows = ca.vertsplit(rhs) if rhs.numel() else []
        for weights, pivot in zip(self.weights, self.pivots, strict=True):
            rows[pivot] = -ca.dot(ca.SX(ca.DM(weights)), offset)
        return ca.vertcat(ca.SX(0, 1), *rows)


class VectorField:
    """x' = rhs(x, p), where x leaves out compartments that only count and p holds the columns of `values`.

    If `proportions`, x sums to 1 and growth of the whole population dilutes each compartment. The structure
    found (conserved totals, proportions) is that which holds for all rows of `values`.

    Time is frozen `at` one moment. With a `period`, it runs on from there, and is the last element of p.
    """

    def __init__(
        self, model: Model, params: Params | None, values: pd.DataFrame, at: float | None, period: float | None = None
    ) -> None:
        self.system = system = System(model, params, list(values))
        check_epidemic(model)
        self.model = model
        self.p = system.p
        self.parameters = list(values)
        self.at = at
        self.period = period
        self.values = values.to_numpy(dtype=float)
        self.typical = self.values[np.linspace(0, len(values) - 1, min(len(values), 9)).astype(int)]
        times = np.array([at or 0.0])
        median = np.median(self.values, axis=0)
        if period is not None:
            edges = self.pieces(self.values[0])
            times = np.concatenate([(edges[:-1] + edges[1:]) / 2, edges[0] + period * _PHASES])
            self.p = ca.vertcat(system.p, system.t)
            self.parameters.append("time")
            self.values = np.column_stack([self.values, np.full(len(values), edges[0])])
            self.typical = np.column_stack([np.resize(self.typical, (len(times), len(median))), times])
        coupled = coupled_states(system)
        self.x = pick(system.x, coupled)
        self.states = [system.states[k] for k in coupled]
        self.infected = np.array([model.compartments[name].infected for name in self.states])
        self.people = np.array([not model.compartments[name].counter for name in self.states])
        self.proportions = is_homogeneous(system, coupled, median, times)

        self.stoichiometry = stoichiometry(model)[coupled]
        self.rates = self.freeze(system.rates)
        self.rhs = self.freeze(pick(system.rhs, coupled))
        self.growth = ca.SX(0)
        self.start = self.freeze(pick(system.x0, coupled))
        self.start_without_infection = self.freeze(pick(before_infection(model, system.x0), coupled))
        if self.proportions:
            self.growth = population_growth(system, coupled, self.rhs)
            self.rhs -= self.growth * self.x
            self.start = _shares(self.start, ~self.infected)
            self.start_without_infection = _shares(self.start_without_infection, ~self.infected)
        self.gain, self.loss = self._gain_and_loss()

    @classmethod
    def of(
        cls,
        model: Model,
        params: Params | None,
        at: float | None,
        draws: pd.DataFrame | None = None,
        period: float | None = None,
    ) -> Self:
        """The field for one set of values, or for each row of `draws`."""
        draws = pd.DataFrame(index=[0]) if draws is None else draws
        return cls(model, params, parameter_values(model, params, draws, at, freeze=period is None), at, period)

    @classmethod
    def over(
        cls, model: Model, params: Params | None, at: float | None, ranges: Ranges, period: float | None = None
    ) -> Self:
        """The field across ranges of some parameters."""
        spans = {name: np.linspace(*check_range(name, span), 9) for name, span in ranges.items()}
        return cls.of(model, params, at, pd.DataFrame(spans), period)

    def pieces(self, values: np.ndarray) -> np.ndarray:
        """For one set of values: the ends of the period, and the times between at which a rate jumps or has a kink."""
        start = self.at or 0.0
        end = start + (self.period or 0.0)
        fixed = self.system.params | dict(zip(self.system.free, map(float, values), strict=False))
        return np.concatenate([[start], System(self.model, fixed).breaks(start, end), [end]])

    def rows(self, varied: Mapping[str, ArrayLike]) -> np.ndarray:
        """Rows of values in which some parameters vary, and the rest are as in the first row."""
        columns = np.column_stack([np.ravel(column) for column in varied.values()])
        values = np.tile(self.values[0], (len(columns), 1))
        values[:, [self.parameters.index(name) for name in varied]] = columns
        return values

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The last axis by name, for the model's own parameters: start values and knots are left out."""
        return {name: values[..., k] for k, name in enumerate(self.parameters) if name in self.model.parameters}

    def value_of(self, name: str) -> float:
        """A parameter's value in the first row, even if it is a formula of others."""
        if name not in self.model.parameters:
            raise unknown("parameter", name, self.model.parameters)
        formula = self.freeze(self.system.substitute(self.model[name]))
        if ca.depends_on(formula, self.system.x):
            raise InputError(f"Parameter {name!r} depends on the state, so has no one value. Give it a number.")
        if ca.depends_on(formula, self.system.t):
            raise InputError(f"Parameter {name!r} changes in time, so has no one value. Name one of its constants.")
        return float(over_rows([self.p], [formula])(self.values[0])[0][0])

    def prevalence(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """At each state: the model's own output of that name, or else the infected share of everyone."""
        return np.nan_to_num(self._prevalence(x, values)[0][..., 0])

    def prevalence_slopes(self, x: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """Its derivatives by the states and by the parameters."""
        return self.compile([ca.gradient(self._prevalence_formula, by) for by in (self.x, self.p)])(x, values)

    @cached_property
    def prevalence_is_share(self) -> bool:
        """False where the model's own prevalence is a percentage, say, or a number of people."""
        x = random_states(self.size, 200, 6)
        return bool(self.prevalence(x, self.values[0]).max() <= 1 + 1e-9)

    @cached_property
    def _prevalence(self) -> Rows:
        return self.compile([self._prevalence_formula])

    @cached_property
    def _prevalence_formula(self) -> ca.SX:
        system = self.system
        if not has_own_prevalence(system):
            infected, everyone = (ca.sum1(pick(self.x, np.flatnonzero(mask))) for mask in (self.infected, self.people))
            return infected / (everyone + 1e-300)
        others = pick(system.x, [k for k, name in enumerate(system.states) if name not in self.states])
        return self.freeze(ca.substitute(system.express("prevalence"), others, ca.SX.zeros(others.shape)))

    def sinks(self) -> list[str]:
        """Compartments that fill and never drain."""
        gain, loss = self.flux(self.size, self.values[0])
        return [name for name, stuck in zip(self.states, (gain > 0) & (loss == 0), strict=True) if stuck]

    def freeze(self, expression: ca.SX) -> ca.SX:
        """An expression of the system's x, t and p, at this field's time."""
        if self.period is not None:
            return expression
        return ca.substitute(expression, self.system.t, ca.SX(self.at or 0.0))

    def compile(self, vectors: Sequence[ca.SX] = (), matrices: Sequence[ca.SX] = ()) -> Rows:
        """Expressions as a function of x and p."""
        return over_rows([self.x, self.p], vectors, matrices)

    @cached_property
    def flux(self) -> Rows:
        """(x, p) to what each state gains and loses in unit time."""
        return self.compile([self.gain, self.loss])

    @cached_property
    def jacobian(self) -> Rows:
        """(x, p) to the Jacobian."""
        return self.compile(matrices=[ca.jacobian(self.rhs, self.x)])

    @cached_property
    def size(self) -> np.ndarray:
        """A rough scale for each state, from the start values."""
        (start,) = over_rows([self.p], [self.start])(self.typical[0])
        for name, value in zip(self.states, start, strict=True):
            check_number(f"The start value of {name!r}", value, 0)
        return np.where((start > 0) & ~self.infected, start, start.sum() or 1.0)

    @cached_property
    def same_population(self) -> np.ndarray:
        """Whether flows join state i to state j. Hosts and vectors are separate populations."""
        return reachable(np.abs(self.stoichiometry) @ np.abs(self.stoichiometry).T > 0)

    @cached_property
    def laws(self) -> ConservationLaws:
        """The totals that never change."""
        return self.laws_among(np.ones(len(self.states), dtype=bool))

    def laws_among(self, occupied: np.ndarray) -> ConservationLaws:
        """The totals of the occupied states that never change while the others are empty."""
        x = random_states(self.size, 3 * len(self.states) + 20) * occupied
        gain, loss = self.flux(x, np.resize(self.typical, (len(x), len(self.parameters))))
        return find_laws((gain - loss)[:, occupied], (gain + loss)[:, occupied])

    def _gain_and_loss(self) -> tuple[ca.SX, ca.SX]:
        """Both are never negative: a flow whose rate is below zero counts as running the other way."""
        arrives, leaves = (ca.sparsify(ca.DM((self.stoichiometry == sign).astype(float))) for sign in (1, -1))
        forward = ca.fmax(self.rates, 0)
        backward = ca.fmax(-self.rates, 0)
        gain = arrives @ forward + leaves @ backward + ca.fmax(-self.growth, 0) * self.x
        loss = leaves @ forward + arrives @ backward + ca.fmax(self.growth, 0) * self.x
        return gain, loss


def _shares(state: ca.SX, fallback: np.ndarray) -> ca.SX:
    total = ca.sum1(state)
    return ca.if_else(total > 0, state / total, ca.DM(fallback / max(fallback.sum(), 1)))


def find_laws(rhs: np.ndarray, gross: np.ndarray) -> ConservationLaws:
    """The linear conservation laws, from rates of change and gross flows (sample, state) at scattered states."""
    usable = np.isfinite(rhs).all(axis=1)
    if not rhs.shape[1] or usable.sum() < rhs.shape[1]:
        return ConservationLaws(np.empty((0, rhs.shape[1])), np.empty(0, dtype=int))
    rhs = rhs[usable]
    gross = gross[usable]
    size = np.where(gross.any(axis=0), gross.mean(axis=0), 1.0)
    _, singular, directions = np.linalg.svd(rhs / size / ((gross / size).max(axis=1, keepdims=True) + 1e-300))
    laws = directions[singular < 1e-12]
    pivots = []
    for k, law in enumerate(laws):
        pivots.append(int(np.abs(law).argmax()))
        law /= law[pivots[k]]
        others = np.arange(len(laws)) != k
        laws[others] -= np.outer(laws[others, pivots[k]], law)
    weights = np.where(np.abs(laws) < 1e-11, 0, laws) / size * size[pivots, None]
    whole = np.abs(weights - weights.round()) < 1e-6
    whole &= (weights.round() != 0) | (np.abs(laws) < 1e-6)
    return ConservationLaws(np.where(whole, weights.round(), weights), np.array(pivots, dtype=int))


def random_states(size: np.ndarray, count: int, decades: float = 3, seed: int = 0) -> np.ndarray:
    """Positive states spread over some decades below `size`. They are the same on every run."""
    return size * 10 ** np.random.default_rng(seed).uniform(-decades, 0, (count, np.shape(size)[-1]))


def stoichiometry(model: CompartmentalModel) -> np.ndarray:
    """(compartment, flow): 1 where the flow arrives and -1 where it leaves."""
    rows = {name: k for k, name in enumerate(model.compartments)}
    moves = np.zeros((len(rows), len(model.flows)))
    for k, flow in enumerate(model.flows):
        if flow.source is not None:
            moves[rows[flow.source], k] = -1
        if flow.target is not None:
            moves[rows[flow.target], k] = 1
    return moves


def has_own_prevalence(system: System) -> bool:
    """Whether the model defines it. A constant of that name, such as a start value, is no definition."""
    return "prevalence" in system.model and ca.depends_on(system.express("prevalence"), system.x)


def check_epidemic(model: CompartmentalModel) -> None:
    """Refuse a model in which nothing is marked as infection."""
    if not any(compartment.infected for compartment in model.compartments.values()):
        raise InputError(
            f"Model {model.name!r} has no infected compartment, so it has no R0. Mark them with infected=True."
        )
    if not any(flow.infection for flow in model.flows):
        raise InputError(
            f"Model {model.name!r} has no flow of new infections, so it has no R0. Write those with model.infection."
        )


def coupled_states(system: System) -> np.ndarray:
    """The states that affect the epidemic. The rest only count: deaths so far, say, or cases so far."""
    model = system.model
    affects = reachable(pattern(ca.jacobian(system.rhs, system.x)).T)
    ends = {flow.source for flow in model.flows}
    ends |= {flow.target for flow in model.flows if flow.infection and flow.source}
    return np.flatnonzero(affects[:, [name in ends for name in system.states]].any(axis=1))


def transmitting(new: ca.SX, transfers: ca.SX) -> np.ndarray:
    """Given F and V over all infected states, those from which a new infection can ever follow."""
    infects = pattern(new).any(axis=0)
    found = np.flatnonzero(reachable(pattern(transfers).T)[:, infects].any(axis=1))
    return found if found.size else np.flatnonzero(pattern(transfers).diagonal())


def is_homogeneous(system: System, coupled: np.ndarray, values: np.ndarray, times: ArrayLike) -> bool:
    """Whether twice the people means twice every flow, births included, with no fixed total.

    Such a population has no natural size, so only its proportions can come to rest. It must have births without
    infection: a linear model of the infected alone describes an outbreak, and not a population.
    """
    model = system.model
    names = [system.states[k] for k in coupled]
    births = [k for k, flow in enumerate(model.flows) if flow.source is None and flow.target in names]
    evaluate = over_rows([system.x, system.t, system.p], [pick(system.rhs, coupled), system.rates])
    x = random_states(np.ones(len(system.states)), 8, 1)
    t = np.reshape(times, (-1, 1, 1))
    uninfected = [not model.compartments[name].infected for name in system.states]
    if not (evaluate(x * uninfected, t, values)[1][..., births] > 0).any():
        return False
    rhs, rates = evaluate(x, t, values)
    noise = 1e-11 * np.abs(rates).sum(axis=-1, keepdims=True)
    if not all((np.abs(evaluate(k * x, t, values)[0] / k - rhs) <= noise).all() for k in (2.0**-20, 2.0**40)):
        return False
    # Births that equal deaths only because two parameters happen to be equal do not fix the total.
    nudged = evaluate(x, t, random_states(values, 8, 0.01))[0]
    return bool((np.abs(nudged.sum(axis=-1, keepdims=True)) > noise).any())


def population_growth(system: System, coupled: np.ndarray, rhs: ca.SX) -> ca.SX:
    """The rate of growth per head of the people among the coupled states, whose rates of change are `rhs`."""
    people = np.flatnonzero([not system.model.compartments[system.states[k]].counter for k in coupled])
    return ca.sum1(pick(rhs, people)) / ca.sum1(pick(system.x, coupled[people]))


def before_infection(model: Model, start: ca.SX) -> ca.SX:
    """The start, with everyone who is or has been infected put back among those whom they came from."""
    names = list(model.compartments)
    flows = model.flows
    exposed = {flow.source for flow in flows if flow.infection}
    emptied = {name for name in names if model.compartments[name].infected}
    exposed -= emptied
    sources: dict[str | None, set[str | None]] = {}
    for flow in flows:
        sources.setdefault(flow.target, set()).add(flow.source)
    # Then those who can only have come from the infected, such as the recovered.
    while later := {name for name in set(names) - exposed - emptied if sources.get(name, {None}) <= emptied}:
        emptied |= later
    links = np.zeros((len(names), len(names)), dtype=bool)
    for flow in flows:
        if flow.source is not None and flow.target in emptied:
            links[names.index(flow.source), names.index(flow.target)] = True
    leads = reachable(links)
    result = [ca.SX(0) if name in emptied else start[k] for k, name in enumerate(names)]
    for k in (k for k, name in enumerate(names) if name in emptied):
        origins = [j for j, name in enumerate(names) if name in exposed and leads[j, k]]
        total = ca.sum1(pick(start, origins))
        for j in origins:
            share = 1 if len(origins) == 1 else ca.if_else(total > 0, start[j] / total, 1 / len(origins))
            result[j] = result[j] + share * start[k]
    return ca.vertcat(*result)
