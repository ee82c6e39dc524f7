"""The kernel with its step checked for every parameter set, so that no stiff corner of a posterior is cut off."""

from concurrent.futures import Executor

import numpy as np

from hivctl.dynamics import BatchSolver, relative_error

TOLERANCE = 1e-4

# Halving a fourth-order method's step cuts its error 16-fold, so two solutions may differ by this much.
_AGREEMENT = 10 * TOLERANCE
_HEADROOM, _MOST_STEPS = 32, 40_000
_SPOT_CHECKS = 2
# Below this many Runge-Kutta steps in a batch, a thread costs more than it saves.
_STEPS_PER_THREAD = 25_000
_STEPS_PER_CALL = 2_000_000


class Stepper:
    """Maps sets (set, name) to outputs (set, time, output), halving each set's step until two solutions agree.

    The step's density starts at `floor`. A set that would need more than `ceiling` is NaN, which keeps absurd
    proposals cheap. A floor of 0 gives all sets to CVODES, and a ceiling of 0 those that the kernel cannot solve.
    A set's result does not depend on the others in its batch, nor therefore on the number of threads.
    """

    def __init__(self, solver: BatchSolver, pool: Executor | None = None, threads: int = 1) -> None:
        self.solver, self._pool, self._threads = solver, pool, threads
        self._cells = max(solver.steps // solver.density, 1)
        self._finest = max(_MOST_STEPS // self._cells, 8)
        self.floor = self.ceiling = 0
        self._start_from(2)

    def __call__(self, sets: np.ndarray) -> np.ndarray:
        if not (density := self.floor):
            return self.solver.at(0)(sets)
        result = fine = self._run(density, sets)
        coarse, pending = self._run(density // 2, sets), np.arange(len(sets))
        while (rough := relative_error(coarse, fine) > _AGREEMENT).any():
            pending, coarse, density = pending[rough], fine[rough], 2 * density
            if density > (self.ceiling or self._finest):
                result[pending] = np.nan if self.ceiling else self.solver.at(0)(sets[pending])
                break
            result[pending] = fine = self._run(density, sets[pending])
        return result

    def tune(self, typical: np.ndarray) -> None:
        """Start from about the step that these sets need."""
        self.solver.density = 1
        self.solver.refine(typical, TOLERANCE)
        needed = self.solver.density
        self._start_from(needed and max(2, 2 ** int(np.log2(needed))))

    def lift(self) -> None:
        """Go on to finer steps before giving a set up."""
        self.ceiling = min(8 * self.ceiling, self._finest) if self.ceiling < self._finest else 0

    def verify(self, sets: np.ndarray) -> bool:
        """Compare a few sets with CVODES. If they differ, start from a finer step in future, and return False."""
        sets = sets[:: -(-len(sets) // _SPOT_CHECKS)]
        if not self.floor:
            return True
        exact = self.solver.at(0)(sets)
        errors = relative_error(self(sets), exact)[np.isfinite(exact).all(axis=(1, 2))]
        if (errors <= _AGREEMENT).all():
            return True
        self._start_from(4 * self.floor)
        return False

    def _run(self, density: int, sets: np.ndarray) -> np.ndarray:
        """A long job is cut up, for the threads to share and so that Ctrl-C is heard."""
        solve, steps = self.solver.at(density), len(sets) * density * self._cells
        parts = max(min(self._threads, steps // _STEPS_PER_THREAD), steps // _STEPS_PER_CALL)
        if (parts := min(parts, len(sets) // 16)) < 2:
            return solve(sets)
        solved = (self._pool.map if self._pool else map)(solve, np.array_split(sets, parts))
        return np.concatenate([part.transpose(1, 2, 0) for part in solved], axis=2).transpose(2, 0, 1)

    def _start_from(self, density: int) -> None:
        self.floor = density if density <= self._finest else 0
        self.ceiling = min(_HEADROOM * self.floor, self._finest)
