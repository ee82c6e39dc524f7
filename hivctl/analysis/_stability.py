"""Local stability: eigenvalues, the Routh-Hurwitz conditions, the centre manifold and invasion by other strains."""

from dataclasses import dataclass
from fractions import Fraction
from math import copysign
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.analysis._display import MOST_LISTED, listed
from hivctl.analysis._field import VectorField
from hivctl.analysis._numerics import TRACE, over_rows, pick, solve, strong_components, without_trace
from hivctl.analysis._reproduction import Reproduction, Strain, block_radius
from hivctl.base import rounded


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A state in which the model rests.

    Attributes:
        state: The size of each compartment.
        endemic: Whether anyone is infected.
        stable: Whether small disturbances die away.
        hyperbolic: False where an eigenvalue lies on the imaginary axis, so that they alone do not decide `stable`.
        prevalence: The infected share of the population, or the model's own output of that name.
        eigenvalues: From the largest real part down, without the zero of each conserved total.
        jacobian: The derivative of each compartment's rate of change (row) by each compartment (column).
    """

    state: dict[str, float]
    endemic: bool
    stable: bool
    hyperbolic: bool
    prevalence: float
    eigenvalues: np.ndarray
    jacobian: pd.DataFrame
    _prevalence_is_share: bool = True

    def __repr__(self) -> str:
        sizes = (f"{name} {value:.6g}" for name, value in self.state.items())
        return f"<{self.label}: {listed(sizes, MOST_LISTED)}>"

    def to_dict(self) -> dict[str, Any]:
        """As plain data, with each eigenvalue as [real, imaginary]."""
        found = {name: getattr(self, name) for name in ("state", "endemic", "stable", "hyperbolic", "prevalence")}
        return found | {"eigenvalues": [[float(value.real), float(value.imag)] for value in self.eigenvalues]}

    @property
    def label(self) -> str:
        """Its kind and stability, in words."""
        stability = "stable" if self.stable else "unstable"
        if not self.hyperbolic and self.eigenvalues[0].real == 0:
            stability = f"marginally {stability}"
        return f"{'endemic' if self.endemic else 'disease-free'}, {stability}"

    @property
    def prevalence_text(self) -> str:
        """Its prevalence for a sentence: as a percentage, unless the model's own prevalence is not a share."""
        return f"{100 * self.prevalence:.3g}%" if self._prevalence_is_share else rounded(self.prevalence)

    @property
    def polynomial(self) -> np.ndarray:
        """Coefficients of the characteristic polynomial, from the highest power, whose own is 1."""
        return np.atleast_1d(np.poly(self.eigenvalues)).real

    @property
    def routh_hurwitz(self) -> np.ndarray:
        """The Hurwitz determinants. All are positive if and only if every eigenvalue has a negative real part."""
        # Exact fractions, since the Routh array cancels badly in floating point.
        minors = []
        product = 1.0
        for entry in routh_column([Fraction(c) for c in self.polynomial]):
            product *= float(entry)
            # In a large model they pass the range of a float, and only the sign is kept.
            minors.append(product := copysign(min(max(abs(product), 1e-300), 1e300), product))
        rest = [_hurwitz_minor(self.polynomial, order + 1) for order in range(len(minors), len(self.eigenvalues))]
        return np.array(minors + rest)


def routh_column(coefficients: list[Fraction]) -> list[Fraction]:
    """The first column of a polynomial's Routh array, below the leading coefficient and above any zero."""
    upper = coefficients[::2]
    lower = [*coefficients[1::2], Fraction(0)]
    column: list[Fraction] = []
    while len(column) < len(coefficients) - 1 and lower[0]:
        column.append(lower[0])
        row = [a - upper[0] * b / lower[0] for a, b in zip(upper[1:], lower[1:], strict=False)]
        upper = lower
        lower = [*row, Fraction(0), Fraction(0)]
    return column


def _hurwitz_minor(polynomial: np.ndarray, order: int) -> float:
    index = 2 * np.arange(order) - np.arange(order)[:, None] + 1
    return float(np.linalg.det(np.pad(polynomial, order)[index + order]))


def spectrum(field: VectorField, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian at a state, and its eigenvalues among states with the same totals."""
    x = np.maximum(x, TRACE)
    (jacobian,) = field.jacobian(x, values)
    jacobian = without_trace(np.nan_to_num(jacobian))
    eigenvalues = np.linalg.eigvals(field.laws.restrict(jacobian))
    # A real part that is tiny beside the rates from which it was summed is rounding error.
    noise = 2e-14 * np.nan_to_num(field.flux(x, values)[1] / x).max() + 1e-40
    eigenvalues = np.where(np.abs(eigenvalues.real) <= noise, eigenvalues - eigenvalues.real, eigenvalues)
    return jacobian, eigenvalues[np.lexsort((-eigenvalues.imag, -eigenvalues.real))]


def describe(field: VectorField, x: np.ndarray, values: np.ndarray, if_marginal: bool = False) -> Equilibrium:
    """`if_marginal` is its stability should the leading eigenvalue have no real part."""
    jacobian, eigenvalues = spectrum(field, x, values)
    leading = eigenvalues.real.max(initial=-np.inf)
    return Equilibrium(
        state=_whole_state(field, x, values),
        endemic=bool(x[field.infected].any()),
        stable=bool(leading < 0 or (leading == 0 and if_marginal)),
        hyperbolic=bool(eigenvalues.real.all()),
        prevalence=float(field.prevalence(x, values)),
        eigenvalues=eigenvalues,
        jacobian=pd.DataFrame(jacobian, index=field.states, columns=field.states),
        _prevalence_is_share=field.prevalence_is_share,
    )


def _whole_state(field: VectorField, x: np.ndarray, values: np.ndarray) -> dict[str, float]:
    """Counters are left out. Other compartments that affect nothing are 0, unless they grow and so have no value."""
    system = field.system
    state = dict(zip(field.states, map(float, x), strict=True))
    if all(name in state for name in field.model.people):
        return state
    whole = np.array([state.get(name, 0.0) for name in system.states])
    (change,) = over_rows([system.x, field.p], [field.freeze(system.rhs)])(whole, values)
    at_rest = {name for name, rate in zip(system.states, change, strict=True) if not rate} & set(field.model.people)
    return {name: state.get(name, 0.0) for name in system.states if name in state or name in at_rest}


def centre_manifold(reproduction: Reproduction, values: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Castillo-Chavez and Song's a, and their b for each parameter, where R0 is 1.

    The right null vector w sums to 1 over the carriers, and the left one has v @ w = 1. There is no answer if
    zero is not a simple eigenvalue, as in an epidemic that nothing replenishes.
    """
    field = reproduction.field
    carriers = reproduction.carriers
    pair = reproduction.eigenpair(values[None])
    jacobian, eigenvalues = spectrum(field, pair.x[0], values)
    if reproduction.disease_free.is_family or (eigenvalues == 0).sum() > 1:
        return None
    right = np.zeros(len(field.states))
    others = np.setdiff1d(np.arange(len(field.states)), carriers)
    right[carriers] = pair.right[0]
    rows = np.vstack([jacobian[others], field.laws.weights])
    size = np.abs(rows[:, others]).max(axis=1, keepdims=True, initial=1e-300)
    rows = rows / size
    q, r = np.linalg.qr(rows[:, others])
    right[others] = -solve(r, q.T @ (rows @ right)[:, None])[:, 0]
    overlap = pair.left[0] @ pair.right[0]
    curvature = ca.dot(ca.SX(ca.DM(pair.left[0] / overlap)), pick(field.rhs, carriers))
    for _ in range(2):
        curvature = ca.jtimes(curvature, field.x, ca.SX(ca.DM(right)))
    (a,) = field.compile([curvature])(reproduction.seeded(pair.x[0]), values)
    return float(a[0]), reproduction.gradient(pair, values[None])[0] / overlap


def invasion_numbers(reproduction: Reproduction, strains: list[Strain], equilibria: list[Equilibrium]) -> pd.DataFrame:
    """A row for each strain at each endemic equilibrium from which it is absent."""
    field = reproduction.field
    records = []
    for equilibrium in equilibria:
        x = np.array([equilibrium.state[name] for name in field.states])
        invaders = [strain for strain in strains if not x[strain.states].any()]
        residents = [strain.name for strain in strains if x[strain.states].any()]
        if not invaders or not residents:
            continue
        absent = np.flatnonzero(field.infected & (x == 0))
        new = _new_infections(reproduction, absent, x)
        growth = equilibrium.jacobian.to_numpy()[np.ix_(absent, absent)]
        # The Jacobian is block triangular, so any other unstable direction lies among the residents.
        stable = (equilibrium.eigenvalues.real > 0).sum() <= (np.linalg.eigvals(growth).real > 0).sum()
        blocks = strong_components((new != 0) | (growth != 0))
        for invader in invaders:
            # Beside a resident, an invader also spreads through compartments of people who have both.
            rows = np.concatenate([block for block in blocks if np.isin(absent[block], invader.states).any()])
            number = block_radius(new, new - growth, rows)
            records.append((invader.name, " and ".join(residents), number, equilibrium.prevalence, bool(stable)))
    return pd.DataFrame(records, columns=["invader", "resident", "number", "resident_prevalence", "resident_stable"])


def _new_infections(reproduction: Reproduction, absent: np.ndarray, x: np.ndarray) -> np.ndarray:
    """F over the absent compartments. One who has the invader and catches the resident is no new case of it."""
    field = reproduction.field
    from_outside = ~(field.stoichiometry[absent] < 0).any(axis=0)
    arrivals = ca.sparsify(ca.DM((reproduction.arrivals[absent] & from_outside).astype(float))) @ field.rates
    evaluate = field.compile(matrices=[ca.jacobian(arrivals, pick(field.x, absent))])
    (new,) = evaluate(reproduction.seeded(x), field.values[0])
    return without_trace(new)
