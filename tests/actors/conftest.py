import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from semikhorn_actors.runtime import embedded_environment
from semikhorn_dist.data import Dataset
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.settings import Settings
from tests.support import save_table, small_scene

METHODS = (Settings(), Settings(method="paper", path="sparse", restarts=1))


@pytest.fixture(scope="session")
def scene(tmp_path_factory):
    """A small scene in files, and what the library makes of it."""
    folder = tmp_path_factory.mktemp("scene")
    csi, anchors, truth = small_scene(walls=2)
    np.savez(folder / "scene.npz", csi=csi)
    dataset = Dataset.from_array(csi)
    # On a new machine, another process compiles the kernels, and this one loads them as the actors will.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        first = [pool.submit(chart_locally, dataset, anchors, settings) for settings in METHODS]
    return SimpleNamespace(
        csi=csi,
        anchors=anchors,
        truth=save_table(folder / "truth.csv", range(len(truth)), truth),
        data=folder / "scene.npz",
        flags=["--anchors", save_table(folder / "anchors.csv", anchors.samples, anchors.positions)],
        plan=Plan(Job.of(dataset, anchors, Settings())),
        positions=chart_locally(dataset, anchors, Settings()).positions,
        first_positions=[each.result().positions for each in first],
    )


class Nodes:
    """A head, and a node of its own for each of the stations 0 and 1."""

    def __init__(self, scratch):
        from ray.cluster_utils import Cluster

        self._environment = embedded_environment(Path(scratch)) | {"RAY_TMPDIR": scratch}
        self.env = {name: value for name, value in self._environment.items() if name.startswith("RAY_")}
        self.cluster = Cluster()
        health = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}
        self._add(num_cpus=2, include_dashboard=False, _system_config=health)
        self.of_station = {}
        for station in (0, 1):
            self.add_station(station)
        self.flags = ["--address", self.cluster.address]

    def add_station(self, number):
        self.of_station[number] = self._add(num_cpus=1, resources={f"station:{number}": 1})

    def kill_station(self, number):
        self.cluster.remove_node(self.of_station[number], allow_graceful=False)

    def _add(self, **options):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in self._environment.items():
                patch.setitem(os.environ, name, value)
            return self.cluster.add_node(object_store_memory=80 * 2**20, **options)


@pytest.fixture(scope="module")
def nodes():
    with (
        tempfile.TemporaryDirectory(prefix="skh", dir="/tmp", ignore_cleanup_errors=True) as scratch,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "test")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        from moto.server import ThreadedMotoServer

        s3 = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        s3.start()
        patch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*s3.get_host_and_port()))
        started = Nodes(scratch)
        for name, value in started.env.items():
            patch.setenv(name, value)
        yield started
        started.cluster.shutdown()
        s3.stop()
