"""The readers of users' files. Each turns one format into labelled rows.

To add a format, write a `Reader` and list it in `READERS`. A file that no reader claims is taken for a table, and
its layout and its headings are worked out by `_tables`.
"""

from collections.abc import Callable
from typing import TypeAlias

import pandas as pd

from hivctl.readers._labels import labelled_rows
from hivctl.readers._spectrum import read_spectrum

# Takes a file's content and its name. Returns None for a file of another format, and otherwise the rows that
# `labelled_rows` describes. A file of its own format that it cannot read raises an `InputError`.
Reader: TypeAlias = Callable[[bytes, str], pd.DataFrame | None]

READERS: list[Reader] = [read_spectrum]


def read_known_format(content: bytes, name: str) -> pd.DataFrame | None:
    """The rows of a file from the first reader that claims it, or None if none does."""
    for reader in READERS:
        rows = reader(content, name)
        if rows is not None:
            return labelled_rows(rows, name)
    return None
