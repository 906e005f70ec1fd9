"""The actors of the live service. Each is given its function when it starts, and holds no state that must survive it.

Arguments and results are pickled here. Ray would pass arrays as read-only, for which the kernels would compile anew.
"""

import gc
import os
import pickle

from semikhorn_actors.runtime import REAL_HOME
from semikhorn_dist.numerics.threads import using_threads

MODULES = (__name__, "semikhorn_dist.live.workers")
"""The modules that the live actors import."""


class _Actor:
    def __init__(self, work: bytes) -> None:
        os.environ["HOME"] = os.environ.get(REAL_HOME, os.environ.get("HOME", "/"))
        self._work = pickle.loads(work)
        gc.freeze()

    def work(self, arguments: bytes) -> bytes:
        # Many actors share a node's CPUs, and a batch is small.
        with using_threads(1):
            return pickle.dumps(self._work(*pickle.loads(arguments)))


class LiveStation(_Actor):
    """Turns a station's channels into observations, on that station's own node."""


class LiveTracker(_Actor):
    """Turns the packets of its share of the devices into positions. After a restart their tracks begin anew."""
