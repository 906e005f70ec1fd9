"""Run the parallel pieces of the solver's task as Ray tasks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray
from ray import cloudpickle

from semikhorn_dist.numerics.sharing import Helpers, Piece, in_turn


@dataclass(frozen=True)
class HelpersOnRay:
    cpus: tuple[int, ...]
    """The number of CPUs on each node."""

    def __call__(self, pieces: list[Piece]) -> Iterator[Any]:
        """Yield the pieces' results in order. A piece that is lost, or fails, is done again in this process."""
        threads = max(1, min(*self.cpus, sum(self.cpus) // len(pieces)))
        # A piece may start parallel tasks of its own only if nodes are left over. While it waits for them, Ray frees
        # its CPUs.
        further = self if len(self.cpus) > len(pieces) else in_turn
        task: Any = _piece.options(num_cpus=threads, name="piece", scheduling_strategy="SPREAD")
        # Pickled by hand: Ray's own serialisation makes arrays read-only, and Numba would recompile for such arrays.
        answers = [task.remote(cloudpickle.dumps(piece), further, threads) for piece in pieces]
        try:
            for piece, answer in zip(pieces, answers, strict=True):
                try:
                    result = cloudpickle.loads(ray.get(answer))
                except ray.exceptions.RayError:
                    result = piece(in_turn)
                yield result
        finally:
            for answer in answers:
                ray.cancel(answer)


@ray.remote(max_retries=0)
def _piece(pickled: bytes, helpers: Helpers, threads: int) -> bytes:
    piece = cloudpickle.loads(pickled)
    from semikhorn_dist.numerics.threads import using_threads

    with using_threads(threads):
        return cloudpickle.dumps(piece(helpers))
