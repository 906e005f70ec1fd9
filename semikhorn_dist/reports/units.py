"""The unit in which a report names its lengths: metres, unless the anchors' table states another."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_UNIT = ContextVar("unit", default="m")


def unit() -> str:
    return _UNIT.get()


@contextmanager
def lengths_in(name: str) -> Iterator[None]:
    before = _UNIT.set(name)
    try:
        yield
    finally:
        _UNIT.reset(before)
