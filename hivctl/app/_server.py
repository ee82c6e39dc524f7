"""The web server: its addresses, and starting and stopping it."""

import socket
import webbrowser
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import uvicorn
from filelock import FileLock, Timeout
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from hivctl.app._background import Worker
from hivctl.app._charts import short
from hivctl.app._pages import COLUMNS, OUTPUTS, TABLES, Budget, Compare, Fit, Screen, Start, WhatIf
from hivctl.app._safety import DATA_FILES, LOOPBACK, REPORT_POLICY, OwnPagesOnly, receive_file
from hivctl.app._workspace import Country, Workspace
from hivctl.base import InputError, counted, dollars, number, rounded, span

_HERE = Path(__file__).parent
_SCREENS: dict[str, type[Screen]] = {"fit": Fit, "budget": Budget, "what-if": WhatIf, "compare": Compare}
# Within a study's folder.
_DOWNLOADS = {"report.html": "result/report.html", "plan.xlsx": "result/plan.xlsx", "study.zip": "study.zip"}
_USUAL_PORT = 8765
_LONGEST_CHANGE = 10_000
_SEE_OTHER = 303
_REFUSED = 400


def serve(folder: Path, port: int | None, open_browser: bool, announce: Callable[[str], object]) -> None:
    """Serve the app on the loopback address until it is interrupted. `announce` is given its address."""
    workspace = Workspace(folder.resolve())
    with closing(_listen(port)) as listener, _lock(workspace).acquire():
        port = listener.getsockname()[1]
        address = f"http://{LOOPBACK}:{port}/"
        app = OwnPagesOnly(_Site(workspace, Worker()).application(), port)
        config = uvicorn.Config(app, log_level="warning", proxy_headers=False, timeout_graceful_shutdown=1)
        announce(address)
        if open_browser:
            webbrowser.open(address)
        uvicorn.Server(config).run([listener])


def _listen(port: int | None) -> socket.socket:
    """With no port given, the usual one or else any that is free."""
    for candidate in (_USUAL_PORT, 0) if port is None else (port,):
        try:
            return socket.create_server((LOOPBACK, candidate))
        except OSError as error:
            reason = error.strerror
    raise InputError(f"Cannot listen on port {port}: {reason}. Choose another with --port, or leave it out.")


def _lock(workspace: Workspace) -> FileLock:
    """Two apps on one folder would overwrite each other's scenarios."""
    lock = FileLock(workspace.own / "lock", blocking=False)
    try:
        workspace.own.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another hivctl app is using {workspace.folder}. Use its page, or stop it first.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {workspace.folder}: {error.strerror}. Give another folder.") from None
    return lock


class _Site:
    """GET shows a screen. POST changes one of its fields, and PUT brings a file. Both answer with the screen."""

    def __init__(self, workspace: Workspace, worker: Worker) -> None:
        self._workspace = workspace
        self._worker = worker
        loader = jinja2.FileSystemLoader(_HERE / "templates")
        self._templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        self._templates.filters |= {each.__name__: each for each in (counted, dollars, number, rounded, short, span)}
        self._templates.globals |= {"COLUMNS": COLUMNS, "OUTPUTS": OUTPUTS, "ACCEPTED": ",".join(DATA_FILES)}

    def application(self) -> Starlette:
        methods = ["GET", "POST", "PUT"]
        routes = [
            Mount("/static", StaticFiles(directory=_HERE / "static")),
            Route("/", self._start, methods=methods),
            Route("/country/{key}/stored-report", self._stored_report),
            Route("/country/{key}/download/{name}", self._download),
            Route("/country/{key}/{screen}", self._screen, methods=methods),
        ]
        return Starlette(routes=routes, exception_handlers={InputError: self._refusal}, lifespan=self._lifespan)

    @asynccontextmanager
    async def _lifespan(self, _: Starlette) -> AsyncIterator[None]:
        """Nothing goes on running once the server has stopped."""
        try:
            yield
        finally:
            self._workspace.stop()
            self._worker.cancel()

    async def _start(self, request: Request) -> Response:
        screen = Start(self._workspace, self._worker)
        if request.method == "PUT":
            await receive_file(request.query_params.get("name", ""), request.stream(), self._workspace.uploads)
        elif request.method == "POST" and (country := screen.change(*await _change(request))):
            country.start_fit()
            return _go_to(country, "fit")
        return self._page("start", screen.show() | {"folder": self._workspace.folder})

    async def _screen(self, request: Request) -> Response:
        country = self._workspace.country(request.path_params["key"])
        name = request.path_params["screen"]
        if name not in _SCREENS or (name != "fit" and country.summary is None):
            return _go_to(country, "fit")
        screen = _SCREENS[name](country, self._worker)
        if request.method == "PUT" and isinstance(screen, Budget) and request.query_params.get("kind") in TABLES:
            await self._receive_table(request, screen)
        elif request.method == "POST":
            field, value = await _change(request)
            if field == "take_back" and country.summary is None:
                self._workspace.take_back(country)
                return RedirectResponse("/", _SEE_OTHER)
            if field == "open":
                WhatIf(country, self._worker).change(field, value)
                return _go_to(country, "what-if") if name != "what-if" else self._show(name, screen)
            screen.change(field, value)
        return self._show(name, screen)

    async def _receive_table(self, request: Request, screen: Budget) -> None:
        """Each upload has a folder of its own, so that an answer for an earlier file of that name is not reused."""
        kind = request.query_params["kind"]
        tables = screen.country.own / kind
        folder = tables / str(len(list(tables.glob("*"))) + 1)
        screen.use_table(kind, await receive_file(request.query_params.get("name", ""), request.stream(), folder))

    async def _stored_report(self, request: Request) -> Response:
        country = self._workspace.country(request.path_params["key"])
        return _file(country.result / "report.html", headers={"Content-Security-Policy": REPORT_POLICY})

    async def _download(self, request: Request) -> Response:
        country = self._workspace.country(request.path_params["key"])
        name = request.path_params["name"]
        folder = Compare(country, self._worker).study_folder
        return _file(folder / _DOWNLOADS.get(name, "nothing"), filename=f"{country.key.strip('-') or 'hivctl'}-{name}")

    async def _refusal(self, request: Request, error: Exception) -> Response:
        """A page if the user went to the address, and otherwise the words for the script to show."""
        if "text/html" in request.headers.get("accept", ""):
            return self._page("refusal", {"reason": str(error)}, _REFUSED)
        return PlainTextResponse(str(error), _REFUSED)

    def _show(self, name: str, screen: Screen) -> Response:
        country = screen.country
        shared = {"country": country, "choices": country.choices, "mistakes": country.mistakes}
        return self._page(name, screen.show() | shared | {"summary": country.summary})

    def _page(self, name: str, context: dict[str, Any], status: int = 200) -> Response:
        return HTMLResponse(self._templates.get_template(f"{name}.html").render(context, screen=name), status)


async def _change(request: Request) -> tuple[str, str]:
    """A field's name and its new value."""
    try:
        if int(request.headers["content-length"]) <= _LONGEST_CHANGE:
            content = await request.json()
            return str(content["name"]), str(content["value"])
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError("That is too long for a field, or is not a change to one. Reload the page.")


def _go_to(country: Country, screen: str) -> Response:
    return RedirectResponse(f"/country/{quote(country.key)}/{screen}", _SEE_OTHER)


def _file(path: Path, **options: Any) -> Response:
    if not path.is_file():
        raise InputError("That file has not been made for the present settings. Go back, and make it.")
    return FileResponse(path, **options)
