"""Where a sampler stands between two rounds, and the checkpoint file that holds it."""

import hashlib
import json
import zipfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hivctl.base import Format, InputError, unchanged, write_file
from hivctl.calibration._emulator import Network
from hivctl.calibration._posterior import TOLERANCE, Posterior
from hivctl.calibration._storage import encode_problem
from hivctl.calibration._transport import TransportMap

_empty = partial(np.empty, 0)
# Two log posteriors are the same if they agree this well at so many points, as the solver's error allows.
_SAME_DENSITY = 0.05
_TESTED_POINTS = 64
# The fields of a state that are tuples of arrays. A file holds each array by itself.
_TUPLES: dict[str, Any] = {"transport": TransportMap, "network": Network}


def _with_emulator(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had no emulator, and held the transport map under another name. What a file lacks starts empty."""
    renamed = {name.replace("bend_", "transport_"): value for name, value in content["state"].items()}
    return content | {"state": _arrays(State(0)) | renamed}


_FORMAT = Format("The checkpoint", unchanged, _with_emulator)


@dataclass
class State:
    """Each round's random numbers follow from the seed and the round's number, so nothing else need be stored."""

    seed: int
    round: int = 0
    attempt: int = 0  # How many frozen proposals have been given up.
    adaptations: int = 0  # Rounds of warm-up in this attempt.
    steps: int = 0  # In this attempt.
    discarded: int = 0  # Steps of earlier attempts.
    thin: int = 1
    tries: int = 0  # Proposals a walker in each move; 0 during warm-up.
    next_check: int = 0
    done: bool = False
    floor: int = 0
    ceiling: int = 0
    cell_steps: np.ndarray = field(default_factory=_empty)  # With the next two, the solver's tuned steps.
    floors: np.ndarray = field(default_factory=_empty)
    cell_weights: np.ndarray = field(default_factory=_empty)
    solves: int = 0
    failures: int = 0
    checked_solves: int = 0  # The two counts above, when the solver's step was last checked.
    checked_failures: int = 0
    failed: np.ndarray = field(default_factory=_empty)
    peak: np.ndarray = field(default_factory=_empty)
    transport: TransportMap = field(default_factory=TransportMap)
    weights: np.ndarray = field(default_factory=_empty)
    centres: np.ndarray = field(default_factory=_empty)
    covariances: np.ndarray = field(default_factory=_empty)
    pool_points: np.ndarray = field(default_factory=_empty)
    pool_density: np.ndarray = field(default_factory=_empty)
    pool_weights: np.ndarray = field(default_factory=_empty)
    network: Network = field(default_factory=Network)
    training_points: np.ndarray = field(default_factory=_empty)  # As offsets from the peak.
    training_targets: np.ndarray = field(default_factory=_empty)
    training_density: np.ndarray = field(default_factory=_empty)
    metric: np.ndarray = field(default_factory=_empty)  # With the next three, the tuning of Hamiltonian moves.
    leapfrog_step: float = 0.2
    path: float = 1.0
    longest_path: float = 1.5
    archive: np.ndarray = field(default_factory=_empty)
    walkers: np.ndarray = field(default_factory=_empty)
    chain: np.ndarray = field(default_factory=_empty)
    log_density: np.ndarray = field(default_factory=_empty)
    diagnostics: np.ndarray = field(default_factory=_empty)


def _arrays(state: State) -> dict[str, Any]:
    arrays = dict(vars(state))
    for key in _TUPLES:
        arrays |= {f"{key}_{name}": array for name, array in arrays.pop(key)._asdict().items()}
    return arrays


class Checkpoint:
    """A file that belongs to one problem and one choice of `settings`."""

    def __init__(self, path: str | Path, posterior: Posterior, settings: dict[str, Any]) -> None:
        self.path = Path(path)
        self._posterior = posterior
        parts = encode_problem(posterior.problem) | settings
        self._digests = {key: hashlib.sha256(json.dumps(part).encode()).hexdigest() for key, part in parts.items()}

    def write(self, state: State) -> None:
        header = json.dumps(_FORMAT.stamp({"marks": self._digests}))
        with write_file(self.path) as scratch, scratch.open("wb") as handle:
            np.savez(handle, header=header, **_arrays(state))

    def read(self, seed: int | None) -> State | None:
        """None if there is no file yet. Without a seed, that of the file is taken."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                header = json.loads(str(file["header"]))
                stored = {name: value if value.ndim else value.item() for name, value in file.items()}
            content = _FORMAT.upgrade(header | {"state": stored}, f"The checkpoint {self.path}")
            digests = content["marks"]
            changed = [key for key in self._digests | {"moves": ""} if digests.get(key) != self._digests.get(key)]
            arrays = content["state"]
            arrays |= {key: kind(*(arrays[f"{key}_{name}"] for name in kind._fields)) for key, kind in _TUPLES.items()}
            state = State(**{name: arrays[name] for name in vars(State(0))})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
            raise self._refusal("is damaged, or is not a checkpoint") from None
        if seed not in (None, state.seed):
            changed.append("seed")
        if changed == ["model"] and header["format_version"] < _FORMAT.version and self._same_density(state):
            return state if len(state.pool_points) else None
        if changed:
            raise self._refusal(f"is of another fit: the {' and '.join(changed)} changed")
        return state

    def _same_density(self, state: State) -> bool:
        """A release may write the same model in other expressions, so an older one's file is tested by its numbers."""
        highest = np.argsort(-state.pool_density)[:_TESTED_POINTS]
        if not len(highest):
            return True
        posterior = self._posterior
        solve = partial(posterior.observer.solver.checked, tolerance=TOLERANCE)
        density = posterior.evaluate(state.transport.forward(state.pool_points[highest]), solve)[0]
        return bool(np.abs(density - state.pool_density[highest]).max() < _SAME_DENSITY)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The checkpoint {self.path} {reason}. Delete it to start afresh, or write somewhere else.")
