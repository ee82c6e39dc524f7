"""The app as a user starts it: a process of its own, on a free port of this machine."""

import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest


@contextmanager
def running(folder, port=0):
    """Yields the address that the app prints."""
    command = [sys.executable, "-m", "hivctl", "app", str(folder), "--no-browser", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(timeout=30)


@pytest.fixture(scope="session")
def run_app():
    return running


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    """An address, and the folder that it serves."""
    folder = tmp_path_factory.mktemp("home") / "results"
    with running(folder) as address:
        yield address, folder
