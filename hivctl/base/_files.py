"""Writing results so that a full disk or a kill leaves earlier ones whole, and reading them back."""

import json
import os
import re
import secrets
import shutil
import tempfile
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivctl.base._errors import InputError
from hivctl.base._json import plain

if TYPE_CHECKING:
    import pandas as pd

_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d")
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def folder_name(text: str) -> str:
    """A safe single folder name for users' text: "Côte d'Ivoire" gives "cote-d-ivoire"."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = re.sub(r"[\W_]+", "-", letters.casefold())[:60].strip("-") or "result"
    return f"{name}-result" if _RESERVED_ON_WINDOWS.fullmatch(name) else name


def check_folder(folder: str | Path, force: bool = False, allowed: Collection[str] = ()) -> Path:
    """Refuse an output folder that cannot be written, or that holds anything but the `allowed` names."""
    path = Path(folder)
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, not a folder. Choose another output folder with --out.")
        if path.exists() and not force and {entry.name for entry in path.iterdir()} - {*allowed, *_leftovers(path)}:
            raise InputError(
                f"{path} is not empty. Choose another folder with --out, "
                "or replace the results there with --force (force=True in Python)."
            )
        nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(path, error) from None
    return path


@contextmanager
def write_file(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block finishes."""
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            _flush(scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(target, error) from None


@contextmanager
def write_folder(
    folder: str | Path, force: bool = False, allowed: Collection[str] = (), outdated: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` only once all of them are safely on disk.

    A new folder appears in one rename. In an existing one, files of other names are left alone, except the
    `outdated` ones, which belong to the result being replaced.
    """
    target = check_folder(folder, force, allowed)
    fresh = not target.exists()
    scratch = (target.parent if fresh else target) / f".hivctl-{secrets.token_hex(4)}.partial"
    try:
        scratch.mkdir(parents=True)
        yield scratch
        written = sorted(scratch.iterdir())
        for file in written:
            _flush(file)
        if fresh:
            scratch.rename(target)
            return
        for file in written:
            os.replace(file, target / file.name)
        for name in {*outdated, *_leftovers(target)} - {file.name for file in written}:
            shutil.rmtree(target / name) if (target / name).is_dir() else (target / name).unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(target, error) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON."""
    path.write_text(json.dumps(plain(content), indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def read_json(path: Path, version: int) -> dict[str, Any]:
    """Read one of our JSON files, whose `format_version` must be `version` or older."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        found = int(content["format_version"])
    except FileNotFoundError:
        raise InputError(f"{path} is missing. Give a folder that hivctl wrote, with all its files.") from None
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or repeat the run.") from None
    if found > version:
        raise InputError(f"{path} has format {found}, and this release reads up to {version}. Upgrade hivctl.")
    return content


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table without its index. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_START) else cell

    text = {name: table[name].map(inert) for name in table.select_dtypes(exclude="number")}
    table.assign(**text).rename(columns=inert).to_csv(path, index=False, lineterminator="\n")


def _leftovers(folder: Path) -> list[str]:
    """Scratch files and folders of ours, which a kill can leave behind."""
    return [entry.name for entry in folder.iterdir() if re.fullmatch(r"\..+[.-][0-9a-f]{8}\.partial", entry.name)]


def _flush(file: Path) -> None:
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write to {path}: {error.strerror or error}. Free some space or choose another folder with --out."
    )
