"""Printing. Results go to standard output; progress, warnings and errors to standard error."""

import json
import sys
from typing import Any

from hivctl.base import plain

BAD_INPUT, UNTRUSTED, INTERRUPTED = 2, 3, 130


def note(message: str) -> None:
    """Print beside the results, not among them."""
    print(message, file=sys.stderr, flush=True)


def print_json(content: Any) -> None:
    """Print a result as strict JSON."""
    print(json.dumps(plain(content), indent=1))
