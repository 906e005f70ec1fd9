"""How many cores a task may use."""

from collections.abc import Iterator
from contextlib import contextmanager

import numba
from threadpoolctl import threadpool_limits


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Give the compiled kernels this many threads, or leave theirs as it is.

    BLAS gets one. Its matrices here are small, its idle threads would take cores from the kernels, and its
    rounding, unlike theirs, depends on the number of threads.
    """
    before = numba.get_num_threads()
    count = min(count or before, vars(numba.config)["NUMBA_NUM_THREADS"])
    numba.set_num_threads(count)
    try:
        with threadpool_limits({"blas": 1, "openmp": count}):
            yield
    finally:
        numba.set_num_threads(before)
