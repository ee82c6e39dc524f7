"""How a study is carried out, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hivctl.base import folder_name
from hivctl.study import Study


@dataclass(frozen=True)
class RunOptions:
    """How a study is carried out, none of which changes its result.

    Attributes:
        progress: Is called with what is being done.
        announce: Is called, before any work, with the line that explains the choice of model.
        out: Takes the place of the study's own folder.
        force: Replace the result in the folder.
        workers: How many processes may fit or plan at once.
        scheduler: The address of a Dask cluster to use in their place.
    """

    progress: Callable[[str], None]
    announce: Callable[[str], None]
    out: Path | None = None
    force: bool = False
    workers: int | None = None
    scheduler: str | None = None

    def folder(self, study: Study, name: str) -> Path:
        """Where the result for the place with this name goes."""
        return self.out or Path(study.out or Path("results", folder_name(name)))


class Stored(NamedTuple):
    """A result that has been written, with the content of its summary.json."""

    result: Any
    summary: dict[str, Any]
    folder: Path
