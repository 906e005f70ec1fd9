"""The actors of the live service. Each is handed its work when it starts, and keeps nothing that it cannot lose.

Arguments and results are pickled here: Ray would hand arrays over as read-only, for which kernels compile anew.
"""

import gc
import os
import pickle

from semikhorn_actors.runtime import REAL_HOME
from semikhorn_dist.numerics.threads import using_threads

MODULES = (__name__, "semikhorn_dist.live.workers")
"""What the actors import between them."""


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
    """Does all else that the packets of its devices need. After a restart their tracks begin anew."""
