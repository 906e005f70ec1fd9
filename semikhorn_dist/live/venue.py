"""The site that is served: a finished run, or the stations' poses alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.tables.columns import Columns
from semikhorn_dist.io.tables.headings import find_columns
from semikhorn_dist.io.tables.points import read_poses, unit_in_metres
from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.library.model import Model
from semikhorn_dist.readings import TABLES
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.placing.from_poses import PosedMap

_UNKNOWN_STEP_S = 0.1
"""The assumed time between a device's samples, without a run.

If the true time is longer, stations that read in turn give separate packets.
"""


@dataclass(frozen=True)
class Venue:
    record: FitRecord
    """The run's record. Without a run, a stand-in that names the stations and the readings that they may report."""
    known: Model | PosedMap
    step_s: float
    """The usual time between two samples of a device."""

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        return cls(fitted.record, fitted.model, fitted.model.pace.step_s)

    @classmethod
    def of_poses(cls, path: Path) -> Self:
        names = _names_in(path)
        table = read_poses(path, names)
        if len(table.samples) < 2 or not np.ptp(table.positions[:, :2], axis=0).any():
            raise InputError(f"{path} has stations at one place only, which tells no position. Give at least two.")
        if table.floors is not None and len(np.unique(table.floors)) > 1:
            raise InputError(f"{path} has stations on several floors. Serve each floor by itself, or serve a run.")
        kinds = tuple(name for name, kind in KINDS.items() if kind.is_geometric)
        own = enumerate(table.samples)
        shapes = tuple(StationShape(b, names[row], 1, snapshots=1, readings=kinds) for b, row in own)
        job = Job(0, shapes, Anchors.none(), Settings(), unit_m=unit_in_metres(table.unit, table.projection))
        record = FitRecord(job, kinds[0], projection=table.projection)
        return cls(record, PosedMap.of(table.positions, job.unit_m or 1), _UNKNOWN_STEP_S)

    @property
    def stations(self) -> tuple[StationShape, ...]:
        return self.record.job.stations

    @property
    def has_channels(self) -> bool:
        return self.record.input not in TABLES

    @property
    def model(self) -> Model | None:
        return self.known if isinstance(self.known, Model) else None

    @property
    def has_several_devices(self) -> bool:
        """Whether the fitted data had more than one device."""
        return bool(self.model and self.model.timeline and self.model.timeline.tracks.any())

    def floor_names(self, floors: np.ndarray) -> Sequence[object]:
        return self.model.whole.floor_names(floors).tolist() if self.model else [None] * len(floors)


def _names_in(path: Path) -> list[str]:
    def choose(header: list[object]) -> list[int]:
        places = find_columns("station", header, str(path)) or {}
        return [places["station"]] if "station" in places else []

    table = Columns(path, choose, "station,x,y or station,latitude,longitude")
    return [*filter(None, dict.fromkeys(table.labels(table.header[choose([*table.header])[0]]).tolist()))]
