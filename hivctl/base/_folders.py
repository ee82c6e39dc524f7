"""Result folders that one run at a time may use, and that hold either the old result or the new one.

A folder cannot be exchanged whole, because users keep files of their own in it. So a result is replaced in steps,
within a hidden folder whose content says how far they got:

1. The new files are written to `new`. Until then nothing has changed.
2. The old files move to `old`, the summary first. If this is cut short, they are put back.
3. `old` is renamed `replaced`. That one rename decides for the new result.
4. The new files move in, the summary last. If this is cut short, it is finished by the next run or `load`.

Files of the two results therefore never stand side by side. summary.json lists a result's files with their
checksums, so that a mixture that was made by hand is noticed too.
"""

import hashlib
import os
import shutil
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hivctl
from hivctl.base._errors import InputError, warn
from hivctl.base._files import Format, digest, flush, is_scratch, parse_json, scratch_name, unwritable

SUMMARY = "summary.json"
_SUMMARY_FORMAT = Format("The summary")
# The sampler's state, which an unfinished fit leaves in its result's folder.
CHECKPOINT = "checkpoint.npz"

# A result is restored from these, so a change to one is refused. A table is a copy for people, so a change only warns.
_RESTORED_FROM = (".json", ".nc", ".npz")
_TABLE = ".csv"
# The files that a result can have if its summary lists none, as those of hivctl 0.1 do not.
_UNLISTED = (
    *("fit.json", "posterior.nc", "country.json", "trajectories.csv", "comparison.json", "report.html"),
    *("plan.json", "schedule.csv", "scenarios.csv", "study.toml"),
    *("bifurcation.csv", "equations.tex", "simulation.csv", "simulation.png"),
)
_LOCK = ".hivctl.lock"
_SWAP = ".hivctl.swap"

# The thread that holds each claimed folder. It may claim the folder again.
_holders: dict[Path, int] = {}


def check_folder(folder: str | Path, force: bool = False, allowed: Collection[str] = ()) -> Path:
    """Refuse an output folder that cannot be written, that is in use, or that holds more than the `allowed` names."""
    with claim_folder(folder, force, allowed) as path:
        return path


@contextmanager
def claim_folder(folder: str | Path, force: bool = False, allowed: Collection[str] = ()) -> Iterator[Path]:
    """Check an output folder as `check_folder` does, and keep other runs out of it until the block ends."""
    path = Path(folder)
    with _locked(path):
        try:
            _recover(path)
            others = {entry.name for entry in path.iterdir() if not is_scratch(entry.name)} - {*allowed, _LOCK}
            if others and not force:
                raise InputError(
                    f"{path} is not empty. Choose another folder with --out, "
                    "or replace the results there with --force (force=True in Python)."
                )
            _try_writing(path)
        except OSError as error:
            raise unwritable(path, error) from None
        yield path


@contextmanager
def write_folder(
    folder: str | Path, force: bool = False, allowed: Collection[str] = (), outdated: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a scratch folder whose files replace the result in `folder`, once all of them are safely on disk.

    The files of the old result go, as do those named in `outdated`. Any others are left alone.
    """
    with claim_folder(folder, force, allowed) as target:
        new = target / _SWAP / "new"
        try:
            try:
                new.mkdir(parents=True)
                yield new
                _retire(target, outdated)
            finally:
                _recover(target)
        except OSError as error:
            raise unwritable(target, error) from None


def recover_folder(folder: Path) -> None:
    """Before a folder is read, undo or finish a replacement that was cut short."""
    if any((folder / _SWAP / stage).is_dir() for stage in ("old", "replaced")):
        check_folder(folder, force=True)


def write_summary(folder: Path, content: Mapping[str, Any]) -> dict[str, Any]:
    """Write summary.json, after every other file of a result, and return its whole content."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file() and path != folder / SUMMARY)
    files = {path.relative_to(folder).as_posix(): _checksum(path) for path in paths}
    summary = _SUMMARY_FORMAT.stamp({"hivctl_version": hivctl.__version__, **content, "files": files})
    _SUMMARY_FORMAT.write(folder / SUMMARY, summary)
    return summary


def read_summary(folder: Path) -> dict[str, Any]:
    """The content of a folder's summary.json."""
    return _SUMMARY_FORMAT.read(folder / SUMMARY)


def check_files(folder: Path, summary: Mapping[str, Any]) -> None:
    """Refuse a folder whose files are not the ones that its summary was written with."""
    for name, checksum in summary.get("files", {}).items():
        path = folder / name
        if checksum is None or not _is_within(name):
            continue
        if path.suffix == _TABLE:
            if path.is_file() and _checksum(path) != checksum:
                warn(f"{path} was edited, or is from another run. The result was restored without it.")
        elif not path.is_file():
            raise InputError(f"{path} is missing. Give a folder that hivctl wrote, with all its files.")
        elif _checksum(path) != checksum:
            raise mixture(folder, f"{name} is not the file that {SUMMARY} was written with")


def mixture(folder: Path, evidence: str) -> InputError:
    """The refusal of a folder whose files do not belong together."""
    return InputError(
        f"{folder} is damaged, or holds parts of two results: {evidence}. Restore it, or repeat the run with --force."
    )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The operating system lets go of the lock when its process ends, so a kill leaves no folder blocked."""
    from filelock import FileLock, Timeout

    key = Path(os.path.realpath(folder))
    if _holders.get(key) == threading.get_ident():
        yield
        return
    lock = FileLock(key / _LOCK, timeout=0)
    created: list[Path] = []
    try:
        try:
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file, not a folder. Choose another output folder with --out.")
            created = [place for place in (key, *key.parents) if not place.exists()]
            key.mkdir(parents=True, exist_ok=True)
            with suppress(NotImplementedError):  # Some network file systems have no locks.
                lock.acquire()
        except Timeout:
            raise InputError(
                f"{folder} is in use by another run of hivctl. Wait for it to end, or choose another folder with --out."
            ) from None
        except OSError as error:
            raise unwritable(folder, error) from None
        _holders[key] = threading.get_ident()
        try:
            yield
        finally:
            del _holders[key]
            with suppress(OSError):  # Windows refuses, and there the lock removes its own file.
                (key / _LOCK).unlink()
            lock.release()
    finally:
        for place in created:
            with suppress(OSError):  # It stays if anything was written to it.
                place.rmdir()


def _try_writing(folder: Path) -> None:
    """`tempfile` will not do: in a folder that it may not write to, it retries almost for ever on Windows."""
    probe = folder / scratch_name("probe")
    probe.touch(exist_ok=False)
    probe.unlink()


def _retire(folder: Path, outdated: Collection[str]) -> None:
    """Steps 2 and 3: move the old result out of the way of the new one."""
    swap = folder / _SWAP
    for file in (swap / "new").rglob("*"):
        if file.is_file():
            flush(file)
    names = {*outdated, *_result_names(folder), *os.listdir(swap / "new")}
    present = [folder / name for name in names if os.path.lexists(folder / name)]
    (swap / "old").mkdir()
    for entry in reversed(_summary_last(present)):
        try:
            os.replace(entry, swap / "old" / entry.name)
        except OSError as error:
            raise InputError(
                f"Cannot replace {entry}: {error.strerror or error}. Close any program that has it open, such as "
                "Excel, and repeat the command. The earlier result is unchanged."
            ) from None
    os.replace(swap / "old", swap / "replaced")


def _recover(folder: Path) -> None:
    """Move in whichever result the steps so far have decided for, and clear away the rest."""
    swap = folder / _SWAP
    if not swap.is_symlink() and swap.exists():
        chosen = swap / ("new" if (swap / "replaced").exists() else "old")
        if not chosen.is_symlink() and chosen.is_dir():
            for entry in _summary_last(chosen.iterdir()):
                os.replace(entry, folder / entry.name)
        os.replace(swap, folder / scratch_name("hivctl"))
    for entry in folder.iterdir():
        if not is_scratch(entry.name):
            continue
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        else:
            with suppress(OSError):
                entry.unlink()


def _summary_last(entries: Iterable[Path]) -> list[Path]:
    return sorted(entries, key=lambda entry: (entry.name == SUMMARY, entry.name))


def _result_names(folder: Path) -> set[str]:
    """The entries of a folder that can belong to the result in it. Any others are the user's."""
    if not (folder / SUMMARY).exists():
        return set()
    try:
        listed = [name for name in parse_json(folder / SUMMARY)["files"] if _is_within(name)]
    except (InputError, KeyError, TypeError, AttributeError):
        listed = list(_UNLISTED)
    return {SUMMARY, *(name.partition("/")[0] for name in listed)}


def _is_within(name: str) -> bool:
    """A folder may come from anyone, so what its summary lists must not lead outside it."""
    return all(part and not part.startswith(".") and not {"\\", ":"} & set(part) for part in name.split("/"))


def _checksum(path: Path) -> str | None:
    """It ignores line endings and the layout of JSON, which version control and editors change."""
    if path.suffix not in (*_RESTORED_FROM, _TABLE):
        return None
    if path.suffix == ".json":
        return digest(parse_json(path))
    content = path.read_bytes()
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if path.suffix == _TABLE else content).hexdigest()
