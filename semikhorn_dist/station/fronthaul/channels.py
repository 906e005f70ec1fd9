"""The centralised baseline: a station sends its quantised CSI, and leaves all the work to fusion.

Each link is scaled to unit power, and the real and imaginary part of every antenna and tone is rounded to one step.
The entropy coder then spends as many bits on each as that leaves, which may be less than one.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.data.dataset import Kind
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.jobs.job import Block, Blocks
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.station.fronthaul.codec import CODED, Reader, Writer
from semikhorn_dist.station.fronthaul.links import get_power, get_readings, put_power, put_readings, spread

_STEP = 1 / 8
"""The quantiser step at coarseness 1, relative to the link's amplitude: five bits a number, with noise at -26 dB."""


@dataclass(frozen=True)
class Channels:
    """Some samples of a station, ready to be sent at any coarseness."""

    station: StationData
    power: np.ndarray
    numbers: np.ndarray
    """The (link, number) CSI, scaled to unit power, with real and imaginary parts interleaved."""

    @classmethod
    def of(cls, station: StationData, rows: slice) -> Self:
        values = np.asarray(station.values[rows], np.complex128)
        power = station.power_of(values)
        values = values[power > 0]
        if station.kind == "covariance":
            # A rounded covariance would have negative eigenvalues, so its root is sent.
            variances, vectors = np.linalg.eigh(values)
            values = vectors * np.sqrt(variances.clip(0))[:, None]
        flat = values.reshape(len(values), values.shape[1] * values.shape[2])
        flat = (flat / np.sqrt(np.square(np.abs(flat)).mean(axis=1, keepdims=True))).astype(np.complex64)
        readings = None if station.readings is None else station.readings[rows]
        return cls(replace(station, readings=readings), power, flat.view(np.float32))

    def to_block(self, writer: Writer, coarseness: float) -> Block:
        put_power(writer, self.power, coarseness)
        writer.note(self.station.readings is not None)
        if self.station.readings is not None:
            put_readings(writer, self.station.readings[self.power > 0])
        # A link whose numbers would all be rounded to 0 is scaled up, so that its largest is kept.
        step = _STEP * coarseness
        gains = np.maximum(1, 0.501 * step / np.abs(self.numbers).max(axis=1, keepdims=True))
        writer.put(self.numbers * gains, step)
        return writer.block()


def forwarded(plan: Plan, blocks: Blocks, number: int) -> StationData:
    """Return the station's data as fusion decodes it from the forwarded blocks."""
    shape, values = next(each for each in plan.job.stations if each.number == number), _Decoded(plan, blocks, number)
    tones = None if shape.frequencies_hz is None else np.array(shape.frequencies_hz)
    array = None if shape.array is None else np.array(shape.array)
    parts = [own for part in range(plan.blocks_of("forward")) if (own := values.heading(part)[2]) is not None]
    readings = np.concatenate(parts) if parts else None
    # The array is in wavelengths, which are metres at this carrier.
    carrier = None if array is None else LIGHT_M_PER_S
    return StationData(shape.name, values, values.kind, shape.array_rows, tones, array, carrier, readings)


class _Decoded:
    """(sample, antenna, snapshot) values, which are decoded a block at a time."""

    def __init__(self, plan: Plan, blocks: Blocks, number: int) -> None:
        station = next(each for each in plan.job.stations if each.number == number)
        self.shape = plan.whole.samples, station.antennas, station.snapshots or station.antennas
        self.kind: Kind = "csi" if station.snapshots else "covariance"
        self._plan, self._blocks, self._number = plan, blocks, number
        self._part = lru_cache(1)(self._decoded)

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        size = self._plan.shard(0).stop
        parts = range(start // size, max(start, stop - 1) // size + 1)
        return np.concatenate([self._part(n)[max(0, start - n * size) : stop - n * size] for n in parts])

    def heading(self, part: int) -> tuple[Reader, np.ndarray, np.ndarray | None]:
        """Decode the start of a block. Returns the reader, now at the CSI, and the block's powers and readings."""
        block = self._blocks[self._plan.key("forward", self._number, part)]
        reader = Reader(block.arrays[CODED], self._plan.job.method.parts.get("codec"), self._number)
        power = get_power(reader)
        return reader, power, spread(get_readings(reader), power > 0, np.nan) if reader.note() else None

    def _decoded(self, part: int) -> np.ndarray:
        reader, power, _ = self.heading(part)
        flat = np.ascontiguousarray(reader.get(), np.float64).view(np.complex128)
        flat /= np.sqrt(np.square(np.abs(flat)).mean(axis=1, keepdims=True)).clip(1e-150)
        values = (flat * np.sqrt(power[power > 0, None])).reshape(-1, *self.shape[1:])
        if self.kind == "covariance":
            values = values @ values.conj().swapaxes(1, 2) / self.shape[2]
        return spread(values, power > 0, 0)
