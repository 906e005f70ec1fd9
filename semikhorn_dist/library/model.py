"""A finished job, ready to locate new CSI without a refit."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.tasks import fusion_rule, powers
from semikhorn_dist.jobs.job import Blocks, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.solver.placing import Placer
from semikhorn_dist.station.checks import check_dataset
from semikhorn_dist.station.descriptors import describe, gather
from semikhorn_dist.station.dissimilarity import FeatureRows, LocalDissimilarity
from semikhorn_dist.station.measurements import measure

_BATCH = 512


class Model:
    def __init__(self, job: Job, blocks: Blocks) -> None:
        plan = Plan(job)
        self.job = job
        solved = blocks[plan.key("solve")]
        self._placer = Placer(job, solved)
        self._axes = [solved.under(f"axes-{station.number}-") for station in job.stations]
        self._power = powers(plan, blocks)
        self._rule = fusion_rule(plan, blocks, self._power)
        self._metrics: list[LocalDissimilarity] = []
        self._references: list[FeatureRows] = []
        for station in job.stations:
            metric, features = LocalDissimilarity.from_block(blocks[plan.key("features", station.number)], job.settings)
            self._metrics.append(metric)
            self._references.append({name: rows[self._placer.references] for name, rows in features.items()})

    def locate(self, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Positions (sample, 2) and ``radius90``; NaN for a sample that no useful station heard."""
        stations = self._matching(dataset)
        check_dataset(Dataset(tuple(stations)))
        batches = [
            self._locate([replace(s, values=s.values[start : start + _BATCH]) for s in stations])
            for start in range(0, dataset.samples, _BATCH)
        ]
        positions, radii = zip(*batches, strict=True)
        return np.concatenate(positions), np.concatenate(radii)

    def _locate(self, stations: list[StationData]) -> tuple[np.ndarray, np.ndarray]:
        measured = [measure(station, self.job.settings) for station in stations]
        features = [metric.features(s) for metric, s in zip(self._metrics, stations, strict=True)]
        shape = (stations[0].samples, len(self._placer.references))
        local = (
            metric.dissimilarity(new, references, shape)
            for metric, new, references in zip(self._metrics, features, self._references, strict=True)
        )
        power = np.column_stack([found["power"] for found in measured])
        fused = self._rule.fuse(local, power, self._power, self._placer.references)
        if self.job.settings.method != "auto":
            return self._placer.place(fused, {})
        descriptors = [
            describe(features[b], self._axes[b], power[:, b] / metric.reference_power)
            for b, metric in enumerate(self._metrics)
        ]
        return self._placer.place(fused, gather(measured, descriptors))

    def _matching(self, dataset: Dataset) -> list[StationData]:
        """The new data of the stations that the chart was fitted with."""
        expected = self.job.dataset_stations
        if len(dataset.stations) != expected:
            raise InputError(f"The new data has {len(dataset.stations)} stations, but the chart has {expected}.")
        stations = []
        for shape in self.job.stations:
            station = dataset.stations[shape.number]
            if station.antennas != shape.antennas:
                raise InputError(
                    f"{station.name!r} has {station.antennas} antennas, but had {shape.antennas} in the fit."
                )
            stations.append(replace(station, array_rows=shape.array_rows))
        return stations
