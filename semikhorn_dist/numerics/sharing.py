"""Pieces of one task that other nodes can do meanwhile: the map of a fold, or a part of a large site."""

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
"""They call each piece, wherever they like, and yield the results in order."""
Piece = Callable[[Helpers], Any]
"""It is given the helpers for pieces of its own."""


@dataclass
class Spent:
    """The CPU seconds of a task, or of a piece."""

    own: float = 0.0
    batches: list[list["Spent"]] = field(default_factory=list)
    """Beside those: of its pieces that can be done at the same time."""


_CURRENT: ContextVar[tuple[Helpers, Spent] | None] = ContextVar("sharing", default=None)


def in_turn(pieces: list[Piece]) -> Iterator[Any]:
    return (piece(in_turn) for piece in pieces)


@contextmanager
def sharing(helpers: Helpers) -> Iterator[Spent]:
    """Within this, pieces go to these helpers. What was spent is known at its end."""
    token, started = _CURRENT.set((helpers, spent := Spent())), time.process_time()
    try:
        yield spent
    finally:
        spent.own += time.process_time() - started
        _CURRENT.reset(token)


def shared_out(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """``map``, by the helpers if there are any. They may work on copies, so ``function`` must change nothing."""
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
