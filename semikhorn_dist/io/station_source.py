"""Where a station finds its CSI: a small description that can be sent to its node."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from semikhorn_dist.data import Kind, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.store.dataset import read_dataset
from semikhorn_dist.simulation.losses import with_losses
from semikhorn_dist.station.checks import check_station


@dataclass(frozen=True)
class StationSource:
    location: str
    number: int
    own_file: SourceOptions | None = None
    """How to read ``location`` if it holds this station alone. Otherwise it is a Zarr dataset of all."""
    lost_share: float = 0.0
    seed: int = 0

    def open(self) -> StationData:
        if self.own_file is None:
            return self.lossy(read_dataset(self.location).stations[self.number])
        from semikhorn_dist.io.sources import open_dataset

        stations = open_dataset(self.location, self.own_file).stations
        if len(stations) != 1:
            raise InputError(f"{self.location} holds {len(stations)} stations, but should hold only its own.")
        return self.lossy(replace(stations[0], name=f"station {self.number}"))

    def lossy(self, station: StationData) -> StationData:
        return with_losses(station, self.lost_share, self.number, self.seed)


@dataclass(frozen=True)
class Outline:
    """A station's CSI, checked and described without its values."""

    name: str
    kind: Kind
    array_rows: int
    shape: tuple[int, ...]
    fingerprint: str
    heard: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, station: StationData) -> "Outline":
        content = hashlib.sha256(repr((station.kind, station.array_rows, *map(int, station.values.shape))).encode())
        heard = check_station(station, lambda values: content.update(np.ascontiguousarray(values).data))
        return cls(station.name, station.kind, station.array_rows, station.values.shape, content.hexdigest(), heard)

    def as_station(self) -> StationData:
        """A stand-in of the right shape that takes no memory."""
        return StationData(self.name, np.broadcast_to(np.complex64(0), self.shape), self.kind, self.array_rows)
