"""The tagged blocks of a .DP or .PJN file. Their row labels are unreliable, so cells are found by position."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hivctl.base import InputError

Array = NDArray[np.float64]

_FIRST_COLUMN = 3
_MISSING = -9999
_TAG = re.compile(r'"?<(?P<name>[^>]+?)(?:[ _](?P<version>MV\d*))?>')


class LayoutError(InputError):
    """A block is absent, cut short or of an unknown version."""


@dataclass(frozen=True)
class Block:
    """The lines from a tag to its end. Row 0 is the tag's own, and column 0 is the first that holds data."""

    source: str
    name: str
    version: str
    lines: Sequence[str]
    delimiter: str

    @property
    def tag(self) -> str:
        return f"<{self.name} {self.version}".rstrip() + ">"

    def cells(self, row: int) -> list[str]:
        """One row as text."""
        if row >= len(self.lines):
            raise self.damaged("is cut short")
        try:
            cells = next(csv.reader([self.lines[row]], delimiter=self.delimiter), [])
        except csv.Error:
            raise self.damaged(f"has an unreadable row {row}") from None
        return [cell.strip() for cell in cells[_FIRST_COLUMN:]]

    def text(self, row: int = 2) -> str:
        """The first cell of a row, which is where a single value stands."""
        return next(iter(self.cells(row)), "")

    def numbers(self, rows: Iterable[int], count: int, first: int = 0) -> Array:
        """`count` columns of some rows, from column `first`. What is blank or marked as missing is NaN."""
        table = []
        for row in rows:
            cells = self.cells(row)[first : first + count]
            cells += [""] * (count - len(cells))
            try:
                table.append([float(cell.replace(",", ".") or "nan") for cell in cells])
            except ValueError as error:
                raise self.damaged(f"holds text in row {row} ({error})") from None
        values = np.array(table)
        return np.where(np.isfinite(values) & (values != _MISSING), values, np.nan)

    def damaged(self, fault: str) -> LayoutError:
        return LayoutError(f"{self.source} is damaged: its table {self.tag} {fault}. Save it again from Spectrum.")


class Blocks:
    """A file's blocks by name. Only those that are asked for are parsed."""

    def __init__(self, content: bytes, source: str) -> None:
        self.source = source
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.removeprefix(b"\xef\xbb\xbf").decode("cp1252", errors="replace")
        lines = text.replace("\r\n", "\n").split("\n")
        delimiter = max(",;\t", key=lines[0].count)
        tags = [(row, match) for row, line in enumerate(lines) if (match := _TAG.match(line))]
        ends = [row for row, _ in tags[1:]] + [len(lines)]
        self._blocks: dict[str, list[Block]] = {}
        for (row, match), end in zip(tags, ends, strict=False):
            block = Block(source, match["name"], match["version"] or "", lines[row:end], delimiter)
            self._blocks.setdefault(block.name, []).append(block)

    def find(self, name: str, versions: Iterable[str] | None = None) -> Block | None:
        """The block with this name, or None. If it has none of the `versions`, its layout is not guessed at."""
        blocks = self._blocks.get(name, [])
        known = None if versions is None else list(versions)
        for block in blocks:
            if known is None or block.version in known:
                return block
        if blocks:
            raise LayoutError(
                f"{self.source} has the table {blocks[0].tag}, a version that hivctl cannot read (it knows "
                f"{', '.join(known or ())}). Upgrade hivctl, or save the file with Spectrum 5.5 to 6.4."
            )
        return None

    def require(self, name: str, versions: Iterable[str] | None = None) -> Block:
        """As `find`, for a block that every projection has."""
        block = self.find(name, versions)
        if block is None:
            raise LayoutError(
                f"{self.source} has no table <{name}>. It is damaged, older than Spectrum 5.5, or was saved "
                "without AIM's results. Open it in Spectrum, display a result of AIM, and save it again."
            )
        return block
