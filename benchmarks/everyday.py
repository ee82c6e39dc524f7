"""What a user waits for: whole commands on two cores, and the analysis of each built-in model."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import hivctl as hc
from benchmarks.measure import isolated, table, timed

COUNTRIES = "Kenya", "Malawi", "Nigeria", "South Africa", "Uganda", "Zimbabwe"


def run() -> Iterator[str]:
    seconds, memory = min(_command("--help") for _ in range(5))
    rows = [["`hivctl --help`", seconds, memory, "0.3"]]
    rows += [[f"`hivctl plan {name}`", *_command("plan", name), "10"] for name in COUNTRIES]
    analyses, memory = isolated(_analyses)
    for word, pick in (("fastest", min), ("slowest", max)):
        seconds, name = pick(analyses)
        rows.append([f"`hc.analyze`, the {word} built-in model (`{name}`)", seconds, memory, "1"])
    yield table("Job|Time, s|Peak MB|Target, s", rows)


def _command(*arguments: str) -> tuple[float, float]:
    """Seconds and peak MB. A child's figure for memory starts from its parent's, so this process stays small."""
    command = [sys.executable, "-m", "hivctl", *arguments]
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            log.seek(0)
            raise AssertionError(f"hivctl {' '.join(arguments)} failed:\n{log.read()}")
    return seconds, usage.ru_maxrss / 1024


def _analyses() -> list[tuple[float, str]]:
    """The first call for each model, once the libraries are loaded."""

    def analyze(name: str) -> object:
        analysis = hc.analyze(hc.models.get(name))
        return analysis.r0, analysis.elasticities, analysis.equilibria

    analyze("cascade")
    return [(timed(lambda name=name: analyze(name))[1], name) for name in hc.models.names()]
