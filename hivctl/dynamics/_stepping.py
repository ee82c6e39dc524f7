"""Choosing steps that suit most of many parameter sets, and how far to trust the kernel's estimates of its errors.

The kernel estimates each set's local error in each cell as it goes. How much that matters to the outputs depends on
the model and on the cell, so it is measured on a pilot of sets, each solved again with half the step.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hivctl.dynamics._step_control import RICHARDSON, equidistributed

if TYPE_CHECKING:
    from hivctl.dynamics._batch import BatchSolver

_HALVING_GAIN = 16

# The steps are chosen for this many sets, spread over the table. The sets at each column's extremes join the pilot.
_TYPICAL = 32
# Below this, errors fall as the fourth power of the step.
_REGULAR = 0.05
# Below this, they are lost in rounding.
_ROUNDING = 1e-12
# The estimate is trusted with a margin over the pilot's worst ratio of error to estimate. The margin is the lead of
# that ratio over the upper quartile, and at least this much.
_LEAST_MARGIN = 1.5
# A wider margin than this shows that the estimate says too little of the error, and every set is solved twice.
_WIDEST_MARGIN = 4.0
# The influence of one more stretch of the run is measured, on a few sets, for every so many solves to come,
# or for every so many steps of one state if that gives fewer. It then adds about a twentieth to the work.
_SOLVES_A_STRETCH = 200
_WORK_A_STRETCH = 500_000
_FEW = 8
# No cell is taken to have less than this share of the usual influence: other sets may be unstable there.
_LEAST_INFLUENCE = 0.25
# Steps are chosen again, a few times at most, while that promises to save this share of the work.
_WORTH_SAVING = 0.08
_ROUNDS = 4
# A choice that comes up again is replaced by this many times the present steps.
_MORE_STEPS = 1.2
_TOTAL_LOADS = np.geomspace(1 / 16, 4, 32)


class Stepping(NamedTuple):
    """The `steps` in each cell, and the `floors` of the states' scales.

    A solve need not be repeated if its cells' estimated errors, times their `weights`, sum to 1 or less. Without
    weights, every solve is repeated.
    """

    steps: np.ndarray
    floors: np.ndarray
    weights: np.ndarray = np.empty(0)

    def accepts(self, estimates: np.ndarray) -> np.ndarray:
        """Which sets pass, given their estimates as (cell, set)."""
        if not len(self.weights):
            return np.zeros(estimates.shape[1], dtype=bool)
        return np.einsum("c,cs->s", self.weights, estimates) <= 1


class _Trial(NamedTuple):
    steps: np.ndarray
    floors: np.ndarray
    values: np.ndarray
    errors: np.ndarray  # Of each set's outputs.
    estimates: np.ndarray  # (cell, set)


def tune(solver: "BatchSolver", sets: np.ndarray, tolerance: float, solves: int) -> Stepping | None:
    """The steps for about `solves` sets like these. None if most are too stiff for the kernel, or cannot be solved."""
    sets = sets[solver.timeline.defined(sets)] if solver.timeline.moves else sets
    if not len(sets) or not solver.cells:
        return None
    typical = np.linspace(0, len(sets) - 1, min(len(sets), _TYPICAL)).astype(int)
    extremes = np.setdiff1d([sets.argmin(axis=0), sets.argmax(axis=0)], typical)
    pilot = sets[np.concatenate([typical, extremes])]
    steps = np.full(solver.cells, 2)
    influence = None
    tried: list[tuple[float, Stepping]] = []
    while 2 * steps.sum() <= solver.most_steps and len(tried) < _ROUNDS:
        trial = _try(solver, pilot, steps)
        if np.sort(trial.errors[: len(typical)])[len(typical) // 2] > _REGULAR:
            # A cut in the steps has gone past the limit of stability, or that has yet to be reached.
            steps = steps + -(-steps // 2) if tried else 2 * steps
            continue
        if influence is None:
            work = solves * int(steps.sum()) * len(trial.floors)
            influence = _influence(solver, pilot, trial, min(solves // _SOLVES_A_STRETCH, work // _WORK_A_STRETCH))
        limit = None if solver.timeline.jumps_with_state else _trusted(trial, influence, tolerance)
        weights = np.empty(0) if limit is None else influence / limit
        loads = _loads(trial, influence, limit, tolerance)[:, : len(typical)]
        choices = _choices(steps, loads)
        costs = _costs(choices, steps, loads, solved_twice=limit is None)
        tried.append((costs[0], Stepping(steps, trial.floors, weights)))
        if costs.min() > (1 - _WORTH_SAVING) * costs[0]:
            break
        best = choices[costs.argmin()]
        is_repeat = any(np.array_equal(best, earlier.steps) for _, earlier in tried)
        # Long steps can spoil the estimates. Rather than go back to a choice that was left, try shorter ones.
        steps = np.ceil(_MORE_STEPS * steps).astype(int) if is_repeat else best
    return min(tried, key=lambda pair: pair[0])[1] if tried else None


def _try(solver: "BatchSolver", sets: np.ndarray, steps: np.ndarray) -> _Trial:
    fine = solver.on(2 * steps, solver.no_floors)(sets)
    floors = np.median(np.nan_to_num(fine.scales), axis=1)
    coarse = solver.on(steps, floors)(sets)
    return _Trial(steps, floors, coarse.values, _richardson(solver, coarse.values, fine.values), coarse.errors)


def _richardson(solver: "BatchSolver", coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """The error of the coarse solution."""
    return solver.error(coarse, fine) * _HALVING_GAIN / (_HALVING_GAIN - 1)


def _influence(solver: "BatchSolver", pilot: np.ndarray, trial: _Trial, stretches: int) -> np.ndarray:
    """For each cell, the error of the outputs per unit of its estimate, relative to that of the whole run.

    An error early in an epidemic grows, and one in a quick compartment is soon forgotten. So the run is cut into
    stretches, and the step is halved in each alone.
    """
    chosen = np.flatnonzero((trial.errors < _REGULAR) & np.isfinite(trial.estimates).all(axis=0))[:_FEW]
    stretches = min(stretches, solver.cells)
    if stretches < 2 or not len(chosen):
        return np.ones(solver.cells)
    stretch = np.arange(solver.cells) * stretches // solver.cells
    members = stretch == np.arange(stretches)[:, None]
    sets = pilot[chosen]
    finer = np.concatenate([solver.on(trial.steps * (1 + cells), trial.floors)(sets).values for cells in members])
    errors = _richardson(solver, np.tile(trial.values[chosen], (stretches, 1, 1)), finer).reshape(stretches, -1)
    errors = errors.clip(_ROUNDING, _REGULAR)
    estimates = (members @ trial.estimates[:, chosen]).clip(_ROUNDING)
    usual = np.median(errors.sum(axis=0) / estimates.sum(axis=0))
    return (np.median(errors / estimates, axis=1) / usual).clip(_LEAST_INFLUENCE)[stretch]


def _trusted(trial: _Trial, influence: np.ndarray, tolerance: float) -> float | None:
    """The largest weighted estimate that can be trusted to mean an error within tolerance, if any can."""
    totals = influence @ trial.estimates
    usable = (trial.errors < _REGULAR) & np.isfinite(totals)
    if not usable.any():
        return None
    ratios = np.maximum(trial.errors[usable], _ROUNDING) / np.maximum(totals[usable], _ROUNDING)
    margin = max(_LEAST_MARGIN, ratios.max() / np.sort(ratios)[3 * (len(ratios) - 1) // 4])
    # A set that is badly wrong must not pass, whatever the ratios of the others.
    wrong = totals[~usable & np.isfinite(trial.errors) & np.isfinite(totals)].min(initial=np.inf)
    if margin > _WIDEST_MARGIN or not wrong:
        return None
    return float(min(tolerance / ratios.max(), wrong, _REGULAR) / margin)


def _loads(trial: _Trial, influence: np.ndarray, limit: float | None, tolerance: float) -> np.ndarray:
    """What each (cell, set) uses of the error that is allowed. A set passes if its loads sum to 1 or less."""
    weighted = influence[:, None] * np.nan_to_num(trial.estimates, nan=1).clip(_ROUNDING**2, 1)
    if limit is not None:
        return weighted / limit
    return weighted / weighted.sum(axis=0) * np.minimum(trial.errors, _REGULAR) / (RICHARDSON * tolerance)


def _choices(steps: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The present steps, then others as (choice, cell): for each of a range of total loads, the fewest that give it.

    A cell's load falls as the fourth power of its step.
    """
    wanted = equidistributed(steps, np.sort(loads)[:, 3 * loads.shape[1] // 4], _TOTAL_LOADS[:, None])
    others = np.round(wanted.clip(steps / 2, 8 * steps) + 0.2).clip(2).astype(int)
    return np.vstack([steps, others])


def _costs(choices: np.ndarray, steps: np.ndarray, loads: np.ndarray, solved_twice: bool) -> np.ndarray:
    """For each choice, the steps that a set would take on average, with its repeats."""
    totals = (steps / choices) ** 4 @ loads
    halvings = np.ceil(np.log(totals.clip(1)) / np.log(_HALVING_GAIN)) + (1 if solved_twice else 0)
    return choices.sum(axis=1) * np.mean(2 ** (halvings + 1) - 1, axis=1)
