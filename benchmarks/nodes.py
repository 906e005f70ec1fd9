"""A Ray cluster within this machine, each of whose nodes has a core of its own."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from semikhorn_actors.machine.environment import variables
from semikhorn_actors.runtime import embedded_environment


@contextmanager
def one_core_nodes(count: int) -> Iterator[str]:
    """Yields its address. Until the end, this process and its children are held to the same cores."""
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory(prefix="skh", dir="/tmp", ignore_cleanup_errors=True) as scratch:
        environment = embedded_environment(Path(scratch)) | {"RAY_TMPDIR": scratch}
        with variables({name: value for name, value in environment.items() if name != "HOME"}):
            from ray.cluster_utils import Cluster

            cluster = Cluster()
            try:
                for number in range(count):
                    os.sched_setaffinity(0, [cores[number]])
                    with variables(environment):
                        cluster.add_node(num_cpus=1, object_store_memory=2**30, include_dashboard=False)
                os.sched_setaffinity(0, cores[:count])
                yield cluster.address
            finally:
                cluster.shutdown()
                os.sched_setaffinity(0, cores)
