"""Whom the app answers, and which files it takes."""

import asyncio
import http.client
import subprocess
import sys
from urllib.parse import quote, urlsplit

import pytest

import hivctl as hc
from hivctl.app._safety import receive_file
from hivctl.cli import main

WEBSOCKET = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
WEBSOCKET |= {"Sec-WebSocket-Key": "aGl2Y3RsIHRlc3Qga2V5IQ=="}


def ask(address, path="/", method="GET", body=None, headers=None):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request(method, path, body, headers or {})
    response = connection.getresponse()
    return response.status, response.read().decode(), response.headers


def test_it_listens_on_loopback_and_loads_nothing_from_elsewhere(app):
    address, _ = app
    status, page, headers = ask(address, headers={"Origin": address.rstrip("/")})
    assert (urlsplit(address).hostname, status) == ("127.0.0.1", 200)
    assert headers["Content-Security-Policy"].startswith("default-src 'self'")
    assert "Kenya" in page


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "example.org"},
        {"Host": "127.0.0.1:1"},
        {"Origin": "http://example.org"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"},
        {"Origin": "http://example.org", **WEBSOCKET},
        {"Host": "example.org", **WEBSOCKET},
    ],
)
def test_another_host_or_origin_is_refused(app, headers):
    assert ask(app[0], headers=headers)[0] == 403


@pytest.mark.parametrize("name", ["study.toml", "model.py", "fit.pkl", "..", "nul.csv"])
def test_only_data_can_be_uploaded(app, name):
    address, folder = app
    status, text, _ = ask(address, f"/?name={quote(name)}", "PUT", b'model = "model.py:m"')
    assert status == 400
    assert "runs no code" in text
    assert not list(folder.rglob(name.strip(".") or "none"))


@pytest.mark.parametrize("name", ["../../../a.csv", "..\\..\\..\\a.csv", "/a.csv", "C:a.csv"])
def test_an_upload_stays_in_its_folder(app, name):
    address, folder = app
    assert ask(address, f"/?name={quote(name)}", "PUT", b"year,prevalence\n")[0] == 200
    assert list(folder.parent.parent.rglob("a.csv")) == [folder / "hivctl-app" / "uploads" / "a.csv"]


@pytest.mark.parametrize("path", ["/country/..%2F..%2Fx/fit", "/country/../stored-report", "/static/../_server.py"])
def test_no_other_file_is_served(app, path):
    assert ask(app[0], path)[0] in (400, 404)


def test_an_upload_over_the_limit_leaves_nothing(tmp_path, monkeypatch):
    async def content():
        for _ in range(3):
            yield b"x" * 400

    monkeypatch.setitem(hc.base.LIMITS, "file bytes", 1000)
    with pytest.raises(hc.InputError, match="is over"):
        asyncio.run(receive_file("large.csv", content(), tmp_path))
    assert not list(tmp_path.iterdir())


def test_two_apps_do_not_share_a_folder(app):
    command = [sys.executable, "-m", "hivctl", "app", str(app[1]), "--no-browser", "--port", "0"]
    second = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (second.returncode, "Another hivctl app" in second.stderr) == (2, True)


def test_without_the_extra_it_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    with pytest.raises(SystemExit, match="2"):
        main(["app"])
    assert 'pip install ".[app]"' in capsys.readouterr().err
