"""What a finished run keeps beside its blocks, so that new samples can be placed on its chart."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import METRES
from semikhorn_dist.io.importers.captures import with_status_tone
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.preparing.adjustments import without_tables
from semikhorn_dist.io.preparing.alignment import aligned, extended
from semikhorn_dist.io.preparing.repairs import (
    Repairs,
    repair_notes,
    repaired_alike,
    repairs_from_json,
    repairs_to_json,
)
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.io.store.dataset import is_dataset
from semikhorn_dist.io.store.work_folder import WorkFolder
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.readings import READINGS, TABLES
from semikhorn_dist.recipes import PartKind


@dataclass(frozen=True)
class FitRecord:
    job: Job
    input: str = "csi"
    """The kind of data that was fitted, named as in the estimator's option ``input``."""
    repairs: Repairs | None = None
    """The repairs of the fitted CSI. None for a fit that took its values as they came."""
    projection: Projection | None = None
    most_earlier: int = 0
    """After an update, the number of samples in the first fit. No update keeps more earlier ones, beside anchors."""
    unheard: tuple[float, ...] = ()
    """The values that marked a link as not heard, as the fit's file wrote them."""

    @property
    def unit(self) -> str | None:
        """The length unit of the anchors and poses, if it was declared."""
        return next((name for name, metres in METRES.items() if metres == self.job.unit_m), None)

    @classmethod
    def of(
        cls, job: Job, dataset: Dataset, repairs: Repairs, projection: Projection | None, unheard: Iterable[float] = ()
    ) -> Self:
        kind = dataset.stations[0].kind if dataset.has_channels else next(iter(dataset.tables))
        return cls(job, kind, repairs, projection, unheard=(*unheard,))

    @classmethod
    def read(
        cls, run: Path, trust_code: bool = False, named: Mapping[PartKind, Any] | None = None
    ) -> tuple[Self, BlockStore]:
        """The record of the run in this folder, and the store with its blocks. No code of the folder is imported."""
        store = WorkFolder.of_run(run).store
        header = store.header() or {}
        if "job" not in header:
            raise InputError(f"The run in {run} has not finished, or its store is gone. Repeat its command.")
        repairs = None if header.get("repairs") is None else repairs_from_json(header["repairs"])
        projection = header["projection"] and Projection.from_json(header["projection"])
        most = header.get("most_earlier", 0)
        job = Job.from_json(header["job"])
        job = job.using(job.method.trusting(trust_code, named or {}))
        unheard = (*map(float, header.get("unheard", ())),)
        return cls(job, header.get("input", "csi"), repairs, projection, most, unheard), store

    def options_for(self, data: str, given: SourceOptions) -> SourceOptions:
        """Add the fit's marks for unheard, unless others are given. A stored dataset of readings has NaN for them."""
        if given.unheard or not self.unheard or (self.input in TABLES and is_dataset(data)):
            return given
        return replace(given, unheard=[*map(repr, self.unheard)])

    def prepared(self, dataset: Dataset) -> tuple[Dataset, list[str]]:
        """Apply the fit's preprocessing to new samples. Return them, and warnings of repairs that only they needed."""
        dataset = self._with_fitted_tones(aligned(self._with_fitted_tables(dataset), self.job))
        dataset, fresh = (dataset, {}) if self.repairs is None else repaired_alike(dataset, self.repairs)
        return dataset, [f"The new data is unlike the fitted data. {note}" for note in repair_notes(fresh)]

    def widened(self, dataset: Dataset) -> tuple[Dataset, Repairs]:
        """Like :meth:`prepared`, but for an update, which keeps new stations last. Also return all repairs."""
        dataset = self._with_fitted_tones(extended(self._with_fitted_tables(dataset), self.job))
        dataset, fresh = repaired_alike(dataset, self.repairs or {})
        return dataset, (self.repairs or {}) | fresh

    def _with_fitted_tones(self, dataset: Dataset) -> Dataset:
        tones = {station.number: station.snapshots for station in self.job.stations}
        tones |= {number: repair.tones for number, repair in (self.repairs or {}).items()}
        stations = tuple(with_status_tone(station, tones.get(b, 0)) for b, station in enumerate(dataset.stations))
        is_same = all(map(operator.is_, stations, dataset.stations))
        return dataset if is_same else replace(dataset, stations=stations, frequencies_hz=None)

    def _with_fitted_tables(self, dataset: Dataset) -> Dataset:
        """Drop the kinds of reading that the fit did not have, and refuse data that lacks one that it had."""
        fitted = {name for station in self.job.stations for name in station.readings}
        if not (fitted or dataset.tables.keys() & {*READINGS}):
            return dataset
        if missing := (fitted | {self.input} & {*TABLES}) - dataset.tables.keys():
            raise InputError(f"The new data lacks {' and '.join(sorted(missing))}, on which the chart rests.")
        if dataset.has_channels == (self.input in TABLES):
            raise InputError("Only one of the new data and the fitted data has channels. Give the same kind of data.")
        return without_tables(dataset, dataset.tables.keys() - fitted - {self.input})

    def write(self, store: BlockStore) -> None:
        kept: dict[str, Any] = {
            "job": self.job.to_json(),
            "input": self.input,
            "repairs": None if self.repairs is None else repairs_to_json(self.repairs),
            "projection": self.projection and self.projection.to_json(),
            "most_earlier": self.most_earlier,
            "unheard": [*map(repr, self.unheard)],  # As text, since JSON has no NaN.
        }
        store.write_header((store.header() or {}) | kept)
