import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from filelock import FileLock
from hypothesis import settings

import hivctl as hc

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """pytest's workers fill the cores, so threads of linear algebra would only get in each other's way."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


class MainJob(NamedTuple):
    folder: Path
    out: str


@pytest.fixture(scope="session")
def main_job(tmp_path_factory):
    """`hivctl plan Kenya` as a user runs it: a process of its own, with no compiler to be found.

    It is the dearest thing that the tests do, so it runs once, for all of pytest's workers. Change nothing in it.
    """
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    home = shared / "main-job"
    printed = shared / "main-job.txt"
    with FileLock(shared / "main-job.lock"):
        if not printed.exists():
            home.mkdir(exist_ok=True)
            command = [sys.executable, "-m", "hivctl", "plan", "Kenya"]
            run = subprocess.run(command, cwd=home, env=os.environ | {"PATH": ""}, capture_output=True, text=True)
            assert run.returncode == 0, run.stderr
            printed.write_text(run.stdout, encoding="utf-8")
    return MainJob(home / "results" / "kenya", printed.read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def national_plan(main_job):
    """The default plan for Kenya. Its `fit` is that of `hc.fit_country("Kenya", "national", seed=1)`."""
    return hc.load(main_job.folder)


@pytest.fixture(scope="session", autouse=True)
def no_spare_core():
    """pytest's workers fill the cores, so no command starts a second process for its report. The main job does."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hivctl.study._run.cores", lambda: 1)
        yield


@pytest.fixture
def without_figures(monkeypatch):
    """Reports leave out their figures, which take most of their time. Other tests draw each kind."""
    monkeypatch.setattr("hivctl.report._page.Page.figures", lambda page, figures, caption: None)


@pytest.fixture(scope="session")
def known_fits():
    return {}


@pytest.fixture
def fit_once(request, monkeypatch, known_fits):
    """Within a test, a call of `hc.fit_country` that repeats an earlier one gets the earlier fit."""
    fit_country = hc.fit_country

    def remembering(country, model="cascade", **options):
        if not all(isinstance(each, str | int) for each in (country, model, *options.values())):
            return fit_country(country, model, **options)
        if (country, model, options) == ("Kenya", "national", {"seed": 1}):
            return request.getfixturevalue("national_plan").fit
        key = (country, model, *sorted(options.items()))
        if key not in known_fits:
            known_fits[key] = fit_country(country, model, **options)
        return known_fits[key]

    monkeypatch.setitem(vars(hc), "fit_country", remembering)


@pytest.fixture
def sir():
    m = hc.Model("sir")
    beta = m.parameter("beta", 0.5)
    gamma = m.parameter("gamma", 0.25)
    u = m.parameter("u", 0.0)
    S = m.compartment("S", 0.99)
    I = m.compartment("I", 0.01, infected=True)
    R = m.compartment("R", 0.0)
    m.infection(S, I, beta * (1 - u) * S * I / m.N)
    m.flow(I, R, gamma * I)
    m.output("ill", I / m.N)
    return m
