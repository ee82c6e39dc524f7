import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

import hivctl as hc
from hivctl.base import Job, Runner, checkpointed, warn


def jobs(marker):
    """Defined in here, so that they travel by value to workers that cannot import this file."""

    def die_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return "second try"

    def refuse():
        raise hc.InputError("no data")

    calls = {"flaky": die_once, "refused": refuse, "warned": partial(warn, "careful"), "sum": partial(sum, [1, 2])}
    return {name: Job(call) for name, call in calls.items()}


def test_a_failure_or_a_lost_process_costs_no_other_result(tmp_path):
    with pytest.warns(hc.HivctlWarning, match="careful"), Runner(workers=2) as runner:
        results, errors = runner.gather("", jobs(tmp_path / "died") | {"doomed": Job(partial(os._exit, 1))})
    assert results == {"flaky": "second try", "warned": None, "sum": 3}
    assert errors["refused"] == "no data"
    assert "stopped unexpectedly" in errors["doomed"]


def test_a_second_run_does_only_what_is_unfinished_damaged_or_new(tmp_path):
    called = []
    said = []

    def run(*numbers):
        def job(number):
            return checkpointed(
                lambda: called.append(number) or [number * number],
                tmp_path,
                number,
                lambda square: {"square.json": {"square": square}},
                lambda folder: hc.base.parse_json(folder / "square.json")["square"],
                is_final=lambda square: square != [9],
            )

        with Runner(1, progress=said.append) as runner:
            return runner.gather("squaring", {number: job(number) for number in numbers})[0]

    run(1, 2, 3)
    (damaged,) = [file for file in tmp_path.rglob("square.json") if "4" in file.read_text()]
    damaged.write_text('{"square": [5]}')
    assert run(1, 2, 3, 4) == {1: [1], 2: [4], 3: [9], 4: [16]}
    assert called == [1, 2, 3, 2, 3, 4]
    assert said[-1] == "squaring: 4 of 4 done, 1 of them in an earlier run"


def test_a_prefetched_call_runs_elsewhere_unless_it_fails_there():
    here = os.getpid()
    with Runner(workers=2) as runner:
        assert runner.prefetch(os.getpid)() != here
        with pytest.warns(hc.HivctlWarning, match="careful"):
            runner.prefetch(warn, "careful")()
        with pytest.raises(ValueError, match="invalid literal"):
            runner.prefetch(int, "x")()
        assert runner.prefetch(lambda: os.getpid() == here or os._exit(1))() is True
        unpicklable = (number for number in range(3))
        assert runner.prefetch(sum, unpicklable)() == 3
    assert Runner(workers=1).prefetch(os.getpid)() == here


def test_a_long_wait_is_not_silent(monkeypatch):
    monkeypatch.setattr("hivctl.base._jobs._SECONDS_BETWEEN_CHECKS", 0.05)
    monkeypatch.setattr("hivctl.base._jobs._SECONDS_BETWEEN_REMINDERS", 0.1)
    said = []
    with Runner(2, progress=said.append) as runner:
        runner.gather("", dict.fromkeys("ab", Job(partial(time.sleep, 0.4))))
    assert any(line.startswith("waiting for 2 jobs") for line in said)


@pytest.mark.skipif(os.name == "nt", reason="Windows does not tell a process that its parent has gone.")
def test_workers_end_when_their_parent_is_killed():
    script = "import os; from hivctl.base import Runner; r = Runner(2); print(r.prefetch(os.getpid)()); input()"
    with subprocess.Popen([sys.executable, "-uc", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 30
    with pytest.raises(psutil.NoSuchProcess):
        while time.monotonic() < deadline:
            if worker.status() == psutil.STATUS_ZOMBIE:
                raise psutil.NoSuchProcess(worker.pid)
            time.sleep(0.1)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """One worker on loopback, and little patience with its absence."""
    from distributed import LocalCluster

    monkeypatch.setattr("hivctl.base._jobs._SECONDS_BETWEEN_CHECKS", 0.1)
    monkeypatch.setattr("hivctl.base._workers._SECONDS_BEFORE_WARNING", 0.0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as running:
        yield running


def test_a_cluster_survives_a_lost_worker(cluster, tmp_path):
    with pytest.warns(hc.HivctlWarning), Runner(scheduler=cluster.scheduler_address) as runner:
        results, errors = runner.gather("", jobs(tmp_path / "died"))
    assert (results["sum"], results["flaky"], errors) == (3, "second try", {"refused": "no data"})


def test_a_run_ends_when_its_cluster_loses_its_last_worker_or_its_scheduler(cluster, monkeypatch):
    monkeypatch.setattr("hivctl.base._workers._SECONDS_FOR_A_WORKER", 1)
    with Runner(scheduler=cluster.scheduler_address) as runner:
        finishing = runner.run({"quick": Job(int), "slow": Job(partial(time.sleep, 5))})
        assert next(finishing)[0] == "quick"
        cluster.scale(0)
        with pytest.warns(hc.HivctlWarning, match="no worker"), pytest.raises(hc.InputError, match="has had no worker"):
            next(finishing)
        cluster.close()
        with pytest.raises(hc.InputError, match="no longer answers"):
            runner.gather("", {"next": Job(int)})
