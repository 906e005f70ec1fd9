"""What a station sends of each sample of a long recording: its descriptors, its readings and its paths."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.station.fronthaul.codec import Reader, Writer
from semikhorn_dist.station.fronthaul.links import Arrays, get_paths, put_paths, spread
from semikhorn_dist.station.observing.observer import Observation

_DESCRIPTOR_STEP = 1 / 16
"""The quantiser step at coarseness 1. A family's descriptors have a total variance of 1, and the power is in nats."""


@dataclass(frozen=True)
class Observed:
    """What one station observed of a shard. ``descriptors`` and ``paths`` have rows only for the heard samples."""

    heard: np.ndarray
    descriptors: np.ndarray
    paths: Arrays

    @classmethod
    def of(cls, batches: list[Observation]) -> Self:
        # A batch in which nothing was heard has no paths.
        audible = [batch for batch in batches if batch.power.any()]
        paths = {
            name: np.concatenate([batch.paths[name][batch.power > 0] for batch in audible])
            for name in (audible[0].paths if audible else ())
        }
        heard = np.concatenate([batch.power > 0 for batch in batches])
        return cls(heard, np.concatenate([batch.descriptors for batch in batches])[heard], paths)

    def to_block(self, writer: Writer, coarseness: float) -> Block:
        writer.whole(self.heard)
        writer.put(self.descriptors, _DESCRIPTOR_STEP * coarseness)
        put_paths(writer, self.paths, coarseness)
        return writer.block()

    @classmethod
    def get(cls, reader: Reader) -> Self:
        return cls(reader.whole() > 0, reader.get().astype(np.float32), get_paths(reader))

    def at(self, rows: slice) -> tuple[Arrays, np.ndarray]:
        """Return the paths and the descriptors of these rows of the shard, with NaN for unheard samples."""
        heard, before = self.heard[rows], int(self.heard[: rows.start].sum())
        own = slice(before, before + int(heard.sum()))
        paths = {name: spread(values[own], heard, np.nan) for name, values in self.paths.items()}
        return paths, spread(self.descriptors[own], heard, np.nan)
