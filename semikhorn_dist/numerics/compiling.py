"""The time that goes into compiling kernels, which only a machine's first run spends."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def timing_compiler() -> Iterator[list[float]]:
    """Yield a list that holds, at the end, the seconds for which this process has compiled meanwhile."""
    from numba.core.event import install_timer

    seconds = list[float]()
    with install_timer("numba:compile", seconds.append):
        yield seconds
