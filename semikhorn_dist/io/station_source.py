"""Where a station finds its CSI: a small description that can be sent to its node."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from semikhorn_dist.data import Dataset, StationData, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.options import SourceOptions, for_each_station
from semikhorn_dist.io.preparing.repairs import Repair, repaired
from semikhorn_dist.io.store.dataset import read_station
from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.readings import COLUMNS, DIFFERENCE, LAG, REFERENCE, differences_among
from semikhorn_dist.simulation.losses import with_losses
from semikhorn_dist.station.signal.checks import check_sample_counts, check_station


@dataclass(frozen=True)
class StationSource:
    location: str
    number: int
    own_file: SourceOptions | None = None
    """How to read ``location`` if it holds this station alone. Otherwise it is a Zarr dataset of all."""
    lost_share: float = 0.0
    seed: int = 0

    def open(self) -> StationData:
        return self._open()[0]

    def outline(self) -> "Outline":
        return Outline.of(*self._open())

    def _open(self) -> tuple[StationData, Timeline | None, Repair | None]:
        if self.own_file is None:
            return self.lossy(read_station(self.location, self.number)), None, None
        from semikhorn_dist.io.sources import open_dataset

        if self.own_file.match_ms is not None:
            raise InputError("--match-ms needs all the files in one place. Join them with `semikhorn convert` first.")
        dataset, repairs = repaired(open_dataset(self.location, self.own_file))
        if len(dataset.stations) != 1:
            raise InputError(f"{self.location} holds {len(dataset.stations)} stations, but should hold only its own.")
        if kinds := [KINDS[name].plural for name in dataset.tables if KINDS[name].needs_other_stations]:
            raise InputError(f"{self.location} has {kinds[0]}, which count only against others'. Join the files.")
        station = replace(dataset.stations[0], name=f"station {self.number}")
        return self.lossy(station), Timeline.of(dataset), repairs.get(0)

    def lossy(self, station: StationData) -> StationData:
        return with_losses(station, self.lost_share, self.number, self.seed)


@dataclass(frozen=True)
class Outline:
    """A station's CSI, checked and described without its values."""

    described: StationData = field(repr=False)
    """The station, with a stand-in of the same shape in place of its values."""
    fingerprint: str
    heard: np.ndarray = field(repr=False)
    timeline: Timeline | None = field(repr=False)
    repair: Repair | None
    """The repair of the CSI. It and ``timeline`` are set only for a station that reads its own file."""

    @classmethod
    def of(cls, station: StationData, timeline: Timeline | None = None, repair: Repair | None = None) -> "Outline":
        content = hashlib.sha256(repr((station.kind, station.array_rows, *map(int, station.values.shape))).encode())
        heard = check_station(station, lambda values: content.update(np.ascontiguousarray(values).data))
        if station.readings is not None:
            # Stored runs depend on this exact choice of columns. Lags are left out: they follow from the times, which
            # are already part of the blocks' keys.
            columns = [*range(REFERENCE + 1 if differences_among(station.reported) else DIFFERENCE)]
            columns += [column for column in map(COLUMNS.index, station.reported) if column > LAG]
            content.update(np.nan_to_num(np.ascontiguousarray(station.readings[:, columns]), nan=-1e300).data)
        return cls(replace(station, values=_Zeros(station.values.shape)), content.hexdigest(), heard, timeline, repair)


@dataclass(frozen=True)
class _Zeros:
    """A stand-in for a station's values: zeros of the same shape, which take no memory."""

    shape: tuple[int, ...]

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        return np.broadcast_to(np.complex64(0), self.shape)[rows]


def outlined_dataset(outlines: list[Outline]) -> Dataset:
    """Return a dataset without values that stands for the stations' own files.

    Their clocks may differ, so the times come from one station alone: that with the fewest missing.
    """
    dataset = Dataset(tuple(outline.described for outline in outlines))
    check_sample_counts(dataset)
    timelines = (outline.timeline for outline in outlines if outline.timeline)
    fullest = min(timelines, key=lambda timeline: np.isnan(timeline.seconds).sum(), default=None)
    return replace(dataset, timestamps=fullest.seconds, tracks=fullest.tracks) if fullest else dataset


def lost_shares(drop_stations: str | None, drop_samples: str | None, count: int) -> dict[int, float]:
    """Parse the two flags. Return the share of samples that each remaining station is to miss, by its number."""
    shares = for_each_station(drop_samples or "0", count, "--drop-samples", float, "0.2")
    if not all(0 <= share <= 1 for share in shares):
        raise InputError(f"--drop-samples is {drop_samples!r}, but shares lie between 0 and 1.")
    dropped = {word.strip() for word in drop_stations.split(",")} if drop_stations else set()
    if not dropped < set(map(str, range(count))):
        raise InputError(
            f"--drop-stations is {drop_stations!r}, but must name some, not all, of the stations 0 to {count - 1}."
        )
    return {number: share for number, share in enumerate(shares) if str(number) not in dropped}


def without_lost(shares: dict[int, float], lose_stations: str | None, seed: int) -> dict[int, float]:
    """Remove ``lose_stations`` stations at random. With one seed, a larger loss includes any smaller one."""
    if (count := (lose_stations or "0").strip()) not in map(str, range(max(1, len(shares)))):
        raise InputError(
            f"--lose-stations is {lose_stations!r}, but must be a whole number from 0 to {len(shares) - 1}."
        )
    lost = random_subset(len(shares), int(count), "lost stations", seed)
    return {number: share for place, (number, share) in enumerate(shares.items()) if place not in lost}
