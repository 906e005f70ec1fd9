"""A job, and the named blocks in which its work is kept."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, Self

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, Poses, StationData, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.key_samples import LONG_RECORDING, key_samples, wanted_keys
from semikhorn_dist.jobs.sampling import representatives, training_samples
from semikhorn_dist.parts.code import Code
from semikhorn_dist.parts.method import Codes, Method
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.recipes import KINDS
from semikhorn_dist.settings import Settings

FORMAT_VERSION = 4

Role = Literal["station", "fusion", "solver", "shard"]


@dataclass(frozen=True)
class StationShape:
    """What is known of a station without reading its CSI."""

    number: int
    """The station's index in the dataset. It stays the same when other stations are left out."""
    name: str
    antennas: int
    array_rows: int = 1
    frequencies_hz: tuple[float, ...] | None = None
    snapshots: int = 0
    """The number of snapshots or tones, or 0 for covariances."""
    coverage: float = 1.0
    """The share of the samples that it heard, where that is known before the work starts."""
    array: tuple[tuple[float, ...], ...] | None = None
    """The antennas' positions in wavelengths, if they were declared."""
    readings: tuple[str, ...] = ()
    """The names of the kinds of reading that the station reports."""

    @classmethod
    def of(cls, number: int, station: StationData) -> Self:
        tones = None if station.frequencies_hz is None else tuple(map(float, station.frequencies_hz))
        array = None if (places := station.antenna_positions_m) is None else places / station.wavelength_m
        return cls(
            number,
            station.name,
            station.antennas,
            station.array_rows,
            tones,
            int(station.values.shape[-1]) * (station.kind == "csi"),
            array=None if array is None else tuple(map(tuple, array.round(9).tolist())),
            readings=station.reported,
        )


@dataclass(frozen=True)
class Job:
    """Everything but the CSI that decides the positions. Small enough to hand to every actor."""

    samples: int
    stations: tuple[StationShape, ...]
    anchors: Anchors
    settings: Settings
    dataset_stations: int = 0
    """How many stations the dataset has, counting those that are left out."""
    timeline: Timeline | None = None
    poses: Poses | None = None
    unit_m: float | None = None
    """The unit of the anchors and poses, if it was declared."""
    version: int = FORMAT_VERSION
    """The format version of the blocks. Only the job of a stored run has an earlier one."""
    earlier: int = 0
    """In an update: the number of samples, at the end, that are kept from the previous fit."""
    charts_all: bool = False
    """Whether all its samples are key samples, however many they are."""
    rows: np.ndarray | None = None
    """If this job holds the key samples of a long recording: their sample numbers in that recording."""
    code: Codes = field(default_factory=dict)
    """The code of the parts that the settings name. Any that is missing here is read when it is first needed."""
    validates: bool = False
    """Whether a method that does not test itself on hidden anchors is run again without each fold of them."""
    floor_plans: tuple[str, ...] = ()
    """For each floor, the ground within its walls, as well-known text (WKT). Empty for a floor without a plan."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "dataset_stations", self.dataset_stations or len(self.stations))

    @classmethod
    def of(cls, dataset: Dataset, anchors: Anchors, method: Method | Settings, poses: Poses | None = None) -> Self:
        method = Method.of(method) if isinstance(method, Settings) else method
        shapes = tuple(StationShape.of(b, station) for b, station in enumerate(dataset.stations))
        return cls(dataset.samples, shapes, anchors, method.settings, 0, Timeline.of(dataset), poses, code=method.code)

    @cached_property
    def method(self) -> Method:
        return Method(self.settings, self.code)

    def within(self, floor_plans: Iterable[str]) -> Self:
        """Return the job with these floor plans, if its method models the site, and otherwise with none."""
        own = (*floor_plans,)
        return replace(self, floor_plans=own if any(own) and self.method.models_site else ())

    def using(self, method: Method) -> Self:
        return replace(self, settings=method.settings, code=method.code)

    @property
    def keyed(self) -> "Job":
        """The job of its key samples: itself, unless the recording is long."""
        return self._of_keys or self

    @cached_property
    def _of_keys(self) -> "Job | None":
        wanted, anchors = self.settings.key_samples, self.anchors
        if self.charts_all or not self.method.models_site or not (len(anchors) or self.poses):
            return None
        if not wanted:
            # Powers alone cost little, and their map gains from every sample.
            if self.samples <= LONG_RECORDING or self.has_powers_alone:
                return None
            wanted = wanted_keys(anchors, self.poses, self.dataset_stations, self.unit_m or 1)
        rows = key_samples(self.samples, anchors, self.timeline, min(wanted, self.samples), self.version)
        if 2 * len(rows) > self.samples:
            return None
        anchors = anchors[np.isin(anchors.samples, rows)]
        anchors, timeline = replace(anchors, samples=np.searchsorted(rows, anchors.samples)), self.timeline
        return replace(
            self, samples=len(rows), anchors=anchors, timeline=timeline and timeline[rows], charts_all=True, rows=rows
        )

    def survey(self, samples: np.ndarray) -> Survey:
        """Return the survey of these samples, which is what a part is told about them."""
        anchors, timeline = np.full((self.samples, 2), np.nan), self.timeline and self.timeline[samples]
        anchors[self.anchors.samples] = self.anchors.positions
        seconds, tracks = (timeline.seconds, timeline.tracks) if timeline else (None, None)
        return Survey(anchors[samples], seconds, tracks, self.station_poses(), self.settings.seed, self.unit_m or 1.0)

    def station_poses(self) -> np.ndarray | None:
        """Return (station, 4) x, y, z and facing_deg of the job's stations, with NaN for what is unknown."""
        if not self.poses:
            return None
        table = np.full((self.dataset_stations, 4), np.nan)
        table[self.poses.stations] = np.column_stack([self.poses.positions, self.poses.facing_deg])
        return table[[station.number for station in self.stations]]

    def numbers(self, samples: np.ndarray) -> np.ndarray:
        """Convert this job's sample indices to the numbers that they have in the user's dataset."""
        return samples if self.rows is None else self.rows[samples]

    @cached_property
    def training_samples(self) -> np.ndarray:
        return training_samples(self.anchors, self.samples)

    @cached_property
    def representatives(self) -> np.ndarray:
        """The (sample,) representative of each sample. A method that models the site merges an anchor's repeats."""
        repeated = self.anchors if self.method.models_site else Anchors.none()
        return representatives(repeated, self.samples, self.timeline)

    @cached_property
    def floors(self) -> np.ndarray:
        """The sorted names of the anchors' floors. Empty unless the method models the site."""
        floors = self.anchors.floors if self.method.models_site else None
        return np.unique([] if floors is None else floors)

    @property
    def has_powers_alone(self) -> bool:
        return all(s.antennas * s.snapshots == 1 and not s.readings for s in self.stations)

    @property
    def has_repeats(self) -> bool:
        return bool((self.representatives != np.arange(self.samples)).any())

    def to_json(self) -> dict[str, Any]:
        return {
            "samples": self.samples,
            "stations": [vars(station) for station in self.stations],
            "anchors": _listed(replace(self.anchors, z=None, floors=None)),
            "anchor_z": _listed(replace(self.anchors, floors=None)).get("z"),
            "anchor_floors": None if self.anchors.floors is None else self.anchors.floors.tolist(),
            "settings": self.settings.model_dump(),
            "dataset_stations": self.dataset_stations,
            "timeline": self.timeline and _listed(self.timeline),
            "poses": self.poses and _listed(self.poses),
            "unit_m": self.unit_m,
            "version": self.version,
            "earlier": self.earlier,
            "charts_all": self.charts_all,
            "floor_plans": [*self.floor_plans],
            "code": [code.to_json() for code in self.method.code.values()],
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        anchors = Anchors(
            np.array(stored["anchors"]["samples"], dtype=np.int64),
            np.array(stored["anchors"]["positions"], dtype=np.float64).reshape(-1, 2),
            z=None if stored.get("anchor_z") is None else np.array(stored["anchor_z"], np.float64),
            floors=None if stored.get("anchor_floors") is None else np.array(stored["anchor_floors"]),
        )
        settings = Settings(**stored["settings"])
        code = {each["kind"]: Code.from_json(each) for each in stored.get("code", ())}
        # Without its own entry a part would be read from where the settings say, and so be imported.
        for kind, name in ((kind, getattr(settings, kind) or "") for kind in KINDS):
            if ":" in name and (kind not in code or code[kind].name != name):
                raise InputError(f"The run names the {kind} part {name}, but does not hold its code. Run again.")
        return cls(
            stored["samples"],
            tuple(StationShape(**station) for station in stored["stations"]),
            anchors,
            settings,
            stored["dataset_stations"],
            Timeline(**_arrays(stored["timeline"])) if stored.get("timeline") else None,
            Poses(**_arrays(stored["poses"])) if stored.get("poses") else None,
            stored.get("unit_m", 1.0),
            stored.get("version", 1),
            stored.get("earlier", 0),
            stored.get("charts_all", True),
            code=code,
            floor_plans=tuple(stored.get("floor_plans", ())),
        )


def _listed(record: Anchors | Timeline | Poses) -> dict[str, list[Any]]:
    """Convert a record's arrays to lists for JSON, with None in place of NaN."""
    return {
        name: np.where(np.isnan(v), np.array(None), v).tolist() for name, v in vars(record).items() if v is not None
    }


def _arrays(listed: dict[str, list[Any]]) -> dict[str, np.ndarray]:
    return {name: np.array(v, np.int64 if name in ("tracks", "stations") else np.float64) for name, v in listed.items()}


@dataclass(frozen=True)
class Task:
    """The work that makes one block. Doing it again gives the same block."""

    key: str
    """The block's name. It holds a digest of all that the block depends on, except the CSI."""
    role: Role
    step: str
    station: int | None = None
    """The number of the station that does the work, or for which fusion does it."""
    part: int = 0


@dataclass(frozen=True)
class Block:
    """The result of one task: arrays, and notes that JSON can hold."""

    arrays: dict[str, np.ndarray]
    notes: dict[str, Any] = field(default_factory=dict)

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays whose names start with ``prefix``, by the rest of their names."""
        return {name.removeprefix(prefix): values for name, values in self.arrays.items() if name.startswith(prefix)}


class Blocks(Protocol):
    """Finished blocks by key: a dictionary in the library, Zarr under the actors."""

    def __getitem__(self, key: str, /) -> Block: ...
