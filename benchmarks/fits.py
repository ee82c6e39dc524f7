"""The fit of `national` beside that of `cascade`, for each built-in country, and Kenya's beside the last release's."""

import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import hivctl as hc
from benchmarks.measure import isolated, processor_time, spread, table

_COUNTRIES = "Kenya", "Malawi", "Nigeria", "South Africa", "Uganda", "Zimbabwe"
_ROOT = Path(__file__).parent.parent
_RELEASE = "be5220c"
_SEEDS = 1, 2, 3
# Run in the folder that holds a version of the package. It prints processor and wall seconds, and peak MB.
_KENYA = """
import resource, sys, time
from hivctl import fit_country
began = time.process_time(), time.perf_counter()
assert fit_country("Kenya", "national", seed=int(sys.argv[1]), progress=False).converged
print(time.process_time() - began[0], time.perf_counter() - began[1], resource.getrusage(0).ru_maxrss / 1024)
"""


def run() -> Iterator[str]:
    rows = []
    for country in _COUNTRIES:
        (cascade, national), memory = isolated(_seconds, country)
        rows.append([country, cascade, national, national / cascade, memory])
    yield table("Fit of|`cascade`, s|`national`, s|Times as long|Peak MB", rows)
    yield beside_release()


def beside_release() -> str:
    """Kenya's fit of `national` on both cores, by turns with the release, which is taken from the repository."""
    archive = subprocess.run(["git", "archive", _RELEASE, "hivctl", "data"], cwd=_ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        old, new = np.array([[_kenya(root, seed) for root in (Path(folder), _ROOT)] for seed in _SEEDS]).swapaxes(0, 1)
    names = "Processor time, s", "Wall time, s", "Peak MB"
    rows = [[name, np.median(a), np.median(b), spread(b / a)] for name, a, b in zip(names, old.T, new.T, strict=True)]
    return table(f"Kenya, `national`|{_RELEASE}|Now|Ratio", rows)


def _kenya(root: Path, seed: int) -> list[float]:
    done = subprocess.run([sys.executable, "-c", _KENYA, str(seed)], cwd=root, capture_output=True, check=True)
    return [float(figure) for figure in done.stdout.split()]


def _seconds(country: str) -> list[float]:
    """Each fit to convergence, with its compiling. A short fit of another model has loaded the libraries."""
    with warnings.catch_warnings(action="ignore", category=hc.HivctlWarning):
        hc.fit_country(country, "sia", seed=1, max_steps=8, progress=False)
    seconds = []
    for model in ("cascade", "national"):
        fit, taken = processor_time(partial(hc.fit_country, country, model, seed=1, progress=False))
        if not fit.converged:
            raise AssertionError(f"The fit of {model} to {country} did not converge.")
        seconds.append(taken)
    return seconds
