"""How many cores a task may use."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TypeVar

import numba
from numba.core.registry import cpu_target
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class _SharedLimit:
    """A reference-counted limit of one BLAS thread.

    It is process-wide, so only the last thread to leave restores it.
    """

    def __init__(self) -> None:
        self._users, self._limits = 0, ExitStack()
        self._limited: ThreadpoolController | None = None
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def held(self, libraries: ThreadpoolController) -> Iterator[None]:
        with self._lock:
            if libraries is not self._limited:
                self._limited = libraries
                self._limits.enter_context(libraries.limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limited = None
                    self._limits.close()


_ONE_BLAS_THREAD = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ONE_BLAS_THREAD.renew_lock)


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
        blas, openmp = _libraries(len(sys.modules))
        with _ONE_BLAS_THREAD.held(blas), openmp.limit(limits=1):
            yield
    finally:
        numba.set_num_threads(before)


def threaded(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like ``map``, on as many threads as the kernels have, for NumPy work.

    The caller's thread reads a few items ahead.
    """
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
def _libraries(modules: int) -> tuple[ThreadpoolController, ThreadpoolController]:
    """Find the BLAS and OpenMP libraries. That takes longer than a small task, so it is redone only after an import."""
    every = ThreadpoolController()
    return every.select(user_api="blas"), every.select(user_api="openmp")
