"""Printing. Results go to standard output; progress, warnings and errors to standard error."""

import json
import math
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hivctl.base import HivctlWarning, plain

BAD_INPUT, UNTRUSTED, INTERRUPTED = 2, 3, 130
_SECONDS_BETWEEN_LINES = 3
_cautions: list[str] = []


def note(message: str) -> None:
    """Print beside the results, not among them."""
    print(message, file=sys.stderr, flush=True)


def caution(message: object) -> None:
    """Print a warning, unless this command has said it already."""
    if not any(str(message) in earlier for earlier in _cautions):
        _cautions.append(str(message))
        note(f"Warning: {message}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of a command's warnings once, as a line of text."""
    _cautions.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("default", HivctlWarning)
        warnings.showwarning = lambda message, *_, **__: caution(message)
        yield


def print_json(content: Any) -> None:
    """Print a result as strict JSON."""
    print(json.dumps(plain(content), indent=1))


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a status: in place on a terminal, and every few seconds in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("Starting") as spinner:
            yield lambda status: spinner.update(Text(status))
        return
    shown = -math.inf

    def log(status: str) -> None:
        nonlocal shown
        if time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            note(status)

    yield log


def print_wrapped(text: str, indent: str = "") -> None:
    """Print a paragraph at the terminal's width."""
    width = min(shutil.get_terminal_size().columns, 110)
    print(textwrap.fill(text, width, initial_indent=indent, subsequent_indent=" " * len(indent)))


def finish(summary: dict[str, Any], folder: Path | None) -> None:
    """Give a result's warnings and its place, and exit with the status that says whether to trust it."""
    sys.stdout.flush()
    for warning in summary["warnings"]:
        caution(warning)
    if folder is not None:
        note(f"Report: {folder / 'report.html'}")
    if not summary["trusted"]:
        note("This result is not to be trusted. See the warnings above.")
        sys.exit(UNTRUSTED)
