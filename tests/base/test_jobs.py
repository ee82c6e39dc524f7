import os
from functools import partial

import pytest

import hivctl as hc
from hivctl.base import run_jobs, warn


def jobs(marker):
    """Defined in here, so that they travel by value to workers that cannot import this file."""

    def die_once():
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return "second try"

    def refuse():
        raise hc.InputError("no data")

    return {"flaky": die_once, "refused": refuse, "warned": partial(warn, "careful"), "sum": partial(sum, [1, 2])}


def check(results):
    assert (results["sum"], results["flaky"]) == (3, "second try")
    assert isinstance(results["refused"], hc.InputError)


def test_a_failure_or_a_lost_process_costs_no_other_result(tmp_path):
    with pytest.warns(hc.HivctlWarning, match="careful"):
        results = dict(run_jobs(jobs(tmp_path / "died") | {"doomed": partial(os._exit, 1)}, workers=2))
    check(results)
    assert "stopped unexpectedly" in str(results["doomed"])


def test_a_cluster_survives_a_lost_worker(tmp_path):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, pytest.warns(hc.HivctlWarning):
        check(dict(run_jobs(jobs(tmp_path / "died"), scheduler=cluster.scheduler_address)))
