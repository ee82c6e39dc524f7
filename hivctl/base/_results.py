"""The protocol that every kind of result follows, and the one writer of their files."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import hivctl
from hivctl.base._files import write_csv, write_json
from hivctl.base._sheets import Sheet, write_workbook

if TYPE_CHECKING:
    import pandas as pd

# By path within a result's folder. A mapping is written as JSON, a string as UTF-8 text, and bytes as they are.
Files: TypeAlias = dict[str, Mapping[str, Any] | str | bytes]

# The packages that define results. They are imported in this order until a kind is found, so the dearest are last.
_PACKAGES = ("calibration", "country", "planning.plan", "planning.regions", "control", "analysis")
_KINDS: dict[str, type["Result"]] = {}


class Table(NamedTuple):
    """A table for people, without its index. It is written as NAME.csv."""

    name: str
    rows: "pd.DataFrame"


class Result:
    """What can be saved as a folder and loaded again. A subclass that names a `kind` needs no other registration.

    Attributes:
        kind: Its name in summary.json.
    """

    kind: ClassVar[str]

    if TYPE_CHECKING:  # A subclass has each as an attribute or as a property.

        @property
        def trusted(self) -> bool:
            """Whether the answer can be relied on."""

        @property
        def warnings(self) -> list[str]:
            """What a reader should know, the gravest first."""

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def to_summary(self) -> dict[str, Any]:
        """The headline results in summary.json, which adds `kind`, `trusted` and `warnings`."""
        return {}

    def to_tables(self) -> list[Table]:
        """The tables that are written as CSV files. They are never read back."""
        return []

    def to_sheets(self) -> list[Sheet]:
        """The sheets of its workbook, which takes its name from the last word of `kind`."""
        return []

    def to_files(self) -> Files:
        """The content of the files that `from_folder` reads, and of any others that are not tables, by name."""
        raise NotImplementedError

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        """The result whose `to_files` are in a folder. It runs no stored code. `hc.load` also checks the folder.

        Args:
            folder: Where the files are.

        Returns:
            The result.
        """
        raise NotImplementedError

    def save(self, folder: str | Path, force: bool = False) -> Path:
        """Write a folder with a report, as `hc.save` does.

        Args:
            folder: Where to write.
            force: Replace a result that is already there.

        Returns:
            The folder's path.
        """
        return hivctl.save(self, folder, force=force)


def result_class(kind: object) -> type[Result] | None:
    """The class of the results whose summaries have this `kind`, if there is one."""
    if not isinstance(kind, str):
        return None
    for package in _PACKAGES:
        if kind not in _KINDS:
            import_module(f"hivctl.{package}")
    return _KINDS.get(kind)


def summary_of(result: Result) -> dict[str, Any]:
    """The content of a result's summary.json, but for its versions and its list of files."""
    return {"kind": result.kind, "trusted": result.trusted, "warnings": result.warnings, **result.to_summary()}


def write_result(result: Result, folder: Path) -> None:
    """Write a result's tables and files into a folder that exists."""
    for table in result.to_tables():
        write_csv(_made(folder / f"{table.name}.csv"), table.rows)
    if sheets := result.to_sheets():
        write_workbook(folder / f"{result.kind.rpartition('-')[2]}.xlsx", {sheet.title: sheet for sheet in sheets})
    write_files(result.to_files(), folder)


def write_files(files: Mapping[str, Mapping[str, Any] | str | bytes], folder: Path) -> None:
    """Write each file in the way that its type says."""
    for name, content in files.items():
        path = _made(folder / name)
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        else:
            write_json(path, content)


def _made(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
