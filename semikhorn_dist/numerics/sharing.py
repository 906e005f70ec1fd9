"""Parallel pieces of one task, such as the map of a fold or a region of a large site, which other nodes can run."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from semikhorn_dist import constants

Item = TypeVar("Item")
Result = TypeVar("Result")
Helpers = Callable[[list["Piece"]], Iterator[Any]]
"""An executor: it runs each piece, on any node, and yields the results in order."""
Piece = Callable[[Helpers], Any]
"""A unit of parallel work. It is called with an executor, so that it can start parallel pieces of its own."""


@dataclass
class Spent:
    """The CPU seconds of a task, or of a piece."""

    own: float = 0.0
    batches: list[list["Spent"]] = field(default_factory=list)
    """The time of the pieces that it started, which ``own`` leaves out. The pieces of one batch can run in parallel."""


_CURRENT: ContextVar[tuple[Helpers, Spent] | None] = ContextVar("sharing", default=None)


def in_turn(pieces: list[Piece]) -> Iterator[Any]:
    return (piece(in_turn) for piece in pieces)


@contextmanager
def sharing(helpers: Helpers) -> Iterator[Spent]:
    """Run the pieces of :func:`shared_out` on these helpers. The yielded CPU time is complete when the context ends."""
    token, started = _CURRENT.set((helpers, spent := Spent())), time.process_time()
    try:
        yield spent
    finally:
        spent.own += time.process_time() - started
        _CURRENT.reset(token)


def shared_out(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Like ``map``, but on the current helpers, if any.

    They may work on copies, so ``function`` must change nothing.
    """
    if not (current := _CURRENT.get()):
        yield from map(function, items)
        return
    (helpers, spent), batch = current, list[Spent]()
    results = helpers([partial(_piece, function, item, constants.changed()) for item in items])
    spent.batches.append(batch)
    for _ in items:
        started = time.process_time()
        result, its_own = next(results)
        spent.own -= time.process_time() - started
        batch.append(its_own)
        yield result


def _piece(
    function: Callable[[Item], Result], item: Item, changed: Mapping[str, Any], helpers: Helpers
) -> tuple[Result, Spent]:
    with sharing(helpers) as spent, constants.using(changed):
        return function(item), spent
