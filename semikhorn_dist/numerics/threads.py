"""How many cores a task may use."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

import numba
from numba.core.registry import cpu_target
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Give the compiled kernels this many threads, or leave theirs as it is.

    BLAS and OpenMP, as far as they are loaded, get one. Their work here is small, their idle threads would take
    cores from the kernels, their rounding depends on the number of threads, and OpenMP's hang after a fork.
    """
    before = numba.get_num_threads()
    count = min(count or before, vars(numba.config)["NUMBA_NUM_THREADS"])
    numba.set_num_threads(count)
    try:
        with _libraries(len(sys.modules)).limit(limits=1):
            yield
    finally:
        numba.set_num_threads(before)


def threaded(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map`` on the kernels' number of threads, for work in NumPy. The caller's thread draws the items, few ahead."""
    with ThreadPoolExecutor(count := numba.get_num_threads()) as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def wake_kernels() -> None:
    """Do ahead of time what Numba does before the first kernel of a process: half a second of imports."""
    cpu_target.target_context.refresh()


@lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search takes longer than a small task, so it is repeated only after an import."""
    return ThreadpoolController()
