"""Where a sampler stands between two rounds, and the checkpoint file that holds it."""

import hashlib
import json
import zipfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from hivctl.base import InputError, write_file
from hivctl.calibration._encoding import encode_problem
from hivctl.calibration._posterior import Problem

FORMAT_VERSION = 1


_empty = partial(np.empty, 0)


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
    solves: int = 0
    failures: int = 0
    checked_solves: int = 0  # The two counts above, when the solver's step was last checked.
    checked_failures: int = 0
    failed: np.ndarray = field(default_factory=_empty)
    peak: np.ndarray = field(default_factory=_empty)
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

    def __init__(self, path: str | Path, problem: Problem, settings: dict[str, int]) -> None:
        self.path = Path(path)
        parts = encode_problem(problem) | settings
        self._marks = {key: hashlib.sha256(json.dumps(part).encode()).hexdigest() for key, part in parts.items()}

    def write(self, state: State) -> None:
        header = json.dumps({"format_version": FORMAT_VERSION, "marks": self._marks})
        with write_file(self.path) as scratch, scratch.open("wb") as handle:
            np.savez(handle, header=header, **vars(state))

    def read(self, seed: int | None) -> State | None:
        """None if there is no file yet. Without a seed, that of the file is taken."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                header = json.loads(str(file["header"]))
                changed = [key for key, mark in self._marks.items() if header["marks"].get(key) != mark]
                same_format = header["format_version"] == FORMAT_VERSION
                stored = {name: file[name] for name in vars(State(0))} if same_format else {}
        except (OSError, ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
            raise self._refusal("is damaged, or is not a checkpoint") from None
        if not same_format:
            raise self._refusal("was written by another release of hivctl")
        state = State(**{name: value if value.ndim else value.item() for name, value in stored.items()})
        if changed := changed + ["seed"] * (seed not in (None, state.seed)):
            raise self._refusal(f"is of another fit: the {' and '.join(changed)} changed")
        return state

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The checkpoint {self.path} {reason}. Delete it to start afresh, or name another file.")
