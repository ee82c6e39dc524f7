"""R0 as the spectral radius of the next-generation matrix, with its derivatives, strains and thresholds.

The method is that of van den Driessche and Watmough (2002).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.analysis._disease_free import DiseaseFree, no_disease_free_state
from hivctl.analysis._display import short_names
from hivctl.analysis._field import VectorField, transmitting
from hivctl.analysis._numerics import (
    TRACE,
    Rows,
    batches,
    one_thread,
    over_rows,
    pattern,
    pick,
    reachable,
    solve,
    strong_components,
    with_progress,
    without_trace,
)
from hivctl.base import InputError, warn
from hivctl.dynamics import Params, draw_table, settable_names
from hivctl.epi import Model

# Within the first, R0 is 1 but for rounding. Beyond the second, it has jumped across 1 and not passed through it.
_ROUNDING = 1e-13
_JUMP = 1e-8
# Nearer to 1 than this, rounding may put R0 and the rate of growth on different sides.
_UNDECIDED = 1e-6


@dataclass(frozen=True)
class Eigenpair:
    """The leading solution of F right = r0 V right, by row, with `left @ V @ right` equal to 1."""

    x: np.ndarray
    r0: np.ndarray
    left: np.ndarray
    right: np.ndarray


def spectral_radius(new: np.ndarray, transfers: np.ndarray) -> np.ndarray:
    """That of F V^-1 for each row. It is infinite where infection never ends, and NaN if F is negative."""
    radius = np.full(len(new), np.nan)
    rows = np.flatnonzero(np.isfinite(new + transfers).all(axis=(1, 2)) & ~_negative(new))
    if not new.shape[1]:
        radius[rows] = 0.0
        return radius
    radius[rows] = np.inf
    rows = rows[_decays(transfers[rows])]
    # Only the compartments that new infections enter add to the spectrum, and they are often few.
    entered = np.flatnonzero(new[rows].any(axis=(0, 2)))
    entries = np.broadcast_to(np.eye(new.shape[1])[:, entered], (len(rows), new.shape[1], len(entered)))
    generation = new[rows][:, entered] @ solve(transfers[rows], entries)
    radius[rows] = np.abs(np.linalg.eigvals(generation)).max(axis=1, initial=0)
    # Such extremes come only from the trace of infection at which F is taken, in a rate like I**2 or sqrt(I).
    return np.where(radius < 1e-30, 0.0, np.where(radius > 1e15, np.inf, radius))


def _decays(transfers: np.ndarray) -> np.ndarray:
    """For each matrix V, whether x' = -V x tends to zero."""
    exits = transfers.diagonal(axis1=1, axis2=2)
    slowest = np.maximum(1e-14 * exits.max(axis=1), 1e-40)
    # Where no flow is negative, it does if and only if V x = 1 has a positive solution, which is cheap to see.
    ordinary = (transfers * (1 - np.eye(exits.shape[1])) <= 0).all(axis=(1, 2))
    stays = solve(transfers, np.ones((*exits.shape, 1)))
    solved = (np.abs(transfers @ stays - 1) < 1e-3).all(axis=(1, 2))
    decided = ordinary & solved & (np.abs(stays).max(axis=(1, 2)) < 1 / slowest)
    decays = stays.min(axis=(1, 2)) > 0
    decays[~decided] = np.linalg.eigvals(transfers[~decided]).real.min(axis=1) > slowest[~decided]
    return decays


def _negative(new: np.ndarray) -> np.ndarray:
    return new.min(axis=(-2, -1), initial=0) < -1e-12 * np.abs(new).max(axis=(-2, -1), initial=0) - 1e-30


class ReproductionNumber(Protocol):
    """R0 as a function of the parameters, whether rates are constant or repeat."""

    field: VectorField

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """R0 for each row. It is not finite where there is none."""

    def failure(self, values: np.ndarray) -> InputError:
        """Why one set of values has none."""


class Reproduction:
    """F and V over `carriers`, the infected states from which a new infection can follow."""

    def __init__(self, field: VectorField) -> None:
        self.field = field
        self.disease_free = DiseaseFree(field)
        self.is_infection = np.array([flow.infection for flow in field.model.flows])
        self.arrivals = (field.stoichiometry > 0) & self.is_infection
        self.new = ca.sparsify(ca.DM(self.arrivals.astype(float))) @ field.rates
        sick = np.flatnonzero(field.infected)
        new, transfers = self._linearise(sick)
        at_outset = [self.without_infection(matrix) for matrix in (new, transfers)]
        kept = transmitting(*at_outset).tolist()
        self.carriers = sick[kept]
        self.F = new[kept, kept]
        self.V = transfers[kept, kept]
        # Whether each carrier (column) can infect, or can move people to, each other (row).
        self.infects, self.moves_to = (pattern(matrix[kept, kept]) for matrix in at_outset)
        self._matrices = field.compile(matrices=[self.F, self.V])

    def matrices(self, x: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """F and V at disease-free states."""
        return [without_trace(matrix) for matrix in self._matrices(self.seeded(x), values)]

    def without_infection(self, expression: ca.SX) -> ca.SX:
        """An expression with every infected state at zero."""
        sick = pick(self.field.x, np.flatnonzero(self.field.infected))
        return ca.substitute(expression, sick, ca.SX.zeros(sick.shape))

    def seeded(self, x: np.ndarray) -> np.ndarray:
        """Disease-free states with a trace of infection."""
        return x + TRACE * self.field.infected

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """R0 for each row: NaN where there is no disease-free state, or where the linearised model contradicts it."""
        found = []
        task = f"R0 for {len(values):,} sets of values"
        for rows in with_progress(task, batches(len(values), len(self.field.states))):
            x = self.disease_free.states(values[rows])
            r0 = spectral_radius(*self.matrices(x, values[rows]))
            wrong = self.unmarked(x, values[rows]).any(axis=1) | self._contradicted(r0, x, values[rows])
            found.append(np.where(np.isnan(x).any(axis=1) | wrong, np.nan, r0))
        return np.concatenate(found)

    def growth_rate(self, x: np.ndarray, values: np.ndarray) -> float:
        """That of a small outbreak at a disease-free state: the leading eigenvalue among the infected states."""
        return float(np.linalg.eigvals(self._linearised(x, values)[0]).real.max())

    def unmarked(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(row, state): whether infection passes through a state that is not marked as infected."""
        found = np.zeros(x.shape, dtype=bool)
        if self._go_betweens.size:
            found[:, self._go_betweens] = (self._linearised(x, values)[1] > 0).any(axis=1)
        return found & (x == 0)

    def unmarked_error(self, unmarked: np.ndarray) -> InputError:
        """The error for one row of `unmarked`."""
        return InputError(
            f"R0 would be wrong, because infection passes through {self.field.states[unmarked.argmax()]!r}, which is "
            "not marked as infected. Give it infected=True. To leave it out of prevalence, name an output 'prevalence'."
        )

    def _contradicted(self, r0: np.ndarray, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether R0 is below 1 while a small outbreak grows, or above 1 while it shrinks."""
        jacobian = self._linearised(x, values)[0]
        rows = np.flatnonzero(np.isfinite(r0) & (np.abs(r0 - 1) > _UNDECIDED) & np.isfinite(jacobian).all(axis=(1, 2)))
        # A compartment that nobody leaves neither grows nor shrinks, so the slowest of declines is added to all.
        decline = 1e-12 * np.abs(jacobian[rows]).max(axis=(1, 2), keepdims=True) + 1e-30
        decline = np.where(r0[rows, None, None] < 1, decline, 0) * np.eye(jacobian.shape[1])
        contradicted = np.zeros(len(r0), dtype=bool)
        contradicted[rows] = _decays(decline - jacobian[rows]) != (r0[rows] < 1)
        return contradicted

    def _linearised(self, x: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """The slopes of the infected states' rates of change: by those states, and by the `_go_betweens`."""
        return [without_trace(matrix) for matrix in self._jacobians(self.seeded(x), values)]

    @cached_property
    def _jacobians(self) -> Rows:
        field = self.field
        sick = np.flatnonzero(field.infected)
        by = (pick(field.x, states) for states in (sick, self._go_betweens))
        return field.compile(matrices=[ca.jacobian(pick(field.rhs, sick), states) for states in by])

    @cached_property
    def _go_betweens(self) -> np.ndarray:
        """The uninfected states that infection affects, and that may give rise to it when nobody is infected."""
        field = self.field
        affects = pattern(ca.jacobian(field.rhs, field.x))
        gives_rise = pattern(ca.jacobian(self.without_infection(field.rhs), field.x))[field.infected].any(axis=0)
        return np.flatnonzero(gives_rise & reachable(affects)[:, field.infected].any(axis=1) & ~field.infected)

    def failure(self, values: np.ndarray) -> InputError:
        """Why one set of values has no finite R0."""
        x = self.disease_free.states(values[None])[0]
        if np.isnan(x).any():
            return InputError(no_disease_free_state(self.disease_free, values))
        if (unmarked := self.unmarked(x[None], values[None])[0]).any():
            return self.unmarked_error(unmarked)
        new, transfers = self.matrices(x, values)
        if _negative(new):
            return InputError("R0 is undefined, because a rate of infection is negative. Check the parameters' values.")
        if np.isfinite(r0 := spectral_radius(new[None], transfers[None])[0]):
            return InputError(
                f"R0 would be {r0:.4g}, yet a small outbreak grows at a rate of {self.growth_rate(x, values):.3g}, so "
                "it is no threshold. Mark every flow that adds to the infected with model.infection, and no other, "
                "and make each rate between compartments positive."
            )
        if np.isfinite(new + transfers).all() and np.abs(new).max() < 1e15:
            rates, vectors = np.linalg.eig(transfers)
            stuck = self.field.states[self.carriers[np.abs(vectors[:, rates.real.argmin()]).argmax()]]
            return InputError(
                f"R0 is infinite, because infection in {stuck!r} never ends (V is singular or unstable). Give that "
                "compartment a way out at a rate above zero, and mark all new infections with model.infection."
            )
        return InputError(
            "R0 is undefined, because a rate has no finite slope at the disease-free state. "
            "Look for a division by zero, or a power of an infected compartment below 1."
        )

    def eigenpair(self, values: np.ndarray) -> Eigenpair:
        """For rows that all have a finite R0."""
        x = self.disease_free.states(values)
        new, transfers = self.matrices(x, values)
        r0 = spectral_radius(new, transfers)
        if not self.carriers.size:
            return Eigenpair(x, r0, *np.empty((2, len(x), 0)))
        # Inverse iteration from a positive vector gives vectors that are never negative, even if strains tie.
        shifted = np.where(r0 > 0, r0 * (1 + 1e-11), 1.0)[:, None, None] * transfers - new
        right = left = np.ones((*new.shape[:2], 1))
        for _ in range(4):
            right = solve(shifted, transfers @ right)
            left = solve(shifted.mT, transfers.mT @ left)
            right, left = (v / v.sum(axis=1, keepdims=True) for v in (right, left))
        return Eigenpair(x, r0, (left / (left.mT @ transfers @ right))[..., 0], right[..., 0])

    def gradient(self, pair: Eigenpair, values: np.ndarray) -> np.ndarray:
        """(row, parameter): the derivative of R0, through the disease-free state as well."""
        by_state, by_parameter = self._slopes(self.seeded(pair.x), values, pair.left, pair.right, pair.r0[:, None])
        by_state = np.where(self.field.infected, 0, by_state)
        return by_parameter + np.einsum("rs,rsp->rp", by_state, self.disease_free.slopes(pair.x, values))

    def elasticities(self, pair: Eigenpair, values: np.ndarray) -> np.ndarray:
        """(row, parameter). They are zero where R0 or the parameter is."""
        with np.errstate(all="ignore"):
            found = self.gradient(pair, values) * values / pair.r0[:, None]
        return np.where((values == 0) | (pair.r0[:, None] == 0) | (np.abs(found) < 1e-12), 0.0, found)

    def splits(self, pair: Eigenpair, values: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """R0 for each row, split by the compartment that infects and by the compartment infected."""
        field = self.field
        flows = np.flatnonzero(self.is_infection)
        (per_head,) = self._per_head(self.seeded(pair.x), values)
        parts = (pair.left @ self.arrivals[np.ix_(self.carriers, flows)])[..., None] * per_head * pair.right[:, None]
        parts = np.where(np.abs(parts) > 1e-30, parts, 0.0)
        by_compartment = {name: np.zeros(len(values)) for name in np.array(field.states)[field.infected].tolist()}
        by_compartment |= {field.states[k]: part for k, part in zip(self.carriers, parts.sum(axis=1).T, strict=True)}
        by_group: dict[str, np.ndarray] = {}
        for k, part in zip(flows, parts.sum(axis=2).T, strict=True):
            group = field.model.flows[k].source or "births"
            by_group[group] = by_group.get(group, 0) + part
        return by_compartment, by_group

    @cached_property
    def _per_head(self) -> Rows:
        """(x, p) to the slope of each flow of infection by each carrier."""
        infections = pick(self.field.rates, np.flatnonzero(self.is_infection))
        return self.field.compile(matrices=[ca.jacobian(infections, pick(self.field.x, self.carriers))])

    @cached_property
    def _slopes(self) -> Rows:
        x = self.field.x
        p = self.field.p
        left = ca.SX.sym("left", len(self.carriers))
        right = ca.SX.sym("right", len(self.carriers))
        r0 = ca.SX.sym("r0")
        # This is left @ (F - r0 V) @ right, as a derivative along `right`, which is far shorter than the matrices.
        net = pick(self.new - r0 * (self.new - self.field.rhs), self.carriers)
        balance = ca.jtimes(ca.dot(left, net), pick(x, self.carriers), right) if self.carriers.size else ca.SX(0)
        return over_rows([x, p, left, right, r0], [ca.gradient(balance, x), ca.gradient(balance, p)])

    def _linearise(self, states: np.ndarray) -> list[ca.SX]:
        x = pick(self.field.x, states)
        return [ca.jacobian(pick(rates, states), x) for rates in (self.new, self.new - self.field.rhs)]


def model_columns(model: Model, params: Params | None, draws: pd.DataFrame) -> pd.DataFrame:
    """The columns of a fit's draws that the model knows. The others belong to its noise."""
    table = draw_table(draws)
    return table[[name for name in settable_names(model, params) if name in table]]


@one_thread()
def reproduction_numbers(
    model: Model, params: Params | None, draws: pd.DataFrame, at: float | None = None
) -> np.ndarray:
    """R0 for each row of `draws`, with whatever changes in time frozen at time `at`.

    Columns that the model does not know are ignored. A row with no finite R0 is NaN, with a warning.
    """
    field = VectorField.of(model, params, at, model_columns(model, params, draws))
    reproduction = Reproduction(field)
    r0 = reproduction.numbers(field.values)
    if (failed := ~np.isfinite(r0)).any():
        reason = reproduction.failure(field.values[failed.argmax()])
        if failed.all():
            raise reason
        warn(f"{failed.sum()} of {len(r0)} draws have no R0. {reason}")
    return np.where(failed, np.nan, r0)


@dataclass(frozen=True)
class Strain:
    """`rows` are its places in F and V, and `states` its places among the field's states."""

    name: str
    rows: np.ndarray
    states: np.ndarray


def find_strains(reproduction: Reproduction) -> list[Strain]:
    """Each is named for the compartments that its new infections enter."""
    field = reproduction.field
    blocks = []
    entries = []
    for rows in strong_components(reproduction.infects | reproduction.moves_to):
        entered = rows[reproduction.infects[np.ix_(rows, rows)].any(axis=1)]
        if entered.size:
            blocks.append(rows)
            entries.append([field.states[k] for k in reproduction.carriers[entered]])
    names = short_names(field.model, entries)
    return [Strain(name, rows, reproduction.carriers[rows]) for name, rows in zip(names, blocks, strict=True)]


def block_radius(new: np.ndarray, transfers: np.ndarray, rows: np.ndarray) -> float:
    """The spectral radius of F V^-1 within some rows and the same columns."""
    block = np.ix_(rows, rows)
    return float(spectral_radius(new[block][None], transfers[block][None])[0])


def thresholds(reproduction: ReproductionNumber, name: str, lower: float, upper: float) -> list[float]:
    """Each value in the range at which R0 passes through 1."""
    from scipy.optimize import brentq

    def excess(values: np.ndarray) -> np.ndarray:
        return 1 - 2 / (1 + reproduction.numbers(reproduction.field.rows({name: values})))

    # Points crowd towards both ends, since a wide range hides a threshold close to one of them.
    shares = np.logspace(-12, 0, 97)
    grid = np.unique(lower + (upper - lower) * np.concatenate([np.linspace(0, 1, 201), shares, 1 - shares[48:]]))
    found = excess(grid)
    signs = np.where(np.abs(found) < _ROUNDING, 0, np.sign(found))
    if not np.nan_to_num(signs).any():
        return []
    roots = [grid[k] for k in (0, -1) if signs[k] == 0]
    grid = grid[signs != 0]
    signs = signs[signs != 0]
    for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
        ends = grid[k : k + 2]
        roots.append(brentq(lambda v: np.nan_to_num(excess(np.array([v]))[0]), *ends, xtol=1e-300, disp=False))
    # A jump across 1, as where a rate of zero changes the disease-free state, is no threshold.
    return sorted(float(root) for root in roots if abs(excess(np.array([root]))[0]) < _JUMP)
