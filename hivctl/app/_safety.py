"""What keeps the app safe on a laptop: whom it answers, what a page may load, and which files it takes."""

import re
from collections.abc import AsyncIterator
from pathlib import Path, PureWindowsPath

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hivctl.base import LIMITS, InputError, rounded, write_file

LOOPBACK = "127.0.0.1"
DATA_FILES = (".pjnz", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods", ".json", ".zip")
# A stored report may have come from anyone, so it runs no script.
REPORT_POLICY = "sandbox allow-same-origin; default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_PAGE_POLICY = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'"
_HEADERS = {
    "Content-Security-Policy": _PAGE_POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_LONGEST_NAME = 120


class OwnPagesOnly:
    """Refuse any request or websocket with another Host or Origin.

    Any site that the user visits can send requests to the loopback address, directly or by DNS rebinding.
    """

    def __init__(self, app: ASGIApp, port: int) -> None:
        self._app = app
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in (LOOPBACK, "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        if scope["type"] == "lifespan" or self._is_own(Headers(scope=scope)):
            await self._app(scope, receive, send_with_policy)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await PlainTextResponse("hivctl answers only its own pages.", 403)(scope, receive, send)

    def _is_own(self, headers: Headers) -> bool:
        host = headers.get("host", "").lower()
        # Browsers send no Origin with an image or a frame, but they say where it is from.
        is_embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        is_embedded &= headers.get("sec-fetch-dest") != "document"
        return host in self._hosts and headers.get("origin", f"http://{host}") == f"http://{host}" and not is_embedded


async def receive_file(name: str, content: AsyncIterator[bytes], folder: Path) -> Path:
    """Write an upload into `folder`, whole or not at all. Its name is kept, since a reader may need its words."""
    name = re.sub(r"[^\w .,()%&+-]", "_", PureWindowsPath(name).name).lstrip(". -")[-_LONGEST_NAME:]
    if Path(name).suffix.casefold() not in DATA_FILES or PureWindowsPath(name).is_reserved():
        raise InputError(
            f"{name} is not a table or a Spectrum file. Give CSV, xlsx, PJNZ or zip. "
            "The app runs no code: for a study file or a model of your own, use the command line."
        )
    with write_file(folder / name) as scratch, scratch.open("wb") as file:
        async for chunk in content:
            if file.tell() + len(chunk) > LIMITS["file bytes"]:
                raise InputError(
                    f"{name} is over {rounded(LIMITS['file bytes'] / 1e6)} MB. Keep only the rows you need."
                )
            file.write(chunk)
    return folder / name
