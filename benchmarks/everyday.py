"""What a user waits for: whole commands on two cores, beside the last release, and answers in the app."""

import compileall
import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import spread, table

RELEASE = "be5220c"
REPEATS = 2
_ROOT = Path(__file__).resolve().parent.parent
_MAIN_JOB = "plan Kenya"
_COMMANDS = ("--help", "fit Kenya", "plan Kenya --model cascade", _MAIN_JOB)
# What is done in the app: a field, and the values that it is given in turn.
_WHAT_IFS = [("usd:testing", "30m"), ("people:retention", "400k"), ("usd:art", "150m"), ("usd:condoms", "0")]
_ENVELOPES = ("85%", "110%", "95%")
# The page asks this often, in seconds, while it waits.
_POLL = 0.1


class Usage(NamedTuple):
    """What one command took. The time of processors includes that of the processes which it started."""

    seconds: float
    processor_seconds: float
    peak_megabytes: float


def run() -> Iterator[str]:
    """The two releases take turns, so that a busy machine slows both alike."""
    with tempfile.TemporaryDirectory() as released, tempfile.TemporaryDirectory() as results:
        archive = subprocess.run(["git", "archive", "--format=zip", RELEASE], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            yield f"Not compared with commit {RELEASE}, which needs a clone with its history."
            return
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(released)
        for code in (released, _ROOT / "hivctl"):
            compileall.compile_dir(code, quiet=1)
        rows = {}
        for text in _COMMANDS:
            out = [f"--out={results}/kenya", "--force"] if text == _MAIN_JOB else []
            turns = [[_command(released, *text.split()), _command(_ROOT, *text.split(), *out)] for _ in range(REPEATS)]
            then, (seconds, processor, memory) = np.array(turns).transpose(1, 2, 0)
            figures = [np.median(each) for each in (then[0], seconds, processor / seconds, memory)]
            rows[text] = [f"`hivctl {text}`", *figures, spread(seconds / then[0])]
        yield table("Command|Release 0.2, s|Now, s|Cores busy|Peak MB|Time over the release's", rows.values())
        yield _in_the_app(results, rows[_MAIN_JOB][2])


def _in_the_app(folder: str, plan_seconds: float) -> str:
    """From each change until the page has its answer."""
    command = [sys.executable, "-m", "hivctl", "app", folder, "--no-browser", "--port=0"]
    with subprocess.Popen(command, cwd=_ROOT, stdout=subprocess.PIPE, text=True) as app:
        try:
            page = f"{app.stdout.readline().split()[-1]}country/kenya/what-if"
            seconds = {"Opening Kenya's plan": [_answered(page, "setting:total", "100%")]}
            seconds["A what-if"] = [_answered(page, *change) for change in _WHAT_IFS]
            _answered(page, "open", "")
            _answered(page, "optimize", "")
            seconds["Optimising again"] = []
            for total in _ENVELOPES:
                _answered(page, "setting:total", total)
                seconds["Optimising again"].append(_answered(page, "optimize", ""))
        finally:
            app.send_signal(signal.SIGINT)
    rows = [[name, spread(times), spread(plan_seconds / np.array(times))] for name, times in seconds.items()]
    return table(f"In the app|Time, s|Times as fast as `hivctl {_MAIN_JOB}`", rows)


def _answered(page: str, name: str, value: str) -> float:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    began = time.perf_counter()
    text = direct.open(page, json.dumps({"name": name, "value": value}).encode()).read().decode()
    while '<body class="busy"' in text:
        time.sleep(_POLL)
        text = direct.open(page).read().decode()
    if 'id="infections"' not in text or "could not be optimised" in text:
        raise AssertionError(f"The app has no answer for {name} = {value}.")
    return time.perf_counter() - began


def _command(code: str | Path, *arguments: str) -> Usage:
    """Run the hivctl in the folder `code`. A child's peak memory starts from its parent's, so this one stays small."""
    command = [sys.executable, "-m", "hivctl", *arguments]
    environment = os.environ | {"PYTHONPATH": str(code)}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            log.seek(0)
            raise AssertionError(f"hivctl {' '.join(arguments)} failed:\n{log.read()}")
    return Usage(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
