"""Finding the projections in a PJNZ file, or in a zip of them."""

import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import NamedTuple

from hivctl.base import LIMITS, InputError

_ZIP = b"PK\x03\x04"
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, UnicodeDecodeError)


class Members(NamedTuple):
    """The parts of one PJNZ that are read: its results, its description, and EPP's workset if it has one."""

    source: str
    dp: bytes
    pjn: bytes
    xml: bytes | None


def projections(content: bytes, name: str) -> Iterator[Members]:
    """Each projection in a file. There are none if the file is of another kind."""
    claimed = _suffix(name) == ".pjnz"
    if not claimed and not content.startswith(_ZIP):
        return
    unpacker = _Unpacker(name)
    try:
        archive = unpacker.open(content, name)
    except InputError:
        if claimed:
            raise
        return
    nested = _with_suffix(archive, ".pjnz")
    if _with_suffix(archive, ".dp") or _with_suffix(archive, ".pjn") or (claimed and not nested):
        yield unpacker.members(archive, name)
        return
    for member in nested:
        source = f"{name}/{PurePosixPath(member.filename).name}"
        yield unpacker.members(unpacker.open(unpacker.read(archive, member, name), source), source)


class _Unpacker:
    """Holds all that comes out of one file, however it is nested, to the limits on size."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.unpacked = 0

    def open(self, content: bytes, source: str) -> zipfile.ZipFile:
        try:
            return zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGE as error:
            raise _damaged(source, error) from None

    def members(self, archive: zipfile.ZipFile, source: str) -> Members:
        parts = []
        for suffix in (".dp", ".pjn"):
            found = _with_suffix(archive, suffix)
            if len(found) != 1:
                raise InputError(
                    f"{source} holds {len(found) or 'no'} {suffix.upper()} files, where a Spectrum projection has "
                    "one. Save it again from Spectrum. For several projections, give a zip of their PJNZ files."
                )
            parts.append(self.read(archive, found[0], source))
        worksets = _with_suffix(archive, ".xml")
        xml = self.read(archive, worksets[0], source) if worksets else None
        return Members(source, parts[0], parts[1], xml)

    def read(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, source: str) -> bytes:
        self.unpacked += member.file_size
        if member.file_size > LIMITS["file bytes"]:
            raise InputError(
                f"{member.filename} in {source} is over the limit of {LIMITS['file bytes'] // 10**6:,} MB, which "
                "is far more than Spectrum writes. Save the projection again."
            )
        if self.unpacked > LIMITS["unpacked bytes"]:
            raise InputError(
                f"{self.name} unpacks to over the limit of {LIMITS['unpacked bytes'] // 10**6:,} MB. Give its "
                "PJNZ files one by one."
            )
        try:
            with archive.open(member) as stream:
                # The read is bounded, because a damaged archive may hold more than it declares.
                return stream.read(member.file_size + 1)
        except _DAMAGE as error:
            raise _damaged(source, error) from None


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(f"{source} is damaged or locked ({error}). Download it again, or save it again from Spectrum.")


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def _with_suffix(archive: zipfile.ZipFile, suffix: str) -> list[zipfile.ZipInfo]:
    """The members with this suffix, but for the hidden twins that macOS adds."""
    visible = [member for member in archive.infolist() if not PurePosixPath(member.filename).name.startswith("._")]
    return [member for member in visible if _suffix(member.filename) == suffix and not member.is_dir()]
