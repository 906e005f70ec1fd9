"""How many cores a task may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache

import numba
from numba.core.registry import cpu_target
from threadpoolctl import ThreadpoolController



@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Give the compiled kernels, and the libraries loaded so far, this many threads, or as many as the kernels have.

    BLAS gets one. Its matrices here are small, its idle threads would take cores from the kernels, and its
    rounding, unlike theirs, depends on the number of threads. So does OpenMP after a fork, where it would wait
    for ever for threads that stayed with the parent.
    """
    before = numba.get_num_threads()
    count = min(count or before, vars(numba.config)["NUMBA_NUM_THREADS"])
    numba.set_num_threads(count)
    try:
        limits = {"blas": 1, "openmp": count if os.getpid() == _first_user() else 1}
        with _libraries(len(sys.modules)).limit(limits=limits):
            yield
    finally:
        numba.set_num_threads(before)


def wake_kernels() -> None:
    """Do ahead of time what Numba does before the first kernel of a process: half a second of imports."""
    cpu_target.target_context.refresh()


@cache
def _first_user() -> int:
    """The process in which threads were first asked for. A fork inherits the answer."""
    return os.getpid()


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search takes longer than a small task, so it is repeated only after an import."""
    return ThreadpoolController()
