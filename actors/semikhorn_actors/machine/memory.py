"""Keep garbage collection from slowing a run, and idle actors from holding on to freed memory."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Pause garbage collection during imports, then freeze the objects: they live as long as the process anyway."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def return_memory() -> None:
    """Return freed memory to the system. Glibc would let every idle actor keep the memory of its largest task."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
