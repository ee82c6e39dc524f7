"""Finding every non-negative equilibrium, by Newton's method from many starts.

The unknowns are logarithms of the occupied states, and each equation is log(gain / loss) = 0. That keeps
states positive, treats all orders of magnitude alike, and removes the disease-free solution, which would
otherwise attract most starts. Equilibria with empty compartments are sought on each face in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from hivctl.analysis._display import is_large
from hivctl.analysis._field import VectorField, random_states
from hivctl.analysis._numerics import Rows, solve, with_progress

_MOST_FACES = 64
# Each start costs about the cube of the states, so a large model gets fewer, and fewer again on each of many faces.
_MOST_STARTS = 48
_LEAST_STARTS = 4
_STARTS_TIMES_STATES = 2400
# Of the search's starts, four from much infection down to little.
_FALLBACK_STARTS = [47, 36, 25, 14]
# Equilibria whose logarithms all agree this closely are one.
SAME = 1e-5

# Given the unknowns of some rows and the numbers of those rows: their residuals and Jacobians.
Linearise = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_STEPS = 60
_LONGEST_STEP = 3.0
_SHORTEST_RADIUS = 1e-3
_CONVERGED_STEP = 1e-7
_CONVERGED_RESIDUAL = 1e-9
# A root is isolated if the Jacobian's least singular value is above the first. Below the second there is no step.
_ISOLATED = 1e-13
_SINGULAR = 1e-15
# A full singular value decomposition costs ten times an inverse, so larger systems find only their weakest directions.
_MOST_FOR_DECOMPOSITION = 24
_WEAK_DIRECTIONS = 4


class EquilibriumSearch:
    """A face is a mask of the states that are occupied."""

    def __init__(self, field: VectorField) -> None:
        self.field = field
        slow = ca.DM(_slow_turnover(field)) * field.x
        weights = field.laws.weights
        plus, minus = (ca.sparsify(ca.DM(w.clip(0))) for w in (weights, -weights))
        more = ca.vertcat(field.gain + slow, plus @ field.x + minus @ field.start)
        less = ca.vertcat(field.loss + slow, minus @ field.x + plus @ field.start)
        self.balance = ca.log((more + 1e-300) / (less + 1e-300))
        self._linearised = field.compile([self.balance], [ca.jacobian(self.balance, field.x)])
        self.complete = True

    @cached_property
    def by_parameter(self) -> Rows:
        """(x, p) to the derivatives of the equations by the parameters."""
        return self.field.compile(matrices=[ca.jacobian(self.balance, self.field.p)])

    def equations(self, face: np.ndarray) -> np.ndarray:
        """Which of the equations apply on a face."""
        return np.concatenate([face, np.ones(len(self.field.laws.pivots), dtype=bool)])

    def linearise(self, logs: np.ndarray, face: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations on a face, and their derivatives by the logarithms."""
        x = expand(logs, face)
        rows = self.equations(face)
        residual, jacobian = self._linearised(x, values)
        return residual[..., rows], jacobian[..., rows, :][..., face] * x[..., None, face]

    def faces(self, values: np.ndarray) -> list[np.ndarray]:
        """Sets of compartments that can be occupied while all others stay empty: one strain alone, say."""
        count = len(self.field.states)
        seeds = self.fill(np.vstack([np.ones(count), np.zeros(count), np.eye(count)]).astype(bool), values)
        found = {face.tobytes(): face for face in seeds}
        basic = fresh = np.array(list(found.values()))
        while len(fresh) and len(found) <= _MOST_FACES:
            unions = self.fill(np.unique((fresh[:, None] | basic).reshape(-1, count), axis=0), values)
            new = {face.tobytes(): face for face in unions if face.tobytes() not in found}
            found = found | new
            fresh = np.array(list(new.values()))
        self.complete &= len(found) <= _MOST_FACES
        return list(found.values())[:_MOST_FACES]

    def find(self, values: np.ndarray, disease_free: np.ndarray) -> list[np.ndarray]:
        """Every isolated equilibrium found, other than the given disease-free one, in order of infection."""
        infected = self.field.infected
        size = self.size(disease_free)
        faces = [face for face in self.faces(values) if not self.cannot_balance(face, size, values)]
        count = _STARTS_TIMES_STATES // len(size)
        if count < _MOST_STARTS:
            count //= max(sum(face[infected].any() for face in faces), 1)
        count = int(np.clip(count, _LEAST_STARTS, _MOST_STARTS))
        found = []
        for face in with_progress("Searching for equilibria", faces):
            if face[infected].any():
                starts = self.starts(size, face, count)
            else:
                starts = np.log(random_states(3 * size[face], min(count, 8)))
            for logs in _distinct(self.polish(starts, face, values)):
                x = expand(logs, face)
                if not np.allclose(x, disease_free, rtol=SAME, atol=0):
                    found.append(x)
        return sorted(found, key=lambda x: x[infected].sum())

    def highest_prevalence(self, values: np.ndarray, near: list[np.ndarray], promised: np.ndarray) -> np.ndarray:
        """For each row, that of the highest endemic state found from a few starts, or 0.

        `near` holds the equilibria at typical values, which give the scale and the first starts. Each start is costly
        in a large model, where the last are spent only on rows that have no state yet and are `promised` one.
        """
        field = self.field
        typical = np.median(values, axis=0)
        size = self.size(near[0] if near else field.size * ~field.infected)
        starts = [(x > 0, np.log(x[x > 0])) for x in near if x[field.infected].any()]
        nearby = len(starts)
        for face in self.faces(typical):
            if face[field.infected].any() and not self.cannot_balance(face, size, typical):
                starts += [(face, start) for start in self.starts(size, face)[_FALLBACK_STARTS]]
        highest = np.zeros(len(values))
        for tried, (face, start) in enumerate(starts):
            wanted = (highest == 0) & (promised | (tried == nearby))
            rows = np.flatnonzero(wanted | (tried < nearby) | (not is_large(field.model)))
            if rows.size:
                logs = self.polish(np.tile(start, (len(rows), 1)), face, values[rows])
                found = np.isfinite(logs).all(axis=1)
                rows = rows[found]
                highest[rows] = np.maximum(highest[rows], field.prevalence(expand(logs[found], face), values[rows]))
        return highest

    def size(self, disease_free: np.ndarray) -> np.ndarray:
        """A scale for each state: its disease-free value, or else the size of its population."""
        x = np.nan_to_num(disease_free)
        population = self.field.same_population @ x
        return np.where(x > 0, x, np.where(population > 0, population, x.sum() or self.field.size))

    def elasticities(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(state, parameter), at an equilibrium."""
        face = x > 0
        found = np.zeros((len(x), len(values)))
        jacobian = self.linearise(np.log(x[face]), face, values)[1]
        slopes = self.by_parameter(x, values)[0][self.equations(face)]
        found[face] = -np.linalg.lstsq(jacobian, np.where(values == 0, 0, np.nan_to_num(slopes)) * values)[0]
        return found

    def polish(self, logs: np.ndarray, face: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Damped Newton's method from each row of `logs`. A row that reaches no isolated root becomes infinite."""
        if not face.any():
            at_rest = (np.abs(self.linearise(logs[:1], face, values)[0]) < 1e-9).all()
            (rates,) = self.field.compile([self.field.rates])(face * 0.0, values)
            return logs[: int(at_rest and not rates.any())]
        values = np.broadcast_to(values, (len(logs), values.shape[-1]))
        return roots(lambda unknowns, rows: self.linearise(unknowns, face, values[rows]), logs)

    def starts(self, size: np.ndarray, face: np.ndarray, count: int = _MOST_STARTS) -> np.ndarray:
        """From a trace of infection in a full population to much infection in a depleted one, as logarithms."""
        rng = np.random.default_rng(0)
        traces = np.linspace(-16, -5, count // 4)
        epidemics = np.linspace(-5, 1, count - len(traces))
        level = np.concatenate([traces, epidemics])[:, None]
        depletion = rng.uniform(-8, 1, (count, len(size))) * rng.uniform(size=(count, 1))
        healthy = np.where(level > -5, depletion, 0)
        sick = level + rng.normal(size=depletion.shape)
        return (np.log(size) + np.where(self.field.infected, sick, healthy))[:, face]

    def cannot_balance(self, face: np.ndarray, size: np.ndarray, values: np.ndarray) -> bool:
        """Whether some occupied compartment only ever fills, or only ever drains."""
        x = random_states(size, 24) * np.logspace(-8, 5, 24)[:, None] * face
        gains, loses = ((side > 0).any(axis=0) for side in self.field.flux(x, values))
        return bool((gains != loses).any())

    def fill(self, faces: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each face, with all the compartments that it comes to feed."""
        x = random_states(self.field.size, 3)[:, None]
        while (fed := ~faces & (self.field.flux(x * faces, values)[0] > 0).any(axis=0)).any():
            faces = faces | fed
        return faces


def _slow_turnover(field: VectorField) -> np.ndarray:
    """A rate to add to both gain and loss, which changes no root and keeps both logarithms finite.

    Only states with a flow that can change sign, such as logistic growth, need it.
    """
    values = field.typical[len(field.typical) // 2]
    (rates,) = field.compile([field.rates])(random_states(field.size, 24) * np.logspace(-6, 12, 24)[:, None], values)
    turnover = field.flux(field.size, values)[1] / field.size
    signed = field.stoichiometry[:, (rates < 0).any(axis=0)].any(axis=1)
    return 0.1 * signed * np.where(turnover > 0, turnover, turnover[turnover > 0].min(initial=1.0))


def _distinct(logs: np.ndarray) -> list[np.ndarray]:
    """The finite rows, each root once."""
    found: list[np.ndarray] = []
    for row in logs[np.isfinite(logs).all(axis=1)]:
        if all((np.abs(row - other) > SAME).any() for other in found):
            found.append(row)
    return found


def expand(logs: np.ndarray, face: np.ndarray) -> np.ndarray:
    """Whole states from the logarithms of the occupied ones."""
    x = np.zeros((*logs.shape[:-1], len(face)))
    x[..., face] = np.exp(logs)
    return x


@dataclass(frozen=True)
class _Step:
    """By row: the step to take, the length of the undamped step, and the Jacobian's least singular value."""

    damped: np.ndarray
    length: np.ndarray
    weakest: np.ndarray


def roots(linearise: Linearise, starts: np.ndarray) -> np.ndarray:
    """The root reached from each row of `starts`. A row that reaches no isolated root is infinite."""
    unknowns = starts.copy()
    found = np.full(starts.shape, np.inf)
    live = np.arange(len(starts))
    radius = np.full(len(starts), _LONGEST_STEP)
    last = np.zeros(starts.shape)
    take_step = _step_in_every_direction if starts.shape[1] <= _MOST_FOR_DECOMPOSITION else _step_in_weak_directions
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            residual, jacobian = linearise(unknowns[live], live)
            finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            live = live[finite]
            if not live.size:
                break
            step = take_step(residual[finite], jacobian[finite], radius[live, None])
            # A step that undoes the last one shows that both were too long.
            turned = (step.damped * last[live]).sum(axis=1) < 0
            radius[live] = np.minimum(radius[live] * np.where(turned, 0.5, 1.3), _LONGEST_STEP)
            unknowns[live] += step.damped
            last[live] = step.damped
            done = (step.length < _CONVERGED_STEP) & (np.abs(residual[finite]).max(axis=1) < _CONVERGED_RESIDUAL)
            isolated = live[done & (step.weakest > _ISOLATED)]
            found[isolated] = unknowns[isolated]
            live = live[~done & (step.weakest > _SINGULAR) & (radius[live] > _SHORTEST_RADIUS)]
    return found


def _step_in_every_direction(residual: np.ndarray, jacobian: np.ndarray, radius: np.ndarray) -> _Step:
    """Each singular direction is limited on its own, so that a poorly determined one does not hold up the rest."""
    left, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    along = -np.einsum("rij,ri->rj", left, residual) / (singular + 1e-300)
    return _Step(_limited(along, directions, radius), np.abs(along).max(axis=1), singular[:, -1])


def _step_in_weak_directions(residual: np.ndarray, jacobian: np.ndarray, radius: np.ndarray) -> _Step:
    """The weakest few directions are limited on their own, and the rest together."""
    count = jacobian.shape[-1]
    residual = residual[..., None]
    if jacobian.shape[-2] > count:
        # Conserved totals add equations. Factorising with the residual as a last column gives the least squares.
        triangle = np.asarray(np.linalg.qr(np.concatenate([jacobian, residual], axis=-1), mode="r"))[:, :count]
        jacobian = triangle[..., :count]
        residual = triangle[..., count:]
    inverse = np.nan_to_num(solve(jacobian, np.broadcast_to(np.eye(count), jacobian.shape))).clip(-1e30, 1e30)
    newton = -(inverse @ residual)[..., 0]
    # Subspace iteration: the directions that the inverse stretches most are the weakest.
    weak = np.random.default_rng(0).normal(size=(count, _WEAK_DIRECTIONS))
    for _ in range(2):
        weak = np.linalg.qr(inverse @ (inverse.mT @ weak)).Q
    along = np.einsum("rij,ri->rj", weak, newton)
    rest = newton - np.einsum("rij,rj->ri", weak, along)
    rest *= np.minimum(1, radius / (np.abs(rest).max(axis=1, keepdims=True) + 1e-300))
    # Where the Jacobian is exactly singular, `solve` gives a pseudo-inverse, which fails to invert it.
    probe = np.linspace(1, 2, count)[:, None]
    inverts = np.abs(inverse @ (jacobian @ probe) - probe).max(axis=(1, 2)) < 0.01
    weakest = np.where(inverts, 1 / np.linalg.norm(inverse.mT @ weak[..., :1], axis=(1, 2)), 0)
    return _Step(_limited(along, weak.mT, radius) + rest, np.abs(newton).max(axis=1), weakest)


def _limited(along: np.ndarray, directions: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The sum of the steps along some directions, none of which may move an unknown further than the radius."""
    limit = radius / np.abs(directions).max(axis=2, initial=0)
    return np.einsum("rj,rji->ri", along.clip(-limit, limit), directions)
