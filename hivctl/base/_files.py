"""Single files: JSON and CSV, the versions of stored formats, and writing that a kill cannot spoil."""

import hashlib
import json
import math
import os
import re
import secrets
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivctl.base._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Content = dict[str, Any]
Migration = Callable[[Content], Content]

# What code raises when it is given plain data of the wrong shape.
_WRONG_SHAPE = (AttributeError, IndexError, KeyError, OverflowError, RecursionError, TypeError, ValueError)
_LONGEST_NAME = 60
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d")
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


class Format:
    """A stored format. Its version is 1 plus its number of migrations, so none can be raised without a reader.

    Args:
        name: What a message calls the content, such as "The stored plan".
        migrations: The first turns content of version 1 into version 2, the next 2 into 3, and so on.
    """

    def __init__(self, name: str, *migrations: Migration) -> None:
        self.name = name
        self.migrations = migrations
        self.version = 1 + len(migrations)

    def stamp(self, content: Mapping[str, Any]) -> Content:
        """The content, led by today's `format_version`."""
        return {"format_version": self.version, **content} | {"format_version": self.version}

    def upgrade(self, content: Mapping[str, Any], where: object = None) -> Content:
        """Stored content in today's format. `where` names it in the error for a damaged or a newer one."""
        where = where or self.name
        with reading(where):
            found = content["format_version"]
            if isinstance(found, bool) or not isinstance(found, int) or found < 1:
                raise ValueError(f"format_version is {found!r}")
            if found > self.version:
                raise InputError(
                    f"{where} has format {found}, and this release reads up to {self.version}. Upgrade hivctl."
                )
            for migrate in self.migrations[found - 1 :]:
                content = migrate(dict(content))
            return self.stamp(content)

    def read(self, path: Path) -> Content:
        """A JSON file's content, in today's format."""
        return self.upgrade(parse_json(path), path)

    def write(self, path: Path, content: Mapping[str, Any]) -> None:
        """Write the content as JSON, with today's version."""
        write_json(path, self.stamp(content))


def unchanged(content: Content) -> Content:
    """The migration to a version that reads old content as it is, but that older releases would misread."""
    return content


@contextmanager
def reading(where: object) -> Iterator[None]:
    """Report content of the wrong shape, met within the block, as damage to `where`."""
    try:
        yield
    except InputError:
        raise
    except _WRONG_SHAPE as error:
        raise _damaged(where, error) from None


def parse_json(path: Path) -> Any:
    """The content of one of our JSON files, as it was stored."""
    try:
        with reading(path):
            return json.loads(path.read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        raise InputError(f"{path} is missing. Give a folder that hivctl wrote, with all its files.") from None
    except OSError as error:
        raise _damaged(path, error) from None


def _damaged(where: object, error: Exception) -> InputError:
    return InputError(f"{where} is damaged ({type(error).__name__}: {error}). Restore it, or repeat the run.")


def plain(value: Any) -> Any:
    """`value` in types that strict JSON holds: arrays become lists, and NaN and infinity become None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def digest(content: Any) -> str:
    """A fingerprint that is equal only for equal plain data."""
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


def folder_name(text: str) -> str:
    """A safe single folder name for users' text: "Côte d'Ivoire" gives "cote-d-ivoire"."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = re.sub(r"[\W_]+", "-", letters.casefold())[:_LONGEST_NAME].strip("-") or "result"
    return f"{name}-result" if _RESERVED_ON_WINDOWS.fullmatch(name) else name


@contextmanager
def write_file(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that takes the place of `path` only if the block finishes."""
    target = Path(path)
    scratch = target.with_name(scratch_name(target.stem) + target.suffix)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            flush(scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(target, error) from None


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON."""
    path.write_text(json.dumps(plain(content), indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table without its index. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_START) else cell

    text = {name: table[name].map(inert) for name in table.select_dtypes(exclude="number")}
    table.assign(**text).rename(columns=inert).to_csv(path, index=False, lineterminator="\n")


def scratch_name(name: str) -> str:
    """A fresh hidden name for something unfinished."""
    return f".{name}.{secrets.token_hex(4)}.partial"


def is_scratch(name: str) -> bool:
    """Whether a name is that of something unfinished, which a kill can leave behind."""
    return bool(re.fullmatch(r"\..+[.-][0-9a-f]{8}\.partial(\.\w+)?", name))


def flush(file: Path) -> None:
    """Wait until a file is on the disk itself."""
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())


def unwritable(path: Path, error: OSError) -> InputError:
    """The message for a failed write."""
    if isinstance(error, PermissionError):
        remedy = "Close any program that has its files open, or choose another folder with --out."
    else:
        remedy = "Free some space or choose another folder with --out."
    return InputError(f"Cannot write to {path}: {error.strerror or error}. {remedy}")
