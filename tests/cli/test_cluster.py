"""The tiles on a local dask.distributed cluster, over loopback."""

import os

import numpy as np
import psutil
import pytest
from synthetic import mixture, rms

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main
from napari_tvnmf.io.files import limits

distributed = pytest.importorskip("distributed")


class Assassin(distributed.SchedulerPlugin):
    """Kills the worker that is given a certain task, and counts the tasks that finish."""

    def __init__(self, pids, fatal_task):
        self.pids, self.countdown, self.finished, self.victim = pids, fatal_task, 0, None

    def transition(self, key, start, finish, *args, **kwargs):
        if "run_there" in str(key):
            self.finished += finish == "memory"
            self.countdown -= finish == "processing"
            if self.countdown == 0 and self.victim is None:
                self.victim = self.pids[self.scheduler.tasks[key].processing_on.address]
                psutil.Process(self.victim).kill()


def test_a_worker_killed_mid_run_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LAZY_BYTES", 0)
    cube = mixture((160, 160))[0].astype("f4")
    tvnmf.save(tvnmf.Cube(cube), tmp_path / "cube.hdr")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        with distributed.Client(cluster, set_as_default=False) as client:
            assassin = Assassin(client.run(os.getpid), fatal_task=8)
        assassin.scheduler = cluster.scheduler
        cluster.scheduler.add_plugin(assassin)
        where = ["--scheduler", cluster.scheduler_address, "--memory-limit", "0.001"]
        code = main(["unmix", str(tmp_path / "cube.hdr"), *where, "-o", str(tmp_path / "r.zarr")])
    assert code == 0
    result, expected = tvnmf.read_result(tmp_path / "r.zarr"), tvnmf.unmix(cube)
    assert assassin.victim is not None
    assert assassin.finished >= result.details["tiles"] > 8
    np.testing.assert_allclose(result.endmembers, expected.endmembers, atol=1e-6)
    assert rms(result.abundances - expected.abundances) < 0.001
