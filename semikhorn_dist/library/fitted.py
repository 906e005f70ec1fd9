"""A fit with all that placing new samples takes. It moves between memory and a run's folder, without pickle."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.atomic import write_atomically, write_json
from semikhorn_dist.io.preparing.repairs import repair_notes
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.store.work_folder import WorkFolder
from semikhorn_dist.io.tables.positions import format_positions
from semikhorn_dist.jobs.job import Block, Blocks
from semikhorn_dist.library.model import Model
from semikhorn_dist.library.plain_model import PlainModel
from semikhorn_dist.recipes import PartKind
from semikhorn_dist.solver.placing.located import Located

_ORIGIN = {"origin": "the library"}
"""The identity of a saved fit. It has no fingerprint of the CSI, so `semikhorn run` must not resume from it."""


def is_cut_short(folder: WorkFolder) -> bool:
    """Whether an update or a save began to write this folder and did not finish, so that it may be written anew."""
    return folder.identity == _ORIGIN and not (folder.path / "summary.json").exists()


class Fitted:
    """A finished fit. It keeps in memory only those of the job's blocks that its chart and its model read."""

    def __init__(self, record: FitRecord, blocks: Blocks) -> None:
        self.record, self.blocks = record, _Kept(blocks)
        maps = record.job.method.traits.maps
        self._model = Model(record.job, self.blocks) if maps else PlainModel(record.job, self.blocks)
        self.chart = self._model.whole.first(record.job.samples - record.job.earlier)
        """The chart, without the samples that an update has kept from earlier fits."""
        self.blocks.source = {}

    @property
    def model(self) -> Model:
        """The model with the map on which devices are tracked. A method without a map is refused."""
        if not isinstance(self._model, Model):
            raise InputError(
                f"{self.record.job.method.last.code.title} gives positions without radii or a map, which tracking "
                "needs. Place new samples with `locate`, or keep the embedding of auto or paper."
            )
        self.record.job.method.check_trusted()
        return self._model

    def locate(self, dataset: Dataset) -> Located:
        """Place new samples, which must have been through :meth:`FitRecord.prepared`."""
        self.record.job.method.check_trusted()
        return self._model.locate(dataset)

    @property
    def notes(self) -> dict[str, Any]:
        return self.chart.notes | {"warnings": repair_notes(self.record.repairs or {}) + self.chart.notes["warnings"]}

    @classmethod
    def load(cls, path: Path, trust_code: bool = False, named: Mapping[PartKind, Any] | None = None) -> Self:
        """Load a run's folder. A user's parts run only with ``trust_code``, or if they are ``named`` again."""
        return cls(*FitRecord.read(path, trust_code, named))

    def save(self, path: Path, overwrite: bool) -> None:
        folder, job, chart = WorkFolder(path, "run"), self.record.job, self.chart
        with folder.locked():
            if folder.begun and not (overwrite or is_cut_short(folder)):
                raise InputError(f"{path} already holds a run. Give overwrite=True, or choose another folder.")
            self.write_store(folder)
            table = format_positions(chart.positions, chart.is_anchor, chart.radius90, self.record.projection)
            write_atomically(path / "positions.csv", table)
            counts = {
                "samples": len(chart.positions),
                "anchors": int((job.anchors.samples < len(chart.positions)).sum()),
                "settings": job.settings.model_dump(),
            }
            write_json(path / "summary.json", counts | self.notes)

    def write_store(self, folder: WorkFolder) -> None:
        """Write the blocks and the record to the folder's store, replacing any run that is there."""
        folder.begin(_ORIGIN, overwrite=True)
        for key, block in self.blocks.read.items():
            folder.store[key] = block
        self.record.write(folder.store)


@dataclass
class _Kept:
    """Blocks that stay in memory once they are read."""

    source: Blocks
    read: dict[str, Block] = field(default_factory=dict)

    def __getitem__(self, key: str, /) -> Block:
        if key not in self.read:
            self.read[key] = self.source[key]
        return self.read[key]
