"""`hivctl app`: planning in a browser."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from hivctl.base import InputError


def browser(
    folder: Annotated[
        Path, typer.Argument(help="Where fits and scenarios are kept. It may hold result folders, or be one.")
    ] = Path("results"),
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="By default 8765, or any that is free.")] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Fit, plan and try what-ifs in a browser.

    It answers on this computer alone, and needs no network. Stop it with Ctrl+C.
    """
    if not all(map(find_spec, ("starlette", "uvicorn"))):
        raise InputError('The app needs the extra "app". In hivctl\'s folder, run: pip install ".[app]"')
    from hivctl.app import serve

    serve(folder, port, not no_browser, lambda address: print(f"hivctl is at {address}", flush=True))
