"""Where a sampler stands between two rounds, and the checkpoint file that holds it."""

import hashlib
import json
import zipfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hivctl.base import Format, InputError, write_file
from hivctl.calibration._posterior import FitProblem
from hivctl.calibration._storage import encode_problem
from hivctl.calibration._transport import TransportMap

_empty = partial(np.empty, 0)
_TRANSPORT = [f"transport_{name}" for name in TransportMap._fields]


def _with_even_steps(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 gave every cell the same steps, and solved every proposal twice."""
    return content | {"state": content["state"] | dict.fromkeys(["cell_steps", "floors", "cell_weights"], _empty())}


def _with_transport(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 held the transport map under another name, and format 1 had none."""
    state = content["state"]
    renamed = {name: state.get(name.replace("transport", "bend"), _empty()) for name in _TRANSPORT}
    return content | {"state": state | renamed}


_FORMAT = Format("The checkpoint", _with_even_steps, _with_transport)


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
    tries: int = 0  # Proposals a walker in each independence move; 0 during warm-up.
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
    archive: np.ndarray = field(default_factory=_empty)
    walkers: np.ndarray = field(default_factory=_empty)
    chain: np.ndarray = field(default_factory=_empty)
    log_density: np.ndarray = field(default_factory=_empty)
    diagnostics: np.ndarray = field(default_factory=_empty)


class Checkpoint:
    """A file that belongs to one problem and one choice of `settings`."""

    def __init__(self, path: str | Path, problem: FitProblem, settings: dict[str, Any]) -> None:
        self.path = Path(path)
        parts = encode_problem(problem) | settings
        self._digests = {key: hashlib.sha256(json.dumps(part).encode()).hexdigest() for key, part in parts.items()}

    def write(self, state: State) -> None:
        header = json.dumps(_FORMAT.stamp({"marks": self._digests}))
        arrays = dict(vars(state))
        arrays |= zip(_TRANSPORT, arrays.pop("transport"), strict=True)
        with write_file(self.path) as scratch, scratch.open("wb") as handle:
            np.savez(handle, header=header, **arrays)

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
            arrays = content["state"] | {"transport": TransportMap(*(content["state"][name] for name in _TRANSPORT))}
            state = State(**{name: arrays[name] for name in vars(State(0))})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
            raise self._refusal("is damaged, or is not a checkpoint") from None
        if seed not in (None, state.seed):
            changed.append("seed")
        if changed:
            raise self._refusal(f"is of another fit: the {' and '.join(changed)} changed")
        return state

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The checkpoint {self.path} {reason}. Delete it to start afresh, or write somewhere else.")
